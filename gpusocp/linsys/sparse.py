"""Sparse Newton solves. The structure is analysed on the host, and the values are assembled on the back end."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..backends import Array, Backend, ConeKernels, Solve, SpectralMatrix, get_backend
from ..cones.jacobian import spectral_times
from ..operators import Operator, SparseOperator
from . import cost, factorisation
from .assembly import NewtonMatrixPattern, NewtonMatrixValues
from .base import AugmentedSolve, ProblemMatrices, SolveStats
from .device_factor import DeviceFactorisation, device_factor_seconds
from .direct import DirectSolver
from .fill import estimate_fill, separator_width

# A step passes over the factor about this often: once to compute it, and twice for each of its solves.
FACTOR_PASSES = 12
# Up to this order even a full factor is cheap, so the estimate needs no ordering.
SMALL_ORDER = 500
# Estimating the fill costs about as much as this many products on one core, wherever the matrix lies.
ESTIMATE_PRODUCTS = 300
# With the factor on the host and the rest on a device, a step sends about this many vectors over the link.
SOLVE_TRANSFERS = 8


def _host_csr(operator: Operator) -> sp.csr_array:
    if isinstance(operator, SparseOperator):
        return operator.host.tocsr()
    return sp.csr_array(operator.backend.to_host(operator.dense()))


def _to_host(backend: Backend, jacobian: SpectralMatrix) -> SpectralMatrix:
    return SpectralMatrix._make(None if field is None else backend.to_host(field) for field in jacobian)


class _HostSolver(DirectSolver):
    def __init__(self, matrices: ProblemMatrices, stats: SolveStats) -> None:
        super().__init__(matrices, stats)
        self._cones: ConeKernels = matrices.cones.layout.kernels_on(get_backend("numpy"))

    def _estimate(self) -> tuple[float, float]:
        """Return the entries of the factor and the operations to compute it."""
        raise NotImplementedError

    @property
    def _fill(self) -> tuple[float, float]:
        fills, shape = self.stats.fill_estimates, self.matrices.A.shape
        if shape not in fills:
            fills[shape] = self._estimate()
        return fills[shape]

    @property
    def _entries(self) -> int:
        return sum(part.entries for part in (self.matrices.A, self.matrices.P, self.matrices.H) if part is not None)

    def estimate_seconds(self) -> float:
        return (
            0.0
            if self.matrices.A.shape in self.stats.fill_estimates
            else ESTIMATE_PRODUCTS * cost.ENTRY_SECONDS * self._entries
        )

    def least_step_seconds(self) -> float:
        A = self.matrices.A
        if self.estimate_seconds() <= cost.NEGLIGIBLE_SECONDS:
            return self.step_seconds()
        flops = separator_width(A) ** 3 / 3 if isinstance(A, SparseOperator) else 0.0
        return (
            device_factor_seconds(self.backend.rates, flops)
            if self.backend.has_sparse_factorisation
            else cost.BLAS_FLOP_SECONDS * flops
        )

    @cached_property
    def _A(self) -> sp.csr_array:
        return _host_csr(self.matrices.A)

    @cached_property
    def _P(self) -> sp.csr_array | None:
        return None if self.matrices.P is None else _host_csr(self.matrices.P)

    def _seconds(self, entries: float, factor_seconds: float) -> float:
        return (
            factor_seconds + cost.ENTRY_SECONDS * FACTOR_PASSES * entries
            if cost.fits_in_memory(2 * entries)
            else math.inf
        )


def _without_border(
    ops: Any, eig_mid: Array, eig_plus: Array, eig_minus: Array, is_large: Array, is_row: Array
) -> tuple:
    """Return the eigenvalues of V less what the added columns hold: long linear rows, and large cones' eigenvectors."""
    return (
        ops.where(is_row, 0.0, eig_mid),
        ops.where(is_large, eig_mid, eig_plus),
        ops.where(is_large, eig_mid, eig_minus),
    )


def _masked_sum(ops: Any, u: Array, v: Array, mask: Array) -> tuple:
    return (u + (v if mask is None else mask * v),)


