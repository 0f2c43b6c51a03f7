"""Converting the rows below a text table's header, for `delimited.read_delimited`.

The text arrives in *blocks* of whole rows. A block goes first to a `BlockParser`, which converts clean text quickly
with Arrow or NumPy. If that refuses it, a `CellReader` converts it cell by cell. The table's *head* and *tail*, its
first and last few kilobytes, are always read cell by cell, because only that path notices totals and footers. A
*footer* is text below the last row, such as "(12 rows affected)".

A cell is a *number*, a *missing value* such as "" or "NA", or *text*, which is anything else. The *used* columns,
`columns.used`, are those that the result needs, and `columns.kept` are those of its matrix. They count from 0 within
the table, which starts `layout.left_margin` cells into a row. A *note* tells the user what was left out or looks
suspect. The *decimal mark* is "." or ",", or None until a cell shows it.

A `Row` spans the lines `line` to `last_line`, counted from 1. Its `cells` lack the empty ones at its end, which
`n_fields` counts too, and `is_comment` says that it starts with # and then white space or nothing. The delimiter " "
stands for any run of white space. A `RowBuffer` collects the values of the used columns, and splits them into the
matrix and the *extracted* vectors, such as the target, each under the name of its role.
"""

from __future__ import annotations

import re
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from ....backends.aliases import HostArray
from ..columns import ColumnSelection, RowBuffer
from ..request import normalised_name
from ..table import Table
from .cells import CellReader
from .layout import TableLayout
from .numbers import is_number, is_text
from .parsers import MAX_THREADS, MIN_ARROW_CHARACTERS, BlockParser, ParsedBlock
from .rows import Row, split_rows

# Of the lines that earn the same remark, this many get a note each, and the rest are only counted.
NOTED_LINES = 5
# A row that equals the sum of fewer rows than this may do so by chance.
MIN_SUMMED_ROWS = 3
# The relative tolerance for a total, since it and its summands are often rounded to a few digits.
TOTAL_TOLERANCE = 1e-3
_SUMMARY_LABEL = re.compile(
    r"(grand |sub-? ?)?totals?\b.{0,20}|(sum|summe|gesamt|totale|all|overall|mean|average|avg|median)\W*", re.IGNORECASE
)
# The usual names of a column that numbers the rows.
_COUNTER_NAMES = {"id", "index", "idx", "row", "no", "no.", "nr", "level_0", ""}
_COMMENT_REMARK = "is taken for a comment, and is left out"


