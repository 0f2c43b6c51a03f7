"""Checking, scaling and rearranging a caller's matrix on the GPU where it lies.

A matrix here is a float64 CuPy array in C or Fortran order, or a canonical cupyx CSR or CSC matrix. None is changed.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..placement import is_sparse, to_device, to_host
from ..protocol import Array
from ..selection import get_backend
from .transfers import as_device

# A dense matrix is worked on in strips of this many entries, which bounds the temporaries.
STRIP_ENTRIES = 1 << 25
# But a matrix has at least this many strips, so that they are small beside it too.
MIN_STRIPS = 8


def _xp() -> Any:
    import cupy

    return cupy


def _compressed(layout: str, parts: Any, shape: tuple[int, ...]) -> Any:
    from cupyx.scipy import sparse

    return getattr(sparse, f"{layout}_matrix")(parts, shape=shape)


def as_sparse(matrix: Any) -> Any:
    """Return a SciPy matrix or a dense device one as a CSR matrix on the device."""
    return _compressed("csr", sp.csr_matrix(matrix) if sp.issparse(matrix) else matrix, matrix.shape)


def on_current_gpu(matrix: Any) -> Any:
    """Return a new matrix on the same arrays, or on copies if they are on another GPU."""
    if not is_sparse(matrix):
        return to_device(matrix)
    return _compressed(matrix.format, tuple(map(to_device, (matrix.data, matrix.indices, matrix.indptr))), matrix.shape)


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
    matrix = _compressed(value.format, (data.astype(np.float64, copy=False), indices, indptr), value.shape)
    matrix.sum_duplicates()
    return matrix


def checked(value: Any) -> Any:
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


def _strips(matrix: Array) -> Iterator[slice]:
    step = max(min(STRIP_ENTRIES // matrix.shape[1], -(-len(matrix) // MIN_STRIPS)), 1)
    return (slice(first, first + step) for first in range(0, len(matrix), step))


def symmetric(matrix: Any, tolerance: float) -> Any:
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
        gap = xp.stack([xp.abs(values[strip] - mirrored[strip]).max() for strip in _strips(matrix)]).max()
    asymmetry, most, least = xp.stack((gap, values.max(), values.min())).tolist()
    if asymmetry > tolerance * max(most, -least):
        return None
    if asymmetry:
        values = xp.ascontiguousarray(values + mirrored)
        values *= 0.5
    return _compressed("csr", (values, rows.indices, rows.indptr), rows.shape) if is_sparse(matrix) else values


def _lines(matrix: Any) -> Array:
    """Return the row of each entry of a CSR matrix."""
    xp = _xp()
    return xp.searchsorted(matrix.indptr[1:], xp.arange(matrix.nnz, dtype=matrix.indptr.dtype), side="right")


def _is_by_columns(matrix: Any) -> bool:
    return matrix.format == "csc" if is_sparse(matrix) else not matrix.flags.c_contiguous


def _scaled_entries(
    ops: Any, values: Array, left: Array, rows: Array, right: Array, columns: Array, sign: bool
) -> tuple:
    scaled = values * left[rows] * right[columns]
    return (scaled if sign else ops.abs(scaled),)


def scaled(left: Array, matrix: Any, right: Array, out: Array = None) -> Any:
    """Return diag(left)·matrix·diag(right). A sparse one shares its indices; a dense one is in C order, in `out`."""
    if not is_sparse(matrix):
        result = _xp().multiply(matrix, right, out=_xp().empty(matrix.shape) if out is None else out)
        result *= left[:, None]
        return result
    if _is_by_columns(matrix):
        return scaled(right, matrix.T, left).T
    arguments = matrix.data, left, _lines(matrix), right, matrix.indices, True
    (values,) = get_backend("cupy").evaluate(_scaled_entries, *arguments)
    return _compressed("csr", (values, matrix.indices, matrix.indptr), matrix.shape)


def largest_entries(left: Array, matrix: Any, right: Array) -> tuple[Array, Array]:
    """Return the largest magnitude in each row, and in each column, of diag(left)·matrix·diag(right)."""
    if _is_by_columns(matrix):
        return largest_entries(right, matrix.T, left)[::-1]
    xp = _xp()
    rows, columns = xp.zeros(len(left)), xp.zeros(len(right))
    if is_sparse(matrix):
        lines = _lines(matrix)
        (sizes,) = get_backend("cupy").evaluate(_scaled_entries, matrix.data, left, lines, right, matrix.indices, False)
        xp.maximum.at(rows, lines, sizes)
        xp.maximum.at(columns, matrix.indices, sizes)
        return rows, columns
    for strip in _strips(matrix):
        sizes = scaled(left[strip], matrix[strip], right)
        xp.abs(sizes, out=sizes)
        rows[strip] = sizes.max(axis=1)
        xp.maximum(columns, sizes.max(axis=0), out=columns)
    return rows, columns


def row_sums(matrix: Any, squares: bool = False) -> Array:
    """Return the sum of the magnitudes in each row, or of their squares."""
    xp = _xp()
    size = xp.square if squares else xp.abs
    if not is_sparse(matrix):
        return xp.concatenate([size(matrix[strip]).sum(axis=1) for strip in _strips(matrix)])
    sizes, sums = (
        _compressed(matrix.format, (size(matrix.data), matrix.indices, matrix.indptr), matrix.shape),
        xp.empty(matrix.shape[0]),
    )
    get_backend("cupy").matrix(sizes).matvec(xp.ones(matrix.shape[1]), sums)
    return sums


def bincount(indices: Array, minlength: int) -> np.ndarray:
    """Return how often each index occurs, on the host.

    Without weights CuPy calls CUB's histogram, which keeps a copy of the bins for each block of threads. With millions
    of bins that takes gigabytes, and some versions of CUB then write out of bounds.
    """
    xp = _xp()
    ones = xp.broadcast_to(xp.ones(1), indices.shape)
    return to_host(xp.bincount(indices, weights=ones, minlength=minlength)).astype(np.int64)


def mapped(row_map: sp.csr_array, matrix: Any) -> Any:
    """Return row_map·matrix."""
    product = as_sparse(row_map) @ (matrix.tocsr() if is_sparse(matrix) else matrix)
    if is_sparse(product):
        product.sum_duplicates()
    return product


def stacked(top: Any, bottom: sp.csr_array) -> Any:
    """Return a CSR matrix with the rows of both."""
    xp, upper, lower = _xp(), top.tocsr() if is_sparse(top) else as_sparse(top), as_sparse(bottom)
    indptr = xp.concatenate((upper.indptr.astype(np.int64), lower.indptr[1:].astype(np.int64) + upper.nnz))
    parts = xp.concatenate((upper.data, lower.data)), xp.concatenate((upper.indices, lower.indices)), indptr
    return _compressed("csr", parts, (upper.shape[0] + lower.shape[0], upper.shape[1]))


class Columns:
    """A sparse matrix by columns, of which only those that are asked for cross the link."""

    def __init__(self, matrix: Any) -> None:
        self.stored = matrix.T.tocsr().T
        self._lengths = np.diff(to_host(self.stored.indptr)).astype(np.int64)
        self._starts = np.cumsum(self._lengths) - self._lengths

    def as_rows(self, columns: np.ndarray) -> sp.csr_array:
        """Return these columns as the rows of a matrix on the host."""
        xp, stored, indptr = _xp(), self.stored, np.append(0, np.cumsum(self._lengths[columns]))
        places = xp.arange(int(indptr[-1]))
        places += xp.asarray(self._starts[columns] - indptr[:-1])[
            xp.searchsorted(xp.asarray(indptr[1:]), places, side="right")
        ]
        parts = to_host(stored.data[places]), to_host(stored.indices[places]), indptr
        return sp.csr_array(parts, shape=(len(columns), stored.shape[0]))
