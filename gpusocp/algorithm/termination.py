"""The paper's four residuals, and the rules by which a point counts as optimal."""

from __future__ import annotations

import math
from typing import NamedTuple

from ..backends import Array
from ..cones.jacobian import block_norms
from ..operators.implicit import random_signs
from ..result import Residuals
from .saddle import Point, Saddle

# A cone's own data sets its unit, but not below this: smaller entries of b are more often rounding than meaning.
SMALLEST_CONE_UNIT = 1e-4
# A row cannot be evaluated, let alone satisfied, much more closely than this share of the size of its terms.
ROW_ROUNDING = 1e-14
# Balanced complementarity may be this much looser than the paper's, so it binds only where that is badly diluted.
ALIGNMENT_WEIGHT = 0.1


class Verdict(NamedTuple):
    point: Point
    objective: float
    residuals: Residuals
    optimal: bool
    # The largest residual in units of the data's own size. It is never below the paper's, whose "1 +" lets any point
    # pass when the data is tiny.
    error: float

    def rank(self) -> tuple[bool, float]:
        """Smaller is better."""
        return not self.optimal, self.error if self.optimal else max(self.residuals)


class Judge:
    """Measures points against a problem as it was stated.

    With `transposed`, the caller's variable is y and the caller's constraints are A'y = −q, as in a `StandardProblem`.
    `open_rows` constrain nothing: their multipliers are 0 and their slacks take whatever value fits.
    """

    def __init__(self, problem: Saddle, transposed: bool = False, open_rows: Array | None = None) -> None:
        self.problem = problem
        self.transposed = transposed
        self.open_rows = open_rows
        backend = problem.backend
        self._q_norm, self._b_norm = map(math.sqrt, backend.dots((problem.q, problem.q), (problem.b, problem.b)))
        self._q_unit, self._b_unit = (min(1.0, norm or 1.0) for norm in (self._q_norm, self._b_norm))
        self._sizes = backend.xp.abs(problem.q) if transposed else block_norms(problem.cones, problem.b)
        unit = self._q_unit if transposed else self._b_unit
        own_units = backend.xp.clip(self._sizes, SMALLEST_CONE_UNIT * unit, unit)
        self._units = backend.xp.where(self._sizes > 0, own_units, unit)

    def admissible(self, start: Point) -> Point:
        """Return a caller's starting point moved into the cones. A missing slack is taken from the constraints."""
        problem, (x, y, s) = self.problem, start
        y = problem.project(y)
        if self.open_rows is not None:
            y[self.open_rows] = 0.0
        if s is None:
            s = problem.b - problem.A.times(x)
            if problem.H is not None:
                s += problem.H.times(y)
        return Point(x, y, s + problem.project(-s))

    def __call__(self, point: Point, tol: float) -> Verdict:
        problem, (x, y, s) = self.problem, point
        q, b = problem.q, problem.b
        stationarity, feasibility = problem.A.transposed_times(y) + q, problem.A.times(x) - b
        Px, Hy = x[:0], y[:0]
        if problem.P is not None:
            Px = problem.P.times(x)
            stationarity += Px
        if problem.H is not None:
            Hy = problem.H.times(y)
            feasibility -= Hy
        if self.open_rows is not None:
            s = s.copy()
            s[self.open_rows] = -feasibility[self.open_rows]
        feasibility += s
        mismatch = y - problem.project(y - s)
        if self.open_rows is not None:
            mismatch[self.open_rows] = y[self.open_rows]
        vectors = (stationarity, feasibility, mismatch, Px, Hy, y, s)
        couplings = ((q, x), (b, y), (x[: len(Px)], Px), (y[: len(Hy)], Hy), (x, stationarity), (y, feasibility))
        products = problem.backend.dots(*((v, v) for v in vectors), *couplings)
        stationary, feasible, mismatched, Px_norm, Hy_norm, y_norm, s_norm = map(math.sqrt, products[: len(vectors)])
        qx, by, xPx, yHy, x_drift, y_drift = products[len(vectors) :]

        upper, lower = qx + 0.5 * (xPx + yHy), -by - 0.5 * (xPx + yHy)
        q_size, b_size, objective_size = self._q_norm + Px_norm, self._b_norm + Hy_norm, abs(upper) + abs(lower)
        sides = feasible / (1 + b_size), stationary / (1 + q_size)
        primal, dual = sides[::-1] if self.transposed else sides
        residuals = Residuals(
            primal, dual, mismatched / (1 + y_norm + s_norm), abs(upper - lower) / (1 + objective_size)
        )
        objective = 0.5 * yHy + by if self.transposed else 0.5 * xPx + qx
        if not math.isfinite(sum(products)):
            return Verdict(point, objective, Residuals(*[math.inf] * 4), False, math.inf)

        # The drifts are what the residuals can move the objective by. They can cancel in the gap, so they count apart.
        objective_error = max(abs(upper - lower), abs(x_drift), abs(y_drift))
        error = max(
            residuals.complementarity,
            feasible / (self._b_unit + b_size),
            stationary / (self._q_unit + q_size),
            objective_error / (self._q_unit * self._b_unit + objective_size),
        )
        optimal = max(residuals) < tol
        if optimal:
            worst_cone, in_own_units = self._violations(stationarity if self.transposed else feasibility, x, y, s, tol)
            error = max(error, in_own_units, self._misalignment(y, s, y_norm))
            optimal = worst_cone < tol and error < math.sqrt(tol)
        return Verdict(Point(x, y, s), objective, residuals, optimal, error)

    def _misalignment(self, y: Array, s: Array, y_norm: float) -> float:
        """Return complementarity on the second-order cones with y and s brought to one size.

        An angle between them moves x in proportion but the gap only by its square, so it must not hide behind a larger
        y or behind slack elsewhere.
        """
        linear, backend = self.problem.cones.linear, self.problem.backend
        if linear == len(y):
            return 0.0
        y_size, s_size = self._q_unit + y_norm, self._b_unit + math.sqrt(backend.dots((s[linear:], s[linear:]))[0])
        mismatch = (y - self.problem.project(y - (y_size / s_size) * s))[linear:]
        return ALIGNMENT_WEIGHT * math.sqrt(backend.dots((mismatch, mismatch))[0]) / y_size

    def _violations(self, residual: Array, x: Array, y: Array, s: Array, tol: float) -> tuple[float, float]:
        """Return the worst residual of any one of the caller's constraints, relative to 1 and to its own unit."""
        problem, xp = self.problem, self.problem.backend.xp
        if not len(residual):
            return 0.0, 0.0

        def per_constraint(v: Array) -> Array:
            return xp.abs(v) if self.transposed else block_norms(problem.cones, v)

        violations, sizes = (
            per_constraint(residual),
            self._sizes if self.transposed else self._sizes + per_constraint(s),
        )
        if float((violations / (self._units + sizes)).max()) >= tol:
            # Random signs stop a row's terms from cancelling, so the product shows how large they are.
            product, v = (problem.A.transposed_times, y) if self.transposed else (problem.A.times, x)
            terms = sum(per_constraint(product(signs * v)) for signs in random_signs(problem.backend, len(v), 2))
            violations = violations - ROW_ROUNDING * terms
        return float((violations / (1.0 + sizes)).max()), float((violations / (self._units + sizes)).max())
