"""One call of a Lasso function: X and y are opened once, and solved for one value of α after another.

`api` makes a `PathSolver` for a single α as for a path. It wraps the data in a `Design`, which presents X (n, p) and y
(n,) centred and weighted, and runs the working-set loop `solve_by_working_set` on a `LassoModel` for each α. The model
keeps its working set and its best points from one α to the next. A scan is one pass over all the data. A group's score
is ‖X_g'u‖/v_g, for the dual point u and the penalty weight v_g, and w_g = 0 is optimal while that is at most α.

The `status` of a `Stop` is None until a solve must end early, and then says why. Its `inherit(status)` takes over
only `time_limit` and `interrupted`, which end a whole path. `max_iter` applies to each α afresh.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from ...algorithm.log import IterationLog
from ...algorithm.stopping import Stop
from ...algorithm.working_set import ScanProgress, solve_by_working_set
from ...backends import Array, is_sparse, on_device, scan_backend, select_backend, to_host_or_device
from ...linsys import SolveStats
from ...result import Status
from ...settings import Settings, make_settings
from ...sources.opening import check_matrix_shape, check_real, checked_vector_on, open_source
from ...validation import is_operator
from ..bounded import model_result_fields
from .design.base import Design
from .design.dense import TiledDesign
from .design.operator import OperatorDesign
from .design.sparse import SparseDesign
from .duality import LassoObjective
from .options import LassoOptions, checked_flag
from .result import LassoResult
from .working_set.solver import LassoModel

# A scan may copy the working set's columns for a whole block of rows, so these blocks are kept short.
ROWS_PER_BLOCK = 1 << 13
# A call takes about one scan for each α, and this many more. The estimate decides whether X is worth moving to a GPU.
EXTRA_SCANS = 4
# No score of data whose squares are finite reaches this α, so at it only unpenalised features are used.
HUGE_ALPHA = 1e290
# The error in α_max is about the square root of the gap, so the unpenalised features are fitted this closely for it.
ALPHA_MAX_TOLERANCE = 1e-12


def _open_design(
    X: Any, y: Any, options: LassoOptions, backend_name: str, expected_scans: int, scan_progress: ScanProgress
) -> tuple[Design, str]:
    """Return the design for this kind of X, and a note on the choice of its back end for the result's message.

    `backend_name` is the caller's setting, which may be "auto". Long scans of a dense X report to `scan_progress`.
    `expected_scans` tells "auto" whether the call will scan often enough to repay moving X to a GPU.
    """
    fit_intercept = checked_flag(options.fit_intercept, "fit_intercept")
    if y is None:
        raise TypeError("y must be a vector, not None")
    if not (is_sparse(X) or is_operator(X)):
        # A dense X, in memory, in a file or on a cluster, is checked and then read in tiles through a source.
        source, backend, note = open_source(("X", "y"), X, y, backend_name, ROWS_PER_BLOCK, expected_scans)
        source.scan_progress = scan_progress
        # Sample weights add vectors of length n, which count in the design's choice of host or device for its vectors.
        is_weighted = options.sample_weight is not None
        return TiledDesign(source, backend, centred=fit_intercept, is_weighted=is_weighted), note
    check_matrix_shape(X.shape, "X")
    # An operator needs only `matvec` and `shape`. One without a dtype passes, as np.dtype(None) is float64.
    check_real(np.dtype(getattr(X, "dtype", None)), "X")
    if is_sparse(X):
        backend, note = scan_backend(backend_name, X.nnz, on_device(X), expected_scans)
        return SparseDesign(X, y, backend, centred=fit_intercept), note
    # The cost of an operator's products is unknown, so the lengths of its vectors stand for its size.
    backend, note = select_backend(backend_name, sum(X.shape), on_device(X))
    return OperatorDesign(X, y, backend, centred=fit_intercept), note


class PathSolver:
    """Solves one regression problem for any values of α. The time limit and an interruption apply to all together.

    Attributes
    ----------
    design : the opened X and y.
    """

    def __init__(
        self, X: Any, y: Any, options: LassoOptions, warm_start: Any, settings: dict[str, Any], n_solves: int = 1
    ) -> None:
        """Check all arguments and make the first scan. `n_solves` is the number of values of α to plan for.

        X, y and `warm_start` are as the user gave them to `lasso`, `options` has the keywords that define the
        objective, and `settings` holds the others. The design's `vector_backend` holds the vectors over all features.
        """
        if "intercept" in settings:
            raise TypeError("there is no keyword 'intercept'; write fit_intercept=True or fit_intercept=False")
        self._settings = make_settings(settings)
        self._stats = SolveStats(self._settings.time_limit)
        # This records a stop of the whole call. Each α also has a `Stop` of its own, in its log.
        self._stop = Stop(self._settings, self._stats)
        self._scan_progress = ScanProgress(self._stats, IterationLog(self._settings, self._stats))

        design, self._backend_note = _open_design(
            X, y, options, self._settings.backend, EXTRA_SCANS + n_solves, self._scan_progress
        )
        design.set_row_scales(options.row_scales(design.vector_backend, design.n_samples))  # √sample_weight
        penalty = options.penalty(design.vector_backend, design.n_features)
        self.design = design

        self._warm_start: Array | None = None  # until the first `solve` passes it to the model
        if warm_start is not None:
            given = warm_start.coef if isinstance(warm_start, LassoResult) else warm_start
            self._warm_start = checked_vector_on(design.vector_backend, given, "warm_start", design.n_features)
        objective = LassoObjective(alpha=1.0, datafit=options.datafit, penalty=penalty)  # `_run` sets α
        self._model = LassoModel(design, objective, self._stats, self._settings, n_solves)  # scans with w = 0
        self._reported_scans = 0  # those that the results of earlier solves have counted

    def _run(self, alpha: float, settings: Settings, log: IterationLog) -> Status:
        """Run the working-set loop at this α. If `log` is stopped already, that only values the best points at α."""
        self._model.objective = self._model.objective._replace(alpha=alpha)
        if log.stop.status is not None:
            self._model.warm_start = None  # trying it would take a scan
        return solve_by_working_set(self._model, settings, self._stats, log, self._scan_progress)

    @property
    def is_out_of_time(self) -> bool:
        return self._stop.status == Status.time_limit

    def alpha_max(self) -> float:
        """Return the least α at which all penalised coefficients are 0. It must be asked for before any solve.

        That is the largest score at the dual point of w = 0, which the first scan found, or, if some groups are
        unpenalised, at the dual point of their fit. If `is_out_of_time` afterwards, it is only an estimate.
        """
        penalty = self._model.objective.penalty
        # `unpenalised` lists the groups with v_g = 0. Their scores count as 0, so if that is all groups, α_max is 0.
        if 0 < len(penalty.unpenalised) < len(penalty.weights):
            # The first round fits the unpenalised groups, and a second may refine that. The caller sees neither.
            settings = replace(
                self._settings, tol=ALPHA_MAX_TOLERANCE, max_iter=2, verbose=False, callback=None, progress=False
            )
            status = self._run(HUGE_ALPHA, settings, IterationLog(settings, self._stats))
            self._stop.inherit(status)
            if self._stop.status == Status.interrupted:
                raise KeyboardInterrupt  # there is no result yet that could report it
        return self._model.largest_score

    def solve(self, alpha: float) -> LassoResult:
        """Return the result at α. After a stop of the whole call it has the best coefficients so far, and their gap."""
        log = IterationLog(self._settings, self._stats)
        log.stop.inherit(self._stop.status)
        # On Ctrl-C, `complete` notes the stop and calls `_solve` again, which then only values the best points.
        result = log.stop.complete(lambda: self._solve(alpha, log))
        self._stop.inherit(log.stop.status)
        # The next α counts its own scans, steps and time, and has what is left of the time limit.
        self._reported_scans = self.design.scans
        self._stats.restart(self._stats.seconds_left)
        return result

    def _solve(self, alpha: float, log: IterationLog) -> LassoResult:
        """Announce the problem in the log, run the working-set loop at α, and return its result."""
        model = self._model
        design = self.design
        log.write_line(
            f"gpusocp: {model.objective.datafit.name} of {design.n_samples} samples and {design.n_features} features, "
            f"alpha {alpha:g}, on {design.call_backend.name}"
        )
        if self._warm_start is not None:
            # It is handed over only now, so that the fit in `alpha_max` does not use it up.
            model.warm_start = self._warm_start
            self._warm_start = None
        status = self._run(alpha, self._settings, log)
        if log.stop.by_ctrl_c:
            # Ctrl-C may have come between storing new coefficients and updating the bounds. This recomputes them.
            self._run(alpha, self._settings, log)
        return self._result(alpha, status, log)

    def _result(self, alpha: float, status: Status, log: IterationLog) -> LassoResult:
        """Return the model's best coefficients and bounds as a result, and end the log.

        A solve that failed only because of the precision of float64 is reported as `inaccurate`, with that reason.
        """
        model = self._model
        design = self.design
        reason = ""
        if status in (Status.inaccurate, Status.numerical_error):
            reason = model.rounding_limit_message()  # "" unless rounding explains the gap that is left
            if reason:
                status = Status.inaccurate
        coefficients = model.best_primal.coefficients
        intercept = 0.0
        if design.centred:
            # The fit was to centred data, so the intercept is mean(y) − mean(X)·w, with the sample weights.
            intercept = design.target_mean - float(design.means @ coefficients)
        scans = design.scans - self._reported_scans
        # The coefficients are copied because the model keeps them for the next α. They go to the GPU if the caller's X
        # is there (`device_input`). `model_result_fields` adds the status, lower bound, gap, counts, time and message.
        return LassoResult(
            coef=to_host_or_device(coefficients.copy(), design.device_input),
            intercept=intercept,
            objective=model.bounds.upper,  # the upper bound on the optimum is the objective of these coefficients
            alpha=alpha,
            **model_result_fields(status, model.bounds, scans, log, design.call_backend, self._backend_note, reason),
        )
