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
# A score below the first share of α is not worth holding, nor, beyond the least batch, one below the second.
NEAR_SHARE, CLOSE_SHARE = 0.5, 0.85
# However long sparse columns are, this many may join.
LEAST_BATCH = 10
# Once the features in use are nearly as many as the samples, new ones only replace them: at most this share a round.
REPLACED_SHARE = 0.5
# A set with more than this share of the features takes them all, which costs less than one more round.
MOST_SHARE = 0.5
# A round's α is this share of the least score on offer, or in the first round the second share, unless that is within
# the third factor of the goal.
DESCENT, FIRST_DESCENT, LAST_DESCENT = 0.5, 0.1, 1.3
# An unused member is idle below this share of the highest member's score. The idle ones leave once they are the second
# share of the set, since its Gram matrix must then be moved.
IDLE_SHARE, LEAVING_SHARE = 0.9, 0.3


class Schedule:
    """Far below the scores, a small set is overfitted and its violators say little. So α falls in stages."""

    def __init__(self, goal: float) -> None:
        self.goal, self.alpha, self.descents = goal, math.inf, 0

    def descend(self, cutoff: float, is_cold: bool) -> bool:
        """Choose this round's α, given the score down to which the set is complete. Return whether it has fallen."""
        earlier, wanted = self.alpha, (FIRST_DESCENT if is_cold else DESCENT) * cutoff
        self.alpha = self.goal if wanted < LAST_DESCENT * self.goal else min(earlier, wanted)
        self.descents += self.alpha < earlier < math.inf
        return self.alpha < earlier


class Standing(NamedTuple):
    """What a scan has found. Groups join and leave as wholes."""

    scores: Array  # of all groups
    is_member: Array
    members: int  # how many groups are
    used: int  # how many features have a coefficient
    floor: float  # a score above this is a violation
    near: float  # a score below this is not worth holding


def candidates(standing: Standing, design: Design, growth: float, replaces: bool) -> tuple[Array, float]:
    """Return the groups most worth adding, best first, and the score down to which they make the set complete.

    `replaces` says that no more features can be in use than there are samples.
    """
    scores, used, (samples, features) = standing.scores, standing.used, design.shape
    size, batch = features / len(scores), max(MIN_BATCH, BATCH_PER_SUPPORT * used)
    if design.expensive:
        batch = max(EXPENSIVE_GROWTH * batch, EXPENSIVE_BATCH, EXPENSIVE_ENTRIES // samples)
    count = min(math.ceil(growth * batch / size), len(scores))
    near = np.flatnonzero(scores >= (0.0 if design.expensive else standing.near))
    offered = near[shortlist(scores[near], count, standing.floor)[0]] if len(near) > count else near
    offered = offered[np.argsort(-scores[offered])]
    if design.expensive:
        if design.prefers_span(int(len(offered) * size)):
            offered = offered[worth_holding(scores[offered], standing.near, SPAN_BATCH)]
        return offered[~standing.is_member[offered]], 0.0
    new, cutoff = offered[~standing.is_member[offered]], float(scores[offered[-1]]) if len(near) > count else 0.0
    room = max(design.cheap_count(new), BATCH_PER_SUPPORT * used, LEAST_BATCH) if size == 1 else len(new)
    room = int(growth * (min(room, max(MIN_BATCH, REPLACED_SHARE * used, samples - used)) if replaces else room))
    return new[:room], float(scores[new[room]]) if room < len(new) else cutoff


def joining(standing: Standing, new: Array, alpha: float, features: int) -> Array:
    """Return those of the `candidates` that join a set in memory for a round at this α."""
    groups, close = len(standing.scores), int(np.count_nonzero(standing.scores[new] > CLOSE_SHARE * alpha))
    new = new[: max(close, math.ceil(MIN_BATCH * groups / features))]
    takes_all = len(new) and standing.members and standing.members + len(new) > MOST_SHARE * groups
    return np.flatnonzero(~standing.is_member) if takes_all else new


def staying(scores: Array, is_used: Array, floor: float, cutoff: float) -> Array:
    """Given the score of each member's group, mark the members that stay. Return None if too few would leave."""
    is_kept = is_used | (scores >= min(cutoff, IDLE_SHARE * floor))
    return is_kept if 0 < int(np.count_nonzero(is_kept)) <= (1 - LEAVING_SHARE) * len(is_kept) else None
