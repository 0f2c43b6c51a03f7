"""The memory layout in which the compiled (Numba and CUDA) scan kernels read a tile.

A tile is a rectangular part of a model's data matrix, and often a view into it. The kernels take it as a flat array of
equally spaced contiguous lines, which are its rows or its columns. So C order, Fortran order and a window on a wider
matrix are all read without a copy.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np

from .aliases import Array


class TileLines(NamedTuple):
    """A tile whose line i is flat[i·pitch : i·pitch + length].

    Attributes:
        flat: a float64 or float32 vector that spans the tile's memory, with any gaps between the lines.
        lines: the number of lines.
        length: the number of entries in each.
        pitch: the distance from the start of one line to that of the next, in entries.
        are_rows: whether the lines are the tile's rows, and not its columns.
    """

    flat: Array
    lines: int
    length: int
    pitch: int
    are_rows: bool


def _lines_are_rows(tile: Array) -> bool:
    """Whether a row's entries are at least as close in memory as a column's. A lone row or column is the line."""
    n_rows, n_columns = tile.shape
    if n_rows == 1:
        return True
    return n_columns > 1 and abs(tile.strides[1]) <= abs(tile.strides[0])


def as_lines(xp: ModuleType, tile: Array) -> TileLines:
    """Describe a tile of `xp` (NumPy or CuPy) as lines, copying it only if the kernels cannot read it in place.

    They can if it is float64 or float32, each line is contiguous, and the lines follow at a whole, nonnegative pitch.
    A copy is float32 if that holds every value of the tile's dtype exactly, and else float64.
    """
    are_rows = _lines_are_rows(tile)
    lines = tile if are_rows else tile.T
    n_lines, length = lines.shape
    line_stride, entry_stride = lines.strides  # in bytes
    is_float = lines.dtype in (np.float64, np.float32)
    if is_float and entry_stride == lines.itemsize and line_stride >= 0 and line_stride % lines.itemsize == 0:
        pitch = line_stride // lines.itemsize
    else:
        dtype = np.float32 if np.can_cast(lines.dtype, np.float32) else np.float64
        lines = xp.ascontiguousarray(lines, dtype=dtype)
        pitch = length
    flat = xp.lib.stride_tricks.as_strided(lines, shape=((n_lines - 1) * pitch + length,), strides=(lines.itemsize,))
    return TileLines(flat, n_lines, length, pitch, are_rows)
