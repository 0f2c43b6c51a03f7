"""The commands that solve something: solve, ball, lasso and demo.

`run_solving_command` does what they share. Each command's own function takes a `_Job`, reads its input, calls the
solver and returns a `_CommandOutput`, which is then printed, saved and plotted in one way for all. `args` holds the
options that `arguments` defines. Standard output receives only the answer. A *note*, which tells the user of something
that was decided for them, goes to standard error.

`read_data` returns a `Table`: the `matrix`, its columns' `names` or None, the `column` (radii or target) and the sample
`weights`, each a vector or None, and the reader's `notes`. A *record* is the flat dictionary in which a result is
saved.
"""

from __future__ import annotations

import sys
import warnings
from argparse import Namespace
from collections.abc import Iterable
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from .. import BallResult, LassoPath, LassoResult, Result, progress
from ..backends import get_backend
from ..backends.aliases import HostArray
from ..io import load_warm_start, read
from ..io.solutions import solution_record, to_json, write_csv, write_record
from ..io.tables.request import DEFAULT_TARGET
from ..models.ball import enclosing_ball
from ..models.generators import paper_balls
from ..models.lasso import alpha_max, lasso, lasso_path, sqrt_lasso, sqrt_lasso_path
from ..result import Status
from ..settings import Settings
from ..solver import solve
from .exit_codes import ExitCode
from .inputs import check_inputs, densified, describe_table, read_data, read_penalty
from .outputs import CSV_SUFFIX, Draw, check_outputs, write_plot
from .report import format_coefficients, format_rows, format_vector, printable

# With this many values of α, the lines of a plotted regularisation path look smooth.
PATH_POINTS = 30


class _Job(NamedTuple):
    """A command's input: its options, the solver's settings among them, and the point of --warm-start or None."""

    args: Namespace
    settings: dict[str, Any]
    warm_start: Any


class _CsvVector(NamedTuple):
    """What --output writes to a CSV file: the heading of the column of values, and a name for each value."""

    heading: str
    names: Iterable[str]
    values: Iterable[float]


class _CommandOutput(NamedTuple):
    """A command's result, with all that is needed to show it.

    Attributes:
        result: what the solver returned.
        summary_rows: lines about the input, by their labels, to print above the result's own summary.
        footer: the text to print below that summary, which shows the start of the solution.
        extra_fields: entries to add to the solution when it is saved or printed as JSON.
        csv_vector: the solution's main vector.
        draw: draws the picture of --plot, given the module `interfaces.plots` and Matplotlib's axes.
    """

    result: Result | BallResult | LassoResult
    summary_rows: dict[str, str]
    footer: str
    extra_fields: dict[str, Any]
    csv_vector: _CsvVector
    draw: Draw


def run_solving_command(args: Namespace) -> ExitCode:
    """Run solve, ball, lasso or demo, and return the exit code that matches the result's status."""
    run_command, warm_start_kind = _COMMANDS[args.command]
    # Whatever can be checked is checked now, so that a mistake does not show only after a long read or solve.
    check_inputs(args)  # at most one file is standard input
    check_outputs(args)  # --output and --plot can be written, and would overwrite no data
    if args.backend not in (None, "auto"):
        get_backend(args.backend)  # This raises if the back end cannot run.
    warm_start = None if args.warm_start is None else load_warm_start(args.warm_start, warm_start_kind)
    job = _Job(args, _solver_settings(args), warm_start)

    # The solver prints its log, which must not mix with the answer on standard output.
    with progress.progress_bar(args.progress, verbose=args.verbose), redirect_stdout(sys.stderr):
        progress.report("reading")
        output = run_command(job)
    _save_and_print(output, args)
    # After Ctrl-C the user wants to stop, and a Lasso's plot would start further solves.
    if args.plot is not None and output.result.status != Status.interrupted:
        # This bar ignores --verbose, since the solves for a plot print no log that it could disturb.
        with progress.progress_bar(args.progress):
            write_plot(args.plot, output.draw)
    return ExitCode[output.result.status]


