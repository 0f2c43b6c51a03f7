"""Loops over a range of a vector, shared by the Numba kernels.

Indices are made unsigned throughout: Numba tests a signed one for being negative, which stops vectorisation.
"""

from __future__ import annotations

import numpy as np

from ..protocol import Array
from .threads import inline_kernel, summing_kernel

index = np.uint64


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
