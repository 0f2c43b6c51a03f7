"""The runs of the algorithm that one solve may need: rescaled, with the far bounds back, and on each side alone."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .algorithm.driver import NEARLY_SOLVED, run
from .algorithm.explanation import explain
from .algorithm.log import Log
from .algorithm.monitor import Monitor, View
from .algorithm.rounding import handed_back
from .algorithm.rule import NEGLIGIBLE, SLACK
from .algorithm.saddle import Point, Saddle
from .algorithm.termination import Judge, Verdict
from .backends import Array
from .backends.numbers import Numbers, for_any, largest_entry
from .backends.placement import check_same_gpu
from .linsys import Meter
from .presolve import Pipeline, Recipe, Review, Statement
from .presolve.lopsided import is_lopsided
from .result import AT_ROUNDING, DOUBTFUL_RAY, MESSAGES, Status
from .settings import Settings

CERTIFIED = (Status.primal_infeasible, Status.dual_infeasible)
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


def is_faint(judge: Judge, verdict: Verdict, tol: float) -> Numbers:
    """Whether the objective passed only as rounding, though it seems not to be 0. Rescaling may sharpen it."""
    assert judge.units is not None
    unit = judge.units.objective
    is_small = verdict.optimal & (abs(verdict.objective) <= math.sqrt(tol) * unit)
    if not for_any(is_small):
        return is_small
    sums = judge.measure(verdict.point).sums
    doubt, size = sums.doubt(), sums.objective_size
    return is_small & (doubt > SLACK * tol * size) & ((doubt < CLEAR_SHARE * size) | (size > NEGLIGIBLE * unit))


class _Goal(NamedTuple):
    """The caller's problem, or one side of it."""

    q: np.ndarray
    b: np.ndarray
    has_quadratic: bool = True
    is_original: bool = False  # whether it is the caller's problem, so that its points can be returned after a stop


class _Task(NamedTuple):
    """A problem for one or more runs."""

    problem: Saddle
    is_open: np.ndarray  # the rows that are left out
    far: Array  # the finite bounds among them, on the back end
    bounds: Array  # their values
    is_original: bool  # as for its `_Goal`

    def is_beyond_bounds(self, point: Point) -> bool:
        """The judge gives a bound that is left out the slack that it would have at b = 0."""
        return len(self.far) > 0 and bool((point.s[self.far] < -self.bounds).any())

    def misses_its_bounds(self, attempt: Attempt) -> bool:
        """Whether a run may have gone wrong for want of the far bounds."""
        if attempt.ray is not None:
            return attempt.status == Status.dual_infeasible
        # The 1 in x² ≤ t·1 makes an ordinary bound on t look far, and without it a run only creeps towards it.
        is_suspect = self.problem.rotation.count > 0 and not attempt.is_solved and float(self.bounds.min()) < NO_BOUND
        return is_suspect or self.is_beyond_bounds(attempt.guide)


class Attempt(NamedTuple):
    status: Status
    best: Verdict
    ray: Point | None
    judge: Judge
    guide: Point  # the point or ray that says most about the scale of the answer
    doubted_ray: bool = False  # a ray was found, but did not hold up
    needs_far_bounds: bool = False

    def reason(self, tol: float) -> str:
        """Return the message for a solve that stopped making progress, or else nothing."""
        if self.status not in _STALLS:
            return ""
        opening = AT_ROUNDING if self.best.at_rounding else MESSAGES[self.status]
        doubt = f" {DOUBTFUL_RAY}" if self.doubted_ray and self.status == Status.numerical_error else ""
        return f"{opening} {explain(self.judge, self.best, tol)}{doubt}"

    @property
    def is_solved(self) -> bool:
        """Whether the point is optimal, or as near to that as float64 allows."""
        return self.ray is None and (self.best.optimal or self.best.at_rounding)

    def without_ray(self) -> Attempt:
        return self if self.ray is None else self._replace(status=Status.numerical_error, ray=None, doubted_ray=True)

    def followed_by(self, later: Attempt) -> Attempt:
        """Return the outcome of this and a later run on the same problem, with the better of their points."""
        if self.best.optimal and not later.best.optimal:
            return self._replace(guide=later.guide)
        if self.best.optimal or not self.best.beats(later.best):
            return later._replace(doubted_ray=self.doubted_ray)
        status = self.status if later.status in _STALLS else later.status
        return later._replace(status=status, best=self.best, judge=self.judge, doubted_ray=self.doubted_ray)


