"""Rotated cones, as second-order cones seen through a reflection of their first two entries."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend
from .layout import Cones

_HALF_ROOT = math.sqrt(0.5)


class Rotation:
    """The orthogonal map (v₀, v₁) ↦ (v₀ + v₁, v₀ − v₁)/√2 on each rotated cone. It is its own inverse."""

    def __init__(self, cones: Cones, backend: Backend) -> None:
        self._size = cones.size
        self._host_heads = self._size - 3 * (cones.exp + len(cones.power)) - np.cumsum(cones.rsoc[::-1])
        self.is_identity = not len(cones.rsoc)
        if not self.is_identity:
            self._heads = backend.asarray(self._host_heads)

    def __call__(self, v: Array) -> Array:
        """Rotate a vector of the back end. The result is `v` itself where there is nothing to rotate."""
        if self.is_identity:
            return v
        first, second = v[self._heads], v[self._heads + 1]
        out = v.copy()
        out[self._heads] = _HALF_ROOT * (first + second)
        out[self._heads + 1] = _HALF_ROOT * (first - second)
        return out

    def matrix(self) -> sp.csr_array:
        heads = self._host_heads
        diagonal, coupling = np.ones(self._size), np.zeros(self._size - 1)
        diagonal[heads], diagonal[heads + 1], coupling[heads] = _HALF_ROOT, -_HALF_ROOT, _HALF_ROOT
        return sp.diags_array([coupling, diagonal, coupling], offsets=[-1, 0, 1], format="csr")
