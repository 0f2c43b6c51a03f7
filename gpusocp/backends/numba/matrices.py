"""Sparse products in Numba, on the compressed arrays of a CSR or CSC matrix as they lie."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..aliases import Array, Product
from ..numpy.matrices import NumpySparse
from ..placement import read_only
from ..protocol import ConeKernels
from ..spectral import SpectralMatrix
from ..unfused import unfused_normal_product
from .cones import spectral_factors
from .threads import Range, balanced_ranges, inline_kernel, kernel, part_count, run_each, run_ranges
from .vectors import index

# Each thread that scatters clears and adds up an output of its own, which pays only with this many entries per output.
MIN_ENTRIES_PER_OUTPUT = 2
# A product by rows jumps about in a vector with an entry per column, and one by columns in one with an entry per row.
# Beyond this many entries that vector leaves the cache, and the product takes up to three times as long.
CACHED_ENTRIES = 1 << 15
# Even so, going by rows pays where it can skip all but this share of the entries.
FEW_ACTIVE = 0.4
# A matrix is copied by columns once it has been used for this many products, which is about what the copy costs.
PRODUCTS_PER_COPY = 10


@inline_kernel
def _line_dot(line: int, indptr: Array, indices: Array, values: Array, x: Array) -> float:
    total = 0.0
    for k in range(index(indptr[index(line)]), index(indptr[index(line + 1)])):
        total += values[k] * x[indices[k]]
    return total


@inline_kernel
def _add_line(line: int, indptr: Array, indices: Array, values: Array, weight: float, out: Array) -> None:
    for k in range(index(indptr[index(line)]), index(indptr[index(line + 1)])):
        out[indices[k]] += weight * values[k]


@inline_kernel
def _clear(out: Array) -> None:
    for i in range(len(out)):
        out[i] = 0.0


@kernel
def _gather(first: int, last: int, indptr: Array, indices: Array, values: Array, x: Array, out: Array) -> None:
    for line in range(first, last):
        out[index(line)] = _line_dot(line, indptr, indices, values, x)


@kernel
def _scatter(first: int, last: int, indptr: Array, indices: Array, values: Array, y: Array, out: Array) -> None:
    _clear(out)
    for line in range(first, last):
        _add_line(line, indptr, indices, values, y[index(line)], out)


@kernel
def _normal(
    first: int,
    last: int,
    indptr: Array,
    indices: Array,
    values: Array,
    active: Array,
    starts: Array,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    tail_vector: Array,
    inverse_tail_norm: Array,
    image: Array,
    x: Array,
    out: Array,
) -> None:
    """Write Σ A'VAx over a range of the active blocks. A block's rows are still in cache for their second use."""
    _clear(out)
    linear = starts[0]
    for position in range(first, last):
        block = active[position]
        if block < linear:
            _add_line(
                block, indptr, indices, values, eig_mid[block] * _line_dot(block, indptr, indices, values, x), out
            )
            continue
        start, end = starts[block - linear], starts[block - linear + 1]
        head, tail_dot, on_image = _line_dot(start, indptr, indices, values, x), 0.0, eig_mid[block]
        for row in range(start + 1, end):
            entry = _line_dot(row, indptr, indices, values, x)
            image[index(row)] = entry
            tail_dot += tail_vector[index(row)] * entry
        head, on_axis = spectral_factors(
            head, tail_dot, on_image, eig_plus[block], eig_minus[block], inverse_tail_norm[block]
        )
        _add_line(start, indptr, indices, values, head, out)
        for row in range(start + 1, end):
            _add_line(
                row, indptr, indices, values, on_axis * tail_vector[index(row)] + on_image * image[index(row)], out
            )


@kernel
def _normal_diagonal(
    first: int,
    last: int,
    indptr: Array,
    indices: Array,
    values: Array,
    starts: Array,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    tail_vector: Array,
    inverse_tail_norm: Array,
    out: Array,
) -> None:
    """Write the diagonal of A'VA over a range of blocks."""
    _clear(out)
    head, along = np.zeros(len(out)), np.zeros(len(out))  # a cone's part of each column, put back to 0 after it
    linear = starts[0]
    for block in range(first, last):
        weight = eig_mid[block]
        if weight == 0.0:
            continue
        start, end = (block, block + 1) if block < linear else (starts[block - linear], starts[block - linear + 1])
        for k in range(index(indptr[start]), index(indptr[end])):
            out[indices[k]] += weight * values[k] * values[k]
        if block < linear:
            continue
        _add_line(start, indptr, indices, values, 1.0, head)
        for row in range(start + 1, end):
            _add_line(row, indptr, indices, values, tail_vector[index(row)] * inverse_tail_norm[block], along)
        above, below = 0.5 * (eig_plus[block] - weight), 0.5 * (eig_minus[block] - weight)
        for k in range(index(indptr[start]), index(indptr[end])):
            column = indices[k]
            out[column] += above * (head[column] + along[column]) ** 2 + below * (head[column] - along[column]) ** 2
            head[column] = along[column] = 0.0


