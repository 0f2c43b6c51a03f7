"""Checking a caller's matrix on the GPU where it lies, and sending one there.

A matrix here is a float64 CuPy array in C or Fortran order, or a canonical cupyx CSR or CSC matrix. None is changed.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..aliases import Array
from ..placement import is_sparse, to_device
from ..row_blocks import row_blocks
from .transfers import as_device


def _xp() -> Any:
    import cupy

    return cupy


def make_compressed(layout: str, parts: Any, shape: tuple[int, ...]) -> Any:
    from cupyx.scipy import sparse

    return getattr(sparse, f"{layout}_matrix")(parts, shape=shape)


def as_sparse(matrix: Any) -> Any:
    """Return a SciPy CSR or CSC matrix, or a dense one on the device, as a sparse one on the device."""
    if not sp.issparse(matrix):
        return matrix if is_sparse(matrix) else make_compressed("csr", matrix, matrix.shape)
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    parts = (matrix.data, np.float64), (matrix.indices, index), (matrix.indptr, index)
    return make_compressed(matrix.format, tuple(as_device(_xp(), *part) for part in parts), matrix.shape)


def on_current_gpu(matrix: Any) -> Any:
    """Return a new matrix on the same arrays, or on copies if they are on another GPU."""
    if not is_sparse(matrix):
        return to_device(matrix)
    return make_compressed(
        matrix.format, tuple(map(to_device, (matrix.data, matrix.indices, matrix.indptr))), matrix.shape
    )


def _is_within(indices: Array, size: int) -> bool:
    return int(indices.min()) >= 0 and int(indices.max()) < size


def _canonical(value: Any) -> Any:
    """cuSPARSE trusts its indices, so they are checked before it sees them."""
    if value.format == "coo" and value.data.data.device_id == _xp().cuda.runtime.getDevice():
        if not (_is_within(value.row, value.shape[0]) and _is_within(value.col, value.shape[1])):
            return None
        value = value.astype(np.float64).tocsr()
    if value.format not in ("csr", "csc"):
        return None
    # cupyx keeps strided arrays as they are given, but its products and our kernels ignore strides.
    data, indices, indptr = (as_device(_xp(), part) for part in (value.data, value.indices, value.indptr))
    by_rows = value.format == "csr"
    if not _is_within(indices, value.shape[by_rows]) or bool((indptr[1:] < indptr[:-1]).any()):
        return None
    matrix = make_compressed(value.format, (data.astype(np.float64, copy=False), indices, indptr), value.shape)
    matrix.sum_duplicates()
    return matrix


def checked_device_matrix(value: Any) -> Any:
    """Return a caller's device matrix in our form, or None if it is empty or has a fault for the host to name."""
    matrix = value if is_sparse(value) else to_device(value)
    if (
        matrix.dtype.kind not in "biuf"
        or len(matrix.shape) != 2
        or not (matrix.nnz if is_sparse(matrix) else matrix.size)
    ):
        return None
    if is_sparse(matrix):
        try:
            matrix = _canonical(matrix)
        except ValueError:
            return None
    else:
        matrix = _xp().asarray(matrix, dtype=np.float64, order="K" if matrix.flags.forc else "C")
    is_finite = matrix is not None and math.isfinite(float((matrix.data if is_sparse(matrix) else matrix).sum()))
    return matrix if is_finite else None


def symmetric_part(matrix: Any, tolerance: float) -> Any:
    """Return the symmetric part, or None unless the rest is within this share of the largest entry."""
    xp = _xp()
    if is_sparse(matrix):
        rows = matrix if matrix.format == "csr" else matrix.T
        mirror = rows.T.tocsr()
        if not (bool((rows.indptr == mirror.indptr).all()) and bool((rows.indices == mirror.indices).all())):
            return None
        values, mirrored = rows.data, mirror.data
        gap = xp.abs(values - mirrored).max()
    else:
        values, mirrored = matrix, matrix.T
        gap = xp.stack(
            [xp.abs(values[row_block] - mirrored[row_block]).max() for row_block in row_blocks(matrix)]
        ).max()
    asymmetry, most, least = xp.stack((gap, values.max(), values.min())).tolist()
    if asymmetry > tolerance * max(most, -least):
        return None
    if asymmetry:
        values = xp.ascontiguousarray(values + mirrored)
        values *= 0.5
    return make_compressed("csr", (values, rows.indices, rows.indptr), rows.shape) if is_sparse(matrix) else values
