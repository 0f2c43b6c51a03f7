"""The exact diagonal of A'VA for a sparse A, in array code, through sparse maps that are built once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from .aliases import Array
from .protocol import Backend, ConeKernels
from .spectral import SpectralMatrix


def _product(backend: Backend, matrix: sp.csr_array) -> Callable[[Array], Array]:
    kernels = backend.matrix(matrix)

    def times(v: Array) -> Array:
        out = backend.xp.empty(matrix.shape[0])
        kernels.matvec(v, out)
        return out

    return times


class MappedDiagonal:
    """An entry that is alone in its block's part of a column meets only the diagonal of V.

    The others, which share a cone and a column, are summed along each eigenvector before they are squared.
    """

    def __init__(self, matrix: Any, cones: ConeKernels) -> None:
        self._cones, backend = cones, cones.backend
        by_column = matrix.tocsc()
        row, column = by_column.indices, np.repeat(np.arange(matrix.shape[1]), np.diff(by_column.indptr))
        block = np.repeat(np.arange(cones.n_blocks), np.concatenate((np.ones(cones.n_linear, int), cones.sizes)))[row]
        joins_previous = np.zeros(len(row) + 1, bool)
        joins_previous[1:-1] = (block[1:] == block[:-1]) & (column[1:] == column[:-1])
        squares = by_column.data**2
        self._squares = _product(backend, sp.csr_array((squares, row, by_column.indptr), shape=matrix.shape[::-1]))
        shared = np.flatnonzero(joins_previous[:-1] | joins_previous[1:])
        self._has_shared = bool(len(shared))
        if self._has_shared:
            opens = np.flatnonzero(~joins_previous[shared])
            pattern, shape = (row[shared], np.append(opens, len(shared))), (len(opens), matrix.shape[0])
            self._sums = _product(backend, sp.csr_array((by_column.data[shared], *pattern), shape=shape))
            self._square_sums = _product(backend, sp.csr_array((squares[shared], *pattern), shape=shape))
            self._group_block = backend.asarray(block[shared[opens]])
            collect = (np.ones(len(opens)), (column[shared[opens]], np.arange(len(opens))))
            self._collect = _product(backend, sp.csr_array(collect, shape=(matrix.shape[1], len(opens))))

    def __call__(self, jacobian: SpectralMatrix) -> Array:
        cones, eig_mid = self._cones, jacobian.eig_mid
        if cones.n_linear == cones.size:
            return self._squares(eig_mid)
        eig_plus, eig_minus = 0.5 * (jacobian.eig_plus - eig_mid), 0.5 * (jacobian.eig_minus - eig_mid)
        eig_plus[: cones.n_linear], eig_minus[: cones.n_linear] = 0.0, 0.0
        first, second = cones.eigenvectors(jacobian)
        squared = first * first
        diagonal = self._squares(eig_mid[cones.block_of_row] + (eig_plus + eig_minus)[cones.block_of_row] * squared)
        if self._has_shared:
            alone = self._square_sums(squared)
            cross = eig_plus[self._group_block] * (self._sums(first) ** 2 - alone)
            cross += eig_minus[self._group_block] * (self._sums(second) ** 2 - alone)
            diagonal += self._collect(cross)
        return diagonal
