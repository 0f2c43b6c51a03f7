"""Dropping the rows that constrain nothing, and turning rotated cones into plain ones."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import Point, Saddle
from ..backends import Array
from ..cones.rotation import Rotation


class Reduction:
    def __init__(self, data: Saddle, rotation: Rotation, is_open: np.ndarray) -> None:
        backend, layout = data.backend, data.cones.layout
        self._xp, self._rotation, self._size = backend.xp, rotation, len(is_open)
        self._kept: Array = None
        self.data = data
        if rotation.is_identity and not is_open.any():
            return
        kept = np.flatnonzero(~is_open)
        self._kept = backend.asarray(kept)
        row_map = (sp.eye_array(len(is_open), format="csr") if rotation.is_identity else rotation.matrix())[kept]
        cones = layout.select(~is_open[layout.heads()]).on(backend) if is_open.any() else data.cones
        q, b = self.vectors(data.q, data.b)
        self.data = Saddle(q, data.A.mapped(row_map), b, cones, data.P, data.H and data.H.mapped(row_map, True))

    def vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        return q, b if self._kept is None else self._rotation(b)[self._kept]

    def lift(self, point: Point, ray: bool) -> Point:
        if self._kept is None:
            return point
        y, s = self._xp.zeros((2, self._size))
        y[self._kept], s[self._kept] = point.y, point.s
        return Point(point.x, self._rotation(y), self._rotation(s))

    def lower(self, point: Point) -> Point:
        if self._kept is None:
            return point
        return Point(point.x, self._rotation(point.y)[self._kept], self._rotation(point.s)[self._kept])
