"""What a formula may use beside arithmetic, comparisons and `vector[indices]`. See `Backend.evaluate`."""

from __future__ import annotations

import numpy as np

from .protocol import Array


class NumpyOperations:
    abs, sqrt, maximum, minimum, where = np.abs, np.sqrt, np.maximum, np.minimum, staticmethod(np.where)

    @staticmethod
    def dot(u: Array, v: Array) -> float:
        return float(u.dot(v))

    @staticmethod
    def largest(v: Array) -> float:
        """Return the largest entry, or 0 if that is larger. NaN propagates."""
        return float(v.max(initial=0.0))
