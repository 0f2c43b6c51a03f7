"""The `NarrowKernels` in Numba: products with some rows of an int16 matrix, in float32 arithmetic.

`rows` has shape (k, n), `selected` lists m of its rows, and cⱼ stands for rows[selected[j]]. Each thread takes a range
first ≤ j < last. `vector` has n entries and is float32 in the kernels, and `weights` has m. The kernels work on four
rows at once, because a single stream of reads cannot saturate the memory bandwidth. A `summing_kernel` may reorder its
sums so that they vectorise. The matrix is a rounded copy of a Lasso's columns, and the caller refines in float64, so
float32 is accurate enough.
"""

from __future__ import annotations

import numpy as np

from ..aliases import HostArray, Product
from .threads import even_ranges, inline_kernel, run_ranges, summing_kernel

# This many int16 entries cost as much to read as one of the float64 entries by which `even_ranges` counts work.
ENTRIES_PER_FLOAT64 = 4


@inline_kernel
def _four_rows(rows: HostArray, selected: HostArray, j: int, last: int) -> tuple:
    """Return the rows cⱼ to cⱼ₊₃. The last row of the range stands in for any beyond it."""
    end = last - 1
    return (
        rows[selected[min(j, end)]],
        rows[selected[min(j + 1, end)]],
        rows[selected[min(j + 2, end)]],
        rows[selected[min(j + 3, end)]],
    )


@inline_kernel
def _weight(weights: HostArray, j: int, last: int) -> np.float32:
    """Return weights[j], or 0 beyond the range, so that a row that only stands in adds nothing."""
    return np.float32(weights[j] if j < last else 0.0)


@summing_kernel
def _dots(first: int, last: int, rows: HostArray, selected: HostArray, vector: HostArray, out: HostArray) -> None:
    """Write out[j] = cⱼ'·vector over the range. Where its last row stands in, that result is written again."""
    for j in range(first, last, 4):
        a, b, c, d = _four_rows(rows, selected, j, last)
        dot_a = dot_b = dot_c = dot_d = np.float32(0.0)
        for i in range(len(vector)):
            dot_a += np.float32(a[i]) * vector[i]
            dot_b += np.float32(b[i]) * vector[i]
            dot_c += np.float32(c[i]) * vector[i]
            dot_d += np.float32(d[i]) * vector[i]
        out[j] = dot_a
        out[min(j + 1, last - 1)] = dot_b
        out[min(j + 2, last - 1)] = dot_c
        out[min(j + 3, last - 1)] = dot_d


@summing_kernel
def _weighted_sum(first: int, last: int, rows: HostArray, selected: HostArray, weights: HostArray) -> HostArray:
    """Return Σ weights[j]·cⱼ over the range, as a float32 vector. `of_a` is the factor of the row a, and so on."""
    out = np.zeros(rows.shape[1], np.float32)
    for j in range(first, last, 4):
        a, b, c, d = _four_rows(rows, selected, j, last)
        of_a = _weight(weights, j, last)
        of_b = _weight(weights, j + 1, last)
        of_c = _weight(weights, j + 2, last)
        of_d = _weight(weights, j + 3, last)
        for i in range(len(out)):
            out[i] += (
                of_a * np.float32(a[i]) + of_b * np.float32(b[i]) + of_c * np.float32(c[i]) + of_d * np.float32(d[i])
            )
    return out


@summing_kernel
def _normal_product(
    first: int, last: int, rows: HostArray, selected: HostArray, weights: HostArray, vector: HostArray
) -> HostArray:
    """Return Σ weights[j]·(cⱼ'·vector)·cⱼ over the range, as a float32 vector.

    One loop adds the four rows a to d, which are in the cache by then, and takes the inner products of the next four,
    e to h. So the arithmetic on the former overlaps with the wait for the latter to arrive from memory.
    `of_a` is the factor weights[j]·(cⱼ'·vector) of the row a, and so on. One more pass adds the last four rows.
    """
    out = np.zeros(len(vector), np.float32)
    if first == last:
        return out  # an empty range has no last row to stand in
    # The first pass has nothing to add yet.
    a, b, c, d = _four_rows(rows, selected, first, last)
    of_a = of_b = of_c = of_d = np.float32(0.0)
    for j in range(first, last + 4, 4):
        e, f, g, h = _four_rows(rows, selected, j, last)
        dot_e = dot_f = dot_g = dot_h = np.float32(0.0)
        for i in range(len(vector)):
            out[i] += (
                of_a * np.float32(a[i]) + of_b * np.float32(b[i]) + of_c * np.float32(c[i]) + of_d * np.float32(d[i])
            )
            dot_e += np.float32(e[i]) * vector[i]
            dot_f += np.float32(f[i]) * vector[i]
            dot_g += np.float32(g[i]) * vector[i]
            dot_h += np.float32(h[i]) * vector[i]
        # These are e to h again, which the next pass adds. In the extra pass j ≥ last, so they only stand in.
        a, b, c, d = _four_rows(rows, selected, j, last)
        of_a = _weight(weights, j, last) * dot_e
        of_b = _weight(weights, j + 1, last) * dot_f
        of_c = _weight(weights, j + 2, last) * dot_g
        of_d = _weight(weights, j + 3, last) * dot_h
    return out


def _ranges(rows: HostArray, selected: HostArray) -> list[tuple[int, int]]:
    """Split the positions in `selected` into a range (first, last) for each thread that is worth using."""
    return even_ranges(len(selected), entries=len(selected) * rows.shape[1] // ENTRIES_PER_FLOAT64)


class NumbaNarrow:
    """Vectors and results are float64. `relative_cost` is an entry's time, relative to one of a float64 product."""

    relative_cost = 2 / 12  # 2 bytes, where the cost model counts 12 for a float64 value and its index

    def dots(self, rows: HostArray, selected: HostArray, vector: HostArray) -> HostArray:
        """Return cⱼ'·vector for each j."""
        out = np.empty(len(selected))
        run_ranges(_dots, _ranges(rows, selected), rows, selected, vector.astype(np.float32), out)
        return out

    def weighted_sum(self, rows: HostArray, selected: HostArray, weights: HostArray) -> HostArray:
        """Return Σⱼ weights[j]·cⱼ."""
        parts = run_ranges(_weighted_sum, _ranges(rows, selected), rows, selected, weights)
        return np.stack(parts).sum(axis=0, dtype=np.float64)

    def normal_product(self, rows: HostArray, selected: HostArray, weights: HostArray) -> Product:
        """Return product(vector, out), which writes Σⱼ weights[j]·(cⱼ'·vector)·cⱼ to `out`."""
        ranges = _ranges(rows, selected)

        def product(vector: HostArray, out: HostArray) -> None:
            parts = run_ranges(_normal_product, ranges, rows, selected, weights, vector.astype(np.float32))
            out[...] = np.stack(parts).sum(axis=0, dtype=np.float64)

        return product
