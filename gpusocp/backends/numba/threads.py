"""Compiling Numba kernels, and running them over index ranges on one shared pool of threads.

Kernels release the GIL instead of using `parallel=True`: each then compiles once and quickly, and none depends on a
threading layer that may be unsafe from several threads or after a fork. The ranges depend only on the data and the
thread count, and partial results are combined in order, so a run repeats bit for bit.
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

from ..compilation import announce, compiling

Range = tuple[int, int]

# Waking a thread costs about 0.1 ms, in which a core streams about this many entries.
MIN_ENTRIES_PER_THREAD = 100_000
# The kernels are bound by memory, whose channels this many cores saturate.
MAX_THREADS = 16


class _CompileWatch(event.Listener):
    """Numba reports each function that it compiles, but none that it loads from its cache."""

    def _is_ours(self, report: Any) -> bool:
        return str(getattr(report.data["dispatcher"], "__module__", "")).startswith("gpusocp.")

    def on_start(self, report: Any) -> None:
        if self._is_ours(report):
            announce()
            compiling.__enter__()

    def on_end(self, report: Any) -> None:
        if self._is_ours(report):
            compiling.__exit__()


event.register("numba:compile", _CompileWatch())  # type: ignore[no-untyped-call]


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def compile_lazily(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(function, cache=True, nogil=True, error_model="numpy", **options)
        except RuntimeError:  # no cache folder is writable
            return numba.njit(function, nogil=True, error_model="numpy", **options)

    return compile_lazily


kernel = _compiler(fastmath=False)
inline_kernel = _compiler(fastmath=False, forceinline=True)
# Reordering lets sums vectorise. The other fast-math flags would let NaN go unnoticed.
summing_kernel = _compiler(fastmath={"reassoc", "contract"}, forceinline=True)


@cache
def thread_count() -> int:
    """The cores that this process may use, within `NUMBA_NUM_THREADS`."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(1, min(cores, numba.config.NUMBA_NUM_THREADS, MAX_THREADS))  # type: ignore[attr-defined]


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(max(1, thread_count() - 1), thread_name_prefix="gpusocp")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)  # a child inherits the pool but not its threads


def part_count(entries: int) -> int:
    """The number of threads worth using on this many entries."""
    return 1 if entries < 2 * MIN_ENTRIES_PER_THREAD else min(thread_count(), entries // MIN_ENTRIES_PER_THREAD)


def even_ranges(count: int, entries: int | None = None) -> list[Range]:
    """Split `count` items of equal cost, which hold `entries` numbers in all (by default one each)."""
    parts = part_count(count if entries is None else entries)
    if parts == 1 or count <= 1:
        return [(0, count)]
    parts = min(parts, count)
    return list(pairwise(count * part // parts for part in range(parts + 1)))


def balanced_ranges(offsets: np.ndarray, parts: int) -> list[Range]:
    """Split items into at most `parts` ranges of about equal cost. Item i costs offsets[i + 1] − offsets[i]."""
    count = len(offsets) - 1
    if parts <= 1 or count <= 1:
        return [(0, count)]
    shares = np.linspace(offsets[0], offsets[-1], parts + 1)[1:-1].astype(offsets.dtype)
    return list(pairwise(sorted({0, *np.searchsorted(offsets, shares).tolist(), count})))


def run_each(function: Callable[..., Any], calls: Sequence[tuple]) -> list[Any]:
    """Return [function(*call) for call in calls], computed on the pool and the calling thread."""
    # Once the main thread has ended, Python's pools take no more work.
    if len(calls) <= 1 or thread_count() == 1 or not threading.main_thread().is_alive():
        return [function(*call) for call in calls]
    futures = {position: _pool().submit(function, *calls[position]) for position in range(1, len(calls))}
    try:
        own = {0: function(*calls[0])}
        # Taking back calls that have not started keeps this thread busy, and a nested use cannot deadlock.
        for position in reversed(futures):
            if futures[position].cancel():
                own[position] = function(*calls[position])
        return [own[position] if position in own else futures[position].result() for position in range(len(calls))]
    except BaseException:
        wait([future for future in futures.values() if not future.cancel()])  # they still write to the caller's arrays
        raise


def run_ranges(function: Callable[..., Any], ranges: Sequence[Range], *arguments: Any) -> list[Any]:
    """Return [function(first, last, *arguments) for first, last in ranges], computed in parallel."""
    if len(ranges) == 1:
        first, last = ranges[0]
        return [function(first, last, *arguments)]
    return run_each(function, [(first, last, *arguments) for first, last in ranges])
