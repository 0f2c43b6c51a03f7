"""A caller's sparse X, checked and placed where it will be scanned."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Backend, on_device, read_only, scan_backend, to_host
from ..backends.compressed import csr_to_backend
from ..backends.cupy import resident
from .arrays import DEVICE_MEMORY_FRACTION
from .tiles import not_finite_error, overflow_error


def _compressed(X: Any) -> Any:
    """Return X as a float64 CSR or CSC array, on read-only views of the caller's arrays where they will do."""
    X = to_host(X) if on_device(X) else read_only(X)
    if X.format not in ("csr", "csc"):
        return sp.csc_array(X.astype(np.float64))
    kind = sp.csr_array if X.format == "csr" else sp.csc_array
    try:
        matrix = kind((X.data.astype(np.float64, copy=False), X.indices, X.indptr), shape=X.shape)
        matrix.check_format()
    except ValueError as error:
        raise ValueError(f"X is not a valid sparse matrix: {error}") from None
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def open_sparse_transpose(X: Any, backend: Backend) -> tuple[Any, Backend]:
    """Return the transpose of X, which on a device is CSR, and the back end that holds it."""
    # A sound matrix on a device stays there. Any other goes to the host, for the precise complaint.
    matrix = resident.checked_device_matrix(X) if backend.on_device and on_device(X) else None
    if matrix is None:
        matrix = _compressed(X)
        if not backend.on_device:
            return matrix.T, backend
        if not matrix.nnz or matrix.data.nbytes + matrix.indices.nbytes > DEVICE_MEMORY_FRACTION * backend.free_bytes():
            return matrix.T, scan_backend("auto", matrix.nnz, device_input=False)[0]
    return csr_to_backend(matrix, backend).T.tocsr() if matrix.format == "csr" else csr_to_backend(
        matrix.T, backend
    ), backend


def bad_entry_error(X: Any) -> ValueError:
    """Return the error for a matrix whose products are not finite."""
    matrix = _compressed(X)
    entry = int(np.isfinite(matrix.data).argmin())
    if np.isfinite(matrix.data[entry]):
        return overflow_error("X")
    position = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1, int(matrix.indices[entry])
    return not_finite_error("X", matrix.data[entry], position if matrix.format == "csr" else position[::-1])
