"""The 14 DIMACS problems of the paper's table."""

from __future__ import annotations

import math
import statistics

from ..conic import OURS_ALM, file_case
from ..peers import PEERS
from ..records import OURS, TIME_LIMIT, Case, Records, Target, at_least, at_most, figure, largest, outcome, table

TITLE = "DIMACS"
NAMES = (
    *("nb", "nb_L1", "nb_L2", "nb_L2_bessel", "nql30", "nql60", "nql180", "qssp30", "qssp60", "qssp180"),
    *("sched_50_50_scaled", "sched_100_50_scaled", "sched_100_100_scaled", "sched_200_100_scaled"),
)
SOLVERS = (OURS, OURS_ALM, *PEERS)
SHORT_LIMIT = 10.0  # for the peers that no target names
SHIFT = 0.1  # seconds added in the geometric mean, so that the quickest problems do not decide it


def cases(quick: bool) -> list[Case]:
    if quick:
        return [file_case("dimacs/nql30.mat.gz", solver) for solver in (OURS, OURS_ALM, "Clarabel")]
    limits = {OURS: TIME_LIMIT, OURS_ALM: 2 * TIME_LIMIT, "Clarabel": 2 * TIME_LIMIT}
    return [
        file_case(f"dimacs/{name}.mat.gz", solver, limits.get(solver, SHORT_LIMIT))
        for name in NAMES
        for solver in SOLVERS
    ]


def mean_seconds(records: Records) -> float:
    if not records:
        return math.nan
    return math.exp(statistics.fmean(math.log(record["seconds"] + SHIFT) for record in records)) - SHIFT


def targets(records: Records) -> list[Target]:
    ours, alm, unit = records.of(OURS), records.of(OURS_ALM), f" of {len(NAMES)}"
    ratio = mean_seconds(ours) / mean_seconds(records.of("Clarabel"))
    return [
        at_least("DIMACS, solved to 1e-8", ours.count_solved(), len(NAMES), unit),
        at_most("DIMACS, mean time against Clarabel's", ratio, 1, "×"),
        at_least('DIMACS with `method="alm"`, solved to 1e-8', alm.count_solved(), len(NAMES), unit),
        at_most('DIMACS with `method="alm"`, most Newton steps', largest(r["newton_steps"] for r in alm), 250, ""),
    ]


def section(records: Records) -> str:
    rows = []
    for problem in (record["problem"] for record in records.of(OURS)):
        steps = " / ".join(figure(records.find(problem, solver)["newton_steps"]) for solver in (OURS, OURS_ALM))
        rows.append([problem.partition("/")[2], steps, *(outcome(records.find(problem, solver)) for solver in SOLVERS)])
    columns = [records.of(solver) for solver in SOLVERS]
    peaks = (max((r["memory"] for r in column if "memory" in r), default=math.nan) for column in columns)
    rows += [
        ["solved to 1e-8", "", *(column.count_solved() for column in columns)],
        ["solved to 1e-6", "", *(column.count_solved(1e-6) for column in columns)],
        ["mean s", "", *map(mean_seconds, columns)],
        ["peak MB, finished runs", "", *peaks],
        ["time limit, s", "", *(largest(r["limit"] for r in column) for column in columns)],
    ]
    return (
        f"The mean is geometric, shifted by {SHIFT} s. It counts a run whatever its residual, and a killed one at its "
        'time limit. "gpusocp alm" is `method="alm"`.\n\n'
        + table(["problem", "Newton steps, default / alm", *SOLVERS], rows)
    )
