"""Checks of the keywords that describe a Lasso's objective, and their conversion to a `Penalty` and row scales.

`api` collects the keywords in `LassoOptions`. `path` has them checked once it has opened the data, since only then are
the numbers of samples and features known, and the `vector_backend`, which holds the vectors over all of them.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array, Backend, HostArray, read_only, to_host
from ...sources.opening import checked_vector_on
from ...sources.tiles import check_magnitude
from .datafits import Datafit
from .penalty import Penalty

_GROUP_FORMS = "groups must be a group size, a list of sizes, a label for each feature, or lists of feature numbers"


def checked_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def checked_number(value: Any, name: str, may_be_zero: bool = False) -> float:
    """Return the argument `name` as a float, or raise unless it is a finite positive number, or an allowed 0."""
    if getattr(value, "shape", None) == ():  # a NumPy scalar, or an array without axes
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not (0 < float(value) < math.inf or (may_be_zero and value == 0)):
        raise ValueError(f"{name} must be {'0 or ' if may_be_zero else ''}positive and finite, not {value!r}")
    return float(value)


def _checked_weights(vector_backend: Backend, value: Any, name: str, size: int, item: str) -> Array:
    """Return `size` nonnegative weights as a float64 vector, or raise. `item` names what is weighted, for messages.

    `checked_vector_on` raises unless `value` is a real and finite vector, and places it on `vector_backend`.
    """
    weights = checked_vector_on(vector_backend, value, name)
    if len(weights) != size:
        raise ValueError(f"{name} must have {size} entries, one for each {item}, but has {len(weights)}")
    if weights.min() < 0:
        least = float(weights.min())
        raise ValueError(f"{name} must not be negative, but has {least:g} at position {int(weights.argmin())}")
    check_magnitude(name, float(weights.max()))  # raises if the squares would overflow or underflow
    return weights


def _checked_group(group: Any, number: int, n_features: int) -> HostArray:
    """Return the features of `groups[number]` as an array, or raise unless they are valid feature numbers."""
    # NumPy would take a set for a single object, so it is made a list first.
    features = to_host(sorted(group) if isinstance(group, set | frozenset) else group)
    if not features.size:
        raise ValueError(f"groups[{number}] is empty")
    if features.ndim != 1 or features.dtype.kind not in "iu":
        raise TypeError(f"groups[{number}] must be a list of feature numbers, not {group!r}")
    outside = features[(features < 0) | (features >= n_features)]
    if len(outside):
        raise ValueError(f"groups[{number}] names feature {outside[0]}, but the features are 0 to {n_features - 1}")
    return features


def _labels_from_lists(groups: list[Any], n_features: int) -> HostArray:
    """Return the group of each feature, given the features of each group. Raise unless each is named exactly once."""
    feature_lists = [_checked_group(group, number, n_features) for number, group in enumerate(groups)]
    # The lists may mix integer types, unsigned ones too. The cast loses nothing, since their range has been checked.
    features = np.concatenate(feature_lists, dtype=np.int64, casting="unsafe")
    uses = np.bincount(features, minlength=n_features)
    if uses.max() > 1:
        raise ValueError(f"groups must not overlap, but feature {uses.argmax()} is named {uses.max()} times")
    if uses.min() == 0:
        raise ValueError(f"groups must cover all features, but feature {uses.argmin()} is in none")
    sizes = [len(feature_list) for feature_list in feature_lists]
    labels = np.empty(n_features, np.int64)
    labels[features] = np.repeat(np.arange(len(sizes)), sizes)
    return labels


def _labels_from_vector(values: HostArray, n_features: int) -> HostArray:
    """Return the group of each feature, given the sizes of consecutive groups or else a label for each feature.

    Positive integers that add up to the number of features are sizes. Labels are numbered in sorted order.
    """
    could_be_sizes = values.dtype.kind in "iu" and (values > 0).all()
    # Only a list of n_features ones fits both readings. It is read as sizes, with a group for each feature.
    if could_be_sizes and values.sum() == n_features:
        return np.repeat(np.arange(len(values)), values.astype(np.int64))
    if len(values) != n_features:
        total = f", which add up to {values.sum()}" if could_be_sizes else ""
        raise ValueError(f"{_GROUP_FORMS}; there are {n_features} features, but it has {len(values)} entries{total}")
    if values.dtype.kind in "fc" and not (np.isfinite(values) & (values == values.round())).all():
        raise ValueError("groups must have whole numbers or names as labels")
    try:
        return np.unique(values, return_inverse=True)[1]
    # `np.unique` sorts, which fails on a mixture such as strings and None.
    except TypeError:
        raise TypeError("groups must have labels of one kind, with none missing") from None


def _is_collection(value: Any) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str)


def _labels(groups: Any, n_features: int) -> HostArray:
    """Return the group of each feature, numbered from 0 in the order that `penalty_weights` follows.

    `groups` is the caller's argument, in any of the four forms that `_GROUP_FORMS` lists.
    """
    if isinstance(groups, Integral) and not isinstance(groups, bool):
        size = int(groups)
        if size < 1 or n_features % size:
            raise ValueError(f"groups, as a group size, must divide the {n_features} features evenly, but is {groups}")
        return np.arange(n_features) // size
    if isinstance(groups, list | tuple) and any(map(_is_collection, groups)):
        return _labels_from_lists(list(groups), n_features)
    values = read_only(to_host(groups))  # a NumPy view, through which the caller's array cannot be changed
    if values.ndim == 2 and len(values):  # each row lists the features of one group
        return _labels_from_lists(list(values), n_features)
    if values.ndim != 1:
        raise TypeError(f"{_GROUP_FORMS}, not {groups!r}")
    return _labels_from_vector(values, n_features)


class LassoOptions(NamedTuple):
    """The loss, and the keywords of `api.lasso` that describe the objective, as given and not yet checked."""

    datafit: Datafit
    fit_intercept: Any
    sample_weight: Any
    penalty_weights: Any
    groups: Any
    positive: Any
    ridge: Any

    def row_scales(self, vector_backend: Backend, n_samples: int) -> Array | None:
        """Return √sample_weight, the factor on each row of X and y that weights the loss, or None without weights."""
        if self.sample_weight is None:
            return None
        weights = _checked_weights(vector_backend, self.sample_weight, "sample_weight", n_samples, "sample")
        if not weights.any():
            raise ValueError("sample_weight must not be all zero")
        return np.sqrt(weights)

    def penalty(self, vector_backend: Backend, n_features: int) -> Penalty:
        """Check `groups`, `penalty_weights`, `positive` and `ridge`, and return the penalty that they describe.

        It has a weight for each group, and `labels` with each feature's group, or None if each is a group of its own.
        `positive` requires the coefficients w to be nonnegative, and `ridge` adds ½·ridge·‖w‖² to the objective.
        `is_weighted=False` promises that all weights are 1, which saves passes over them.
        """
        if self.groups is None:
            labels = None
            n_groups = n_features
        else:
            labels = vector_backend.asarray(_labels(self.groups, n_features))
            n_groups = int(labels.max()) + 1
        is_weighted = self.penalty_weights is not None
        if is_weighted:
            item = "feature" if labels is None else "group"
            weights = _checked_weights(vector_backend, self.penalty_weights, "penalty_weights", n_groups, item)
        else:
            weights = np.broadcast_to(vector_backend.xp.ones(1), (n_groups,))  # ones that take no memory
        if labels is not None and n_groups == n_features:
            # Groups of one feature each are a weighted ℓ₁ norm, for which the solver has faster methods.
            # The labels are then a permutation, which puts the weights in the order of the features.
            weights = weights[labels]
            labels = None
        positive = checked_flag(self.positive, "positive")
        ridge = checked_number(self.ridge, "ridge", may_be_zero=True)
        return Penalty(weights, labels, positive=positive, ridge=ridge, is_weighted=is_weighted)
