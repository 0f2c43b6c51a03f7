"""Matrix products on the GPU, and those of cuda/dense.cu.

Unlike CuPy's own, they allocate nothing, repeat to the bit, and can leave out the rows that a Newton step does not use.
"""

from __future__ import annotations

from functools import cached_property

from ..aliases import Array, Product
from .launcher import BLOCK, FULL_GRID, HELD_COLUMNS, TILE, Launcher, ceil_div, lanes_for

# A thread sums this many rows or more for each partial sum it writes, which keeps those a small part of the traffic.
ROWS_PER_THREAD = 16
ALL_ROWS = (None, None)

RowFilter = tuple[Array, Array]  # the bulk of each block and the block of each row: rows with bulk 0 give 0


def _clamp(value: int, most: int) -> int:
    return max(min(value, most), 1)


class _RowMajor:
    """The two products with a C-ordered device matrix."""

    def __init__(self, launcher: Launcher, matrix: Array) -> None:
        self._launcher, self._matrix = launcher, matrix
        rows, columns = matrix.shape
        self._row_pieces = _clamp(FULL_GRID // max(rows, 1), ceil_div(columns, TILE))
        # With few rows, spend the block's threads on more columns instead.
        depth = min(BLOCK // lanes_for(columns), lanes_for(ceil_div(rows, ROWS_PER_THREAD), BLOCK))
        self._lanes = BLOCK // depth
        self._groups = ceil_div(columns, self._lanes)
        self._column_pieces = _clamp(FULL_GRID // max(self._groups, 1), ceil_div(rows, depth * ROWS_PER_THREAD))
        shared_groups = self._groups if self._column_pieces > 1 else 0
        self._partials = shared_groups * self._column_pieces * self._lanes
        self._reduction()  # so that no product allocates

    def _reduction(self) -> tuple[Array, Array]:
        return self._launcher.reduction(self._partials)

    def row_dots(self, x: Array, out: Array, wanted: RowFilter = ALL_ROWS, weights: Array = None) -> None:
        rows, columns = self._matrix.shape
        if columns > TILE:
            arguments = (self._matrix, columns, x, out, weights, *wanted, self._row_pieces, *self._reduction())
            self._launcher.launch("dense_long_rows", rows * self._row_pieces, *arguments)
        else:
            lanes = lanes_for(columns)
            grid = min(ceil_div(rows, BLOCK // lanes), FULL_GRID)
            self._launcher.launch(
                "dense_short_rows", grid, self._matrix, rows, columns, x, out, weights, *wanted, lanes
            )

    def column_sums(self, y: Array, out: Array, skip_zeros: bool = False) -> None:
        pieces = self._column_pieces
        arguments = (self._matrix, *self._matrix.shape, y, out, skip_zeros, self._lanes, pieces, *self._reduction())
        self._launcher.launch("dense_column_sums", self._groups * pieces, *arguments)


class CupyMatrix:
    def __init__(self, launcher: Launcher, shape: tuple[int, int]) -> None:
        self._launcher = launcher
        self.shape = shape

    def matvec(self, x: Array, out: Array, wanted: RowFilter = ALL_ROWS) -> None:
        """Rows that are not wanted may be left as 0."""
        raise NotImplementedError

    def rmatvec(self, y: Array, out: Array, skip_zeros: bool = False) -> None:
        """With `skip_zeros`, rows where y is 0 need not be read."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Do now any allocation that the two products need."""

    @cached_property
    def row_buffers(self) -> tuple[Array, Array]:
        """Two vectors with an entry per row, which all normal products with this matrix share."""
        return self._launcher.cupy.empty(self.shape[0]), self._launcher.cupy.empty(self.shape[0])


class DenseMatrix(CupyMatrix):
    def __init__(self, launcher: Launcher, matrix: Array) -> None:
        super().__init__(launcher, matrix.shape)
        self.data, self._by_column = matrix, matrix.flags.f_contiguous and not matrix.flags.c_contiguous
        self._stored = _RowMajor(launcher, matrix.T if self._by_column else launcher.cupy.asarray(matrix, order="C"))

    def matvec(self, x: Array, out: Array, wanted: RowFilter = ALL_ROWS) -> None:
        if self._by_column:
            self._stored.column_sums(x, out)
        else:
            self._stored.row_dots(x, out, wanted)

    def rmatvec(self, y: Array, out: Array, skip_zeros: bool = False) -> None:
        if self._by_column:
            self._stored.row_dots(y, out)
        else:
            self._stored.column_sums(y, out, skip_zeros)


def gram_product(launcher: Launcher, rows: Array, weights: Array) -> Product:
    """Return x ↦ rows'·diag(weights)·rows·x, in at most two launches."""
    count, columns = rows.shape
    if columns > HELD_COLUMNS * BLOCK:
        return _two_pass_gram_product(launcher, rows, weights)
    lanes = max(lanes_for(columns), lanes_for(ceil_div(columns, HELD_COLUMNS), BLOCK))
    # Each block of this kernel holds many registers, so half the usual number fills the device.
    grid = _clamp(count // (BLOCK // lanes * ROWS_PER_THREAD), FULL_GRID // 2)

    def write_shares(x: Array, shares: Array) -> None:
        launcher.launch("dense_gram_shares", grid, rows, count, columns, weights, x, shares, lanes)

    if grid == 1:
        return write_shares
    shares = launcher.scratch("gram", grid * columns)[: grid * columns].reshape(grid, columns)
    summed = _RowMajor(launcher, shares)

    def product(x: Array, out: Array) -> None:
        write_shares(x, shares)
        summed.column_sums(None, out)

    return product


def _two_pass_gram_product(launcher: Launcher, rows: Array, weights: Array) -> Product:
    stored, image = _RowMajor(launcher, rows), launcher.scratch("gram", len(rows))

    def product(x: Array, out: Array) -> None:
        stored.row_dots(x, image, weights=weights)
        stored.column_sums(image, out)

    return product
