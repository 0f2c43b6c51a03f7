"""The runs of the algorithm that one solve may need: rescaled, with the far bounds back, and on each side alone."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algorithm.driver import NEARLY_SOLVED_TOL, run_phases
from ..algorithm.log import IterationLog
from ..algorithm.monitor import Monitor, RunContext
from ..algorithm.saddle import Point, SaddleProblem
from ..algorithm.termination.check import TerminationChecker, TerminationInfo
from ..algorithm.termination.criteria import NEGLIGIBLE_FRACTION, REDUCED_TOL_FACTOR
from ..algorithm.termination.messages import explain_failure
from ..algorithm.termination.rounding import verify_despite_rounding
from ..backends import Array
from ..backends.batch_scalars import BatchScalar, any_problem, max_entry
from ..backends.placement import check_same_gpu
from ..linsys import SolveStats
from ..presolve import OriginalProblem, PresolvePipeline, ScalingOptions
from ..presolve.scaling.cones import is_badly_scaled
from ..result import ROUNDING_LIMIT_MESSAGE, STATUS_MESSAGES, UNCONFIRMED_RAY_MESSAGE, Status
from ..settings import Settings
from .stalls import StallDetector

INFEASIBLE_STATUSES = (Status.primal_infeasible, Status.dual_infeasible)
_STALLS = (Status.inaccurate, Status.numerical_error)

# Each rescaling can gain several digits on a lopsided cone, so this many cover the range that float64 can state.
MAX_RESCALINGS = 5
# Where there is no solution each run finds a larger scale than the last, so none starts once they took this many steps.
RESCALING_NEWTON_STEPS = 400
# An objective is clearly not 0 where its doubt is below this share of it.
CLEAR_SHARE = 0.1
# A bound of this size usually stands for none.
NO_BOUND = 1e15
# An operator is given u + v and u − v. Beyond this balance it rounds the smaller half away, and false rays look exact.
BLIND_FACTOR = 1e6


def is_objective_unresolved(checker: TerminationChecker, info: TerminationInfo, tol: float) -> BatchScalar:
    """Whether the objective passed only as rounding, though it seems not to be 0. Rescaling may sharpen it."""
    assert checker.scales is not None
    scale = checker.scales.objective
    is_small = info.optimal & (abs(info.objective) <= math.sqrt(tol) * scale)
    if not any_problem(is_small):
        return is_small
    sums = checker.residual_vectors(info.point).sums
    objective_error, size = sums.objective_error(), sums.objective_magnitude
    return (
        is_small
        & (objective_error > REDUCED_TOL_FACTOR * tol * size)
        & ((objective_error < CLEAR_SHARE * size) | (size > NEGLIGIBLE_FRACTION * scale))
    )


class _Goal(NamedTuple):
    """The caller's problem, or one side of it."""

    q: np.ndarray
    b: np.ndarray
    has_quadratic: bool = True
    is_original: bool = False  # whether it is the caller's problem, so that its points can be returned after a stop


class _RunProblem(NamedTuple):
    """A problem for one or more runs."""

    problem: SaddleProblem
    is_dropped: np.ndarray  # the rows that are left out
    far: Array  # the finite bounds among them, on the back end
    bounds: Array  # their values
    is_original: bool  # as for its `_Goal`

    def is_beyond_bounds(self, point: Point) -> bool:
        """The judge gives a bound that is left out the slack that it would have at b = 0."""
        return len(self.far) > 0 and bool((point.s[self.far] < -self.bounds).any())

    def misses_its_bounds(self, attempt: RunOutcome) -> bool:
        """Whether a run may have gone wrong for want of the far bounds."""
        if attempt.ray is not None:
            return attempt.status == Status.dual_infeasible
        # The 1 in x² ≤ t·1 makes an ordinary bound on t look far, and without it a run only creeps towards it.
        is_suspect = self.problem.rotation.n_cones > 0 and not attempt.is_solved and float(self.bounds.min()) < NO_BOUND
        return is_suspect or self.is_beyond_bounds(attempt.scaling_point)


