"""A matrix whose entries are at hand: what a reformulation may ask of it, dense or sparse, on the host or on a GPU."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, is_sparse, on_device, to_host
from .base import Operator


class StoredOperator(Operator):
    """Vectors, indices and new matrices lie on the back end, so a matrix from the host is uploaded once.

    A sparse matrix on a GPU may store zeros, which count in the lengths of its rows and columns.
    """

    def __init__(self, backend: Backend, matrix: Any, kernels: Any = None) -> None:
        super().__init__(backend, matrix.shape, matrix.nnz if is_sparse(matrix) else matrix.size)
        self.stored, self.lives_on_device = matrix, on_device(matrix)
        self._kernels: Any = kernels or backend.matrix(matrix)

    @cached_property
    def host(self) -> Any:
        """The matrix as a NumPy or SciPy array. One that `lives_on_device` is downloaded: ask only where that pays."""
        if not self.lives_on_device:
            return self.stored
        matrix = to_host(self.stored)
        return getattr(sp, f"{matrix.format}_array")(matrix) if is_sparse(matrix) else matrix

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
        """Return the matrix with a function, which must keep 0, applied to each entry."""
        matrix = self._kernels.data if is_sparse(self.stored) else self.dense()
        if not is_sparse(matrix):
            return type(self)(self.backend, function(matrix))
        parts = function(matrix.data), matrix.indices, matrix.indptr
        return type(self)(self.backend, type(matrix)(parts, shape=matrix.shape))

    def row_sums(self, squares: bool = False) -> Array:
        """Return the sum of the magnitudes in each row, or of their squares."""
        raise NotImplementedError

    def column_nnz(self) -> Array:
        """Return the number of entries in each column."""
        raise NotImplementedError

    def take_rows(self, rows: Array) -> StoredOperator:
        raise NotImplementedError

    def dense_columns(self, columns: Array) -> Array:
        raise NotImplementedError

    def transposed(self) -> StoredOperator:
        raise NotImplementedError

    def scaled(self, left: Array, right: Array, spare: Any = None) -> StoredOperator:
        raise NotImplementedError

    def left_multiplied(self, row_map: sp.csr_array, both_sides: bool = False) -> StoredOperator:
        backend = self.backend
        if (np.diff(row_map.indptr) == 1).all():  # a gather needs none of a sparse product's time and workspace
            once = self.take_rows(backend.asarray(row_map.indices))
            if (row_map.data != 1).any():
                once = once.scaled(backend.asarray(row_map.data), backend.xp.ones(self.shape[1]))
        else:
            left: Any = backend.matrix(row_map)
            once = type(self)(backend, left.matmat(self._kernels.data))
        return once.transposed().left_multiplied(row_map) if both_sides else once
