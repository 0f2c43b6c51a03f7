"""Cone kernels in Numba. Each takes a range of blocks, and reads a cone from memory once."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..aliases import Array
from ..numpy.cones import NumpyCones
from ..placement import read_only
from ..protocol import Backend
from ..spectral import SpectralMatrix
from .threads import Range, even_ranges, inline_kernel, kernel, part_count, run_ranges
from .vectors import add_range, combine_range, dot_range, index, scale_range

_NO_JACOBIAN = SpectralMatrix(*np.empty((5, 0)))
# Entering a vectorised loop costs more than the whole of the commonest cone, so that size has straight-line code.
_UNROLLED = 3
# Cones are projected in batches, so that their square roots and case distinctions vectorise. A batch stays in the
# first-level cache between its two readings.
_BATCH_CONES, _BATCH_ENTRIES = 128, 1024


@inline_kernel
def _clip(value: float) -> float:
    return 0.0 if value <= 0.0 else value  # in this order, NaN passes


@inline_kernel
def _projection_factors(head: float, squared_norm: float) -> tuple[float, float, float, bool]:
    """Return the projection's head, the factor on its tail, 1/‖tail‖, and whether the point is inside the cone."""
    norm = math.sqrt(squared_norm)
    inverse_tail_norm = 1.0 / norm if norm > 0.0 else 0.0
    half_sum = 0.5 * _clip(head + norm)
    inside = head > norm
    return (head if inside else half_sum), (1.0 if inside else half_sum * inverse_tail_norm), inverse_tail_norm, inside


@inline_kernel
def spectral_factors(
    head: float, tail_dot: float, eig_mid: float, eig_plus: float, eig_minus: float, inverse_tail_norm: float
) -> tuple[float, float]:
    """Return the head of V·v, and the factor on the axis in its tail, which also holds bulk·v."""
    along = tail_dot * inverse_tail_norm
    first, second = 0.5 * eig_plus * (head + along), 0.5 * eig_minus * (head - along)
    return first + second, (first - second - eig_mid * along) * inverse_tail_norm


@inline_kernel
def _tail_dot(start: int, end: int, u: Array, v: Array) -> float:
    if end - start == _UNROLLED:
        second, third = index(start + 1), index(start + 2)
        return u[second] * v[second] + u[third] * v[third]
    return dot_range(start + 1, end, u, v)


@kernel
def _project(
    first: int,
    last: int,
    free: int,
    starts: Array,
    w: Array,
    out: Array,
    scale: float,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    inverse_tail_norm: Array,
) -> None:
    linear, with_jacobian = starts[0], len(eig_mid) > 0
    for i in range(index(first), index(min(last, linear))):
        unconstrained = i < index(free)
        out[i] = w[i] if unconstrained else _clip(w[i])
        if with_jacobian:
            eig_mid[i] = scale if unconstrained | (w[i] > 0.0) else 0.0
    heads, factors = np.empty(_BATCH_CONES), np.empty(_BATCH_CONES)
    cone, last_cone = max(first - linear, 0), last - linear
    while cone < last_cone:
        count, limit = 0, starts[cone] + _BATCH_ENTRIES
        for k in range(min(_BATCH_CONES, last_cone - cone)):
            start, end = starts[index(cone + k)], starts[index(cone + k + 1)]
            heads[k], factors[k] = w[index(start)], _tail_dot(start, end, w, w)
            count += 1
            if end > limit:
                break
        if with_jacobian:
            for k in range(count):
                block = index(linear + cone + k)
                heads[k], factor, inverse_tail_norm[block], inside = _projection_factors(heads[k], factors[k])
                eig_mid[block], eig_plus[block], eig_minus[block] = (
                    scale * factor,
                    scale * (factor > 0.0),
                    scale * inside,
                )
                factors[k] = factor
        else:
            for k in range(count):
                heads[k], factors[k], _, _ = _projection_factors(heads[k], factors[k])
        for k in range(count):
            start, end, factor = starts[index(cone + k)], starts[index(cone + k + 1)], factors[k]
            if end - start == _UNROLLED:
                out[index(start + 1)], out[index(start + 2)] = (
                    factor * w[index(start + 1)],
                    factor * w[index(start + 2)],
                )
            else:
                scale_range(start, end, factor, w, out)
            out[index(start)] = heads[k]
        cone += count


