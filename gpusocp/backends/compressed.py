"""Algebra on CSR matrices of SciPy or cupyx. Each function works on the host or the device, wherever its matrix is.

The Lasso calls these on a sparse design, where each row holds one feature of its working set. `array_namespace` returns
the module, NumPy or CuPy, that an array belongs to.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from .aliases import Array
from .cupy.resident import make_compressed
from .dense import array_namespace
from .placement import SparseArray, on_device
from .protocol import Backend

# One multiplication in a sparse product takes as long as this many in a dense one.
DENSE_PRODUCTS_PER_SPARSE = 100
# It also takes as long as writing this many entries when a matrix is made dense.
DENSE_ENTRIES_PER_SPARSE = 4
# Sparse rows are made dense only up to this many entries, which bounds the temporary at 64 MiB.
MOST_DENSE_ENTRIES = 1 << 23


def make_csr(values: Array, columns: Array, starts: Array, width: int) -> SparseArray:
    """Return the CSR matrix with `width` columns and these data, indices and indptr: SciPy's, or cupyx's on a GPU."""
    shape = (len(starts) - 1, width)
    if not on_device(values):
        return sp.csr_array((values, columns, starts), shape=shape)
    return make_compressed("csr", (values, columns, starts), shape)


def csr_to_backend(matrix: SparseArray, backend: Backend) -> SparseArray:
    """Return a CSR matrix on the host or the device, as the back end needs, copying it only if it must move."""
    if on_device(matrix) == backend.on_device:
        return matrix
    values, columns, starts = map(backend.asarray, (matrix.data, matrix.indices, matrix.indptr))
    return make_csr(values, columns, starts, matrix.shape[1])


def take_rows(matrix: SparseArray, rows: Array) -> SparseArray:
    """Return matrix[rows] as a CSR matrix, for nonnegative indices `rows` that lie where the matrix does.

    A matrix on a device must be CSR itself, and one on the host may be CSC.
    """
    if not on_device(matrix):
        return matrix[rows].tocsr()
    xp = array_namespace(rows)
    old_starts = matrix.indptr[rows]
    row_lengths = matrix.indptr[rows + 1] - old_starts
    new_starts = xp.concatenate((xp.zeros(1, np.int64), xp.cumsum(row_lengths, dtype=np.int64)))
    # Entry k of the result, if it is in row i, is entry k + old_starts[i] − new_starts[i] of the matrix.
    positions = xp.arange(int(new_starts[-1]))
    positions += (old_starts - new_starts[:-1])[xp.searchsorted(new_starts[1:], positions, side="right")]
    return make_csr(matrix.data[positions], matrix.indices[positions], new_starts, matrix.shape[1])


def squared_row_norms(matrix: SparseArray) -> Array:
    """Return the squared norm of each row of a CSR matrix."""
    width = matrix.shape[1]
    squares = make_csr(matrix.data**2, matrix.indices, matrix.indptr, width)
    return squares @ array_namespace(matrix.data).ones(width)


def _dense_product_is_faster(left: SparseArray, right: SparseArray) -> bool:
    """Whether to form left·right' from dense copies, because those are small enough and the rows overlap much.

    Both matrices are CSR, and both costs are counted in multiplications of the sparse product.
    """
    n_left, length = left.shape
    n_right = right.shape[0]
    n_dense_rows = n_left if right is left else n_left + n_right
    dense_entries = n_dense_rows * length
    if dense_entries > MOST_DENSE_ENTRIES:
        return False
    # The sparse product multiplies each entry of `right` by all those of `left` in the same column.
    xp = array_namespace(left.data)
    left_column_counts = xp.bincount(left.indices, weights=xp.ones(left.nnz), minlength=length)
    sparse_cost = left_column_counts[right.indices].sum()
    dense_cost = n_left * n_right * length / DENSE_PRODUCTS_PER_SPARSE + dense_entries / DENSE_ENTRIES_PER_SPARSE
    return bool(sparse_cost > dense_cost)


def row_inner_products(left: SparseArray, right: SparseArray) -> Array:
    """Return left·right' as a dense C-ordered matrix, for two CSR matrices with the same number of columns."""
    xp = array_namespace(left.data)
    n_left = left.shape[0]
    n_right = right.shape[0]
    # Without stored entries the product is 0, and the estimate of its cost would have no indices to count.
    if not (left.nnz and right.nnz):
        return xp.zeros((n_left, n_right))
    if _dense_product_is_faster(left, right):
        dense_left = left.toarray()
        dense_right = dense_left if right is left else right.toarray()
        return dense_left @ dense_right.T
    # The transposed factor has to be converted to CSR, so that is the one with fewer rows.
    products = (left @ right.T).toarray() if n_left > n_right else (right @ left.T).toarray().T
    return xp.ascontiguousarray(products)
