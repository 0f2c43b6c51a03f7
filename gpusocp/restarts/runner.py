"""One run of the conic algorithm: presolve, then iterate until convergence, a certificate, a stall or a stop.

This is the innermost level of the restarts. A `PresolvePipeline` is the set-up of a run: the reformulated and scaled
problem with its Newton solver, and the maps between its points and those of the unscaled problem.

A `RunProblem` is that unscaled problem with its dropped rows, among them the *large bounds*, which are far beyond all
other data. Its `variant` says whether it is the caller's problem or a test of feasibility, and whether its origin was
moved (`translation`). A *ray* is a certificate of infeasibility or unboundedness. A rotated cone 2uv ≥ ‖w‖² is
*rescaled* by dividing u and multiplying v by e^t, where t is its `log_scale`.
"""

from __future__ import annotations

from ..algorithm.driver import run_phases
from ..algorithm.log import IterationLog
from ..algorithm.monitor import Monitor, RunContext
from ..algorithm.saddle import Point
from ..presolve import OriginalProblem, PresolvePipeline, ScalingOptions
from ..presolve.scaling.cones import is_badly_scaled
from ..result import Status
from ..settings import Settings
from .outcome import RunOutcome
from .stalls import StallDetector
from .variants import RunProblem

# A caller's operator computes u + v and u − v for a rotated cone that is written as a plain one. Where the cone is
# rescaled by more than this factor, the smaller of u and v is lost in those sums, and a false ray can look exact.
MAX_OPERATOR_CONE_SCALE = 1e6


class Runner:
    """Makes the runs of one solve, and holds what they share.

    Attributes:
        original: the caller's problem on the back end.
        settings: the settings of the solve.
        log: its history, its counts of work and its `stop`, which all runs share.
        kept_pipeline: a set-up that the next run, or the next solve, can reuse if only q and b differ.
        runs_on_original: each run on the caller's own problem so far, from which a stop picks the best point.
    """

    def __init__(
        self, original: OriginalProblem, settings: Settings, log: IterationLog, kept_pipeline: PresolvePipeline | None
    ) -> None:
        self.original = original
        self.settings = settings
        self.log = log
        self.kept_pipeline = kept_pipeline
        self.runs_on_original: list[tuple[RunProblem, RunOutcome]] = []

    def new_pipeline(self, run_problem: RunProblem, options: ScalingOptions) -> PresolvePipeline:
        return PresolvePipeline(run_problem.problem, run_problem.is_dropped, self.settings, self.log.stats, options)

    def first_pipeline(self, run_problem: RunProblem) -> PresolvePipeline:
        """Return the kept set-up, updated to this problem's q and b, or else a new one with the default scaling."""
        # The kept one is given up first, so that a stop during its update leaves no half-updated state behind.
        kept = self.kept_pipeline
        self.kept_pipeline = None
        if kept is not None and kept.try_update_vectors(run_problem.problem, run_problem.is_dropped):
            return kept
        return self.new_pipeline(run_problem, ScalingOptions())

    def run(
        self, run_problem: RunProblem, pipeline: PresolvePipeline, start: Point | None, may_rescale_cones: bool
    ) -> RunOutcome:
        """Run the algorithm once, from the unscaled point `start` or else from a cold start.

        `may_rescale_cones` says that the caller would follow a stall by another run, so that a run whose cones are
        hopelessly scaled may as well end early. After a stop this raises `Stopped`, once the best point is recorded.
        """
        settings = self.settings
        translation = run_problem.variant.translation
        # Iterates belong to the scaled problem, but are checked on the unscaled one.
        checker = self.original.make_checker(run_problem.problem, run_problem.is_dropped, pipeline.scales)
        # The detector ends a run that badly scaled cones or rounding have stalled. Its last argument is a function of a
        # point, with which it also notices a run that has left a large bound.
        stall_detector = StallDetector(
            pipeline, checker, settings.tol, may_rescale_cones, run_problem.violates_dropped_bounds
        )
        # The last three fields do not affect the checks. If presolve took the dual problem, the phases must exchange
        # the primal and dual residuals. A retry regularises its interior steps more cautiously, and is known by its
        # aggressive scaling, which starts from geometric scaling and which only a restart has. Moving the origin takes
        # a constant out of the objective, which the log adds back.
        context = RunContext(
            checker,
            pipeline.postsolve_point,
            stall_detector,
            is_dualised=pipeline.is_dualised,
            is_retry=pipeline.scaling_options.is_aggressive,
            objective_at_origin=0.0 if translation is None else translation.constant,
        )
        # `project_start` moves the caller's start into the cones.
        first_point = checker.problem.zero_point() if start is None else checker.project_start(start)
        monitor = Monitor(pipeline.problem, context, first_point, settings, self.log)
        # None tells the phases to make their own cold start. The zero point only gives the monitor a first best point.
        scaled_start = None if start is None else pipeline.presolve_point(first_point)
        status = run_phases(pipeline.problem, pipeline.newton_solver, monitor, settings.method, scaled_start)

        best = monitor.best
        # A point that only float64 keeps from passing is near a solution, however large its residuals.
        if status == Status.numerical_error and best.is_rounding_limited:
            status = Status.inaccurate
        # A further run takes its scaling from the ray, or the iterate at which this one was given up, or the best.
        scaling_point = monitor.ray or stall_detector.last_point or best.point
        outcome = RunOutcome(status, best, monitor.ray, checker, scaling_point)

        # A stop reads only the best point and its checker from this record, so the changes below need not be in it.
        if run_problem.variant.is_original:
            self.runs_on_original.append((run_problem, outcome))
        self.log.stop.raise_if_stopped()

        if self._operator_may_fake_rays(run_problem, pipeline):
            outcome = outcome.without_ray()  # any ray is discarded, and its status becomes `numerical_error`
        # A run that broke a large bound, or may have failed for want of one, is repeated by the caller with them.
        return outcome._replace(needs_large_bounds=run_problem.may_need_dropped_bounds(outcome))

    def _operator_may_fake_rays(self, run_problem: RunProblem, pipeline: PresolvePipeline) -> bool:
        """Return whether A is an operator with a rotated cone that is rescaled beyond `MAX_OPERATOR_CONE_SCALE`."""
        problem = run_problem.problem
        # `detected_rsoc` lists the rotated cones that the caller wrote as plain ones.
        # A stored matrix is safe, because its rows u + v and u − v are separated once, entry by entry, in the set-up.
        if problem.matrices.is_explicit or not self.original.detected_rsoc.n_cones:
            return False
        assert pipeline.scales.log_scale is not None
        return is_badly_scaled(problem, pipeline.scales.log_scale, MAX_OPERATOR_CONE_SCALE)
