"""Both Lassos for the working-set driver, with the best answer that has been proved."""

from __future__ import annotations

import math

import numpy as np

from ....algorithm.subproblem import UNIT_ROUNDOFF
from ....algorithm.working_set import FINAL_TOL_FRACTION, ConicSubproblem, ObjectiveBounds
from ....backends import Array
from ....linsys import SolveStats
from ....settings import Settings
from ...ranking import TIE_TOL
from ..design.base import Design
from ..duality import DualSummary, LassoObjective, PrimalSummary
from ..subproblem.best_iterate import OBJECTIVE_TIE_TOL, BestPrimalDual
from ..subproblem.solve import LassoSubproblem, SubproblemStart
from .groups import LassoWorkingSet
from .selection import CANDIDATE_FRACTION, GRAM_FEATURES_PER_SCAN, Continuation, GroupScores, select_update

# A residual within this many roundings of the terms that make it up is 0.
ZERO_ROUNDINGS = 10
# A gap within this factor of the rounding in the objective is put down to that rounding.
ROUNDING_MARGIN = 1e3


class LassoModel:
    """Set `objective` before each of the `solves`. All that was learnt stays valid for another α."""

    def __init__(
        self, design: Design, objective: LassoObjective, stats: SolveStats, settings: Settings, solves: int
    ) -> None:
        self.design, self.objective, self.has_expensive_scans = design, objective, design.has_expensive_scans
        self._stats, self._settings, features = stats, settings, design.shape[1]
        self.warm_start: Array = None
        self._working_set, self._continuation = (
            LassoWorkingSet(design, objective.penalty, solves),
            Continuation(objective.alpha),
        )
        # The Gram matrix of all features replaces the scans of all the solves.
        self._holds_all = features <= GRAM_FEATURES_PER_SCAN * (solves + 1) and design.prefers_gram(features)
        Xtu, squared, _, _ = design.first_scan()
        unit = math.sqrt(squared) or 1.0 if objective.square_root else 1.0
        self._last = PrimalSummary(design.vector_backend.xp.zeros(features), squared, 0.0, 0.0)
        self._dual = objective.summarise_dual(Xtu / unit, squared / unit**2, squared / unit)
        self._fits, self._duals = [self._last], [objective.compact_dual(self._dual)]
        self.bounds = ObjectiveBounds(math.inf, 0.0)
        self._best_pair: BestPrimalDual | None = None
        self._missed_accuracy, self._pruned_gap = False, math.inf
        self._has_solved = False  # whether this solve has had a round
        self._stalls = 0  # the last rounds that ended with neither a proof nor a violator
        self._terms: Array = None  # the norm of each member's part of the last fit

    @property
    def largest_score(self) -> float:
        """While no penalised feature is in use, the least α at which that is optimal."""
        return self._dual.dual_norm

    @property
    def best(self) -> PrimalSummary:
        return min(reversed(self._fits), key=self.objective.primal_value)

    def _keep(self, fit: PrimalSummary, dual: DualSummary) -> None:
        """Remember the first, the best and the last of each kind."""
        objective, self._last, self._dual = self.objective, fit, dual
        self._fits = [self._fits[0], self.best, fit]
        lower = objective.rescaled_dual_objective(dual)[0]
        self._duals = [self._duals[0], objective.compact_dual(dual) if lower > self.bounds.lower else self._duals[-1]]
        self.bounds = ObjectiveBounds(
            min(self.bounds.upper, objective.primal_value(fit)), max(self.bounds.lower, lower)
        )

    def initialise(self) -> None:
        objective, penalty, start = self.objective, self.objective.penalty, self.warm_start
        self._continuation, self._missed_accuracy, self._pruned_gap = Continuation(objective.alpha), False, math.inf
        self._has_solved = False
        self._stalls = 0
        self._duals.sort(key=lambda dual: objective.rescaled_dual_objective(dual)[0])
        self.bounds = ObjectiveBounds(
            objective.primal_value(self.best), objective.rescaled_dual_objective(self._duals[-1])[0]
        )
        if start is not None and self.bounds.gap > OBJECTIVE_TIE_TOL:
            start, self.warm_start = np.maximum(start, 0.0) if penalty.positive else start, None
            if start.any():
                self._last = self._last._replace(coefficients=start)
                self._working_set.update(
                    np.flatnonzero((penalty.group_norms(start) > 0) | (penalty.weights == 0)), start
                )
                self._round(FINAL_TOL_FRACTION * self._settings.tol).try_start()
                self.scan()

    def update_working_set(self, growth: float) -> bool:
        working_set, continuation, penalty = self._working_set, self._continuation, self.objective.penalty
        if self._holds_all:
            self._stalls += continuation.has_begun
            has_remedy = working_set.has_remedy(self._stalls)
            if continuation.has_begun or not working_set.has_all:
                groups = self.design.vector_backend.xp.arange(len(penalty.weights))
                working_set.update(groups, self._last.coefficients, stalls=self._stalls)
            continuation.next_alpha()
            return has_remedy
        if not len(working_set) and len(penalty.unpenalised):
            working_set.update(
                penalty.unpenalised, self._last.coefficients
            )  # until these are fitted, scores mean little
            return False
        scores = self._dual.scores
        top = float(scores[working_set.groups].max()) * (1 + TIE_TOL) if len(working_set) else 0.0
        # Scores seldom move faster than α does, so along a path the set may do as it is.
        is_on_path = len(working_set) and not (self._has_solved or self.has_expensive_scans)
        if (
            is_on_path
            and not (
                ~working_set.in_set & (scores > min(2 * continuation.target_alpha - top, continuation.target_alpha))
            ).any()
        ):
            continuation.next_alpha()
            return False
        # A violator must be worse than every member, so that copies of members never are, unless copies matter.
        group_scores = self._group_scores(top if penalty.can_drop_duplicates else min(top, continuation.alpha))
        return self._exchange(
            group_scores, max(growth / 2.0**continuation.n_reductions, 1.0)
        )  # a descent is no sign of trouble

    def _group_scores(self, violation_threshold: float) -> GroupScores:
        penalty, used = self.objective.penalty, np.flatnonzero(self._last.coefficients)
        is_used = penalty.group_mask(np.concatenate((penalty.groups_of(used), penalty.unpenalised)))
        near = CANDIDATE_FRACTION * min(self._continuation.target_alpha, self._dual.dual_norm)
        return GroupScores(self._dual.scores, self._working_set.in_set, is_used, len(used), violation_threshold, near)

    def _exchange(self, group_scores: GroupScores, growth: float) -> bool:
        working_set, continuation, gap = self._working_set, self._continuation, self.bounds.gap
        joining, is_kept, cutoff = select_update(group_scores, self.design, growth)
        last_alpha = continuation.alpha
        is_new_alpha = continuation.next_alpha(
            0.0 if self.has_expensive_scans else cutoff, is_empty=not len(working_set)
        )
        # Members leave only as α falls or the gap halves, so they cannot come and go for ever.
        if is_kept is not None and (is_new_alpha or (not self.has_expensive_scans and gap < 0.5 * self._pruned_gap)):
            self._pruned_gap = gap
        else:
            is_kept = None
        violators = joining[group_scores.scores[joining] > group_scores.violation_threshold]
        has_stalled = self._has_solved and continuation.alpha == last_alpha and not len(violators)
        self._stalls = self._stalls + 1 if has_stalled else 0
        has_remedy = working_set.has_remedy(self._stalls)
        if len(joining) or is_kept is not None or has_stalled:
            working_set.update(joining, self._last.coefficients, None if has_stalled else is_kept, self._stalls)
        return has_remedy or continuation.alpha > continuation.target_alpha or bool(working_set.in_set[violators].any())

    def _round(self, accuracy: float) -> LassoSubproblem:
        storage, objective = (
            self._working_set.storage,
            self.objective._replace(alpha=self._continuation.alpha, penalty=self._working_set.penalty),
        )
        coefficients = storage.backend.asarray(self._last.coefficients[storage.features])
        self._best_pair = BestPrimalDual(objective, storage.restricted_design, accuracy)
        start = SubproblemStart(coefficients, storage.u, self._missed_accuracy)
        return LassoSubproblem(self._best_pair, start, self._stats, self._settings)

    def prepare_subproblem(self, accuracy: float) -> ConicSubproblem | None:
        self._has_solved = True
        if self._stalls:
            accuracy = FINAL_TOL_FRACTION * self._settings.tol  # no violator is left that could undo an accurate answer
        return self._round(accuracy).conic_subproblem()

    def scan(self) -> None:
        design, storage, best_pair = self.design, self._working_set.storage, self._best_pair
        assert best_pair is not None
        self._best_pair = None  # it holds the set's rows, which the next round replaces
        Xtu, residual_norm2, squared, y_dot_u = storage.scan_products(best_pair, self._settings.tol)
        discounted_Xtu, cost = best_pair.discount_rounding(storage.backend.asarray(Xtu[storage.features]), squared)
        Xtu[storage.features] = design.vector_backend.asarray(discounted_Xtu)
        fit, penalty = best_pair.primal._replace(residual_norm2=residual_norm2), best_pair.objective.penalty
        self._terms = np.abs(fit.coefficients) * design.uncentred_norms(
            storage.features, storage.restricted_design.norms
        )
        if len(penalty.unpenalised) and not fit.ridge_term:
            is_penalised = penalty.broadcast_to_features(penalty.weights > 0)
            if math.sqrt(residual_norm2) + float(self._terms[is_penalised].sum()) <= self._noise():
                # Unpenalised features fit y exactly. No relative gap could show that, and all else is rounding.
                fit = PrimalSummary(np.where(is_penalised, 0.0, fit.coefficients), 0.0, 0.0, 0.0)
        coefficients = design.vector_backend.xp.zeros(design.shape[1])
        coefficients[storage.features] = design.vector_backend.asarray(fit.coefficients)
        self._missed_accuracy = not best_pair.is_accurate
        self._keep(fit._replace(coefficients=coefficients), self.objective.summarise_dual(Xtu, squared, y_dot_u - cost))

    def rounding_limit_message(self) -> str:
        """Return what to tell the caller if float64 explains the gap that is left, and otherwise nothing."""
        fit, storage = self._last, self._working_set.storage
        if self._terms is None or not self._terms.any():
            return ""
        feature = int(storage.features[int(self._terms.argmax())])
        # An error in the residual, or its like in X'u, moves the objective and its bound by this much.
        error = self._noise() * (1.0 if self.objective.square_root else math.sqrt(fit.residual_norm2) + self._noise())
        if ROUNDING_MARGIN * error >= self.bounds.upper - self.bounds.lower:
            cause = f"the fit is a small difference of large terms, the largest that of feature {feature}"
        elif storage.restricted_design.are_nearly_dependent(self._terms > 0):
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
