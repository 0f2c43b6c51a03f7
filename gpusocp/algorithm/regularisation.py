"""The proximal weights ρ and δ of the interior phase.

Large weights keep the factorisation accurate, but leave ρ·dx and δ·dy in the residuals. So each is as large as it can
be without slowing its residual, and their product, which governs the rounding, stays above what has been seen to fail.
Where both cannot be had, the product goes to the side that has come to rest, so that the other can still travel.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..backends.numbers import Numbers, choose, for_any, larger, root, smaller

# The square root of the machine precision: the usual static choice for a quasi-definite matrix with entries near 1.
LARGEST = 1e-8
SMALLEST = 1e-15
# The share of a residual that its proximal term may be.
HARMLESS_SHARE = 1e-3
# Errors of a linear solve, relative to the residuals: below the first it is as good as exact, above the second useless.
EXACT, USELESS = 1e-3, 0.3
# After a useless solve both weights rise by this factor, until their product reaches the limit.
RETRY_FACTOR = 10.0
LARGEST_PRODUCT = 1e-13
# After exact solves the least product falls by this. A larger fall only returns to the product that failed.
RELAXATION = 3.0
# The most that √(ρ/δ) changes in one iteration at the least product, since one step says little of the next.
MOST_TILTING = 10.0


@dataclass
class Regularisation:
    rho: Numbers = LARGEST
    delta: Numbers = LARGEST
    least_product: Numbers = 0.0
    tilting: float = MOST_TILTING  # 1 leaves ρ/δ as it is at the least product

    def strengthen(self, has_failed: Numbers) -> bool:
        """Raise both weights where a solve has failed, and return whether there was room to."""
        rises = has_failed & (self.rho * self.delta < LARGEST_PRODUCT)
        factor = choose(rises, RETRY_FACTOR, 1.0)
        self.rho, self.delta = factor * self.rho, factor * self.delta
        self.least_product = choose(rises, self.rho * self.delta, self.least_product)
        return for_any(rises)

    def adapt(self, residuals: tuple[Numbers, Numbers], moves: tuple[Numbers, Numbers], error: Numbers) -> None:
        """Take the norms of the residuals and of the step, for x and for y, and the relative error of the solves."""
        raised = smaller(larger(self.least_product, self.rho * self.delta), LARGEST_PRODUCT)
        self.least_product = choose(error < EXACT, self.least_product / RELAXATION, raised)
        rho, delta = _harmless(residuals[0] / moves[0]), _harmless(residuals[1] / moves[1])
        # This tilt makes ρ‖dx‖² and δ‖dy‖² equal.
        tilt, mean = root(self.rho / self.delta), root(self.least_product)
        tilt = larger(smaller(moves[1] / moves[0], self.tilting * tilt), tilt / self.tilting)
        is_safe = rho * delta >= self.least_product
        self.rho, self.delta = choose(is_safe, rho, mean * tilt), choose(is_safe, delta, mean / tilt)


def _harmless(ratio: Numbers) -> Numbers:
    return larger(smaller(HARMLESS_SHARE * ratio, LARGEST), SMALLEST)
