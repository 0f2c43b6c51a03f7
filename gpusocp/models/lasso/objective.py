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


class Fit(NamedTuple):
    """Coefficients, with all that is needed to value them at any α."""

    coefficients: Array
    residual_squared: float
    size: float  # what α multiplies
    ridge_term: float


class Dual(NamedTuple):
    """All that is needed to bound the objective at any α by a multiple of u."""

    scores: Array  # each group's pressure over its weight, and 0 if it has no weight
    largest: float  # of the scores
    unpenalised_squared: float  # the squared pressure on the groups without a weight
    squared: float  # ‖u‖²
    alignment: float  # y'u


class Objective(NamedTuple):
    alpha: float
    square_root: bool
    penalty: Penalty

    def fit(self, coefficients: Array, residual_squared: float) -> Fit:
        penalty = self.penalty
        ridge_term = penalty.ridge and 0.5 * penalty.ridge * float(coefficients @ coefficients)
        return Fit(coefficients, residual_squared, float(penalty.weights @ penalty.norms(coefficients)), ridge_term)

    def value(self, fit: Fit) -> float:
        loss = math.sqrt(fit.residual_squared) if self.square_root else 0.5 * fit.residual_squared
        return float(loss + self.alpha * fit.size + fit.ridge_term)

    def dual(self, slopes: Array, squared: float, alignment: float) -> Dual:
        """Summarise a dual point, given X'u, ‖u‖² and y'u."""
        scores = self.penalty.pressures(slopes)
        free = self.penalty.unpenalised
        unpenalised_squared = float((scores[free] ** 2).sum()) if len(free) else 0.0
        scores = self.penalty.per_weight(scores)
        return Dual(scores, float(scores.max()), unpenalised_squared, float(squared), float(alignment))

    def for_keeping(self, dual: Dual) -> Dual:
        """Return only what `bound` reads, since the scores are as many as the features."""
        return dual if self.penalty.ridge else dual._replace(scores=None)

    def forgive(self, slopes: Array, rounding: Array, coefficients: Array) -> tuple[Array, float]:
        """Remove any excess pressure that is within the slopes' rounding. Return them, and what that takes from y'u.

        No computed slope is exactly 0, or exactly α where that is tiny beside its column. Moving each slope Xⱼ'u by eⱼ
        moves the optimum by at most Σ eⱼ·|wⱼ|, so the bound gives up that much. No slope is moved by more than its own
        rounding, which a long column thus cannot lend to a short one of its group.
        """
        penalty = self.penalty
        sizes = np.maximum(slopes, 0.0) if penalty.positive else np.abs(slopes)
        allowed = np.minimum(sizes, rounding)
        pressures = penalty.norms(sizes)
        excess = np.maximum(pressures - self.alpha * penalty.weights, 0.0)
        relief = pressures - penalty.norms(sizes - allowed)
        # A norm is convex, so a share of the allowed move brings at least that share of the relief.
        shares = np.where(excess < relief, excess / relief, excess > 0)
        moves = allowed * penalty.spread(shares)
        return slopes - np.sign(slopes) * moves, float(moves @ np.abs(coefficients))

    def bound(self, dual: Dual) -> tuple[float, float]:
        """Return the best lower bound from a multiple of u, and that multiple."""
        if not (dual.alignment > 0 and dual.squared > 0 and math.isfinite(dual.largest)):
            return 0.0, 0.0
        curvature = 0.0 if self.square_root else dual.squared
        multiple, price = dual.alignment / curvature if curvature else dual.squared**-0.5, 0.0
        if self.penalty.ridge:
            multiple, price = self._with_ridge(dual, multiple, curvature)
        elif dual.unpenalised_squared:
            return 0.0, 0.0
        elif multiple * dual.largest > self.alpha:
            multiple = self.alpha / dual.largest
        return max(multiple * (dual.alignment - 0.5 * multiple * curvature) - price, 0.0), multiple

    def _with_ridge(self, dual: Dual, multiple: float, curvature: float) -> tuple[float, float]:
        """Return the best multiple up to the given one, and the price of its excess pressures."""
        ridge, over = self.penalty.ridge, np.flatnonzero(multiple * dual.scores > self.alpha)
        pressures, limits = (self.penalty.weights[over] * part for part in (dual.scores[over], self.alpha))
        for _ in range(MULTIPLE_STEPS):
            pushing = pressures * (multiple * pressures > limits)
            stiffness = ridge * curvature + dual.unpenalised_squared + float(pushing @ pushing)
            pull = ridge * dual.alignment + float(pushing @ limits)
            if not pull < multiple * stiffness or multiple == pull / stiffness:
                break
            multiple = pull / stiffness
        excess = np.maximum(multiple * pressures - limits, 0.0)
        return multiple, (float(excess @ excess) + multiple**2 * dual.unpenalised_squared) / (2 * ridge)
