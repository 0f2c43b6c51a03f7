"""The first presolve stage: it rescales within cones, makes rotated cones plain, and drops rows.

The constraints Ax + s = b + Hy, with m rows, are multiplied from the left by L = K·R·D·S, where

- D·S is the cone automorphism with the parameter t = `log_scale`. It maps each rotated, exponential or power cone onto
  itself, multiplying its two sign-constrained entries u and v by e^−t and e^t. D is diagonal. S is a shear that only
  exponential cones need, and its inverse is the shear with −t. The two commute.
- R is the rotation (u, v) ↦ (u + v, u − v)/√2 that makes each rotated cone a plain one. R = R' = R⁻¹.
- K selects the rows that are kept. The others constrain nothing, or are bounds so large that a run first omits them.

With a hat for the new problem, Â = LA, b̂ = Lb and Ĥ = LHL', while x, q and P stay as they are.
"""

from __future__ import annotations

from typing import cast

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import Point, SaddleProblem
from ..backends import Array, HostArray


class RowReduction:
    """The map L of the module's docstring. `data` is the new problem, which is the given one if L is the identity."""

    def __init__(self, data: SaddleProblem, is_dropped: HostArray, log_scale: Array) -> None:
        """`is_dropped` has shape (m,), and `log_scale` has t for each rotated, exponential or power cone.

        `data.automorphism` applies D and S to those cones, and `data.rotation` applies R. A cone is kept or dropped
        whole.
        """
        backend = data.backend
        self._xp = backend.xp
        self._n_rows = len(is_dropped)
        self._rotation = data.rotation
        self._automorphism = data.automorphism
        self._log_scale = log_scale
        self._kept_rows: Array | None = None  # None if L is the identity
        self._row_factors: Array | float = 1.0  # the diagonal of D
        self.data = data

        rescales_cones = data.automorphism.n_cones > 0 and bool(log_scale.any())
        if data.rotation.is_identity and not (rescales_cones or is_dropped.any()):
            return
        kept_rows = np.flatnonzero(~is_dropped)
        self._kept_rows = backend.asarray(kept_rows)
        if rescales_cones:
            self._row_factors = backend.xp.exp(data.automorphism.log_row_scaling(log_scale))
        row_map = self._row_map(data, kept_rows, rescales_cones)

        cones = data.cones
        if is_dropped.any():
            # A block is one linear row or one cone, and `heads` has the first row of each.
            is_block_kept = ~is_dropped[cones.layout.heads()]
            cones = cones.layout.select(is_block_kept).kernels_on(backend)
        q, b = self.presolve_vectors(data.q, data.b)
        # The matrices need L as a sparse matrix. b had its factors applied in turn, as any later b will.
        A = data.A.left_multiplied(row_map)
        H = None if data.H is None else data.H.left_multiplied(row_map, both_sides=True)
        self.data = SaddleProblem(q, A, b, cones, P=data.P, H=H)  # with no rotation left

    def _row_map(self, data: SaddleProblem, kept_rows: HostArray, rescales_cones: bool) -> sp.csr_array:
        """Return L = K·R·D·S on the host, with shape (len(kept_rows), m). Without `rescales_cones`, D·S = I."""
        to_host = data.backend.to_host
        # Multiplying the stored entries by factors[indices] multiplies the matrix by diag(factors) from the right.
        if self._rotation.is_identity:
            row_map = sp.eye_array(self._n_rows, format="csr")[kept_rows]
        else:
            # R is a matrix of ±1 times a diagonal one, which holds 1/√2 at each u and v.
            # The two commute, since u and v have the same factor. Selecting rows copies `signs`, which is shared.
            signs, diagonal = self._rotation.sparse_factors
            row_map = signs[kept_rows]
            row_map.data *= diagonal.data[row_map.indices]
        if rescales_cones:
            row_map.data *= to_host(cast(Array, self._row_factors))[row_map.indices]
            if data.cones.layout.exp:  # the number of exponential cones
                row_map = row_map @ self._automorphism.shear_matrix(to_host(self._log_scale))
        return row_map

    def presolve_vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """Return q and b̂ = K·R·D·S·b."""
        if self._kept_rows is None:
            return q, b
        b = self._rotation(self._row_factors * self._automorphism.apply_shear(b, self._log_scale))
        return q, b[self._kept_rows]

    def postsolve_point(self, point: Point, ray: bool) -> Point:
        """Return x, y = S'·D·R·K'ŷ and s = S⁻¹·D⁻¹·R·K'ŝ, for a point and a direction alike. Dropped rows get 0.

        The map is linear, so `ray`, which all presolve stages take, makes no difference.
        """
        if self._kept_rows is None:
            return point
        y, s = self._xp.zeros((2, self._n_rows))
        y[self._kept_rows] = point.y
        s[self._kept_rows] = point.s
        if not self._automorphism.n_cones:
            return Point(point.x, y, s)  # there is no rotated cone either, so L = K
        shear = self._automorphism.apply_shear
        # s maps by L⁻¹ and y by L', which keeps s'y. D is diagonal, so it divides the one and multiplies the other.
        y = shear(self._rotation(y) * self._row_factors, self._log_scale, transposed=True)
        s = shear(self._rotation(s) / self._row_factors, -self._log_scale)
        return Point(point.x, y, s)

    def presolve_point(self, point: Point) -> Point:
        """Return x, ŷ = K·R·D⁻¹·(S')⁻¹·y and ŝ = K·R·D·S·s."""
        if self._kept_rows is None:
            return point
        shear = self._automorphism.apply_shear
        y = self._rotation(shear(point.y, -self._log_scale, transposed=True) / self._row_factors)
        s = self._rotation(shear(point.s, self._log_scale) * self._row_factors)
        return Point(point.x, y[self._kept_rows], s[self._kept_rows])
