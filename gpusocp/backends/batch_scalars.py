"""Numbers of which there is one for each problem: a float in a single solve, and a host array in a batch.

The interior phase and the termination check serve both, and use these functions in place of `max`, `if` and the like.
NumPy's own would work on floats too, but take ten times as long, which would show in a small solve.

A vector has the shape (size,) in a single solve, and (size, n_problems) in a batch.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .aliases import Array
from .protocol import Backend

# A float or bool, or a NumPy array of them of shape (n_problems,).
BatchScalar = Any


def scalar_max(a: BatchScalar, *others: BatchScalar) -> BatchScalar:
    """Return the largest of the arguments, for each problem."""
    for b in others:
        a = np.maximum(a, b) if type(a) is np.ndarray or type(b) is np.ndarray else max(a, b)
    return a


def scalar_min(a: BatchScalar, b: BatchScalar) -> BatchScalar:
    return np.minimum(a, b) if type(a) is np.ndarray or type(b) is np.ndarray else min(a, b)


def scalar_sqrt(a: BatchScalar) -> BatchScalar:
    return np.sqrt(a) if type(a) is np.ndarray else math.sqrt(a)


def scalar_where(condition: BatchScalar, a: BatchScalar, b: BatchScalar) -> BatchScalar:
    """Return a for the problems where the condition holds, and b for the others."""
    if type(condition) is np.ndarray:
        return np.where(condition, a, b)
    return a if condition else b


def nonzero_or(a: BatchScalar, default: BatchScalar) -> BatchScalar:
    """Return a, with `default` wherever a is 0."""
    return scalar_where(a != 0, a, default)


def scalar_not(condition: BatchScalar) -> BatchScalar:
    return ~condition if type(condition) is np.ndarray else not condition


def any_problem(condition: BatchScalar) -> bool:
    """Whether the condition holds for at least one problem."""
    return bool(condition.any() if type(condition) is np.ndarray else condition)


def to_python_scalar(numbers: BatchScalar) -> BatchScalar:
    """Turn a NumPy scalar into Python's own, and return anything else as it is."""
    return numbers.item() if isinstance(numbers, np.generic) else numbers


def to_backend_scalar(backend: Backend, numbers: BatchScalar) -> Array | float:
    """Return the numbers in a form that can multiply a vector: a float, or an array of the back end for a batch."""
    # An array without axes is a single problem's number.
    if type(numbers) is np.ndarray and numbers.ndim:
        return backend.asarray(numbers)
    return float(numbers)


def max_entry(backend: Backend, vector: Array) -> BatchScalar:
    """Return the largest entry of each problem's vector, or 0 if it is empty."""
    if vector.ndim == 1:
        return float(vector.max()) if len(vector) else 0.0
    return backend.to_host(vector.max(axis=0)) if len(vector) else np.zeros(vector.shape[1])


def where_vectors(backend: Backend, condition: BatchScalar, a: Any, b: Any) -> Any:
    """Given two sequences of vectors, take each problem's columns from `a` if its condition holds, and else from `b`.

    If all problems agree, as a single one always does, the result is `a` or `b` itself and nothing is copied.
    """
    if not any_problem(scalar_not(condition)):
        return a
    if not any_problem(condition):
        return b
    mask = backend.asarray(condition)
    return [backend.xp.where(mask, first, second) for first, second in zip(a, b, strict=True)]
