"""A sparse matrix on the GPU: cuda/sparse.cu and cuda/diagonal.cu."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..aliases import Array
from ..placement import is_sparse
from ..spectral import SpectralMatrix
from . import resident
from .cones import CupyCones
from .launcher import Launcher
from .matrices import ALL_ROWS, CupyMatrix, RowFilter
from .tiles import Tiles
from .transfers import as_device

# Column indices are 32-bit, which saves a quarter of a sparse product's traffic. Offsets of entries are 64-bit.
MAX_SPARSE_DIMENSION = 2**31
_EDGE_NUMBERS = 6  # that normal_diagonal leaves for each piece of a long column


def segment_sizes(
    launcher: Launcher,
    tiles: Tiles,
    values: Array,
    columns: Array = None,
    weights: Array = None,
    squares: bool = False,
    largest: bool = False,
) -> Array:
    """Return each segment's sum of |values|·weights[columns], or of their squares, or the largest."""
    out, reduction = launcher.cupy.empty(len(tiles.starts) - 1), launcher.reduction(tiles.pieces, tiles.pieces)
    arguments = columns, values, weights, squares, largest, out
    launcher.launch("csr_sizes", tiles.count, *tiles.arguments, *arguments, *reduction)
    return out


class _Csr:
    """A cupyx CSR matrix, cut into tiles. Those of another with the same pattern serve it too."""

    def __init__(self, launcher: Launcher, matrix: Any, like: _Csr | None = None) -> None:
        self._launcher, self.matrix = launcher, matrix
        self._tiles: Tiles = like._tiles if like else Tiles(launcher, matrix.indptr)
        self._columns: Array = like._columns if like else as_device(launcher.cupy, matrix.indices, np.int32)
        self.values = as_device(launcher.cupy, matrix.data, np.float64)
        launcher.reduction(self._tiles.pieces, self._tiles.pieces)  # so that no product allocates

    def multiply(self, x: Array, out: Array, wanted: RowFilter = ALL_ROWS, skip_zeros: bool = False) -> None:
        tiles = self._tiles
        reduction = self._launcher.reduction(tiles.pieces, tiles.pieces)
        arguments = (*tiles.arguments, self._columns, self.values, x, out, *wanted, skip_zeros, *reduction)
        self._launcher.launch("csr_product", tiles.count, *arguments)

    def weighted_squares(self, cones: CupyCones, jacobian: SpectralMatrix, out: Array) -> None:
        """Write a'Va for each row a."""
        launcher, tiles = self._launcher, self._tiles
        room = launcher.scratch("edges", _EDGE_NUMBERS * tiles.pieces), *launcher.reduction(tiles.pieces, tiles.pieces)
        arguments = (
            self._columns,
            self.values,
            cones.block_of_row,
            cones.device_starts,
            cones.n_linear,
            *jacobian.arrays,
            out,
        )
        launcher.launch("normal_diagonal", tiles.count, *tiles.arguments, *arguments, *room)

    def sizes(self, weights: Array = None, squares: bool = False, largest: bool = False) -> Array:
        return segment_sizes(self._launcher, self._tiles, self.values, self._columns, weights, squares, largest)

    def scaled(self, left: Array, right: Array, spare: _Csr | None) -> _Csr:
        tiles, matrix = self._tiles, self.matrix
        values = spare.values if spare else self._launcher.cupy.empty(len(self.values))
        arguments = self._columns, self.values, left, right, values
        self._launcher.launch("csr_scaled", tiles.count, *tiles.arguments, *arguments)
        parts = values, matrix.indices, matrix.indptr
        return spare or _Csr(self._launcher, resident.make_compressed("csr", parts, matrix.shape), self)

    def gathered(self, rows: Array) -> Any:
        xp, starts = self._launcher.cupy, self._tiles.starts
        sources = starts[rows]
        indptr = xp.concatenate((starts[:1], xp.cumsum(starts[rows + 1] - sources)))
        tiles, entries = Tiles(self._launcher, indptr), int(indptr[-1])
        columns, values = xp.empty(entries, np.int32), xp.empty(entries)
        arguments = sources, self._columns, self.values, columns, values
        self._launcher.launch("csr_gather", tiles.count, *tiles.arguments, *arguments)
        return resident.make_compressed("csr", (values, columns, indptr), (len(rows), self.matrix.shape[1]))


