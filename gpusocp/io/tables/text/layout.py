"""What the first lines of a text table show: its delimiter, its header, and where its data starts.

`delimited.read_delimited` builds a `TableLayout` before it converts any row. The decisions rest on the *sample*: the
first `SAMPLE_ROWS` rows that are neither blank nor comments. A *title* is a row above the header, and a *footer* is
text below the last row of data. A *note* is a sentence that tells the user of a decision that could be wrong.

A cell is a *number* (`is_number`), a *missing value* such as "" or "NA", or *text*, which is anything else. A `Row` has
`cells`, without the empty ones at its end, and `n_fields`, which counts those too. It spans the lines `line` to
`last_line`, counted from 1. A *comment* starts with # and then white space or nothing, and a *header of years* is a row
such as "country,2020,2021". A `Dialect` holds the user's `delimiter` and `header` (True or False), each None if not
given. A `ColumnRequest` holds the columns that they named, and a row with such a name is evidence of a header.
"""

from __future__ import annotations

import math
import re
from itertools import pairwise
from statistics import median_high

from ...source import quoted
from ..columns import PANDAS_INDEX_NAME, looks_like_index
from ..request import ColumnRequest, Dialect
from .delimiter import find_delimiter, sample_rows
from .header import (
    count_numbers,
    count_text_above_numbers,
    is_header_despite_numbers,
    is_header_of_years,
    merge_header_rows,
    refuse_numbered_header,
    split_header,
)
from .numbers import BOOLEAN_VALUES, is_missing, is_text
from .rows import SAMPLE_CELLS, Row, column_of, count_leading_blanks, split_rows

# Excel lets a first line such as "sep=;" name the delimiter.
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')
_DECIMAL_COMMA_NUMBER = re.compile(r"-?[0-9]+(,[0-9]+)?")


def _without_footer(rows: list[Row]) -> list[Row]:
    """Return the rows up to the last one of data, since a footer would distort the table's width and column types.

    A row with any number is data. Below the first blank line a footer may hold a number or two, such as a year, so
    there a row needs more than half as many numbers as the fullest row has. The first row is always kept.
    """
    counts = [count_numbers(row.cells) for row in rows]
    lines_after_gaps = (row.line for above, row in pairwise(rows) if row.line > above.last_line + 1)
    first_line_after_gap = next(lines_after_gaps, math.inf)
    last_data_index = 0
    for index, row in enumerate(rows):
        most_in_footer = max(counts) // 2 if row.line >= first_line_after_gap else 0
        if counts[index] > most_in_footer:
            last_data_index = index
    return rows[: last_data_index + 1]


