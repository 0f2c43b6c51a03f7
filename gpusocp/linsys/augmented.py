"""The interior phase's system, solved by the Newton solver's factorisation and refined on both block rows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

from ..backends import Array, SpectralMatrix
from ..backends.batch_scalars import (
    BatchScalar,
    any_problem,
    nonzero_or,
    scalar_sqrt,
    scalar_where,
    to_backend_scalar,
    where_vectors,
)
from ..cones.jacobian import spectral_times
from .base import NewtonSolver

# A factor that needs more steps than this is better mended by stronger regularisation.
MAX_REFINEMENTS = 6
# Refinement that leaves more than this share of the error has reached the rounding.
LEAST_GAIN = 0.8


class AugmentedSolution(NamedTuple):
    dx: Array
    dy: Array
    A_dx: Array  # A·dx
    error: BatchScalar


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

    def __init__(self, newton_solver: NewtonSolver, W: SpectralMatrix, rho: BatchScalar, delta: BatchScalar) -> None:
        self._matrices, self._backend = newton_solver.matrices, newton_solver.backend
        self.rho, self.delta = rho, delta
        self._W, self._damping, self._shift = (
            W,
            to_backend_scalar(self._backend, rho),
            to_backend_scalar(self._backend, delta),
        )
        V = W.with_eigenvalues(self._backend.evaluate(_weights, self._shift, *W.eigenvalues))
        newton_solver.stats.newton_steps += 1
        self._factored = newton_solver.factor_augmented(V, rho)

    @cached_property
    def _metric(self) -> SpectralMatrix:
        return self._W.with_eigenvalues(self._backend.evaluate(_squares, self._shift, *self._W.eigenvalues))

    def _residual(
        self, rhs: Sequence[Array] | None, dx: Array, dy: Array, image: Array
    ) -> tuple[list[Array], BatchScalar]:
        """Return the residual and its squared norm.

        An error on a cone's rows goes into the slack, where it does little harm, so only equalities are included.
        """
        A, P, free = self._matrices.A, self._matrices.P, self._matrices.cones.free
        top = rhs[0] if rhs else 0.0, A.transposed_times(dy), None if P is None else P.times(dx), self._damping, dx
        bottom = (rhs[1][:free] if rhs else 0.0, image[:free], self._shift, dy[:free]) if free else ()
        results = self._backend.evaluate(_residuals, *top, *bottom)
        return list(results[::2]), sum(results[1::2])

    def _plus(self, u: Sequence[Array], weight: BatchScalar, v: Sequence[Array]) -> list[Array]:
        return self._backend.linear_combinations(
            *([(1.0, first), (weight, second)] for first, second in zip(u, v, strict=True))
        )

    def solve(self, rx: Array, ry: Array, tolerance: BatchScalar) -> AugmentedSolution:
        """Refine, with each correction taken as far as makes the residual least."""
        solution: Sequence[Array] = self._factored(rx, ry)
        residual, squared = self._residual((rx, ry), *solution)
        error = scalar_sqrt(squared)
        is_open = (tolerance < error) & (error < math.inf)
        for _ in range(MAX_REFINEMENTS):
            if not any_problem(is_open):
                break
            weighted = spectral_times(self._matrices.cones, self._metric, solution[1])
            (ey,) = self._backend.linear_combinations([(1.0, ry), (-1.0, solution[2]), (1.0, weighted)])
            correction = self._factored(residual[0], ey)
            effect, square = self._residual(None, *correction)
            overlap = sum(self._backend.dots(*zip(effect, residual, strict=True)))
            trial = self._plus(solution, -overlap / nonzero_or(square, 1.0), correction)
            residual, squared = self._residual((rx, ry), *trial)
            previous, trial_error = error, scalar_sqrt(squared)
            is_open &= trial_error < previous
            solution, error = (
                where_vectors(self._backend, is_open, trial, solution),
                scalar_where(is_open, trial_error, error),
            )
            is_open &= (tolerance < error) & (error <= LEAST_GAIN * previous)
        dx, dy, image = solution
        return AugmentedSolution(dx, dy, image, scalar_where(error < math.inf, error, math.inf))
