"""A second look at the iterates, in the terms of the reformulated problem, for what the judge cannot see."""

from __future__ import annotations

from functools import cached_property

from ..algorithm.monitor import Finished
from ..algorithm.rounding import is_only_rounding, refined
from ..algorithm.saddle import Point
from ..algorithm.termination import Judge, Units, Verdict
from ..result import Status
from .lopsided import LEAST_FACTOR
from .pipeline import Pipeline

# An iteration that leaves more than this share of the least error so far has stalled...
STALL_SHARE = 0.9
# ...and after this many in a row it is worth asking whether the cones need another balance.
STALL_PATIENCE = 5
# A run often recovers from a stall, so it is cut short only for a balance that is this far off.
HOPELESS_FACTOR = 1e3
# Each iterate rounds differently, so this many get the chance to pass before rounding is taken to be the limit.
ROUNDING_PATIENCE = 5
# Even a well-scaled problem cannot be relied on to go below this.
LEAST_TOLERANCE = 1e-13


class Review:
    """Amends each verdict of one run, and ends a run that cannot succeed.

    An iterate may solve the reformulated problem and yet fail the judge, because mapping it back rounds it. Or the
    judge may have to allow so much for rounding that it would pass an iterate that can still improve.
    """

    def __init__(self, pipeline: Pipeline, judge: Judge, tol: float, may_rebalance: bool) -> None:
        self._pipeline, self._judge, self._tol, self._may_rebalance = pipeline, judge, tol, may_rebalance
        self._least_error, self._stalls, self._rounded = float("inf"), 0, 0
        self.lopsided_point: Point | None = None  # where the run was ended for the sake of a new balance

    @cached_property
    def _inner_judge(self) -> Judge:
        problem = self._pipeline.problem
        ones = problem.backend.xp.ones
        return Judge(problem, problem.H is not None, units=Units(ones(problem.cones.blocks), ones(len(problem.q)), 1.0))

    def _inner(self, iterate: Point) -> Verdict:
        """Judge with no allowance for rounding in the objective, which a diverging iterate would be granted too."""
        judge, tol = self._inner_judge, max(self._tol, LEAST_TOLERANCE)
        verdict = judge(iterate, tol)
        is_accurate = verdict.optimal and judge.test_objective(judge.measure(iterate).sums, tol).passed
        return verdict._replace(optimal=bool(is_accurate))

    def __call__(self, iterate: Point, verdict: Verdict) -> Verdict:
        self._stalls = self._stalls + 1 if verdict.overall_error > STALL_SHARE * self._least_error else 0
        self._least_error = min(self._least_error, verdict.overall_error)
        if verdict.optimal:
            if self._pipeline.is_rebalanced:
                return verdict._replace(error=max(verdict.error, self._inner(iterate).overall_error))
            return verdict
        if not self._stalls:
            return verdict
        if self._rounded == ROUNDING_PATIENCE:
            raise Finished(Status.inaccurate)
        inner = self._inner(iterate) if max(verdict.residuals) >= self._tol else verdict
        is_rounded = inner.optimal and is_only_rounding(self._judge, verdict.point, self._tol)
        # Lopsided cones magnify rounding, so they are evened out before it is taken for the limit.
        is_due = not self._rounded and (is_rounded or self._stalls % STALL_PATIENCE == 0)
        factor = LEAST_FACTOR if is_rounded else HOPELESS_FACTOR
        if self._may_rebalance and is_due and self._pipeline.is_lopsided_at(verdict.point, factor):
            self.lopsided_point = verdict.point
            raise Finished(Status.inaccurate)
        if not is_rounded:
            return verdict
        self._rounded += 1
        better = self._judge(refined(self._judge, verdict.point), self._tol)
        return better if better.optimal else verdict._replace(at_rounding=True, overall_error=inner.error)
