"""Choosing how a Lasso's working set is stored and where, by time and within one memory budget.

The set has k columns of n samples. Its form decides how its Newton steps are taken:

    GramStorage        the k × k Gram matrix, for factored steps if n is far above k;
    ColumnStorage      the columns in float64, dense or sparse, for factored steps or CG;
    NarrowStorage      dense columns in the caller's dtype with an int16 copy, for matrix-free steps;
    OperatorStorage    all features, as the caller's operator, if its columns would take too much memory.

`costs` estimates the time and the memory of each. The budget covers the stored set, its Gram matrix, the factor and
polishing (exact solves on a support). `groups.LassoWorkingSet` asks a `FormChooser` whenever the set changes.

`design` is the whole data. Its `dense_dtype` is the dtype of its columns, or None for a sparse matrix or an operator. A
`SetSize` has n, k, the number of groups, and `n_solves`, the number of values of α that will use the set.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ....backends import Backend, subproblem_backend
from ....linsys.cost import FREE_MEMORY_FRACTION, budget_bytes
from ..design.base import Design
from . import costs
from .costs import SetSize
from .gram_storage import GramStorage
from .narrow_storage import NarrowStorage
from .restricted_design import FACTOR_FLOPS_PER_ENTRY
from .storage import ColumnStorage, FeatureStorage, OperatorStorage

# Matrix-free steps must promise to save this long. Small problems gain little, and may be ill-conditioned.
MIN_SAVING_SECONDS = 0.15
# A set is never refused this much memory, which is about what the temporaries of a scan take.
MIN_BUDGET_BYTES = 1 << 20


class StorageChoice(NamedTuple):
    """How to store a set of one size.

    Attributes
    ----------
    form, backend : the class of its storage, and where that lives.
    max_factor_order : the largest Gram matrix that may be formed and factored for it, which is 0 if none may.
    matrix_free_seconds : what matrix-free steps may cost for one α before factored ones would have been cheaper.
    """

    form: type[FeatureStorage]
    backend: Backend
    max_factor_order: float
    matrix_free_seconds: float = math.inf


class FormChooser:
    """Chooses the storage for the working sets of one call. `linear_solver` is the caller's setting.

    Only "auto" and "direct" allow factored steps, and "direct" allows no matrix-free ones.

    Attributes
    ----------
    has_given_up_gram, has_given_up_matrix_free : the working set sets these once a form has failed it.
    """

    def __init__(self, design: Design, linear_solver: str) -> None:
        self._design = design
        self._linear_solver = linear_solver
        self._may_factor = linear_solver in ("auto", "direct")
        self._budgets: dict[bool, float] = {}  # by whether the back end is a device
        self.has_given_up_gram = False
        self.has_given_up_matrix_free = False

    def prefers_gram(self, n_features: int) -> bool:
        """Whether factored steps on this many features would use `GramStorage`, and not `ColumnStorage`."""
        return self._may_factor and not self.has_given_up_gram and self._design.prefers_gram(n_features)

    def choose(self, size: SetSize, present: FeatureStorage) -> StorageChoice:
        """Return the storage for a set of this size, which now has the storage `present`.

        Dense data has two candidates: `stored`, which is by Gram matrix or by float64 columns, and `NarrowStorage`. If
        only one fits the budget it is taken, and if neither does this raises `MemoryError`. If both do, the faster is
        taken, or the narrow one where nothing may be factored, unless matrix-free steps have been given up.

        The budget never refuses a set under "direct", or one of a sparse matrix or operator, which has no narrow form.
        It then only limits `max_factor_order`, and the Gram storage of data that is not dense.
        """
        design = self._design
        is_gram = self.prefers_gram(size.n_features)
        backend = self._choose_backend(size, is_gram, present)
        budget = self._budget(backend)
        max_factor_order = costs.max_factor_order(budget) if self._may_factor else 0.0
        if design.dense_dtype is None:
            if is_gram and costs.factored_bytes(size, is_gram_storage=True) <= budget:
                return StorageChoice(GramStorage, backend, max_factor_order)
            form = ColumnStorage if design.can_store_columns(size.n_features) else OperatorStorage
            return StorageChoice(form, backend, max_factor_order)

        stored = StorageChoice(GramStorage if is_gram else ColumnStorage, backend, max_factor_order)
        if self._linear_solver == "direct":
            return stored
        stored_bytes = costs.factored_bytes(size, is_gram) if self._may_factor else costs.column_bytes(size)
        narrow_bytes = costs.matrix_free_bytes(size, design.dense_dtype.itemsize)
        if min(stored_bytes, narrow_bytes) > budget:
            raise self._memory_error(size, min(stored_bytes, narrow_bytes), budget, backend)
        # Here, and where nothing may be factored, matrix-free steps get no limit on their time, as factored ones are no
        # alternative.
        if stored_bytes > budget:
            return StorageChoice(NarrowStorage, backend, max_factor_order)
        if narrow_bytes > budget or self.has_given_up_matrix_free:
            return stored
        if not self._may_factor:
            return StorageChoice(NarrowStorage, backend, max_factor_order)

        factored_seconds = costs.factored_seconds(backend, size, is_gram)
        is_faster = costs.matrix_free_seconds(backend, size) + MIN_SAVING_SECONDS < factored_seconds
        # A change of form reads the set anew. So a narrow one stays so until its steps are given up, as they are once
        # they have taken the time that factored steps would need for one α.
        if not (is_faster or isinstance(present, NarrowStorage)):
            return stored
        return StorageChoice(NarrowStorage, backend, max_factor_order, factored_seconds / size.n_solves)

    def _budget(self, backend: Backend) -> float:
        """Return the budget on a back end. It is taken once, before the set itself has used any of it."""
        if backend.on_device not in self._budgets:
            self._budgets[backend.on_device] = max(budget_bytes(backend), MIN_BUDGET_BYTES)
        return self._budgets[backend.on_device]

    def _choose_backend(self, size: SetSize, is_gram: bool, present: FeatureStorage) -> Backend:
        """Return the back end for a set of this size. A set that has moved to a device stays there."""
        design = self._design
        # An empty storage is only a placeholder on the design's back end, so it has not moved anywhere.
        if len(present.features) and present.backend.on_device:
            return present.backend
        # The choice goes by the numbers that one product reads, and the operations of one Newton system. That is
        # factored by the smaller of its two orders, or iterated on if factoring would cost far more than products.
        entries = size.n_features**2 if is_gram else design.product_entries(size.n_features)
        order = min(size.n_features, size.n_samples)
        flops = min(order**3 / 3, FACTOR_FLOPS_PER_ENTRY * entries)
        # A device need only have room for the narrow form, where that is allowed, within the fraction of its free
        # memory that becomes the budget. None asks for room for a few float64 copies of the entries.
        needed_bytes = None
        if design.dense_dtype is not None and not is_gram and self._linear_solver != "direct":
            needed_bytes = costs.matrix_free_bytes(size, design.dense_dtype.itemsize) / FREE_MEMORY_FRACTION
        # `call_backend` is the back end chosen for the whole call. It is kept if the caller named it and it has room,
        # and under `auto` the fastest for this work is picked anew.
        return subproblem_backend(design.call_backend, entries, flops, solves=size.n_solves, needed_bytes=needed_bytes)

    def _memory_error(self, size: SetSize, needed_bytes: float, budget: float, backend: Backend) -> MemoryError:
        """Return the error for a set that fits in no form, with the remedies that would shrink it or make room."""
        remedies = ["raise alpha, so that fewer features are needed"]
        # The narrow form keeps the columns in the caller's dtype, so a smaller one shrinks it.
        if self._design.dense_dtype is not None and self._design.dense_dtype.itemsize > 4:
            remedies.append("pass X as float32, or as int8 if its values allow")
        if backend.on_device:
            remedies.append("free memory on the GPU, or pass backend='numba' to work in the host's memory")
        return MemoryError(
            f"the Lasso's working set of {size.n_features} features and {size.n_samples} samples needs about "
            f"{needed_bytes / 1e6:.3g} MB even in its smallest form, but only {budget / 1e6:.3g} MB can be used on the "
            f"{'GPU' if backend.on_device else 'host'}; {'; or '.join(remedies)}"
        )
