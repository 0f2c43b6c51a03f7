"""A second look at the iterates of a run, to end one that cannot succeed."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from ..algorithm.monitor import RunFinished
from ..algorithm.saddle import Point
from ..algorithm.termination.check import EquilibrationScales, TerminationChecker, TerminationInfo
from ..algorithm.termination.rounding import fails_only_by_rounding, refine_last_digits
from ..presolve.pipeline import PresolvePipeline
from ..result import Status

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


class StallDetector:
    """Ends a run whose cones need another balance, or which only rounding keeps from passing: an iterate may solve the
    reformulated problem and yet fail the judge once it is mapped back. It also ends one at a point that `is_too_far`.
    """

    def __init__(
        self,
        pipeline: PresolvePipeline,
        checker: TerminationChecker,
        tol: float,
        may_rescale_cones: bool,
        is_too_far: Callable[[Point], bool],
    ) -> None:
        self._pipeline, self._checker, self._tol, self._may_rescale_cones = pipeline, checker, tol, may_rescale_cones
        self._is_too_far, self._least_error, self._stalls, self._rounded = is_too_far, float("inf"), 0, 0
        self.last_point: Point | None = None  # where the run was ended, unless for rounding

    @cached_property
    def _scaled_checker(self) -> TerminationChecker:
        """It judges in the scaled terms, where the data has size 1."""
        problem = self._pipeline.problem
        ones = problem.backend.xp.ones
        return TerminationChecker(
            problem,
            problem.H is not None,
            scales=EquilibrationScales(ones(problem.cones.n_blocks), ones(len(problem.q)), 1.0),
        )

    def _give_up_at(self, point: Point) -> None:
        self.last_point = point
        raise RunFinished(Status.inaccurate)

    def __call__(self, iterate: Point, info: TerminationInfo) -> TerminationInfo:
        # The constant half of a rotated cone makes any large bound look far, and without it there may be no solution.
        if self._checker.problem.automorphism.n_cones and self._is_too_far(info.point):
            self._give_up_at(info.point)
        self._stalls = self._stalls + 1 if info.aggregate_error > STALL_SHARE * self._least_error else 0
        self._least_error = min(self._least_error, info.aggregate_error)
        if info.optimal or not self._stalls:
            return info
        if self._rounded == ROUNDING_PATIENCE:
            raise RunFinished(Status.inaccurate)
        checker, tol = self._checker, self._tol
        inner = self._scaled_checker(iterate, max(tol, RELIABLE_TOLERANCE))
        if not (inner.optimal and max(info.residuals) >= tol and fails_only_by_rounding(checker, info.point, tol)):
            is_due = self._may_rescale_cones and not self._rounded and self._stalls % STALL_PATIENCE == 0
            if is_due and self._pipeline.is_badly_scaled_at(info.point, HOPELESS_FACTOR):
                self._give_up_at(info.point)
            return info
        self._rounded += 1
        better = checker(refine_last_digits(checker, info.point), tol)
        return better if better.optimal else info._replace(is_rounding_limited=True, aggregate_error=inner.error)
