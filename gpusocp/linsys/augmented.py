"""The interior phase's system, solved by the Newton solver's factorisation and refined on both block rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from ..backends import Array, Spectral
from ..backends.numbers import Numbers, as_factor, choose, choose_parts, for_any, root
from ..cones.jacobian import times
from .base import NewtonSolver

# Each step mends about one direction. More faults than this are better met by stronger regularisation.
MAX_REFINEMENTS = 6
# Refinement that leaves more than this share of the error has reached the rounding.
LEAST_GAIN = 0.8


class Solution(NamedTuple):
    dx: Array
    dy: Array
    image: Array  # A·dx
    error: Numbers


def _weights(ops: Any, delta: Array, *eigenvalues: Array) -> tuple:
    return tuple(1.0 / (value * value + delta) for value in eigenvalues)


def _squares(ops: Any, delta: Array, *eigenvalues: Array) -> tuple:
    return tuple(value * value + delta for value in eigenvalues)


def _residuals(ops: Any, rx: Array, pull: Array, curved: Array, rho: Array, dx: Array, *equalities: Array) -> tuple:
    ex = rx - pull - rho * dx
    ex = ex if curved is None else ex - curved
    if not equalities:
        return ex, ops.dot(ex, ex)
    ry, image, delta, dy = equalities
    ey = ry - image + delta * dy
    return ex, ops.dot(ex, ex), ey, ops.dot(ey, ey)


class AugmentedSystem:
    """(P + ρI)·dx + A'dy = rx and A·dx − (W² + δI)·dy = ry, which is the Newton system with V = (W² + δI)⁻¹."""

    def __init__(self, linear: NewtonSolver, W: Spectral, rho: Numbers, delta: Numbers) -> None:
        self._matrices, self._backend = linear.matrices, linear.backend
        self.rho, self.delta = rho, delta
        self._W, self._damping, self._shift = W, as_factor(self._backend, rho), as_factor(self._backend, delta)
        V = W.with_eigenvalues(self._backend.evaluate(_weights, self._shift, *W.eigenvalues))
        linear.meter.newton_steps += 1
        self._factored = linear.factor_augmented(V, rho)

    @cached_property
    def _metric(self) -> Spectral:
        return self._W.with_eigenvalues(self._backend.evaluate(_squares, self._shift, *self._W.eigenvalues))

    def _residual(self, rhs: Sequence[Array] | None, dx: Array, dy: Array, image: Array) -> tuple[list[Array], Numbers]:
        """Return the residual and its squared norm.

        An error on a cone's rows goes into the slack, where it does little harm, so only equalities are included.
        """
        A, P, free = self._matrices.A, self._matrices.P, self._matrices.cones.free
        top = rhs[0] if rhs else 0.0, A.transposed_times(dy), None if P is None else P.times(dx), self._damping, dx
        bottom = (rhs[1][:free] if rhs else 0.0, image[:free], self._shift, dy[:free]) if free else ()
        results = self._backend.evaluate(_residuals, *top, *bottom)
        return list(results[::2]), sum(results[1::2])

    def _dot(self, u: Sequence[Array], v: Sequence[Array]) -> Numbers:
        return sum(self._backend.dots(*zip(u, v, strict=True)))

    def _plus(self, u: Sequence[Array], weight: Numbers, v: Sequence[Array]) -> list[Array]:
        return self._backend.combine(*([(1.0, first), (weight, second)] for first, second in zip(u, v, strict=True)))

    def solve(self, rx: Array, ry: Array, tolerance: Numbers) -> Solution:
        """Refine by conjugate residuals, which can mend a factor that is far off in a few directions."""
        solution: Sequence[Array] = self._factored(rx, ry)
        residual, squared = self._residual((rx, ry), *solution)
        error = root(squared)
        is_open = (tolerance < error) & (error < math.inf)
        earlier: list[tuple[Sequence[Array], Sequence[Array], Numbers]] = []
        while for_any(is_open) and len(earlier) < MAX_REFINEMENTS:
            weighted = times(self._matrices.cones, self._metric, solution[1])
            (ey,) = self._backend.combine([(1.0, ry), (-1.0, solution[2]), (1.0, weighted)])
            correction: Sequence[Array] = self._factored(residual[0], ey)
            effect, square = self._residual(None, *correction)
            for old_correction, old_effect, old_square in earlier:
                weight = -self._dot(effect, old_effect) / old_square
                correction = self._plus(correction, weight, old_correction)
                effect = self._plus(effect, weight, old_effect)
            square, overlap = self._dot(effect, effect) if earlier else square, self._dot(effect, residual)
            is_open &= (square > 0) & (square < math.inf)
            if not for_any(is_open):
                break
            earlier.append((correction, effect, square))
            trial = self._plus(solution, -overlap / square, correction)
            residual, squared = self._residual((rx, ry), *trial)
            previous, trial_error = error, root(squared)
            is_open &= trial_error < previous
            solution, error = choose_parts(self._backend, is_open, trial, solution), choose(is_open, trial_error, error)
            is_open &= (tolerance < error) & ((error <= LEAST_GAIN * previous) | (len(earlier) == 1))
        dx, dy, image = solution
        return Solution(dx, dy, image, choose(error < math.inf, error, math.inf))
