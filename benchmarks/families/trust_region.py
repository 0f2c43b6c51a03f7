"""Trust-region subproblems, beside the subproblem solver of SciPy's trust-exact method."""

from __future__ import annotations

from typing import Any

import numpy as np

import gpusocp

from ..harness import measure
from ..records import OURS, TOLERANCE, Case, Records, Target, at_least, at_most, detail_table
from ..residuals import trust_region_residual

TITLE = "Trust regions"
DIMENSIONS = (1000, 2000, 3000, 5000, 10000)
COMPARED = 3000
SCIPY, SCIPY_LOOSE = "SciPy", "SciPy, default tolerances"


def generate(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The paper's H = P·diag(e)·P' with P uniform and e normal, as two symmetric products, which halves the work."""
    rng = np.random.default_rng(0)
    weights = rng.standard_normal(dimension)
    added, removed = (
        np.sqrt(part)[:, None] * rng.random((len(part), dimension))
        for part in (weights[weights > 0], -weights[weights < 0])
    )
    H = added.T @ added
    H -= removed.T @ removed
    return H, rng.standard_normal(dimension)


def solve_subproblem(dimension: int, solver: str) -> dict[str, Any]:
    H, g = generate(dimension)
    if solver == OURS:
        gpusocp.trust_region(*generate(300))  # loads the compiled kernels
        result, fields = measure(lambda: gpusocp.trust_region(H, g))
        x, remarks = result.x, {"status": str(result.status), "products": result.products}
    else:
        from scipy.optimize._trustregion_exact import IterativeSubproblem

        tolerances = {"k_easy": TOLERANCE, "k_hard": TOLERANCE, "maxiter": 200} if solver == SCIPY else {}
        model = np.zeros(dimension), lambda _: 0.0, lambda _: g, lambda _: H
        (x, _), fields = measure(lambda: IterativeSubproblem(*model, **tolerances).solve(1.0))
        remarks = {"status": "done"}
    value = f"{0.5 * x @ H @ x + g @ x:.10g}"
    return fields | remarks | {"value": value, "residual": trust_region_residual(H, g, x, TOLERANCE)}


def cases(quick: bool) -> list[Case]:
    dimensions, compared = ((60,), 60) if quick else (DIMENSIONS, COMPARED)
    return [
        Case(f"d = {dimension}", solver, solve_subproblem, (dimension, solver))
        for dimension in dimensions
        for solver in ((OURS, SCIPY, SCIPY_LOOSE) if dimension == compared else (OURS,))
    ]


def targets(records: Records) -> list[Target]:
    name, count = f"d = {COMPARED}", len(DIMENSIONS)
    ours, peer = records.find(name), records.find(name, SCIPY)
    return [
        at_least("Trust region, d = 1000 to 10000, solved", records.of(OURS).count_solved(), count, f" of {count}"),
        at_least(f"Trust region, {name}, speed-up on SciPy", peer["seconds"] / ours.if_solved(), 20, "×"),
        at_most(f"Trust region, {name}, products with H", ours.if_solved("products"), 150, ""),
    ]


def section(records: Records) -> str:
    return (
        "H is dense and indefinite, from the paper's generator, and the radius is 1. The residual is infinite unless a "
        "Cholesky factorisation of H + λI confirms the global minimum. Products include those for the eigenvalue.\n\n"
        + detail_table(records, "value", "products")
    )
