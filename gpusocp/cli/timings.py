"""The GPU beside the CPU on three kinds of problem, for `gpusocp doctor`."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import Cones, Problem, Status, enclosing_ball, lasso, solve
from ..backends import to_host_or_device
from ..backends.rates import WorkEstimate
from ..backends.selection import host_backend

# A problem grows by this factor until a solve takes this long, or it has this many entries: 400 MB of float64.
GROWTH, ENOUGH_SECONDS, FIRST_ENTRIES, MAX_ENTRIES = 8, 0.3, 1500, 50_000_000
WIDTH, ROW_ENTRIES = 50, 10

Run = Callable[[str], tuple[Status, float]]  # given "gpu" or a CPU back end, it solves and returns the objective


class Timing(NamedTuple):
    size: str
    gpu_seconds: float
    cpu_seconds: float
    cpu_backend: str
    status: Status  # on the GPU
    error: float  # of its objective, relative to the CPU's


def _dense(entries: int, model: Callable[..., tuple[Status, float]]) -> tuple[str, Run]:
    """The data lies on the side that is timed, and on the GPU `auto` places the rest as it would for a user."""
    X = np.random.default_rng(0).standard_normal((entries // WIDTH, WIDTH))
    sent = to_host_or_device(X, device=True)
    return f"{len(X)} × {WIDTH}", lambda side: model(sent, "auto") if side == "gpu" else model(X, side)


def _ball(X: Any, backend: str) -> tuple[Status, float]:
    result = enclosing_ball(X, backend=backend)
    return result.status, result.radius


def _lasso(X: Any, backend: str) -> tuple[Status, float]:
    result = lasso(X, X[:, :5].sum(axis=1), 0.1 * len(X), backend=backend)
    return result.status, result.objective


def _matrix_free(entries: int) -> tuple[str, Run]:
    """A quadratic cost over cones that hold x = 0 strictly inside."""
    rng, cones = np.random.default_rng(0), entries // (3 * ROW_ENTRIES)
    columns = rng.integers(cones, size=3 * cones * ROW_ENTRIES)
    starts = np.arange(0, len(columns) + 1, ROW_ENTRIES)
    A = sp.csr_array((rng.standard_normal(len(columns)), columns, starts), shape=(3 * cones, cones))
    b = np.tile([float(ROW_ENTRIES), 0.0, 0.0], cones)
    problem = Problem(rng.standard_normal(cones), A, b, Cones(soc=np.full(cones, 3)), sp.eye_array(cones))

    def run(side: str) -> tuple[Status, float]:
        result = solve(problem, backend="cupy" if side == "gpu" else side, linear_solver="cg")
        return result.status, result.objective

    return f"{problem.A.nnz} nonzeros", run


# Each with the most entries that it may have. A sparse entry costs a thousand products, not ten scans.
PROBLEMS: dict[str, tuple[Callable[[int], tuple[str, Run]], int]] = {
    "ball": (lambda entries: _dense(entries, _ball), MAX_ENTRIES),
    "Lasso": (lambda entries: _dense(entries, _lasso), MAX_ENTRIES),
    "matrix-free": (_matrix_free, MAX_ENTRIES // GROWTH),
}


def _second_run(run: Run, side: str) -> tuple[Status, float, float]:
    """The first may compile kernels."""
    run(side)
    start = time.perf_counter()
    return *run(side), time.perf_counter() - start


def time_beside_cpu(name: str) -> Timing:
    """Return the times of the largest size tried. They include the wait for the result."""
    (make, most), entries, cpu = PROBLEMS[name], FIRST_ENTRIES, host_backend(WorkEstimate(MAX_ENTRIES)).name
    while True:
        size, run = make(entries)
        status, value, seconds = _second_run(run, "gpu")
        if seconds > ENOUGH_SECONDS or entries * GROWTH > most:
            break
        entries *= GROWTH
    _, expected, cpu_seconds = _second_run(run, cpu)
    return Timing(size, seconds, cpu_seconds, cpu, status, abs(value - expected) / (1 + abs(expected)))
