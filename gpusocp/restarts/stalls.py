"""Stall detection: ending a run early when further iterations cannot succeed, so that a restart can follow.

The `Monitor` of a run shows every iterate to a `StallDetector`. The algorithm iterates on a presolved and scaled
problem, while the termination check measures each iterate on the unscaled one.

A rotated, exponential or power cone has two sign-constrained entries u and v, which presolve scales against each other.
It is *badly scaled* at a point if they are still very unequal there.

A *large bound* is an inequality so far beyond all other data that presolve drops it. In a termination check,
`aggregate_error` is the measure by which any two points can be ranked.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NoReturn

from ..algorithm.monitor import RunFinished
from ..algorithm.saddle import Point
from ..algorithm.termination.check import TerminationChecker
from ..algorithm.termination.measurements import EquilibrationScales, TerminationInfo
from ..algorithm.termination.rounding import fails_only_by_rounding, refine_last_digits
from ..presolve.pipeline import PresolvePipeline
from ..result import Status

# An iteration has stalled if it leaves more than this fraction of the least error so far.
STALL_FRACTION = 0.9
# After this many stalled iterations in a row it is worth asking whether the cones are badly scaled.
STALL_PATIENCE = 5
# A run often recovers from a stall, so it is ended only if a cone's scale is wrong by this factor.
HOPELESS_FACTOR = 1e3
# Each iterate rounds differently, so this many get the chance to pass before rounding is taken to be the limit.
ROUNDING_PATIENCE = 5
# Even a well-scaled problem cannot be relied on to reach a smaller tolerance than this.
RELIABLE_TOLERANCE = 1e-13


class StallDetector:
    """Ends a run, by raising `RunFinished`, in three cases.

    1. The iterate violates a large bound that presolve dropped, in a problem with cones that have entries u and v.
    2. The run has stalled with badly scaled cones, and `may_rescale_cones` says that a rescaled run would follow.
    3. The iterates solve the scaled problem, but rounding keeps them from passing `checker` on the unscaled one.

    Attributes:
        last_point: the unscaled iterate at which the run was ended in case 1 or 2, from which to rescale.
    """

    def __init__(
        self,
        pipeline: PresolvePipeline,
        checker: TerminationChecker,
        tol: float,
        may_rescale_cones: bool,
        violates_dropped_bounds: Callable[[Point], bool],
    ) -> None:
        """`pipeline` holds the scaled problem, and `checker` tests a point of the unscaled one against `tol`."""
        self._pipeline = pipeline
        self._checker = checker
        self._tol = tol
        self._may_rescale_cones = may_rescale_cones
        self._violates_dropped_bounds = violates_dropped_bounds
        self._least_error = math.inf
        self._n_stalled = 0  # consecutive iterations without progress
        self._n_rounding_limited = 0  # iterates that failed only by rounding
        self.last_point: Point | None = None

    def __call__(self, iterate: Point, info: TerminationInfo) -> TerminationInfo:
        """Look at a scaled `iterate`, given the termination check `info` of its unscaled form.

        Returns `info`, or in case 3 either a refined point that passes or `info` marked as rounding-limited.
        """
        # The constant entry of a rotated cone such as x² ≤ t·1 makes an ordinary bound on t look large, and without
        # that bound there may be no solution for the run to converge to. The restart brings the bound back, so this
        # case does not depend on `may_rescale_cones`.
        has_uv_cones = self._checker.problem.automorphism.n_cones > 0
        if has_uv_cones and self._violates_dropped_bounds(info.point):
            self._give_up_at(info.point)

        self._count_stall(info.aggregate_error)
        if info.optimal or self._n_stalled == 0:
            return info
        # The run has stalled, and enough iterates have had their chance in case 3.
        if self._n_rounding_limited == ROUNDING_PATIENCE:
            raise RunFinished(Status.inaccurate)

        checker = self._checker
        tol = self._tol
        scaled_info = self._scaled_checker(iterate, max(tol, RELIABLE_TOLERANCE))
        # Rounding is blamed only if one of the four residuals fails, and not just another condition of `optimal`.
        only_unscaled_fails = scaled_info.optimal and max(info.residuals) >= tol
        if only_unscaled_fails and fails_only_by_rounding(checker, info.point, tol):
            # The residuals are within their rounding errors, so other last digits of y and s may make them pass.
            self._n_rounding_limited += 1
            refined = checker(refine_last_digits(checker, info.point), tol)
            if refined.optimal:
                return refined
            # The unscaled error is now noise, so the scaled one ranks this point among the others.
            return info._replace(is_rounding_limited=True, aggregate_error=scaled_info.error)

        # Once an iterate has failed only by rounding, the scaled problem is solved, so case 2 no longer applies.
        could_gain_from_rescaling = self._may_rescale_cones and self._n_rounding_limited == 0
        is_check_due = could_gain_from_rescaling and self._n_stalled % STALL_PATIENCE == 0
        if is_check_due and self._pipeline.is_badly_scaled_at(info.point, HOPELESS_FACTOR):
            self._give_up_at(info.point)
        return info

    def _count_stall(self, error: float) -> None:
        if error > STALL_FRACTION * self._least_error:
            self._n_stalled += 1
        else:
            self._n_stalled = 0
        self._least_error = min(self._least_error, error)

    @cached_property
    def _scaled_checker(self) -> TerminationChecker:
        """The termination check for the scaled problem, whose equilibration scales are all 1."""
        problem = self._pipeline.problem
        ones = problem.backend.xp.ones
        scales = EquilibrationScales(rows=ones(problem.cones.n_blocks), columns=ones(len(problem.q)), objective=1.0)
        # The standard form is the one whose variable is y, and only it has H, the quadratic term in y. The flag swaps
        # which side counts as primal, and the same four residuals must pass either way, so it may be False without H.
        return TerminationChecker(problem, is_standard_form=problem.H is not None, scales=scales)

    def _give_up_at(self, point: Point) -> NoReturn:
        self.last_point = point
        raise RunFinished(Status.inaccurate)
