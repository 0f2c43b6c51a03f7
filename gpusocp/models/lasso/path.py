"""One X and y, solved for one α after another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...algorithm.log import IterationLog
from ...algorithm.stopping import Stop
from ...algorithm.working_set import ScanProgress, solve_by_working_set
from ...backends import is_sparse, on_device, scan_backend, select_backend, to_host_or_device
from ...linsys import SolveStats
from ...result import Status
from ...settings import Settings, make_settings
from ...sources.opening import check_matrix_shape, check_real, checked_vector_on, open_source
from ...validation import is_operator
from ..bounded import model_result_fields
from .design.base import Design, OperatorDesign, SparseDesign
from .design.dense import TiledDesign
from .duality import LassoObjective
from .options import LassoOptions, checked_flag
from .result import LassoResult
from .working_set.solver import LassoModel

# A scan may gather the working set's columns for a whole strip, so strips are kept short.
ROWS_PER_BLOCK = 1 << 13
# One α takes about this many scans more than each further one of a path, which takes one.
FIRST_SCANS = 4
# No score of data whose squares are finite reaches this α, so only unpenalised features are used.
ENDLESS_ALPHA = 1e290
# α_max has about the root of the error in the gap, so the unpenalised features are fitted this closely for it.
ALPHA_MAX_TOLERANCE = 1e-12


def _open_design(
    X: Any, y: Any, options: LassoOptions, backend_name: str, scans: int, scan_progress: ScanProgress
) -> tuple[Design, str]:
    fit_intercept = checked_flag(options.fit_intercept, "fit_intercept")
    if y is None:
        raise TypeError("y must be a vector, not None")
    if not (is_sparse(X) or is_operator(X)):
        source, backend, note = open_source(("X", "y"), X, y, backend_name, ROWS_PER_BLOCK, scans)
        source.scan_progress = scan_progress
        return TiledDesign(source, backend, fit_intercept, options.sample_weight is not None), note
    check_matrix_shape(X.shape, "X")
    check_real(np.dtype(getattr(X, "dtype", None)), "X")
    if is_sparse(X):
        backend, note = scan_backend(backend_name, X.nnz, on_device(X), scans)
        return SparseDesign(X, y, backend, fit_intercept), note
    backend, note = select_backend(backend_name, sum(X.shape), on_device(X))
    return OperatorDesign(X, y, backend, fit_intercept), note


class PathSolver:
    """The time limit and an interruption apply to all the `solves` together."""

    def __init__(
        self, X: Any, y: Any, options: LassoOptions, warm_start: Any, settings: dict[str, Any], solves: int = 1
    ) -> None:
        if "intercept" in settings:
            raise TypeError("there is no keyword 'intercept'; write fit_intercept=True or fit_intercept=False")
        self._settings = make_settings(settings)
        self._stats = SolveStats(self._settings.time_limit)
        self._stop = Stop(self._settings, self._stats)  # of the whole call, while each α has its own in its log
        self._scan_progress = ScanProgress(self._stats, IterationLog(self._settings, self._stats))
        design, self._note = _open_design(
            X, y, options, self._settings.backend, FIRST_SCANS + solves, self._scan_progress
        )
        design.set_row_scales(options.row_scales(design.vector_backend, design.shape[0]))
        objective = LassoObjective(
            1.0, bool(options.square_root), options.penalty(design.vector_backend, design.shape[1])
        )
        if warm_start is not None:
            given = warm_start.coef if isinstance(warm_start, LassoResult) else warm_start
            warm_start = checked_vector_on(design.vector_backend, given, "warm_start", design.shape[1])
        self.design, self._warm_start = design, warm_start
        self._model = LassoModel(design, objective, self._stats, self._settings, solves)
        self._earlier_scans = 0

    def _run(self, alpha: float, settings: Settings, log: IterationLog) -> Status:
        self._model.objective = self._model.objective._replace(alpha=alpha)
        if log.stop.status is not None:
            self._model.warm_start = None  # trying it would take a scan
        return solve_by_working_set(self._model, settings, self._stats, log, self._scan_progress)

    @property
    def is_out_of_time(self) -> bool:
        return self._stop.status == Status.time_limit

    def alpha_max(self) -> float:
        """Return the least α at which all penalised coefficients are 0. It must be asked for before any solve.

        If `is_out_of_time` afterwards, it is only an estimate.
        """
        penalty = self._model.objective.penalty
        if 0 < len(penalty.unpenalised) < len(penalty.weights):
            settings = replace(
                self._settings, tol=ALPHA_MAX_TOLERANCE, max_iter=2, verbose=False, callback=None, progress=False
            )
            self._stop.inherit(self._run(ENDLESS_ALPHA, settings, IterationLog(settings, self._stats)))
            if self._stop.status == Status.interrupted:
                raise KeyboardInterrupt  # there is no result yet that could report it
        return self._model.largest_score

    def solve(self, alpha: float) -> LassoResult:
        """After a stop of the whole call, this returns the best coefficients so far, with their gap at this α."""
        log = IterationLog(self._settings, self._stats)
        log.stop.inherit(self._stop.status)
        # Once stopped, `_solve` only reads off the bounds, so Ctrl-C anywhere in it still leaves a result.
        result = log.stop.complete(lambda: self._solve(alpha, log))
        self._stop.inherit(log.stop.status)
        self._earlier_scans = self.design.scans
        self._stats.restart(self._stats.seconds_left)
        return result

    def _solve(self, alpha: float, log: IterationLog) -> LassoResult:
        model, design = self._model, self.design
        reason = ""
        kind, (samples, features) = "square-root Lasso" if model.objective.square_root else "Lasso", design.shape
        log.write_line(
            f"gpusocp: {kind} of {samples} samples and {features} features, alpha {alpha:g}, on {design.backend.name}"
        )
        if self._warm_start is not None:
            model.warm_start, self._warm_start = self._warm_start, None
        status = self._run(alpha, self._settings, log)
        if log.stop.by_ctrl_c:
            self._run(alpha, self._settings, log)  # reads off the bounds, which may not have followed the last fit
        if status in (Status.inaccurate, Status.numerical_error) and (reason := model.rounding_limit_message()):
            status = Status.inaccurate
        coefficients, scans = model.best.coefficients, design.scans - self._earlier_scans
        return LassoResult(
            coef=to_host_or_device(coefficients.copy(), design.device_input),
            intercept=design.target_mean - float(design.means @ coefficients) if design.centred else 0.0,
            objective=model.bounds.upper,
            alpha=alpha,
            **model_result_fields(status, model.bounds, scans, log, design.backend, self._note, reason),
        )
