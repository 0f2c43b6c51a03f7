"""Recognising a model's dense matrix and vector, and checking all that can be checked without reading their entries.

The enclosing ball and the Lasso call `open_source`. It returns a source, which presents the matrix as tiles for scans,
where a scan is one pass over all the data. The first scan checks that the entries are finite.

Optional libraries are not imported to recognise their objects. Attributes tell them apart instead: `iloc` for pandas,
`dims` and `data_vars` for xarray, `__dask_graph__` for Dask, and `chunks` for Dask, Zarr and HDF5 arrays. `name` is
always what error messages call the argument. `np.isfinite` here may get a CuPy array, which NumPy hands on to CuPy, as
`gpusocp.backends.aliases` explains.
"""

from __future__ import annotations

import math
import os
from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, Backend, is_sparse, on_device, scan_backend, to_host, to_host_or_device
from ..validation import as_vector, check_frame_columns, is_operator
from .arrays import ArraySource, is_mapped, uploaded_entry_bytes
from .tiles import TiledSource

# NumPy's codes for booleans, signed and unsigned integers, and floats.
_REAL_KINDS = "biuf"


class OpenedSource(NamedTuple):
    """A source, and the back end that was chosen to scan it."""

    source: TiledSource
    backend: Backend
    note: str  # for the result's message: why `auto` passed over a GPU, or ""


def is_dask(value: Any) -> bool:
    """Return whether this is a lazy Dask collection. An xarray object has the method even when it is in memory."""
    return hasattr(value, "__dask_graph__") and value.__dask_graph__() is not None


def check_real(dtype: Any, name: str) -> None:
    """Raise `TypeError` unless this is a dtype of booleans, integers or real floats."""
    if getattr(dtype, "kind", "O") not in _REAL_KINDS:
        raise TypeError(f"{name} must hold real numbers, not {dtype}")


def check_matrix_shape(shape: tuple[int, ...], name: str) -> None:
    if len(shape) != 2 or not min(shape):
        raise ValueError(f"{name} must be a matrix with at least one row and one column, but has shape {tuple(shape)}")


def _unwrapped_dense(value: Any, name: str) -> Any:
    """Return `value` without any labels of xarray. Raise, with advice, for what is often mistaken for a dense array."""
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
    if is_sparse(value) or is_operator(value):  # the latter is a `LinearOperator`, or anything with `matvec`
        raise TypeError(f"{name} must be a dense array, not a {type(value).__name__}")
    return value


def _is_chunked_file(value: Any) -> bool:
    """Return whether this is an array like Zarr's or HDF5's, which reads from a file when it is sliced."""
    return hasattr(value, "chunks") and isinstance(getattr(value, "dtype", None), np.dtype)


def _as_sliceable(value: Any, name: str) -> Any:
    """Return the caller's dense, real data as an object that has a shape and can be read in slices.

    A Dask array, a data frame or a chunked file is returned as it is, without being read. A device array becomes a
    CuPy array on the current GPU, and anything else a NumPy array, both without a copy where that is possible.
    """
    value = _unwrapped_dense(value, name)
    if is_dask(value):
        if not hasattr(value, "chunks"):  # such as a Dask data frame
            raise TypeError(f"{name} must be a Dask array; convert it with to_dask_array(lengths=True)")
        if math.isnan(sum(value.shape)):
            raise ValueError(f"{name} has chunks of unknown size; call compute_chunk_sizes() on it first")
    elif hasattr(value, "iloc") and value.ndim == 2:
        # A data frame has no single dtype, so each of its columns is checked for real numbers.
        check_frame_columns(value, name)
        return value
    elif on_device(value):
        value = to_host_or_device(value, device=True)
    elif not _is_chunked_file(value):
        try:
            value = np.asarray(to_host(value))
        except ValueError as error:
            raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    check_real(value.dtype, name)
    return value


