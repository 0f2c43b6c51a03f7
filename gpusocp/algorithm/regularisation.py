"""The regularisation parameters ρ and δ of the interior phase, whose Newton matrix is [P + ρI, A'; A, −(W² + δI)].

They stabilise the factorisation, but add ρ·dx to the dual residual rx and δ·dy to the primal residual ry. So each is
made as large as it can be while that addition is harmless. The rounding in the factorisation is governed by the product
ρδ, and inaccurate linear solves impose a minimum on it. At that minimum, √(ρ/δ) moves towards ‖dy‖/‖dx‖, so that the
variable that moves less is regularised more.

A `BatchScalar` is a number, or an array with one for each problem of a batch. The `scalar_*` functions take both.
"""

from __future__ import annotations

from dataclasses import dataclass

from ..backends.batch_scalars import BatchScalar, any_problem, scalar_max, scalar_min, scalar_sqrt, scalar_where

# The square root of the machine precision is the usual static choice for a quasi-definite matrix with entries near 1.
MAX_WEIGHT = 1e-8
# A smaller weight would be lost in rounding beside such entries.
MIN_WEIGHT = 1e-15
# ρ·dx and δ·dy may be this fraction of their residuals without slowing them.
HARMLESS_FRACTION = 1e-3
# A linear solve is as good as exact if its error, relative to the residuals, is below this.
ACCURATE_SOLVE_ERROR = 1e-3
# It is useless if that error is above this.
FAILED_SOLVE_ERROR = 0.3
# After a useless solve both weights rise by this factor, until their product reaches `MAX_PRODUCT`.
RETRY_FACTOR = 10.0
MAX_PRODUCT = 1e-13
# After accurate solves the minimum on ρδ falls by this factor. A larger fall only returns to the product that failed.
RELAXATION = 3.0
# At that minimum √(ρ/δ) changes by at most this factor in one iteration, since one step says little of the next.
MAX_RATIO_CHANGE = 10.0


@dataclass
class Regularisation:
    """ρ and δ, with the minimum `min_product` on ρδ. A `max_ratio_change` of 1 keeps ρ/δ fixed at that minimum."""

    rho: BatchScalar = MAX_WEIGHT
    delta: BatchScalar = MAX_WEIGHT
    min_product: BatchScalar = 0.0
    max_ratio_change: float = MAX_RATIO_CHANGE

    def increase_after_failure(self, has_failed: BatchScalar) -> bool:
        """Raise both weights where a solve has failed and there is room to, and return whether any rose.

        On True the caller factors and solves again. On False it keeps its solve, or re-raises a failed factorisation.
        """
        rises = has_failed & (self.rho * self.delta < MAX_PRODUCT)
        factor = scalar_where(rises, RETRY_FACTOR, 1.0)
        self.rho = factor * self.rho
        self.delta = factor * self.delta
        self.min_product = scalar_where(rises, self.rho * self.delta, self.min_product)
        return any_problem(rises)

    def adapt(
        self,
        rx_norm: BatchScalar,
        ry_norm: BatchScalar,
        dx_norm: BatchScalar,
        dy_norm: BatchScalar,
        solve_error: BatchScalar,
    ) -> None:
        """Choose the next ρ and δ, from the last step's residuals, direction and relative error of solves.

        `dx_norm` and `dy_norm` must be positive. An accurate solve lowers the minimum on ρδ, and an inaccurate one
        raises it to the product that was used.
        """
        lowered = self.min_product / RELAXATION
        # The minimum is capped where `increase_after_failure` also stops raising the weights.
        raised = scalar_min(scalar_max(self.min_product, self.rho * self.delta), MAX_PRODUCT)
        self.min_product = scalar_where(solve_error < ACCURATE_SOLVE_ERROR, lowered, raised)

        harmless_rho = _harmless_weight(rx_norm / dx_norm)
        harmless_delta = _harmless_weight(ry_norm / dy_norm)
        is_stable = harmless_rho * harmless_delta >= self.min_product

        # Elsewhere ρδ is at its minimum, and the ratio √(ρ/δ) = ‖dy‖/‖dx‖ would make ρ‖dx‖² and δ‖dy‖² equal.
        old_ratio = scalar_sqrt(self.rho / self.delta)
        ratio = scalar_min(dy_norm / dx_norm, self.max_ratio_change * old_ratio)
        ratio = scalar_max(ratio, old_ratio / self.max_ratio_change)
        geometric_mean = scalar_sqrt(self.min_product)
        # At the minimum the weights are not held between `MIN_WEIGHT` and `MAX_WEIGHT`, so that their product is kept.
        self.rho = scalar_where(is_stable, harmless_rho, geometric_mean * ratio)
        self.delta = scalar_where(is_stable, harmless_delta, geometric_mean / ratio)


def _harmless_weight(residual_over_step: BatchScalar) -> BatchScalar:
    return scalar_max(scalar_min(HARMLESS_FRACTION * residual_over_step, MAX_WEIGHT), MIN_WEIGHT)
