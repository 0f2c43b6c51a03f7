"""The Lasso and the square-root Lasso, beside skglm."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement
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
    data_folder,
    detail_table,
    outcome,
    solved_target,
)
from ..residuals import lasso_quality

TITLE = "Lasso and square-root Lasso"
DEGREE = 7
# The paper's factor λc on the pivotal penalty.
PENALTY_FACTORS = {"housing": 0.433, "mpg": 0.253, "bodyfat": 0.067}
BODYFAT_OPTIMUM = 0.4549743228
SPARSE_SHAPE = (20_000, 1_000_000)
ENTRIES_PER_COLUMN = 20
WARM_UP_COLUMNS = 50
_SPARSE_NAMES = {True: "sparse, square-root", False: "sparse, plain"}


def monomials(name: str, degree: int) -> tuple[np.ndarray, np.ndarray, float]:
    """All monomials of a data set's features up to `degree`, as contiguous columns, with its target and penalty."""
    from sklearn.datasets import load_svmlight_file

    features, y = load_svmlight_file(str(data_folder() / "regression" / f"{name}_scale"))
    features = features.toarray().T
    columns: dict[tuple[int, ...], np.ndarray] = {(): np.ones(len(y))}
    for order in range(1, degree + 1):
        for factors in combinations_with_replacement(range(len(features)), order):
            columns[factors] = columns[factors[:-1]] * features[factors[-1]]
    alpha = 1.1 * NormalDist().inv_cdf(1 - 1 / (40 * len(columns))) * PENALTY_FACTORS[name]
    return np.array(list(columns.values())).T, y, alpha


def alpha_max(X: Any, y: np.ndarray, square_root: bool) -> float:
    return float(abs(X.T @ y).max() / (np.linalg.norm(y) if square_root else 1.0))


def planted_target(X: Any, square_root: bool) -> tuple[np.ndarray, float]:
    """Return y, made from one column per 100 rows and a tenth as much noise, and α_max/10."""
    rng, (rows, columns) = np.random.default_rng(1), X.shape
    support = np.sort(rng.choice(columns, max(3, rows // 100), replace=False))
    signal = X[:, support] @ rng.standard_normal(len(support))
    y = signal + 0.1 * signal.std() * rng.standard_normal(rows)
    return y, alpha_max(X, y, square_root) / 10


def sparse_design(rows: int, columns: int) -> sp.csc_matrix:
    """Each column has one entry in each of `ENTRIES_PER_COLUMN` bands of rows, so that none repeats."""
    rng, band = np.random.default_rng(0), rows // ENTRIES_PER_COLUMN
    indices = rng.integers(0, band, (columns, ENTRIES_PER_COLUMN)) + band * np.arange(ENTRIES_PER_COLUMN)
    indptr = ENTRIES_PER_COLUMN * np.arange(columns + 1)
    return sp.csc_matrix((rng.standard_normal(indices.size), indices.ravel(), indptr), shape=(rows, columns))


def _fitter(solver: str, square_root: bool) -> Callable[[Any, np.ndarray, float], tuple[np.ndarray, dict[str, Any]]]:
    if solver == OURS:

        def fit(X: Any, y: np.ndarray, alpha: float) -> tuple[np.ndarray, dict[str, Any]]:
            result = (gpusocp.sqrt_lasso if square_root else gpusocp.lasso)(X, y, alpha)
            return result.coef, {"status": str(result.status), "scans": result.scans, "own gap": result.gap}

        return fit
    from skglm import Lasso
    from skglm.experimental import SqrtLasso

    def fit_peer(X: Any, y: np.ndarray, alpha: float) -> tuple[np.ndarray, dict[str, Any]]:
        # skglm's plain Lasso divides the loss by the number of rows.
        model, scale = (SqrtLasso, 1) if square_root else (Lasso, len(y))
        return model(alpha=alpha / scale, tol=TOLERANCE / scale, fit_intercept=False).fit(X, y).coef_, {
            "status": "done"
        }

    return fit_peer


def _time_fit(X: Any, y: np.ndarray, alpha: float, square_root: bool, solver: str) -> dict[str, Any]:
    fit = _fitter(solver, square_root)
    # Below α_max, or the solver would stop at w = 0 before compiling its inner loops.
    few = X[:, :WARM_UP_COLUMNS]
    fit(few, y, alpha_max(few, y, square_root) / 2)
    (coef, remarks), fields = measure(lambda: fit(X, y, alpha))
    quality = lasso_quality(X, y, alpha, coef, square_root)
    return fields | remarks | quality | {"value": f"{quality['objective']:.10g}"}


def solve_regression(name: str, degree: int, solver: str) -> dict[str, Any]:
    return _time_fit(*monomials(name, degree), True, solver)


def solve_sparse(shape: tuple[int, int], square_root: bool, solver: str) -> dict[str, Any]:
    X = sparse_design(*shape)
    return _time_fit(X, *planted_target(X, square_root), square_root, solver)


def cases(quick: bool) -> list[Case]:
    solvers = (OURS,) if quick else (OURS, "skglm")  # skglm compiles for many seconds in every process
    degree, shape = (2, (200, 2000)) if quick else (DEGREE, SPARSE_SHAPE)
    return [
        Case(name, solver, solve_regression, (name, degree, solver), needs=f"regression/{name}_scale")
        for name in PENALTY_FACTORS
        for solver in solvers
    ] + [
        Case(name, solver, solve_sparse, (shape, square_root, solver))
        for square_root, name in _SPARSE_NAMES.items()
        for solver in solvers
    ]


def targets(records: Records) -> list[Target]:
    def speed_up(name: str) -> float:
        return records.find(name, "skglm")["seconds"] / records.find(name).if_solved()

    bodyfat = records.find("bodyfat")
    agrees = abs(bodyfat["objective"] - BODYFAT_OPTIMUM) < TOLERANCE * (1 + 2 * BODYFAT_OPTIMUM)
    return [
        at_least("Square-root Lasso, housing, speed-up on skglm", speed_up("housing"), 2, "×"),
        at_least("Square-root Lasso, mpg, speed-up on skglm", speed_up("mpg"), 1, "×"),
        Target(
            "Square-root Lasso, bodyfat",
            f"{BODYFAT_OPTIMUM}, gap below 1e-8",
            f"{bodyfat['objective']:.10f}, gap {bodyfat['residual']:.0e}",
            agrees and bodyfat.solved(),
        ),
        *(
            solved_target(f"Lasso, {name}", records.find(name), f"; skglm {outcome(records.find(name, 'skglm'))}")
            for name in _SPARSE_NAMES.values()
        ),
    ]


def section(records: Records) -> str:
    return (
        f"The named sets are square-root Lassos on all monomials up to degree {DEGREE}: housing is 506 × 77520, mpg "
        f"392 × 3432 and bodyfat 252 × 116280. The sparse matrix is {SPARSE_SHAPE[0]} × {SPARSE_SHAPE[1]} with "
        f"{ENTRIES_PER_COLUMN} entries per column, at α = α_max/10. The residual is the relative duality gap at a dual "
        'point made from the coefficients alone; "own gap" is the one that gpusocp proves with its own dual point.\n\n'
        + detail_table(records, "value", "nonzeros", "scans", "own gap")
    )
