"""Both Lassos for the working-set driver: which features to hold, and the best answer that has been proved."""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...algorithm.working_set import FINAL_ACCURACY, Bounds
from ...linsys import Meter
from ..ranking import TIE, shortlist, worth_holding
from .designs import Design
from .holdings import Columns, Everything, Gram
from .objective import Dual, Fit, Objective
from .restricted import ROUNDING, RestrictedLasso

# A scan offers at least this many features, and this many for each one in use.
MIN_BATCH, BATCH_PER_SUPPORT = 200, 2.0
# Where scans are expensive, larger restricted solves buy fewer of them. Short columns allow more, up to these entries.
EXPENSIVE_BATCH, EXPENSIVE_ENTRIES, EXPENSIVE_GROWTH = 500, 1 << 21, 1.5
# A Gram matrix costs the square of its size for each sample. So beyond this many features, which cost about one scan,
# it takes only those whose score is at least this share of α. Other cheap scans offer none below that share.
SPAN_BATCH, NEAR_SHARE = 32, 0.5
# Idle members leave only once they are this share of the set, since its Gram matrix must then be moved.
LEAVING_SHARE = 0.3
# A residual within this many roundings of the terms that make it up is 0.
ZERO_ROUNDINGS = 10
# A gap within this factor of the rounding in the objective is put down to that rounding.
ROUNDING_MARGIN = 1e3


