"""Trust-region subproblems, beside the subproblem solver of SciPy's trust-exact method."""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np

import gpusocp

from ..harness import measure
from ..records import OURS, TOLERANCE, Case, Records, Target, at_least, at_most, largest, peer_table
from ..released import RELEASED, released_package
from ..residuals import trust_region_residual

TITLE = "Trust regions"
QUESTION = "How does the subproblem compare with SciPy's exact method, when it is large or ill-conditioned?"
DIMENSIONS = (1000, 2000, 3000, 5000, 10000)
COMPARED = 3000
SCIPY = "SciPy"
SCIPY_LOOSE = "SciPy, default tolerances"
# Of the ill-conditioned problems: the order, and each condition number with each radius. The larger does not bind.
ORDER = 1000
CONDITIONS = (1e4, 1e8, 1e12)
RADII = (1.0, 100.0)
VALUE_TOLERANCE = 1e-6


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


def generate_conditioned(order: int, condition: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return H, g and H's eigenvectors, which are random. Its eigenvalues rise geometrically from 1."""
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.standard_normal((order, order)))[0]
    H = (vectors * np.geomspace(1, condition, order)) @ vectors.T
    return 0.5 * (H + H.T), rng.standard_normal(order), vectors


def _time(H: np.ndarray, g: np.ndarray, radius: float, solver: str) -> tuple[np.ndarray, dict[str, Any]]:
    """Time gpusocp, its last release or SciPy on one subproblem. Return x and the fields to record."""
    if solver in (OURS, RELEASED):
        trust_region = (gpusocp if solver == OURS else released_package()).trust_region
        trust_region(*generate(500))  # loads the compiled kernels
        result, fields = measure(lambda: trust_region(H, g, radius))
        return result.x, fields | {"status": str(result.status), "products": result.products}
    from scipy.optimize._trustregion_exact import IterativeSubproblem

    tolerances = {"k_easy": TOLERANCE, "k_hard": TOLERANCE, "maxiter": 200} if solver == SCIPY else {}
    model = np.zeros(len(g)), lambda _: 0.0, lambda _: g, lambda _: H
    (x, _), fields = measure(lambda: IterativeSubproblem(*model, **tolerances).solve(radius))
    return x, fields | {"status": "done"}


def solve_subproblem(dimension: int, solver: str) -> dict[str, Any]:
    H, g = generate(dimension)
    x, fields = _time(H, g, 1.0, solver)
    return fields | {"value": f"{0.5 * x @ H @ x + g @ x:.10g}", "residual": trust_region_residual(H, g, x, TOLERANCE)}


def solve_conditioned(order: int, condition: float, radius: float, solver: str) -> dict[str, Any]:
    """The value's error is its distance from the dual function at x's own multiplier, in extended precision."""
    H, g, vectors = generate_conditioned(order, condition)
    x, fields = _time(H, g, radius, solver)
    x = x.astype(np.longdouble)
    gradient = H.astype(np.longdouble) @ x + g
    square = x @ x
    multiplier = max(0.0, -(x @ gradient) / square) if square > (1 - VALUE_TOLERANCE) * radius**2 else 0.0
    residual = (gradient + multiplier * x).astype(float)
    value = 0.5 * x @ (gradient + g)
    energy = ((residual @ vectors) ** 2 / (np.geomspace(1, condition, order) + multiplier)).sum()
    return fields | {
        "value": f"{value:.10g}",
        "value error": float(0.5 * (energy + multiplier * abs(radius**2 - square)) / abs(value)),
        "residual": float(np.linalg.norm(residual) / (np.linalg.norm(g) + np.linalg.norm(gradient - g))),
    }


def _conditioned_name(condition: float, radius: float) -> str:
    return f"condition {condition:.0e}, radius {radius:g}"


def cases(quick: bool) -> list[Case]:
    dimensions, compared = ((60,), 60) if quick else (DIMENSIONS, COMPARED)
    peers = {DIMENSIONS[0]: (RELEASED,), compared: (SCIPY, SCIPY_LOOSE)}
    order, conditioned = (60, [(1e4, 1.0)]) if quick else (ORDER, product(CONDITIONS, RADII))
    return [
        Case(f"d = {dimension}", solver, solve_subproblem, (dimension, solver), is_long=dimension == DIMENSIONS[-1])
        for dimension in dimensions
        for solver in (OURS, *peers.get(dimension, ()))
    ] + [
        Case(_conditioned_name(*problem), solver, solve_conditioned, (order, *problem, solver))
        for problem in conditioned
        for solver in ((OURS,) if quick else (OURS, SCIPY, SCIPY_LOOSE))
    ]


def targets(records: Records) -> list[Target]:
    name = f"d = {COMPARED}"
    count = len(records.of(OURS, "d =")) or 1
    ours = records.find(name)
    peer = records.find(name, SCIPY)
    solved = records.of(OURS, "d =").count_solved()
    easy = f"d = {DIMENSIONS[0]}"
    slowdown = records.find(easy).if_solved() / records.find(easy, RELEASED)["seconds"]
    hard = [_conditioned_name(*problem) for problem in product(CONDITIONS, RADII)]
    ratio = largest(records.find(case)["seconds"] / records.find(case, SCIPY)["seconds"] for case in hard)
    error = largest(records.find(case)["value error"] for case in hard)
    subject = f"Trust region, order {ORDER}, condition 1e4 to 1e12"
    return [
        at_least("Trust region, dense and indefinite, solved", solved, count, f" of {count}"),
        at_least(f"Trust region, {name}, speed-up on SciPy", peer["seconds"] / ours.if_solved(), 20, "×"),
        at_most(f"Trust region, {name}, products with H", ours.if_solved("products"), 150, ""),
        at_most(f"Trust region, {easy}, time against {RELEASED}, allowing for noise", slowdown, 1.1, "×"),
        at_most(f"{subject}, worst time against SciPy", ratio, 2, "×"),
        at_most(f"{subject}, worst error of the value", error, VALUE_TOLERANCE, ""),
    ]


def section(records: Records) -> str:
    return (
        "In the rows with an order d, H is dense and indefinite, from the paper's generator, and the radius is 1. The "
        "residual is infinite unless a Cholesky factorisation of H + λI confirms the global minimum. In the other rows "
        f"H is positive definite, of order {ORDER}, with random eigenvectors and eigenvalues that rise geometrically. "
        "At the largest condition number, rounding x to float64 already leaves a residual above 1e-8. The value error "
        "is a relative duality gap, computed in extended precision.\n\n"
        + peer_table(records, "products", "value error")
    )
