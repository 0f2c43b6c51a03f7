"""The scan kernels in Numba. A scan is one pass over all of a model's data, which is read as matrices called tiles.

There are two operations on a tile T, and both sum a term of each entry of T and one entry of a vector:

    squared_distances:  out[i] = Σⱼ (T[i, j] − point[j])²      (`is_distance` is true)
    column_products:    out[j] = Σᵢ T[i, j]·vector[i]          (`is_distance` is false)

A tile is read where it lies. `as_lines` describes it as contiguous *lines*, which are its rows or its columns: line l
starts at flat[l·pitch]. Depending on the layout, each sum therefore runs either *along* one line or *across* all lines.
Entries may be float32 or integers of 8 or 16 bits, for each of which Numba compiles the kernels when it first meets
it. Terms and sums are always float64. A `summing_kernel` may reorder its sums so that they vectorise.

`even_ranges(count, entries)` splits `count` items into a range (first, last) for each thread that `entries` of work
are worth. `run_ranges(f, ranges, ...)` calls f(first, last, ...) for each in parallel, and lists the results.
"""

from __future__ import annotations

from functools import cache

import numpy as np

from ..aliases import HostArray
from ..lines import as_lines
from ..numpy.scan import NumpyScan
from ..placement import read_only
from .threads import even_ranges, kernel, run_ranges, summing_kernel, thread_count

# Sums across lines are made for this many outputs at a time, which then stay in the second-level cache. With a panel
# that fits the first level, a line of bytes is read in runs too short to prefetch, and a scan takes half as long again.
PANEL = 1 << 15
# Threads divide the outputs among them only if a line has more bytes than this, so that each still reads long runs.
MIN_SHARED_LINE_BYTES = 1 << 14
CORE_BYTES_PER_SECOND = 1e10  # roughly what one core reads from memory


@summing_kernel
def _term(entry: float, value: float, is_distance: bool) -> float:
    return (entry - value) * (entry - value) if is_distance else entry * value


@summing_kernel
def _sum_along_lines(
    first: int, last: int, flat: HostArray, pitch: int, vector: HostArray, is_distance: bool, out: HostArray
) -> None:
    """Write out[l] = Σₑ term(line l at e, vector[e]) for the lines first ≤ l < last. `vector` is as long as a line.

    Four lines a, b, c and d are summed at once, one from each quarter of the range, because a single stream of reads
    cannot saturate the memory bandwidth. Where a quarter runs past the range, the last line is summed again.
    """
    length = len(vector)
    quarter = (last - first + 3) // 4
    for line_a in range(first, first + quarter):
        line_b = min(line_a + quarter, last - 1)
        line_c = min(line_a + 2 * quarter, last - 1)
        line_d = min(line_a + 3 * quarter, last - 1)
        a = flat[line_a * pitch :]
        b = flat[line_b * pitch :]
        c = flat[line_c * pitch :]
        d = flat[line_d * pitch :]
        sum_a = sum_b = sum_c = sum_d = 0.0
        for entry in range(length):
            value = vector[entry]
            sum_a += _term(a[entry], value, is_distance)
            sum_b += _term(b[entry], value, is_distance)
            sum_c += _term(c[entry], value, is_distance)
            sum_d += _term(d[entry], value, is_distance)
        out[line_a] = sum_a
        out[line_b] = sum_b
        out[line_c] = sum_c
        out[line_d] = sum_d


@summing_kernel
def _sum_across_lines(
    first: int, last: int, flat: HostArray, pitch: int, vector: HostArray, is_distance: bool, out: HostArray
) -> None:
    """Add Σₗ term(line l at e, vector[l]) to out[e], for first ≤ e < last. `vector` has an entry for each line.

    Four lines a, b, c and d are added at once, one from each quarter of the tile, because a single stream of reads
    cannot saturate the memory bandwidth. The up to three lines that are left over follow one by one.
    """
    quarter = len(vector) // 4
    for start in range(first, last, PANEL):
        sums = out[start : min(start + PANEL, last)]
        panel = flat[start:]
        for line_a in range(quarter):
            line_b = line_a + quarter
            line_c = line_a + 2 * quarter
            line_d = line_a + 3 * quarter
            a = panel[line_a * pitch :]
            b = panel[line_b * pitch :]
            c = panel[line_c * pitch :]
            d = panel[line_d * pitch :]
            value_a = vector[line_a]
            value_b = vector[line_b]
            value_c = vector[line_c]
            value_d = vector[line_d]
            for entry in range(len(sums)):
                pair = _term(a[entry], value_a, is_distance) + _term(b[entry], value_b, is_distance)
                sums[entry] += pair + _term(c[entry], value_c, is_distance) + _term(d[entry], value_d, is_distance)
        for line_a in range(4 * quarter, len(vector)):
            a = panel[line_a * pitch :]
            value_a = vector[line_a]
            for entry in range(len(sums)):
                sums[entry] += _term(a[entry], value_a, is_distance)


