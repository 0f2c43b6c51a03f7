"""Residuals that are only rounding: recognising them, and removing what can be removed.

The paper's residuals are relative to ‖b‖ and ‖q‖. Where the terms of a row are 1e8 times larger than those, the nearest
float64 numbers to the exact solution may not pass.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ...backends import Array, Backend
from ...backends.batch_scalars import BatchScalar, scalar_max, scalar_sqrt
from ...operators.implicit import random_signs
from ..saddle import Point
from .check import SummandMagnitudes, TerminationChecker, TerminationInfo
from .criteria import RELATIVE_ROUNDING

# The rounding in a sum grows with the root of its length, which begins to matter at this many terms.
SHORT_SUM = 16
# The correction to y is rounded to a few units in the last place, so a rough least-squares solution is enough.
REFINEMENT_STEPS = 8
# A sum is seldom further off than this share of the norm of its terms, in whatever order they are added.
SUM_ERROR = 1e-15
# A residual that passes only by the luck of rounding has the same luck in another order about one time in three.
OTHER_ORDERS = 16

LinearMap = Callable[[Array], Array]


def fails_only_by_rounding(checker: TerminationChecker, point: Point, tol: float) -> bool:
    """Whether the four residuals would pass without the part that the rounding of their terms explains."""
    problem, scales = checker.problem, checker.scales
    assert scales is not None
    xp, measured, magnitudes = problem.backend.xp, checker.residual_vectors(point), checker.summand_magnitudes(point)
    row_share, column_share = (RELATIVE_ROUNDING * max(1.0, math.sqrt(len(v) / SHORT_SUM)) for v in point[:2])
    rows = xp.abs(measured.feasibility) - row_share * (magnitudes.rows + scales.rows[problem.cones.block_of_row])
    columns = xp.abs(measured.stationarity) - column_share * (magnitudes.columns + scales.columns)
    rows, columns = xp.maximum(rows, 0.0), xp.maximum(columns, 0.0)
    feasibility, stationarity = map(math.sqrt, problem.backend.dots((rows, rows), (columns, columns)))
    *others, gap = measured.sums._replace(feasibility=feasibility, stationarity=stationarity).residuals()
    return max(others) < max(tol, RELATIVE_ROUNDING) and (
        gap < tol or measured.sums.gap < RELATIVE_ROUNDING * (magnitudes.objective + scales.objective)
    )


def may_pass_by_rounding(
    info: TerminationInfo, checker: TerminationChecker, magnitudes: SummandMagnitudes, tol: float
) -> BatchScalar:
    """Whether the terms of a point that passes are so large that their rounding could lift a residual above `tol`."""
    problem = checker.problem
    pairs = ((v, v) for v in (magnitudes.rows, magnitudes.columns, problem.b, problem.q))
    rows, columns, b, q = map(scalar_sqrt, problem.backend.dots(*pairs))
    noise = scalar_max(rows / (1 + b), columns / (1 + q), magnitudes.objective / (1 + 2 * abs(info.objective)))
    return scalar_max(*info.residuals) + SUM_ERROR * noise >= tol


def passes_in_other_summation_orders(checker: TerminationChecker, point: Point, tol: float) -> bool:
    """Whether the residuals still pass when their terms are added in other orders, as a caller's own check would."""
    problem, (x, y, s), sums = checker.problem, point, checker.residual_vectors(point).sums
    backend, A = problem.backend, problem.A
    for x_signs, y_signs in zip(*(random_signs(backend, len(v), OTHER_ORDERS) for v in (x, y)), strict=True):
        xs, ys = ((v * (signs > 0), v * (signs < 0)) for v, signs in ((x, x_signs), (y, y_signs)))
        rows = sum(map(A.times, xs)) + s - problem.b
        columns = sum(map(A.transposed_times, ys)) + problem.q
        if problem.P is not None:
            columns += sum(map(problem.P.times, xs))
        if problem.H is not None:
            rows -= sum(map(problem.H.times, ys))
        if checker.dropped_rows is not None:
            rows[checker.dropped_rows] = 0.0
        parts = backend.dots(
            (rows, rows), (columns, columns), *((problem.q, v) for v in xs), *((problem.b, v) for v in ys)
        )
        feasibility, stationarity = map(math.sqrt, parts[:2])
        other = sums._replace(feasibility=feasibility, stationarity=stationarity, qx=sum(parts[2:4]), by=sum(parts[4:]))
        if max(other.residuals()) >= tol:
            return False
    return True


def relative_correction(
    backend: Backend, forward: LinearMap, adjoint: LinearMap, v: Array, residual: Array, steps: int
) -> Array:
    """Return z that minimises ‖forward(v ∘ z) − residual‖, by CGLS. Plain CG would lose these digits."""
    z = 0.0 * v
    direction = 0.0 * v
    previous_square = 1.0
    for _ in range(steps):
        gradient = v * adjoint(residual)
        (square,) = backend.dots((gradient, gradient))
        direction = gradient + (square / previous_square) * direction
        product = forward(v * direction)
        (curvature,) = backend.dots((product, product))
        if not (square and 0 < curvature < math.inf):
            break
        z = z + (square / curvature) * direction
        residual = residual - (square / curvature) * product
        previous_square = square
    return z


def refine_last_digits(checker: TerminationChecker, point: Point) -> Point:
    """Return the point with the last digits of y and s chosen to suit the equations as they were stated."""
    xp, measured = checker.problem.backend.xp, checker.residual_vectors(point)
    x, y, s = measured.point
    A = checker.problem.A
    change = relative_correction(A.backend, A.transposed_times, A.times, y, measured.stationarity, REFINEMENT_STEPS)
    change = xp.clip(change, -RELATIVE_ROUNDING, RELATIVE_ROUNDING)
    is_last_digits = xp.abs(measured.feasibility) <= RELATIVE_ROUNDING * xp.abs(s)
    return Point(x, y - change * y, s - xp.where(is_last_digits, measured.feasibility, 0.0))


def verify_despite_rounding(info: TerminationInfo, checker: TerminationChecker, tol: float) -> TerminationInfo:
    """Test a solution's four residuals once more, on the data of `checker`, in a way that no order of sums
    can change."""
    point = info.point
    if not may_pass_by_rounding(
        info, checker, checker.summand_magnitudes(point), tol
    ) or passes_in_other_summation_orders(checker, point, tol):
        return info
    better = refine_last_digits(checker, point)
    if passes_in_other_summation_orders(checker, better, tol):
        return info._replace(point=better, residuals=checker(better, tol).residuals)
    return info._replace(optimal=False, is_rounding_limited=True)
