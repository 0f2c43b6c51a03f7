"""What the termination check in `check` takes and returns.

The conditions are Px + q + A'y = 0 and Ax + s = b + Hy, with y and s complementary in their cones. A has shape (m, n),
and a *block* is one linear row or one cone. In a batch each array has a further last axis, and a `BatchScalar` is an
array with a number or a flag for each problem.
"""

from __future__ import annotations

from typing import NamedTuple

from ...backends import Array
from ...backends.batch_scalars import BatchScalar, scalar_where
from ...result import Residuals
from ..saddle import Point
from .criteria import KKTSums


class TerminationInfo(NamedTuple):
    """A point with the outcome of its termination check.

    Attributes:
        point: the point.
        objective: its minimised objective, without any constant term.
        residuals: its four relative residuals.
        optimal: whether it passes all the tests.
        error: the largest of all the measures that the solver aims to bring below `tol`. It is the stricter test.
        aggregate_error: the same without the errors of single constraints, which are measured only near a solution. So
            it can be compared between any two points.
        is_rounding_limited: whether only the rounding errors of float64 keep it from being optimal.
    """

    point: Point
    objective: BatchScalar
    residuals: Residuals
    optimal: BatchScalar
    error: BatchScalar
    aggregate_error: BatchScalar
    is_rounding_limited: bool = False

    def is_better_than(self, other: TerminationInfo) -> BatchScalar:
        """An optimal point ranks first and a rounding-limited one second. Within a rank the smaller error wins."""
        rank = 2 * self.optimal + self.is_rounding_limited
        other_rank = 2 * other.optimal + other.is_rounding_limited
        error = scalar_where(self.optimal, self.error, self.aggregate_error)
        other_error = scalar_where(other.optimal, other.error, other.aggregate_error)
        return (rank > other_rank) | ((rank == other_rank) & (error < other_error))


class EquilibrationScales(NamedTuple):
    """The unscaled values that presolve's equilibration turns into 1.

    Attributes:
        rows: for Ax + s − b, one for each block.
        columns: for Px + q + A'y, with shape (n,).
        objective: for the objective.
        log_scale: t for each rotated, exponential or power cone. Its two sign-constrained entries u and v have the
            scales e^t and e^−t times that of their block.
    """

    rows: Array
    columns: Array
    objective: BatchScalar
    log_scale: Array | None = None


class ResidualVectors(NamedTuple):
    point: Point
    stationarity: Array  # Px + q + A'y, with shape (n,)
    feasibility: Array  # Ax + s − b − Hy, with shape (m,)
    sums: KKTSums


class SummandMagnitudes(NamedTuple):
    """The sizes of the summands of each sum before they cancel, to which its rounding error is proportional."""

    rows: Array  # of Ax + s − b − Hy, with shape (m,)
    columns: Array  # of Px + q + A'y, with shape (n,)
    objective: BatchScalar  # ‖(rows ∘ y, columns ∘ x)‖
    quadratic: BatchScalar  # the same for the summands of Px and Hy alone
