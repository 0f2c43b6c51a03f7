"""Geometric scaling: bringing all the data as near to 1 as possible, by least squares on the logarithms.

This is the method of Curtis and Reid (1972), with the vectors and the diagonals of the quadratic terms included. Unlike
Ruiz equilibration, which it can precede, its result does not depend on the units of the problem. With the logarithms r
of the row factors, c of the column factors and o of the objective's factor, it minimises half of

    Σ (log|Aᵢⱼ| + rᵢ + cⱼ)² + Σ (log|bᵢ| + rᵢ)² + Σ (log Hᵢᵢ + 2rᵢ − o)²
                            + Σ (log|qⱼ| + cⱼ + o)² + Σ (log Pⱼⱼ + 2cⱼ + o)²,

where each sum is over nonzero entries, and A has shape (m, n). The rows of a *block* (one linear row, or one cone) have
one factor. A rotated, exponential or power cone may also have a `log_scale` t, which adds −t and t at its two
sign-constrained entries u and v. So r = blocks[block_of_row] + Lt, where L is `automorphism.log_row_scaling`.

In the form ½‖Jz + d‖², the unknown z stacks the fields of `LogScales`, and d holds the logarithms of the data. In a
batch every vector has a further last axis, with a column for each problem.
"""

from __future__ import annotations

from typing import NamedTuple, cast

from ...algorithm.saddle import SaddleProblem
from ...backends import Array
from ...linsys.cg import conjugate_gradients
from ...operators import Operator, StoredOperator

# The factors need only be right to within a small multiple, so the gradient may keep this norm.
TOLERANCE = 0.01
# Each step of conjugate gradients costs a pair of products.
MAX_STEPS = 200


class LogScales(NamedTuple):
    """The unknowns of the fit, which are the logarithms of the factors."""

    blocks: Array  # shape (n_blocks,)
    log_scale: Array  # t, shape (n_cones,), or empty if it is not fitted
    columns: Array  # c, shape (n,)
    objective: Array  # o, shape (1,)


class _LeastSquaresTerms(NamedTuple):
    """A number for each term of the sum of squares. Those of A's entries are given only as sums by row and column."""

    A_by_row: Array  # shape (m,)
    A_by_column: Array  # shape (n,)
    b: Array  # shape (m,)
    H: Array  # shape (m,)
    q: Array  # shape (n,)
    P: Array  # shape (n,)


def _diagonal_or_zeros(matrix: Operator | None, like: Array) -> Array:
    """Return the diagonal of P or H in the shape of the vector `like`, which has a column for each problem."""
    return 0.0 * like if matrix is None else matrix.diagonal() + 0.0 * like


def _nonzero_indicator(values: Array) -> Array:
    return 1.0 * (values != 0)


