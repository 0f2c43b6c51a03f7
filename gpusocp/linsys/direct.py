"""What all factored Newton solves share: the factorisation preconditions PSQMR on the exact operator."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

from ..backends import Array, Backend, Solve, SpectralMatrix
from ..cones.jacobian import spectral_times
from . import cost
from .base import AugmentedSolve, NewtonSolver, ProblemMatrices, SolveStats

# A sound factorisation needs one step. A perturbed one is wrong in a few directions, and each costs about one more.
MAX_PSQMR_STEPS = 10


class DirectSolver(NewtonSolver):
    def __init__(self, matrices: ProblemMatrices, stats: SolveStats) -> None:
        super().__init__(matrices, stats)
        self._factored: Solve
        self._is_stable = matrices.H is not None  # LU pivots; a factor that may be perturbed is checked

    @property
    def is_direct(self) -> bool:
        return True

    @property
    def is_tiny(self) -> bool:
        return self.step_seconds() < cost.KRYLOV_LAUNCHES * self.backend.rates.launch_seconds

    @cached_property
    def _device_bytes(self) -> float:
        """Asked once, so that the solver's own allocations cannot change its estimate."""
        return self.backend.free_bytes()

    def _fits_on_backend(self, doubles: float) -> bool:
        return 8 * doubles <= self._device_bytes if self.backend.on_device else cost.fits_in_memory(doubles)

    def step_seconds(self) -> float:
        """Estimate the cost of one factorisation with its solves, before allocating; inf if it won't fit."""
        raise NotImplementedError

    def estimate_seconds(self) -> float:
        """Return what the next call of `step_seconds` will cost."""
        return 0.0

    def least_step_seconds(self) -> float:
        """Return a figure that `step_seconds` is unlikely to fall below, for the price of a few products."""
        return self.step_seconds()

    def analysis_seconds(self) -> float:
        """Estimate what it costs to sharpen `step_seconds` by `analyse`; inf if that would tell nothing new."""
        return math.inf

    def analyse(self) -> None:
        """Do the work that does not depend on V. It may sharpen `step_seconds`."""

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        raise NotImplementedError

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        self._jacobian, self._epsilon = jacobian, epsilon
        self._factored = self._factor(jacobian, epsilon)

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        return self._eliminating(jacobian, self._factor(jacobian, epsilon))

    def _eliminating(self, jacobian: SpectralMatrix, factored: Solve) -> AugmentedSolve:
        A, cones = self.matrices.A, self.matrices.cones

        def solve(rx: Array, ry: Array) -> tuple[Array, Array, Array]:
            dx = factored(rx + A.transposed_times(spectral_times(cones, jacobian, ry)))
            image = A.times(dx)
            return dx, cones.apply_to_difference(jacobian, image, ry), image

        return solve

    def _product(self, x: Array) -> Array:
        A, P = self.matrices.A, self.matrices.P
        image = A.transposed_times(spectral_times(self.matrices.cones, self._jacobian, A.times(x))) + self._epsilon * x
        return image if P is None else image + P.times(x)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        if self._is_stable:
            return self._factored(rhs)
        solution, steps = psqmr(self.backend, self._product, self._factored, rhs, tolerance)
        self.stats.krylov_steps += max(steps - 1, 0)
        return solution


def psqmr(
    backend: Backend, product: Callable[[Array], Array], precondition: Solve, rhs: Array, tolerance: float
) -> tuple[Array, int]:
    """Return the PSQMR iterate with the least residual, and the steps taken. The factor may be indefinite."""
    direction = precondition(rhs)
    image = product(direction)
    first_error = rhs - image
    squared, rho, curvature, first = backend.dots(
        (rhs, rhs), (rhs, direction), (direction, image), (first_error, first_error)
    )
    best, best_norm = direction, math.sqrt(first)
    tau, theta = math.sqrt(squared), 0.0
    residual = smoothed = rhs
    solution = update = 0.0
    steps = 1
    while best_norm > tolerance and rho and curvature and tau:
        alpha = rho / curvature
        residual = residual - alpha * image
        previous, theta = theta, math.sqrt(backend.dots((residual, residual))[0]) / tau
        weight = 1.0 / (1.0 + theta * theta)
        tau *= theta * math.sqrt(weight)
        update = (weight * previous * previous) * update + (weight * alpha) * direction
        solution = solution + update
        smoothed = smoothed + weight * (residual - smoothed)
        norm = math.sqrt(backend.dots((smoothed, smoothed))[0])
        if norm < best_norm:
            best, best_norm = solution, norm
        if best_norm <= tolerance or steps == MAX_PSQMR_STEPS:
            break
        preconditioned = precondition(residual)
        previous_rho, (rho,) = rho, backend.dots((residual, preconditioned))
        direction = preconditioned + (rho / previous_rho) * direction
        image = product(direction)
        (curvature,) = backend.dots((direction, image))
        steps += 1
    return best, steps
