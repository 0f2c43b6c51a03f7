"""Numbers of which there is one for each problem: a float for a single solve, and a host array for a batch.

Code that serves both uses these functions in place of `max`, `if` and the like. NumPy's own would work on floats too,
but take ten times as long, which a small solve would feel.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .aliases import Array
from .protocol import Backend

Numbers = Any  # a float or bool, or a NumPy array of them with one entry for each problem


def larger(a: Numbers, *others: Numbers) -> Numbers:
    for b in others:
        a = np.maximum(a, b) if type(a) is np.ndarray or type(b) is np.ndarray else max(a, b)
    return a


def smaller(a: Numbers, b: Numbers) -> Numbers:
    return np.minimum(a, b) if type(a) is np.ndarray or type(b) is np.ndarray else min(a, b)


def root(a: Numbers) -> Numbers:
    return np.sqrt(a) if type(a) is np.ndarray else math.sqrt(a)


def choose(condition: Numbers, a: Numbers, b: Numbers) -> Numbers:
    """Return a where the condition holds, and b elsewhere."""
    if type(condition) is np.ndarray:
        return np.where(condition, a, b)
    return a if condition else b


def nonzero_or(a: Numbers, default: Numbers) -> Numbers:
    return choose(a != 0, a, default)


def negation(condition: Numbers) -> Numbers:
    return ~condition if type(condition) is np.ndarray else not condition


def for_any(condition: Numbers) -> bool:
    return bool(condition.any() if type(condition) is np.ndarray else condition)


def plain(numbers: Numbers) -> Numbers:
    """Turn a NumPy scalar into Python's own."""
    return numbers.item() if isinstance(numbers, np.generic) else numbers


def as_factor(backend: Backend, numbers: Numbers) -> Array:
    """Return the numbers in a form that can multiply a vector of the back end, whose last axis is the batch."""
    return backend.asarray(numbers) if type(numbers) is np.ndarray and numbers.ndim else float(numbers)


def largest_entry(backend: Backend, vector: Array) -> Numbers:
    """Return the largest entry of each problem's vector, or 0 if it is empty."""
    if vector.ndim == 1:
        return float(vector.max()) if len(vector) else 0.0
    return backend.to_host(vector.max(axis=0)) if len(vector) else np.zeros(vector.shape[1])


def choose_parts(backend: Backend, condition: Numbers, a: Any, b: Any) -> Any:
    """As `choose`, for two sequences of vectors. It costs nothing where all problems agree."""
    if not for_any(negation(condition)):
        return a
    if not for_any(condition):
        return b
    mask = backend.asarray(condition)
    return [backend.xp.where(mask, first, second) for first, second in zip(a, b, strict=True)]
