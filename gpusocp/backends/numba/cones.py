"""The cone kernels in Numba: the projection Π, its generalised Jacobian V, and products with matrices of V's form.

A vector has `free` unconstrained entries, nonnegative ones up to n_linear = starts[0], and then second-order cones.
Cone c has the entries starts[c] ≤ i < starts[c + 1]. On it, v = (v₀, vₜ) has the head v₀ and the tail vₜ. A *block* is
one linear entry or one cone, so cone c is block n_linear + c. A kernel with the arguments `first` and `last` works on
the blocks first ≤ b < last, and reads each cone from memory once. `index` makes an index unsigned, for speed.

A `SpectralMatrix` M is block diagonal. On a linear entry it is `eig_mid`. On a cone it has the eigenvalues `eig_plus`
and `eig_minus` along (1, ±t/‖t‖), and `eig_mid` on the rest, where t is the cone's tail of `tail_vector` and
`inverse_tail_norm` is 1/‖t‖. `tail_vector` has the shape (size,) of a vector, and the other four (n_blocks,).

Two formulas of `one_cone.py` do the algebra:

- `projection_factors(w₀, ‖wₜ‖²)` returns (p₀, f, 1/‖wₜ‖, whether w₀ > ‖wₜ‖), where Π(w) = (p₀, f·wₜ).
- `spectral_factors(v₀, t'vₜ, eig_mid, eig_plus, eig_minus, 1/‖t‖)` returns (h, c), where M·v = (h, eig_mid·vₜ + c·t).

`tail_dot(start, end, u, v)` is uₜ'vₜ on the cone with those entries. The loops `*_range(start, end, ...)` cover the
entries start ≤ i < end. `scale_range(..., a, x, out)` writes a·x to `out`, `add_range` adds it, `dot_range` returns
u'v, and `combine_range(..., a, x, b, y, out)` writes a·x + b·y. Cones of the commonest size, `UNROLLED_SIZE` = 3, have
straight-line code instead, because entering a vectorised loop costs more than such a cone.

`part_count(work)` is the number of threads that so many memory reads justify, and `even_ranges(count, work)` splits
`count` items among them (by default, work = count). `run_ranges(kernel, ranges, *arguments)` returns
kernel(first, last, *arguments) for each range, computed in parallel. `M.arrays` are M's five fields in the order of the
kernels' parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..aliases import HostArray
from ..numpy.cones import NumpyCones
from ..placement import read_only
from ..protocol import Backend
from ..spectral import SpectralMatrix
from .line_search import TABLE_ROWS, derivative_on_blocks, tabulate_cone, tabulate_cones
from .one_cone import UNROLLED_SIZE, positive_part, projection_factors, spectral_factors, tail_dot
from .threads import Range, even_ranges, kernel, part_count, run_ranges
from .vectors import add_range, combine_range, dot_range, index, scale_range

# Empty arrays tell `_project` that no Jacobian is wanted. None would make Numba compile it a second time.
_NO_JACOBIAN = SpectralMatrix(*np.empty((5, 0)))
# Cones are projected in groups, so that their square roots and case distinctions vectorise. With these limits a group
# stays in the first-level cache between the two times that it is read.
_GROUP_CONES = 128
_GROUP_ENTRIES = 1024


@kernel
def _project(
    first: int,
    last: int,
    free: int,
    starts: HostArray,
    w: HostArray,
    out: HostArray,
    scale: float,
    eig_mid: HostArray,
    eig_plus: HostArray,
    eig_minus: HostArray,
    inverse_tail_norm: HostArray,
) -> None:
    """Write Π(w) to `out`, and scale·V to the last four arrays unless they are empty. V's `tail_vector` is w.

    V is 1 on a free or positive linear entry, and 0 on the others. On a cone its (eig_mid, eig_plus, eig_minus) are
    (1, 1, 1) if w₀ > ‖wₜ‖, (0, 0, 0) if w₀ ≤ −‖wₜ‖, and otherwise (f, 1, 0) with f = (1 + w₀/‖wₜ‖)/2 (Liang, Sun and
    Toh, Proposition 2.3). In all three cases eig_mid is the factor by which Π multiplies the tail.
    """
    n_linear = starts[0]
    with_jacobian = len(eig_mid) > 0
    for i in range(index(first), index(min(last, n_linear))):
        is_free = i < index(free)
        out[i] = w[i] if is_free else positive_part(w[i])
        if with_jacobian:
            # The other three arrays are left unwritten on a linear entry, where a `SpectralMatrix` does not use them.
            eig_mid[i] = scale if is_free | (w[i] > 0.0) else 0.0

    heads = np.empty(_GROUP_CONES)
    tails = np.empty(_GROUP_CONES)
    cone = max(first - n_linear, 0)
    last_cone = last - n_linear
    while cone < last_cone:
        # First, `heads` and `tails` receive w₀ and ‖wₜ‖² for the next `count` cones.
        count = 0
        # A group ends with the first cone that passes this limit, so it has at least one, however long that is.
        entry_limit = starts[cone] + _GROUP_ENTRIES
        for k in range(min(_GROUP_CONES, last_cone - cone)):
            start = starts[index(cone + k)]
            end = starts[index(cone + k + 1)]
            heads[k] = w[index(start)]
            tails[k] = tail_dot(start, end, w, w)
            count += 1
            if end > entry_limit:
                break
        # Second, a vectorised loop replaces them by the projection's head and the factor on its tail.
        if with_jacobian:
            for k in range(count):
                block = index(n_linear + cone + k)
                heads[k], factor, inverse_tail_norm[block], is_inside = projection_factors(heads[k], tails[k])
                eig_mid[block] = scale * factor
                eig_plus[block] = scale * (1.0 if factor > 0.0 else 0.0)
                eig_minus[block] = scale * (1.0 if is_inside else 0.0)
                tails[k] = factor
        else:
            for k in range(count):
                heads[k], tails[k], _, _ = projection_factors(heads[k], tails[k])
        # Third, the projections are written. `scale_range` covers the head too, which is then overwritten.
        for k in range(count):
            start = starts[index(cone + k)]
            end = starts[index(cone + k + 1)]
            factor = tails[k]
            if end - start == UNROLLED_SIZE:
                second = factor * w[index(start + 1)]
                third = factor * w[index(start + 2)]
                out[index(start + 1)] = second
                out[index(start + 2)] = third
            else:
                scale_range(start, end, factor, w, out)
            out[index(start)] = heads[k]
        cone += count


@kernel
def _apply(
    first: int,
    last: int,
    starts: HostArray,
    eig_mid: HostArray,
    eig_plus: HostArray,
    eig_minus: HostArray,
    tail_vector: HostArray,
    inverse_tail_norm: HostArray,
    v: HostArray,
    out: HostArray,
) -> None:
    """Write M·v to `out`, for the `SpectralMatrix` M with these five fields.

    On a cone, `combine_range` applies the tail's formula to the head too, which is then overwritten.
    """
    n_linear = starts[0]
    for i in range(index(first), index(min(last, n_linear))):
        out[i] = eig_mid[i] * v[i]
    for signed_block in range(max(first, n_linear), last):
        block = index(signed_block)
        start = starts[index(signed_block - n_linear)]
        end = starts[index(signed_block - n_linear + 1)]
        mid = eig_mid[block]
        dot = tail_dot(start, end, tail_vector, v)
        head, coefficient = spectral_factors(
            v[index(start)], dot, mid, eig_plus[block], eig_minus[block], inverse_tail_norm[block]
        )
        if end - start == UNROLLED_SIZE:
            second = index(start + 1)
            third = index(start + 2)
            out[second] = coefficient * tail_vector[second] + mid * v[second]
            out[third] = coefficient * tail_vector[third] + mid * v[third]
        else:
            combine_range(start, end, coefficient, tail_vector, mid, v, out)
        out[index(start)] = head


@kernel
def _tail_dots(first: int, last: int, starts: HostArray, u: HostArray, v: HostArray, out: HostArray) -> None:
    """Write uₜ'vₜ of each cone to its block of `out`."""
    n_linear = starts[0]
    for block in range(max(first, n_linear), last):
        out[index(block)] = tail_dot(starts[index(block - n_linear)], starts[index(block - n_linear + 1)], u, v)


