"""The inner products that have been formed so far among the k features of a Lasso's working set.

Only features that have been in a support or an active set are ever read, which is about half of the set and so a
quarter of its Gram matrix. `RestrictedDesign` therefore forms a feature's products when they are first asked for, and
keeps them here. A feature is named by its position in the set, and its slot is its row in the stored matrix.
The Newton systems of a group Lasso add a `Coupling` to these products.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ....backends import Array
from ....backends.dense import array_namespace, submatrix
from ....linsys.gram_factor import GramBlock
from ....linsys.span import grow_buffer

_NO_SLOT = -1


class Coupling(NamedTuple):
    """The matrix with the entry weights[i]·axis[i]·axis[j] where features i and j share a group, and 0 elsewhere.

    It is the term of rank one that each group's norm adds to a Newton matrix, along that group's part of `axis`.
    All three fields have the shape (k,). `labels` numbers each feature's group, and `weights` is constant on a group.
    """

    labels: Array
    weights: Array
    axis: Array

    def times(self, x: Array) -> Array:
        return self.weights * self.axis * np.bincount(self.labels, weights=self.axis * x)[self.labels]

    def block(self, gram_block: GramBlock, scales: Array | float, left: Array, right: Array) -> Array:
        """Return gram_block(left, right) plus those rows and columns of this matrix, each divided by its scale.

        `left` and `right` list features. `scales`, of shape (k,) or 1.0, has what `gram_block` divides the columns by.
        `gram_block` must return a new array, since the sum is formed in it.
        """
        block = gram_block(left, right)
        axis = self.axis / scales
        rows, columns = np.nonzero(self.labels[left][:, None] == self.labels[right])  # the pairs within one group
        block[rows, columns] += (self.weights * axis)[left[rows]] * axis[right[columns]]
        return block


class GramCache:
    """The Gram matrix of m of the set's features, in float64 or float32. Its length is m.

    Attributes
    ----------
    features : the feature in each slot, of shape (m,).
    """

    def __init__(self, n_features: int, features: Array, gram: Array) -> None:
        """The Gram matrix of `features` is in the leading corner of `gram`, which is not copied. `n_features` is k."""
        xp = array_namespace(features)
        self.features = features
        self._buffer = gram
        self._slots = xp.full(n_features, _NO_SLOT)
        self._slots[features] = xp.arange(len(features))

    def __len__(self) -> int:
        return len(self.features)

    @property
    def dtype(self) -> np.dtype:
        return self._buffer.dtype

    def missing(self, *wanted: Array) -> Array:
        """Return, in increasing order, the features of these lists that have no slot. Without lists, all such."""
        is_missing = self._slots == _NO_SLOT
        if wanted:
            is_wanted = np.zeros_like(is_missing)
            for features in wanted:
                is_wanted[features] = True
            is_missing &= is_wanted
        return np.flatnonzero(is_missing)

    def extend(self, new: Array, with_known: Array, among_new: Array) -> None:
        """Give slots to the features `new`, which have none.

        `with_known` (n_new, m) has their products with `features`, and `among_new` (n_new, n_new) those with each
        other. An empty cache keeps `among_new` itself. Otherwise the buffer grows, with spare rows, to at most k × k.
        """
        n_known = len(self)
        count = n_known + len(new)
        if n_known:
            buffer = grow_buffer(self._buffer, n_known, count, is_square=True, limit=len(self._slots))
            buffer[n_known:count, :n_known] = with_known
            buffer[:n_known, n_known:count] = with_known.T
            buffer[n_known:count, n_known:count] = among_new
            self._buffer = buffer
        else:
            self._buffer = among_new
        self._slots[new] = array_namespace(new).arange(n_known, count)
        self.features = np.concatenate((self.features, new))

    def block(self, left: Array, right: Array) -> Array:
        """Return the products of the features `left` with the features `right`, which all have slots, as a copy."""
        return submatrix(self._buffer, self._slots[left], self._slots[right])

    def renumbered(self, kept: Array, n_features: int) -> GramCache:
        """Return the cache for a set of `n_features`, of which the first are the features `kept` of this one.

        `kept` must be increasing. If no feature has left, the result shares the buffer, so this cache must not be used.
        """
        # As `kept` is increasing, it is then 0, …, k − 1, and every feature keeps its number.
        if len(kept) == len(self._slots):
            return GramCache(n_features, self.features, self._buffer)
        slots = self._slots[kept]
        features = np.flatnonzero(slots != _NO_SLOT)
        slots = slots[features]
        return GramCache(n_features, features, submatrix(self._buffer, slots, slots))
