"""The scan kernels on a GPU, and sending host data to them through pinned buffers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..lines import as_lines
from ..placement import on_device, to_device, to_host
from ..protocol import Array
from .launcher import BLOCK, FULL_GRID, TILE, Launcher, ceil_div, lanes_for
from .matrices import ROWS_PER_THREAD

# Entries of one pinned buffer: enough to hide the cost of starting a transfer, and few beside a tile.
STAGING_ENTRIES = 1 << 18


def _pieces(groups: int, entries_each: int, least: int = TILE) -> int:
    """Return the blocks to put on each group, so that the device is full but none has under `least` entries."""
    return max(1, min(FULL_GRID // groups, entries_each // least))


class CupyScan:
    # The slower of one core's copy into a pinned buffer and a PCIe link. An estimate: it has not been timed on a GPU.
    stream_bytes_per_second = 8e9

    def __init__(self, launcher: Launcher) -> None:
        self._launcher = launcher
        self.xp: Any = launcher.cupy

    def asarray(self, array: Array) -> Array:
        return self.xp.asarray(to_device(array) if on_device(array) else to_host(array), dtype=np.float64, order="C")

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

    def uploader(self) -> Uploader:
        return Uploader(self.xp)


class Uploader:
    """Copies tiles to the device in pieces. While one pinned buffer crosses the link, the host fills the other."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        self._buffers: list[np.ndarray] = []

    def __call__(self, tile: np.ndarray) -> Array:
        import cupyx

        by_rows = abs(tile.strides[1]) <= abs(tile.strides[0])
        lines = tile if by_rows else tile.T
        dtype = np.float32 if tile.dtype == np.float32 else np.float64
        step = min(max(STAGING_ENTRIES // lines.shape[1], 1), len(lines))
        if not self._buffers or self._buffers[0].size < step * lines.shape[1] or self._buffers[0].dtype != dtype:
            self._buffers = [cupyx.empty_pinned(step * lines.shape[1], dtype) for _ in range(2)]
        stream, copy = self._cupy.cuda.get_current_stream(), self._cupy.empty(lines.shape, dtype)
        sent: list[Any] = []
        try:
            for number, first in enumerate(range(0, len(lines), step)):
                piece = lines[first : first + step]
                if number >= 2:
                    sent[number - 2].synchronize()
                staged = self._buffers[number % 2][: piece.size].reshape(piece.shape)
                staged[...] = piece
                copy[first : first + step].set(staged, stream=stream)
                sent.append(stream.record())
        finally:
            stream.synchronize()  # the buffers may be refilled or freed next
        return copy if by_rows else copy.T