class Answer(NamedTuple):
    """The outcome of all the runs, in the caller's terms."""

    status: Status
    best: Verdict
    ray: Point | None
    reason: str  # why progress stopped, if it did


def next_recipe(attempt: Attempt, pipeline: Pipeline, tol: float) -> Recipe | None:
    """Return another scaling that could mend a failure, test a ray, or sharpen a faint objective, if there is one."""
    if attempt.needs_far_bounds:
        return None
    if attempt.is_solved and not is_faint(attempt.judge, attempt.best, tol):
        return None
    problem, guide = attempt.judge.problem, attempt.guide
    needs_balance = pipeline.is_lopsided_at(guide)
    if not needs_balance and (pipeline.recipe.is_thorough or not problem.matrices.explicit):
        return None
    return Recipe(pipeline.balance_at(guide), True)


class Attempts:
    """Keeps the set-up of the last run, for the next one.

    A stop unwinds from wherever it lands to `solve`, so the other methods see only runs that ended by themselves.
    """

    def __init__(self, statement: Statement, meter: Meter) -> None:
        self._statement, self._meter = statement, meter
        statement.count_products_on(meter.tally)
        self._pipeline: Pipeline | None = None
        self._candidates: list[tuple[_Task, Attempt]] = []  # this solve's runs on the caller's problem

    def forget_set_up(self) -> None:
        self._pipeline = None

    def solve(self, q: np.ndarray, b: np.ndarray, start: Point | None, settings: Settings, log: Log) -> Answer:
        """The vectors, the start and the outcome are in the caller's terms."""
        check_same_gpu(self._statement.stated.q)
        self._settings, self._log = settings, log
        goal = _Goal(q, b, is_original=True)
        start = start and start.rotated(self._statement.disguise)
        try:
            with log.stop.catching():
                return self._as_stated(q, b, self._solve_and_diagnose(goal, start))
            return log.stop.complete(lambda: self._after_stop(goal, start))
        except BaseException:
            self.forget_set_up()  # a factorisation may be half updated
            raise
        finally:
            self._candidates = []
            if log.stop.by_ctrl_c:
                self.forget_set_up()  # likewise, since Ctrl-C lands anywhere

    def _solve_and_diagnose(self, goal: _Goal, start: Point | None) -> Attempt:
        attempt = self._solve_with_far_bounds(goal, start)
        if attempt.status == Status.inaccurate and not self._is_nearly_feasible(attempt):
            attempt = attempt._replace(status=Status.numerical_error, best=attempt.best._replace(at_rounding=False))
        if attempt.status in (Status.dual_infeasible, Status.numerical_error):
            attempt = self._diagnose(goal.q, goal.b, attempt)
        return attempt

    def _after_stop(self, goal: _Goal, start: Point | None) -> Answer:
        """Return the best point of all the runs on the caller's problem, or else the start. No ray is returned."""
        whole = self._task(goal, relax=False)
        judge = self._statement.judge(whole.problem, whole.is_open)
        best = None
        for task, attempt in self._candidates:
            if len(task.far):
                attempt = self._judged_with_far_bounds(attempt, task, whole)
            # Of two optimal points the later is taken, since its run was started to sharpen the earlier.
            if best is None or attempt.best.optimal or attempt.best.beats(best):
                best = attempt.best
                judge = attempt.judge
        if best is None:
            point = judge.problem.origin() if start is None else judge.admissible(start)
            best = judge(point, self._settings.tol)
        # Without a run there is no equilibration, and the test of optimality is incomplete.
        status = Status.optimal if best.optimal and self._candidates else Status.numerical_error
        answer = self._as_stated(goal.q, goal.b, Attempt(status, best, None, judge, best.point), with_reason=False)
        return answer._replace(status=self._log.stop.outcome(answer.status, answer.status == Status.optimal))

    def _is_nearly_feasible(self, attempt: Attempt) -> bool:
        judge, point = attempt.judge, attempt.best.point
        errors, _ = judge.constraint_errors(judge.measure(point), self._settings.tol, judge.terms(point))
        return largest_entry(self._statement.backend, errors) < NEARLY_SOLVED

    def _as_stated(self, q: np.ndarray, b: np.ndarray, attempt: Attempt, with_reason: bool = True) -> Answer:
        """Disguise the cones again, and let a solution stand only if its residuals pass on the caller's own data."""
        statement, tol, best, judge = self._statement, self._settings.tol, attempt.best, attempt.judge
        if statement.disguise.count:
            is_open, point = statement.open_rows(b, relax=False), best.point.rotated(statement.disguise)
            judge = statement.judge(statement.with_vectors(q, b, is_open, as_stated=True), is_open)
            best = best._replace(point=point, residuals=judge(point, tol).residuals)
        if attempt.status == Status.optimal and not (best := handed_back(best, judge, tol)).optimal:
            attempt = attempt._replace(status=Status.inaccurate)
        explained = attempt._replace(best=best, judge=judge) if best.at_rounding else attempt
        ray = attempt.ray and attempt.ray.rotated(statement.disguise)
        return Answer(attempt.status, best, ray, explained.reason(tol) if with_reason else "")

    def _run(self, task: _Task, pipeline: Pipeline, start: Point | None, may_rebalance: bool) -> Attempt:
        """Run the algorithm once. Raises `Stopped` after a stop, once the best point is kept."""
        settings, judge = self._settings, self._statement.judge(task.problem, task.is_open, pipeline.units)
        review = Review(pipeline, judge, settings.tol, may_rebalance, task.is_beyond_bounds)
        view = View(judge, pipeline.lift, review, pipeline.is_exchanged, pipeline.recipe.is_thorough)
        stated = judge.problem.origin() if start is None else judge.admissible(start)
        monitor = Monitor(pipeline.problem, view, stated, settings, self._log)
        status = run(pipeline.problem, pipeline.linear, monitor, settings.method, start and pipeline.lower(stated))
        best, ray = monitor.best, monitor.ray
        if status == Status.numerical_error and best.at_rounding:
            status = Status.inaccurate
        guide = ray or review.last_point or best.point
        attempt = Attempt(status, best, ray, judge, guide)
        if task.is_original:
            self._candidates.append((task, attempt))
        self._log.stop.raise_if_stopped()
        is_blind = self._statement.disguise.count and not task.problem.matrices.explicit
        if is_blind and is_lopsided(task.problem, pipeline.units.balance, BLIND_FACTOR):
            attempt = attempt.without_ray()
        return attempt._replace(needs_far_bounds=len(task.far) > 0 and task.misses_its_bounds(attempt))

    def _first_pipeline(self, task: _Task) -> Pipeline:
        # The kept one is given up first, so that a stop during the set-up leaves no half-updated state.
        kept, self._pipeline = self._pipeline, None
        if kept is not None and kept.adopt(task.problem, task.is_open):
            return kept
        return Pipeline(task.problem, task.is_open, self._settings, self._meter, Recipe())

    def _attempt(self, task: _Task, start: Point | None = None, for_ray: bool = False) -> Attempt:
        """Run, and after a failure rescale by what it showed and run again. A ray must survive its own rescaling.

        With `for_ray` only a certificate is of interest, so a run that finds none is not repeated.
        """
        settings, meter = self._settings, self._meter
        pipeline = self._first_pipeline(task)
        if not pipeline.recipe.is_thorough:
            self._pipeline = pipeline  # so that a solve that is stopped can go on without another set-up
        attempt, left = self._run(task, pipeline, start, not for_ray), MAX_RESCALINGS
        last_step = meter.newton_steps + RESCALING_NEWTON_STEPS
        while (attempt.ray or not for_ray) and (recipe := next_recipe(attempt, pipeline, settings.tol)):
            self._pipeline = None
            rescaled = Pipeline(task.problem, task.is_open, settings, meter, recipe)
            if attempt.ray is not None and rescaled.confirms(attempt.ray):
                return attempt
            if not left or meter.newton_steps > last_step:
                return attempt.without_ray()
            self._log.say("Rescaling the problem by what that run found, and starting again.")
            pipeline, left = rescaled, left - 1
            attempt = attempt.without_ray().followed_by(self._run(task, pipeline, None, left > 0 and not for_ray))
        # A scaling taken from a failure would mislead the next solve.
        self._pipeline = pipeline if attempt.is_solved or not pipeline.recipe.is_thorough else None
        return attempt

    def _task(self, goal: _Goal, relax: bool, least: float = 1.0) -> _Task:
        statement, b = self._statement, goal.b
        is_open = statement.open_rows(b, relax, least)
        far = np.flatnonzero(is_open & ~statement.open_rows(b, relax=False))
        problem = statement.with_vectors(goal.q, b, is_open)
        if not goal.has_quadratic:
            problem = replace(problem, P=None, H=None)
        return _Task(
            problem, is_open, statement.backend.asarray(far), statement.backend.asarray(b[far]), goal.is_original
        )

    def _solve_with_far_bounds(self, goal: _Goal, start: Point | None = None, for_ray: bool = False) -> Attempt:
        """Solve without the bounds that are far beyond all other data. While they matter, bring the nearest back."""
        task = self._task(goal, relax=True)
        while True:
            attempt = self._attempt(task, start, for_ray)
            if not len(task.far) or attempt.status == Status.primal_infeasible:
                return attempt
            if outcome := self._with_far_bounds(attempt, task, self._task(goal, relax=False)):
                return outcome
            task, start = self._task(goal, True, self._statement.nearest(task.far, task.bounds)), None

    def _judged_with_far_bounds(self, attempt: Attempt, relaxed: _Task, whole: _Task) -> Attempt:
        """Return an attempt at the relaxed problem with the residuals that its point has in the whole."""
        x, y, s = attempt.best.point
        s = s.copy()
        s[relaxed.far] = self._statement.backend.xp.maximum(s[relaxed.far] + relaxed.bounds, 0.0)
        judge = self._statement.judge(whole.problem, whole.is_open, attempt.judge.units)
        return attempt._replace(best=judge(Point(x, y, s), self._settings.tol), judge=judge)

    def _with_far_bounds(self, attempt: Attempt, relaxed: _Task, whole: _Task) -> Attempt | None:
        """Return an attempt at the relaxed problem as one at the whole, if it stands there."""
        judged = self._judged_with_far_bounds(attempt, relaxed, whole)
        if attempt.status == Status.optimal and judged.best.optimal:
            return judged
        if attempt.best.at_rounding and not attempt.needs_far_bounds:
            return attempt._replace(best=attempt.best._replace(point=judged.best.point))
        return None

    def _diagnose(self, q: np.ndarray, b: np.ndarray, failed: Attempt) -> Attempt:
        """Test each side alone for feasibility, which is easier than both together.

        The primal goes first: a ray of descent means unbounded only if some point is feasible.
        """
        without_q, without_b = _Goal(0.0 * q, b), _Goal(q, np.where(np.isinf(b), b, 0.0))
        primal, dual = (without_b, without_q) if self._statement.transposed else (without_q, without_b)
        self._log.say("No solution was found; testing whether any point is feasible.")
        points = self._solve_with_far_bounds(primal._replace(has_quadratic=False), for_ray=failed.ray is None)
        if points.status == Status.primal_infeasible:
            return failed._replace(status=points.status, ray=points.ray)
        if not points.is_solved:
            return failed.without_ray()
        if failed.ray is None:
            self._log.say("Some point is feasible; testing whether the objective is unbounded.")
            rays = self._attempt(self._task(dual, relax=False), for_ray=True)
            if rays.status == Status.dual_infeasible:
                return failed._replace(status=rays.status, ray=rays.ray)
        return failed
