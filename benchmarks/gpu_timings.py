"""Time balls, Lassos and matrix-free solves on this GPU and on this CPU, and print a table to send to us."""

from __future__ import annotations

import argparse
import math
import os
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import gpusocp
from gpusocp.backends import BackendUnavailable, get_backend
from gpusocp.backends.compressed import csr_to_backend
from gpusocp.backends.selection import describe_backends
from gpusocp.models.lasso import alpha_max

from .large_problems import make
from .records import figure, table

# The data takes this fraction of the card's memory or the host's, whichever is less. The solve needs the rest.
MEMORY_FRACTION = 0.25
# A hard call gets this fraction of that, so that the CPU can finish it.
HARD_FRACTION = 0.1
# What a matrix-free problem of size 1 needs while it is made and solved.
BYTES_PER_SIZE = 2e7
WARM_UP_BYTES = 3e5
HEADER = ["call", "data", "CPU, s", "GPU, s", "speed-up", "status on the GPU", "difference in value"]


class Call(NamedTuple):
    """One call to time, with a description of its data."""

    data: str
    function: Callable[..., Any]
    arguments: tuple


def _ball(budget: float, is_unit: bool) -> Call:
    dimension = min(768 if is_unit else 100, math.ceil(budget**0.5 / 100))
    points = np.random.default_rng(0).standard_normal((int(budget / 4 / dimension), dimension), np.float32)
    if is_unit:
        points /= np.sqrt(np.einsum("ij,ij->i", points, points))[:, None]
    return Call("{} × {}, float32".format(*points.shape), gpusocp.enclosing_ball, (points,))