@kernel
def _column_diagonal(
    first: int,
    last: int,
    indptr: Array,
    indices: Array,
    values: Array,
    block_of_row: Array,
    starts: Array,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    tail_vector: Array,
    inverse_tail_norm: Array,
    out: Array,
) -> None:
    """Write the same diagonal for a range of columns, in each of which a cone's entries are adjacent."""
    linear = starts[0]
    for column in range(first, last):
        total, k, end = 0.0, indptr[column], indptr[column + 1]
        while k < end:
            row = indices[index(k)]
            if row < linear:
                total += eig_mid[row] * values[index(k)] ** 2
                k += 1
                continue
            block = block_of_row[row]
            head, along, squares, after = 0.0, 0.0, 0.0, starts[block - linear + 1]
            if row == starts[block - linear]:
                head = values[index(k)]
                k += 1
            while k < end and indices[index(k)] < after:
                along += values[index(k)] * tail_vector[indices[index(k)]]
                squares += values[index(k)] ** 2
                k += 1
            along, weight = along * inverse_tail_norm[block], eig_mid[block]
            above, below = 0.5 * (eig_plus[block] - weight), 0.5 * (eig_minus[block] - weight)
            total += weight * (head**2 + squares) + above * (head + along) ** 2 + below * (head - along) ** 2
        out[column] = total


@kernel
def _maxima(indptr: Array, indices: Array, values: Array, left: Array, right: Array, rows: Array, out: Array) -> None:
    for row in range(len(left)):
        factor, largest = left[row], 0.0
        for k in range(index(indptr[row]), index(indptr[row + 1])):
            size = abs(values[k]) * factor * right[indices[k]]
            largest, out[indices[k]] = max(largest, size), max(out[indices[k]], size)
        rows[row] = largest


@kernel
def _scale(indptr: Array, indices: Array, values: Array, left: Array, right: Array, out: Array) -> None:
    for row in range(len(left)):
        for k in range(index(indptr[row]), index(indptr[row + 1])):
            out[k] = values[k] * left[row] * right[indices[k]]


def _busy_lines(lengths: Array) -> int:
    """Return how many of the longest lines hold half of the entries."""
    totals = np.cumsum(np.sort(lengths)[::-1])
    return int(np.searchsorted(totals, totals[-1] / 2))


