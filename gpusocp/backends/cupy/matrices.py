"""Products with a dense matrix on a GPU, by the kernels of cuda/dense.cu, and the base class that sparse.py shares.

`CupyBackend` uses these in place of CuPy's own products because they allocate nothing, repeat to the bit, and can skip
rows. A Newton step multiplies by A'VA, where V is block diagonal with a block for each cone or linear entry. V is 0 on
the blocks where its eigenvalue `eig_mid` is 0, and the rows of A in the other blocks are called active.

A grid is a number of CUDA thread blocks, and `FULL_GRID` of them fill a device. A kernel views a thread block, of
`BLOCK` threads, as a matrix of threads with `lanes` columns, so that each row of threads reads adjacent entries. Where
there are too few sums to fill the device, each is cut into pieces for several thread blocks, which combine their
results through the scratch arrays of `Launcher.reduction`.

`lanes_for(n, limit)` is the smallest power of two that is at least n, but at most `limit`, by default a warp's 32
threads. `TILE` entries are a thread block's usual work. `launcher.launch(name, grid, *arguments)` queues a kernel, and
`launcher.scratch(purpose, size)` returns a device vector of at least that size, which later calls may return again.
"""

from __future__ import annotations

from functools import cached_property

from ..aliases import Array, Product
from .launcher import BLOCK, FULL_GRID, HELD_COLUMNS, TILE, Launcher, ceil_div, lanes_for

# A thread sums at least this many rows for each partial sum that it writes, so those are a small part of the traffic.
ROWS_PER_THREAD = 16

# The active rows, as (eig_mid, block_of_row): row i is active unless eig_mid[block_of_row[i]] is 0.
RowFilter = tuple[Array | None, Array | None]
ALL_ROWS: RowFilter = (None, None)


def _clamp(value: int, limit: int) -> int:
    """Return `value`, but at most `limit` and in any case at least 1."""
    return max(min(value, limit), 1)


