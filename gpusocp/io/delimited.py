"""CSV, TSV and space-separated tables: finding the delimiter, the header and the decimal mark, then the numbers."""

from __future__ import annotations

import csv
import math
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from statistics import median_high
from typing import NamedTuple

import numpy as np

from .numbers import MISSING, fitting_marks, is_number, parse_number
from .source import quoted

# In order of preference on a tie. A space stands for any run of white space.
DELIMITERS = ("\t", ";", "|", ",", " ")
# Enough rows for the data to outvote any title block above it.
SAMPLE_ROWS = 50
# The first cells of a row show its delimiter as well as all of them do.
SAMPLE_CELLS = 100
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')
_COMMENT = re.compile(r"\s*#(?:\s+|$)")


@dataclass(frozen=True)
class Dialect:
    """What the caller knows about a text table. Whatever is None is worked out from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None


class Row(NamedTuple):
    line: int
    cells: list[str]


class TextTable:
    """A table whose layout is known and whose cells are not yet converted.

    Attributes:
        width: the number of columns, without empty ones at either side.
        names: the header's cells, or None.
        skipped: the numbers of the lines taken for a title.
    """

    def __init__(self, text: str, dialect: Dialect) -> None:
        self._lines = text.split("\n")
        self._decimal = dialect.decimal
        hint = _EXCEL_HINT.fullmatch(self._lines[0])
        if hint:
            self._lines[0] = ""
        self._delimiter = dialect.delimiter or (hint[1] if hint else self._find_delimiter())
        sample = list(islice(self._rows(self._delimiter), SAMPLE_ROWS))
        header, data = _split_header(sample, dialect.header)
        if header is None and dialect.header is not False:
            header = self._commented_header(data[0])
        if header is None and dialect.header is None:
            _refuse_numbered_header(data)
            self._refuse_split_decimals(sample, data, dialect)
        self._first_line = data[0].line
        self.skipped = [row.line for row in sample if row.line < self._first_line and row is not header]
        body = data if header is None else [header, *data]
        self._left = min(_leading_blanks(row.cells) for row in body)
        self.width = (len(header.cells) if header else median_high(len(row.cells) for row in data)) - self._left
        self.names = None if header is None else header.cells[self._left :]

    def _rows(self, delimiter: str, first_line: int = 1) -> Iterator[Row]:
        """Yield the rows that hold anything, trimmed, without their trailing empty cells."""
        lines = ("" if _COMMENT.match(line) else line for line in islice(self._lines, first_line - 1, None))
        if delimiter == " ":
            lines = (" ".join(line.split()) for line in lines)
        # The line end keeps the halves of a quoted cell that spans two lines from joining into one number.
        reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
        line = first_line
        try:
            for raw in reader:
                cells = [cell.strip() for cell in raw]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield Row(line, cells)
                line = first_line + reader.line_num
        except csv.Error as error:
            raise ValueError(f"line {line}: {error}; is a quotation mark left open?") from None

    def _find_delimiter(self) -> str:
        def share_of_numbers(delimiter: str) -> float:
            try:
                rows = list(islice(self._rows(delimiter), SAMPLE_ROWS))
            except ValueError:
                return 0.0
            rows = rows[len(rows) // 2 :]
            if not rows or median_high(sum(map(bool, row.cells)) for row in rows) < 2:
                return 0.0
            cells = [cell for row in rows for cell in row.cells[:SAMPLE_CELLS] if cell]
            return sum(map(is_number, cells)) / len(cells)

        shares = {delimiter: share_of_numbers(delimiter) for delimiter in DELIMITERS}
        return max(DELIMITERS, key=shares.__getitem__) if any(shares.values()) else ","

    def _commented_header(self, first: Row) -> Row | None:
        """NumPy's `savetxt` writes the names in a comment just above the data."""
        comment = _COMMENT.match(self._lines[first.line - 2]) if first.line > 1 else None
        if comment is None:
            return None
        cells = comment.string[comment.end() :].split(None if self._delimiter == " " else self._delimiter)
        return Row(first.line - 1, [cell.strip() for cell in cells]) if len(cells) == len(first.cells) else None

    def _refuse_split_decimals(self, sample: list[Row], data: list[Row], dialect: Dialect) -> None:
        """One name above rows such as 1,5 is either a title over two columns or the header of one."""
        pairs = all(re.fullmatch(r"-?[0-9]+(,[0-9]+)?", self._lines[row.line - 1].strip()) for row in data)
        split = next((row for row in data if len(row.cells) == 2), None)
        if dialect.delimiter is None and pairs and split and len(sample) > len(data):
            raise ValueError(
                f"line {split.line}: {quoted(','.join(split.cells))} may be two columns or one decimal number; "
                "pass --delimiter , for two or --delimiter ';' for one"
            )

    def values(self, columns: Sequence[int]) -> np.ndarray:
        """Return these columns as a matrix, or raise an error naming the first cell that is not a finite number."""
        plain = self._plain_values() if len(columns) == self.width else None
        if plain is not None:
            return plain
        mark = self._decimal or self._find_decimal_mark(columns)
        values = array("d")
        for row in self._data_rows():
            for column in columns:
                value = parse_number(row.cells[column], mark)
                if value is None or not math.isfinite(value):
                    raise self._bad_cell(row, column, mark)
                values.append(value)
        return np.frombuffer(values).reshape(-1, len(columns))

    def _plain_values(self) -> np.ndarray | None:
        """NumPy reads a clean table ten times faster. With semicolons, 1.234 may be a thousand, so it is not asked."""
        if self._decimal == "," or (self._delimiter == ";" and self._decimal is None):
            return None
        delimiter = None if self._delimiter == " " else self._delimiter
        try:
            values = np.loadtxt(self._lines[self._first_line - 1 :], delimiter=delimiter, comments=None, ndmin=2)
        except ValueError:
            return None
        return values if values.shape[1] == self.width and np.isfinite(values).all() else None

    def _data_rows(self) -> Iterator[Row]:
        for line, cells in self._rows(self._delimiter, self._first_line):
            if len(cells) > self._left + self.width or any(cells[: self._left]):
                found = len(cells) - _leading_blanks(cells[: self._left])
                raise ValueError(f"line {line} has {found} columns, but the table has {self.width}")
            yield Row(line, cells[self._left :] + [""] * (self._left + self.width - len(cells)))

    def _find_decimal_mark(self, columns: Sequence[int]) -> str:
        """The first cell that reads only one way decides. Cells such as 1,234 read both ways."""
        doubtful_marks = ",." if self._delimiter == ";" else ","
        doubtful = None
        for row in self._data_rows():
            for column in columns:
                cell = row.cells[column]
                marks = fitting_marks(cell)
                if len(marks) == 1:
                    return marks[0]
                if marks and doubtful is None and any(mark in cell for mark in doubtful_marks):
                    doubtful = f"{self._position(row, column)}: {quoted(cell)}"
        if doubtful:
            raise ValueError(f"{doubtful} may have a decimal mark or a thousands separator; pass --decimal . or ,")
        return "."

    def _position(self, row: Row, column: int) -> str:
        name = f" ({quoted(self.names[column])})" if self.names else ""
        return f"line {row.line}, column {column + 1}{name}"

    def _bad_cell(self, row: Row, column: int, mark: str) -> ValueError:
        cell, position = row.cells[column], self._position(row, column)
        if not cell:
            return ValueError(f"{position} is empty; fill it in or remove the row")
        if is_number(cell) and mark not in fitting_marks(cell):
            return ValueError(f"{position}: {quoted(cell)} does not use the table's decimal mark, {mark!r}")
        advice = f"correct it, or leave the column out with --ignore {column + 1}"
        if self.names is None and row.line == self._first_line:
            advice += ", or pass --header if this line holds the names"
        return ValueError(f"{position}: {quoted(cell)} is not a finite number; {advice}")


