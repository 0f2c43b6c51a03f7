"""What a run of the conic algorithm ends with, and what a whole solve of one or more runs ends with.

A *ray* is a certificate of infeasibility or unboundedness. A point is *rounding-limited* if only the rounding errors of
float64 keep one of its residuals above the tolerance.
"""

from __future__ import annotations

from typing import NamedTuple

from ..algorithm.saddle import Point
from ..algorithm.termination.check import TerminationChecker
from ..algorithm.termination.measurements import TerminationInfo
from ..algorithm.termination.messages import explain_failure
from ..result import ROUNDING_LIMIT_MESSAGE, STATUS_MESSAGES, UNCONFIRMED_RAY_MESSAGE, Status

INFEASIBLE_STATUSES = (Status.primal_infeasible, Status.dual_infeasible)
_STALLED_STATUSES = (Status.inaccurate, Status.numerical_error)


class RunOutcome(NamedTuple):
    """The outcome of one run, or of several on the same problem. Points and rays are unscaled.

    Attributes:
        status: how it ended.
        best: the best point, with its residuals and whether it is optimal.
        ray: the certificate, if the status is one of `INFEASIBLE_STATUSES`.
        checker: the termination check that produced `best`, which holds the problem and its equilibration scales.
        scaling_point: the point or ray that says most about the size of the answer, from which to rescale.
        has_unconfirmed_ray: whether a ray was found but discarded, because it did not pass a further test.
        needs_large_bounds: whether the run may have gone wrong because its problem left out the large bounds, which
            are inequalities whose right-hand sides lie far beyond all other data.
        message: why it is not solved, where the reason is not a test of `checker`.
    """

    status: Status
    best: TerminationInfo
    ray: Point | None
    checker: TerminationChecker
    scaling_point: Point
    has_unconfirmed_ray: bool = False
    needs_large_bounds: bool = False
    message: str = ""

    @property
    def is_solved(self) -> bool:
        """Whether the point is optimal, or as near to that as float64 allows."""
        return self.ray is None and (self.best.optimal or self.best.is_rounding_limited)

    def stall_message(self, tol: float) -> str:
        """Return the user's message if progress stopped, which names the test that failed, and otherwise ""."""
        if self.status not in _STALLED_STATUSES:
            return ""
        if self.message:
            return self.message
        opening = ROUNDING_LIMIT_MESSAGE if self.best.is_rounding_limited else STATUS_MESSAGES[self.status]
        sentences = [opening, explain_failure(self.checker, self.best, tol)]
        # The added sentence says that there may be no solution, so it is left out for `inaccurate`, which is near one.
        if self.has_unconfirmed_ray and self.status == Status.numerical_error:
            sentences.append(UNCONFIRMED_RAY_MESSAGE)
        return " ".join(sentences)

    def as_unsolved(self, status: Status, message: str = "", ray: Point | None = None) -> RunOutcome:
        """Return the outcome with another status, message and ray, and with a point that no longer counts as solved."""
        best = self.best._replace(optimal=False, is_rounding_limited=False)
        return self._replace(status=status, best=best, message=message, ray=ray)

    def without_ray(self) -> RunOutcome:
        """Return the outcome with its ray, if it has one, discarded as unconfirmed."""
        if self.ray is None:
            return self
        return self._replace(status=Status.numerical_error, ray=None, has_unconfirmed_ray=True)

    def followed_by(self, later: RunOutcome) -> RunOutcome:
        """Combine this outcome with that of a later run on the same problem, keeping the better of their points.

        The scaling point is always the later run's, so that a further rescaling does not repeat the last one.
        Better means optimal first, then rounding-limited, and then the smaller error.
        """
        if self.best.optimal and not later.best.optimal:
            return self._replace(scaling_point=later.scaling_point)
        combined = later._replace(has_unconfirmed_ray=self.has_unconfirmed_ray or later.has_unconfirmed_ray)
        # Of two optimal points the later is taken, since its run was started to improve on the earlier.
        if self.best.optimal or not self.best.is_better_than(later.best):
            return combined
        # A stalled status describes its own point, whereas a certificate holds whichever point is kept.
        status = self.status if later.status in _STALLED_STATUSES else later.status
        return combined._replace(status=status, best=self.best, checker=self.checker)


class SolveOutcome(NamedTuple):
    """The outcome of all the runs of a solve, for the problem exactly as the caller wrote it."""

    status: Status
    best: TerminationInfo
    ray: Point | None
    reason: str  # the message that says why progress stopped, or "" if it did not
