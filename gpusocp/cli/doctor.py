"""`gpusocp doctor`: which back ends can run on this machine, and whether they compute correctly.

A *back end* is the implementation of the array kernels: NumPy, Numba, or CuPy on a GPU. NumPy is the reference. Each
back end that can run has its kernels and a few small solves compared with NumPy's. A GPU also has its sums checked for
repeatability, its sparse factorisation tried, and three larger solves timed beside the CPU. Each comparison gives one
`Check`, which is one line of the report.
"""

from __future__ import annotations

import os
import platform
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .. import Cones, Problem, Status, __version__, solve
from ..backends import get_backend
from ..backends.repeat_check import check_repeats
from ..backends.selection import describe_backends
from ..backends.self_check import check_kernels
from ..io.solutions import to_json
from ..models.ball import enclosing_ball
from ..models.lasso import sqrt_lasso
from .exit_codes import ExitCode
from .report import format_rows
from .timings import PROBLEMS, time_beside_cpu

PACKAGES = ("numpy", "scipy", "qdldl", "py-mkl-pardiso", "nvmath-python", "cvxpy", "scikit-learn", "matplotlib", "dask")
# The relative difference allowed between two objectives. Solves to the default 1e-8 differ by a small multiple of that.
SOLVE_AGREEMENT = 1e-6


class Check(NamedTuple):
    """One line of the report. `error` is relative to the reference value, and `seconds` is the back end's time."""

    name: str
    passed: bool
    error: float
    seconds: float
    remark: str = ""


def _solve_cone_program(linear_solver: str, backend: str) -> tuple[Status, float]:
    """Return the status and the objective of a small random problem, min ½‖x‖² + q'x subject to b − Ax ∈ K.

    b is in the interior of K, so x = 0 is strictly feasible. The objective is strictly convex, so there is a solution.
    """
    rng = np.random.default_rng(0)
    n_variables = 12
    cones = Cones(nonneg=4, soc=[3, 3, 10])
    A = sp.random_array((cones.size, n_variables), density=0.4, rng=rng)
    # b is 1 on the nonnegative rows and (1, 0, …, 0) in each second-order cone.
    b = np.r_[np.ones(cones.nonneg), *(np.eye(size)[0] for size in cones.soc)]
    problem = Problem(rng.standard_normal(n_variables), A, b, cones, P=sp.eye_array(n_variables))
    result = solve(problem, backend=backend, linear_solver=linear_solver)
    return result.status, result.objective


def _solve_ball(backend: str) -> tuple[Status, float]:
    result = enclosing_ball(np.random.default_rng(0).standard_normal((300, 3)), backend=backend)
    return result.status, result.radius


def _solve_sqrt_lasso(backend: str) -> tuple[Status, float]:
    data = np.random.default_rng(0).standard_normal((15, 41))
    result = sqrt_lasso(data[:, 1:], data[:, 0], 1.0, backend=backend)
    return result.status, result.objective


# The small solves, by the names of their checks. Each takes a back end's name and returns (status, objective).
_SOLVES: dict[str, Callable[[str], tuple[Status, float]]] = {
    "solve, direct": partial(_solve_cone_program, "direct"),
    "solve, cg": partial(_solve_cone_program, "cg"),
    "solve, qmr": partial(_solve_cone_program, "qmr"),
    "enclosing_ball": _solve_ball,
    "sqrt_lasso": _solve_sqrt_lasso,
}


def _check_kernels(backend: str) -> list[Check]:
    """Compare each group of the back end's kernels with NumPy's on the same data."""
    rows = check_kernels(get_backend(backend))
    return [Check(f"kernel {row.name}", row.passed, row.error, row.seconds) for row in rows]


def _check_solve(name: str, backend: str) -> list[Check]:
    """Run one of `_SOLVES`. It passes if it is optimal and its objective agrees with that on NumPy."""
    _, expected = _SOLVES[name]("numpy")
    start = time.perf_counter()
    status, objective = _SOLVES[name](backend)
    seconds = time.perf_counter() - start
    # On NumPy itself the solve is compared with a repeat of it, so there the status is the real test.
    error = abs(objective - expected) / (1 + abs(expected))
    passed = bool(status == Status.optimal and error <= SOLVE_AGREEMENT)
    return [Check(name, passed, error, seconds, remark=str(status))]


def _check_repeats(backend: str) -> list[Check]:
    """Check that each of a GPU's parallel sums gives the same bits every time it is repeated."""
    rows = check_repeats(get_backend(backend))
    return [Check(f"repeat {row.name}", row.passed, row.error, row.seconds) for row in rows]


