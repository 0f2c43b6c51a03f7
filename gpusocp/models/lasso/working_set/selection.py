"""The rules that choose the α of a Lasso's round, and the groups of features that join and leave its working set.

A round solves the problem on the working set, and then scans all the data with its dual point u. The scan gives each
group g the score ‖X_g'u‖/v_g, where v_g is its penalty weight. A zero coefficient is optimal if the score is at most α,
so the groups with the highest scores are those to add. `planner.RoundPlanner` calls these rules and acts on them.

The cutoff of an update is the score down to which the working set then has every group, or 0 if it has all that are
worth having. Scans are expensive if they read a file or a cluster. `design` is the data, of which only the sizes and
costs matter here. `growth` ≥ 1 multiplies the number of candidates, and the solver raises it when rounds are many.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....backends import Array
from ...ranking import candidate_mask, top_distinct_by_sampling
from ..design.base import Design

# The candidates of a round have at least this many features...
MIN_CANDIDATES = 200
# ...and this many for each nonzero coefficient.
CANDIDATES_PER_NONZERO = 2.0
# Where scans are expensive, larger subproblems save some of them. There are then this many times more candidates...
EXPENSIVE_GROWTH = 1.5
# ...but at least this many...
EXPENSIVE_CANDIDATES = 500
# ...and, if the columns are short, as many as have this number of entries.
EXPENSIVE_ENTRIES = 1 << 21
# Forming the Gram matrix of this many features costs about one scan.
GRAM_FEATURES_PER_SCAN = 32
# A group whose score is below this fraction of α is not worth adding.
CANDIDATE_FRACTION = 0.5
# However many entries sparse columns have, this many features may join.
MIN_JOINING = 10
# A round's α is this fraction of the cutoff...
CONTINUATION_FACTOR = 0.5
# ...unless that is within this factor of the target α, which is then used itself.
MIN_STAGE_RATIO = 1.3
# An empty set is cheap to fill, so a first stage must be this far above the target to be worth its scan.
MIN_FIRST_STAGE_RATIO = 3.0
# A group with zero coefficients can be idle only if its score is below this fraction of the violation threshold.
IDLE_FRACTION = 0.9
# Idle groups leave once they are this fraction of the set, and not before, since its Gram matrix must then be copied.
LEAVING_FRACTION = 0.3


class Continuation:
    """Lowers α to its target in stages.

    At an α far below the scores, a small working set overfits y, and its violators say little about the solution.

    Attributes
    ----------
    target_alpha : the α that the caller asked for.
    alpha : the α of the present round, which never rises from one round to the next. Before the first it is the target.
    n_reductions : how many times α has fallen from one round to the next.
    """

    def __init__(self, target_alpha: float) -> None:
        self.target_alpha = target_alpha
        self.alpha = target_alpha
        self.n_reductions = 0
        self._ceiling = math.inf  # the α of the last round, once there has been one

    def advance(self, cutoff: float = 0.0, is_set_empty: bool = False) -> bool:
        """Choose the next round's α from its working set's `cutoff`. Return whether it is the first α or a lower one.

        `is_set_empty` says whether the set had no groups before this round. A `cutoff` of 0 goes to the target. The
        planner uses the result in deciding whether idle groups may leave the set.
        """
        previous = self._ceiling
        proposed = CONTINUATION_FACTOR * cutoff
        min_ratio = MIN_FIRST_STAGE_RATIO if is_set_empty else MIN_STAGE_RATIO
        if proposed < min_ratio * self.target_alpha:
            self.alpha = self.target_alpha
        else:
            self.alpha = min(previous, proposed)
        self._ceiling = self.alpha
        if self.alpha < previous < math.inf:
            self.n_reductions += 1
        return self.alpha < previous


class GroupScores(NamedTuple):
    """The state of the groups after a scan. Each array has an entry for every group."""

    scores: Array
    in_set: Array  # whether the group is in the working set
    must_stay: Array  # whether it has a nonzero coefficient or is unpenalised
    n_nonzero: int  # the number of nonzero coefficients
    violation_threshold: float  # a score above this is a violation. It is about the last round's α
    candidate_threshold: float  # a group with a score below this is not worth adding


class WorkingSetUpdate(NamedTuple):
    """A proposed change of the working set."""

    joining: Array  # the groups to add, highest score first
    is_kept: Array | None  # for each group, whether it may stay, or None if too few would leave
    cutoff: float


def _n_candidate_features(n_nonzero: int, design: Design) -> float:
    """Return how many features a round usually considers for the working set, counting those that are in it."""
    count = max(MIN_CANDIDATES, CANDIDATES_PER_NONZERO * n_nonzero)
    if design.has_expensive_scans:
        return max(EXPENSIVE_GROWTH * count, EXPENSIVE_CANDIDATES, EXPENSIVE_ENTRIES // design.n_samples)
    return count


def _candidates(group_scores: GroupScores, design: Design, growth: float) -> tuple[Array, float]:
    """Return the groups with the highest scores, highest first, whether in the set or not, and their cutoff.

    Together they have up to about `growth` times the usual number of features. The cutoff is the last one's score if
    that limit left some out, and otherwise 0.
    """
    scores = group_scores.scores
    mean_group_size = design.n_features / len(scores)
    n_features = growth * _n_candidate_features(group_scores.n_nonzero, design)
    n_wanted = min(math.ceil(n_features / mean_group_size), len(scores))

    # Where scans are expensive, even a group with a low score is worth taking in case it is needed later.
    least_score = 0.0 if design.has_expensive_scans else group_scores.candidate_threshold
    candidates = np.flatnonzero(scores >= least_score)
    has_too_many = len(candidates) > n_wanted
    if has_too_many:
        # Equal scores count as one here, so that duplicates of one column cannot crowd out the other features.
        # The positions are those of `n_wanted` distinct scores, and of up to as many violators that tie with them.
        highest, _ = top_distinct_by_sampling(scores[candidates], n_wanted, group_scores.violation_threshold)
        candidates = candidates[highest]
    candidates = candidates[np.argsort(-scores[candidates])]

    if design.has_expensive_scans and design.prefers_gram(int(len(candidates) * mean_group_size)):
        # A set of this size would be stored by its Gram matrix, whose cost grows with the square of its order. So the
        # mask keeps the groups above the threshold, and others only to make up a number that costs about one scan.
        is_worth_it = candidate_mask(scores[candidates], group_scores.candidate_threshold, least=GRAM_FEATURES_PER_SCAN)
        # Those that go are not worth having, so a cutoff of 0 stays right.
        candidates = candidates[is_worth_it]
    return candidates, float(scores[candidates[-1]]) if has_too_many else 0.0


def _joining(group_scores: GroupScores, design: Design, growth: float) -> tuple[Array, float]:
    """Return the candidates that are not yet in the set and are cheap enough to store, and the cutoff with them."""
    candidates, cutoff = _candidates(group_scores, design, growth)
    joining = candidates[~group_scores.in_set[candidates]]
    if len(group_scores.scores) == design.n_features:
        # Each group is one feature, so `joining` lists features, as `n_cheap_features` needs. Larger groups get no such
        # limit. A few sparse columns can have much of the data, so fewer of them may join.
        # `n_cheap_features` counts those, from the first on, that cost little to store. Unless X is sparse, all do.
        usual_room = max(design.n_cheap_features(joining), CANDIDATES_PER_NONZERO * group_scores.n_nonzero, MIN_JOINING)
        room = int(growth * usual_room)
        if room < len(joining):
            # The cutoff is the score of the first that is left out, since the set then has every higher one.
            return joining[:room], float(group_scores.scores[joining[room]])
    return joining, cutoff


def _staying(group_scores: GroupScores, cutoff: float) -> Array | None:
    """Return a mask of the groups that are not idle, or None if too few of the set are idle, or all of it.

    A group is idle if nothing requires it to stay, its score is too low for it to join now, and it is well clear of
    being a violator. The mask covers all groups, in the set or not. None means that the set keeps every group.
    """
    joining_score = max(cutoff, group_scores.candidate_threshold)
    idle_score = min(joining_score, IDLE_FRACTION * group_scores.violation_threshold)
    is_kept = group_scores.must_stay | (group_scores.scores >= idle_score)
    n_staying = int(np.count_nonzero(is_kept & group_scores.in_set))
    n_in_set = int(np.count_nonzero(group_scores.in_set))
    return is_kept if 0 < n_staying <= (1 - LEAVING_FRACTION) * n_in_set else None


def select_update(group_scores: GroupScores, design: Design, growth: float) -> WorkingSetUpdate:
    """Return the groups that should join and stay, from `growth` times the usual number of candidates."""
    joining, cutoff = _joining(group_scores, design, growth)
    is_kept = _staying(group_scores, cutoff)
    has_violator = len(joining) > 0 and group_scores.scores[joining[0]] > group_scores.violation_threshold
    if not has_violator:
        # No group outside the set is above the threshold, even if ties within the set used up all the candidates.
        cutoff = min(cutoff, group_scores.violation_threshold)
    return WorkingSetUpdate(joining, is_kept, cutoff)
