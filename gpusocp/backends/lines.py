"""How the compiled scan kernels see a tile."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .aliases import Array


class TileLines(NamedTuple):
    """A tile as contiguous `lines` of `length` entries, which start `pitch` apart in `flat`."""

    flat: Array
    lines: int
    length: int
    pitch: int
    are_rows: bool


def as_lines(xp: Any, tile: Array) -> TileLines:
    """Describe a tile for the compiled kernels, converting it only if they cannot read it as it lies."""
    are_rows = tile.shape[0] == 1 or (tile.shape[1] > 1 and abs(tile.strides[1]) <= abs(tile.strides[0]))
    lines = tile if are_rows else tile.T
    (count, length), (pitch, step), size = lines.shape, lines.strides, lines.itemsize
    is_float = lines.dtype in (np.float64, np.float32)
    if not (is_float and step == size and pitch >= 0 and pitch % size == 0):
        lines = xp.ascontiguousarray(lines, dtype=np.float32 if np.can_cast(lines.dtype, np.float32) else np.float64)
        size = lines.itemsize
        pitch = length * size
    flat = xp.lib.stride_tricks.as_strided(lines, shape=((count - 1) * (pitch // size) + length,), strides=(size,))
    return TileLines(flat, count, length, pitch // size, are_rows)
