"""A sparse matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, ConeKernels, SpectralMatrix, to_host
from ..backends.numpy.matrices import NumpyMatrix
from ..backends.numpy.matrices import entry_rows as entry_rows
from ..backends.sparse import SparseKernels
from .base import DiagonalPlusLowRank, NormalProduct
from .dense import square_root_rows
from .stored import StoredOperator


class RefillableMatrix:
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


class SparseOperator(StoredOperator):
    """Built from a canonical CSR or CSC array of SciPy or, on a device, of cupyx."""

    _kernels: SparseKernels
    has_expensive_diagonal = True

    def __init__(self, backend: Backend, matrix: Any, kernels: SparseKernels | None = None) -> None:
        super().__init__(backend, matrix, kernels)
        self._normal_diagonals: dict[ConeKernels, Callable[[SpectralMatrix], Array]] = {}

    @cached_property
    def _dense(self) -> Array:
        return self.backend.asarray(self._kernels.data.toarray())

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

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        if cones not in self._normal_diagonals:
            self._normal_diagonals = {cones: cones.normal_diagonal(self._kernels)}
        self.matvec_counter.diagonals += 1
        return self.normal_product(cones, jacobian), self._normal_diagonals[cones](jacobian)

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> NormalProduct:
        return NormalProduct(self._counted(cones.normal_product(self._kernels, jacobian)))

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        return square_root_rows(cones, jacobian, self.dense())

    def _of(self, kernels: SparseKernels) -> SparseOperator:
        return SparseOperator(self.backend, kernels.data, kernels)

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        return self._kernels.maxima(left, right)

    def row_norms(self, left: Array, right: Array) -> Array:
        return self._kernels.row_maxima(left, right)

    def scaled(self, left: Array, right: Array, spare: Any = None) -> SparseOperator:
        return self._of(self._kernels.scaled(left, right, spare and spare._kernels))

    def nonzeros(self) -> tuple[Array, Array, Array]:
        csr = self._kernels.csr
        parts = self._kernels.entry_rows(), csr.indices, csr.data
        if bool(csr.data.all()):
            return parts
        kept = self.backend.xp.flatnonzero(csr.data)
        return parts[0][kept], parts[1][kept], parts[2][kept]

    def row_sums(self, squares: bool = False) -> Array:
        return self._kernels.row_sums(squares)

    def row_nnz(self) -> Array:
        return self.backend.xp.diff(self._kernels.csr.indptr)

    def column_nnz(self) -> Array:
        return self._kernels.column_nnz()

    def singleton_rows(self, rows: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return, on the host, those of these rows that have one entry, with its column and its value."""
        rows = rows[self.row_nnz()[rows] == 1]
        places, columns, values = self.take_rows(rows).nonzeros()
        return to_host(rows[places]), to_host(columns), to_host(values)

    def take_rows(self, rows: Array) -> SparseOperator:
        return SparseOperator(self.backend, self._kernels.take_rows(rows))

    def take_columns(self, columns: Array) -> SparseOperator:
        """Unless the columns are in increasing order, only the `transposed` result is canonical."""
        return SparseOperator(self.backend, self._kernels.take_columns(columns))

    def dense_columns(self, columns: Array) -> Array:
        return self._kernels.take_columns(columns).toarray()

    def transposed(self) -> SparseOperator:
        return self._of(self._kernels.transposed())

    def stacked_above(self, bottom: sp.csr_array) -> SparseOperator:
        """Return the matrix with the rows of both."""
        return SparseOperator(self.backend, self._kernels.stacked_above(bottom))
