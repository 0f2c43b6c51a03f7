"""Following the augmented Lagrangian: which iterations go before the judge, and how much work is left."""

from __future__ import annotations

import math

from ..linsys import NewtonSolver
from .pace import pace_of

# A cheap iteration is judged once the residual has fallen by this factor, or this many products have been spent...
JUDGED_FALL, JUDGED_PRODUCTS = 30.0, 100
# ...or its error is expected within this factor of the tolerance.
NEAR = 2.0
# Progress has stalled if the error has not halved in this many times the products that it took to get there...
PRODUCT_PATIENCE = 5
# ...but in no fewer than these: finding the active cones can take many while the error stands still.
LEAST_PATIENCE = 20_000
# A forecast is at most this many times the work so far: a residual can stand still for a while and then fall.
LONGEST_FORECAST = 20.0


class Progress:
    """The subproblem's residual comes free, and the judge's error is roughly proportional to it."""

    def __init__(self, linear: NewtonSolver, tol: float) -> None:
        self._linear, self._meter = linear, linear.meter
        self._least_error, self._idle, linear.work_left = math.inf, 0, 0.0
        self._residual = math.inf  # at the last judged iteration
        self._trail: list[tuple[int, float]] = []  # the products so far and the least residual, at each iteration
        self._first = self._judged_at = self._gained_at = self._meter.products
        self.enough = pace_of(linear).floor_share * tol  # the residual at which the error should reach `tol`

    def add(self, residual: float) -> None:
        """Take an iteration, and tell the linear solver what is left at the rate of the later half of the work."""
        self._idle += 1
        spent, least = (
            self._meter.products - self._first,
            min(residual, self._trail[-1][1] if self._trail else residual),
        )
        earlier = next((entry for entry in reversed(self._trail) if 2 * entry[0] <= spent), None)
        self._trail.append((spent, least))
        if earlier and spent and least > self.enough > 0:
            rate = math.log(earlier[1] / least) / (1.0 - earlier[0] / spent)
            digits = math.log(least / self.enough)
            self._linear.work_left = digits / max(rate, digits / LONGEST_FORECAST)

    def is_due(self, residual: float) -> bool:
        return (
            self._linear.is_direct
            or not max(self._residual / JUDGED_FALL, NEAR * self.enough) < residual < math.inf
            or self._meter.products >= self._judged_at + JUDGED_PRODUCTS
        )

    def gains(self, residual: float, error: float, tol: float) -> bool:
        """Take a judged iteration, and return whether it has halved the error."""
        self._residual, self._judged_at = residual, self._meter.products
        self.enough = residual * tol / max(error, tol)
        if not error < 0.5 * self._least_error:
            return False
        self._least_error, self._idle, self._gained_at = error, 0, self._judged_at
        return True

    def has_stalled(self) -> bool:
        patience = max(PRODUCT_PATIENCE * (self._gained_at - self._first), LEAST_PATIENCE)
        is_spent = not self._linear.is_direct and self._meter.products > self._gained_at + patience
        return is_spent or self._idle >= pace_of(self._linear).patience
