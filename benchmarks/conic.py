"""Timing any of the conic solvers on a general problem."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusocp
from gpusocp import Cones, Problem, StandardProblem

from .harness import measure
from .peers import PEERS, PeerForm
from .records import OURS, TIME_LIMIT, Case, data_folder
from .residuals import conic_residual, project, proves_infeasibility

OURS_ALM = "gpusocp alm"
OURS_MATRIX_FREE = "gpusocp cg"
_SETTINGS: dict[str, dict[str, Any]] = {
    OURS: {},
    OURS_ALM: {"method": "alm"},
    OURS_MATRIX_FREE: {"linear_solver": "cg", "tol": 1e-6},
}
ENTRIES_PER_ROW = 3
BANDWIDTH = 1000
CONES_PER_VARIABLE = 2


def small_cones(count: int) -> tuple[Problem, np.ndarray]:
    """A feasible, bounded problem with `count` cones of size 3, and its optimal y − s."""
    rng = np.random.default_rng(count)
    rows = 3 * count
    cones = Cones(soc=np.full(count, 3))
    variables = count // CONES_PER_VARIABLE
    nearest = np.repeat(np.arange(count) // CONES_PER_VARIABLE, 3 * ENTRIES_PER_ROW)
    columns = (nearest + rng.integers(-BANDWIDTH, BANDWIDTH, len(nearest))) % variables
    indptr = ENTRIES_PER_ROW * np.arange(rows + 1)
    A = sp.csr_array((rng.standard_normal(len(nearest)), columns, indptr), shape=(rows, variables))
    w = rng.standard_normal(rows)
    y = project(w, cones)
    return Problem(-(A.T @ y), A, A @ rng.standard_normal(variables) + (y - w), cones), w


def time_solver(problem: Problem | StandardProblem, solver: str, limit: float) -> dict[str, Any]:
    """Time gpusocp or a peer on a problem, and return the fields of its record."""
    if solver in PEERS:
        form = PeerForm(problem)
        answer, fields = measure(PEERS[solver](form, limit))
        answer = form.restore(answer)
    else:
        gpusocp.solve(small_cones(100)[0], **_SETTINGS[solver])  # loads the compiled kernels
        answer, fields = measure(lambda: gpusocp.solve(problem, time_limit=limit, **_SETTINGS[solver]))
        fields |= {"newton_steps": answer.newton_steps, "krylov_steps": answer.krylov_steps}
    return fields | checked_fields(problem, answer)


def checked_fields(problem: Problem | StandardProblem, answer: Any) -> dict[str, Any]:
    """Return any solver's status, with its residual or whether its certificate is valid."""
    fields = {"status": str(answer.status)}
    if "infeasible" in fields["status"].lower():
        return fields | {"certificate": proves_infeasibility(problem, answer.y)}
    return fields | {"residual": conic_residual(problem, answer.x, answer.s, answer.y)}


def solve_file(name: str, solver: str, limit: float) -> dict[str, Any]:
    return time_solver(gpusocp.read(data_folder() / name), solver, limit)


def file_case(name: str, solver: str, limit: float = TIME_LIMIT) -> Case:
    return Case(name.partition(".")[0], solver, solve_file, (name, solver, limit), limit, needs=name)
