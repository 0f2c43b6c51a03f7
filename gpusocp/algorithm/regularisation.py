"""The proximal weights ρ and δ of the interior phase.

Large weights keep the factorisation accurate, but leave ρ·dx and δ·dy in the residuals. So each is as large as it can
be without slowing its residual, and their product, which governs the rounding, stays above what has been seen to fail.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..backends.numbers import Numbers, choose, for_any, larger, root, smaller

# The square root of the machine precision: the usual static choice for a quasi-definite matrix with entries near 1.
LARGEST = 1e-8
SMALLEST = 1e-15
# The share of a residual that its proximal term may be.
HARMLESS_SHARE = 1e-3
# The most that a weight may fall and rise in one iteration, since the step that it is judged by changes too.
FALL, RISE = 100.0, 3.0
# Errors of a linear solve, relative to the residuals: below the first it is as good as exact, above the second useless.
EXACT, USELESS = 1e-3, 0.3
# After a useless solve both weights rise by this factor, until their product reaches the limit.
RETRY_FACTOR = 10.0
LARGEST_PRODUCT = 1e-13


@dataclass
class Regularisation:
    rho: Numbers = LARGEST
    delta: Numbers = LARGEST
    least_product: Numbers = 0.0

    def strengthen(self, has_failed: Numbers) -> bool:
        """Raise both weights where a solve has failed, and return whether there was room to."""
        rises = has_failed & (self.rho * self.delta < LARGEST_PRODUCT)
        factor = choose(rises, RETRY_FACTOR, 1.0)
        self.rho, self.delta = factor * self.rho, factor * self.delta
        self.least_product = choose(rises, self.rho * self.delta, self.least_product)
        return for_any(rises)

    def adapt(self, rho_ratio: Numbers, delta_ratio: Numbers, error: Numbers) -> None:
        """Take ‖residual‖/‖step‖ on each side, and the relative error of the last solves."""
        failing = choose(error > USELESS, RETRY_FACTOR**2, 1.0) * self.rho * self.delta
        raised = smaller(larger(self.least_product, failing), LARGEST_PRODUCT)
        self.least_product = choose(error < EXACT, self.least_product / RETRY_FACTOR**2, raised)
        rho, delta = _next_weight(self.rho, rho_ratio), _next_weight(self.delta, delta_ratio)
        lift = larger(1.0, root(self.least_product / (rho * delta)))
        self.rho, self.delta = lift * rho, lift * delta


def _next_weight(weight: Numbers, ratio: Numbers) -> Numbers:
    harmless = smaller(smaller(HARMLESS_SHARE * ratio, RISE * weight), LARGEST)
    return larger(harmless, weight / FALL, SMALLEST)
