"""Finding a back end's kernels for a batch of many small problems. `numpy/batch.py` describes those kernels."""

from __future__ import annotations

from typing import Any

from .numpy.batch import NumpyBatch


def batch_backend(backend: Any) -> Any:
    """Return the `NumpyBatch`, or its subclass for this `Backend`, whose vectors have a column for each problem.

    The result implements only part of `Backend`, but is passed wherever the interior phase takes one, so it is not
    typed. The imports are late because Numba and CuPy are optional.
    """
    if backend.name == "cupy":
        from .cupy.batch import CupyBatch

        return CupyBatch(backend, backend.launcher)
    if backend.name == "numba":
        from .numba.batch import NumbaBatch

        return NumbaBatch(backend)
    return NumpyBatch(backend)
