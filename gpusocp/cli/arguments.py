"""The parser of the command line: the commands and their options. `cli.main` runs what it returns.

Other modules rely on two conventions for the names under which options are stored. An option that is named like a
field of `Settings` is passed to the solver as that setting. An option whose name ends in "file" is an input file, which
no output may overwrite.
"""

from __future__ import annotations

import math
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from typing import Any

from .. import __version__
from ..backends import BACKEND_NAMES
from ..io.tables.text.numbers import DECIMAL_MARKS
from ..settings import Settings
from .exit_codes import ExitCode

# This fraction of the smallest α that gives w = 0 lets the main features in, and still keeps the solution sparse.
DEFAULT_ALPHA_RATIO = 0.1
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_FILE_HELP_SUFFIX = "; may be compressed or alone in an archive, and - is standard input"
_COLUMN_HELP = "a name, or a position from 1 (-1 is the last)"


def _number_type(convert: type, expected: str, is_valid: Callable[[Any], bool]) -> Callable[[str], Any]:
    """Return a `type` for argparse that converts a number and tests it. Its error says what was `expected`."""

    def parse(text: str) -> Any:
        """Return the option's value. argparse prints an `ArgumentTypeError` as a usage error."""
        try:
            value = convert(text)
        except ValueError:
            value = None
        if value is None or not is_valid(value):
            raise ArgumentTypeError(f"expected {expected}, not {text!r}")
        return value

    return parse


_positive = _number_type(float, "a positive number", lambda value: 0 < value < math.inf)
_not_negative = _number_type(float, "a number that is not negative", lambda value: 0 <= value < math.inf)
_count = _number_type(int, "a positive whole number", lambda value: value > 0)


def _sizes(text: str) -> list[int]:
    return [_count(size) for size in text.split(",")]


def _delimiter(text: str) -> str:
    character = _DELIMITER_NAMES.get(text, text)
    # A quotation mark and a line break already have their own meanings in a table.
    if len(character) != 1 or character in '"\r\n':
        raise ArgumentTypeError(f"expected one character, 'tab' or 'space', not {text!r}")
    return character


def _add_common_options(parser: ArgumentParser, plot_subject: str) -> None:
    """Add the solver's settings and the output options. `plot_subject` says in the help what --plot draws.

    The settings default to None, which leaves each default to the solver.
    """
    add = parser.add_argument_group("solver").add_argument
    add("--backend", choices=("auto", *BACKEND_NAMES), help="auto uses a GPU where that pays")
    add("--tol", type=_positive, help=f"bound on the relative residuals (default {Settings.tol:g})")
    add("--time-limit", type=_positive, metavar="SECONDS", help="stop with the best point found by then")
    add("--max-iter", type=_count, metavar="N", help=f"limit on outer iterations (default {Settings.max_iter})")
    add("--method", choices=("auto", "alm"), help="alm has no interior phase")
    add("--linear-solver", choices=("auto", "direct", "cg", "qmr"), help="how Newton systems are solved")
    # Its name does not end in "file", so that --output may replace it.
    add("--warm-start", metavar="FILE", help="start from a solution saved by --output")

    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the whole solution as JSON instead of a summary")
    add("-o", "--output", metavar="FILE", help="save the solution as .json or .npz, or its vector as .csv")
    add("--plot", metavar="FILE", help=f"draw {plot_subject} as .png, .svg or .pdf")
    add("-v", "--verbose", action="store_true", help="log each iteration on standard error")
    add("--progress", action=BooleanOptionalAction, help="show a bar (default: after 3 s, on a terminal)")


def _add_table_options(parser: ArgumentParser, column_option: str, column_help: str) -> None:
    """Add the file of a data table, and the options that say how to read it.

    One column is taken out of the table, by the option `column_option`: "radius" for balls and "target" for a Lasso.
    Both are stored as `column`, or as `column_file` if the values come from a file of their own.
    """
    formats = "CSV, TSV, LIBSVM, .npy, .npz, .mat, .mtx, Zarr, Parquet, Feather or .xlsx"
    parser.add_argument("file", metavar="FILE", help=formats + _FILE_HELP_SUFFIX)
    table = parser.add_argument_group("table")

    add = table.add_mutually_exclusive_group().add_argument
    add(f"--{column_option}", dest="column", metavar="COLUMN", help=f"{column_help}: {_COLUMN_HELP}")
    add(f"--{column_option}-file", dest="column_file", metavar="FILE", help="a separate file of one column instead")

    add = table.add_argument
    add("--columns", action="append", default=[], metavar="NAMES", help="use only these, such as age,size or 2,3")
    add("--drop-missing", action="store_true", help="leave out the rows that lack a value, and count them")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave a column out; may be repeated")
    add("--header", action=BooleanOptionalAction, help="whether a line of names comes first (default: detected)")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="a character, 'tab' or 'space' (default: detected)")
    add("--decimal", choices=DECIMAL_MARKS, metavar="MARK", help="'.' or ',' (default: detected)")
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode (default cp1252)")
    # A file has either sheets or arrays, so the two names are one option.
    add("--sheet", "--array", dest="part", metavar="NAME", help="the sheet of an .xlsx, or the array of an archive")
    add("--libsvm", action="store_true", help="read LIBSVM even where index:value could be a time of day")


