"""Lassos on simulated genotypes of up to 4 GB, with thousands of nonzero coefficients."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

import gpusocp

from ..harness import measure
from ..records import OURS, Case, Records, Target, at_least, at_most, peer_table
from .lasso_designs import genotypes

TITLE = "Huge Lassos"
QUESTION = "With thousands of nonzeros on gigabytes of data, how do time and memory compare with coordinate descent?"
SKGLM = "skglm"
TOLERANCE = 1e-8
LIMIT = 200.0
COLUMNS_PER_PIECE = 256  # of the check, which widens them to float64


class Task(NamedTuple):
    rows: int
    columns: int
    divisor: float  # of α_max
    speed_up: float = 0.0  # the target against skglm, or 0 for int8 data, which skglm would widen

    @property
    def is_int8(self) -> bool:
        return not self.speed_up


INT8 = "20000 × 100000 as int8, α_max/10"
TASKS = {
    "4000 × 20000, α_max/10": Task(4000, 20_000, 10, speed_up=1.5),
    "10000 × 50000, α_max/10": Task(10_000, 50_000, 10, speed_up=1.5),
    "10000 × 50000, α_max/30": Task(10_000, 50_000, 30, speed_up=2.5),
    INT8: Task(20_000, 100_000, 10),
}
QUICK_TASKS = {INT8: Task(100, 400, 10)}


def _column_products(X: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """Return X'·vector without widening all of X."""
    starts = range(0, X.shape[1], COLUMNS_PER_PIECE)
    return np.concatenate([vector @ X[:, start : start + COLUMNS_PER_PIECE] for start in starts])


def _value_and_gap(X: np.ndarray, y: np.ndarray, alpha: float, coef: np.ndarray) -> tuple[float, float]:
    """Return the objective with the best intercept, and its relative gap at the feasible multiple of the residual."""
    support = np.flatnonzero(coef)
    residual = y.copy()
    for piece in np.array_split(support, len(support) // COLUMNS_PER_PIECE + 1):
        residual -= X[:, piece] @ coef[piece]
    residual -= residual.mean()
    value = 0.5 * residual @ residual + alpha * abs(coef).sum()
    u = residual / max(1.0, abs(_column_products(X, residual)).max() / alpha)
    return float(value), float(1 - (y @ u - 0.5 * u @ u) / value)


def _fit(solver: str, task: Task, X: np.ndarray, y: np.ndarray, alpha: float) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the coefficients and the fields to record."""
    if solver == SKGLM:
        from skglm import Lasso

        # skglm divides the loss by the number of rows, and bounds the error in X'u.
        scaled = alpha / len(y)
        model = Lasso(alpha=scaled, fit_intercept=False, tol=TOLERANCE * scaled, max_iter=1000)
        return model.fit(X, y).coef_, {"status": "done"}
    result = gpusocp.lasso(X, y, alpha, fit_intercept=task.is_int8)
    return result.coef, {"status": str(result.status), "scans": result.scans, "krylov_steps": result.krylov_steps}


def solve(task: Task, solver: str) -> dict[str, Any]:
    """Make the data, compile on a corner of it, time the fit, and recompute its gap."""
    X, y = genotypes(task.rows, task.columns)
    y -= y.mean()
    if not task.is_int8:
        X = X.astype(np.float64)
        X -= X.mean(axis=0)
    alpha = abs(_column_products(X, y)).max() / task.divisor
    if solver == SKGLM:
        _fit(solver, task, np.asfortranarray(X[:200, :200]), y[:200], alpha / 100)
    else:
        gpusocp.lasso(X[:200, :200], y[:200], alpha / 100, linear_solver="cg", backend="numba")
    (coef, remarks), fields = measure(lambda: _fit(solver, task, X, y, alpha))
    value, gap = _value_and_gap(X, y, alpha, coef)
    quality = {"residual": gap, "value": f"{value:.10g}", "nonzeros": int(np.count_nonzero(coef))}
    return fields | remarks | quality | {"input": X.nbytes / 1e6}


def cases(quick: bool) -> list[Case]:
    found = []
    for name, task in (QUICK_TASKS if quick else TASKS).items():
        solvers = (OURS,) if task.is_int8 else (OURS, SKGLM)
        found += [Case(name, solver, solve, (task, solver), LIMIT) for solver in solvers]
    return found


def targets(records: Records) -> list[Target]:
    found = []
    for name, task in TASKS.items():
        ours = records.find(name)
        if task.is_int8:
            found.append(at_most(f"Lasso, {name}, gap", ours["residual"], TOLERANCE, ""))
            found.append(at_most(f"Lasso, {name}, extra memory", ours["memory"], 2000, " MB"))
            continue
        speed_up = records.find(name, SKGLM)["seconds"] / ours.if_solved()
        found.append(at_least(f"Lasso, {name}, speed-up on skglm", speed_up, task.speed_up, "×"))
        found.append(at_most(f"Lasso, {name}, extra memory over the input's", ours["memory"] / ours["input"], 1, "×"))
    return found


def section(records: Records) -> str:
    return (
        "The data are simulated allele counts, in blocks of 20 markers whose neighbours are correlated at 0.9. One "
        "marker in a hundred has an effect, and together they explain half of the variance of y. The first three rows "
        "are centred and in float64, which makes them 0.64 GB and 4 GB. The last is fitted as it is, in 2 GB, with an "
        "intercept; skglm would need a copy of 16 GB. The residual is the duality gap over the objective, from the "
        "coefficients alone.\n\n" + peer_table(records, "nonzeros", "scans", "krylov_steps", "memory")
    )
