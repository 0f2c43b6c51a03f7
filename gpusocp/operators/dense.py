"""A dense matrix A of shape (m, n) as an `Operator`, and the low-rank form of A'VA, which other operators use too.

V, the `jacobian`, is the generalised Jacobian of the projection onto the cones, and A'VA is the matrix of the Newton
system. V is positive semidefinite and block diagonal, and is often 0 on most blocks. A `DiagonalPlusLowRank` is the
matrix diag(diagonal) + R'R − S'S, where R is the first `n_added` of its `rows` and S is the rest.

`row_blocks` splits a matrix into slices of rows, which keeps temporaries small. `xp` is NumPy or CuPy.
"""

from __future__ import annotations

from functools import cached_property
from types import ModuleType
from typing import Any

from ..backends import Array, Backend, ConeKernels, SpectralMatrix
from ..backends.row_blocks import row_blocks
from .base import DiagonalPlusLowRank, NormalProduct
from .stored import StoredOperator


def square_root_rows(cones: ConeKernels, jacobian: SpectralMatrix, matrix: Array) -> DiagonalPlusLowRank:
    """Return A'VA as R'R, where A is the C-ordered `matrix` and R is V^½·A without the blocks on which V is 0."""
    rows = cones.sqrt_jacobian_rows(jacobian, matrix)
    return DiagonalPlusLowRank(cones.backend.xp.zeros(matrix.shape[1]), rows, n_added=len(rows))


def low_rank_normal(backend: Backend, matrix: DiagonalPlusLowRank) -> tuple[NormalProduct, Array]:
    """Return the product with diag(d) + R'R − S'S, in which d is the `shift`, and the diagonal of that matrix.

    A `NormalProduct` stands for product(x) + shift·x. Here `low_rank_product` applies rows'·diag(signs)·rows.
    """
    xp = backend.xp
    signs = xp.ones(len(matrix.rows))
    signs[matrix.n_added :] = -1.0
    R = matrix.rows[: matrix.n_added]
    S = matrix.rows[matrix.n_added :]
    diagonal = matrix.diagonal + xp.einsum("ij,ij->j", R, R) - xp.einsum("ij,ij->j", S, S)
    return NormalProduct(backend.low_rank_product(matrix.rows, signs), shift=matrix.diagonal), diagonal


def _row_and_column_maxima(xp: ModuleType, left: Array, matrix: Array, right: Array) -> tuple[Array, Array]:
    """Return the largest magnitude in each row and each column of diag(left)·matrix·diag(right), for factors ≥ 0."""
    row_maxima = xp.zeros(len(left))
    column_maxima = xp.zeros(len(right))
    for row_block in row_blocks(matrix):
        # This is a new array, so it can be scaled in place.
        magnitudes = xp.abs(matrix[row_block])
        magnitudes *= right
        magnitudes *= left[row_block, None]
        row_maxima[row_block] = magnitudes.max(axis=1)
        xp.maximum(column_maxima, magnitudes.max(axis=0), out=column_maxima)
    return row_maxima, column_maxima


class DenseOperator(StoredOperator):
    """A float64 matrix in C or Fortran order. `Operator` and `StoredOperator` specify its methods."""

    def __init__(self, backend: Backend, matrix: Array) -> None:
        super().__init__(backend, matrix)
        self._matrix = self._kernels.data  # on the back end, in the order in which it was given

    @cached_property
    def _c_ordered(self) -> Array:
        return self.backend.asarray(self._matrix)

    def dense(self) -> Array:
        return self._c_ordered

    def diagonal(self) -> Array:
        return self.backend.xp.diag(self._matrix).copy()

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        """Return the product with A'VA and its diagonal, both from R = V^½·A, which is formed once."""
        normal, diagonal = low_rank_normal(self.backend, self.normal_low_rank(cones, jacobian))
        # This product bypasses `matvec` and `rmatvec`, so `_counted` adds it to the operator's count of products.
        return normal._replace(product=self._counted(normal.product)), diagonal

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        return square_root_rows(cones, jacobian, self.dense())

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the ∞-norms of the rows and of the columns of diag(left)·A·diag(right)."""
        xp = self.backend.xp
        if self._matrix.flags.c_contiguous:
            return _row_and_column_maxima(xp, left, self._matrix, right)
        # A Fortran-ordered matrix is read as its transpose, whose row blocks are contiguous.
        column_maxima, row_maxima = _row_and_column_maxima(xp, right, self._matrix.T, left)
        return row_maxima, column_maxima

    def scaled(self, left: Array, right: Array, spare: Any = None) -> DenseOperator:
        """Return diag(left)·A·diag(right) in C order, in the memory of the earlier result `spare` if one is given."""
        xp = self.backend.xp
        # `stored` is an operator's own matrix, so `spare` must not be used afterwards.
        result = spare.stored if isinstance(spare, DenseOperator) else xp.empty(self.shape)
        xp.multiply(self._matrix, right, out=result)
        result *= left[:, None]
        return DenseOperator(self.backend, result)

    def nonzeros(self) -> tuple[Array, Array, Array]:
        """Return the row, the column and the value of each entry that is not 0, row by row."""
        rows, columns = self.backend.xp.nonzero(self._matrix)
        # `nonzero` returns strided views, and `asarray` makes them contiguous.
        return self.backend.asarray(rows), self.backend.asarray(columns), self._matrix[rows, columns]

    def row_sums(self, squares: bool = False) -> Array:
        """Return Σⱼ |A[i, j]| for each row i, or with `squares` Σⱼ A[i, j]²."""
        xp = self.backend.xp
        magnitude = xp.square if squares else xp.abs
        sums = xp.zeros(self.shape[0])
        for row_block in row_blocks(self._matrix):
            sums[row_block] = magnitude(self._matrix[row_block]).sum(axis=1)
        return sums

    def column_nnz(self) -> Array:
        return self.backend.xp.count_nonzero(self._matrix, axis=0)

    def take_rows(self, rows: Array) -> DenseOperator:
        return DenseOperator(self.backend, self._matrix[rows])

    def dense_columns(self, columns: Array) -> Array:
        return self._matrix[:, columns]

    def transposed(self) -> DenseOperator:
        return DenseOperator(self.backend, self._matrix.T)
