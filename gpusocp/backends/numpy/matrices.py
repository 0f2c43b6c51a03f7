"""A dense or sparse matrix A on the host, as `NumpyBackend.matrix` returns it: the reference for the other back ends.

The operators call these kernels for products, and equilibration calls them to measure and scale a sparse A. With A of
shape (m, n), `left` is a row scaling of shape (m,) and `right` a column scaling of shape (n,).
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..aliases import Array, HostArray
from ..placement import SparseArray


def entry_rows(matrix: sp.csr_array) -> HostArray:
    """Return the row of each stored entry, shape (nnz,)."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class NumpyMatrix:
    """The products Ax and A'y. The attribute `data` is A itself, a NumPy array or a SciPy sparse matrix."""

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
    """The `SparseKernels` of a canonical (sorted, without duplicates) CSR or CSC matrix."""

    @cached_property
    def csr(self) -> SparseArray:
        """A in CSR format, which is `data` itself if that is CSR."""
        return self.data.tocsr()

    def transposed(self) -> NumpySparse:
        """Return the kernels of A', stored as CSR."""
        return type(self)(self.data.T.tocsr())

    def row_maxima(self, left: Array, right: Array) -> Array:
        """Return the largest magnitude in each row of diag(left)·A·diag(right)."""
        return self.maxima(left, right)[0]

    def maxima(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the largest magnitude in each row and in each column of diag(left)·A·diag(right), or 0 if empty."""
        magnitudes = np.abs(self._scaled_values(left, right))
        row_maxima = np.zeros(len(left))
        column_maxima = np.zeros(len(right))
        # For an empty row `reduceat` would return the next row's first entry, so those rows are left out.
        nonempty = np.flatnonzero(np.diff(self.csr.indptr))
        row_maxima[nonempty] = np.maximum.reduceat(magnitudes, self.csr.indptr[nonempty])
        np.maximum.at(column_maxima, self.csr.indices, magnitudes)
        return row_maxima, column_maxima

    def _with_values(self, values: Array) -> sp.csr_array:
        """Return the matrix that has the index arrays of `csr` and these values."""
        return sp.csr_array((values, self.csr.indices, self.csr.indptr), shape=self.shape)

    def row_sums(self, squares: bool) -> Array:
        """Return Σⱼ Aᵢⱼ² for each row if `squares`, and else Σⱼ |Aᵢⱼ|."""
        values = np.square(self.csr.data) if squares else np.abs(self.csr.data)
        return self._with_values(values) @ np.ones(self.shape[1])

    @cached_property
    def _column_nnz(self) -> Array:
        return np.bincount(self.csr.indices, minlength=self.shape[1])

    def column_nnz(self) -> Array:
        """Return the number of stored entries in each column."""
        return self._column_nnz

    def entry_rows(self) -> Array:
        """Return the row of each stored entry of `csr`."""
        return entry_rows(self.csr)

    def _scaled_values(self, left: Array, right: Array, out: Array | None = None) -> Array:
        """Return the values of diag(left)·A·diag(right) in the order of `csr`, written to `out` if it is given."""
        values = np.multiply(self.csr.data, np.repeat(left, np.diff(self.csr.indptr)), out=out)
        values *= right[self.csr.indices]
        return values

    def scaled(self, left: Array, right: Array, spare: Any = None) -> NumpySparse:
        """Return the kernels of diag(left)·A·diag(right), which shares A's index arrays.

        `spare` is an earlier result of this method that is no longer needed. Its values are overwritten and reused.
        """
        buffer = None if spare is None else spare.data.data  # the values of its SciPy matrix
        return type(self)(self._with_values(self._scaled_values(left, right, buffer)))

    def take_rows(self, rows: Array) -> SparseArray:
        return self.csr[rows]

    def take_columns(self, columns: Array) -> SparseArray:
        return self.data[:, columns]

    def matmat(self, other: Array | SparseArray) -> Any:
        """Return A·other, which is dense if `other` is, and else a canonical sparse matrix."""
        product = self.csr @ other
        if sp.issparse(product):
            product.sum_duplicates()
        return product

    def stacked_above(self, bottom: sp.csr_array) -> SparseArray:
        """Return the CSR matrix [A; bottom]."""
        return sp.vstack([self.csr, bottom], format="csr")
