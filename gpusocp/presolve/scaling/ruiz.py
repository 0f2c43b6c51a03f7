"""The last presolve stage: Ruiz equilibration with one factor for each cone, and then b and q scaled to norm 1.

The problem is min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy, with A of shape (m, n) and the slack
s. For positive diagonal D (`rows`) and E (`columns`) and numbers β and γ, the scaled problem, marked by a hat, is

    Â = DAE,   b̂ = Db/β,   q̂ = Eq/γ,   P̂ = (β/γ)·EPE,   Ĥ = (γ/β)·DHD,
    x = β·E·x̂,   y = γ·D·ŷ,   s = β·D⁻¹·ŝ,   objective = βγ times the scaled one.

D is constant on each *block* (one linear row, or one cone), so that it maps the cones onto themselves.

A batch is scaled by the same code. Its vectors have a column for each problem, and a `BatchScalar` is then a host array
with an entry for each, on which the `scalar_*` functions act. `nonzero_or(a, d)` is a, or d where a is 0.
"""

from __future__ import annotations

from dataclasses import replace

from ...algorithm.saddle import Point, SaddleProblem
from ...backends import Array, Backend
from ...backends.batch_scalars import (
    BatchScalar,
    max_entry,
    nonzero_or,
    scalar_max,
    scalar_sqrt,
    scalar_where,
    to_backend_scalar,
)
from ...operators import StoredOperator
from .geometric import geometric_scaling

# Each pass about halves the logarithms of the norms, so this many shrink them about a thousandfold.
RUIZ_PASSES = 10
# Passes stop once every row and column is within this factor of 1: further ones would not change the conditioning.
CONVERGED_FACTOR = 1.2
# Each pass over an operator costs products, and its norms are only estimates.
OPERATOR_PASSES = 3
# New vectors keep the old scaling, and with it the analysed Newton matrix, while their norms are within this factor.
MAX_NORM_CHANGE = 10.0


def _relative_to_largest(norms: Array) -> Array:
    largest = norms.max(axis=0) if len(norms) else 0.0
    # Adding the comparison turns a divisor of 0 into 1, for each problem of a batch.
    return norms / (largest + (largest == 0))


def _scaled_norms(data: SaddleProblem, rows: Array, columns: Array) -> Array:
    """Return the norms of the rows of DAE and then of its columns, with shape (m + n, ...) and with 1 in place of 0.

    They are ∞-norms, or for an operator estimated 2-norms. Each row gets the largest norm in its block. The rows of EPE
    and DHD count too, but only relative to their largest, since the units of the objective are arbitrary.
    """
    xp = data.backend.xp
    # The two arguments of each `norms` method are the diagonal factors on the matrix's left and right.
    row_norms, column_norms = data.A.row_and_column_norms(rows, columns)
    if data.P is not None:
        column_norms = xp.maximum(column_norms, _relative_to_largest(data.P.row_norms(columns, columns)))
    if data.H is not None:
        row_norms = xp.maximum(row_norms, _relative_to_largest(data.H.row_norms(rows, rows)))
    norms = xp.concatenate((data.cones.broadcast_block_max(row_norms), column_norms))
    norms += norms == 0
    return norms


