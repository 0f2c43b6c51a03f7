"""The penalty σ: larger values converge in fewer outer iterations, but make each subproblem harder."""

from __future__ import annotations

import math

from .newton import InnerSolveOutcome
from .saddle import Point, SaddleProblem

# With A, b and q of size 1, this weighs feasibility and the objective alike.
COLD_START_PENALTY = 1.0
# Beyond this, σ times the rounding in Ax − b leaves only a few correct digits in y.
MAX_PENALTY = 1e11
# Factored, as (most Newton steps, factor): the easier a subproblem was, the more σ can grow before the next is hard.
GROWTH = ((2, 10.0), (5, 3.0), (15, 1.5))
# Iterated: Krylov steps grow with √σ, so σ grows only where an iteration leaves more than this share of the residual.
SLOW_RATE, SLOW_GROWTH = 0.8, 2.0
RETREAT = 0.5
# Newton's method converges at once from within about 1/σ of the solution, so a start at distance r can bear this over
# r. The cap is for starts with a small residual that have yet to find the active cones.
WARM_FACTOR, MAX_WARM_PENALTY = 10.0, 1e4


def next_penalty(sigma: float, effort: InnerSolveOutcome, is_factored: bool, outer: float, last_outer: float) -> float:
    """`outer` is the outer residual after this iteration, and `last_outer` that after the one before."""
    if not effort.converged:
        factor = RETREAT
    elif is_factored:
        factor = next((factor for steps, factor in GROWTH if effort.steps <= steps), 1.0)
    else:
        factor = SLOW_GROWTH if outer > SLOW_RATE * last_outer else 1.0
    return min(sigma * factor, MAX_PENALTY)


def warm_start_penalty(problem: SaddleProblem, start: Point) -> float | None:
    """Return the penalty for a warm start, or None if it is so far off that the origin is a better one."""
    x, y, _ = start
    stationarity, excess = problem.A.transposed_times(y) + problem.q, problem.A.times(x) - problem.b
    if problem.P is not None:
        stationarity += problem.P.times(x)
    if problem.H is not None:
        excess -= problem.H.times(y)
    complementarity = y - problem.project(y + excess)
    residual = math.sqrt(sum(problem.backend.dots((stationarity, stationarity), (complementarity, complementarity))))
    if not residual * COLD_START_PENALTY < WARM_FACTOR:
        return None
    return WARM_FACTOR / max(residual, WARM_FACTOR / MAX_WARM_PENALTY)
