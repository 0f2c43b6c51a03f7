"""The inexact augmented Lagrangian method."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..linsys import NewtonSolver
from .anderson import Anderson
from .monitor import Monitor
from .newton import minimise
from .pace import pace_of
from .penalty import next_penalty
from .ray_search import RaySearch
from .saddle import Point, Saddle
from .subproblem import Subproblem
from .tracking import Tracker


def augmented_lagrangian(
    problem: Saddle, linear: NewtonSolver, monitor: Monitor, start: Point, sigma: float, give_way: Callable[[], bool]
) -> None:
    """Iterate until the monitor raises `Finished`. Return on a stall, or once `give_way` says so."""
    x, y, z = start.x, start.y, None if problem.H is None else start.y
    tracker, anderson, last_outer = Tracker(linear, monitor), Anderson(problem.backend), math.inf
    rays = RaySearch(problem, linear, monitor)
    while True:
        subproblem = Subproblem(problem, x, z, y, sigma, pace_of(linear).proximal / sigma)
        effort = minimise(subproblem, linear, tracker.target)
        outer = subproblem.outer_residual
        tracker.add(outer)
        if tracker.is_due(subproblem):
            verdict = monitor.observe(subproblem.point(), "alm", sigma)
            if not math.isfinite(verdict.error):
                return
            if not tracker.gains(subproblem, verdict):
                rays.follow(subproblem, subproblem.x - x, subproblem.y - y)  # without a solution the error stays put
        if tracker.has_stalled() or give_way():
            return
        iterate = [subproblem.x, subproblem.y] + ([] if z is None else [subproblem.z])
        next_sigma = next_penalty(sigma, effort, linear.is_direct, outer, last_outer)
        if linear.is_direct or next_sigma != sigma:
            anderson.restart()  # the iteration is now another one
        else:
            iterate = list(anderson.mix(subproblem.y - y, iterate))
        x, y, z, sigma, last_outer = iterate[0], iterate[1], None if z is None else iterate[2], next_sigma, outer
