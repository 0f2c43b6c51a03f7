"""At which α each round of a Lasso is solved, and which groups join and leave its working set."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...backends import Array
from ..ranking import shortlist, worth_holding
from .designs import Design

# A scan offers at least this many features, and this many for each one in use.
MIN_BATCH, BATCH_PER_SUPPORT = 200, 2.0
# Where scans are expensive, larger restricted solves buy fewer of them. Short columns allow more, up to these entries.
EXPENSIVE_BATCH, EXPENSIVE_ENTRIES, EXPENSIVE_GROWTH = 500, 1 << 21, 1.5
# The Gram matrix of this many features costs about one scan.
SPAN_BATCH = 32
# A score below this share of α is not worth holding.
NEAR_SHARE = 0.5
# However long sparse columns are, this many may join.
LEAST_BATCH = 10
# A round's α is this share of the least score on offer, unless that is within the second factor of the goal. An
# empty set is cheap to fill, so there a stage must be the third factor away to be worth its scan.
DESCENT, LAST_DESCENT, FIRST_DESCENT = 0.5, 1.3, 3.0
# An unused member is idle below this share of α. The idle ones leave once they are the second share of the set, since
# its Gram matrix must then be moved.
IDLE_SHARE, LEAVING_SHARE = 0.9, 0.3


class Schedule:
    """Far below the scores, a small set is overfitted and its violators say little. So α falls in stages."""

    def __init__(self, goal: float) -> None:
        self.goal, self.alpha, self.has_begun, self.descents = goal, goal, False, 0

    def descend(self, cutoff: float = 0.0, is_empty: bool = False) -> bool:
        """Choose this round's α, given the score down to which the set is complete. Return whether that α is new."""
        earlier, wanted = self.alpha if self.has_begun else math.inf, DESCENT * cutoff
        least = (FIRST_DESCENT if is_empty else LAST_DESCENT) * self.goal
        self.alpha = self.goal if wanted < least else min(earlier, wanted)
        self.descents, self.has_begun = self.descents + (self.alpha < earlier < math.inf), True
        return self.alpha < earlier


class Standing(NamedTuple):
    """How the groups stand after a scan. They join and leave as wholes."""

    scores: Array
    is_member: Array
    is_used: Array  # or unpenalised
    used: int  # how many features have a coefficient
    floor: float  # a score above this is a violation
    near: float  # a score below this is not worth holding


class Exchange(NamedTuple):
    joining: Array  # groups, best first
    is_kept: Array  # for each group, whether it may stay; or None if too few would leave
    cutoff: float  # the score down to which the set is then complete


def _joining(standing: Standing, design: Design, growth: float) -> tuple[Array, float]:
    scores, (samples, features) = standing.scores, design.shape
    size, batch = features / len(scores), max(MIN_BATCH, BATCH_PER_SUPPORT * standing.used)
    if design.expensive:
        batch = max(EXPENSIVE_GROWTH * batch, EXPENSIVE_BATCH, EXPENSIVE_ENTRIES // samples)
    count = min(math.ceil(growth * batch / size), len(scores))
    near = np.flatnonzero(scores >= (0.0 if design.expensive else standing.near))
    offered = near[shortlist(scores[near], count, standing.floor)[0]] if len(near) > count else near
    offered = offered[np.argsort(-scores[offered])]
    if design.expensive and design.prefers_span(int(len(offered) * size)):
        offered = offered[worth_holding(scores[offered], standing.near, SPAN_BATCH)]
    new = offered[~standing.is_member[offered]]
    if size == 1:
        room = int(growth * max(design.cheap_count(new), BATCH_PER_SUPPORT * standing.used, LEAST_BATCH))
        if room < len(new):
            return new[:room], float(scores[new[room]])
    return new, float(scores[offered[-1]]) if len(near) > count else 0.0


def exchange(standing: Standing, design: Design, growth: float) -> Exchange:
    """Return who should join and leave, in a batch `growth` times the usual."""
    scores, is_member, (joining, cutoff) = standing.scores, standing.is_member, _joining(standing, design, growth)
    is_kept = standing.is_used | (scores >= min(max(cutoff, standing.near), IDLE_SHARE * standing.floor))
    staying, members = int(np.count_nonzero(is_kept & is_member)), int(np.count_nonzero(is_member))
    if not (len(joining) and scores[joining[0]] > standing.floor):
        cutoff = min(cutoff, standing.floor)  # nothing outside violates, however many members tie
    return Exchange(joining, is_kept if 0 < staying <= (1 - LEAVING_SHARE) * members else None, cutoff)