class LassoModel:
    """Set `objective` before each of the `solves`. All that was learnt stays valid for another α."""

    def __init__(self, design: Design, objective: Objective, meter: Meter, tol: float, solves: int) -> None:
        self.design, self.objective, self.expensive = design, objective, design.expensive
        self._meter, self._tol, self._solves = meter, tol, solves
        self.warm_start: np.ndarray | None = None
        self._set: Columns | Gram | None = None
        slopes, squared, _, _ = design.first_scan()
        unit = math.sqrt(squared) or 1.0 if objective.square_root else 1.0
        self._last = objective.fit(np.zeros(design.shape[1]), squared)
        self._dual = objective.dual(slopes / unit, squared / unit**2, squared / unit)
        self._fits, self._duals = [self._last], [self._dual]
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
        self._duals = [self._duals[0], dual if lower > self.bounds.lower else self._duals[-1]]
        self.bounds = Bounds(min(self.bounds.upper, objective.value(fit)), max(self.bounds.lower, lower))

    def begin(self) -> None:
        objective, self._is_new_alpha, self._pruned_gap = self.objective, True, math.inf
        self._duals.sort(key=lambda dual: objective.bound(dual)[0])
        self.bounds = Bounds(objective.value(self.best), objective.bound(self._duals[-1])[0])
        start, penalty = self.warm_start, objective.penalty
        if start is not None and self.bounds.gap > ROUNDING:
            start, self.warm_start = np.maximum(start, 0.0) if penalty.positive else start, None
            if start.any():
                self._last = self._last._replace(coefficients=start)
                self._hold(self._outsiders(np.union1d(np.flatnonzero(penalty.norms(start)), penalty.unpenalised)))
                self.restrict().try_start(FINAL_ACCURACY * self._tol)
                self.scan()

    def _batch(self, growth: float) -> int:
        """Return how many groups a scan offers."""
        batch = max(MIN_BATCH, BATCH_PER_SUPPORT * np.count_nonzero(self._last.coefficients))
        if self.expensive:
            batch = max(EXPENSIVE_GROWTH * batch, EXPENSIVE_BATCH, EXPENSIVE_ENTRIES // self.design.shape[0])
        groups = len(self.objective.penalty.weights)
        return min(math.ceil(growth * batch * groups / self.design.shape[1]), groups)

    def _hold(self, groups: np.ndarray, is_kept: np.ndarray | None = None) -> None:
        """Add these groups to the members that are kept, and change the set's form if its new size calls for that."""
        design, penalty, held = self.design, self.objective.penalty, self._set
        kept = np.arange(0 if held is None else len(held.features)) if is_kept is None else np.flatnonzero(is_kept)
        new = penalty.features_of(groups)
        count = len(kept) + len(new)
        form = Gram if design.prefers_span(count) else Columns if design.can_gather(count) else Everything
        if held is None or type(held) not in (form, Everything):
            kept, new = kept[:0], new if held is None else np.union1d(held.features[kept], new)
            held = form(design, penalty)
        held.renew(kept, new, self._last.coefficients)
        self._set, self._members, self._held_penalty = held, penalty.groups_of(held.features), penalty.on(held.features)

    def _outsiders(self, groups: np.ndarray) -> np.ndarray:
        return groups if self._set is None else groups[~np.isin(groups, self._members, kind="table")]

    def _offered(self, growth: float, floor: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the groups most worth holding, members included, and their scores."""
        scores, near = self._dual.scores, NEAR_SHARE * min(self.objective.alpha, self._dual.largest)
        batch = self._batch(growth)
        prefers_span = self.design.prefers_span(batch * self.design.shape[1] // len(scores))
        if not (self.expensive or prefers_span):
            candidates = np.flatnonzero(scores >= near)
            offered, offered_scores = shortlist(np, scores[candidates], batch, floor)
            return candidates[offered], offered_scores
        offered, offered_scores = shortlist(np, scores, batch, floor)
        is_wanted = worth_holding(offered_scores, near, SPAN_BATCH) if prefers_span else slice(None)
        return offered[is_wanted], offered_scores[is_wanted]

    def renew(self, growth: float) -> int:
        objective, held, scores, features = self.objective, self._set, self._dual.scores, self.design.shape[1]
        is_new_alpha, self._is_new_alpha = self._is_new_alpha, False
        # The Gram matrix of all features costs a scan for every few of them, and then replaces the scans of all solves.
        if features <= SPAN_BATCH * (self._solves + 1) and self.design.prefers_span(features):
            if not (is_new_alpha and isinstance(held, Gram) and held.is_whole):
                self._hold(self._outsiders(np.arange(len(scores))))
            return 0
        if held is None and len(objective.penalty.unpenalised):
            # The scores of the others mean little until these have been fitted.
            self._hold(objective.penalty.unpenalised)
            return 0
        floor = 0.0 if held is None else float(scores[self._members].max()) * (1 + TIE)
        # A violator must be worse than every member, so that copies of members never are.
        floor = floor if objective.penalty.ignores_copies else min(floor, objective.alpha)
        offered, offered_scores = self._offered(growth, floor)
        new, is_kept = self._outsiders(offered), None
        if held is not None and is_new_alpha and not self.expensive:
            # Scores seldom move faster than α does, so the set may do as it is.
            new = new if (scores[new] > 2 * objective.alpha - floor).any() else new[:0]
        if held is not None and (is_new_alpha or (not self.expensive and self.bounds.gap < 0.9 * self._pruned_gap)):
            # Within a solve, members leave only after progress, so they cannot come and go for ever.
            penalty = self._held_penalty
            is_used = (penalty.norms(self._last.coefficients[held.features]) > 0) | (penalty.weights == 0)
            is_kept = penalty.spread(is_used | (scores[self._members] >= min(offered_scores.min(), 0.9 * floor)))
            if np.count_nonzero(~is_kept) < LEAVING_SHARE * len(is_kept):
                is_kept = None
            else:
                self._pruned_gap = self.bounds.gap
        # Renewing an unchanged set only refines it, which can wait until a solve on it has fallen short.
        if len(new) or is_kept is not None or not is_new_alpha:
            self._hold(new, is_kept)
        return int(np.count_nonzero(scores[new[~np.isin(new, self._outsiders(new))]] > floor))

    def restrict(self) -> RestrictedLasso:
        held, design = self._set, self.design
        assert held is not None
        objective, start = self.objective._replace(penalty=self._held_penalty), self._last.coefficients[held.features]
        self._restricted = RestrictedLasso(
            design.backend, self._meter, objective, held.frame, start, held.dual, self._sigma, self._tol
        )
        return self._restricted

    def scan(self) -> None:
        held, answer = self._set, self._restricted
        assert held is not None
        slopes, residual_squared, squared, alignment = held.measure(answer, self._tol)
        slopes[held.features], cost = answer.forgive(slopes[held.features], squared)
        coefficients = np.zeros(self.design.shape[1])
        coefficients[held.features] = answer.fit.coefficients
        self._terms = np.abs(answer.fit.coefficients) * self.design.uncentred(held.features, held.frame.norms)
        if not (answer.fit.size or answer.fit.ridge_term) and math.sqrt(residual_squared) <= self._noise():
            residual_squared = 0.0  # unpenalised features fit y exactly, and no relative gap could show it
        fit = answer.fit._replace(coefficients=coefficients, residual_squared=float(residual_squared))
        self._sigma = answer.sigma
        self._keep(fit, self.objective.dual(slopes, squared, alignment - cost))

    def rounding_limit(self) -> str:
        """Return what to tell the caller if float64 explains the gap that is left, and otherwise nothing."""
        held, fit = self._set, self._last
        if held is None or not self._terms.any():
            return ""
        # An error in the residual, or its like in X'u, moves the objective and its bound by this much.
        error = self._noise() * (1.0 if self.objective.square_root else math.sqrt(fit.residual_squared) + self._noise())
        if ROUNDING_MARGIN * error < self.bounds.upper - self.bounds.lower:
            return ""
        feature, ratio = (
            held.features[self._terms.argmax()],
            self._terms.max() / (math.sqrt(fit.residual_squared) or 1.0),
        )
        return (
            f"float64 is the limit: rounding keeps the proven gap at {self.bounds.gap:.1e}. The term of feature "
            f"{feature} is {ratio:.0e} times the residual. Centre and rescale y and the columns of X, or raise "
            "alpha or tol."
        )

    def _noise(self) -> float:
        """Return a bound on the rounding in the last residual."""
        return ZERO_ROUNDINGS * UNIT_ROUNDOFF * float(self._terms.sum())