class RunOutcome(NamedTuple):
    status: Status
    best: TerminationInfo
    ray: Point | None
    checker: TerminationChecker
    scaling_point: Point  # the point or ray that says most about the scale of the answer
    has_unconfirmed_ray: bool = False  # a ray was found, but did not hold up
    needs_large_bounds: bool = False

    def reason(self, tol: float) -> str:
        """Return the message for a solve that stopped making progress, or else nothing."""
        if self.status not in _STALLS:
            return ""
        opening = ROUNDING_LIMIT_MESSAGE if self.best.is_rounding_limited else STATUS_MESSAGES[self.status]
        ray_note = (
            f" {UNCONFIRMED_RAY_MESSAGE}" if self.has_unconfirmed_ray and self.status == Status.numerical_error else ""
        )
        return f"{opening} {explain_failure(self.checker, self.best, tol)}{ray_note}"

    @property
    def is_solved(self) -> bool:
        """Whether the point is optimal, or as near to that as float64 allows."""
        return self.ray is None and (self.best.optimal or self.best.is_rounding_limited)

    def without_ray(self) -> RunOutcome:
        return (
            self
            if self.ray is None
            else self._replace(status=Status.numerical_error, ray=None, has_unconfirmed_ray=True)
        )

    def followed_by(self, later: RunOutcome) -> RunOutcome:
        """Return the outcome of this and a later run on the same problem, with the better of their points."""
        if self.best.optimal and not later.best.optimal:
            return self._replace(scaling_point=later.scaling_point)
        if self.best.optimal or not self.best.is_better_than(later.best):
            return later._replace(has_unconfirmed_ray=self.has_unconfirmed_ray)
        status = self.status if later.status in _STALLS else later.status
        return later._replace(
            status=status, best=self.best, checker=self.checker, has_unconfirmed_ray=self.has_unconfirmed_ray
        )


class SolveOutcome(NamedTuple):
    """The outcome of all the runs, in the caller's terms."""

    status: Status
    best: TerminationInfo
    ray: Point | None
    reason: str  # why progress stopped, if it did


def next_scaling_options(attempt: RunOutcome, pipeline: PresolvePipeline, tol: float) -> ScalingOptions | None:
    """Return another scaling that could mend a failure, test a ray, or sharpen a faint objective, if there is one."""
    if attempt.needs_large_bounds:
        return None
    if attempt.is_solved and not is_objective_unresolved(attempt.checker, attempt.best, tol):
        return None
    problem, scaling_point = attempt.checker.problem, attempt.scaling_point
    needs_cone_rescaling = pipeline.is_badly_scaled_at(scaling_point)
    if not needs_cone_rescaling and (pipeline.scaling_options.is_aggressive or not problem.matrices.is_explicit):
        return None
    return ScalingOptions(pipeline.log_scale_at(scaling_point), True)


