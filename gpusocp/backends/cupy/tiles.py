"""Cutting cones or sparse rows into the tiles of cuda/tiles.cuh, so that every block has about the same work."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..aliases import Array
from ..placement import to_host
from .launcher import QUARTER_WARP_ENTRIES, THREAD_ENTRIES, TILE, WARP, Launcher
from .transfers import as_device

# More segments than this are planned on the device, where the passes over them cost nothing but their launches.
MAX_HOST_SEGMENTS = 1 << 12
_TEAM_WIDTHS = 1, WARP // 4, WARP


def _pieces(segments: np.ndarray, begins: np.ndarray, ends: np.ndarray) -> np.ndarray:
    counts = -(-(ends - begins) // TILE)
    columns = segments, begins, ends, counts, np.cumsum(counts) - counts
    segment, begin, end, pieces, first_piece = (np.repeat(v, counts) for v in columns)
    begin += TILE * (np.arange(len(segment)) - first_piece)
    end = np.minimum(begin + TILE, end)
    return np.column_stack((begin, end, segment, np.ones_like(end), np.zeros_like(end), first_piece, pieces))


def _whole_segments(xp: Any, starts: Array, sizes: Array) -> Array:
    """Group segments by the window in which they start. Its width leaves room for the last one to run over."""
    load = xp.maximum(sizes, 1)  # an empty row is still work
    alone = load > TILE // 2
    window = (xp.cumsum(load) - load) // (TILE + 1 - xp.where(alone, 1, load).max())
    opens = xp.concatenate((xp.ones(1, bool), (window[1:] != window[:-1]) | alone[1:] | alone[:-1]))
    bounds = xp.flatnonzero(xp.concatenate((opens, xp.ones(1, bool))))
    first, after, teams = bounds[:-1], bounds[1:], xp.zeros((len(bounds) - 1, len(_TEAM_WIDTHS)), np.int64)
    teams[xp.cumsum(opens) - 1, 1 * (sizes > THREAD_ENTRIES) + (sizes > QUARTER_WARP_ENTRIES)] = 1
    widths, zeros = sum(width * teams[:, k] for k, width in enumerate(_TEAM_WIDTHS)), xp.zeros_like(first)
    table = xp.column_stack((starts[first], starts[after], first, after - first, widths, zeros, zeros))
    return table[sizes[first] <= TILE]


def plan_tiles(starts: Array, xp: Any = np) -> tuple[Array, int]:
    """Return a row for each tile, and how many of them, all at the top, are pieces of segments longer than a tile."""
    starts = xp.asarray(starts, dtype=np.int64)
    sizes = starts[1:] - starts[:-1]
    long = xp.flatnonzero(sizes > TILE)
    pieces = xp.asarray(_pieces(*map(to_host, (long, starts[long], starts[long + 1]))))
    return (xp.concatenate((pieces, _whole_segments(xp, starts, sizes))) if len(sizes) else pieces), len(pieces)


class Tiles:
    def __init__(self, launcher: Launcher, starts: Array) -> None:
        cupy, placed = launcher.cupy, as_device(launcher.cupy, starts, np.int64)
        is_large = len(starts) > MAX_HOST_SEGMENTS
        table, self.pieces = plan_tiles(placed, cupy) if is_large else plan_tiles(to_host(starts))
        self.count = len(table)
        self.starts = placed
        # The first two arguments of every tiled kernel.
        self.arguments = as_device(cupy, table, np.int64), placed
