"""The inexact augmented Lagrangian method."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

from ..linsys import NewtonSolver
from .monitor import Monitor
from .newton import minimise
from .penalty import next_penalty
from .saddle import Point, Saddle
from .subproblem import UNIT_ROUNDOFF, Subproblem

# The inner tolerances must have a finite sum for the method to converge, so the k-th is at most k to this power.
SUMMABLE_POWER = -1.5
# No subproblem needs a gradient below this share of what would bring the judged error to the tolerance.
FLOOR_SHARE = 0.03
# This many outer iterations without halving the error count as a stall.
PATIENCE = 30


def augmented_lagrangian(
    problem: Saddle, linear: NewtonSolver, monitor: Monitor, start: Point, sigma: float, give_way: Callable[[], bool]
) -> None:
    """Iterate until the monitor raises `Finished`. Return on a stall, or once `give_way` says so."""
    x, y = start.x, start.y
    z = None if problem.H is None else y
    floor, least_error, last_gain = FLOOR_SHARE**2 * monitor.tol, math.inf, 0
    for k in itertools.count(1):
        subproblem = Subproblem(problem, x, z, y, sigma)
        effort = minimise(subproblem, linear, k**SUMMABLE_POWER, floor)
        point = subproblem.point()
        monitor.sigma = sigma
        error = monitor.observe(point, "alm", sigma).error
        if not math.isfinite(error):
            return
        if error < 0.5 * least_error:
            least_error, last_gain = error, k
        else:
            # Where there is no solution the error stays put, and the steps tend to a certificate.
            monitor.test_rays(point.x - x, problem.project(point.y - y))
        if k - last_gain >= PATIENCE or give_way():
            return
        residual = subproblem.gradient_norm + subproblem.outer_residual
        floor = max(FLOOR_SHARE * residual * monitor.tol / max(error, monitor.tol), UNIT_ROUNDOFF)
        x, y, z, sigma = point.x, point.y, subproblem.z, next_penalty(sigma, effort)
