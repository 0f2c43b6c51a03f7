"""The Lassos away from the easy cases: many nonzeros, paths, groups and a huge sparse design."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

import gpusocp

from ..harness import measure
from ..records import KILLED, OURS, Case, Record, Records, Target, at_least, at_most, peer_table
from ..released import RELEASED, released_package
from .lasso_designs import correlated, labelled, monomials, uniform_sparse, word_counts
from .lasso_gaps import relative_gap

TITLE = "Lasso with many nonzeros"
QUESTION = "With many nonzeros, along a path or with groups, how does the Lasso compare with coordinate descent?"
CELER, SKGLM, SKLEARN = PEERS = "celer", "skglm", "scikit-learn"
DEFAULT = ", default tolerance"
# A peer's time counts where its recomputed gap is below this.
PEER_GAP = 1e-7
PATH_RANGE = 100
PATIENCE = 2.5  # enough to show the speed-ups that the targets ask for
WARM_UP_SIDE = 200


class Task(NamedTuple):
    """A Lasso or a path to time, with the peers that it is compared with."""

    data: Callable[[], tuple[Any, np.ndarray]]
    divisor: float  # of α_max, for the last α
    peers: tuple[str, ...]
    limit: float  # seconds for a peer, which keeps the family short
    count: int = 1  # values of α
    group_size: int = 1
    square_root: bool = False
    needs: str = ""


def _real(name: str, divisor: float, peers: tuple[str, ...], count: int = 1) -> Task:
    return Task(partial(labelled, name, name == "BASEHOCK"), divisor, peers, 5, count, needs=f"features/{name}.mat")


_SETS = "ALLAML", "BASEHOCK", "COIL20"
REAL = {f"{name}, α_max/{divisor}": _real(name, divisor, (CELER, SKGLM)) for name in _SETS for divisor in (20, 100)}
REAL_PATHS = {f"{name} path": _real(name, PATH_RANGE, (CELER, SKGLM), 100) for name in _SETS}
_DENSE = partial(correlated, 1000, 20_000, 0.6)
_WORDS = partial(word_counts, 20_000, 50_000, 75)
SINGLE = {
    "dense, α_max/10": Task(_DENSE, 10, PEERS, 3),
    "dense, α_max/100": Task(_DENSE, 100, PEERS, 5),
    "dense, α_max/1000": Task(_DENSE, 1000, PEERS, 8),
    "correlated, α_max/100": Task(partial(correlated, 1000, 10_000, 0.99), 100, PEERS, 4),
    **{f"sparse, α_max/{divisor}": Task(_WORDS, divisor, PEERS, 4) for divisor in (10, 100, 1000)},
}
PATHS = {
    "dense path": Task(_DENSE, PATH_RANGE, (CELER,), 15, 100),
    "sparse path": Task(_WORDS, PATH_RANGE, (CELER,), 5, 100),
}
TALL_PATHS = {
    f"path, {rows} × {columns}": Task(partial(correlated, rows, columns, 0.6), PATH_RANGE, (SKLEARN,), 5, 100)
    for rows, columns in ((20_000, 500), (200_000, 50))
}
SINCE_RELEASE = {
    "housing, α_max/10000": Task(
        partial(monomials, "housing", 7), 1e4, (RELEASED,), 15, needs="regression/housing_scale"
    ),
    "triazines, α_max/10000": Task(
        partial(monomials, "triazines", 4), 1e4, (RELEASED,), 25, needs="regression/triazines_scale"
    ),
    "square-root path": Task(partial(correlated, 2000, 5000, 0.6), PATH_RANGE, (RELEASED,), 50, 30, square_root=True),
}
HUGE = "huge sparse, α_max/10"
GROUPS = "groups of 10, α_max/20"
TASKS = {
    **REAL,
    **REAL_PATHS,
    **SINCE_RELEASE,
    **SINGLE,
    **PATHS,
    **TALL_PATHS,
    HUGE: Task(partial(uniform_sparse, 150_000, 2_500_000, 15), 10, (CELER,), 45),
    GROUPS: Task(_DENSE, 20, (CELER, SKGLM), 8, group_size=10),
}
QUICK_TASKS = {
    "dense path": Task(partial(correlated, 40, 200, 0.6), 10, (CELER,), 60, 3),
    HUGE: Task(partial(uniform_sparse, 100, 1000, 5), 10, (SKLEARN,), 60),
    GROUPS: Task(partial(correlated, 40, 200, 0.6), 20, (), 60, group_size=10),
}


def _ours(package: Any, task: Task, X: Any, y: np.ndarray, alphas: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Solve a task with this version of gpusocp.

    Return the coefficients, a row for each α, and the fields to record.
    """
    options = {"groups": task.group_size} if task.group_size > 1 else {}
    if task.count == 1:
        results = [package.lasso(X, y, alphas[0], **options)]
        coefs = results[0].coef[None]
    else:
        results = (package.sqrt_lasso_path if task.square_root else package.lasso_path)(X, y, alphas)
        coefs = results.coefs
    counts = {key: sum(getattr(result, key) for result in results) for key in ("scans", "newton_steps")}
    return coefs, counts | {"status": ", ".join(sorted({str(result.status) for result in results}))}