def _partial_sum_across_lines(
    first: int, last: int, flat: HostArray, pitch: int, vector: HostArray, is_distance: bool, length: int
) -> HostArray:
    """Return the sums across only the lines first ≤ l < last, which have `length` entries each, as a new vector."""
    out = np.zeros(length)
    _sum_across_lines(0, length, flat[first * pitch :], pitch, vector[first:last], is_distance, out)
    return out


@kernel
def _look_up(first: int, last: int, table: HostArray, codes: HostArray, out: HostArray) -> None:
    """Write table[codes] to the rows first ≤ i < last of the matrix `out`."""
    for row in range(first, last):
        for column in range(codes.shape[1]):
            out[row, column] = table[codes[row, column]]


@cache
def _float16_table() -> HostArray:
    """Return the value of every float16 as a float32, indexed by its bits."""
    return np.arange(1 << 16, dtype=np.uint16).view(np.float16).astype(np.float32)


def _float16_to_float32(tile: HostArray, entries: int) -> HostArray:
    """Convert a C-ordered tile by a table, since NumPy's own conversion takes longer than the rest of a scan.

    `entries` is the work by which the number of threads is chosen: the tile's size, or 0 for one thread.
    """
    codes = read_only(tile.view(np.uint16))
    out = np.empty(tile.shape, np.float32)
    run_ranges(_look_up, even_ranges(len(tile), entries), _float16_table(), codes, out)
    return out


class NumbaScan(NumpyScan):
    """The `ScanKernels` for tiles on the host. They are not `threaded` on a cluster, which has a task for each core."""

    def __init__(self, threaded: bool) -> None:
        self._threaded = threaded
        self.bytes_per_second = CORE_BYTES_PER_SECOND * (thread_count() if threaded else 1)

    def squared_distances(self, tile: HostArray, point: HostArray) -> HostArray:
        return self._sums(tile, point, is_distance=True)

    def column_products(self, tile: HostArray, vector: HostArray) -> HostArray:
        return self._sums(tile, vector, is_distance=False)

    def _sums(self, tile: HostArray, vector: HostArray, is_distance: bool) -> HostArray:
        """Return the squared distance of each row from `vector`, or else vector'·tile, by the kernel for its layout.

        The tile must not be empty. `vector` has an entry for each column for distances, and for each row for products.
        """
        if not tile.flags.aligned:  # the kernels assume aligned entries, which a mapped file need not have
            tile = tile.copy()
        # `even_ranges` chooses the number of threads from this amount of work, so 0 means one thread.
        entries = tile.size if self._threaded else 0
        if tile.dtype == np.float16 and tile.flags.c_contiguous:
            tile = _float16_to_float32(tile, entries)
        # This converts any other type that the kernels cannot read, and copies a tile that has no contiguous lines.
        flat, n_lines, length, pitch, lines_are_rows = as_lines(np, tile)
        # Numba would compile each kernel twice if it saw both writable and read-only arrays.
        arguments = read_only(flat), pitch, read_only(vector), is_distance
        # A distance is a sum within a row, and a product is a sum within a column. So here the sums are along lines.
        if lines_are_rows == is_distance:
            out = np.empty(n_lines)
            run_ranges(_sum_along_lines, even_ranges(n_lines, entries), *arguments, out)
            return out
        if length * flat.itemsize > MIN_SHARED_LINE_BYTES:
            out = np.zeros(length)  # this kernel adds to `out`, whereas the one above overwrites it
            run_ranges(_sum_across_lines, even_ranges(length, entries), *arguments, out)
            return out
        # There are too few outputs to divide among the threads, so each thread sums some of the lines. Only here does
        # NumPy add anything itself, and only NumPy warns.
        with np.errstate(all="ignore"):  # a NaN or an infinity in the data must reach the result without a warning
            partial_sums = run_ranges(_partial_sum_across_lines, even_ranges(n_lines, entries), *arguments, length)
            return np.sum(partial_sums, axis=0)
