"""Running each case in a process of its own, under a time limit. Memory is read from /proc, so this needs Linux."""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import os
import re
import signal
import statistics
import time
import traceback
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from gpusocp.backends.compilation import compiling

from .records import CRASHED, KILLED, NO_DATA, Case, Record, data_folder

MAX_RUNS = 3
REPEAT_SECONDS = 1.0  # runs are repeated while they fit in this, since there are several hundred cases
WARM_UP_SECONDS = 0.5  # a first run shorter than this is discarded: loading code would be a visible part of it
COMPILING_FRACTION = 0.2  # a first run that spent more of its time on compiling is made again
PREPARATION_LIMIT = 600.0  # for generating data, compiling and checking
GRACE = 1.1  # lets a solver that watches the clock itself return its best point before it is killed

PRELOADED = ["benchmarks.preload"]  # modules for the process from which all cases are forked

_SOLVING = "solving"
_PREPARING = "preparing"
_parent: Connection | None = None
_single_run = False


def _announce(stage: str) -> None:
    """Tell the parent process which stage begins, so that it applies that stage's time limit."""
    if _parent is not None:
        _parent.send(stage)


def megabytes(field: str) -> float:
    """A memory figure of this process, such as VmRSS."""
    return int(re.findall(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def _timed(run: Callable[[], Any]) -> tuple[Any, float]:
    _announce(_SOLVING)
    start = time.perf_counter()
    answer = run()
    seconds = time.perf_counter() - start
    _announce(_PREPARING)
    return answer, seconds


def measure(run: Callable[[], Any], min_runs: int = 1) -> tuple[Any, dict[str, Any]]:
    """Return the last answer, with the median seconds, the runs counted and the first run's peak extra memory."""
    gc.collect()
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before = megabytes("VmRSS")
    compiled = compiling.seconds
    answer, first = _timed(run)
    if compiling.seconds - compiled > COMPILING_FRACTION * max(first, WARM_UP_SECONDS) and not _single_run:
        return measure(run, min_runs)
    memory = max(0.0, megabytes("VmHWM") - before)
    if _single_run:
        return answer, {"seconds": first, "runs": 1, "memory": memory}
    times = [] if first < WARM_UP_SECONDS else [first]
    while len(times) < min_runs or (len(times) < MAX_RUNS and sum(times) + times[-1] < REPEAT_SECONDS):
        answer, seconds = _timed(run)
        times.append(seconds)
    return answer, {"seconds": statistics.median(times), "runs": len(times), "memory": memory}


def median_seconds(run: Callable[[], Any], runs: int = 11) -> float:
    """Return the median time of an operation that is short enough to repeat freely."""
    run()
    times = []
    for _ in range(runs):
        start = time.perf_counter()
        run()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def _work(case: Case, parent: Connection, single_run: bool) -> None:
    """Run a case in its child process, and send the fields of its record to the parent."""
    global _parent, _single_run
    _parent = parent
    _single_run = single_run
    os.setpgid(0, 0)  # so that a cluster's workers end with the case
    warnings.simplefilter("ignore")  # the recomputed residual says how a peer did
    try:
        parent.send(case.task(*case.arguments))
    except Exception as error:
        traceback.print_exc()
        parent.send({"status": CRASHED, "message": f"{type(error).__name__}: {error}"})


def _await_fields(child: Connection, limit: float) -> dict[str, Any]:
    """Wait for a child's fields. If a stage outlasts its limit or the child dies, return fields that say so."""
    message: Any = _PREPARING
    while isinstance(message, str):
        if not child.poll(GRACE * limit + 1 if message == _SOLVING else PREPARATION_LIMIT):
            if message == _SOLVING:
                return {"status": KILLED, "seconds": limit}
            return {"status": CRASHED, "message": "preparing or checking took too long"}
        try:
            message = child.recv()
        except EOFError:
            return {"status": CRASHED, "message": "the process died"}
    return message


def run_case(case: Case, single_run: bool = False) -> Record:
    """Run a case in a process of its own, end that process and any that it started, and return the record."""
    record = Record(problem=case.problem, solver=case.solver, limit=case.limit)
    if case.needs and not (data_folder() / case.needs).exists():
        return Record(record, status=NO_DATA, message=f"{case.needs} is not in {data_folder()}; set GPUSOCP_DATA")
    # Forking from a server that has done the imports saves seconds on each of several hundred cases.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(PRELOADED)
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_work, args=(case, sender, single_run))
    process.start()
    sender.close()
    try:
        record.update(_await_fields(receiver, case.limit))
        process.join(0 if record["status"] == KILLED else 5)
    finally:
        assert process.pid is not None
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join()
        receiver.close()
    return record
