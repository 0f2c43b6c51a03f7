"""The scan kernels in Numba. Both sum a term of each entry and one entry of a vector, along lines or across them."""

from __future__ import annotations

from functools import cache

import numpy as np

from ..aliases import Array
from ..lines import as_lines
from ..numpy.scan import NumpyScan
from ..placement import read_only
from .threads import even_ranges, kernel, run_ranges, summing_kernel, thread_count

# Sums across lines are made for this many outputs at a time, which then stay in the first-level cache.
PANEL = 2048
CORE_BYTES_PER_SECOND = 1e10  # roughly what one core reads from memory


@summing_kernel
def _term(entry: float, value: float, distance: bool) -> float:
    return (entry - value) * (entry - value) if distance else entry * value


@summing_kernel
def _along(first: int, last: int, flat: Array, pitch: int, vector: Array, distance: bool, out: Array) -> None:
    """Sum four lines at once, from four distant places, because a single stream cannot keep the memory busy."""
    length, quarter = len(vector), (last - first + 3) // 4
    for i in range(first, first + quarter):
        j, k, m = min(i + quarter, last - 1), min(i + 2 * quarter, last - 1), min(i + 3 * quarter, last - 1)
        a, b, c, d = flat[i * pitch :], flat[j * pitch :], flat[k * pitch :], flat[m * pitch :]
        sum_a = sum_b = sum_c = sum_d = 0.0
        for entry in range(length):
            value = vector[entry]
            sum_a += _term(a[entry], value, distance)
            sum_b += _term(b[entry], value, distance)
            sum_c += _term(c[entry], value, distance)
            sum_d += _term(d[entry], value, distance)
        out[i], out[j], out[k], out[m] = sum_a, sum_b, sum_c, sum_d


@summing_kernel
def _across(first: int, last: int, flat: Array, pitch: int, vector: Array, distance: bool, out: Array) -> None:
    quarter = len(vector) // 4
    for start in range(first, last, PANEL):
        sums, panel = out[start : min(start + PANEL, last)], flat[start:]
        for i in range(quarter):
            j, k, m = i + quarter, i + 2 * quarter, i + 3 * quarter
            a, b, c, d = panel[i * pitch :], panel[j * pitch :], panel[k * pitch :], panel[m * pitch :]
            at_a, at_b, at_c, at_d = vector[i], vector[j], vector[k], vector[m]
            for entry in range(len(sums)):
                pair = _term(a[entry], at_a, distance) + _term(b[entry], at_b, distance)
                sums[entry] += pair + _term(c[entry], at_c, distance) + _term(d[entry], at_d, distance)
        for i in range(4 * quarter, len(vector)):
            a, at_a = panel[i * pitch :], vector[i]
            for entry in range(len(sums)):
                sums[entry] += _term(a[entry], at_a, distance)


def _across_some(first: int, last: int, flat: Array, pitch: int, vector: Array, distance: bool, length: int) -> Array:
    out = np.zeros(length)
    _across(0, length, flat[first * pitch :], pitch, vector[first:last], distance, out)
    return out


@kernel
def _look_up(first: int, last: int, table: Array, codes: Array, out: Array) -> None:
    for line in range(first, last):
        for entry in range(codes.shape[1]):
            out[line, entry] = table[codes[line, entry]]


@cache
def _float16_table() -> np.ndarray:
    """Every float16 by its bits. NumPy's own conversion takes longer than the rest of a scan."""
    return np.arange(1 << 16, dtype=np.uint16).view(np.float16).astype(np.float32)


class NumbaScan(NumpyScan):
    def __init__(self, threaded: bool) -> None:
        self._threaded = threaded
        self.bytes_per_second = CORE_BYTES_PER_SECOND * (thread_count() if threaded else 1)

    def squared_distances(self, tile: Array, point: Array) -> Array:
        return self._sums(tile, point, distance=True)

    def column_products(self, tile: Array, vector: Array) -> Array:
        return self._sums(tile, vector, distance=False)

    def _sums(self, tile: Array, vector: Array, distance: bool) -> Array:
        tile, entries = tile if tile.flags.aligned else tile.copy(), tile.size if self._threaded else 0
        if tile.dtype == np.float16 and tile.flags.c_contiguous:
            codes, tile = read_only(tile.view(np.uint16)), np.empty(tile.shape, np.float32)
            run_ranges(_look_up, even_ranges(len(tile), entries), _float16_table(), codes, tile)
        flat, count, length, pitch, are_rows = as_lines(np, tile)
        # Numba would compile each kernel twice if it saw both writable and read-only arrays.
        arguments = read_only(flat), pitch, read_only(vector), distance
        if are_rows == distance:
            out = np.empty(count)
            run_ranges(_along, even_ranges(count, entries), *arguments, out)
        elif length > PANEL:
            out = np.zeros(length)
            run_ranges(_across, even_ranges(length, entries), *arguments, out)
        else:
            with np.errstate(all="ignore"):
                out = np.sum(run_ranges(_across_some, even_ranges(count, entries), *arguments, length), axis=0)
        return out
