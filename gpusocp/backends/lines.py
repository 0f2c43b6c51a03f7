"""The memory layout in which the compiled (Numba and CUDA) scan kernels read a tile.

A tile is a rectangular part of a model's data matrix, and often a view into it. The kernels take it as a flat array of
equally spaced contiguous lines, which are its rows or its columns. So C order, Fortran order and a window on a wider
matrix are all read without a copy. Narrow entries, such as genotypes in int8, are widened one at a time in registers.
"""

from __future__ import annotations

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .aliases import Array

# The types of entry that the kernels read. cuda/scan.cu numbers them in this order.
KERNEL_DTYPES = tuple(map(np.dtype, ("float64", "float32", "int16", "uint16", "int8", "uint8")))


class TileLines(NamedTuple):
    """A tile whose line i is flat[i·pitch : i·pitch + length].

    Attributes:
        flat: a vector of one of the `KERNEL_DTYPES` that spans the tile's memory, with any gaps between the lines.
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


def scanned_dtype(dtype: Any) -> np.dtype:
    """Return the dtype in which to hold real data of this `dtype`, so that the kernels read it without a conversion.

    Booleans and the `KERNEL_DTYPES` stay as they are, in the machine's byte order. Any other becomes float32 if that
    holds all its values exactly, and else float64.
    """
    native = np.dtype(dtype).newbyteorder("=")
    if native == np.bool_ or native in KERNEL_DTYPES:
        return native
    return np.dtype(np.float32 if np.can_cast(native, np.float32) else np.float64)


def _lines_are_rows(tile: Array) -> bool:
    """Whether a row's entries are at least as close in memory as a column's. A lone row or column is the line."""
    n_rows, n_columns = tile.shape
    if n_rows == 1:
        return True
    return n_columns > 1 and abs(tile.strides[1]) <= abs(tile.strides[0])


def as_lines(xp: ModuleType, tile: Array) -> TileLines:
    """Describe a non-empty tile of `xp` (NumPy or CuPy) as lines, copying it only if the kernels cannot read it.

    They can if it has its `scanned_dtype`, each line is contiguous, and the lines follow at a whole, nonnegative pitch.
    A copy has that dtype. Booleans are described as the bytes 0 and 1.
    """
    are_rows = _lines_are_rows(tile)
    lines = tile if are_rows else tile.T
    n_lines, length = lines.shape
    line_stride, entry_stride = lines.strides  # in bytes
    dtype = scanned_dtype(lines.dtype)
    # The pitch may be less than the length, or 0 in a broadcast view. Lines may overlap, since they are only read.
    has_whole_pitch = line_stride >= 0 and line_stride % lines.itemsize == 0
    if lines.dtype == dtype and entry_stride == lines.itemsize and has_whole_pitch:
        pitch = line_stride // lines.itemsize
    else:
        lines = xp.ascontiguousarray(lines, dtype=dtype)
        pitch = length
    flat = xp.lib.stride_tricks.as_strided(lines, shape=((n_lines - 1) * pitch + length,), strides=(lines.itemsize,))
    if dtype == np.bool_:
        flat = flat.view(np.uint8)
    return TileLines(flat, lines=n_lines, length=length, pitch=pitch, are_rows=are_rows)
