"""What a back end's `matrix` offers for a sparse matrix, beside its two products."""

from __future__ import annotations

from typing import Any, Protocol

from .aliases import Array
from .protocol import MatrixKernels


class SparseKernels(MatrixKernels, Protocol):
    """A matrix among the arguments or results is a canonical SciPy one on the host, and a cupyx one on a GPU."""

    @property
    def data(self) -> Any:
        """The matrix on the back end, by rows or by columns as it was given."""

    @property
    def csr(self) -> Any: ...

    def transposed(self) -> SparseKernels: ...

    def maxima(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return the largest magnitude in each row, and in each column, of diag(left)·matrix·diag(right)."""

    def row_maxima(self, left: Array, right: Array) -> Array: ...

    def row_sums(self, squares: bool) -> Array: ...

    def column_nnz(self) -> Array: ...

    def entry_rows(self) -> Array:
        """Return the row of each entry of `csr`."""

    def scaled(self, left: Array, right: Array, spare: Any = None) -> SparseKernels:
        """Return diag(left)·matrix·diag(right), on the same indices and in the values of the earlier result `spare`."""

    def take_rows(self, rows: Array) -> Any: ...

    def take_columns(self, columns: Array) -> Any: ...

    def matmat(self, other: Any) -> Any:
        """Return the product with a dense or sparse matrix."""

    def stacked_above(self, bottom: Any) -> Any:
        """Return the matrix with the rows of a SciPy one below it."""
