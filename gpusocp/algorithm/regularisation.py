"""The proximal weights ρ and δ of the interior phase.

Large weights keep the factorisation accurate, but leave ρ·dx and δ·dy in the residuals. So each is as large as it can
be without slowing its residual, and their product, which governs the rounding, stays above what has been seen to fail.
Where both cannot be had, the product goes to the side that has come to rest, so that the other can still travel.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..backends.batch_scalars import BatchScalar, any_problem, scalar_max, scalar_min, scalar_sqrt, scalar_where

# The square root of the machine precision: the usual static choice for a quasi-definite matrix with entries near 1.
LARGEST = 1e-8
SMALLEST = 1e-15
# The share of a residual that its proximal term may be.
HARMLESS_SHARE = 1e-3
# Errors of a linear solve, relative to the residuals: below the first it is as good as exact, above the second useless.
ACCURATE_SOLVE_ERROR, FAILED_SOLVE_ERROR = 1e-3, 0.3
# After a useless solve both weights rise by this factor, until their product reaches the limit.
RETRY_FACTOR = 10.0
LARGEST_PRODUCT = 1e-13
# After exact solves the least product falls by this. A larger fall only returns to the product that failed.
RELAXATION = 3.0
# The most that √(ρ/δ) changes in one iteration at the least product, since one step says little of the next.
MAX_RATIO_CHANGE = 10.0


@dataclass
class Regularisation:
    rho: BatchScalar = LARGEST
    delta: BatchScalar = LARGEST
    least_product: BatchScalar = 0.0
    max_ratio_change: float = MAX_RATIO_CHANGE  # 1 leaves ρ/δ as it is at the least product

    def increase_after_failure(self, has_failed: BatchScalar) -> bool:
        """Raise both weights where a solve has failed, and return whether there was room to."""
        rises = has_failed & (self.rho * self.delta < LARGEST_PRODUCT)
        factor = scalar_where(rises, RETRY_FACTOR, 1.0)
        self.rho, self.delta = factor * self.rho, factor * self.delta
        self.least_product = scalar_where(rises, self.rho * self.delta, self.least_product)
        return any_problem(rises)

    def adapt(
        self, residuals: tuple[BatchScalar, BatchScalar], moves: tuple[BatchScalar, BatchScalar], error: BatchScalar
    ) -> None:
        """Take the norms of the residuals and of the step, for x and for y, and the relative error of the solves."""
        raised = scalar_min(scalar_max(self.least_product, self.rho * self.delta), LARGEST_PRODUCT)
        self.least_product = scalar_where(error < ACCURATE_SOLVE_ERROR, self.least_product / RELAXATION, raised)
        rho, delta = _harmless(residuals[0] / moves[0]), _harmless(residuals[1] / moves[1])
        # This tilt makes ρ‖dx‖² and δ‖dy‖² equal.
        sqrt_rho_over_delta, mean = scalar_sqrt(self.rho / self.delta), scalar_sqrt(self.least_product)
        sqrt_rho_over_delta = scalar_max(
            scalar_min(moves[1] / moves[0], self.max_ratio_change * sqrt_rho_over_delta),
            sqrt_rho_over_delta / self.max_ratio_change,
        )
        is_safe = rho * delta >= self.least_product
        self.rho, self.delta = (
            scalar_where(is_safe, rho, mean * sqrt_rho_over_delta),
            scalar_where(is_safe, delta, mean / sqrt_rho_over_delta),
        )


def _harmless(ratio: BatchScalar) -> BatchScalar:
    return scalar_max(scalar_min(HARMLESS_SHARE * ratio, LARGEST), SMALLEST)