@kernel
def _apply(
    first: int,
    last: int,
    starts: Array,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    tail_vector: Array,
    inverse_tail_norm: Array,
    v: Array,
    out: Array,
) -> None:
    linear = starts[0]
    for i in range(index(first), index(min(last, linear))):
        out[i] = eig_mid[i] * v[i]
    for position in range(max(first, linear), last):
        block, start, end = index(position), starts[index(position - linear)], starts[index(position - linear + 1)]
        on_v, tail_dot = eig_mid[block], _tail_dot(start, end, tail_vector, v)
        head, on_axis = spectral_factors(
            v[index(start)], tail_dot, on_v, eig_plus[block], eig_minus[block], inverse_tail_norm[block]
        )
        if end - start == _UNROLLED:
            second, third = index(start + 1), index(start + 2)
            out[second] = on_axis * tail_vector[second] + on_v * v[second]
            out[third] = on_axis * tail_vector[third] + on_v * v[third]
        else:
            combine_range(start, end, on_axis, tail_vector, on_v, v, out)
        out[index(start)] = head


@kernel
def _tail_dots(first: int, last: int, starts: Array, u: Array, v: Array, out: Array) -> None:
    linear = starts[0]
    for block in range(max(first, linear), last):
        out[index(block)] = _tail_dot(starts[index(block - linear)], starts[index(block - linear + 1)], u, v)


@inline_kernel
def _cone_slope(t: float, w_head: float, d_head: float, ww: float, wd: float, dd: float) -> float:
    along = wd + t * dd
    head, factor, _, _ = _projection_factors(w_head + t * d_head, _clip(ww + t * (wd + along)))
    return head * d_head + factor * along


@inline_kernel
def _tabulate_cone(table: Array, cone: int, w_head: float, d_head: float, ww: float, wd: float, dd: float) -> None:
    """Store all that a trial needs of one cone: the arguments of `_cone_slope`, then its value at 0."""
    table[0, cone], table[1, cone], table[2, cone], table[3, cone], table[4, cone] = w_head, d_head, ww, wd, dd
    table[5, cone] = _cone_slope(0.0, w_head, d_head, ww, wd, dd)


@kernel
def _tabulate_ray(first: int, last: int, starts: Array, w: Array, d: Array, table: Array) -> None:
    linear = starts[0]
    for cone in range(max(first - linear, 0), last - linear):
        start, end = starts[cone], starts[cone + 1]
        ww, wd, dd = _tail_dot(start, end, w, w), _tail_dot(start, end, w, d), _tail_dot(start, end, d, d)
        _tabulate_cone(table, cone, w[start], d[start], ww, wd, dd)


@kernel
def _ray_slope(first: int, last: int, t: float, free: int, linear: int, w: Array, d: Array, table: Array) -> float:
    """The terms are differences that nearly cancel, so this sum may not be reordered."""
    total = 0.0
    for i in range(index(first), index(min(last, free))):
        total += t * d[i] * d[i]
    for i in range(index(max(first, free)), index(min(last, linear))):
        total += (_clip(w[i] + t * d[i]) - _clip(w[i])) * d[i]
    for k in range(index(max(first - linear, 0)), index(max(last - linear, 0))):
        total += _cone_slope(t, table[0, k], table[1, k], table[2, k], table[3, k], table[4, k]) - table[5, k]
    return total


@kernel
def _apply_rows(
    starts: Array,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    tail_vector: Array,
    inverse_tail_norm: Array,
    rows: Array,
    root: bool,
    out: Array,
) -> int:
    """Return the rows written. With `root` the matrix's square root is applied, and blocks of bulk 0 are left out."""
    linear, width, written = starts[0], rows.shape[1], 0
    for row in range(linear):
        if not root or eig_mid[row] != 0.0:
            scale_range(0, width, math.sqrt(eig_mid[row]) if root else eig_mid[row], rows[row], out[written])
            written += 1
    on_axis = np.empty(width)
    for block in range(linear, len(eig_mid)):
        middle, high, low = eig_mid[block], eig_plus[block], eig_minus[block]
        if root:
            if middle == 0.0:
                continue
            middle, high, low = math.sqrt(middle), math.sqrt(high), math.sqrt(low)
        start, end = starts[block - linear], starts[block - linear + 1]
        on_axis[:] = 0.0
        for row in range(start + 1, end):
            add_range(0, width, tail_vector[row], rows[row], on_axis)
        for j in range(width):
            out[written, j], on_axis[j] = spectral_factors(
                rows[start, j], on_axis[j], middle, high, low, inverse_tail_norm[block]
            )
        for row in range(start + 1, end):
            combine_range(0, width, tail_vector[row], on_axis, middle, rows[row], out[written + row - start])
        written += end - start
    return written


