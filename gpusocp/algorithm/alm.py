"""The inexact augmented Lagrangian method (ALM): the outer iteration (3.1) of Liang, Sun and Toh.

The problem is min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy. With the penalty σ, the projection Π
onto K* and w = y + σ(Ax − Hz − b), one outer iteration is

    (x, z) ≈ argmin  ½x'Px + q'x + ½z'Hz + ‖Π(w)‖²/2σ + ½ρ‖x − x_previous‖²,
    y = Π(w).

z exists only where there is an H, and tends to y. The proximal term, which the paper lacks, gives each subproblem one
minimiser. `driver` calls this on a scaled problem.

`AlmSubproblem` is that minimisation, and `semismooth_newton` moves its x, z and y in place. `InnerTolerance` decides
how accurately to solve it, when the termination check is worth its cost, and when the error has stopped falling. A
Newton solver that `is_direct` factors its systems, and any other takes Krylov steps.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..linsys import NewtonSolver
from .anderson import AndersonAcceleration
from .inexactness import inexactness_of
from .inner_tolerance import InnerTolerance
from .monitor import Monitor
from .newton import semismooth_newton
from .penalty import next_penalty
from .ray_search import RaySearch
from .saddle import Point, SaddleProblem
from .subproblem import AlmSubproblem


def augmented_lagrangian(
    problem: SaddleProblem,
    newton_solver: NewtonSolver,
    monitor: Monitor,
    start: Point,
    sigma: float,
    should_hand_over: Callable[[], bool],
) -> None:
    """Iterate from `start`, with the first penalty `sigma`.

    The monitor keeps the best point, and raises `RunFinished` at a solution or a certificate of infeasibility. This
    function returns only without either: after an overflow, after a stall, or once `should_hand_over()` is true.
    """
    x = start.x
    y = start.y
    z = None if problem.H is None else start.y
    previous_outer_residual = math.inf
    inner_tolerance = InnerTolerance(newton_solver, monitor)
    anderson = AndersonAcceleration(problem.backend)
    ray_search = RaySearch(problem, newton_solver, monitor)

    while True:
        # The product ρσ is a tuned constant for each kind of Newton solver, which may change its kind during a run.
        rho = inexactness_of(newton_solver).rho_times_sigma / sigma
        subproblem = AlmSubproblem(problem, x, z, y, sigma, rho)
        inner_outcome = semismooth_newton(subproblem, newton_solver, inner_tolerance.gradient_tolerance)
        # The length of the outer step, ‖Π(w) − y‖/σ + ρ‖x − x_previous‖, which is 0 at a solution.
        outer_residual = subproblem.outer_residual
        inner_tolerance.record_outer_residual(outer_residual)

        if inner_tolerance.is_check_due(subproblem):
            # This measures the point and logs it under the phase's name, "alm". An error that is not finite is an
            # overflow.
            info = monitor.check_iterate(subproblem.point(), "alm", sigma)
            if not math.isfinite(info.error):
                return
            has_halved_error = inner_tolerance.record_check(subproblem, info)
            if not has_halved_error:
                # Where there is no solution the error stays put, and the outer steps tend to a certificate.
                # This tests the step, refines it if it is nearly one, and raises `RunFinished` on success.
                ray_search.try_step(subproblem, subproblem.x - x, subproblem.y - y)
        if inner_tolerance.has_stalled() or should_hand_over():
            return

        iterate = [subproblem.x, subproblem.y]
        if subproblem.z is not None:
            iterate.append(subproblem.z)
        is_factored = newton_solver.is_direct
        # σ falls if the subproblem was not solved. Otherwise it grows after few factored Newton steps, or with Krylov
        # steps if the outer step has not shrunk enough.
        next_sigma = next_penalty(sigma, inner_outcome, is_factored, outer_residual, previous_outer_residual)
        # Anderson acceleration replaces the iterate by a weighted sum of the last few. It needs many iterations of one
        # fixed-point map, and so one σ. A factored solve raises σ instead.
        if is_factored or next_sigma != sigma:
            anderson.restart()
        else:
            # The weights are fitted to the step in y alone, and applied to x and z too. Those two enter the next
            # subproblem only as its start and, for x, through the proximal term.
            iterate = list(anderson.extrapolate(subproblem.y - y, iterate))

        x = iterate[0]
        y = iterate[1]
        z = None if problem.H is None else iterate[2]
        sigma = next_sigma
        previous_outer_residual = outer_residual
