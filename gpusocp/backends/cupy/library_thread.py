"""The one host thread on which `cudss.py` makes, uses and frees all of nvmath's solvers.

nvmath allows a `DirectSolver` only in the thread that made it, whose CUDA state it keeps. But a gpusocp `Solver` may be
made in one thread and used in another, and the garbage collector may free it in any, even after the first has ended.
One thread also keeps cuDSS from being called by two at once, which is not safe.

A job is a function without arguments. Jobs run in the order in which they were queued.
"""

from __future__ import annotations

import atexit
import threading
from collections.abc import Callable
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")

# The handle cudaStreamPerThread, which names a different stream in each host thread.
_PER_THREAD_STREAM = 2
# Unlike a `ThreadPoolExecutor`, this queue is safe to use in a finaliser, which may interrupt any other code.
_jobs: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
_start_lock = threading.Lock()
_thread: threading.Thread | None = None


def _run_job(job: Callable[[], Any], future: Future[Any]) -> None:
    try:
        future.set_result(job())
    except BaseException as error:  # the thread must survive, and the caller must not wait for ever
        future.set_exception(error)


def _serve() -> None:
    while True:
        # No variable holds the last job, which would keep its device arrays alive.
        _run_job(*_jobs.get())


def _start() -> None:
    """Start the thread, unless it is running."""
    global _thread
    with _start_lock:
        if _thread is None or not _thread.is_alive():
            _thread = threading.Thread(target=_serve, name="gpusocp cuDSS", daemon=True)
            _thread.start()


def submit(job: Callable[[], Result]) -> Future[Result]:
    """Queue a job without waiting for it. It takes no lock, so a finaliser may call it once `run` has been called."""
    future: Future[Result] = Future()
    _jobs.put((job, future))
    return future


def run(cupy: Any, job: Callable[[], Result]) -> Result:
    """Return job(), or raise its exception. It runs on the thread, with the caller's current device and stream."""
    device = cupy.cuda.Device()
    stream = cupy.cuda.get_current_stream()
    # With that handle the two threads queue on different streams, and nothing orders their work. So the caller waits
    # for its stream before the job starts, and the job waits for its own before it returns.
    is_per_thread = stream.ptr == _PER_THREAD_STREAM

    def job_on_stream() -> Result:
        """Run the job on the caller's device and stream, since CuPy keeps the current ones for each host thread."""
        with device, stream:
            result = job()
            if is_per_thread:
                stream.synchronize()
            return result

    if is_per_thread:
        stream.synchronize()
    _start()
    return submit(job_on_stream).result()


@atexit.register
def wait_until_idle() -> None:
    """Wait for the jobs that are queued. At exit, this keeps cuDSS from being unloaded while it frees a solver."""
    if _thread is not None and _thread.is_alive():
        submit(lambda: None).result()
