"""The protocol of what `Backend.matrix` returns for a sparse matrix A. `numpy/matrices.py` is the reference.

The sparse operator calls these kernels for equilibration and to assemble Newton matrices. With A of shape (m, n),
`left` is a row scaling of shape (m,) and `right` a column scaling of shape (n,).
"""

from __future__ import annotations

from typing import Any, Protocol

from .aliases import Array
from .placement import SparseArray
from .protocol import MatrixKernels


class SparseKernels(MatrixKernels, Protocol):
    """A sparse matrix among the arguments or results is a canonical one: SciPy's on the host, and cupyx's on a GPU."""

    @property
    def data(self) -> SparseArray:
        """A on the back end, as CSR or CSC, whichever it was given as."""

    @property
    def csr(self) -> SparseArray:
        """A on the back end, as CSR."""

    def transposed(self) -> SparseKernels:
        """Return the kernels of A'."""

    def maxima(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the largest magnitude in each row, and in each column, of diag(left)·A·diag(right)."""

    def row_maxima(self, left: Array, right: Array) -> Array:
        """Return the first result of `maxima` alone."""

    def row_sums(self, squares: bool) -> Array:
        """Return Σⱼ Aᵢⱼ² for each row if `squares`, and else Σⱼ |Aᵢⱼ|."""

    def column_nnz(self) -> Array:
        """Return the number of stored entries in each column."""

    def entry_rows(self) -> Array:
        """Return the row of each stored entry of `csr`."""

    def scaled(self, left: Array, right: Array, spare: Any = None) -> SparseKernels:
        """Return the kernels of diag(left)·A·diag(right), which shares A's index arrays.

        `spare` is an earlier result of this method that is no longer needed. Its values are overwritten and reused.
        """

    def take_rows(self, rows: Array) -> SparseArray:
        """Return A[rows]."""

    def take_columns(self, columns: Array) -> SparseArray:
        """Return A[:, columns]."""

    def matmat(self, other: Array | SparseArray) -> Any:
        """Return A·other, which is dense if `other` is, and else sparse."""

    def stacked_above(self, bottom: SparseArray) -> SparseArray:
        """Return [A; bottom], where `bottom` is a SciPy matrix on every back end."""
