"""The scan kernels on a GPU."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..aliases import Array
from ..lines import as_lines
from .launcher import BLOCK, FULL_GRID, TILE, Launcher, ceil_div, lanes_for
from .matrices import ROWS_PER_THREAD
from .transfers import as_device, upload


def _pieces(groups: int, entries_each: int, least: int = TILE) -> int:
    """Return the blocks to put on each group, so that the device is full but none has under `least` entries."""
    return max(1, min(FULL_GRID // groups, entries_each // least))


class CupyScan:
    def __init__(self, launcher: Launcher) -> None:
        self._launcher = launcher
        self.xp: Any = launcher.cupy

    def asarray(self, array: Array) -> Array:
        return as_device(self.xp, array, np.float64)

    def squared_distances(self, tile: Array, point: Array) -> Array:
        return self._sums(tile, point, distance=True)

    def column_products(self, tile: Array, vector: Array) -> Array:
        return self._sums(tile, vector, distance=False)

    def _sums(self, tile: Array, vector: Array, distance: bool) -> Array:
        launcher = self._launcher
        flat, count, length, pitch, are_rows = as_lines(self.xp, tile)
        data = (flat, None) if flat.dtype == np.float64 else (None, flat)
        out = self.xp.empty(count if are_rows == distance else length)
        terms = length, pitch, vector, distance, out
        if are_rows != distance:
            lanes = lanes_for(length, BLOCK)
            groups = ceil_div(length, lanes)
            pieces = _pieces(groups, count * lanes, ROWS_PER_THREAD * BLOCK)
            room = launcher.reduction(groups * pieces * lanes, groups) if pieces > 1 else launcher.reduction()
            launcher.launch("scan_across_lines", groups * pieces, *data, count, *terms, lanes, pieces, *room)
        elif length > TILE:
            pieces = _pieces(count, length)
            room = launcher.reduction(count * pieces, count) if pieces > 1 else launcher.reduction()
            launcher.launch("scan_long_lines", count * pieces, *data, *terms, pieces, *room)
        else:
            lanes = lanes_for(length)
            blocks = min(ceil_div(count * lanes, BLOCK), FULL_GRID)
            launcher.launch("scan_short_lines", blocks, *data, count, *terms, lanes)
        return out

    def upload(self, tile: np.ndarray) -> Array:
        """Return a copy of a host tile in the same order, in float32 if it is and otherwise in float64."""
        by_rows = abs(tile.strides[1]) <= abs(tile.strides[0])
        copy = upload(self.xp, tile if by_rows else tile.T, np.float32 if tile.dtype == np.float32 else np.float64)
        return copy if by_rows else copy.T
