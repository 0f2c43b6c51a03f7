"""The operations that a formula may use beside arithmetic, comparisons and `vector[indices]`.

A formula is a function `formula(ops, *arguments)` that works entry by entry. `Backend.evaluate` runs it: the CPU back
ends pass `NumpyOperations` as `ops`, and the CuPy back end passes an object with the same methods that records the
formula and compiles it into one kernel. The formulas of a batch use `NumpyOperations` on a GPU too, where the `np.*`
calls dispatch to CuPy as `gpusocp.backends.aliases` explains.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .aliases import Array
from .placement import to_host


class NumpyOperations:
    """The reference for a formula's `ops`: five functions of single entries, and three reductions."""

    abs = np.abs
    sqrt = np.sqrt
    maximum = np.maximum
    minimum = np.minimum
    where: Any = staticmethod(np.where)

    @staticmethod
    def dot(u: Array, v: Array) -> Any:
        """Return u'v as a float, or for a batch a host array with the inner product of each column."""
        if u.ndim == 1:
            return float(u.dot(v))
        return to_host((u * v).sum(axis=0))

    @staticmethod
    def count(mask: Array) -> float:
        """Return the number of true entries."""
        return float(np.count_nonzero(mask))

    @staticmethod
    def largest(v: Array) -> float:
        """Return the largest entry, or 0 if that is larger. NaN propagates."""
        return float(np.maximum.reduce(v, initial=0.0))


# The annotation for a formula's first argument.
Operations = type[NumpyOperations]
