"""The proximal map of a Lasso's penalty, and its generalised Jacobian, for the steps of `change_problem`.

The k coefficients v are split into groups g, which by default are single features. With a limit and a ridge for each
group, the penalty is h(v) = Σ_g (limit_g·‖v_g‖ + ½·ridge_g·‖v_g‖²), on v ≥ 0 if it is `positive`. Its proximal map
minimises h(v) + ‖v − x‖²/2σ, and is

    prox(x)_g = max(1 − σ·limit_g/‖x_g‖, 0)·x_g / (1 + σ·ridge_g),

where x is first replaced by max(x, 0) if the penalty is positive. `Penalty` maps between vectors over features and
vectors over groups. Its `labels` has each feature's group, or is None if each is its own. `np.*` may get CuPy arrays
here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....backends import Array
from ..penalty import Penalty


class ProximalJacobian(NamedTuple):
    """The Jacobian on the m `active` features, outside which it is 0: diag(diagonal) + Σ_g axis_g·axis_g'.

    `labels` has the group of each active feature. It and `axis` are None without groups. All have shape (m,).
    """

    active: Array
    diagonal: Array
    axis: Array | None = None
    labels: Array | None = None

    @property
    def is_diagonal(self) -> bool:
        return self.axis is None

    def times(self, vector: Array) -> Array:
        product = self.diagonal * vector
        if self.axis is None or self.labels is None:
            return product
        return product + self.axis * np.bincount(self.labels, weights=self.axis * vector)[self.labels]


class ProximalMap:
    """prox for one σ. `limits` and `ridges` have an entry for each group of `penalty`, whose own are not used."""

    def __init__(self, penalty: Penalty, limits: Array, ridges: Array, sigma: float) -> None:
        self.sigma = sigma
        self._penalty = penalty
        self._thresholds = sigma * limits
        self._damping = 1.0 / (1.0 + sigma * ridges)

    def __call__(self, x: Array) -> Array:
        """Return prox(x), of shape (k,). Without groups, the formula is soft thresholding."""
        penalty = self._penalty
        if penalty.positive:
            x = np.maximum(x, 0.0)
        if penalty.labels is None:
            return (x - np.clip(x, -self._thresholds, self._thresholds)) * self._damping
        norms = penalty.group_norms(x)
        # A group with the norm 0 divides by 0 here, but that value is the one that `where` discards.
        factors = np.where(norms > self._thresholds, 1.0 - self._thresholds / norms, 0.0) * self._damping
        return factors[penalty.labels] * x

    def jacobian(self, x: Array) -> ProximalJacobian:
        """Return a generalised Jacobian at x.

        With t = σ·limit_g/‖x_g‖ < 1 and the unit vector e = x_g/‖x_g‖, it is ((1 − t)·I + t·ee')/(1 + σ·ridge_g) on
        group g. For a single feature the numerator is 1. It is 0 on groups with t ≥ 1, and, if the penalty is positive,
        on features with xⱼ ≤ 0.
        """
        penalty = self._penalty
        if penalty.positive:
            x = np.maximum(x, 0.0)
        norms = penalty.group_norms(x)
        is_active = penalty.broadcast_to_features(norms > self._thresholds)
        active = np.flatnonzero(is_active & (x > 0) if penalty.positive else is_active)
        # Without groups, `_damping` has an entry for each feature. With no active feature the result is empty anyway.
        if penalty.labels is None or not len(active):
            return ProximalJacobian(active, self._damping[active])
        labels = penalty.labels[active]
        t = self._thresholds[labels] / norms[labels]
        damping = self._damping[labels]
        axis = np.sqrt(t * damping) * x[active] / norms[labels]
        return ProximalJacobian(active, diagonal=(1.0 - t) * damping, axis=axis, labels=labels)
