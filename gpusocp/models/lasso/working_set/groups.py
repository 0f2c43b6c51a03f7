"""The groups of a Lasso's working set, and in which form and on which back end they are held."""

from __future__ import annotations

import numpy as np

from ....backends import Array, subproblem_backend
from ..design.base import Design
from ..penalty import Penalty
from .restricted_design import FACTOR_FLOPS_PER_ENTRY, MAX_QR_ENTRIES
from .storage import ColumnStorage, FeatureStorage, GramStorage, OperatorStorage

# A second round on a Gram matrix starts from a smaller residual, which mostly cures its rounding. A third would not.
GRAM_STALLS = 2


class LassoWorkingSet:
    """`storage` has their features, and `penalty` is on those alone. `groups` and `in_set` are beside the design's."""

    def __init__(self, design: Design, penalty: Penalty, solves: int) -> None:
        self._design, self._whole_penalty, self._solves = design, penalty, solves
        self.storage, self.penalty, self._needs_columns = (
            FeatureStorage(design, penalty, design.vector_backend),
            penalty,
            False,
        )
        self.groups = self.storage.features
        self.in_set = penalty.group_mask(self.groups)

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def has_all(self) -> bool:
        """Whether a set that was given all the groups still has them, but for copies."""
        return self.storage.has_all_features if isinstance(self.storage, GramStorage) else len(self) > 0

    def has_remedy(self, stalls: int) -> bool:
        """Whether, after this many stalled rounds, `update` will give the set a form that may do better."""
        return isinstance(self.storage, GramStorage) and 0 < stalls <= GRAM_STALLS

    def update(self, groups: Array, coefficients: Array, is_kept: Array = None, stalls: int = 0) -> None:
        """Add these groups to those that are kept. The set changes form or place if its size calls for that.

        `stalls` counts the last rounds that ended with neither a proof nor a violator. A Gram matrix may be why: its
        dual point is a combination of columns, and if these cancel, X'u misses its limits by more than the rounding
        that the bound allows for. The columns themselves are then held, if there is room.
        """
        design, penalty, storage = self._design, self._whole_penalty, self.storage
        if isinstance(storage, GramStorage) and stalls >= (GRAM_STALLS if storage.is_well_conditioned else 1):
            self._needs_columns = design.product_entries(len(storage.features)) <= MAX_QR_ENTRIES
        kept = design.vector_backend.xp.arange(len(storage.features))
        kept = kept if is_kept is None else kept[penalty.broadcast_to_features(is_kept)[storage.features]]
        new = penalty.features_of(groups[~self.in_set[groups]])
        count, backend = len(kept) + len(new), storage.backend
        is_spanned = design.prefers_gram(count) and not self._needs_columns
        form = GramStorage if is_spanned else ColumnStorage if design.can_store_columns(count) else OperatorStorage
        if not (len(self) and backend.on_device):
            entries, side = count**2 if is_spanned else design.product_entries(count), min(count, design.shape[0])
            flops = min(side**3 / 3, FACTOR_FLOPS_PER_ENTRY * entries)
            backend = subproblem_backend(design.backend, entries, flops, solves=self._solves)
        if not isinstance(storage, OperatorStorage) and (
            type(storage) is not form or backend.on_device != storage.backend.on_device
        ):
            kept, new = kept[:0], np.sort(np.concatenate((storage.features[kept], new)))
            storage = form(design, penalty, backend)
        storage.update_features(kept, new, coefficients)
        self.storage, self.penalty = storage, penalty.restricted_to(storage.features, storage.backend)
        self.groups = penalty.groups_of(storage.features)
        self.in_set = penalty.group_mask(self.groups)
