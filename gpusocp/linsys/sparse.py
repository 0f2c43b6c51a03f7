"""Sparse Newton solves. Only the factorisation and its triangular solves run on the host."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..backends import Array, Backend, ConeKernels, Solve, Spectral, get_backend
from ..cones.jacobian import times
from ..operators import Operator, SparseOperator
from . import cost, factorisation
from .assembly import Assembly
from .base import AugmentedSolve, Matrices, Meter
from .direct import DirectSolver
from .fill import estimate_fill

# A step passes over the factor about this often: once to compute it, and twice for each of its solves.
FACTOR_PASSES = 12
# Up to this order even a full factor is cheap, so the estimate needs no ordering.
SMALL_ORDER = 500


def _host_csr(operator: Operator) -> sp.csr_array:
    if isinstance(operator, SparseOperator):
        return operator.host.tocsr()
    return sp.csr_array(operator.backend.to_host(operator.dense()))


def _to_host(backend: Backend, jacobian: Spectral) -> Spectral:
    return Spectral(*(backend.to_host(field) for field in jacobian))


class _HostSolver(DirectSolver):
    def __init__(self, matrices: Matrices, meter: Meter) -> None:
        super().__init__(matrices, meter)
        cones = matrices.cones
        self._cones: ConeKernels = get_backend("numpy").cones(cones.free, cones.nonneg, cones.sizes)

    @cached_property
    def _A(self) -> sp.csr_array:
        return _host_csr(self.matrices.A)

    @cached_property
    def _P(self) -> sp.csr_array | None:
        return None if self.matrices.P is None else _host_csr(self.matrices.P)

    def _seconds(self, entries: float, factor_seconds: float) -> float:
        return factor_seconds + cost.ENTRY * FACTOR_PASSES * entries if cost.fits_in_memory(2 * entries) else math.inf


class SparseSolver(_HostSolver):
    _factorisation: factorisation.Factorisation | None = None

    @cached_property
    def _fill(self) -> tuple[float, float]:
        order, entries = self._A.shape[1], self._A.nnz
        if order <= SMALL_ORDER and entries <= SMALL_ORDER**2 / 2:
            return order**2 / 2 + entries, order**3 / 3
        return estimate_fill(self._A, self._P, self._cones)

    def step_seconds(self) -> float:
        if self._factorisation and self._factorisation.size:
            return self._seconds(*self._factorisation.size)
        entries, flops = self._fill
        return self._seconds(entries, factorisation.factor_seconds(self._A.shape[1], flops))

    def analysis_seconds(self) -> float:
        entries = self._A.nnz + (0 if self._P is None else self._P.nnz)
        return factorisation.analysis_seconds(entries) if self._A.shape[1] > SMALL_ORDER else math.inf

    def analyse(self) -> None:
        if self._factorisation is None:
            self._assembly = Assembly(self._A, self._P, self._cones)
            self._factorisation = factorisation.analyse(self._assembly.pattern, self._fill[1])

    def _factor(self, jacobian: Spectral, epsilon: float) -> Solve:
        self.analyse()
        backend, factors, order = self.backend, self._factorisation, self._A.shape[1]
        assert factors is not None
        factors.factor(self._assembly.values(_to_host(backend, jacobian), epsilon))
        augmented = np.zeros(self._assembly.size)

        def solve(rhs: Array) -> Array:
            augmented[:order] = backend.to_host(rhs)
            return backend.asarray(factors.solve(augmented)[:order])

        return solve

    @cached_property
    def _border(self) -> tuple[Array, Array, Array]:
        assembly = self._assembly
        return tuple(map(self.backend.asarray, (assembly.border_rows, assembly.large_cones, 1.0 - assembly.is_long)))

    def factor_augmented(self, jacobian: Spectral, epsilon: float) -> AugmentedSolve:
        factored = self._factor(jacobian, epsilon)
        backend, A, cones, factors = self.backend, self.matrices.A, self.matrices.cones, self._factorisation
        assert factors is not None
        border, order = self._assembly.border, A.shape[1]
        if not border.shape[0]:
            return self._eliminating(jacobian, factored)
        rows, large, is_short = self._border
        upper, lower = jacobian.upper.copy(), jacobian.lower.copy()
        upper[large] = lower[large] = jacobian.bulk[large]
        multiplied_out, spread = jacobian._replace(upper=upper, lower=lower), border.T

        def solve(rx: Array, ry: Array) -> tuple[Array, Array, Array]:
            top = rx + A.transposed_times(is_short * times(cones, multiplied_out, ry))
            solution = factors.solve(np.concatenate((backend.to_host(top), border @ backend.to_host(ry[rows]))))
            dx = backend.asarray(solution[:order])
            image = A.times(dx)
            dy = is_short * times(cones, multiplied_out, image - ry)
            dy[rows] += backend.asarray(spread @ solution[order:])
            return dx, dy, image

        return solve


class SparseLuSolver(_HostSolver):
    """The nonsymmetric system in the form of `DenseLuSolver`, with V = D + UCU' and t = U'(A·dx − H·dz) as unknowns."""

    @cached_property
    def _image(self) -> sp.csr_array:
        assert self.matrices.H is not None
        return sp.hstack([self._A, -_host_csr(self.matrices.H)], format="csr")

    @cached_property
    def _fill(self) -> tuple[float, float]:
        order = self._A.shape[1]
        own_entry = sp.eye_array(*self._image.shape, k=order)
        return estimate_fill((abs(self._image) + own_entry).tocsr(), None, self._cones)

    def step_seconds(self) -> float:
        entries, flops = self._fill
        return self._seconds(2 * entries, 2 * flops * cost.SCALAR_FLOP)

    def _factor(self, jacobian: Spectral, epsilon: float) -> Solve:
        backend, cones, (rows, order) = self.backend, self._cones, self._A.shape
        jacobian = _to_host(backend, jacobian)
        pattern = (np.arange(cones.linear, rows), cones.starts - cones.linear)
        vectors = [
            sp.csr_array((vector[cones.linear :], *pattern), shape=(len(cones.sizes), rows))
            for vector in cones.eigenvectors(jacobian)
        ]
        weights = np.concatenate([0.5 * (end - jacobian.bulk)[cones.linear :] for end in jacobian[1:3]])
        used = np.flatnonzero(weights)
        border = sp.vstack(vectors, format="csr")[used]
        top_left = epsilon * sp.eye_array(order) if self._P is None else self._P + epsilon * sp.eye_array(order)
        middle = sp.eye_array(rows, order + rows, k=order) - sp.diags_array(jacobian.bulk[cones.owner]) @ self._image
        blocks = [
            [sp.hstack([top_left, self._A.T]), sp.csr_array((order, len(used)))],
            [middle, -border.T @ sp.diags_array(weights[used])],
            [-border @ self._image, sp.eye_array(len(used))],
        ]
        try:
            factors = splu(sp.block_array(blocks, format="csc"))
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from None

        def solve(rhs: Array) -> Array:
            extended = np.concatenate((backend.to_host(rhs), np.zeros(len(used))))
            extended[:order] += self._A.T @ extended[order : order + rows]
            return backend.asarray(factors.solve(extended)[: order + rows])

        return solve
