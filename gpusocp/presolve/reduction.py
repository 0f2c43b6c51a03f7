"""Dropping the rows that constrain nothing, balancing the cones that have halves, and making rotated ones plain."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import Point, Saddle
from ..backends import Array


class Reduction:
    def __init__(self, data: Saddle, is_open: np.ndarray, balance: Array) -> None:
        backend, layout, rotation = data.backend, data.cones.layout, data.rotation
        self._xp, self._rotation, self._size = backend.xp, rotation, len(is_open)
        self._halves, self._balance = data.halves, balance
        self._kept: Array = None
        self._factors: Array = 1.0
        self.data = data
        is_balanced = data.halves.count > 0 and bool(balance.any())
        if rotation.is_identity and not (is_balanced or is_open.any()):
            return
        kept = np.flatnonzero(~is_open)
        self._kept = backend.asarray(kept)
        row_map = (sp.eye_array(len(is_open), format="csr") if rotation.is_identity else rotation.steps[0])[kept]
        if rotation.count:
            row_map.data *= rotation.steps[1].data[row_map.indices]
        if is_balanced:
            self._factors = backend.xp.exp(data.halves.tilt(balance))
            row_map.data *= backend.to_host(self._factors)[row_map.indices]
        if is_balanced and layout.exp:
            row_map = row_map @ data.halves.shear(backend.to_host(balance))
        cones = layout.select(~is_open[layout.heads()]).on(backend) if is_open.any() else data.cones
        q, b = self.vectors(data.q, data.b)
        self.data = Saddle(q, data.A.mapped(row_map), b, cones, data.P, data.H and data.H.mapped(row_map, True))

    def vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        return q, b if self._kept is None else self._rotation(self._factors * self._halves.sheared(b, self._balance))[
            self._kept
        ]

    def lift(self, point: Point, ray: bool) -> Point:
        if self._kept is None:
            return point
        y, s = self._xp.zeros((2, self._size))
        y[self._kept], s[self._kept] = point.y, point.s
        if not self._halves.count:
            return Point(point.x, y, s)
        y = self._halves.sheared(self._rotation(y) * self._factors, self._balance, transposed=True)
        return Point(point.x, y, self._halves.sheared(self._rotation(s) / self._factors, -self._balance))

    def lower(self, point: Point) -> Point:
        if self._kept is None:
            return point
        y = self._rotation(self._halves.sheared(point.y, -self._balance, transposed=True) / self._factors)
        s = self._rotation(self._halves.sheared(point.s, self._balance) * self._factors)
        return Point(point.x, y[self._kept], s[self._kept])
