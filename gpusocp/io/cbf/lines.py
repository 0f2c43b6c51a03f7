"""Reading a CBF file line by line, with errors that name the line.

A # starts a comment, which runs to the end of its line. The *fields* of a line are separated by white space. In each
method, `what` is a phrase for the error message that says what was expected, such as "the version".
"""

from __future__ import annotations

import math
import re

from ..source import quoted

# Skips white space and comments, and captures the rest of the line that follows them.
_NEXT_LINE = re.compile(r"(?:\s++|#.*+)*+(.*)")
# Eighteen digits always fit in 64 bits.
_COUNT = re.compile(r"\+?[0-9]{1,18}")
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")


class LineCursor:
    """A cursor over the lines of a text that are neither blank nor comments.

    Attributes:
        text: the whole text.
        position: the offset in `text` of the end of the line that was read last.
    """

    def __init__(self, text: str, position: int = 0) -> None:
        self.text = text
        self.position = position

    def copy(self) -> LineCursor:
        """Return a cursor that stays at the current line, for an error that is only found further down."""
        return LineCursor(self.text, self.position)

    def error(self, message: str) -> ValueError:
        """Return an error about the line that was read last."""
        line_number = self.text.count("\n", 0, self.position) + 1
        return ValueError(f"line {line_number}: {message}")

    def next_line(self) -> str:
        """Return the next line without its comment, or "" at the end of the file."""
        match = _NEXT_LINE.match(self.text, self.position)
        assert match is not None  # The pattern matches the empty string.
        self.position = match.end()
        return match[1].partition("#")[0].strip()

    def next_fields(self, count: int, what: str) -> list[str]:
        """Return the fields of the next line, which must have exactly `count` of them."""
        line = self.next_line()
        fields = line.split(maxsplit=count)
        if len(fields) != count:
            raise self.error(f"expected {what}, but found {quoted(line) if line else 'the end of the file'}")
        return fields

    def next_field(self, what: str) -> str:
        """Return the only field of the next line."""
        return self.next_fields(1, what)[0]

    def next_number(self, what: str) -> float:
        """Return the finite number that is alone on the next line."""
        return self.as_number(self.next_field(what), what)

    def as_count(self, field: str, what: str) -> int:
        """Return a field of the current line as a whole number that is not negative."""
        if not _COUNT.fullmatch(field):
            raise self.error(f"{what} must be a whole number from 0 to 10^18, not {quoted(field)}")
        return int(field)

    def as_number(self, field: str, what: str) -> float:
        """Return a field of the current line as a finite number."""
        if not _NUMBER.fullmatch(field) or not math.isfinite(float(field)):
            raise self.error(f"{what} must be a finite number, not {quoted(field)}")
        return float(field)
