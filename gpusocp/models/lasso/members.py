"""The groups of a Lasso's working set, and in which form and on which back end they are held."""

from __future__ import annotations

import numpy as np

from ...backends import Array, backend_for
from .designs import Design
from .frame import EXACT_ENTRIES, FACTOR_FLOPS_PER_ENTRY
from .holdings import Columns, Everything, Gram, Holding
from .penalty import Penalty

# A second round on a Gram matrix starts from a smaller residual, which mostly cures its rounding. A third would not.
GRAM_STALLS = 2


class Members:
    """`held` has their features, and `penalty` is on those alone. `groups` and `is_member` are beside the design's."""

    def __init__(self, design: Design, penalty: Penalty, solves: int) -> None:
        self._design, self._whole_penalty, self._solves = design, penalty, solves
        self.held, self.penalty, self._needs_columns = Holding(design, penalty, design.side), penalty, False
        self.groups = self.held.features
        self.is_member = penalty.marks(self.groups)

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def has_all(self) -> bool:
        """Whether a set that was given all the groups still has them, but for copies."""
        return self.held.is_whole if isinstance(self.held, Gram) else len(self) > 0

    def has_remedy(self, stalls: int) -> bool:
        """Whether, after this many stalled rounds, `hold` will give the set a form that may do better."""
        return isinstance(self.held, Gram) and 0 < stalls <= GRAM_STALLS

    def hold(self, groups: Array, coefficients: Array, is_kept: Array = None, stalls: int = 0) -> None:
        """Add these groups to those that are kept. The set changes form or place if its size calls for that.

        `stalls` counts the last rounds that ended with neither a proof nor a violator. A Gram matrix may be why: its
        dual point is a combination of columns, and if these cancel, X'u misses its limits by more than the rounding
        that the bound allows for. The columns themselves are then held, if there is room.
        """
        design, penalty, held = self._design, self._whole_penalty, self.held
        if isinstance(held, Gram) and stalls >= (GRAM_STALLS if held.is_well_conditioned else 1):
            self._needs_columns = design.entries(len(held.features)) <= EXACT_ENTRIES
        kept = design.side.xp.arange(len(held.features))
        kept = kept if is_kept is None else kept[penalty.spread(is_kept)[held.features]]
        new = penalty.features_of(groups[~self.is_member[groups]])
        count, backend = len(kept) + len(new), held.backend
        is_spanned = design.prefers_span(count) and not self._needs_columns
        form = Gram if is_spanned else Columns if design.can_gather(count) else Everything
        if not (len(self) and backend.on_device):
            entries, side = count**2 if is_spanned else design.entries(count), min(count, design.shape[0])
            flops = min(side**3 / 3, FACTOR_FLOPS_PER_ENTRY * entries)
            backend = backend_for(design.backend, entries, flops, solves=self._solves)
        if not isinstance(held, Everything) and (type(held) is not form or backend.on_device != held.backend.on_device):
            kept, new = kept[:0], np.sort(np.concatenate((held.features[kept], new)))
            held = form(design, penalty, backend)
        held.renew(kept, new, coefficients)
        self.held, self.penalty = held, penalty.on(held.features, held.backend)
        self.groups = penalty.groups_of(held.features)
        self.is_member = penalty.marks(self.groups)
