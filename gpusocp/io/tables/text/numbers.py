"""Numbers as spreadsheets write them, with either decimal mark, thousands separators, a currency or a percent sign."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import NamedTuple

DECIMAL_MARKS = (".", ",")
# What programs write in place of a value. A row of these is damaged data, not a header.
_MISSING = re.compile(
    r"[-–—?.]*|<?n[./]?a\.?>?|na[nt]|null|none|missing|unknown|\\n|[-+]?inf(inity)?|#(n/a|\w+(/0)?[!?])", re.IGNORECASE
)
# Stands for a workbook's formula that has no stored value.
UNCOMPUTED = "=?"
TRUTH_VALUES = {"true": 1.0, "false": 0.0}
# Spaces (plain, no-break, narrow and thin) and apostrophes separate thousands with either decimal mark.
_GROUPING = " \u00a0\u202f\u2009'’"
_SIGN = "[-+−]?"


def _pattern(decimal_mark: str, other: str) -> re.Pattern[str]:
    whole = rf"[1-9][0-9]{{0,2}}([{other}{_GROUPING}])[0-9]{{3}}(?:\1[0-9]{{3}})*+|[0-9]++"
    return re.compile(
        rf"{_SIGN}(?:(?:{whole})(?:[{decimal_mark}][0-9]*+)?|[{decimal_mark}][0-9]++)(?:[eE]{_SIGN}[0-9]++)?"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("−", "-", "," + _GROUPING), ",": str.maketrans("−,", "-.", "." + _GROUPING)}
_UNIT = r"[A-Z]{0,2}[$¢£¥\u20a0-\u20c0]|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|BRL|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč|%"
_MARKS_AROUND = rf"(?:{_UNIT}|[-+−()\s])*+"
_DRESSED = re.compile(rf"({_MARKS_AROUND})([0-9.,](?:[-+0-9.,eE{_GROUPING}]*[0-9])?)({_MARKS_AROUND})")
# What may be left around a number once its unit is taken away, and whether that makes it negative.
_IS_NEGATIVE = {"|": False, "+|": False, "-|": True, "|-": True, "(|)": True}
# A number with a short unit of any other kind, or with a bound such as <0.1.
_QUANTITY = re.compile(r"[<>≤≥~≈]?=?\s*([-+−]?[0-9.,]++)\s*+[^0-9]{0,6}[23]?")


class Amount(NamedTuple):
    """A number that is written with a currency, a percent sign, brackets or a minus sign at its end."""

    digits: str
    unit: str
    is_negative: bool

    def value(self, decimal_mark: str) -> float | None:
        if (size := parse_number(self.digits, decimal_mark)) is None:
            return None
        size = float(Decimal(repr(size)) / 100) if self.unit == "%" else size
        return -size if self.is_negative else size


def as_amount(cell: str) -> Amount | None:
    if (match := _DRESSED.fullmatch(cell)) is None:
        return None
    around = "".join(f"{match[1]}|{match[3]}".split()).replace("−", "-")
    units, signs = re.findall(_UNIT, around), re.sub(_UNIT, "", around)
    if len(units) > 1 or signs not in _IS_NEGATIVE or (not units and signs.endswith("|")):
        return None
    return Amount(match[2], "".join(units), _IS_NEGATIVE[signs])


def parse_number(cell: str, decimal_mark: str) -> float | None:
    """Return the value of a cell under this decimal mark, or None if it is not a number. It may be infinite or NaN."""
    if decimal_mark == "." and cell.isascii() and "_" not in cell:
        try:  # the usual case, which is several times faster without the pattern
            return float(cell)
        except ValueError:
            pass
    return float(cell.translate(_TO_PYTHON[decimal_mark])) if _PATTERNS[decimal_mark].fullmatch(cell) else None


def possible_decimal_marks(cell: str) -> list[str]:
    """Return the decimal marks under which a cell is a number."""
    marks = [decimal_mark for decimal_mark in DECIMAL_MARKS if _PATTERNS[decimal_mark].fullmatch(cell)]
    return possible_decimal_marks(amount.digits) if not marks and (amount := as_amount(cell)) else marks


def is_number(cell: str) -> bool:
    """Whether a cell is a number under either mark, or a truth value."""
    return bool(possible_decimal_marks(cell)) or cell.lower() in TRUTH_VALUES


def is_meant_as_number(cell: str) -> bool:
    """Whether a cell is a number, or stands for one as "12 kg" does. Leaving out its column would lose data."""
    return is_number(cell) or cell == UNCOMPUTED or bool((match := _QUANTITY.fullmatch(cell)) and is_number(match[1]))


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not is_number(cell) and not is_missing(cell)
