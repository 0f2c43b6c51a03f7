"""Large generated problems and public ones, solved matrix-free and measured in products."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable
from dataclasses import fields as fields_of
from functools import partial
from typing import Any

import gpusocp

from ..conic import OURS_MATRIX_FREE as CG
from ..conic import checked_fields
from ..harness import measure
from ..large_problems import KINDS, make
from ..peers import PEERS, PeerForm
from ..records import (
    OURS,
    TOLERANCE,
    Case,
    Records,
    Target,
    at_least,
    at_most,
    data_folder,
    largest,
    outcome,
    table,
)
from ..released import RELEASED, released_package

TITLE = "Large problems, matrix-free"
QUESTION = "When a problem is too large to factor, how does it compare with SCS and Clarabel?"
MOST_PRODUCTS = {
    "sqrt_lasso": 500,
    "group_lasso": 800,
    "svm": 1200,
    "clustering": 5000,
    "planted": 15000,
    "volume_denoising": 12000,
}
PUBLIC = ("nb", "nb_L1", "qssp30", "sched_50_50_scaled")
GROWN = list(MOST_PRODUCTS)[:4]
# The sizes at which the rivals run. Ten times `clustering` takes over a minute for each solver.
COMPARED = dict.fromkeys(GROWN, 10) | {"clustering": 1}
# These take so few products that the set-up and the checks are a visible part of their time.
SHORT_SOLVES = ("sqrt_lasso", "group_lasso", "portfolio")
SEEDS = range(3)
ROUGH = 1e-4
DIRECT = "gpusocp direct"
RELEASED_DEFAULT = f"{RELEASED}, default settings"
LINEAR_SOLVERS = {CG: "cg", DIRECT: "direct", OURS: "auto", RELEASED: "cg", RELEASED_DEFAULT: "auto"}
RIVALS = {
    "SCS direct": PEERS["SCS"],
    "SCS indirect": partial(PEERS["SCS"], linear_solver="cpu_indirect"),
    "Clarabel": PEERS["Clarabel"],
}
LIMIT = 240.0
SHORT_LIMIT = 5.0
PATIENCE = 1.1  # it only matters who is first


def tolerance(kind: str) -> float:
    return 1e-5 if kind == "volume_denoising" else TOLERANCE


def label(kind: str, size: float = 1, seed: int = 0, tol: float | None = None) -> str:
    return f"{kind}, size {size}, seed {seed}, {tol or tolerance(kind):.0e}"


def _solve_ours(problem: Any, solver: str, tol: float, limit: float) -> dict[str, Any]:
    """Time the current or the released gpusocp on a problem, after loading its compiled kernels."""
    package = released_package() if solver.startswith(RELEASED) else gpusocp

    def in_own_classes(given: Any) -> Any:
        if package is gpusocp:
            return given
        cones = package.Cones(**{field.name: getattr(given.cones, field.name) for field in fields_of(package.Cones)})
        if isinstance(given, gpusocp.StandardProblem):
            return package.StandardProblem(given.c, given.A, given.b, cones, given.H)
        return package.Problem(given.q, given.A, given.b, cones, given.P)

    settings = {"backend": "numba", "linear_solver": LINEAR_SOLVERS[solver]}
    for kind in ("sqrt_lasso", "clustering"):  # to load the compiled kernels
        for linear_solver in {"cg", LINEAR_SOLVERS[solver]}:
            package.solve(in_own_classes(make(kind, 0.02)), tol=ROUGH, backend="numba", linear_solver=linear_solver)
    converted = in_own_classes(problem)
    answer, fields = measure(lambda: package.solve(converted, tol=tol, time_limit=limit, **settings))
    return fields | checked_fields(problem, answer) | {"products": getattr(answer, "products", math.nan)}


def solve_generated(kind: str, size: float, seed: int, solver: str, tol: float, limit: float) -> dict[str, Any]:
    problem = make(kind, size, seed)
    if solver not in RIVALS:
        return _solve_ours(problem, solver, tol, limit)
    form = PeerForm(problem)
    answer, fields = measure(RIVALS[solver](form, limit, tol))
    return fields | checked_fields(problem, form.restore(answer))


def solve_file(name: str, solver: str, limit: float) -> dict[str, Any]:
    return _solve_ours(gpusocp.read(data_folder() / name), solver, TOLERANCE, limit)


def _case(kind: str, solver: str, size: float = 1, seed: int = 0, tol: float = 0.0, limit: float = LIMIT) -> Case:
    arguments = kind, size, seed, solver, tol or tolerance(kind), limit
    patience = PATIENCE if solver in (DIRECT, *RIVALS) else math.inf
    return Case(label(kind, size, seed, tol), solver, solve_generated, arguments, limit, patience=patience)


def _file_case(name: str, limit: float, solver: str = CG) -> Case:
    return Case(name.partition(".")[0], solver, solve_file, (name, solver, limit), limit, needs=name)


def _compared(tol: float) -> list[str]:
    return [label(kind, size, tol=tol) for kind, size in COMPARED.items()]


def cases(quick: bool) -> list[Case]:
    if quick:
        return [_case("svm", CG, 0.02)]
    infeasible = sorted(path.name for path in (data_folder() / "infeasible").glob("*.mat"))
    return [
        *(_case(kind, CG, seed=seed) for kind in KINDS for seed in (SEEDS if kind in MOST_PRODUCTS else [0])),
        *(_case(kind, RELEASED) for kind in KINDS),
        *(_case(kind, solver) for kind in MOST_PRODUCTS for solver in (OURS, DIRECT)),
        *(_case(kind, CG, 10) for kind in GROWN),
        *(_case(kind, solver, 10) for kind in SHORT_SOLVES for solver in (OURS, RELEASED_DEFAULT)),
        *(_case(kind, solver, size, tol=ROUGH) for kind, size in COMPARED.items() for solver in (CG, *RIVALS)),
        *(_case(kind, rival, size) for kind, size in COMPARED.items() for rival in RIVALS),
        *(_file_case(f"dimacs/{name}.mat.gz", LIMIT, solver) for name in PUBLIC for solver in (CG, RELEASED)),
        *(_file_case(f"infeasible/{name}", SHORT_LIMIT) for name in infeasible),
    ]


def _if_optimal(records: Records, problem: str, key: str = "products", solver: str = CG) -> float:
    record = records.find(problem, solver)
    return record[key] if record["status"] == "optimal" else math.nan


def _geometric_mean(values: Iterable[float]) -> float:
    return math.exp(statistics.fmean(map(math.log, values)))


def targets(records: Records) -> list[Target]:
    ours = partial(_if_optimal, records)
    found = [
        at_most(
            f"Matrix-free `{kind}`, products, worst seed", largest(ours(label(kind, seed=s)) for s in SEEDS), most, ""
        )
        for kind, most in MOST_PRODUCTS.items()
    ]
    ratios = [ours(f"dimacs/{name}") / ours(f"dimacs/{name}", solver=RELEASED) for name in PUBLIC]
    for key in ("products", "seconds"):
        worst = largest(ours(label(kind), key) / records.find(label(kind), RELEASED)[key] for kind in KINDS)
        found.append(at_most(f"Matrix-free, {key} against {RELEASED}, worst of {len(KINDS)}", worst, 1.1, "×"))
    for name in (label(kind, 10) for kind in SHORT_SOLVES):
        ratio = ours(name, "seconds", OURS) / records.find(name, RELEASED_DEFAULT)["seconds"]
        found.append(at_most(f"Default settings, {name}, time against {RELEASED}", ratio, 0.65, "×"))
    growth = {
        key: largest(ours(label(kind, 10), key) / ours(label(kind), key) for kind in GROWN)
        for key in ("products", "memory")
    }
    found += [
        at_most(f"Matrix-free DIMACS, products against {RELEASED}, geometric mean", _geometric_mean(ratios), 1.1, "×"),
        at_most("Matrix-free, size 10 against size 1, products, worst of 4", growth["products"], 2, "×"),
        at_most("Matrix-free, size 10 against size 1, memory, worst of 4", growth["memory"], 12, "×"),
    ]
    for tol in (ROUGH, TOLERANCE):
        names = _compared(tol)
        wins = sum(all(ours(name, "seconds") < records.find(name, r)["seconds"] for r in RIVALS) for name in names)
        found.append(at_least(f"Matrix-free, to {tol:.0e}: faster than SCS and Clarabel", wins, 4, " of 4"))
    excess = [
        ours(name, "seconds", OURS) / min(ours(name, "seconds"), ours(name, "seconds", DIRECT))  # min skips a later NaN
        for name in map(label, MOST_PRODUCTS)
    ]
    certificates = [record["certificate"] for record in records.of(CG, "infeasible/")]
    return [
        *found,
        at_most("Default settings against the better of `cg` and `direct`, worst of 6", largest(excess), 1.5, "×"),
        at_least("Infeasible LPs with `cg`, valid certificates", sum(c is True for c in certificates), 10, " of 15"),
    ]


def section(records: Records) -> str:
    rows = (
        [kind, size, f"{tol:.0e}", *(outcome(records.find(name, solver), tol) for solver in (CG, *RIVALS))]
        + [records.find(name, CG)[key] for key in ("products", "memory")]
        for kind in KINDS
        for size in (1, 10)
        for tol in (ROUGH, tolerance(kind))
        if (name := label(kind, size, tol=tol)) in records.of(CG).named("problem")
    )
    return (
        "The problems are in `benchmarks/large_problems.py`; at size 1 each has about 3e5 nonzeros. gpusocp runs with "
        '`linear_solver="cg"`, and the column of products is `result.products`. The peers are stopped soon after our '
        f"time. The public infeasible LPs also run matrix-free, for {SHORT_LIMIT:.0f} s each.\n\n"
        + table(["problem", "size", "tolerance", CG, *RIVALS, "products", "peak MB"], rows)
    )
