"""Recognising the caller's matrix and vector, and checking all that can be checked without reading them."""

from __future__ import annotations

import math
import os
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend, is_sparse, on_device, scan_backend, to_host, to_host_or_device
from ..validation import as_vector, check_frame_columns, is_operator
from .arrays import ArraySource, is_mapped
from .tiles import TiledSource


class OpenedSource(NamedTuple):
    source: TiledSource
    backend: Backend
    note: str


def is_dask(value: Any) -> bool:
    """Whether this is a lazy Dask collection. An xarray object has the method even when it is in memory."""
    return hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None


def check_real(dtype: Any, name: str) -> None:
    if getattr(dtype, "kind", "O") not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {dtype}")


def check_matrix_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or not min(shape):
        raise ValueError(f"{name} must be a matrix with at least one row and one column, but has shape {tuple(shape)}")


def _sliceable(value: Any, name: str) -> Any:
    """Return something with a shape that can be read in slices, copying nothing but lists."""
    if isinstance(value, str | bytes | os.PathLike):
        raise TypeError(
            f"{name} must be an array, not the file name {os.fspath(value)!r}; open the file first, for instance with "
            "numpy.load(path, mmap_mode='r'), or run the gpusocp command on it"
        )
    if hasattr(value, "data_vars"):
        raise TypeError(f"{name} must be one array, not an xarray Dataset; pick a variable, or call to_dataarray()")
    if hasattr(value, "dims") and hasattr(value, "data"):
        value = value.data  # the NumPy, CuPy or Dask array that xarray labels
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    if is_sparse(value) or is_operator(value):
        raise TypeError(f"{name} must be a dense array, not a {type(value).__name__}")
    if is_dask(value):
        if not hasattr(value, "chunks"):
            raise TypeError(f"{name} must be a Dask array; convert it with to_dask_array(lengths=True)")
        if math.isnan(sum(value.shape)):
            raise ValueError(f"{name} has chunks of unknown size; call compute_chunk_sizes() on it first")
    elif hasattr(value, "iloc") and value.ndim == 2:
        check_frame_columns(value, name)
        return value
    elif on_device(value):
        value = to_host_or_device(value, device=True)
    elif not (hasattr(value, "chunks") and isinstance(getattr(value, "dtype", None), np.dtype)):
        try:
            value = np.asarray(to_host(value))
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    check_real(value.dtype, name)
    return value


def _as_column(value: Any, name: str, size: int) -> Any:
    vector = _sliceable(value, name)
    if hasattr(vector, "iloc"):
        vector = vector.to_numpy(np.float64, na_value=np.nan)
    if sum(length != 1 for length in vector.shape) > 1:
        raise ValueError(f"{name} must be a vector, but has shape {vector.shape}")
    if math.prod(vector.shape) != size:
        raise ValueError(f"{name} must have {size} entries, but has {math.prod(vector.shape)}")
    return vector if vector.shape == (size,) else vector[...].reshape(-1)


def checked_vector_on(
    backend: Backend, value: Any, name: str, size: int | None = None, allow_infinite: bool = False
) -> Array:
    """Return `as_vector` on a back end. A sound vector on its device does not pass through the host."""
    if backend.on_device and on_device(value) and not is_sparse(value):
        vector = to_host_or_device(value, device=True)
        is_shaped = vector.ndim == 1 and size in (None, len(vector)) and vector.dtype.kind in "biuf"
        if is_shaped and (vector == vector if allow_infinite else np.isfinite(vector)).all():
            return vector.astype(np.float64)
    return backend.asarray(as_vector(value, name, size, allow_infinite))


def open_source(
    names: tuple[str, str], matrix: Any, vector: Any, backend_name: str, max_rows: int, scans: float
) -> OpenedSource:
    """Return the source of a dense matrix and of a vector, or None, with an entry per row; and the back end to use.

    `scans` is how many passes to expect.
    """
    matrix = _sliceable(matrix, names[0])
    check_matrix_shape(matrix.shape, names[0])
    if vector is not None:
        vector = _as_column(vector, names[1], matrix.shape[0])
    device_input = on_device(matrix._meta if is_dask(matrix) else matrix)
    can_move = isinstance(matrix, np.ndarray) and not is_mapped(matrix)
    backend, note = scan_backend(backend_name, math.prod(matrix.shape), device_input, scans * can_move)
    if is_dask(matrix):
        from .cluster import DaskSource

        return OpenedSource(DaskSource(names, matrix, vector, backend), backend, note)
    if is_dask(vector):
        vector = _sliceable(vector.compute(), names[1])
    return OpenedSource(ArraySource(names[0], matrix, vector, backend, max_rows), backend, note)
