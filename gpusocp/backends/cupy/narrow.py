"""The `NarrowKernels` on a GPU: products with some rows of an int16 matrix. The kernels are in cuda/narrow.cu.

`rows` has shape (k, n), `selected` lists m of its rows, and cⱼ stands for rows[selected[j]]. The arithmetic is float32,
which every card does at full speed. A grid is a number of CUDA thread blocks, and `FULL_GRID` of them fill a device.
The kernels stride over their work, so a grid may be smaller than that work. They take only the addresses of arrays, so
all must be contiguous, with `selected` in int64 and `weights`, of shape (m,), in float64. Results are float64.
The matrix is a rounded copy of a Lasso's columns, and the caller refines in float64, so float32 is accurate enough.
"""

from __future__ import annotations

import numpy as np

from ..aliases import Array, Product
from .launcher import BLOCK, FULL_GRID, WARP, Launcher, ceil_div

# A thread block takes one row for each of its warps at a time.
ROWS_PER_PASS = BLOCK // WARP
# Each thread block of a sum has a float32 vector of its own. This many blocks put two or more on each multiprocessor of
# most cards, while their vectors take no more memory than 512 rows.
MAX_SUM_GRID = 256


class CupyNarrow:
    """`relative_cost` is the time to read one entry, relative to that of an entry in a float64 product."""

    relative_cost = 2 / 12  # 2 bytes, where the cost model counts 12 for a float64 value and its index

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
        out = self._xp.empty(rows.shape[1])
        self._sum(rows, selected, weights, vector=None, partials=self._new_partials(rows, selected), out=out)
        return out

    def normal_product(self, rows: Array, selected: Array, weights: Array) -> Product:
        """Return product(vector, out), which writes Σⱼ weights[j]·(cⱼ'·vector)·cⱼ to `out` and allocates nothing."""
        partials = self._new_partials(rows, selected)
        float32_vector = self._xp.empty(rows.shape[1], np.float32)

        def product(vector: Array, out: Array) -> None:
            # The kernel reads the vector once for each row, so it is converted beforehand.
            float32_vector[...] = vector
            self._sum(rows, selected, weights, float32_vector, partials, out)

        return product

    def _new_partials(self, rows: Array, selected: Array) -> Array:
        """Return a row of scratch for each thread block of a sum. No block is without rows, so each writes its own."""
        grid = min(ceil_div(len(selected), ROWS_PER_PASS), MAX_SUM_GRID)
        return self._xp.empty((grid, rows.shape[1]), np.float32)

    def _sum(
        self, rows: Array, selected: Array, weights: Array, vector: Array | None, partials: Array, out: Array
    ) -> None:
        """Write Σⱼ weights[j]·(cⱼ'·vector)·cⱼ to `out` for a float32 `vector`, or Σⱼ weights[j]·cⱼ if that is None.

        In the first launch each thread block writes the sum over its rows to its own row of `partials`. The second adds
        those up. With no row selected the first has no thread block and is skipped, and the second writes 0.
        """
        grid, length = partials.shape
        launch = self._launcher.launch
        launch("narrow_partial_sums", grid, rows, length, selected, len(selected), weights, vector, partials)
        launch("narrow_total", min(ceil_div(length, BLOCK), FULL_GRID), partials, grid, length, out)
