"""Where a caller's array lives (host or device), moving it between the two, and protecting it from writes.

The public entry points call these functions on their input, which may be a NumPy or CuPy array, a SciPy or cupyx sparse
matrix, or another library's array that speaks DLPack or `__cuda_array_interface__`, such as a PyTorch tensor. CuPy is
imported only once a device array has been seen.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

# A sparse matrix of SciPy on the host, or of cupyx on a device. The two share no class.
SparseArray = Any

_DLPACK_DEVICE_TYPES = (2, 13)  # kDLCUDA and kDLCUDAManaged
# The attributes in which each sparse format of SciPy keeps its arrays. LIL and DOK keep Python objects instead.
_SPARSE_ARRAYS = {
    "csr": ("data", "indices", "indptr"),
    "csc": ("data", "indices", "indptr"),
    "bsr": ("data", "indices", "indptr"),
    "dia": ("data", "offsets"),
    "coo": ("data",),  # and `coords`, which is a tuple of arrays
}


@lru_cache
def _is_cupyx_type(kind: type) -> bool:
    return any(base.__module__.startswith("cupyx.") for base in kind.__mro__)


def _is_cupyx(value: object) -> bool:
    """Whether this is a sparse matrix or linear operator of cupyx, which is decided without importing cupyx."""
    kind: type = type(value)
    return _is_cupyx_type(kind)


def on_device(value: Any) -> bool:
    """Whether an array, sparse matrix or linear operator lives on a GPU."""
    if isinstance(value, np.ndarray):
        return False
    if hasattr(value, "__dlpack_device__"):
        return value.__dlpack_device__()[0] in _DLPACK_DEVICE_TYPES
    return hasattr(value, "__cuda_array_interface__") or _is_cupyx(value)


def is_sparse(value: Any) -> bool:
    """Whether this is a SciPy or cupyx sparse matrix."""
    return sp.issparse(value) or (_is_cupyx(value) and hasattr(value, "nnz"))


def read_only(value: Any) -> Any:
    """Return a view of a NumPy array or a SciPy sparse matrix that raises when it is written to.

    No entries are copied, and `value` keeps its own flags. CuPy has no read-only arrays, so a dense one is returned as
    it is, like any other object. A cupyx matrix becomes a new object on the same arrays, because even a product
    replaces the arrays of a matrix whose entries are unsorted or repeated.
    """
    if isinstance(value, np.ndarray):
        view = value.view()
        view.setflags(write=False)
        return view
    # LIL and DOK matrices have no arrays of numbers to protect, so they too are returned as they are.
    if not is_sparse(value) or value.format not in _SPARSE_ARRAYS:
        return value
    matrix = copy.copy(value)
    if sp.issparse(matrix):
        for name in _SPARSE_ARRAYS[matrix.format]:
            setattr(matrix, name, read_only(getattr(matrix, name)))
        if matrix.format == "coo":
            matrix.coords = tuple(map(read_only, matrix.coords))
    return matrix


def _import_cupy() -> ModuleType:
    """Return CuPy, or raise an `ImportError` that says how to install it."""
    try:
        import cupy
    except ImportError as error:
        raise ImportError("arrays on a GPU need CuPy: install the 'cuda12' or 'cuda13' extra of gpusocp") from error
    return cupy


def _as_cupy(value: Any) -> Any:
    """Return a dense array as CuPy's. A CuPy or DLPack array stays on its own GPU, which may not be the current one."""
    cupy = _import_cupy()
    if isinstance(value, cupy.ndarray):
        return value
    if on_device(value) and hasattr(value, "__dlpack__"):
        return cupy.from_dlpack(value)
    return cupy.asarray(value)


def check_same_gpu(array: Any) -> None:
    """Raise `ValueError` if an array that a `Solver` kept from an earlier solve is not on the current GPU."""
    if not isinstance(array, np.ndarray) and array.data.device_id != _import_cupy().cuda.runtime.getDevice():
        raise ValueError(f"a Solver made on GPU {array.data.device_id} cannot run on another; make a new one")


def to_device(value: Any) -> Any:
    """Return a dense array as a CuPy array on the current GPU, sharing its memory if it is there already."""
    cupy = _import_cupy()
    array = _as_cupy(value)
    if array.data.device_id == cupy.cuda.runtime.getDevice():
        return array
    # CuPy copies only contiguous arrays between GPUs, and does not order the copy with the work on the source GPU. So
    # we wait for that work before the copy, and for the copy before the source can be changed or freed.
    with array.device:
        contiguous = array if array.flags.forc else array.copy()  # `forc`: contiguous in Fortran or C order
        cupy.cuda.get_current_stream().synchronize()
    moved = cupy.asarray(contiguous)
    cupy.cuda.get_current_stream().synchronize()
    return moved


@contextmanager
def on_stream(gpu: int, handle: int) -> Iterator[None]:
    """Queue all CuPy's work on another library's CUDA stream, given by its device number and its raw `handle`.

    With one stream for both, that library's memory pool and CuPy's can each reuse a freed block safely. The handle 0
    is CUDA's default stream.
    """
    cuda = _import_cupy().cuda
    # The CUDA stream protocol asks for the pair (protocol version, handle).
    foreign = SimpleNamespace(__cuda_stream__=lambda: (0, handle))
    with cuda.Device(gpu):
        stream = cuda.Stream.from_external(foreign) if handle else cuda.Stream.null
        with stream:
            yield


def to_host(value: Any) -> Any:
    """Return a dense array as a NumPy array, and a cupyx sparse matrix as a SciPy one. A NumPy array is not copied."""
    if isinstance(value, np.ndarray):
        return value
    if on_device(value):
        return value.get() if _is_cupyx(value) else _as_cupy(value).get()
    # `np.asarray` does not speak DLPack, so a host array that offers nothing else needs its own conversion.
    if hasattr(value, "__dlpack__") and not hasattr(value, "__array__"):
        return np.from_dlpack(value)
    return np.asarray(value)


def to_host_or_device(array: Any, device: bool) -> Any:
    """Return the array on the GPU if `device`, and else on the host. Results go where the caller's input was."""
    return to_device(array) if device else to_host(array)
