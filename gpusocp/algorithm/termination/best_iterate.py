"""The best point so far, of one problem or of each in a batch, and when it is good enough to stop at."""

from __future__ import annotations

from dataclasses import dataclass

from ...backends import Backend
from ...backends.batch_scalars import BatchScalar, any_problem, scalar_not, scalar_where, where_vectors
from ...result import Residuals
from ..saddle import Point
from .check import TerminationInfo

# Once a point is optimal, this many iterations may fail to halve the stricter error before that is given up.
POLISH_PATIENCE = 3
# A starting point that is optimal may miss the stricter error by this factor: it may be an answer that gave up on it.
START_SLACK = 100.0


@dataclass
class BestIterate:
    info: TerminationInfo
    idle: BatchScalar = 0  # iterations since an optimal point last halved its error

    def update(self, backend: Backend, new: TerminationInfo) -> BatchScalar:
        """Take an iteration, and return whether it is the best."""
        old, wins = self.info, new.is_better_than(self.info)
        is_halved = new.optimal & (new.error < 0.5 * old.error)
        self.idle = scalar_where(old.optimal & scalar_not(is_halved), self.idle + 1, 0)
        self.info = _either(backend, wins, new, old)
        return wins

    def is_optimal_start(self, tol: float) -> BatchScalar:
        return self.info.optimal & (self.info.error < START_SLACK * tol)

    def should_stop(self, tol: float) -> BatchScalar:
        return (self.info.optimal & (self.info.error < tol)) | (self.idle >= POLISH_PATIENCE)


def _either(
    backend: Backend, condition: BatchScalar, first: TerminationInfo, second: TerminationInfo
) -> TerminationInfo:
    if not any_problem(scalar_not(condition)):
        return first
    if not any_problem(condition):
        return second
    figures = ("objective", "optimal", "error", "aggregate_error")
    return first._replace(
        point=Point(*where_vectors(backend, condition, first.point, second.point)),
        residuals=Residuals(
            *(scalar_where(condition, *pair) for pair in zip(first.residuals, second.residuals, strict=True))
        ),
        **{name: scalar_where(condition, getattr(first, name), getattr(second, name)) for name in figures},
    )
