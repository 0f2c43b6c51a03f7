"""Loops over one line of a compressed sparse matrix, which the kernels of `matrices.py` and `normal.py` inline.

A *line* is a row of a CSR matrix or a column of a CSC one. Line l has the entries values[k] at the positions
indices[k], for indptr[l] ≤ k < indptr[l + 1]. `index` makes an index unsigned, for speed, as `indices` already are.
"""

from __future__ import annotations

from ..aliases import HostArray
from .threads import inline_kernel
from .vectors import index


@inline_kernel
def line_dot(line: int, indptr: HostArray, indices: HostArray, values: HostArray, x: HostArray) -> float:
    """Return the inner product of a line with the dense vector x."""
    total = 0.0
    for k in range(index(indptr[index(line)]), index(indptr[index(line + 1)])):
        total += values[k] * x[indices[k]]
    return total


@inline_kernel
def add_line(
    line: int, indptr: HostArray, indices: HostArray, values: HostArray, weight: float, out: HostArray
) -> None:
    """Add `weight` times a line to the dense vector `out`."""
    for k in range(index(indptr[index(line)]), index(indptr[index(line + 1)])):
        out[indices[k]] += weight * values[k]


@inline_kernel
def set_to_zero(out: HostArray) -> None:
    for i in range(len(out)):
        out[i] = 0.0
