"""The commands that solve something: solve, ball, lasso and demo."""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterable
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import progress
from ..backends import get_backend
from ..io import load_warm_start, read
from ..io.solutions import solution_record, to_json, write_csv, write_record
from ..io.tables.columns import NATURAL_TARGET
from ..models.ball import enclosing_ball
from ..models.generators import paper_balls
from ..models.lasso import alpha_max, lasso, lasso_path, sqrt_lasso, sqrt_lasso_path
from ..result import Status
from ..settings import Settings
from ..solver import solve
from .exit_codes import ExitCode
from .inputs import check_inputs, densified, describe_table, read_data, read_penalty
from .outputs import CSV_SUFFIX, check_outputs, write_plot
from .report import format_coefficients, format_rows, format_vector, printable

# Enough points for the lines of a plotted path to look smooth.
PATH_POINTS = 30


class _CommandOutput(NamedTuple):
    result: Any
    rows: dict[str, str]  # shown above the result's own summary
    draw: Callable[[Any, Any], object]
    saved: dict[str, Any]  # saved beside the result
    footer: str
    vector: tuple[str, Iterable[str], Iterable[float]]  # a heading, the names and the values, for a CSV file


class _Job(NamedTuple):
    args: Namespace
    settings: dict[str, Any]
    warm_start: Any


def run_solving_command(args: Namespace) -> ExitCode:
    command, kind = _COMMANDS[args.command]
    check_inputs(args)
    check_outputs(args)
    if args.backend not in (None, "auto"):
        get_backend(args.backend)  # raises now rather than after a long read
    warm_start = None if args.warm_start is None else load_warm_start(args.warm_start, kind)
    settings = {field.name: value for field in fields(Settings) if (value := getattr(args, field.name, None))}
    with progress.progress_bar(args.progress, args.verbose), redirect_stdout(sys.stderr):
        progress.report("reading")
        outcome = command(_Job(args, settings, warm_start))
    _deliver(outcome, args)
    if args.plot is not None and outcome.result.status != Status.interrupted:
        with progress.progress_bar(args.progress):
            write_plot(args.plot, outcome.draw)
    return ExitCode[outcome.result.status]


def _deliver(outcome: _CommandOutput, args: Namespace) -> None:
    """Save and print, so that a failure of either does not lose the answer to the other."""
    record = solution_record(outcome.result) | outcome.saved
    try:
        if args.output is not None and Path(args.output).suffix.lower() == CSV_SUFFIX:
            write_csv(args.output, *outcome.vector)
        elif args.output is not None:
            write_record(args.output, record)
    finally:
        if args.json and "data" in outcome.rows:
            _note(f"used {outcome.rows['data']}")
        summary = format_rows(outcome.rows | outcome.result._summary())
        print(to_json(record) if args.json else f"{summary}\n{outcome.footer}".rstrip())


def _numbered(prefix: str, count: int) -> Iterable[str]:
    return (f"{prefix}{number}" for number in range(1, count + 1))


def _solve(job: _Job) -> _CommandOutput:
    with warnings.catch_warnings(record=True, action="default", category=UserWarning) as caught:
        problem = read(job.args.file)
    _start_solving([str(warning.message) for warning in caught])
    result = solve(problem, job.warm_start, **job.settings)
    rows = {"problem": f"{problem.A.shape[1]} variables, {problem.A.shape[0]} rows"}
    has_x, names = np.isfinite(result.objective), problem.names  # a certificate is no answer to show
    footer = f"x: {format_vector(result.x, names)}" if has_x else ""
    vector = "x", names or _numbered("x", len(result.x)), result.x if has_x else ()
    saved = {"names": names} if names else {}
    return _CommandOutput(result, rows, lambda plots, ax: plots.plot_history(result, ax), saved, footer, vector)


def _start_solving(notes: list[str]) -> None:
    for note in notes:
        _note(note)
    progress.report("solving")


def _note(text: str) -> None:
    progress.write(f"note: {printable(text)}", sys.stderr)


def _ball(job: _Job) -> _CommandOutput:
    table = read_data(job.args, None)
    _start_solving(table.notes)
    outcome = _enclose(job, densified(table.matrix), table.column, table.names)
    return outcome._replace(rows=outcome.rows | {"data": describe_table(table, "radii")})


def _demo(job: _Job) -> _CommandOutput:
    centers, radii = paper_balls(job.args.balls, job.args.dimension)
    return _enclose(job, centers, radii, None)


def _enclose(job: _Job, centers: np.ndarray, radii: np.ndarray | None, names: list[str] | None) -> _CommandOutput:
    result = enclosing_ball(centers, radii, warm_start=job.warm_start, **job.settings)
    count, dimension = centers.shape

    def draw(plots: Any, ax: Any) -> object:
        return plots.plot_ball(result, centers, radii, names, ax) if dimension == 2 else plots.plot_history(result, ax)

    members = "points" if radii is None else "balls"
    rows = {"problem": f"the smallest ball around {count} {members} in {dimension} dimensions"}
    return _CommandOutput(
        result,
        rows,
        draw,
        {"names": names} if names else {},
        f"center: {format_vector(result.center)}",
        ("center", names or _numbered("x", dimension), result.center),
    )


def _lasso(job: _Job) -> _CommandOutput:
    args, table = job.args, read_data(job.args, NATURAL_TARGET)
    X, y = table.matrix, table.column
    fit, fit_path = (sqrt_lasso, sqrt_lasso_path) if args.sqrt else (lasso, lasso_path)
    options = job.settings | read_penalty(args, table, table.notes)
    options |= {"fit_intercept": args.intercept, "sample_weight": table.weights}
    options |= {"positive": args.positive, "ridge": args.ridge}
    _start_solving(table.notes)

    def largest_alpha() -> float:
        # It is zero where no feature correlates with the target; then w = 0 for every α.
        return alpha_max(X, y, square_root=args.sqrt, **options) or 1.0

    alpha = args.alpha or args.alpha_ratio * largest_alpha()
    result = fit(X, y, alpha, warm_start=job.warm_start, **options)
    names = table.names or list(_numbered("feature ", X.shape[1]))

    def draw(plots: Any, ax: Any) -> object:
        alphas = np.unique(np.geomspace(alpha, max(alpha, largest_alpha()), PATH_POINTS))[::-1]
        path = fit_path(X, y, alphas, **options | {"verbose": False})
        unproved = [point.status for point in path if point.status != Status.optimal]
        if Status.interrupted in unproved:
            raise KeyboardInterrupt  # the solver caught it, and the rest of the plot would be flat
        if unproved:
            _note(f"{len(unproved)} of the {len(path)} points of the plot are not proved optimal: {unproved[0]}")
        return plots.plot_path(path, names, ax)

    model = "square-root Lasso" if args.sqrt else "Lasso"
    rows = {"problem": f"{model}, {X.shape[0]} samples, {X.shape[1]} features", "data": describe_table(table, "target")}
    saved = {"square_root": args.sqrt} | ({"names": table.names} if table.names else {})
    intercept = result.intercept if args.intercept else None
    vector = "coefficient", [*names, "(intercept)"], np.append(result.coef, [result.intercept] * args.intercept)
    return _CommandOutput(result, rows, draw, saved, format_coefficients(result.coef, names, intercept), vector)


# Each command, with the kind of saved solution that can start it.
_COMMANDS = {"solve": (_solve, "conic"), "ball": (_ball, "ball"), "lasso": (_lasso, "lasso"), "demo": (_demo, "ball")}
