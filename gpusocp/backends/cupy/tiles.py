"""Cutting cones or sparse rows into the tiles of cuda/tiles.cuh, so that every block has about the same work."""

from __future__ import annotations

import numpy as np

from ..placement import to_host
from ..protocol import Array
from .launcher import QUARTER_WARP_ENTRIES, THREAD_ENTRIES, TILE, WARP, Launcher
from .transfers import as_device


def _pieces(starts: np.ndarray, segments: np.ndarray) -> np.ndarray:
    counts = -(-(starts[segments + 1] - starts[segments]) // TILE)
    segment, pieces, first_piece = (np.repeat(v, counts) for v in (segments, counts, np.cumsum(counts) - counts))
    begin = starts[segment] + TILE * (np.arange(len(segment)) - first_piece)
    end = np.minimum(begin + TILE, starts[segment + 1])
    return np.column_stack((begin, end, segment, np.ones_like(end), np.zeros_like(end), first_piece, pieces))


def _whole_segments(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Group segments by the window in which they start. Its width leaves room for the last one to run over."""
    load = np.maximum(sizes, 1)  # an empty row is still work
    alone = load > TILE // 2
    window = (np.cumsum(load) - load) // (TILE + 1 - load[~alone].max(initial=1))
    first = np.flatnonzero(np.concatenate(([True], (window[1:] != window[:-1]) | alone[1:] | alone[:-1])))
    after = np.append(first[1:], len(sizes))
    widths = np.where(sizes <= THREAD_ENTRIES, 1, np.where(sizes <= QUARTER_WARP_ENTRIES, WARP // 4, WARP))
    teams, zeros = np.bitwise_or.reduceat(widths, first), np.zeros_like(first)
    table = np.column_stack((starts[first], starts[after], first, after - first, teams, zeros, zeros))
    return table[sizes[first] <= TILE]


def plan_tiles(starts: np.ndarray) -> tuple[np.ndarray, int]:
    """Return a row for each tile, and how many of them, all at the top, are pieces of segments longer than a tile."""
    starts = np.asarray(starts, dtype=np.int64)
    sizes = np.diff(starts)
    pieces = _pieces(starts, np.flatnonzero(sizes > TILE))
    return (np.concatenate((pieces, _whole_segments(starts, sizes))) if len(sizes) else pieces), len(pieces)


class Tiles:
    def __init__(self, launcher: Launcher, starts: Array) -> None:
        table, self.pieces = plan_tiles(to_host(starts))
        self.count = len(table)
        # The first two arguments of every tiled kernel.
        self.arguments = tuple(as_device(launcher.cupy, array, np.int64) for array in (table, starts))
