"""Reading MPS, QPS and CPLEX LP files with HiGHS, for `gpusocp.read`.

All three minimise or maximise ½x'Qx + c'x + c₀ subject to bounds on Ax and on x. QPS is MPS with a section for Q. In
MPS, the name of a section starts a line, its data is indented, and a line that starts with * is a comment:

    NAME EXAMPLE
    ROWS
     N COST                    the first row of type N is the objective
     L LIMIT
    COLUMNS
        X COST 1.0 LIMIT 2.0
    RHS
        RHS LIMIT 4.0
    BOUNDS
     LO BND X -1.0             the type of bound, the name of its set, the variable and the value
    ENDATA

An LP file is algebraic text that starts with "minimize" or "maximize". `file_format` is "mps" or "lp".

HiGHS is lenient: it skips what it cannot place, and only logs that. The result would be a different problem, so here
whatever it skips is an error.
"""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.aliases import HostArray
from ..extras import require
from ..problem import Problem, report_objective_as
from .ranged import ranged_problem
from .source import quoted

# HiGHS drops matrix entries up to a threshold, and this is the lowest threshold that it accepts.
SMALLEST_ENTRY = 1e-12
# These options keep HiGHS from printing, and from changing or refusing very small and very large data.
_HIGHS_OPTIONS = {
    "log_to_console": False,
    "small_matrix_value": SMALLEST_ENTRY,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
}
# Each format is recognised by its first word outside comments. An LP comment is \* … *\, or starts with a backslash.
_FIRST_WORD = {
    "mps": re.compile(r"(?:\s++|\*.*+)*+(?:NAME|ROWS|OBJSENSE|OBJNAME)\b"),
    "lp": re.compile(r"(?:\s++|\\\*(?s:.*?)\*\\|\\.*+)*+(?:min|max)(?:imi[sz]e|imum)?\b", re.IGNORECASE),
}
_UNSUPPORTED_SECTIONS = {
    "CSECTION": "conic sections",
    "QCMATRIX": "quadratic constraints",
    "SOS": "special ordered sets",
    "INDICATORS": "indicator constraints",
}
_UNSUPPORTED_SECTION = re.compile(rf"^({'|'.join(_UNSUPPORTED_SECTIONS)})\b", re.MULTILINE)
# The two ways in which an MPS file gives its sense: a section of its own, or the comment that PuLP writes.
_SENSE_PATTERNS = (
    re.compile(r"^OBJSENSE\s+(MAX|MIN)", re.MULTILINE | re.IGNORECASE),
    re.compile(r"^\*SENSE:(MAX|MIN)", re.MULTILINE | re.IGNORECASE),
)
# A line that sets a lower bound. The variable's name is the last field but one.
_LOWER_BOUND_LINE = re.compile(r"^[ \t]+LO[ \t].*?(\S+)[ \t]+\S+[ \t]*$", re.MULTILINE)
# The words by which a warning of HiGHS shows that part of the file was lost.
_DATA_WAS_LOST = re.compile("ignored|same name")
# The place in the file that an error of HiGHS may point to, as "--> path:line:column".
_ERROR_PLACE = re.compile(r"--> .*:(?P<line>[0-9]+):[0-9]+$", re.MULTILINE)
_MAX_MESSAGE_LENGTH = 300


def detect_mps_or_lp(text: str) -> str | None:
    """Return "mps" or "lp" if the text starts as that format does, and otherwise None."""
    return next((file_format for file_format, pattern in _FIRST_WORD.items() if pattern.match(text)), None)


def parse_mps_or_lp(text: str, file_format: str) -> Problem:
    """Return the problem, with the file's variables as x and their bounds as further rows.

    A file that maximises is negated, so P = sign·Q and q = sign·c with sign = ±1. Results report the file's objective.
    """
    if file_format == "mps":
        _check_mps_sections(text)
    model, maximises = _read_with_highs(text, file_format)
    lp = model.lp_  # all but Q; its columns are the variables, and its rows those of A
    n_variables = lp.num_col_
    names = list(lp.col_names_)
    _check_variables(lp, names)
    x_lower = np.array(lp.col_lower_)
    x_upper = np.array(lp.col_upper_)
    if file_format == "mps":
        # HiGHS misreads two conventions of MPS, which are therefore taken from the text.
        maximises = _mps_maximises(text, default=maximises)
        _remove_default_lower_bounds(text, names, x_lower, x_upper)

    sign = -1.0 if maximises else 1.0
    P = None
    if model.hessian_.dim_:
        # HiGHS stores only the lower triangle of Q.
        triangle = _as_csc(model.hessian_, (n_variables, n_variables))
        P = sign * (triangle + sp.tril(triangle, -1).T)
    A = _as_csc(lp.a_matrix_, (lp.num_row_, n_variables))
    # This turns lower ≤ Ax ≤ upper into equalities and one-sided rows, and leaves out the infinite bounds.
    problem = ranged_problem(
        q=sign * np.array(lp.col_cost_),
        A=sp.vstack([A, sp.eye_array(n_variables)], format="csr"),
        lower=np.r_[lp.row_lower_, x_lower],
        upper=np.r_[lp.row_upper_, x_upper],
        P=P,
    )
    # Results then give sign·(minimised value) + c₀.
    report_objective_as(problem, sign=sign, offset=lp.offset_)
    problem.names = names
    return problem


