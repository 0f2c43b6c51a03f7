"""What the first lines of a text table show: its delimiter, its header, and where its rows start."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, pairwise
from statistics import median_high
from typing import NamedTuple

from .columns import PANDAS_INDEX, Request, folded
from .numbers import TRUTH_VALUES, is_missing, is_number, is_text
from .source import quoted

# In order of preference on a tie. A space stands for any run of white space.
DELIMITERS = ("\t", ";", "|", ",", " ")
# Enough rows for the data to outvote any title block above it.
SAMPLE_ROWS = 50
# The first cells of a row show its delimiter as well as all of them do.
SAMPLE_CELLS = 100
# Whole numbers in this range, in order, are years if the rows below are not like them.
YEARS = range(1800, 2101)
COMMENT = re.compile(r"^[^\S\n]*#(?:[^\S\n]+|$)", re.MULTILINE)
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')


@dataclass(frozen=True)
class Dialect:
    """What the caller knows about a table. Whatever is None is worked out from the file."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    part: str | None = None  # the sheet of a workbook, or the array of an archive
    libsvm: bool = False


class Row(NamedTuple):
    line: int
    last_line: int  # a quoted cell may hold line breaks
    cells: list[str]  # trimmed, and without the empty ones at the end
    fields: int  # the number of cells, with those at the end
    is_comment: bool


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield every row, blank ones and comments too."""

    def open_quote() -> Iterator[str]:
        raise csv.Error("the row does not end")
        yield

    # The line end keeps the halves of a quoted cell that spans two lines from joining into one number.
    texts = ((" ".join(line.split()) if delimiter == " " else line) + "\n" for line in lines)
    number = first_line
    for text in texts:
        is_comment = COMMENT.match(text) is not None
        source = [text] if is_comment else chain([text], texts, open_quote())
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error as error:
            if not is_comment:
                raise ValueError(f"line {number}: {error}; is a quotation mark left open?") from None
            cells = ["#"]
        fields = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        yield Row(number, number + reader.line_num - 1, cells, fields, is_comment)
        number += reader.line_num


def leading_blanks(cells: list[str]) -> int:
    return next((index for index, cell in enumerate(cells) if cell), len(cells))


class Layout:
    """The layout of a table that starts with these lines.

    Attributes:
        left, margin: the numbers of empty columns before and after the table.
        width: the number of columns, without empty ones at either side.
        names: the header's cells, or None.
        first_line: the first line below the title and the header.
        data: the first rows of data.
        titles, comments: the lines above `first_line` that are left out.
        notes: what was decided about the header, where that was not plain.
    """

    def __init__(self, lines: list[str], dialect: Dialect, request: Request) -> None:
        hint = _EXCEL_HINT.fullmatch(lines[0])
        self._lines = ["", *lines[1:]] if hint else lines
        self.delimiter = dialect.delimiter or (hint[1] if hint else self._find_delimiter())
        self.notes: list[str] = []
        sample, comments = self._sample(self.delimiter)
        header, self.data = _split_header(sample, dialect.header)
        if header and dialect.header is None and _are_years(self.data[0].cells, self.data[1:]):
            if len(header.cells) < len(self.data[0].cells):
                header = None  # it was a title of several cells
            else:
                self.notes.append(f"line {self.data[0].line} looks like a header of years, but is taken for data")
        if header is None and dialect.header is None:
            header = self._unusual_header(sample, comments, request)
            self.data = [row for row in self.data if header is None or row.line > header.line]
            if header is None:
                _refuse_numbered_header(self.data)
                self._refuse_split_decimals(sample, dialect)
        if header and self._has_row_names(header):
            header = header._replace(cells=["", *header.cells])

        top = (header or self.data[0]).line
        self.first_line = header.last_line + 1 if header else top
        self.titles = [row.line for row in sample if row.line < top]
        self.comments = [row.line for row in comments if row.line < top]
        self.left = min(leading_blanks(row.cells) for row in ([header, *self.data] if header else self.data))
        right = median_high(len(row.cells) for row in self.data)
        if header:
            right = max(len(header.cells), min(header.fields, right))  # the last names may be empty
        self.width = right - self.left
        self.names = (header.cells + [""] * right)[self.left : right] if header else None
        self.margin = max(self.data[0].fields - right, 0)
        for count, side in ((self.left, "left"), (self.margin, "right")):
            if count:
                empty = "an empty column" if count == 1 else f"{count} empty columns"
                self.notes.append(f"the table is read, and positions are counted, without {empty} at the {side}")

    def cells(self, column: int) -> list[str]:
        """Return the first cells of a column that are not missing."""
        return [cell for cell in _column(self.data, self.left + column) if not is_missing(cell)]

    def holds_text(self, column: int) -> bool:
        return any(map(is_text, self.cells(column)))

    def truth_columns(self) -> set[int]:
        return {index for index, cell in enumerate(self.data[0].cells[self.left :]) if cell.lower() in TRUTH_VALUES}

    def row_labels(self) -> list[int]:
        """Return the columns in which pandas or R has written a row index."""
        names = self.names or []
        unnamed = [index for index, name in enumerate(names) if PANDAS_INDEX.fullmatch(name)]
        # pandas gives such a name to any column that lacks one, so it may hold measurements.
        labels = [index for index in unnamed if all(cell.isdecimal() or is_text(cell) for cell in self.cells(index))]
        return [*range(leading_blanks(names)), *labels]

    def _sample(self, delimiter: str) -> tuple[list[Row], list[Row]]:
        """Return the first rows that hold anything, and the comments among them."""
        rows: list[Row] = []
        comments: list[Row] = []
        for row in split_rows(self._lines, delimiter):
            if row.cells:
                (comments if row.is_comment else rows).append(row)
            if len(rows) == SAMPLE_ROWS:
                break
        return rows, comments

    def _find_delimiter(self) -> str:
        def share_of_numbers(delimiter: str) -> float:
            try:
                rows, _ = self._sample(delimiter)
            except ValueError:
                return 0.0
            rows = rows[len(rows) // 2 :]
            if not rows or median_high(sum(map(bool, row.cells)) for row in rows) < 2:
                return 0.0
            cells = [cell for row in rows for cell in row.cells[:SAMPLE_CELLS] if cell]
            return sum(map(is_number, cells)) / len(cells)

        shares = {delimiter: share_of_numbers(delimiter) for delimiter in DELIMITERS}
        return max(DELIMITERS, key=shares.__getitem__) if any(shares.values()) else ","

    def _unusual_header(self, sample: list[Row], comments: list[Row], request: Request) -> Row | None:
        """Return a header that passed for a title, a comment or a row of data, and say so."""
        first, below = self.data[0], self.data[1:]
        above = [row for row in sample if row.line < first.line]
        if above and self._is_quoted_like_r(above[-1]) and self._has_row_names(above[-1]):
            return above[-1]
        comment = next((row for row in reversed(comments) if row.line < first.line), None)
        if comment and not (above and above[-1].line > comment.line):
            # NumPy's `savetxt` puts "# " before the names, but the # may also be a name by itself.
            bare = self._lines[comment.line - 1].strip().lstrip("#").strip()
            cells = next(split_rows([bare], self.delimiter)).cells if bare.count('"') % 2 == 0 else []
            for names in (cells, comment.cells) if comment.cells[0] == "#" and self.delimiter != " " else (cells,):
                if len(names) == len(first.cells) and (
                    _words_above_numbers(names, first) or _are_years(names, self.data)
                ):
                    self.notes.append(f"line {comment.line} starts with #, and is taken for the header")
                    return comment._replace(cells=names)
        if below and _names_the_columns(first.cells, below, request):
            self.notes.append(f"line {first.line} is taken for the header; pass --no-header if it is data")
            return first
        if any(map(is_text, first.cells[:SAMPLE_CELLS])):
            self.notes.append(f"line {first.line} is taken for data; pass --header if it holds the names")
        return None

    def _is_quoted_like_r(self, header: Row) -> bool:
        """R quotes the names of the columns and of the rows, and leaves the numbers bare."""
        lines = [self._lines[row.line - 1].strip() for row in (header, *self.data)]
        return all(line.startswith('"') for line in lines) and lines[1].count('"') < 2 * self.data[0].fields

    def _has_row_names(self, header: Row) -> bool:
        """R's `write.table` starts each row with its name, and gives that column no cell in the header."""
        if header.fields != len(header.cells) or any(row.fields != header.fields + 1 for row in self.data):
            return False
        names = _column(self.data, 0)
        if len(self.data[0].cells) <= header.fields or len(set(names)) < len(names):
            return False
        counts = names == [str(number) for number in range(1, len(names) + 1)] and len(names) > 1
        return counts or all(map(is_text, names)) or self._is_quoted_like_r(header)

    def _refuse_split_decimals(self, sample: list[Row], dialect: Dialect) -> None:
        """One name above rows such as 1,5 is either a title over two columns or the header of one."""
        pairs = all(re.fullmatch(r"-?[0-9]+(,[0-9]+)?", self._lines[row.line - 1].strip()) for row in self.data)
        split = next((row for row in self.data if len(row.cells) == 2), None)
        if dialect.delimiter is None and pairs and split and len(sample) > len(self.data):
            raise ValueError(
                f"line {split.line}: {quoted(','.join(split.cells))} may be two columns or one decimal number; "
                "pass --delimiter , for two or --delimiter ';' for one"
            )