@kernel
def _apply_rows(
    starts: HostArray,
    eig_mid: HostArray,
    eig_plus: HostArray,
    eig_minus: HostArray,
    tail_vector: HostArray,
    inverse_tail_norm: HostArray,
    rows: HostArray,
    square_root: bool,
    out: HostArray,
) -> int:
    """Write M·rows to `out`, and return the number of rows written. Both arrays have the shape (size, n_columns).

    It takes no range of blocks, and runs on one thread. `written` is the next free row of `out`.
    With `square_root`, M^½·rows is written instead, without the rows of blocks whose `eig_mid` is 0, where M is 0.
    """
    n_linear = starts[0]
    n_columns = rows.shape[1]
    written = 0
    for row in range(n_linear):
        if not square_root or eig_mid[row] != 0.0:
            factor = math.sqrt(eig_mid[row]) if square_root else eig_mid[row]
            scale_range(0, n_columns, factor, rows[row], out[written])
            written += 1
    coefficients = np.empty(n_columns)
    for block in range(n_linear, len(eig_mid)):
        mid = eig_mid[block]
        plus = eig_plus[block]
        minus = eig_minus[block]
        if square_root:
            if mid == 0.0:
                continue
            mid = math.sqrt(mid)
            plus = math.sqrt(plus)
            minus = math.sqrt(minus)
        start = starts[block - n_linear]
        end = starts[block - n_linear + 1]
        # For each column v of `rows`, `coefficients` holds first t'vₜ and then the c of `spectral_factors`.
        coefficients[:] = 0.0
        for row in range(start + 1, end):
            add_range(0, n_columns, tail_vector[row], rows[row], coefficients)
        for j in range(n_columns):
            out[written, j], coefficients[j] = spectral_factors(
                rows[start, j], coefficients[j], mid, plus, minus, inverse_tail_norm[block]
            )
        for row in range(start + 1, end):
            combine_range(0, n_columns, tail_vector[row], coefficients, mid, rows[row], out[written + row - start])
        written += end - start
    return written


