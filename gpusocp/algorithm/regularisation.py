"""The proximal weights ρ and δ of the interior phase.

Large weights keep the factorisation accurate, but leave ρ·dx and δ·dy in the residuals. So each is as large as it can
be without slowing its residual, and their product, which governs the rounding, stays above what has been seen to fail.
"""

from __future__ import annotations

import math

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


class Regularisation:
    def __init__(self) -> None:
        self.rho = self.delta = LARGEST
        self._least_product = 0.0

    def strengthen(self) -> bool:
        """Raise both weights after a failed solve, and return whether there was room to."""
        if self.rho * self.delta >= LARGEST_PRODUCT:
            return False
        self.rho *= RETRY_FACTOR
        self.delta *= RETRY_FACTOR
        self._least_product = self.rho * self.delta
        return True

    def adapt(self, rho_ratio: float, delta_ratio: float, error: float) -> None:
        """Take ‖residual‖/‖step‖ on each side, and the relative error of the last solves."""
        if error < EXACT:
            self._least_product /= RETRY_FACTOR**2
        else:
            margin = RETRY_FACTOR**2 if error > USELESS else 1.0
            self._least_product = min(max(self._least_product, margin * self.rho * self.delta), LARGEST_PRODUCT)
        rho, delta = (
            max(min(HARMLESS_SHARE * ratio, RISE * weight, LARGEST), weight / FALL, SMALLEST)
            for weight, ratio in ((self.rho, rho_ratio), (self.delta, delta_ratio))
        )
        lift = max(1.0, math.sqrt(self._least_product / (rho * delta)))
        self.rho, self.delta = lift * rho, lift * delta