def _solver_settings(args: Namespace) -> dict[str, Any]:
    """Return the options that are named like fields of `Settings`, leaving out those that are None or False."""
    values = {field.name: getattr(args, field.name, None) for field in fields(Settings)}
    # No 0 is lost here, since the parser accepts only positive numbers for these options.
    return {name: value for name, value in values.items() if value}


def _save_and_print(output: _CommandOutput, args: Namespace) -> None:
    """Write the file of --output, and print the summary or the JSON.

    Saving comes first and printing happens even if it fails, so that one failure never loses the answer altogether.
    """
    record = solution_record(output.result) | output.extra_fields
    try:
        if args.output is not None and Path(args.output).suffix.lower() == CSV_SUFFIX:
            write_csv(args.output, *output.csv_vector)
        elif args.output is not None:
            write_record(args.output, record)
    finally:
        if args.json:
            # The JSON has no summary, but the user should still see which rows and columns were used.
            if "data" in output.summary_rows:
                _note(f"used {output.summary_rows['data']}")
            print(to_json(record))
        else:
            # `_summary` gives the labelled lines of the result's own repr, such as its status and objective.
            summary = format_rows(output.summary_rows | output.result._summary())
            print(f"{summary}\n{output.footer}".rstrip())


def _numbered_names(prefix: str, count: int) -> Iterable[str]:
    return (f"{prefix}{number}" for number in range(1, count + 1))


def _names_field(names: list[str] | None) -> dict[str, Any]:
    """Return the entry `names` for a saved solution, or no entry if the input file has no names."""
    return {"names": names} if names else {}


def _note(text: str) -> None:
    progress.write(f"note: {printable(text)}", sys.stderr)


def _finish_reading(notes: list[str]) -> None:
    """Show the reader's notes, and change the progress bar's text from "reading" to "solving"."""
    for note in notes:
        _note(note)
    progress.report("solving")


def _run_solve(job: _Job) -> _CommandOutput:
    """Solve the conic problem in a file. The reader's warnings become notes, and the plot shows the residuals."""
    # "default" records each distinct warning once, whatever filter the user has set.
    with warnings.catch_warnings(record=True, action="default", category=UserWarning) as caught:
        problem = read(job.args.file)
    _finish_reading([str(warning.message) for warning in caught])
    result = solve(problem, job.warm_start, **job.settings)
    # An infeasible or unbounded problem has no finite objective, and its x is no solution to show.
    has_solution = np.isfinite(result.objective)
    names = problem.names
    return _CommandOutput(
        result=result,
        summary_rows={"problem": f"{problem.A.shape[1]} variables, {problem.A.shape[0]} rows"},
        footer=f"x: {format_vector(result.x, names)}" if has_solution else "",
        extra_fields=_names_field(names),
        csv_vector=_CsvVector("x", names or _numbered_names("x", len(result.x)), result.x if has_solution else ()),
        draw=lambda plots, ax: plots.plot_history(result, ax),
    )


def _run_ball(job: _Job) -> _CommandOutput:
    """Find the smallest ball around the rows of a table, which are points unless the options give radii."""
    table = read_data(job.args, default_column=None)
    _finish_reading(table.notes)
    # The ball's solver needs dense centres, and the table may be sparse.
    output = _enclose(job, densified(table.matrix), radii=table.column, names=table.names)
    data_row = describe_table(table, column_meaning="radii")
    return output._replace(summary_rows=output.summary_rows | {"data": data_row})


def _run_demo(job: _Job) -> _CommandOutput:
    """Find the smallest ball around the pseudo-random balls that Liang, Sun and Toh use in their experiments."""
    centers, radii = paper_balls(job.args.balls, job.args.dimension)
    return _enclose(job, centers, radii=radii, names=None)


def _enclose(job: _Job, centers: HostArray, radii: HostArray | None, names: list[str] | None) -> _CommandOutput:
    """Find the smallest ball around balls with `centers` (n_balls, dimension) and `radii` (n_balls,), or around points.

    `names` are those of the coordinates. The plot shows the ball itself in two dimensions, and otherwise the residuals.
    """
    result = enclosing_ball(centers, radii, warm_start=job.warm_start, **job.settings)
    n_balls, dimension = centers.shape

    def draw(plots: ModuleType, ax: Any) -> object:
        if dimension == 2:
            return plots.plot_ball(result, centers, radii, names, ax)
        return plots.plot_history(result, ax)

    noun = "points" if radii is None else "balls"
    return _CommandOutput(
        result=result,
        summary_rows={"problem": f"the smallest ball around {n_balls} {noun} in {dimension} dimensions"},
        footer=f"center: {format_vector(result.center)}",
        extra_fields=_names_field(names),
        csv_vector=_CsvVector("center", names or _numbered_names("x", dimension), result.center),
        draw=draw,
    )


