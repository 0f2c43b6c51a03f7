"""Residuals that are only rounding: recognising them, and removing what can be removed.

The paper's residuals are relative to ‖b‖ and ‖q‖. Where the terms of a row are 1e8 times larger than those, the nearest
float64 numbers to the exact solution may not pass.
"""

from __future__ import annotations

import math

from ..backends import Array
from ..backends.numbers import Numbers, larger, root
from ..operators.implicit import random_signs
from .rule import ROUNDING
from .saddle import Point, Saddle
from .termination import Judge, Terms, Verdict

# The rounding in a sum grows with the root of its length, which begins to matter at this many terms.
SHORT_SUM = 16
# The correction to y is rounded to a few units in the last place, so a rough least-squares solution is enough.
REFINEMENT_STEPS = 8
# A sum is seldom further off than this share of the norm of its terms, in whatever order they are added.
SUM_ERROR = 1e-15
# A residual that passes only by the luck of rounding has the same luck in another order about one time in three.
OTHER_ORDERS = 16


def is_only_rounding(judge: Judge, point: Point, tol: float) -> bool:
    """Whether the four residuals would pass without the part that the rounding of their terms explains."""
    problem, units = judge.problem, judge.units
    assert units is not None
    xp, measured, terms = problem.backend.xp, judge.measure(point), judge.terms(point)
    row_share, column_share = (ROUNDING * max(1.0, math.sqrt(len(v) / SHORT_SUM)) for v in point[:2])
    rows = xp.abs(measured.feasibility) - row_share * (terms.rows + units.rows[problem.cones.owner])
    columns = xp.abs(measured.stationarity) - column_share * (terms.columns + units.columns)
    rows, columns = xp.maximum(rows, 0.0), xp.maximum(columns, 0.0)
    feasibility, stationarity = map(math.sqrt, problem.backend.dots((rows, rows), (columns, columns)))
    *others, gap = measured.sums._replace(feasibility=feasibility, stationarity=stationarity).residuals()
    return max(others) < max(tol, ROUNDING) and (
        gap < tol or measured.sums.gap < ROUNDING * (terms.objective + units.objective)
    )


def rests_on_rounding(verdict: Verdict, judge: Judge, terms: Terms, tol: float) -> Numbers:
    """Whether the terms of a point that passes are so large that their rounding could lift a residual above `tol`."""
    problem = judge.problem
    pairs = ((v, v) for v in (terms.rows, terms.columns, problem.b, problem.q))
    rows, columns, b, q = map(root, problem.backend.dots(*pairs))
    noise = larger(rows / (1 + b), columns / (1 + q), terms.objective / (1 + 2 * abs(verdict.objective)))
    return larger(*verdict.residuals) + SUM_ERROR * noise >= tol


def passes_in_other_orders(judge: Judge, point: Point, tol: float) -> bool:
    """Whether the residuals still pass when their terms are added in other orders, as a caller's own check would."""
    problem, (x, y, s), sums = judge.problem, point, judge.measure(point).sums
    backend, A = problem.backend, problem.A
    for x_signs, y_signs in zip(*(random_signs(backend, len(v), OTHER_ORDERS) for v in (x, y)), strict=True):
        xs, ys = ((v * (signs > 0), v * (signs < 0)) for v, signs in ((x, x_signs), (y, y_signs)))
        rows = sum(map(A.times, xs)) + s - problem.b
        columns = sum(map(A.transposed_times, ys)) + problem.q
        if problem.P is not None:
            columns += sum(map(problem.P.times, xs))
        if problem.H is not None:
            rows -= sum(map(problem.H.times, ys))
        if judge.open_rows is not None:
            rows[judge.open_rows] = 0.0
        parts = backend.dots(
            (rows, rows), (columns, columns), *((problem.q, v) for v in xs), *((problem.b, v) for v in ys)
        )
        feasibility, stationarity = map(math.sqrt, parts[:2])
        other = sums._replace(feasibility=feasibility, stationarity=stationarity, qx=sum(parts[2:4]), by=sum(parts[4:]))
        if max(other.residuals()) >= tol:
            return False
    return True


def _relative_correction(problem: Saddle, y: Array, residual: Array) -> Array:
    """Return z such that A'(y·z) is near `residual`, by CGLS. Plain CG on the normal equations loses these digits."""
    A, dots = problem.A, problem.backend.dots
    z, direction, previous = 0.0 * y, 0.0 * y, 1.0
    for _ in range(REFINEMENT_STEPS):
        gradient = y * A.times(residual)
        (square,) = dots((gradient, gradient))
        direction = gradient + (square / previous) * direction
        image = A.transposed_times(y * direction)
        (curvature,) = dots((image, image))
        if not (square and 0 < curvature < math.inf):
            break
        z, residual, previous = z + (square / curvature) * direction, residual - (square / curvature) * image, square
    return z


def refined(judge: Judge, point: Point) -> Point:
    """Return the point with the last digits of y and s chosen to suit the equations as they were stated."""
    xp, measured = judge.problem.backend.xp, judge.measure(point)
    x, y, s = measured.point
    change = xp.clip(_relative_correction(judge.problem, y, measured.stationarity), -ROUNDING, ROUNDING)
    is_last_digits = xp.abs(measured.feasibility) <= ROUNDING * xp.abs(s)
    return Point(x, y - change * y, s - xp.where(is_last_digits, measured.feasibility, 0.0))


def handed_back(verdict: Verdict, judge: Judge, tol: float) -> Verdict:
    """Test a solution's four residuals once more, on the data of `judge`, in a way that no order of sums can change."""
    point = verdict.point
    if not rests_on_rounding(verdict, judge, judge.terms(point), tol) or passes_in_other_orders(judge, point, tol):
        return verdict
    better = refined(judge, point)
    if passes_in_other_orders(judge, better, tol):
        return verdict._replace(point=better, residuals=judge(better, tol).residuals)
    return verdict._replace(optimal=False, at_rounding=True)
