"""The one penalty that all the options describe: α·Σ v·‖w of a group‖ + ½·ridge·‖w‖², on w ≥ 0 if `positive`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...backends import Array, Backend
from ...backends.dense import array_namespace


@dataclass(frozen=True)
class Penalty:
    """Without `labels` each feature is a group of its own, which makes the sum a weighted ℓ₁ norm."""

    weights: Array  # v, one for each group
    labels: Array = None  # the group of each feature
    positive: bool = False
    ridge: float = 0.0
    is_weighted: bool = True  # False promises that every v is 1

    @cached_property
    def unpenalised(self) -> Array:
        """The groups whose weight is 0."""
        return (
            np.flatnonzero(self.weights == 0) if self.is_weighted else array_namespace(self.weights).empty(0, np.int64)
        )

    @cached_property
    def _inverse_weights(self) -> Array:
        return 1.0 / np.where(self.weights > 0, self.weights, np.inf)

    def divide_by_weights(self, values: Array) -> Array:
        """Return each group's value over v, and 0 for the unpenalised groups."""
        return values * self._inverse_weights if self.is_weighted else values

    @property
    def can_drop_duplicates(self) -> bool:
        """Whether one of two equal features can do the work of both. A ridge or a group prefers to share it."""
        return self.labels is None and not self.ridge

    def group_sums(self, vector: Array) -> Array:
        """Return the sum of each group's part of a vector over the features."""
        return vector if self.labels is None else np.bincount(self.labels, weights=vector)

    def group_norms(self, vector: Array) -> Array:
        return np.abs(vector) if self.labels is None else np.sqrt(self.group_sums(vector * vector))

    def group_dual_norms(self, Xtu: Array) -> Array:
        """Return how hard the slopes X'u push on each group. It stays at 0 while that is below α·v."""
        return self.group_norms(np.maximum(Xtu, 0.0) if self.positive else Xtu)

    def broadcast_to_features(self, values: Array) -> Array:
        """Return, for each feature, its group's value."""
        return values if self.labels is None else values[self.labels]

    def groups_of(self, features: Array) -> Array:
        """Return the groups of these features, in the order that `restricted_to` gives them."""
        return features if self.labels is None else np.unique(self.labels[features])

    def group_mask(self, groups: Array) -> Array:
        """Return a mask of these groups."""
        is_chosen = array_namespace(groups).zeros(len(self.weights), bool)
        is_chosen[groups] = True
        return is_chosen

    def features_of(self, groups: Array) -> Array:
        """Return the features of these groups, in increasing order."""
        return np.sort(groups) if self.labels is None else np.flatnonzero(self.group_mask(groups)[self.labels])

    def restricted_to(self, features: Array, backend: Backend) -> Penalty:
        """Return, on a back end, the penalty of these features alone, which must make up whole groups."""
        groups = self.groups_of(features)
        labels = None if self.labels is None else backend.asarray(np.searchsorted(groups, self.labels[features]))
        return replace(self, weights=backend.asarray(self.weights[groups]), labels=labels)
