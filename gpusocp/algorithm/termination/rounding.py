"""Residuals that are only rounding: recognising them, and removing what can be removed.

The residuals *feasibility*, Ax + s − b − Hy, and *stationarity*, Px + q + A'y, are measured relative to 1 + ‖b‖ and
1 + ‖q‖. The *magnitude* of an entry is the size of its summands before they cancel. Where that is 1e8 times larger than
those norms, even the nearest float64 numbers to the exact solution may not pass, or may pass only by luck.

A `TerminationChecker` holds the problem and measures points. Its *scales* are the values that equilibration turns into
1, with one for each column and one for each linear row or cone, which `block_of_row` spreads over the rows. Its
`dropped_rows` constrain nothing. The `sums` of a measurement are its norms and inner products, and their `residuals()`
are the relative feasibility, stationarity, complementarity and duality gap. `RELATIVE_ROUNDING` is the error of a short
sum, as a fraction of its magnitude.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ...backends import Array, Backend
from ...backends.batch_scalars import BatchScalar, scalar_max, scalar_sqrt
from ...operators.implicit import random_signs
from ..saddle import Point
from .check import TerminationChecker
from .criteria import RELATIVE_ROUNDING
from .measurements import SummandMagnitudes, TerminationInfo

# The rounding in a sum grows with the root of its length, which begins to matter at this many summands.
SHORT_SUM = 16
# The correction to y is rounded to a few units in the last place, so a rough least-squares solution is enough.
REFINEMENT_STEPS = 8
# A sum is seldom further off than this fraction of its magnitude, in whatever order it is added.
SUM_ERROR = 1e-15
# A residual that passes only by luck has the same luck in another order about one time in three, so this many suffice.
OTHER_ORDERS = 16

LinearMap = Callable[[Array], Array]


def _relative_rounding(n_summands: int) -> float:
    return RELATIVE_ROUNDING * max(1.0, math.sqrt(n_summands / SHORT_SUM))


def fails_only_by_rounding(checker: TerminationChecker, point: Point, tol: float) -> bool:
    """Return whether the four residuals would pass if each entry were lowered by its likely rounding error.

    `checker` must have scales. They are added to the magnitudes, since a point that was unscaled carries rounding of
    that size even in a sum whose summands are all near 0.
    """
    problem = checker.problem
    scales = checker.scales
    assert scales is not None
    xp = problem.backend.xp
    measured = checker.residual_vectors(point)
    magnitudes = checker.summand_magnitudes(point)

    # A row sums over the entries of x, and a column over those of y.
    row_rounding = _relative_rounding(len(point.x)) * (magnitudes.rows + scales.rows[problem.cones.block_of_row])
    column_rounding = _relative_rounding(len(point.y)) * (magnitudes.columns + scales.columns)
    rows = xp.maximum(xp.abs(measured.feasibility) - row_rounding, 0.0)
    columns = xp.maximum(xp.abs(measured.stationarity) - column_rounding, 0.0)
    feasibility, stationarity = map(math.sqrt, problem.backend.dots((rows, rows), (columns, columns)))

    *other_residuals, gap = measured.sums._replace(feasibility=feasibility, stationarity=stationarity).residuals()
    # `gap` is relative and `sums.gap` absolute. It is a single number, so it is compared with its rounding directly.
    gap_is_rounding = measured.sums.gap < RELATIVE_ROUNDING * (magnitudes.objective + scales.objective)
    # Complementarity was not lowered above, and the floor under `tol` is its only allowance for rounding.
    return max(other_residuals) < max(tol, RELATIVE_ROUNDING) and (gap < tol or gap_is_rounding)


def may_pass_by_rounding(
    info: TerminationInfo, checker: TerminationChecker, magnitudes: SummandMagnitudes, tol: float
) -> BatchScalar:
    """Return whether the magnitudes at a point that passes are so large that rounding could lift a residual to `tol`.

    For a batch the result has a flag for each problem.
    """
    problem = checker.problem
    squares = problem.backend.dots(*((v, v) for v in (magnitudes.rows, magnitudes.columns, problem.b, problem.q)))
    rows_norm, columns_norm, b_norm, q_norm = map(scalar_sqrt, squares)
    # Each magnitude is divided by the denominator of its residual. Leaving ‖Hy‖ and ‖Px‖ out of the first two only errs
    # towards True. In the gap's, |primal objective| + |dual objective|, the two are nearly equal at such a point.
    relative_magnitude = scalar_max(
        rows_norm / (1 + b_norm), columns_norm / (1 + q_norm), magnitudes.objective / (1 + 2 * abs(info.objective))
    )
    return scalar_max(*info.residuals) + SUM_ERROR * relative_magnitude >= tol


def passes_in_other_summation_orders(checker: TerminationChecker, point: Point, tol: float) -> bool:
    """Return whether the residuals still pass when their summands are added in other orders, as a caller's check would.

    An order is made by splitting the entries of x, and of y, at random between two vectors, and adding their products.
    """
    problem = checker.problem
    backend = problem.backend
    x, y, s = point
    sums = checker.residual_vectors(point).sums
    all_x_signs = random_signs(backend, len(x), OTHER_ORDERS)
    all_y_signs = random_signs(backend, len(y), OTHER_ORDERS)
    for x_signs, y_signs in zip(all_x_signs, all_y_signs, strict=True):
        x1 = x * (x_signs > 0)
        x2 = x * (x_signs < 0)
        y1 = y * (y_signs > 0)
        y2 = y * (y_signs < 0)
        rows = problem.A.times(x1) + problem.A.times(x2) + s - problem.b
        columns = problem.A.transposed_times(y1) + problem.A.transposed_times(y2) + problem.q
        if problem.P is not None:
            columns += problem.P.times(x1) + problem.P.times(x2)
        if problem.H is not None:
            rows -= problem.H.times(y1) + problem.H.times(y2)
        if checker.dropped_rows is not None:
            rows[checker.dropped_rows] = 0.0

        rows_squared, columns_squared, qx1, qx2, by1, by2 = backend.dots(
            (rows, rows), (columns, columns), (problem.q, x1), (problem.q, x2), (problem.b, y1), (problem.b, y2)
        )
        # Complementarity, which has no product with a matrix, keeps its value. So do the gap's x'Px and y'Hy, whose
        # rounding is therefore not tested.
        reordered = sums._replace(
            feasibility=math.sqrt(rows_squared), stationarity=math.sqrt(columns_squared), qx=qx1 + qx2, by=by1 + by2
        )
        if max(reordered.residuals()) >= tol:
            return False
    return True


def relative_correction(
    backend: Backend, forward: LinearMap, adjoint: LinearMap, v: Array, residual: Array, steps: int
) -> Array:
    """Return the z, shaped like v, that minimises ‖forward(v ∘ z) − residual‖, after `steps` steps of CGLS from 0.

    `adjoint` is the transpose of `forward`. Plain CG on the normal equations would lose the digits that matter here.
    """
    z = 0.0 * v  # zeros, on the back end of v
    direction = 0.0 * v
    previous_gradient_squared = 1.0  # any value serves, since the first direction is 0
    for _ in range(steps):
        gradient = v * adjoint(residual)
        (gradient_squared,) = backend.dots((gradient, gradient))
        direction = gradient + (gradient_squared / previous_gradient_squared) * direction
        product = forward(v * direction)
        (curvature,) = backend.dots((product, product))
        # Stop at an exact minimum, and at an underflow, overflow or NaN, where there is no step length.
        if not (gradient_squared and 0 < curvature < math.inf):
            break
        step = gradient_squared / curvature
        z = z + step * direction
        residual = residual - step * product
        previous_gradient_squared = gradient_squared
    return z


def refine_last_digits(checker: TerminationChecker, point: Point) -> Point:
    """Return the point with the last digits of y and s chosen to reduce the residuals of the unscaled equations.

    No entry changes by more than the fraction `RELATIVE_ROUNDING`, so y and s stay in their cones but for rounding.
    y becomes y ∘ (1 − z), where A'(y ∘ z) fits the residual of stationarity, and s absorbs that of feasibility.
    """
    A = checker.problem.A
    xp = A.backend.xp
    measured = checker.residual_vectors(point)
    # The residuals belong to this point, in which the checker has set exact zeros and the slacks of dropped rows.
    x, y, s = measured.point
    fractions = relative_correction(A.backend, A.transposed_times, A.times, y, measured.stationarity, REFINEMENT_STEPS)
    fractions = xp.clip(fractions, -RELATIVE_ROUNDING, RELATIVE_ROUNDING)
    # An entry of s takes all of its residual or none. Any change in Hy is ignored, so the result must be checked anew.
    slack_can_absorb = xp.abs(measured.feasibility) <= RELATIVE_ROUNDING * xp.abs(s)
    return Point(x, y - fractions * y, s - xp.where(slack_can_absorb, measured.feasibility, 0.0))


def verify_despite_rounding(info: TerminationInfo, checker: TerminationChecker, tol: float) -> TerminationInfo:
    """Confirm that an optimal point's residuals pass on the data of `checker` in any order of summation.

    Returns `info` if they do, a refined point if that one does, and otherwise `info` marked as limited by rounding.
    """
    point = info.point
    # Most points pass by a margin that rounding cannot close, which saves the products of the other orders.
    if not may_pass_by_rounding(info, checker, checker.summand_magnitudes(point), tol):
        return info
    if passes_in_other_summation_orders(checker, point, tol):
        return info
    refined = refine_last_digits(checker, point)
    if passes_in_other_summation_orders(checker, refined, tol):
        return info._replace(point=refined, residuals=checker(refined, tol).residuals)
    return info._replace(optimal=False, is_rounding_limited=True)
