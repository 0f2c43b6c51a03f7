"""A dense matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from ..backends import Array, Backend, ConeKernels, Spectral
from ..backends.strips import strips
from .base import LowRank, Normal
from .stored import Stored


def square_root_rows(cones: ConeKernels, jacobian: Spectral, matrix: Array) -> LowRank:
    """Return A'VA as R'R."""
    rows = cones.root_rows(jacobian, matrix)
    return LowRank(cones.backend.xp.zeros(matrix.shape[1]), rows, len(rows))


def low_rank_normal(backend: Backend, matrix: LowRank) -> tuple[Normal, Array]:
    """Return the product with a low-rank matrix, and its diagonal."""
    xp = backend.xp
    signs = xp.ones(len(matrix.rows))
    signs[matrix.added :] = -1.0
    added, removed = matrix.rows[: matrix.added], matrix.rows[matrix.added :]
    diagonal = matrix.diagonal + xp.einsum("ij,ij->j", added, added) - xp.einsum("ij,ij->j", removed, removed)
    return Normal(backend.low_rank_product(matrix.rows, signs), matrix.diagonal), diagonal


def _maxima(xp: Any, left: Array, matrix: Array, right: Array) -> tuple[Array, Array]:
    rows, columns = xp.zeros(len(left)), xp.zeros(len(right))
    for strip in strips(matrix):
        sizes = xp.abs(matrix[strip])
        sizes *= right
        sizes *= left[strip, None]
        rows[strip] = sizes.max(axis=1)
        xp.maximum(columns, sizes.max(axis=0), out=columns)
    return rows, columns


class DenseOperator(Stored):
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

    def normal(self, cones: ConeKernels, jacobian: Spectral) -> tuple[Normal, Array]:
        normal, diagonal = low_rank_normal(self.backend, self.low_rank(cones, jacobian))
        return normal._replace(product=self._counted(normal.product)), diagonal

    def low_rank(self, cones: ConeKernels, jacobian: Spectral) -> LowRank:
        return square_root_rows(cones, jacobian, self.dense())

    def magnitudes(self, left: Array, right: Array) -> tuple[Array, Array]:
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
        for strip in strips(self._matrix):
            sums[strip] = (xp.square if squares else xp.abs)(self._matrix[strip]).sum(axis=1)
        return sums

    def column_lengths(self) -> Array:
        return self.backend.xp.count_nonzero(self._matrix, axis=0)

    def take_rows(self, rows: Array) -> DenseOperator:
        return DenseOperator(self.backend, self._matrix[rows])

    def dense_columns(self, columns: Array) -> Array:
        return self._matrix[:, columns]

    def transposed(self) -> DenseOperator:
        return DenseOperator(self.backend, self._matrix.T)
