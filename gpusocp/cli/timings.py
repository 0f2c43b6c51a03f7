"""Timing the GPU beside the CPU on three kinds of random problem, for `gpusocp doctor`.

The size of a problem is its number of *entries*: those of the dense data matrix for the ball and the Lasso, and the
nonzeros of A for the conic problem. The speed of the GPU is not known beforehand, so each problem starts small and
grows until its solve takes long enough to time. The *place* of a solve is "gpu" or the name of a CPU back end.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import Cones, Problem, Status, enclosing_ball, lasso, solve
from ..backends import to_host_or_device
from ..backends.aliases import Array
from ..backends.rates import WorkEstimate
from ..backends.selection import host_backend

# A problem starts with FIRST_ENTRIES entries, and grows by the factor GROWTH until a solve takes ENOUGH_SECONDS.
FIRST_ENTRIES = 1500
GROWTH = 8
ENOUGH_SECONDS = 0.3
# No problem grows beyond this many entries, which are 400 MB of float64.
MAX_ENTRIES = 50_000_000
DENSE_COLUMNS = 50
NONZEROS_PER_ROW = 10

# Solves one fixed problem at the given place, and returns the status and the objective.
SolveAt = Callable[[str], tuple[Status, float]]


class Timing(NamedTuple):
    """The times of one problem.

    Attributes:
        size: the problem's size, as text for the report.
        gpu_seconds, cpu_seconds: the time of one solve on each.
        cpu_backend: the name of the back end that was used on the CPU.
        status: the status on the GPU.
        error: the relative difference between the GPU's objective and the CPU's.
    """

    size: str
    gpu_seconds: float
    cpu_seconds: float
    cpu_backend: str
    status: Status
    error: float


def _dense_problem(solve_model: Callable[[Array, str], tuple[Status, float]], entries: int) -> tuple[str, SolveAt]:
    """Return the size as text and the solve of a model, `solve_model(X, backend)`, on a random matrix X.

    For the GPU, X is uploaded beforehand, and the back end "auto" places the rest of the work as it would for a user.
    X has `DENSE_COLUMNS` columns and about `entries` entries.
    """
    X = np.random.default_rng(0).standard_normal((entries // DENSE_COLUMNS, DENSE_COLUMNS))
    X_on_device = to_host_or_device(X, device=True)

    def solve_at(place: str) -> tuple[Status, float]:
        if place == "gpu":
            return solve_model(X_on_device, "auto")
        return solve_model(X, place)

    return f"{len(X)} × {DENSE_COLUMNS}", solve_at


def _solve_ball(X: Array, backend: str) -> tuple[Status, float]:
    result = enclosing_ball(X, backend=backend)
    return result.status, result.radius


def _solve_lasso(X: Array, backend: str) -> tuple[Status, float]:
    """Fit the sum of the first five features, with α at about a tenth of the value that gives zero coefficients."""
    result = lasso(X, X[:, :5].sum(axis=1), 0.1 * len(X), backend=backend)
    return result.status, result.objective


def _matrix_free_problem(entries: int) -> tuple[str, SolveAt]:
    """Return the size as text and the solve, by conjugate gradients, of min ½‖x‖² + q'x subject to b − Ax ∈ K.

    K is a product of n second-order cones of size 3, and A is random and sparse, of shape (3n, n). b is in the interior
    of K, so x = 0 is strictly feasible. The objective is strictly convex, so there is a solution.
    """
    rng = np.random.default_rng(0)
    n = entries // (3 * NONZEROS_PER_ROW)
    column_indices = rng.integers(n, size=3 * n * NONZEROS_PER_ROW)
    row_starts = np.arange(0, len(column_indices) + 1, NONZEROS_PER_ROW)
    A = sp.csr_array((rng.standard_normal(len(column_indices)), column_indices, row_starts), shape=(3 * n, n))
    b = np.tile([float(NONZEROS_PER_ROW), 0.0, 0.0], n)
    problem = Problem(rng.standard_normal(n), A, b, Cones(soc=np.full(n, 3)), P=sp.eye_array(n))

    def solve_at(place: str) -> tuple[Status, float]:
        # This problem lies on the host, where "auto" might keep it, so the GPU is asked for by name.
        result = solve(problem, backend="cupy" if place == "gpu" else place, linear_solver="cg")
        return result.status, result.objective

    return f"{problem.A.nnz} nonzeros", solve_at


# For each problem, the function that builds it with a given number of entries, and the most entries that it may have.
# The sparse one stays smaller, because its solve reads each entry about a thousand times, and the dense ones about ten.
PROBLEMS: dict[str, tuple[Callable[[int], tuple[str, SolveAt]], int]] = {
    "ball": (partial(_dense_problem, _solve_ball), MAX_ENTRIES),
    "Lasso": (partial(_dense_problem, _solve_lasso), MAX_ENTRIES),
    "matrix-free": (_matrix_free_problem, MAX_ENTRIES // GROWTH),
}


def _time_second_solve(solve_at: SolveAt, place: str) -> tuple[Status, float, float]:
    """Return the status, the objective and the seconds of a second solve, since the first may compile kernels."""
    solve_at(place)
    start = time.perf_counter()
    status, objective = solve_at(place)
    return status, objective, time.perf_counter() - start


def time_beside_cpu(name: str) -> Timing:
    """Grow the named problem on the GPU, and return the times of the largest size tried, on the GPU and on the CPU.

    The GPU's time includes the wait for its result. The CPU uses the back end that "auto" would take for a large solve.
    """
    build_problem, max_entries = PROBLEMS[name]
    cpu_backend = host_backend(WorkEstimate(entries=MAX_ENTRIES)).name  # Numba if it can run, and else NumPy
    entries = FIRST_ENTRIES
    while True:
        size, solve_at = build_problem(entries)
        status, gpu_objective, gpu_seconds = _time_second_solve(solve_at, "gpu")
        if gpu_seconds > ENOUGH_SECONDS or entries * GROWTH > max_entries:
            break
        entries *= GROWTH
    _, cpu_objective, cpu_seconds = _time_second_solve(solve_at, cpu_backend)
    error = abs(gpu_objective - cpu_objective) / (1 + abs(cpu_objective))
    return Timing(size, gpu_seconds, cpu_seconds, cpu_backend, status, error)
