"""The stopping rule, as arithmetic on measurements.

A point is optimal when the paper's four residuals are below `tol`, and the objective and each constraint are accurate
relative to their own size, down to the rounding in their terms. Every figure here is a float, or an array with one
value for each problem of a batch; `xp` is the namespace of such arrays.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...backends import Array

# The solver aims at `tol` in the tests of own size too, and accepts this multiple where progress stops first. At the
# default tolerance that still keeps the objective within 1e-6.
REDUCED_TOL_FACTOR = 20.0
# A sum cannot be evaluated, let alone brought to 0, much more closely than this share of the size of its terms.
RELATIVE_ROUNDING = 1e-14
# The same for the objective, whose many roundings partly cancel.
OBJECTIVE_ROUNDING = 2e-15
# A value below this share of its unit cannot be told from 0, so it has no size of its own.
NEGLIGIBLE_FRACTION = 1e-13
# A pure quadratic is the square of what is rounded, so it can be told from 0 this much further down.
SQUARE_SHARE = 1e-8
# An objective that looks like 0 is pursued to this share of what is negligible, in case it is only small.
ZERO_AIM = 0.01
# Keeps 0/0 at 0.
_TINY = 1e-300


class KKTSums(NamedTuple):
    """The norms and inner products of one point of a `SaddleProblem`. A missing P or H counts as 0."""

    stationarity: Array  # ‖Px + q + A'y‖
    feasibility: Array  # ‖Ax + s − b − Hy‖
    complementarity: Array  # ‖y − Π(y − s)‖
    Px_norm: Array  # this and the next five are norms too
    Hy_norm: Array
    y_norm: Array
    s_norm: Array
    q_norm: Array
    b_norm: Array
    qx: Array  # q'x
    by: Array  # b'y
    xPx: Array
    yHy: Array
    x_dot_residual: Array  # x'(Px + q + A'y)
    y_dot_residual: Array  # y'(Ax + s − b − Hy)

    @property
    def gap(self) -> Array:
        return abs(self.qx + self.by + self.xPx + self.yHy)

    @property
    def objective_magnitude(self) -> Array:
        """|p| + |d|, for the primal and dual objectives."""
        quadratic = 0.5 * (self.xPx + self.yHy)
        return abs(self.qx + quadratic) + abs(self.by + quadratic)

    def residuals(self) -> tuple[Array, Array, Array, Array]:
        """Return the paper's residuals: feasibility, stationarity, complementarity and gap."""
        return (
            self.feasibility / (1 + self.b_norm + self.Hy_norm),
            self.stationarity / (1 + self.q_norm + self.Px_norm),
            self.complementarity / (1 + self.y_norm + self.s_norm),
            self.gap / (1 + self.objective_magnitude),
        )

    def objective_error(self, xp: Any = np) -> Array:
        """Return how far off the objective may be: the gap, or what either residual moves it by, which can cancel."""
        return xp.maximum(self.gap, xp.maximum(abs(self.x_dot_residual), abs(self.y_dot_residual)))


class ObjectiveTest(NamedTuple):
    passed: Array
    distance: Array  # falls steadily with the doubt, and is below `tol` once no more is worth asking for


def check_objective(
    sums: KKTSums, tol: float, scale: Array, magnitudes: Array = 0.0, is_square: Array = False, xp: Any = np
) -> ObjectiveTest:
    """Test the objective relative to its own size.

    Args:
        sums: the measurements.
        tol: the tolerance.
        unit: the objective that counts as 1 in the equilibrated problem.
        terms: the norm of the products xⱼ·(size of the terms of equation j) and yᵢ·(size of the terms of row i). With
            0 no rounding is allowed for, so a point that passes need not be measured again.
        is_square: whether the objective has no linear part.
        xp: the array namespace.
    """
    size, zero = sums.objective_magnitude, NEGLIGIBLE_FRACTION * (magnitudes + scale * SQUARE_SHARE**is_square)
    objective_error = xp.maximum(sums.objective_error(xp) - OBJECTIVE_ROUNDING * magnitudes, 0.0)
    passed = (objective_error <= REDUCED_TOL_FACTOR * tol * size) | (objective_error + size <= zero)
    # This is `tol` at a doubt of tol·size or ZERO_AIM·zero. The root lets it fall as the objective falls towards 0.
    return ObjectiveTest(
        passed, objective_error / (size + objective_error**0.5 * (ZERO_AIM * zero) ** 0.5 / tol + _TINY)
    )