def _scattering_parts(entries: int, outputs: int) -> int:
    return min(part_count(entries), entries // (MIN_ENTRIES_PER_OUTPUT * outputs + 1))


def _sum_over_ranges(function: Callable[..., None], ranges: list[Range], arguments: tuple, out: Array) -> None:
    """Run a kernel that overwrites its last argument on each range, and leave the sum of the results in `out`."""
    if len(ranges) == 1:
        function(*ranges[0], *arguments, out)
        return
    partial_sums = np.empty((len(ranges) - 1, len(out)))
    run_each(function, [(*part, *arguments, own) for part, own in zip(ranges, (out, *partial_sums), strict=True)])
    for partial_sum in partial_sums:
        out += partial_sum


class NumbaSparse(NumpySparse):
    """A line is a row of a CSR matrix or a column of a CSC one. One product gathers along lines, the other scatters."""

    def __init__(self, matrix: Any) -> None:
        super().__init__(matrix)
        self._by_rows, self._products = matrix.format == "csr", 0
        unsigned_indices = matrix.indices.view(f"u{matrix.indices.itemsize}")
        # A caller's matrix is read-only. With ours the same, Numba compiles each kernel once and not twice.
        self._arrays = read_only(matrix.indptr), read_only(unsigned_indices), read_only(matrix.data)
        entries, line_length = int(matrix.indptr[-1]), matrix.shape[1 if self._by_rows else 0]
        self._gather_ranges = balanced_ranges(matrix.indptr, part_count(entries))
        self._scatter_ranges = balanced_ranges(matrix.indptr, _scattering_parts(entries, line_length))

    def _product(self, gather: bool, vector: Array, out: Array) -> None:
        if gather:
            run_ranges(_gather, self._gather_ranges, *self._arrays, vector, out)
        else:
            _sum_over_ranges(_scatter, self._scatter_ranges, (*self._arrays, vector), out)

    @cached_property
    def _column_form(self) -> NumbaSparse | None:
        """The matrix by columns, if most of its entries lie in too many columns for the cache and in far fewer rows."""
        if not (self._by_rows and min(self.shape[1], self.data.nnz) > CACHED_ENTRIES):
            return None
        rows, columns = _busy_lines(self._row_nnz), _busy_lines(self.column_nnz())
        return NumbaSparse(self.data.tocsc()) if 2 * columns > max(CACHED_ENTRIES, 4 * rows) else None

    def _form(self) -> NumbaSparse:
        self._products += 1
        return (self._products > PRODUCTS_PER_COPY and self._column_form) or self

    def matvec(self, x: Array, out: Array) -> None:
        form = self._form()
        form._product(form._by_rows, x, out)

    def rmatvec(self, y: Array, out: Array) -> None:
        form = self._form()
        form._product(not form._by_rows, y, out)

    def take_columns(self, columns: Array) -> Any:
        return (self._column_form or self).data[:, columns]

    @cached_property
    def _row_form(self) -> NumbaSparse:
        """Skipping a cone needs its rows, so a CSC matrix is converted, once for all Newton steps."""
        return NumbaSparse(self.csr)

    @property
    def _row_arrays(self) -> tuple[Array, Array, Array]:
        return (self if self._by_rows else self._row_form)._arrays

    def maxima(self, left: Array, right: Array) -> tuple[Array, Array]:
        rows, columns = np.empty(len(left)), np.zeros(len(right))
        _maxima(*self._row_arrays, left, right, rows, columns)
        return rows, columns

    def _scaled_values(self, left: Array, right: Array, out: Array = None) -> Array:
        out = np.empty(self.data.nnz) if out is None else out
        _scale(*self._row_arrays, left, right, out)
        return out

    @cached_property
    def _row_nnz(self) -> Array:
        return np.diff(self.data.indptr) if self._by_rows else np.bincount(self.data.indices, minlength=self.shape[0])

    def normal_product(self, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        active = np.flatnonzero(jacobian.eig_mid)
        if not self._by_rows or self._column_form:
            is_active = (jacobian.eig_mid != 0)[cones.block_of_row]
            if self._row_nnz[is_active].sum() > FEW_ACTIVE * self.data.nnz:
                return unfused_normal_product(self, cones, jacobian)
        if not self._by_rows:
            return self._row_form.normal_product(cones, jacobian)
        ranges = [(0, len(active))]
        if len(self._gather_ranges) > 1 and len(active):
            indptr = self.data.indptr
            entries = np.diff(indptr[cones.heads], append=indptr[-1])[active]
            if 2 * entries.max() > indptr[-1]:
                # One cone holds most of A: little can be skipped, and fusing would leave it to one thread.
                return unfused_normal_product(self, cones, jacobian)
            offsets = np.concatenate(([0], np.cumsum(entries)))
            ranges = balanced_ranges(offsets, _scattering_parts(int(offsets[-1]), self.shape[1]))
        arguments = (*self._arrays, active, cones.starts, *jacobian.arrays, np.empty(cones.size))
        return lambda x, out: _sum_over_ranges(_normal, ranges, (*arguments, x), out)

    def normal_diagonal(self, cones: ConeKernels, jacobian: SpectralMatrix) -> Array:
        out, form = np.empty(self.shape[1]), self._column_form or self
        if not form._by_rows:
            arguments = (*form._arrays, cones.block_of_row, cones.starts, *jacobian.arrays, out)
            run_ranges(_column_diagonal, form._gather_ranges, *arguments)
            return out
        offsets = np.append(self.data.indptr[cones.heads], self.data.nnz)
        ranges = balanced_ranges(offsets, len(self._scatter_ranges))
        _sum_over_ranges(_normal_diagonal, ranges, (*self._arrays, cones.starts, *jacobian.arrays), out)
        return out
