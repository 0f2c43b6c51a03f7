"""The kernels of a product that has exponential or power cones. Each range of entries goes to those of its kind."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..aliases import Array, Formula, Product
from ..blocks import Blocks
from ..protocol import ConeKernels
from ..spectral import InteriorKernels, Spectral
from ..unfused import unfused_normal_product
from . import barrier, exponential, power, projection
from .interior import MixedInterior


def _slope(ops: Any, moved: Array, projected: Array, d: Array) -> tuple:
    return (ops.dot(moved - projected, d),)


class MixedCones(ConeKernels):
    """The back end's own kernels take the `symmetric` blocks, which come first. Vectors may be those of a batch."""

    def __init__(self, backend: Any, layout: Blocks) -> None:
        super().__init__(backend, layout.free, layout.nonneg, layout.sizes)
        self.layout, self._each_triple = layout, backend.each_triple
        self.symmetric: Any = backend.cones(layout.free, layout.nonneg, layout.soc)
        self._count, self._side = layout.triples, -1.0 if layout.is_dual else 1.0
        self._kinds: list[tuple[Any, Any, slice]] = [(exponential, 0.0, slice(layout.exp))] if layout.exp else []
        if len(layout.power):
            self._kinds.append((power, backend.asarray(layout.power.reshape(-1, 1).copy()), slice(layout.exp, None)))

    @cached_property
    def _by_sizes(self) -> ConeKernels:
        """Kernels for what depends only on the sizes of the blocks."""
        return self.backend.cones(self.free, self.nonneg, self.sizes)

    @property
    def heads(self) -> Array:
        return self._by_sizes.heads

    @property
    def owner(self) -> Array:
        return self._by_sizes.owner

    def tail_dots(self, u: Array, v: Array) -> Array:
        return self._by_sizes.tail_dots(u, v)

    def spread_largest(self, sizes: Array) -> Array:
        return self._by_sizes.spread_largest(sizes)

    def triples(self, v: Array) -> Array:
        """Return a view of the entries of these cones, which end the vector."""
        return v[len(v) - 3 * self._count :].reshape(self._count, 3, math.prod(v.shape[1:]))

    def numbers(self, v: Array) -> Array:
        """The same for a vector with a value for each block."""
        return v[len(v) - self._count :].reshape(self._count, math.prod(v.shape[1:]))

    def fields(self, matrix: Spectral) -> list[Array]:
        return [*map(self.numbers, matrix.eigenvalues), self.triples(matrix.frames[0]), self.triples(matrix.frames[1])]

    def leading(self, matrix: Spectral) -> Spectral:
        """Return the part of a matrix that is on the symmetric blocks."""
        blocks, axis = self.symmetric.blocks, matrix.axis[: self.symmetric.size]
        bulk, upper, lower = (values[:blocks] for values in matrix.eigenvalues)
        return Spectral(bulk, upper, lower, axis, matrix.inverse_norm[:blocks])

    def each_kind(self, formula: Formula, inputs: Sequence[Array], outputs: Sequence[Array], *others: Any) -> None:
        """Run formula(ops, kind, α, *inputs, *others) on every cone."""
        for kind, alpha, cones in self._kinds:
            arguments = kind, alpha, *(part[cones] for part in inputs), *others
            self._each_triple(formula, arguments, [out[cones] for out in outputs])

    def empty_jacobian(self, w: Array) -> Spectral:
        return super().empty_jacobian(w)._replace(frames=self.backend.xp.empty((2, 3 * self._count, *w.shape[1:])))

    def project(self, w: Array, out: Array, jacobian: Spectral | None = None, scale: float = 1.0) -> None:
        if end := self.symmetric.size:
            self.symmetric.project(w[:end], out[:end], jacobian and self.leading(jacobian), scale)
        if jacobian is None:
            self.each_kind(projection.project, [self.triples(w)], [self.triples(out)], self._side)
        else:
            self.each_kind(
                projection.linearise,
                [self.triples(w)],
                [self.triples(out), *self.fields(jacobian)],
                self._side,
                float(scale),
            )

    def apply_to_triples(self, matrix: Spectral, v: Array, out: Array) -> None:
        self._each_triple(projection.apply, (*self.fields(matrix), self.triples(v)), [self.triples(out)])

    def apply(self, matrix: Spectral, v: Array, out: Array) -> None:
        if end := self.symmetric.size:
            self.symmetric.apply(self.leading(matrix), v[:end], out[:end])
        self.apply_to_triples(matrix, v, out)

    def apply_rows(self, matrix: Spectral, rows: Array) -> Array:
        out = self.backend.xp.empty(rows.shape)
        if end := self.symmetric.size:
            out[:end] = self.symmetric.apply_rows(self.leading(matrix), rows[:end])
        if out.size:
            self.apply_to_triples(matrix, rows, out)
        return out

    def apply_stacked(self, matrix: Spectral, stack: Array) -> Array:
        """Return each problem's matrix times its matrix of the stack, which has the problems along its first axis."""
        xp, end = self.backend.xp, self.symmetric.size
        out, problems = xp.empty((matrix.bulk.shape[1], *stack.shape[1:])), matrix.bulk.shape[1]
        out[:, :end] = self.symmetric.apply_stacked(self.leading(matrix), stack[:, :end])
        columns, images = xp.ascontiguousarray(stack[:, end:].T), xp.empty((stack.shape[2], self.size - end, problems))
        for column, image in zip(columns, images, strict=True):
            self.apply_to_triples(matrix, column, image)
        out[:, end:] = images.T
        return out

    def eigenvectors(self, matrix: Spectral) -> tuple[Array, Array]:
        first, second = self.symmetric.eigenvectors(self.leading(matrix))
        join, frames = self.backend.xp.concatenate, math.sqrt(2.0) * matrix.frames
        return join((first, frames[0])), join((second, frames[1]))

    def ray(self, w: Array, d: Array) -> Callable[[float], float]:
        backend, end = self.backend, self.symmetric.size
        of_symmetric = self.symmetric.ray(w[:end], d[:end]) if end else lambda t: 0.0
        w, d, (projected, moved) = w[end:], d[end:], backend.xp.empty((2, self.size - end))
        self.each_kind(projection.project, [self.triples(w)], [self.triples(projected)], self._side)

        def trial(t: float) -> float:
            (point,) = backend.combine([(1.0, w), (t, d)])
            self.each_kind(projection.project, [self.triples(point)], [self.triples(moved)], self._side)
            return of_symmetric(t) + backend.evaluate(_slope, moved, projected, d)[0]

        return trial

    def normal_product(self, matrix: Any, jacobian: Spectral) -> Product:
        return unfused_normal_product(matrix, self, jacobian)

    def normal_diagonal(self, matrix: Any) -> Callable[[Spectral], Array]:
        """Each row of a triple counts as a cone of its own, which is exact unless a column has two of them."""
        xp, sizes = self.backend.xp, np.concatenate((self.layout.soc, np.ones(3 * self._count, np.int64)))
        of_rows = Blocks(self.free, self.nonneg, sizes).on(self.backend).normal_diagonal(matrix)

        def diagonal(jacobian: Spectral) -> Array:
            weights, inner = xp.empty(3 * self._count), self.leading(jacobian)
            self._each_triple(projection.diagonal, self.fields(jacobian), [self.triples(weights)])
            bulk, upper, lower = (xp.concatenate((values, weights)) for values in inner.eigenvalues)
            no_tails = xp.concatenate((inner.inverse_norm, xp.zeros(len(weights))))
            return of_rows(Spectral(bulk, upper, lower, jacobian.axis, no_tails))

        return diagonal

    def centre(self) -> Array:
        middle = self.backend.xp.empty(self.size)
        middle[: self.symmetric.size] = self.symmetric.centre()
        self.each_kind(barrier.centre, [], [self.triples(middle)])
        return middle

    def interior(self) -> InteriorKernels:
        return MixedInterior(self)