class TableLayout:
    """The layout of a table that starts with the given lines.

    Columns count from 0 at the table's first column, so column j is `row.cells[left_margin + j]`.

    Attributes:
        delimiter: the character between cells, where " " stands for any run of white space.
        left_margin, right_margin: the numbers of empty columns before and after the table.
        width: the number of columns between those margins.
        names: a name for each column, which may be "", or None if there is no header.
        first_line: the first line below the titles and the header.
        data: the rows of the sample that are data.
        title_lines, comment_lines: the lines above the header, or above the data, that are left out.
        notes: the notes about the header and the margins.
    """

    def __init__(self, lines: list[str], dialect: Dialect, request: ColumnRequest) -> None:
        """Examine the first lines. `dialect` holds what the user has said, and `request` the columns they named."""
        hint = _EXCEL_HINT.fullmatch(lines[0])
        # The hint is blanked and not removed, so that the lines keep their numbers.
        self._lines = ["", *lines[1:]] if hint else lines
        self.delimiter = dialect.delimiter or (hint[1] if hint else find_delimiter(self._lines))
        self.notes: list[str] = []
        self._sample, self._comments = sample_rows(self._lines, self.delimiter)
        header, top_line, self.data = self._find_header_and_data(dialect, request)
        if header and self._has_r_row_names(header, self.data):
            # R writes no name above its row names. An empty one aligns the others with their columns.
            header = header._replace(cells=["", *header.cells])

        self.first_line = header.last_line + 1 if header else top_line
        self.title_lines = [row.line for row in self._sample if row.line < top_line]
        self.comment_lines = [row.line for row in self._comments if row.line < top_line]

        table_rows = [header, *self.data] if header else self.data
        self.left_margin = min(count_leading_blanks(row.cells) for row in table_rows)
        # The median keeps a few short or overlong rows from deciding the width.
        right_edge = median_high(len(row.cells) for row in self.data)
        if header:
            # Each named column belongs to the table, and so does one that has data below an empty name.
            right_edge = max(len(header.cells), min(header.n_fields, right_edge))
        self.width = right_edge - self.left_margin
        self.names = (header.cells + [""] * right_edge)[self.left_margin : right_edge] if header else None
        # `n_fields` counts the empty cells at the end of a row, and the first row of data stands for all.
        self.right_margin = max(self.data[0].n_fields - right_edge, 0)
        self._note_margin(self.left_margin, "left")
        self._note_margin(self.right_margin, "right")

    def sample_cells(self, column: int) -> list[str]:
        """Return a column's cells in the sample, without missing values."""
        return [cell for cell in column_of(self.data, self.left_margin + column) if not is_missing(cell)]

    def holds_text(self, column: int) -> bool:
        return any(map(is_text, self.sample_cells(column)))

    def boolean_columns(self) -> set[int]:
        """Return the columns whose first cell is true or false."""
        first_cells = self.data[0].cells[self.left_margin :]
        return {column for column, cell in enumerate(first_cells) if cell.lower() in BOOLEAN_VALUES}

    def unnamed_columns(self) -> list[int]:
        """Return the columns that may be a row index from pandas or R: leading ones with no name, and "Unnamed: 0"."""
        names = self.names or []
        named_by_pandas = [column for column, name in enumerate(names) if PANDAS_INDEX_NAME.fullmatch(name)]
        return [*range(count_leading_blanks(names)), *named_by_pandas]

    def holds_row_index(self, column: int) -> bool:
        """Return whether a column's cells could identify the rows: they are all text, or look like row numbers."""
        cells = self.sample_cells(column)
        return bool(cells) and (looks_like_index(cells) or all(map(is_text, cells)))

    def _find_header_and_data(self, dialect: Dialect, request: ColumnRequest) -> tuple[Row | None, int, list[Row]]:
        """Return the header or None, the table's top line, and the sample's rows of data.

        The top line is the first that supplies a name, or the first of the data if there is no header. A start that
        can be read in two ways raises `ValueError`.
        """
        # This finds only a header without numbers, unless the user insists on one, and returns its last row.
        header, data = split_header(self._sample, dialect.header)
        data = _without_footer(data)
        must_detect = dialect.header is None
        if header and must_detect and is_header_of_years(data[0].cells, data[1:]):
            if len(header.cells) < len(data[0].cells):
                # The text is narrower than the years below it, so it is a title of several cells. The years are
                # found again by `_unusual_header`.
                header = None
            else:
                self.notes.append(f"line {data[0].line} looks like a header of years, but is taken for data")
        if header:
            header, top_line = self._merged_header(header, data[0], request)
            return header, top_line, data
        if must_detect:
            header = self._unusual_header(data, request)
            if header:
                return header, header.line, [row for row in data if row.line > header.line]
            # A first row 0, 1, 2, … may be data, or the names that pandas gives by default.
            refuse_numbered_header(data)
            # A delimiter from the user settles what the commas mean.
            if dialect.delimiter is None:
                self._refuse_split_decimals(data)
        return None, data[0].line, data

    def _merged_header(self, last: Row, first_data: Row, request: ColumnRequest) -> tuple[Row, int]:
        """Return the names and the top line of the header whose last row is `last`, and note which lines gave them.

        A header may have several rows. `merge_header_rows` chooses one, at `header.line`, and fills its gaps from the
        rows above, up to `top_line`. Any rows between it and the data are taken for units.
        """
        rows = [row for row in self._sample if row.line <= first_data.line]
        header, top_line = merge_header_rows(last, rows, request)
        if top_line < header.line:
            self.notes.append(f"the names are those of line {header.line}, and where it has none, those above it")
        if header.line < last.line:
            below = f"line {last.line} is" if header.line + 1 == last.line else f"the lines down to {last.line} are"
            self.notes.append(f"the names are those of line {header.line}; {below} taken for units, and left out")
        return header, top_line

    def _unusual_header(self, data: list[Row], request: ColumnRequest) -> Row | None:
        """Return a header that has passed for a title, for a comment or for the first row of `data`, or else None."""
        first = data[0]
        last_title = next((row for row in reversed(self._sample) if row.line < first.line), None)
        # R's header is a cell shorter than its rows, so above one column of numbers it looks like a title.
        if last_title and self._is_quoted_like_r(last_title, data) and self._has_r_row_names(last_title, data):
            return last_title

        # A comment can be the header only if no title stands between it and the data.
        last_comment = next((row for row in reversed(self._comments) if row.line < first.line), None)
        if last_comment and (last_title is None or last_title.line < last_comment.line):
            names = self._names_in_comment(last_comment, data)
            if names is not None:
                self.notes.append(f"line {last_comment.line} starts with #, and is taken for the header")
                return last_comment._replace(cells=names)

        # Names may be numbers too: years, amounts such as 10%, or a few numbers among mostly text.
        if len(data) > 1 and is_header_despite_numbers(first.cells, data[1:], request):
            self.notes.append(f"line {first.line} is taken for the header; pass --no-header if it is data")
            return first
        if any(map(is_text, first.cells[:SAMPLE_CELLS])):
            self.notes.append(f"line {first.line} is taken for data; pass --header if it holds the names")
        return None

    def _names_in_comment(self, comment: Row, data: list[Row]) -> list[str] | None:
        """Return the names in a comment above the data, or None if it is no header.

        It must have as many cells as the first row of data, and either some text above a number or years as names.
        NumPy's `savetxt` writes "# x,y", where the # is no name. In "# ,x,y" it may also be the first column's name.
        """
        text = self._lines[comment.line - 1].strip().lstrip("#").strip()
        readings = []
        if text.count('"') % 2 == 0:  # An open quotation mark would make `split_rows` raise.
            readings.append(next(split_rows([text], self.delimiter)).cells)
        # With white space as the delimiter, the # of every comment is a cell of its own, so it is no sign of a name.
        if comment.cells[0] == "#" and self.delimiter != " ":
            readings.append(comment.cells)
        for names in readings:
            if len(names) != len(data[0].cells):
                continue
            if count_text_above_numbers(names, data[0]) or is_header_of_years(names, data):
                return names
        return None

    def _is_quoted_like_r(self, header: Row, data: list[Row]) -> bool:
        """Return whether each line starts with a quoted cell, but not every cell is quoted: R leaves numbers bare."""
        lines = [self._lines[row.line - 1].strip() for row in (header, *data)]
        # `lines[1]` is the first row of data. With every cell quoted it would have two quotation marks for each.
        return all(line.startswith('"') for line in lines) and lines[1].count('"') < 2 * data[0].n_fields

    def _has_r_row_names(self, header: Row, data: list[Row]) -> bool:
        """Return whether each row starts with a name that has no cell in the header, as from R's `write.table`.

        Each row must be one cell longer than the header. The first cells must all differ, and must count 1, 2, 3, …,
        be text, or be quoted as R quotes them.
        """
        n_names = header.n_fields
        # The two counts differ if the header ends in an empty cell, which may be the name of the extra column.
        if len(header.cells) != n_names or any(row.n_fields != n_names + 1 for row in data):
            return False
        # If the extra cell is an empty one at the end, the rows merely end with a delimiter.
        if len(data[0].cells) <= n_names:
            return False
        row_names = column_of(data, 0)
        if len(set(row_names)) < len(row_names):
            return False
        counts_from_one = len(data) > 1 and row_names == [str(number) for number in range(1, len(data) + 1)]
        return counts_from_one or all(map(is_text, row_names)) or self._is_quoted_like_r(header, data)

    def _refuse_split_decimals(self, data: list[Row]) -> None:
        """Raise `ValueError` for one name above rows such as "1,5".

        That may be a title above two columns of whole numbers, or the header of one column with decimal commas.
        """
        # That name has passed for a title, and so is in the sample but not in `data`. The same holds for a footer, so
        # such rows above a footer are refused even without a name. They are just as ambiguous.
        has_other_rows = len(self._sample) > len(data)
        could_be_one_column = all(_DECIMAL_COMMA_NUMBER.fullmatch(self._lines[row.line - 1].strip()) for row in data)
        split_row = next((row for row in data if len(row.cells) == 2), None)
        if has_other_rows and could_be_one_column and split_row:
            raise ValueError(
                f"line {split_row.line}: {quoted(','.join(split_row.cells))} may be two columns or one decimal number; "
                "pass --delimiter , for two or --delimiter ';' for one"
            )

    def _note_margin(self, n_columns: int, side: str) -> None:
        if n_columns:
            empty = "an empty column" if n_columns == 1 else f"{n_columns} empty columns"
            self.notes.append(f"the table is read, and positions are counted, without {empty} at the {side}")
