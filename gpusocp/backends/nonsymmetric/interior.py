"""The interior phase's kernels for a product of cones that has exponential or power cones.

An interior step linearises the centrality condition on the slack s and the multiplier y as

    ds + W²·dy = −s + correction,

where the block-diagonal scaling W has W²y = s. On the symmetric blocks (free and nonnegative entries, and second-order
cones), which come first in a vector, the back end's own kernels use the Nesterov-Todd scaling. On the nonsymmetric
cones, the formulas of `barrier.py` use the primal-dual scaling of Dahl and Andersen (2022).

Those formulas speak of x, which is in the cone itself, and z, which is in its dual. (x, z) is (s, y) if
`layout.is_dual`, and (y, s) otherwise. Their scaling matrix H has H·x = z, so W is H^−½ in the first case and H^½ in
the second.

A vector has the shape (size,), or (size, n_problems) in a batch. A *block* is one linear entry or one cone.
`SplitCones.nonsymmetric_entries` and `nonsymmetric_blocks` view the nonsymmetric end of a vector with a value for each
entry or block, and `map_each_kind(formula, inputs, outputs)` runs a formula on all those cones. `cones.symmetric` are
the kernels of the symmetric blocks.

W is a `SpectralMatrix`: each block has the eigenvalues `eig_plus` and `eig_minus` along unit vectors u₊ and u₋, and
`eig_mid` on the rest. `symmetric_part(W)` views it on the symmetric blocks, whose u± follow from its `tail_vector`, and
`nonsymmetric_fields(W)` views the three eigenvalues and u± of the others. `W.map(f)` applies f to the eigenvalues.
"""

from __future__ import annotations

from typing import NamedTuple

from ..aliases import Array
from ..spectral import NesterovToddScaling, SpectralMatrix
from . import barrier
from .split import SplitCones


class MixedScaling(NamedTuple):
    """The scaling of s and y on all blocks.

    The nonsymmetric cones have no Jordan algebra, and so no use for a scaled point. Their steps stay unscaled, and
    their entries of `point` are 0.
    """

    W: SpectralMatrix
    point: Array  # λ = W·y = W⁻¹s on the symmetric blocks
    symmetric: NesterovToddScaling  # the scaling of the symmetric blocks alone
    x: Array  # of shape (n_nonsymmetric, 3, n_problems or 1)
    z: Array  # likewise


