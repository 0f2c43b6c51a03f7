"""A sparse matrix."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, ConeKernels, Spectral
from ..cones.jacobian import eigenvectors
from .base import LowRank, Normal, Operator
from .dense import square_root_rows


def entry_rows(matrix: sp.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class SparseOperator(Operator):
    """Built from a canonical SciPy CSR or CSC array, which stays on the host for the sparse factorisation."""

    def __init__(self, backend: Backend, matrix: Any) -> None:
        super().__init__(backend, matrix.shape, matrix.nnz)
        self.host = matrix
        self._kernels = backend.matrix(matrix)
        self._diagonal_map: _NormalDiagonal | None = None

    def matvec(self, x: Array, out: Array) -> None:
        self._kernels.matvec(x, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        self._kernels.rmatvec(y, out)

    @cached_property
    def _dense(self) -> Array:
        return self.backend.asarray(self.host.toarray())

    def dense(self) -> Array:
        return self._dense

    @cached_property
    def _diagonal(self) -> Array:
        return self.backend.asarray(self.host.diagonal())

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def is_diagonal(self) -> bool:
        return self.host.nnz == np.count_nonzero(self.host.diagonal())

    def normal(self, cones: ConeKernels, jacobian: Spectral) -> tuple[Normal, Array]:
        if self._diagonal_map is None or self._diagonal_map.cones is not cones:
            self._diagonal_map = _NormalDiagonal(self.host.tocsr(), cones)
        return Normal(self.backend.normal_product(self._kernels, cones, jacobian)), self._diagonal_map(jacobian)

    def low_rank(self, cones: ConeKernels, jacobian: Spectral) -> LowRank:
        return square_root_rows(cones, jacobian, self.dense())


class _NormalDiagonal:
    """The exact diagonal of A'VA, through maps that are built once.

    Entries that are alone in their block's part of a column meet only the diagonal of V. The others, which share a
    cone and a column, are summed along each eigenvector before they are squared.
    """

    def __init__(self, matrix: sp.csr_array, cones: ConeKernels) -> None:
        self.cones = cones
        backend = cones.backend
        by_column = matrix.tocsc()
        row, column = by_column.indices, entry_rows(by_column.T)
        block = np.repeat(np.arange(cones.blocks), np.concatenate((np.ones(cones.linear, int), cones.sizes)))[row]
        joins_previous = np.zeros(len(row) + 1, bool)
        joins_previous[1:-1] = (block[1:] == block[:-1]) & (column[1:] == column[:-1])
        squares = sp.csr_array((by_column.data**2, row, by_column.indptr), shape=matrix.shape[::-1])
        self._squares = SparseOperator(backend, squares)
        shared = np.flatnonzero(joins_previous[:-1] | joins_previous[1:])
        self._has_shared = bool(len(shared))
        if self._has_shared:
            opens = np.flatnonzero(~joins_previous[shared])
            pattern, shape = (row[shared], np.append(opens, len(shared))), (len(opens), matrix.shape[0])
            self._sums = SparseOperator(backend, sp.csr_array((by_column.data[shared], *pattern), shape=shape))
            self._square_sums = SparseOperator(backend, sp.csr_array((squares.data[shared], *pattern), shape=shape))
            self._group_block = backend.asarray(block[shared[opens]])
            collect = (np.ones(len(opens)), (column[shared[opens]], np.arange(len(opens))))
            self._collect = SparseOperator(backend, sp.csr_array(collect, shape=(matrix.shape[1], len(opens))))

    def __call__(self, jacobian: Spectral) -> Array:
        cones, bulk = self.cones, jacobian.bulk
        if cones.linear == cones.size:
            return self._squares.times(bulk)
        upper, lower = 0.5 * (jacobian.upper - bulk), 0.5 * (jacobian.lower - bulk)
        upper[: cones.linear], lower[: cones.linear] = 0.0, 0.0
        first, second = eigenvectors(cones, jacobian)
        squared = first * first
        diagonal = self._squares.times(bulk[cones.owner] + (upper + lower)[cones.owner] * squared)
        if self._has_shared:
            alone = self._square_sums.times(squared)
            cross = upper[self._group_block] * (self._sums.times(first) ** 2 - alone)
            cross += lower[self._group_block] * (self._sums.times(second) ** 2 - alone)
            diagonal += self._collect.times(cross)
        return diagonal
