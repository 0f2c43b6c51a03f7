"""The one penalty that all the options describe: α·Σ v·‖w of a group‖ + ½·ridge·‖w‖², on w ≥ 0 if `positive`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np


@dataclass(frozen=True)
class Penalty:
    """Without `labels` each feature is a group of its own, which makes the sum a weighted ℓ₁ norm."""

    weights: np.ndarray  # v, one for each group
    labels: np.ndarray | None = None  # the group of each feature
    positive: bool = False
    ridge: float = 0.0

    @cached_property
    def unpenalised(self) -> np.ndarray:
        """The groups whose weight is 0."""
        return np.flatnonzero(self.weights == 0)

    @cached_property
    def inverse_weights(self) -> np.ndarray:
        """1/v, and 0 for the unpenalised groups."""
        if (self.weights == 1).all():
            return self.weights
        return np.divide(1.0, self.weights, out=np.zeros(len(self.weights)), where=self.weights > 0)

    @property
    def ignores_copies(self) -> bool:
        """Whether one of two equal features can do the work of both. A ridge or a group prefers to share it."""
        return self.labels is None and not self.ridge

    def norms(self, vector: np.ndarray) -> np.ndarray:
        """Return the norm of each group's part of a vector over the features."""
        return np.abs(vector) if self.labels is None else np.sqrt(np.bincount(self.labels, vector * vector))

    def pressures(self, slopes: np.ndarray) -> np.ndarray:
        """Return how hard the slopes X'u push on each group. It stays at 0 while that is below α·v."""
        return self.norms(np.maximum(slopes, 0.0) if self.positive else slopes)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return, for each feature, its group's value."""
        return values if self.labels is None else values[self.labels]

    def groups_of(self, features: np.ndarray) -> np.ndarray:
        return features if self.labels is None else np.unique(self.labels[features])

    def features_of(self, groups: np.ndarray) -> np.ndarray:
        """Return the features of these groups, in increasing order."""
        if self.labels is None:
            return np.sort(groups)
        is_chosen = np.zeros(len(self.weights), bool)
        is_chosen[groups] = True
        return np.flatnonzero(is_chosen[self.labels])

    def on(self, features: np.ndarray) -> Penalty:
        """Return the penalty on these features alone, which must make up whole groups."""
        if self.labels is None:
            return replace(self, weights=self.weights[features])
        groups, labels = np.unique(self.labels[features], return_inverse=True)
        return replace(self, weights=self.weights[groups], labels=labels)