class BodyReader:
    """Reads the rows of one table, whose header and margins `layout` describes, and collects the notes about them."""

    def __init__(
        self, layout: TableLayout, columns: ColumnSelection, decimal_mark: str | None, keep_missing: bool
    ) -> None:
        """Prepare both converters, and note the titles and comments that `layout` found above the table.

        `decimal_mark` is "." or ",", or None to detect it. With `keep_missing`, a missing value becomes NaN.
        """
        self._layout = layout
        self._columns = columns
        self._unused_columns = sorted(set(range(layout.width)) - set(columns.used))
        self._cells = CellReader(layout, columns, decimal_mark, keep_missing)
        # A row has `width` cells and then `right_margin` empty ones. In `boolean_columns`, true and false are 1 and 0.
        self._parser = BlockParser(
            delimiter=layout.delimiter,
            width=layout.width,
            right_margin=layout.right_margin,
            used=columns.used,
            boolean_columns=self._cells.boolean_columns,
            keep_missing=keep_missing,
        )
        self._buffer = RowBuffer(columns)
        # The number of the first line that is not converted yet.
        self._next_line = layout.first_line
        # The latest row of data, or None if there is none yet or the block parser converted it.
        self._last_row: Row | None = None
        # The lines of empty cells and the lines of text since the latest row of data.
        self._empty_lines: list[int] = []
        self._footer_lines: list[int] = []
        # The error for the first of those lines of text. It is raised if more data follows, as they are then no footer.
        self._footer_error: ValueError | None = None
        self._notes = list(layout.notes)
        self._remark_counts: Counter[str] = Counter()
        for line in layout.title_lines:
            self._note(line, "is taken for a title")
        for line in layout.comment_lines:
            self._note(line, _COMMENT_REMARK)

    def read(self, blocks: Iterator[tuple[str, bool]]) -> Table:
        """Return the table, given its text as pairs (block, is_head_or_tail). The last pair must be the tail."""
        self._convert(blocks)
        matrix, extracted = self._buffer.arrays()
        if self._check_for_total(matrix):
            matrix = matrix[:-1]
            extracted = {role: vector[:-1] for role, vector in extracted.items()}
        self._note_row_counter(matrix)
        for line in self._footer_lines:
            self._note(line, "is taken for a footer, and is left out")
        for remark, count in self._remark_counts.items():
            if count > NOTED_LINES:
                self._notes.append(f"each of {count - NOTED_LINES} more lines {remark}")
        return self._columns.table(matrix, extracted, self._notes + self._cells.notes)

    def _convert(self, blocks: Iterator[tuple[str, bool]]) -> None:
        """Add the values of all the blocks to the buffer, in order.

        Text with a cell such as "1,234" is postponed until a later cell shows the decimal mark. If none does, this
        raises `ValueError`.
        """
        cells = self._cells
        postponed = ""
        for text, parsed in self._parse_ahead(blocks):
            # The block parser would not notice plain numbers in a column of percentages, which are an error.
            if parsed is not None and not postponed and not cells.has_percentages:
                self._buffer.add(parsed.values)
                self._next_line += parsed.n_lines
                self._register_data(row=None)
                continue
            if cells.decimal_mark is None:
                # This sets `decimal_mark`, or else `ambiguous_cell` if some value depends on the unknown mark.
                rows = self._split(text, first_line=self._next_line + postponed.count("\n"))
                cells.find_decimal_mark(row for row in rows if not self._is_comment(row))
            if cells.decimal_mark is None and cells.ambiguous_cell:
                postponed += text
            else:
                text = postponed + text
                postponed = ""
                self._convert_by_cells(text)
        if postponed:
            raise ValueError(
                f"{cells.ambiguous_cell} may have a decimal mark or a thousands separator; pass --decimal . or ,"
            )

    def _parse_ahead(self, blocks: Iterator[tuple[str, bool]]) -> Iterator[tuple[str, ParsedBlock | None]]:
        """Yield each block in order with the block parser's result, or with None if it must be read cell by cell.

        Large blocks are parsed by other threads, with up to two blocks queued for each. Any other block waits until the
        queue is empty. The tail is such a block and comes last, so nothing is left in the queue at the end.
        """
        queue: deque[tuple[str, Future[ParsedBlock | None]]] = deque()
        with ThreadPoolExecutor(MAX_THREADS) as pool:
            for text, is_head_or_tail in blocks:
                # The block parser cannot skip a left margin.
                by_cells = is_head_or_tail or self._layout.left_margin > 0
                # A short block goes to NumPy, which holds the interpreter's lock and gains nothing from threads.
                n_threads = 1 if by_cells or len(text) < MIN_ARROW_CHARACTERS else self._parser.threads
                max_queued = 2 * n_threads if n_threads > 1 else 1
                while len(queue) >= max_queued:
                    queued_text, future = queue.popleft()
                    # A refused block is tried again, since the decimal mark may have been found after it was queued.
                    yield queued_text, future.result() or self._parser.parse(queued_text, self._cells.decimal_mark)
                if n_threads > 1:
                    queue.append((text, pool.submit(self._parser.parse, text, self._cells.decimal_mark)))
                elif text:
                    yield text, None if by_cells else self._parser.parse(text, self._cells.decimal_mark)

    def _split(self, text: str, first_line: int) -> Iterator[Row]:
        # A block ends with a line break, after which `split` leaves an empty string.
        return split_rows(text.split("\n")[:-1], self._layout.delimiter, first_line)

    def _convert_by_cells(self, text: str) -> None:
        """Add the values of a block to the buffer, leaving out blank lines, comments and the footer."""
        block_values = []
        rows = self._split(text, self._next_line)
        for row in rows:
            if not row.cells:
                # A line such as ",," is a row of empty cells. A blank line is one only in a table of one column.
                if row.n_fields > 1 or self._layout.width == 1:
                    self._empty_lines.append(row.line)
            elif self._is_comment(row):
                self._note(row.line, _COMMENT_REMARK)
            else:
                values = self._row_values(row, later_rows=rows)
                if values is not None:
                    block_values.append(values)
                    self._register_data(row)
                    self._note_unusual_row(row)
        # The reshape gives a block without data its columns too.
        self._buffer.add(np.array(block_values).reshape(-1, len(self._columns.used)))
        self._next_line += text.count("\n")

    def _row_values(self, row: Row, later_rows: Iterator[Row]) -> list[float] | None:
        """Return the values of the used columns, or None for a row that may belong to the footer.

        Any other bad row raises `ValueError`, with advice that draws on `later_rows`. If lines above it were taken for
        a footer, they were none, and the error is about the first of them.
        """
        try:
            return self._cells.values(row)
        except ValueError as error:
            # `explained` turns this error into one that gives the cell's place and what to do about it.
            if not self._may_be_footer(row):
                raise self._footer_error or self._cells.explained(error, row, later_rows) from None
            self._footer_lines.append(row.line)
            if self._footer_error is None:
                # The later rows must not be consumed here, because reading goes on.
                self._footer_error = self._cells.explained(error, row, later_rows=iter(()))
            return None

    def _is_comment(self, row: Row) -> bool:
        return row.is_comment and not self._is_data_with_hash_label(row)

    def _is_data_with_hash_label(self, row: Row) -> bool:
        """Return whether a line that starts with # is data whose label starts with #, such as "# 3 well,1,2".

        The first column must be one of labels, and the line must have a number in every used column. Between spaces
        or after a left margin, the # cannot be part of a label.
        """
        layout = self._layout
        used = self._columns.used
        # `used` is sorted, so the last test asks that the row reaches every used column and fits the table.
        if layout.delimiter == " " or layout.left_margin or not used[-1] < len(row.cells) <= layout.width:
            return False
        return all(is_number(row.cells[column]) for column in used) and layout.holds_text(0)

    def _may_be_footer(self, row: Row) -> bool:
        """Return whether a row that cannot be converted is part of a footer, provided that no data follows it.

        The rule is strict, so that a damaged last row is reported and not dropped. Directly below the data, all the
        filled cells of the used columns must be text. After a blank line or another line of the footer, up to half of
        the used columns may hold numbers, if there is also text.
        """
        # A footer must follow a row that was read cell by cell, as those of the tail are.
        if self._last_row is None:
            return False
        cells = row.cells[self._layout.left_margin :]
        filled = [cells[column] for column in self._columns.used if column < len(cells) and cells[column]]
        is_set_apart = bool(self._footer_lines) or row.line > self._last_row.last_line + 1
        if is_set_apart:
            n_numbers = sum(map(is_number, filled))
            return n_numbers == 0 or (2 * n_numbers <= len(self._columns.used) and any(map(is_text, filled)))
        # In a table of one column, a single word is more likely a mistyped value.
        return all(map(is_text, filled)) and (self._layout.width > 1 or " " in row.cells[0])

    def _register_data(self, row: Row | None) -> None:
        """Record that data has been read: this row, or for None a block from the block parser.

        Lines of text since the previous data are then an error, and empty ones get a note. At the end of the table,
        empty lines need none.
        """
        if self._footer_error:
            raise self._footer_error
        for line in self._empty_lines:
            self._note(line, "is empty, and is left out")
        self._empty_lines = []
        self._last_row = row

    def _note(self, line: int, remark: str) -> None:
        self._remark_counts[remark] += 1
        if self._remark_counts[remark] <= NOTED_LINES:
            self._notes.append(f"line {line} {remark}")

    def _note_unusual_row(self, row: Row) -> None:
        """Add a note for a row that is kept as data, although the user may not have meant it so."""
        if row.is_comment:
            self._note(row.line, "starts with #, but is a whole row, and is kept")
        if row.last_line > row.line:
            self._note(row.line, "has a quoted cell that runs on into the lines below")
        if self._has_summary_label(row):
            self._note(row.line, "is labelled like a total or an average, but is kept as a row; remove it if it is one")

    def _has_summary_label(self, row: Row) -> bool:
        """Return whether a column that is not used holds a word such as "Total" or "Mean" in this row."""
        if not self._unused_columns:
            return False
        cells = self._cells.table_cells(row)
        return any(_SUMMARY_LABEL.fullmatch(cells[column]) for column in self._unused_columns)

    def _check_for_total(self, matrix: HostArray) -> bool:
        """Return whether the last row of the matrix is a total that must be left out, and note the decision.

        That is certain enough only if the row is labelled as a total and also equals the sum of the two or more rows
        above it. A row that equals the sum but has no such label is kept.
        """
        last_row = self._last_row
        # A row of zeros is no sign of a total, even below columns that sum to zero.
        if last_row is None or len(matrix) < 3 or not matrix[-1].any():
            return False
        # The first column alone rules out a total in most tables, at a fraction of the cost.
        if not (_last_row_is_sum(matrix[:, :1]) and _last_row_is_sum(matrix)):
            return False
        if self._has_summary_label(last_row):
            # Withdraw the note of `_note_unusual_row`, which says that the row is kept.
            self._notes = [note for note in self._notes if not note.startswith(f"line {last_row.line} is labelled")]
            self._note(last_row.line, "is the total of the rows above, and is left out")
            return True
        # Without a label the sum is the only sign, so it takes more rows than the two above to earn a note.
        if len(matrix) > MIN_SUMMED_ROWS:
            remark = "equals the sum of the rows above, but is kept as a row; remove it if it is a total"
            self._note(last_row.line, remark)
        return False

    def _note_row_counter(self, matrix: HostArray) -> None:
        """Add a note if the matrix's first column has a name such as "id" and rises in steps of 1. It is kept."""
        column = self._columns.kept[0]
        names = self._layout.names
        if not names or normalised_name(names[column]) not in _COUNTER_NAMES:
            return
        if len(matrix) > 1 and (np.diff(matrix[:, 0]) == 1).all():
            # There is no advice to pass --ignore if that would leave the matrix without a column.
            advice = self._columns.ignore_advice([column]) or "is that meant?"
            self._notes.append(f"column {self._columns.label(column)} counts the rows, but is used as data; {advice}")


def _last_row_is_sum(matrix: HostArray) -> bool:
    """Return whether the last row equals the sum of the others in every column. A NaN above it counts as 0."""
    with np.errstate(all="ignore"):
        return np.allclose(np.nansum(matrix[:-1], axis=0), matrix[-1], rtol=TOTAL_TOLERANCE, atol=0.0)
