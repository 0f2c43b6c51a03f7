"""The product Hx with far less rounding than float64 gives, by the error-free splitting of Ozaki and others.

The trust region needs this where the summands of Hx are much larger than their sum. H (n, n) and x (n,) are each split
into a leading part with few digits and a small rest:

    Hx = H_lead·x_lead + (H_lead·x_rest + H_rest·x).

The first product has no rounding at all, and the rounding of the other two is as much smaller as the rests are.

The caller supplies `bounds` (n,) with |Hᵢⱼ| ≤ √(boundsᵢ·boundsⱼ). Let the scale sᵢ be the power of two just above
√boundsᵢ, X the power of two just above max |sⱼxⱼ|, and the `grain` ε a power of two with n/ε² ≤ 2⁵². Then

    H_lead[i, j] is a multiple of ε·sᵢ·sⱼ,  and  x_lead[j] is a multiple of ε·X/sⱼ,

each by an integer of at most 1/ε in size. So all partial sums in row i of the first product are multiples of ε²·sᵢ·X by
integers of at most n/ε², which float64 holds exactly.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from ...backends import Array, Backend, HostArray, get_backend
from ...operators.sparse import entry_rows

# The entries of a dense H that are split at a time: few enough for a CPU's cache, or enough to fill a GPU.
HOST_BLOCK_ENTRIES = 1 << 15
DEVICE_BLOCK_ENTRIES = 1 << 22

# Given the scales s and the grain ε, yields the dense or sparse pair (H_lead, H_rest) for each row block of H in turn.
MatrixSplitter = Callable[[Array, float], Iterator[tuple[Array | sp.csr_array, Array | sp.csr_array]]]


def precise_dense_product(backend: Backend, H: Array, bounds: Array, x: Array) -> Array:
    """Return Hx for a dense H. All arrays are on `backend`, and the module's docstring defines `bounds`."""
    return _split_product(backend, partial(_split_dense, backend, H), bounds, x)


def precise_sparse_product(H: sp.csr_array, bounds: HostArray, x: HostArray) -> HostArray:
    """Return Hx for a sparse H on the host. The module's docstring defines `bounds`."""
    return _split_product(get_backend("numpy"), partial(_split_sparse, H), bounds, x)


def _split_product(backend: Backend, split_matrix: MatrixSplitter, bounds: Array, x: Array) -> Array:
    """Return Hx (n,) by the formula of the module's docstring, for the H that `split_matrix` splits."""
    # A product of two leading parts has twice their bits, and a sum of n products has log₂n more.
    leading_bits = (52 - len(x).bit_length()) // 2
    grain = 2.0**-leading_bits
    scales = backend.asarray(_power_of_two_above(np.sqrt(backend.to_host(bounds))))  # s
    x_scale = float(_power_of_two_above(float(abs(scales * x).max())))  # X
    x_lead = _round_to_multiples(x, grain * x_scale / scales)
    x_rest = x - x_lead
    products = []
    for H_lead, H_rest in split_matrix(scales, grain):
        # The two small terms are added first, so that only one sum is rounded at the size of the exact term.
        products.append(H_lead @ x_lead + (H_lead @ x_rest + H_rest @ x))
    return backend.xp.concatenate(products)


def _split_dense(backend: Backend, H: Array, scales: Array, grain: float) -> Iterator[tuple[Array, Array]]:
    """Yield (H_lead, H_rest) for each row block of a dense H, so that no temporary is as large as H.

    H_lead[i, j] is Hᵢⱼ rounded to a multiple of grain·scales[i]·scales[j], and H_rest = H − H_lead exactly.
    """
    order = len(scales)
    block_entries = DEVICE_BLOCK_ENTRIES if backend.on_device else HOST_BLOCK_ENTRIES
    rows_per_block = max(block_entries // order, 1)
    for first in range(0, order, rows_per_block):
        rows = slice(first, first + rows_per_block)
        steps = (grain * scales[rows])[:, None] * scales
        H_lead = _round_to_multiples(H[rows], steps)
        yield H_lead, backend.xp.subtract(H[rows], H_lead, out=steps)  # reuses the memory of `steps`


def _split_sparse(H: sp.csr_array, scales: HostArray, grain: float) -> Iterator[tuple[sp.csr_array, sp.csr_array]]:
    """Yield (H_lead, H_rest) once, for all the rows of a sparse H. `entry_rows` gives each stored entry's row."""
    H_lead = H.copy()
    H_rest = H.copy()
    H_lead.data = _round_to_multiples(H.data, grain * scales[entry_rows(H)] * scales[H.indices])
    H_rest.data -= H_lead.data
    yield H_lead, H_rest


def _power_of_two_above(values: HostArray | float) -> HostArray:
    """Return the least power of two that exceeds each positive value, and 1 for a value of 0."""
    return np.ldexp(1.0, np.frexp(values)[1])


def _round_to_multiples(values: Array, steps: Array) -> Array:
    """Round each value to the nearest multiple of its step, a power of two. `steps` is overwritten.

    The last digit of 1.5·2⁵²·step is worth one step, so adding that number rounds, and subtracting it again is exact.
    This needs |value| ≤ 2⁵¹·step, so that the sum keeps that last digit. Here no value exceeds step/ε ≤ 2²⁵·step.
    """
    steps *= 1.5 * 2.0**52
    rounded = values + steps
    rounded -= steps
    return rounded
