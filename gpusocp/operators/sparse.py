"""A sparse matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, ConeKernels, Spectral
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
        self._normal_diagonals: dict[ConeKernels, Callable[[Spectral], Array]] = {}

    def matvec(self, x: Array, out: Array) -> None:
        self.tally.products += 1
        self._kernels.matvec(x, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        self.tally.products += 1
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
        if cones not in self._normal_diagonals:
            matrix = self._kernels if self.backend.on_device else self.host
            self._normal_diagonals = {cones: self.backend.normal_diagonal(matrix, cones)}
        product = self.backend.normal_product(self._kernels, cones, jacobian)
        return Normal(self._counted(product)), self._normal_diagonals[cones](jacobian)

    def low_rank(self, cones: ConeKernels, jacobian: Spectral) -> LowRank:
        return square_root_rows(cones, jacobian, self.dense())
