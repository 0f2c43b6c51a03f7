"""A matrix and a vector beside it, cut into tiles that are read one at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, on_device, to_host_or_device
from ..backends.scan import ScanDispatcher

Handle = Any  # a value, or on a cluster the promise of one
# The squares of smaller numbers lose digits to underflow.
SMALLEST_NORM = 1e-145


class RowBlock(NamedTuple):
    """One band of rows."""

    number: int
    rows: slice


class TiledSource:
    """A pass is written once, as calls on handles. Here they run at once; a cluster's source makes a graph of them."""

    has_expensive_scans = False  # whether a pass reads a file or crosses a network, and so costs far more than a solve
    reads_whole_tiles = False  # whether taking a few entries from each tile costs as much as a pass
    device_input = False

    def __init__(self, name: str, shape: tuple[int, int], scanner: ScanDispatcher) -> None:
        self.name = name
        self.shape, self.scanner = shape, scanner
        self.row_blocks: list[RowBlock] = []
        self.column_blocks: list[slice] = []  # of columns
        self.scans = 0
        self.scan_progress: Callable[[float], None] = lambda share: (
            None
        )  # told what share of a pass is done; it may raise

    def tile(self, row_block: RowBlock, column_block: int) -> Handle:
        """Return a block of the matrix. Like `vector`, it may be the caller's memory, and on the host is read-only."""
        raise NotImplementedError

    def vector(self, row_block: RowBlock) -> Handle:
        """Return the strip's part of the vector, or None if there is none."""
        raise NotImplementedError

    def call(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        return function(*arguments)

    def reduce_parts(self, merge: Callable[[Any, Any], Any], parts: Iterable[Handle]) -> Handle:
        return reduce(merge, parts)

    def map_reduce(
        self,
        task: Callable[[RowBlock], Handle],
        merge: Callable[[Any, Any], Any],
        row_blocks: list[RowBlock] | None = None,
    ) -> Any:
        """Return the merged results of `task` on each strip, in order."""
        with np.errstate(all="ignore"):
            return self.reduce_parts(merge, map(task, row_blocks or self.row_blocks))

    def tile_origin(self, row_block: RowBlock, column_block: int) -> TileOrigin | None:
        """Return where a tile lies if this is the first scan, which checks the data, and otherwise None."""
        return (
            None if self.scans else TileOrigin(self.name, row_block.rows.start, self.column_blocks[column_block].start)
        )


def split_by_range(indices: Array, ranges: list[slice]) -> Iterator[tuple[int, Array]]:
    """Yield the number of each of these consecutive ranges that holds some sorted indices, and their places in it."""
    starts = to_host_or_device(np.array([part.start for part in ranges[1:]], np.int64), on_device(indices))
    ends = [0, *(np.searchsorted(indices, starts).tolist() if len(starts) else ()), len(indices)]
    for number, (first, last) in enumerate(pairwise(ends)):
        if first < last:
            yield number, indices[first:last] - ranges[number].start


class TileOrigin(NamedTuple):
    name: str
    row: int
    column: int


def not_finite_error(name: str, value: float, position: object) -> ValueError:
    return ValueError(f"{name} must be finite, but has {'NaN' if np.isnan(value) else value} at position {position}")


def overflow_error(name: str) -> ValueError:
    return ValueError(f"{name} has entries so large that their squares overflow; rescale the data")


def check_magnitude(name: str, largest: float) -> None:
    """Raise if a vector with this largest entry has a squared norm that float64 cannot hold."""
    if largest > 1 / SMALLEST_NORM:
        raise overflow_error(name)
    if 0 < largest < SMALLEST_NORM:
        raise ValueError(f"{name} has entries so small that their squares underflow; rescale the data")


def check_sums(xp: Any, sums: Array, tile: Array, tile_origin: TileOrigin | None) -> None:
    """Raise if sums over a tile show a bad entry. Only then is the tile searched, so checking costs no pass."""
    if tile_origin is None or xp.isfinite(sums).all():
        return
    bad = ~xp.isfinite(tile)
    if not bad.any():
        raise overflow_error(tile_origin.name)
    row, column = divmod(int(bad.argmax()), tile.shape[1])
    raise not_finite_error(
        tile_origin.name, float(tile[row, column]), (tile_origin.row + row, tile_origin.column + column)
    )


def check_vector(xp: Any, vector: Array, name: str, first: int) -> None:
    finite = xp.isfinite(vector)
    if not finite.all():
        position = int(finite.argmin())
        raise not_finite_error(name, float(vector[position]), first + position)
