"""What one cell of a text table holds: a number, a missing value or text.

Numbers are read as spreadsheets write them. The *decimal mark* is a point or a comma, and the other of the two may
separate thousands, so that "1,234" is a number under either mark and "1,5" only under the comma. An *amount* is a
number with a currency, a percent sign or an accountant's notation for a negative value, such as "$1,200.50", "6.4%",
"(8.4)" or "8.4-". The modules that find a table's layout use the predicates here, and `cells` uses the conversions.
All cells are expected without surrounding white space.
"""

from __future__ import annotations

import re
from decimal import Decimal
from typing import NamedTuple

DECIMAL_MARKS = (".", ",")
BOOLEAN_VALUES = {"true": 1.0, "false": 0.0}
# The Excel reader writes this in place of a formula that has no stored value.
UNCOMPUTED_FORMULA = "=?"

# What programs write in place of a value. A row of these is incomplete data, and must not pass for a header.
_MISSING = re.compile(
    r"[-–—?.]*"  # an empty cell, or only dashes, question marks and points
    r"|<?n[./]?a\.?>?|na[nt]|null|none|missing|unknown"
    r"|\\n"  # the null of database dumps, \N
    r"|[-+]?inf(inity)?"
    r"|#(n/a|\w+(/0)?[!?])",  # a spreadsheet's errors, such as #N/A, #DIV/0! and #NAME?
    re.IGNORECASE,
)
# Spaces (plain, no-break, narrow and thin) and apostrophes separate thousands under either decimal mark.
_THOUSANDS_SEPARATORS = " \u00a0\u202f\u2009'’"
_SIGN = "[-+−]?"


def _number_pattern(decimal_mark: str, other_mark: str) -> re.Pattern[str]:
    """Return the pattern of a plain number. Its digits may be grouped in threes, with one separator throughout."""
    grouped = rf"[1-9][0-9]{{0,2}}([{other_mark}{_THOUSANDS_SEPARATORS}])[0-9]{{3}}(?:\1[0-9]{{3}})*+"
    mantissa = rf"(?:{grouped}|[0-9]++)(?:[{decimal_mark}][0-9]*+)?|[{decimal_mark}][0-9]++"
    return re.compile(rf"{_SIGN}(?:{mantissa})(?:[eE]{_SIGN}[0-9]++)?")


# For each decimal mark, the pattern of a number and the translation that turns a match into Python's notation.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans("−", "-", "," + _THOUSANDS_SEPARATORS),
    ",": str.maketrans("−,", "-.", "." + _THOUSANDS_SEPARATORS),
}

_UNIT = r"[A-Z]{0,2}[$¢£¥\u20a0-\u20c0]|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|BRL|SEK|NOK|DKK|PLN|CZK|kr\.?|zł|Kč|%"
_UNITS_AND_SIGNS = rf"(?:{_UNIT}|[-+−()\s])*+"
_DIGITS = rf"[0-9.,](?:[-+0-9.,eE{_THOUSANDS_SEPARATORS}]*[0-9])?"
_AMOUNT = re.compile(rf"(?P<before>{_UNITS_AND_SIGNS})(?P<digits>{_DIGITS})(?P<after>{_UNITS_AND_SIGNS})")
# The signs that an amount may have, with | in place of its digits, and whether they make it negative.
_IS_NEGATIVE = {"|": False, "+|": False, "-|": True, "|-": True, "(|)": True}
# A number with a short unit of any other kind, such as "12 kg" or "80 m2", or a bound, such as "<0.1".
_QUANTITY = re.compile(r"[<>≤≥~≈]?=?\s*(?P<number>[-+−]?[0-9.,]++)\s*+[^0-9]{0,6}[23]?")


class Amount(NamedTuple):
    """A number that is written with a currency, a percent sign, brackets or a minus sign at its end.

    Attributes:
        digits: the number's text, without sign and unit.
        unit: a currency, "%" or "".
        is_negative: whether it has a minus sign or brackets.
    """

    digits: str
    unit: str
    is_negative: bool

    def value(self, decimal_mark: str) -> float | None:
        """Return the signed value, with 5% as 0.05, or None if the digits are no number under this decimal mark."""
        magnitude = parse_number(self.digits, decimal_mark)
        if magnitude is None:
            return None
        if self.unit == "%":
            # Decimal division gives the float nearest to what was written, which binary division may miss.
            magnitude = float(Decimal(repr(magnitude)) / 100)
        return -magnitude if self.is_negative else magnitude


def as_amount(cell: str) -> Amount | None:
    """Split a cell such as "-$1,200" into digits, unit and sign. Return None for a plain number and for text."""
    match = _AMOUNT.fullmatch(cell)
    if match is None:
        return None
    # What surrounds the digits, without white space and with | in their place: "-$|" in the example.
    surroundings = "".join(f"{match['before']}|{match['after']}".split()).replace("−", "-")
    units = re.findall(_UNIT, surroundings)
    signs = re.sub(_UNIT, "", surroundings)
    # A sign in front, with nothing else, is part of a plain number.
    is_plain_number = not units and signs.endswith("|")
    if len(units) > 1 or signs not in _IS_NEGATIVE or is_plain_number:
        return None
    return Amount(match["digits"], "".join(units), _IS_NEGATIVE[signs])


def parse_number(cell: str, decimal_mark: str) -> float | None:
    """Return the value of a plain number under this decimal mark, or None.

    The value may be infinite by overflow. Under the point alone, `float` also reads the words "inf" and "nan", so a
    caller must test that the value is finite.
    """
    # In the usual case `float` alone is several times faster than the pattern. It would also accept underscores and
    # the digits of other scripts, so cells with those do not take this path.
    if decimal_mark == "." and cell.isascii() and "_" not in cell:
        try:
            return float(cell)
        except ValueError:
            pass
    if _NUMBER[decimal_mark].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal_mark]))
    return None


def possible_decimal_marks(cell: str) -> list[str]:
    """Return the decimal marks under which a cell is a number or an amount: both for "1,234", and none for text."""
    marks = [decimal_mark for decimal_mark in DECIMAL_MARKS if _NUMBER[decimal_mark].fullmatch(cell)]
    if marks:
        return marks
    amount = as_amount(cell)
    # The digits have no unit or sign around them, so they are no amount and this recurs only once.
    return possible_decimal_marks(amount.digits) if amount else []


def is_number(cell: str) -> bool:
    """Return whether a cell is a number or an amount under either decimal mark, or is true or false."""
    return bool(possible_decimal_marks(cell)) or cell.lower() in BOOLEAN_VALUES


def is_meant_as_number(cell: str) -> bool:
    """Return whether a cell is a number, or stands for one that cannot be read, as "12 kg" does.

    A column of such cells must not be left out as text, because that would lose data.
    """
    if is_number(cell) or cell == UNCOMPUTED_FORMULA:
        return True
    quantity = _QUANTITY.fullmatch(cell)
    return quantity is not None and is_number(quantity["number"])


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty or marks an absent value, as "NA" does. Infinity counts as absent."""
    return _MISSING.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    """Return whether a cell is neither a number nor a missing value."""
    return not is_number(cell) and not is_missing(cell)
