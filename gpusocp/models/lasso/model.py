"""Both Lassos for the working-set driver, with the best answer that has been proved."""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...algorithm.working_set import FINAL_ACCURACY, Bounds, CoreTask
from ...backends import Array
from ...linsys import Meter
from ...settings import Settings
from ..ranking import TIE
from .answer import SAME_VALUE, Answer
from .designs import Design
from .members import Members
from .objective import Dual, Fit, Objective
from .restricted import Round, Start
from .selection import NEAR_SHARE, SPAN_BATCH, Schedule, Standing, exchange

# A residual within this many roundings of the terms that make it up is 0.
ZERO_ROUNDINGS = 10
# A gap within this factor of the rounding in the objective is put down to that rounding.
ROUNDING_MARGIN = 1e3


class LassoModel:
    """Set `objective` before each of the `solves`. All that was learnt stays valid for another α."""

    def __init__(self, design: Design, objective: Objective, meter: Meter, settings: Settings, solves: int) -> None:
        self.design, self.objective, self.expensive = design, objective, design.expensive
        self._meter, self._settings, features = meter, settings, design.shape[1]
        self.warm_start: Array = None
        self._members, self._schedule = Members(design, objective.penalty, solves), Schedule(objective.alpha)
        # The Gram matrix of all features replaces the scans of all the solves.
        self._holds_all = features <= SPAN_BATCH * (solves + 1) and design.prefers_span(features)
        slopes, squared, _, _ = design.first_scan()
        unit = math.sqrt(squared) or 1.0 if objective.square_root else 1.0
        self._last = Fit(design.side.xp.zeros(features), squared, 0.0, 0.0)
        self._dual = objective.dual(slopes / unit, squared / unit**2, squared / unit)
        self._fits, self._duals = [self._last], [objective.for_keeping(self._dual)]
        self.bounds = Bounds(math.inf, 0.0)
        self._answer: Answer | None = None
        self._fell_short, self._pruned_gap = False, math.inf
        self._has_solved = False  # whether this solve has had a round
        self._stalls = 0  # the last rounds that ended with neither a proof nor a violator
        self._terms: Array = None  # the norm of each member's part of the last fit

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
        objective, penalty, start = self.objective, self.objective.penalty, self.warm_start
        self._schedule, self._fell_short, self._pruned_gap = Schedule(objective.alpha), False, math.inf
        self._has_solved = False
        self._stalls = 0
        self._duals.sort(key=lambda dual: objective.bound(dual)[0])
        self.bounds = Bounds(objective.value(self.best), objective.bound(self._duals[-1])[0])
        if start is not None and self.bounds.gap > SAME_VALUE:
            start, self.warm_start = np.maximum(start, 0.0) if penalty.positive else start, None
            if start.any():
                self._last = self._last._replace(coefficients=start)
                self._members.hold(np.flatnonzero((penalty.norms(start) > 0) | (penalty.weights == 0)), start)
                self._round(FINAL_ACCURACY * self._settings.tol).try_start()
                self.scan()

    def renew(self, growth: float) -> bool:
        members, schedule, penalty = self._members, self._schedule, self.objective.penalty
        if self._holds_all:
            self._stalls += schedule.has_begun
            has_remedy = members.has_remedy(self._stalls)
            if schedule.has_begun or not members.has_all:
                groups = self.design.side.xp.arange(len(penalty.weights))
                members.hold(groups, self._last.coefficients, stalls=self._stalls)
            schedule.descend()
            return has_remedy
        if not len(members) and len(penalty.unpenalised):
            members.hold(penalty.unpenalised, self._last.coefficients)  # until these are fitted, scores mean little
            return False
        scores = self._dual.scores
        top = float(scores[members.groups].max()) * (1 + TIE) if len(members) else 0.0
        # Scores seldom move faster than α does, so along a path the set may do as it is.
        is_on_path = len(members) and not (self._has_solved or self.expensive)
        if is_on_path and not (~members.is_member & (scores > min(2 * schedule.goal - top, schedule.goal))).any():
            schedule.descend()
            return False
        # A violator must be worse than every member, so that copies of members never are, unless copies matter.
        standing = self._standing(top if penalty.ignores_copies else min(top, schedule.alpha))
        return self._exchange(standing, max(growth / 2.0**schedule.descents, 1.0))  # a descent is no sign of trouble

    def _standing(self, floor: float) -> Standing:
        penalty, used = self.objective.penalty, np.flatnonzero(self._last.coefficients)
        is_used = penalty.marks(np.concatenate((penalty.groups_of(used), penalty.unpenalised)))
        near = NEAR_SHARE * min(self._schedule.goal, self._dual.largest)
        return Standing(self._dual.scores, self._members.is_member, is_used, len(used), floor, near)

    def _exchange(self, standing: Standing, growth: float) -> bool:
        members, schedule, gap = self._members, self._schedule, self.bounds.gap
        joining, is_kept, cutoff = exchange(standing, self.design, growth)
        last_alpha = schedule.alpha
        is_new_alpha = schedule.descend(0.0 if self.expensive else cutoff, is_empty=not len(members))
        # Members leave only as α falls or the gap halves, so they cannot come and go for ever.
        if is_kept is not None and (is_new_alpha or (not self.expensive and gap < 0.5 * self._pruned_gap)):
            self._pruned_gap = gap
        else:
            is_kept = None
        violators = joining[standing.scores[joining] > standing.floor]
        has_stalled = self._has_solved and schedule.alpha == last_alpha and not len(violators)
        self._stalls = self._stalls + 1 if has_stalled else 0
        has_remedy = members.has_remedy(self._stalls)
        if len(joining) or is_kept is not None or has_stalled:
            members.hold(joining, self._last.coefficients, None if has_stalled else is_kept, self._stalls)
        return has_remedy or schedule.alpha > schedule.goal or bool(members.is_member[violators].any())

    def _round(self, accuracy: float) -> Round:
        held, objective = (
            self._members.held,
            self.objective._replace(alpha=self._schedule.alpha, penalty=self._members.penalty),
        )
        coefficients = held.backend.asarray(self._last.coefficients[held.features])
        self._answer = Answer(objective, held.frame, accuracy)
        start = Start(coefficients, held.dual, self._fell_short)
        return Round(self._answer, start, self._meter, self._settings)

    def prepare(self, accuracy: float) -> CoreTask | None:
        self._has_solved = True
        if self._stalls:
            accuracy = FINAL_ACCURACY * self._settings.tol  # no violator is left that could undo an accurate answer
        return self._round(accuracy).prepare()

    def scan(self) -> None:
        design, held, answer = self.design, self._members.held, self._answer
        assert answer is not None
        self._answer = None  # it holds the set's rows, which the next round replaces
        slopes, residual_squared, squared, alignment = held.measure(answer, self._settings.tol)
        forgiven, cost = answer.forgive(held.backend.asarray(slopes[held.features]), squared)
        slopes[held.features] = design.side.asarray(forgiven)
        fit, penalty = answer.fit._replace(residual_squared=residual_squared), answer.objective.penalty
        self._terms = np.abs(fit.coefficients) * design.uncentred(held.features, held.frame.norms)
        if len(penalty.unpenalised) and not fit.ridge_term:
            is_penalised = penalty.spread(penalty.weights > 0)
            if math.sqrt(residual_squared) + float(self._terms[is_penalised].sum()) <= self._noise():
                # Unpenalised features fit y exactly. No relative gap could show that, and all else is rounding.
                fit = Fit(np.where(is_penalised, 0.0, fit.coefficients), 0.0, 0.0, 0.0)
        coefficients = design.side.xp.zeros(design.shape[1])
        coefficients[held.features] = design.side.asarray(fit.coefficients)
        self._fell_short = not answer.is_accurate
        self._keep(fit._replace(coefficients=coefficients), self.objective.dual(slopes, squared, alignment - cost))

    def rounding_limit(self) -> str:
        """Return what to tell the caller if float64 explains the gap that is left, and otherwise nothing."""
        fit, held = self._last, self._members.held
        if self._terms is None or not self._terms.any():
            return ""
        feature = int(held.features[int(self._terms.argmax())])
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
        """Return a bound on the rounding in the last residual, of which y's mean is a term too."""
        design = self.design
        mean_part = abs(design.target_mean) * math.sqrt(design.total_weight)
        # A mean is a sum over the samples, so it has √n roundings more than a term.
        of_mean = (ZERO_ROUNDINGS + math.sqrt(design.shape[0])) * mean_part
        return UNIT_ROUNDOFF * (ZERO_ROUNDINGS * float(self._terms.sum()) + of_mean)
