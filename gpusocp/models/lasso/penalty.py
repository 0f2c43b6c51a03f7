"""The penalty of a Lasso: α·Σ_g v_g·‖w_g‖ + ½·ridge·‖w‖², on w ≥ 0 if it is `positive`.

The p coefficients w are split into groups g that do not overlap, and v_g ≥ 0 is a group's penalty weight. This one
form covers the ℓ₁ norm, the group Lasso and the elastic net. α changes along a path, so `duality.LassoObjective` holds
it. X'u, of shape (p,), is the product of the design matrix with a dual point u.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...backends import Array, Backend
from ...backends.dense import array_namespace


@dataclass(frozen=True)
class Penalty:
    """The groups and their weights, with the maps between vectors over features and vectors over groups."""

    weights: Array  # v, of shape (n_groups,)
    labels: Array | None = None  # the group of each feature (none is empty), or None if feature j alone is group j
    positive: bool = False  # whether w ≥ 0 is required
    ridge: float = 0.0
    is_weighted: bool = True  # False promises that every v_g is 1, which saves passes over the weights

    @cached_property
    def unpenalised(self) -> Array:
        """The numbers of the groups with v_g = 0."""
        if not self.is_weighted:
            return array_namespace(self.weights).empty(0, np.int64)
        return np.flatnonzero(self.weights == 0)

    @cached_property
    def _inverse_weights(self) -> Array:
        return 1.0 / np.where(self.weights > 0, self.weights, np.inf)

    def divide_by_weights(self, values: Array) -> Array:
        """Return values[g]/v_g for each group, and 0 for the unpenalised groups."""
        return values * self._inverse_weights if self.is_weighted else values

    @property
    def can_drop_duplicates(self) -> bool:
        """Whether one of two equal features can replace both. A ridge or a group's norm is least if both are used."""
        return self.labels is None and not self.ridge

    def group_sums(self, vector: Array) -> Array:
        """Return the sum over each group of a vector with an entry for each feature."""
        return vector if self.labels is None else np.bincount(self.labels, weights=vector)

    def group_norms(self, vector: Array) -> Array:
        """Return ‖vector_g‖ for each group."""
        return np.abs(vector) if self.labels is None else np.sqrt(self.group_sums(vector * vector))

    def group_dual_norms(self, Xtu: Array) -> Array:
        """Return ‖X_g'u‖ for each group, or ‖max(X_g'u, 0)‖ if `positive`. w_g = 0 is optimal up to α·v_g."""
        return self.group_norms(np.maximum(Xtu, 0.0) if self.positive else Xtu)

    def broadcast_to_features(self, values: Array) -> Array:
        """Return, for each feature, its group's entry of `values`."""
        return values if self.labels is None else values[self.labels]

    def groups_of(self, features: Array) -> Array:
        """Return the groups of these features, in the order in which `restricted_to` numbers them."""
        return features if self.labels is None else np.unique(self.labels[features])

    def group_mask(self, groups: Array) -> Array:
        """Return a mask over all groups that marks these."""
        is_chosen = array_namespace(groups).zeros(len(self.weights), bool)
        is_chosen[groups] = True
        return is_chosen

    def features_of(self, groups: Array) -> Array:
        """Return the features of these groups, in increasing order."""
        if self.labels is None:
            return np.sort(groups)
        return np.flatnonzero(self.group_mask(groups)[self.labels])

    def restricted_to(self, features: Array, backend: Backend) -> Penalty:
        """Return the penalty of these features alone, which must make up whole groups, with its arrays on `backend`.

        Its feature i is features[i], and its groups are numbered from 0 in the order of `groups_of(features)`.
        """
        groups = self.groups_of(features)  # sorted if there are labels, so that a search finds each one's new number
        labels = None
        if self.labels is not None:
            labels = backend.asarray(np.searchsorted(groups, self.labels[features]))
        return replace(self, weights=backend.asarray(self.weights[groups]), labels=labels)
