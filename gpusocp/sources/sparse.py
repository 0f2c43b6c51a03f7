"""Checking the Lasso's sparse design matrix X, of shape (n_samples, n_features), and placing it where it is scanned.

A scan is one pass over all the data. A sparse X is not cut into tiles: the Lasso's sparse design multiplies by it as a
whole. A canonical CSR or CSC matrix has sorted indices and no duplicates. The caller's arrays are never changed.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..backends import Backend, on_device, read_only, scan_backend, to_host
from ..backends.calls import add_note
from ..backends.compressed import csr_to_backend
from ..backends.cupy import resident
from ..backends.placement import SparseArray
from ..backends.selection import DATA_ON_HOST_NOTE
from .arrays import DEVICE_MEMORY_FRACTION
from .tiles import not_finite_error, overflow_error


def _canonical_on_host(X: SparseArray) -> SparseArray:
    """Return a SciPy or cupyx matrix as a canonical float64 CSR or CSC array of SciPy.

    Those two formats are kept, on read-only views of the caller's arrays if these need no change. Any other becomes
    CSC. Raise `ValueError` if the arrays of a CSR or CSC matrix do not fit together.
    """
    X = to_host(X) if on_device(X) else read_only(X)
    if X.format not in ("csr", "csc"):
        # The conversion of COO sums its duplicates, so float64 comes first, lest small integers overflow.
        return sp.csc_array(X.astype(np.float64))
    array_class = sp.csr_array if X.format == "csr" else sp.csc_array
    try:
        matrix = array_class((X.data.astype(np.float64, copy=False), X.indices, X.indptr), shape=X.shape)
        matrix.check_format()
    except ValueError as error:
        raise ValueError(f"X is not a valid sparse matrix: {error}") from None
    if not matrix.has_canonical_format:
        # `sum_duplicates` works in place, so it needs a copy.
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _fits_on_device(matrix: SparseArray, backend: Backend) -> bool:
    """Return whether the matrix's values and indices leave enough of the device's memory for the rest of the solve."""
    copies = 2 if matrix.format == "csr" else 1  # a CSR matrix exists twice while it is transposed there
    return copies * (matrix.data.nbytes + matrix.indices.nbytes) <= DEVICE_MEMORY_FRACTION * backend.free_bytes()


def open_sparse_transpose(X: SparseArray, backend: Backend) -> tuple[SparseArray, Backend]:
    """Return X' as a canonical float64 matrix, and the back end that holds it.

    On the host X' is a CSR or CSC view, and on a device it is CSR, with a row for each feature. The back end is
    `backend`, unless that is a GPU's and X has no entries or does not fit there. Then it is the CPU back end that
    `auto` takes for so many entries, and if X did not fit, the result's message says so.
    """
    # A valid matrix on the device is made canonical there and stays there. For any other this gives None, and the
    # checks on the host then accept it or word the error.
    matrix = resident.checked_device_matrix(X) if backend.on_device and on_device(X) else None
    if matrix is None:
        matrix = _canonical_on_host(X)
        if not backend.on_device:
            return matrix.T, backend
        if not matrix.nnz or not _fits_on_device(matrix, backend):
            if matrix.nnz:
                add_note(DATA_ON_HOST_NOTE)
            # With no expected number of scans given, this never chooses a GPU.
            host_backend, _ = scan_backend("auto", matrix.nnz, device_input=False)
            return matrix.T, host_backend
    # `csr_to_backend` uploads a CSR matrix unless it is on the device already. A CSR X is then transposed there.
    if matrix.format == "csr":
        return csr_to_backend(matrix, backend).T.tocsr(), backend
    # The transpose of a CSC matrix is CSR as it stands.
    return csr_to_backend(matrix.T, backend), backend


def bad_entry_error(X: SparseArray) -> ValueError:
    """Return the error to raise when a product with X was not finite.

    It gives the (row, column) of the first stored entry that is NaN or infinite. If there is none, the product must
    have overflowed, and it says so. X must have a stored entry.
    """
    matrix = _canonical_on_host(X)
    # `argmin` finds the first False, or gives 0 if there is none.
    entry = int(np.isfinite(matrix.data).argmin())
    if np.isfinite(matrix.data[entry]):
        return overflow_error("X")
    # The major index is the row in CSR, and the column in CSC.
    major = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
    minor = int(matrix.indices[entry])
    position = (major, minor) if matrix.format == "csr" else (minor, major)
    return not_finite_error("X", matrix.data[entry], position)
