"""A dense or sparse matrix, by NumPy and SciPy."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..aliases import Array


def entry_rows(matrix: sp.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class NumpyMatrix:
    def __init__(self, matrix: Any) -> None:
        self.data = matrix
        self.shape = matrix.shape

    @cached_property
    def _transposed(self) -> Any:
        return self.data.T

    def matvec(self, x: Array, out: Array) -> None:
        out[:] = self.data @ x

    def rmatvec(self, y: Array, out: Array) -> None:
        out[:] = self._transposed @ y


class NumpySparse(NumpyMatrix):
    """The reference for `SparseKernels`."""

    @cached_property
    def csr(self) -> Any:
        return self.data.tocsr()

    def transposed(self) -> NumpySparse:
        return type(self)(self.data.T.tocsr())

    def row_maxima(self, left: Array, right: Array) -> Array:
        return self.maxima(left, right)[0]

    def maxima(self, left: Array, right: Array) -> tuple[Array, Array]:
        sizes = np.abs(self._scaled_values(left, right))
        rows, columns, filled = np.zeros(len(left)), np.zeros(len(right)), np.flatnonzero(np.diff(self.csr.indptr))
        rows[filled] = np.maximum.reduceat(sizes, self.csr.indptr[filled])
        np.maximum.at(columns, self.csr.indices, sizes)
        return rows, columns

    def _with_values(self, values: Array) -> sp.csr_array:
        return sp.csr_array((values, self.csr.indices, self.csr.indptr), shape=self.shape)

    def row_sums(self, squares: bool) -> Array:
        return self._with_values((np.square if squares else np.abs)(self.csr.data)) @ np.ones(self.shape[1])

    @cached_property
    def _column_nnz(self) -> Array:
        return np.bincount(self.csr.indices, minlength=self.shape[1])

    def column_nnz(self) -> Array:
        return self._column_nnz

    def entry_rows(self) -> Array:
        return entry_rows(self.csr)

    def _scaled_values(self, left: Array, right: Array, out: Array = None) -> Array:
        values = np.multiply(self.csr.data, np.repeat(left, np.diff(self.csr.indptr)), out=out)
        values *= right[self.csr.indices]
        return values

    def scaled(self, left: Array, right: Array, spare: Any = None) -> NumpySparse:
        return type(self)(self._with_values(self._scaled_values(left, right, spare and spare.data.data)))

    def take_rows(self, rows: Array) -> Any:
        return self.csr[rows]

    def take_columns(self, columns: Array) -> Any:
        return self.data[:, columns]

    def matmat(self, other: Any) -> Any:
        product = self.csr @ other
        if sp.issparse(product):
            product.sum_duplicates()
        return product

    def stacked_above(self, bottom: sp.csr_array) -> Any:
        return sp.vstack([self.csr, bottom], format="csr")