def _add_lasso_options(parser: ArgumentParser) -> None:
    """Add the options that define the Lasso's objective. α, the sample weights and the groups each have two forms.

    In the help, X is the matrix of features, y the target, and w the coefficients.
    """
    model = parser.add_argument_group("model")
    add = model.add_argument
    add("--sqrt", action="store_true", help="minimise |Xw-y| + alpha |w|_1, not |Xw-y|^2/2 + alpha |w|_1")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    add("--positive", action="store_true", help="allow no negative coefficient")
    add("--ridge", type=_not_negative, default=0.0, help="add ridge |w|^2/2, which makes an elastic net")

    add = model.add_mutually_exclusive_group().add_argument
    add("--alpha", type=_positive, help="the weight of the penalty")
    # The ratio is stored with its default even if --alpha is given, and then goes unused.
    ratio_help = "alpha as a fraction of the smallest that gives w = 0 (default %(default)s)"
    add("--alpha-ratio", type=_positive, default=DEFAULT_ALPHA_RATIO, metavar="RATIO", help=ratio_help)

    add = model.add_mutually_exclusive_group().add_argument
    add("--sample-weight", dest="weights", metavar="COLUMN", help="a weight for each row's squared residual")
    add("--sample-weight-file", dest="weights_file", metavar="FILE", help="a separate file of one column instead")

    add = model.add_mutually_exclusive_group().add_argument
    groups_help = "penalise adjacent features together: one size, or such as 3,2,5"
    add("--groups", type=_sizes, metavar="SIZES", help=groups_help)
    add("--groups-file", metavar="FILE", help="one column, with the number of each feature's group")

    add = model.add_argument
    unpenalised_help = "leave a feature, or its group, unpenalised; may be repeated"
    add("--unpenalised", "--unpenalized", action="append", default=[], metavar="COLUMN", help=unpenalised_help)
    add("--penalty-weights-file", metavar="FILE", help="one column, with a factor on alpha for each feature or group")


def build_parser() -> ArgumentParser:
    """Return the parser for all the commands. It stores the chosen command's name as `command`."""
    codes = ", ".join(f"{code.value} {code.name}" for code in ExitCode)
    parser = ArgumentParser(prog="gpusocp", description="Solve second-order cone programs.", epilog=f"Exits: {codes}.")
    parser.add_argument("--version", action="version", version=f"gpusocp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    ball_plot_subject = "the ball in two dimensions, or else the residuals,"

    def add_command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")

    solve = add_command("solve", "solve the problem in a file")
    formats = "CBF, MPS, QPS, LP, or a MATLAB file in SeDuMi, QP or LP layout"
    solve.add_argument("file", metavar="FILE", help=formats + _FILE_HELP_SUFFIX)
    _add_common_options(solve, plot_subject="the residuals")

    ball = add_command("ball", "find the smallest ball around the points or balls in the rows of a table")
    _add_table_options(ball, "radius", "the radii, if the rows are balls")
    _add_common_options(ball, plot_subject=ball_plot_subject)

    lasso = add_command("lasso", "fit a Lasso or a square-root Lasso to a table")
    _add_table_options(lasso, "target", "the target, by default the last column of numbers or the LIBSVM label")
    _add_lasso_options(lasso)
    _add_common_options(lasso, plot_subject="the path of the coefficients down to alpha")

    demo = add_command("demo", "solve a generated enclosing-ball problem")
    demo.add_argument("--balls", type=_count, default=1000, metavar="M", help="how many (default %(default)s)")
    demo.add_argument("--dimension", type=_count, default=400, metavar="D", help="of each (default %(default)s)")
    _add_common_options(demo, plot_subject=ball_plot_subject)

    doctor = add_command("doctor", "report the back ends, and check those that can run against NumPy")
    doctor.add_argument("--backend", choices=BACKEND_NAMES, help="check only this one, and fail if it cannot run")
    doctor.add_argument("--json", action="store_true", help="print the report as JSON")
    return parser
