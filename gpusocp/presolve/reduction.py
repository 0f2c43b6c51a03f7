"""Dropping the rows that constrain nothing, and turning rotated cones into balanced plain ones."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import Point, Saddle
from ..backends import Array


class Reduction:
    def __init__(self, data: Saddle, is_open: np.ndarray, balance: Array) -> None:
        backend, layout, rotation = data.backend, data.cones.layout, data.rotation
        self._xp, self._rotation, self._size = backend.xp, rotation, len(is_open)
        self._kept: Array = None
        self._factors: Array = 1.0
        self.data = data
        if rotation.is_identity and not is_open.any():
            return
        kept = np.flatnonzero(~is_open)
        self._kept = backend.asarray(kept)
        if rotation.is_identity:
            row_map = sp.eye_array(len(is_open), format="csr")[kept]
        else:
            self._factors, (mix, halving) = backend.xp.exp(rotation.tilt(balance)), rotation.steps
            row_map = mix[kept]
            row_map.data *= (halving.data * backend.to_host(self._factors))[row_map.indices]
        cones = layout.select(~is_open[layout.heads()]).on(backend) if is_open.any() else data.cones
        q, b = self.vectors(data.q, data.b)
        self.data = Saddle(q, data.A.mapped(row_map), b, cones, data.P, data.H and data.H.mapped(row_map, True))

    def vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        return q, b if self._kept is None else self._rotation(self._factors * b)[self._kept]

    def lift(self, point: Point, ray: bool) -> Point:
        if self._kept is None:
            return point
        y, s = self._xp.zeros((2, self._size))
        y[self._kept], s[self._kept] = point.y, point.s
        if self._rotation.is_identity:
            return Point(point.x, y, s)
        return Point(point.x, self._rotation(y) * self._factors, self._rotation(s) / self._factors)

    def lower(self, point: Point) -> Point:
        if self._kept is None:
            return point
        y, s = self._rotation(point.y / self._factors), self._rotation(point.s * self._factors)
        return Point(point.x, y[self._kept], s[self._kept])
