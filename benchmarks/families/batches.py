"""Batches of small portfolio problems, and the cost of a gradient beside that of its solve."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusocp
from gpusocp import Cones, Problem

from .. import large_problems
from ..harness import measure
from ..peers import PEERS, PeerForm
from ..records import OURS, TIME_LIMIT, TOLERANCE, Case, Records, Target, at_most, data_folder, figure, peer_table
from ..residuals import conic_residual

TITLE = "Batches and gradients"
QUESTION = "Are many small problems faster together than in a loop, and what does a gradient add to a solve?"
COUNT = 1000
ASSETS = (10, 50)
CLARABEL = "Clarabel, in a loop"
MOREAU = "Moreau, batched"
NQL60 = "gradient of nql60"
SVM = "gradient of svm, cg"
RISK = 1.5  # the bound on the risk, relative to that of equal weights

Batch = tuple[np.ndarray, np.ndarray, np.ndarray, Cones]
Answers = tuple[set[str], Any, Any, Any]  # the statuses that occur, then x, s and y


def portfolios(count: int, assets: int) -> Batch:
    """The best long-only return within a bound on the risk. Each problem has its own returns and dense risk factor."""
    rng = np.random.default_rng(assets)
    factors = rng.standard_normal((count, assets, assets)) / np.sqrt(assets)
    A = np.zeros((count, 2 * assets + 2, assets))
    b = np.zeros((count, 2 * assets + 2))
    A[:, 0] = 1.0
    A[:, 1 : assets + 1] = -np.eye(assets)
    A[:, assets + 2 :] = -factors
    b[:, 0] = 1.0
    b[:, assets + 1] = RISK * np.linalg.norm(factors.mean(axis=2), axis=1)
    return -rng.standard_normal((count, assets)), A, b, Cones(zero=1, nonneg=assets, soc=[assets + 1])


def _ours(q: np.ndarray, A: np.ndarray, b: np.ndarray, cones: Cones) -> Callable[[], Answers]:
    """Prepare a batch, and return the function to time. `_clarabel` and `_moreau` do the same for the peers."""
    gpusocp.solve_batch(q[:9], A[:9], b[:9], cones, backend="numba")  # loads the compiled kernels

    def run() -> Answers:
        results = gpusocp.solve_batch(q, A, b, cones)
        return set(results.status), results.x, results.s, results.y

    return run


def _clarabel(q: np.ndarray, A: np.ndarray, b: np.ndarray, cones: Cones) -> Callable[[], Answers]:
    runs = [PEERS["Clarabel"](PeerForm(Problem(*data, cones)), TIME_LIMIT) for data in zip(q, A, b, strict=True)]

    def run() -> Answers:
        statuses, x, s, y = zip(*(one() for one in runs), strict=True)
        return set(statuses), x, s, y

    return run


def _moreau(q: np.ndarray, A: np.ndarray, b: np.ndarray, cones: Cones) -> Callable[[], Answers]:
    import moreau

    count, rows, columns = A.shape
    pattern = sp.csr_array(A[0])
    layout = moreau.Cones(num_zero_cones=cones.zero, num_nonneg_cones=cones.nonneg, so_cone_dims=cones.soc.tolist())
    tolerances = moreau.IPMSettings(tol_feas=TOLERANCE, tol_gap_abs=TOLERANCE, tol_gap_rel=TOLERANCE)
    settings = moreau.Settings(device="cpu", batch_size=count, verbose=False, ipm_settings=tolerances)
    no_P = (np.zeros(columns + 1, int), np.zeros(0, int))
    values = np.ascontiguousarray(A[:, A[0] != 0])

    def run() -> Answers:
        solver = moreau.CompiledSolver(columns, rows, *no_P, pattern.indptr, pattern.indices, layout, settings)
        solver.setup(np.zeros((count, 0)), values)
        solution = solver.solve(q, b)
        return {status.name for status in solver.info.status}, solution.x, solution.s, solution.z

    return run


SOLVERS = {OURS: _ours, CLARABEL: _clarabel, MOREAU: _moreau}


def solve_portfolios(count: int, assets: int, solver: str) -> dict[str, Any]:
    """Time one solver on a batch, and record its worst recomputed residual."""
    q, A, b, cones = portfolios(count, assets)
    (statuses, *vectors), fields = measure(SOLVERS[solver](q, A, b, cones))
    points = zip(*map(np.asarray, vectors), strict=True)
    residuals = np.array([conic_residual(Problem(q[i], A[i], b[i], cones), *point) for i, point in enumerate(points)])
    solved = int((residuals < TOLERANCE).sum())
    return fields | {"status": ", ".join(sorted(statuses)), "residual": float(residuals.max()), "to 1e-8": solved}


def solve_tenfold(count: int, assets: int) -> dict[str, Any]:
    """Time a batch, and also the same problems as ten smaller batches.

    The two runs last about as long, so changes in the machine's speed affect both alike.
    """
    fields = solve_portfolios(count, assets, OURS)
    *data, cones = portfolios(count, assets)
    tenths = list(zip(*(np.split(part, 10) for part in data), strict=True))
    _, apart = measure(lambda: [gpusocp.solve_batch(q, A, b, cones) for q, A, b in tenths])
    return fields | {"a tenth, s": apart["seconds"] / 10}


def time_gradient(source: str, size: float, linear_solver: str) -> dict[str, Any]:
    """Time a solve and then its gradient. `source` names a generated problem or a public file."""
    is_generated = source in large_problems.KINDS
    problem = large_problems.make(source, size) if is_generated else gpusocp.read(data_folder() / source)
    result, solve_fields = measure(lambda: gpusocp.solve(problem, linear_solver=linear_solver))
    dx = np.random.default_rng(0).standard_normal(len(result.x))
    grads, fields = measure(lambda: gpusocp.gradients(problem, result, dx, linear_solver=linear_solver), min_runs=2)
    return fields | {
        "status": str(result.status),
        "residual": conic_residual(problem, result.x, result.s, result.y),
        "solve, s": solve_fields["seconds"],
        "krylov_steps": grads.krylov_steps,
        "differentiable": "yes" if grads.differentiable else "no",
    }


def _name(count: int, assets: int) -> str:
    return f"{count} portfolios of {assets}"


def cases(quick: bool) -> list[Case]:
    if quick:
        batch = Case(_name(20, 5), OURS, solve_tenfold, (20, 5))
        return [batch, Case(SVM, OURS, time_gradient, ("svm", 0.01, "cg"))]
    runs = [(COUNT, assets, solver) for assets in ASSETS for solver in SOLVERS]
    return [
        *(Case(_name(*run[:2]), run[2], solve_portfolios, run) for run in runs),
        *(
            Case(_name(10 * COUNT, assets), OURS, solve_tenfold, (10 * COUNT, assets), is_long=assets > 10)
            for assets in ASSETS
        ),
        Case(NQL60, OURS, time_gradient, ("dimacs/nql60.mat.gz", 1.0, "auto"), needs="dimacs/nql60.mat.gz"),
        Case(SVM, OURS, time_gradient, ("svm", 1.0, "cg")),
    ]


def targets(records: Records) -> list[Target]:
    found = []
    for assets in ASSETS:
        name = _name(COUNT, assets)
        tenfold = records.find(_name(10 * COUNT, assets))
        ratio = records.find(name).if_solved() / records.find(name, CLARABEL)["seconds"]
        growth = tenfold.if_solved() / tenfold["a tenth, s"]
        found.append(at_most(f"{name}, all to 1e-8, time against a loop over Clarabel", ratio, 1, "×"))
        found.append(at_most(f"{_name(10 * COUNT, assets)}, time against {COUNT}", growth, 11, "×"))
    for name in (NQL60, SVM):
        record = records.find(name)
        found.append(at_most(f"The {name}, time against its solve", record.if_solved() / record["solve, s"], 0.5, "×"))
    return found


def section(records: Records) -> str:
    gradients = records.of(OURS, "gradient")
    costs = [
        f"the {record['problem']} takes {figure(record['seconds'], ' s')} "
        f"after a solve of {figure(record['solve, s'], ' s')}"
        for record in gradients
    ]
    return (
        "Each problem maximises the return of a long-only portfolio under a bound on its risk, and has its own returns "
        "and dense risk factor. The residual is the worst of the batch. Times include set-up and our checks on the "
        "data, but not the conversion of the data for a peer."
        f"\n\n{peer_table((record for record in records if record not in gradients), 'memory')}\n\n"
        f"For a random dx, and with its set-up, {', and '.join(costs)}."
    )