def _leading_blanks(cells: list[str]) -> int:
    return next((index for index, cell in enumerate(cells) if cell), len(cells))


def _split_header(rows: list[Row], has_header: bool | None) -> tuple[Row | None, list[Row]]:
    """Return the header, if any, and the rows of data. What is left above them is a title."""
    numbers = [sum(map(is_number, row.cells[:SAMPLE_CELLS])) for row in rows]
    if not any(numbers):
        where = f": line {rows[-1].line} is {quoted(' '.join(rows[-1].cells))}" if rows else ""
        raise ValueError(f"found no rows of numbers{where}")
    usual = median_high(count for count in numbers if count)
    complete = next(index for index, count in enumerate(numbers) if count >= usual)
    filled = [sum(map(bool, row.cells)) for row in rows]

    def is_text(index: int) -> bool:
        return not numbers[index] and not all(cell.lower() in MISSING for cell in rows[index].cells)

    def is_title(index: int) -> bool:
        return is_text(index) and filled[index] == 1 and len(rows[index].cells) < len(rows[complete].cells)

    candidates = [index for index in range(complete + 1) if not is_title(index)]
    header = next((index for index in reversed(candidates) if is_text(index)), None)
    if has_header and header is None:
        header = candidates[0]
    if header is None or has_header is False:
        return None, rows[candidates[0] :]
    if header + 1 == len(rows):
        raise ValueError(f"found no rows of numbers below the header on line {rows[header].line}")
    return rows[header], rows[header + 1 :]


def _refuse_numbered_header(data: list[Row]) -> None:
    """pandas names unnamed columns 0, 1, 2, …. Among pairs of whole numbers, "0,1" is more likely a point."""
    first = [cell for cell in data[0].cells if cell]
    if len(first) < 2 or first != [str(index) for index in range(len(first))]:
        return
    if len(first) > 2 or not all(cell.lstrip("-").isdigit() for row in data for cell in row.cells):
        raise ValueError(f"line {data[0].line} may be data or column numbers; pass --header or --no-header")
