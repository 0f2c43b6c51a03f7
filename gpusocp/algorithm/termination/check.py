"""The termination check: measuring a point of the saddle problem, and applying the tests of `criteria` to it.

The conditions are *stationarity*, Px + q + A'y = 0; *feasibility*, Ax + s = b + Hy; and *complementarity*, y = Π(y − s)
for the projection Π onto the cone of y. A point is optimal if four relative residuals are below `tol`, and the
objective and each constraint are accurate relative to their own size.

- A *block* is one linear row or one cone, and `block_norms` takes the norm over each. The `n_linear` linear rows come
  first, and the exponential and power (*nonsymmetric*) cones last. `problem.project` is Π.
- The *magnitude* of a sum is the size of its summands before they cancel, to which its rounding error is proportional.
- An equilibration *scale* is the value that presolve's scaling turns into 1.
- `KKTSums` holds a point's norms and inner products. Its `objective_magnitude` is |p| + |d|, for the primal and dual
  objectives, and its `objective_error` is the largest of |p − d|, |x'·stationarity| and |y'·feasibility|.
- An `ObjectiveTest` says whether that error is small beside the objective (`passed`), and has a `distance` that falls
  below `tol` as it becomes so. A test of relative accuracy aims at `tol`, but passes at `REDUCED_TOL_FACTOR`·`tol`.

x has shape (n,), and y and s have shape (m,). In a batch they have a further last axis, and a `BatchScalar` is an array
with a number or a flag for each problem, on which the `scalar_*` functions act. `backend.linear_combinations` returns
Σ weight·vector for each list of such pairs. Inner products are gathered into one call of `backend.dots`, since each
call waits for a GPU.
"""

from __future__ import annotations

import math
from functools import cached_property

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
from . import cone_violation, criteria
from .measurements import EquilibrationScales, ResidualVectors, SummandMagnitudes, TerminationInfo

# Complementarity with y and s at one size may be this much looser than the paper's measure, so that it matters only
# where the larger of y and s has badly diluted that measure.
SCALED_COMPLEMENTARITY_WEIGHT = 0.1


