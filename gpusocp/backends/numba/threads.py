"""Compiling Numba kernels, and running them over index ranges on one shared pool of threads.

Most kernels take a range (first, last) of items as their first two arguments. `even_ranges` or `balanced_ranges` splits
the work, and `run_ranges` calls the kernel once for each range.

Kernels release the GIL instead of using `parallel=True`. Each then compiles once and quickly, and none depends on a
threading layer that may be unsafe from several threads or after a fork. The ranges depend only on the data and the
number of threads, and partial results are combined in order, so a run repeats bit for bit.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from itertools import pairwise
from typing import Any

import numba
import numpy as np
from numba.core import event

from ..aliases import HostArray
from ..compilation import announce, compiling

Range = tuple[int, int]  # the items first ≤ i < last

# Waking a thread costs about 0.1 ms, in which a core streams about this many entries.
MIN_ENTRIES_PER_THREAD = 100_000
# The kernels are limited by memory bandwidth, which this many cores saturate.
MAX_THREADS = 16


class _CompileListener(event.Listener):
    """Tells the user that our kernels are being compiled, and runs the clock that keeps this out of time limits.

    Numba reports each function that it compiles, but none that it loads from its cache.
    """

    def _is_ours(self, report: event.Event) -> bool:
        return str(getattr(report.data["dispatcher"], "__module__", "")).startswith("gpusocp.")

    def on_start(self, report: event.Event) -> None:
        if self._is_ours(report):
            announce()
            compiling.__enter__()

    def on_end(self, report: event.Event) -> None:
        if self._is_ours(report):
            compiling.__exit__()


event.register("numba:compile", _CompileListener())  # type: ignore[no-untyped-call]


def _kernel_decorator(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function at its first call, with these further options of `numba.njit`.

    The kernel releases the GIL, divides by 0 as NumPy does instead of raising, and is cached on disk if possible.
    """

    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)
        except RuntimeError:  # no cache folder is writable
            return numba.njit(function, nogil=True, error_model="numpy", **options)

    return compile_lazily


kernel = _kernel_decorator(fastmath=False)
inline_kernel = _kernel_decorator(fastmath=False, forceinline=True)
# This one may reorder sums, so that they vectorise, and fuse multiplications with additions. The other fast-math flags
# would let NaN go unnoticed.
summing_kernel = _kernel_decorator(fastmath={"reassoc", "contract"}, forceinline=True)


@cache
def thread_count() -> int:
    """Return the number of cores that this process may use, limited by `NUMBA_NUM_THREADS` and `MAX_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, numba.config.NUMBA_NUM_THREADS, MAX_THREADS))  # type: ignore[attr-defined]


@cache
def _pool() -> ThreadPoolExecutor:
    """Return the shared pool. It has one thread fewer than `thread_count`, since the calling thread works too."""
    return ThreadPoolExecutor(max(1, thread_count() - 1), thread_name_prefix="gpusocp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits the pool but not its threads


def part_count(entries: int) -> int:
    """Return the number of threads that are worth using on this many entries."""
    if entries < 2 * MIN_ENTRIES_PER_THREAD:
        return 1
    return min(thread_count(), entries // MIN_ENTRIES_PER_THREAD)


def even_ranges(count: int, entries: int | None = None) -> list[Range]:
    """Split `count` items of equal cost into a range for each thread that is worth using.

    `entries` is the work of all items together, counted in numbers read from memory. By default it is one for each.
    """
    parts = part_count(count if entries is None else entries)
    if parts == 1 or count <= 1:
        return [(0, count)]
    parts = min(parts, count)
    return list(pairwise(count * part // parts for part in range(parts + 1)))


def balanced_ranges(offsets: HostArray, parts: int) -> list[Range]:
    """Split items into at most `parts` ranges of about equal cost. Item i costs offsets[i + 1] − offsets[i]."""
    count = len(offsets) - 1
    if parts <= 1 or count <= 1:
        return [(0, count)]
    # With another dtype, `searchsorted` would convert all of `offsets`.
    ideal_offsets = np.linspace(offsets[0], offsets[-1], parts + 1)[1:-1].astype(offsets.dtype)
    # The set merges cuts that coincide, as they do within one costly item, so that no range is empty.
    cuts = {0, *np.searchsorted(offsets, ideal_offsets).tolist(), count}
    return list(pairwise(sorted(cuts)))


def run_each(function: Callable[..., Any], calls: Sequence[tuple]) -> list[Any]:
    """Return [function(*call) for call in calls], computed on the pool and the calling thread."""
    # Once the main thread has ended, Python's pools take no more work.
    if len(calls) <= 1 or thread_count() == 1 or not threading.main_thread().is_alive():
        return [function(*call) for call in calls]
    futures = {position: _pool().submit(function, *calls[position]) for position in range(1, len(calls))}
    try:
        results = {0: function(*calls[0])}
        # This thread takes back the calls that have not started. That keeps it busy, and a nested use cannot deadlock.
        # The pool starts them from the front, so those at the back are the likeliest to be waiting still.
        for position in reversed(futures):
            if futures[position].cancel():
                results[position] = function(*calls[position])
        for position, future in futures.items():
            if position not in results:
                results[position] = future.result()
        return [results[position] for position in range(len(calls))]
    except BaseException:
        # Calls that are running still write to the caller's arrays, so they must end before the error propagates.
        wait([future for future in futures.values() if not future.cancel()])
        raise


def run_ranges(function: Callable[..., Any], ranges: Sequence[Range], *arguments: Any) -> list[Any]:
    """Return [function(first, last, *arguments) for first, last in ranges], computed in parallel."""
    if len(ranges) == 1:
        first, last = ranges[0]
        return [function(first, last, *arguments)]
    return run_each(function, [(first, last, *arguments) for first, last in ranges])
