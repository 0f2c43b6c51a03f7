"""The second scale of the rotated, exponential and power cones."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array
from .rotation import Rotation


class Halves:
    """Each of these cones has two entries that keep their sign, its halves, and the rotated cones are listed first.

    Dividing the first half and multiplying the second by e^t leaves the cone as it is, if its third entry follows: not
    at all in a rotated cone, by a power of e^t in a power cone, and as (x + 2t·y)/e^t in an exponential one. A balance
    holds t for each cone. These are the cones that hold s: the first half of an exponential one is y, and of its dual
    x. `first_of_y` is the first half of the multiplier's cone.
    """

    def __init__(self, cones: Any, rotation: Rotation) -> None:
        layout, self._cones, self._xp = cones.layout, cones, cones.backend.xp
        self.rotated, self.count = rotation.count, rotation.count + layout.triples
        self._exp, self._triples = layout.exp, layout.triples
        if rotation.count:
            self.first = self.first_of_y = rotation.heads
            self.second, self.blocks = rotation.partners, rotation.blocks
        if not layout.triples:
            return
        heads, is_exp = layout.starts[len(layout.soc) : -1], np.arange(layout.triples) < layout.exp
        first, second = heads + (is_exp & layout.is_dual), heads + 1 + is_exp
        third, blocks = 3 * heads + 3 - first - second, np.arange(layout.count - layout.triples, layout.count)
        self._sheared_pairs = third[: layout.exp], first[: layout.exp]
        self._powers = cones.backend.asarray(1.0 - 2.0 * np.concatenate((np.ones(layout.exp), layout.power)))
        self.third, *parts = map(cones.backend.asarray, (third, first, np.where(is_exp, third, first), second, blocks))
        if rotation.count:
            earlier = self.first, self.first_of_y, self.second, self.blocks
            parts = [self._xp.concatenate(pair) for pair in zip(earlier, parts, strict=True)]
        self.first, self.first_of_y, self.second, self.blocks = parts

    def of(self, v: Array) -> Array:
        """Return both halves of each exponential and power cone, along a new first axis."""
        return self._xp.stack((v[self.first[self.rotated :]], v[self.second[self.rotated :]]))

    def tilt(self, balance: Array) -> Array:
        """Return the logarithm of each row's factor."""
        logs = self._xp.zeros((self._cones.size, *balance.shape[1:]))
        logs[self.first], logs[self.second] = -balance, balance
        if self._triples:
            logs[self.third] = (self._powers * balance[self.rotated :].T).T
        return logs

    def gathered(self, rows: Array, squared: bool) -> Array:
        """Apply the transpose of `tilt`, or of that map with its entries squared."""
        sums = rows[self.second] + rows[self.first] if squared else rows[self.second] - rows[self.first]
        if self._triples:
            sums[self.rotated :] += (self._powers ** (1 + squared) * rows[self.third].T).T
        return sums

    def sheared(self, v: Array, balance: Array, transposed: bool = False) -> Array:
        """Add 2t times its first half to the third entry of each exponential cone. This commutes with the factors."""
        if not self._exp:
            return v
        cones, out = slice(self.rotated, self.rotated + self._exp), v.copy()
        target, source = (self.third[: self._exp], self.first[cones])[:: -1 if transposed else 1]
        out[target] += 2.0 * balance[cones] * v[source]
        return out

    def shear(self, balance: np.ndarray) -> sp.csr_array:
        """Return that map as a matrix on the host."""
        size, values = self._cones.size, 2.0 * balance[self.rotated : self.rotated + self._exp]
        return sp.eye_array(size, format="csr") + sp.csr_array((values, self._sheared_pairs), shape=(size, size))
