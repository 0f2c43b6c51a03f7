"""What whole solves ask of a GPU, per Newton step, as Markdown. It needs a checkout and g++, but no GPU.

The counts come from the stand-in for CuPy. They cover the whole call, with its set-up, scans and termination tests.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from benchmarks.gpu_kernels import table
from gpusocp import Cones, Problem, enclosing_ball, lasso, solve, trust_region
from gpusocp.backends import get_backend
from tests.gpu.standin import installed
from tests.problems import planted


class PerStep(NamedTuple):
    launches: float
    waits: float
    allocations: float
    bytes_up: float
    bytes_down: float


def sparse_problem() -> Problem:
    """Too large and too sparse for the solver to store densely."""
    return planted(0, Cones(nonneg=60, soc=[3] * 60 + [20]), variables=90, density=0.06)[0]


def cases() -> dict[str, Callable[..., Any]]:
    rng = np.random.default_rng(0)
    centers, radii = rng.standard_normal((1000, 10)), rng.random(1000)
    X = rng.standard_normal((40, 300))
    y = X[:, :5].sum(axis=1) + 0.1 * rng.standard_normal(40)
    H = sp.diags_array([-1.0, 1.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200), format="csr")
    return {
        "ball, 1000 × 10": partial(enclosing_ball, centers, radii),
        "Lasso, 40 × 300": partial(lasso, X, y, 0.1 * np.abs(X.T @ y).max()),
        "trust region, order 200": partial(trust_region, H, rng.standard_normal(200), 10.0),
        "sparse, 260 × 90": partial(solve, sparse_problem()),
    }


def count(case: str, linear_solver: str) -> tuple[Any, PerStep]:
    run = cases()[case]
    with installed() as device:
        get_backend("cupy")  # its trial computation runs once in a process, not in each solve
        with device.counting() as counts:
            result = run(backend="cupy", linear_solver=linear_solver)
    totals = counts.launches, counts.synchronisations, counts.allocations, sum(counts.uploads), sum(counts.downloads)
    return result, PerStep(*(total / result.newton_steps for total in totals))


def count_table() -> str:
    rows = []
    for case in cases():
        for linear_solver in ("auto", "cg"):
            result, per_step = count(case, linear_solver)
            rows.append([case, f"`{linear_solver}`", result.newton_steps, result.krylov_steps, *map(round, per_step)])
    names = [name.replace("_", " ") for name in PerStep._fields]
    return table(["problem", "`linear_solver`", "Newton steps", "Krylov steps", *names], rows)


if __name__ == "__main__":
    print(count_table())
