"""The `NarrowKernels` on a GPU: products with some rows of an int16 matrix. The kernels are in cuda/narrow.cu.

`rows` has shape (k, n), `selected` lists m of its rows, and cⱼ stands for rows[selected[j]]. The arithmetic is float32,
which every card does at full speed. A grid is a number of CUDA thread blocks, and `FULL_GRID` of them fill a device.
The kernels stride over their work, so a grid may be smaller than that work. They take only the addresses of arrays, so
all must be contiguous, with `selected` in int64 and `weights`, of shape (m,), in float64. Results are float64.
"""

from __future__ import annotations

import numpy as np

from ..aliases import Array
from .launcher import BLOCK, FULL_GRID, WARP, Launcher, ceil_div

# A thread block takes one row for each of its warps at a time.
ROWS_PER_PASS = BLOCK // WARP
# Each thread block of a sum has a float32 vector of its own. This many blocks put two or more on each multiprocessor of
# most cards, while their vectors take no more memory than 512 rows.
MAX_SUM_GRID = 256


class CupyNarrow:
    """`relative_cost` is the time to read one entry, relative to that of an entry in a float64 product."""

    relative_cost = 2 / 12  # `entry_seconds` is for the 12 bytes of a float64 value and its index

    def __init__(self, launcher: Launcher) -> None:
        self._launcher = launcher
        self._xp = launcher.cupy

    def dots(self, rows: Array, selected: Array, vector: Array) -> Array:
        """Return cⱼ'·vector for each j."""
        count = len(selected)
        out = self._xp.empty(count)
        grid = min(ceil_div(count, ROWS_PER_PASS), FULL_GRID)
        self._launcher.launch("narrow_dots", grid, rows, rows.shape[1], selected, count, vector.astype(np.float32), out)
        return out

    def weighted_sum(self, rows: Array, selected: Array, weights: Array) -> Array:
        """Return Σⱼ weights[j]·cⱼ."""
        return self._sum(rows, selected, weights, vector=None)

    def normal_product(self, rows: Array, selected: Array, weights: Array, vector: Array) -> Array:
        """Return Σⱼ weights[j]·(cⱼ'·vector)·cⱼ."""
        return self._sum(rows, selected, weights, vector.astype(np.float32))

    def _sum(self, rows: Array, selected: Array, weights: Array, vector: Array | None) -> Array:
        """Return Σⱼ weights[j]·(cⱼ'·vector)·cⱼ for a float32 `vector`, or Σⱼ weights[j]·cⱼ if that is None.

        In the first launch each thread block writes the sum over its rows to its own row of `partials`. Those start
        uninitialised, so the grid must not have a block without rows. The second launch adds them up.
        """
        count = len(selected)
        length = rows.shape[1]
        grid = min(ceil_div(count, ROWS_PER_PASS), MAX_SUM_GRID)
        partials = self._xp.empty((grid, length), np.float32)
        out = self._xp.empty(length)
        self._launcher.launch("narrow_partial_sums", grid, rows, length, selected, count, weights, vector, partials)
        self._launcher.launch("narrow_total", min(ceil_div(length, BLOCK), FULL_GRID), partials, grid, length, out)
        return out
