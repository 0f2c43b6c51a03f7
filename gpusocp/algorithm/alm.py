"""The inexact augmented Lagrangian method."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

from ..linsys import NewtonSolver
from .anderson import Anderson
from .monitor import Monitor
from .newton import minimise
from .pace import pace_of
from .penalty import next_penalty
from .progress import Progress
from .ray_search import RaySearch
from .saddle import Point, Saddle
from .subproblem import UNIT_ROUNDOFF, Subproblem

# The inner tolerances must have a finite sum for the method to converge, so the k-th is at most k to this power.
SUMMABLE_POWER = -1.5


def augmented_lagrangian(
    problem: Saddle, linear: NewtonSolver, monitor: Monitor, start: Point, sigma: float, give_way: Callable[[], bool]
) -> None:
    """Iterate until the monitor raises `Finished`. Return on a stall, or once `give_way` says so."""
    x, y, z = start.x, start.y, None if problem.H is None else start.y
    progress, anderson, last_outer = Progress(linear, monitor.tol), Anderson(problem.backend), math.inf
    rays = RaySearch(problem, linear, monitor)
    for k in itertools.count(1):
        subproblem = Subproblem(problem, x, z, y, sigma, pace_of(linear).proximal / sigma)
        floor = max(pace_of(linear).floor_share * progress.enough, UNIT_ROUNDOFF)
        effort = minimise(subproblem, linear, k**SUMMABLE_POWER, floor)
        outer, monitor.sigma = subproblem.outer_residual, sigma
        progress.add(residual := subproblem.gradient_norm + outer)
        if progress.is_due(residual):
            error = monitor.observe(subproblem.point(), "alm", sigma).error
            if not math.isfinite(error):
                return
            if not progress.gains(residual, error, monitor.tol):
                rays.follow(subproblem, subproblem.x - x, subproblem.y - y)  # without a solution the error stays put
        if progress.has_stalled() or give_way():
            return
        iterate = [subproblem.x, subproblem.y] + ([] if z is None else [subproblem.z])
        next_sigma = next_penalty(sigma, effort, linear.is_direct, outer, last_outer)
        if linear.is_direct or next_sigma != sigma:
            anderson.restart()  # the iteration is now another one
        else:
            iterate = list(anderson.mix(subproblem.y - y, iterate))
        x, y, z, sigma, last_outer = iterate[0], iterate[1], None if z is None else iterate[2], next_sigma, outer
