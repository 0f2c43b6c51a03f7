"""The interior phase's cone kernels on the GPU: cuda/interior.cu."""

from __future__ import annotations

from typing import Any

from ..aliases import Array
from ..spectral import NesterovToddScaling, SpectralMatrix
from .cones import CupyCones

# A kernel takes at most this many sums over a cone, in chains of at most this many that each need the one before.
SUMS, LONGEST_CHAIN = 6, 3


class CupyInterior:
    def __init__(self, cones: CupyCones) -> None:
        self._cones, self._empty = cones, cones.backend.xp.empty

    def _launch(self, name: str, *arguments: Any) -> None:
        """The pieces of long cones go first, once for each link of a chain of sums."""
        cones, pieces = self._cones, self._cones.pieces
        meeting = cones.launcher.scratch("interior", SUMS * pieces), *cones.launcher.reduction(*[SUMS * pieces] * 2)
        for _ in range(LONGEST_CHAIN):
            cones.launch(name, cones.free, *arguments, pieces, False, *meeting, only_pieces=True)
        cones.launch(name, cones.free, *arguments, pieces, True, *meeting)

    def nesterov_todd(self, s: Array, y: Array) -> NesterovToddScaling:
        cones = self._cones
        eig_mid, eig_plus, eig_minus, inverse_tail_norm, point_norms = self._empty((5, cones.n_blocks))
        W = SpectralMatrix(eig_mid, eig_plus, eig_minus, self._empty(cones.size), inverse_tail_norm)
        scaling = NesterovToddScaling(W, self._empty(cones.size), point_norms)
        self._launch("interior_scaling", *scaling.arrays, s, y)
        return scaling

    def scale_step(self, scaling: NesterovToddScaling, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        cones = self._cones
        results = self._empty(cones.size), self._empty(cones.size), self._empty(cones.n_blocks)
        self._launch("interior_scale_step", *scaling.arrays, ds, dy, *results)
        return results

    def centring_correction(
        self, scaling: NesterovToddScaling, u: Array, v: Array, goal: Array | float, spread: float = 1.0
    ) -> Array:
        cones = self._cones
        out, goals = self._empty(cones.size), (0.0, goal) if getattr(goal, "ndim", 0) else (float(goal), None)
        self._launch("interior_centring_correction", *scaling.arrays, u, v, *goals, float(spread), out)
        return out
