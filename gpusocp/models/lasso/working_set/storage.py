"""The storage of a Lasso's working set by its columns, or as a whole operator, and what all forms share.

The working set is k of the p columns of the centred and weighted design matrix X, of shape (n, p). A storage presents
them, with the target y, to the subproblem as a `RestrictedDesign`. Afterwards it evaluates the subproblem's
coefficients w and dual point u on all the data, which is a scan. `forms.FormChooser` chooses the form. The two others
hold only the set's Gram matrix (`gram_storage`), or its columns in the caller's dtype and in int16 (`narrow_storage`).

A storage also drops duplicate columns, which would make the Newton systems singular. It recognises them by their
fingerprints: their products with two fixed pseudo-random vectors.

Lists of features, and vectors over all p features, are on `design.vector_backend`. All else is on the storage's own
`backend`, which may be another. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ....backends import Array, Backend, compressed
from ....backends.cupy.memory import release_cache
from ....linsys.span import RANK_CUTOFF, grow_buffer, row_blocks, squared_row_norms
from ....operators.implicit import random_signs
from ...ranking import fingerprint_probes, first_occurrence_mask
from ..design.base import Design, ScanProducts
from ..penalty import Penalty
from ..subproblem.best_iterate import BestPrimalDual
from .restricted_design import RestrictedDesign

# A few probes can miss the norm of an operator's column badly, so no squared norm is taken to be below this fraction of
# their mean.
MIN_NORM2_FRACTION = 1e-2
# Spare rows may take the buffer of dense columns up to this multiple of its last size.
MAX_SPARE_GROWTH = 1.25
# An outgrown buffer below this size stays in CuPy's cache, because handing memory back waits for the device.
MIN_RELEASED_BYTES = 1 << 22


class FeatureStorage:
    """What the forms of storage share. An instance of this class itself stands for the empty working set.

    Attributes
    ----------
    backend : where the set is stored and its subproblem is solved.
    features : the k features, in the order of the rows of `restricted_design`.
    restricted_design : their columns and y. It exists once `update_features` has been called.
    u : the last round's dual point, or None if there is none in the basis that `restricted_design` uses.
    """

    restricted_design: RestrictedDesign

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        self._design = design
        self._penalty = penalty  # of all p features
        self.backend = backend
        self.features: Array = design.vector_backend.xp.empty(0, np.int64)
        self.u: Array | None = None

    def update_features(self, kept: Array, new: Array, coefficients: Array) -> None:
        """Keep the features at the increasing positions `kept`, and add the sorted features `new`.

        `coefficients` is the present w, with an entry for each of the p features. Here this does nothing.
        """

    def scan_products(self, best_pair: BestPrimalDual, tol: float) -> ScanProducts:
        """Return X'u for all features, ‖y − Xw‖², ‖u‖² and y'u, for the subproblem's best w and u.

        Only X'u needs the data here. A Gram matrix uses the solve's tolerance `tol` to decide whether to read them.
        """
        u = best_pair.u
        self.u = u
        u_norm2, y_dot_u = self.backend.dots((u, u), (self.restricted_design.y, u))
        return ScanProducts(self._design.scan_Xtu(u), best_pair.primal.residual_norm2, u_norm2, y_dot_u)

    def _distinct_positions(self, fingerprints: Array, features: Array, coefficients: Array) -> Array:
        """Return the positions in `features` that remain once duplicates are dropped. `fingerprints` is (k, 2).

        Features i and j are duplicates if Xᵢ/vᵢ = ±Xⱼ/vⱼ for their penalty weights v, with only the plus sign if w ≥ 0
        is required. The first of them stays, as does any feature that is unpenalised or has a nonzero coefficient.
        With groups or a ridge all stay, since the penalty is then least if all are used. `coefficients` has p entries.
        """
        penalty = self._penalty
        if not penalty.can_drop_duplicates:
            return self.backend.xp.arange(len(features))
        # Without groups there is a weight for each feature. An unpenalised one gets the fingerprint 0, by a division by
        # ∞, so that it displaces no penalised feature that has a nonzero column.
        weights = self.backend.asarray(penalty.weights[features])
        fingerprints = fingerprints / np.where(weights > 0, weights, np.inf)[:, None]
        is_first = first_occurrence_mask(fingerprints if penalty.positive else np.abs(fingerprints))
        is_nonzero = self.backend.asarray(coefficients[features]) != 0
        return np.flatnonzero(is_first | is_nonzero | (weights == 0))

    def _make_restricted_design(
        self, Xt: Any, norms: Array, y: Array, intercept_direction: Array | None = None
    ) -> RestrictedDesign:
        """Return the restricted design of `features`, whose columns are the rows of `Xt` and have these `norms`.

        `intercept_direction` is given if `Xt` still needs centring. It is the intercept's column e at norm 1, and each
        product then uses (I − ee')·Xt'.
        """
        rounding = self._design.product_rounding(self.features, norms)  # the error in each Xⱼ'u for ‖u‖ = 1
        return RestrictedDesign(self.backend, Xt, norms, rounding, y, intercept_direction)


class ColumnStorage(FeatureStorage):
    """The k columns as the rows of a dense or sparse (k, n) matrix. The dual point u has an entry for each sample."""

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        super().__init__(design, penalty, backend)
        xp = backend.xp
        self._y = backend.asarray(design.target())
        self._probes = fingerprint_probes(xp, design.n_samples)  # of shape (n, 2)
        self._fingerprints = xp.empty((0, 2))  # of `features`
        self._buffer = xp.empty((0, design.n_samples))  # dense columns are its first k rows, and the rest is spare

    def update_features(self, kept: Array, new: Array, coefficients: Array) -> None:
        """Keep the features at the increasing positions `kept`, add the sorted features `new`, and drop duplicates.

        `coefficients` has an entry for each of the p features. The new restricted design inherits the inner products
        and the Cholesky factor of the old one as far as they still apply.
        """
        # The old design, which does not exist before the first update, is held here because storing replaces it.
        earlier = self.restricted_design if len(self.features) else None
        features = np.concatenate((self.features[kept], new))
        kept = self.backend.asarray(kept)
        if self._design.is_sparse:
            kept = self._store_sparse(features, kept, coefficients)
        else:
            kept = self._store_dense(features, kept, coefficients)
        if earlier is not None:
            self.restricted_design.reuse_from(earlier, kept)

    def _store_sparse(self, features: Array, kept: Array, coefficients: Array) -> Array:
        """Set `features` and `restricted_design` to these features without duplicates. Return what remains of `kept`.

        The first of `features` had the positions `kept` in the old set. All columns are gathered again, since that
        costs no more than joining two sparse matrices.
        """
        design = self._design
        rows = compressed.csr_to_backend(design.columns(features), self.backend)
        distinct = self._distinct_positions(rows @ self._probes, features, coefficients)
        if len(distinct) < len(features):
            features = features[design.vector_backend.asarray(distinct)]
            # The old features come first, so the positions below len(kept) are those of the old ones that remain.
            kept = kept[distinct[distinct < len(kept)]]
            rows = compressed.take_rows(rows, distinct)
        self.features = features

        # Sparse columns are stored uncentred. The subtraction that gives their centred norms can cancel, so its result
        # is kept above its own rounding error. A mean component is a column's part along the intercept's direction.
        uncentred_norms2 = compressed.squared_row_norms(rows)
        centred_norms2 = uncentred_norms2 - self.backend.asarray(design.mean_components(features)) ** 2
        norms = np.sqrt(np.maximum(centred_norms2, RANK_CUTOFF * uncentred_norms2))
        intercept_direction = self.backend.asarray(design.intercept_direction()) if design.centred else None
        self.restricted_design = self._make_restricted_design(rows, norms, self._y, intercept_direction)
        return kept

    def _store_dense(self, features: Array, kept: Array, coefficients: Array) -> Array:
        """Set `features` and `restricted_design` to these features without duplicates. Return what remains of `kept`.

        The first of `features` had the positions `kept` in the old set, so the buffer has their columns already.
        """
        design = self._design
        n_old = len(kept)
        old_norms = self.backend.xp.empty(0)
        if len(self.features):
            old_norms = self.restricted_design.norms[kept]
            self.restricted_design.release_columns()  # its view would keep an outgrown buffer alive
        # If none leaves, `kept` is 0, 1, 2, … and the rows are in place.
        if n_old < len(self.features):
            self._move_to_front(kept)
        self._fill_buffer(features, n_old)
        new_rows = self._buffer[n_old : len(features)]
        norms = np.concatenate((old_norms, np.sqrt(squared_row_norms(new_rows))))
        fingerprints = np.concatenate((self._fingerprints[kept], new_rows @ self._probes))

        distinct = self._distinct_positions(fingerprints, features, coefficients)
        if len(distinct) < len(features):
            features = features[design.vector_backend.asarray(distinct)]
            fingerprints = fingerprints[distinct]
            norms = norms[distinct]
            kept = kept[distinct[distinct < n_old]]
            # If only new features were dropped, the old rows are in place. Otherwise all rows are simply moved.
            self._move_to_front(distinct, n_in_place=n_old if len(kept) == n_old else 0)
        self.features = features
        self._fingerprints = fingerprints
        self.restricted_design = self._make_restricted_design(self._buffer[: len(features)], norms, self._y)
        return kept

    def _move_to_front(self, positions: Array, n_in_place: int = 0) -> None:
        """Make the buffer's rows at the increasing `positions` its first. The first `n_in_place` are there already."""
        sources = positions[n_in_place:]
        targets = self._buffer[n_in_place:]
        # Rows only move towards the front, so no block overwrites a row that a later one needs.
        for block in row_blocks(len(sources)):
            targets[block] = self._buffer[sources[block]]

    def _free_device_buffer(self) -> None:
        """Empty the buffer. A large one goes back to the driver, since CuPy could not reuse it for a larger one."""
        xp = self.backend.xp
        is_large = self._buffer.nbytes >= MIN_RELEASED_BYTES
        self._buffer = xp.empty((0, self._design.n_samples))
        if is_large:
            release_cache()

    def _fill_buffer(self, features: Array, n_stored: int) -> None:
        """Make the columns of `features` the buffer's first rows, given that it has the first `n_stored` of them.

        The others must be in increasing order. With nothing to keep, columns read in one piece become the buffer.
        """
        design = self._design
        # A device gathers from its own data as fast as it copies, and has little memory to spare. So there the old
        # buffer is freed before a larger one is made, and the columns are read in blocks. Data with expensive scans
        # comes from a file or a cluster, so its columns are not read twice.
        is_data_on_device = design.device_input and self.backend.on_device and not design.has_expensive_scans
        if not (n_stored or is_data_on_device):
            self._buffer = self.backend.asarray(design.columns(features))
            return
        if len(features) > len(self._buffer):
            # Spare rows help only a set that grows a little at a time, as along a path.
            limit = min(max(len(features), int(MAX_SPARE_GROWTH * len(self._buffer))), design.n_features)
            if is_data_on_device:
                # The stored columns go with the buffer, so all are read again. They need not be in increasing order.
                n_stored = 0
                self._free_device_buffer()
            self._buffer = grow_buffer(self._buffer, n_stored, len(features), limit=limit)
        if n_stored == len(features):
            return
        if not is_data_on_device:
            self._buffer[n_stored : len(features)] = self.backend.asarray(design.columns(features[n_stored:]))
            return
        positions = n_stored + np.argsort(features[n_stored:])  # the design needs its features in increasing order
        for block in row_blocks(len(positions)):
            self._buffer[self.backend.asarray(positions[block])] = design.columns(features[positions[block]])


class OperatorStorage(FeatureStorage):
    """All p features of an operator, whose columns are never formed. No feature joins or leaves."""

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        """Estimate the norms of the columns: ‖Xⱼ‖² is the mean of (Xⱼ'z)² over vectors z of random signs.

        Rough norms will do, since they only scale and rank the features, and size the allowances for rounding.
        `backend` is ignored, because the operator works on the design's `vector_backend` and cannot be moved.
        """
        super().__init__(design, penalty, design.vector_backend)
        self.features = design.vector_backend.xp.arange(design.n_features)
        Xt = design.transposed_operator()
        probes = random_signs(self.backend, design.n_samples).astype(np.float64)  # a few rows z
        intercept_direction = None
        if design.centred:
            # `Xt` is not centred, and centring z has the same effect on Xⱼ'z.
            intercept_direction = design.intercept_direction()
            probes -= np.outer(probes @ intercept_direction, intercept_direction)
        norms2 = self.backend.xp.zeros(design.n_features)
        for probe in probes:
            norms2 += Xt.times(probe) ** 2
        norms2 /= len(probes)
        self.restricted_design = self._make_restricted_design(Xt, np.sqrt(norms2), design.target(), intercept_direction)
        # Only the norms are raised, and not the rounding errors that came from them, which would loosen the bound.
        self.restricted_design.norms = np.sqrt(np.maximum(norms2, MIN_NORM2_FRACTION * norms2.mean()))
