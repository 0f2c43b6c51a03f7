"""Back ends: the only code that imports Numba or CuPy."""

from .placement import explain_device_memory, on_device, place, to_host
from .protocol import (
    Array,
    Backend,
    ConeKernels,
    InteriorKernels,
    KrylovKernels,
    MatrixKernels,
    Product,
    Scaling,
    Solve,
    Spectral,
)
from .selection import BACKEND_NAMES, BackendUnavailable, get_backend, select_backend

__all__ = [
    "BACKEND_NAMES",
    "Array",
    "Backend",
    "BackendUnavailable",
    "ConeKernels",
    "InteriorKernels",
    "KrylovKernels",
    "MatrixKernels",
    "Product",
    "Scaling",
    "Solve",
    "Spectral",
    "explain_device_memory",
    "get_backend",
    "on_device",
    "place",
    "select_backend",
    "to_host",
]
