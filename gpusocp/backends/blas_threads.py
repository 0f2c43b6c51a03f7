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
# Where calls to the two libraries alternate with small ones, both pools spin meanwhile, so a call must be this large.
ALTERNATING_FLOPS = 1e10

_lock = threading.Lock()
_requests: list[tuple[int, bool]] = []  # one for each open context: its thread, and whether it wants BLAS threads
_callers_counts: list[int] = []


@cache
def _libraries() -> list[Any]:
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _is_shared(library: Any) -> bool:
    """Whether one count is sure to hold for the whole process. MKL and OpenMP can keep one for each thread."""
    return library.internal_api == "openblas" and library.threading_layer != "openmp"


def _set_threads() -> None:
    """Give each library the count that the open contexts call for."""
    is_solving = threading.get_ident() in (thread for thread, _ in _requests)
    for library, count in zip(_libraries(), _callers_counts, strict=True):
        is_held = (bool(_requests) if _is_shared(library) else is_solving) and not _wants_threads()
        # From threadpoolctl 3.8 the public method lets only the first thread that calls it set OpenBLAS, for good. But
        # the last solve to end, in whichever thread, must restore the count, and must not lock the caller out.
        getattr(library, "_real_set_num_threads", library.set_num_threads)(1 if is_held else count)


def _wants_threads() -> bool:
    return any(threaded for _, threaded in _requests)


def blas_is_threaded() -> bool:
    """Whether a context is open that has left BLAS more than one thread."""
    with _lock:
        return _wants_threads() and max(_callers_counts, default=1) > 1


@contextmanager
def blas_threads(flops: float, alternating: bool = False) -> Iterator[None]:
    """Suit BLAS to calls of about this many operations. It keeps its threads while any open context needs them."""
    request = threading.get_ident(), flops >= (ALTERNATING_FLOPS if alternating else THREADED_FLOPS)
    if request in _requests:  # only this thread can remove that one, and it asks for the same
        yield
        return
    with _lock:
        if not _requests:
            _callers_counts[:] = [library.num_threads for library in _libraries()]
        _requests.append(request)
    try:
        with _lock:
            _set_threads()
        yield
    finally:
        with _lock:
            _requests.remove(request)
            _set_threads()