class _LogLeastSquares:
    """The gradient J'd and the Hessian J'J of the module's objective, without forming J."""

    def __init__(self, data: SaddleProblem, is_fitted: Array | None) -> None:
        """Find which terms the sum has. `is_fitted` marks the cones whose t is an unknown, and is None if none is."""
        self._data = data
        self._xp = data.backend.xp
        self._is_fitted = is_fitted
        self._n_log_scales = 0 if is_fitted is None else len(is_fitted)
        self._A = cast(StoredOperator, data.A)
        self._pattern = self._A.entrywise(_nonzero_indicator)  # A with 1 in place of each nonzero entry
        self._row_ones = self._xp.ones(data.b.shape)
        row_counts, column_counts = self._row_and_column_sums(self._pattern)
        P = _diagonal_or_zeros(data.P, data.q)
        H = _diagonal_or_zeros(data.H, data.b)

        # The fit would bring a constant in an otherwise empty row to 1, however small it is. If it is only rounding and
        # has the wrong sign, that would make the problem plainly infeasible. So it is left out wherever its row can be
        # scaled on its own. A cost in an otherwise empty column always can, and of either sign would make the problem
        # unbounded, so all of those are left out.
        is_left_out = self._may_have_wrong_sign() & (row_counts + abs(H) == 0)
        b = data.b * ~is_left_out
        q = data.q * (column_counts + abs(P) > 0)
        self._vectors = (b, H, q, P)
        self._term_counts = _LeastSquaresTerms(row_counts, column_counts, *map(_nonzero_indicator, self._vectors))

    def _may_have_wrong_sign(self) -> Array:
        """Mark the rows that can be scaled on their own and where bᵢ alone could violate the cone.

        These are the u and v with bᵢ < 0, if t is fitted. Without t they share their cone's factor, as its other rows
        always do. A positive one is kept, since it is a real constant such as the 1 in x² ≤ t·1. Linear rows are marked
        whatever their sign: an equation is violated by either, and the factor of an empty row affects no other term.
        """
        data = self._data
        mask = self._xp.zeros(data.b.shape, bool)
        if self._n_log_scales:
            for rows in (data.automorphism.u_rows, data.automorphism.v_rows):
                mask[rows] = data.b[rows] < 0
        mask[: data.cones.n_linear] = True  # the linear rows come first
        return mask

    def _row_and_column_sums(self, matrix: Operator) -> tuple[Array, Array]:
        return matrix.times(self._xp.ones(self._data.q.shape)), matrix.transposed_times(self._row_ones)

    def _log_abs(self, values: Array) -> Array:
        """Return log|v|, with 0 where v is 0."""
        return self._xp.log(abs(values) + (values == 0))

    def _transposed_jacobian_times(self, terms: _LeastSquaresTerms, squared: bool = False) -> Array:
        """Return J'·terms: for each unknown, the sum of the terms that it occurs in, times its coefficient there.

        If `squared`, the coefficients are squared first. Applied to the counts of the terms, that gives diag(J'J).
        """
        cones = self._data.cones
        diagonal_coefficient = 4.0 if squared else 2.0  # of rᵢ in the term of Hᵢᵢ, and of cⱼ in that of Pⱼⱼ
        objective_coefficient = 1.0 if squared else -1.0  # of o in the term of Hᵢᵢ

        rows = terms.A_by_row + terms.b + diagonal_coefficient * terms.H
        # The sum over each block is its first row (`heads`) plus the sum over its other rows (`tail_dots` with ones).
        blocks = rows[cones.heads] + cones.tail_dots(rows, self._row_ones)
        log_scale = rows[:0]  # empty, unless some t is an unknown
        if self._n_log_scales:
            # This is L'·rows, with L's entries squared if `squared`, and 0 for the cones that keep t = 0.
            log_scale = self._is_fitted * self._data.automorphism.log_row_scaling_adjoint(rows, squared=squared)
        columns = terms.A_by_column + terms.q + diagonal_coefficient * terms.P
        cost_sum = (terms.q + terms.P).sum(axis=0, keepdims=True)
        objective = cost_sum + objective_coefficient * terms.H.sum(axis=0, keepdims=True)
        return self._xp.concatenate((blocks, log_scale, columns, objective))

    def split(self, z: Array) -> LogScales:
        """Return views of the four parts of the stacked unknowns."""
        n_blocks = self._data.cones.n_blocks
        first_column = n_blocks + self._n_log_scales
        return LogScales(z[:n_blocks], z[n_blocks:first_column], z[first_column:-1], z[-1:])

    def gradient_at_zero(self) -> Array:
        """Return J'd."""
        by_row, by_column = self._row_and_column_sums(self._A.entrywise(self._log_abs))
        return self._transposed_jacobian_times(
            _LeastSquaresTerms(by_row, by_column, *map(self._log_abs, self._vectors))
        )

    def hessian_diagonal(self) -> Array:
        """Return diag(J'J)."""
        return self._transposed_jacobian_times(self._term_counts, squared=True)

    def hessian_times(self, z: Array) -> Array:
        """Return J'(Jz). The entries of Jz are the terms of the module's formula without their logarithms."""
        blocks, log_scale, c, o = self.split(z)
        counts = self._term_counts
        within_cones = self._data.automorphism.log_row_scaling(log_scale) if len(log_scale) else 0.0
        r = blocks[self._data.cones.block_of_row] + within_cones
        terms = _LeastSquaresTerms(
            A_by_row=counts.A_by_row * r + self._pattern.times(c),
            A_by_column=counts.A_by_column * c + self._pattern.transposed_times(r),
            b=counts.b * r,
            H=counts.H * (2 * r - o),
            q=counts.q * (c + o),
            P=counts.P * (2 * c + o),
        )
        return self._transposed_jacobian_times(terms)


def geometric_scaling(data: SaddleProblem, is_fitted: Array | None = None) -> LogScales:
    """Solve J'Jz = −J'd by diagonally preconditioned conjugate gradients. The matrices must have known entries.

    `is_fitted`, of shape (n_cones, ...), is 1 for each rotated, exponential or power cone whose t is an unknown, and 0
    for one that keeps t = 0. None fits no t at all.
    """
    backend = data.backend
    fit = _LogLeastSquares(data, is_fitted)
    rhs = -fit.gradient_at_zero()
    # An unknown that occurs in no term has a zero on the diagonal.
    preconditioner = backend.xp.maximum(fit.hessian_diagonal(), 1.0)
    result = conjugate_gradients(backend, fit.hessian_times, rhs, TOLERANCE, MAX_STEPS, preconditioner)
    return fit.split(result.solution)
