"""Measuring a point for the stopping rule."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

from ...backends import Array
from ...backends.batch_scalars import (
    BatchScalar,
    any_problem,
    max_entry,
    nonzero_or,
    scalar_max,
    scalar_min,
    scalar_sqrt,
    scalar_where,
    to_backend_scalar,
    to_python_scalar,
    where_vectors,
)
from ...cones.jacobian import block_norms
from ...operators.magnitudes import product_magnitudes
from ...result import Residuals
from ..saddle import Point, SaddleProblem
from . import criteria

# Balanced complementarity may be this much looser than the paper's, so it binds only where that is badly diluted.
SCALED_COMPLEMENTARITY_WEIGHT = 0.1
# A square may well have a unit of 1e18, and no single entry of b inflates the units of a balanced problem. So this
# share of them counts there, even above 1.
BALANCED_SHARE = 0.01
EPSILON = 2.0**-52


class TerminationInfo(NamedTuple):
    point: Point
    objective: BatchScalar
    residuals: Residuals
    optimal: BatchScalar
    error: BatchScalar  # the distance from all that the solver aims at, which is reached below `tol`
    aggregate_error: BatchScalar  # the same without the single constraints, which are not measured at every point
    is_rounding_limited: bool = False  # only rounding keeps the point from being optimal

    def is_better_than(self, other: TerminationInfo) -> BatchScalar:
        """An optimal point comes first, then one at rounding, and among equals the smaller error."""
        grade, other_grade = (2 * v.optimal + v.is_rounding_limited for v in (self, other))
        error, other_error = (scalar_where(v.optimal, v.error, v.aggregate_error) for v in (self, other))
        return (grade > other_grade) | ((grade == other_grade) & (error < other_error))


class EquilibrationScales(NamedTuple):
    """What counts as 1 in the equilibrated problem: in each row of A, in each column, and in the objective."""

    rows: Array
    columns: Array
    objective: BatchScalar
    log_scale: Array = None  # the logarithm of the factor by which a cone's first half lies above its unit


class ResidualVectors(NamedTuple):
    point: Point
    stationarity: Array
    feasibility: Array
    sums: criteria.KKTSums


class SummandMagnitudes(NamedTuple):
    """The size of the terms that are summed in each row, each column, the objective and its quadratic part."""

    rows: Array
    columns: Array
    objective: BatchScalar
    quadratic: BatchScalar


class TerminationChecker:
    """Measures points against a problem as it was stated.

    With `transposed`, the caller's variable is y and the caller's constraints are A'y = −q, as in a `StandardProblem`.
    `dropped_rows` constrain nothing: their multipliers are 0 and their slacks take whatever value fits.
    Without `scales`
    only the four residuals are tested, which suits a model that scales its problem and proves its answer itself.
    With them the problem may be a batch, whose vectors have a column for each problem.
    """

    def __init__(
        self,
        problem: SaddleProblem,
        is_standard_form: bool = False,
        dropped_rows: Array | None = None,
        scales: EquilibrationScales | None = None,
    ) -> None:
        self.problem, self.is_standard_form, self.dropped_rows, self.scales = (
            problem,
            is_standard_form,
            dropped_rows,
            scales,
        )
        q, b = problem.q, problem.b
        self._q_norm, self._b_norm = map(scalar_sqrt, problem.backend.dots((q, q), (b, b)))
        # The paper's "1 +" would show no progress on tiny data, so the distance uses these in its place.
        self._q_unit, self._b_unit = (scalar_min(1.0, nonzero_or(norm, 1.0)) for norm in (self._q_norm, self._b_norm))

    def project_start(self, start: Point) -> Point:
        """Return a caller's starting point moved into the cones. A missing slack is taken from the constraints."""
        problem, (x, y, s) = self.problem, start
        y = problem.project(y)
        if self.dropped_rows is not None:
            y[self.dropped_rows] = 0.0
        if s is None:
            s = problem.b - problem.A.times(x)
            if problem.H is not None:
                s += problem.H.times(y)
        return Point(x, y, s + problem.project(-s))

    def __call__(self, point: Point, tol: float) -> TerminationInfo:
        measured = self.residual_vectors(point)
        point, sums = measured.point, measured.sums
        objective = 0.5 * sums.yHy + sums.by if self.is_standard_form else 0.5 * sums.xPx + sums.qx
        primal, dual, *others = sums.residuals()
        ordered, is_finite = (dual, primal) if self.is_standard_form else (primal, dual), abs(sum(sums)) < math.inf
        residuals = Residuals(*(scalar_where(is_finite, value, math.inf) for value in (*ordered, *others)))
        if not any_problem(is_finite):
            return TerminationInfo(point, objective, residuals, is_finite, residuals.gap, residuals.gap)
        worst = scalar_max(*residuals)
        is_close = worst < tol
        error = scalar_max(
            worst,
            sums.feasibility / (self._b_unit + sums.b_norm + sums.Hy_norm),
            sums.stationarity / (self._q_unit + sums.q_norm + sums.Px_norm),
            scalar_where(is_close, self._scaled_complementarity(point, sums.y_norm), 0.0)
            if any_problem(is_close)
            else 0.0,
        )
        if self.scales is None:
            error = max(error, float(sums.objective_error()) / (self._q_unit * self._b_unit + sums.objective_magnitude))
            return TerminationInfo(point, objective, residuals, is_close and error < math.sqrt(tol), error, error)

        value, constraint = self.check_objective(sums, tol), 0.0
        error = scalar_max(error, scalar_where(is_close, 0.0, value.distance))
        if any_problem(is_close):
            sums = self.sums_without_cancellation(measured)
            value, constraint = self.check_objective(sums, tol), self._worst_constraint(measured, tol)
            # The terms cost several products, and can only help a point, so they are measured only where they may.
            if any_problem(is_close & (scalar_max(value.distance, constraint) >= tol)):
                magnitudes = self.summand_magnitudes(point)
                value, constraint = (
                    self.check_objective(sums, tol, magnitudes),
                    self._worst_constraint(measured, tol, magnitudes),
                )
        optimal, error = (
            criteria.is_optimal(worst, value, constraint, tol),
            scalar_max(error, scalar_where(is_close, value.distance, 0.0)),
        )
        distance = scalar_max(error, scalar_where(is_close, constraint, 0.0))
        return TerminationInfo(point, objective, residuals, *map(to_python_scalar, (optimal, distance, error)))

    def passes_relative_tests(self, point: Point, tol: float) -> bool:
        """Return whether the objective and each constraint are accurate for their size, whatever the four residuals."""
        measured = self.residual_vectors(point)
        magnitudes = self.summand_magnitudes(point)
        objective = self.check_objective(self.sums_without_cancellation(measured), tol, magnitudes)
        return bool(
            objective.passed and self._worst_constraint(measured, tol, magnitudes) < criteria.REDUCED_TOL_FACTOR * tol
        )

    def residual_vectors(self, point: Point) -> ResidualVectors:
        problem, (x, y, s) = self.problem, point
        q, b = problem.q, problem.b
        no_q, no_b = self._q_norm == 0, self._b_norm == 0
        if self.scales is not None and problem.P is None and problem.H is None and any_problem(no_q | no_b):
            # Without a cost y = 0 is exact, and so is x = 0 without a right-hand side. Iterates only tend to them.
            origin = problem.zero_point()
            (y,) = where_vectors(problem.backend, no_q, [origin.y], [y])
            x, s = where_vectors(problem.backend, no_b, [origin.x, origin.s], [x, s])
        columns, rows = [(1.0, problem.A.transposed_times(y)), (1.0, q)], [(1.0, problem.A.times(x)), (-1.0, b)]
        Px, Hy = x[:0], y[:0]
        if problem.P is not None:
            columns.append((1.0, Px := problem.P.times(x)))
        if problem.H is not None:
            rows.append((-1.0, Hy := problem.H.times(y)))
        if self.dropped_rows is not None:
            s = s.copy()
            s[self.dropped_rows] = -problem.backend.linear_combinations(rows)[0][self.dropped_rows]
        # Ax and s go first: where both dwarf b, adding b to one of them would lose it and hide a residual.
        stationarity, feasibility, shifted = problem.backend.linear_combinations(
            columns, [(1.0, s), *rows], [(1.0, y), (-1.0, s)]
        )
        complementarity = y - problem.project(shifted)
        if self.dropped_rows is not None:
            complementarity[self.dropped_rows] = y[self.dropped_rows]
        vectors = (stationarity, feasibility, complementarity, Px, Hy, y, s)
        couplings = ((q, x), (b, y), (x[: len(Px)], Px), (y[: len(Hy)], Hy), (x, stationarity), (y, feasibility))
        products = problem.backend.dots(*((v, v) for v in vectors), *couplings)
        figures = (*map(scalar_sqrt, products[: len(vectors)]), self._q_norm, self._b_norm, *products[len(vectors) :])
        return ResidualVectors(Point(x, y, s), stationarity, feasibility, criteria.KKTSums(*figures))

    def sums_without_cancellation(self, measured: ResidualVectors) -> criteria.KKTSums:
        """Return the sums with each drift raised to the norm of its parts, one for each constraint or variable.

        Where constraints leave no interior, their multipliers grow in ways that cancel, and so would hide the drift.
        """
        (x, y, _), sums, cones = measured.point, measured.sums, self.problem.cones
        rows = (y * measured.feasibility)[cones.heads] + cones.tail_dots(y, measured.feasibility)
        columns = x * measured.stationarity
        x_dot_residual, y_dot_residual = map(scalar_sqrt, self.problem.backend.dots((columns, columns), (rows, rows)))
        return sums._replace(
            x_dot_residual=scalar_max(abs(sums.x_dot_residual), x_dot_residual),
            y_dot_residual=scalar_max(abs(sums.y_dot_residual), y_dot_residual),
        )

    def summand_magnitudes(self, point: Point) -> SummandMagnitudes:
        problem, (x, y, s), xp = self.problem, point, self.problem.backend.xp
        rows = xp.abs(problem.b) + xp.abs(s) + product_magnitudes(problem.A, x)
        columns = xp.abs(problem.q) + product_magnitudes(problem.A, y, transposed=True)
        in_P, in_H = x[:0], y[:0]
        if problem.P is not None:
            columns += (in_P := product_magnitudes(problem.P, x))
        if problem.H is not None:
            rows += (in_H := product_magnitudes(problem.H, y))
        parts = rows * y, columns * x, in_P * x[: len(in_P)], in_H * y[: len(in_H)]
        squares = problem.backend.dots(*((v, v) for v in parts))
        return SummandMagnitudes(rows, columns, scalar_sqrt(sum(squares[:2])), scalar_sqrt(sum(squares[2:])))

    def check_objective(
        self, sums: criteria.KKTSums, tol: float, terms: SummandMagnitudes | None = None
    ) -> criteria.ObjectiveTest:
        assert self.scales is not None
        is_square = (sums.b_norm if self.is_standard_form else sums.q_norm) == 0
        # A pure quadratic can always be brought to its own rounding, however large the multipliers have grown.
        granted = scalar_where(is_square, terms.quadratic, terms.objective) if terms else 0.0
        return criteria.check_objective(sums, tol, self.scales.objective, granted, is_square)

    @cached_property
    def _constants(self) -> tuple[Array, Array]:
        return block_norms(self.problem.cones, self.problem.b), self.problem.backend.xp.abs(self.problem.q)

    def relative_violations(
        self, measured: ResidualVectors, tol: float, magnitudes: SummandMagnitudes | None = None
    ) -> tuple[Array, Array]:
        """Return the errors of the caller's constraints, and those of the multipliers' equations."""
        assert self.scales is not None
        cones, xp, (b, q) = self.problem.cones, self.problem.backend.xp, self._constants
        rows, columns = block_norms(cones, measured.feasibility), xp.abs(measured.stationarity)
        row_magnitudes, column_magnitudes = (
            (block_norms(cones, magnitudes.rows), magnitudes.columns) if magnitudes else (0.0, 0.0)
        )
        if self.is_standard_form:
            columns = criteria.relative_violations(columns, q, 0.0, self.scales.columns, column_magnitudes, xp)
            rows = criteria.relative_dual_residuals(rows, b, self.scales.rows, tol, row_magnitudes, xp)
        else:
            rows = criteria.relative_violations(
                rows, b, block_norms(cones, measured.point.s), self.scales.rows, row_magnitudes, xp
            )
            columns = criteria.relative_dual_residuals(columns, q, self.scales.columns, tol, column_magnitudes, xp)
        if self.problem.automorphism.n_cones:
            slack = self._slack_left_by(measured.point)
            if self.problem.rotation.n_cones:
                rows[self.problem.rotation.block_indices] = self._rotated_errors(slack, magnitudes)
            if triples := cones.layout.n_nonsymmetric:
                rows[-triples:] = self._nonsymmetric_violations(slack, tol, magnitudes)
        return (columns, rows) if self.is_standard_form else (rows, columns)

    def _slack_left_by(self, point: Point) -> Array:
        """A cone with halves is judged at the slack that x really leaves, since s may have lost the smaller half."""
        problem, rotation = self.problem, self.problem.rotation
        image = problem.A.times(point.x)
        slack = problem.b - image
        if rotation.n_cones and not problem.A.is_explicit:
            # An operator may have returned u + v and u − v, and then each half carries the rounding of the larger.
            sizes = abs(rotation.split_uvw(image)[:2])
            doubts = EPSILON * sizes.max(axis=0) * (sizes > 0)
            slack[rotation.u_rows] -= doubts[0]
            slack[rotation.v_rows] -= doubts[1]
        return slack if problem.H is None else slack + problem.H.times(point.y)

    def _rotated_errors(self, slack: Array, magnitudes: SummandMagnitudes | None) -> Array:
        assert self.scales is not None
        problem, rotation, xp = self.problem, self.problem.rotation, self.problem.backend.xp
        log_scale = self.scales.log_scale[: rotation.n_cones]
        scales = self.scales.rows[rotation.block_indices] * xp.exp(xp.stack((log_scale, -log_scale, 0.0 * log_scale)))
        cap = math.inf if self.is_standard_form else xp.maximum(BALANCED_SHARE * scales * (log_scale != 0), 1.0)
        sizes = rotation.split_uvw(magnitudes.rows) if magnitudes else 0.0 * scales
        return criteria.relative_rsoc_violations(
            rotation.split_uvw(slack), abs(rotation.split_uvw(problem.b)), scales, sizes, cap, xp
        )

    def _nonsymmetric_violations(self, slack: Array, tol: float, magnitudes: SummandMagnitudes | None) -> Array:
        """Return the distance to each cone, after the map that keeps it as it is and gives both halves the size 1."""
        problem, automorphism, cones, xp = (
            self.problem,
            self.problem.automorphism,
            self.problem.cones,
            self.problem.backend.xp,
        )
        assert self.scales is not None
        scales, cap = self.scales.rows[cones.block_of_row], math.inf if self.is_standard_form else 1.0
        if self.scales.log_scale is not None:
            scales = scales * xp.exp(-automorphism.log_row_scaling(self.scales.log_scale))
        sizes, rounding = criteria.nonsymmetric_row_magnitudes(
            slack, abs(problem.b), scales, magnitudes.rows if magnitudes else 0.0, tol, cap, xp
        )
        (first, second), blocks = (
            xp.log(automorphism.nonsymmetric_uv(sizes)),
            slice(cones.n_blocks - cones.layout.n_nonsymmetric, None),
        )
        common, log_scale = (xp.zeros((count, *slack.shape[1:])) for count in (cones.n_blocks, automorphism.n_cones))
        common[blocks], log_scale[automorphism.n_rotated :] = 0.5 * (first + second), 0.5 * (first - second)
        factors = xp.exp(automorphism.log_row_scaling(log_scale) - common[cones.block_of_row])
        excess = problem.project(-factors * automorphism.apply_shear(slack, log_scale))
        return xp.maximum(block_norms(cones, excess) - block_norms(cones, factors * rounding), 0.0)[blocks]

    def _worst_constraint(
        self, measured: ResidualVectors, tol: float, magnitudes: SummandMagnitudes | None = None
    ) -> BatchScalar:
        errors = self.relative_violations(measured, tol, magnitudes)
        return scalar_max(*(max_entry(self.problem.backend, values) for values in errors))

    def _scaled_complementarity(self, point: Point, y_norm: BatchScalar) -> BatchScalar:
        """Return complementarity on the second-order cones with y and s brought to one size.

        An angle between them moves x in proportion but the objective only by its square. It is no test of optimality,
        but the solver goes on while it can reduce it.
        """
        linear, backend, (_, y, s) = self.problem.cones.n_linear, self.problem.backend, point
        if linear == len(y):
            return 0.0
        y_size, s_size = self._q_unit + y_norm, self._b_unit + scalar_sqrt(backend.dots((s[linear:], s[linear:]))[0])
        complementarity = (y - self.problem.project(y - to_backend_scalar(backend, y_size / s_size) * s))[linear:]
        return SCALED_COMPLEMENTARITY_WEIGHT * scalar_sqrt(backend.dots((complementarity, complementarity))[0]) / y_size
