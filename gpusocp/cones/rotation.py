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
    of its tail that is listed in `v_rows`.
    """

    def __init__(self, cones: Any = None, v_rows: np.ndarray = _NONE) -> None:
        self._cones, self._v_rows, self.n_cones = cones, v_rows, len(v_rows)
        self.is_identity = not self.n_cones
        if self.n_cones:
            places = np.searchsorted(cones.starts, v_rows, side="right") - 1
            self._u_rows = cones.starts[places]
            indices = self._u_rows, v_rows, cones.n_linear + places
            self.u_rows, self.v_rows, self.block_indices = map(cones.backend.asarray, indices)

    @classmethod
    def from_declared(cls, declared: Cones, cones: ConeKernels) -> Rotation:
        """Return the rotation of the cones that the caller has declared as rotated."""
        return cls(cones, cones.starts[len(declared.soc) : len(declared.soc) + len(declared.rsoc)] + 1)

    def __add__(self, other: Rotation) -> Rotation:
        """Join the rotations of different cones."""
        return Rotation(self._cones, np.concatenate((self._v_rows, other._v_rows)))

    def __call__(self, v: Array) -> Array:
        """Rotate a vector of the back end. The result is `v` itself where there is nothing to rotate."""
        if self.is_identity:
            return v
        first, second = v[self.u_rows], v[self.v_rows]
        out = v.copy()
        out[self.u_rows] = _HALF_ROOT * (first + second)
        out[self.v_rows] = _HALF_ROOT * (first - second)
        return out

    def split_uvw(self, vector: Array) -> Array:
        """Return u, v and ‖w‖ of each cone, along a new first axis."""
        xp, w = self._cones.backend.xp, vector.copy()
        w[self.v_rows] = 0.0
        return xp.stack(
            (vector[self.u_rows], vector[self.v_rows], xp.sqrt(self._cones.tail_dots(w, w)[self.block_indices]))
        )

    @cached_property
    def sparse_factors(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The map as sums and differences, then factors. Applied in turn they let equal entries cancel exactly."""
        size, heads, v_rows = self._cones.size, self._u_rows, self._v_rows
        signs, factors = np.ones((2, size))
        signs[v_rows], factors[heads], factors[v_rows] = -1.0, _HALF_ROOT, _HALF_ROOT
        rows, columns = (np.concatenate((np.arange(size), *pair)) for pair in ((heads, v_rows), (v_rows, heads)))
        values, places = np.concatenate((signs, np.ones(2 * self.n_cones))), np.arange(size + 1)
        return sp.csr_array((values, (rows, columns))), sp.csr_array((factors, places[:-1], places))


NO_ROTATION = Rotation()
