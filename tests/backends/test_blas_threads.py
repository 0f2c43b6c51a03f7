"""BLAS is limited to one thread only for small work, and the caller's setting is always restored."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest
from threadpoolctl import ThreadpoolController, threadpool_limits

from gpusocp.backends import blas_threads as module
from gpusocp.backends.blas_threads import _libraries, blas_threads


def counts():
    """Return the set of thread counts of the BLAS libraries that gpusocp controls."""
    ours = {library.filepath for library in _libraries()}
    return {info["num_threads"] for info in ThreadpoolController().info() if info["filepath"] in ours}


def test_nested_requests_and_errors_restore_the_caller_s_threads():
    if not _libraries():
        pytest.skip("threadpoolctl cannot control this BLAS")
    with threadpool_limits(2, user_api="blas"):
        callers = counts()  # a library built without threads stays at 1
        assert 2 in callers
        with pytest.raises(KeyError), blas_threads(0):
            assert counts() == {1}
            with blas_threads(1e12):
                assert counts() == callers
            assert counts() == {1}
            raise KeyError
        assert counts() == callers


def overlap(other, while_first_has_ended):
    """Start a solve here and one in the other thread, and end them in the same order."""
    with ExitStack() as later:
        with blas_threads(0):
            other.submit(later.enter_context, blas_threads(0)).result()
        while_first_has_ended()
        other.submit(later.close).result()


def test_overlapping_solves_restore_the_threads_and_lock_nobody_out():
    if not _libraries():
        pytest.skip("threadpoolctl cannot control this BLAS")

    def limited_counts():
        with threadpool_limits(2, user_api="blas"):
            return counts()

    seen = []
    with ThreadPoolExecutor(1) as other:
        with threadpool_limits(2, user_api="blas"):
            callers = counts()
            overlap(other, lambda: seen.append(other.submit(counts).result()))
            assert (seen, counts()) == ([{1}], callers)
        with blas_threads(0):
            pass
        assert other.submit(limited_counts).result() == callers


def test_a_count_kept_for_each_thread_is_restored_in_each(monkeypatch):
    class Mkl(threading.local):
        internal_api = "mkl"
        num_threads = 8

        def set_num_threads(self, count):
            self.num_threads = count

    mkl = Mkl()
    monkeypatch.setattr(module, "_libraries", lambda: [mkl])
    with ThreadPoolExecutor(1) as other:
        overlap(other, lambda: None)
        assert mkl.num_threads == other.submit(lambda: mkl.num_threads).result() == 8
