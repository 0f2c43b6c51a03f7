"""What a formula may use beside arithmetic, comparisons and `vector[indices]`. See `Backend.evaluate`."""

from __future__ import annotations

from typing import Any

import numpy as np

from .aliases import Array
from .placement import to_host


class NumpyOperations:
    abs, sqrt, maximum, minimum, where = np.abs, np.sqrt, np.maximum, np.minimum, staticmethod(np.where)

    @staticmethod
    def dot(u: Array, v: Array) -> Any:
        """Return a float, or for the columns of a batch a host array."""
        return float(u.dot(v)) if u.ndim == 1 else to_host((u * v).sum(axis=0))

    @staticmethod
    def count(mask: Array) -> float:
        return float(np.count_nonzero(mask))

    @staticmethod
    def largest(v: Array) -> float:
        """Return the largest entry, or 0 if that is larger. NaN propagates."""
        return float(np.maximum.reduce(v, initial=0.0))
