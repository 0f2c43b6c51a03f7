"""The interior phase's cone kernels on the GPU: cuda/interior.cu."""

from __future__ import annotations

from ..protocol import Array, Scaling, Spectral
from .cones import CupyCones


class CupyInterior:
    def __init__(self, cones: CupyCones) -> None:
        self._cones, self._empty = cones, cones.backend.xp.empty

    def nesterov_todd(self, s: Array, y: Array) -> Scaling:
        cones = self._cones
        bulk, upper, lower, inverse_norm, point_norms = self._empty((5, cones.blocks))
        W = Spectral(bulk, upper, lower, self._empty(cones.size), inverse_norm)
        scaling = Scaling(W, self._empty(cones.size), point_norms)
        cones.launch("interior_scaling", cones.free, *scaling.arrays, s, y)
        return scaling

    def scale(self, scaling: Scaling, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        cones = self._cones
        results = self._empty(cones.size), self._empty(cones.size), self._empty(cones.blocks)
        cones.launch("interior_scale", cones.free, *scaling.arrays, ds, dy, *results)
        return results

    def centre(self, scaling: Scaling, u: Array, v: Array, goal: Array | float, spread: float = 1.0) -> Array:
        cones = self._cones
        out, goals = self._empty(cones.size), (0.0, goal) if getattr(goal, "ndim", 0) else (float(goal), None)
        cones.launch("interior_centre", cones.free, *scaling.arrays, u, v, *goals, float(spread), out)
        return out
