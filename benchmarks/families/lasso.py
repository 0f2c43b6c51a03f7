"""The Lasso and the square-root Lasso, beside skglm."""

from __future__ import annotations

from collections.abc import Callable
from statistics import NormalDist
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusocp

from ..harness import measure
from ..records import (
    OURS,
    TOLERANCE,
    Case,
    Records,
    Target,
    at_least,
    outcome,
    peer_table,
    solved_target,
)
from ..residuals import lasso_quality
from .lasso_designs import monomials

TITLE = "Lasso and square-root Lasso"
QUESTION = "On real regressions with very many features, how does the square-root Lasso compare with skglm's?"
# The degree of the monomials, the paper's factor λc on the pivotal penalty, and the known optimum.
REGRESSIONS = {
    "housing": (7, 0.433, 206.9889876),
    "mpg": (7, 0.253, 104.6835989),
    "bodyfat": (7, 0.067, 0.4549743228),
    "pyrim": (5, 0.619, 3.238353708),
    "abalone": (7, 0.020, 141.6724983),
    "space_ga": (9, 0.058, 8.167886474),
}
# skglm runs where a target or the README needs it.
WITH_PEER = ("housing", "mpg", "bodyfat")
SPARSE_SHAPE = (20_000, 1_000_000)
ENTRIES_PER_COLUMN = 20
WARM_UP_COLUMNS = 50
_SPARSE_NAMES = {True: "sparse, square-root", False: "sparse, plain"}


def alpha_max(X: Any, y: np.ndarray, square_root: bool) -> float:
    return float(abs(X.T @ y).max() / (np.linalg.norm(y) if square_root else 1.0))


def planted_target(X: Any, square_root: bool) -> tuple[np.ndarray, float]:
    """Return y, made from one column per 100 rows and a tenth as much noise, and α_max/10."""
    rng = np.random.default_rng(1)
    rows, columns = X.shape
    support = np.sort(rng.choice(columns, max(3, rows // 100), replace=False))
    signal = X[:, support] @ rng.standard_normal(len(support))
    y = signal + 0.1 * signal.std() * rng.standard_normal(rows)
    return y, alpha_max(X, y, square_root) / 10


def sparse_design(rows: int, columns: int) -> sp.csc_matrix:
    """Each column has one entry in each of `ENTRIES_PER_COLUMN` blocks of rows, so that none repeats."""
    rng = np.random.default_rng(0)
    rows_per_block = rows // ENTRIES_PER_COLUMN
    indices = rng.integers(0, rows_per_block, (columns, ENTRIES_PER_COLUMN)) + rows_per_block * np.arange(
        ENTRIES_PER_COLUMN
    )
    indptr = ENTRIES_PER_COLUMN * np.arange(columns + 1)
    return sp.csc_matrix((rng.standard_normal(indices.size), indices.ravel(), indptr), shape=(rows, columns))


def _fitter(solver: str, square_root: bool) -> Callable[[Any, np.ndarray, float], tuple[np.ndarray, dict[str, Any]]]:
    """Return a function of (X, y, α) that gives the coefficients and the fields to record, for gpusocp or skglm."""
    if solver == OURS:

        def fit(X: Any, y: np.ndarray, alpha: float) -> tuple[np.ndarray, dict[str, Any]]:
            result = (gpusocp.sqrt_lasso if square_root else gpusocp.lasso)(X, y, alpha)
            return result.coef, {"status": str(result.status), "scans": result.scans}

        return fit
    from skglm import Lasso
    from skglm.experimental import SqrtLasso

    def fit_peer(X: Any, y: np.ndarray, alpha: float) -> tuple[np.ndarray, dict[str, Any]]:
        # skglm's plain Lasso divides the loss by the number of rows.
        model, scale = (SqrtLasso, 1) if square_root else (Lasso, len(y))
        fitted = model(alpha=alpha / scale, tol=TOLERANCE / scale, fit_intercept=False).fit(X, y)
        return fitted.coef_, {"status": "done"}

    return fit_peer


def _time_fit(X: Any, y: np.ndarray, alpha: float, square_root: bool, solver: str) -> dict[str, Any]:
    """Compile on a few columns, then time the fit and recompute its duality gap."""
    fit = _fitter(solver, square_root)
    # Below α_max, or the solver would stop at w = 0 before compiling its inner loops.
    few = X[:, :WARM_UP_COLUMNS]
    fit(few, y, alpha_max(few, y, square_root) / 2)
    (coef, remarks), fields = measure(lambda: fit(X, y, alpha))
    quality = lasso_quality(X, y, alpha, coef, square_root)
    return fields | remarks | quality | {"value": f"{quality['objective']:.10g}"}


def solve_regression(name: str, degree: int, solver: str) -> dict[str, Any]:
    X, y = monomials(name, degree)
    alpha = 1.1 * NormalDist().inv_cdf(1 - 1 / (40 * X.shape[1])) * REGRESSIONS[name][1]
    return _time_fit(X, y, alpha, True, solver)


def solve_sparse(shape: tuple[int, int], square_root: bool, solver: str) -> dict[str, Any]:
    X = sparse_design(*shape)
    return _time_fit(X, *planted_target(X, square_root), square_root, solver)


def cases(quick: bool) -> list[Case]:
    solvers = (OURS,) if quick else (OURS, "skglm")
    shape = (200, 2000) if quick else SPARSE_SHAPE
    return [
        Case(name, solver, solve_regression, (name, 2 if quick else degree, solver), needs=f"regression/{name}_scale")
        for name, (degree, _, _) in list(REGRESSIONS.items())[: 1 if quick else None]
        for solver in (solvers if name in WITH_PEER else (OURS,))
    ] + [
        Case(name, solver, solve_sparse, (shape, square_root, solver))
        for square_root, name in _SPARSE_NAMES.items()
        for solver in solvers
    ]


def targets(records: Records) -> list[Target]:
    def speed_up(name: str) -> float:
        return records.find(name, "skglm")["seconds"] / records.find(name).if_solved()

    def value_target(name: str) -> Target:
        record = records.find(name)
        optimum = REGRESSIONS[name][2]
        measured = f"{record['objective']:.10g}, gap {record['residual']:.0e}"
        agrees = abs(record["objective"] - optimum) < TOLERANCE * optimum
        return Target(f"Square-root Lasso, {name}", f"{optimum}, gap below 1e-8", measured, agrees and record.solved())

    return [
        at_least("Square-root Lasso, housing, speed-up on skglm", speed_up("housing"), 2, "×"),
        at_least("Square-root Lasso, mpg, speed-up on skglm", speed_up("mpg"), 1, "×"),
        *map(value_target, REGRESSIONS),
        *(
            solved_target(f"Lasso, {name}", records.find(name), f"; skglm {outcome(records.find(name, 'skglm'))}")
            for name in _SPARSE_NAMES.values()
        ),
    ]


def section(records: Records) -> str:
    return (
        "The named data sets are fitted by square-root Lassos on all monomials of their features up to degree 7, or 5 "
        "for pyrim and 9 for space_ga. Then housing is 506 × 77520, mpg 392 × 3432, bodyfat 252 × 116280, pyrim 74 × "
        f"201376, abalone 4177 × 6435 and space_ga 3107 × 5005. The sparse matrix is {SPARSE_SHAPE[0]} × "
        f"{SPARSE_SHAPE[1]} with {ENTRIES_PER_COLUMN} entries per column, at α = α_max/10. The residual is the "
        "relative duality gap at a dual point computed from the coefficients alone.\n\n"
        + peer_table(records, "value", "nonzeros", "memory")
    )
