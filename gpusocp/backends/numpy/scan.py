"""The scan kernels in NumPy: the reference for the other back ends.

A scan is one pass of a model (the enclosing ball or the Lasso) over all its data, which arrives as tiles: rectangular
parts of the data matrix, of any real dtype and memory layout. The kernels compute in float64, on pieces of a tile that
fit in cache. A NaN or infinity in a tile must reach the result without a warning, since that is how callers detect it.
"""

from __future__ import annotations

from collections.abc import Iterator
from types import ModuleType

import numpy as np

from ..aliases import Array, HostArray
from ..placement import to_host

# Temporaries of this many entries stay in a core's own cache.
PIECE_ENTRIES = 1 << 15
# A piece spans at least this many lines, so that its partial sums are few beside its entries.
MIN_PIECE_LINES = 8


def _pieces(tile: HostArray) -> Iterator[tuple[slice, slice]]:
    """Yield the (rows, columns) of pieces that cover a tile, each with at most `PIECE_ENTRIES` entries.

    A line is a row or a column, whichever has its entries closer together in memory. A piece is as long along the
    lines as `MIN_PIECE_LINES` allows, so that memory is read in order. The tile must not be empty.
    """
    lines_are_rows = abs(tile.strides[1]) <= abs(tile.strides[0])
    n_lines, line_length = tile.shape if lines_are_rows else tile.shape[::-1]
    piece_length = min(line_length, PIECE_ENTRIES // min(n_lines, MIN_PIECE_LINES))
    piece_lines = PIECE_ENTRIES // piece_length
    for first_line in range(0, n_lines, piece_lines):
        lines = slice(first_line, first_line + piece_lines)
        for first_entry in range(0, line_length, piece_length):
            entries = slice(first_entry, first_entry + piece_length)
            yield (lines, entries) if lines_are_rows else (entries, lines)


class NumpyScan:
    """The `ScanKernels` for tiles on the host.

    Attributes:
        xp: the array namespace.
        bytes_per_second: the rough speed of a scan on one core, which writes each difference and reads it again.
    """

    xp: ModuleType = np
    bytes_per_second = 3e9

    def asarray(self, array: Array) -> Array:
        """Return a host or device array as a C-ordered float64 one on the host."""
        return np.ascontiguousarray(to_host(array), dtype=np.float64)

    def squared_distances(self, tile: Array, point: Array) -> Array:
        """Return Σⱼ (tile[i, j] − point[j])² for each row i. Differences, unlike an expanded square, do not cancel."""
        out = np.zeros(tile.shape[0])
        with np.errstate(all="ignore"):
            for rows, columns in _pieces(tile):
                difference = np.subtract(tile[rows, columns], point[columns], dtype=np.float64)
                out[rows] += np.einsum("ij,ij->i", difference, difference)
        return out

    def column_products(self, tile: Array, vector: Array) -> Array:
        """Return vector'·tile, with an entry for each column. A contiguous float64 tile goes to BLAS in one call.

        `flags.forc` means contiguous in Fortran or C order. Any other tile is converted piece by piece, in cache.
        """
        # Some BLAS libraries skip a row whose factor is 0, and with it any NaN that the row holds.
        blas_is_safe = vector.all()
        with np.errstate(all="ignore"):
            if blas_is_safe and tile.dtype == np.float64 and tile.flags.forc:
                return vector @ tile
            out = np.zeros(tile.shape[1])
            for rows, columns in _pieces(tile):
                piece = tile[rows, columns].astype(np.float64, copy=False)
                if blas_is_safe:
                    out[columns] += vector[rows] @ piece
                else:
                    # `einsum` runs its own loop and not BLAS, so 0·NaN gives NaN.
                    out[columns] += np.einsum("i,ij->j", vector[rows], piece)
        return out
