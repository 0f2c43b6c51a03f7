"""Reading the rows of a CSV, TSV or space-separated table, a block at a time."""

from __future__ import annotations

import re
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice

import numpy as np

from ..columns import ColumnRequest, ColumnSelection, RowBuffer, Table, normalised_name
from .cells import CellReader
from .layout import Dialect, TableLayout
from .numbers import is_meant_as_number, is_missing, is_number, is_text
from .parsers import MAX_THREADS, MIN_ARROW_CHARACTERS, BlockParser, Parsed
from .rows import SAMPLE_ROWS, Row, in_pieces, split_rows, whole_rows

# A column of text is searched for a number in this many rows before it is left out.
SEARCHED_ROWS = 500
# Of each kind of note, this many name their line, and the rest are counted.
NOTED_LINES = 5
# A row that equals the sum of fewer rows than this may do so by chance.
MIN_SUMMED_ROWS = 3
# A total and its terms are often rounded to a few digits.
TOTAL_TOLERANCE = 1e-3
_SUMMARY = re.compile(
    r"(grand |sub-? ?)?totals?\b.{0,20}|(sum|summe|gesamt|totale|all|overall|mean|average|avg|median)\W*", re.IGNORECASE
)
_COUNTERS = {"id", "index", "idx", "row", "no", "no.", "nr", "level_0", ""}
_TITLE, _COMMENT = "is taken for a title", "is taken for a comment, and is left out"


def read_delimited(blocks: Iterator[str], dialect: Dialect, request: ColumnRequest) -> Table:
    """Read a table from blocks of whole lines. A fault raises `ValueError`, naming its line and column."""
    blocks = whole_rows(blocks)
    lines: list[str] = []
    rows = 0
    for block in blocks:
        lines += (new := block.split("\n")[:-1])
        rows += len(list(islice((line for line in new if line.strip()[:1] not in "#"), SAMPLE_ROWS)))
        if rows >= SAMPLE_ROWS:
            break
    outline = TableLayout(lines or [""], dialect, request)
    read = deque(["\n".join([*lines[outline.first_line - 1 :], ""])])
    index = [column for column in outline.unnamed() if outline.is_index(column)]
    columns = ColumnSelection(outline.width, outline.names, request, index, _text_columns(outline, read, blocks))
    if unnamed := sorted(set(outline.unnamed()).intersection(columns.kept).difference(index)):
        columns.notes.append(f"found no name for {columns.labels(unnamed)}, but no row index either, so it is kept")
    cells = CellReader(outline, columns, dialect.decimal, request.keep_missing)
    first = read.popleft()
    rest = chain((read.popleft() for _ in range(len(read))), blocks)
    return _Reader(outline, columns, cells, request.keep_missing).read(in_pieces(first, rest))


def _text_columns(outline: TableLayout, read: deque[str], blocks: Iterator[str]) -> set[int]:
    """Return the columns with no number. While one is empty, more `blocks` are searched, and join those `read`."""
    columns = {column for column in range(outline.width) if not any(map(is_meant_as_number, outline.cells(column)))}
    if outline.names is None and outline.delimiter in " \t":  # 12:30 may be an entry of a LIBSVM file
        columns = {column for column in columns if not column or ":" not in "".join(outline.cells(column))}
    empty = {column for column in columns if not outline.cells(column)}

    def lines() -> Iterator[str]:
        yield from read[0].split("\n")[:-1]
        for block in blocks:
            read.append(block)
            yield from block.split("\n")[:-1]

    for count, row in enumerate(split_rows(lines(), outline.delimiter, outline.first_line)):
        if not (searched := columns if count < SEARCHED_ROWS else empty):
            break
        cells = [] if row.is_comment else row.cells[outline.left :]
        for column in [column for column in searched if column < len(cells) and not is_missing(cells[column])]:
            empty.discard(column)
            if is_number(cells[column]) and sum(map(is_number, cells)) > 1:  # a lone number may be a footer's
                columns.discard(column)
    return columns