def _as_sliceable_vector(value: Any, name: str, size: int) -> Any:
    """Return `_as_sliceable` of shape (size,). A single row or column, such as shape (size, 1), is flattened."""
    vector = _as_sliceable(value, name)
    if hasattr(vector, "iloc"):  # a data frame, whose missing values become NaN for the first scan to report
        vector = vector.to_numpy(np.float64, na_value=np.nan)
    n_long_axes = sum(length != 1 for length in vector.shape)
    if n_long_axes > 1:
        raise ValueError(f"{name} must be a vector, but has shape {vector.shape}")
    if math.prod(vector.shape) != size:
        raise ValueError(f"{name} must have {size} entries, but has {math.prod(vector.shape)}")
    if vector.shape == (size,):
        return vector
    # An array in a file has no `reshape`, so `[...]` reads it first.
    return vector[...].reshape(-1)


def checked_vector_on(
    backend: Backend, value: Any, name: str, size: int | None = None, allow_infinite: bool = False
) -> Array:
    """Return the caller's vector as a float64 array of the back end, or raise an error that names its fault.

    It must be real, have `size` entries if that is given, and have no NaN, nor any infinity unless `allow_infinite`.
    A valid vector on the back end's device is checked there. Any other goes to `as_vector`, which does the same checks
    on the host and words the error.
    """
    if backend.on_device and on_device(value) and not is_sparse(value):
        vector = to_host_or_device(value, device=True)
        if vector.ndim == 1 and size in (None, len(vector)) and vector.dtype.kind in _REAL_KINDS:
            # Only NaN differs from itself.
            is_valid = (vector == vector).all() if allow_infinite else np.isfinite(vector).all()
            if is_valid:
                # This copies even a float64 vector, so that the result is never the caller's own array.
                return vector.astype(np.float64)
    return backend.asarray(as_vector(value, name, size, allow_infinite))


def open_source(
    names: tuple[str, str], matrix: Any, vector: Any, backend_name: str, max_rows: int, scans: float
) -> OpenedSource:
    """Check a model's data, choose the back end that scans it, and return the source that reads it.

    Parameters
    ----------
    names
        What error messages call the matrix and the vector, such as ("X", "y").
    matrix
        A dense matrix of shape (n_rows, n_columns), in any form that `_as_sliceable` accepts.
    vector
        A vector with an entry for each row, or None.
    backend_name
        The caller's choice of back end, which may be "auto".
    max_rows
        The model's limit on the rows of a tile. A Dask array keeps its own chunks.
    scans
        The number of scans to expect. "auto" moves host data to a GPU only if that many repay the transfer.
    """
    matrix_name, vector_name = names
    matrix = _as_sliceable(matrix, matrix_name)
    check_matrix_shape(matrix.shape, matrix_name)
    if vector is not None:
        vector = _as_sliceable_vector(vector, vector_name, matrix.shape[0])
    # Dask's `_meta` is an empty array of the type of the blocks.
    device_input = on_device(matrix._meta if is_dask(matrix) else matrix)
    # "auto" considers moving only an array that is in memory. With no scans to repay the transfer, the data stays.
    is_in_host_memory = isinstance(matrix, np.ndarray) and not is_mapped(matrix)
    repaying_scans = scans if is_in_host_memory else 0.0
    entries = math.prod(matrix.shape)
    # Narrow types, such as int8, keep their size on a device, which makes the transfer cheaper.
    entry_bytes = uploaded_entry_bytes(matrix)
    backend, note = scan_backend(backend_name, entries, device_input, scans=repaying_scans, entry_bytes=entry_bytes)
    if is_dask(matrix):
        from .cluster import DaskSource

        return OpenedSource(DaskSource(names, matrix, vector, backend), backend, note)
    if is_dask(vector):
        # The matrix is scanned in this process, so the vector is needed here too.
        # Only now can masked entries show, so it is checked again.
        vector = _as_sliceable(vector.compute(), vector_name)
    return OpenedSource(ArraySource(matrix_name, matrix, vector, backend, max_rows), backend, note)
