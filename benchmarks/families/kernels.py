"""The Numba cone kernels against a plain copy, and the cost of compiling."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from typing import Any

import numpy as np

from gpusocp.backends import Spectral, get_backend

from ..harness import median_seconds
from ..records import OURS, Case, Records, Target, at_most, figure, table

TITLE = "Kernels and compilation"
ENTRIES = 10_000_000
LAYOUTS = {"cones of size 3": (3,), "cones of size 100": (100,), "mixed sizes": (3, 4, 5, 10, 30, 100), "one cone": ()}
OPERATIONS = ("projection", "V·v")
_FIRST_SOLVE = "import gpusocp, numpy; gpusocp.enclosing_ball(numpy.random.default_rng(0).random((1000, 10)))"


def time_kernels(choices: tuple[int, ...], entries: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    sizes = rng.choice(choices, int(entries / np.mean(choices))) if choices else np.array([entries])
    cones = get_backend("numba").cones(0, 0, sizes)
    w, v, out = rng.standard_normal((3, cones.size))
    w[cones.starts[:-1]] *= np.sqrt(sizes)  # cones fall inside, outside and between, in no predictable order
    bulk, upper, lower, inverse_norm = np.ones((4, cones.blocks))
    jacobian = Spectral(bulk, upper, lower, w, inverse_norm)

    def against_copy(kernel: Any, vectors: int) -> list[float]:
        source, destination = np.ones((2, (vectors * cones.size + 4 * cones.blocks) // 2))
        return [median_seconds(kernel, runs=21), median_seconds(lambda: np.copyto(destination, source), runs=21)]

    return {
        "status": "done",
        "projection": against_copy(lambda: cones.project(w, out, jacobian), vectors=2),
        "V·v": against_copy(lambda: cones.apply(jacobian, v, out), vectors=3),
    }


def time_start_up() -> dict[str, Any]:
    fields: dict[str, Any] = {"status": "done"}
    with tempfile.TemporaryDirectory() as cache:
        for key in ("cold", "cached"):
            start = time.perf_counter()
            subprocess.run(
                [sys.executable, "-c", _FIRST_SOLVE], env=os.environ | {"NUMBA_CACHE_DIR": cache}, check=True
            )
            fields[key] = time.perf_counter() - start
    return fields


def cases(quick: bool) -> list[Case]:
    entries = 3000 if quick else ENTRIES
    timed = [Case(name, OURS, time_kernels, (choices, entries)) for name, choices in LAYOUTS.items()]
    return timed if quick else [*timed, Case("start-up", OURS, time_start_up)]


def _timings(records: Records) -> list[tuple[str, str, float, float]]:
    return [
        (operation, layout, *records.find(layout).get(operation, (np.nan, np.nan)))
        for operation in OPERATIONS
        for layout in LAYOUTS
    ]


def targets(records: Records) -> list[Target]:
    return [
        at_most(f"Numba {operation}, {layout}, time against a copy", kernel / copy, 2, "×")
        for operation, layout, kernel, copy in _timings(records)
    ]


def section(records: Records) -> str:
    start_up = records.find("start-up")
    rows = ([operation, layout, 1000 * kernel, 1000 * copy] for operation, layout, kernel, copy in _timings(records))
    return (
        f"Each layout has {ENTRIES:.0e} entries; the mixed sizes are drawn evenly from {LAYOUTS['mixed sizes']}. The "
        "projection also writes the Jacobian. `np.copyto` reads and writes as many bytes in all as the kernel must.\n\n"
        + table(["kernel", "layout", "ms", "`np.copyto`, ms"], rows)
        + f"\n\nA new process that imports gpusocp and solves a small ball takes {figure(start_up['cold'], ' s')} with "
        f"an empty Numba cache and {figure(start_up['cached'], ' s')} from then on (one run each). Other kinds of "
        "problem compile their own kernels on first use."
    )
