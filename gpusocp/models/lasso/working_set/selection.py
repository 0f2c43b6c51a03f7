"""At which α each round of a Lasso is solved, and which groups join and leave its working set."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....backends import Array
from ...ranking import candidate_mask, top_distinct_by_sampling
from ..design.base import Design

# A scan offers at least this many features, and this many for each one in use.
MIN_BATCH, BATCH_PER_SUPPORT = 200, 2.0
# Where scans are expensive, larger restricted solves buy fewer of them. Short columns allow more, up to these entries.
EXPENSIVE_BATCH, EXPENSIVE_ENTRIES, EXPENSIVE_GROWTH = 500, 1 << 21, 1.5
# The Gram matrix of this many features costs about one scan.
GRAM_FEATURES_PER_SCAN = 32
# A score below this share of α is not worth holding.
CANDIDATE_FRACTION = 0.5
# However long sparse columns are, this many may join.
LEAST_BATCH = 10
# A round's α is this share of the least score on offer, unless that is within the second factor of the goal. An
# empty set is cheap to fill, so there a stage must be the third factor away to be worth its scan.
DESCENT, LAST_DESCENT, FIRST_DESCENT = 0.5, 1.3, 3.0
# An unused member is idle below this share of α. The idle ones leave once they are the second share of the set, since
# its Gram matrix must then be moved.
IDLE_SHARE, LEAVING_SHARE = 0.9, 0.3


class Continuation:
    """Far below the scores, a small set is overfitted and its violators say little. So α falls in stages."""

    def __init__(self, goal: float) -> None:
        self.target_alpha, self.alpha, self.has_begun, self.n_reductions = goal, goal, False, 0

    def next_alpha(self, cutoff: float = 0.0, is_empty: bool = False) -> bool:
        """Choose this round's α, given the score down to which the set is complete. Return whether that α is new."""
        earlier, wanted = self.alpha if self.has_begun else math.inf, DESCENT * cutoff
        least = (FIRST_DESCENT if is_empty else LAST_DESCENT) * self.target_alpha
        self.alpha = self.target_alpha if wanted < least else min(earlier, wanted)
        self.n_reductions, self.has_begun = self.n_reductions + (self.alpha < earlier < math.inf), True
        return self.alpha < earlier


class GroupScores(NamedTuple):
    """How the groups stand after a scan. They join and leave as wholes."""

    scores: Array
    in_set: Array
    in_support: Array  # or unpenalised
    n_nonzero: int  # how many features have a coefficient
    violation_threshold: float  # a score above this is a violation
    candidate_threshold: float  # a score below this is not worth holding


class WorkingSetUpdate(NamedTuple):
    joining: Array  # groups, best first
    is_kept: Array  # for each group, whether it may stay; or None if too few would leave
    cutoff: float  # the score down to which the set is then complete


def _joining(group_scores: GroupScores, design: Design, growth: float) -> tuple[Array, float]:
    scores, (samples, features) = group_scores.scores, design.shape
    size, batch = features / len(scores), max(MIN_BATCH, BATCH_PER_SUPPORT * group_scores.n_nonzero)
    if design.has_expensive_scans:
        batch = max(EXPENSIVE_GROWTH * batch, EXPENSIVE_BATCH, EXPENSIVE_ENTRIES // samples)
    count = min(math.ceil(growth * batch / size), len(scores))
    near = np.flatnonzero(scores >= (0.0 if design.has_expensive_scans else group_scores.candidate_threshold))
    offered = (
        near[top_distinct_by_sampling(scores[near], count, group_scores.violation_threshold)[0]]
        if len(near) > count
        else near
    )
    offered = offered[np.argsort(-scores[offered])]
    if design.has_expensive_scans and design.prefers_gram(int(len(offered) * size)):
        offered = offered[candidate_mask(scores[offered], group_scores.candidate_threshold, GRAM_FEATURES_PER_SCAN)]
    new = offered[~group_scores.in_set[offered]]
    if size == 1:
        room = int(growth * max(design.n_cheap_features(new), BATCH_PER_SUPPORT * group_scores.n_nonzero, LEAST_BATCH))
        if room < len(new):
            return new[:room], float(scores[new[room]])
    return new, float(scores[offered[-1]]) if len(near) > count else 0.0


def select_update(group_scores: GroupScores, design: Design, growth: float) -> WorkingSetUpdate:
    """Return who should join and leave, in a batch `growth` times the usual."""
    scores, in_set, (joining, cutoff) = group_scores.scores, group_scores.in_set, _joining(group_scores, design, growth)
    is_kept = group_scores.in_support | (
        scores >= min(max(cutoff, group_scores.candidate_threshold), IDLE_SHARE * group_scores.violation_threshold)
    )
    staying, members = int(np.count_nonzero(is_kept & in_set)), int(np.count_nonzero(in_set))
    if not (len(joining) and scores[joining[0]] > group_scores.violation_threshold):
        cutoff = min(cutoff, group_scores.violation_threshold)  # nothing outside violates, however many members tie
    return WorkingSetUpdate(joining, is_kept if 0 < staying <= (1 - LEAVING_SHARE) * members else None, cutoff)
