"""Loops over the entries first ≤ i < last of vectors, which the other Numba kernels inline or run on threads.

Kernels convert their indices with `index`, which makes them unsigned. Numba tests a signed index for being negative,
and that test prevents vectorisation.
"""

from __future__ import annotations

import numpy as np

from ..aliases import HostArray, WeightedSum
from ..unfused import unfused_sum
from .threads import even_ranges, inline_kernel, kernel, run_ranges, summing_kernel

index = np.uint64
# Shorter vectors stay in the first-level cache, where NumPy's extra passes cost no more than calling a kernel.
MIN_FUSED_ENTRIES = 1000


@summing_kernel
def dot_range(first: int, last: int, u: HostArray, v: HostArray) -> float:
    """Return Σ u[i]·v[i] over the range."""
    total = 0.0
    for i in range(index(first), index(last)):
        total += u[i] * v[i]
    return total


@inline_kernel
def scale_range(first: int, last: int, scale: float, x: HostArray, out: HostArray) -> None:
    for i in range(index(first), index(last)):
        out[i] = scale * x[i]


@inline_kernel
def combine_range(first: int, last: int, a: float, x: HostArray, b: float, y: HostArray, out: HostArray) -> None:
    for i in range(index(first), index(last)):
        out[i] = a * x[i] + b * y[i]


@inline_kernel
def add_range(first: int, last: int, scale: float, x: HostArray, out: HostArray) -> None:
    for i in range(index(first), index(last)):
        out[i] += scale * x[i]


@kernel
def _sum_of_four(
    first: int,
    last: int,
    a: float,
    u: HostArray,
    b: float,
    v: HostArray,
    c: float,
    w: HostArray,
    d: float,
    z: HostArray,
    out: HostArray,
) -> None:
    """Write a·u + b·v + c·w + d·z to `out` over the range, in one pass."""
    for i in range(index(first), index(last)):
        out[i] = a * u[i] + b * v[i] + c * w[i] + d * z[i]


def weighted_sum(terms: WeightedSum) -> HostArray:
    """Return Σ weight·vector as a new vector, for one to four pairs (weight, vector).

    Short vectors, a single term, and weights that are not floats are left to `unfused_sum`, which is NumPy code.
    """
    first_vector = terms[0][1]
    if len(first_vector) < MIN_FUSED_ENTRIES or len(terms) == 1:
        return unfused_sum(terms)
    # An array cannot be a weight of the kernel, and an integer would make Numba compile it again.
    if not all(isinstance(weight, float) for weight, _ in terms):
        return unfused_sum(terms)
    out = np.empty(len(first_vector))
    # One kernel serves all lengths of sum. A missing term reads the first vector again, which is in cache.
    padded = (*terms, (0.0, first_vector), (0.0, first_vector))
    # `even_ranges` gives a range of entries to each thread that is worth using, and `run_ranges` runs them in parallel.
    run_ranges(_sum_of_four, even_ranges(len(out)), *padded[0], *padded[1], *padded[2], *padded[3], out)
    return out
