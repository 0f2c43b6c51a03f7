"""Following the augmented Lagrangian: how far to solve a subproblem, when to judge it, and how much work is left.

A subproblem's gradient and outer residual come free. The judge's errors are roughly proportional to them, so each
verdict tells how small they must become.
"""

from __future__ import annotations

import math

from ..linsys import NewtonSolver
from .monitor import Monitor
from .pace import pace_of
from .subproblem import UNIT_ROUNDOFF, Subproblem
from .termination import Verdict

# The inner tolerances must have a finite sum for the method to converge, so the k-th is at most k to this power.
SUMMABLE_POWER = -1.5
# A cheap iteration is judged once the error is expected to have fallen by this factor, or to be within this factor of
# the tolerance, and otherwise after this many products.
JUDGED_FALL, NEAR, JUDGED_PRODUCTS = 30.0, 2.0, 100
# Progress has stalled if the error has not halved in this many times the products that it took to get there...
PRODUCT_PATIENCE = 5
# ...but in no fewer than these: finding the active cones can take many while the error stands still.
LEAST_PATIENCE = 100_000
# A forecast lies within this factor of the work so far: a residual can stand still for a while and then fall.
FORECAST_RANGE = 20.0


class Tracker:
    def __init__(self, linear: NewtonSolver, monitor: Monitor) -> None:
        self._linear, self._monitor, self._meter = linear, monitor, linear.meter
        self._first = self._judged_at = self._gained_at = self._meter.products
        self._error = self._least_error = math.inf
        self._idle, linear.work_left = 0, 0.0
        self._trail: list[tuple[int, float]] = []  # at each iteration, the products and the least outer residual so far
        # The gradient and the outer residual at which the error should reach the tolerance.
        self._enough_gradient = self._enough_outer = pace_of(linear).floor_share * monitor.tol

    def target(self, subproblem: Subproblem) -> float:
        """Return the gradient at which the subproblem counts as solved."""
        pace, outer = pace_of(self._linear), subproblem.outer_residual
        floor = max(pace.floor_share * self._enough_gradient, UNIT_ROUNDOFF)
        share = pace.inner_share * min(outer, (len(self._trail) + 1) ** SUMMABLE_POWER)
        if self._linear.is_direct:
            return max(share, floor)
        if outer <= self._enough_outer:
            return floor
        # Until then the gradient only has to be small beside the step of y, which grows with σ.
        return max(share * math.sqrt(max(subproblem.sigma / pace.loose_penalty, 1.0)), UNIT_ROUNDOFF)

    def add(self, outer: float) -> None:
        """Take an iteration, and tell the linear solver what is left at the rate of the later half of the work."""
        self._idle += 1
        spent, least = self._meter.products - self._first, min([outer, *(entry[1] for entry in self._trail[-1:])])
        earlier = next((entry for entry in reversed(self._trail) if 2 * entry[0] < spent), None)
        self._trail.append((spent, least))
        if earlier and least > self._enough_outer > 0:
            rate, digits = math.log(earlier[1] / least) / (1 - earlier[0] / spent), math.log(least / self._enough_outer)
            self._linear.work_left = digits / max(rate, digits / FORECAST_RANGE)
        elif earlier:
            self._linear.work_left = 1 / FORECAST_RANGE

    def is_due(self, subproblem: Subproblem) -> bool:
        """Whether the iteration should go before the judge, which costs as much as several Krylov steps."""
        if self._linear.is_direct or self._meter.products >= self._judged_at + JUDGED_PRODUCTS:
            return True
        factor = max(NEAR, self._error / self._monitor.tol / JUDGED_FALL)
        gradient, outer = subproblem.gradient_norm, subproblem.outer_residual
        return not math.isfinite(gradient + outer) or not (
            gradient > factor * self._enough_gradient or outer > factor * self._enough_outer
        )

    def gains(self, subproblem: Subproblem, verdict: Verdict) -> bool:
        """Take a judged iteration, and return whether it has halved the error."""
        tol, outer = self._monitor.tol, subproblem.outer_residual
        self._error, self._judged_at, both = verdict.error, self._meter.products, subproblem.gradient_norm + outer
        self._enough_gradient = self._enough_outer = both * tol / max(verdict.error, tol)
        rows, columns = self._monitor.sides(verdict)
        if not self._linear.is_direct and max(rows, columns) >= verdict.error and min(rows, columns) > 0:
            # The error is that of one side, so it says nothing against the other.
            self._enough_gradient, self._enough_outer = both * tol / columns, outer * tol / rows
        if not verdict.error < 0.5 * self._least_error:
            return False
        self._least_error, self._idle, self._gained_at = verdict.error, 0, self._judged_at
        return True

    def has_stalled(self) -> bool:
        patience = max(PRODUCT_PATIENCE * (self._gained_at - self._first), LEAST_PATIENCE)
        is_spent = not self._linear.is_direct and self._meter.products > self._gained_at + patience
        return is_spent or self._idle >= pace_of(self._linear).patience
