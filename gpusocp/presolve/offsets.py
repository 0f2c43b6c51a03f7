"""Finding large offsets, which the termination check would accept as an excuse for a wrong answer.

That check measures a constraint against its constant term and the objective against its value. In a model written in
x − 1e9 both are about 1e9, although everything of interest happens within 1 of that origin. So each variable xⱼ of an
answer gets a *local scale* hⱼ ≤ |xⱼ|: the distance over which the problem changes near the answer. It is the least of

- size of a cone's slack / |Aᵢⱼ|, over the rows i of the nonlinear cones. A variable that is in no such cone takes this
  from the linear rows that tie it to variables which are;
- f / |the derivative in xⱼ|, for the size f of the objective with its constant, or √(f / Pⱼⱼ) where Pⱼⱼ > 0;
- 1 if |xⱼ| is `LARGE`, since linear constraints alone show no scale.

The first two count only where their sums have `LARGE` summands, and no scale is finer than float64 can resolve.

A variable has an offset if it is far larger than its local scale. The caller of this module then moves the origin next
to the answer and solves again.

The problem is min ½x'Px + q'x subject to Ax + s = b with s in a cone, and y holds the multipliers. In the standard form
the caller's variables are y, the caller's constraints are A'y = −q, and H takes the place of P. The *magnitude* of a
sum is the size of its summands before they cancel, which `product_magnitudes` estimates for each entry of a product.
Vectors have shape (n,) or (m,), with a further last axis for a batch, and a `BatchScalar` is one number for each
problem. For a product Av the magnitude of entry i is ‖(Aᵢⱼvⱼ)ⱼ‖.

The first `cones.free` rows are equalities. Inequalities follow up to row `cones.n_linear`, and then the nonlinear
cones. A *block* is one linear row or one cone, and `block_norms` takes the norm over each. The checker's `dropped_rows`
constrain nothing.
"""

from __future__ import annotations

from functools import cached_property

from ..algorithm.termination.check import TerminationChecker
from ..algorithm.termination.cone_violation import EPSILON
from ..algorithm.termination.criteria import NEGLIGIBLE_FRACTION, REDUCED_TOL_FACTOR
from ..algorithm.termination.measurements import SummandMagnitudes, TerminationInfo
from ..backends import Array
from ..backends.batch_scalars import (
    BatchScalar,
    any_problem,
    max_entry,
    scalar_max,
    scalar_min,
    scalar_where,
    to_backend_scalar,
)
from ..cones.jacobian import block_norms
from ..operators.magnitudes import product_magnitudes

# Only numbers above this are taken for offsets, so that a problem with ordinary data never pays for a second solve.
LARGE = 100.0
# An offset below this multiple of the local scale costs fewer digits than a run usually has to spare.
OFFSET_RATIO = 30.0
# No local scale is below this fraction of its variable. A run at that scale already resolves the variable's last bit.
LEAST_RELATIVE_SCALE = 1e6 * EPSILON
# A residual below this fraction of its summands may come from rounding the exact solution to float64.
LAST_BITS = 2.0 * EPSILON
# `optimal` promises the objective to this multiple of tol, which is 1e-6 by default.
OBJECTIVE_TOL_FACTOR = 100.0
# An objective below this multiple of its rounding error cannot be told from 0.
ZERO_BITS = 4.0
# Stands in for a size of 0 in a denominator.
_TINY = 1e-150


