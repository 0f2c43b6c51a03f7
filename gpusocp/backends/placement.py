"""Where a caller's array lives, and moving it. CuPy is imported only once a device array has been seen."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_DLPACK_DEVICE_TYPES = (2, 13)  # kDLCUDA and kDLCUDAManaged


def _is_cupyx(value: Any) -> bool:
    return any(base.__module__.startswith("cupyx.") for base in type(value).__mro__)


def on_device(value: Any) -> bool:
    """Whether an array, sparse matrix or linear operator lives on a GPU."""
    if isinstance(value, np.ndarray):
        return False
    if hasattr(value, "__dlpack_device__"):
        return value.__dlpack_device__()[0] in _DLPACK_DEVICE_TYPES
    return hasattr(value, "__cuda_array_interface__") or _is_cupyx(value)


def to_device(value: Any) -> Any:
    """Return a dense array as a CuPy array, sharing its memory if it is on the device already."""
    try:
        import cupy
    except ImportError as error:
        raise ImportError("arrays on a GPU need CuPy: install the 'cuda12' or 'cuda13' extra of gpusocp") from error
    if on_device(value) and not isinstance(value, cupy.ndarray) and hasattr(value, "__dlpack__"):
        return cupy.from_dlpack(value)
    return cupy.asarray(value)


def to_host(value: Any) -> Any:
    """Return a dense array as a NumPy array, and a cupyx sparse matrix as a SciPy one."""
    if isinstance(value, np.ndarray):
        return value
    if on_device(value):
        return value.get() if _is_cupyx(value) else to_device(value).get()
    if hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
        return np.from_dlpack(value)
    return np.asarray(value)


def place(array: Any, device: bool) -> Any:
    """Return a result on the side where the caller's input lived."""
    return to_device(array) if device else to_host(array)


@contextmanager
def explain_device_memory() -> Iterator[None]:
    """Reword CuPy's out-of-memory error, which does not say whose memory ran out or what to do. Also a decorator."""
    try:
        yield
    except MemoryError as error:
        if not type(error).__module__.startswith("cupy."):
            raise
        remedy = "free device memory, or pass linear_solver='cg' to store less, or a CPU back end"
        raise MemoryError(f"the GPU is out of memory ({error}); {remedy}") from error
