"""The storage of a Lasso's working set for matrix-free steps, which forms no Gram matrix and no factor.

The working set is k of the p columns of a dense design matrix, each of n samples. `NarrowColumns` holds them in the
caller's own dtype, with an int16 copy, so this is also the form that takes the least memory. `groups.LassoWorkingSet`
keeps it, and `subproblem.matrix_free` solves on it. `restricted_design` is the set's X and y as the subproblem sees
them. The int16 copy is the narrow one: its products read a quarter of the bytes of float64, and are right to about
1e-4 of the columns' norms.

A duplicate is a column that equals an earlier one, up to sign and penalty weight, and whose coefficient is 0. It is
recognised by its fingerprint, which is its products with two fixed pseudo-random vectors, the probes.

Lists of features, and vectors over all p features, are on `design.vector_backend`. All else is on the storage's own
`backend`, which may be another. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import numpy as np

from ....backends import Array, Backend
from ...ranking import fingerprint_probes
from ..design.base import Design
from ..penalty import Penalty
from .narrow_columns import NarrowColumns
from .storage import FeatureStorage


class NarrowStorage(FeatureStorage):
    """The k columns as an operator with exact products and a narrow copy. u has an entry for each sample."""

    def __init__(self, design: Design, penalty: Penalty, backend: Backend) -> None:
        super().__init__(design, penalty, backend)
        self._y = backend.asarray(design.target())
        row_scales = None if design.row_scales is None else backend.asarray(design.row_scales)
        probes = fingerprint_probes(backend.xp, design.n_samples)
        self.columns = NarrowColumns(backend, row_scales, probes)

    def update_features(self, kept: Array, new: Array, coefficients: Array) -> None:
        """Keep the features at the increasing positions `kept`, add the sorted features `new`, and drop duplicates.

        `coefficients` has an entry for each of the p features. Only the new columns are read from the data. This
        changes `columns` in place, and replaces `features` and `restricted_design`.
        """
        design = self._design
        columns = self.columns
        features = np.concatenate((self.features[kept], new))
        if len(kept) < len(self.features):
            columns.keep(self.backend.asarray(kept))
        columns.reserve(len(features))
        # The rows are the caller's columns, neither centred nor weighted. `dense_dtype` holds their values exactly.
        # `part` is the piece of `new` that they belong to. `columns` centres them by their means, and weights them.
        for part, rows in design.raw_columns(new):
            columns.append(
                self.backend.asarray(rows.astype(design.dense_dtype, copy=False)),
                self.backend.asarray(design.means[part]),
            )

        distinct = self._distinct_positions(columns.summaries.fingerprints, features, coefficients)
        if len(distinct) < len(features):
            features = features[design.vector_backend.asarray(distinct)]
            columns.keep(distinct)
        self.features = features
        self.restricted_design = self._make_restricted_design(columns, columns.summaries.norms, self._y)
