"""A Lasso's working set: its groups of features, the form in which they are stored, and the back end that stores them.

`planner.RoundPlanner` says which groups join and leave. A `forms.FormChooser` then says how to store the set's columns:
by their Gram matrix (`GramStorage`), as they are (`ColumnStorage`), with an int16 copy for matrix-free steps
(`NarrowStorage`), or as the caller's whole operator (`OperatorStorage`). A storage may drop a column that duplicates
another.

Three back ends meet here. `design.call_backend` is the one chosen for the call. Lists and masks of groups and features
are on `design.vector_backend`. `storage.backend` holds the set and runs its subproblem, and is chosen by the set's
size. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math

import numpy as np

from ....backends import Array, Backend
from ..design.base import Design
from ..penalty import Penalty
from .costs import SetSize
from .forms import FormChooser, StorageChoice
from .gram_solvers import MAX_QR_ENTRIES
from .gram_storage import GramStorage
from .narrow_storage import NarrowStorage
from .storage import FeatureStorage, OperatorStorage

# A second round on a Gram matrix starts from a smaller residual, which mostly cures its rounding. A third would not.
GRAM_STALLS = 2


class LassoWorkingSet:
    """The groups on which the subproblem is solved. Its length is their number, which is 0 at first.

    Attributes
    ----------
    groups, in_set : the numbers of these groups, and a mask over all groups that marks them.
    storage : their features.
    penalty : after the first `update`, the penalty of those features alone, on `storage.backend`.
    matrix_free_seconds : what matrix-free steps may cost for one α before factored ones would have been cheaper.
    """

    def __init__(self, design: Design, penalty: Penalty, n_solves: int, linear_solver: str) -> None:
        """`penalty` is that of all features. `n_solves` counts the values of α, and `linear_solver` is the setting."""
        self._design = design
        self._whole_penalty = penalty
        self._n_solves = n_solves
        self._forms = FormChooser(design, linear_solver)
        self.matrix_free_seconds = math.inf
        self.storage = FeatureStorage(design, penalty, design.vector_backend)
        self.penalty = penalty
        self.groups = self.storage.features  # an empty list, as the base `FeatureStorage` holds nothing
        self.in_set = penalty.group_mask(self.groups)

    def __len__(self) -> int:
        return len(self.groups)

    @property
    def has_all_groups(self) -> bool:
        """For a set that is meant to have all groups: whether it has them, apart from duplicates that were dropped."""
        if isinstance(self.storage, GramStorage):
            return self.storage.has_all_features
        # Other storages keep no record of it, but such a set gets all its groups in one `update`.
        return len(self) > 0

    def respond_to_stalls(self, n_stalls: int) -> bool:
        """Take note of `n_stalls` stalled rounds in a row. Return whether the next `update` may cure the stall.

        A stalled round neither closes the gap nor finds a group to add. A Gram matrix may be why: its dual point u is a
        combination of columns, and if these cancel, X'u misses its limits by more than the rounding that the bound
        allows for. A well-conditioned Gram matrix gets a second round. After that the set stores its columns instead,
        if they have at most `MAX_QR_ENTRIES` entries, which is as many as a QR factorisation is allowed.

        The other forms have no such cure. False does not end the solve: the round then runs to the final accuracy, and
        the outer loop gives up only after several such rounds that do not halve the gap.
        """
        storage = self.storage
        if not isinstance(storage, GramStorage):
            return False
        if n_stalls >= (GRAM_STALLS if storage.is_well_conditioned else 1):
            self._forms.has_given_up_gram = self._design.product_entries(len(storage.features)) <= MAX_QR_ENTRIES
        # Whether the next round repeats the Gram matrix or stores columns, it is worth trying only this often.
        return 0 < n_stalls <= GRAM_STALLS

    def _choose_storage(self, n_features: int) -> StorageChoice:
        """Return the form, the back end and the limits for a set of this many features, without changing the set."""
        design = self._design
        # The number of groups is estimated from their mean size, which will do since it only enters a cost model.
        n_groups = math.ceil(n_features * len(self._whole_penalty.weights) / design.n_features)
        size = SetSize(design.n_samples, n_features, n_groups, self._n_solves)
        return self._forms.choose(size, self.storage)

    def give_up_matrix_free(self) -> bool:
        """Prefer a Gram matrix or float64 columns from now on. Return whether the next `update` has memory for one."""
        self._forms.has_given_up_matrix_free = True
        return self._choose_storage(len(self.storage.features)).form is not NarrowStorage

    def prefers_gram(self, n_features: int) -> bool:
        """Whether a set of this size would be stored by its Gram matrix, if its steps are factored."""
        return self._forms.prefers_gram(n_features)

    def _needs_new_storage(self, form: type[FeatureStorage], backend: Backend) -> bool:
        """Whether the present storage has another form, or is on the host instead of a device or the reverse."""
        if isinstance(self.storage, OperatorStorage):
            return False  # it has all the features, for good
        return type(self.storage) is not form or backend.on_device != self.storage.backend.on_device

    def update(self, joining: Array, coefficients: Array, is_kept: Array | None = None) -> None:
        """Add the groups `joining`, and drop those that the mask `is_kept` over all groups does not mark.

        The set changes its form or its back end if its new size calls for that. `coefficients` is the present w, with
        an entry for every feature of the problem. Groups of `joining` that are in the set already are ignored. Raises
        `MemoryError` if the new set fits in no form.
        """
        penalty = self._whole_penalty
        storage = self.storage
        kept = self._design.vector_backend.xp.arange(len(storage.features))  # positions in `storage.features`
        if is_kept is not None:
            kept = kept[penalty.broadcast_to_features(is_kept)[storage.features]]
        new = penalty.features_of(joining[~self.in_set[joining]])

        choice = self._choose_storage(len(kept) + len(new))
        if self._needs_new_storage(choice.form, choice.backend):
            # The new storage starts empty, so the kept features are new to it as well. The old one is freed first.
            new = np.sort(np.concatenate((storage.features[kept], new)))
            kept = kept[:0]
            storage = choice.form(self._design, penalty, choice.backend)
            self.storage = storage
        storage.update_features(kept, new, coefficients)
        # The update has made a new restricted design (the set's X and y). It is told the order of the largest Gram
        # matrix that it may form and factor within the memory budget.
        storage.restricted_design.max_factor_order = choice.max_factor_order

        self.matrix_free_seconds = choice.matrix_free_seconds
        self.penalty = penalty.restricted_to(storage.features, storage.backend)
        self.groups = penalty.groups_of(storage.features)
        self.in_set = penalty.group_mask(self.groups)
