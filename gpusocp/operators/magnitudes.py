"""The magnitude of the summands of a matrix-vector product, before they cancel.

The rounding error in (A·v)ᵢ = Σⱼ A[i, j]·v[j] is proportional to the magnitude of its summands, and not to the result.
The termination check and the tests of infeasibility certificates measure residuals against that magnitude. It is
estimated from products alone, so that it works for operators whose entries are unknown.
"""

from __future__ import annotations

from types import ModuleType

from ..backends import Array
from .base import Operator
from .implicit import random_signs

# Only the order of magnitude matters, and each probe costs a product.
PROBES = 3
# The multiples of this number, (√5 − 1)/2, are spread evenly modulo 1, and no two are equal.
_INVERSE_GOLDEN_RATIO = 0.618033988749895


def distinct_weights(xp: ModuleType, size: int) -> Array:
    """Return `size` numbers between ½ and 1½, which are all different and are the same on every call."""
    return 0.5 + xp.remainder(xp.arange(size) * _INVERSE_GOLDEN_RATIO, 1.0)


def product_magnitudes(operator: Operator, v: Array, transposed: bool = False) -> Array:
    """Estimate √(Σⱼ (A[i, j]·v[j])²) for each row i, where A is `operator` or its transpose.

    A probe z has random signs and magnitudes near 1. The cross terms of (Σⱼ A[i, j]·z[j]·v[j])² then cancel on average,
    so the estimate is the root mean square of A·(z·v) over the probes. v has the shape (n,), or (n, n_problems) in a
    batch, and the result that of A·v.
    """
    backend = operator.backend
    product = operator.transposed_times if transposed else operator.times
    # With signs alone, two equal summands would cancel half of the time, so the probes' magnitudes differ too.
    magnitudes = distinct_weights(backend.xp, len(v))
    batch_axes = [1] * (v.ndim - 1)  # all problems of a batch share the probes
    # `random_signs` has the shape (PROBES, n), and is the same on every call, so the estimate repeats.
    probes = (random_signs(backend, len(v), PROBES) * magnitudes).reshape(PROBES, len(v), *batch_axes)
    squares = sum(product(probe * v) ** 2 for probe in probes)
    return backend.xp.sqrt(squares / PROBES)