def _lasso(X: Any, divisor: float, count: int = 1, square_root: bool = False, **options: Any) -> Call:
    """Return a Lasso on X at α_max/divisor, or a path of `count` values that ends there."""
    rng = np.random.default_rng(1)
    samples, features = X.shape
    used = max(min(samples, features) // 10, 1)
    signal = X[:, :used] @ rng.standard_normal(used)
    y = signal + 0.3 * signal.std() * rng.standard_normal(samples)
    alphas = alpha_max(X, y, square_root, backend="numpy", **options) / np.geomspace(divisor, 1, count)
    if count > 1:
        function = gpusocp.lasso_path
    elif square_root:
        function = gpusocp.sqrt_lasso
    else:
        function = gpusocp.lasso
    data = f"{samples} × {features}" + (f", {X.nnz} entries" if sp.issparse(X) else "")
    return Call(data, partial(function, **options), (X, y, alphas if count > 1 else alphas[0]))


def _dense(budget: float, features_per_sample: float, **problem: Any) -> Call:
    features = 10 * math.ceil((budget / 8 * features_per_sample) ** 0.5 / 10)
    return _lasso(np.random.default_rng(0).standard_normal((features, int(budget / 8 / features))).T, **problem)


def _sparse(budget: float) -> Call:
    features = max(int(budget / 12 / 10), 100)
    rng = np.random.default_rng(0)
    entries = rng.standard_normal(10 * features), rng.integers(features // 10, size=10 * features, dtype=np.int32)
    X = sp.csc_array((*entries, 10 * np.arange(features + 1, dtype=np.int32)), shape=(features // 10, features))
    X.sum_duplicates()
    return _lasso(X, 5)


def _matrix_free(budget: float, kind: str) -> Call:
    problem = make(kind, max(budget / BYTES_PER_SIZE, 0.001))
    return Call(f"{problem.A.nnz} entries, from the host", partial(gpusocp.solve, linear_solver="cg"), (problem,))


# Each with its fraction of the memory.
CALLS: dict[str, tuple[Callable[[float], Call], float]] = {
    "ball, Gaussian": (partial(_ball, is_unit=False), 1),
    "ball, unit vectors": (partial(_ball, is_unit=True), HARD_FRACTION),
    "Lasso, tall": (partial(_dense, features_per_sample=1e-5, divisor=100), 1),
    "Lasso, α_max/3": (partial(_dense, features_per_sample=10, divisor=3), 1),
    "Lasso, α_max/50": (partial(_dense, features_per_sample=10, divisor=50), HARD_FRACTION),
    "Lasso, path of 30": (partial(_dense, features_per_sample=10, divisor=50, count=30), HARD_FRACTION),
    "Lasso, groups of 10": (partial(_dense, features_per_sample=10, divisor=5, groups=10), HARD_FRACTION),
    "square-root Lasso": (partial(_dense, features_per_sample=10, divisor=2, square_root=True), HARD_FRACTION),
    "Lasso, sparse": (_sparse, HARD_FRACTION),
    **{f"matrix-free {kind}": (partial(_matrix_free, kind=kind), HARD_FRACTION) for kind in ("sqrt_lasso", "svm")},
}


def _sent(value: Any) -> Any:
    """Return an array or a CSC matrix on the GPU, in the same layout."""
    gpu = get_backend("cupy")
    if sp.issparse(value):
        return csr_to_backend(value.T, gpu).T
    return gpu.asarray(value.T).T if getattr(value, "ndim", 0) == 2 and value.flags.fnc else gpu.asarray(value)


def _run(call: Call, backend: str, limit: float) -> tuple[float, str, float]:
    """Return the seconds, the status and the value. A model's data is on the GPU before the clock starts."""
    arguments = list(call.arguments)
    if backend == "cupy" and not isinstance(arguments[0], gpusocp.Problem):
        arguments[:2] = map(_sent, arguments[:2])
    wait = get_backend("cupy").xp.cuda.get_current_stream().synchronize
    wait()
    start = time.perf_counter()
    answer = call.function(*arguments, backend=backend, time_limit=limit, progress=False)
    wait()
    seconds = time.perf_counter() - start
    results = getattr(answer, "results", [answer])
    value = results[0].radius if hasattr(results[0], "radius") else results[0].objective
    return seconds, ", ".join(sorted({str(result.status) for result in results})), value


def rows(budget: float, limit: float, cpu: str, only: str = "") -> Iterator[list[Any]]:
    """Yield a row of the table for each call, on data of up to `budget` bytes."""
    for name, (build, fraction) in CALLS.items():
        if only not in name:
            continue
        call = build(fraction * budget)
        try:
            for backend in (cpu, "cupy") if fraction * budget > WARM_UP_BYTES else ():
                _run(build(WARM_UP_BYTES), backend, limit)  # compiles
            on_gpu, status, value = _run(call, "cupy", limit)
        except Exception as error:  # a failure on real hardware is what we most want to hear of
            yield [name, call.data, "", "", "", " ".join(f"{type(error).__name__}: {error}".split()), ""]
            continue
        on_cpu, cpu_status, expected = _run(call, cpu, limit)
        bound = "> " if "time_limit" in cpu_status else ""
        difference = f"{abs(value - expected) / abs(expected):.0e}" if status == cpu_status == "optimal" else ""
        yield [name, call.data, bound + figure(on_cpu), on_gpu, bound + figure(on_cpu / on_gpu), status, difference]


def main(arguments: list[str] | None = None) -> int:
    """Print the table, and return 1 unless every call on the GPU was optimal."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_timings", description=__doc__)
    parser.add_argument("--gigabytes", type=float, help="of the largest data (default: a quarter of the memory)")
    parser.add_argument("--limit", type=float, default=120.0, help="seconds for each call (default: 120)")
    parser.add_argument("--only", default="", help="run just the calls whose name holds this text")
    options = parser.parse_args(arguments)
    try:
        memory = min(get_backend("cupy").free_bytes(), os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except BackendUnavailable as error:
        parser.exit(1, f"{error}\n")
    working = {report.name: report.description for report in describe_backends() if report.available}
    print(
        f"gpusocp {gpusocp.__version__}; {'; '.join(working.values())}; {os.cpu_count()} {platform.machine()} cores\n"
    )
    print(table(HEADER, []), flush=True)
    budget = 1e9 * options.gigabytes if options.gigabytes else MEMORY_FRACTION * memory
    has_failed = False
    for row in rows(budget, options.limit, "numba" if "numba" in working else "numpy", options.only):
        print(table(HEADER, [row]).splitlines()[-1], flush=True)
        has_failed |= row[HEADER.index("status on the GPU")] != "optimal"
    return int(has_failed)


if __name__ == "__main__":
    raise SystemExit(main())
