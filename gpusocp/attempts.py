"""The runs of the algorithm that one solve may need: rescaled, with the far bounds back, and on each side alone."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .algorithm.driver import run
from .algorithm.explanation import explain
from .algorithm.log import Log
from .algorithm.monitor import Monitor
from .algorithm.rule import NEGLIGIBLE, SLACK
from .algorithm.saddle import Point
from .algorithm.termination import Judge, Verdict
from .backends.numbers import Numbers, for_any
from .backends.placement import check_same_gpu
from .linsys import Meter, OutOfTime
from .presolve import Pipeline, Review, Statement
from .presolve.review import HOPELESS_FACTOR
from .result import AT_ROUNDING, DOUBTFUL_RAY, MESSAGES, Status
from .settings import Settings

CERTIFIED = (Status.primal_infeasible, Status.dual_infeasible)
_STALLS = (Status.inaccurate, Status.numerical_error)
_LIMITS = (Status.iteration_limit, Status.time_limit, Status.interrupted)

# Each rescaling can gain several digits on a lopsided cone, so this many cover the range that float64 can state.
MAX_RESCALINGS = 5
# Where there is no solution each run finds a larger scale than the last, so none starts once they took this many steps.
RESCALING_NEWTON_STEPS = 400
# A matrix-free run takes about this many rough Newton steps for each factored one.
ITERATED_STEPS = 5
# An objective is clearly not 0 where its doubt is below this share of it.
CLEAR_SHARE = 0.1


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


class Attempt(NamedTuple):
    status: Status
    best: Verdict
    ray: Point | None
    judge: Judge
    doubted_ray: bool = False  # a ray was found, but did not hold up under rescaling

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
        if self.best.optimal:
            return later if later.best.optimal or later.status == Status.interrupted else self
        if later.best.rank() <= self.best.rank():
            return later._replace(doubted_ray=self.doubted_ray)
        return self if later.status in _STALLS else self._replace(status=later.status, ray=later.ray)


class Attempts:
    """Keeps the set-up of the last run, for the next one."""

    def __init__(self, statement: Statement, meter: Meter) -> None:
        self._statement, self._meter = statement, meter
        statement.count_products_on(meter.tally)
        self._pipeline: Pipeline | None = None

    def forget_set_up(self) -> None:
        self._pipeline = None

    def solve(self, q: np.ndarray, b: np.ndarray, start: Point | None, settings: Settings, log: Log) -> Attempt:
        check_same_gpu(self._statement.saddle.q)
        self._q, self._b, self._settings, self._log = q, b, settings, log
        attempt = self._solve_with_far_bounds(start)
        if attempt.status in (Status.dual_infeasible, Status.numerical_error):
            attempt = self._diagnose(attempt)
        return attempt

    def _run(self, pipeline: Pipeline, judge: Judge, start: Point | None, may_rebalance: bool) -> tuple[Attempt, Point]:
        """Run the algorithm once. Also return the point or ray that says most about the scale of the answer."""
        review = Review(pipeline, judge, self._settings.tol, may_rebalance)
        monitor = Monitor(
            pipeline.problem,
            judge,
            self._settings,
            self._meter,
            self._log,
            pipeline.lift,
            review=review,
            exchanged=pipeline.is_exchanged,
        )
        stated = judge.problem.origin() if start is None else judge.admissible(start)
        lowered = None if start is None else pipeline.lower(stated)
        status = run(pipeline.problem, pipeline.linear, monitor, self._settings.method, stated, lowered)
        assert monitor.best is not None
        best = monitor.best
        if status == Status.numerical_error and best.at_rounding:
            status = Status.inaccurate
        # The rounding in a lopsided cone comes from how it is written, so it is no excuse for a doubtful objective.
        is_doubtful = status == Status.optimal and not pipeline.is_rebalanced and is_faint(judge, best, monitor.tol)
        if is_doubtful and pipeline.is_lopsided_at(best.point, HOPELESS_FACTOR):
            status, best = Status.inaccurate, best._replace(optimal=False)
        return Attempt(status, best, monitor.ray, judge), monitor.ray or review.lopsided_point or best.point

    def _attempt(
        self, q: np.ndarray, b: np.ndarray, is_open: np.ndarray, start: Point | None, for_ray: bool = False
    ) -> Attempt:
        """Run, and after a failure rescale by what it showed and run again. A ray must survive its own rescaling.

        With `for_ray` only a certificate is of interest, so a run that finds none is not repeated.
        """
        statement, settings, meter = self._statement, self._settings, self._meter
        # Held locally until it is known to be sound, so that an exception leaves no half-updated state.
        pipeline, self._pipeline = self._pipeline, None
        if pipeline is None or not pipeline.adopt(q, b, is_open):
            try:
                pipeline = Pipeline(statement, q, b, is_open, settings, meter)
            except OutOfTime:
                judge = statement.judge(q, b, is_open)
                point = judge.problem.origin() if start is None else judge.admissible(start)
                return Attempt(Status.time_limit, judge(point, settings.tol), None, judge)
        attempt, guide = self._run(pipeline, statement.judge(q, b, is_open, pipeline.units), start, not for_ray)
        last_step = meter.newton_steps + RESCALING_NEWTON_STEPS * (1 if pipeline.linear.is_direct else ITERATED_STEPS)
        for left in reversed(range(MAX_RESCALINGS + 1)):
            is_wanted = attempt.ray is not None if for_ray else self._may_improve(attempt, pipeline)
            if not is_wanted or self._violates_far_bounds(guide, b, is_open):
                break
            balance = statement.balance(guide)
            if not pipeline.would_change(balance):
                break
            near = guide if attempt.status == Status.inaccurate and not len(balance.heads) else None
            try:
                rescaled = Pipeline(statement, q, b, is_open, settings, meter, balance, near)
            except OutOfTime:
                return attempt if attempt.best.optimal else attempt._replace(status=Status.time_limit, ray=None)
            if attempt.ray is not None and rescaled.confirms(attempt.ray):
                break
            attempt = attempt.without_ray()
            if not left or meter.newton_steps > last_step:
                break
            self._log.say("Rescaling the problem by what that run found, and starting again.")
            pipeline, judge = rescaled, statement.judge(q, b, is_open, rescaled.units)
            later, guide = self._run(pipeline, judge, None, left > 1 and not for_ray)
            attempt = attempt.followed_by(later)
        # A balance taken from a failure would mislead the next solve.
        self._pipeline = pipeline if attempt.is_solved or pipeline.balance is None else None
        return attempt

    def _may_improve(self, attempt: Attempt, pipeline: Pipeline) -> bool:
        """Whether rescaling could mend a failure, or sharpen an objective that passed only as rounding."""
        if not attempt.is_solved or attempt.status in _LIMITS:
            return attempt.status not in _LIMITS
        best = attempt.best
        if is_faint(attempt.judge, best, self._settings.tol):
            return True
        # The constant in x² ≤ t·1 makes any tiny t look like 0, so that is worth one second look.
        is_zero = best.optimal and 0 < abs(best.objective) < NEGLIGIBLE * pipeline.units.objective
        return is_zero and pipeline.balance is None and pipeline.is_lopsided_at(best.point, HOPELESS_FACTOR)

    def _violates_far_bounds(self, point: Point, b: np.ndarray, is_open: np.ndarray) -> bool:
        """Whether bounds that were left out have to come back, which ends all interest in the run without them."""
        statement = self._statement
        far = is_open & ~statement.open_rows(b, relax=False)
        return bool(far.any() and (statement.backend.to_host(statement.saddle.A.times(point.x))[far] > b[far]).any())

    def _solve_with_far_bounds(self, start: Point | None) -> Attempt:
        """Solve without the bounds that are far beyond all other data, and bring them back only if they matter."""
        q, b, statement = self._q, self._b, self._statement
        is_open, relaxed = statement.open_rows(b, relax=False), statement.open_rows(b, relax=True)
        attempt = self._attempt(q, b, relaxed, start)
        far = np.flatnonzero(relaxed & ~is_open)
        if not len(far) or attempt.status == Status.primal_infeasible:
            return attempt
        x, y, s = attempt.best.point
        s = statement.backend.to_host(s).copy()
        s[far] = np.maximum(b[far] - statement.backend.to_host(statement.saddle.A.times(x))[far], 0.0)
        judge = statement.judge(q, b, is_open, attempt.judge.units)
        verdict = judge(Point(x, y, statement.backend.asarray(s)), self._settings.tol)
        if attempt.status in _LIMITS or (attempt.status == Status.optimal and verdict.optimal):
            return Attempt(attempt.status, verdict, None, judge)
        if attempt.best.at_rounding and not self._violates_far_bounds(verdict.point, b, relaxed):
            return attempt._replace(best=attempt.best._replace(point=verdict.point))
        return self._attempt(q, b, is_open, None)

    def _diagnose(self, failed: Attempt) -> Attempt:
        """Test each side alone for feasibility, which is easier than both together.

        The primal goes first: a ray of descent means unbounded only if some point is feasible.
        """
        without_q, without_b = (0.0 * self._q, self._b), (self._q, np.where(np.isinf(self._b), self._b, 0.0))
        vectors = (without_b, without_q) if self._statement.transposed else (without_q, without_b)
        for verdict, (q, b) in zip(CERTIFIED, vectors, strict=True):
            if verdict == failed.status:
                break
            self._log.say(f"No solution was found; testing whether the problem is {verdict}.")
            attempt = self._attempt(q, b, self._statement.open_rows(b, relax=True), None, for_ray=True)
            if attempt.status == verdict:
                return failed._replace(status=verdict, ray=attempt.ray)
            if attempt.status in _LIMITS:
                break
        return failed