class _RowMajor:
    """The products Bx and B'y with a C-ordered device matrix B, of shape (n_rows, n_columns)."""

    def __init__(self, launcher: Launcher, matrix: Array) -> None:
        """Choose how both products are split among threads, which depends only on the shape."""
        self._launcher = launcher
        self._matrix = matrix
        n_rows, n_columns = matrix.shape

        # For Bx, a long row gets enough pieces to fill the device, but at most one for every `TILE` entries.
        self._pieces_per_row = _clamp(FULL_GRID // max(n_rows, 1), ceil_div(n_columns, TILE))

        # For B'y, a thread block takes a group of `lanes` columns. That is a warp's width, or less if B is narrower.
        # If B has too few rows for the resulting rows of threads, the block takes more columns instead.
        max_thread_rows = BLOCK // lanes_for(n_columns)
        useful_thread_rows = lanes_for(ceil_div(n_rows, ROWS_PER_THREAD), limit=BLOCK)
        n_thread_rows = min(max_thread_rows, useful_thread_rows)
        self._lanes = BLOCK // n_thread_rows
        self._n_groups = ceil_div(n_columns, self._lanes)
        # A group gets enough pieces to fill the device, as long as each thread still has `ROWS_PER_THREAD` rows.
        max_pieces = ceil_div(n_rows, n_thread_rows * ROWS_PER_THREAD)
        self._pieces_per_group = _clamp(FULL_GRID // max(self._n_groups, 1), max_pieces)

        # Bx has at most `FULL_GRID` partial sums, for which the launcher always has room. B'y may need more.
        self._n_partials = self._n_groups * self._pieces_per_group * self._lanes if self._pieces_per_group > 1 else 0
        # Asking for the scratch now means that no product has to allocate it.
        self._reduction()

    def _reduction(self) -> tuple[Array, Array]:
        # Each row or group that is cut into pieces needs a ticket (a counter of finished pieces). There are fewer than
        # `FULL_GRID` of those, for which the launcher always has room.
        return self._launcher.reduction(n_partials=self._n_partials)

    def row_dots(self, x: Array, out: Array, active_rows: RowFilter = ALL_ROWS, weights: Array | None = None) -> None:
        """Write diag(weights)·Bx to `out`, or Bx without `weights`. Rows that are not active give 0, unread."""
        n_rows, n_columns = self._matrix.shape
        operands = (x, out, weights, *active_rows)
        if n_columns > TILE:
            # A long row gets one or more thread blocks.
            n_pieces = self._pieces_per_row
            arguments = (self._matrix, n_columns, *operands, n_pieces, *self._reduction())
            self._launcher.launch("dense_long_rows", n_rows * n_pieces, *arguments)
        else:
            # A short row gets at most a warp, and the thread blocks stride over the rows.
            lanes = lanes_for(n_columns)
            grid = min(ceil_div(n_rows, BLOCK // lanes), FULL_GRID)
            self._launcher.launch("dense_short_rows", grid, self._matrix, n_rows, n_columns, *operands, lanes)

    def column_sums(self, y: Array | None, out: Array, skip_zeros: bool = False) -> None:
        """Write B'y to `out`, where None stands for all ones. With `skip_zeros`, rows where y is 0 are not read."""
        n_pieces = self._pieces_per_group
        arguments = (self._matrix, *self._matrix.shape, y, out, skip_zeros, self._lanes, n_pieces, *self._reduction())
        self._launcher.launch("dense_column_sums", self._n_groups * n_pieces, *arguments)


class CupyMatrix:
    """A dense or sparse matrix A of this `shape` on the device, with what `CupyBackend.normal_product` needs."""

    def __init__(self, launcher: Launcher, shape: tuple[int, int]) -> None:
        self._launcher = launcher
        self.shape = shape

    def matvec(self, x: Array, out: Array, active_rows: RowFilter = ALL_ROWS) -> None:
        """Write Ax to `out`. The rows that are not active may receive 0 instead."""
        raise NotImplementedError

    def rmatvec(self, y: Array, out: Array, skip_zeros: bool = False) -> None:
        """Write A'y to `out`. With `skip_zeros`, the rows of A where y is 0 need not be read."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Do now any allocation that the two products need."""

    @cached_property
    def row_buffers(self) -> tuple[Array, Array]:
        """Two vectors with an entry for each row, for Ax and VAx. All products A'VAx with this matrix share them."""
        return self._launcher.cupy.empty(self.shape[0]), self._launcher.cupy.empty(self.shape[0])


class DenseMatrix(CupyMatrix):
    """A dense float64 device matrix, `data`.

    One in Fortran order is used where it lies, as its C-ordered transpose. Its rows are then not contiguous, so the
    products skip none of them.
    """

    def __init__(self, launcher: Launcher, matrix: Array) -> None:
        super().__init__(launcher, matrix.shape)
        self.data = matrix
        # A single row or column is in both orders, and counts as C-ordered.
        self._is_transposed = matrix.flags.f_contiguous and not matrix.flags.c_contiguous
        row_major = matrix.T if self._is_transposed else launcher.cupy.asarray(matrix, order="C")
        self._stored = _RowMajor(launcher, row_major)

    def matvec(self, x: Array, out: Array, active_rows: RowFilter = ALL_ROWS) -> None:
        """Write Ax to `out`. In C order, the rows that are not active give 0."""
        if self._is_transposed:
            self._stored.column_sums(x, out)
        else:
            self._stored.row_dots(x, out, active_rows)

    def rmatvec(self, y: Array, out: Array, skip_zeros: bool = False) -> None:
        """Write A'y to `out`. In C order and with `skip_zeros`, the rows where y is 0 are not read."""
        if self._is_transposed:
            self._stored.row_dots(y, out)
        else:
            self._stored.column_sums(y, out, skip_zeros=skip_zeros)


def gram_product(launcher: Launcher, rows: Array, weights: Array) -> Product:
    """Return the function product(x, out) that writes B'·diag(weights)·Bx to `out`, in at most two launches.

    B = `rows` has shape (n_rows, n_columns) and C order, and `weights` has shape (n_rows,). The result is
    Σᵢ weights[i]·(bᵢ'x)·bᵢ over the rows bᵢ. If a row fits in the registers of a thread block, at `HELD_COLUMNS`
    entries for each thread, it stays there between its two uses, and B is read only once.
    """
    n_rows, n_columns = rows.shape
    if n_columns > HELD_COLUMNS * BLOCK:
        return _two_pass_gram_product(launcher, rows, weights)
    # A row gets up to a warp, so that its reads are coalesced, and more threads only if it needs their registers.
    lanes = max(lanes_for(n_columns), lanes_for(ceil_div(n_columns, HELD_COLUMNS), limit=BLOCK))
    min_rows_per_block = BLOCK // lanes * ROWS_PER_THREAD
    # Each thread block of this kernel holds many registers, so half the usual number fills the device.
    grid = _clamp(n_rows // min_rows_per_block, FULL_GRID // 2)

    def write_block_sums(x: Array, out: Array) -> None:
        """Write each thread block's sum over its own rows to one row of `out`."""
        launcher.launch("dense_gram_partials", grid, rows, n_rows, n_columns, weights, x, out, lanes)

    if grid == 1:  # the one block's sum is the result
        return write_block_sums
    # The scratch may be longer than was asked for. All Gram products share it, and each call writes it before reading.
    block_sums = launcher.scratch("gram", grid * n_columns)[: grid * n_columns].reshape(grid, n_columns)
    block_sums_matrix = _RowMajor(launcher, block_sums)

    def product(x: Array, out: Array) -> None:
        write_block_sums(x, block_sums)
        block_sums_matrix.column_sums(y=None, out=out)  # adds up the rows

    return product


def _two_pass_gram_product(launcher: Launcher, rows: Array, weights: Array) -> Product:
    """Return `gram_product` for rows that are too long for registers. It reads B twice: for Bx, and for B' times it."""
    stored = _RowMajor(launcher, rows)
    # This may be longer than B has rows, which is harmless: the kernels take their lengths from B's shape.
    weighted_Bx = launcher.scratch("gram", len(rows))

    def product(x: Array, out: Array) -> None:
        stored.row_dots(x, weighted_Bx, weights=weights)
        stored.column_sums(weighted_Bx, out)

    return product