def relative_violations(
    violation: Array, constant: Array, slack: Array, scale: Array, magnitudes: Array = 0.0, xp: Any = np
) -> Array:
    """Return each constraint's violation relative to its own size. It passes below SLACK·tol.

    Each argument has a magnitude for each constraint: a cone counts as one, with the norm of its rows. The size is that
    of the constant term and the slack. Without a constant term, as in x ≥ 0, everything in a constraint may tend to 0,
    so it takes the size of its `magnitudes` and of its `scale`, which is what counts as 1 for it in the
    equilibrated problem.
    One huge entry of b makes all the units large, so none counts for more than 1. With `magnitudes` at 0 the
    errors can only
    be larger.
    """
    has_constant, scale = constant > NEGLIGIBLE_FRACTION * scale, xp.minimum(scale, 1.0)
    size = slack + xp.where(has_constant, constant, scale + magnitudes)
    return xp.maximum(violation - RELATIVE_ROUNDING * magnitudes - NEGLIGIBLE_FRACTION * scale, 0.0) / size


def relative_rsoc_violations(
    slack: Array, constants: Array, scales: Array, magnitudes: Array, cap: Array, xp: Any = np
) -> Array:
    """Return the same for rotated cones: the share of its own size by which each half must grow for 2uv ≥ ‖w‖².

    Each array has the figures of u, v and w along its first axis. Multiplying u and dividing v by one factor changes
    nothing. A half without a constant term may tend to 0, but its unit is no more than a typical w would ask of it
    beside the other half. No unit counts for more than `cap`.
    """
    has_constant, scales, sizes = constants > NEGLIGIBLE_FRACTION * scales, xp.minimum(scales, cap), abs(slack)
    typical = sizes[2] + xp.where(has_constant[2], constants[2], scales[2])
    scales = xp.minimum(
        scales[:2], 0.5 * typical**2 / xp.maximum(xp.stack((sizes[1], sizes[0])), NEGLIGIBLE_FRACTION * typical)
    )
    sizes = sizes[:2] + xp.where(has_constant[:2], constants[:2], scales + magnitudes[:2])
    u, v = (slack[:2] + RELATIVE_ROUNDING * magnitudes[:2] + NEGLIGIBLE_FRACTION * scales) / sizes
    w = xp.maximum(slack[2] - RELATIVE_ROUNDING * magnitudes[2], 0.0) / xp.sqrt(2.0 * sizes[0] * sizes[1])
    return xp.maximum(xp.hypot(0.5 * (u - v), w) - 0.5 * (u + v), 0.0)


def nonsymmetric_row_magnitudes(
    slack: Array, constants: Array, scales: Array, magnitudes: Array, tol: float, cap: float, xp: Any = np
) -> tuple[Array, Array]:
    """Return the size of each row of an exponential or power cone on its own, and the violation that is only rounding.

    A logarithm can ask for a half far below any datum, so one without a constant term gets only √tol of its unit.
    """
    has_constant, scales = constants > NEGLIGIBLE_FRACTION * scales, xp.minimum(scales, cap)
    sizes = abs(slack) + xp.where(has_constant, constants, tol**0.5 * scales + magnitudes)
    return sizes, RELATIVE_ROUNDING * magnitudes + NEGLIGIBLE_FRACTION * scales


def relative_dual_residuals(
    violation: Array, cost: Array, scale: Array, tol: float, magnitudes: Array = 0.0, xp: Any = np
) -> Array:
    """Return the same for the equations of the multipliers, one for each variable, scaled to pass at the same level.

    They only have to show that no variable's cost is overlooked, so that `objective_error` can be trusted.
    For that √tol of their
    terms is enough.
    """
    size = magnitudes + xp.where(cost > NEGLIGIBLE_FRACTION * scale, cost, scale)
    return tol**0.5 * xp.maximum(violation - NEGLIGIBLE_FRACTION * scale, 0.0) / size


def is_optimal(worst_residual: Array, objective: ObjectiveTest, worst_constraint: Array, tol: float) -> Array:
    """Apply the rule. `worst_constraint` is the largest of the constraint errors and the multiplier errors."""
    return (worst_residual < tol) & objective.passed & (worst_constraint < REDUCED_TOL_FACTOR * tol)
