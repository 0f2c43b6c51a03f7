"""The second scale of the rotated, exponential and power cones."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array
from .rotation import Rotation


class ConeAutomorphism:
    """Each of these cones has two entries that keep their sign, its halves, and the rotated cones are listed first.

    Dividing the first half and multiplying the second by e^t leaves the cone as it is, if its third entry follows: not
    at all in a rotated cone, by a power of e^t in a power cone, and as (x + 2t·y)/e^t in an exponential one. A balance
    holds t for each cone. These are the cones that hold s: the first half of an exponential one is y, and of its dual
    x. `dual_u_rows` is the first half of the multiplier's cone.
    """

    def __init__(self, cones: Any, rotation: Rotation) -> None:
        layout, self._cones, self._xp = cones.layout, cones, cones.backend.xp
        self.n_rotated, self.n_cones = rotation.n_cones, rotation.n_cones + layout.n_nonsymmetric
        self._exp, self._n_nonsymmetric = layout.exp, layout.n_nonsymmetric
        if rotation.n_cones:
            self.u_rows = self.dual_u_rows = rotation.u_rows
            self.v_rows, self.block_indices = rotation.v_rows, rotation.block_indices
        if not layout.n_nonsymmetric:
            return
        heads, is_exp = layout.starts[len(layout.soc) : -1], np.arange(layout.n_nonsymmetric) < layout.exp
        first, second = heads + (is_exp & layout.is_dual), heads + 1 + is_exp
        third, blocks = (
            3 * heads + 3 - first - second,
            np.arange(layout.n_blocks - layout.n_nonsymmetric, layout.n_blocks),
        )
        self._sheared_pairs = third[: layout.exp], first[: layout.exp]
        self._powers = cones.backend.asarray(1.0 - 2.0 * np.concatenate((np.ones(layout.exp), layout.power)))
        self.w_rows, *parts = map(cones.backend.asarray, (third, first, np.where(is_exp, third, first), second, blocks))
        if rotation.n_cones:
            earlier = self.u_rows, self.dual_u_rows, self.v_rows, self.block_indices
            parts = [self._xp.concatenate(pair) for pair in zip(earlier, parts, strict=True)]
        self.u_rows, self.dual_u_rows, self.v_rows, self.block_indices = parts

    def nonsymmetric_uv(self, v: Array) -> Array:
        """Return both halves of each exponential and power cone, along a new first axis."""
        return self._xp.stack((v[self.u_rows[self.n_rotated :]], v[self.v_rows[self.n_rotated :]]))

    def log_row_scaling(self, log_scale: Array) -> Array:
        """Return the logarithm of each row's factor."""
        logs = self._xp.zeros((self._cones.size, *log_scale.shape[1:]))
        logs[self.u_rows], logs[self.v_rows] = -log_scale, log_scale
        if self._n_nonsymmetric:
            logs[self.w_rows] = (self._powers * log_scale[self.n_rotated :].T).T
        return logs

    def log_row_scaling_adjoint(self, rows: Array, squared: bool) -> Array:
        """Apply the transpose of `log_row_scaling`, or of that map with its entries squared."""
        sums = rows[self.v_rows] + rows[self.u_rows] if squared else rows[self.v_rows] - rows[self.u_rows]
        if self._n_nonsymmetric:
            sums[self.n_rotated :] += (self._powers ** (1 + squared) * rows[self.w_rows].T).T
        return sums

    def apply_shear(self, v: Array, log_scale: Array, transposed: bool = False) -> Array:
        """Add 2t times its first half to the third entry of each exponential cone. This commutes with the factors."""
        if not self._exp:
            return v
        cones, out = slice(self.n_rotated, self.n_rotated + self._exp), v.copy()
        target, source = (self.w_rows[: self._exp], self.u_rows[cones])[:: -1 if transposed else 1]
        out[target] += 2.0 * log_scale[cones] * v[source]
        return out

    def shear_matrix(self, log_scale: np.ndarray) -> sp.csr_array:
        """Return that map as a matrix on the host."""
        size, values = self._cones.size, 2.0 * log_scale[self.n_rotated : self.n_rotated + self._exp]
        return sp.eye_array(size, format="csr") + sp.csr_array((values, self._sheared_pairs), shape=(size, size))
