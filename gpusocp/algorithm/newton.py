"""The inexact semismooth Newton method on one subproblem (the paper's Algorithm iSSN)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..linsys import NewtonSolver
from .inexactness import inexactness_of
from .subproblem import AlmSubproblem

MAX_STEPS = 40
# The paper's ε = τ₁·min(τ₂, ‖∇ψ‖), which makes a singular system definite without slowing the final convergence.
DAMPING, DAMPING_CAP = 1e-3, 0.1
# Within this factor of its own rounding, the gradient no longer responds to a step.
NOISE_MARGIN = 10.0


class InnerSolveOutcome(NamedTuple):
    steps: int
    converged: bool


def newton_direction(subproblem: AlmSubproblem, newton_solver: NewtonSolver, epsilon: float, forcing: float) -> Array:
    """Where rounding defeats the factorisation, the gradient has to do."""
    newton_solver.stats.check_time()
    newton_solver.stats.newton_steps += 1
    try:
        newton_solver.prepare(subproblem.jacobian, epsilon)
    except np.linalg.LinAlgError:
        return -subproblem.residual
    return newton_solver.solve(-subproblem.residual, forcing * min(subproblem.gradient_norm, subproblem.residual_norm))


def semismooth_newton(
    subproblem: AlmSubproblem, newton_solver: NewtonSolver, target_of: Callable[[AlmSubproblem], float]
) -> InnerSolveOutcome:
    """Take Newton steps until the gradient is below its target, which follows the outer residual."""
    inexactness, noise = inexactness_of(newton_solver), NOISE_MARGIN * subproblem.gradient_rounding()
    for steps in range(MAX_STEPS):
        norm, target = subproblem.gradient_norm, target_of(subproblem)
        if not norm > target:
            return InnerSolveOutcome(steps, True)
        if inexactness_of(newton_solver) is not inexactness:
            return InnerSolveOutcome(steps, False)  # lets the driver reconsider the method
        epsilon = subproblem.rho + DAMPING * min(DAMPING_CAP, norm)
        # Krylov steps go no further than the subproblem needs.
        forcing = inexactness.forcing if newton_solver.is_direct else max(inexactness.forcing, 0.5 * target / norm)
        direction = newton_direction(subproblem, newton_solver, epsilon, forcing)
        if norm < noise:
            subproblem.take_linearised_step(direction)
            return InnerSolveOutcome(steps + 1, True)
        if not subproblem.line_search_step(direction):
            return InnerSolveOutcome(steps + 1, False)
    return InnerSolveOutcome(MAX_STEPS, False)
