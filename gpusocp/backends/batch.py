"""Finding a back end's kernels for a batch. `numpy/batch.py` describes them."""

from __future__ import annotations

from typing import Any

from .numpy.batch import NumpyBatch


def batch_backend(backend: Any) -> Any:
    """Return what stands in for a back end when each vector has a column for each problem."""
    if backend.name == "cupy":
        from .cupy.batch import CupyBatch

        return CupyBatch(backend, backend.launcher)
    if backend.name == "numba":
        from .numba.batch import NumbaBatch

        return NumbaBatch(backend)
    return NumpyBatch(backend)
