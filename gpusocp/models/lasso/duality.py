"""The objective of a Lasso, and the lower bound on its minimum that any dual point gives.

With coefficients w of shape (p,), a dual point u of shape (n,), and groups g of features with weights v_g:

    primal    P(w) = F(y − Xw) + α·Σ_g v_g·‖w_g‖ + ½·ridge·‖w‖²
    dual      D(u) − Σ_g max(‖X_g'u‖ − α·v_g, 0)²/(2·ridge)

The datafit gives F and D: D(u) is y'u − ½‖u‖² for the Lasso, and y'u on ‖u‖ ≤ 1 for the square-root Lasso. The sum in
the dual is the penalty's conjugate. Without a ridge it becomes the constraints ‖X_g'u‖ ≤ α·v_g. We call ‖X_g'u‖ the
group's dual norm (only the positive part of X_g'u counts if w ≥ 0 is required), α·v_g its limit, and ‖X_g'u‖/v_g its
score. Any u gives a bound once it is multiplied by a suitable t ≥ 0, which is known as dual rescaling.

Both points are reduced to summaries that do not depend on α, so a path can value them at a new α without reading the
data. The outer loop uses this module on all features, and the subproblem on those of the working set.

In `Penalty`, `weights` is v, `unpenalised` lists the groups with v_g = 0, `positive` asks for w ≥ 0, and `labels` has
each feature's group, or is None if each feature is its own.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...backends import Array
from .datafits import Datafit
from .penalty import Penalty

# With a ridge, Newton's method finds the best t. It is exact once it knows which groups exceed their limits.
MAX_RESCALING_STEPS = 30
_NO_SCORES = np.empty(0)


class PrimalSummary(NamedTuple):
    """Coefficients w, with all that is needed to compute P(w) at any α."""

    coefficients: Array
    residual_norm2: float  # ‖y − Xw‖²
    penalty_value: float  # Σ_g v_g·‖w_g‖, which α multiplies
    ridge_term: float  # ½·ridge·‖w‖²


class DualSummary(NamedTuple):
    """All that is needed to compute the dual objective of any multiple of u at any α."""

    scores: Array  # ‖X_g'u‖/v_g for each group, and 0 where v_g = 0
    dual_norm: float  # the largest score
    unpenalised_norm2: float  # Σ ‖X_g'u‖² over the groups with v_g = 0
    u_norm2: float  # ‖u‖²
    y_dot_u: float  # y'u


class LassoObjective(NamedTuple):
    """The primal and dual objectives at one α."""

    alpha: float
    datafit: Datafit
    penalty: Penalty

    def summarise_primal(self, coefficients: Array, residual_norm2: float) -> PrimalSummary:
        """Return w with the parts of P(w) that do not depend on α, given ‖y − Xw‖²."""
        penalty = self.penalty
        ridge_term = 0.0
        if penalty.ridge:
            ridge_term = 0.5 * penalty.ridge * float(coefficients @ coefficients)
        penalty_value = float(penalty.weights @ penalty.group_norms(coefficients))
        return PrimalSummary(coefficients, residual_norm2, penalty_value, ridge_term)

    def primal_value(self, primal: PrimalSummary) -> float:
        """Return P(w)."""
        loss = self.datafit.value(primal.residual_norm2)
        return float(loss + self.alpha * primal.penalty_value + primal.ridge_term)

    def summarise_dual(self, Xtu: Array, u_norm2: float, y_dot_u: float) -> DualSummary:
        """Return the scores and sums of a dual point, given X'u, ‖u‖² and y'u."""
        dual_norms = self.penalty.group_dual_norms(Xtu)
        unpenalised = self.penalty.unpenalised
        unpenalised_norm2 = 0.0
        if len(unpenalised):
            unpenalised_norm2 = float((dual_norms[unpenalised] ** 2).sum())
        scores = self.penalty.divide_by_weights(dual_norms)
        return DualSummary(scores, float(scores.max()), unpenalised_norm2, float(u_norm2), float(y_dot_u))

    def compact_dual(self, dual: DualSummary) -> DualSummary:
        """Drop the scores, to save memory, unless `rescaled_dual_objective` reads them, as it does with a ridge."""
        return dual if self.penalty.ridge else dual._replace(scores=_NO_SCORES)

    def discount_rounding(self, Xtu: Array, rounding: Array, coefficients: Array) -> tuple[Array, float]:
        """Return X'u with any excess over the limits removed as far as it is rounding, and what that costs the bound.

        No computed Xⱼ'u is exactly 0, or within a limit that is tiny beside its column, so rescaling alone would lose
        the whole bound. Instead, in each group that exceeds its limit, Xⱼ'u is moved towards 0 by some eⱼ that is at
        most its rounding error `rounding[j]`. That moves the optimum by at most Σ eⱼ·|wⱼ|, which is the second
        result, and which the caller subtracts from y'u. The errors are kept apart by feature, so that a long column
        cannot excuse a short one of its group. All three arguments have an entry for each feature.

        The present `coefficients` stand in for the optimal w in that sum, which is itself only of the size of rounding.
        """
        penalty = self.penalty
        magnitudes = np.maximum(Xtu, 0.0) if penalty.positive else np.abs(Xtu)
        # A group of one feature can move by exactly its excess. A move is 0 where Xⱼ'u is, so `copysign` here and
        # `sign` below agree.
        if penalty.labels is None:
            moves = np.minimum(np.maximum(magnitudes - self.alpha * penalty.weights, 0.0), rounding)
            return Xtu - np.copysign(moves, Xtu), float(moves @ np.abs(coefficients))
        largest_moves = np.minimum(magnitudes, rounding)
        dual_norms = penalty.group_norms(magnitudes)
        excess = np.maximum(dual_norms - self.alpha * penalty.weights, 0.0)
        largest_decrease = dual_norms - penalty.group_norms(magnitudes - largest_moves)
        # A norm is convex, so a fraction of the largest move brings at least that fraction of its decrease. A group
        # with more excess than that makes the whole move, and one without excess makes none.
        fractions = np.where(excess < largest_decrease, excess / largest_decrease, excess > 0)
        moves = largest_moves * penalty.broadcast_to_features(fractions)
        return Xtu - np.sign(Xtu) * moves, float(moves @ np.abs(coefficients))

    def rescaled_dual_objective(self, dual: DualSummary) -> tuple[float, float]:
        """Return the dual objective at t·u, and t, for the best feasible t ≥ 0. By weak duality it is a lower bound.

        Without a ridge, t·u is feasible if t times the largest score is at most α, and X'u = 0 on the unpenalised
        groups. If no multiple is of use the result is (0, 0), which is a bound because P is never negative.
        """
        # With y'u ≤ 0 the best t is 0. The `not` also catches a NaN.
        if not (dual.y_dot_u > 0 and dual.u_norm2 > 0 and math.isfinite(dual.dual_norm)):
            return 0.0, 0.0
        t = self.datafit.best_rescaling(dual.y_dot_u, dual.u_norm2)  # the maximiser of D(t·u) alone
        conjugate = 0.0
        if self.penalty.ridge:
            t, conjugate = self._rescale_with_ridge(dual, t)
        elif dual.unpenalised_norm2:  # no t > 0 meets a limit of 0
            return 0.0, 0.0
        elif t * dual.dual_norm > self.alpha:
            t = self.alpha / dual.dual_norm
        return max(self.datafit.dual_value(t, dual.y_dot_u, dual.u_norm2) - conjugate, 0.0), t

    def _rescale_with_ridge(self, dual: DualSummary, largest_t: float) -> tuple[float, float]:
        """Return the t ≤ `largest_t` that maximises the dual objective at t·u, and the penalty's conjugate there.

        With c = ‖u‖² for the Lasso and 0 for the square-root Lasso, d_g the dual norms, l_g the limits and
        f = `unpenalised_norm2`, that objective is t·y'u − ½·c·t² − (Σ_g max(t·d_g − l_g, 0)² + t²·f)/(2·ridge). It is
        concave and piecewise quadratic, and a Newton step, with sums over the groups that exceed their limits at the
        present t, is

            t ← (ridge·y'u + Σ d_g·l_g) / (ridge·c + f + Σ d_g²).

        The steps decrease t, so a group that is within its limit at `largest_t` never matters.
        """
        ridge = self.penalty.ridge
        curvature = self.datafit.dual_curvature(dual.u_norm2)
        violating = np.flatnonzero(largest_t * dual.scores > self.alpha)
        weights = self.penalty.weights[violating]
        dual_norms = weights * dual.scores[violating]
        limits = weights * self.alpha
        t = largest_t
        for _ in range(MAX_RESCALING_STEPS):
            exceeding_norms = dual_norms * (t * dual_norms > limits)
            denominator = ridge * curvature + dual.unpenalised_norm2 + float(exceeding_norms @ exceeding_norms)
            numerator = ridge * dual.y_dot_u + float(exceeding_norms @ limits)
            # The first test is written as a product because the denominator may be 0. The second catches a step that
            # only the product's rounding let through. Any t gives a valid bound, so the steps may also run out.
            if not numerator < t * denominator or t == numerator / denominator:
                break
            t = numerator / denominator
        excess = np.maximum(t * dual_norms - limits, 0.0)
        return t, (float(excess @ excess) + t**2 * dual.unpenalised_norm2) / (2 * ridge)
