"""What a benchmark asks for, what it measures, and how a measurement is compared with its target."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

OURS = "gpusocp"
TOLERANCE = 1e-8
TIME_LIMIT = 60.0
KILLED = "killed"
CRASHED = "error"
NO_DATA = "no data"
NOT_RUN = "not run"
# A peer that is faster beats us only if its residual is below this. Its own rule may stop it well short of ours.
USABLE_RESIDUAL = 1e-4
# More losses than this are counted, not named.
NAMED_LOSSES = 8
_UNSOLVED = (KILLED, CRASHED, "inaccurate", "iteration_limit", "time_limit", "numerical_error")


def data_folder() -> Path:
    return Path(os.environ.get("GPUSOCP_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))


class Case(NamedTuple):
    """One solver on one problem. `task(*arguments)` runs in a process of its own and returns a record's fields."""

    problem: str
    solver: str
    task: Callable[..., dict[str, Any]]
    arguments: tuple = ()
    limit: float = TIME_LIMIT  # seconds for one solve
    needs: str = ""  # a file in the data folder
    patience: float = math.inf  # the limit is cut to this many times our own time, where it only matters who is first
    is_long: bool = False  # left to `--full`


class Record(dict[str, Any]):
    """A case's measurements. What was not measured reads as NaN, which fails every comparison."""

    def __missing__(self, key: str) -> float:
        return math.nan

    def solved(self, tolerance: float = TOLERANCE) -> bool:
        return bool(self["residual"] < tolerance)

    def if_solved(self, key: str = "seconds") -> float:
        """Return a measurement if the problem was solved to the tolerance, and otherwise NaN."""
        return self[key] if self.solved() else math.nan


class Records(list[Record]):
    def find(self, problem: str, solver: str = OURS) -> Record:
        """Return the record of a problem and a solver, or an empty one with the status "not run"."""
        matches = (record for record in self if (record["problem"], record["solver"]) == (problem, solver))
        return next(matches, Record(problem=problem, solver=solver, status=NOT_RUN))

    def of(self, solver: str = OURS, prefix: str | tuple[str, ...] = "") -> Records:
        """Return a solver's records of the problems whose names start with `prefix`."""
        return Records(record for record in self if record["solver"] == solver and record["problem"].startswith(prefix))

    def ours(self, problem: str) -> Record:
        """Return our first record of a problem, with whatever settings."""
        found = (record for record in self if record["problem"] == problem and record["solver"].startswith(OURS))
        return next(found, self.find(problem))

    def named(self, key: str) -> list[str]:
        """Return the problems or the solvers, in order."""
        return list(dict.fromkeys(record[key] for record in self))

    def count_solved(self, tolerance: float = TOLERANCE) -> int:
        return sum(record.solved(tolerance) for record in self)


class Target(NamedTuple):
    """One of the project's goals, with what was measured and whether that meets it."""

    subject: str
    goal: str
    measured: str
    met: bool


def figure(value: float, unit: str = "") -> str:
    """Three significant digits, or a dash for what was not measured."""
    if math.isnan(value):
        return "–"
    return (f"{value:.0f}" if 999 < abs(value) < 1e7 else f"{value:.3g}") + unit


def at_most(subject: str, value: float, bound: float, unit: str) -> Target:
    return Target(subject, f"at most {figure(bound, unit)}", figure(value, unit), bool(value <= bound))


def at_least(subject: str, value: float, bound: float, unit: str) -> Target:
    return Target(subject, f"at least {figure(bound, unit)}", figure(value, unit), bool(value >= bound))


def solved_target(subject: str, record: Record, remark: str = "") -> Target:
    measured = f"{figure(record['seconds'], ' s')}, residual {record['residual']:.0e}{remark}"
    return Target(subject, "solved", measured if "residual" in record else record["status"], record.solved())


def largest(values: Iterable[float]) -> float:
    """The maximum, or NaN if any value is missing."""
    values = list(values)
    return math.nan if not values or any(map(math.isnan, values)) else max(values)


def outcome(record: Record, tolerance: float = TOLERANCE) -> str:
    """A table cell: the seconds, then the recomputed residual, in bold if that misses the tolerance."""
    if record["status"] == KILLED:
        return f"> {figure(record['seconds'])}"
    if record["certificate"] is True:
        return f"{figure(record['seconds'])} (infeasible)"
    if "residual" not in record:
        return "–" if record["status"] == NOT_RUN else record["status"]
    residual = f"{record['residual']:.0e}"
    return f"{figure(record['seconds'])} ({residual if record.solved(tolerance) else f'**{residual}**'})"


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Return a Markdown table. Cells that are numbers get three significant digits."""
    header = list(header)
    lines = [header, ["---"] * len(header), *rows]
    cells = ((cell if isinstance(cell, str) else figure(cell) for cell in line) for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)


_HEADINGS = {"memory": "peak MB", "newton_steps": "Newton steps", "krylov_steps": "Krylov steps"}


def peer_table(records: Iterable[Record], *keys: str, tolerance: float = TOLERANCE) -> str:
    """A row for each problem: each solver's outcome, then these fields of our own record."""
    records = Records(records)
    solvers = sorted(records.named("solver"), key=lambda solver: not solver.startswith(OURS))
    rows = (
        [problem, *(outcome(records.find(problem, solver), tolerance) for solver in solvers)]
        + [records.ours(problem)[key] for key in keys]
        for problem in records.named("problem")
    )
    return table(["problem", *solvers, *(_HEADINGS.get(key, key) for key in keys)], rows)


def losses(records: Records) -> str:
    """Say what we did not solve, and where a peer was faster, starting with the largest loss in seconds."""
    unsolved = []
    slower = []
    for ours in map(records.ours, records.named("problem")):
        name = ours["problem"]
        peers = [
            record
            for record in records
            if record["problem"] == name and not record["solver"].startswith(OURS)
            if record.solved(USABLE_RESIDUAL) or record["certificate"] is True
        ]
        best = min(peers, key=lambda record: record["seconds"], default=ours)
        if ours["status"] in _UNSOLVED:
            unsolved.append(f"{name} (`{ours['status']}`)")
        elif best["seconds"] < ours["seconds"]:
            lead = f"{name} ({best['solver']}: {outcome(best)} against {figure(ours['seconds'], ' s')})"
            slower.append((ours["seconds"] - best["seconds"], lead))
    named = [lead for _, lead in sorted(slower, reverse=True)[:NAMED_LOSSES]]
    if rest := len(slower) - len(named):
        named.append(f"and {rest} more, by fewer seconds")
    found = {"Not solved": unsolved, "A peer is faster on": named}
    text = " ".join(f"{what}: {'; '.join(items)}." for what, items in found.items() if items)
    return f"**Where we lose.** {text}" if text else ""
