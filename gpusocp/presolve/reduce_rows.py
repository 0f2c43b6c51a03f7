"""Dropping the rows that constrain nothing, balancing the cones that have halves, and making rotated ones plain."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import Point, SaddleProblem
from ..backends import Array


class RowReduction:
    def __init__(self, data: SaddleProblem, is_dropped: np.ndarray, log_scale: Array) -> None:
        backend, layout, rotation = data.backend, data.cones.layout, data.rotation
        self._xp, self._rotation, self._size = backend.xp, rotation, len(is_dropped)
        self._automorphism, self._log_scale = data.automorphism, log_scale
        self._kept: Array = None
        self._factors: Array = 1.0
        self.data = data
        is_balanced = data.automorphism.n_cones > 0 and bool(log_scale.any())
        if rotation.is_identity and not (is_balanced or is_dropped.any()):
            return
        kept = np.flatnonzero(~is_dropped)
        self._kept = backend.asarray(kept)
        row_map = (sp.eye_array(len(is_dropped), format="csr") if rotation.is_identity else rotation.sparse_factors[0])[
            kept
        ]
        if rotation.n_cones:
            row_map.data *= rotation.sparse_factors[1].data[row_map.indices]
        if is_balanced:
            self._factors = backend.xp.exp(data.automorphism.log_row_scaling(log_scale))
            row_map.data *= backend.to_host(self._factors)[row_map.indices]
        if is_balanced and layout.exp:
            row_map = row_map @ data.automorphism.shear_matrix(backend.to_host(log_scale))
        cones = layout.select(~is_dropped[layout.heads()]).kernels_on(backend) if is_dropped.any() else data.cones
        q, b = self.presolve_vectors(data.q, data.b)
        self.data = SaddleProblem(
            q, data.A.left_multiplied(row_map), b, cones, data.P, data.H and data.H.left_multiplied(row_map, True)
        )

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        return q, b if self._kept is None else self._rotation(
            self._factors * self._automorphism.apply_shear(b, self._log_scale)
        )[self._kept]

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        if self._kept is None:
            return point
        y, s = self._xp.zeros((2, self._size))
        y[self._kept], s[self._kept] = point.y, point.s
        if not self._automorphism.n_cones:
            return Point(point.x, y, s)
        y = self._automorphism.apply_shear(self._rotation(y) * self._factors, self._log_scale, transposed=True)
        return Point(point.x, y, self._automorphism.apply_shear(self._rotation(s) / self._factors, -self._log_scale))

    def presolve_point(self, point: Point) -> Point:
        if self._kept is None:
            return point
        y = self._rotation(self._automorphism.apply_shear(point.y, -self._log_scale, transposed=True) / self._factors)
        s = self._rotation(self._automorphism.apply_shear(point.s, self._log_scale) * self._factors)
        return Point(point.x, y[self._kept], s[self._kept])
