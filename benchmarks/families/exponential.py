"""Exponential and power cones: public files, large models solved matrix-free, and the projection itself."""

from __future__ import annotations

import math
import statistics
from typing import Any

import numpy as np
import scipy.sparse as sp

import gpusocp
from gpusocp.backends import get_backend
from gpusocp.cones import layout_of

from ..conic import OURS_MATRIX_FREE, checked_fields, time_solver
from ..exponential_problems import MODELS
from ..harness import measure
from ..nonsymmetric import project_nonsymmetric
from ..peers import PeerForm
from ..records import OURS, Case, Records, Target, at_least, at_most, data_folder, figure, largest, peer_table
from .matrix_free import RIVALS

TITLE = "Exponential and power cones"
QUESTION = "Does gpusocp converge where Clarabel or SCS stalls, and how fast is it?"
FOLDER = "exp_pow/"
FILE_LIMIT = 20.0
SCS_PATIENCE = 3.0
# Files that Clarabel solves faster than this are left out of the mean, since our time on them is mostly Python's.
TIMED_SECONDS = 0.1
SIZE = 10
ROUGH = 1e-6
MODEL_LIMIT = 120.0
PATIENCE = 1.1
PROJECTED_CONES = 10**6
SCS_STEPS = 4
# SCS's set-up is slow, so it gets this fraction of the cones, and its time is scaled up.
SCS_FRACTION = 0.1
KINDS = ("exponential", "power")


def _cones(kind: str, count: int) -> gpusocp.Cones:
    exponents = np.random.default_rng(0).uniform(0.1, 0.9, count)
    return gpusocp.Cones(exp=count) if kind == "exponential" else gpusocp.Cones(power=exponents)


def solve_file(name: str, solver: str, limit: float) -> dict[str, Any]:
    problem = gpusocp.read(data_folder() / name)
    if solver == OURS:
        gpusocp.solve(problem, max_iter=2)  # loads the compiled kernels
    return time_solver(problem, solver, limit)


def solve_model(model: str, size: float, solver: str, limit: float) -> dict[str, Any]:
    """Time a generated model: matrix-free for gpusocp, and to the same rough tolerance for a peer."""
    problem = MODELS[model](size)
    if solver in RIVALS:
        form = PeerForm(problem)
        answer, fields = measure(RIVALS[solver](form, limit, ROUGH))
        return fields | checked_fields(problem, form.restore(answer))
    settings = {"backend": "numba", "linear_solver": "cg", "tol": ROUGH}
    gpusocp.solve(MODELS[model](0.02), **settings)  # loads the compiled kernels
    answer, fields = measure(lambda: gpusocp.solve(problem, time_limit=limit, **settings))
    return fields | checked_fields(problem, answer) | {"products": answer.products}


def project(kind: str, count: int, solver: str, limit: float) -> dict[str, Any]:
    """Time one projection of a random w onto `count` cones.

    SCS has no call for a projection alone. It reports the time spent on its cones, so it is given the problem of
    finding the nearest point to w.
    """
    count = int(SCS_FRACTION * count) if solver == "SCS" else count
    cones = _cones(kind, count)
    w = np.random.default_rng(1).standard_normal(3 * count)
    if solver == "SCS":
        import scs

        identity = sp.eye(len(w), format="csc")
        data = {"P": identity, "A": -identity, "b": 0.0 * w, "c": -w}
        listed = {"ep": cones.exp, "p": cones.power.tolist()}
        info = scs.solve(data, listed, verbose=False, max_iters=SCS_STEPS, acceleration_lookback=0)["info"]
        return {"status": "done", "seconds": 1e-3 * info["cone_time"] / info["iter"] / SCS_FRACTION}
    kernels = layout_of(cones).kernels_on(get_backend("numba"))
    out = np.empty(len(w))
    kernels.project(w, out)
    _, fields = measure(lambda: kernels.project(w, out))
    return fields | {"status": "done", "residual": abs(out - project_nonsymmetric(w, cones, dual=True)).max()}


def _model(model: str, size: float = SIZE) -> str:
    return f"{model}, size {size}"


