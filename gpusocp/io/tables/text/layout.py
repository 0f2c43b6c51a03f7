"""What the first lines of a text table show: its delimiter, its header, and where its rows start."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from itertools import pairwise
from statistics import median_high

from ...source import quoted
from ..columns import PANDAS_INDEX, ColumnRequest, looks_like_index
from .header import (
    are_years,
    merged_header,
    names_the_columns,
    refuse_numbered_header,
    split_header,
    words_above_numbers,
)
from .numbers import TRUTH_VALUES, is_missing, is_number, is_text
from .rows import SAMPLE_CELLS, SAMPLE_ROWS, Row, column_of, leading_blanks, split_rows

# In order of preference on a tie. A space stands for any run of white space.
DELIMITERS = ("\t", ";", "|", ",", " ")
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


def _holds_number(row: Row) -> bool:
    return any(map(is_number, row.cells[:SAMPLE_CELLS]))


def _without_footer(rows: list[Row]) -> list[Row]:
    """A footer says nothing of the table's shape. After a gap it may hold a number or two, such as a year."""
    counts = [sum(map(is_number, row.cells[:SAMPLE_CELLS])) for row in rows]
    gap = next((row.line for above, row in pairwise(rows) if row.line > above.last_line + 1), math.inf)
    ends = (at for at, row in enumerate(rows) if counts[at] > (max(counts) // 2 if row.line >= gap else 0))
    return rows[: max(ends, default=0) + 1]


class TableLayout:
    """The outline of a table that starts with these lines.

    Attributes:
        left, margin: the numbers of empty columns before and after the table.
        width: the number of columns, without empty ones at either side.
        names: the header's cells, or None.
        first_line: the first line below the title and the header.
        data: the first rows of data.
        titles, comments: the lines above `first_line` that are left out.
        notes: what was decided about the header, where that was not plain.
    """

    def __init__(self, lines: list[str], dialect: Dialect, request: ColumnRequest) -> None:
        hint = _EXCEL_HINT.fullmatch(lines[0])
        self._lines = ["", *lines[1:]] if hint else lines
        self.delimiter = dialect.delimiter or (hint[1] if hint else self._find_delimiter())
        self.notes: list[str] = []
        sample, comments = self._sample(self.delimiter)
        header, self.data = split_header(sample, dialect.header)
        self.data = _without_footer(self.data)
        if header and dialect.header is None and are_years(self.data[0].cells, self.data[1:]):
            if len(header.cells) < len(self.data[0].cells):
                header = None  # it was a title of several cells
            else:
                self.notes.append(f"line {self.data[0].line} looks like a header of years, but is taken for data")
        top = None
        if header:
            header, top = self._merged(header, sample, request)
        elif dialect.header is None:
            header = self._unusual_header(sample, comments, request)
            self.data = [row for row in self.data if header is None or row.line > header.line]
            if header is None:
                refuse_numbered_header(self.data)
                self._refuse_split_decimals(sample, dialect)
        if header and self._has_row_names(header):
            header = header._replace(cells=["", *header.cells])

        top = top or (header or self.data[0]).line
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
        return [cell for cell in column_of(self.data, self.left + column) if not is_missing(cell)]

    def holds_text(self, column: int) -> bool:
        return any(map(is_text, self.cells(column)))

    def find_boolean_columns(self) -> set[int]:
        return {index for index, cell in enumerate(self.data[0].cells[self.left :]) if cell.lower() in TRUTH_VALUES}

    def unnamed(self) -> list[int]:
        """Return the columns in which pandas or R may have written a row index."""
        names = self.names or []
        return [*range(leading_blanks(names)), *(at for at, name in enumerate(names) if PANDAS_INDEX.fullmatch(name))]

    def is_index(self, column: int) -> bool:
        cells = self.cells(column)
        return bool(cells) and (looks_like_index(cells) or all(map(is_text, cells)))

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
        def rows_of_numbers(delimiter: str) -> list[Row]:
            try:
                return list(filter(_holds_number, self._sample(delimiter)[0]))
            except ValueError:
                return []

        def share_of_numbers(rows: list[Row]) -> float:
            # A wrong delimiter may find a few numbers in a title or a footer.
            if 2 * len(rows) <= max(map(len, found.values())):
                return 0.0
            rows = rows[len(rows) // 2 :]
            if median_high(sum(map(bool, row.cells)) for row in rows) < 2:
                return 0.0
            cells = [cell for row in rows for cell in row.cells[:SAMPLE_CELLS] if cell]
            return sum(map(is_number, cells)) / len(cells)

        found = {delimiter: rows_of_numbers(delimiter) for delimiter in DELIMITERS}
        shares = {delimiter: share_of_numbers(rows) for delimiter, rows in found.items()}
        return max(DELIMITERS, key=shares.__getitem__) if any(shares.values()) else ","

    def _merged(self, last: Row, sample: list[Row], request: ColumnRequest) -> tuple[Row, int]:
        header, top = merged_header(last, [row for row in sample if row.line <= self.data[0].line], request)
        if top < header.line:
            self.notes.append(f"the names are those of line {header.line}, and where it has none, those above it")
        if header.line < last.line:
            below = f"line {last.line} is" if header.line + 1 == last.line else f"the lines down to {last.line} are"
            self.notes.append(f"the names are those of line {header.line}; {below} taken for units, and left out")
        return header, top

    def _unusual_header(self, sample: list[Row], comments: list[Row], request: ColumnRequest) -> Row | None:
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
                    words_above_numbers(names, first) or are_years(names, self.data)
                ):
                    self.notes.append(f"line {comment.line} starts with #, and is taken for the header")
                    return comment._replace(cells=names)
        if below and names_the_columns(first.cells, below, request):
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
        names = column_of(self.data, 0)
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
