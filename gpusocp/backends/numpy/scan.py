"""The scan kernels in NumPy."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..aliases import Array
from ..placement import to_host

# Temporaries of this many entries stay in a core's own cache.
PIECE_ENTRIES = 1 << 15
# A piece spans at least this many contiguous lines, so that its partial sums are few beside its entries.
MIN_PIECE_LINES = 8


def _pieces(tile: np.ndarray) -> Iterator[tuple[slice, slice]]:
    by_rows = abs(tile.strides[1]) <= abs(tile.strides[0])
    count, length = tile.shape if by_rows else tile.shape[::-1]
    span = min(length, PIECE_ENTRIES // min(count, MIN_PIECE_LINES))
    lines = PIECE_ENTRIES // span
    for first in range(0, count, lines):
        for start in range(0, length, span):
            across, along = slice(first, first + lines), slice(start, start + span)
            yield (across, along) if by_rows else (along, across)


class NumpyScan:
    xp: Any = np
    bytes_per_second = 3e9  # roughly, for one core that writes each difference and reads it again

    def asarray(self, array: Array) -> Array:
        return np.ascontiguousarray(to_host(array), dtype=np.float64)

    def squared_distances(self, tile: Array, point: Array) -> Array:
        out = np.zeros(tile.shape[0])
        with np.errstate(all="ignore"):
            for rows, columns in _pieces(tile):
                difference = np.subtract(tile[rows, columns], point[columns], dtype=np.float64)
                out[rows] += np.einsum("ij,ij->i", difference, difference)
        return out

    def column_products(self, tile: Array, vector: Array) -> Array:
        # Some BLAS libraries skip a row whose factor is 0, and with it any NaN that the row holds.
        blas_is_safe = vector.all()
        with np.errstate(all="ignore"):
            if blas_is_safe and tile.dtype == np.float64 and tile.flags.forc:
                return vector @ tile
            out = np.zeros(tile.shape[1])
            for rows, columns in _pieces(tile):
                piece = tile[rows, columns].astype(np.float64, copy=False)
                out[columns] += vector[rows] @ piece if blas_is_safe else np.einsum("i,ij->j", vector[rows], piece)
        return out
