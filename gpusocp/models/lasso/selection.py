"""Which features a Lasso's working set holds in each round, and at which α it is solved."""

from __future__ import annotations

import math

import numpy as np

from ..ranking import TIE, shortlist, worth_holding
from .designs import Design
from .frame import EXACT_ENTRIES
from .holdings import Columns, Everything, Gram
from .objective import Dual
from .penalty import Penalty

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
# Far below the scores, a small set is overfitted and its violators say little. So a round's α is at least this share of
# the least score on offer, or in the first round the second share, unless that is within the third factor of the goal.
DESCENT, FIRST_DESCENT, LAST_DESCENT = 0.5, 0.1, 1.3
# An unused member is idle below this share of the highest member's score. The idle ones leave once they are the second
# share of the set, since its Gram matrix must then be moved.
IDLE_SHARE, LEAVING_SHARE = 0.9, 0.3


class Selection:
    """The working set is `held`, with its `penalty` and this round's `alpha`. Groups join and leave as wholes."""

    held: Columns | Gram
    penalty: Penalty
    alpha: float

    def __init__(self, design: Design, penalty: Penalty, solves: int) -> None:
        self._design, self._whole_penalty = design, penalty
        self._members, self._needs_columns = np.empty(0, np.int64), False
        self._groups, features = len(penalty.weights), design.shape[1]
        self._group_size = features / self._groups
        # The Gram matrix of all features replaces the scans of all the solves.
        self._holds_all = features <= SPAN_BATCH * (solves + 1) and design.prefers_span(features)

    def begin(self, alpha: float) -> None:
        """Start on a new α."""
        self.alpha, self._is_new_alpha = alpha, True
        self._stage, self._descents, self._pruned_gap = math.inf, 0, math.inf

    def _outsiders(self, groups: np.ndarray) -> np.ndarray:
        is_member = np.zeros(self._groups, bool)
        is_member[self._members] = True
        return groups[~is_member[groups]]

    def hold(self, groups: np.ndarray, coefficients: np.ndarray, is_kept: np.ndarray | None = None) -> None:
        """Add these groups to the members that are kept, and change the set's form if its new size calls for that."""
        design, penalty, held = self._design, self._whole_penalty, self.held if len(self._members) else None
        kept = np.arange(0 if held is None else len(held.features)) if is_kept is None else np.flatnonzero(is_kept)
        new = penalty.features_of(self._outsiders(groups))
        count = len(kept) + len(new)
        is_spanned = design.prefers_span(count) and not self._needs_columns
        form = Gram if is_spanned else Columns if design.can_gather(count) else Everything
        if held is None or type(held) not in (form, Everything):
            kept, new = kept[:0], new if held is None else np.union1d(held.features[kept], new)
            held = form(design, penalty)
        held.renew(kept, new, coefficients)
        self.held, self._members, self.penalty = held, penalty.groups_of(held.features), penalty.on(held.features)

    def _refine(self, groups: np.ndarray, coefficients: np.ndarray) -> None:
        """Renew a set on which a solve has fallen short. Its Gram matrix may have lost too many digits."""
        held, design = self.held, self._design
        if isinstance(held, Gram) and not held.is_well_conditioned:
            self._needs_columns = len(held.features) * design.shape[0] <= EXACT_ENTRIES
        self.hold(groups, coefficients)

    def _offered(self, scores: np.ndarray, near: float, floor: float, used: int, growth: float) -> np.ndarray:
        """Return the groups most worth holding, members included, highest score first."""
        design, batch = self._design, max(MIN_BATCH, BATCH_PER_SUPPORT * used)
        if design.expensive:
            batch = max(EXPENSIVE_GROWTH * batch, EXPENSIVE_BATCH, EXPENSIVE_ENTRIES // design.shape[0])
        count = min(math.ceil(growth * batch / self._group_size), self._groups)
        candidates = np.flatnonzero(scores >= (0.0 if design.expensive else near))
        offered = candidates[shortlist(np, scores[candidates], count, floor)[0]]
        if design.expensive and design.prefers_span(int(len(offered) * self._group_size)):
            offered = offered[worth_holding(scores[offered], near, SPAN_BATCH)]
        return offered[np.argsort(-scores[offered], kind="stable")]

    def _room(self, new: np.ndarray, used: int) -> float:
        """Return how many of these groups, which are in order of their scores, may join at once."""
        design, penalty = self._design, self._whole_penalty
        if design.expensive or penalty.labels is not None:
            return len(new)
        room = max(design.cheap_count(new), BATCH_PER_SUPPORT * used, LEAST_BATCH)
        return room if penalty.ridge else min(room, max(MIN_BATCH, REPLACED_SHARE * used, design.shape[0] - used))

    def _descend(self, goal: float, cutoff: float) -> bool:
        """Choose this round's α, given the least score on offer. Return whether it is lower than the last round's."""
        earlier, wanted = self._stage, (DESCENT if len(self._members) else FIRST_DESCENT) * cutoff
        is_last = self._design.expensive or wanted < LAST_DESCENT * goal
        self.alpha = self._stage = goal if is_last else min(earlier, wanted)
        return self._stage < earlier

    def _staying(self, scores: np.ndarray, least: float, coefficients: np.ndarray) -> np.ndarray | None:
        """Mark the members that are in use or score at least this much. Return None if too few others would leave."""
        is_used = (self.penalty.norms(coefficients[self.held.features]) > 0) | (self.penalty.weights == 0)
        is_kept = self.penalty.spread(is_used | (scores[self._members] >= least))
        return is_kept if is_kept.any() and np.count_nonzero(~is_kept) >= LEAVING_SHARE * len(is_kept) else None

    def renew(self, goal: float, dual: Dual, coefficients: np.ndarray, gap: float, growth: float) -> int:
        """Choose the next round's set and α after a scan. Return how many violators joined, and 1 more above `goal`."""
        is_new_alpha, self._is_new_alpha, has_members = self._is_new_alpha, False, len(self._members) > 0
        if self._holds_all:
            if not (has_members and (isinstance(self.held, Columns) or self.held.is_whole)):
                self.hold(np.arange(self._groups), coefficients)
            elif not is_new_alpha:
                self._refine(np.arange(self._groups), coefficients)
            return 0
        if not has_members and len(self._whole_penalty.unpenalised):
            # The scores of the others mean little until these have been fitted.
            self.hold(self._whole_penalty.unpenalised, coefficients)
            return 0
        scores, used, is_cheap = dual.scores, int(np.count_nonzero(coefficients)), not self._design.expensive
        # A violator must be worse than every member, so that copies of members never are, unless copies matter.
        top = float(scores[self._members].max(initial=0.0)) * (1 + TIE)
        floor = top if self._whole_penalty.ignores_copies else min(top, self.alpha)
        growth = max(growth / 2.0**self._descents, 1.0)  # a round that lowers α is not a sign of trouble
        offered = self._offered(scores, NEAR_SHARE * min(goal, dual.largest), floor, used, growth)
        new = self._outsiders(offered)
        room = int(growth * self._room(new, used))
        new, cutoff = new[:room], float(scores[new[room] if room < len(new) else offered[-1]])
        has_descended = self._descend(goal, cutoff if len(self._members) + len(new) < self._groups else 0.0)
        self._descents += has_descended and not is_new_alpha

        is_kept = None
        if is_cheap:
            close = np.count_nonzero(scores[new] > CLOSE_SHARE * self.alpha)
            new = new[: max(close, math.ceil(MIN_BATCH / self._group_size))]
            # Scores seldom move faster than α does, so along a path the set may do as it is.
            if is_new_alpha and has_members and not (scores[new] > min(2 * goal - top, goal)).any():
                new = new[:0]
        if is_cheap and has_members and len(self._members) + len(new) > MOST_SHARE * self._groups:
            new = self._outsiders(np.arange(self._groups)) if len(new) else new
        elif has_members and (has_descended or (is_cheap and gap < 0.5 * self._pruned_gap)):
            # Members leave only as α falls or the gap halves, so they cannot come and go for ever.
            is_kept = self._staying(scores, min(cutoff, IDLE_SHARE * floor), coefficients)
            self._pruned_gap = self._pruned_gap if is_kept is None else gap
        violators = new[scores[new] > floor]
        if has_members and not (len(violators) or has_descended):
            self._refine(new, coefficients)
        elif len(new) or is_kept is not None:
            self.hold(new, coefficients, is_kept)
        return len(violators) - len(self._outsiders(violators)) + (self.alpha > goal)
