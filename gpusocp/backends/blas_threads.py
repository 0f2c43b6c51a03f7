"""Keeping BLAS to one thread where its work is small.

NumPy and SciPy each bring a BLAS whose idle threads spin. In a loop of small products and factorisations the two pools
take the cores from each other and from our own threads, which can cost ten times the work itself.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Threads pay for a call that takes one core tens of milliseconds, which is about as long as an idle pool spins.
THREADED_FLOPS = 1e9

_lock = threading.Lock()
_requests: list[bool] = []  # one for each open context, of any thread: whether it wants threads
_callers_counts: list[int] = []


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _set_threads(threaded: bool) -> None:
    for library, count in zip(_libraries(), _callers_counts, strict=True):
        library.set_num_threads(count if threaded else 1)


def blas_is_threaded() -> bool:
    """Whether a context is open that has left BLAS more than one thread."""
    with _lock:
        return any(_requests) and max(_callers_counts, default=1) > 1


@contextmanager
def blas_threads(flops: float) -> Iterator[None]:
    """Suit BLAS to calls of about this many operations. It keeps its threads while any open context needs them."""
    threaded = flops >= THREADED_FLOPS
    with _lock:
        if not _requests:
            _callers_counts[:] = [library.num_threads for library in _libraries()]
        _requests.append(threaded)
    try:
        with _lock:
            _set_threads(any(_requests))
        yield
    finally:
        with _lock:
            _requests.remove(threaded)
            _set_threads(any(_requests) or not _requests)