def _equilibrate(data: SaddleProblem, geometric: bool) -> tuple[Array, Array]:
    """Return the diagonals of D and E. Each pass divides every row and column by the square root of its norm.

    The passes start from D = E = I. If `geometric` and the entries are known, they start from the factors that bring
    the nonzero entries of A, b, q and the diagonals of P and H nearest to 1, by least squares on their logarithms. That
    start does not depend on the units of the problem.

    The results have the shapes (m, *batch_shape) and (n, *batch_shape). `batch_shape` is () for a single problem. In a
    batch it is (n_problems,), or (1,) if one column of factors serves all the problems.
    """
    xp = data.backend.xp
    is_explicit = data.matrices.is_explicit  # whether the entries are known, which they are not for an operator
    if geometric and is_explicit:
        # The fit includes b and q, so each problem gets factors of its own even if all share their matrices.
        batch_shape = data.q.shape[1:]
        logs = geometric_scaling(data)  # the logarithms of one factor for each block and each column
        rows = xp.exp(logs.blocks)[data.cones.block_of_row]
        columns = xp.exp(logs.columns)
    else:
        # These factors depend only on the matrices. In a batch, a shared matrix has the `batch_shape` (1,) and any
        # other (n_problems,), so the largest is (1,) only if all are shared.
        batch_shape = max(matrix.batch_shape for matrix in (data.A, data.P, data.H) if matrix is not None)
        rows = xp.ones((len(data.b), *batch_shape))
        columns = xp.ones((len(data.q), *batch_shape))

    for _ in range(RUIZ_PASSES if is_explicit else OPERATOR_PASSES):
        norms = _scaled_norms(data, rows, columns)
        # A problem may have neither rows nor columns left, and an empty array has no maximum.
        if not len(norms):
            break
        has_converged = (norms.max(axis=0) < CONVERGED_FACTOR) & (norms.min(axis=0) > 1 / CONVERGED_FACTOR)
        if has_converged.all():
            break
        divisors = xp.sqrt(norms)
        if batch_shape:
            # A problem that has converged is left alone, so that its scaling does not depend on the others.
            divisors = xp.where(has_converged, 1.0, divisors)
        rows /= divisors[: len(rows)]
        columns /= divisors[len(rows) :]
    return rows, columns


def _norm(backend: Backend, v: Array) -> BatchScalar:
    """Return ‖v‖₂. The entries are divided by the largest first, so that no square overflows."""
    largest = max_entry(backend, abs(v))
    v = v / to_backend_scalar(backend, nonzero_or(largest, 1.0))
    return largest * scalar_sqrt(backend.dots((v, v))[0])


def _mean(backend: Backend, v: Array) -> BatchScalar:
    """Return the mean over the first axis, on the host. Indexing by () turns a 0-d array into a scalar."""
    return backend.to_host(v.sum(axis=0))[()] / max(len(v), 1)


def _sizes_with_curvature(
    variable: BatchScalar, gradient: BatchScalar, curvature: BatchScalar
) -> tuple[BatchScalar, BatchScalar]:
    """Return the expected sizes of a variable z and of the gradient Mz + g of a quadratic in it.

    On entry `variable` is the size that the constraints suggest for z, `gradient` is ‖g‖, and `curvature` is the mean
    norm of M's rows. If the constraints suggest 0, z takes the size ‖g‖/curvature of the unconstrained minimiser, or
    failing that 1. The gradient takes the larger of its two terms.
    """
    unconstrained = scalar_where(curvature > 0, gradient, 0.0) / nonzero_or(curvature, 1.0)
    variable = nonzero_or(nonzero_or(variable, unconstrained), 1.0)
    return variable, scalar_max(gradient, variable * curvature)


def _unscale_point(ops: object, x: Array, y: Array, s: Array, x_scale: Array, y_scale: Array, s_scale: Array) -> tuple:
    """Multiply entry by entry. `Backend.evaluate` runs this as one kernel on a GPU, and supplies the unused `ops`."""
    return x * x_scale, y * y_scale, s * s_scale


