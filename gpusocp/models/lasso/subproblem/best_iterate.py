"""The best answer so far to a Lasso on a working set."""

from __future__ import annotations

import math

import numpy as np

from ....algorithm.working_set import ObjectiveBounds
from ....backends import Array
from ....linsys.gram_factor import GramCholesky
from ..duality import LassoObjective, PrimalSummary
from ..working_set.restricted_design import RestrictedDesign

# The objective is flat at its minimum. Of two answers within this share of each other, the later is the more accurate.
OBJECTIVE_TIE_TOL = 1e-14
# Each pass takes u closer to being orthogonal to the unpenalised features.
PROJECTIONS = 5


class BestPrimalDual:
    """It keeps the best coefficients that it has been offered in `fit`, and the best dual point in `dual`.

    `objective` is on the frame's features, and `accuracy` is the gap that this round should reach.
    """

    def __init__(self, objective: LassoObjective, restricted_design: RestrictedDesign, accuracy: float) -> None:
        self.objective, self.restricted_design, self.accuracy = objective, restricted_design, accuracy
        self.primal, self.residual = (
            PrimalSummary(
                restricted_design.xp.zeros(restricted_design.n_features), restricted_design.y_norm2, 0.0, 0.0
            ),
            restricted_design.y,
        )
        self.u, self._projection = (
            restricted_design.xp.zeros(restricted_design.n_samples),
            GramCholesky(restricted_design.backend),
        )
        self._upper, self._lower = objective.primal_value(self.primal), 0.0

    @property
    def gap(self) -> float:
        return ObjectiveBounds(self._upper, self._lower).gap

    @property
    def is_accurate(self) -> bool:
        return self.gap <= self.accuracy

    def try_coefficients(self, coefficients: Array, residual: Array) -> None:
        fit = self.objective.summarise_primal(coefficients, float(residual @ residual))
        upper = self.objective.primal_value(fit)
        if upper < self._upper * (1 + OBJECTIVE_TIE_TOL):
            self.primal, self.residual, self._upper = fit, residual, upper

    def discount_rounding(self, Xtu: Array, u_norm2: float) -> tuple[Array, float]:
        return self.objective.discount_rounding(
            Xtu, math.sqrt(u_norm2) * self.restricted_design.product_rounding, self.primal.coefficients
        )

    def try_dual(self, dual: Array, Xtu: Array) -> None:
        """Try the best multiple of u, once it has been moved off the unpenalised features."""
        objective, restricted_design, penalty = self.objective, self.restricted_design, self.objective.penalty
        is_blocking: Array = False
        for _ in range(PROJECTIONS):
            squared, y_dot_u = restricted_design.backend.dots((dual, dual), (restricted_design.y, dual))
            discounted_Xtu, cost = self.discount_rounding(Xtu, squared)
            summary = objective.summarise_dual(discounted_Xtu, squared, y_dot_u - cost)
            if penalty.ridge or not summary.unpenalised_norm2 > 0:
                break
            is_pushed = (Xtu > 0) | (self.primal.coefficients > 0) | (not penalty.positive)
            is_blocking = (is_pushed | is_blocking) & penalty.broadcast_to_features(penalty.weights == 0)
            solve = restricted_design.gram_solver(
                is_blocking, int(np.count_nonzero(is_blocking)), 0.0, restricted_design.norms, self._projection
            )
            dual = dual - restricted_design.matvec(solve(Xtu))
            Xtu = restricted_design.rmatvec(dual)
        lower, multiple = objective.rescaled_dual_objective(summary)
        if lower > self._lower:
            self.u, self._lower = multiple * dual, lower
