"""Loops over a range of a vector, shared by the Numba kernels.

Indices are made unsigned throughout: Numba tests a signed one for being negative, which stops vectorisation.
"""

from __future__ import annotations

import numpy as np

from ..aliases import Array, WeightedSum
from ..unfused import unfused_sum
from .threads import even_ranges, inline_kernel, kernel, run_ranges, summing_kernel

index = np.uint64
# Shorter vectors stay in the first-level cache, where NumPy's extra passes cost no more than calling a kernel.
MIN_FUSED_ENTRIES = 1000


@summing_kernel
def dot_range(first: int, last: int, u: Array, v: Array) -> float:
    total = 0.0
    for i in range(index(first), index(last)):
        total += u[i] * v[i]
    return total


@inline_kernel
def scale_range(first: int, last: int, scale: float, x: Array, out: Array) -> None:
    for i in range(index(first), index(last)):
        out[i] = scale * x[i]


@inline_kernel
def combine_range(first: int, last: int, a: float, x: Array, b: float, y: Array, out: Array) -> None:
    for i in range(index(first), index(last)):
        out[i] = a * x[i] + b * y[i]


@inline_kernel
def add_range(first: int, last: int, scale: float, x: Array, out: Array) -> None:
    for i in range(index(first), index(last)):
        out[i] += scale * x[i]


@kernel
def _sum_of_four(
    first: int, last: int, a: float, u: Array, b: float, v: Array, c: float, w: Array, d: float, z: Array, out: Array
) -> None:
    for i in range(index(first), index(last)):
        out[i] = a * u[i] + b * v[i] + c * w[i] + d * z[i]


def weighted_sum(terms: WeightedSum) -> Array:
    first = terms[0][1]
    if len(terms) == 1 or not all(isinstance(term[0], float) for term in terms):
        return unfused_sum(terms)
    out, padded = np.empty(len(first)), (*terms, (0.0, first), (0.0, first))
    run_ranges(_sum_of_four, even_ranges(len(out)), *padded[0], *padded[1], *padded[2], *padded[3], out)
    return out
