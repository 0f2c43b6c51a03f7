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

BatchScalar = Any  # a float or bool, or a NumPy array of them with one entry for each problem


def scalar_max(a: BatchScalar, *others: BatchScalar) -> BatchScalar:
    for b in others:
        a = np.maximum(a, b) if type(a) is np.ndarray or type(b) is np.ndarray else max(a, b)
    return a


def scalar_min(a: BatchScalar, b: BatchScalar) -> BatchScalar:
    return np.minimum(a, b) if type(a) is np.ndarray or type(b) is np.ndarray else min(a, b)


def scalar_sqrt(a: BatchScalar) -> BatchScalar:
    return np.sqrt(a) if type(a) is np.ndarray else math.sqrt(a)


def scalar_where(condition: BatchScalar, a: BatchScalar, b: BatchScalar) -> BatchScalar:
    """Return a where the condition holds, and b elsewhere."""
    if type(condition) is np.ndarray:
        return np.where(condition, a, b)
    return a if condition else b


def nonzero_or(a: BatchScalar, default: BatchScalar) -> BatchScalar:
    return scalar_where(a != 0, a, default)


def scalar_not(condition: BatchScalar) -> BatchScalar:
    return ~condition if type(condition) is np.ndarray else not condition


def any_problem(condition: BatchScalar) -> bool:
    return bool(condition.any() if type(condition) is np.ndarray else condition)


def to_python_scalar(numbers: BatchScalar) -> BatchScalar:
    """Turn a NumPy scalar into Python's own."""
    return numbers.item() if isinstance(numbers, np.generic) else numbers


def to_backend_scalar(backend: Backend, numbers: BatchScalar) -> Array:
    """Return the numbers in a form that can multiply a vector of the back end, whose last axis is the batch."""
    return backend.asarray(numbers) if type(numbers) is np.ndarray and numbers.ndim else float(numbers)


def max_entry(backend: Backend, vector: Array) -> BatchScalar:
    """Return the largest entry of each problem's vector, or 0 if it is empty."""
    if vector.ndim == 1:
        return float(vector.max()) if len(vector) else 0.0
    return backend.to_host(vector.max(axis=0)) if len(vector) else np.zeros(vector.shape[1])


def where_vectors(backend: Backend, condition: BatchScalar, a: Any, b: Any) -> Any:
    """As `scalar_where`, for two sequences of vectors. It costs nothing where all problems agree."""
    if not any_problem(scalar_not(condition)):
        return a
    if not any_problem(condition):
        return b
    mask = backend.asarray(condition)
    return [backend.xp.where(mask, first, second) for first, second in zip(a, b, strict=True)]
