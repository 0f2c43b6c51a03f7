"""The objective of a Lasso, and the lower bound on it that any dual point u gives.

The dual objective is y'u − ½‖u‖², or for the square root y'u with ‖u‖ ≤ 1. A group's pressure ‖X_g'u‖ must not exceed
α·v. With a ridge it may, at the price of excess²/(2·ridge).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...backends import Array
from .penalty import Penalty

# With a ridge, Newton's method finds the best multiple of u. It is exact once it has the right groups in excess.
MULTIPLE_STEPS = 30


class PrimalSummary(NamedTuple):
    """Coefficients, with all that is needed to value them at any α."""

    coefficients: Array
    residual_norm2: float
    penalty_value: float  # what α multiplies
    ridge_term: float


class DualSummary(NamedTuple):
    """All that is needed to bound the objective at any α by a multiple of u."""

    scores: Array  # each group's pressure over its weight, and 0 if it has no weight
    dual_norm: float  # of the scores
    unpenalised_norm2: float  # the squared pressure on the groups without a weight
    u_norm2: float  # ‖u‖²
    y_dot_u: float  # y'u


class LassoObjective(NamedTuple):
    alpha: float
    square_root: bool
    penalty: Penalty

    def summarise_primal(self, coefficients: Array, residual_norm2: float) -> PrimalSummary:
        penalty = self.penalty
        ridge_term = penalty.ridge and 0.5 * penalty.ridge * float(coefficients @ coefficients)
        return PrimalSummary(
            coefficients, residual_norm2, float(penalty.weights @ penalty.group_norms(coefficients)), ridge_term
        )

    def primal_value(self, fit: PrimalSummary) -> float:
        loss = math.sqrt(fit.residual_norm2) if self.square_root else 0.5 * fit.residual_norm2
        return float(loss + self.alpha * fit.penalty_value + fit.ridge_term)

    def summarise_dual(self, Xtu: Array, squared: float, y_dot_u: float) -> DualSummary:
        """Summarise a dual point, given X'u, ‖u‖² and y'u."""
        scores = self.penalty.group_dual_norms(Xtu)
        free = self.penalty.unpenalised
        unpenalised_norm2 = float((scores[free] ** 2).sum()) if len(free) else 0.0
        scores = self.penalty.divide_by_weights(scores)
        return DualSummary(scores, float(scores.max()), unpenalised_norm2, float(squared), float(y_dot_u))

    def compact_dual(self, dual: DualSummary) -> DualSummary:
        """Return only what `rescaled_dual_objective` reads, since the scores are as many as the features."""
        return dual if self.penalty.ridge else dual._replace(scores=None)

    def discount_rounding(self, Xtu: Array, rounding: Array, coefficients: Array) -> tuple[Array, float]:
        """Remove any excess pressure that is within the slopes' rounding. Return them, and what that takes from y'u.

        No computed slope is exactly 0, or exactly α where that is tiny beside its column. Moving each slope Xⱼ'u by eⱼ
        moves the optimum by at most Σ eⱼ·|wⱼ|, so the bound gives up that much. No slope is moved by more than its own
        rounding, which a long column thus cannot lend to a short one of its group.
        """
        penalty = self.penalty
        sizes = np.maximum(Xtu, 0.0) if penalty.positive else np.abs(Xtu)
        allowed = np.minimum(sizes, rounding)
        dual_norms = penalty.group_norms(sizes)
        excess = np.maximum(dual_norms - self.alpha * penalty.weights, 0.0)
        relief = dual_norms - penalty.group_norms(sizes - allowed)
        # A norm is convex, so a share of the allowed move brings at least that share of the relief.
        shares = np.where(excess < relief, excess / relief, excess > 0)
        moves = allowed * penalty.broadcast_to_features(shares)
        return Xtu - np.sign(Xtu) * moves, float(moves @ np.abs(coefficients))

    def rescaled_dual_objective(self, dual: DualSummary) -> tuple[float, float]:
        """Return the best lower bound from a multiple of u, and that multiple."""
        if not (dual.y_dot_u > 0 and dual.u_norm2 > 0 and math.isfinite(dual.dual_norm)):
            return 0.0, 0.0
        curvature = 0.0 if self.square_root else dual.u_norm2
        multiple, price = dual.y_dot_u / curvature if curvature else dual.u_norm2**-0.5, 0.0
        if self.penalty.ridge:
            multiple, price = self._with_ridge(dual, multiple, curvature)
        elif dual.unpenalised_norm2:
            return 0.0, 0.0
        elif multiple * dual.dual_norm > self.alpha:
            multiple = self.alpha / dual.dual_norm
        return max(multiple * (dual.y_dot_u - 0.5 * multiple * curvature) - price, 0.0), multiple

    def _with_ridge(self, dual: DualSummary, multiple: float, curvature: float) -> tuple[float, float]:
        """Return the best multiple up to the given one, and the price of its excess pressures."""
        ridge, over = self.penalty.ridge, np.flatnonzero(multiple * dual.scores > self.alpha)
        dual_norms, limits = (self.penalty.weights[over] * part for part in (dual.scores[over], self.alpha))
        for _ in range(MULTIPLE_STEPS):
            pushing = dual_norms * (multiple * dual_norms > limits)
            stiffness = ridge * curvature + dual.unpenalised_norm2 + float(pushing @ pushing)
            pull = ridge * dual.y_dot_u + float(pushing @ limits)
            if not pull < multiple * stiffness or multiple == pull / stiffness:
                break
            multiple = pull / stiffness
        excess = np.maximum(multiple * dual_norms - limits, 0.0)
        return multiple, (float(excess @ excess) + multiple**2 * dual.unpenalised_norm2) / (2 * ridge)
