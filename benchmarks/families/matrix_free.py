"""Large generated problems and public ones, solved matrix-free and measured in products."""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable
from functools import partial
from typing import Any

import gpusocp

from ..conic import OURS_MATRIX_FREE as CG
from ..conic import judged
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
    figure,
    largest,
    outcome,
    table,
)
from ..released import COMMIT, RELEASED, released_package

TITLE = "Large problems, matrix-free"
MOST_PRODUCTS = {
    "sqrt_lasso": 500,
    "group_lasso": 800,
    "svm": 1200,
    "clustering": 5000,
    "planted": 15000,
    "volume_denoising": 12000,
}
RELEASED_PRODUCTS = {"nb": 6907, "nb_L1": 13357, "qssp30": 163920, "sched_50_50_scaled": 2166}
TIMED, GROWN = list(MOST_PRODUCTS)[:5], list(MOST_PRODUCTS)[:4]
SEEDS, SIZES, ROUGH = range(3), (1, 10), 1e-4
DIRECT = "gpusocp direct"
LINEAR_SOLVERS = {CG: "cg", DIRECT: "direct", OURS: "auto", RELEASED: "cg"}
RIVALS = {
    "SCS direct": PEERS["SCS"],
    "SCS indirect": partial(PEERS["SCS"], linear_solver="cpu_indirect"),
    "Clarabel": PEERS["Clarabel"],
}
LIMIT, SHORT_LIMIT = 120.0, 10.0


def tolerance(kind: str) -> float:
    return 1e-5 if kind == "volume_denoising" else TOLERANCE


def label(kind: str, size: float = 1, seed: int = 0, tol: float | None = None) -> str:
    return f"{kind}, size {size}, seed {seed}, {tol or tolerance(kind):.0e}"


def _solve_ours(problem: Any, solver: str, tol: float, limit: float) -> dict[str, Any]:
    package = released_package() if solver == RELEASED else gpusocp

    def restated(given: Any) -> Any:
        cones = package.Cones(**vars(given.cones))
        return given if package is gpusocp else package.Problem(given.q, given.A, given.b, cones, given.P)

    settings = {"backend": "numba", "linear_solver": LINEAR_SOLVERS[solver]}
    for kind in ("sqrt_lasso", "clustering"):
        package.solve(restated(make(kind, 0.02)), tol=ROUGH, **settings)  # loads the compiled kernels
    stated = restated(problem)
    answer, fields = measure(lambda: package.solve(stated, tol=tol, time_limit=limit, **settings))
    return fields | judged(problem, answer) | {"products": getattr(answer, "products", math.nan)}


def solve_generated(kind: str, size: float, seed: int, solver: str, tol: float, limit: float) -> dict[str, Any]:
    problem = make(kind, size, seed)
    if solver not in RIVALS:
        return _solve_ours(problem, solver, tol, limit)
    form = PeerForm(problem)
    answer, fields = measure(RIVALS[solver](form, limit, tol))
    return fields | judged(problem, form.restore(answer))


def solve_file(name: str, limit: float) -> dict[str, Any]:
    return _solve_ours(gpusocp.read(data_folder() / name), CG, TOLERANCE, limit)


def _case(kind: str, solver: str, size: float = 1, seed: int = 0, tol: float = 0.0, limit: float = LIMIT) -> Case:
    arguments = kind, size, seed, solver, tol or tolerance(kind), limit
    return Case(label(kind, size, seed, tol), solver, solve_generated, arguments, limit)


def _file_case(name: str, limit: float) -> Case:
    return Case(name.partition(".")[0], CG, solve_file, (name, limit), limit, needs=name)


def _rival_limit(kind: str, size: float, tol: float) -> float:
    """Short, since the target only asks who is first."""
    return {1: 5.0, 10: {ROUGH: 25.0, TOLERANCE: 85.0}[tol] if kind == "clustering" else 12.0}[size]


