"""The interior phase's cone kernels in array code: the reference for the other back ends.

Every operator of the Jordan algebra has the form of V, so `apply` does all the products. Nothing here depends on
the arrays being vectors, so cones whose kernels take a column for each of several problems can use it too.
"""

from __future__ import annotations

from ..aliases import Array
from ..protocol import ConeKernels
from ..spectral import NesterovToddScaling, SpectralMatrix


class NumpyInterior:
    def __init__(self, cones: ConeKernels) -> None:
        self._cones, self._xp = cones, cones.backend.xp

    def _times(self, matrix: SpectralMatrix, v: Array) -> Array:
        out = self._xp.empty(v.shape)
        self._cones.apply(matrix, v, out)
        return out

    def _norms(self, v: Array) -> Array:
        return self._xp.sqrt(self._cones.tail_dots(v, v))

    def _reciprocal(self, norms: Array) -> Array:
        return (norms > 0) / self._xp.maximum(norms, 1e-300)

    def _inverse(self, values: Array) -> Array:
        """Free entries have no barrier, so every operator is 0 on them."""
        inverse, free = self._xp.zeros(values.shape), self._cones.free
        self._xp.reciprocal(values[free:], out=inverse[free:])
        return inverse

    def _quotient(self, scaling: NesterovToddScaling) -> SpectralMatrix:
        """Return the inverse of the Jordan product with λ."""
        head, norms = scaling.point[self._cones.heads], scaling.point_norms
        eig_mid, eig_plus, eig_minus = map(self._inverse, (head, head + norms, head - norms))
        return SpectralMatrix(eig_mid, eig_plus, eig_minus, scaling.point, self._reciprocal(norms))

    def nesterov_todd(self, s: Array, y: Array) -> NesterovToddScaling:
        cones = self._cones
        s_head, y_head, s_norms, y_norms = s[cones.heads], y[cones.heads], self._norms(s), self._norms(y)
        s_squares, y_squares = (s_head + s_norms) * (s_head - s_norms), (y_head + y_norms) * (y_head - y_norms)
        s_size = self._xp.sqrt(s_squares)
        s_scale, y_scale = self._inverse(s_size), self._inverse(self._xp.sqrt(y_squares))
        # This sign gives W⁻² the order upper ≥ bulk ≥ lower that V has, on which the sparse assembly relies.
        tail_vector = y * y_scale[cones.block_of_row] - s * s_scale[cones.block_of_row]
        norms, cosine = self._norms(tail_vector), (s_head * y_head + cones.tail_dots(s, y)) * s_scale * y_scale
        tail = norms / self._xp.sqrt(2.0 + 2.0 * cosine)
        stretch, eig_mid = tail + self._xp.sqrt(1.0 + tail * tail), self._xp.sqrt(s_size * y_scale)
        W = SpectralMatrix(eig_mid, eig_mid / stretch, eig_mid * stretch, tail_vector, self._reciprocal(norms))
        point = self._times(W, y)
        return NesterovToddScaling(W, point, self._norms(point))

    def scale_step(self, scaling: NesterovToddScaling, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        W, quotient = scaling.W, self._quotient(scaling)
        inverse = W.map(self._inverse)
        scaled_s, scaled_y = self._times(inverse, ds), self._times(W, dy)
        # The automorphism of the cones that takes λ to the identity.
        normaliser = quotient._replace(eig_mid=self._xp.sqrt(quotient.eig_plus * quotient.eig_minus))
        first, second = self._times(normaliser, scaled_s), self._times(normaliser, scaled_y)
        heads = self._cones.heads
        return (
            scaled_s,
            scaled_y,
            self._xp.maximum(self._norms(first) - first[heads], self._norms(second) - second[heads]),
        )

    def centring_correction(
        self, scaling: NesterovToddScaling, u: Array, v: Array, goal: Array | float, spread: float = 1.0
    ) -> Array:
        cones = self._cones
        u_head, v_head = u[cones.heads], v[cones.heads]
        push = u_head[cones.block_of_row] * v + v_head[cones.block_of_row] * u
        head, norms = u_head * v_head + cones.tail_dots(u, v), self._norms(push)
        products = self._xp.stack((head + norms, head - norms))
        moves = self._xp.minimum(self._xp.maximum(products, goal / spread), goal * spread) - products
        upper, lower = self._xp.maximum(moves, -goal * spread) if spread > 1.0 else moves
        push *= (0.5 * (upper - lower) * self._reciprocal(norms))[cones.block_of_row]
        push[cones.heads] = 0.5 * (upper + lower)
        return self._times(scaling.W, self._times(self._quotient(scaling), push))
