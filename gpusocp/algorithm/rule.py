"""The stopping rule, as arithmetic on measurements.

A point is optimal when the paper's four residuals are below `tol`, and the objective and each constraint are accurate
relative to their own size, down to the rounding in their terms. Every figure here is a float, or an array with one
value for each problem of a batch; `xp` is the namespace of such arrays.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backends import Array

# The solver aims at `tol` in the tests of own size too, and accepts this multiple where progress stops first. At the
# default tolerance that still keeps the objective within 1e-6.
SLACK = 20.0
# A sum cannot be evaluated, let alone brought to 0, much more closely than this share of the size of its terms.
ROUNDING = 1e-14
# The same for the objective, whose many roundings partly cancel.
OBJECTIVE_ROUNDING = 2e-15
# A value below this share of its unit cannot be told from 0, so it has no size of its own.
NEGLIGIBLE = 1e-13
# A pure quadratic is the square of what is rounded, so it can be told from 0 this much further down.
SQUARE_SHARE = 1e-8
# An objective that looks like 0 is pursued to this share of what is negligible, in case it is only small.
ZERO_AIM = 0.01
# Keeps 0/0 at 0.
_TINY = 1e-300


class Sums(NamedTuple):
    """The norms and inner products of one point of a `Saddle`. A missing P or H counts as 0."""

    stationarity: Array  # ‖Px + q + A'y‖
    feasibility: Array  # ‖Ax + s − b − Hy‖
    mismatch: Array  # ‖y − Π(y − s)‖
    Px: Array  # this and the next five are norms too
    Hy: Array
    y: Array
    s: Array
    q: Array
    b: Array
    qx: Array  # q'x
    by: Array  # b'y
    xPx: Array
    yHy: Array
    x_drift: Array  # x'(Px + q + A'y)
    y_drift: Array  # y'(Ax + s − b − Hy)

    @property
    def gap(self) -> Array:
        return abs(self.qx + self.by + self.xPx + self.yHy)

    @property
    def objective_size(self) -> Array:
        """|p| + |d|, for the primal and dual objectives."""
        quadratic = 0.5 * (self.xPx + self.yHy)
        return abs(self.qx + quadratic) + abs(self.by + quadratic)

    def residuals(self) -> tuple[Array, Array, Array, Array]:
        """Return the paper's residuals: feasibility, stationarity, complementarity and gap."""
        return (
            self.feasibility / (1 + self.b + self.Hy),
            self.stationarity / (1 + self.q + self.Px),
            self.mismatch / (1 + self.y + self.s),
            self.gap / (1 + self.objective_size),
        )

    def doubt(self, xp: Any = np) -> Array:
        """Return how far off the objective may be: the gap, or what either residual moves it by, which can cancel."""
        return xp.maximum(self.gap, xp.maximum(abs(self.x_drift), abs(self.y_drift)))


class ObjectiveTest(NamedTuple):
    passed: Array
    distance: Array  # falls steadily with the doubt, and is below `tol` once no more is worth asking for


def judge_objective(
    sums: Sums, tol: float, unit: Array, terms: Array = 0.0, is_square: Array = False, xp: Any = np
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
    size, zero = sums.objective_size, NEGLIGIBLE * (terms + unit * SQUARE_SHARE**is_square)
    doubt = xp.maximum(sums.doubt(xp) - OBJECTIVE_ROUNDING * terms, 0.0)
    passed = (doubt <= SLACK * tol * size) | (doubt + size <= zero)
    # This is `tol` at a doubt of tol·size or ZERO_AIM·zero. The root lets it fall as the objective falls towards 0.
    return ObjectiveTest(passed, doubt / (size + doubt**0.5 * (ZERO_AIM * zero) ** 0.5 / tol + _TINY))


def constraint_errors(
    violation: Array, constant: Array, slack: Array, unit: Array, terms: Array = 0.0, xp: Any = np
) -> Array:
    """Return each constraint's violation relative to its own size. It passes below SLACK·tol.

    Each argument has a magnitude for each constraint: a cone counts as one, with the norm of its rows. The size is that
    of the constant term and the slack. Without a constant term, as in x ≥ 0, everything in a constraint may tend to 0,
    so it takes the size of its `terms` and of its `unit`, which is what counts as 1 for it in the equilibrated problem.
    One huge entry of b makes all the units large, so none counts for more than 1. With `terms` at 0 the errors can only
    be larger.
    """
    has_constant, unit = constant > NEGLIGIBLE * unit, xp.minimum(unit, 1.0)
    size = slack + xp.where(has_constant, constant, unit + terms)
    return xp.maximum(violation - ROUNDING * terms - NEGLIGIBLE * unit, 0.0) / size


def rotated_errors(slack: Array, constants: Array, units: Array, terms: Array, cap: Array, xp: Any = np) -> Array:
    """Return the same for rotated cones: the share of its own size by which each half must grow for 2uv ≥ ‖w‖².

    Each array has the figures of u, v and w along its first axis. Multiplying u and dividing v by one factor changes
    nothing. A half without a constant term may tend to 0, but its unit is no more than a typical w would ask of it
    beside the other half. No unit counts for more than `cap`.
    """
    has_constant, units, sizes = constants > NEGLIGIBLE * units, xp.minimum(units, cap), abs(slack)
    typical = sizes[2] + xp.where(has_constant[2], constants[2], units[2])
    units = xp.minimum(units[:2], 0.5 * typical**2 / xp.maximum(xp.stack((sizes[1], sizes[0])), NEGLIGIBLE * typical))
    sizes = sizes[:2] + xp.where(has_constant[:2], constants[:2], units + terms[:2])
    u, v = (slack[:2] + ROUNDING * terms[:2] + NEGLIGIBLE * units) / sizes
    w = xp.maximum(slack[2] - ROUNDING * terms[2], 0.0) / xp.sqrt(2.0 * sizes[0] * sizes[1])
    return xp.maximum(xp.hypot(0.5 * (u - v), w) - 0.5 * (u + v), 0.0)


def own_sizes(
    slack: Array, constants: Array, units: Array, terms: Array, tol: float, cap: float, xp: Any = np
) -> tuple[Array, Array]:
    """Return the size of each row of an exponential or power cone on its own, and the violation that is only rounding.

    A logarithm can ask for a half far below any datum, so one without a constant term gets only √tol of its unit.
    """
    has_constant, units = constants > NEGLIGIBLE * units, xp.minimum(units, cap)
    sizes = abs(slack) + xp.where(has_constant, constants, tol**0.5 * units + terms)
    return sizes, ROUNDING * terms + NEGLIGIBLE * units


def multiplier_errors(
    violation: Array, cost: Array, unit: Array, tol: float, terms: Array = 0.0, xp: Any = np
) -> Array:
    """Return the same for the equations of the multipliers, one for each variable, scaled to pass at the same level.

    They only have to show that no variable's cost is overlooked, so that `doubt` can be trusted. For that √tol of their
    terms is enough.
    """
    size = terms + xp.where(cost > NEGLIGIBLE * unit, cost, unit)
    return tol**0.5 * xp.maximum(violation - NEGLIGIBLE * unit, 0.0) / size


def is_optimal(worst_residual: Array, objective: ObjectiveTest, worst_constraint: Array, tol: float) -> Array:
    """Apply the rule. `worst_constraint` is the largest of the constraint errors and the multiplier errors."""
    return (worst_residual < tol) & objective.passed & (worst_constraint < SLACK * tol)
