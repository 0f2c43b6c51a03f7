"""The `NarrowKernels` in NumPy: products with some rows of an int16 matrix. They are the reference for the others.

`rows` has shape (k, n), `selected` lists m of its rows, and cⱼ stands for rows[selected[j]]. BLAS has no int16, so the
rows are converted to float32 a few at a time, and used while they are still in the cache. That precision is enough,
since the matrix is itself a rounded copy of a Lasso's columns, used only for steps that are then checked in float64.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..aliases import HostArray, Product

# A converted piece of this many entries stays in a core's own cache.
PIECE_ENTRIES = 1 << 16


def _pieces(rows: HostArray, selected: HostArray) -> Iterator[tuple[slice, HostArray]]:
    """Yield ranges of positions in `selected`, each with its rows as a float32 matrix."""
    height = max(PIECE_ENTRIES // rows.shape[1], 1)
    for first in range(0, len(selected), height):
        positions = slice(first, first + height)
        yield positions, rows[selected[positions]].astype(np.float32)


class NumpyNarrow:
    """Vectors and results are float64, but the arithmetic is float32, so they must lie within its range.

    `vector` has shape (n,) and `weights` (m,). `relative_cost` is an entry's time, relative to one of a float64
    product.
    """

    relative_cost = 0.5  # the conversion costs more than the reading

    def dots(self, rows: HostArray, selected: HostArray, vector: HostArray) -> HostArray:
        """Return cⱼ'·vector for each j."""
        vector = vector.astype(np.float32)
        out = np.empty(len(selected))
        for positions, piece in _pieces(rows, selected):
            out[positions] = piece @ vector
        return out

    def weighted_sum(self, rows: HostArray, selected: HostArray, weights: HostArray) -> HostArray:
        """Return Σⱼ weights[j]·cⱼ."""
        weights = weights.astype(np.float32)
        out = np.zeros(rows.shape[1], np.float32)
        for positions, piece in _pieces(rows, selected):
            out += weights[positions] @ piece
        return out.astype(np.float64)

    def normal_product(self, rows: HostArray, selected: HostArray, weights: HostArray) -> Product:
        """Return product(vector, out), which writes Σⱼ weights[j]·(cⱼ'·vector)·cⱼ to `out`."""
        weights = weights.astype(np.float32)

        def product(vector: HostArray, out: HostArray) -> None:
            # BLAS needs both factors in float32. With a float64 one, NumPy would widen each piece again.
            vector = vector.astype(np.float32)
            total = np.zeros(rows.shape[1], np.float32)
            for positions, piece in _pieces(rows, selected):
                total += (weights[positions] * (piece @ vector)) @ piece
            out[...] = total

        return product
