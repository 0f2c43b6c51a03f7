"""Numbers as spreadsheets write them, with a decimal point or comma and perhaps a thousands separator."""

from __future__ import annotations

import re

DECIMAL_MARKS = (".", ",")
# What programs write in place of a value. A row of these is damaged data, not a header.
_MISSING = re.compile(
    r"[-–—?.]*|<?n[./]?a\.?>?|na[nt]|null|none|missing|unknown|\\n|[-+]?inf(inity)?|#(n/a|\w+(/0)?[!?])", re.IGNORECASE
)
TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# Spaces (plain, no-break, narrow and thin) and apostrophes separate thousands with either decimal mark.
_GROUPING = " \u00a0\u202f\u2009'’"
_SIGN = "[-+−]?"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"[1-9][0-9]{{0,2}}([{other}{_GROUPING}])[0-9]{{3}}(?:\1[0-9]{{3}})*+|[0-9]++"
    return re.compile(rf"{_SIGN}(?:(?:{whole})(?:[{mark}][0-9]*+)?|[{mark}][0-9]++)(?:[eE]{_SIGN}[0-9]++)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("−", "-", "," + _GROUPING), ",": str.maketrans("−,", "-.", "." + _GROUPING)}


def parse_number(cell: str, mark: str) -> float | None:
    """Return the value of a cell under this decimal mark, or None if it is not a number. It may be infinite or NaN."""
    if mark == "." and cell.isascii() and "_" not in cell:
        try:  # the usual case, which is several times faster without the pattern
            return float(cell)
        except ValueError:
            pass
    return float(cell.translate(_TO_PYTHON[mark])) if _PATTERNS[mark].fullmatch(cell) else None


def fitting_marks(cell: str) -> list[str]:
    """Return the decimal marks under which a cell is a number."""
    return [mark for mark in DECIMAL_MARKS if _PATTERNS[mark].fullmatch(cell)]


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either mark, or a truth value."""
    return bool(fitting_marks(cell)) or cell.lower() in TRUTH_VALUES


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)
