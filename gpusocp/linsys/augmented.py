"""The interior phase's system, solved by the Newton solver's factorisation and refined on both block rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..backends import Array, Spectral
from ..cones.jacobian import map_eigenvalues, times
from .base import NewtonSolver

# Each step mends about one direction. More faults than this are better met by stronger regularisation.
MAX_REFINEMENTS = 6
# Refinement that leaves more than this share of the error has reached the rounding.
LEAST_GAIN = 0.8


class Solution(NamedTuple):
    dx: Array
    dy: Array
    image: Array  # A·dx
    error: float


class AugmentedSystem:
    """(P + ρI)·dx + A'dy = rx and A·dx − (W² + δI)·dy = ry, which is the Newton system with V = (W² + δI)⁻¹."""

    def __init__(self, linear: NewtonSolver, W: Spectral, rho: float, delta: float) -> None:
        self._matrices, self._backend = linear.matrices, linear.backend
        self.rho, self.delta = rho, delta
        self._metric = map_eigenvalues(W, lambda value: value * value + delta)
        linear.meter.newton_steps += 1
        self._factored = linear.factor_augmented(map_eigenvalues(self._metric, self._backend.xp.reciprocal), rho)

    def _residual(self, rx: Array, ry: Array, dx: Array, dy: Array, image: Array) -> Array:
        """An error on a cone's rows goes into the slack, where it does little harm, so only equalities are included."""
        A, P, free = self._matrices.A, self._matrices.P, self._matrices.cones.free
        ex = rx - A.transposed_times(dy) - self.rho * dx
        if P is not None:
            ex -= P.times(dx)
        return self._backend.xp.concatenate((ex, ry[:free] - image[:free] + self.delta * dy[:free])) if free else ex

    def solve(self, rx: Array, ry: Array, tolerance: float) -> Solution:
        """Refine by conjugate residuals, which can mend a factor that is far off in a few directions."""
        backend, solution = self._backend, self._factored(rx, ry)
        residual = self._residual(rx, ry, *solution)
        error = math.sqrt(backend.dots((residual, residual))[0])
        earlier: list[tuple[Sequence[Array], Array, float]] = []
        while tolerance < error < math.inf and len(earlier) < MAX_REFINEMENTS:
            ey = ry - solution[2] + times(self._matrices.cones, self._metric, solution[1])
            correction: Sequence[Array] = self._factored(residual[: len(rx)], ey)
            effect = self._residual(0.0 * rx, 0.0 * ry, *correction)
            for old_correction, old_effect, old_square in earlier:
                weight = -backend.dots((effect, old_effect))[0] / old_square
                correction, effect = _plus(correction, weight, old_correction), effect + weight * old_effect
            square, overlap = backend.dots((effect, effect), (effect, residual))
            if not 0 < square < math.inf:
                break
            earlier.append((correction, effect, square))
            trial = _plus(solution, -overlap / square, correction)
            residual = self._residual(rx, ry, *trial)
            previous, trial_error = error, math.sqrt(backend.dots((residual, residual))[0])
            if not trial_error < previous:
                break
            solution, error = trial, trial_error
            if error > LEAST_GAIN * previous and len(earlier) > 1:
                break
        return Solution(*solution, error if math.isfinite(error) else math.inf)


def _plus(u: Sequence[Array], weight: float, v: Sequence[Array]) -> tuple[Array, Array, Array]:
    return u[0] + weight * v[0], u[1] + weight * v[1], u[2] + weight * v[2]
