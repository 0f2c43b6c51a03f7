"""The Nesterov-Todd scaling and the cone algebra of an interior-point step: the reference for the other back ends.

The interior phase calls these kernels on a slack s and a multiplier y inside a product of linear entries and
second-order cones. A block is one linear entry or one cone. On a cone v = (v₀, vₜ) has the head v₀, the tail vₜ, the
eigenvalues v± = v₀ ± ‖vₜ‖ and the determinant det v = v₊v₋. The Jordan product is u∘v = (u'v, u₀vₜ + v₀uₜ), and its
identity is e = (1, 0). A nonnegative entry is a cone without a tail. Free entries have no barrier, so every matrix and
result is 0 on them.

Every matrix here is a `SpectralMatrix`, which `cones.apply` multiplies by. On each cone it has the eigenvalues
`eig_plus` and `eig_minus` along (1, ±ω)/√2, where ω is the unit tail of its `tail_vector`, and `eig_mid` on the rest.
Its `inverse_tail_norm` is 1 over the norm of that tail, and `M.map(f)` applies f to the eigenvalues. A `scaling` holds
the matrix `W`, the scaled `point` λ = Wy = W⁻¹s, and each block's ‖λₜ‖ in `point_norms`.

A vector has the shape (size,) and a value for each block the shape (n_blocks,). Indexing by `cones.heads` takes each
block's head from a vector, and indexing by `cones.block_of_row` spreads each block's value over its entries.
`cones.tail_dots(u, v)` is each block's uₜ'vₜ. Batches, on any back end, use this code too, with a last axis that has a
column for each problem.
"""

from __future__ import annotations

from types import ModuleType

from ..aliases import Array
from ..protocol import ConeKernels
from ..spectral import NesterovToddScaling, SpectralMatrix

# A norm is raised to this before it divides, which avoids a division by 0 and leaves any other result finite.
MIN_DIVISOR = 1e-300


def inverse_norms(xp: ModuleType, norms: Array) -> Array:
    """Return 1/norms, with 0 for a norm of 0. It avoids `where=`, which CuPy's ufuncs lack."""
    return (norms > 0) / xp.maximum(norms, MIN_DIVISOR)