class RestartDriver:
    """Keeps the set-up of the last run, for the next one.

    A stop unwinds from wherever it lands to `solve`, so the other methods see only runs that ended by themselves.
    """

    def __init__(self, original: OriginalProblem, stats: SolveStats) -> None:
        self._original, self._stats = original, stats
        original.attach_matvec_counter(stats.matvec_counter)
        self._pipeline: PresolvePipeline | None = None
        self._candidates: list[tuple[_RunProblem, RunOutcome]] = []  # this solve's runs on the caller's problem

    def clear_setup(self) -> None:
        self._pipeline = None

    def solve(
        self, q: np.ndarray, b: np.ndarray, start: Point | None, settings: Settings, log: IterationLog
    ) -> SolveOutcome:
        """The vectors, the start and the outcome are in the caller's terms."""
        check_same_gpu(self._original.given_form.q)
        self._settings, self._log = settings, log
        goal = _Goal(q, b, is_original=True)
        start = start and start.apply_rotation(self._original.detected_rsoc)
        try:
            with log.stop.catching():
                return self._as_given(q, b, self._solve_and_diagnose(goal, start))
            return log.stop.complete(lambda: self._after_stop(goal, start))
        except BaseException:
            self.clear_setup()  # a factorisation may be half updated
            raise
        finally:
            self._candidates = []
            if log.stop.by_ctrl_c:
                self.clear_setup()  # likewise, since Ctrl-C lands anywhere

    def _solve_and_diagnose(self, goal: _Goal, start: Point | None) -> RunOutcome:
        attempt = self._solve_with_far_bounds(goal, start)
        if attempt.status == Status.inaccurate and not self._is_nearly_feasible(attempt):
            attempt = attempt._replace(
                status=Status.numerical_error, best=attempt.best._replace(is_rounding_limited=False)
            )
        if attempt.status in (Status.dual_infeasible, Status.numerical_error):
            attempt = self._diagnose(goal.q, goal.b, attempt)
        return attempt

    def _after_stop(self, goal: _Goal, start: Point | None) -> SolveOutcome:
        """Return the best point of all the runs on the caller's problem, or else the start. No ray is returned."""
        whole = self._task(goal, drop_large_bounds=False)
        checker = self._original.make_checker(whole.problem, whole.is_dropped)
        best = None
        for task, attempt in self._candidates:
            if len(task.far):
                attempt = self._judged_with_far_bounds(attempt, task, whole)
            # Of two optimal points the later is taken, since its run was started to sharpen the earlier.
            if best is None or attempt.best.optimal or attempt.best.is_better_than(best):
                best = attempt.best
                checker = attempt.checker
        if best is None:
            point = checker.problem.zero_point() if start is None else checker.project_start(start)
            best = checker(point, self._settings.tol)
        # Without a run there is no equilibration, and the test of optimality is incomplete.
        status = Status.optimal if best.optimal and self._candidates else Status.numerical_error
        answer = self._as_given(goal.q, goal.b, RunOutcome(status, best, None, checker, best.point), with_reason=False)
        return answer._replace(status=self._log.stop.outcome(answer.status, answer.status == Status.optimal))

    def _is_nearly_feasible(self, attempt: RunOutcome) -> bool:
        checker, point = attempt.checker, attempt.best.point
        errors, _ = checker.relative_violations(
            checker.residual_vectors(point), self._settings.tol, checker.summand_magnitudes(point)
        )
        return max_entry(self._original.backend, errors) < NEARLY_SOLVED_TOL

    def _as_given(self, q: np.ndarray, b: np.ndarray, attempt: RunOutcome, with_reason: bool = True) -> SolveOutcome:
        """Disguise the cones again, and let a solution stand only if its residuals pass on the caller's own data."""
        original, tol, best, checker = self._original, self._settings.tol, attempt.best, attempt.checker
        if original.detected_rsoc.n_cones:
            is_dropped, point = (
                original.dropped_row_mask(b, drop_large_bounds=False),
                best.point.apply_rotation(original.detected_rsoc),
            )
            checker = original.make_checker(original.with_vectors(q, b, is_dropped, as_given=True), is_dropped)
            best = best._replace(point=point, residuals=checker(point, tol).residuals)
        if attempt.status == Status.optimal and not (best := verify_despite_rounding(best, checker, tol)).optimal:
            attempt = attempt._replace(status=Status.inaccurate)
        explained = attempt._replace(best=best, checker=checker) if best.is_rounding_limited else attempt
        ray = attempt.ray and attempt.ray.apply_rotation(original.detected_rsoc)
        return SolveOutcome(attempt.status, best, ray, explained.reason(tol) if with_reason else "")

    def _run(
        self, task: _RunProblem, pipeline: PresolvePipeline, start: Point | None, may_rescale_cones: bool
    ) -> RunOutcome:
        """Run the algorithm once. Raises `Stopped` after a stop, once the best point is kept."""
        settings, checker = self._settings, self._original.make_checker(task.problem, task.is_dropped, pipeline.scales)
        stall_detector = StallDetector(pipeline, checker, settings.tol, may_rescale_cones, task.is_beyond_bounds)
        context = RunContext(
            checker,
            pipeline.postsolve_point,
            stall_detector,
            pipeline.is_dualised,
            pipeline.scaling_options.is_aggressive,
        )
        stated = checker.problem.zero_point() if start is None else checker.project_start(start)
        monitor = Monitor(pipeline.problem, context, stated, settings, self._log)
        status = run_phases(
            pipeline.problem,
            pipeline.newton_solver,
            monitor,
            settings.method,
            start and pipeline.presolve_point(stated),
        )
        best, ray = monitor.best, monitor.ray
        if status == Status.numerical_error and best.is_rounding_limited:
            status = Status.inaccurate
        scaling_point = ray or stall_detector.last_point or best.point
        attempt = RunOutcome(status, best, ray, checker, scaling_point)
        if task.is_original:
            self._candidates.append((task, attempt))
        self._log.stop.raise_if_stopped()
        is_blind = self._original.detected_rsoc.n_cones and not task.problem.matrices.is_explicit
        if is_blind and is_badly_scaled(task.problem, pipeline.scales.log_scale, BLIND_FACTOR):
            attempt = attempt.without_ray()
        return attempt._replace(needs_large_bounds=len(task.far) > 0 and task.misses_its_bounds(attempt))

    def _first_pipeline(self, task: _RunProblem) -> PresolvePipeline:
        # The kept one is given up first, so that a stop during the set-up leaves no half-updated state.
        kept, self._pipeline = self._pipeline, None
        if kept is not None and kept.try_update_vectors(task.problem, task.is_dropped):
            return kept
        return PresolvePipeline(task.problem, task.is_dropped, self._settings, self._stats, ScalingOptions())

    def _attempt(self, task: _RunProblem, start: Point | None = None, for_ray: bool = False) -> RunOutcome:
        """Run, and after a failure rescale by what it showed and run again. A ray must survive its own rescaling.

        With `for_ray` only a certificate is of interest, so a run that finds none is not repeated.
        """
        settings, stats = self._settings, self._stats
        pipeline = self._first_pipeline(task)
        if not pipeline.scaling_options.is_aggressive:
            self._pipeline = pipeline  # so that a solve that is stopped can go on without another set-up
        attempt, left = self._run(task, pipeline, start, not for_ray), MAX_RESCALINGS
        last_step = stats.newton_steps + RESCALING_NEWTON_STEPS
        while (attempt.ray or not for_ray) and (
            scaling_options := next_scaling_options(attempt, pipeline, settings.tol)
        ):
            self._pipeline = None
            rescaled = PresolvePipeline(task.problem, task.is_dropped, settings, stats, scaling_options)
            if attempt.ray is not None and rescaled.confirms_certificate(attempt.ray):
                return attempt
            if not left or stats.newton_steps > last_step:
                return attempt.without_ray()
            self._log.write_line("Rescaling the problem by what that run found, and starting again.")
            pipeline, left = rescaled, left - 1
            attempt = attempt.without_ray().followed_by(self._run(task, pipeline, None, left > 0 and not for_ray))
        # A scaling taken from a failure would mislead the next solve.
        self._pipeline = pipeline if attempt.is_solved or not pipeline.scaling_options.is_aggressive else None
        return attempt

    def _task(self, goal: _Goal, drop_large_bounds: bool, least: float = 1.0) -> _RunProblem:
        original, b = self._original, goal.b
        is_dropped = original.dropped_row_mask(b, drop_large_bounds, least)
        far = np.flatnonzero(is_dropped & ~original.dropped_row_mask(b, drop_large_bounds=False))
        problem = original.with_vectors(goal.q, b, is_dropped)
        if not goal.has_quadratic:
            problem = replace(problem, P=None, H=None)
        return _RunProblem(
            problem, is_dropped, original.backend.asarray(far), original.backend.asarray(b[far]), goal.is_original
        )

    def _solve_with_far_bounds(self, goal: _Goal, start: Point | None = None, for_ray: bool = False) -> RunOutcome:
        """Solve without the bounds that are far beyond all other data. While they matter, bring the nearest back."""
        task = self._task(goal, drop_large_bounds=True)
        while True:
            attempt = self._attempt(task, start, for_ray)
            if not len(task.far) or attempt.status == Status.primal_infeasible:
                return attempt
            if outcome := self._with_far_bounds(attempt, task, self._task(goal, drop_large_bounds=False)):
                return outcome
            task, start = self._task(goal, True, self._original.smallest_relative_bound(task.far, task.bounds)), None

    def _judged_with_far_bounds(self, attempt: RunOutcome, relaxed: _RunProblem, whole: _RunProblem) -> RunOutcome:
        """Return an attempt at the relaxed problem with the residuals that its point has in the whole."""
        x, y, s = attempt.best.point
        s = s.copy()
        s[relaxed.far] = self._original.backend.xp.maximum(s[relaxed.far] + relaxed.bounds, 0.0)
        checker = self._original.make_checker(whole.problem, whole.is_dropped, attempt.checker.scales)
        return attempt._replace(best=checker(Point(x, y, s), self._settings.tol), checker=checker)

    def _with_far_bounds(self, attempt: RunOutcome, relaxed: _RunProblem, whole: _RunProblem) -> RunOutcome | None:
        """Return an attempt at the relaxed problem as one at the whole, if it stands there."""
        judged = self._judged_with_far_bounds(attempt, relaxed, whole)
        if attempt.status == Status.optimal and judged.best.optimal:
            return judged
        if attempt.best.is_rounding_limited and not attempt.needs_large_bounds:
            return attempt._replace(best=attempt.best._replace(point=judged.best.point))
        return None

    def _diagnose(self, q: np.ndarray, b: np.ndarray, failed: RunOutcome) -> RunOutcome:
        """Test each side alone for feasibility, which is easier than both together.

        The primal goes first: a ray of descent means unbounded only if some point is feasible.
        """
        without_q, without_b = _Goal(0.0 * q, b), _Goal(q, np.where(np.isinf(b), b, 0.0))
        primal, dual = (without_b, without_q) if self._original.is_standard_form else (without_q, without_b)
        self._log.write_line("No solution was found; testing whether any point is feasible.")
        points = self._solve_with_far_bounds(primal._replace(has_quadratic=False), for_ray=failed.ray is None)
        if points.status == Status.primal_infeasible:
            return failed._replace(status=points.status, ray=points.ray)
        if not points.is_solved:
            return failed.without_ray()
        if failed.ray is None:
            self._log.write_line("Some point is feasible; testing whether the objective is unbounded.")
            rays = self._attempt(self._task(dual, drop_large_bounds=False), for_ray=True)
            if rays.status == Status.dual_infeasible:
                return failed._replace(status=rays.status, ray=rays.ray)
        return failed
