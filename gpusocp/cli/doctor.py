"""`gpusocp doctor`: what can run here, and whether it agrees with NumPy."""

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
# Two solves to 1e-8 may differ by a small multiple of that.
SOLVE_AGREEMENT = 1e-6


class Check(NamedTuple):
    name: str
    passed: bool
    error: float  # relative to NumPy
    seconds: float
    remark: str = ""


def _cone_program(linear_solver: str, backend: str) -> tuple[Status, float]:
    """A quadratic cost over cones that hold x = 0 strictly inside, so that there is always a solution."""
    rng, variables = np.random.default_rng(0), 12
    cones = Cones(nonneg=4, soc=[3, 3, 10])
    A = sp.random_array((cones.size, variables), density=0.4, rng=rng)
    b = np.r_[np.ones(cones.nonneg), *(np.eye(size)[0] for size in cones.soc)]
    problem = Problem(rng.standard_normal(variables), A, b, cones, sp.eye_array(variables))
    result = solve(problem, backend=backend, linear_solver=linear_solver)
    return result.status, result.objective


def _ball(backend: str) -> tuple[Status, float]:
    result = enclosing_ball(np.random.default_rng(0).standard_normal((300, 3)), backend=backend)
    return result.status, result.radius


def _sqrt_lasso(backend: str) -> tuple[Status, float]:
    data = np.random.default_rng(0).standard_normal((15, 41))
    result = sqrt_lasso(data[:, 1:], data[:, 0], 1.0, backend=backend)
    return result.status, result.objective


_SOLVES: dict[str, Callable[[str], tuple[Status, float]]] = {
    **{f"solve, {name}": partial(_cone_program, name) for name in ("direct", "cg", "qmr")},
    "enclosing_ball": _ball,
    "sqrt_lasso": _sqrt_lasso,
}


def _check_kernels(backend: str) -> list[Check]:
    rows = check_kernels(get_backend(backend))
    return [Check(f"kernel {row.name}", row.passed, row.error, row.seconds) for row in rows]


def _check_solve(name: str, backend: str) -> list[Check]:
    _, expected = _SOLVES[name]("numpy")
    start = time.perf_counter()
    status, value = _SOLVES[name](backend)
    seconds, error = time.perf_counter() - start, abs(value - expected) / (1 + abs(expected))
    return [Check(name, bool(status == Status.optimal and error <= SOLVE_AGREEMENT), error, seconds, str(status))]


def _check_repeats(backend: str) -> list[Check]:
    rows = check_repeats(get_backend(backend))
    return [Check(f"repeat {row.name}", row.passed, row.error, row.seconds) for row in rows]


def _check_timing(name: str) -> list[Check]:
    size, seconds, cpu_seconds, cpu, status, error = time_beside_cpu(name)
    remark = f"{size}; {1e3 * cpu_seconds:.1f} ms on {cpu}"
    return [Check(f"time {name}", status == Status.optimal and error <= SOLVE_AGREEMENT, error, seconds, remark)]


def _check_sparse_factorisation(backend: str) -> list[Check]:
    """Large and sparse enough not to be stored densely. A failure of cuDSS shows only in the message."""
    size = 200
    A = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size))
    problem = Problem(-(A @ np.ones(size)), A, np.ones(size), Cones(nonneg=size))
    result = solve(problem, backend=backend, linear_solver="direct")
    error, complaint = abs(result.objective / -size - 1), "".join(result.message.partition("Factored on the CPU")[1:])
    passed = result.status == Status.optimal and error <= SOLVE_AGREEMENT and not complaint
    return [Check("solve, cuDSS", passed, error, result.seconds, complaint or str(result.status))]


def _run_checks(backend: str) -> Iterator[Check]:
    groups = {"kernels": partial(_check_kernels, backend)} if backend != "numpy" else {}
    groups |= {name: partial(_check_solve, name, backend) for name in _SOLVES}
    if get_backend(backend).has_sparse_factorisation:
        groups["solve, cuDSS"] = partial(_check_sparse_factorisation, backend)
    if get_backend(backend).on_device:
        groups["repeats"] = partial(_check_repeats, backend)
        groups |= {f"time {name}": partial(_check_timing, name) for name in PROBLEMS}
    for name, group in groups.items():
        try:
            yield from group()
        except Exception as error:  # a broken driver can raise anything, and the report is most needed then
            yield Check(name, False, np.nan, np.nan, f"{type(error).__name__}: {error}")


def _installed_version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def _format_check(check: Check) -> str:
    info = "ok" if check.passed else "FAILED"
    figures = f"error {check.error:7.1e}  {1e3 * check.seconds:8.1f} ms"
    return f"  {check.name:<24} {info:<6} {figures}  {check.remark}".rstrip()


def run_doctor(args: Namespace) -> ExitCode:
    """Print each line as it is known, so that a crash in a driver leaves the report up to that point."""

    def say(text: str) -> None:
        if not args.json:
            print(text, flush=True)

    system = {"gpusocp": __version__, "python": platform.python_version(), "platform": platform.platform()}
    system |= {"cores": str(os.cpu_count())} | {package: _installed_version(package) for package in PACKAGES}
    say(format_rows(system))
    backends: list[dict[str, Any]] = []
    code = ExitCode.optimal
    for report in describe_backends():
        say(f"\n{report.name} back end: {report.description if report.available else 'cannot run: ' + report.reason}")
        if args.backend == report.name and not report.available:
            code = ExitCode.unavailable
        checks = []
        for check in _run_checks(report.name) if report.available and args.backend in (None, report.name) else ():
            say(_format_check(check))
            checks.append(check._asdict())
            code = code if check.passed else ExitCode.check_failed
        backends.append(report._asdict() | {"checks": checks})
    if args.json:
        print(to_json({"format": "gpusocp-doctor", "version": 1, "system": system, "backends": backends}))
    return code
