"""Keeping BLAS to one thread where its work is small.

NumPy and SciPy each bring a BLAS library whose idle threads spin. In a loop of small products and factorisations the
two pools take the cores from each other and from our own threads, which can cost ten times the work itself.

A solve therefore wraps each phase in the context `blas_threads`. Each open context is a request, from one Python
thread, that either wants BLAS threads or does not. Contexts nest, and several threads may solve at once. BLAS is held
to one thread while there are requests and none wants threads. Otherwise it has the counts that the caller had set.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from threadpoolctl import LibController, ThreadpoolController

# Threads pay for a call that takes one core tens of milliseconds, which is about as long as an idle pool spins.
THREADED_FLOPS = 1e9
# Where calls to the two libraries alternate with small ones, both pools spin meanwhile, so a call must be this large.
ALTERNATING_FLOPS = 1e10


class _Request(NamedTuple):
    thread: int  # the identifier of the Python thread that opened the context
    wants_threads: bool


_lock = threading.Lock()  # guards the two lists below
_requests: list[_Request] = []
_original_counts: list[int] = []  # each library's number of threads before the first of the open requests


@cache
def _libraries() -> list[LibController]:
    """Return threadpoolctl's handle on each BLAS library that is loaded."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


def _has_process_wide_count(library: LibController) -> bool:
    """Whether one count is sure to hold for the whole process. MKL and OpenMP can keep one for each thread."""
    return library.internal_api == "openblas" and library.threading_layer != "openmp"


def _wants_threads() -> bool:
    return any(request.wants_threads for request in _requests)


def _set_threads() -> None:
    """Set each library to one thread or to its original count, as the open requests call for. Needs the lock.

    A process-wide count is restored when the last request of any thread closes. A count that may be this thread's own
    is restored when this thread's last request closes, because no other thread could do it later.
    """
    this_thread = threading.get_ident()
    has_own_request = any(request.thread == this_thread for request in _requests)
    for library, original_count in zip(_libraries(), _original_counts, strict=True):
        is_requested = bool(_requests) if _has_process_wide_count(library) else has_own_request
        count = 1 if is_requested and not _wants_threads() else original_count
        # From threadpoolctl 3.8, only the first thread that calls the public method can ever set OpenBLAS through it.
        # But the last solve to end must restore the count from any thread, and the caller must stay able to set it.
        # So the private method is used, except in earlier versions, which lack both it and that restriction.
        set_num_threads = getattr(library, "_real_set_num_threads", library.set_num_threads)
        set_num_threads(count)


def blas_is_threaded() -> bool:
    """Whether a context is open that has left BLAS more than one thread."""
    with _lock:
        return _wants_threads() and max(_original_counts, default=1) > 1


@contextmanager
def blas_threads(flops: float, alternating: bool = False) -> Iterator[None]:
    """Within this context, hold BLAS to one thread unless its calls, of about `flops` operations each, gain from more.

    `alternating` says that large calls to NumPy's and SciPy's libraries alternate with small ones, which raises the
    threshold. BLAS keeps its threads while any open context, in any thread, wants them.
    """
    threshold = ALTERNATING_FLOPS if alternating else THREADED_FLOPS
    request = _Request(threading.get_ident(), flops >= threshold)
    # An enclosing context already asks for the same. No lock is needed, since only this thread can remove that request.
    if request in _requests:
        yield
        return
    with _lock:
        if not _requests:
            _original_counts[:] = [library.num_threads for library in _libraries()]
        _requests.append(request)
    try:
        # This is inside the `try`, so that the request is removed even if setting the counts fails.
        with _lock:
            _set_threads()
        yield
    finally:
        with _lock:
            _requests.remove(request)
            _set_threads()
