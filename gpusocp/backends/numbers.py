"""Numbers of which there is one for each problem: a float for a single solve, and a host array for a batch."""

from __future__ import annotations

from typing import Any

import numpy as np

from .protocol import Array, Backend

Numbers = Any  # a float or bool, or a NumPy array of them with one entry for each problem


def as_factor(backend: Backend, numbers: Numbers) -> Array:
    """Return the numbers in a form that can multiply a vector of the back end, whose last axis is the batch."""
    return backend.asarray(numbers) if isinstance(numbers, np.ndarray) and numbers.ndim else float(numbers)
