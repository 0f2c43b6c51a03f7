"""Problems written in CVXPY: large ones beside Clarabel, tiny ones beside CVXPY's own compilation, and re-solves."""

from __future__ import annotations

from typing import Any

import numpy as np

import gpusocp

from ..conic import time_solver
from ..harness import median_seconds
from ..records import OURS, TIME_LIMIT, Case, Records, Target, at_most, data_folder, figure, peer_table
from ..residuals import conic_residual, project

TITLE = "CVXPY models and warm starts"
QUESTION = "For a model written in CVXPY, is it worth leaving Clarabel, the default?"
SIZES = {"portfolio": 10_000, "robust_least_squares": 800, "total_variation": 160, "control": 5000}
TINY_MODELS = ("portfolio", "robust_least_squares")
TINY_SIZE = 20
WARM_ASSETS = 2000
CHANGE = 0.01
_WARM_FILE = "dimacs/nb_L2.mat.gz"
_WARM_NAMES = ("re-solve nb_L2", "re-solve portfolio")


def _build(model: str, size: int) -> Any:
    from .. import cvxpy_models

    return getattr(cvxpy_models, model)(size)


def _compile(model: Any) -> dict[str, Any]:
    from gpusocp.interfaces.cvxpy import GPUSOCP

    return model.get_problem_data(GPUSOCP())[0]


def _as_problem(data: dict[str, Any]) -> gpusocp.Problem:
    dims = data["dims"]
    cones = gpusocp.Cones(zero=dims.zero, nonneg=dims.nonneg, soc=dims.soc)
    return gpusocp.Problem(data["c"], data["A"], data["b"], cones, data.get("P"))


def solve_model(model: str, size: int, solver: str) -> dict[str, Any]:
    problem = _as_problem(_compile(_build(model, size)))
    return time_solver(problem, solver, TIME_LIMIT) | {"rows": problem.A.shape[0], "columns": problem.A.shape[1]}


def solve_tiny(model: str) -> dict[str, Any]:
    """Time the solve of a tiny model, and CVXPY's compilation of it."""
    runs = 21
    uncompiled = [_build(model, TINY_SIZE) for _ in range(runs + 1)]
    compilation = median_seconds(lambda: _compile(uncompiled.pop()), runs)
    data = _compile(_build(model, TINY_SIZE))
    result = gpusocp.solve(_as_problem(data))
    return {
        "status": str(result.status),
        "seconds": median_seconds(lambda: gpusocp.solve(_as_problem(data)), runs),
        "compilation": compilation,
        "residual": conic_residual(_as_problem(data), result.x, result.s, result.y),
    }


def _warm_fields(changed: Any, warm: gpusocp.Result) -> dict[str, Any]:
    """Return the record of a warm solve, with the Newton steps that a cold one takes on the same problem."""
    return {
        "status": str(warm.status),
        "seconds": warm.seconds,
        "warm": warm.newton_steps,
        "cold": gpusocp.solve(changed, method="alm").newton_steps,
        "residual": conic_residual(changed, warm.x, warm.s, warm.y),
    }


def resolve_file() -> dict[str, Any]:
    """Solve a public problem again after a small change in its cost."""
    problem: Any = gpusocp.read(data_folder() / _WARM_FILE)
    solver = gpusocp.Solver(problem, method="alm")
    solver.solve()
    # A change within the dual cone keeps the problem bounded, which an arbitrary one does not.
    change = project(np.random.default_rng(0).standard_normal(len(problem.c)), problem.cones, dual=True)
    c = problem.c + CHANGE * np.linalg.norm(problem.c) / np.linalg.norm(change) * change
    solver.update(c=c)
    return _warm_fields(gpusocp.StandardProblem(c, problem.A, problem.b, problem.cones), solver.solve())


def resolve_portfolio(assets: int) -> dict[str, Any]:
    """Solve a CVXPY portfolio again after a small change in its returns."""
    import cvxpy as cp

    from gpusocp.interfaces.cvxpy import GPUSOCP

    base = _build("portfolio", assets)
    (weights,) = base.variables()
    return_change = cp.Parameter(assets, value=np.zeros(assets))
    model = cp.Problem(cp.Maximize(base.objective.expr + return_change @ weights), base.constraints)
    model.solve(solver=GPUSOCP(method="alm"))
    return_change.value = CHANGE * np.random.default_rng(1).standard_normal(assets)  # the returns are standard normal
    model.solve(solver=GPUSOCP(method="alm"), warm_start=True)
    warm: Any = model.solver_stats.extra_stats
    return _warm_fields(_as_problem(_compile(model)), warm)


def cases(quick: bool) -> list[Case]:
    sizes = {"control": 10} if quick else SIZES
    return [
        *(
            Case(name, solver, solve_model, (name, sizes[name], solver))
            for name in sizes
            for solver in (OURS, "Clarabel")
        ),
        *(Case(f"tiny {model}", OURS, solve_tiny, (model,)) for model in TINY_MODELS),
        Case(_WARM_NAMES[0], OURS, resolve_file, needs=_WARM_FILE),
        Case(_WARM_NAMES[1], OURS, resolve_portfolio, (50 if quick else WARM_ASSETS,)),
    ]


def targets(records: Records) -> list[Target]:
    found = []
    for model in SIZES:
        ratio = records.find(model).if_solved() / records.find(model, "Clarabel")["seconds"]
        found.append(at_most(f"CVXPY `{model}`, time against Clarabel's", ratio, 2, "×"))
    for model in TINY_MODELS:
        tiny = records.find(f"tiny {model}")
        subject = f"`{model}` in {TINY_SIZE} variables, time against CVXPY's compilation"
        found.append(at_most(subject, tiny.if_solved() / tiny["compilation"], 1, "×"))
    for record in map(records.find, _WARM_NAMES):
        subject = f"Warm {record['problem']}, Newton steps against cold"
        found.append(at_most(subject, record.if_solved("warm") / record["cold"], 0.5, "×"))
    return found


def section(records: Records) -> str:
    tiny = [
        f"the {r['problem']} takes {figure(1000 * r['seconds'])} ms to solve and {figure(1000 * r['compilation'])} ms "
        "for CVXPY to compile"
        for r in records.of(OURS, "tiny")
    ]
    warm = [f"{figure(r['warm'])} against {figure(r['cold'])} ({r['problem']})" for r in records.of(OURS, "re-solve")]
    return (
        "The models are in `benchmarks/cvxpy_models.py`. Both solvers are timed on the data that CVXPY compiles.\n\n"
        + peer_table((record for record in records if record["problem"] in SIZES), "rows", "columns", "memory")
        + f'\n\nIn {TINY_SIZE} variables, {", and ".join(tiny)}. With `method="alm"`, after a random {CHANGE:.0%} '
        f"change in the linear cost, a warm start's Newton steps against a cold one's are {' and '.join(warm)}."
    )
