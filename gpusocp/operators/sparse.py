"""Sparse matrices on a back end: `SparseOperator` for the problem's data, and `RefillableMatrix` for changing values.

The work is done by the back end's `SparseKernels`, whose `data` is the matrix as it was given, in CSR or CSC form, and
whose `csr` is its CSR form. A matrix is SciPy's on the host and cupyx's on a GPU. It is *canonical* if its indices are
sorted and none is repeated.

A has the shape (m, n). V, the `jacobian`, is the generalised Jacobian of the projection onto the cones, and A'VA is the
matrix of the Newton system.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, ConeKernels, HostArray, SpectralMatrix, to_host
from ..backends.numpy.matrices import NumpyMatrix
from ..backends.numpy.matrices import entry_rows as entry_rows
from ..backends.placement import SparseArray
from ..backends.sparse import SparseKernels
from .base import DiagonalPlusLowRank, NormalProduct
from .dense import square_root_rows
from .stored import StoredOperator


class RefillableMatrix:
    """A CSR matrix with a fixed pattern, whose values are gathered from a vector that changes with each factorisation.

    `matvec(x, out)` writes its product with x to `out`.
    """

    def __init__(self, backend: Backend, pattern: sp.csr_array, sources: HostArray) -> None:
        """Start with zeros on `pattern`. After `fill(vector)`, stored entry k is vector[sources[k]]."""
        self._xp = backend.xp
        self._sources = backend.asarray(sources.astype(np.int64))
        self._matrix = sp.csr_array((np.zeros(len(sources)), pattern.indices, pattern.indptr), shape=pattern.shape)
        # `_values` must be the very array that the product reads, since `fill` overwrites it in place.
        kernels: Any
        if backend.on_device:
            kernels = backend.matrix(self._matrix)
            self._values = kernels.rows.values  # the device's copy of the CSR values
        else:
            # Numba's kernels may switch to a copy in CSC form, which `fill` would not update.
            kernels = NumpyMatrix(self._matrix)
            self._values = self._matrix.data
        self.matvec = kernels.matvec

    def fill(self, vector: Array) -> None:
        """Set the stored values to vector[sources]."""
        vector.take(self._sources, out=self._values)

    def times(self, x: Array) -> Array:
        """Return the product with x as a new vector."""
        out = self._xp.empty(self._matrix.shape[0])
        self.matvec(x, out)
        return out


class SparseOperator(StoredOperator):
    """A canonical CSR or CSC array. `Operator` and `StoredOperator` specify the methods that it overrides."""

    _kernels: SparseKernels
    has_expensive_diagonal = True

    def __init__(self, backend: Backend, matrix: SparseArray, kernels: SparseKernels | None = None) -> None:
        super().__init__(backend, matrix, kernels)
        # The function V ↦ diag(A'VA) is expensive to set up, so it is kept for the most recent cones.
        self._normal_diagonals: dict[ConeKernels, Callable[[SpectralMatrix], Array]] = {}

    def _from_kernels(self, kernels: SparseKernels) -> SparseOperator:
        """Return the operator of a matrix that is already on the back end."""
        return SparseOperator(self.backend, kernels.data, kernels)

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
        """Whether every stored entry is a nonzero on the diagonal."""
        return self.entries == int((self.stored.diagonal() != 0).sum())

    def normal_and_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> tuple[NormalProduct, Array]:
        """Return the product with A'VA, and its diagonal, which takes a pass over the entries."""
        if cones not in self._normal_diagonals:
            self._normal_diagonals = {cones: cones.normal_diagonal(self._kernels)}
        self.matvec_counter.diagonals += 1
        return self.normal_product(cones, jacobian), self._normal_diagonals[cones](jacobian)

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> NormalProduct:
        """Return the product with A'VA, which is never formed."""
        return NormalProduct(self._counted(cones.normal_product(self._kernels, jacobian)))

    def normal_low_rank(self, cones: ConeKernels, jacobian: SpectralMatrix) -> DiagonalPlusLowRank:
        """Return A'VA as R'R with R = V^½·A, from a dense copy of A."""
        return square_root_rows(cones, jacobian, self.dense())

    def row_and_column_norms(self, left: Array, right: Array) -> tuple[Array, Array]:
        return self._kernels.maxima(left, right)

    def row_norms(self, left: Array, right: Array) -> Array:
        return self._kernels.row_maxima(left, right)

    def scaled(self, left: Array, right: Array, spare: Any = None) -> SparseOperator:
        """Return diag(left)·A·diag(right), in the memory of the earlier result `spare` if one is given."""
        spare_kernels = spare._kernels if isinstance(spare, SparseOperator) else None
        return self._from_kernels(self._kernels.scaled(left, right, spare_kernels))

    def nonzeros(self) -> tuple[Array, Array, Array]:
        """Return the row, the column and the value of each entry, row by row and without any stored zeros."""
        csr = self._kernels.csr
        rows = self._kernels.entry_rows()
        if bool(csr.data.all()):  # no stored zero, so the matrix's own arrays are returned, and must not be changed
            return rows, csr.indices, csr.data
        kept = self.backend.xp.flatnonzero(csr.data)
        return rows[kept], csr.indices[kept], csr.data[kept]

    def row_sums(self, squares: bool = False) -> Array:
        return self._kernels.row_sums(squares)

    def row_nnz(self) -> Array:
        """Return the number of stored entries in each row."""
        return self.backend.xp.diff(self._kernels.csr.indptr)

    def column_nnz(self) -> Array:
        return self._kernels.column_nnz()

    def singleton_rows(self, rows: Array) -> tuple[HostArray, HostArray, HostArray]:
        """Return those of the given `rows` that have a single entry, with its column and its value, on the host.

        A row whose one stored entry is 0 is left out, so the values are safe to divide by.
        """
        rows = rows[self.row_nnz()[rows] == 1]
        positions, columns, values = self.take_rows(rows).nonzeros()
        return to_host(rows[positions]), to_host(columns), to_host(values)

    def take_rows(self, rows: Array) -> SparseOperator:
        return SparseOperator(self.backend, self._kernels.take_rows(rows))

    def take_columns(self, columns: Array) -> SparseOperator:
        """Return A[:, columns]. Unless `columns` increase, the result is not canonical, but its `transposed()` is."""
        return SparseOperator(self.backend, self._kernels.take_columns(columns))

    def dense_columns(self, columns: Array) -> Array:
        return self._kernels.take_columns(columns).toarray()

    def transposed(self) -> SparseOperator:
        return self._from_kernels(self._kernels.transposed())

    def stacked_above(self, bottom: sp.csr_array) -> SparseOperator:
        """Return the matrix with the rows of A followed by those of `bottom`."""
        return SparseOperator(self.backend, self._kernels.stacked_above(bottom))