class SparseSolver(_HostSolver):
    _factorisation: factorisation.Factorisation | None = None

    def _estimate(self) -> tuple[float, float]:
        order, entries = self.matrices.A.shape[1], self.matrices.A.entries
        if order <= SMALL_ORDER and entries <= SMALL_ORDER**2 / 2:
            return order**2 / 2 + entries, order**3 / 3
        return estimate_fill(self._A, self._P, self._cones)

    @property
    def estimated_flops(self) -> float:
        return self._fill[1]

    def step_seconds(self) -> float:
        factors, order = self._factorisation, self.matrices.A.shape[1]
        on_device = getattr(factors, "on_device", self.backend.has_sparse_factorisation)
        if factors and factors.size:
            entries, seconds = factors.size
        elif on_device:
            entries, seconds = self._fill[0], device_factor_seconds(self.backend.rates, self._fill[1])
        else:
            entries, seconds = self._fill[0], factorisation.factor_seconds(order, self._fill[1])
        if not on_device:
            return self._seconds(
                entries, seconds + 8 * self.backend.rates.byte_seconds * (entries + SOLVE_TRANSFERS * order)
            )
        fits = factors is not None or self._fits_on_backend(2 * entries)
        return seconds + self.backend.rates.entry_seconds * FACTOR_PASSES * entries if fits else math.inf

    def analysis_seconds(self) -> float:
        return math.inf if self.matrices.A.shape[1] <= SMALL_ORDER else factorisation.analysis_seconds(self._entries)

    def analyse(self) -> None:
        if self._factorisation is not None:
            return
        self._assembly = assembly = NewtonMatrixPattern(self._A, self._P, self._cones)
        self._filler = NewtonMatrixValues(assembly, self.matrices.cones)
        if self.backend.on_device:
            self._factorisation = DeviceFactorisation(self.backend, assembly.pattern, self.estimated_flops, self.stats)
        else:
            self._factorisation = factorisation.analyse(assembly.pattern, self.estimated_flops, self.stats.seconds_left)

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        self.analyse()
        factors, order = self._factorisation, self.matrices.A.shape[1]
        assert factors is not None
        factors.factor(self._filler.values(jacobian, epsilon))
        if not self._filler.has_border:
            return factors.solve

        def solve(rhs: Array) -> Array:
            return factors.solve(self.backend.xp.concatenate((rhs, self._no_border)))[:order]

        return solve

    @cached_property
    def _no_border(self) -> Array:
        return self.backend.xp.zeros(self._assembly.size - self.matrices.A.shape[1])

    @cached_property
    def _masks(self) -> tuple[Array, Array, Array]:
        """The large cones, the blocks that are one long row, and the short rows if any long one is in a cone."""
        assembly, cones, asarray = self._assembly, self._cones, self.backend.asarray
        is_large, is_row = np.zeros((2, cones.n_blocks), bool)
        is_large[assembly.large_cones], is_row[: cones.n_linear] = True, assembly.is_long[: cones.n_linear]
        is_short = asarray(1.0 - assembly.is_long) if assembly.is_long[cones.n_linear :].any() else None
        return asarray(is_large), asarray(is_row), is_short

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        factored = self._factor(jacobian, epsilon)
        backend, A, cones, filler = self.backend, self.matrices.A, self.matrices.cones, self._filler
        if not filler.has_border:
            return self._eliminating(jacobian, factored)
        filler.fill_border()
        factors, order, (is_large, is_row, is_short) = self._factorisation, A.shape[1], self._masks
        assert factors is not None
        eigenvalues = backend.evaluate(_without_border, *jacobian.eigenvalues, is_large, is_row)
        multiplied_out = jacobian.with_eigenvalues(eigenvalues)

        def solve(rx: Array, ry: Array) -> tuple[Array, Array, Array]:
            rhs, weighted = backend.xp.empty(self._assembly.size), spectral_times(cones, multiplied_out, ry)
            A.rmatvec(weighted if is_short is None else is_short * weighted, rhs[:order])
            backend.axpy(1.0, rx, rhs[:order])
            filler.border.matvec(ry, rhs[order:])
            solution = factors.solve(rhs)
            image = A.times(solution[:order])
            weighted = cones.apply_to_difference(multiplied_out, image, ry)
            (dy,) = backend.evaluate(_masked_sum, filler.border_transposed.times(solution[order:]), weighted, is_short)
            return solution[:order], dy, image

        return solve


class SparseLuSolver(_HostSolver):
    """The nonsymmetric system in the form of `DenseLuSolver`, with V = D + UCU' and t = U'(A·dx − H·dz) as unknowns."""

    @cached_property
    def _image(self) -> sp.csr_array:
        assert self.matrices.H is not None and self.matrices.P is None
        return sp.hstack([self._A, -_host_csr(self.matrices.H)], format="csr")

    def _estimate(self) -> tuple[float, float]:
        order = self._A.shape[1]
        own_entry = sp.eye_array(*self._image.shape, k=order)
        return estimate_fill((abs(self._image) + own_entry).tocsr(), None, self._cones)

    def step_seconds(self) -> float:
        entries, flops = self._fill
        return self._seconds(2 * entries, 2 * flops * cost.SCALAR_FLOP_SECONDS)

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        backend, cones, (rows, order) = self.backend, self._cones, self._A.shape
        jacobian = _to_host(backend, jacobian)
        pattern = (np.arange(cones.n_linear, rows), cones.starts - cones.n_linear)
        vectors = [
            sp.csr_array((vector[cones.n_linear :], *pattern), shape=(len(cones.sizes), rows))
            for vector in cones.eigenvectors(jacobian)
        ]
        ends = jacobian.eig_plus, jacobian.eig_minus
        weights = np.concatenate([0.5 * (end - jacobian.eig_mid)[cones.n_linear :] for end in ends])
        used = np.flatnonzero(weights)
        border = sp.vstack(vectors, format="csr")[used]
        middle = (
            sp.eye_array(rows, order + rows, k=order)
            - sp.diags_array(jacobian.eig_mid[cones.block_of_row]) @ self._image
        )
        blocks = [
            [sp.hstack([epsilon * sp.eye_array(order), self._A.T]), sp.csr_array((order, len(used)))],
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