def _check_timing(name: str) -> list[Check]:
    """Time one of `PROBLEMS` on the GPU and on the CPU. Only the status and the objective decide whether it passes."""
    timing = time_beside_cpu(name)
    passed = timing.status == Status.optimal and timing.error <= SOLVE_AGREEMENT
    remark = f"{timing.size}; {1e3 * timing.cpu_seconds:.1f} ms on {timing.cpu_backend}"
    return [Check(f"time {name}", passed, timing.error, timing.gpu_seconds, remark)]


def _check_sparse_factorisation(backend: str) -> list[Check]:
    """Check that cuDSS, the GPU's sparse factorisation, solves a linear program whose optimum is known.

    The program is min −1'Ax subject to Ax ≤ 1. A is symmetric and invertible, so Ax = 1 at the optimum, and the
    objective is −size. A is tridiagonal and large enough that the solver does not store it densely.
    """
    size = 200
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    problem = Problem(-(A @ np.ones(size)), A, np.ones(size), Cones(nonneg=size))
    result = solve(problem, backend=backend, linear_solver="direct")
    error = abs(result.objective / -size - 1)
    # If cuDSS fails, the solver falls back on the CPU and says so only in its message.
    _, fallback, reason = result.message.partition("Factored on the CPU")
    passed = result.status == Status.optimal and error <= SOLVE_AGREEMENT and not fallback
    remark = fallback + reason if fallback else str(result.status)
    return [Check("solve, cuDSS", passed, error, result.seconds, remark)]


def _run_checks(backend: str) -> Iterator[Check]:
    """Yield each check that applies to a back end as soon as it has run. An exception becomes a failed check."""
    groups: dict[str, Callable[[], list[Check]]] = {}
    if backend != "numpy":  # NumPy's kernels are the reference, so there is nothing to compare them with.
        groups["kernels"] = partial(_check_kernels, backend)
    for name in _SOLVES:
        groups[name] = partial(_check_solve, name, backend)
    if get_backend(backend).has_sparse_factorisation:  # Only a GPU with cuDSS has one of its own.
        groups["solve, cuDSS"] = partial(_check_sparse_factorisation, backend)
    if get_backend(backend).on_device:
        groups["repeats"] = partial(_check_repeats, backend)
        for name in PROBLEMS:
            groups[f"time {name}"] = partial(_check_timing, name)
    for name, run_group in groups.items():
        try:
            yield from run_group()
        except Exception as error:  # A broken driver can raise anything, and that is when the report is needed most.
            yield Check(name, passed=False, error=np.nan, seconds=np.nan, remark=f"{type(error).__name__}: {error}")


def _installed_version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def _describe_system() -> dict[str, str]:
    """Return the first rows of the report: the platform, and the versions of Python and of the packages."""
    system = {
        "gpusocp": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
        "cores": str(os.cpu_count()),
    }
    return system | {package: _installed_version(package) for package in PACKAGES}


def _format_check(check: Check) -> str:
    outcome = "ok" if check.passed else "FAILED"
    figures = f"error {check.error:7.1e}  {1e3 * check.seconds:8.1f} ms"
    return f"  {check.name:<24} {outcome:<6} {figures}  {check.remark}".rstrip()


def run_doctor(args: Namespace) -> ExitCode:
    """Print the report, and return the exit code. Every back end is listed, but --backend limits the checks to one.

    Each line is printed as soon as it is known, so that a crash in a driver leaves the report up to that point. With
    --json, the whole report is printed at the end instead. The exit code is `optimal` (0), unless a check fails or the
    back end that --backend names cannot run.
    """

    def print_text(text: str) -> None:
        if not args.json:
            print(text, flush=True)

    system = _describe_system()
    print_text(format_rows(system))
    backends: list[dict[str, Any]] = []
    code = ExitCode.optimal
    for backend in describe_backends():
        state = backend.description if backend.available else f"cannot run: {backend.reason}"
        print_text(f"\n{backend.name} back end: {state}")
        checks = []
        if backend.available and args.backend in (None, backend.name):
            for check in _run_checks(backend.name):
                print_text(_format_check(check))
                checks.append(check._asdict())
                if not check.passed:
                    code = ExitCode.check_failed
        elif args.backend == backend.name:
            code = ExitCode.unavailable
        backends.append(backend._asdict() | {"checks": checks})
    if args.json:
        print(to_json({"format": "gpusocp-doctor", "version": 1, "system": system, "backends": backends}))
    return code
