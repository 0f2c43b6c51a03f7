"""The penalty σ of the augmented Lagrangian method, on a problem whose A, b and q are scaled to a size near 1.

A larger σ converges in fewer outer iterations, but makes each subproblem harder for the semismooth Newton method.
"""

from __future__ import annotations

import math

from .newton import InnerSolveOutcome
from .saddle import Point, SaddleProblem

# On scaled data this weighs feasibility and the objective alike.
COLD_START_PENALTY = 1.0
# Beyond this, σ times the rounding in Ax − b leaves only a few correct digits in y.
MAX_PENALTY = 1e11
# For factored Newton steps, pairs of (most steps, factor for σ). The fewer steps a subproblem took, the more σ can grow
# before the next one is hard.
FACTORED_GROWTH = ((2, 10.0), (5, 3.0), (15, 1.5))
# Krylov steps grow with √σ. So a matrix-free solve raises σ only after an outer iteration that leaves more than this
# fraction of the outer residual, and then by a small factor.
SLOW_RATE = 0.8
MATRIX_FREE_GROWTH = 2.0
# After a subproblem that was not solved, σ is multiplied by this to make the next one easier.
FAILURE_FACTOR = 0.5
# Newton's method converges at once from within about 1/σ of the solution, so a start with the residual r can bear a σ
# of this over r.
WARM_FACTOR = 10.0
# This cap is for starts with a small residual that have yet to find the active cones.
MAX_WARM_PENALTY = 1e4


def next_penalty(
    sigma: float,
    inner_outcome: InnerSolveOutcome,
    is_factored: bool,
    outer_residual: float,
    previous_outer_residual: float,
) -> float:
    """Return σ for the next outer iteration, given how the last subproblem went and the last two outer step lengths.

    `inner_outcome` says whether the subproblem was solved, and in how many Newton steps. `is_factored` says that their
    systems are factored, and not solved by Krylov steps.
    """
    if not inner_outcome.converged:
        factor = FAILURE_FACTOR
    elif is_factored:
        factor = next((growth for most_steps, growth in FACTORED_GROWTH if inner_outcome.steps <= most_steps), 1.0)
    # The previous residual is infinite in the first outer iteration, which therefore never counts as slow.
    elif outer_residual > SLOW_RATE * previous_outer_residual:
        factor = MATRIX_FREE_GROWTH
    else:
        factor = 1.0
    return min(sigma * factor, MAX_PENALTY)


def warm_start_penalty(problem: SaddleProblem, start: Point) -> float | None:
    """Return the first σ for a warm start, or None if the start is so poor that a cold one is better.

    The problem is min over x, max over y in a cone, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy, where P and H may be None.
    With the projection Π onto the cone of y, σ is `WARM_FACTOR` over the natural residual of the optimality conditions,

        ‖(Px + q + A'y,  y − Π(y + Ax − b − Hy))‖.

    It is at most `MAX_WARM_PENALTY`. The start is too poor if σ would not exceed `COLD_START_PENALTY`.
    """
    # The start's own slack is not used: it is taken as b + Hy − Ax, so that only x and y are judged.
    x, y, _ = start
    stationarity = problem.A.transposed_times(y) + problem.q
    negated_slack = problem.A.times(x) - problem.b
    if problem.P is not None:
        stationarity += problem.P.times(x)
    if problem.H is not None:
        negated_slack -= problem.H.times(y)
    complementarity = y - problem.project(y + negated_slack)
    residual = math.sqrt(sum(problem.backend.dots((stationarity, stationarity), (complementarity, complementarity))))
    # Written with `not`, so that a NaN gives a cold start too. Multiplying by the residual allows it to be 0.
    if not residual * COLD_START_PENALTY < WARM_FACTOR:
        return None
    return WARM_FACTOR / max(residual, WARM_FACTOR / MAX_WARM_PENALTY)
