"""Matrices that reside on a GPU: checking a caller's matrix there, without a copy to the host, and sending one there.

The problem's constructors, presolve and the models call these functions. A checked matrix is a float64 CuPy array in C
or Fortran order, or a canonical cupyx CSR or CSC matrix, which has sorted indices and no duplicates. No function here
changes the caller's matrix.

The checks only recognise a valid matrix. For any other they return None, and the caller then copies it to the host,
where the usual validation either accepts it or raises an error that names the fault.

`to_device` gives a dense array as a CuPy array on the current GPU, and `as_device` also makes it C-ordered and converts
it to a dtype if one is given. Both copy only if needed.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..aliases import Array
from ..placement import SparseArray, is_sparse, to_device
from ..row_blocks import row_blocks
from .transfers import as_device

MAX_INT32 = 2**31 - 1


def _cupy() -> Any:
    """Import CuPy on first use, because this module is also imported where CuPy is not installed."""
    import cupy

    return cupy


def make_compressed(sparse_format: str, parts: Any, shape: tuple[int, ...]) -> SparseArray:
    """Return a cupyx matrix of format "csr" or "csc", from (data, indices, indptr) or a dense array on the device.

    Every cupyx matrix of this package is made here. Before version 14.1, CuPy casts the indices and offsets to int32
    without a check, so this raises `ValueError` if they came out as int32 and do not fit.
    """
    from cupyx.scipy import sparse

    matrix = getattr(sparse, f"{sparse_format}_matrix")(parts, shape=shape)
    if matrix.indptr.dtype == np.int32 and _needs_int64(parts, shape):
        raise ValueError(
            f"a sparse matrix with more than {MAX_INT32} entries, rows or columns needs CuPy 14.1 or later, but this "
            f"is CuPy {_cupy().__version__}; upgrade it, or pass backend='numba' or 'numpy'"
        )
    return matrix


def _needs_int64(parts: Any, shape: tuple[int, ...]) -> bool:
    """Return whether a dimension or the number of entries exceeds int32, for the arguments of `make_compressed`."""
    if max(shape) > MAX_INT32:
        return True
    if isinstance(parts, tuple):
        return len(parts[0]) > MAX_INT32
    return parts.size > MAX_INT32 and int((parts != 0).sum()) > MAX_INT32


def as_sparse(matrix: Any) -> SparseArray:
    """Return a SciPy CSR or CSC matrix, or a dense or sparse one on the device, as a cupyx sparse matrix."""
    if not sp.issparse(matrix):  # `sp.issparse` knows only SciPy's matrices, and `is_sparse` those of cupyx too
        return matrix if is_sparse(matrix) else make_compressed("csr", matrix, matrix.shape)
    index_dtype = np.int32 if max(matrix.nnz, *matrix.shape) <= MAX_INT32 else np.int64
    xp = _cupy()
    data = as_device(xp, matrix.data, np.float64)
    indices = as_device(xp, matrix.indices, index_dtype)
    indptr = as_device(xp, matrix.indptr, index_dtype)
    return make_compressed(matrix.format, (data, indices, indptr), matrix.shape)


def on_current_gpu(matrix: Any) -> Any:
    """Return a checked matrix on the current GPU: on the same arrays if they are there, and otherwise on copies."""
    if not is_sparse(matrix):
        return to_device(matrix)
    parts = (to_device(matrix.data), to_device(matrix.indices), to_device(matrix.indptr))
    return make_compressed(matrix.format, parts, matrix.shape)


def _are_in_range(indices: Array, size: int) -> bool:
    return int(indices.min()) >= 0 and int(indices.max()) < size


def _canonical(given: SparseArray) -> SparseArray | None:
    """Return a cupyx matrix, which must have an entry, as a canonical float64 CSR or CSC one on the current GPU.

    Return None if an index is invalid, or if the format is not CSR, CSC, or COO on the current GPU. cuSPARSE trusts
    the indices that it is given, so they are checked before any conversion.
    """
    xp = _cupy()
    # The conversion runs on the current GPU. `data.data` is the pointer to the values, which knows their device.
    if given.format == "coo" and given.data.data.device_id == xp.cuda.runtime.getDevice():
        if not (_are_in_range(given.row, given.shape[0]) and _are_in_range(given.col, given.shape[1])):
            return None
        # The cast comes first because the conversion sums duplicates, which could overflow in a narrower type.
        given = given.astype(np.float64).tocsr()
    if given.format not in ("csr", "csc"):
        return None
    # cupyx keeps strided arrays as they are given, but its products and our kernels ignore strides.
    data = as_device(xp, given.data)
    indices = as_device(xp, given.indices)
    indptr = as_device(xp, given.indptr)
    index_limit = given.shape[1] if given.format == "csr" else given.shape[0]
    if not _are_in_range(indices, index_limit) or bool((indptr[1:] < indptr[:-1]).any()):
        return None
    # `sum_duplicates` may replace the arrays of its matrix, so it gets a new matrix and not the caller's.
    matrix = make_compressed(given.format, (data.astype(np.float64, copy=False), indices, indptr), given.shape)
    matrix.sum_duplicates()
    return matrix


def checked_device_matrix(value: Any) -> Any:
    """Return a caller's dense or sparse device matrix as a checked matrix, copying only if needed.

    Return None, which leaves it to the host, unless it is real, two-dimensional, finite and has at least one entry.
    """
    matrix = value if is_sparse(value) else to_device(value)
    if matrix.dtype.kind not in "biuf" or len(matrix.shape) != 2:  # the kinds are booleans, integers and floats
        return None
    n_entries = matrix.nnz if is_sparse(matrix) else matrix.size
    # The checks take minima and maxima, which an empty array does not have.
    if not n_entries:
        return None
    if is_sparse(matrix):
        try:
            matrix = _canonical(matrix)
        except ValueError:  # cupyx found that the three arrays do not fit together.
            return None
        if matrix is None:
            return None
        entries = matrix.data
    else:
        # A matrix that is contiguous in C or Fortran order keeps that order.
        matrix = _cupy().asarray(matrix, dtype=np.float64, order="K" if matrix.flags.forc else "C")
        entries = matrix
    # Any NaN or infinity reaches the sum, which needs no temporary array of the matrix's size. A sum that only
    # overflows does no harm, since the host then checks the matrix.
    return matrix if math.isfinite(float(entries.sum())) else None


def symmetric_part(matrix: Any, tolerance: float) -> Any:
    """Return (M + M')/2 for a square checked matrix M, or None unless max|M − M'| ≤ tolerance·max|M|.

    A sparse M must also have a symmetric pattern, and its result is CSR. If M is exactly symmetric, the result shares
    its memory.
    """
    xp = _cupy()
    if is_sparse(matrix):
        # The transpose of a CSC matrix is CSR without a copy, and has the same symmetric part.
        csr = matrix if matrix.format == "csr" else matrix.T
        transposed = csr.T.tocsr()
        if not (bool((csr.indptr == transposed.indptr).all()) and bool((csr.indices == transposed.indices).all())):
            return None
        # Both are canonical and have the same pattern, so their values correspond one by one.
        values = csr.data
        transposed_values = transposed.data
        max_difference = xp.abs(values - transposed_values).max()
    else:
        values = matrix
        transposed_values = matrix.T
        # Taking a range of rows at a time keeps the temporaries small.
        block_maxima = [xp.abs(values[rows] - transposed_values[rows]).max() for rows in row_blocks(matrix)]
        max_difference = xp.stack(block_maxima).max()
    # Stacking brings all three numbers to the host in one wait.
    asymmetry, max_value, min_value = xp.stack((max_difference, values.max(), values.min())).tolist()
    if asymmetry > tolerance * max(max_value, -min_value):
        return None
    # `values` may be the caller's own array, so the mean goes into a new one.
    if asymmetry:
        values = xp.ascontiguousarray(values + transposed_values)
        values *= 0.5
    if is_sparse(matrix):
        return make_compressed("csr", (values, csr.indices, csr.indptr), csr.shape)
    return values
