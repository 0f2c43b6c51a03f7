"""A sparse matrix A on a GPU: its products, norms, scaling and submatrices, for `CupyBackend.matrix`.

This module launches the kernels of cuda/sparse.cu and cuda/diagonal.cu. They work on segments, which are ranges of
consecutive entries, such as the rows of a CSR matrix. `Tiles` cuts the segments into tiles of about equal work, one for
each CUDA thread block. A long segment is cut into pieces, whose sums need the scratch arrays of `Launcher.reduction`:
a partial sum from each piece, and counters (tickets) by which the last piece to finish knows that it must add them up.
`tiles.count` and `tiles.n_pieces` count the tiles and the pieces among them. `tiles.arguments`, which begin each
kernel's arguments, are the table of tiles and `tiles.starts`, the segments' offsets.

V is a block-diagonal matrix on the cones, such as the Jacobian of the projection, with a row for each row of A.
`active_rows` names the rows on which V is not 0, so that the product A'VA can skip the others. It is the pair
(eig_mid, block_of_row), and row i is active unless eig_mid[block_of_row[i]] is 0.

Matrices that are returned as they are, without one of the classes here, are cupyx sparse matrices. `resident.as_sparse`
makes one from a SciPy matrix, and `resident.make_compressed` from device arrays (values, indices, indptr). `as_device`
returns a contiguous device array of a given dtype, and copies only if needed.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..aliases import Array
from ..placement import SparseArray, is_sparse
from ..spectral import SpectralMatrix
from . import resident
from .cones import CupyCones
from .launcher import Launcher
from .matrices import ALL_ROWS, CupyMatrix, RowFilter
from .tiles import Tiles
from .transfers import as_device

# Column indices are 32-bit, which saves a quarter of a sparse product's traffic. Offsets of entries are 64-bit.
MAX_SPARSE_DIMENSION = 2**31
# A piece of a long column may begin and end within a cone. `normal_diagonal` stores three numbers for each such end.
_BOUNDARY_NUMBERS = 6


def segment_norms(
    launcher: Launcher,
    tiles: Tiles,
    values: Array,
    columns: Array | None = None,
    weights: Array | None = None,
    squares: bool = False,
    largest: bool = False,
) -> Array:
    """Return Σ mᵢ over the entries i of each segment of `tiles`, where mᵢ = |values[i]|·weights[columns[i]].

    Without `weights`, mᵢ = |values[i]|. With `squares` it sums mᵢ² instead, and with `largest` it takes the maximum in
    place of the sum. The result has shape (n_segments,), and is 0 for an empty segment. `weights` needs `columns`, an
    int32 vector as long as `values`.
    """
    out = launcher.cupy.empty(len(tiles.starts) - 1)
    reduction = launcher.reduction(n_partials=tiles.n_pieces, n_tickets=tiles.n_pieces)
    arguments = (columns, values, weights, squares, largest, out)
    launcher.launch("csr_row_norms", tiles.count, *tiles.arguments, *arguments, *reduction)
    return out


class _TiledCsr:
    """A cupyx CSR matrix B, which is A or A', with its rows cut into tiles.

    If `same_pattern` has the same indices, its tiles and its 32-bit column indices are shared instead of made again.

    Attributes
    ----------
    matrix
        The cupyx matrix.
    values
        Its stored entries, as a contiguous float64 vector.
    """

    def __init__(self, launcher: Launcher, matrix: SparseArray, same_pattern: _TiledCsr | None = None) -> None:
        self._launcher = launcher
        self.matrix = matrix
        if same_pattern is None:
            self._tiles: Tiles = Tiles(launcher, matrix.indptr)
            self._columns: Array = as_device(launcher.cupy, matrix.indices, np.int32)
        else:
            self._tiles = same_pattern._tiles
            self._columns = same_pattern._columns
        self.values = as_device(launcher.cupy, matrix.data, np.float64)
        # Asking for the scratch now means that no product has to allocate it.
        self._reduction()

    def _reduction(self) -> tuple[Array, Array]:
        """Return the scratch arrays for one sum over each long row."""
        return self._launcher.reduction(n_partials=self._tiles.n_pieces, n_tickets=self._tiles.n_pieces)

    def multiply(self, x: Array, out: Array, active_rows: RowFilter = ALL_ROWS, skip_zeros: bool = False) -> None:
        """Write Bx to `out`, with 0 in the rows that are not active.

        With `skip_zeros`, the values of B that would multiply a zero of x are not read.
        """
        arguments = (self._columns, self.values, x, out, *active_rows, skip_zeros)
        self._launcher.launch("csr_product", self._tiles.count, *self._tiles.arguments, *arguments, *self._reduction())

    def quadratic_forms(self, cones: CupyCones, jacobian: SpectralMatrix, out: Array) -> None:
        """Write b'Vb for each row b of B to `out`, where V = `jacobian`. For B = A' this is the diagonal of A'VA.

        The kernel takes V by its eigenvalues and eigenvectors (`jacobian.arrays`), and its blocks from `layout`: the
        block of each row of A, the first row of each cone, and the number of linear rows. b's entries in one cone are
        a group, and `boundary_groups` is scratch for the partial sums of groups that run from one piece into the next.
        """
        tiles = self._tiles
        boundary_groups = self._launcher.scratch("boundary_groups", _BOUNDARY_NUMBERS * tiles.n_pieces)
        reduction = self._reduction()
        layout = (cones.block_of_row, cones.device_starts, cones.n_linear)
        arguments = (self._columns, self.values, *layout, *jacobian.arrays, out, boundary_groups)
        self._launcher.launch("normal_diagonal", tiles.count, *tiles.arguments, *arguments, *reduction)

    def row_norms(self, weights: Array | None = None, squares: bool = False, largest: bool = False) -> Array:
        """Return Σⱼ |Bᵢⱼ|·weights[j] for each row i, or the sum of the squares of those terms, or the largest."""
        return segment_norms(
            self._launcher, self._tiles, self.values, self._columns, weights, squares=squares, largest=largest
        )

    def scaled(self, left: Array, right: Array, spare: _TiledCsr | None) -> _TiledCsr:
        """Return diag(left)·B·diag(right), which shares its indices and tiles with B.

        `spare` is None, or an earlier result of this method that is then overwritten and returned, to save allocating.
        """
        values = self._launcher.cupy.empty(len(self.values)) if spare is None else spare.values
        arguments = (self._columns, self.values, left, right, values)
        self._launcher.launch("csr_scaled", self._tiles.count, *self._tiles.arguments, *arguments)
        if spare is not None:
            return spare
        matrix = resident.make_compressed("csr", (values, self.matrix.indices, self.matrix.indptr), self.matrix.shape)
        return _TiledCsr(self._launcher, matrix, same_pattern=self)

    def take_rows(self, rows: Array) -> SparseArray:
        """Return B[rows, :] as a new cupyx CSR matrix, for a device vector of row indices."""
        xp = self._launcher.cupy
        starts = self._tiles.starts
        old_starts = starts[rows]
        # starts[:1] is a 0 that is on the device already.
        indptr = xp.concatenate((starts[:1], xp.cumsum(starts[rows + 1] - old_starts)))
        # The copying is spread over the tiles of the new matrix. Its row k is read from the offset old_starts[k].
        tiles = Tiles(self._launcher, indptr)
        nnz = int(indptr[-1])
        columns = xp.empty(nnz, np.int32)
        values = xp.empty(nnz)
        arguments = (old_starts, self._columns, self.values, columns, values)
        self._launcher.launch("csr_gather", tiles.count, *tiles.arguments, *arguments)
        return resident.make_compressed("csr", (values, columns, indptr), (len(rows), self.matrix.shape[1]))


class SparseMatrix(CupyMatrix):
    """The `SparseKernels` of a canonical CSR or CSC matrix A, of SciPy or of cupyx.

    A is stored both by rows and by columns, each from when it is first needed. With only one form, one of the two
    products would have to scatter its sums by atomic additions, which is slow and does not repeat to the bit.
    A SciPy matrix is uploaded once, and a cupyx one is used where it lies. Both are transposed on the device.
    """

    def __init__(self, launcher: Launcher, matrix: SparseArray) -> None:
        if max(matrix.shape) > MAX_SPARSE_DIMENSION:
            raise ValueError(f"the cupy back end takes at most 2^31 sparse rows and columns, not shape {matrix.shape}")
        super().__init__(launcher, matrix.shape)
        self._given = matrix

    @cached_property
    def data(self) -> SparseArray:
        """A as a cupyx matrix, in the format in which it was given."""
        return resident.as_sparse(self._given)

    @cached_property
    def rows(self) -> _TiledCsr:
        """A stored by rows. `RefillableMatrix`, which keeps one pattern, overwrites its `values` in place."""
        return _TiledCsr(self._launcher, self.data.tocsr())

    @cached_property
    def _by_columns(self) -> _TiledCsr:
        """A stored by columns, which is A' in CSR format."""
        return _TiledCsr(self._launcher, self.data.T.tocsr())

    def _by_columns_if_stored(self) -> _TiledCsr | None:
        """Return `_by_columns` if it has been made already, without making it."""
        return vars(self).get("_by_columns")

    def _from_stored(self, by_rows: _TiledCsr, by_columns: _TiledCsr | None) -> SparseMatrix:
        """Return a new `SparseMatrix` whose cached forms are these. Without `by_columns`, it makes that when needed."""
        matrix = SparseMatrix(self._launcher, by_rows.matrix)
        # Assigning to a cached property fills its cache, so the forms are not made again.
        matrix.data = by_rows.matrix
        matrix.rows = by_rows
        if by_columns is not None:
            matrix._by_columns = by_columns
        return matrix

    @property
    def csr(self) -> SparseArray:
        """A as a cupyx CSR matrix."""
        return self.rows.matrix

    def prepare(self) -> None:
        """Make both stored forms now, so that the products allocate nothing."""
        _ = self.rows
        _ = self._by_columns

    def matvec(self, x: Array, out: Array, active_rows: RowFilter = ALL_ROWS) -> None:
        """Write Ax to `out`, with 0 in the rows that are not active."""
        self.rows.multiply(x, out, active_rows)

    def rmatvec(self, y: Array, out: Array, skip_zeros: bool = False) -> None:
        """Write A'y to `out`. With `skip_zeros`, the values of A in the rows where y is 0 are not read."""
        self._by_columns.multiply(y, out, skip_zeros=skip_zeros)

    def normal_diagonal(self, cones: CupyCones, jacobian: SpectralMatrix) -> Array:
        """Return the diagonal of A'VA, where V = `jacobian`."""
        out = self._launcher.cupy.empty(self.shape[1])
        self._by_columns.quadratic_forms(cones, jacobian, out)
        return out

    def transposed(self) -> SparseMatrix:
        """Return A', which shares both stored forms with A."""
        return self._from_stored(by_rows=self._by_columns, by_columns=self.rows)

    def row_maxima(self, left: Array, right: Array) -> Array:
        """Return the largest magnitude in each row of diag(left)·A·diag(right), for nonnegative factors."""
        return left * self.rows.row_norms(right, largest=True)

    def maxima(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return `row_maxima`, and the same for the columns."""
        return self.row_maxima(left, right), right * self._by_columns.row_norms(left, largest=True)

    def row_sums(self, squares: bool) -> Array:
        """Return Σⱼ |Aᵢⱼ| for each row i, or with `squares` Σⱼ Aᵢⱼ²."""
        return self.rows.row_norms(squares=squares)

    def column_nnz(self) -> Array:
        """Return the number of stored entries in each column."""
        return self._launcher.cupy.diff(self._by_columns.matrix.indptr)

    def entry_rows(self) -> Array:
        """Return the row of each stored entry of `csr`."""
        xp = self._launcher.cupy
        indptr = self.csr.indptr
        return xp.searchsorted(indptr[1:], xp.arange(self.csr.nnz, dtype=indptr.dtype), side="right")

    def scaled(self, left: Array, right: Array, spare: SparseMatrix | None = None) -> SparseMatrix:
        """Return diag(left)·A·diag(right). It shares its indices with A, so only its values take new memory.

        `spare` is None, or an earlier result of this method whose values may be overwritten to save even that.
        """
        # If A' is stored, scaling it too is cheaper than transposing the result.
        by_columns = self._by_columns_if_stored()
        if by_columns is not None:
            spare_columns = None if spare is None else spare._by_columns_if_stored()
            # The factors trade places, because this form holds A'.
            by_columns = by_columns.scaled(right, left, spare_columns)
        spare_rows = None if spare is None else spare.rows
        by_rows = self.rows.scaled(left, right, spare_rows)
        return self._from_stored(by_rows, by_columns)

    def take_rows(self, rows: Array) -> SparseArray:
        """Return A[rows, :] in CSR format."""
        return self.rows.take_rows(rows)

    def take_columns(self, columns: Array) -> SparseArray:
        """Return A[:, columns] in CSC format."""
        return self._by_columns.take_rows(columns).T

    def matmat(self, other: Any) -> Any:
        """Return A·other by cuSPARSE: a dense array if `other` is dense, and otherwise a canonical CSR matrix.

        If a sparse factor has no entries, the zero result is made here without calling the library.
        """
        shape = (self.shape[0], other.shape[1])
        if not is_sparse(other):
            return self.csr @ other if self.csr.nnz else self._launcher.cupy.zeros(shape)
        if not (self.csr.nnz and other.nnz):
            return resident.as_sparse(sp.csr_array(shape))
        product = self.csr @ other.tocsr()
        product.sum_duplicates()  # this also sorts each row's columns, as the canonical form requires
        return product

    def stacked_above(self, bottom: sp.csr_array) -> SparseArray:
        """Return the CSR matrix that has the rows of A and then those of the SciPy matrix `bottom`."""
        xp = self._launcher.cupy
        upper = self.csr
        lower = resident.as_sparse(bottom)
        # The offsets are widened first, because the two together may have 2^31 entries or more.
        indptr = xp.concatenate((upper.indptr.astype(np.int64), lower.indptr[1:].astype(np.int64) + upper.nnz))
        values = xp.concatenate((upper.data, lower.data))
        columns = xp.concatenate((upper.indices, lower.indices))
        shape = (upper.shape[0] + lower.shape[0], upper.shape[1])
        return resident.make_compressed("csr", (values, columns, indptr), shape)
