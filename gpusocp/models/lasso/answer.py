"""The best answer so far to a Lasso on a working set."""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.working_set import Bounds
from ...backends import Array
from ...linsys.gram_factor import GramFactor
from .frame import Frame
from .objective import Fit, Objective

# The objective is flat at its minimum. Of two answers within this share of each other, the later is the more accurate.
SAME_VALUE = 1e-14
# Each pass takes u closer to being orthogonal to the unpenalised features.
PROJECTIONS = 5


class Answer:
    """It keeps the best coefficients that it has been offered in `fit`, and the best dual point in `dual`.

    `objective` is on the frame's features, and `accuracy` is the gap that this round should reach.
    """

    def __init__(self, objective: Objective, frame: Frame, accuracy: float) -> None:
        self.objective, self.frame, self.accuracy = objective, frame, accuracy
        self.fit, self.residual = Fit(frame.xp.zeros(frame.count), frame.target_squared, 0.0, 0.0), frame.target
        self.dual, self._projection = frame.xp.zeros(frame.samples), GramFactor(frame.backend)
        self._upper, self._lower = objective.value(self.fit), 0.0

    @property
    def gap(self) -> float:
        return Bounds(self._upper, self._lower).gap

    @property
    def is_accurate(self) -> bool:
        return self.gap <= self.accuracy

    def try_coefficients(self, coefficients: Array, residual: Array) -> None:
        fit = self.objective.fit(coefficients, float(residual @ residual))
        upper = self.objective.value(fit)
        if upper < self._upper * (1 + SAME_VALUE):
            self.fit, self.residual, self._upper = fit, residual, upper

    def forgive(self, slopes: Array, dual_squared: float) -> tuple[Array, float]:
        return self.objective.forgive(slopes, math.sqrt(dual_squared) * self.frame.rounding, self.fit.coefficients)

    def try_dual(self, dual: Array, slopes: Array) -> None:
        """Try the best multiple of u, once it has been moved off the unpenalised features."""
        objective, frame, penalty = self.objective, self.frame, self.objective.penalty
        is_blocking: Array = False
        for _ in range(PROJECTIONS):
            squared, alignment = frame.backend.dots((dual, dual), (frame.target, dual))
            forgiven, cost = self.forgive(slopes, squared)
            summary = objective.dual(forgiven, squared, alignment - cost)
            if penalty.ridge or not summary.unpenalised_squared > 0:
                break
            is_pushed = (slopes > 0) | (self.fit.coefficients > 0) | (not penalty.positive)
            is_blocking = (is_pushed | is_blocking) & penalty.spread(penalty.weights == 0)
            solve = frame.solver(is_blocking, int(np.count_nonzero(is_blocking)), 0.0, frame.norms, self._projection)
            dual = dual - frame.fitted(solve(slopes))
            slopes = frame.slopes(dual)
        lower, multiple = objective.bound(summary)
        if lower > self._lower:
            self.dual, self._lower = multiple * dual, lower