def _column(rows: list[Row], index: int) -> list[str]:
    return [row.cells[index] if index < len(row.cells) else "" for row in rows]


def _words_above_numbers(cells: list[str], row: Row) -> int:
    pairs = zip(cells[:SAMPLE_CELLS], row.cells, strict=False)
    return sum(is_text(above) and is_number(below) for above, below in pairs)


def _split_header(rows: list[Row], has_header: bool | None) -> tuple[Row | None, list[Row]]:
    """Return the header, if a row of text is one, and the rows of data. What is left above them is a title."""
    numbers = [sum(map(is_number, row.cells[:SAMPLE_CELLS])) for row in rows]
    if not any(numbers):
        where = f": line {rows[-1].line} is {quoted(' '.join(rows[-1].cells))}" if rows else ""
        raise ValueError(f"found no rows of numbers{where}")
    usual = median_high(count for count in numbers if count)
    complete = next(index for index, count in enumerate(numbers) if count >= usual)

    def is_title(row: Row) -> bool:
        is_alone = sum(map(bool, row.cells)) == 1 and len(row.cells) < len(rows[complete].cells)
        return is_alone and is_text(row.cells[-1])

    def is_names(index: int) -> bool:
        """A label beside missing values, such as "Oslo,NA,NA", is a row of data."""
        row = rows[index]
        is_short = row.fields < rows[complete].fields and all(map(is_text, row.cells[:SAMPLE_CELLS]))
        words = _words_above_numbers(row.cells, rows[complete])
        # Below a header, a label beside one word repeated, such as "Oslo,tbd,tbd", is data too.
        is_filler = 1 < words < len(row.cells) and row.cells[0] != "" and len(set(row.cells[-words:])) == 1
        return not numbers[index] and (is_short or words > 0) and not (is_filler and index > candidates[0])

    candidates = [index for index in range(complete + 1) if not is_title(rows[index])]
    header = next((index for index in reversed(candidates) if is_names(index)), None)
    if has_header and header is None:
        header = candidates[0]
    if header is None or has_header is False:
        return None, rows[candidates[0] :]
    if header + 1 == len(rows):
        raise ValueError(f"found no rows of numbers below the header on line {rows[header].line}")
    return rows[header], rows[header + 1 :]