class OffsetCheck:
    """Whether an answer may be wrong because of offsets, and where to move the origin if so.

    `checker` is the termination check of the problem that was solved, and `info` its outcome at the answer. `constant`
    is the constant term of the minimised objective, which `checker` does not know. If that problem is a translation,
    `origin` says where its origin lies in the caller's variables.
    """

    def __init__(
        self,
        checker: TerminationChecker,
        info: TerminationInfo,
        constant: BatchScalar,
        tol: float,
        origin: Array | None = None,
    ) -> None:
        self._checker = checker
        self._problem = checker.problem
        self._xp = checker.problem.backend.xp
        self._point = info.point
        self._objective = info.objective
        self._constant = constant
        self._tol = tol
        self._reduced_tol = REDUCED_TOL_FACTOR * tol  # what the termination check accepts in its relative tests
        self._origin = origin
        # The caller's variables are y in a `StandardProblem`, and x otherwise.
        self._variables = info.point.y if checker.is_standard_form else info.point.x
        # The same variables, measured from the caller's origin.
        self._unmoved = self._variables if origin is None else origin + self._variables

    def has_offsets(self) -> BatchScalar:
        """Return whether some variable is far larger than its local scale. Data that is not `LARGE` never counts."""
        backend = self._problem.backend
        right_hand_side = self._problem.q if self._checker.is_standard_form else self._problem.b
        # Size is judged from the caller's origin, so that a translation does not switch the check off. An offset itself
        # is judged from the present origin, since only what is left of it can mislead this run.
        largest = scalar_max(max_entry(backend, abs(self._unmoved)), max_entry(backend, abs(right_hand_side)))
        has_large_data = scalar_max(largest, abs(self._constant)) > LARGE
        if not any_problem(has_large_data):
            return has_large_data
        return has_large_data & self._any(self._is_offset(self._scales))

    def is_suspect(self, rounding: float = LAST_BITS, rows_clash: bool = False) -> BatchScalar:
        """Return whether an answer that has passed the termination check must be confirmed at another origin.

        An error below `rounding` times the magnitude of its sum does not count. `rows_clash` says that rounding in b is
        known to make the constraints inconsistent. A run spreads that error over all the rows involved, so each linear
        row is then allowed the rounding of the largest row of any kind.
        """
        has_offsets = self.has_offsets()
        if not any_problem(has_offsets):
            return has_offsets
        is_violated = self._violates_rows(rounding, rows_clash) | self._violates_cones(rounding)
        return has_offsets & (is_violated | self._misses_objective(rounding) | self._has_inflated_scaling())

    def new_origin(self) -> Array:
        """Return an origin that leaves each variable with an offset between 1 and 2 local scales from 0.

        The translated problem then has ordinary constants, and not the tiny ones that an origin at the answer itself
        would give. Its entries are multiples of powers of 2, so that most products with them are exact.
        """
        xp = self._xp
        is_offset = self._is_offset(self._scales)
        # This is the power of 2 at or below each scale. The 1 avoids log₂0 for variables that are not moved.
        grid = xp.exp2(xp.floor(xp.log2(xp.where(is_offset, self._scales, 1.0))))
        multiples = xp.floor(abs(self._variables) / grid) - 1.0
        move = xp.where(is_offset, xp.sign(self._variables) * multiples * grid, 0.0)
        return move if self._origin is None else self._origin + move

    def unresolved_objective(self) -> BatchScalar:
        """Return the rounding error that offsets leave in the objective if it is too large for `optimal`, or else 0.

        An objective that is no larger than a few such errors counts as 0, and has no digits to lose.
        """
        has_offsets = self.has_offsets()
        if not any_problem(has_offsets):
            return 0.0
        resolution = EPSILON * self._magnitudes.objective  # EPSILON is the spacing of float64 at 1
        size = self._objective_size
        is_unresolved = (resolution > OBJECTIVE_TOL_FACTOR * self._tol * size) & (size > ZERO_BITS * resolution)
        return scalar_where(has_offsets & is_unresolved, resolution, 0.0)

    def _any(self, marks: Array) -> BatchScalar:
        """Return whether any entry is marked, for each problem."""
        # `1.0 *` turns a mask into floats, here and below, for the functions that take vectors of numbers.
        return max_entry(self._problem.backend, 1.0 * marks) > 0

    def _is_offset(self, scales: Array) -> Array:
        return abs(self._variables) > OFFSET_RATIO * scales

    @cached_property
    def _magnitudes(self) -> SummandMagnitudes:
        """The magnitudes of the `rows` Ax + s − b, of the `columns` Px + q + A'y, and of the `objective`."""
        return self._checker.summand_magnitudes(self._point)

    @cached_property
    def _default_scales(self) -> Array:
        """The local scales where nothing shows one: 1 for a large variable, and its own size for any other."""
        sizes = abs(self._variables)
        return self._bounded(self._xp.where(sizes > LARGE, 1.0, sizes))

    @cached_property
    def _scales(self) -> Array:
        """The local scale hⱼ of each variable, as the module's docstring defines it."""
        xp = self._xp
        scales = xp.minimum(self._default_scales, self._bounded(self._scales_from_objective()))
        return xp.minimum(scales, self._scales_from_cones)

    def _bounded(self, scales: Array) -> Array:
        """Return the scales within what float64 resolves, and |xⱼ| for a variable that cannot be moved."""
        xp = self._xp
        sizes = abs(self._variables)
        # The answer must be stored from the caller's origin, so that is where the resolution is taken.
        scales = xp.minimum(xp.maximum(scales, LEAST_RELATIVE_SCALE * abs(self._unmoved)), sizes)
        if self._checker.is_standard_form:
            # A variable in a cone has its origin at the apex, so only the free ones, which come first, can move.
            free = self._problem.cones.free
            scales[free:] = sizes[free:]
        return scales

    @cached_property
    def _scales_from_cones(self) -> Array:
        """For each variable, the least change that would move some cone's slack by its own size.

        CVXPY often puts an offset in a linear row such as x − 1e9 ≤ t, with only t in the cone. So a linear row that
        holds variables of cones has a size too, which is its slack plus the magnitude of their summands, each at
        its local scale. The other variables take their scale from such rows. Without a nonlinear cone among the
        caller's constraints the result is |xⱼ|, which limits nothing.
        """
        problem = self._problem
        xp = self._xp
        cones = problem.cones
        if self._checker.is_standard_form or cones.n_linear == cones.size:
            return abs(self._variables)
        row_sizes = self._slack_sizes.copy()
        row_sizes[: cones.n_linear] = xp.inf  # an infinite size leaves a row out
        scales = self._scales_from_rows(row_sizes)

        is_cone_row = xp.ones(row_sizes.shape)
        is_cone_row[: cones.n_linear] = 0.0
        # Magnitudes do not cancel, so that of a product with a mask is positive wherever A has an entry under it.
        is_in_cone = product_magnitudes(problem.A, is_cone_row, transposed=True) > 0
        summands = product_magnitudes(problem.A, scales * is_in_cone)
        row_sizes = xp.where((summands > 0) & (is_cone_row == 0), summands + abs(self._point.s), xp.inf)
        return xp.where(is_in_cone, scales, self._scales_from_rows(row_sizes))

    def _scales_from_rows(self, row_sizes: Array) -> Array:
        """Return min over i of row_sizes[i] / |Aᵢⱼ| for each variable j, where only rows with large summands count."""
        xp = self._xp
        weights = 1.0 / xp.maximum(row_sizes, _TINY)
        weights *= self._has_large_summands
        # The ∞-norms of the columns of diag(weights)·A, or for an operator estimates of their 2-norms.
        _, sensitivities = self._problem.A.row_and_column_norms(weights, xp.ones(self._variables.shape))
        return self._bounded(1.0 / xp.maximum(sensitivities, _TINY))

    @cached_property
    def _has_large_summands(self) -> Array:
        """For each row, whether it has large summands from the caller's origin."""
        if self._origin is None:
            return self._magnitudes.rows > LARGE
        return self._magnitudes.rows + product_magnitudes(self._problem.A, self._origin) > LARGE

    @cached_property
    def _slack_sizes(self) -> Array:
        """For each row, the norm of its cone's slack.

        The two sign-constrained entries u and v of a rotated, exponential or power cone each have a size of their own.
        `automorphism` lists those cones and the rows of their u and v. A size of exactly 0 shows no scale, so it is
        replaced by the magnitude of A·(default scales) over the row's block.
        """
        cones = self._problem.cones
        automorphism = self._problem.automorphism
        slack = abs(self._point.s)
        if automorphism.n_cones:
            u = slack[automorphism.u_rows]
            v = slack[automorphism.v_rows]
            # The other entries may be 0 by chance, so the smaller of u and v counts towards their norm.
            slack[automorphism.u_rows] = self._xp.minimum(u, v)
            slack[automorphism.v_rows] = 0.0
        sizes = block_norms(cones, slack)[cones.block_of_row]
        if automorphism.n_cones:
            sizes[automorphism.u_rows] = u
            sizes[automorphism.v_rows] = v
        default_sizes = block_norms(cones, product_magnitudes(self._problem.A, self._default_scales))
        return self._xp.where(sizes > 0, sizes, default_sizes[cones.block_of_row])

    @cached_property
    def _objective_size(self) -> BatchScalar:
        """|objective with its constant|. At the caller's origin the constant may make it smaller, but not larger.

        There a large constant must not excuse an error. In a translation the constant also holds the objective's value
        at the origin, which is part of the true size, so it always counts.
        """
        with_constant = abs(self._objective + self._constant)
        return with_constant if self._origin is not None else scalar_min(with_constant, abs(self._objective))

    @cached_property
    def _objective_error(self) -> BatchScalar:
        """How far off the objective may be: the duality gap, or the amount by which the residuals could move it."""
        return self._checker.sums_without_cancellation(self._checker.residual_vectors(self._point)).objective_error()

    @cached_property
    def _zero_objective(self) -> BatchScalar:
        """The size below which the objective counts as 0, and so has no relative error."""
        return scalar_min(NEGLIGIBLE_FRACTION * self._magnitudes.objective, self._reduced_tol)

    def _scales_from_objective(self) -> Array:
        """For each variable, the change that would move the Lagrangian by the size f of the objective.

        This is f / gⱼ, where gⱼ is the magnitude of the Lagrangian's derivative in xⱼ, or √(f / Pⱼⱼ) where Pⱼⱼ > 0.
        It is huge, and so has no effect, if the objective counts as 0 or if gⱼ·|xⱼ| is not `LARGE`.
        """
        problem = self._problem
        xp = self._xp
        if self._checker.is_standard_form:
            gradient_sizes = self._magnitudes.rows
            quadratic = problem.H
        else:
            gradient_sizes = self._magnitudes.columns
            quadratic = problem.P
        # The error is added so that an objective which is small only by inaccuracy does not give a tiny scale.
        size = self._objective_size + self._objective_error
        is_zero = size <= self._zero_objective
        size = to_backend_scalar(problem.backend, scalar_where(is_zero, float("inf"), scalar_max(size, _TINY)))
        sensitivities = gradient_sizes / size
        if quadratic is not None:
            # gⱼ includes the summands of Px, but these cancel near a minimum, where the curvature decides.
            curvatures = xp.sqrt(abs(quadratic.diagonal()) / size)
            sensitivities = xp.where(curvatures > 0, curvatures, sensitivities)
        sensitivities *= gradient_sizes * abs(self._unmoved) > LARGE
        return 1.0 / xp.maximum(sensitivities, _TINY)

    def _violates_rows(self, rounding: float, rows_clash: bool) -> BatchScalar:
        """Return whether a linear constraint with offsets fails once each xⱼ counts only for its local scale.

        Row i passes if violation ≤ reduced_tol·(|b − Ax|ᵢ + ‖(Aᵢⱼhⱼ)ⱼ‖) + rounding·(magnitude of the row). With
        `rows_clash` that magnitude is the largest of all rows, those of cones included. In the standard form the
        constraints are the equations A'y = −q, which have no slack.
        """
        problem = self._problem
        xp = self._xp
        is_standard_form = self._checker.is_standard_form
        measured = self._checker.residual_vectors(self._point)
        if is_standard_form:
            violation = abs(measured.stationarity)  # |A'y + q|
            sizes = 0.0
            summands = self._magnitudes.columns
        else:
            cones = problem.cones
            slack = measured.point.s - measured.feasibility  # s − (Ax + s − b) = b − Ax
            # An equality is violated by either sign and an inequality by a negative slack. Cones are tested separately.
            violation = abs(slack)
            violation[cones.free :] = xp.maximum(-slack[cones.free :], 0.0)
            violation[cones.n_linear :] = 0.0
            if self._checker.dropped_rows is not None:
                violation[self._checker.dropped_rows] = 0.0
            sizes = abs(slack)
            summands = self._magnitudes.rows
        if rows_clash:
            summands = summands.max(axis=0)
        sizes = sizes + product_magnitudes(problem.A, self._scales, transposed=is_standard_form)
        is_offset = self._is_offset(self._scales)
        has_offsets = product_magnitudes(problem.A, 1.0 * is_offset, transposed=is_standard_form) > 0
        return self._any(has_offsets & (violation > self._reduced_tol * sizes + rounding * summands))

    def _violates_cones(self, rounding: float) -> BatchScalar:
        """Return whether b − Ax is outside a cone with offsets, by too much for its slack.

        A cone passes if its distance ≤ reduced_tol·(smallest of its `_slack_sizes`) + rounding·(its magnitude).
        It has offsets if, in some row, their summands are far larger than the slack. In the standard form the cones
        hold the variables themselves, which are never moved.
        """
        problem = self._problem
        cones = problem.cones
        if self._checker.is_standard_form or cones.n_linear == cones.size:
            return False
        # `project` is onto the dual cone, so by Moreau's decomposition this is the distance of b − Ax from each cone.
        distances = block_norms(cones, problem.project(problem.A.times(self._point.x) - problem.b))
        # The inverse of the norm of the inverses is at most the least entry, and within a factor √(cone's size) of it.
        # So it errs only towards confirming the answer at another origin.
        smallest_parts = 1.0 / block_norms(cones, 1.0 / self._xp.maximum(self._slack_sizes, _TINY))
        allowed = self._reduced_tol * smallest_parts + rounding * block_norms(cones, self._magnitudes.rows)
        # Unlike in `_violates_rows`, only offsets by the scales from the cones count. A variable that is merely large,
        # or whose scale comes from the objective, does not put a cone in doubt.
        offsets = self._variables * self._is_offset(self._scales_from_cones)
        cancels = product_magnitudes(problem.A, offsets) > OFFSET_RATIO * self._slack_sizes
        is_violated = (block_norms(cones, 1.0 * cancels) > 0) & (distances > allowed)
        return self._any(is_violated[cones.n_linear :])

    def _has_inflated_scaling(self) -> BatchScalar:
        """Return whether offsets in cones make up most of the equilibrated b.

        The termination check compares a cone without a constant term with the equilibration's scale, which is then far
        too large. Such a cone may hide a violation although it holds no offset itself.
        """
        problem = self._problem
        # The answer comes from a run, which has left its equilibration scales in the checker.
        assert self._checker.scales is not None
        has_offsets_in_cones = self._any(self._is_offset(self._scales_from_cones))
        # The standard form always returns here, so below the variables are x.
        if not any_problem(has_offsets_in_cones):
            return False
        # Compare b with what it would be at an origin without the offsets, both in units of the equilibration's scales.
        # `new_origin` would remove all the offsets, and not only those in cones, so all are taken out here.
        without_offsets = problem.b - problem.A.times(self._variables * self._is_offset(self._scales))
        row_scales = self._checker.scales.rows[problem.cones.block_of_row]
        before = max_entry(problem.backend, abs(problem.b) / row_scales)
        after = max_entry(problem.backend, abs(without_offsets) / row_scales)
        return has_offsets_in_cones & (before > OFFSET_RATIO * after)

    def _misses_objective(self, rounding: float) -> BatchScalar:
        """Return whether the objective's error is too large beside its value with the constant."""
        error = self._objective_error
        size = self._objective_size
        # The termination check compares with |primal objective| + |dual objective|, which is twice the size.
        allowed = 2 * self._reduced_tol * size + rounding * self._magnitudes.objective
        return (size + error > self._zero_objective) & (error > allowed)
