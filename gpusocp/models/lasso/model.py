"""Both Lassos for the working-set driver, with the best answer that has been proved."""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...algorithm.working_set import FINAL_ACCURACY, Bounds
from ...linsys import Meter
from .designs import Design
from .objective import Dual, Fit, Objective
from .restricted import ROUNDING, RestrictedLasso, Start
from .selection import Selection

# A residual within this many roundings of the terms that make it up is 0.
ZERO_ROUNDINGS = 10
# A gap within this factor of the rounding in the objective is put down to that rounding.
ROUNDING_MARGIN = 1e3


class LassoModel:
    """Set `objective` before each of the `solves`. All that was learnt stays valid for another α."""

    bounds: Bounds

    def __init__(self, design: Design, objective: Objective, meter: Meter, tol: float, solves: int) -> None:
        self.design, self.objective, self.expensive = design, objective, design.expensive
        self._meter, self._tol = meter, tol
        self.warm_start: np.ndarray | None = None
        self._set = Selection(design, objective.penalty, solves)
        slopes, squared, _, _ = design.first_scan()
        unit = math.sqrt(squared) or 1.0 if objective.square_root else 1.0
        self._last = objective.fit(np.zeros(design.shape[1]), squared)
        self._dual = objective.dual(slopes / unit, squared / unit**2, squared / unit)
        self._fits, self._duals = [self._last], [objective.for_keeping(self._dual)]
        self._sigma, self._terms = 0.0, np.empty(0)

    @property
    def largest_score(self) -> float:
        """While no penalised feature is in use, the least α at which that is optimal."""
        return self._dual.largest

    @property
    def best(self) -> Fit:
        return min(reversed(self._fits), key=self.objective.value)

    def _keep(self, fit: Fit, dual: Dual) -> None:
        """Remember the first, the best and the last of each kind."""
        objective, self._last, self._dual = self.objective, fit, dual
        self._fits = [self._fits[0], self.best, fit]
        lower = objective.bound(dual)[0]
        self._duals = [self._duals[0], objective.for_keeping(dual) if lower > self.bounds.lower else self._duals[-1]]
        self.bounds = Bounds(min(self.bounds.upper, objective.value(fit)), max(self.bounds.lower, lower))

    def begin(self) -> None:
        objective = self.objective
        self._set.begin(objective.alpha)
        self._fell_short = False
        self._duals.sort(key=lambda dual: objective.bound(dual)[0])
        self.bounds = Bounds(objective.value(self.best), objective.bound(self._duals[-1])[0])
        start, penalty = self.warm_start, objective.penalty
        if start is not None and self.bounds.gap > ROUNDING:
            start, self.warm_start = np.maximum(start, 0.0) if penalty.positive else start, None
            if start.any():
                self._last = self._last._replace(coefficients=start)
                self._set.hold(np.union1d(np.flatnonzero(penalty.norms(start)), penalty.unpenalised), start)
                self.restrict().try_start(FINAL_ACCURACY * self._tol)
                self.scan()

    def renew(self, growth: float) -> int:
        return self._set.renew(self.objective.alpha, self._dual, self._last.coefficients, self.bounds.gap, growth)

    def restrict(self) -> RestrictedLasso:
        held, objective = self._set.held, self.objective._replace(alpha=self._set.alpha, penalty=self._set.penalty)
        start = Start(self._last.coefficients[held.features], held.dual, self._sigma, self._fell_short)
        self._restricted = RestrictedLasso(self.design.backend, self._meter, objective, held.frame, start, self._tol)
        return self._restricted

    def scan(self) -> None:
        held, answer = self._set.held, self._restricted
        del self._restricted  # it holds the set's rows, which the next round replaces
        slopes, residual_squared, squared, alignment = held.measure(answer, self._tol)
        slopes[held.features], cost = answer.forgive(slopes[held.features], squared)
        coefficients = np.zeros(self.design.shape[1])
        coefficients[held.features] = answer.fit.coefficients
        self._terms = np.abs(answer.fit.coefficients) * self.design.uncentred(held.features, held.frame.norms)
        fit = answer.fit._replace(coefficients=coefficients, residual_squared=float(residual_squared))
        is_penalised = answer.objective.penalty.spread(answer.objective.penalty.weights > 0)
        if not fit.ridge_term and math.sqrt(residual_squared) + self._terms[is_penalised].sum() <= self._noise():
            # Unpenalised features fit y exactly. No relative gap could show that, and all else is rounding.
            coefficients[held.features[is_penalised]] = 0.0
            fit = Fit(coefficients, 0.0, 0.0, 0.0)
        self._sigma, self._fell_short = answer.sigma, answer.gap > answer.accuracy
        self._keep(fit, self.objective.dual(slopes, squared, alignment - cost))

    def rounding_limit(self) -> str:
        """Return what to tell the caller if float64 explains the gap that is left, and otherwise nothing."""
        fit = self._last
        if not self._terms.any():
            return ""
        held = self._set.held
        feature = held.features[self._terms.argmax()]
        # An error in the residual, or its like in X'u, moves the objective and its bound by this much.
        error = self._noise() * (1.0 if self.objective.square_root else math.sqrt(fit.residual_squared) + self._noise())
        if ROUNDING_MARGIN * error >= self.bounds.upper - self.bounds.lower:
            cause = f"the fit is a small difference of large terms, the largest that of feature {feature}"
        elif held.frame.are_nearly_dependent(self._terms > 0):
            cause = "the features in use are nearly dependent"
        else:
            return ""
        return (
            f"float64 is the limit: {cause}, so the proven gap stays at {self.bounds.gap:.1e}. Centre and rescale y "
            "and the columns of X (for powers, the variable before it is raised), or raise alpha or tol."
        )

    def _noise(self) -> float:
        """Return a bound on the rounding in the last residual."""
        return ZERO_ROUNDINGS * UNIT_ROUNDOFF * float(self._terms.sum())
