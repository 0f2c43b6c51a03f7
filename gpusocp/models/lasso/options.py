"""Checking what the caller asks of a Lasso."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from ...backends import Array, Backend, read_only, to_host
from ...sources.opening import checked_vector_on
from ...sources.tiles import check_magnitude
from .penalty import Penalty

_GROUP_FORMS = "groups must be a group size, a list of sizes, a label for each feature, or lists of feature numbers"


def checked_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def checked_number(value: Any, name: str, may_be_zero: bool = False) -> float:
    if getattr(value, "shape", None) == ():
        value = value.item()
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not (0 < float(value) < math.inf or (may_be_zero and value == 0)):
        raise ValueError(f"{name} must be {'0 or ' if may_be_zero else ''}positive and finite, not {value!r}")
    return float(value)


def _checked_weights(vector_backend: Backend, value: Any, name: str, size: int, each: str) -> Array:
    weights = checked_vector_on(vector_backend, value, name)
    if len(weights) != size:
        raise ValueError(f"{name} must have {size} entries, one for each {each}, but has {len(weights)}")
    if weights.min() < 0:
        least, position = float(weights.min()), int(weights.argmin())
        raise ValueError(f"{name} must not be negative, but has {least:g} at position {position}")
    check_magnitude(name, float(weights.max()))
    return weights


def _labels_of_lists(groups: list[Any], count: int) -> np.ndarray:
    parts = [to_host(sorted(group) if isinstance(group, set | frozenset) else group) for group in groups]
    for number, part in enumerate(parts):
        if not part.size:
            raise ValueError(f"groups[{number}] is empty")
        if part.ndim != 1 or part.dtype.kind not in "iu":
            raise TypeError(f"groups[{number}] must be a list of feature numbers, not {groups[number]!r}")
        if len(outside := part[(part < 0) | (part >= count)]):
            raise ValueError(f"groups[{number}] names feature {outside[0]}, but the features are 0 to {count - 1}")
    features = np.concatenate(parts, dtype=np.int64, casting="unsafe")
    uses = np.bincount(features, minlength=count)
    if uses.max() > 1:
        raise ValueError(f"groups must not overlap, but feature {uses.argmax()} is named {uses.max()} times")
    if uses.min() == 0:
        raise ValueError(f"groups must cover all features, but feature {uses.argmin()} is in none")
    labels = np.empty(count, np.int64)
    labels[features] = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    return labels


def _labels(groups: Any, count: int) -> np.ndarray:
    """Return the group of each feature, numbered in the order that `penalty_weights` follows."""
    if isinstance(groups, Integral) and not isinstance(groups, bool):
        if int(groups) < 1 or count % int(groups):
            raise ValueError(f"groups, as a group size, must divide the {count} features evenly, but is {groups}")
        return np.arange(count) // int(groups)
    if isinstance(groups, list | tuple) and any(hasattr(g, "__len__") and not isinstance(g, str) for g in groups):
        return _labels_of_lists(list(groups), count)
    values = read_only(to_host(groups))
    if values.ndim == 2 and len(values):
        return _labels_of_lists(list(values), count)
    if values.ndim != 1:
        raise TypeError(f"{_GROUP_FORMS}, not {groups!r}")
    are_sizes = values.dtype.kind in "iu" and (values > 0).all()
    if are_sizes and values.sum() == count:
        return np.repeat(np.arange(len(values)), values.astype(np.int64))
    if len(values) != count:
        total = f", which add up to {values.sum()}" if are_sizes else ""
        raise ValueError(f"{_GROUP_FORMS}; there are {count} features, but it has {len(values)} entries{total}")
    if values.dtype.kind in "fc" and not (np.isfinite(values) & (values == values.round())).all():
        raise ValueError("groups must have whole numbers or names as labels")
    try:
        return np.unique(values, return_inverse=True)[1]
    except TypeError:
        raise TypeError("groups must have labels of one kind, with none missing") from None


class LassoOptions(NamedTuple):
    """The keywords that describe the objective, as the caller gave them."""

    square_root: Any
    fit_intercept: Any
    sample_weight: Any
    penalty_weights: Any
    groups: Any
    positive: Any
    ridge: Any

    def row_scales(self, vector_backend: Backend, samples: int) -> Array:
        """Return √sample_weight, or None."""
        if self.sample_weight is None:
            return None
        weights = _checked_weights(vector_backend, self.sample_weight, "sample_weight", samples, "sample")
        if not weights.any():
            raise ValueError("sample_weight must not be all zero")
        return np.sqrt(weights)

    def penalty(self, vector_backend: Backend, features: int) -> Penalty:
        labels = None if self.groups is None else vector_backend.asarray(_labels(self.groups, features))
        count, each = (features, "feature") if labels is None else (int(labels.max()) + 1, "group")
        weights = np.broadcast_to(vector_backend.xp.ones(1), (count,))
        if is_weighted := self.penalty_weights is not None:
            weights = _checked_weights(vector_backend, self.penalty_weights, "penalty_weights", count, each)
        if labels is not None and count == features:
            weights, labels = weights[labels], None
        positive, ridge = checked_flag(self.positive, "positive"), checked_number(self.ridge, "ridge", True)
        return Penalty(weights, labels, positive, ridge, is_weighted)