class TerminationChecker:
    """Checks points of one unscaled problem. Calling it gives a `TerminationInfo`.

    Attributes:
        problem: that problem.
        is_standard_form: whether the caller's variable is y and the caller's constraints are A'y = −q, as in a
            `StandardProblem`. This exchanges the names primal and dual.
        dropped_rows: the indices of rows that constrain nothing. Their multipliers are 0, and their slacks take
            whatever value fits.
        scales: the equilibration scales, which a batch needs. Without them the tests of relative accuracy are left out,
            which suits a model that scales its problem and proves its answer itself.
    """

    def __init__(
        self,
        problem: SaddleProblem,
        is_standard_form: bool = False,
        dropped_rows: Array | None = None,
        scales: EquilibrationScales | None = None,
    ) -> None:
        self.problem = problem
        self.is_standard_form = is_standard_form
        self.dropped_rows = dropped_rows
        self.scales = scales
        squared_norms = problem.backend.dots((problem.q, problem.q), (problem.b, problem.b))
        self._q_norm, self._b_norm = map(scalar_sqrt, squared_norms)
        # The "1 +" in the residuals would show no progress on tiny data, so the error has these in its place.
        self._q_floor = scalar_min(1.0, nonzero_or(self._q_norm, 1.0))
        self._b_floor = scalar_min(1.0, nonzero_or(self._b_norm, 1.0))

    def project_start(self, start: Point) -> Point:
        """Return a caller's starting point moved into the cones. A missing slack is taken from the constraints."""
        problem = self.problem
        x, y, s = start
        y = problem.project(y)
        if self.dropped_rows is not None:
            y[self.dropped_rows] = 0.0
        if s is None:
            s = problem.b - problem.A.times(x)
            if problem.H is not None:
                s += problem.H.times(y)
        # By Moreau's decomposition, s + Π(−s) is the projection of s onto its own cone, the dual of that of y.
        return Point(x, y, s + problem.project(-s))

    def __call__(self, point: Point, tol: float) -> TerminationInfo:
        """Check a point. The tests of relative accuracy cost more, and wait until the four residuals pass.

        Besides `optimal`, the result has an `error`, the largest of all measures that the solver aims to bring below
        `tol`. Its `aggregate_error` leaves out those of single constraints, so it can rank any two points.
        """
        measured = self.residual_vectors(point)
        point = measured.point
        sums = measured.sums
        # In the standard form the caller minimises ½y'Hy + b'y.
        objective = 0.5 * sums.yHy + sums.by if self.is_standard_form else 0.5 * sums.xPx + sums.qx
        # One inf or NaN spoils the total. A comparison serves a float and a batch's array alike.
        is_finite = abs(sum(sums)) < math.inf
        residuals = self._named_residuals(sums, is_finite)
        if not any_problem(is_finite):
            # Every problem has overflowed, so `is_finite` is false and each residual is inf.
            return TerminationInfo(
                point, objective, residuals, optimal=is_finite, error=residuals.gap, aggregate_error=residuals.gap
            )

        worst_residual = scalar_max(*residuals)
        residuals_pass = worst_residual < tol
        error = scalar_max(
            worst_residual,
            sums.feasibility / (self._b_floor + sums.b_norm + sums.Hy_norm),
            sums.stationarity / (self._q_floor + sums.q_norm + sums.Px_norm),
        )
        if any_problem(residuals_pass):
            # This costs a projection, and matters only for a point that passes otherwise.
            complementarity = self._scaled_complementarity(point, sums.y_norm)
            error = scalar_max(error, scalar_where(residuals_pass, complementarity, 0.0))

        if self.scales is None:
            # This is a single problem of a model, which proves the answer itself, so half the digits suffice here.
            objective_size = self._q_floor * self._b_floor + sums.objective_magnitude
            error = max(error, float(sums.objective_error()) / objective_size)
            optimal = residuals_pass and error < math.sqrt(tol)
            return TerminationInfo(point, objective, residuals, optimal, error=error, aggregate_error=error)

        # Problems whose residuals fail are ranked by this cheap test of the objective, and the others by the full one.
        objective_test = self.check_objective(sums, tol)
        worst_constraint = 0.0
        error = scalar_max(error, scalar_where(residuals_pass, 0.0, objective_test.distance))
        if any_problem(residuals_pass):
            objective_test, worst_constraint = self._relative_tests(measured, tol, residuals_pass)
        optimal = criteria.is_optimal(worst_residual, objective_test, worst_constraint, tol)
        aggregate_error = scalar_max(error, scalar_where(residuals_pass, objective_test.distance, 0.0))
        error = scalar_max(aggregate_error, scalar_where(residuals_pass, worst_constraint, 0.0))
        return TerminationInfo(point, objective, residuals, *map(to_python_scalar, (optimal, error, aggregate_error)))

    def _named_residuals(self, sums: criteria.KKTSums, is_finite: BatchScalar) -> Residuals:
        """Return the four residuals under the caller's names of primal and dual, or inf after an overflow."""
        feasibility, stationarity, complementarity, gap = sums.residuals()
        if self.is_standard_form:
            ordered = (stationarity, feasibility, complementarity, gap)
        else:
            ordered = (feasibility, stationarity, complementarity, gap)
        return Residuals(*(scalar_where(is_finite, value, math.inf) for value in ordered))

    def _relative_tests(
        self, measured: ResidualVectors, tol: float, is_wanted: BatchScalar
    ) -> tuple[criteria.ObjectiveTest, BatchScalar]:
        """Return the test of the objective and the worst relative error of a constraint, for the wanted problems.

        Every problem of a batch is tested. The mask `is_wanted` only says whose failure is worth measuring the
        magnitudes for, and the caller discards the other results.
        """
        sums = self.sums_without_cancellation(measured)
        objective_test = self.check_objective(sums, tol)
        worst_constraint = self._worst_constraint(measured, tol)
        # The magnitudes cost several products, and can only help a point to pass, so they are measured only if needed.
        if any_problem(is_wanted & (scalar_max(objective_test.distance, worst_constraint) >= tol)):
            magnitudes = self.summand_magnitudes(measured.point)
            objective_test = self.check_objective(sums, tol, magnitudes)
            worst_constraint = self._worst_constraint(measured, tol, magnitudes)
        return objective_test, worst_constraint

    def passes_relative_tests(self, point: Point, tol: float) -> bool:
        """Return whether the objective and each constraint are accurate for their size, whatever the four residuals.

        It is for a single problem, and a point that a check has returned, which `residual_vectors` leaves as it is.
        """
        measured = self.residual_vectors(point)
        magnitudes = self.summand_magnitudes(point)
        if not self.check_objective(self.sums_without_cancellation(measured), tol, magnitudes).passed:
            return False
        return bool(self._worst_constraint(measured, tol, magnitudes) < criteria.REDUCED_TOL_FACTOR * tol)

    def _with_exact_zeros(self, point: Point) -> Point:
        """In a linear problem, set y = 0 if q = 0, and x = s = 0 if b = 0. Iterates only tend to these zeros.

        The tests of relative accuracy need them exactly. Without `scales` there are no such tests. With P or H the
        terms Px and Hy act as a cost and a constant, so a solution need not have these zeros.
        """
        problem = self.problem
        has_no_q = self._q_norm == 0
        has_no_b = self._b_norm == 0
        is_linear = problem.P is None and problem.H is None
        if self.scales is None or not is_linear or not any_problem(has_no_q | has_no_b):
            return point
        zero = problem.zero_point()
        (y,) = where_vectors(problem.backend, has_no_q, [zero.y], [point.y])
        x, s = where_vectors(problem.backend, has_no_b, [zero.x, zero.s], [point.x, point.s])
        return Point(x, y, s)

    def residual_vectors(self, point: Point) -> ResidualVectors:
        """Compute the residuals of the three conditions and their `KKTSums`, with one product with each matrix.

        The point that is returned with them has its exact zeros set, and s = b + Hy − Ax on the dropped rows.
        """
        problem = self.problem
        backend = problem.backend
        x, y, s = self._with_exact_zeros(point)
        stationarity_sum = [(1.0, problem.A.transposed_times(y)), (1.0, problem.q)]
        negated_slack_sum = [(1.0, problem.A.times(x)), (-1.0, problem.b)]
        # A missing matrix leaves an empty vector, whose inner products below are 0 at no cost.
        Px = x[:0]
        Hy = y[:0]
        if problem.P is not None:
            Px = problem.P.times(x)
            stationarity_sum.append((1.0, Px))
        if problem.H is not None:
            Hy = problem.H.times(y)
            negated_slack_sum.append((-1.0, Hy))
        if self.dropped_rows is not None:
            (negated_slack,) = backend.linear_combinations(negated_slack_sum)
            s = s.copy()
            s[self.dropped_rows] = -negated_slack[self.dropped_rows]

        # s and Ax are added first. Where both dwarf b, adding b to one of them would lose it and hide a residual.
        stationarity, feasibility, y_minus_s = backend.linear_combinations(
            stationarity_sum, [(1.0, s), *negated_slack_sum], [(1.0, y), (-1.0, s)]
        )
        complementarity = y - problem.project(y_minus_s)
        if self.dropped_rows is not None:
            complementarity[self.dropped_rows] = y[self.dropped_rows]  # there the only condition is y = 0

        # These two lists follow the order of the fields of `KKTSums`.
        squares = [(v, v) for v in (stationarity, feasibility, complementarity, Px, Hy, y, s)]
        pairs = [(problem.q, x), (problem.b, y), (x[: len(Px)], Px), (y[: len(Hy)], Hy)]
        pairs += [(x, stationarity), (y, feasibility)]
        products = backend.dots(*squares, *pairs)
        norms = map(scalar_sqrt, products[: len(squares)])
        figures = (*norms, self._q_norm, self._b_norm, *products[len(squares) :])
        return ResidualVectors(Point(x, y, s), stationarity, feasibility, criteria.KKTSums(*figures))

    def sums_without_cancellation(self, measured: ResidualVectors) -> criteria.KKTSums:
        """Return the sums with x'·stationarity and y'·feasibility raised to the norms of their parts.

        There is one part for each variable or block. These two products estimate how far the residuals move the
        objective. Where constraints leave no interior, their multipliers grow in ways that cancel, and would hide that.
        """
        x, y, _ = measured.point
        sums = measured.sums
        cones = self.problem.cones
        # The inner product over a block is that of its first entries (`heads`) plus that of the rest (`tail_dots`).
        y_parts = (y * measured.feasibility)[cones.heads] + cones.tail_dots(y, measured.feasibility)
        x_parts = x * measured.stationarity
        x_parts_norm, y_parts_norm = map(scalar_sqrt, self.problem.backend.dots((x_parts, x_parts), (y_parts, y_parts)))
        return sums._replace(
            x_dot_residual=scalar_max(abs(sums.x_dot_residual), x_parts_norm),
            y_dot_residual=scalar_max(abs(sums.y_dot_residual), y_parts_norm),
        )

    def summand_magnitudes(self, point: Point) -> SummandMagnitudes:
        """Estimate the magnitudes at a point. `product_magnitudes(M, v)` is about ‖(Mᵢⱼvⱼ)ⱼ‖ for each row i.

        They are those of each row of feasibility, of each entry of stationarity, of the objective, which is
        ‖(rows ∘ y, columns ∘ x)‖, and of its quadratic terms alone. They are yardsticks for residuals and rounding, so
        only their order of magnitude matters.
        """
        problem = self.problem
        xp = problem.backend.xp
        x, y, s = point
        rows = xp.abs(problem.b) + xp.abs(s) + product_magnitudes(problem.A, x)
        columns = xp.abs(problem.q) + product_magnitudes(problem.A, y, transposed=True)
        # A missing matrix leaves an empty vector, whose norm below is 0.
        of_Px = x[:0]
        of_Hy = y[:0]
        if problem.P is not None:
            of_Px = product_magnitudes(problem.P, x)
            columns += of_Px
        if problem.H is not None:
            of_Hy = product_magnitudes(problem.H, y)
            rows += of_Hy
        weighted = (rows * y, columns * x, of_Px * x[: len(of_Px)], of_Hy * y[: len(of_Hy)])
        in_rows, in_columns, in_P, in_H = problem.backend.dots(*((v, v) for v in weighted))
        return SummandMagnitudes(rows, columns, scalar_sqrt(in_rows + in_columns), scalar_sqrt(in_P + in_H))

    def check_objective(
        self, sums: criteria.KKTSums, tol: float, magnitudes: SummandMagnitudes | None = None
    ) -> criteria.ObjectiveTest:
        """Test the objective relative to its own size. Without `magnitudes` no rounding is allowed for.

        The rounding of the objective's magnitude is deducted from its error. The test also passes if the objective and
        its error are both negligible beside that magnitude and the scale, where a pure quadratic must be far smaller.
        """
        assert self.scales is not None
        # The caller's linear cost is b in the standard form. Without one the objective is a pure quadratic.
        linear_cost_norm = sums.b_norm if self.is_standard_form else sums.q_norm
        is_pure_quadratic = linear_cost_norm == 0
        magnitude = 0.0
        if magnitudes is not None:
            # A pure quadratic can always be brought to its own rounding, however large the multipliers have grown.
            magnitude = scalar_where(is_pure_quadratic, magnitudes.quadratic, magnitudes.objective)
        return criteria.check_objective(sums, tol, self.scales.objective, magnitude, is_pure_quadratic)

    @cached_property
    def _constant_sizes(self) -> tuple[Array, Array]:
        """The norm of b over each block, and |q|."""
        return block_norms(self.problem.cones, self.problem.b), self.problem.backend.xp.abs(self.problem.q)

    def relative_violations(
        self, measured: ResidualVectors, tol: float, magnitudes: SummandMagnitudes | None = None
    ) -> tuple[Array, Array]:
        """Return the relative errors of the caller's constraints, and those of the dual equations.

        For a `Problem` the first has an entry for each block and the second for each column, and in the standard form
        it is the other way round. Each must be below a multiple of `tol`. Without `magnitudes` they can only be larger.

        A constraint's error is its residual, less rounding, over the size of its slack plus its constant term. A dual
        equation's is √tol times its residual over its magnitude plus its cost, since it needs only half the digits. The
        equilibration scale stands in for a constant term or a cost of 0.
        """
        assert self.scales is not None
        scales = self.scales
        cones = self.problem.cones
        xp = self.problem.backend.xp
        b_sizes, q_sizes = self._constant_sizes
        block_residuals = block_norms(cones, measured.feasibility)
        column_residuals = xp.abs(measured.stationarity)
        block_magnitudes = 0.0 if magnitudes is None else block_norms(cones, magnitudes.rows)
        column_magnitudes = 0.0 if magnitudes is None else magnitudes.columns

        if self.is_standard_form:
            # The caller's constraints are equations, which have no slack.
            columns = criteria.relative_violations(
                column_residuals, q_sizes, slack=0.0, scale=scales.columns, magnitude=column_magnitudes, xp=xp
            )
            blocks = criteria.relative_dual_residuals(block_residuals, b_sizes, scales.rows, tol, block_magnitudes, xp)
        else:
            slacks = block_norms(cones, measured.point.s)
            blocks = criteria.relative_violations(block_residuals, b_sizes, slacks, scales.rows, block_magnitudes, xp)
            columns = criteria.relative_dual_residuals(
                column_residuals, q_sizes, scales.columns, tol, column_magnitudes, xp
            )
        if self.problem.automorphism.n_cones:  # the number of rotated, exponential and power cones
            self._overwrite_with_cone_violations(blocks, measured.point, tol, magnitudes)
        return (columns, blocks) if self.is_standard_form else (blocks, columns)

    def _overwrite_with_cone_violations(
        self, block_errors: Array, point: Point, tol: float, magnitudes: SummandMagnitudes | None
    ) -> None:
        """Replace the errors of the rotated, exponential and power cones by finer ones, in place.

        Such a cone has two entries u and v, as in 2uv ≥ ‖w‖², of which one may dwarf the other and hide its violation
        in a norm. The finer errors measure each against its own size. `block_errors` has an entry for each block, and
        `scales.log_scale` says how presolve scaled u against v in each such cone.
        """
        problem = self.problem
        scales = self.scales
        assert scales is not None
        slack = cone_violation.slack_at(problem, point)  # b − Ax + Hy, since s may have lost the smaller of u and v
        row_magnitudes = None if magnitudes is None else magnitudes.rows
        # One huge entry of b inflates all the scales, so for the caller's own constraints they are capped, usually at
        # 1. In the standard form the cones' rows are dual equations, which need no cap.
        caps_scales = not self.is_standard_form
        if problem.rotation.n_cones:
            # `log_scale` is None only for a presolved problem, whose rotated cones have been turned into plain ones.
            assert scales.log_scale is not None
            block_errors[problem.rotation.block_indices] = cone_violation.rotated_violations(
                problem, slack, scales.rows, scales.log_scale, row_magnitudes, caps_scales
            )
        n_nonsymmetric = problem.cones.layout.n_nonsymmetric
        if n_nonsymmetric:
            block_errors[-n_nonsymmetric:] = cone_violation.nonsymmetric_violations(
                problem, slack, scales.rows, scales.log_scale, row_magnitudes, caps_scales, tol
            )

    def _worst_constraint(
        self, measured: ResidualVectors, tol: float, magnitudes: SummandMagnitudes | None = None
    ) -> BatchScalar:
        """Return the largest of the `relative_violations` of both kinds, for each problem."""
        backend = self.problem.backend
        constraint_errors, dual_errors = self.relative_violations(measured, tol, magnitudes)
        return scalar_max(max_entry(backend, constraint_errors), max_entry(backend, dual_errors))

    def _scaled_complementarity(self, point: Point, y_norm: BatchScalar) -> BatchScalar:
        """Return a multiple of ‖y − Π(y − t·s)‖/‖y‖ over the cones that are not linear, where t ≈ ‖y‖/‖s‖.

        An angle between y and s moves x in proportion, but the objective only by its square. So this enters `error`,
        and the solver goes on while it can reduce it. With `scales` it is no test of optimality. Without them
        `optimal` needs the whole error, and so this too, to be below √tol. `y_norm` is ‖y‖ over all rows.
        """
        backend = self.problem.backend
        n_linear = self.problem.cones.n_linear
        _, y, s = point
        if n_linear == len(y):
            return 0.0
        # The result is the complementarity of y/y_size and s/s_size. ‖s‖ is over the cones alone, so the large slack of
        # a loose linear row cannot hide theirs. ‖y‖ is over all rows, so a cone whose multiplier is negligible beside
        # the linear ones counts for little. The floors keep both sizes above 0.
        (s_squared,) = backend.dots((s[n_linear:], s[n_linear:]))
        y_size = self._q_floor + y_norm
        s_size = self._b_floor + scalar_sqrt(s_squared)
        t = to_backend_scalar(backend, y_size / s_size)
        complementarity = (y - self.problem.project(y - t * s))[n_linear:]
        (squared_norm,) = backend.dots((complementarity, complementarity))
        return SCALED_COMPLEMENTARITY_WEIGHT * scalar_sqrt(squared_norm) / y_size
