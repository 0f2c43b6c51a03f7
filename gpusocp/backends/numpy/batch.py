"""A back end's kernels for a batch of small problems, in array code: the reference for the other back ends.

A vector has a column for each problem, so that code written for one vector serves the batch. A number is a host array
with an entry for each problem. Matrices are stacked along a last axis too, of length 1 if all problems share one.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..aliases import Array, Solve, WeightedSum
from ..batch_scalars import to_backend_scalar
from ..cone_layout import ConeLayout
from ..nonsymmetric.cones import MixedCones
from ..protocol import Backend, ConeKernels
from ..spectral import InteriorKernels, SpectralMatrix
from ..unfused import unfused_sum
from .cones import per_block_fields, spectral_factors
from .interior import NumpyInterior


class BatchCones(ConeKernels):
    @cached_property
    def _cone_of_entry(self) -> Array:
        return self.block_of_row[self.n_linear :] - self.n_linear

    @cached_property
    def _tails(self) -> Array:
        """A row for each second-order cone, which marks its tail among the entries of all such cones."""
        marks = np.repeat(np.eye(len(self.sizes)), self.sizes, axis=1)
        marks[:, self.starts[:-1] - self.n_linear] = 0.0
        return self.backend.asarray(marks)

    def tail_dots(self, u: Array, v: Array) -> Array:
        dots = self.backend.xp.zeros((self.n_blocks, u.shape[1]))
        if len(self.sizes):
            dots[self.n_linear :] = self._tails @ (u[self.n_linear :] * v[self.n_linear :])
        return dots

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        linear, heads = self.n_linear, self.heads[self.n_linear :]
        self.backend.xp.multiply(matrix.eig_mid[self.block_of_row], v, out=out)
        if len(self.sizes):
            along = self._tails @ (matrix.tail_vector[linear:] * v[linear:])
            head, on_axis = spectral_factors([field[linear:] for field in per_block_fields(matrix)], v[heads], along)
            out[linear:] += on_axis[self._cone_of_entry] * matrix.tail_vector[linear:]
            out[heads] = head

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        xp, head = self.backend.xp, w[self.heads]
        norm = xp.sqrt(self.tail_dots(w, w))
        is_inside, half_sum = head > norm, 0.5 * xp.maximum(head + norm, 0.0)
        is_inside[: self.free] = True
        inverse_tail_norm = (norm > 0) / xp.maximum(norm, 1e-300)
        factor = xp.where(is_inside, 1.0, half_sum * inverse_tail_norm)
        xp.multiply(factor[self.block_of_row], w, out=out)
        out[self.heads] = xp.where(is_inside, head, half_sum)
        if jacobian is not None:
            values = scale * factor, scale * (factor > 0), scale * is_inside, inverse_tail_norm
            for field, value in zip(per_block_fields(jacobian), values, strict=True):
                field[...] = value

    def broadcast_block_max(self, sizes: Array) -> Array:
        largest = sizes[self.heads]
        if len(self.sizes):
            tails = (self._tails[:, :, None] * sizes[self.n_linear :]).max(axis=1)
            largest[self.n_linear :] = self.backend.xp.maximum(largest[self.n_linear :], tails)
        return largest[self.block_of_row]

    def apply_stacked(self, matrix: SpectralMatrix, stack: Array) -> Array:
        """Return each problem's matrix times its matrix of the stack, which has the problems along its first axis."""
        linear, heads = self.n_linear, self.heads[self.n_linear :]
        out = matrix.eig_mid[self.block_of_row].T[:, :, None] * stack
        if len(self.sizes):
            axes = self._tails * matrix.tail_vector[linear:].T[:, None]
            fields = [field[linear:].T[:, :, None] for field in per_block_fields(matrix)]
            out[:, heads], on_axis = spectral_factors(fields, stack[:, heads], axes @ stack[:, linear:])
            out[:, linear:] += axes.transpose(0, 2, 1) @ on_axis
        return out


class NumpyBatch:
    """Stands in for `backend` wherever the algorithm needs only cones, sums and inner products."""

    def __init__(self, backend: Backend) -> None:
        self.name, self.xp, self.on_device = backend.name, backend.xp, backend.on_device
        self.asarray, self.to_host, self.evaluate = backend.asarray, backend.to_host, backend.evaluate
        self.map_nonsymmetric = backend.map_nonsymmetric
        self._backend: Any = self

    def cones(self, free: int, nonneg: int, sizes: np.ndarray) -> BatchCones:
        return BatchCones(self._backend, free, nonneg, sizes)

    def mixed_cones(self, layout: ConeLayout) -> ConeKernels:
        return MixedCones(self, layout)

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels:
        return NumpyInterior(cones)

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        return [unfused_sum([(to_backend_scalar(self._backend, weight), v) for weight, v in terms]) for terms in sums]

    def dots(self, *pairs: tuple[Array, Array]) -> list[np.ndarray]:
        return [np.einsum("ij,ij->j", u, v) for u, v in pairs]

    def product(self, stack: Array, pattern: Array, v: Array, transposed: bool) -> Array:
        """Return each problem's matrix, or its transpose, times its vector. All are 0 where `pattern` is False."""
        if stack.shape[2] == 1:
            return (stack[:, :, 0].T if transposed else stack[:, :, 0]) @ v
        return np.einsum("ijk,ik->jk" if transposed else "ijk,jk->ik", stack, v)

    def factor(self, A: Array, P: Array | None, cones: BatchCones, jacobian: SpectralMatrix, shift: Any) -> Solve:
        """Factor each [[P + shift·I + G'VG, E'], [E, −V⁻¹]], where E is the rows of A for the free entries, G the rest.

        Multiplied out, the huge weights of E would swamp all else. A singular problem gets a solution that is not
        finite, and does not disturb the others.
        """
        xp, free, order, count = self.xp, cones.free, A.shape[1], jacobian.eig_mid.shape[1]
        A = xp.ascontiguousarray(A.transpose(2, 0, 1))
        roots = jacobian.map(xp.sqrt)
        rows = cones.apply_stacked(roots, A)[:, free:]
        matrices = xp.zeros((count, order + free, order + free))
        gram = rows.transpose(0, 2, 1) @ rows
        matrices[:, :order, :order] = gram if P is None else gram + P.T
        matrices[:, order:, :order] = A[:, :free]
        matrices[:, :order, order:] = A[:, :free].transpose(0, 2, 1)
        diagonals = matrices.reshape(count, -1)[:, :: order + free + 1].T
        diagonals[:order] += to_backend_scalar(self._backend, shift)
        diagonals[order:] = -1.0 / jacobian.eig_mid[:free]
        return self._lu(matrices)

    def _lu(self, matrices: Array) -> Solve:
        """Factor symmetric matrices with row exchanges, overwriting them."""
        pivots = np.array([lapack.dgetrf(matrix.T, overwrite_a=True)[1] for matrix in matrices]).T
        factors, problems = np.ascontiguousarray(matrices.T), np.arange(len(matrices))
        sources = np.repeat(np.arange(len(pivots))[:, None], len(matrices), axis=1)
        for row, partners in enumerate(pivots):
            sources[row], sources[partners, problems] = sources[partners, problems], sources[row].copy()

        def solve(rhs: Array) -> Array:
            x = rhs[sources, problems]
            for row in range(1, len(x)):
                x[row] -= np.einsum("ij,ij->j", factors[row, :row], x[:row])
            for row in reversed(range(len(x))):
                x[row] -= np.einsum("ij,ij->j", factors[row, row + 1 :], x[row + 1 :])
                x[row] /= factors[row, row]
            return x

        return solve
