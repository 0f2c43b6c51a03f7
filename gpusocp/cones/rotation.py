"""The orthogonal map between rotated second-order cones and plain ones.

A rotated cone holds (u, v, w) with 2uv ≥ ‖w‖² and u, v ≥ 0. Replacing (u, v) by (u + v, u − v)/√2 takes it to the plain
cone, head ≥ ‖tail‖, which is the only one that the kernels know. Presolve applies this map to the cones that the caller
declared as rotated, and to plain cones that it has found to be rotated ones.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp

from ..backends import Array, ConeKernels, HostArray
from .layout import Cones

_SQRT_HALF = math.sqrt(0.5)
NO_ROWS = np.zeros(0, np.int64)


class Rotation:
    """The map (u, v) ↦ (u + v, u − v)/√2 on two entries of some second-order cones. It is its own inverse.

    u is the cone's first entry (its head), v is one entry of its tail, and w is the rest of the tail.

    Attributes:
        n_cones: the number of cones that are rotated.
        is_identity: whether there are none.
        u_rows, v_rows: the indices of u and of v in a vector, as arrays of the back end of shape (n_cones,).
        block_indices: the index of each of these cones among all blocks (linear entries, then cones), likewise.
    """

    def __init__(self, cones: ConeKernels | None = None, v_rows: HostArray = NO_ROWS) -> None:
        """Rotate the cones that contain the entries `v_rows`. `cones` may be None only if there are no such entries."""
        self._cones = cast(ConeKernels, cones)
        self.n_cones = len(v_rows)
        self.is_identity = not self.n_cones
        self._host_u_rows: HostArray = NO_ROWS
        self._host_v_rows = v_rows
        self.u_rows: Array = NO_ROWS
        self.v_rows: Array = NO_ROWS
        self.block_indices: Array = NO_ROWS
        if self.is_identity:
            return
        backend = self._cones.backend
        # `starts` has the first row of each cone. Among the blocks, the cones follow the `n_linear` linear entries.
        cone_indices = np.searchsorted(self._cones.starts, v_rows, side="right") - 1
        self._host_u_rows = self._cones.starts[cone_indices]
        self.u_rows = backend.asarray(self._host_u_rows)
        self.v_rows = backend.asarray(v_rows)
        self.block_indices = backend.asarray(self._cones.n_linear + cone_indices)

    @classmethod
    def from_declared(cls, declared: Cones, cones: ConeKernels) -> Rotation:
        """Return the rotation of the caller's `rsoc` cones, which follow the `soc` ones and have v in second place."""
        first = len(declared.soc)
        heads = cones.starts[first : first + len(declared.rsoc)]
        return cls(cones, heads + 1)

    def __add__(self, other: Rotation) -> Rotation:
        """Return the rotation of this one's cones and then the other's. No cone may be in both.

        Both must belong to the same `cones`. This one's are used, so it must have been given them.
        """
        return Rotation(self._cones, np.concatenate((self._host_v_rows, other._host_v_rows)))

    def __call__(self, vector: Array) -> Array:
        """Return a rotated copy of an array of shape (size, ...), or the array itself if there is nothing to rotate."""
        if self.is_identity:
            return vector
        u = vector[self.u_rows]
        v = vector[self.v_rows]
        out = vector.copy()
        out[self.u_rows] = _SQRT_HALF * (u + v)
        out[self.v_rows] = _SQRT_HALF * (u - v)
        return out

    def split_uvw(self, vector: Array) -> Array:
        """Return u, v and ‖w‖ of each rotated cone, shape (3, n_cones, ...), for `vector` of shape (size, ...)."""
        xp = self._cones.backend.xp
        without_v = vector.copy()
        without_v[self.v_rows] = 0.0
        # `tail_dots` is the inner product over the tail of each block, and a tail without v is w.
        w_norms = xp.sqrt(self._cones.tail_dots(without_v, without_v)[self.block_indices])
        return xp.stack((vector[self.u_rows], vector[self.v_rows], w_norms))

    @cached_property
    def sparse_factors(self) -> tuple[sp.csr_array, sp.csr_array]:
        """The host matrices (S, D), each of shape (size, size), whose product DS is this map.

        S takes (u, v) to (u + v, u − v), and the diagonal D divides those rows by √2. Applied in turn, they let equal
        entries cancel exactly, which the rounded entries of the product DS might not.
        """
        size = self._cones.size
        u_rows = self._host_u_rows
        v_rows = self._host_v_rows
        # S has a diagonal of ones, but −1 at v, and ones at (u, v) and (v, u).
        diagonal = np.ones(size)
        diagonal[v_rows] = -1.0
        values = np.concatenate((diagonal, np.ones(2 * self.n_cones)))
        rows = np.concatenate((np.arange(size), u_rows, v_rows))
        columns = np.concatenate((np.arange(size), v_rows, u_rows))
        sums_and_differences = sp.csr_array((values, (rows, columns)))

        factors = np.ones(size)
        factors[u_rows] = _SQRT_HALF
        factors[v_rows] = _SQRT_HALF
        # As CSR, row i has its one entry in column i, so D.data is the whole diagonal in order.
        indptr = np.arange(size + 1)
        return sums_and_differences, sp.csr_array((factors, indptr[:-1], indptr))


NO_ROTATION = Rotation()
