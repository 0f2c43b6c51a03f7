"""The best point of a run so far, and when it is good enough to stop at.

A `TerminationInfo` is a point with its termination check. Its `optimal` says that the point may be returned. Its
`error` is a stricter measure, which the run goes on to bring below `tol` while that is cheap. In a batch, each flag or
number (a `BatchScalar`) is an array with an entry for each problem, and each vector has a column for each.
`scalar_where` and `where_vectors` choose between two values problem by problem.

One point is *better* than another if it has the higher rank: optimal, then failing only by rounding
(`is_rounding_limited`), then the rest. Between optimal points the smaller `error` wins. Within the other ranks the
smaller `aggregate_error` wins, which leaves out the errors of single constraints, since not every check measures those.
"""

from __future__ import annotations

from dataclasses import dataclass

from ...backends import Backend
from ...backends.batch_scalars import BatchScalar, any_problem, scalar_not, scalar_where, where_vectors
from ...result import Residuals
from ..saddle import Point
from .measurements import TerminationInfo

# Once a point is optimal, the run is content after this many iterations in a row that each fail to halve the best
# error.
POLISH_PATIENCE = 3
# An optimal starting point may have this multiple of `tol` as its error, since an earlier run may have stopped at it
# with its error still above `tol`.
START_ERROR_FACTOR = 100.0


@dataclass
class BestIterate:
    """The best point so far.

    Attributes:
        info: that point with its check.
        idle: the number of iterations in a row, since `info` became optimal, in which the new iterate was not an
            optimal one with under half the error of the best before it. Smaller gains do not add up to a halving.
    """

    info: TerminationInfo
    idle: BatchScalar = 0

    def update(self, backend: Backend, new: TerminationInfo) -> BatchScalar:
        """Take the check of a new iterate, and return whether that iterate is now the best."""
        old = self.info
        is_better = new.is_better_than(old)
        has_halved = new.optimal & (new.error < 0.5 * old.error)
        # The first optimal point leaves the count at 0, so a positive count implies that the best is optimal.
        self.idle = scalar_where(old.optimal & scalar_not(has_halved), self.idle + 1, 0)
        self.info = _where_info(backend, is_better, new, old)
        return is_better

    def is_optimal_start(self, tol: float) -> BatchScalar:
        """Return whether a starting point needs no step at all."""
        return self.info.optimal & (self.info.error < START_ERROR_FACTOR * tol)

    def should_stop(self, tol: float) -> BatchScalar:
        """Return whether the point is optimal, with an error that is below `tol` or has stopped falling."""
        return (self.info.optimal & (self.info.error < tol)) | (self.idle >= POLISH_PATIENCE)


def _where_info(
    backend: Backend, condition: BatchScalar, first: TerminationInfo, second: TerminationInfo
) -> TerminationInfo:
    """Return `first` for the problems where `condition` holds, and `second` for the others."""
    if not any_problem(scalar_not(condition)):
        return first
    if not any_problem(condition):
        return second
    # Only a batch gets here, and a batch never sets `is_rounding_limited`.
    residual_pairs = zip(first.residuals, second.residuals, strict=True)
    return first._replace(
        point=Point(*where_vectors(backend, condition, first.point, second.point)),
        objective=scalar_where(condition, first.objective, second.objective),
        residuals=Residuals(*(scalar_where(condition, *pair) for pair in residual_pairs)),
        optimal=scalar_where(condition, first.optimal, second.optimal),
        error=scalar_where(condition, first.error, second.error),
        aggregate_error=scalar_where(condition, first.aggregate_error, second.aggregate_error),
    )