class NumpyInterior:
    """The `InteriorKernels` in array code, built on the `apply` and `tail_dots` of any back end's cone kernels."""

    def __init__(self, cones: ConeKernels) -> None:
        self._cones = cones
        self._xp = cones.backend.xp

    def _times(self, matrix: SpectralMatrix, v: Array) -> Array:
        out = self._xp.empty(v.shape)
        self._cones.apply(matrix, v, out)
        return out

    def _tail_norms(self, v: Array) -> Array:
        return self._xp.sqrt(self._cones.tail_dots(v, v))

    def _inverse(self, values: Array) -> Array:
        """Return 1/values for each block, with 0 on the free entries."""
        free = self._cones.free
        inverse = self._xp.zeros(values.shape)
        self._xp.reciprocal(values[free:], out=inverse[free:])
        return inverse

    def _jordan_division(self, scaling: NesterovToddScaling) -> SpectralMatrix:
        """Return the inverse of the map z ↦ λ∘z, for λ = `scaling.point`. Its eigenvalues are 1/λ₀, 1/λ₊ and 1/λ₋."""
        head = scaling.point[self._cones.heads]
        norms = scaling.point_norms
        return SpectralMatrix(
            eig_mid=self._inverse(head),
            eig_plus=self._inverse(head + norms),
            eig_minus=self._inverse(head - norms),
            tail_vector=scaling.point,
            inverse_tail_norm=inverse_norms(self._xp, norms),
        )

    def _sqrt_det(self, v: Array, head: Array) -> Array:
        """Return √(det v) for each block, given v's heads. The product v₊v₋ cancels less than v₀² − ‖vₜ‖² would."""
        norms = self._tail_norms(v)
        return self._xp.sqrt((head + norms) * (head - norms))

    def nesterov_todd(self, s: Array, y: Array) -> NesterovToddScaling:
        """Return the scaling W with Wy = W⁻¹s, the scaled point λ = Wy, and ‖λₜ‖.

        On each cone let ŝ = s/√(det s) and ŷ = y/√(det y). The scaling point of determinant 1 is

            w = (ŝ₀ + ŷ₀, ŝₜ − ŷₜ)/√(2 + 2ŝ'ŷ),   whose larger eigenvalue is w₊ = ‖wₜ‖ + √(1 + ‖wₜ‖²).

        With η = (det s/det y)^¼, W has (eig_mid, eig_plus, eig_minus) = (η, η/w₊, η·w₊) for ω along ŷₜ − ŝₜ. On a
        nonnegative entry this is W = √(s/y).
        """
        cones = self._cones
        xp = self._xp
        s_head = s[cones.heads]
        y_head = y[cones.heads]
        s_sqrt_det = self._sqrt_det(s, s_head)
        # These are 0 on free entries, which makes η, and so W, 0 there. Only s keeps its √det, as the numerator of η².
        s_normaliser = self._inverse(s_sqrt_det)
        y_normaliser = self._inverse(self._sqrt_det(y, y_head))
        # With ω along −wₜ, W⁻² has eig_plus ≥ eig_mid ≥ eig_minus, as the projection's Jacobian has. The assembly of a
        # sparse Newton matrix relies on that order.
        tail_vector = y * y_normaliser[cones.block_of_row] - s * s_normaliser[cones.block_of_row]
        norms = self._tail_norms(tail_vector)
        normalised_dot = (s_head * y_head + cones.tail_dots(s, y)) * s_normaliser * y_normaliser
        w_tail_norm = norms / xp.sqrt(2.0 + 2.0 * normalised_dot)
        w_plus = w_tail_norm + xp.sqrt(1.0 + w_tail_norm * w_tail_norm)
        eta = xp.sqrt(s_sqrt_det * y_normaliser)
        W = SpectralMatrix(
            eig_mid=eta,
            eig_plus=eta / w_plus,
            eig_minus=eta * w_plus,
            tail_vector=tail_vector,
            inverse_tail_norm=inverse_norms(xp, norms),
        )
        point = self._times(W, y)
        return NesterovToddScaling(W, point, self._tail_norms(point))

    def scale_step(self, scaling: NesterovToddScaling, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        """Return W⁻¹ds, W·dy, and each block's 1/α for the longest step α from λ along either that stays in the cone.

        The automorphism Q with the eigenvalues 1/√(λ₊λ₋), 1/λ₊ and 1/λ₋ takes λ to e. So λ + α·d is in the cone while
        e + α·Qd is, which gives 1/α = ‖(Qd)ₜ‖ − (Qd)₀. That is at most 0 where no step leaves the cone.
        """
        W = scaling.W
        scaled_ds = self._times(W.map(self._inverse), ds)
        scaled_dy = self._times(W, dy)
        division = self._jordan_division(scaling)
        # The division already has the other two eigenvalues of Q, and its eigenvectors.
        Q = division._replace(eig_mid=self._xp.sqrt(division.eig_plus * division.eig_minus))

        def inverse_max_step(direction: Array) -> Array:
            from_identity = self._times(Q, direction)
            return self._tail_norms(from_identity) - from_identity[self._cones.heads]

        return scaled_ds, scaled_dy, self._xp.maximum(inverse_max_step(scaled_ds), inverse_max_step(scaled_dy))

    def centring_correction(
        self, scaling: NesterovToddScaling, u: Array, v: Array, goal: Array | float, spread: float = 1.0
    ) -> Array:
        """Return Wz with λ∘z = c, where c is the change that moves the eigenvalues of p = u∘v towards `goal`.

        c has the eigenvectors of p and the eigenvalues c± = clip(p±, goal/spread, goal·spread) − p±, so that
        c = (½(c₊ + c₋), ½(c₊ − c₋)·pₜ/‖pₜ‖). With `spread` = 1 that is goal·e − p, for Mehrotra's corrector. A larger
        `spread` gives Gondzio's centrality corrector, which also keeps c± ≥ −goal·spread so that a few huge products
        do not dominate the step. An eigenvalue that is capped in this way stays above the interval. u and v are a step
        or a trial point of s and of y, scaled by W⁻¹ and by W.

        `goal` is the target for μ, the mean complementarity of s and y, as one number, or in a batch one for each
        problem. It may also have one for each block, but the interior phase gives all blocks the same.

        The result is Wz because the step's equation λ∘(W⁻¹ds + W·dy) = c − λ∘λ is solved as ds + W²·dy = Wz − s.
        """
        cones = self._cones
        xp = self._xp
        u_head = u[cones.heads]
        v_head = v[cones.heads]
        # This vector starts with the tails of p, and is turned into c in place.
        change = u_head[cones.block_of_row] * v + v_head[cones.block_of_row] * u
        product_head = u_head * v_head + cones.tail_dots(u, v)
        product_norms = self._tail_norms(change)
        eigenvalues = xp.stack((product_head + product_norms, product_head - product_norms))
        moves = xp.minimum(xp.maximum(eigenvalues, goal / spread), goal * spread) - eigenvalues
        # Mehrotra's corrector must remove the whole of p, so it has no cap.
        if spread > 1.0:
            moves = xp.maximum(moves, -goal * spread)
        move_plus, move_minus = moves
        change *= (0.5 * (move_plus - move_minus) * inverse_norms(xp, product_norms))[cones.block_of_row]
        change[cones.heads] = 0.5 * (move_plus + move_minus)
        return self._times(scaling.W, self._times(self._jordan_division(scaling), change))
