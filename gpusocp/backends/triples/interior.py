"""The interior phase's kernels for a product that has exponential or power cones."""

from __future__ import annotations

from typing import Any, NamedTuple

from ..aliases import Array
from ..spectral import Spectral
from . import barrier


class MixedScaling(NamedTuple):
    """These cones have no Jordan algebra, so their steps stay unscaled, and are taken from a `point` of 0."""

    W: Spectral
    point: Array
    symmetric: Any
    x: Array  # the triples of s or y, whichever is in the cones themselves
    z: Array  # and those of the other


class MixedInterior:
    def __init__(self, cones: Any) -> None:
        self._cones, self._xp, self._end = cones, cones.backend.xp, cones.symmetric.size
        self._symmetric = cones.symmetric.interior()

    def _extended(self, leading: Array, length: int) -> Array:
        whole = self._xp.zeros((length, *leading.shape[1:]))
        whole[: len(leading)] = leading
        return whole

    def _sides(self, s: Array, y: Array) -> tuple[Array, Array]:
        s, y = self._cones.triples(s), self._cones.triples(y)
        return (s, y) if self._cones.layout.is_dual else (y, s)

    def nesterov_todd(self, s: Array, y: Array) -> Any:
        cones, inner = self._cones, self._symmetric.nesterov_todd(s[: self._end], y[: self._end])
        W = cones.empty_jacobian(self._extended(inner.W.axis, cones.size))
        for field, values in zip(cones.leading(W).arrays, inner.W.arrays, strict=True):
            field[...] = values
        (x, z), (bulk, upper, lower, first, last) = self._sides(s, y), cones.fields(W)
        # W⁻² must have the order upper ≥ bulk ≥ lower that V has.
        if cones.layout.is_dual:
            cones.each_kind(barrier.scaling, [x, z], [bulk, upper, lower, first, last])
            for values in (bulk, upper, lower):
                self._xp.reciprocal(values, out=values)
        else:
            cones.each_kind(barrier.scaling, [x, z], [bulk, lower, upper, last, first])
        return MixedScaling(W, self._extended(inner.point, cones.size), inner, x, z)

    def scale(self, scaling: Any, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        cones, end, join = self._cones, self._end, self._xp.concatenate
        scaled_s, scaled_y, exits = self._symmetric.scale(scaling.symmetric, ds[:end], dy[:end])
        exits = self._extended(exits, cones.blocks)
        cones.each_kind(barrier.exits, [scaling.x, scaling.z, *self._sides(ds, dy)], [cones.numbers(exits)])
        return join((scaled_s, ds[end:])), join((scaled_y, dy[end:])), exits

    def centre(self, scaling: Any, u: Array, v: Array, goal: Array | float, spread: float = 1.0) -> Array:
        cones, end = self._cones, self._end
        out = self._extended(self._symmetric.centre(scaling.symmetric, u[:end], v[:end], goal, spread), cones.size)
        if spread == 1.0:
            goals = self._xp.zeros((cones.blocks, *u.shape[1:])) + goal
            points = [scaling.x, *self._sides(u, v), cones.numbers(goals)]
            cones.each_kind(barrier.correction, points, [cones.triples(out)])
            if cones.layout.is_dual:  # that is a change of y
                change, out[end:] = out[end:].copy(), 0.0
                cones.apply_to_triples(scaling.W.map(lambda value: value * value), change, out)
        return out
