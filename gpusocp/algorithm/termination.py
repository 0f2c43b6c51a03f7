"""Measuring a point for the stopping rule."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

from ..backends import Array
from ..backends.numbers import (
    Numbers,
    as_factor,
    choose,
    choose_parts,
    for_any,
    larger,
    largest_entry,
    nonzero_or,
    plain,
    root,
    smaller,
)
from ..cones.jacobian import block_norms
from ..operators.terms import term_sizes
from ..result import Residuals
from . import rule
from .saddle import Point, Saddle

# Balanced complementarity may be this much looser than the paper's, so it binds only where that is badly diluted.
ALIGNMENT_WEIGHT = 0.1
# A square may well have a unit of 1e18, and no single entry of b inflates the units of a balanced problem. So this
# share of them counts there, even above 1.
BALANCED_SHARE = 0.01
EPSILON = 2.0**-52


class Verdict(NamedTuple):
    point: Point
    objective: Numbers
    residuals: Residuals
    optimal: Numbers
    error: Numbers  # the distance from all that the solver aims at, which is reached below `tol`
    overall_error: Numbers  # the same without the single constraints, which are not measured at every point
    at_rounding: bool = False  # only rounding keeps the point from being optimal

    def beats(self, other: Verdict) -> Numbers:
        """An optimal point comes first, then one at rounding, and among equals the smaller error."""
        grade, other_grade = (2 * v.optimal + v.at_rounding for v in (self, other))
        error, other_error = (choose(v.optimal, v.error, v.overall_error) for v in (self, other))
        return (grade > other_grade) | ((grade == other_grade) & (error < other_error))


class Units(NamedTuple):
    """What counts as 1 in the equilibrated problem: in each row of A, in each column, and in the objective."""

    rows: Array
    columns: Array
    objective: Numbers
    balance: Array = None  # the logarithm of the factor by which a cone's first half lies above its unit


class Measurement(NamedTuple):
    point: Point
    stationarity: Array
    feasibility: Array
    sums: rule.Sums


class Terms(NamedTuple):
    """The size of the terms that are summed in each row, each column, the objective and its quadratic part."""

    rows: Array
    columns: Array
    objective: Numbers
    quadratic: Numbers


class Judge:
    """Measures points against a problem as it was stated.

    With `transposed`, the caller's variable is y and the caller's constraints are A'y = −q, as in a `StandardProblem`.
    `open_rows` constrain nothing: their multipliers are 0 and their slacks take whatever value fits. Without `units`
    only the four residuals are tested, which suits a model that scales its problem and proves its answer itself.
    With them the problem may be a batch, whose vectors have a column for each problem.
    """

    def __init__(
        self, problem: Saddle, transposed: bool = False, open_rows: Array | None = None, units: Units | None = None
    ) -> None:
        self.problem, self.transposed, self.open_rows, self.units = problem, transposed, open_rows, units
        q, b = problem.q, problem.b
        self._q_norm, self._b_norm = map(root, problem.backend.dots((q, q), (b, b)))
        # The paper's "1 +" would show no progress on tiny data, so the distance uses these in its place.
        self._q_unit, self._b_unit = (smaller(1.0, nonzero_or(norm, 1.0)) for norm in (self._q_norm, self._b_norm))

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
        measured = self.measure(point)
        point, sums = measured.point, measured.sums
        objective = 0.5 * sums.yHy + sums.by if self.transposed else 0.5 * sums.xPx + sums.qx
        primal, dual, *others = sums.residuals()
        ordered, is_finite = (dual, primal) if self.transposed else (primal, dual), abs(sum(sums)) < math.inf
        residuals = Residuals(*(choose(is_finite, value, math.inf) for value in (*ordered, *others)))
        if not for_any(is_finite):
            return Verdict(point, objective, residuals, is_finite, residuals.gap, residuals.gap)
        worst = larger(*residuals)
        is_close = worst < tol
        error = larger(
            worst,
            sums.feasibility / (self._b_unit + sums.b + sums.Hy),
            sums.stationarity / (self._q_unit + sums.q + sums.Px),
            choose(is_close, self._misalignment(point, sums.y), 0.0) if for_any(is_close) else 0.0,
        )
        if self.units is None:
            error = max(error, float(sums.doubt()) / (self._q_unit * self._b_unit + sums.objective_size))
            return Verdict(point, objective, residuals, is_close and error < math.sqrt(tol), error, error)

        value, constraint = self.test_objective(sums, tol), 0.0
        error = larger(error, choose(is_close, 0.0, value.distance))
        if for_any(is_close):
            sums = self.without_cancellation(measured)
            value, constraint = self.test_objective(sums, tol), self._worst_constraint(measured, tol)
            # The terms cost several products, and can only help a point, so they are measured only where they may.
            if for_any(is_close & (larger(value.distance, constraint) >= tol)):
                terms = self.terms(point)
                value, constraint = self.test_objective(sums, tol, terms), self._worst_constraint(measured, tol, terms)
        optimal, error = (
            rule.is_optimal(worst, value, constraint, tol),
            larger(error, choose(is_close, value.distance, 0.0)),
        )
        distance = larger(error, choose(is_close, constraint, 0.0))
        return Verdict(point, objective, residuals, *map(plain, (optimal, distance, error)))

    def measure(self, point: Point) -> Measurement:
        problem, (x, y, s) = self.problem, point
        q, b = problem.q, problem.b
        no_q, no_b = self._q_norm == 0, self._b_norm == 0
        if self.units is not None and problem.P is None and problem.H is None and for_any(no_q | no_b):
            # Without a cost y = 0 is exact, and so is x = 0 without a right-hand side. Iterates only tend to them.
            origin = problem.origin()
            (y,) = choose_parts(problem.backend, no_q, [origin.y], [y])
            x, s = choose_parts(problem.backend, no_b, [origin.x, origin.s], [x, s])
        columns, rows = [(1.0, problem.A.transposed_times(y)), (1.0, q)], [(1.0, problem.A.times(x)), (-1.0, b)]
        Px, Hy = x[:0], y[:0]
        if problem.P is not None:
            columns.append((1.0, Px := problem.P.times(x)))
        if problem.H is not None:
            rows.append((-1.0, Hy := problem.H.times(y)))
        if self.open_rows is not None:
            s = s.copy()
            s[self.open_rows] = -problem.backend.combine(rows)[0][self.open_rows]
        # Ax and s go first: where both dwarf b, adding b to one of them would lose it and hide a residual.
        stationarity, feasibility, shifted = problem.backend.combine(columns, [(1.0, s), *rows], [(1.0, y), (-1.0, s)])
        mismatch = y - problem.project(shifted)
        if self.open_rows is not None:
            mismatch[self.open_rows] = y[self.open_rows]
        vectors = (stationarity, feasibility, mismatch, Px, Hy, y, s)
        couplings = ((q, x), (b, y), (x[: len(Px)], Px), (y[: len(Hy)], Hy), (x, stationarity), (y, feasibility))
        products = problem.backend.dots(*((v, v) for v in vectors), *couplings)
        figures = (*map(root, products[: len(vectors)]), self._q_norm, self._b_norm, *products[len(vectors) :])
        return Measurement(Point(x, y, s), stationarity, feasibility, rule.Sums(*figures))

    def without_cancellation(self, measured: Measurement) -> rule.Sums:
        """Return the sums with each drift raised to the norm of its parts, one for each constraint or variable.

        Where constraints leave no interior, their multipliers grow in ways that cancel, and so would hide the drift.
        """
        (x, y, _), sums, cones = measured.point, measured.sums, self.problem.cones
        rows = (y * measured.feasibility)[cones.heads] + cones.tail_dots(y, measured.feasibility)
        columns = x * measured.stationarity
        x_drift, y_drift = map(root, self.problem.backend.dots((columns, columns), (rows, rows)))
        return sums._replace(x_drift=larger(abs(sums.x_drift), x_drift), y_drift=larger(abs(sums.y_drift), y_drift))

    def terms(self, point: Point) -> Terms:
        problem, (x, y, s), xp = self.problem, point, self.problem.backend.xp
        rows = xp.abs(problem.b) + xp.abs(s) + term_sizes(problem.A, x)
        columns = xp.abs(problem.q) + term_sizes(problem.A, y, transposed=True)
        in_P, in_H = x[:0], y[:0]
        if problem.P is not None:
            columns += (in_P := term_sizes(problem.P, x))
        if problem.H is not None:
            rows += (in_H := term_sizes(problem.H, y))
        parts = rows * y, columns * x, in_P * x[: len(in_P)], in_H * y[: len(in_H)]
        squares = problem.backend.dots(*((v, v) for v in parts))
        return Terms(rows, columns, root(sum(squares[:2])), root(sum(squares[2:])))

    def test_objective(self, sums: rule.Sums, tol: float, terms: Terms | None = None) -> rule.ObjectiveTest:
        assert self.units is not None
        is_square = (sums.b if self.transposed else sums.q) == 0
        # A pure quadratic can always be brought to its own rounding, however large the multipliers have grown.
        granted = choose(is_square, terms.quadratic, terms.objective) if terms else 0.0
        return rule.judge_objective(sums, tol, self.units.objective, granted, is_square)

    @cached_property
    def _constants(self) -> tuple[Array, Array]:
        return block_norms(self.problem.cones, self.problem.b), self.problem.backend.xp.abs(self.problem.q)

    def constraint_errors(self, measured: Measurement, tol: float, terms: Terms | None = None) -> tuple[Array, Array]:
        """Return the errors of the caller's constraints, and those of the multipliers' equations."""
        assert self.units is not None
        cones, xp, (b, q) = self.problem.cones, self.problem.backend.xp, self._constants
        rows, columns = block_norms(cones, measured.feasibility), xp.abs(measured.stationarity)
        row_terms, column_terms = (block_norms(cones, terms.rows), terms.columns) if terms else (0.0, 0.0)
        if self.transposed:
            columns = rule.constraint_errors(columns, q, 0.0, self.units.columns, column_terms, xp)
            rows = rule.multiplier_errors(rows, b, self.units.rows, tol, row_terms, xp)
        else:
            rows = rule.constraint_errors(rows, b, block_norms(cones, measured.point.s), self.units.rows, row_terms, xp)
            columns = rule.multiplier_errors(columns, q, self.units.columns, tol, column_terms, xp)
        if self.problem.halves.count:
            slack = self._slack_left_by(measured.point)
            if self.problem.rotation.count:
                rows[self.problem.rotation.blocks] = self._rotated_errors(slack, terms)
            if triples := cones.layout.triples:
                rows[-triples:] = self._triple_errors(slack, tol, terms)
        return (columns, rows) if self.transposed else (rows, columns)

    def _slack_left_by(self, point: Point) -> Array:
        """A cone with halves is judged at the slack that x really leaves, since s may have lost the smaller half."""
        problem, rotation = self.problem, self.problem.rotation
        image = problem.A.times(point.x)
        slack = problem.b - image
        if rotation.count and not problem.A.explicit:
            # An operator may have returned u + v and u − v, and then each half carries the rounding of the larger.
            sizes = abs(rotation.parts(image)[:2])
            doubts = EPSILON * sizes.max(axis=0) * (sizes > 0)
            slack[rotation.heads] -= doubts[0]
            slack[rotation.partners] -= doubts[1]
        return slack if problem.H is None else slack + problem.H.times(point.y)

    def _rotated_errors(self, slack: Array, terms: Terms | None) -> Array:
        assert self.units is not None
        problem, rotation, xp = self.problem, self.problem.rotation, self.problem.backend.xp
        balance = self.units.balance[: rotation.count]
        units = self.units.rows[rotation.blocks] * xp.exp(xp.stack((balance, -balance, 0.0 * balance)))
        cap = math.inf if self.transposed else xp.maximum(BALANCED_SHARE * units * (balance != 0), 1.0)
        sizes = rotation.parts(terms.rows) if terms else 0.0 * units
        return rule.rotated_errors(rotation.parts(slack), abs(rotation.parts(problem.b)), units, sizes, cap, xp)

    def _triple_errors(self, slack: Array, tol: float, terms: Terms | None) -> Array:
        """Return the distance to each cone, after the map that keeps it as it is and gives both halves the size 1."""
        problem, halves, cones, xp = self.problem, self.problem.halves, self.problem.cones, self.problem.backend.xp
        assert self.units is not None
        units, cap = self.units.rows[cones.owner], math.inf if self.transposed else 1.0
        if self.units.balance is not None:
            units = units * xp.exp(-halves.tilt(self.units.balance))
        sizes, rounding = rule.own_sizes(slack, abs(problem.b), units, terms.rows if terms else 0.0, tol, cap, xp)
        (first, second), blocks = xp.log(halves.of(sizes)), slice(cones.blocks - cones.layout.triples, None)
        common, balance = (xp.zeros((count, *slack.shape[1:])) for count in (cones.blocks, halves.count))
        common[blocks], balance[halves.rotated :] = 0.5 * (first + second), 0.5 * (first - second)
        factors = xp.exp(halves.tilt(balance) - common[cones.owner])
        excess = problem.project(-factors * halves.sheared(slack, balance))
        return xp.maximum(block_norms(cones, excess) - block_norms(cones, factors * rounding), 0.0)[blocks]

    def _worst_constraint(self, measured: Measurement, tol: float, terms: Terms | None = None) -> Numbers:
        errors = self.constraint_errors(measured, tol, terms)
        return larger(*(largest_entry(self.problem.backend, values) for values in errors))

    def _misalignment(self, point: Point, y_norm: Numbers) -> Numbers:
        """Return complementarity on the second-order cones with y and s brought to one size.

        An angle between them moves x in proportion but the objective only by its square. It is no test of optimality,
        but the solver goes on while it can reduce it.
        """
        linear, backend, (_, y, s) = self.problem.cones.linear, self.problem.backend, point
        if linear == len(y):
            return 0.0
        y_size, s_size = self._q_unit + y_norm, self._b_unit + root(backend.dots((s[linear:], s[linear:]))[0])
        mismatch = (y - self.problem.project(y - as_factor(backend, y_size / s_size) * s))[linear:]
        return ALIGNMENT_WEIGHT * root(backend.dots((mismatch, mismatch))[0]) / y_size
