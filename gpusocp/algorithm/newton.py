"""The inexact semismooth Newton method on one subproblem (the paper's Algorithm iSSN)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..linsys import NewtonSolver
from .pace import pace_of
from .subproblem import Subproblem

MAX_STEPS = 40
# The paper's ε = τ₁·min(τ₂, ‖∇ψ‖), which makes a singular system definite without slowing the final convergence.
DAMPING, DAMPING_CAP = 1e-3, 0.1
# Within this factor of its own rounding, the gradient no longer responds to a step.
NOISE_MARGIN = 10.0


class Effort(NamedTuple):
    steps: int
    converged: bool


def newton_direction(subproblem: Subproblem, linear: NewtonSolver, epsilon: float, forcing: float) -> Array:
    """Where rounding defeats the factorisation, the gradient has to do."""
    linear.meter.check_time()
    linear.meter.newton_steps += 1
    try:
        linear.prepare(subproblem.jacobian, epsilon)
    except np.linalg.LinAlgError:
        return -subproblem.residual
    return linear.solve(-subproblem.residual, forcing * min(subproblem.gradient_norm, subproblem.residual_norm))


def minimise(subproblem: Subproblem, linear: NewtonSolver, target_of: Callable[[Subproblem], float]) -> Effort:
    """Take Newton steps until the gradient is below its target, which follows the outer residual."""
    pace, noise = pace_of(linear), NOISE_MARGIN * subproblem.noise()
    for steps in range(MAX_STEPS):
        norm, target = subproblem.gradient_norm, target_of(subproblem)
        if not norm > target:
            return Effort(steps, True)
        if pace_of(linear) is not pace:
            return Effort(steps, False)  # lets the driver reconsider the method
        epsilon = subproblem.rho + DAMPING * min(DAMPING_CAP, norm)
        # Krylov steps go no further than the subproblem needs.
        forcing = pace.forcing if linear.is_direct else max(pace.forcing, 0.5 * target / norm)
        direction = newton_direction(subproblem, linear, epsilon, forcing)
        if norm < noise:
            subproblem.settle(direction)
            return Effort(steps + 1, True)
        if not subproblem.descend(direction):
            return Effort(steps + 1, False)
    return Effort(MAX_STEPS, False)