class _Reader:
    def __init__(self, outline: TableLayout, columns: ColumnSelection, cells: CellReader, keep_missing: bool) -> None:
        self._outline, self._columns, self._cells = outline, columns, cells
        self._ignored = sorted(set(range(outline.width)) - set(columns.used))
        self._parser = BlockParser(
            outline.delimiter, outline.width, outline.margin, columns.used, cells.boolean_columns, keep_missing
        )
        self._rows = RowBuffer(columns)
        self._line = outline.first_line  # of the next piece
        self._footer: list[int] = []  # lines of text since the last row
        self._fault: ValueError | None = None  # that of the first of them, should another row follow
        self._last: Row | None = None
        self._empty: list[int] = []  # lines of empty cells since the last row
        self._notes = list(outline.notes)
        self._noted: Counter[str] = Counter()
        for lines, remark in ((outline.titles, _TITLE), (outline.comments, _COMMENT)):
            for line in lines:
                self._note(line, remark)

    def read(self, pieces: Iterator[tuple[str, bool]]) -> Table:
        waiting = ""  # for the decimal mark
        for text, parsed in self._parsed_ahead(pieces):
            if parsed and not waiting and not self._cells.has_percentages:
                self._rows.add(parsed[0])
                self._line += parsed[1]
                self._follow_with(None)
                continue
            if self._cells.decimal_mark is None:
                rows = self._split(text, self._line + waiting.count("\n"))
                self._cells.find_decimal_mark(row for row in rows if not self._is_comment(row))
                text, waiting = (
                    (waiting + text, "")
                    if self._cells.decimal_mark or not self._cells.ambiguous_cell
                    else ("", waiting + text)
                )
            self._add_by_cells(text)
        if waiting:
            raise ValueError(
                f"{self._cells.ambiguous_cell} may have a decimal mark or a thousands separator; pass --decimal . or ,"
            )
        matrix, extracted = self._rows.arrays()
        if self._ends_in_total(matrix):
            matrix, extracted = matrix[:-1], {role: vector[:-1] for role, vector in extracted.items()}
        self._note_counter(matrix)
        for line in self._footer:
            self._note(line, "is taken for a footer, and is left out")
        for remark, count in self._noted.items():
            if count > NOTED_LINES:
                self._notes.append(f"each of {count - NOTED_LINES} more lines {remark}")
        return self._columns.table(matrix, extracted, self._notes + self._cells.notes)

    def _note(self, line: int, remark: str) -> None:
        self._noted[remark] += 1
        if self._noted[remark] <= NOTED_LINES:
            self._notes.append(f"line {line} {remark}")

    def _parsed_ahead(self, pieces: Iterator[tuple[str, bool]]) -> Iterator[tuple[str, Parsed | None]]:
        """Yield each piece with what a library makes of it, which other threads work out a few pieces ahead."""
        ahead: deque[tuple[str, Future[Parsed | None]]] = deque()
        with ThreadPoolExecutor(MAX_THREADS) as pool:
            for text, by_cells in pieces:
                by_cells = by_cells or self._outline.left > 0
                threads = 1 if by_cells or len(text) < MIN_ARROW_CHARACTERS else self._parser.threads
                while len(ahead) >= (2 * threads if threads > 1 else 1):
                    earlier, future = ahead.popleft()
                    yield (
                        earlier,
                        future.result() or self._parser.parse(earlier, self._cells.decimal_mark),
                    )  # the mark may be new
                if threads > 1:
                    ahead.append((text, pool.submit(self._parser.parse, text, self._cells.decimal_mark)))
                elif text:
                    yield text, None if by_cells else self._parser.parse(text, self._cells.decimal_mark)

    def _split(self, text: str, line: int) -> Iterator[Row]:
        return split_rows(text.split("\n")[:-1], self._outline.delimiter, line)

    def _add_by_cells(self, text: str) -> None:
        values = []
        rows = self._split(text, self._line)
        for row in rows:
            if not row.cells:
                # In a table of one column, a blank line is an empty cell.
                self._empty += [row.line] if row.fields > 1 or self._outline.width == 1 else []
            elif self._is_comment(row):
                self._note(row.line, _COMMENT)
            elif (found := self._values(row, rows)) is not None:
                values.append(found)
                self._remark_on(row)
        self._rows.add(np.array(values).reshape(-1, len(self._columns.used)))
        self._line += text.count("\n")

    def _values(self, row: Row, later: Iterator[Row]) -> list[float] | None:
        """Return None for a line of the footer."""
        try:
            return self._cells.values(row)
        except ValueError as fault:
            if not self._is_footer(row):
                raise self._fault or self._cells.with_advice(fault, row, later) from None
            self._footer.append(row.line)
            self._fault = self._fault or self._cells.with_advice(fault, row, iter(()))
            return None

    def _is_comment(self, row: Row) -> bool:
        return row.is_comment and not self._is_labelled_row(row)

    def _is_labelled_row(self, row: Row) -> bool:
        """Whether a line that starts with # is a whole row whose label does, such as "# 3 well,1,2"."""
        outline, used = self._outline, self._columns.used
        if outline.delimiter == " " or outline.left or not used[-1] < len(row.cells) <= outline.width:
            return False
        return all(is_number(row.cells[index]) for index in used) and outline.holds_text(0)

    def _is_footer(self, row: Row) -> bool:
        """Whether a row that cannot be read is text below the table, provided that no row of numbers follows.

        Right below the table such text has no number, and no mark of a missing one. After a gap it may have a few.
        """
        if self._last is None:
            return False
        cells = row.cells[self._outline.left :]
        used = [cells[index] for index in self._columns.used if index < len(cells) and cells[index]]
        numbers = sum(map(is_number, used))
        if self._footer or row.line > self._last.last_line + 1:
            return not numbers or (2 * numbers <= len(self._columns.used) and any(map(is_text, used)))
        return all(map(is_text, used)) and (self._outline.width > 1 or " " in row.cells[0])

    def _follow_with(self, row: Row | None) -> None:
        """Record the latest row, or None for those of a library. Empty lines matter only once a row follows them."""
        if self._fault:
            raise self._fault
        for line in self._empty:
            self._note(line, "is empty, and is left out")
        self._last, self._empty = row, []

    def _remark_on(self, row: Row) -> None:
        self._follow_with(row)
        if row.is_comment:
            self._note(row.line, "starts with #, but is a whole row, and is kept")
        if row.last_line > row.line:
            self._note(row.line, "has a quoted cell that runs on into the lines below")
        if self._is_labelled_summary(row):
            self._note(row.line, "is labelled like a total or an average, but is kept as a row; remove it if it is one")

    def _is_labelled_summary(self, row: Row) -> bool:
        cells = self._cells.cells(row) if self._ignored else []
        return any(_SUMMARY.fullmatch(cells[index]) for index in self._ignored)

    def _ends_in_total(self, matrix: np.ndarray) -> bool:
        """Only a last row that is both labelled as a total and equal to one is certain enough to be left out."""
        last = self._last
        if last is None or len(matrix) < 3 or not matrix[-1].any():
            return False
        with np.errstate(all="ignore"):
            # One column settles it for most tables, at a fraction of the cost.
            parts = matrix[:, :1], matrix
            if not all(np.allclose(np.nansum(part[:-1], axis=0), part[-1], TOTAL_TOLERANCE, 0.0) for part in parts):
                return False
        if self._is_labelled_summary(last):
            self._notes = [note for note in self._notes if not note.startswith(f"line {last.line} is labelled")]
            self._note(last.line, "is the total of the rows above, and is left out")
            return True
        if len(matrix) > MIN_SUMMED_ROWS:
            self._note(last.line, "equals the sum of the rows above, but is kept as a row; remove it if it is a total")
        return False

    def _note_counter(self, matrix: np.ndarray) -> None:
        first, names = self._columns.kept[0], self._outline.names
        if (
            names
            and normalised_name(names[first]) in _COUNTERS
            and len(matrix) > 1
            and (np.diff(matrix[:, 0]) == 1).all()
        ):
            remedy = self._columns.remedy([first]) or "is that meant?"
            self._notes.append(f"column {self._columns.label(first)} counts the rows, but is used as data; {remedy}")
