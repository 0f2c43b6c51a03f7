"""Cutting cones or sparse rows into tiles, so that every CUDA thread block has about the same work.

A segment is a range of consecutive entries, such as a cone or a row of a CSR matrix: segment k has the entries from
starts[k] up to starts[k + 1]. One thread block takes one tile, which is either consecutive whole segments with at most
`TILE` entries in all, or one piece of a long segment, which has more than `TILE` entries. Within a tile, a team of one
thread, a quarter of a warp or a warp takes each whole segment, by its size.

cones.py and sparse.py pass the table of tiles to their kernels, which read each row as the `Tile` of cuda/tiles.cuh.
It is an int64 matrix with these seven columns:

    begin, end                   the tile's range of entries
    first_segment, n_segments    its range of segments; a piece has just the one that it belongs to
    team_widths                  the bitwise or of the team widths that its segments need; 0 for a piece
    first_piece, n_pieces        for a piece, the range of the table's rows that make up its segment; otherwise 0
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..aliases import Array, HostArray
from ..placement import to_host
from .launcher import QUARTER_WARP_ENTRIES, THREAD_ENTRIES, TILE, WARP, Launcher
from .transfers import as_device

# More segments than this are planned on the device, where the passes over them cost little beyond their launches.
MAX_HOST_SEGMENTS = 1 << 12
# The threads in a team for a segment of up to `THREAD_ENTRIES`, of up to `QUARTER_WARP_ENTRIES`, and of more.
_TEAM_WIDTHS = (1, WARP // 4, WARP)


def _piece_tiles(segments: HostArray, begins: HostArray, ends: HostArray) -> HostArray:
    """Return the table's rows for the long segments with these indices and these ranges of entries.

    Each is cut into pieces of `TILE` entries, of which the last may be shorter. The rows must come first in the table,
    because `first_piece` counts from there.
    """
    piece_counts = -(-(ends - begins) // TILE)  # rounded up
    first_pieces = np.cumsum(piece_counts) - piece_counts
    # From here on, each array has an entry for each piece.
    segment = np.repeat(segments, piece_counts)
    first_piece = np.repeat(first_pieces, piece_counts)
    n_pieces = np.repeat(piece_counts, piece_counts)
    position_in_segment = np.arange(len(segment)) - first_piece
    begin = np.repeat(begins, piece_counts) + TILE * position_in_segment
    end = np.minimum(begin + TILE, np.repeat(ends, piece_counts))
    n_segments = np.ones_like(end)
    team_widths = np.zeros_like(end)
    return np.column_stack((begin, end, segment, n_segments, team_widths, first_piece, n_pieces))


def _begins_tile(xp: Any, sizes: Array) -> Array:
    """Return, for segments of these sizes, whether each is the first of a tile. `xp` is NumPy or CuPy.

    Filling one tile after another would be a serial loop. Instead the segments are laid end to end, that line is cut
    into windows of equal width, and the segments that start in one window form a tile. A tile's last segment may run
    past its window, so the width is TILE + 1 − (the largest size), which keeps every tile within `TILE` entries. A
    segment above half a tile would make the windows too narrow, so it is left out of that maximum and stands alone.

    There must be at least one segment.
    """
    # An empty row is still work. Counting it as 1 also limits a tile to `TILE` segments.
    load = xp.maximum(sizes, 1)
    stands_alone = load > TILE // 2
    width = TILE + 1 - xp.where(stands_alone, 1, load).max()
    window = (xp.cumsum(load) - load) // width
    is_after_boundary = (window[1:] != window[:-1]) | stands_alone[1:] | stands_alone[:-1]
    return xp.concatenate((xp.ones(1, bool), is_after_boundary))


def _whole_segment_tiles(xp: Any, starts: Array, sizes: Array) -> Array:
    """Return the table's rows for all segments that are not long. `sizes` has the size of every segment."""
    begins_tile = _begins_tile(xp, sizes)
    # Tile k has the segments from boundaries[k] up to boundaries[k + 1].
    boundaries = xp.flatnonzero(xp.concatenate((begins_tile, xp.ones(1, bool))))
    first = boundaries[:-1]
    after_last = boundaries[1:]

    # needs_team[k, j] is 1 if tile k has a segment for a team of _TEAM_WIDTHS[j] threads.
    needs_team = xp.zeros((len(first), len(_TEAM_WIDTHS)), np.int64)
    tile_of_segment = xp.cumsum(begins_tile) - 1
    # The factor 1 makes this a sum of integers, 0, 1 or 2, and not a logical or.
    team_of_segment = 1 * (sizes > THREAD_ENTRIES) + (sizes > QUARTER_WARP_ENTRIES)
    needs_team[tile_of_segment, team_of_segment] = 1
    # The widths are distinct powers of two, so their sum is their bitwise or.
    team_widths = sum(width * needs_team[:, j] for j, width in enumerate(_TEAM_WIDTHS))

    zeros = xp.zeros_like(first)
    table = xp.column_stack((starts[first], starts[after_last], first, after_last - first, team_widths, zeros, zeros))
    # A long segment stands alone, so this drops exactly the rows that `_piece_tiles` replaces.
    return table[sizes[first] <= TILE]


def plan_tiles(starts: Array, xp: Any = np) -> tuple[Array, int]:
    """Return the table of tiles, of shape (n_tiles, 7), and the number of pieces, which are its first rows.

    `starts` has shape (n_segments + 1,). The table is computed by `xp`, which is NumPy or CuPy.
    """
    starts = xp.asarray(starts, dtype=np.int64)
    sizes = starts[1:] - starts[:-1]
    long_segments = xp.flatnonzero(sizes > TILE)
    begins = starts[long_segments]
    ends = starts[long_segments + 1]
    # There is at most one long segment for every `TILE` entries, so the host can afford to cut them.
    pieces = xp.asarray(_piece_tiles(to_host(long_segments), to_host(begins), to_host(ends)))
    if not len(sizes):  # without segments the table is empty, and `_begins_tile` would have no maximum to take
        return pieces, 0
    return xp.concatenate((pieces, _whole_segment_tiles(xp, starts, sizes))), len(pieces)


class Tiles:
    """The tiles, on the device, of the segments with these `starts`, which may be on the host or on the device.

    Attributes
    ----------
    count
        The number of tiles.
    n_pieces
        How many of them, all at the front, are pieces of long segments.
    starts
        The segments' starts as an int64 device vector.
    arguments
        The table and `starts`, which are the first two arguments of every tiled kernel.
    """

    def __init__(self, launcher: Launcher, starts: Array) -> None:
        cupy = launcher.cupy
        self.starts = as_device(cupy, starts, np.int64)
        if len(starts) > MAX_HOST_SEGMENTS:
            table, self.n_pieces = plan_tiles(self.starts, cupy)
        else:
            table, self.n_pieces = plan_tiles(to_host(starts))
        self.count = len(table)
        self.arguments = (as_device(cupy, table, np.int64), self.starts)
