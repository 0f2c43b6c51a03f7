"""How large the terms of a product are, before they cancel."""

from __future__ import annotations

from typing import Any

from ..backends import Array
from .base import Operator
from .implicit import random_signs

PROBES = 3


def distinct_weights(xp: Any, size: int) -> Array:
    """Return numbers between ½ and 1½, all different and the same on every call."""
    return 0.5 + xp.remainder(xp.arange(size) * 0.618033988749895, 1.0)


def product_magnitudes(operator: Operator, v: Array, transposed: bool = False) -> Array:
    """Estimate, for each entry of operator·v, the norm of the terms that are summed in it. It needs only products."""
    backend, xp = operator.backend, operator.backend.xp
    product = operator.transposed_times if transposed else operator.times
    # Random signs alone would cancel two equal terms half of the time, so the weights differ in size too.
    sizes = distinct_weights(xp, len(v))
    weights = (random_signs(backend, len(v), PROBES) * sizes).reshape(PROBES, len(v), *[1] * (v.ndim - 1))
    squares = sum(product(probe * v) ** 2 for probe in weights)
    return xp.sqrt(squares / PROBES)
