"""The protocol of the kernels on a narrow matrix, whose int16 entries take a quarter of the memory traffic of float64.

A Lasso keeps such a copy of its working set, for the products of its matrix-free Newton steps. Those products are
limited by memory bandwidth, and need only a few digits, because the steps are refined in float64.
"""

from __future__ import annotations

from typing import Protocol

from .aliases import Array, Product


class NarrowKernels(Protocol):
    """Products with some rows of a C-ordered int16 matrix `rows`, of shape (k, n).

    `selected` has the m indices of the rows that are read, as int64, and cⱼ stands for rows[selected[j]]. `weights` has
    shape (m,), and `vector` shape (n,). All are contiguous. Those two and the results are float64, but the arithmetic
    may be float32. So results have about five digits, and the caller must keep its numbers well within the range of
    float32.

    `relative_cost` is the time to read one entry, as a fraction of the `entry_seconds` in the back end's `CostRates`.
    """

    relative_cost: float

    def dots(self, rows: Array, selected: Array, vector: Array) -> Array:
        """Return cⱼ'·vector for each j."""

    def weighted_sum(self, rows: Array, selected: Array, weights: Array) -> Array:
        """Return Σⱼ weights[j]·cⱼ."""

    def normal_product(self, rows: Array, selected: Array, weights: Array) -> Product:
        """Return product(vector, out), which writes Σⱼ weights[j]·(cⱼ'·vector)·cⱼ to `out`.

        It reads each row from memory once, and allocates nothing on a device.
        """
