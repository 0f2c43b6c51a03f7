"""The Jordan algebra of an interior step on a GPU. It launches the kernels of cuda/interior.cu, which has the details.

A vector has `cones.size` entries: linear ones, and then second-order cones. A block is one linear entry or one cone.
On a cone x = (x₀, x₁) has the eigenvalues x₀ ± ‖x₁‖, and the Jordan product is u∘v = (u'v, u₀v₁ + v₀u₁). On a
nonnegative entry it is the ordinary product. The Nesterov-Todd scaling of s and y is the block-diagonal W with
Wy = W⁻¹s = λ. Free entries have no barrier, so every result is 0 on them.

W is a `SpectralMatrix`. On a cone it has the eigenvalues `eig_plus` and `eig_minus` along (1, ±t/‖t‖), and `eig_mid` on
the rest, where t is the cone's x₁ of `tail_vector` and `inverse_tail_norm` is 1/‖t‖. `scaling.arrays` are those five
arrays, then λ (`point`) and each block's ‖λ₁‖ (`point_norms`), in the order in which the kernels take them.
"""

from __future__ import annotations

from typing import Any

from ..aliases import Array
from ..spectral import NesterovToddScaling, SpectralMatrix
from .cones import CupyCones

# No kernel takes more than this many sums over a cone.
MAX_SUMS = 6
# Some of those sums need the total of an earlier one. No chain of such sums is longer than this.
MAX_CHAIN = 3


class CupyInterior:
    """The `InteriorKernels` for `cones`. Each method is one kernel, and returns new arrays."""

    def __init__(self, cones: CupyCones) -> None:
        self._cones = cones
        self._xp = cones.backend.xp

    def _launch(self, name: str, *arguments: Any) -> None:
        """Run an interior kernel with these arguments on all the entries.

        A cone that is too long for one CUDA thread block is cut into pieces, which cannot wait for each other's sums.
        So the kernel first runs on those pieces alone, `MAX_CHAIN` times. Each launch reads from `totals` the sums that
        the one before stored, which makes one more sum of each chain right. Without such cones these launches are
        empty and are skipped. A final launch on all entries then writes the outputs.

        `totals`, `partials` and `tickets` are reused scratch arrays, with a place for each sum and piece. A piece
        writes its own sum to `partials`, and the counters in `tickets` tell the last to finish that it must add them.
        """
        cones = self._cones
        n_pieces = cones.n_pieces
        n_sums = MAX_SUMS * n_pieces
        totals = cones.launcher.scratch("interior", n_sums)
        partials, tickets = cones.launcher.reduction(n_partials=n_sums, n_tickets=n_sums)
        for launch in range(MAX_CHAIN + 1):
            is_final = launch == MAX_CHAIN
            long_cone_arguments = (n_pieces, is_final, totals, partials, tickets)
            cones.launch(name, cones.free, *arguments, *long_cone_arguments, only_pieces=not is_final)

    def nesterov_todd(self, s: Array, y: Array) -> NesterovToddScaling:
        """Return W by its eigenvalues, λ, and the norm of each block's tail of λ, for s and y inside the cones."""
        cones = self._cones
        # One allocation serves the five arrays that have a value for each block.
        eig_mid, eig_plus, eig_minus, inverse_tail_norm, point_norms = self._xp.empty((5, cones.n_blocks))
        tail_vector = self._xp.empty(cones.size)
        point = self._xp.empty(cones.size)
        W = SpectralMatrix(eig_mid, eig_plus, eig_minus, tail_vector, inverse_tail_norm)
        scaling = NesterovToddScaling(W, point, point_norms)
        self._launch("interior_nesterov_todd", *scaling.arrays, s, y)
        return scaling

    def scale_step(self, scaling: NesterovToddScaling, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        """Return u = W⁻¹ds, v = W·dy, and each block's 1/α for the largest α with λ + αu and λ + αv in its cone.

        The last has shape (n_blocks,), and is at most 0 where no step leaves the cone.
        """
        cones = self._cones
        u = self._xp.empty(cones.size)
        v = self._xp.empty(cones.size)
        inverse_max_steps = self._xp.empty(cones.n_blocks)
        self._launch("interior_scale_step", *scaling.arrays, ds, dy, u, v, inverse_max_steps)
        return u, v, inverse_max_steps

    def centring_correction(
        self, scaling: NesterovToddScaling, u: Array, v: Array, goal: Array | float, spread: float = 1.0
    ) -> Array:
        """Return Wz, where λ∘z is the change that moves each eigenvalue of u∘v into [goal/spread, goal·spread].

        The linearised condition λ∘(W⁻¹ds + W·dy) = −λ∘λ + λ∘z, divided by λ and multiplied by W, is the step's
        equation ds + W²·dy = −s + Wz. So Wz is the term that the caller adds to its right-hand side.

        u and v are a step or a trial point of s and of y, scaled by W⁻¹ and by W. `goal` is the target for the barrier
        parameter μ, which on the central path is every eigenvalue of λ∘λ. The interior phase passes one number, but
        one for each block, of shape (n_blocks,), is accepted too. A `spread` of 1 gives Mehrotra's corrector. A larger
        one gives Gondzio's, in which no eigenvalue is lowered by more than goal·spread, so that a few huge ones do not
        dominate the step. Those then stay above the interval.
        """
        out = self._xp.empty(self._cones.size)
        # The kernel takes both a number and an array, and uses the array unless it is null.
        goals = (0.0, goal) if getattr(goal, "ndim", 0) else (float(goal), None)
        self._launch("interior_centring_correction", *scaling.arrays, u, v, *goals, float(spread), out)
        return out
