"""A general sparse problem with very many small cones, solved matrix-free."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpusocp.backends import SpectralMatrix, get_backend

from ..conic import BANDWIDTH, CONES_PER_VARIABLE, ENTRIES_PER_ROW, OURS_MATRIX_FREE, small_cones, time_solver
from ..harness import median_seconds
from ..records import Case, Records, Target, at_most, peer_table

TITLE = "Many small cones"
QUESTION = "Do time and memory grow in proportion to the number of cones?"
COUNTS = (100_000, 1_000_000)
LIMIT = 240.0


def solve_many_cones(count: int) -> dict[str, Any]:
    """Time a matrix-free solve, and one product with A'VA at its solution."""
    problem, w = small_cones(count)
    fields = time_solver(problem, OURS_MATRIX_FREE, LIMIT)
    backend = get_backend("numba")
    cones = backend.cones(0, 0, problem.cones.soc)
    eig_mid, eig_plus, eig_minus, inverse_tail_norm = np.empty((4, count))
    jacobian = SpectralMatrix(eig_mid, eig_plus, eig_minus, w, inverse_tail_norm)
    cones.project(w, np.empty_like(w), jacobian)
    product = backend.normal_product(backend.matrix(problem.A), cones, jacobian)
    x, out = np.ones((2, len(problem.q)))
    return fields | {"ms per product": 1000 * median_seconds(lambda: product(x, out), runs=31)}


def cases(quick: bool) -> list[Case]:
    counts = (300,) if quick else COUNTS
    return [
        Case(f"{count} cones", OURS_MATRIX_FREE, solve_many_cones, (count,), LIMIT, is_long=count == COUNTS[-1])
        for count in counts
    ]


def targets(records: Records) -> list[Target]:
    small, large = (records.find(f"{count} cones", OURS_MATRIX_FREE) for count in COUNTS)
    product, memory = (large[key] / small[key] for key in ("ms per product", "memory"))
    return [
        at_most("1e6 small cones, matrix-free, residual", large["residual"], 1e-6, ""),
        at_most("1e6 small cones, time per Newton product against 1e5", product, 12, "×"),
        at_most("1e6 small cones, memory against 1e5", memory, 12, "×"),
    ]


def section(records: Records) -> str:
    return (
        f"The problem has cones of size 3, {CONES_PER_VARIABLE} per variable, and is built around a known solution. "
        f"Each row of A has {ENTRIES_PER_ROW} random entries within {BANDWIDTH} columns of the diagonal. The Newton "
        "systems are well conditioned: with one cone per variable they are not, and CG takes many times more steps. "
        'These runs use `linear_solver="cg"` and `tol=1e-6`. The timed product is A\'VAx, where V is the generalised '
        "Jacobian of the projection at the solution.\n\n"
        + peer_table(records, "newton_steps", "krylov_steps", "ms per product", "memory", tolerance=1e-6)
    )
