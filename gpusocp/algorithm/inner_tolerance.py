"""Following the augmented Lagrangian method: how far to solve a subproblem, when to check it, and the work left.

Two measures of an iterate cost nothing: the norm of the subproblem's *gradient*, which bounds the dual residual, and
the *outer residual*, the length of the outer step, which bounds the primal residual. The *error* that the termination
check returns costs several products, and must fall below `tol`. It is roughly proportional to the other two, so each
check tells how small they must become.

Work is counted in *products*: pairs of products with A and A'. `Inexactness` holds the tuned parameters, which differ
for factored (`is_direct`) and matrix-free Newton steps. σ is the penalty, and y the multiplier. The *targets* are the
gradient and the outer residual at which the error is expected to reach `tol`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..linsys import NewtonSolver
from .inexactness import inexactness_of
from .monitor import Monitor
from .subproblem import UNIT_ROUNDOFF, AlmSubproblem
from .termination.measurements import TerminationInfo

# The inner tolerances must have a finite sum for the method to converge, so the k-th is at most k to this power.
SUMMABLE_POWER = -1.5
# A matrix-free iteration is checked once the error is expected to have fallen by this factor,
CHECK_AFTER_DECREASE = 30.0
# or to be within this factor of the tolerance,
CHECK_NEAR_TOLERANCE = 2.0
# or else after this many products, so that a stall is noticed.
CHECK_AFTER_PRODUCTS = 100
# Progress has stalled if the error has not halved in this many times the products that it took to get there.
PRODUCT_PATIENCE = 5
# But it gets at least this many products, since finding the active cones can take many while the error stands still.
MIN_PATIENCE_PRODUCTS = 100_000
# A forecast lies within this factor of the work so far, since a residual can stand still for a while and then fall.
FORECAST_RANGE = 20.0


class _Progress(NamedTuple):
    """The state after one outer iteration."""

    products: int  # spent since the method began
    least_outer_residual: float  # over the iterations so far


class InnerTolerance:
    """Chooses the tolerances of one run of the method from its progress so far. `monitor` holds the present `tol`."""

    def __init__(self, newton_solver: NewtonSolver, monitor: Monitor) -> None:
        self._newton_solver = newton_solver
        self._monitor = monitor
        self._stats = newton_solver.stats
        self._history: list[_Progress] = []
        self._products_at_start = self._stats.products
        self._products_at_last_check = self._stats.products
        self._products_at_last_halving = self._stats.products
        self._iterations_since_halving = 0
        self._last_error = math.inf
        self._error_at_last_halving = math.inf
        # Both targets are guesses until the first `record_check` replaces them.
        self._target_gradient = inexactness_of(newton_solver).min_tol_fraction * monitor.tol
        self._target_outer_residual = self._target_gradient
        newton_solver.remaining_work_ratio = 0.0  # the forecast of `record_outer_residual`, of which there is none yet

    def gradient_tolerance(self, subproblem: AlmSubproblem) -> float:
        """Return the norm of the gradient at which the subproblem of outer iteration k counts as solved.

        It is a multiple of min(outer residual, k^−1.5). These play the parts of the relative and the summable stopping
        criteria in section 3 of Liang, Sun and Toh. `final_tolerance`, a fraction of the gradient's target, is the
        least that is asked of factored steps. Matrix-free steps get exactly that once the outer residual has met its
        own target, and until then have only the unit roundoff as a floor.
        """
        inexactness = inexactness_of(self._newton_solver)
        outer_residual = subproblem.outer_residual
        summable_bound = (len(self._history) + 1) ** SUMMABLE_POWER
        tolerance = inexactness.inner_tol_factor * min(outer_residual, summable_bound)
        final_tolerance = max(inexactness.min_tol_fraction * self._target_gradient, UNIT_ROUNDOFF)
        if self._newton_solver.is_direct:
            return max(tolerance, final_tolerance)
        if outer_residual <= self._target_outer_residual:
            return final_tolerance  # only the gradient still keeps the point from passing
        # Until then the gradient only has to be small beside the step of y, which grows with σ. So the
        # tolerance grows with √σ, once σ is above `loosening_penalty`.
        loosening = math.sqrt(max(subproblem.sigma / inexactness.loosening_penalty, 1.0))
        return max(tolerance * loosening, UNIT_ROUNDOFF)

    def record_outer_residual(self, outer_residual: float) -> None:
        """Record an outer iteration, and give the Newton solver a forecast of the work that is left.

        An adaptive solver uses it to decide whether a factorisation would still pay. The forecast is a multiple of the
        work so far, and assumes that log(outer residual) goes on falling as it did in the later half of that work.
        """
        self._iterations_since_halving += 1
        products = self._stats.products - self._products_at_start
        least = outer_residual
        if self._history:
            least = min(outer_residual, self._history[-1].least_outer_residual)
        # The last iteration that ended within the first half of the work.
        halfway = next((entry for entry in reversed(self._history) if 2 * entry.products < products), None)
        self._history.append(_Progress(products, least))
        if halfway is None:
            return

        # The target is 0, and has no logarithm, if a check found an outer residual of exactly 0.
        if least > self._target_outer_residual > 0:
            work_fraction = 1 - halfway.products / products
            decrease_per_work = math.log(halfway.least_outer_residual / least) / work_fraction
            decrease_needed = math.log(least / self._target_outer_residual)
            # This is needed/rate, capped at `FORECAST_RANGE` in a form that allows a rate of 0.
            forecast = decrease_needed / max(decrease_per_work, decrease_needed / FORECAST_RANGE)
        else:
            forecast = 1 / FORECAST_RANGE  # the target is met, so little work is left
        self._newton_solver.remaining_work_ratio = forecast

    def is_check_due(self, subproblem: AlmSubproblem) -> bool:
        """Return whether to make the termination check, which costs as much as several Krylov steps."""
        if self._newton_solver.is_direct:
            return True  # beside a factorisation the check is cheap
        if self._stats.products >= self._products_at_last_check + CHECK_AFTER_PRODUCTS:
            return True
        gradient = subproblem.gradient_norm
        outer_residual = subproblem.outer_residual
        if not math.isfinite(gradient + outer_residual):
            return True  # so that the overflow ends the run
        # The error should now be at most this multiple of `tol` for the check to be worth its cost.
        factor = max(CHECK_NEAR_TOLERANCE, self._last_error / self._monitor.tol / CHECK_AFTER_DECREASE)
        is_too_early = (
            gradient > factor * self._target_gradient or outer_residual > factor * self._target_outer_residual
        )
        return not is_too_early

    def record_check(self, subproblem: AlmSubproblem, info: TerminationInfo) -> bool:
        """Update the targets from a termination check, by proportion. Return whether the error has halved.

        That is since its last halving. If it has not, the caller tests the outer step as a sign of infeasibility.
        """
        tol = self._monitor.tol
        outer_residual = subproblem.outer_residual
        # The dual residual includes the proximal term, which the outer residual bounds, so it is compared with this
        # sum.
        total = subproblem.gradient_norm + outer_residual
        self._last_error = info.error
        self._products_at_last_check = self._stats.products

        # These are the relative residuals of Ax + s = b and of Px + q + A'y = 0.
        row_residual, column_residual = self._monitor.row_and_column_residuals(info)
        is_error_a_residual = max(row_residual, column_residual) >= info.error
        if not self._newton_solver.is_direct and is_error_a_residual and min(row_residual, column_residual) > 0:
            # The error is then one of these two, and says nothing against the other, so each gets its own target.
            # Factored steps need only one, since their tolerance and their checks ignore the outer residual's.
            self._target_gradient = total * tol / column_residual
            self._target_outer_residual = outer_residual * tol / row_residual
        else:
            # Otherwise one target serves both: their sum must fall by the same factor as the error.
            # An error that is below `tol` already, or is 0, keeps the target at the present sum.
            self._target_gradient = total * tol / max(info.error, tol)
            self._target_outer_residual = self._target_gradient

        has_halved = info.error < 0.5 * self._error_at_last_halving
        if has_halved:
            self._error_at_last_halving = info.error
            self._products_at_last_halving = self._products_at_last_check
            self._iterations_since_halving = 0
        return has_halved

    def has_stalled(self) -> bool:
        """Return whether the error has not halved for too many iterations or, if matrix-free, too many products."""
        if self._iterations_since_halving >= inexactness_of(self._newton_solver).stall_iterations:
            return True
        useful_products = self._products_at_last_halving - self._products_at_start
        patience = max(PRODUCT_PATIENCE * useful_products, MIN_PATIENCE_PRODUCTS)
        return not self._newton_solver.is_direct and self._stats.products > self._products_at_last_halving + patience