def cases(quick: bool) -> list[Case]:
    if quick:
        return [_case("svm", CG, 0.02)]
    compared = [(kind, size, tol) for kind in GROWN for size in SIZES for tol in (ROUGH, TOLERANCE)]
    infeasible = sorted(path.name for path in (data_folder() / "infeasible").glob("*.mat"))
    return [
        *(_case(kind, CG, seed=seed) for kind in KINDS for seed in SEEDS),
        *(_case(kind, RELEASED) for kind in TIMED),
        *(_case(kind, OURS) for kind in MOST_PRODUCTS),
        *(_case(kind, DIRECT, limit=SHORT_LIMIT * (2 if kind == "volume_denoising" else 1)) for kind in MOST_PRODUCTS),
        *(_case(kind, CG, size, tol=tol) for kind, size, tol in compared if (size, tol) != (1, TOLERANCE)),
        *(_case(k, rival, size, 0, tol, _rival_limit(k, size, tol)) for k, size, tol in compared for rival in RIVALS),
        *(_file_case(f"dimacs/{name}.mat.gz", LIMIT) for name in RELEASED_PRODUCTS),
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
    shares = [ours(f"dimacs/{name}") / products for name, products in RELEASED_PRODUCTS.items()]
    gains = [records.find(label(kind), RELEASED)["seconds"] / ours(label(kind), "seconds") for kind in TIMED]
    growth = {
        key: largest(ours(label(kind, 10), key) / ours(label(kind), key) for kind in GROWN)
        for key in ("products", "memory")
    }
    found += [
        at_most(f"Matrix-free DIMACS, products against {COMMIT}, worst of 4", largest(shares), 1, "×"),
        at_most(f"Matrix-free DIMACS, products against {COMMIT}, geometric mean", _geometric_mean(shares), 0.5, "×"),
        at_least(f"Matrix-free, speed-up on {COMMIT}, geometric mean of 5", _geometric_mean(gains), 2.5, "×"),
        at_most("Matrix-free, size 10 against size 1, products, worst of 4", growth["products"], 2, "×"),
        at_most("Matrix-free, size 10 against size 1, memory, worst of 4", growth["memory"], 12, "×"),
    ]
    for tol in (ROUGH, TOLERANCE):
        names = [label(kind, 10, tol=tol) for kind in GROWN]
        wins = sum(all(ours(name, "seconds") < records.find(name, r)["seconds"] for r in RIVALS) for name in names)
        found.append(at_least(f"Matrix-free, size 10, to {tol:.0e}: faster than SCS and Clarabel", wins, 4, " of 4"))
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
    ours = partial(_if_optimal, records)
    by_kind = table(
        ["problem", "products, by seed", "`cg`", f"`cg` at {COMMIT}", "`direct`", "default"],
        (
            [kind, ", ".join(figure(ours(label(kind, seed=seed))) for seed in SEEDS)]
            + [outcome(records.find(label(kind), solver), tolerance(kind)) for solver in (CG, RELEASED, DIRECT, OURS)]
            for kind in KINDS
        ),
    )
    by_size = table(
        ["problem", "size", "tolerance", "products", "peak MB", CG, *RIVALS],
        (
            [kind, size, f"{tol:.0e}", ours(name := label(kind, size, tol=tol)), ours(name, "memory")]
            + [outcome(records.find(name, solver), tol) for solver in (CG, *RIVALS)]
            for kind in GROWN
            for size in SIZES
            for tol in (ROUGH, TOLERANCE)
        ),
    )
    public = table(
        ["DIMACS", "products", f"at {COMMIT}"], ([n, ours(f"dimacs/{n}"), old] for n, old in RELEASED_PRODUCTS.items())
    )
    unproved = [r["problem"].partition("/")[2] for r in records.of(CG, "infeasible/") if r["certificate"] is not True]
    return (
        "The problems are in `benchmarks/large_problems.py`; at size 1 each has about 3e5 nonzeros. Products are "
        '`result.products` with `linear_solver="cg"`, until `optimal` at 1e-8, or at 1e-5 for `volume_denoising`. '
        f"Times are for seed 0. {COMMIT} is the last release; its products were counted once, not in this run.\n\n"
        f"{by_kind}\n\nBeside the peers, which get 5 s at size 1 and 12 s at size 10 (on `clustering`, 25 and 85 s):"
        f"\n\n{by_size}\n\n{public}\n\n"
        f"The infeasible LPs with no certificate from `cg` within {SHORT_LIMIT:.0f} s: {', '.join(unproved) or 'none'}."
    )