class SparseMatrix(CupyMatrix):
    """Stored by rows and by columns, each once it is needed: scattering by atomics is slow and does not repeat.

    A SciPy matrix is uploaded once, and a cupyx one is used where it lies. Both are transposed on the device.
    """

    def __init__(self, launcher: Launcher, matrix: Any) -> None:
        if max(matrix.shape) > MAX_SPARSE_DIMENSION:
            raise ValueError(f"the cupy back end takes at most 2^31 sparse rows and columns, not shape {matrix.shape}")
        super().__init__(launcher, matrix.shape)
        self._given = matrix

    @cached_property
    def data(self) -> Any:
        return resident.as_sparse(self._given)

    @cached_property
    def rows(self) -> _Csr:
        return _Csr(self._launcher, self.data.tocsr())

    @cached_property
    def _columns(self) -> _Csr:
        return _Csr(self._launcher, self.data.T.tocsr())

    def matvec(self, x: Array, out: Array, wanted: RowFilter = ALL_ROWS) -> None:
        self.rows.multiply(x, out, wanted)

    def prepare(self) -> None:
        _ = self.rows, self._columns

    def rmatvec(self, y: Array, out: Array, skip_zeros: bool = False) -> None:
        self._columns.multiply(y, out, skip_zeros=skip_zeros)

    def normal_diagonal(self, cones: CupyCones, jacobian: SpectralMatrix) -> Array:
        out = self._launcher.cupy.empty(self.shape[1])
        self._columns.weighted_squares(cones, jacobian, out)
        return out

    @property
    def csr(self) -> Any:
        return self.rows.matrix

    def _of(self, rows: _Csr, columns: _Csr | None) -> SparseMatrix:
        matrix = SparseMatrix(self._launcher, rows.matrix)
        matrix.data, matrix.rows = rows.matrix, rows
        if columns:
            matrix._columns = columns
        return matrix

    def transposed(self) -> SparseMatrix:
        return self._of(self._columns, self.rows)

    def row_maxima(self, left: Array, right: Array) -> Array:
        return left * self.rows.sizes(right, largest=True)

    def maxima(self, left: Array, right: Array) -> tuple[Array, Array]:
        return self.row_maxima(left, right), right * self._columns.sizes(left, largest=True)

    def row_sums(self, squares: bool) -> Array:
        return self.rows.sizes(squares=squares)

    def column_nnz(self) -> Array:
        return self._launcher.cupy.diff(self._columns.matrix.indptr)

    def entry_rows(self) -> Array:
        xp, indptr = self._launcher.cupy, self.csr.indptr
        return xp.searchsorted(indptr[1:], xp.arange(self.csr.nnz, dtype=indptr.dtype), side="right")

    def scaled(self, left: Array, right: Array, spare: Any = None) -> SparseMatrix:
        """Both forms share their indices with this matrix, so the result takes only its values."""
        columns = vars(self).get("_columns")
        columns = columns and columns.scaled(right, left, spare and vars(spare).get("_columns"))
        return self._of(self.rows.scaled(left, right, spare and spare.rows), columns)

    def take_rows(self, rows: Array) -> Any:
        return self.rows.gathered(rows)

    def take_columns(self, columns: Array) -> Any:
        return self._columns.gathered(columns).T

    def matmat(self, other: Any) -> Any:
        if not is_sparse(other):
            return self.csr @ other if self.csr.nnz else self._launcher.cupy.zeros((self.shape[0], other.shape[1]))
        if not (self.csr.nnz and other.nnz):
            return resident.as_sparse(sp.csr_array((self.shape[0], other.shape[1])))
        product = self.csr @ other.tocsr()
        product.sum_duplicates()
        return product

    def stacked_above(self, bottom: sp.csr_array) -> Any:
        xp, upper, lower = self._launcher.cupy, self.csr, resident.as_sparse(bottom)
        indptr = xp.concatenate((upper.indptr.astype(np.int64), lower.indptr[1:].astype(np.int64) + upper.nnz))
        parts = xp.concatenate((upper.data, lower.data)), xp.concatenate((upper.indices, lower.indices)), indptr
        return resident.make_compressed("csr", parts, (upper.shape[0] + lower.shape[0], upper.shape[1]))
