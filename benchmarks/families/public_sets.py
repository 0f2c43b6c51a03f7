"""Badly scaled DIMACS problems, CBLIB, Maros-Mészáros and infeasible linear programs, beside Clarabel."""

from __future__ import annotations

from ..conic import file_case
from ..records import OURS, Case, Records, Target, at_least, data_folder, table
from .dimacs import SHIFT, mean_seconds

TITLE = "Other public collections"
QUESTION = "How many badly scaled, degenerate or infeasible public problems get a right answer?"
SOLVERS = (OURS, "Clarabel")
_PATTERNS = ("dimacs/*_orig.mat.gz", "cblib/*.cbf*", "maros/*.mat", "infeasible/*.mat")
_QUICK = ("cblib/sambal.cbf.gz", "maros/HS118.mat", "infeasible/lpi_galenet.mat")
_HARD = ("dimacs/", "cblib/")
_MAROS = "maros/"
_INFEASIBLE = "infeasible/"


def cases(quick: bool) -> list[Case]:
    folder = data_folder()
    names = [str(path.relative_to(folder)) for pattern in _PATTERNS for path in sorted(folder.glob(pattern))]
    # With no data at all, the short list is what gets reported as missing.
    return [file_case(name, solver) for name in (_QUICK if quick or not names else names) for solver in SOLVERS]


def _certified(records: Records) -> int:
    return sum(record["certificate"] is True for record in records)


def targets(records: Records) -> list[Target]:
    hard, maros, infeasible = (records.of(OURS, prefix) for prefix in (_HARD, _MAROS, _INFEASIBLE))
    return [
        at_least("`sched_*_orig` and CBLIB, solved to 1e-6", hard.count_solved(1e-6), 10, f" of {len(hard)}"),
        at_least("`sched_*_orig` and CBLIB, solved to 1e-8", hard.count_solved(), 8, f" of {len(hard)}"),
        at_least("Maros-Mészáros, solved to 1e-6", maros.count_solved(1e-6), 64, f" of {len(maros)}"),
        at_least("Maros-Mészáros, solved to 1e-8", maros.count_solved(), 58, f" of {len(maros)}"),
        at_least("Infeasible LPs, valid certificates", _certified(infeasible), 14, f" of {len(infeasible)}"),
    ]


def section(records: Records) -> str:
    totals = []
    for title, prefix in (("`sched_*_orig`, CBLIB", _HARD), ("Maros-Mészáros", _MAROS), ("infeasible", _INFEASIBLE)):
        for solver in SOLVERS:
            runs = records.of(solver, prefix)
            counts = len(runs), runs.count_solved(1e-6), runs.count_solved(), _certified(runs)
            totals.append([title, solver, *counts, mean_seconds(runs)])
    return (
        "The counts depend on the four residuals alone, whereas `optimal` [asks for "
        f"more](optimality.md#what-optimal-means). The mean is geometric, shifted by {SHIFT} s.\n\n"
        + table(["set", "solver", "files", "to 1e-6", "to 1e-8", "valid certificates", "mean s"], totals)
    )