def _threaded_dot(ranges: list[Range], u: HostArray, v: HostArray) -> float:
    """Return Σ u[i]·v[i] over these ranges of entries, with a thread for each."""
    return sum(run_ranges(dot_range, ranges, u, v))


class _LongCone(NamedTuple):
    """A cone that is so long that several threads work on its tail."""

    block: int
    start: int  # the entry of its head
    tail_ranges: list[Range]  # a range of its tail's entries for each thread


class NumbaCones(NumpyCones):
    """The `ConeKernels` of linear entries and second-order cones.

    Each thread takes one of `_ranges`, which are ranges of whole blocks. The few cones that are too long to balance
    that way are in `_long_cones` instead. For those, each method repeats its kernel's formula with threaded loops.
    """

    def __init__(self, backend: Backend, free: int, nonneg: int, sizes: HostArray) -> None:
        """Set up the kernels for second-order cones of these `sizes`, and divide the blocks among the threads."""
        super().__init__(backend, free, nonneg, sizes)
        self._ranges: list[Range] = [(0, self.n_blocks)]
        self._long_cones: list[_LongCone] = []
        n_threads = part_count(self.size)
        if n_threads > 1:
            self._long_cones = self._find_long_cones(n_threads)
            self._ranges = self._split_blocks(n_threads)

    @property
    def whole_ranges(self) -> list[Range]:
        """Ranges that cover all blocks, for kernels that cannot divide a long cone among threads."""
        return self._ranges + [(cone.block, cone.block + 1) for cone in self._long_cones]

    def _find_long_cones(self, n_threads: int) -> list[_LongCone]:
        """Return the cones that exceed half a thread's work and are worth splitting. There are under 2·n_threads.

        A cone is worth splitting if its tail alone justifies several threads, so that `even_ranges` divides it.
        """
        long_cones = []
        for cone in np.flatnonzero(self.sizes > self.size // (2 * n_threads)).tolist():
            start, end = self.starts[cone : cone + 2].tolist()
            tail_ranges = [(start + 1 + first, start + 1 + last) for first, last in even_ranges(end - start - 1)]
            if len(tail_ranges) > 1:
                long_cones.append(_LongCone(self.n_linear + cone, start, tail_ranges))
        return long_cones

    def _split_blocks(self, n_threads: int) -> list[Range]:
        """Return ranges of blocks with about size/n_threads entries each, from which the long cones are cut out."""
        entry_cuts = np.arange(n_threads + 1) * self.size // n_threads
        # The number of blocks that start before an entry is that of the linear entries plus that of the cones.
        block_cuts = np.minimum(entry_cuts, self.n_linear) + np.searchsorted(self.starts, entry_cuts)
        long_blocks = {cone.block for cone in self._long_cones}
        cuts = set(block_cuts.tolist()) | long_blocks | {block + 1 for block in long_blocks}
        # With a cut on each side, a long cone is a range of its own, which is dropped here.
        return [(first, last) for first, last in pairwise(sorted(cuts)) if first not in long_blocks]

    def project(self, w: HostArray, out: HostArray, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        """Write Π(w) to `out`. If `jacobian` is given, whose `tail_vector` must be w, it receives scale·V."""
        eig_mid, eig_plus, eig_minus, _, inverse_tail_norm = (_NO_JACOBIAN if jacobian is None else jacobian).arrays
        # `tail_vector` is left out, because it is w itself and is not written.
        fields = eig_mid, eig_plus, eig_minus, inverse_tail_norm
        run_ranges(_project, self._ranges, self.free, self.starts, w, out, float(scale), *fields)
        for block, start, tail_ranges in self._long_cones:
            squared_tail_norm = _threaded_dot(tail_ranges, w, w)
            out[start], factor, inverse_norm, is_inside = projection_factors(w[start], squared_tail_norm)
            run_ranges(scale_range, tail_ranges, factor, w, out)
            if jacobian is not None:
                eig_mid[block] = scale * factor
                eig_plus[block] = scale * (1.0 if factor > 0.0 else 0.0)
                eig_minus[block] = scale * (1.0 if is_inside else 0.0)
                inverse_tail_norm[block] = inverse_norm

    def apply(self, matrix: SpectralMatrix, v: HostArray, out: HostArray) -> None:
        """Write matrix·v to `out`."""
        run_ranges(_apply, self._ranges, self.starts, *matrix.arrays, v, out)
        for block, start, tail_ranges in self._long_cones:
            eig_mid, eig_plus, eig_minus, tail_vector, inverse_tail_norm = matrix.arrays
            dot = _threaded_dot(tail_ranges, tail_vector, v)
            out[start], coefficient = spectral_factors(
                v[start], dot, eig_mid[block], eig_plus[block], eig_minus[block], inverse_tail_norm[block]
            )
            run_ranges(combine_range, tail_ranges, coefficient, tail_vector, eig_mid[block], v, out)

    def apply_rows(self, matrix: SpectralMatrix, rows: HostArray) -> HostArray:
        """Return matrix·rows, for a dense C-ordered `rows` of shape (size, n_columns)."""
        out = np.empty(rows.shape)
        # The rows may be a caller's, which are read-only. Passing all as read-only avoids a second compilation.
        _apply_rows(self.starts, *matrix.arrays, read_only(rows), square_root=False, out=out)
        return out

    def sqrt_jacobian_rows(self, jacobian: SpectralMatrix, rows: HostArray) -> HostArray:
        """Return V^½·rows, without the rows of the blocks where V is 0."""
        out = np.empty(rows.shape)  # the pages that stay unwritten cost nothing
        written = _apply_rows(self.starts, *jacobian.arrays, read_only(rows), square_root=True, out=out)
        return out[:written]

    def tail_dots(self, u: HostArray, v: HostArray) -> HostArray:
        """Return uₜ'vₜ for each block, which is 0 on linear entries."""
        dots = np.zeros(self.n_blocks)
        if self.n_linear < self.size:
            run_ranges(_tail_dots, self._ranges, self.starts, u, v, dots)
        for block, _, tail_ranges in self._long_cones:
            dots[block] = _threaded_dot(tail_ranges, u, v)
        return dots

    def line_search_derivative(self, w: HostArray, d: HostArray) -> Callable[[float], float]:
        """Return t ↦ ⟨Π(w + t·d) − Π(w), d⟩, the cones' part of the derivative in the Newton method's line search.

        A cone enters only through w₀, d₀ and the three inner products of wₜ and dₜ. These are stored in a table with a
        column for each cone, so that no trial of t reads the tails again. `tabulate_cones` fills the columns of a range
        of blocks, and `tabulate_cone` one column from given numbers. `derivative_on_blocks` sums the terms of a range.
        It reads the linear entries from w and d, so the function is valid only while those are unchanged.
        """
        table = np.empty((TABLE_ROWS, len(self.sizes)))
        run_ranges(tabulate_cones, self._ranges, self.starts, w, d, table)
        for block, start, tail_ranges in self._long_cones:
            ww = _threaded_dot(tail_ranges, w, w)
            wd = _threaded_dot(tail_ranges, w, d)
            dd = _threaded_dot(tail_ranges, d, d)
            tabulate_cone(table, block - self.n_linear, w[start], d[start], ww, wd, dd)
        # In a trial, a cone's cost does not depend on its size, so the blocks are split evenly.
        ranges = even_ranges(self.n_blocks, self.n_linear + table.size)

        def derivative(t: float) -> float:
            return sum(run_ranges(derivative_on_blocks, ranges, float(t), self.free, self.n_linear, w, d, table))

        return derivative
