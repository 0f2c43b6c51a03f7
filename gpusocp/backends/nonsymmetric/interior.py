"""The interior phase's kernels for a product that has exponential or power cones."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..aliases import Array
from ..spectral import SpectralMatrix
from . import barrier


class MixedScaling(NamedTuple):
    """These cones have no Jordan algebra, so their steps stay unscaled, and are taken from a `point` of 0."""

    W: SpectralMatrix
    point: Array
    symmetric: Any
    x: Array  # the triples of s or y, whichever is in the cones themselves
    z: Array  # and those of the other


class MixedInterior:
    def __init__(self, cones: Any) -> None:
        self._cones, self._xp, self._end = cones, cones.backend.xp, cones.symmetric.size
        self._symmetric = cones.symmetric.interior_kernels()

    def _extended(self, leading: Array, length: int) -> Array:
        whole = self._xp.zeros((length, *leading.shape[1:]))
        whole[: len(leading)] = leading
        return whole

    def _sides(self, s: Array, y: Array) -> tuple[Array, Array]:
        s, y = self._cones.nonsymmetric_entries(s), self._cones.nonsymmetric_entries(y)
        return (s, y) if self._cones.layout.is_dual else (y, s)

    def nesterov_todd(self, s: Array, y: Array) -> Any:
        cones, inner = self._cones, self._symmetric.nesterov_todd(s[: self._end], y[: self._end])
        W = cones.empty_jacobian(self._extended(inner.W.tail_vector, cones.size))
        for field, values in zip(cones.symmetric_part(W).arrays, inner.W.arrays, strict=True):
            field[...] = values
        (x, z), (eig_mid, eig_plus, eig_minus, first, last) = self._sides(s, y), cones.nonsymmetric_fields(W)
        # W⁻² must have the order upper ≥ bulk ≥ lower that V has.
        if cones.layout.is_dual:
            cones.map_each_kind(barrier.primal_dual_scaling, [x, z], [eig_mid, eig_plus, eig_minus, first, last])
            for values in (eig_mid, eig_plus, eig_minus):
                self._xp.reciprocal(values, out=values)
        else:
            cones.map_each_kind(barrier.primal_dual_scaling, [x, z], [eig_mid, eig_minus, eig_plus, last, first])
        return MixedScaling(W, self._extended(inner.point, cones.size), inner, x, z)

    def scale_step(self, scaling: Any, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        cones, end, join = self._cones, self._end, self._xp.concatenate
        scaled_s, scaled_y, inverse_max_steps = self._symmetric.scale_step(scaling.symmetric, ds[:end], dy[:end])
        inverse_max_steps = self._extended(inverse_max_steps, cones.n_blocks)
        cones.map_each_kind(
            barrier.inverse_max_step,
            [scaling.x, scaling.z, *self._sides(ds, dy)],
            [cones.nonsymmetric_blocks(inverse_max_steps)],
        )
        return join((scaled_s, ds[end:])), join((scaled_y, dy[end:])), inverse_max_steps

    def centring_correction(self, scaling: Any, u: Array, v: Array, goal: Array | float, spread: float = 1.0) -> Array:
        cones, end = self._cones, self._end
        out = self._extended(
            self._symmetric.centring_correction(scaling.symmetric, u[:end], v[:end], goal, spread), cones.size
        )
        if spread == 1.0:
            goals = self._xp.zeros((cones.n_blocks, *u.shape[1:])) + goal
            points = [scaling.x, *self._sides(u, v), cones.nonsymmetric_blocks(goals)]
            cones.map_each_kind(barrier.third_order_correction, points, [cones.nonsymmetric_entries(out)])
            if cones.layout.is_dual:  # that is a change of y
                change, out[end:] = out[end:].copy(), 0.0
                cones.apply_nonsymmetric(scaling.W.map(lambda value: value * value), change, out)
        return out
