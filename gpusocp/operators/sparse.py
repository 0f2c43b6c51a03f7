"""A sparse matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, ConeKernels, Spectral, on_device, to_host
from ..backends.numpy.matrices import NumpyMatrix
from .base import LowRank, Normal, Operator
from .dense import square_root_rows


def entry_rows(matrix: sp.csr_array) -> np.ndarray:
    """Return the row of each stored entry."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


class Refillable:
    """A sparse matrix with a fixed pattern, whose entry k is `sources[k]` of a vector that changes."""

    def __init__(self, backend: Backend, pattern: sp.csr_array, sources: np.ndarray) -> None:
        self._xp, self._sources = backend.xp, backend.asarray(sources.astype(np.int64))
        self._matrix = sp.csr_array((np.zeros(len(sources)), pattern.indices, pattern.indptr), shape=pattern.shape)
        kernels: Any = backend.matrix(self._matrix) if backend.on_device else NumpyMatrix(self._matrix)
        self.matvec = kernels.matvec
        self._values = cast(Any, kernels).rows.values if backend.on_device else self._matrix.data

    def fill(self, vector: Array) -> None:
        vector.take(self._sources, out=self._values)

    def times(self, x: Array) -> Array:
        out = self._xp.empty(self._matrix.shape[0])
        self.matvec(x, out)
        return out


class SparseOperator(Operator):
    """Built from a canonical CSR or CSC array of SciPy or, on a device, of cupyx."""

    def __init__(self, backend: Backend, matrix: Any) -> None:
        super().__init__(backend, matrix.shape, matrix.nnz)
        self.stored, self.lives_on_device = matrix, on_device(matrix)
        self._kernels = backend.matrix(matrix)
        self._normal_diagonals: dict[ConeKernels, Callable[[Spectral], Array]] = {}

    @cached_property
    def host(self) -> Any:
        """The matrix as a SciPy array. One that `lives_on_device` is downloaded, so ask only where that pays."""
        return sp.csr_array(to_host(self.stored)) if self.lives_on_device else self.stored

    def matvec(self, x: Array, out: Array) -> None:
        self.tally.products += 1
        self._kernels.matvec(x, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        self.tally.products += 1
        self._kernels.rmatvec(y, out)

    @cached_property
    def _dense(self) -> Array:
        return self.backend.asarray(self.stored.toarray())

    def dense(self) -> Array:
        return self._dense

    @cached_property
    def _diagonal(self) -> Array:
        return self.backend.asarray(self.stored.diagonal())

    def diagonal(self) -> Array:
        return self._diagonal

    @cached_property
    def is_diagonal(self) -> bool:
        return self.entries == int((self.stored.diagonal() != 0).sum())

    def normal(self, cones: ConeKernels, jacobian: Spectral) -> tuple[Normal, Array]:
        if cones not in self._normal_diagonals:
            matrix = self._kernels if self.backend.on_device else self.host
            self._normal_diagonals = {cones: self.backend.normal_diagonal(matrix, cones)}
        product = self.backend.normal_product(self._kernels, cones, jacobian)
        return Normal(self._counted(product)), self._normal_diagonals[cones](jacobian)

    def low_rank(self, cones: ConeKernels, jacobian: Spectral) -> LowRank:
        return square_root_rows(cones, jacobian, self.dense())