class MixedInterior:
    """The `InteriorKernels` of a product of symmetric and nonsymmetric cones."""

    def __init__(self, cones: SplitCones) -> None:
        self._cones = cones
        self._xp = cones.backend.xp
        self._symmetric_size = cones.symmetric.size
        self._symmetric = cones.symmetric.interior_kernels()

    def _zero_padded(self, leading: Array, length: int) -> Array:
        """Return a copy of `leading` with zeros appended along the first axis, up to `length`."""
        padded = self._xp.zeros((length, *leading.shape[1:]))
        padded[: len(leading)] = leading
        return padded

    def _as_x_and_z(self, s: Array, y: Array) -> tuple[Array, Array]:
        """Return views of the nonsymmetric entries of s and y, or of their steps, in the order (x, z)."""
        s = self._cones.nonsymmetric_entries(s)
        y = self._cones.nonsymmetric_entries(y)
        return (s, y) if self._cones.layout.is_dual else (y, s)

    def nesterov_todd(self, s: Array, y: Array) -> MixedScaling:
        """Return the scaling W with W²y = s, for s and y in the interior of their cones.

        `barrier.primal_dual_scaling` writes the middle, largest and smallest eigenvalue of H^½, and the eigenvectors of
        the last two. They are stored so that W has eig_plus ≤ eig_mid ≤ eig_minus. Then W⁻² has the same order as the
        projection's Jacobian, whose place it takes in the linear solvers, and the sparse assembly relies on that order.
        """
        cones = self._cones
        end = self._symmetric_size
        symmetric = self._symmetric.nesterov_todd(s[:end], y[:end])
        # `empty_jacobian` allocates a matrix on all blocks with this `tail_vector`. The symmetric scaling is copied in.
        W = cones.empty_jacobian(self._zero_padded(symmetric.W.tail_vector, cones.size))
        for field, values in zip(cones.symmetric_part(W).arrays, symmetric.W.arrays, strict=True):
            field[...] = values

        x, z = self._as_x_and_z(s, y)
        eig_mid, eig_plus, eig_minus, u_plus, u_minus = cones.nonsymmetric_fields(W)
        # Inverting turns the largest eigenvalue into the smallest. Without that, the outputs are swapped instead.
        if cones.layout.is_dual:  # W = H^−½
            cones.map_each_kind(barrier.primal_dual_scaling, [x, z], [eig_mid, eig_plus, eig_minus, u_plus, u_minus])
            for eigenvalues in (eig_mid, eig_plus, eig_minus):
                self._xp.reciprocal(eigenvalues, out=eigenvalues)
        else:  # W = H^½
            cones.map_each_kind(barrier.primal_dual_scaling, [x, z], [eig_mid, eig_minus, eig_plus, u_minus, u_plus])
        return MixedScaling(W, self._zero_padded(symmetric.point, cones.size), symmetric, x, z)

    def scale_step(self, scaling: MixedScaling, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        """Return W⁻¹ds, W·dy, and for each block 1/α, where α is the longest step that keeps s and y in its cones.

        On the nonsymmetric cones, ds and dy are returned unscaled, as `centring_correction` needs them, and α leaves
        some clearance to the boundary, lest the next step be tiny. `barrier.inverse_max_step` writes their 1/α.
        """
        cones = self._cones
        xp = self._xp
        end = self._symmetric_size
        scaled_s, scaled_y, inverse_max_steps = self._symmetric.scale_step(scaling.symmetric, ds[:end], dy[:end])
        inverse_max_steps = self._zero_padded(inverse_max_steps, cones.n_blocks)
        dx, dz = self._as_x_and_z(ds, dy)
        outputs = [cones.nonsymmetric_blocks(inverse_max_steps)]
        cones.map_each_kind(barrier.inverse_max_step, [scaling.x, scaling.z, dx, dz], outputs)
        return xp.concatenate((scaled_s, ds[end:])), xp.concatenate((scaled_y, dy[end:])), inverse_max_steps

    def centring_correction(
        self, scaling: MixedScaling, u: Array, v: Array, goal: Array | float, spread: float = 1.0
    ) -> Array:
        """Return the `correction` of the module's equation, which aims at μ = `goal` (one number for each problem).

        μ is the barrier parameter: the central path has z = −μ·F'(x), for the barrier F of the cone.

        With `spread` = 1 it is Mehrotra's corrector, and u and v are the predictor's ds and dy from `scale_step`. On a
        nonsymmetric cone it comes from r = −goal·F'(x) + ½F‴(x)[dx, F''(x)⁻¹dz], in the equation
        dz + H·dx = −z + r.

        With `spread` > 1 it is Gondzio's corrector, which only moves the products u∘v of a scaled trial point to within
        that factor of `goal`. It is 0 on the nonsymmetric cones.
        """
        cones = self._cones
        end = self._symmetric_size
        out = self._symmetric.centring_correction(scaling.symmetric, u[:end], v[:end], goal, spread)
        out = self._zero_padded(out, cones.size)
        if spread != 1.0:
            return out
        # The formula `third_order_correction` writes r, and takes a goal for each cone.
        goals = self._xp.zeros((cones.n_blocks, *u.shape[1:])) + goal
        dx, dz = self._as_x_and_z(u, v)
        inputs = [scaling.x, dx, dz, cones.nonsymmetric_blocks(goals)]
        cones.map_each_kind(barrier.third_order_correction, inputs, [cones.nonsymmetric_entries(out)])
        if cones.layout.is_dual:
            # Here z is y, so r belongs to dy + W⁻²·ds = −y + r. Multiplying by W² gives the module's equation. In the
            # other case z is s, and r is the correction as it stands. r is copied as `out` receives the product.
            r = out[end:].copy()
            out[end:] = 0.0
            cones.apply_nonsymmetric(scaling.W.map(lambda value: value * value), r, out)
        return out
