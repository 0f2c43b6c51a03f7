"""A dense matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ..backends import Array, Backend, ConeKernels, SpectralMatrix
from ..backends.row_blocks import row_blocks
from .base import DiagonalPlusLowRank, NormalProduct
from .stored import StoredOperator


def square_root_rows(cones: ConeKernels, jacobian: SpectralMatrix, matrix: Array) -> DiagonalPlusLowRank:
    """Return A'VA as R'R."""
    rows = cones.sqrt_jacobian_rows(jacobian, matrix)
    return DiagonalPlusLowRank(cones.backend.xp.zeros(matrix.shape[1]), rows, len(rows))


def low_rank_normal(backend: Backend, matrix: DiagonalPlusLowRank) -> tuple[NormalProduct, Array]:
    """Return the product with a low-rank matrix, and its diagonal."""
    xp = backend.xp
    signs = xp.ones(len(matrix.rows))
    signs[matrix.n_added :] = -1.0
    added, removed = matrix.rows[: matrix.n_added], matrix.rows[matrix.n_added :]
    diagonal = matrix.diagonal + xp.einsum("ij,ij->j", added, added) - xp.einsum("ij,ij->j", removed, removed)
    return NormalProduct(backend.low_rank_product(matrix.rows, signs), matrix.diagonal), diagonal


def _maxima(xp: Any, left: Array, matrix: Array, right: Array) -> tuple[Array, Array]:
    rows, columns = xp.zeros(len(left)), xp.zeros(len(right))
    for row_block in row_blocks(matrix):
        sizes = xp.abs(matrix[row_block])
        sizes *= right
        sizes *= left[row_block, None]
        rows[row_block] = sizes.max(axis=1)
        xp.maximum(columns, sizes.max(axis=0), out=columns)
    return rows, columns


class DenseOperator(StoredOperator):
    def __init__(self, backend: Backend, matrix: Array) -> None:
        super().__init__(backend, matrix)
        self._matrix = self._kernels.data  # in either order, as it was given

    @cached_property
    def _c_ordered(self) -> Array:
        return self.backend.asarray(self._matrix)

    def dense(self) -> Array:
        return self._c_ordered

    def diagonal(self) -> Array:
        return self.backend.xp.diag(self._matrix).copy()

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        normal, diagonal = low_rank_normal(self.backend, self.normal_low_rank(cones, jacobian))
        return normal._replace(product=self._counted(normal.product)), diagonal

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        return square_root_rows(cones, jacobian, self.dense())

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        if self._matrix.flags.c_contiguous:
            return _maxima(self.backend.xp, left, self._matrix, right)
        return _maxima(self.backend.xp, right, self._matrix.T, left)[::-1]

    def scaled(self, left: Array, right: Array, spare: Any = None) -> DenseOperator:
        xp = self.backend.xp
        result = xp.multiply(self._matrix, right, out=spare.stored if spare else xp.empty(self.shape))
        result *= left[:, None]
        return DenseOperator(self.backend, result)

    def nonzeros(self) -> tuple[Array, Array, Array]:
        rows, columns = self.backend.xp.nonzero(self._matrix)
        return self.backend.asarray(rows), self.backend.asarray(columns), self._matrix[rows, columns]

    def row_sums(self, squares: bool = False) -> Array:
        xp = self.backend.xp
        sums = xp.zeros(self.shape[0])
        for row_block in row_blocks(self._matrix):
            sums[row_block] = (xp.square if squares else xp.abs)(self._matrix[row_block]).sum(axis=1)
        return sums

    def column_nnz(self) -> Array:
        return self.backend.xp.count_nonzero(self._matrix, axis=0)

    def take_rows(self, rows: Array) -> DenseOperator:
        return DenseOperator(self.backend, self._matrix[rows])

    def dense_columns(self, columns: Array) -> Array:
        return self._matrix[:, columns]

    def transposed(self) -> DenseOperator:
        return DenseOperator(self.backend, self._matrix.T)
