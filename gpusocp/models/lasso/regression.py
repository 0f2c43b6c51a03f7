"""One X and y, solved for one α after another."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...algorithm.log import Log
from ...algorithm.stopping import Stop
from ...algorithm.working_set import ScanWatch, solve_by_working_set
from ...backends import is_sparse, on_device, place, scan_backend, select_backend
from ...linsys import Meter
from ...result import Status
from ...settings import Settings, make_settings
from ...sources.opening import check_matrix_shape, check_real, open_source, vector_on
from ...validation import is_operator
from ..bounded import common_fields
from .designs import Design, OperatorDesign, SparseDesign
from .model import LassoModel
from .objective import Objective
from .options import Options, checked_flag
from .result import LassoResult
from .tiled_design import TiledDesign

# A scan may gather the working set's columns for a whole strip, so strips are kept short.
STRIP_ROWS = 1 << 13
# One α takes about this many scans more than each further one of a path, which takes one.
FIRST_SCANS = 4
# No score of data whose squares are finite reaches this α, so only unpenalised features are used.
ENDLESS_ALPHA = 1e290
# α_max has about the root of the error in the gap, so the unpenalised features are fitted this closely for it.
ALPHA_MAX_TOLERANCE = 1e-12


def _open_design(
    X: Any, y: Any, options: Options, backend_name: str, scans: int, watch: ScanWatch
) -> tuple[Design, str]:
    fit_intercept = checked_flag(options.fit_intercept, "fit_intercept")
    if y is None:
        raise TypeError("y must be a vector, not None")
    if not (is_sparse(X) or is_operator(X)):
        source, backend, note = open_source(("X", "y"), X, y, backend_name, STRIP_ROWS, scans)
        source.watch = watch
        return TiledDesign(source, backend, fit_intercept, options.sample_weight is not None), note
    check_matrix_shape(X.shape, "X")
    check_real(np.dtype(getattr(X, "dtype", None)), "X")
    if is_sparse(X):
        backend, note = scan_backend(backend_name, X.nnz, on_device(X), scans)
        return SparseDesign(X, y, backend, fit_intercept), note
    backend, note = select_backend(backend_name, sum(X.shape), on_device(X))
    return OperatorDesign(X, y, backend, fit_intercept), note


class Regression:
    """The time limit and an interruption apply to all the `solves` together."""

    def __init__(
        self, X: Any, y: Any, options: Options, warm_start: Any, settings: dict[str, Any], solves: int = 1
    ) -> None:
        if "intercept" in settings:
            raise TypeError("there is no keyword 'intercept'; write fit_intercept=True or fit_intercept=False")
        self._settings = make_settings(settings)
        self._meter = Meter(self._settings.time_limit)
        self._stop = Stop(self._settings, self._meter)  # of the whole call, while each α has its own in its log
        self._watch = ScanWatch(self._meter, Log(self._settings, self._meter))
        design, self._note = _open_design(X, y, options, self._settings.backend, FIRST_SCANS + solves, self._watch)
        design.weigh(options.row_scales(design.side, design.shape[0]))
        objective = Objective(1.0, bool(options.square_root), options.penalty(design.side, design.shape[1]))
        if warm_start is not None:
            given = warm_start.coef if isinstance(warm_start, LassoResult) else warm_start
            warm_start = vector_on(design.side, given, "warm_start", design.shape[1])
        self.design, self._warm_start = design, warm_start
        self._model = LassoModel(design, objective, self._meter, self._settings, solves)
        self._earlier_scans = 0

    def _run(self, alpha: float, settings: Settings, log: Log) -> Status:
        self._model.objective = self._model.objective._replace(alpha=alpha)
        if log.stop.status is not None:
            self._model.warm_start = None  # trying it would take a scan
        return solve_by_working_set(self._model, settings, self._meter, log, self._watch)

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
            self._stop.inherit(self._run(ENDLESS_ALPHA, settings, Log(settings, self._meter)))
            if self._stop.status == Status.interrupted:
                raise KeyboardInterrupt  # there is no result yet that could report it
        return self._model.largest_score

    def solve(self, alpha: float) -> LassoResult:
        """After a stop of the whole call, this returns the best coefficients so far, with their gap at this α."""
        log = Log(self._settings, self._meter)
        log.stop.inherit(self._stop.status)
        # Once stopped, `_solve` only reads off the bounds, so Ctrl-C anywhere in it still leaves a result.
        result = log.stop.complete(lambda: self._solve(alpha, log))
        self._stop.inherit(log.stop.status)
        self._earlier_scans = self.design.scans
        self._meter.restart(self._meter.seconds_left)
        return result

    def _solve(self, alpha: float, log: Log) -> LassoResult:
        model, design = self._model, self.design
        reason = ""
        kind, (samples, features) = "square-root Lasso" if model.objective.square_root else "Lasso", design.shape
        log.say(
            f"gpusocp: {kind} of {samples} samples and {features} features, alpha {alpha:g}, on {design.backend.name}"
        )
        if self._warm_start is not None:
            model.warm_start, self._warm_start = self._warm_start, None
        status = self._run(alpha, self._settings, log)
        if log.stop.by_ctrl_c:
            self._run(alpha, self._settings, log)  # reads off the bounds, which may not have followed the last fit
        if status in (Status.inaccurate, Status.numerical_error) and (reason := model.rounding_limit()):
            status = Status.inaccurate
        coefficients, scans = model.best.coefficients, design.scans - self._earlier_scans
        return LassoResult(
            coef=place(coefficients.copy(), design.device_input),
            intercept=design.target_mean - float(design.means @ coefficients) if design.centred else 0.0,
            objective=model.bounds.upper,
            alpha=alpha,
            **common_fields(status, model.bounds, scans, log, design.backend, self._note, reason),
        )
