"""The kernels of a product that has exponential or power cones. Each range of entries goes to those of its kind."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ..aliases import Array, Formula, Product
from ..cone_layout import ConeLayout
from ..protocol import ConeKernels
from ..spectral import InteriorKernels, SpectralMatrix
from ..unfused import unfused_normal_product
from . import barrier, exponential, power, projection
from .interior import MixedInterior


def _slope(ops: Any, moved: Array, projected: Array, d: Array) -> tuple:
    return (ops.dot(moved - projected, d),)


class MixedCones(ConeKernels):
    """The back end's own kernels take the `symmetric` blocks, which come first. Vectors may be those of a batch."""

    def __init__(self, backend: Any, layout: ConeLayout) -> None:
        super().__init__(backend, layout.free, layout.nonneg, layout.sizes)
        self.layout, self._map_nonsymmetric = layout, backend.map_nonsymmetric
        self.symmetric: Any = backend.cones(layout.free, layout.nonneg, layout.soc)
        self._count, self._side = layout.n_nonsymmetric, -1.0 if layout.is_dual else 1.0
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
    def block_of_row(self) -> Array:
        return self._by_sizes.block_of_row

    def tail_dots(self, u: Array, v: Array) -> Array:
        return self._by_sizes.tail_dots(u, v)

    def broadcast_block_max(self, sizes: Array) -> Array:
        return self._by_sizes.broadcast_block_max(sizes)

    def nonsymmetric_entries(self, v: Array) -> Array:
        """Return a view of the entries of these cones, which end the vector."""
        return v[len(v) - 3 * self._count :].reshape(self._count, 3, math.prod(v.shape[1:]))

    def nonsymmetric_blocks(self, v: Array) -> Array:
        """The same for a vector with a value for each block."""
        return v[len(v) - self._count :].reshape(self._count, math.prod(v.shape[1:]))

    def nonsymmetric_fields(self, matrix: SpectralMatrix) -> list[Array]:
        return [
            *map(self.nonsymmetric_blocks, matrix.eigenvalues),
            self.nonsymmetric_entries(matrix.nonsymmetric_eigenvectors[0]),
            self.nonsymmetric_entries(matrix.nonsymmetric_eigenvectors[1]),
        ]

    def symmetric_part(self, matrix: SpectralMatrix) -> SpectralMatrix:
        """Return the part of a matrix that is on the symmetric blocks."""
        blocks, tail_vector = self.symmetric.n_blocks, matrix.tail_vector[: self.symmetric.size]
        eig_mid, eig_plus, eig_minus = (values[:blocks] for values in matrix.eigenvalues)
        return SpectralMatrix(eig_mid, eig_plus, eig_minus, tail_vector, matrix.inverse_tail_norm[:blocks])

    def map_each_kind(self, formula: Formula, inputs: Sequence[Array], outputs: Sequence[Array], *others: Any) -> None:
        """Run formula(ops, kind, α, *inputs, *others) on every cone."""
        for kind, alpha, cones in self._kinds:
            arguments = kind, alpha, *(part[cones] for part in inputs), *others
            self._map_nonsymmetric(formula, arguments, [out[cones] for out in outputs])

    def empty_jacobian(self, w: Array) -> SpectralMatrix:
        return (
            super()
            .empty_jacobian(w)
            ._replace(nonsymmetric_eigenvectors=self.backend.xp.empty((2, 3 * self._count, *w.shape[1:])))
        )

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        if end := self.symmetric.size:
            self.symmetric.project(w[:end], out[:end], jacobian and self.symmetric_part(jacobian), scale)
        if jacobian is None:
            self.map_each_kind(
                projection.project, [self.nonsymmetric_entries(w)], [self.nonsymmetric_entries(out)], self._side
            )
        else:
            self.map_each_kind(
                projection.project_with_jacobian,
                [self.nonsymmetric_entries(w)],
                [self.nonsymmetric_entries(out), *self.nonsymmetric_fields(jacobian)],
                self._side,
                float(scale),
            )

    def apply_nonsymmetric(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        self._map_nonsymmetric(
            projection.apply,
            (*self.nonsymmetric_fields(matrix), self.nonsymmetric_entries(v)),
            [self.nonsymmetric_entries(out)],
        )

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        if end := self.symmetric.size:
            self.symmetric.apply(self.symmetric_part(matrix), v[:end], out[:end])
        self.apply_nonsymmetric(matrix, v, out)

    def apply_rows(self, matrix: SpectralMatrix, rows: Array) -> Array:
        out = self.backend.xp.empty(rows.shape)
        if end := self.symmetric.size:
            out[:end] = self.symmetric.apply_rows(self.symmetric_part(matrix), rows[:end])
        if out.size:
            self.apply_nonsymmetric(matrix, rows, out)
        return out

    def apply_stacked(self, matrix: SpectralMatrix, stack: Array) -> Array:
        """Return each problem's matrix times its matrix of the stack, which has the problems along its first axis."""
        xp, end = self.backend.xp, self.symmetric.size
        out, problems = xp.empty((matrix.eig_mid.shape[1], *stack.shape[1:])), matrix.eig_mid.shape[1]
        out[:, :end] = self.symmetric.apply_stacked(self.symmetric_part(matrix), stack[:, :end])
        columns, images = xp.ascontiguousarray(stack[:, end:].T), xp.empty((stack.shape[2], self.size - end, problems))
        for column, image in zip(columns, images, strict=True):
            self.apply_nonsymmetric(matrix, column, image)
        out[:, end:] = images.T
        return out

    def eigenvectors(self, matrix: SpectralMatrix) -> tuple[Array, Array]:
        first, second = self.symmetric.eigenvectors(self.symmetric_part(matrix))
        join, frames = self.backend.xp.concatenate, math.sqrt(2.0) * matrix.nonsymmetric_eigenvectors
        return join((first, frames[0])), join((second, frames[1]))

    def line_search_derivative(self, w: Array, d: Array) -> Callable[[float], float]:
        backend, end = self.backend, self.symmetric.size
        of_symmetric = self.symmetric.line_search_derivative(w[:end], d[:end]) if end else lambda t: 0.0
        w, d, (projected, moved) = w[end:], d[end:], backend.xp.empty((2, self.size - end))
        self.map_each_kind(
            projection.project, [self.nonsymmetric_entries(w)], [self.nonsymmetric_entries(projected)], self._side
        )

        def trial(t: float) -> float:
            (point,) = backend.linear_combinations([(1.0, w), (t, d)])
            self.map_each_kind(
                projection.project, [self.nonsymmetric_entries(point)], [self.nonsymmetric_entries(moved)], self._side
            )
            return of_symmetric(t) + backend.evaluate(_slope, moved, projected, d)[0]

        return trial

    def normal_product(self, matrix: Any, jacobian: SpectralMatrix) -> Product:
        return unfused_normal_product(matrix, self, jacobian)

    def normal_diagonal(self, matrix: Any) -> Callable[[SpectralMatrix], Array]:
        """Each row of a triple counts as a cone of its own, which is exact unless a column has two of them."""
        xp, sizes = self.backend.xp, np.concatenate((self.layout.soc, np.ones(3 * self._count, np.int64)))
        of_rows = ConeLayout(self.free, self.nonneg, sizes).kernels_on(self.backend).normal_diagonal(matrix)

        def diagonal(jacobian: SpectralMatrix) -> Array:
            weights, inner = xp.empty(3 * self._count), self.symmetric_part(jacobian)
            self._map_nonsymmetric(
                projection.diagonal, self.nonsymmetric_fields(jacobian), [self.nonsymmetric_entries(weights)]
            )
            eig_mid, eig_plus, eig_minus = (xp.concatenate((values, weights)) for values in inner.eigenvalues)
            no_tails = xp.concatenate((inner.inverse_tail_norm, xp.zeros(len(weights))))
            return of_rows(SpectralMatrix(eig_mid, eig_plus, eig_minus, jacobian.tail_vector, no_tails))

        return diagonal

    def central_point(self) -> Array:
        middle = self.backend.xp.empty(self.size)
        middle[: self.symmetric.size] = self.symmetric.central_point()
        self.map_each_kind(barrier.central_point, [], [self.nonsymmetric_entries(middle)])
        return middle

    def interior_kernels(self) -> InteriorKernels:
        return MixedInterior(self)
