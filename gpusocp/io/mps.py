"""MPS, QPS and CPLEX LP files, read by HiGHS.

HiGHS is lenient: it passes over what it cannot place, and only logs that. Here whatever it passes over is an error.
"""

from __future__ import annotations

import re
import warnings
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..extras import require
from ..problem import Problem, report_objective_as
from .mat_layouts import ranged_problem
from .source import quoted

# The least that HiGHS accepts as the size below which it drops an entry.
SMALLEST_ENTRY = 1e-12
_OPTIONS = {
    "log_to_console": False,
    "small_matrix_value": SMALLEST_ENTRY,
    "large_matrix_value": np.inf,
    "infinite_cost": np.inf,
}
# The first word that is not in a comment.
_STARTS = {
    "mps": re.compile(r"(?:\s++|\*.*+)*+(?:NAME|ROWS|OBJSENSE|OBJNAME)\b"),
    "lp": re.compile(r"(?:\s++|\\\*(?s:.*?)\*\\|\\.*+)*+(?:min|max)(?:imi[sz]e|imum)?\b", re.IGNORECASE),
}
_UNSUPPORTED_SECTIONS = {
    "CSECTION": "conic sections",
    "QCMATRIX": "quadratic constraints",
    "SOS": "special ordered sets",
    "INDICATORS": "indicator constraints",
}
_UNSUPPORTED = re.compile(rf"^({'|'.join(_UNSUPPORTED_SECTIONS)})\b", re.MULTILINE)
# PuLP gives the sense in a comment.
_SENSES = [re.compile(rf"^{start}(MAX|MIN)", re.MULTILINE | re.IGNORECASE) for start in (r"OBJSENSE\s+", r"\*SENSE:")]
_LOSS = re.compile("ignored|same name")


def format_of(text: str) -> str | None:
    """Return "mps" or "lp" if the text starts as one of them does."""
    return next((name for name, start in _STARTS.items() if start.match(text)), None)


def parse_mps(text: str, kind: str) -> Problem:
    """Return the problem, with the file's variables as x and their bounds as further rows."""
    if kind == "mps":
        _check_sections(text)
    model, maximises = _read(text, kind)
    lp, order = model.lp_, model.lp_.num_col_
    names = list(lp.col_names_)
    if not order:
        raise ValueError("the file has no variables")
    if whole := [
        name for name, variable in zip(names, lp.integrality_, strict=False) if variable.name != "kContinuous"
    ]:
        raise ValueError(f"integer and semicontinuous variables are not supported: {quoted(', '.join(whole), 60)}")
    lower, upper = np.array(lp.col_lower_), np.array(lp.col_upper_)
    if kind == "mps":
        # HiGHS misses the sense in "OBJSENSE MAXIMIZE".
        maximises = next((match[1].upper() == "MAX" for sense in _SENSES if (match := sense.search(text))), maximises)
        _free_negative_variables(text, names, lower, upper)
    sign, P = -1.0 if maximises else 1.0, None
    if model.hessian_.dim_:
        triangle = _matrix(model.hessian_, (order, order))
        P = sign * (triangle + sp.tril(triangle, -1).T)
    rows = sp.vstack([_matrix(lp.a_matrix_, (lp.num_row_, order)), sp.eye_array(order)], format="csr")
    bounds = np.r_[lp.row_lower_, lower], np.r_[lp.row_upper_, upper]
    problem = ranged_problem(sign * np.array(lp.col_cost_), rows, *bounds, P)
    report_objective_as(problem, sign, lp.offset_)
    problem.names = names
    return problem


def _check_sections(text: str) -> None:
    if match := _UNSUPPORTED.search(text):
        line = text.count("\n", 0, match.start()) + 1
        raise ValueError(
            f"line {line}: {_UNSUPPORTED_SECTIONS[match[1]]} ({match[1]}) are not supported in an MPS file"
        )
    named, first = (re.search(rf"^{start}\s+(\S+)", text, re.MULTILINE) for start in ("OBJNAME", r"[ \t]+N"))
    if named and first and named[1] != first[1]:
        raise ValueError(f"OBJNAME names {quoted(named[1])}; make it the first N row, which is read as the objective")


def _read(text: str, kind: str) -> tuple[Any, bool]:
    """Return HiGHS's model, and whether it maximises. HiGHS reads only files, and goes by their names."""
    highspy = require("highspy", "mps")
    highs, log = highspy.Highs(), list[str]()
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    highs.cbLogging.subscribe(lambda event: log.append(event.message))
    with TemporaryDirectory() as folder:
        path = Path(folder, f"model.{kind}")
        path.write_text(text + "\n", "utf-8")
        has_failed = highs.readModel(str(path)) == highspy.HighsStatus.kError
    for entry in log:
        level, _, message = entry.partition(":")
        place = re.search(r"--> .*:([0-9]+):[0-9]+$", message, re.MULTILINE)
        message = (f"line {place[1]}: " if place else "") + message.strip().partition("\n")[0].replace(
            str(path), "the file"
        )
        if level == "WARNING" and "|value" in message and "ignored" in message:
            warnings.warn(f"entries of size {SMALLEST_ENTRY:g} or less are read as 0", stacklevel=4)
        elif level == "ERROR" or (level == "WARNING" and _LOSS.search(message)):
            raise ValueError(message.removesuffix(": ignored").replace("is ignored", "is not allowed")[:300])
    if has_failed:
        raise ValueError(f"this is not a valid {kind.upper()} file")
    model = highs.getModel()
    return model, model.lp_.sense_ == highspy.ObjSense.kMaximize


def _matrix(columns: Any, shape: tuple[int, int]) -> sp.csc_array:
    return sp.csc_array((columns.value_, columns.index_, columns.start_), shape=shape, dtype=float)


def _free_negative_variables(text: str, names: list[str], lower: np.ndarray, upper: np.ndarray) -> None:
    """By the format's old rule, a negative upper bound lifts the default lower bound of 0."""
    if len(suspects := np.flatnonzero((lower == 0) & (upper < 0))):
        bounded = set(re.findall(r"^[ \t]+LO[ \t].*?(\S+)[ \t]+\S+[ \t]*$", text, re.MULTILINE))
        lower[[index for index in suspects if names[index].split()[-1] not in bounded]] = -np.inf
