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
from .ray_search import RaySearch
from .saddle import Point, Saddle
from .subproblem import UNIT_ROUNDOFF, Subproblem

# The inner tolerances must have a finite sum for the method to converge, so the k-th is at most k to this power.
SUMMABLE_POWER = -1.5
# A cheap iteration is judged once the residual has fallen by this factor, or this many products have been spent...
JUDGED_FALL, JUDGED_PRODUCTS = 30.0, 100
# ...or its error is expected within this factor of the tolerance.
NEAR = 2.0
# Progress has stalled if the error has not halved in this many times the products that it took to get there...
PRODUCT_PATIENCE = 5
# ...but in no fewer than these: finding the active cones can take many while the error stands still.
LEAST_PATIENCE = 20_000


class _Progress:
    """Decides which iterations go before the judge, and whether they still gain.

    The subproblem's residual comes free, and the judge's error is roughly proportional to it.
    """

    def __init__(self, monitor: Monitor, linear: NewtonSolver) -> None:
        self._monitor, self._linear, self._meter = monitor, linear, linear.meter
        self._least_error, self._idle = math.inf, 0
        self._residual = math.inf  # at the last judged iteration
        self._first = self._judged_at = self._gained_at = self._meter.products
        self.enough = pace_of(linear).floor_share * monitor.tol  # the residual at which the error should reach `tol`

    def is_due(self, residual: float) -> bool:
        self._idle += 1
        return (
            self._linear.is_direct
            or not max(self._residual / JUDGED_FALL, NEAR * self.enough) < residual < math.inf
            or self._meter.products >= self._judged_at + JUDGED_PRODUCTS
        )

    def gains(self, residual: float, error: float) -> bool:
        """Take a judged iteration, and return whether it has halved the error."""
        tol, self._residual, self._judged_at = self._monitor.tol, residual, self._meter.products
        self.enough = residual * tol / max(error, tol)
        if not error < 0.5 * self._least_error:
            return False
        self._least_error, self._idle, self._gained_at = error, 0, self._judged_at
        return True

    def has_stalled(self) -> bool:
        patience = max(PRODUCT_PATIENCE * (self._gained_at - self._first), LEAST_PATIENCE)
        is_spent = not self._linear.is_direct and self._meter.products > self._gained_at + patience
        return is_spent or self._idle >= pace_of(self._linear).patience


def augmented_lagrangian(
    problem: Saddle, linear: NewtonSolver, monitor: Monitor, start: Point, sigma: float, give_way: Callable[[], bool]
) -> None:
    """Iterate until the monitor raises `Finished`. Return on a stall, or once `give_way` says so."""
    x, y, z = start.x, start.y, None if problem.H is None else start.y
    progress, anderson, last_outer = _Progress(monitor, linear), Anderson(problem.backend), math.inf
    rays = RaySearch(problem, linear, monitor)
    for k in itertools.count(1):
        subproblem = Subproblem(problem, x, z, y, sigma, pace_of(linear).proximal / sigma)
        floor = max(pace_of(linear).floor_share * progress.enough, UNIT_ROUNDOFF)
        effort = minimise(subproblem, linear, k**SUMMABLE_POWER, floor)
        outer, monitor.sigma = subproblem.outer_residual, sigma
        if progress.is_due(residual := subproblem.gradient_norm + outer):
            error = monitor.observe(subproblem.point(), "alm", sigma).error
            if not math.isfinite(error):
                return
            if not progress.gains(residual, error):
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
