"""Rotated cones, as second-order cones seen through a reflection of two of their entries."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array, ConeKernels
from .layout import Cones

_HALF_ROOT = math.sqrt(0.5)
_NONE = np.zeros(0, np.int64)


class Rotation:
    """The orthogonal map (u, v) ↦ (u + v, u − v)/√2 on two entries of some cones. It is its own inverse.

    It takes a rotated cone, 2uv ≥ ‖w‖², to a plain one. u and v are the cone's halves: u is its head, and v the entry
    of its tail that is listed in `partners`.
    """

    def __init__(self, cones: Any = None, partners: np.ndarray = _NONE) -> None:
        self._cones, self._partners, self.count = cones, partners, len(partners)
        self.is_identity = not self.count
        if self.count:
            places = np.searchsorted(cones.starts, partners, side="right") - 1
            self._heads = cones.starts[places]
            indices = self._heads, partners, cones.linear + places
            self.heads, self.partners, self.blocks = map(cones.backend.asarray, indices)

    @classmethod
    def of(cls, declared: Cones, cones: ConeKernels) -> Rotation:
        """Return the rotation of the cones that the caller has declared as rotated."""
        return cls(cones, cones.starts[len(declared.soc) : len(declared.soc) + len(declared.rsoc)] + 1)

    def __add__(self, other: Rotation) -> Rotation:
        """Join the rotations of different cones."""
        return Rotation(self._cones, np.concatenate((self._partners, other._partners)))

    def __call__(self, v: Array) -> Array:
        """Rotate a vector of the back end. The result is `v` itself where there is nothing to rotate."""
        if self.is_identity:
            return v
        first, second = v[self.heads], v[self.partners]
        out = v.copy()
        out[self.heads] = _HALF_ROOT * (first + second)
        out[self.partners] = _HALF_ROOT * (first - second)
        return out

    def parts(self, vector: Array) -> Array:
        """Return u, v and ‖w‖ of each cone, along a new first axis."""
        xp, w = self._cones.backend.xp, vector.copy()
        w[self.partners] = 0.0
        return xp.stack((vector[self.heads], vector[self.partners], xp.sqrt(self._cones.tail_dots(w, w)[self.blocks])))

    @cached_property
    def steps(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The map as sums and differences, then factors. Applied in turn they let equal entries cancel exactly."""
        size, heads, partners = self._cones.size, self._heads, self._partners
        signs, factors = np.ones((2, size))
        signs[partners], factors[heads], factors[partners] = -1.0, _HALF_ROOT, _HALF_ROOT
        rows, columns = (np.concatenate((np.arange(size), *pair)) for pair in ((heads, partners), (partners, heads)))
        values, places = np.concatenate((signs, np.ones(2 * self.count))), np.arange(size + 1)
        return sp.csr_array((values, (rows, columns))), sp.csr_array((factors, places[:-1], places))


NO_ROTATION = Rotation()
