"""A second look at the iterates of a run, to end one that cannot succeed."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from ..algorithm.monitor import Finished
from ..algorithm.rounding import is_only_rounding, refined
from ..algorithm.saddle import Point
from ..algorithm.termination import Judge, Units, Verdict
from ..result import Status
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
RELIABLE_TOLERANCE = 1e-13


class Review:
    """Ends a run whose cones need another balance, or which only rounding keeps from passing: an iterate may solve the
    reformulated problem and yet fail the judge once it is mapped back. It also ends one at a point that `is_too_far`.
    """

    def __init__(
        self, pipeline: Pipeline, judge: Judge, tol: float, may_rebalance: bool, is_too_far: Callable[[Point], bool]
    ) -> None:
        self._pipeline, self._judge, self._tol, self._may_rebalance = pipeline, judge, tol, may_rebalance
        self._is_too_far, self._least_error, self._stalls, self._rounded = is_too_far, float("inf"), 0, 0
        self.last_point: Point | None = None  # where the run was ended, unless for rounding

    @cached_property
    def _inner_judge(self) -> Judge:
        """It judges in the scaled terms, where the data has size 1."""
        problem = self._pipeline.problem
        ones = problem.backend.xp.ones
        return Judge(problem, problem.H is not None, units=Units(ones(problem.cones.blocks), ones(len(problem.q)), 1.0))

    def _give_up_at(self, point: Point) -> None:
        self.last_point = point
        raise Finished(Status.inaccurate)

    def __call__(self, iterate: Point, verdict: Verdict) -> Verdict:
        # The constant half of a rotated cone makes any large bound look far, and without it there may be no solution.
        if self._judge.problem.halves.count and self._is_too_far(verdict.point):
            self._give_up_at(verdict.point)
        self._stalls = self._stalls + 1 if verdict.overall_error > STALL_SHARE * self._least_error else 0
        self._least_error = min(self._least_error, verdict.overall_error)
        if verdict.optimal or not self._stalls:
            return verdict
        if self._rounded == ROUNDING_PATIENCE:
            raise Finished(Status.inaccurate)
        judge, tol = self._judge, self._tol
        inner = self._inner_judge(iterate, max(tol, RELIABLE_TOLERANCE))
        if not (inner.optimal and max(verdict.residuals) >= tol and is_only_rounding(judge, verdict.point, tol)):
            is_due = self._may_rebalance and not self._rounded and self._stalls % STALL_PATIENCE == 0
            if is_due and self._pipeline.is_lopsided_at(verdict.point, HOPELESS_FACTOR):
                self._give_up_at(verdict.point)
            return verdict
        self._rounded += 1
        better = judge(refined(judge, verdict.point), tol)
        return better if better.optimal else verdict._replace(at_rounding=True, overall_error=inner.error)
