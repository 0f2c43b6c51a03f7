"""Following the augmented Lagrangian: how far to solve a subproblem, when to judge it, and how much work is left.

A subproblem's gradient and outer residual come free. The judge's errors are roughly proportional to them, so each
verdict tells how small they must become.
"""

from __future__ import annotations

import math

from ..linsys import NewtonSolver
from .inexactness import inexactness_of
from .monitor import Monitor
from .subproblem import UNIT_ROUNDOFF, AlmSubproblem
from .termination.check import TerminationInfo

# The inner tolerances must have a finite sum for the method to converge, so the k-th is at most k to this power.
SUMMABLE_POWER = -1.5
# A cheap iteration is judged once the error is expected to have fallen by this factor, or to be within this factor of
# the tolerance, and otherwise after this many products.
CHECK_AFTER_DECREASE, NEAR, CHECK_AFTER_PRODUCTS = 30.0, 2.0, 100
# Progress has stalled if the error has not halved in this many times the products that it took to get there...
PRODUCT_PATIENCE = 5
# ...but in no fewer than these: finding the active cones can take many while the error stands still.
LEAST_PATIENCE = 100_000
# A forecast lies within this factor of the work so far: a residual can stand still for a while and then fall.
FORECAST_RANGE = 20.0


class InnerTolerance:
    def __init__(self, newton_solver: NewtonSolver, monitor: Monitor) -> None:
        self._newton_solver, self._monitor, self._stats = newton_solver, monitor, newton_solver.stats
        self._first = self._checked_at = self._gained_at = self._stats.products
        self._error = self._least_error = math.inf
        self._idle, newton_solver.remaining_work_ratio = 0, 0.0
        self._trail: list[tuple[int, float]] = []  # at each iteration, the products and the least outer residual so far
        # The gradient and the outer residual at which the error should reach the tolerance.
        self._enough_gradient = self._enough_outer = inexactness_of(newton_solver).min_tol_fraction * monitor.tol

    def gradient_tolerance(self, subproblem: AlmSubproblem) -> float:
        """Return the gradient at which the subproblem counts as solved."""
        inexactness, outer = inexactness_of(self._newton_solver), subproblem.outer_residual
        floor = max(inexactness.min_tol_fraction * self._enough_gradient, UNIT_ROUNDOFF)
        share = inexactness.inner_tol_factor * min(outer, (len(self._trail) + 1) ** SUMMABLE_POWER)
        if self._newton_solver.is_direct:
            return max(share, floor)
        if outer <= self._enough_outer:
            return floor
        # Until then the gradient only has to be small beside the step of y, which grows with σ.
        return max(share * math.sqrt(max(subproblem.sigma / inexactness.loosening_penalty, 1.0)), UNIT_ROUNDOFF)

    def record_outer_residual(self, outer: float) -> None:
        """Take an iteration, and tell the linear solver what is left at the rate of the later half of the work."""
        self._idle += 1
        spent, least = self._stats.products - self._first, min([outer, *(entry[1] for entry in self._trail[-1:])])
        earlier = next((entry for entry in reversed(self._trail) if 2 * entry[0] < spent), None)
        self._trail.append((spent, least))
        if earlier and least > self._enough_outer > 0:
            rate, digits = math.log(earlier[1] / least) / (1 - earlier[0] / spent), math.log(least / self._enough_outer)
            self._newton_solver.remaining_work_ratio = digits / max(rate, digits / FORECAST_RANGE)
        elif earlier:
            self._newton_solver.remaining_work_ratio = 1 / FORECAST_RANGE

    def is_check_due(self, subproblem: AlmSubproblem) -> bool:
        """Whether the iteration should go before the judge, which costs as much as several Krylov steps."""
        if self._newton_solver.is_direct or self._stats.products >= self._checked_at + CHECK_AFTER_PRODUCTS:
            return True
        factor = max(NEAR, self._error / self._monitor.tol / CHECK_AFTER_DECREASE)
        gradient, outer = subproblem.gradient_norm, subproblem.outer_residual
        return not math.isfinite(gradient + outer) or not (
            gradient > factor * self._enough_gradient or outer > factor * self._enough_outer
        )

    def record_check(self, subproblem: AlmSubproblem, info: TerminationInfo) -> bool:
        """Take a judged iteration, and return whether it has halved the error."""
        tol, outer = self._monitor.tol, subproblem.outer_residual
        self._error, self._checked_at, both = info.error, self._stats.products, subproblem.gradient_norm + outer
        self._enough_gradient = self._enough_outer = both * tol / max(info.error, tol)
        rows, columns = self._monitor.row_and_column_residuals(info)
        if not self._newton_solver.is_direct and max(rows, columns) >= info.error and min(rows, columns) > 0:
            # The error is that of one side, so it says nothing against the other.
            self._enough_gradient, self._enough_outer = both * tol / columns, outer * tol / rows
        if not info.error < 0.5 * self._least_error:
            return False
        self._least_error, self._idle, self._gained_at = info.error, 0, self._checked_at
        return True

    def has_stalled(self) -> bool:
        patience = max(PRODUCT_PATIENCE * (self._gained_at - self._first), LEAST_PATIENCE)
        is_spent = not self._newton_solver.is_direct and self._stats.products > self._gained_at + patience
        return is_spent or self._idle >= inexactness_of(self._newton_solver).stall_iterations
