"""Steps of CG and PSQMR in Numba, in three fused passes over the vectors each.

They solve K·x = rhs for K = M + diag(shift), with the preconditioner D = diag(inverse_diagonal). The caller, in
`linsys`, writes M·p to `Ap` before each step, where p is `direction`. With the residual r and ρ = r'Dr, a step of CG is

    pass 1:   Ap ← Ap + shift·p, which is K·p;     α = ρ/p'Kp
    pass 2:   r ← r − α·K·p;                       β = ρ_new/ρ
    pass 3:   x ← x + α·p,   p ← β·p + D·r.

PSQMR (Freund and Nachtigal, 1994) has the same r and p, but its x and its residual r̄ (`smoothed`) are running averages
of CG's. With θ = ‖r‖/τ, c = 1/(1 + θ²) and the previous step's θ₀, its third pass replaces the update of x by

    Δx ← c·(θ₀²·Δx + α·p),   x ← x + Δx,   r̄ ← r̄ + c·(r − r̄),   and afterwards τ ← τ·θ·√c.

All vectors have the shape (size,). Each kernel works on the entries first ≤ i < last, and returns its part of any sums.
`run_ranges` calls a kernel in parallel on `_ranges`, which has such a range for each thread, and lists the results.
`index` makes an index unsigned, which lets loops vectorise. BiCGSTAB, whose cost is in its products, stays in NumPy.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..aliases import HostArray
from ..numpy.krylov import NumpyKrylov
from .threads import even_ranges, kernel, run_ranges, summing_kernel
from .vectors import index


@summing_kernel
def _add_shift(first: int, last: int, shift: HostArray, direction: HostArray, Ap: HostArray) -> float:
    """Do pass 1: add shift·p to `Ap`, which makes it K·p, and return p'Kp."""
    curvature = 0.0
    for i in range(index(first), index(last)):
        shifted = Ap[i] + shift[i] * direction[i]
        Ap[i] = shifted
        curvature += direction[i] * shifted
    return curvature


@summing_kernel
def _update_residual(
    first: int, last: int, alpha: float, Ap: HostArray, inverse_diagonal: HostArray, residual: HostArray
) -> tuple[float, float]:
    """Do pass 2: subtract α·K·p from `residual`, and return the new ‖r‖² and r'Dr."""
    squared_norm = rho = 0.0
    for i in range(index(first), index(last)):
        updated = residual[i] - alpha * Ap[i]
        residual[i] = updated
        squared_norm += updated * updated
        rho += updated * updated * inverse_diagonal[i]
    return squared_norm, rho


@kernel
def _advance_cg(
    first: int,
    last: int,
    alpha: float,
    beta: float,
    inverse_diagonal: HostArray,
    residual: HostArray,
    direction: HostArray,
    solution: HostArray,
) -> None:
    """Do pass 3 of CG: x ← x + α·p in `solution`, and p ← β·p + D·r in `direction`."""
    for i in range(index(first), index(last)):
        solution[i] += alpha * direction[i]
        direction[i] = beta * direction[i] + inverse_diagonal[i] * residual[i]


@summing_kernel
def _advance_qmr(
    first: int,
    last: int,
    alpha: float,
    beta: float,
    inverse_diagonal: HostArray,
    residual: HostArray,
    direction: HostArray,
    solution: HostArray,
    weight: float,
    momentum: float,
    update: HostArray,
    smoothed: HostArray,
) -> float:
    """Do pass 3 of PSQMR, with `weight` = c and `momentum` = θ₀², and return the new ‖r̄‖².

    It overwrites Δx in `update`, x in `solution`, p in `direction`, and r̄ in `smoothed`.
    """
    squared_norm = 0.0
    for i in range(index(first), index(last)):
        update[i] = weight * (momentum * update[i] + alpha * direction[i])
        solution[i] += update[i]
        direction[i] = beta * direction[i] + inverse_diagonal[i] * residual[i]
        smoothed[i] += weight * (residual[i] - smoothed[i])
        squared_norm += smoothed[i] * smoothed[i]
    return squared_norm


class _StepScalars(NamedTuple):
    """What the first two passes of a step yield."""

    alpha: float
    beta: float
    residual_norm: float  # ‖r‖


class NumbaKrylov(NumpyKrylov):
    """The `KrylovKernels` with fused CG and PSQMR steps.

    The base class holds the state, which its `start` resets, with x = 0, τ = ‖rhs‖ and θ = 0. Two of its methods can
    set `_ended`, after which steps change nothing. `_quotient(a, b)` returns the step length a/b, and sets it if that
    is 0 or not finite. `_record` stores the residual's norm, and sets it if that is within the tolerance or is NaN.
    """

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._ranges = even_ranges(size)

    def _advance_residual_and_rho(self) -> _StepScalars | None:
        """Do passes 1 and 2, which CG and PSQMR share. Return None if the iteration has ended or now breaks down.

        It overwrites `Ap` with K·p, updates r and ρ, and counts the step. A breakdown sets `_ended`, and leaves r and
        ρ.
        """
        if self._ended:
            return None
        curvature = sum(run_ranges(_add_shift, self._ranges, self._shift, self.direction, self.Ap))
        alpha = self._quotient(self._rho, curvature)
        if self._ended:
            return None
        partial_sums = run_ranges(
            _update_residual, self._ranges, alpha, self.Ap, self._inverse_diagonal, self._residual
        )
        squared_norm, rho = map(sum, zip(*partial_sums, strict=True))
        beta = rho / self._rho  # the old ρ is not 0, or α would have been 0 and ended the iteration
        self._rho = rho
        self._steps += 1
        return _StepScalars(alpha, beta, math.sqrt(squared_norm))

    def cg_step(self) -> None:
        """Take a step of preconditioned conjugate gradients."""
        step = self._advance_residual_and_rho()
        if step is None:
            return
        vectors = self._inverse_diagonal, self._residual, self.direction, self.solution
        run_ranges(_advance_cg, self._ranges, step.alpha, step.beta, *vectors)
        self._record(step.residual_norm)

    def qmr_step(self) -> None:
        """Take a step of PSQMR. Its termination test is on the smoothed residual r̄, which is that of `solution`."""
        if self._steps == 0:  # Δx and r̄ are made here, since only PSQMR needs them
            self._update = np.zeros_like(self._rhs)
            self._smoothed = self._rhs.copy()
        step = self._advance_residual_and_rho()
        if step is None:
            return
        # τ becomes 0 only with r = 0, which makes r̄ = 0 and so ends the iteration before this division.
        theta = step.residual_norm / self._tau
        weight = 1.0 / (1.0 + theta * theta)
        momentum = self._theta * self._theta
        vectors = self._inverse_diagonal, self._residual, self.direction, self.solution
        averaging = weight, momentum, self._update, self._smoothed
        squared_norm = sum(run_ranges(_advance_qmr, self._ranges, step.alpha, step.beta, *vectors, *averaging))
        self._record(math.sqrt(squared_norm))
        self._tau = self._tau * theta * math.sqrt(weight)
        self._theta = theta
