"""The 14 DIMACS problems of the paper's table."""

from __future__ import annotations

import math
import statistics

from ..conic import OURS_ALM, file_case
from ..records import OURS, TIME_LIMIT, Case, Records, Target, at_least, at_most, largest, outcome, table

TITLE = "DIMACS"
QUESTION = "On a public set of hard cone programs, who reaches 1e-8, and how soon?"
NAMES = (
    *("nb", "nb_L1", "nb_L2", "nb_L2_bessel", "nql30", "nql60", "nql180", "qssp30", "qssp60", "qssp180"),
    *("sched_50_50_scaled", "sched_100_50_scaled", "sched_100_100_scaled", "sched_200_100_scaled"),
)
UNCUT = (OURS, OURS_ALM, "Clarabel")  # these run to their end, so they have a mean
SOLVERS = (*UNCUT, "ECOS", "SCS", "QOCO", "Moreau")
LARGE = ("nql180", "qssp180")
PATIENCE = 1.5  # the other peers get this many times our own time
SHIFT = 0.1  # seconds added in the geometric mean, so that the quickest problems do not decide it


def cases(quick: bool) -> list[Case]:
    if quick:
        return [file_case("dimacs/nql30.mat.gz", solver) for solver in (OURS, OURS_ALM, "Clarabel")]
    return [
        file_case(f"dimacs/{name}.mat.gz", solver, 2 * TIME_LIMIT)._replace(
            patience=math.inf if solver in UNCUT else PATIENCE,
            is_long=name in LARGE and solver not in (OURS, "Clarabel"),
        )
        for name in NAMES
        for solver in SOLVERS
    ]


def mean_seconds(records: Records) -> float:
    """Return the shifted geometric mean of the times."""
    if not records:
        return math.nan
    return math.exp(statistics.fmean(math.log(record["seconds"] + SHIFT) for record in records)) - SHIFT


def targets(records: Records) -> list[Target]:
    ours = records.of(OURS)
    alm = records.of(OURS_ALM)
    unit = f" of {len(NAMES)}"
    ratio = mean_seconds(ours) / mean_seconds(records.of("Clarabel"))
    return [
        at_least("DIMACS, solved to 1e-8", ours.count_solved(), len(NAMES), unit),
        at_most("DIMACS, mean time against Clarabel's", ratio, 1, "×"),
        at_least('DIMACS with `method="alm"`, solved to 1e-8', alm.count_solved(), len(alm) or 1, f" of {len(alm)}"),
        at_most('DIMACS with `method="alm"`, most Newton steps', largest(r["newton_steps"] for r in alm), 250, ""),
    ]


def section(records: Records) -> str:
    problems = records.named("problem")
    rows = [[name.partition("/")[2], *(outcome(records.find(name, solver)) for solver in SOLVERS)] for name in problems]
    whole = [records.of(solver) if solver in UNCUT else Records() for solver in SOLVERS]
    for title, summary in {
        "solved to 1e-8": Records.count_solved,
        "solved to 1e-6": lambda column: column.count_solved(1e-6),
        "mean s": mean_seconds,
        "peak MB": lambda column: largest(record["memory"] for record in column),
    }.items():
        rows.append([title, *(summary(column) if len(column) == len(problems) else math.nan for column in whole)])
    return (
        f"The mean is geometric, shifted by {SHIFT} s. It includes every run, whatever its residual, and counts a "
        'stopped run at its time limit. "gpusocp alm" is `method="alm"`. The time limit of the last four peers is '
        f"about {PATIENCE} times our time, and at least a second.\n\n" + table(["problem", *SOLVERS], rows)
    )
