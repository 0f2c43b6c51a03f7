"""What every source of a model's data offers, and the checks on that data's entries.

A source holds a dense matrix, and optionally a vector with an entry for each row. The rows are cut into row blocks and
the columns into column blocks. A tile is the part of the matrix in one of each, and tiles are read one at a time, so
the matrix need not fit in memory. A scan is one pass over all the data. The enclosing ball and the Lasso write their
scans against `TiledSource`, which `arrays.py` and `cluster.py` implement.

`xp` is NumPy or CuPy, whichever holds the arrays. `np.searchsorted` here may get CuPy arrays, which NumPy hands on to
CuPy, as `gpusocp.backends.aliases` explains.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, on_device, to_host_or_device
from ..backends.scan import ScanDispatcher

# A value or, on a cluster, a reference to the task that will compute it.
Handle = Any
# The squares of smaller numbers lose digits to underflow.
SMALLEST_NORM = 1e-145


class RowBlock(NamedTuple):
    """A range of consecutive rows, with the number by which its source finds its tiles."""

    number: int
    rows: slice


class TileOrigin(NamedTuple):
    """The name of a matrix and the position in it of a tile's first entry, so that an error can locate a bad entry."""

    name: str
    row: int
    column: int


def _ignore_progress(fraction: float) -> None:
    """The `scan_progress` of a source that nobody is following."""


class TiledSource:
    """A matrix and a vector that are read in tiles.

    A model writes a scan once for all sources, as a function from a row block to a handle, which it gives to
    `map_reduce`. That function gets handles from `tile` and `vector`, and computes with them only through `call` and
    `reduce_parts`. In this class a handle is the value itself and calls run at once. A cluster's source builds a task
    graph from them instead.

    Attributes
    ----------
    name
        What error messages call the matrix.
    shape, dtype
        The matrix's (n_rows, n_columns), and its dtype. A data frame has none, and is read as float64.
    scanner
        Gives the scan kernels for a tile, by whether it is on the host or on a device.
    row_blocks, column_blocks
        The ranges of rows and of columns, in order. A column block is passed around as its index in the list.
    scans
        The number of scans so far. The model counts them.
    scan_progress
        Called during a scan with the fraction that is done. The model sets it, and it may raise to stop the scan.
    has_expensive_scans
        Whether a scan reads a file or crosses a network, and so costs far more than solving a subproblem.
    reads_whole_tiles
        Whether taking a few entries from each tile costs as much as a scan.
    device_input
        Whether the caller's matrix is on a GPU.
    """

    has_expensive_scans = False
    reads_whole_tiles = False
    device_input = False

    def __init__(self, name: str, matrix: Any, scanner: ScanDispatcher) -> None:
        """Start without any blocks, which the subclass then chooses."""
        self.name = name
        self.shape: tuple[int, int] = matrix.shape
        self.dtype = np.dtype(getattr(matrix, "dtype", np.float64))
        self.scanner = scanner
        self.row_blocks: list[RowBlock] = []
        self.column_blocks: list[slice] = []
        self.scans = 0
        self.scan_progress: Callable[[float], None] = _ignore_progress

    def tile(self, row_block: RowBlock, column_block: int) -> Handle:
        """Return one tile. Like `vector`, it may be the caller's own memory, so on the host it is read-only."""
        raise NotImplementedError

    def vector(self, row_block: RowBlock) -> Handle:
        """Return the vector's entries for these rows, or None if there is no vector."""
        raise NotImplementedError

    def call(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        """Return function(*arguments), where any argument may be a handle."""
        return function(*arguments)

    def reduce_parts(self, merge: Callable[[Any, Any], Any], parts: Iterable[Handle]) -> Handle:
        """Return the parts merged in order. `merge` must be associative, because a cluster groups them otherwise."""
        return reduce(merge, parts)

    def map_reduce(
        self,
        task: Callable[[RowBlock], Handle],
        merge: Callable[[Any, Any], Any],
        row_blocks: list[RowBlock] | None = None,
    ) -> Any:
        """Run one scan: return the results of `task` on the row blocks, by default all, merged in order by `merge`.

        The result is a value and not a handle. An empty list of row blocks stands for all of them, as None does.
        """
        # A scan finds bad data from its results and raises its own error, so NumPy need not warn.
        with np.errstate(all="ignore"):
            return self.reduce_parts(merge, map(task, row_blocks or self.row_blocks))

    def tile_origin(self, row_block: RowBlock, column_block: int) -> TileOrigin | None:
        """Return the tile's origin for `check_sums` in the first scan. Later return None, which skips that check."""
        if self.scans:
            return None
        return TileOrigin(self.name, row_block.rows.start, self.column_blocks[column_block].start)


def split_by_range(indices: Array, ranges: list[slice]) -> Iterator[tuple[int, Array]]:
    """Group sorted indices, on the host or a device, by the consecutive `ranges` that cover them.

    For each range k that holds any, yield k and those indices less the range's start. For example, the indices
    [1, 7, 8] and the ranges 0:3, 3:6 and 6:9 give (0, [1]) and (2, [1, 2]).
    """
    later_starts = np.array([part.start for part in ranges[1:]], np.int64)
    later_starts = to_host_or_device(later_starts, device=on_device(indices))
    # A single range needs no search, which on a device saves a wait.
    cuts = np.searchsorted(indices, later_starts).tolist() if len(later_starts) else []
    for number, (begin, end) in enumerate(pairwise([0, *cuts, len(indices)])):
        if begin < end:
            yield number, indices[begin:end] - ranges[number].start


def not_finite_error(name: str, value: float, position: object) -> ValueError:
    return ValueError(f"{name} must be finite, but has {'NaN' if np.isnan(value) else value} at position {position}")


def overflow_error(name: str) -> ValueError:
    return ValueError(f"{name} has entries so large that their squares overflow; rescale the data")


def check_magnitude(name: str, largest: float) -> None:
    """Raise `ValueError` if float64 cannot hold the squared norm of a vector whose largest magnitude is `largest`."""
    if largest > 1 / SMALLEST_NORM:
        raise overflow_error(name)
    if 0 < largest < SMALLEST_NORM:
        raise ValueError(f"{name} has entries so small that their squares underflow; rescale the data")


def check_sums(xp: Any, sums: Array, tile: Array, tile_origin: TileOrigin | None) -> None:
    """Raise `ValueError` unless `sums`, which a scan kernel computed from all entries of `tile`, are finite.

    A NaN or an infinity in the tile always reaches those sums. So the tile is searched only when they show one, and
    checking valid data costs no extra pass. If its entries are all finite, the sums overflowed. Without a
    `tile_origin`, which is the case after the first scan, nothing is checked.
    """
    if tile_origin is None or xp.isfinite(sums).all():
        return
    is_bad = ~xp.isfinite(tile)
    if not is_bad.any():
        raise overflow_error(tile_origin.name)
    row, column = divmod(int(is_bad.argmax()), tile.shape[1])
    position = (tile_origin.row + row, tile_origin.column + column)
    raise not_finite_error(tile_origin.name, float(tile[row, column]), position)


def check_vector(xp: Any, vector: Array, name: str, first: int) -> None:
    """Raise `ValueError` unless this part of the vector `name`, which begins at its entry `first`, is finite."""
    is_finite = xp.isfinite(vector)
    if not is_finite.all():
        position = int(is_finite.argmin())
        raise not_finite_error(name, float(vector[position]), first + position)
