"""`StoredOperator`: a matrix whose entries are in memory, whether dense or sparse, on the host or on a GPU.

Beyond the products of `Operator`, it has what presolve and scaling need of the entries. `dense.py` and `sparse.py`
implement it. The matrix is called A and has the shape (m, n).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, MatrixKernels, is_sparse, on_device, to_host
from ..backends.placement import SparseArray
from ..backends.sparse import SparseKernels
from .base import Operator


class StoredOperator(Operator):
    """A matrix with its entries on the back end.

    The vectors, indices and matrices that its methods take and return are on the back end too, so a matrix from the
    host is uploaded only once. A sparse matrix on a GPU may store zeros, which count as entries.

    Attributes
    ----------
    stored : array or sparse array
        The matrix as it was given, which may be on the host although the back end is a GPU.
    """

    def __init__(self, backend: Backend, matrix: Array | SparseArray, kernels: MatrixKernels | None = None) -> None:
        """Move `matrix` to the back end, unless `kernels` already holds it there."""
        entries = cast(SparseArray, matrix).nnz if is_sparse(matrix) else matrix.size
        super().__init__(backend, matrix.shape, entries)
        self.stored: Any = matrix
        self.lives_on_device = on_device(matrix)
        # These compute the products, and their `data` is the matrix on the back end.
        self._kernels: Any = backend.matrix(matrix) if kernels is None else kernels

    @cached_property
    def host(self) -> Any:
        """The matrix as a NumPy or SciPy array. If it `lives_on_device`, this downloads it, which is expensive."""
        if not self.lives_on_device:
            return self.stored
        matrix: Any = to_host(self.stored)
        if not is_sparse(matrix):
            return matrix
        # cupyx returns SciPy's older `csr_matrix` or `csc_matrix`, for which `*` is a matrix product.
        array_class = getattr(sp, f"{matrix.format}_array")
        return array_class(matrix)

    def matvec(self, x: Array, out: Array) -> None:
        self.matvec_counter.products += 1
        self._kernels.matvec(x, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        self.matvec_counter.products += 1
        self._kernels.rmatvec(y, out)

    def nonzeros(self) -> tuple[Array, Array, Array]:
        """Return the row, the column and the value of each entry that is not 0, row by row. Do not change them."""
        raise NotImplementedError

    def entrywise(self, function: Callable[[Array], Array]) -> StoredOperator:
        """Return the matrix with `function` applied to each entry. It must map 0 to 0, since zeros may be skipped."""
        if not is_sparse(self.stored):
            return type(self)(self.backend, function(self.dense()))
        matrix = self._kernels.data
        # The result shares the index arrays. `_kernels.data` is used since `stored` may still be on the host.
        arrays = function(matrix.data), matrix.indices, matrix.indptr
        return type(self)(self.backend, type(matrix)(arrays, shape=matrix.shape))

    def row_sums(self, squares: bool = False) -> Array:
        """Return Σⱼ |A[i, j]| for each row i, or with `squares` Σⱼ A[i, j]²."""
        raise NotImplementedError

    def column_nnz(self) -> Array:
        """Return the number of nonzero entries in each column, or of stored ones for a sparse matrix."""
        raise NotImplementedError

    def take_rows(self, rows: Array) -> StoredOperator:
        """Return A[rows], for an array of indices."""
        raise NotImplementedError

    def dense_columns(self, columns: Array) -> Array:
        """Return A[:, columns] as a dense array."""
        raise NotImplementedError

    def transposed(self) -> StoredOperator:
        """Return A'."""
        raise NotImplementedError

    def scaled(self, left: Array, right: Array, spare: Any = None) -> StoredOperator:
        """Return diag(left)·A·diag(right). `spare` is an earlier result of this method, which may be overwritten."""
        raise NotImplementedError

    def left_multiplied(self, row_map: sp.csr_array, both_sides: bool = False) -> StoredOperator:
        """Return L·A for the host matrix L = `row_map`, or with `both_sides` L·A·L' for a symmetric A.

        The result is dense or sparse as A is.
        """
        backend = self.backend
        if (np.diff(row_map.indptr) == 1).all():
            # With one entry in each row, L only selects and scales rows, which needs no sparse product or workspace.
            product = self.take_rows(backend.asarray(row_map.indices))
            if (row_map.data != 1).any():
                product = product.scaled(backend.asarray(row_map.data), backend.xp.ones(self.shape[1]))
        else:
            # `backend.matrix` moves L to the back end, where `matmat` multiplies it by a dense or a sparse matrix.
            L = cast(SparseKernels, backend.matrix(row_map))
            product = type(self)(backend, L.matmat(self._kernels.data))
        if both_sides:
            # As A is symmetric, L·A·L' = L·(L·A)'.
            return product.transposed().left_multiplied(row_map)
        return product
