"""What each round of a Lasso's working-set method solves: at which α, and on which groups of features.

A round solves the problem on the working set, and then scans all the data with its dual point u. The scan gives each
group g the score ‖X_g'u‖/v_g, where v_g is its penalty weight. A zero w_g is optimal if the score is at most α, and a
group outside the set with too high a score is a violator. `solver.LassoModel` hands the scores to a `RoundPlanner`,
which applies the rules of `selection` and changes the working set. The target α is the one that the caller asked for.
Early rounds may use a larger one, which is called continuation.

A round has stalled if it neither closed the gap nor found a violator, although α is not about to change. Rounding is
then the likely cause, and the working set may answer by changing its storage: from the Gram matrix of its columns,
which squares their condition number, to the columns themselves.

Arrays are on the design's `vector_backend`. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math

import numpy as np

from ....backends import Array
from ...ranking import TIE_TOL
from ..design.base import Design
from ..duality import DualSummary, LassoObjective
from .groups import LassoWorkingSet
from .selection import CANDIDATE_FRACTION, GRAM_FEATURES_PER_SCAN, Continuation, GroupScores, select_update


class RoundPlanner:
    """Plans the rounds for one target α. The working set outlives it, and passes to the next α of a path.

    Attributes
    ----------
    n_stalls : how many rounds in a row have stalled, up to the last.
    """

    def __init__(self, design: Design, objective: LassoObjective, working_set: LassoWorkingSet, n_solves: int) -> None:
        """`objective` has the target α and the penalty of all features. The call has `n_solves` values of α in all."""
        self.n_stalls = 0
        self._design = design
        self._penalty = objective.penalty
        self._working_set = working_set
        self._continuation = Continuation(objective.alpha)
        self._n_rounds = 0  # that have been planned
        self._gap_at_last_pruning = math.inf
        # The Gram matrix of all features replaces the scans of all the solves, so it is formed if it costs no more.
        # `prefers_gram` says whether a set of that size would be stored by its Gram matrix at all.
        has_few_features = design.n_features <= GRAM_FEATURES_PER_SCAN * (n_solves + 1)
        self._uses_all_features = has_few_features and working_set.prefers_gram(design.n_features)

    @property
    def alpha(self) -> float:
        """The α of the round that was planned last, or before any the target."""
        return self._continuation.alpha

    def plan_round(self, coefficients: Array, dual: DualSummary, gap: float, growth: float) -> bool:
        """Set `alpha` and the working set for the next round. Return whether it has something new to solve.

        `coefficients` (one for each feature), `dual` (with the scores) and the relative duality `gap` are from the last
        scan. `growth` multiplies the number of groups that may join. Something new is a violator, an α above the
        target, or a remedy for a stall: another try with the Gram matrix, or the columns in its place. Without any, the
        loop solves to its final accuracy, and it gives up only after several such rounds in a row that do not halve
        the gap.
        """
        if self._uses_all_features:
            has_news = self._plan_with_all_features(coefficients)
        elif not len(self._working_set) and len(self._penalty.unpenalised):
            # The scores mean little until the unpenalised groups have been fitted, so these go first and alone.
            self._working_set.update(self._penalty.unpenalised, coefficients)
            has_news = False  # so that they are fitted to the final accuracy
        else:
            has_news = self._plan_by_scores(coefficients, dual, gap, growth)
        self._n_rounds += 1
        return has_news

    def _plan_with_all_features(self, coefficients: Array) -> bool:
        """Plan a round at the target α on all groups. Return whether it tries a remedy for a stall."""
        working_set = self._working_set
        # No group is outside the set, so every earlier round for this α has stalled.
        self.n_stalls = self._n_rounds
        has_remedy = working_set.respond_to_stalls(self.n_stalls)
        # After a stall the update adds no group, but it renews the storage, in another form if that was the remedy.
        if self.n_stalls or not working_set.has_all_groups:
            all_groups = self._design.vector_backend.xp.arange(len(self._penalty.weights))
            working_set.update(all_groups, coefficients)
        return has_remedy

    def _plan_by_scores(self, coefficients: Array, dual: DualSummary, gap: float, growth: float) -> bool:
        """Choose α and update the working set from the scores. The arguments and result are those of `plan_round`."""
        working_set = self._working_set
        continuation = self._continuation
        top_score = 0.0  # in the working set, raised so that scores that tie with it are not above it
        if len(working_set):
            top_score = float(dual.scores[working_set.groups].max()) * (1 + TIE_TOL)
        if self._can_reuse_working_set(dual.scores, top_score):
            # Nothing joins, so there is nothing new, and the round is solved to the final accuracy.
            continuation.advance()  # to the target α
            return False

        group_scores = self._group_scores(coefficients, dual, top_score)
        # The loop doubles `growth` when rounds are many. Those that lowered α are no sign of trouble, and do not count.
        growth = max(growth / 2.0**continuation.n_reductions, 1.0)
        # These are the groups to add, a mask of those that may stay (None if too few would leave), and the score down
        # to which the set then has every group (0 if it has all that are worth having).
        joining, is_kept, cutoff = select_update(group_scores, self._design, growth)
        violators = joining[dual.scores[joining] > group_scores.violation_threshold]

        # `advance` sets α to a fraction of the cutoff, or to the target if that is near, and tells whether α is new.
        # Each stage costs a scan, so where those are expensive a cutoff of 0 sends the rounds straight to the target.
        last_alpha = self.alpha
        is_new_alpha = continuation.advance(
            cutoff=0.0 if self._design.has_expensive_scans else cutoff, is_set_empty=not len(working_set)
        )

        if is_kept is not None and self._may_prune(is_new_alpha, gap):
            self._gap_at_last_pruning = gap
        else:
            is_kept = None

        has_stalled = self._n_rounds > 0 and self.alpha == last_alpha and not len(violators)
        self.n_stalls = self.n_stalls + 1 if has_stalled else 0
        has_remedy = working_set.respond_to_stalls(self.n_stalls)

        if has_stalled:
            working_set.update(joining, coefficients)  # nothing leaves, and the storage is renewed even if none joins
        elif len(joining) or is_kept is not None:
            working_set.update(joining, coefficients, is_kept)
        # A violator is not in the set after all if the storage has dropped it as a duplicate of another feature.
        return has_remedy or self.alpha > continuation.target_alpha or bool(working_set.in_set[violators].any())

    def _can_reuse_working_set(self, scores: Array, top_score: float) -> bool:
        """Whether the first round for this α can use the set that the last α, or a warm start, has left.

        This is the sequential strong rule, with the set's `top_score` as the last α. Scores seldom move faster than α
        does, so a group outside the set should not be needed if its score is at most 2·α − top_score. A wrong guess
        costs a scan, so none is made where scans are expensive.
        """
        if not len(self._working_set) or self._n_rounds > 0 or self._design.has_expensive_scans:
            return False
        target_alpha = self._continuation.target_alpha
        # If α has risen above `top_score`, the rule alone would pass a group with a score above α, hence the cap.
        threshold = min(2 * target_alpha - top_score, target_alpha)
        return not (~self._working_set.in_set & (scores > threshold)).any()

    def _group_scores(self, coefficients: Array, dual: DualSummary, top_score: float) -> GroupScores:
        """Return the scores with the thresholds that `select_update` applies. `top_score` is the set's largest.

        A group above `violation_threshold` is a violator, and one below `candidate_threshold` is not worth adding.
        `dual.dual_norm` is the largest score of all. Groups that are in the support or unpenalised must stay.
        """
        penalty = self._penalty
        support = np.flatnonzero(coefficients)
        # A violator must be worse than every group in the set, so that a duplicate of one of those never is a violator.
        # But with groups or a ridge the penalty is least when duplicates are all used, so there any score above the
        # last round's α is a violation.
        violation_threshold = top_score if penalty.can_drop_duplicates else min(top_score, self.alpha)
        return GroupScores(
            scores=dual.scores,
            in_set=self._working_set.in_set,
            must_stay=penalty.group_mask(np.concatenate((penalty.groups_of(support), penalty.unpenalised))),
            n_nonzero=len(support),
            violation_threshold=violation_threshold,
            # Above α_max every score is below the target, and the threshold then follows the largest score.
            candidate_threshold=CANDIDATE_FRACTION * min(self._continuation.target_alpha, dual.dual_norm),
        )

    def _may_prune(self, is_new_alpha: bool, gap: float) -> bool:
        """Whether groups may leave the set. They do so only as α falls or the gap halves, so that they cannot cycle."""
        if is_new_alpha:
            return True
        # A group that leaves too early takes a scan to find again.
        return not self._design.has_expensive_scans and gap < 0.5 * self._gap_at_last_pruning
