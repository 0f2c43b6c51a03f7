"""A sparse matrix A in Numba: its products, its scaling, and the choice of kernels for A'VA.

The kernels read the arrays `indptr`, `indices` and `values` of a CSR or CSC matrix in place. A *line* is a row of a CSR
matrix or a column of a CSC one. One of the two products *gathers*: each output is a line's inner product with the
vector (`line_dot`). The other *scatters*: it adds a multiple of each line to the output (`add_line`), so each thread
needs an output of its own. `index` makes an index unsigned, for speed. `Range` is a pair (first, last) for one thread.

V is the generalised Jacobian of the projection onto the cones, and A'VA is the matrix of the Newton system. V is block
diagonal, where a *block* is one linear row or one cone. It is 0 on a block whose `eig_mid` is 0. The other blocks, and
their rows, are *active*. `cones.block_of_row` is the block of each row, and `cones.starts` the first row of each cone.
The kernels for A'VA, in `normal.py`, take V as `jacobian.arrays`. A `Product` is a function product(x, out) that
overwrites `out`.

`part_count(entries)` is the number of threads that so many entries justify. `balanced_ranges(offsets, n)` splits items
into at most n ranges of about equal cost, where item i costs offsets[i + 1] − offsets[i]. `run_ranges` calls a kernel
on such ranges in parallel, and `run_each` calls it on whole tuples of arguments.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..aliases import HostArray, Product
from ..numpy.matrices import NumpySparse
from ..placement import SparseArray, read_only
from ..protocol import ConeKernels
from ..spectral import SpectralMatrix
from ..unfused import unfused_normal_product
from .normal import normal_diagonal_by_columns, normal_diagonal_by_rows, normal_product_by_rows
from .sparse_lines import add_line, line_dot, set_to_zero
from .threads import Range, balanced_ranges, kernel, part_count, run_each, run_ranges
from .vectors import index

# A thread that scatters clears and adds up an output of its own. That pays only if the thread has this many entries of
# the matrix for each entry of the output.
MIN_ENTRIES_PER_OUTPUT = 2
# A product by rows accesses a vector with an entry per column at random, and one by columns a vector with an entry per
# row. Beyond this many entries that vector leaves the cache, and the product takes up to three times as long.
CACHED_ENTRIES = 1 << 15
# Even so, A'VAx is faster by rows, which skips the inactive ones, if at most this fraction of the entries is active.
MAX_ACTIVE_FRACTION = 0.4
# `matvec` and `rmatvec` ask for a faster CSC copy only after this many products, which is about what the copy costs.
# `take_columns`, `normal_product` and `normal_diagonal` ask for it at their first call.
PRODUCTS_PER_COPY = 10


@kernel
def _gather(
    first: int, last: int, indptr: HostArray, indices: HostArray, values: HostArray, x: HostArray, out: HostArray
) -> None:
    """Write the inner products of the lines first ≤ l < last with x to out[first:last]."""
    for line in range(first, last):
        out[index(line)] = line_dot(line, indptr, indices, values, x)


@kernel
def _scatter(
    first: int, last: int, indptr: HostArray, indices: HostArray, values: HostArray, y: HostArray, out: HostArray
) -> None:
    """Overwrite `out` with the sum of y[l] times line l, over the lines first ≤ l < last."""
    set_to_zero(out)
    for line in range(first, last):
        add_line(line, indptr, indices, values, y[index(line)], out)


@kernel
def _maxima(
    indptr: HostArray,
    indices: HostArray,
    values: HostArray,
    left: HostArray,
    right: HostArray,
    row_maxima: HostArray,
    column_maxima: HostArray,
) -> None:
    """Write the largest magnitude in each row and each column of diag(left)·A·diag(right), for A in CSR form.

    `left` and `right` must not be negative, and `column_maxima` must be 0 on entry.
    """
    for row in range(len(left)):
        row_factor = left[row]
        largest = 0.0
        for k in range(index(indptr[row]), index(indptr[row + 1])):
            magnitude = abs(values[k]) * row_factor * right[indices[k]]
            largest = max(largest, magnitude)
            column_maxima[indices[k]] = max(column_maxima[indices[k]], magnitude)
        row_maxima[row] = largest


@kernel
def _scale(
    indptr: HostArray, indices: HostArray, values: HostArray, left: HostArray, right: HostArray, out: HostArray
) -> None:
    """Write the stored values of diag(left)·A·diag(right) to `out`, for A in CSR form."""
    for row in range(len(left)):
        for k in range(index(indptr[row]), index(indptr[row + 1])):
            out[k] = values[k] * left[row] * right[indices[k]]


def _lines_with_half_the_entries(lengths: HostArray) -> int:
    """Return the largest number of the longest lines that together hold less than half of the entries."""
    totals = np.cumsum(np.sort(lengths)[::-1])
    return int(np.searchsorted(totals, totals[-1] / 2))


def _scattering_threads(entries: int, output_length: int) -> int:
    """Return the number of threads that are worth using to scatter this many entries. 0 means the same as 1."""
    return min(part_count(entries), entries // (MIN_ENTRIES_PER_OUTPUT * output_length + 1))


def _sum_over_ranges(function: Callable[..., None], ranges: list[Range], arguments: tuple, out: HostArray) -> None:
    """Run function(first, last, *arguments, output) on each range, and leave the sum of the outputs in `out`.

    The kernel must overwrite its output. The first range uses `out` itself, and the others new arrays.
    """
    if len(ranges) == 1:
        function(*ranges[0], *arguments, out)
        return
    partial_sums = np.empty((len(ranges) - 1, len(out)))
    outputs = (out, *partial_sums)
    run_each(function, [(*part, *arguments, output) for part, output in zip(ranges, outputs, strict=True)])
    for partial_sum in partial_sums:
        out += partial_sum


class NumbaSparse(NumpySparse):
    """The `SparseKernels` of a CSR or CSC matrix A.

    From the base class it has `data`, the SciPy matrix as given, `csr`, its CSR form, and `shape`. It makes a copy in
    the other format only where an operation needs one or is faster with it.
    """

    def __init__(self, matrix: SparseArray) -> None:
        """Keep views of the matrix's arrays, and divide its lines among the threads by their numbers of entries.

        The matrix must be canonical: its indices are sorted, and none is repeated.
        """
        super().__init__(matrix)
        self._is_csr = matrix.format == "csr"
        self._n_products = 0
        # Numba tests a signed index for being negative, which slows the kernels.
        unsigned_indices = matrix.indices.view(f"u{matrix.indices.itemsize}")
        # A caller's matrix is read-only. Passing ours as read-only too means that Numba compiles each kernel only once.
        self._arrays = read_only(matrix.indptr), read_only(unsigned_indices), read_only(matrix.data)
        entries = int(matrix.indptr[-1])
        # This is the length of the output of the product that scatters.
        line_length = matrix.shape[1 if self._is_csr else 0]
        self._gather_ranges = balanced_ranges(matrix.indptr, part_count(entries))
        self._scatter_ranges = balanced_ranges(matrix.indptr, _scattering_threads(entries, line_length))

    @cached_property
    def _row_nnz(self) -> HostArray:
        """The number of entries in each row."""
        return np.diff(self.data.indptr) if self._is_csr else np.bincount(self.data.indices, minlength=self.shape[0])

    @cached_property
    def _column_form(self) -> NumbaSparse | None:
        """A CSC copy of a CSR matrix if its products would be faster (see `CACHED_ENTRIES`), and otherwise None.

        The part of a vector that a product accesses often is estimated as twice the number of lines that hold half of
        the entries. The copy is made if that part exceeds the cache by rows, and is less than half as large by columns.
        """
        # A product by rows accesses at most one entry of the vector for each column, and one for each stored entry.
        if not self._is_csr or min(self.shape[1], self.data.nnz) <= CACHED_ENTRIES:
            return None
        accessed_by_columns = 2 * _lines_with_half_the_entries(self._row_nnz)
        accessed_by_rows = 2 * _lines_with_half_the_entries(self.column_nnz())
        if accessed_by_rows > max(CACHED_ENTRIES, 2 * accessed_by_columns):
            return NumbaSparse(self.data.tocsc())
        return None

    @cached_property
    def _row_form(self) -> NumbaSparse:
        """A CSR copy of a CSC matrix, made once for all Newton steps. Skipping an inactive block needs its rows."""
        return NumbaSparse(self.csr)

    @property
    def _csr_arrays(self) -> tuple[HostArray, HostArray, HostArray]:
        return self._arrays if self._is_csr else self._row_form._arrays

    def _faster_form(self) -> NumbaSparse:
        """Return the CSC copy if it is faster, and otherwise this matrix."""
        return self if self._column_form is None else self._column_form

    def _form_for_product(self) -> NumbaSparse:
        """Count a product, and return the form to use for it. The first `PRODUCTS_PER_COPY` use this matrix."""
        self._n_products += 1
        return self._faster_form() if self._n_products > PRODUCTS_PER_COPY else self

    def _product(self, vector: HostArray, out: HostArray, gather: bool) -> None:
        if gather:
            run_ranges(_gather, self._gather_ranges, *self._arrays, vector, out)
        else:
            _sum_over_ranges(_scatter, self._scatter_ranges, (*self._arrays, vector), out)

    def matvec(self, x: HostArray, out: HostArray) -> None:
        """Write A·x to `out`."""
        form = self._form_for_product()
        form._product(x, out, gather=form._is_csr)

    def rmatvec(self, y: HostArray, out: HostArray) -> None:
        """Write A'y to `out`."""
        form = self._form_for_product()
        form._product(y, out, gather=not form._is_csr)

    def take_columns(self, columns: HostArray) -> SparseArray:
        return self._faster_form().data[:, columns]

    def maxima(self, left: HostArray, right: HostArray) -> tuple[HostArray, HostArray]:
        """Return the largest magnitude in each row, and in each column, of diag(left)·A·diag(right)."""
        row_maxima = np.empty(len(left))
        column_maxima = np.zeros(len(right))
        _maxima(*self._csr_arrays, left, right, row_maxima, column_maxima)
        return row_maxima, column_maxima

    def _scaled_values(self, left: HostArray, right: HostArray, out: HostArray | None = None) -> HostArray:
        """Return the values of diag(left)·A·diag(right) in CSR order, in `out` if it is given."""
        if out is None:
            out = np.empty(self.data.nnz)
        _scale(*self._csr_arrays, left, right, out)
        return out

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        """Return the function product(x, out) that writes A'VAx to `out`, for V = `jacobian`.

        The fused kernel goes by rows and skips the inactive blocks. If A is stored or is faster by columns, and little
        would be skipped, three separate products with A, V and A' (`unfused_normal_product`) are used instead.
        """
        if not self._is_csr or self._column_form is not None:
            is_active_row = (jacobian.eig_mid != 0)[cones.block_of_row]
            if self._row_nnz[is_active_row].sum() > MAX_ACTIVE_FRACTION * self.data.nnz:
                return unfused_normal_product(self, cones, jacobian)
        if not self._is_csr:
            return self._row_form.normal_product(cones, jacobian)
        return self._normal_product_by_rows(cones, jacobian)

    def _normal_product_by_rows(self, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        """Return `normal_product` for A in CSR form, with the active blocks divided among the threads by their entries.

        The kernel `normal_product_by_rows` overwrites its output with the terms of A'VAx from a range of
        `active_blocks`. It scatters, so the ranges' outputs are summed.
        """
        active_blocks = np.flatnonzero(jacobian.eig_mid)
        ranges = [(0, len(active_blocks))]
        # A matrix too small for threads in a plain product is too small here, which saves counting the entries.
        is_threaded = len(self._gather_ranges) > 1
        if is_threaded and len(active_blocks):
            indptr = self.data.indptr
            # `cones.heads` is the first row of each block.
            block_nnz = np.diff(indptr[cones.heads], append=indptr[-1])[active_blocks]
            if 2 * block_nnz.max() > indptr[-1]:
                # One cone holds most of A. Little can be skipped, and the fused kernel would leave it to one thread.
                return unfused_normal_product(self, cones, jacobian)
            offsets = np.concatenate(([0], np.cumsum(block_nnz)))
            ranges = balanced_ranges(offsets, _scattering_threads(int(offsets[-1]), self.shape[1]))
        workspace = np.empty(cones.size)  # for Ax; the threads write to different rows
        arguments = (*self._arrays, active_blocks, cones.starts, *jacobian.arrays, workspace)
        return lambda x, out: _sum_over_ranges(normal_product_by_rows, ranges, (*arguments, x), out)

    def normal_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> HostArray:
        """Return the diagonal of A'VA, for V = `jacobian`. Threads divide the columns of CSC, or the blocks of CSR."""
        out = np.empty(self.shape[1])
        # Unlike `normal_product`, this has a kernel for each format, so a CSC matrix needs no copy by rows.
        form = self._faster_form()
        if not form._is_csr:
            arguments = (*form._arrays, cones.block_of_row, cones.starts, *jacobian.arrays, out)
            run_ranges(normal_diagonal_by_columns, form._gather_ranges, *arguments)
            return out
        # `cones.heads` is the first row of each block, so these are the positions of the blocks' first entries.
        offsets = np.append(self.data.indptr[cones.heads], self.data.nnz)
        # Each block adds to many entries of the diagonal, so this takes as many threads as a product that scatters.
        ranges = balanced_ranges(offsets, len(self._scatter_ranges))
        _sum_over_ranges(normal_diagonal_by_rows, ranges, (*self._arrays, cones.starts, *jacobian.arrays), out)
        return out
