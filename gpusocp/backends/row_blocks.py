"""Working on a dense matrix a few rows at a time, which bounds the temporaries."""

from __future__ import annotations

import numpy as np

from .aliases import Array

# The entries of a strip: on the host what stays in cache, and on a GPU enough to hide the launches...
HOST_ENTRIES, DEVICE_ENTRIES = 1 << 16, 1 << 25
# ...where a matrix has at least this many strips, so that they are small beside it too.
MIN_DEVICE_ROW_BLOCKS = 8


def row_blocks(matrix: Array) -> list[slice]:
    """Return ranges of rows that cover the matrix. One without entries has none."""
    if not matrix.size:
        return []
    entries = (
        HOST_ENTRIES if isinstance(matrix, np.ndarray) else min(DEVICE_ENTRIES, matrix.size // MIN_DEVICE_ROW_BLOCKS)
    )
    step = max(entries // matrix.shape[1], 1)
    return [slice(first, first + step) for first in range(0, len(matrix), step)]