def _check_mps_sections(text: str) -> None:
    """Raise `ValueError` for a section that is not supported, or for an OBJNAME that HiGHS would not follow."""
    section = _UNSUPPORTED_SECTION.search(text)
    if section:
        line_number = text.count("\n", 0, section.start()) + 1
        what = _UNSUPPORTED_SECTIONS[section[1]]
        raise ValueError(f"line {line_number}: {what} ({section[1]}) are not supported in an MPS file")
    # OBJNAME says which row of type N is the objective, but HiGHS always takes the first.
    named_row = re.search(r"^OBJNAME\s+(\S+)", text, re.MULTILINE)
    first_n_row = re.search(r"^[ \t]+N\s+(\S+)", text, re.MULTILINE)
    if named_row and first_n_row and named_row[1] != first_n_row[1]:
        raise ValueError(
            f"OBJNAME names {quoted(named_row[1])}; make it the first N row, which is read as the objective"
        )


def _check_variables(lp: Any, names: list[str]) -> None:
    """Raise `ValueError` if a `highspy.HighsLp` has no variables, or has any that are not continuous."""
    if not lp.num_col_:
        raise ValueError("the file has no variables")
    # The list of types is empty if all the variables are continuous.
    types = zip(names, lp.integrality_, strict=False)
    discrete = [name for name, variable_type in types if variable_type.name != "kContinuous"]
    if discrete:
        raise ValueError(f"integer and semicontinuous variables are not supported: {quoted(', '.join(discrete), 60)}")


def _read_with_highs(text: str, file_format: str) -> tuple[Any, bool]:
    """Return the `highspy.HighsModel` of a text, and whether HiGHS takes it for a maximisation.

    HiGHS reads only files, and takes the format from their suffix, so the text goes through a temporary file.
    """
    highspy = require("highspy", "mps")
    highs = highspy.Highs()
    for option, value in _HIGHS_OPTIONS.items():
        highs.setOptionValue(option, value)
    # What HiGHS skips shows only in its log, which reaches this callback although the console is off.
    log: list[str] = []
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    with TemporaryDirectory() as folder:
        path = Path(folder, f"model.{file_format}")
        path.write_text(text + "\n", "utf-8")
        status = highs.readModel(str(path))
    for entry in log:
        _check_log_entry(entry, path)
    if status == highspy.HighsStatus.kError:
        raise ValueError(f"this is not a valid {file_format.upper()} file")
    model = highs.getModel()
    return model, model.lp_.sense_ == highspy.ObjSense.kMaximize


def _check_log_entry(entry: str, temporary_path: Path) -> None:
    """Raise `ValueError` if an entry of the log, "LEVEL: message", is an error or says that part of the file was lost.

    The loss of tiny matrix entries cannot be avoided, so it gives only a warning. `temporary_path` is the file that
    HiGHS read, whose name would mean nothing to the user.
    """
    level, _, full_message = entry.partition(":")
    message = full_message.strip().partition("\n")[0].replace(str(temporary_path), "the file")
    place = _ERROR_PLACE.search(full_message)
    if place:
        message = f"line {place['line']}: {message}"
    # Only the warning about tiny entries speaks of their "|value|" or "|values|" as ignored.
    if level == "WARNING" and "|value" in message and "ignored" in message:
        # This stack level is that of the caller of `gpusocp.read`.
        warnings.warn(f"entries of size {SMALLEST_ENTRY:g} or less are read as 0", stacklevel=5)
    elif level == "ERROR" or (level == "WARNING" and _DATA_WAS_LOST.search(message)):
        # What HiGHS would ignore is refused here, so the message must not say "ignored".
        message = message.removesuffix(": ignored").replace("is ignored", "is not allowed")
        raise ValueError(message[:_MAX_MESSAGE_LENGTH])


def _mps_maximises(text: str, default: bool) -> bool:
    """Return whether an MPS text says to maximise, or `default` if it is silent. HiGHS misses "OBJSENSE MAXIMIZE"."""
    for pattern in _SENSE_PATTERNS:
        sense = pattern.search(text)
        if sense:
            return sense[1].upper() == "MAX"
    return default


def _as_csc(matrix: Any, shape: tuple[int, int]) -> sp.csc_array:
    """Convert a matrix of HiGHS, which is stored by columns."""
    return sp.csc_array((matrix.value_, matrix.index_, matrix.start_), shape=shape, dtype=float)


def _remove_default_lower_bounds(text: str, names: list[str], lower: HostArray, upper: HostArray) -> None:
    """Set `lower` to −∞, in place, for each variable that has a negative upper bound and no LO line in the MPS text.

    This is an old rule of the format. HiGHS keeps the default lower bound of 0, which makes the problem infeasible.
    `names`, `lower` and `upper` have an entry for each variable, as HiGHS read them.
    """
    candidates = np.flatnonzero((lower == 0) & (upper < 0))
    if len(candidates) == 0:
        return
    explicitly_bounded = set(_LOWER_BOUND_LINE.findall(text))
    for index in candidates:
        # In the fixed format a name may hold spaces, and the pattern captures only its last word.
        if names[index].split()[-1] not in explicitly_bounded:
            lower[index] = -np.inf
