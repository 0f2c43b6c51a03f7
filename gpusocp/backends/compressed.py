"""The sparse algebra of a working set, on CSR matrices of SciPy or cupyx. Each function works where its matrix lies."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from .aliases import Array
from .dense import array_namespace
from .placement import on_device
from .protocol import Backend

# A sparse product pays for a pair of entries what a dense one pays for this many, or for filling in this many entries.
DENSE_PAIRS, DENSE_ENTRIES = 100, 4
# Sparse rows are made dense only up to this many entries.
MOST_DENSE_ENTRIES = 1 << 23


def make_csr(values: Array, columns: Array, starts: Array, width: int) -> Any:
    shape = len(starts) - 1, width
    if not on_device(values):
        return sp.csr_array((values, columns, starts), shape=shape)
    from cupyx.scipy.sparse import csr_matrix

    return csr_matrix((values, columns, starts), shape=shape)


def csr_to_backend(matrix: Any, backend: Backend) -> Any:
    """Return a CSR matrix on this back end's side."""
    if on_device(matrix) == backend.on_device:
        return matrix
    values, columns, starts = map(backend.asarray, (matrix.data, matrix.indices, matrix.indptr))
    return make_csr(values, columns, starts, matrix.shape[1])


def take_rows(matrix: Any, rows: Array) -> Any:
    """Return a CSR matrix of these rows. One on a device must be CSR itself, and one on the host may be CSC."""
    if not on_device(matrix):
        return matrix[rows].tocsr()
    xp, firsts = array_namespace(rows), matrix.indptr[rows]
    starts = xp.concatenate((xp.zeros(1, np.int64), xp.cumsum(matrix.indptr[rows + 1] - firsts, dtype=np.int64)))
    places = xp.arange(int(starts[-1]))
    places += (firsts - starts[:-1])[xp.searchsorted(starts[1:], places, side="right")]
    return make_csr(matrix.data[places], matrix.indices[places], starts, matrix.shape[1])


def squared_row_norms(matrix: Any) -> Array:
    """Return the squared norm of each row."""
    width = matrix.shape[1]
    return make_csr(matrix.data**2, matrix.indices, matrix.indptr, width) @ array_namespace(matrix.data).ones(width)


def row_inner_products(left: Any, right: Any) -> Array:
    """Return the inner products of two matrices' rows, in C order. Rows that overlap much are made dense for it."""
    (height, length), width, xp = left.shape, right.shape[0], array_namespace(left.data)
    if not (left.nnz and right.nnz):
        return xp.zeros((height, width))
    entries = (height + width * (right is not left)) * length
    if entries <= MOST_DENSE_ENTRIES:
        pairs = xp.bincount(left.indices, weights=xp.ones(left.nnz), minlength=length)[right.indices].sum()
        if pairs > height * width * length / DENSE_PAIRS + entries / DENSE_ENTRIES:
            dense = left.toarray()
            return dense @ (dense if right is left else right.toarray()).T
    products = (left @ right.T).toarray() if height > width else (right @ left.T).toarray().T
    return xp.ascontiguousarray(products)