def _peer(solver: str, task: Task, X: Any, y: np.ndarray, alphas: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Solve a task with celer, skglm or scikit-learn, and return the same as `_ours`.

    All three divide the loss by the number of rows. Their tolerances are set to aim at a relative gap of 1e-7.
    """
    name = solver.removesuffix(DEFAULT)
    scaled = alphas / len(y)
    grouping = (task.group_size,) if task.group_size > 1 else ()
    # skglm bounds the error in X'u. The others bound the gap over ‖y‖², which exceeds the objective.
    tol = PEER_GAP * (scaled[-1] if name == SKGLM else min(1.0, 2 / task.divisor))
    settings = {} if solver.endswith(DEFAULT) else {"tol": tol, "max_iter": 100_000 if name == SKLEARN else 1000}
    library = import_module("sklearn.linear_model" if name == SKLEARN else name)
    if task.count > 1 and name == SKGLM:
        return library.Lasso(fit_intercept=False, **settings).path(X, y, scaled)[1].T, {"status": "done"}
    if task.count > 1:
        path = partial(library.celer_path, pb="lasso") if name == CELER else library.lasso_path
        return path(X, y, alphas=scaled, **settings)[1].T, {"status": "done"}
    model = (library.GroupLasso if grouping else library.Lasso)(
        *grouping, alpha=scaled[0], fit_intercept=False, **settings
    )
    return model.fit(X, y).coef_[None], {"status": "done"}


def _alphas(task: Task, X: Any, y: np.ndarray) -> np.ndarray:
    """Return the task's values of α, which fall geometrically and end at α_max/divisor."""
    largest = np.linalg.norm((X.T @ y).reshape(-1, task.group_size), axis=1).max()
    largest /= np.linalg.norm(y) if task.square_root else 1.0
    return largest / np.geomspace(task.divisor, 1.0, task.count)[::-1]


def _time(task: Task, solver: str, X: Any, y: np.ndarray) -> dict[str, Any]:
    """Compile on a corner of the data, time the task, and recompute the gap at up to three values of α."""
    alphas = _alphas(task, X, y)
    is_ours = solver in (OURS, RELEASED)
    fit = partial(_ours, gpusocp if solver == OURS else released_package()) if is_ours else partial(_peer, solver)
    corner = X[:, :WARM_UP_SIDE][: None if sp.issparse(X) else WARM_UP_SIDE]
    corner = corner if sp.issparse(X) else np.asfortranarray(corner)
    gentle = task._replace(divisor=3, count=min(task.count, 2))
    fit(gentle, corner, y[: corner.shape[0]], _alphas(gentle, corner, y[: corner.shape[0]]))  # compiles
    (coefs, remarks), fields = measure(lambda: fit(task, X, y, alphas))
    checked = sorted({len(alphas) // 3, 2 * len(alphas) // 3, len(alphas) - 1})
    values, gaps = zip(
        *(relative_gap(X, y, alphas[k], coefs[k], task.square_root, task.group_size) for k in checked), strict=True
    )
    size = sum(part.nbytes for part in (X.data, X.indices, X.indptr)) if sp.issparse(X) else X.nbytes
    quality = {"residual": max(gaps), "value": f"{values[-1]:.10g}", "nonzeros": int(np.count_nonzero(coefs[-1]))}
    return fields | remarks | quality | {"input": size / 1e6}


def solve(task: Task, solver: str) -> dict[str, Any]:
    return _time(task, solver, *task.data())


def cases(quick: bool) -> list[Case]:
    found = []
    for name, task in (QUICK_TASKS if quick else TASKS).items():
        defaults = [peer + DEFAULT for peer in task.peers if peer != RELEASED and not quick]
        found.append(Case(name, OURS, solve, (task, OURS), needs=task.needs))
        for peer in (*task.peers, *defaults):
            is_long = task.count > 1 and peer in (RELEASED, SKGLM + DEFAULT)
            found.append(Case(name, peer, solve, (task, peer), task.limit, task.needs, PATIENCE, is_long))
    return found


def _speed_up(records: Records, name: str, peers: tuple[str, ...] = ()) -> float:
    """Return our speed-up on the fastest peer that reached the gap or ran out of time, or else on the slowest."""
    runs = [records.find(name, peer + suffix) for peer in peers or TASKS[name].peers for suffix in ("", DEFAULT)]
    counted = [run["seconds"] for run in runs if run.solved(PEER_GAP) or run["status"] == KILLED]
    short = [run["seconds"] for run in runs if "residual" in run]
    return min(counted, default=max(short, default=math.nan)) / records.find(name).if_solved()


def targets(records: Records) -> list[Target]:
    singles = [_speed_up(records, name) for name in SINGLE]
    huge = records.find(HUGE)
    mean = math.nan if any(map(math.isnan, singles)) else statistics.geometric_mean(singles)

    def speed_ups(names: Any, peer: str, goal: float, peers: tuple[str, ...] = ()) -> list[Target]:
        ratios = {name: _speed_up(records, name, peers) for name in names}
        return [at_least(f"Lasso, {name}, speed-up on {peer}", ratio, goal, "×") for name, ratio in ratios.items()]

    return [
        *speed_ups(SINGLE, "the best peer", 1),
        at_least("Lasso, geometric mean of those speed-ups", mean, 2, "×"),
        *speed_ups([*REAL_PATHS, *PATHS, HUGE], CELER, 2, (CELER,)),
        at_most(f"Lasso, {HUGE}, extra memory over the input's size", huge["memory"] / huge["input"], 1, "×"),
        *(
            at_most(f"Lasso, {name}, time over {SKLEARN}'s", 1 / _speed_up(records, name), 1, "×")
            for name in TALL_PATHS
        ),
        *speed_ups(SINCE_RELEASE, f"{RELEASED}, allowing for noise", 0.9),
        *speed_ups([GROUPS], "celer and skglm", 1),
    ]


def _better_runs(records: Records) -> list[Record]:
    """Keep one record for each peer: the faster of its two tolerances that reached the gap."""

    def better(tight: Record) -> Record:
        loose = records.find(tight["problem"], tight["solver"] + DEFAULT)
        is_better = loose.solved(PEER_GAP) and not (tight.solved(PEER_GAP) and tight["seconds"] < loose["seconds"])
        return Record(loose, solver=tight["solver"]) if is_better else tight

    return [better(record) for record in records if not record["solver"].endswith(DEFAULT)]


def section(records: Records) -> str:
    return (
        "ALLAML (72 × 7129 gene expressions, Golub et al.), BASEHOCK (1993 × 4862 word counts of two newsgroups, "
        "sparse) and COIL20 (1440 × 1024 pixels, Columbia University) are taken from scikit-feature. Their y is 1 for "
        "half of the classes and −1 for the others, and y and the dense columns are centred. The dense designs are "
        "Gaussian, and each column has a correlation of 0.6 with the one before. They are 1000 × 20000 unless a size "
        'is given, and 2000 × 5000 for the square-root path, which ends in an exact fit. "correlated" is 1000 × 10000 '
        'with a correlation of 0.99. "sparse" is 20000 × 50000 with 75 uniform entries in each row, which fall in '
        'column j with a probability proportional to 1/(j + 10). These designs have 100 true coefficients. "huge '
        'sparse" is 150000 × 2500000 with density 1e-4, and half its true coefficients are not 0. The noise is 0.3 of '
        "the signal. housing has the monomials to degree 7, and triazines up to 4. Paths go down to "
        f"α_max/{PATH_RANGE}, in 100 values or for the square root 30.\n\n"
        "The residual is the relative duality gap, computed from the coefficients alone. For a path it is the worst of "
        "those at a third of the way, at two thirds and at the end. Each peer runs with its default tolerance and with "
        f"one that aims at a gap of {PEER_GAP:.0e}, and the table shows the faster of the runs that reached it.\n\n"
        + peer_table(_better_runs(records), "nonzeros", "memory", tolerance=PEER_GAP)
    )
