"""Dropping the rows that constrain nothing, and turning rotated cones into plain ones."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import HostSaddle, Point
from ..backends import Backend, on_device
from ..backends.cupy import resident
from ..cones.rotation import Rotation
from ..operators import MappedOperator, Operator, SparseOperator


def map_rows(backend: Backend, row_map: sp.csr_array, matrix: Any, both_sides: bool = False) -> Any:
    """Return row_map·matrix, or row_map·matrix·row_map'."""
    if isinstance(matrix, Operator):
        operator = SparseOperator(backend, row_map)
        return MappedOperator(operator, matrix, operator if both_sides else None)
    if on_device(matrix):
        once = resident.mapped(row_map, matrix)
        return resident.mapped(row_map, once.T) if both_sides else once
    mapped = row_map @ matrix @ row_map.T if both_sides else row_map @ matrix
    if sp.issparse(mapped):
        mapped = sp.csr_array(mapped)
        mapped.sum_duplicates()
    return mapped


class Reduction:
    def __init__(self, data: HostSaddle, backend: Backend, rotation: Rotation, is_open: np.ndarray) -> None:
        self._backend, self._rotation, self._is_open = backend, rotation, is_open
        self._map: sp.csr_array | None = None
        self.data = data
        if rotation.is_identity and not is_open.any():
            return
        kept = np.flatnonzero(~is_open)
        self._kept = backend.asarray(kept)
        self._map = (
            rotation.matrix()[kept] if not rotation.is_identity else sp.eye_array(len(is_open), format="csr")[kept]
        )
        H = None if data.H is None else map_rows(backend, self._map, data.H, both_sides=True)
        A, blocks = map_rows(backend, self._map, data.A), data.blocks.select(~is_open[data.blocks.heads()])
        self.data = HostSaddle(data.q, A, self.vectors(data.q, data.b)[1], blocks, data.P, H)

    def vectors(self, q: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return q, b if self._map is None else self._map @ np.where(self._is_open, 0.0, b)

    def lift(self, point: Point, ray: bool) -> Point:
        if self._map is None:
            return point
        y, s = self._backend.xp.zeros((2, len(self._is_open)))
        y[self._kept], s[self._kept] = point.y, point.s
        return Point(point.x, self._rotation(y), self._rotation(s))

    def lower(self, point: Point) -> Point:
        if self._map is None:
            return point
        return Point(point.x, self._rotation(point.y)[self._kept], self._rotation(point.s)[self._kept])
