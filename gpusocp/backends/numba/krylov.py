"""CG and PSQMR steps in three fused sweeps each. BiCGSTAB, whose cost is in its products, stays in NumPy."""

from __future__ import annotations

import math

import numpy as np

from ..aliases import Array
from ..numpy.krylov import NumpyKrylov
from .threads import even_ranges, kernel, run_ranges, summing_kernel
from .vectors import index


@summing_kernel
def _shift_image(first: int, last: int, shift: Array, direction: Array, image: Array) -> float:
    curvature = 0.0
    for i in range(index(first), index(last)):
        shifted = image[i] + shift[i] * direction[i]
        image[i] = shifted
        curvature += direction[i] * shifted
    return curvature


@summing_kernel
def _move_residual(
    first: int, last: int, alpha: float, image: Array, inverse_diagonal: Array, residual: Array
) -> tuple[float, float]:
    squared_norm = rho = 0.0
    for i in range(index(first), index(last)):
        moved = residual[i] - alpha * image[i]
        residual[i] = moved
        squared_norm += moved * moved
        rho += moved * moved * inverse_diagonal[i]
    return squared_norm, rho


@kernel
def _advance_cg(
    first: int,
    last: int,
    alpha: float,
    beta: float,
    inverse_diagonal: Array,
    residual: Array,
    direction: Array,
    solution: Array,
) -> None:
    for i in range(index(first), index(last)):
        solution[i] += alpha * direction[i]
        direction[i] = beta * direction[i] + inverse_diagonal[i] * residual[i]


@summing_kernel
def _advance_qmr(
    first: int,
    last: int,
    alpha: float,
    beta: float,
    inverse_diagonal: Array,
    residual: Array,
    direction: Array,
    solution: Array,
    weight: float,
    momentum: float,
    update: Array,
    smoothed: Array,
) -> float:
    squared_norm = 0.0
    for i in range(index(first), index(last)):
        update[i] = weight * (momentum * update[i] + alpha * direction[i])
        solution[i] += update[i]
        direction[i] = beta * direction[i] + inverse_diagonal[i] * residual[i]
        smoothed[i] += weight * (residual[i] - smoothed[i])
        squared_norm += smoothed[i] * smoothed[i]
    return squared_norm


class NumbaKrylov(NumpyKrylov):
    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._ranges = even_ranges(size)

    def _conjugate_sweeps(self) -> tuple[float, tuple] | None:
        """Move the residual. Return its norm and the arguments common to both last sweeps, or None at the end."""
        if self._ended:
            return None
        curvature = sum(run_ranges(_shift_image, self._ranges, self._shift, self.direction, self.Ap))
        alpha = self._quotient(self._rho, curvature)
        if self._ended:
            return None
        sums = run_ranges(_move_residual, self._ranges, alpha, self.Ap, self._inverse_diagonal, self._residual)
        squared_norm, rho = map(sum, zip(*sums, strict=True))
        beta, self._rho = rho / self._rho, rho
        self._steps += 1
        return math.sqrt(squared_norm), (
            alpha,
            beta,
            self._inverse_diagonal,
            self._residual,
            self.direction,
            self.solution,
        )

    def cg_step(self) -> None:
        if step := self._conjugate_sweeps():
            norm, arguments = step
            run_ranges(_advance_cg, self._ranges, *arguments)
            self._record(norm)

    def qmr_step(self) -> None:
        if self._steps == 0:
            self._update, self._smoothed = np.zeros_like(self._rhs), self._rhs.copy()
        if step := self._conjugate_sweeps():
            norm, arguments = step
            theta = norm / self._tau
            weight = 1.0 / (1.0 + theta * theta)
            averages = weight, self._theta * self._theta, self._update, self._smoothed
            self._record(math.sqrt(sum(run_ranges(_advance_qmr, self._ranges, *arguments, *averages))))
            self._tau, self._theta = self._tau * theta * math.sqrt(weight), theta