def _names_the_columns(cells: list[str], below: list[Row], request: Request) -> bool:
    """Whether a first row that holds numbers is a header all the same."""
    asked = {folded(spec) for spec in (*request.ignore, *request.apart.values())}
    if any(folded(cell) in asked and is_text(cell) for cell in cells):
        return True
    # A word above numbers stops the read with advice, but in an ignored column it would pass unseen.
    for index, cell in enumerate(cells[:SAMPLE_CELLS]):
        is_ignored = str(index + 1) in request.ignore or str(index - len(cells)) in request.ignore
        if is_ignored and is_text(cell) and all(map(is_number, _column(below, index))):
            return True
    is_mostly_words = 2 * _words_above_numbers(cells, below[0]) > sum(map(is_number, below[0].cells[:SAMPLE_CELLS]))
    # pandas leaves the name of its index empty, and numbers the columns that have none.
    index_cells = _column(below, 0)
    is_numbered = not cells[0] and all(index_cells) and (_counts_from_zero(cells[1:]) or all(map(is_text, index_cells)))
    return is_mostly_words or is_numbered or _are_years(cells, below)


def _are_years(cells: list[str], below: list[Row]) -> bool:
    def is_year(cell: str) -> bool:
        return len(cell) == 4 and cell.isdecimal() and int(cell) in YEARS

    places = [index for index, cell in enumerate(cells[:SAMPLE_CELLS]) if is_number(cell)]
    if not below or not places or not all(is_year(cells[index]) for index in places):
        return False
    if len(places) == 1 and not (is_text(cells[0]) and all(map(is_text, _column(below, 0)))):
        return False
    steps = [int(cells[after]) - int(cells[before]) for before, after in pairwise(places)]
    others = [cell for index in places for cell in _column(below, index)]
    # With no label beside them, only the usual steps tell years from coordinates.
    is_regular = len(places) < len(cells[:SAMPLE_CELLS]) or {abs(step) for step in steps} in ({1}, {5}, {10})
    is_in_order = all(step > 0 for step in steps) or all(step < 0 for step in steps)
    return is_regular and is_in_order and 2 * sum(map(is_year, others)) < len(others)


def _counts_from_zero(cells: list[str]) -> bool:
    return cells == [str(index) for index in range(len(cells))]


def _refuse_numbered_header(data: list[Row]) -> None:
    """pandas names unnamed columns 0, 1, 2, …. Among pairs of whole numbers, "0,1" is more likely a point."""
    first = [cell for cell in data[0].cells if cell]
    if len(first) < 2 or not _counts_from_zero(first):
        return
    if len(first) > 2 or not all(cell.lstrip("-").isdigit() for row in data for cell in row.cells):
        raise ValueError(f"line {data[0].line} may be data or column numbers; pass --header or --no-header")
