"""Back ends: the only code that imports Numba or CuPy."""

from .aliases import Array, HostArray, Product, Solve
from .calls import recover_from_full_device
from .cone_layout import ConeLayout
from .placement import is_sparse, on_device, read_only, to_host, to_host_or_device
from .protocol import Backend, ConeKernels, KrylovKernels, MatrixKernels
from .selection import BACKEND_NAMES, BackendUnavailable, get_backend, scan_backend, select_backend, subproblem_backend
from .spectral import InteriorKernels, NesterovToddScaling, SpectralMatrix

__all__ = [
    "BACKEND_NAMES",
    "Array",
    "Backend",
    "BackendUnavailable",
    "ConeKernels",
    "ConeLayout",
    "HostArray",
    "InteriorKernels",
    "KrylovKernels",
    "MatrixKernels",
    "NesterovToddScaling",
    "Product",
    "Solve",
    "SpectralMatrix",
    "get_backend",
    "is_sparse",
    "on_device",
    "read_only",
    "recover_from_full_device",
    "scan_backend",
    "select_backend",
    "subproblem_backend",
    "to_host",
    "to_host_or_device",
]
