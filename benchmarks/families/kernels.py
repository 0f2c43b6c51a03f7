"""The Numba cone kernels against a plain copy, and the cost of compiling."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import gpusocp
from gpusocp.backends import SpectralMatrix, get_backend

from ..harness import median_seconds
from ..records import OURS, Case, Records, Target, at_most, figure, table
from ..released import RELEASED, released_package

TITLE = "Kernels and compilation"
QUESTION = "What does a first call cost, and do the kernels run at the speed of memory?"
ENTRIES = 10_000_000
LAYOUTS = {"cones of size 3": (3,), "cones of size 100": (100,), "mixed sizes": (3, 4, 5, 10, 30, 100), "one cone": ()}
OPERATIONS = ("projection", "V·v")
FIRST_CALL_SECONDS = 0.5
_IMPORTS = "import time, numpy as np, gpusocp\n"
_DISC = """
problem = gpusocp.Problem(q=[-3, -4], A=[[0, 0], [-1, 0], [0, -1]], b=[1, 0, 0], cones=gpusocp.Cones(soc=[3]))
"""
_CVXPY_MODEL = """
rng, x = np.random.default_rng(0), cp.Variable(50)
fit = cp.norm(rng.standard_normal((80, 50)) @ x - rng.standard_normal(80))
problem = cp.Problem(cp.Minimize(fit + cp.norm(x, 1)), [cp.sum(x) == 1, x >= -1])
problem.solve(solver=GPUSOCP())
assert problem.status == "optimal"
"""
# What each new process imports, and what is then timed.
FIRST_CALLS = {
    "the README's first solve": ("", _DISC + "assert gpusocp.solve(problem).status == 'optimal'"),
    "a CVXPY model of 50 variables": ("import cvxpy as cp\nfrom gpusocp.interfaces.cvxpy import GPUSOCP", _CVXPY_MODEL),
}
# A program that goes on solving small problems. It prints the median time of its last solves.
_MANY_SOLVES = """
rng, cones = np.random.default_rng(0), gpusocp.Cones(soc=[4] * 20)
A, b, times = rng.standard_normal((80, 30)), np.tile([1.0, 0.0, 0.0, 0.0], 20), []
deadline = time.monotonic() + 60
while len(times) < 200 and time.monotonic() < deadline:
    problem = gpusocp.Problem(-A[::4].sum(axis=0) - 0.5 * rng.random(20) @ A[1::4], A, b, cones)
    start = time.perf_counter()
    result = gpusocp.solve(problem)
    assert result.status == "optimal"
    times += [time.perf_counter() - start] * (result.backend == "numba")
