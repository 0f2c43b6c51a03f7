"""What whole solves ask of a GPU, and the times that follow for an A100, as Markdown. It needs g++, but no GPU.

The counts come from the stand-in for CuPy. An array operation or a library call counts as one launch.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import scipy.sparse as sp

from benchmarks.gpu_kernels import table
from gpusocp import Cones, Problem, enclosing_ball, lasso, solve
from gpusocp.backends import get_backend
from gpusocp.linsys.krylov import KrylovSolver
from tests.support.gpu.standin import Counts, installed
from tests.support.problems import planted


def sparse_factors() -> Any:
    """Return a context in which a small sparse problem is factored as a large one would be, and not densely."""
    return patch("gpusocp.linsys.choice.QUICK_DENSE_SECONDS", 0.0)


def sparse_problem() -> Problem:
    """Return a planted problem that is too large and too sparse for the solver to store densely."""
    return planted(0, Cones(nonneg=60, soc=[3] * 60 + [20]), variables=90, density=0.06)[0]


def dense_problem(zero: int = 0) -> Problem:
    cones = Cones(zero=zero, nonneg=60, soc=[3] * 60 + [20])
    return planted(0, cones, variables=90, density=1.0, quadratic=bool(zero))[0]


def hinge_problem() -> Problem:
    """A support vector machine: two thirds of its variables are slacks, which a matrix-free solve eliminates."""
    rng = np.random.default_rng(0)
    samples = 200
    features = 100
    X = sp.random_array((samples, features), density=0.08, rng=rng, data_sampler=rng.standard_normal)
    A = -sp.block_array([[X, sp.eye_array(samples)], [None, sp.eye_array(samples)]])
    is_slack = np.arange(features + samples) >= features
    return Problem(
        1.0 * is_slack, A, np.repeat([-1.0, 0.0], samples), Cones(nonneg=2 * samples), sp.diags_array(1.0 - is_slack)
    )


def ball_call(cupy: Any, rows: int, columns: int = 100) -> Callable[[], Any]:
    return partial(enclosing_ball, cupy.asarray(np.random.default_rng(0).standard_normal((rows, columns))))


def lasso_call(cupy: Any, rows: int, columns: int = 50) -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, columns))
    y = X[:, :5].sum(axis=1) + rng.standard_normal(rows)
    return partial(lasso, cupy.asarray(X), cupy.asarray(y), 0.1 * np.abs(X.T @ y).max())


def count_call(make: Callable[..., Callable[[], Any]], *size: Any) -> tuple[Any, Counts]:
    """Count a first call under `auto` on data that is on the device, with the back end's own start."""
    with installed() as device:
        import cupy

        call = make(cupy, *size)
        with device.counting() as counts:
            return call(), counts


class Steps(NamedTuple):
    launches: np.ndarray  # of each step
    waits: np.ndarray


INTERIOR_CASES = {
    "dense, 260 × 90": (dense_problem, False),
    "dense with equalities and P, 270 × 90": (partial(dense_problem, zero=10), False),
    "sparse, 260 × 90, factored on the host": (sparse_problem, False),
    "sparse, 260 × 90, factored by cuDSS": (sparse_problem, True),
}
MATRIX_FREE_CASES = {"sparse, 260 × 90": sparse_problem, "sparse with slacks to eliminate, 400 × 300": hinge_problem}


def count_interior_steps(case: str) -> Steps:
    """Return the launches and waits of each interior step, with its factorisation, refinement and termination check."""
    make, with_cudss = INTERIOR_CASES[case]
    marks = []
    with installed(with_cudss=with_cudss) as device, sparse_factors():

        def mark(iteration: Any) -> None:
            if iteration.phase == "interior":
                marks.append((device.counts.launches, device.counts.synchronisations))

        assert solve(make(), backend="cupy", linear_solver="direct", callback=mark).status == "optimal"
    return Steps(*np.array([np.subtract(later, earlier) for earlier, later in pairwise(marks)]).T)


@contextmanager
def krylov_solves(device: Any) -> Iterator[list[Counts]]:
    """Collect the counts of each Krylov solve."""
    solves = []
    solve_system = KrylovSolver.solve

    def counted(*arguments: Any) -> Any:
        with device.counting() as counts:
            solves.append(counts)
            return solve_system(*arguments)

    with patch.object(KrylovSolver, "solve", counted):
        yield solves


class NewtonStep(NamedTuple):
    launches: float  # outside the Krylov iterations
    waits: float
    spare_fraction: float  # of the Krylov iterations that were launched after their solve had ended


def count_newton_step(case: str) -> NewtonStep:
    """Return means for one Newton step over a whole call on host data, with its set-up and termination checks."""
    with installed() as device, krylov_solves(device) as solves:
        get_backend("cupy")  # its trial computation runs once in a process, not in each solve
        with device.counting() as counts:
            result = solve(MATRIX_FREE_CASES[case](), backend="cupy", linear_solver="cg")
    assert result.status == "optimal"
    inside = sum(krylov.launches - 2 for krylov in solves)  # all but the start, and the copy of the solution
    polls = sum(krylov.synchronisations for krylov in solves)
    launched = counts.kernels["conjugate_measure"]
    outside = np.array([counts.launches - inside, counts.synchronisations - polls]) / result.newton_steps
    return NewtonStep(*outside, 1 - result.krylov_steps / launched)


def call_table() -> str:
    rows = []
    for name, make, count, width in (("ball", ball_call, 128_000, 100), ("Lasso", lasso_call, 200_000, 50)):
        for size in (count // 10, count):
            result, counts = count_call(make, size)
            figures = result.scans, counts.launches, counts.synchronisations, len(counts.programs)
            rows.append([f"{name}, {size} × {width}", *figures])
    return table(["call", "scans", "launches", "waits", "kernels to compile"], rows)


def step_table() -> str:
    rows = []
    for case in INTERIOR_CASES:
        launches, waits = count_interior_steps(case)
        rows.append(["interior", case, round(np.median(launches)), round(launches.mean()), round(waits.mean())])
    for case in MATRIX_FREE_CASES:
        launches, waits, _ = count_newton_step(case)
        rows.append(["matrix-free", case, "", round(launches), round(waits)])
    return table(["step", "problem", "median launches", "mean launches", "mean waits"], rows)


if __name__ == "__main__":
    print(call_table(), step_table(), sep="\n\n")
