"""The inexact augmented Lagrangian method."""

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
    give_way: Callable[[], bool],
) -> None:
    """Iterate until the monitor raises `RunFinished`. Return on a stall, or once `give_way` says so."""
    x, y, z = start.x, start.y, None if problem.H is None else start.y
    inner_tolerance, anderson, last_outer = (
        InnerTolerance(newton_solver, monitor),
        AndersonAcceleration(problem.backend),
        math.inf,
    )
    rays = RaySearch(problem, newton_solver, monitor)
    while True:
        subproblem = AlmSubproblem(problem, x, z, y, sigma, inexactness_of(newton_solver).rho_times_sigma / sigma)
        effort = semismooth_newton(subproblem, newton_solver, inner_tolerance.gradient_tolerance)
        outer = subproblem.outer_residual
        inner_tolerance.record_outer_residual(outer)
        if inner_tolerance.is_check_due(subproblem):
            info = monitor.check_iterate(subproblem.point(), "alm", sigma)
            if not math.isfinite(info.error):
                return
            if not inner_tolerance.record_check(subproblem, info):
                rays.try_step(subproblem, subproblem.x - x, subproblem.y - y)  # without a solution the error stays put
        if inner_tolerance.has_stalled() or give_way():
            return
        iterate = [subproblem.x, subproblem.y] + ([] if z is None else [subproblem.z])
        next_sigma = next_penalty(sigma, effort, newton_solver.is_direct, outer, last_outer)
        if newton_solver.is_direct or next_sigma != sigma:
            anderson.restart()  # the iteration is now another one
        else:
            iterate = list(anderson.extrapolate(subproblem.y - y, iterate))
        x, y, z, sigma, last_outer = iterate[0], iterate[1], None if z is None else iterate[2], next_sigma, outer
