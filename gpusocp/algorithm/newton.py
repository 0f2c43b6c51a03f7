"""The inexact semismooth Newton method on one subproblem: Algorithm iSSN of Liang, Sun and Toh.

`AlmSubproblem` holds the convex function ψ of the augmented Lagrangian and the present iterate. A step solves

    (P + εI + σA'VA)·d = −∇ψ,

where P is the objective's Hessian, A the constraint matrix, σ the penalty and V a generalised Jacobian of the
projection onto the cones, and then searches along d. The subproblem's `jacobian` is σV. `inexactness_of` returns one of
two sets of tuned parameters, for a solver that factors (`is_direct`) or one that iterates. Its `forcing` is the
fraction of the gradient that a linear solve may leave as its residual.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..linsys import NewtonSolver
from .inexactness import inexactness_of
from .subproblem import AlmSubproblem

# A subproblem that needs more steps than this is too hard, and the outer iteration lowers σ.
MAX_STEPS = 40
# The paper's ε = τ₁·min(τ₂, ‖∇ψ‖) makes a singular system definite without slowing the final convergence.
TAU_1 = 1e-3
TAU_2 = 0.1
# Within this factor of its own rounding error, the gradient no longer responds to a step.
NOISE_MARGIN = 10.0


class InnerSolveOutcome(NamedTuple):
    steps: int
    converged: bool


def newton_direction(subproblem: AlmSubproblem, newton_solver: NewtonSolver, epsilon: float, forcing: float) -> Array:
    """Solve the Newton system, leaving at most the fraction `forcing` of the gradient as its residual.

    `subproblem.residual` is the system's right-hand side, negated. It is ∇ψ, except where the problem has the paper's
    quadratic term H: ∇ψ then has a second block H·(z − y), and the system has z − y in its place. Here z is ψ's second
    variable and y the next multiplier. The tolerance goes by the smaller of the two norms, so that it is small beside
    both. Where rounding defeats the factorisation, the right-hand side itself is returned, which without H is the
    steepest descent direction. The call counts one Newton step, and raises `OutOfTime` at the time limit.
    """
    newton_solver.stats.check_time()
    newton_solver.stats.newton_steps += 1
    tolerance = forcing * min(subproblem.gradient_norm, subproblem.residual_norm)
    try:
        newton_solver.prepare(subproblem.jacobian, epsilon)
        # A solver that finds its float32 factor too rough factors again within the solve, so that can fail too.
        return newton_solver.solve(-subproblem.residual, tolerance)
    except np.linalg.LinAlgError:
        return -subproblem.residual


def semismooth_newton(
    subproblem: AlmSubproblem, newton_solver: NewtonSolver, gradient_tolerance: Callable[[AlmSubproblem], float]
) -> InnerSolveOutcome:
    """Move the subproblem's iterate by Newton steps until ‖∇ψ‖ ≤ `gradient_tolerance(subproblem)`.

    The tolerance is asked for at each step, because it is relative to the outer step that the iterate would give.
    `converged` is also true if the gradient is at the level of its rounding error, or is NaN. It is false if the steps
    run out, the line search cannot move, or the solver changes between factoring and iterating. False does not end the
    run: the outer iteration lowers σ, which makes the next subproblem easier.
    """
    inexactness = inexactness_of(newton_solver)
    # The rounding error goes by the size of the point that is projected. Only its order of magnitude matters, so it is
    # estimated once, at the first iterate.
    gradient_noise = NOISE_MARGIN * subproblem.gradient_rounding()
    for steps in range(MAX_STEPS):
        gradient_norm = subproblem.gradient_norm
        tolerance = gradient_tolerance(subproblem)
        if not gradient_norm > tolerance:  # a NaN ends the loop too, and the termination check reports it
            return InnerSolveOutcome(steps, converged=True)
        if inexactness_of(newton_solver) is not inexactness:
            # An adaptive solver has changed between iterating and factoring, so the driver should choose its phase
            # anew.
            return InnerSolveOutcome(steps, converged=False)

        # ρ is the weight of the subproblem's proximal term.
        epsilon = subproblem.rho + TAU_1 * min(TAU_2, gradient_norm)
        forcing = inexactness.forcing
        if not newton_solver.is_direct:
            # Krylov steps need go no further than to half the subproblem's tolerance.
            forcing = max(forcing, 0.5 * tolerance / gradient_norm)
        direction = newton_direction(subproblem, newton_solver, epsilon, forcing)

        if gradient_norm < gradient_noise:
            # A line search would see only rounding. So one last full step is taken, which moves the multipliers by the
            # Jacobian of the projection, since it is too small to change the point that is projected.
            subproblem.take_linearised_step(direction)
            return InnerSolveOutcome(steps + 1, converged=True)
        if not subproblem.line_search_step(direction):
            return InnerSolveOutcome(steps + 1, converged=False)
    return InnerSolveOutcome(MAX_STEPS, converged=False)
