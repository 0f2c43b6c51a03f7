"""Splitting a dense matrix into blocks of rows, so that array code on one block at a time needs small temporaries."""

from __future__ import annotations

import numpy as np

from .aliases import Array

# On the host a row block has this many entries, which stay in cache.
HOST_ENTRIES = 1 << 16
# On a GPU it has up to this many, which is enough work to hide the cost of the launches.
DEVICE_ENTRIES = 1 << 25
# A GPU's matrix is split into at least this many blocks, so that the temporaries are small beside it too.
MIN_DEVICE_ROW_BLOCKS = 8


def row_blocks(matrix: Array) -> list[slice]:
    """Return consecutive ranges of one row or more that cover the matrix. A matrix without entries has none."""
    if not matrix.size:
        return []
    if isinstance(matrix, np.ndarray):
        block_entries = HOST_ENTRIES
    else:
        block_entries = min(DEVICE_ENTRIES, matrix.size // MIN_DEVICE_ROW_BLOCKS)
    block_rows = max(block_entries // matrix.shape[1], 1)
    return [slice(first, first + block_rows) for first in range(0, len(matrix), block_rows)]
