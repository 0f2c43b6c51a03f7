"""A Lasso's working set: its groups of features, the form in which they are stored, and the back end that stores them.

`planner.RoundPlanner` says which groups join and leave. This module then chooses among three forms for the set's k
columns, each of n samples:

    GramStorage        their k × k Gram matrix, if the design prefers that, as it does when n is far above k;
    ColumnStorage      the columns themselves;
    OperatorStorage    all features, as the caller's operator, if its columns would take too much memory.

Three back ends meet here. `design.call_backend` is the one chosen for the call. Lists and masks of groups and features
are on `design.vector_backend`. `storage.backend` holds the set and runs its subproblem, and is chosen by the set's
size. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import numpy as np

from ....backends import Array, Backend, subproblem_backend
from ..design.base import Design
from ..penalty import Penalty
from .gram_storage import GramStorage
from .restricted_design import FACTOR_FLOPS_PER_ENTRY, MAX_QR_ENTRIES
from .storage import ColumnStorage, FeatureStorage, OperatorStorage

# A second round on a Gram matrix starts from a smaller residual, which mostly cures its rounding. A third would not.
GRAM_STALLS = 2


class LassoWorkingSet:
    """The groups on which the subproblem is solved. Its length is their number, which is 0 at first.

    Attributes
    ----------
    groups, in_set : the numbers of these groups, and a mask over all groups that marks them.
    storage : their features.
    penalty : after the first `update`, the penalty of those features alone, on `storage.backend`.
    """

    def __init__(self, design: Design, penalty: Penalty, n_solves: int) -> None:
        """`penalty` is that of all features. `n_solves` is the number of values of α that will use the set."""
        self._design = design
        self._whole_penalty = penalty
        self._n_solves = n_solves
        self._has_given_up_gram = False  # see `respond_to_stalls`
        self.storage = FeatureStorage(design, penalty, design.vector_backend)
        self.penalty = penalty
        self.groups = self.storage.features
        self.in_set = penalty.group_mask(self.groups)

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def has_all_groups(self) -> bool:
        """For a set that is meant to have all groups: whether it has them, apart from duplicates that were dropped."""
        if isinstance(self.storage, GramStorage):
            return self.storage.has_all_features
        return len(self) > 0

    def respond_to_stalls(self, n_stalls: int) -> bool:
        """Take note of `n_stalls` stalled rounds in a row. Return whether the next `update` may cure the stall.

        A stalled round neither closes the gap nor finds a group to add. A Gram matrix may be why: its dual point u is a
        combination of columns, and if these cancel, X'u misses its limits by more than the rounding that the bound
        allows for. A well-conditioned Gram matrix gets a second round. After that the set stores its columns instead,
        if there is room for them.
        """
        storage = self.storage
        if not isinstance(storage, GramStorage):
            return False
        if n_stalls >= (GRAM_STALLS if storage.is_well_conditioned else 1):
            self._has_given_up_gram = self._design.product_entries(len(storage.features)) <= MAX_QR_ENTRIES
        return 0 < n_stalls <= GRAM_STALLS

    def _choose_form(self, n_features: int) -> type[FeatureStorage]:
        if self._design.prefers_gram(n_features) and not self._has_given_up_gram:
            return GramStorage
        if self._design.can_store_columns(n_features):
            return ColumnStorage
        return OperatorStorage

    def _choose_backend(self, n_features: int, form: type[FeatureStorage]) -> Backend:
        """Return the back end for a set of this size in this form. A set that has moved to a device stays there."""
        design = self._design
        if len(self) and self.storage.backend.on_device:
            return self.storage.backend
        # The choice goes by the numbers that one product reads, and the operations of one Newton system. That is
        # factored by the smaller of its two orders, or iterated on if factoring would cost far more than products.
        entries = n_features**2 if form is GramStorage else design.product_entries(n_features)
        order = min(n_features, design.n_samples)
        flops = min(order**3 / 3, FACTOR_FLOPS_PER_ENTRY * entries)
        return subproblem_backend(design.call_backend, entries, flops, solves=self._n_solves)

    def _needs_new_storage(self, form: type[FeatureStorage], backend: Backend) -> bool:
        """Whether the present storage has another form, or is on the host instead of a device or the reverse."""
        if isinstance(self.storage, OperatorStorage):
            return False  # it has all the features, for good
        return type(self.storage) is not form or backend.on_device != self.storage.backend.on_device

    def update(self, joining: Array, coefficients: Array, is_kept: Array | None = None) -> None:
        """Add the groups `joining`, and drop those that the mask `is_kept` over all groups does not mark.

        The set changes its form or its back end if its new size calls for that. `coefficients` is the present w, with
        an entry for every feature of the problem. Groups of `joining` that are in the set already are ignored.
        """
        penalty = self._whole_penalty
        storage = self.storage
        kept = self._design.vector_backend.xp.arange(len(storage.features))  # positions in `storage.features`
        if is_kept is not None:
            kept = kept[penalty.broadcast_to_features(is_kept)[storage.features]]
        new = penalty.features_of(joining[~self.in_set[joining]])

        n_features = len(kept) + len(new)
        form = self._choose_form(n_features)
        backend = self._choose_backend(n_features, form)
        if self._needs_new_storage(form, backend):
            # The new storage starts empty, so the kept features are new to it as well.
            new = np.sort(np.concatenate((storage.features[kept], new)))
            kept = kept[:0]
            storage = form(self._design, penalty, backend)
        storage.update_features(kept, new, coefficients)

        self.penalty = penalty.restricted_to(storage.features, storage.backend)
        self.storage = storage
        self.groups = penalty.groups_of(storage.features)
        self.in_set = penalty.group_mask(self.groups)
