"""The back ends, on which the algorithm's arrays live and its kernels run. No other code imports Numba or CuPy.

The algorithm is written once, against `protocol.Backend`. `numpy/`, `numba/` and `cupy/` implement that protocol under
the same file names, with `numpy/` as the reference, and `nonsymmetric/` has the formulas of the exponential and power
cones for all three. `selection` chooses a back end, and `aliases` explains the array types and which `np.*` calls work
on CuPy's arrays.
"""

from .aliases import Array, HostArray, Product, Solve
from .calls import recover_from_full_device
from .cone_layout import ConeLayout
from .operations import Operations
from .placement import SparseArray, is_sparse, on_device, read_only, to_host, to_host_or_device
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
    "Operations",
    "Product",
    "Solve",
    "SparseArray",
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