def _model_case(model: str, size: float, solver: str) -> Case:
    patience = PATIENCE if solver in RIVALS else math.inf
    return Case(_model(model, size), solver, solve_model, (model, size, solver, MODEL_LIMIT), MODEL_LIMIT, "", patience)


def _file_case(name: str, solver: str) -> Case:
    patience = SCS_PATIENCE if solver == "SCS" else math.inf
    return Case(name.partition(".")[0], solver, solve_file, (name, solver, FILE_LIMIT), FILE_LIMIT, name, patience)


def cases(quick: bool) -> list[Case]:
    names = [FOLDER + path.name for path in sorted((data_folder() / FOLDER).glob("*.cbf.gz"))]
    if quick or not names:
        return [_file_case(f"{FOLDER}rijc782.cbf.gz", solver) for solver in (OURS, "Clarabel")]
    return [
        *(_file_case(name, solver) for name in names for solver in (OURS, "Clarabel", "SCS")),
        *(_model_case(model, 1, OURS_MATRIX_FREE) for model in MODELS),
        *(_model_case(model, SIZE, solver) for model in MODELS for solver in (OURS_MATRIX_FREE, *RIVALS)),
        *(
            Case(kind, solver, project, (kind, PROJECTED_CONES, solver, MODEL_LIMIT), MODEL_LIMIT)
            for kind in KINDS
            for solver in (OURS, "SCS")
        ),
    ]


def targets(records: Records) -> list[Target]:
    ours = records.of(OURS, FOLDER)
    theirs = records.of("Clarabel", FOLDER)
    right = sum((r["status"] == "optimal" and r.solved()) or r["certificate"] is True for r in ours)
    claimed = sum(r["status"] == "optimal" or "infeasible" in r["status"] for r in ours)
    timed = [r for r in theirs if r["status"] == "Solved" and r["seconds"] > TIMED_SECONDS]
    ratios = [records.find(r["problem"]).if_solved() / r["seconds"] for r in timed]
    mean = math.exp(statistics.fmean(map(math.log, ratios))) if ratios else math.nan
    found = [
        at_least("Exponential and power files, optimal or certified", right, 26, f" of {len(ours)}"),
        at_most("Exponential and power files, false statuses", claimed - right if ours else math.nan, 0, ""),
        at_most(f"Exponential and power files, time against Clarabel's, geometric mean of {len(timed)}", mean, 1, "×"),
    ]
    for model in MODELS:
        large, small = (records.find(_model(model, size), OURS_MATRIX_FREE) for size in (SIZE, 1))
        seconds = large["seconds"] if large.solved(ROUGH) else math.nan
        ratio = largest(seconds / records.find(_model(model), rival)["seconds"] for rival in RIVALS)
        found += [
            at_most(f"Matrix-free `{model}`, time against the fastest of SCS and Clarabel", ratio, 1, "×"),
            at_most(
                f"Matrix-free `{model}`, memory at size 10 against size 1", large["memory"] / small["memory"], 12, "×"
            ),
        ]
    ratios_to_scs = {kind: records.find(kind).if_solved() / records.find(kind, "SCS")["seconds"] for kind in KINDS}
    return found + [
        at_most(f"Projection on {kind} cones, against SCS's", ratio, 1, "×") for kind, ratio in ratios_to_scs.items()
    ]


def section(records: Records) -> str:
    models = [record for record in records if record["problem"] in map(_model, MODELS)]
    projections = " and ".join(
        f"{figure(records.find(kind)['seconds'], ' s')} for {kind} cones "
        f"(SCS: {figure(records.find(kind, 'SCS')['seconds'], ' s')})"
        for kind in KINDS
    )
    return (
        f"These problems are from CBLIB. The time limit of SCS is about {SCS_PATIENCE:.0f} times our time.\n\n"
        + peer_table((record for record in records if record["problem"].startswith(FOLDER)), "newton_steps")
        + "\n\nThe models of `benchmarks/exponential_problems.py` have about 3e6 nonzeros, and are solved matrix-free "
        f"to {ROUGH:.0e}. The peers are stopped soon after our time. A million projections take {projections}.\n\n"
        + peer_table(models, "products", "memory", tolerance=ROUGH)
    )
