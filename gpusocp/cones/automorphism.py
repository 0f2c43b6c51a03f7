"""The automorphisms that rescale the entries within a rotated, exponential or power cone.

Equilibration may multiply a whole cone by one factor. These three kinds of cone have a further freedom, which presolve
uses when two of a cone's entries differ hugely in size. Each has two entries u and v that keep their sign, and a rest
w. For any t, called the cone's `log_scale`, this map takes the cone onto itself:

    cone                            u          v         w
    rotated, 2uv ≥ ‖w‖²             e^−t·u     e^t·v     w
    power, u^α·v^(1−α) ≥ |w|        e^−t·u     e^t·v     e^(pt)·w,          p = 1 − 2α
    exponential, u·e^(w/u) ≤ v      e^−t·u     e^t·v     e^(pt)·(w + 2t·u),   p = −1

So the map is a diagonal row scaling D together with a shear, w ↦ w + 2t·u, of the exponential cones. The two commute.
The same maps preserve the duals of these cones. The exponential and power cones are called nonsymmetric.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import Array, ConeKernels, ConeLayout, HostArray
from .rotation import NO_ROWS, Rotation


def _nonsymmetric_rows(layout: ConeLayout) -> tuple[HostArray, HostArray, HostArray, HostArray]:
    """Return the indices of u, v and w in the slack s, and of u in the multiplier y, for each nonsymmetric cone.

    A power cone and its dual store their entries as (u, v, w). An exponential cone stores them as (w, u, v), and its
    dual as (u, w, v), with u ≤ 0. If `layout.is_dual`, s is in the cones themselves and y in their duals. Otherwise it
    is the other way round. In both cases an exponential cone's u in y is at the index of its w in s.
    """
    # `starts` has the first row of each cone (second-order, then exponential, then power), and then the end of the
    # last.
    heads = layout.starts[len(layout.soc) : -1]
    is_exp = np.arange(layout.n_nonsymmetric) < layout.exp
    exp_u_offset, exp_w_offset = (1, 0) if layout.is_dual else (0, 1)
    u_rows = heads + np.where(is_exp, exp_u_offset, 0)
    v_rows = heads + np.where(is_exp, 2, 1)
    w_rows = heads + np.where(is_exp, exp_w_offset, 2)
    return u_rows, v_rows, w_rows, np.where(is_exp, w_rows, u_rows)


class ConeAutomorphism:
    """The maps of the module's table, on the cones that hold the slack s.

    A `log_scale` has the shape (n_cones, ...), where any further axis is that of a batch. It lists the rotated cones,
    then the exponential ones, then the power ones. The index arrays are on the back end, and follow the same order.

    Attributes:
        n_rotated, n_cones: the number of rotated cones, and of all cones that have such a map.
        u_rows, v_rows: the indices of u and v in s, shape (n_cones,).
        dual_u_rows: the indices of u in the multiplier y, which differ from `u_rows` only for exponential cones.
        w_rows: the index of w for each nonsymmetric cone, shape (n_cones − n_rotated,).
        block_indices: the index of each cone among all blocks (linear entries, then cones), shape (n_cones,).
    """

    def __init__(self, cones: ConeKernels, rotation: Rotation) -> None:
        """Index the rotated cones that `rotation` lists, and the nonsymmetric cones of `cones`.

        `layout.exp` counts the exponential cones, and `layout.power` holds each power cone's α. They are the last
        blocks.
        """
        layout = cones.layout
        backend = cones.backend
        self._xp = backend.xp
        self._size = cones.size
        self._n_exp = layout.exp
        self._n_nonsymmetric = layout.n_nonsymmetric
        self.n_rotated = rotation.n_cones
        self.n_cones = rotation.n_cones + layout.n_nonsymmetric
        self.u_rows = rotation.u_rows
        # A rotated cone is its own dual, so u has the same place in y as in s.
        self.dual_u_rows = rotation.u_rows
        self.v_rows = rotation.v_rows
        self.block_indices = rotation.block_indices
        self.w_rows: Array = NO_ROWS
        self._w_exponents: Array = np.zeros(0)  # p, for each nonsymmetric cone
        self._shear_positions: tuple[HostArray, HostArray] = (NO_ROWS, NO_ROWS)  # the rows and columns in its matrix
        if not layout.n_nonsymmetric:
            return

        def after_rotated(of_rotated: Array, of_nonsymmetric: HostArray) -> Array:
            indices = backend.asarray(of_nonsymmetric)
            # Without rotated cones `of_rotated` is `NO_ROWS`, a host array, which CuPy would refuse to concatenate.
            return self._xp.concatenate((of_rotated, indices)) if rotation.n_cones else indices

        u_rows, v_rows, w_rows, dual_u_rows = _nonsymmetric_rows(layout)
        blocks = np.arange(layout.n_blocks - layout.n_nonsymmetric, layout.n_blocks)
        self.u_rows = after_rotated(rotation.u_rows, u_rows)
        self.dual_u_rows = after_rotated(rotation.u_rows, dual_u_rows)
        self.v_rows = after_rotated(rotation.v_rows, v_rows)
        self.block_indices = after_rotated(rotation.block_indices, blocks)
        self.w_rows = backend.asarray(w_rows)
        # An exponential cone's p = −1 is that of a power cone with α = 1.
        self._w_exponents = backend.asarray(1.0 - 2.0 * np.concatenate((np.ones(layout.exp), layout.power)))
        self._shear_positions = (w_rows[: layout.exp], u_rows[: layout.exp])

    def nonsymmetric_uv(self, v: Array) -> Array:
        """Return the entries u and v of each nonsymmetric cone of a vector, shape (2, n_nonsymmetric, ...)."""
        return self._xp.stack((v[self.u_rows[self.n_rotated :]], v[self.v_rows[self.n_rotated :]]))

    def log_row_scaling(self, log_scale: Array) -> Array:
        """Return log(diag(D)), shape (size, ...): −t at u, t at v, p·t at a nonsymmetric cone's w, and 0 elsewhere."""
        logs = self._xp.zeros((self._size, *log_scale.shape[1:]))
        logs[self.u_rows] = -log_scale
        logs[self.v_rows] = log_scale
        if self._n_nonsymmetric:
            # The transposes let the exponents broadcast over a batch's axis.
            logs[self.w_rows] = (self._w_exponents * log_scale[self.n_rotated :].T).T
        return logs

    def log_row_scaling_adjoint(self, rows: Array, squared: bool) -> Array:
        """Return L'r for r = `rows`, where L is the matrix of the linear map `log_row_scaling`.

        For each cone that is r[v] − r[u] + p·r[w]. If `squared`, L's entries are squared first, which gives
        r[v] + r[u] + p²·r[w], the diagonal of L'·diag(r)·L. The shapes are (size, ...) in and (n_cones, ...) out.
        """
        sums = rows[self.v_rows] + rows[self.u_rows] if squared else rows[self.v_rows] - rows[self.u_rows]
        if self._n_nonsymmetric:
            coefficients = self._w_exponents**2 if squared else self._w_exponents
            sums[self.n_rotated :] += (coefficients * rows[self.w_rows].T).T
        return sums

    def apply_shear(self, v: Array, log_scale: Array, transposed: bool = False) -> Array:
        """Return a copy of an array, shape (size, ...), with w ← w + 2t·u in each exponential cone.

        If `transposed`, it is u ← u + 2t·w. The inverse of either is the same map with −t. Without exponential cones
        the result is the array itself.
        """
        if not self._n_exp:
            return v
        exp_cones = slice(self.n_rotated, self.n_rotated + self._n_exp)
        u_rows = self.u_rows[exp_cones]
        w_rows = self.w_rows[: self._n_exp]
        out = v.copy()
        if transposed:
            out[u_rows] += 2.0 * log_scale[exp_cones] * v[w_rows]
        else:
            out[w_rows] += 2.0 * log_scale[exp_cones] * v[u_rows]
        return out

    def shear_matrix(self, log_scale: HostArray) -> sp.csr_array:
        """Return the matrix of `apply_shear` on the host: the identity, plus 2t at (w, u) of each exponential cone."""
        values = 2.0 * log_scale[self.n_rotated : self.n_rotated + self._n_exp]
        off_diagonal = sp.csr_array((values, self._shear_positions), shape=(self._size, self._size))
        return sp.eye_array(self._size, format="csr") + off_diagonal