print(np.median(times))
"""


def time_kernels(choices: tuple[int, ...], entries: int) -> dict[str, Any]:
    """Time the projection and V·v on cones with sizes drawn from `choices`, each beside a copy of as many bytes."""
    rng = np.random.default_rng(0)
    sizes = rng.choice(choices, int(entries / np.mean(choices))) if choices else np.array([entries])
    cones = get_backend("numba").cones(0, 0, sizes)
    w, v, out = rng.standard_normal((3, cones.size))
    w[cones.starts[:-1]] *= np.sqrt(sizes)  # cones fall inside, outside and between, in no predictable order
    eig_mid, eig_plus, eig_minus, inverse_tail_norm = np.ones((4, cones.n_blocks))
    jacobian = SpectralMatrix(eig_mid, eig_plus, eig_minus, w, inverse_tail_norm)

    def against_copy(kernel: Any, vectors: int) -> list[float]:
        source, destination = np.ones((2, (vectors * cones.size + 4 * cones.n_blocks) // 2))
        return [median_seconds(kernel, runs=21), median_seconds(lambda: np.copyto(destination, source), runs=21)]

    return {
        "status": "done",
        "projection": against_copy(lambda: cones.project(w, out, jacobian), vectors=2),
        "V·v": against_copy(lambda: cones.apply(jacobian, v, out), vectors=3),
    }


def _in_new_process(code: str, cache: str, released: bool = False) -> float:
    """Return the number that the code prints."""
    folder = Path((released_package() if released else gpusocp).__file__).parents[1]
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-c", _IMPORTS + code]
    return float(subprocess.run(command, cwd=folder, env=environment, check=True, stdout=subprocess.PIPE).stdout)


def _timed(imports: str, code: str) -> str:
    return f"{imports}\nstart = time.perf_counter()\n{code}\nprint(time.perf_counter() - start)"


def time_first_call(name: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        return {"status": "done", "seconds": _in_new_process(_timed(*FIRST_CALLS[name]), cache)}


def time_compiling() -> dict[str, Any]:
    code = _timed("", _DISC + "gpusocp.solve(problem, backend='numba')")
    with tempfile.TemporaryDirectory() as cache:
        return {"status": "done", "cold": _in_new_process(code, cache), "cached": _in_new_process(code, cache)}


def time_many_solves(released: bool) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as cache:
        return {"status": "done", "seconds": _in_new_process(_MANY_SOLVES, cache, released)}


def cases(quick: bool) -> list[Case]:
    entries = 3000 if quick else ENTRIES
    timed = [Case(name, OURS, time_kernels, (choices, entries)) for name, choices in LAYOUTS.items()]
    timed += [Case(name, OURS, time_first_call, (name,)) for name in list(FIRST_CALLS)[: 1 if quick else None]]
    many = [
        Case("many solves", solver, time_many_solves, (solver == RELEASED,), is_long=solver == RELEASED)
        for solver in (OURS, RELEASED)
    ]
    return timed if quick else [*timed, Case("compiling", OURS, time_compiling), *many]


def _timings(records: Records) -> list[tuple[str, str, float, float]]:
    """Return (operation, layout, seconds of the kernel, seconds of the copy) for each pair."""
    return [
        (operation, layout, *records.find(layout).get(operation, (np.nan, np.nan)))
        for operation in OPERATIONS
        for layout in LAYOUTS
    ]


def targets(records: Records) -> list[Target]:
    ours, released = (records.find("many solves", solver)["seconds"] for solver in (OURS, RELEASED))
    return [
        *(
            at_most(f"Numba {operation}, {layout}, time against a copy", kernel / copy, 2, "×")
            for operation, layout, kernel, copy in _timings(records)
        ),
        *(
            at_most(f"First call with an empty cache: {name}", records.find(name)["seconds"], FIRST_CALL_SECONDS, " s")
            for name in FIRST_CALLS
        ),
        at_most(f"Later small solves, time against {RELEASED}", ours / released, 1, "×"),
    ]


def section(records: Records) -> str:
    compiling = records.find("compiling")
    ours = records.find("many solves")["seconds"]
    rows = ([operation, layout, 1000 * kernel, 1000 * copy] for operation, layout, kernel, copy in _timings(records))
    return (
        f"Each layout has {ENTRIES:.0e} entries; the mixed sizes are drawn evenly from {LAYOUTS['mixed sizes']}. The "
        "projection also writes the Jacobian. `np.copyto` reads and writes as many bytes in all as the kernel must.\n\n"
        + table(["kernel", "layout", "ms", "`np.copyto`, ms"], rows)
        + "\n\nA first call is timed once, after its imports, in a new process whose Numba cache is empty: "
        + ", and ".join(f"{name} takes {figure(records.find(name)['seconds'], ' s')}" for name in FIRST_CALLS)
        + f'. With `backend="numba"` the former compiles for {figure(compiling["cold"], " s")}, and in later '
        f"processes takes {figure(compiling['cached'], ' s')}. Other kinds of problem compile their own kernels on "
        "first use. A process that goes on solving problems of 30 variables and 20 cones moves to Numba by itself; "
        f"the median of its next 200 solves is {figure(1000 * ours, ' ms')}."
    )