class RuizScaling:
    """The scaling of the module's docstring.

    Attributes:
        data: the scaled problem.
        rows, columns: the diagonals of D and E, of shapes (m, ...) and (n, ...).
        objective_scale: βγ.
        point_scales: the factors (βE, γD, βD⁻¹) that take a scaled point to an unscaled one.
    """

    data: SaddleProblem

    def __init__(self, data: SaddleProblem, geometric: bool = False) -> None:
        self._backend = data.backend
        self.rows, self.columns = _equilibrate(data, geometric)
        self._scale_problem(data)

    def normalise_rows(self, data: SaddleProblem) -> bool:
        """Change D so that each block's longest row of Â has the 2-norm 1, and return whether that was done.

        `data` is the unscaled problem again, and the matrices of the old `self.data` are overwritten. The augmented
        Lagrangian penalises a row by the square of its length, so one long row, such as a budget constraint, would
        slow a Krylov method down. An operator is scaled by 2-norms already, and a problem with H is left as it is.
        """
        A = self.data.A
        # With H, D also scales Ĥ, which the lengths of the rows of Â take no account of.
        if not isinstance(A, StoredOperator) or data.H is not None:
            return False
        # `broadcast_block_max` gives each row the largest value in its block. An empty row keeps its factor.
        lengths = self._backend.xp.sqrt(data.cones.broadcast_block_max(A.row_sums(squares=True)))
        self.rows = self.rows / (lengths + (lengths == 0))
        self._scale_problem(data, spare=self.data)
        return True

    def _choose_beta_and_gamma(self, data: SaddleProblem) -> tuple[BatchScalar, BatchScalar]:
        """Return β = ‖Db‖ and γ = ‖Eq‖, adjusted so that a quadratic term is not large after scaling, and never 0."""
        backend = self._backend
        # Any positive β and γ give an equivalent problem, so a mean row norm is a good enough measure of curvature.
        beta, gamma = self._vector_norms
        if data.P is not None:
            # P acts on x, whose size is β, and q is the linear term of its gradient. These are the row norms of EPE.
            curvature = _mean(backend, data.P.row_norms(self.columns, self.columns))
            beta, gamma = _sizes_with_curvature(beta, gamma, curvature)
        if data.H is not None:
            # H acts on y, whose size is γ, and b is the linear term of its gradient.
            curvature = _mean(backend, data.H.row_norms(self.rows, self.rows))
            gamma, beta = _sizes_with_curvature(gamma, beta, curvature)
        return nonzero_or(beta, 1.0), nonzero_or(gamma, 1.0)

    def _scale_problem(self, data: SaddleProblem, spare: SaddleProblem | None = None) -> None:
        """Set β, γ and all that depends on them, for the present D and E. The matrices reuse the memory of `spare`."""
        rows = self.rows
        columns = self.columns
        self._vector_norms = self._norms_of(data.q, data.b)
        beta, gamma = self._choose_beta_and_gamma(data)
        self.objective_scale = beta * gamma
        self._beta = to_backend_scalar(self._backend, beta)
        self._gamma = to_backend_scalar(self._backend, gamma)

        # `M.scaled(left, right, spare)` is diag(left)·M·diag(right).
        spare_A, spare_P, spare_H = (None, None, None) if spare is None else (spare.A, spare.P, spare.H)
        # The numbers β/γ and γ/β must enter once, so they go into the left factor only.
        P = None if data.P is None else data.P.scaled(self._beta / self._gamma * columns, columns, spare_P)
        H = None if data.H is None else data.H.scaled(self._gamma / self._beta * rows, rows, spare_H)
        q, b = self.presolve_vectors(data.q, data.b)
        self.data = replace(data, q=q, A=data.A.scaled(rows, columns, spare_A), b=b, P=P, H=H)
        self.point_scales = Point(self._beta * columns, self._gamma * rows, self._beta / rows)

    def _norms_of(self, q: Array, b: Array) -> tuple[BatchScalar, BatchScalar]:
        """Return ‖Db‖ and ‖Eq‖."""
        return _norm(self._backend, self.rows * b), _norm(self._backend, self.columns * q)

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Return q̂ = Eq/γ and b̂ = Db/β."""
        return self.columns * q / self._gamma, self.rows * b / self._beta

    def can_reuse_for(self, q: Array, b: Array) -> bool:
        """Return whether new vectors are close enough in norm to those for which the scaling was made."""
        # This serves a single problem only. A vector that was 0 passes only if it still is.
        pairs = zip(self._vector_norms, self._norms_of(q, b), strict=True)
        return all(old / MAX_NORM_CHANGE <= new <= old * MAX_NORM_CHANGE for old, new in pairs)

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        """Return (βEx̂, γDŷ, βD⁻¹ŝ), for a point and a direction alike."""
        return Point(*self._backend.evaluate(_unscale_point, *point, *self.point_scales))

    def presolve_point(self, point: Point) -> Point:
        """Return the inverse of `postsolve_point`."""
        scales = self.point_scales
        return Point(point.x / scales.x, point.y / scales.y, point.s / scales.s)