def _run_lasso(job: _Job) -> _CommandOutput:
    """Fit a Lasso, or with --sqrt a square-root Lasso, to the features X and the target y of a table.

    α is --alpha, or else --alpha-ratio times α_max, the smallest α at which all penalised coefficients are zero. The
    plot shows the regularisation path from α_max down to α, which is solved only if a plot is asked for.
    """
    args = job.args
    # Unless the user names it, the target is the format's usual one, such as the last column of numbers.
    table = read_data(args, default_column=DEFAULT_TARGET)
    X = table.matrix
    y = table.column
    # `read_penalty` appends to `table.notes`, so the notes are shown only after it.
    options = {
        **job.settings,
        **read_penalty(args, table, notes=table.notes),  # `groups` and `penalty_weights`, if options set them
        "fit_intercept": args.intercept,
        "sample_weight": table.weights,
        "positive": args.positive,  # requires the coefficients w to be nonnegative
        "ridge": args.ridge,  # adds ½·ridge·‖w‖² to the objective
    }
    _finish_reading(table.notes)

    def positive_alpha_max() -> float:
        # α_max is zero if no feature correlates with the target. Every α then gives the same solution, so 1 will do.
        return alpha_max(X, y, square_root=args.sqrt, **options) or 1.0

    alpha = args.alpha if args.alpha is not None else args.alpha_ratio * positive_alpha_max()
    fit = sqrt_lasso if args.sqrt else lasso
    result = fit(X, y, alpha, warm_start=job.warm_start, **options)
    feature_names = table.names or list(_numbered_names("feature ", X.shape[1]))

    def draw(plots: ModuleType, ax: Any) -> object:
        """Solve for α spaced geometrically from α_max down to `alpha`, and plot the coefficients."""
        # If alpha ≥ α_max, all the values coincide and `np.unique` leaves one.
        alphas = np.unique(np.geomspace(alpha, max(alpha, positive_alpha_max()), PATH_POINTS))[::-1]
        fit_path = sqrt_lasso_path if args.sqrt else lasso_path
        path = fit_path(X, y, alphas, **(options | {"verbose": False}))
        _check_path(path)
        return plots.plot_path(path, feature_names, ax)

    model = "square-root Lasso" if args.sqrt else "Lasso"
    intercepts = [result.intercept] if args.intercept else []
    return _CommandOutput(
        result=result,
        summary_rows={
            "problem": f"{model}, {X.shape[0]} samples, {X.shape[1]} features",
            "data": describe_table(table, column_meaning="target"),
        },
        footer=format_coefficients(result.coef, feature_names, result.intercept if args.intercept else None),
        extra_fields={"square_root": args.sqrt} | _names_field(table.names),
        # Without an intercept, the last name has no value and is not written.
        csv_vector=_CsvVector("coefficient", [*feature_names, "(intercept)"], np.append(result.coef, intercepts)),
        draw=draw,
    )


def _check_path(path: LassoPath) -> None:
    """Add a note if some points of a path to be plotted are not optimal, and raise again a Ctrl-C that cut it short."""
    statuses = [point.status for point in path if point.status != Status.optimal]
    if Status.interrupted in statuses:
        # The solver has caught the interrupt and returned. The rest of the plot would be misleadingly flat.
        raise KeyboardInterrupt
    if statuses:
        _note(f"{len(statuses)} of the {len(path)} points of the plot are not proved optimal: {statuses[0]}")


# For each command, its function and the kind of saved solution that --warm-start must hold.
_COMMANDS = {
    "solve": (_run_solve, "conic"),
    "ball": (_run_ball, "ball"),
    "lasso": (_run_lasso, "lasso"),
    "demo": (_run_demo, "ball"),
}
