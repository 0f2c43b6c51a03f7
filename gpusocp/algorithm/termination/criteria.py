"""The tests of optimality, as arithmetic on the measurements that `check` takes.

The conditions are Px + q + A'y = 0 and Ax + s = b + Hy, with y and s complementary. A point is optimal if

1. the four relative residuals (6.7) of Liang, Sun and Toh are below `tol`;
2. the objective is accurate relative to its own size;
3. each constraint holds relative to its own size, and so does each entry of the dual residual.

The residuals alone are not enough: their "1 +" lets almost any point pass on tiny data, and their norms let one huge
entry of b hide a small constraint. Tests 2 and 3 use two further notions.

- The *magnitude* of a sum is the size of its summands before they cancel. Rounding errors are proportional to it.
- The *scale* of a row, a column or the objective is the value that equilibration turns into 1. It is the typical size,
  and stands in where a quantity has no size of its own, as for the constraint x ≥ 0.

A `BatchScalar` is a number, or a host array with one for each problem of a batch. Arrays with an entry for each
constraint are on the back end whose namespace is `xp`, and in a batch have a further last axis.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...backends import Array
from ...backends.batch_scalars import BatchScalar

# The solver aims at `tol` in tests 2 and 3 too, and accepts this multiple where progress stops first. At the default
# tolerance that still keeps the objective within 1e-6.
REDUCED_TOL_FACTOR = 20.0
# A sum cannot be evaluated, let alone brought to 0, much more closely than this fraction of its magnitude.
RELATIVE_ROUNDING = 1e-14
# The same for the objective, whose many rounding errors partly cancel.
OBJECTIVE_ROUNDING = 2e-15
# A value below this fraction of its scale cannot be told from 0, so it has no size of its own.
NEGLIGIBLE_FRACTION = 1e-13
# A pure quadratic is the square of what is rounded, so it can be told from 0 this much further down.
PURE_QUADRATIC_FACTOR = 1e-8
# An objective that looks like 0 is pursued to this fraction of what is negligible, in case it is only small.
ZERO_TARGET_FRACTION = 0.01
# This keeps 0/0 at 0.
_TINY = 1e-300


class KKTSums(NamedTuple):
    """The norms and inner products of one point. A missing P or H counts as 0, and Π projects onto the cone of y."""

    stationarity: BatchScalar  # ‖Px + q + A'y‖
    feasibility: BatchScalar  # ‖Ax + s − b − Hy‖
    complementarity: BatchScalar  # ‖y − Π(y − s)‖
    Px_norm: BatchScalar
    Hy_norm: BatchScalar
    y_norm: BatchScalar
    s_norm: BatchScalar
    q_norm: BatchScalar
    b_norm: BatchScalar
    qx: BatchScalar  # q'x
    by: BatchScalar  # b'y
    xPx: BatchScalar
    yHy: BatchScalar
    x_dot_residual: BatchScalar  # x'(Px + q + A'y)
    y_dot_residual: BatchScalar  # y'(Ax + s − b − Hy)

    @property
    def gap(self) -> BatchScalar:
        """|p − d|, for the primal objective p = q'x + ½x'Px + ½y'Hy and the dual one d = −b'y − ½x'Px − ½y'Hy."""
        return abs(self.qx + self.by + self.xPx + self.yHy)

    @property
    def objective_magnitude(self) -> BatchScalar:
        """|p| + |d|."""
        quadratic = 0.5 * (self.xPx + self.yHy)
        return abs(self.qx + quadratic) + abs(self.by + quadratic)

    def residuals(self) -> tuple[BatchScalar, BatchScalar, BatchScalar, BatchScalar]:
        """Return the four relative residuals: feasibility, stationarity, complementarity and gap."""
        return (
            self.feasibility / (1 + self.b_norm + self.Hy_norm),
            self.stationarity / (1 + self.q_norm + self.Px_norm),
            self.complementarity / (1 + self.y_norm + self.s_norm),
            self.gap / (1 + self.objective_magnitude),
        )

    def objective_error(self) -> BatchScalar:
        """Estimate how far off the objective may be.

        The gap is s'y + x_dot_residual − y_dot_residual. Its parts can cancel, so the last two count on their own too.
        """
        return np.maximum(self.gap, np.maximum(abs(self.x_dot_residual), abs(self.y_dot_residual)))


class ObjectiveTest(NamedTuple):
    passed: BatchScalar
    distance: BatchScalar  # falls steadily with the objective's error, and is below `tol` once that is small enough


def check_objective(
    sums: KKTSums, tol: float, scale: BatchScalar, magnitude: BatchScalar, is_pure_quadratic: BatchScalar
) -> ObjectiveTest:
    """Apply test 2: the objective's error must be small beside |p| + |d|, unless both are too small to tell from 0.

    `scale` and `magnitude` are those of the objective. A `magnitude` of 0 allows for no rounding, so a point that
    passes with it passes with any. `is_pure_quadratic` says that the objective has no linear part.
    """
    size = sums.objective_magnitude
    # As an exponent, the flag selects between the factor and 1, for each problem of a batch.
    zero_threshold = NEGLIGIBLE_FRACTION * (magnitude + scale * PURE_QUADRATIC_FACTOR**is_pure_quadratic)
    error = np.maximum(sums.objective_error() - OBJECTIVE_ROUNDING * magnitude, 0.0)
    passed = (error <= REDUCED_TOL_FACTOR * tol * size) | (error + size <= zero_threshold)

    # The distance is `tol` where the error is tol·size, or where it is `zero_target` and the size is 0. With the plain
    # ratio error/size, an objective that tends to 0 would show no progress. With the root it falls as √error.
    zero_target = ZERO_TARGET_FRACTION * zero_threshold
    distance = error / (size + error**0.5 * zero_target**0.5 / tol + _TINY)
    return ObjectiveTest(passed, distance)


def relative_violations(
    violation: Array, constant: Array, slack: Array | float, scale: Array, magnitude: Array | float, xp: ModuleType
) -> Array:
    """Return max(violation − rounding, 0)/size for each constraint, which passes below `REDUCED_TOL_FACTOR`·tol.

    Each argument has a nonnegative entry for each constraint. A cone counts as one, with the norm over its rows. The
    size is that of the slack plus the `constant` term. Without a constant term, as in x ≥ 0, everything in a constraint
    may tend to 0, so its scale and its magnitude take that term's place. A `magnitude` of 0 makes the test stricter.
    """
    # Whether the constant is mere rounding is judged by the true scale, before the cap below.
    has_constant = constant > NEGLIGIBLE_FRACTION * scale
    # One huge entry of b makes all the scales large, so none counts for more than 1.
    scale = xp.minimum(scale, 1.0)
    size = slack + xp.where(has_constant, constant, scale + magnitude)
    return xp.maximum(violation - RELATIVE_ROUNDING * magnitude - NEGLIGIBLE_FRACTION * scale, 0.0) / size


def relative_dual_residuals(
    residual: Array, cost: Array, scale: Array, tol: float, magnitude: Array | float, xp: ModuleType
) -> Array:
    """Return √tol·max(residual − noise, 0)/(magnitude + cost) for each variable.

    For a `Problem`, `residual` is |Px + q + A'y| and `cost` is |q|. These equations only have to show that no
    variable's cost is overlooked, so that the estimate of the objective's error can be trusted. A relative residual of
    √tol is enough for that. Callers compare with a multiple of tol, so the factor √tol relaxes the test to that level.
    """
    # Unlike in `relative_violations`, the magnitude's rounding is not subtracted, since √tol of the magnitude is far
    # above it. Nor is the scale capped at 1, so a large one makes this test, which only backs up test 2, more lenient.
    noise = NEGLIGIBLE_FRACTION * scale
    # A variable without a cost is measured against its scale.
    size = magnitude + xp.where(cost > noise, cost, scale)
    return tol**0.5 * xp.maximum(residual - noise, 0.0) / size


def is_optimal(
    worst_residual: BatchScalar, objective: ObjectiveTest, worst_constraint: BatchScalar, tol: float
) -> BatchScalar:
    """Combine the three tests. `worst_constraint` is the largest relative violation or relative dual residual."""
    return (worst_residual < tol) & objective.passed & (worst_constraint < REDUCED_TOL_FACTOR * tol)