class NumbaCones(NumpyCones):
    """Threads take ranges of whole blocks. The few cones too long to balance that way are shared by all threads."""

    def __init__(self, backend: Backend, free: int, nonneg: int, sizes: np.ndarray) -> None:
        super().__init__(backend, free, nonneg, sizes)
        self._ranges: list[Range] = [(0, self.n_blocks)]
        self._long: list[tuple[int, int, list[Range]]] = []  # the block, its head's entry, and ranges of its tail
        if (parts := part_count(self.size)) > 1:
            self._share_out(parts)

    @property
    def whole_ranges(self) -> list[Range]:
        """Ranges of blocks that include the long cones, for kernels that cannot share one among threads."""
        return self._ranges + [(block, block + 1) for block, _, _ in self._long]

    def _share_out(self, parts: int) -> None:
        shares = np.arange(parts + 1) * self.size // parts
        cuts = set((np.minimum(shares, self.n_linear) + np.searchsorted(self.starts, shares)).tolist())
        # At most 2·parts cones hold over half a thread's share each.
        for cone in np.flatnonzero(self.sizes > self.size // (2 * parts)).tolist():
            start, end = self.starts[cone : cone + 2].tolist()
            tail = [(start + 1 + first, start + 1 + last) for first, last in even_ranges(end - start - 1)]
            if len(tail) > 1:
                self._long.append((self.n_linear + cone, start, tail))
        long_blocks = {block for block, _, _ in self._long}
        cuts |= long_blocks | {block + 1 for block in long_blocks}
        self._ranges = [(first, last) for first, last in pairwise(sorted(cuts)) if first not in long_blocks]

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        eig_mid, eig_plus, eig_minus, _, inverse_tail_norm = (jacobian or _NO_JACOBIAN).arrays
        run_ranges(
            _project,
            self._ranges,
            self.free,
            self.starts,
            w,
            out,
            float(scale),
            eig_mid,
            eig_plus,
            eig_minus,
            inverse_tail_norm,
        )
        for block, start, tail in self._long:
            out[start], factor, reciprocal, inside = _projection_factors(w[start], _shared_dot(tail, w, w))
            run_ranges(scale_range, tail, factor, w, out)
            if jacobian is not None:
                eig_mid[block], eig_plus[block], eig_minus[block] = (
                    scale * factor,
                    scale * (factor > 0.0),
                    scale * inside,
                )
                inverse_tail_norm[block] = reciprocal

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        eig_mid, eig_plus, eig_minus, tail_vector, inverse_tail_norm = matrix.arrays
        run_ranges(
            _apply, self._ranges, self.starts, eig_mid, eig_plus, eig_minus, tail_vector, inverse_tail_norm, v, out
        )
        for block, start, tail in self._long:
            out[start], on_axis = spectral_factors(
                v[start],
                _shared_dot(tail, tail_vector, v),
                eig_mid[block],
                eig_plus[block],
                eig_minus[block],
                inverse_tail_norm[block],
            )
            run_ranges(combine_range, tail, on_axis, tail_vector, eig_mid[block], v, out)

    def apply_rows(self, matrix: SpectralMatrix, rows: Array) -> Array:
        out = np.empty(rows.shape)
        # The rows may be a caller's, which are read-only. Making all so spares Numba a second compilation.
        _apply_rows(self.starts, *matrix.arrays, read_only(rows), False, out)
        return out

    def sqrt_jacobian_rows(self, jacobian: SpectralMatrix, rows: Array) -> Array:
        out = np.empty(rows.shape)  # the pages that stay unwritten cost nothing
        return out[: _apply_rows(self.starts, *jacobian.arrays, read_only(rows), True, out)]

    def tail_dots(self, u: Array, v: Array) -> Array:
        dots = np.zeros(self.n_blocks)
        if self.n_linear < self.size:
            run_ranges(_tail_dots, self._ranges, self.starts, u, v, dots)
        for block, _, tail in self._long:
            dots[block] = _shared_dot(tail, u, v)
        return dots

    def line_search_derivative(self, w: Array, d: Array) -> Callable[[float], float]:
        table = np.empty((6, len(self.sizes)))
        run_ranges(_tabulate_ray, self._ranges, self.starts, w, d, table)
        for block, start, tail in self._long:
            dots = _shared_dot(tail, w, w), _shared_dot(tail, w, d), _shared_dot(tail, d, d)
            _tabulate_cone(table, block - self.n_linear, w[start], d[start], *dots)
        ranges = even_ranges(self.n_blocks, self.n_linear + table.size)
        return lambda t: sum(run_ranges(_ray_slope, ranges, float(t), self.free, self.n_linear, w, d, table))


def _shared_dot(ranges: list[Range], u: Array, v: Array) -> float:
    return sum(run_ranges(dot_range, ranges, u, v))
