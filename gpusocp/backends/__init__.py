"""Back ends: the only code that imports Numba or CuPy."""

from .aliases import Array, Product, Solve
from .blocks import Blocks
from .calls import recover_from_full_device
from .placement import is_sparse, on_device, place, read_only, to_host
from .protocol import Backend, ConeKernels, KrylovKernels, MatrixKernels
from .selection import BACKEND_NAMES, BackendUnavailable, backend_for, get_backend, scan_backend, select_backend
from .spectral import InteriorKernels, NesterovTodd, Spectral

__all__ = [
    "BACKEND_NAMES",
    "Array",
    "Backend",
    "BackendUnavailable",
    "Blocks",
    "ConeKernels",
    "InteriorKernels",
    "KrylovKernels",
    "MatrixKernels",
    "NesterovTodd",
    "Product",
    "Solve",
    "Spectral",
    "backend_for",
    "get_backend",
    "is_sparse",
    "on_device",
    "place",
    "read_only",
    "recover_from_full_device",
    "scan_backend",
    "select_backend",
    "to_host",
]
