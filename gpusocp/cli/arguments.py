"""The commands and their options."""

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

# Small enough to let the main features in, large enough to keep the answer sparse.
DEFAULT_ALPHA_RATIO = 0.1
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_PACKED = "; may be compressed or alone in an archive, and - is standard input"
_COLUMN = "a name, or a position from 1 (-1 is the last)"


def _number(kind: type, what: str, accept: Callable[[Any], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if accept(value := kind(text)):
                return value
        except ValueError:
            pass
        raise ArgumentTypeError(f"expected {what}, not {text!r}")

    return convert


_positive = _number(float, "a positive number", lambda value: 0 < value < math.inf)
_not_negative = _number(float, "a number that is not negative", lambda value: 0 <= value < math.inf)
_count = _number(int, "a positive whole number", lambda value: value > 0)


def _sizes(text: str) -> list[int]:
    return [_count(size) for size in text.split(",")]


def _delimiter(text: str) -> str:
    character = _DELIMITER_NAMES.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise ArgumentTypeError(f"expected one character, 'tab' or 'space', not {text!r}")
    return character


def _add_common_options(parser: ArgumentParser, picture: str) -> None:
    add = parser.add_argument_group("solver").add_argument
    add("--backend", choices=("auto", *BACKEND_NAMES), help="auto uses a GPU where that pays")
    add("--tol", type=_positive, help=f"bound on the relative residuals (default {Settings.tol:g})")
    add("--time-limit", type=_positive, metavar="SECONDS", help="stop with the best point found by then")
    add("--max-iter", type=_count, metavar="N", help=f"limit on outer iterations (default {Settings.max_iter})")
    add("--method", choices=("auto", "alm"), help="alm has no interior phase")
    add("--linear-solver", choices=("auto", "direct", "cg", "qmr"), help="how Newton systems are solved")
    add("--warm-start", metavar="FILE", help="start from a solution saved by --output")
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print the whole solution as JSON instead of a summary")
    add("-o", "--output", metavar="FILE", help="save the solution as .json or .npz, or its vector as .csv")
    add("--plot", metavar="FILE", help=f"draw {picture} as .png, .svg or .pdf")
    add("-v", "--verbose", action="store_true", help="log each iteration on standard error")
    add("--progress", action=BooleanOptionalAction, help="show a bar (default: after 3 s, on a terminal)")


def _add_table_options(parser: ArgumentParser, column: str, meaning: str) -> None:
    parser.add_argument(
        "file",
        metavar="FILE",
        help=f"CSV, TSV, LIBSVM, .npy, .npz, .mat, .mtx, Zarr, Parquet, Feather or .xlsx{_PACKED}",
    )
    group = parser.add_argument_group("table")
    source = group.add_mutually_exclusive_group().add_argument
    source(f"--{column}", dest="column", metavar="COLUMN", help=f"{meaning}: {_COLUMN}")
    source(f"--{column}-file", dest="column_file", metavar="FILE", help="a separate file of one column instead")
    add = group.add_argument
    add("--columns", action="append", default=[], metavar="NAMES", help="use only these, such as age,size or 2,3")
    add("--drop-missing", action="store_true", help="leave out the rows that lack a value, and count them")
    add("--ignore", action="append", default=[], metavar="COLUMN", help="leave a column out; may be repeated")
    add("--header", action=BooleanOptionalAction, help="whether a line of names comes first (default: detected)")
    add("--delimiter", type=_delimiter, metavar="CHAR", help="a character, 'tab' or 'space' (default: detected)")
    add("--decimal", choices=DECIMAL_MARKS, metavar="MARK", help="'.' or ',' (default: detected)")
    add("--encoding", metavar="NAME", help="the code page of a file that is not Unicode (default cp1252)")
    add("--sheet", "--array", dest="part", metavar="NAME", help="the sheet of an .xlsx, or the array of an archive")
    add("--libsvm", action="store_true", help="read LIBSVM even where index:value could be a time of day")


def _add_lasso_options(parser: ArgumentParser) -> None:
    model = parser.add_argument_group("model")
    add = model.add_argument
    add("--sqrt", action="store_true", help="minimise |Xw-y| + alpha |w|_1, not |Xw-y|^2/2 + alpha |w|_1")
    add("--intercept", action="store_true", help="fit an unpenalised intercept")
    add("--positive", action="store_true", help="allow no negative coefficient")
    add("--ridge", type=_not_negative, default=0.0, help="add ridge |w|^2/2, which makes an elastic net")

    add = model.add_mutually_exclusive_group().add_argument
    add("--alpha", type=_positive, help="the weight of the penalty")
    ratio_help = "alpha as a share of the smallest that gives w = 0 (default %(default)s)"
    add("--alpha-ratio", type=_positive, default=DEFAULT_ALPHA_RATIO, metavar="RATIO", help=ratio_help)

    add = model.add_mutually_exclusive_group().add_argument
    add("--sample-weight", dest="weights", metavar="COLUMN", help="a weight for each row's squared residual")
    add("--sample-weight-file", dest="weights_file", metavar="FILE", help="a separate file of one column instead")

    add = model.add_mutually_exclusive_group().add_argument
    add(
        "--groups", type=_sizes, metavar="SIZES", help="penalise adjacent features together: one size, or such as 3,2,5"
    )
    add("--groups-file", metavar="FILE", help="one column, with the number of each feature's group")

    add = model.add_argument
    free_help = "leave a feature, or its group, unpenalised; may be repeated"
    add("--unpenalised", "--unpenalized", action="append", default=[], metavar="COLUMN", help=free_help)
    add("--penalty-weights-file", metavar="FILE", help="one column, with a factor on alpha for each feature or group")


def build_parser() -> ArgumentParser:
    codes = ", ".join(f"{code.value} {code.name}" for code in ExitCode)
    parser = ArgumentParser(prog="gpusocp", description="Solve second-order cone programs.", epilog=f"Exits: {codes}.")
    parser.add_argument("--version", action="version", version=f"gpusocp {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")

    solve = command("solve", "solve the problem in a file")
    solve.add_argument(
        "file", metavar="FILE", help="CBF, MPS, QPS, LP, or a MATLAB file in SeDuMi, QP or LP layout" + _PACKED
    )
    _add_common_options(solve, "the residuals")

    ball = command("ball", "find the smallest ball around the points or balls in the rows of a table")
    _add_table_options(ball, "radius", "the radii, if the rows are balls")
    _add_common_options(ball, "the ball in two dimensions, or else the residuals,")

    lasso = command("lasso", "fit a Lasso or a square-root Lasso to a table")
    _add_table_options(lasso, "target", "the target, by default the last column of numbers or the LIBSVM label")
    _add_lasso_options(lasso)
    _add_common_options(lasso, "the path of the coefficients down to alpha")

    demo = command("demo", "solve a generated enclosing-ball problem")
    demo.add_argument("--balls", type=_count, default=1000, metavar="M", help="how many (default %(default)s)")
    demo.add_argument("--dimension", type=_count, default=400, metavar="D", help="of each (default %(default)s)")
    _add_common_options(demo, "the ball in two dimensions, or else the residuals,")

    doctor = command("doctor", "report the back ends, and check those that can run against NumPy")
    doctor.add_argument("--backend", choices=BACKEND_NAMES, help="check only this one, and fail if it cannot run")
    doctor.add_argument("--json", action="store_true", help="print the report as JSON")
    return parser
