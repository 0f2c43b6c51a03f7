"""Reading the rows of a CSV, TSV or space-separated table, a block at a time."""

from __future__ import annotations

import csv
import math
import re
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice, pairwise

import numpy as np

from .columns import ONLY_NUMBERS, Columns, Request, Rows, Table, folded
from .layout import SAMPLE_ROWS, Dialect, Layout, Row, leading_blanks, split_rows
from .numbers import TRUTH_VALUES, fitting_marks, is_missing, is_number, is_text, parse_number
from .parsers import MAX_THREADS, MIN_ARROW_CHARACTERS, BlockParser, Parsed
from .source import quoted

# This much of the start and of the end is always read cell by cell, because totals stand there.
HEAD_CHARACTERS, TAIL_CHARACTERS = 1 << 15, 1 << 11
# After a fault, this many more cells are searched for text, so that one error lists all such columns.
SEARCHED_CELLS = 200_000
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


def read_delimited(blocks: Iterator[str], dialect: Dialect, request: Request) -> Table:
    """Read a table from blocks of whole lines. A fault raises `ValueError`, naming its line and column."""
    blocks = _whole_rows(blocks)
    lines: list[str] = []
    rows = 0
    for block in blocks:
        lines += (new := block.split("\n")[:-1])
        rows += len(list(islice((line for line in new if line.strip()[:1] not in "#"), SAMPLE_ROWS)))
        if rows >= SAMPLE_ROWS:
            break
    layout = Layout(lines or [""], dialect, request)
    first = "\n".join([*lines[layout.first_line - 1 :], ""])
    return _Reader(layout, dialect.decimal, request).read(_pieces(first, blocks))


def _row_start(text: str, position: int) -> int:
    """Return the start of the line at `position`, or of an earlier one if it is inside a quoted cell."""
    start = line_start = text.rfind("\n", 0, position) + 1
    is_inside = '"' in text and text.count('"', 0, start) % 2
    while is_inside and line_start - start < csv.field_size_limit():
        end, start = start, text.rfind("\n", 0, start - 1) + 1
        is_inside ^= text.count('"', start, end) % 2
    return line_start if is_inside else start  # no cell is that long, so the quotation mark was a stray one


def _whole_rows(blocks: Iterator[str]) -> Iterator[str]:
    """Move the ends of blocks out of quoted cells, and end the last line."""
    rest = ""
    for block, following in pairwise(chain(blocks, [None])):
        text = rest + str(block)
        if following is None:
            yield text if text.endswith("\n") else text + "\n"
        else:
            end = _row_start(text, len(text))
            rest = text[end:]
            yield text[:end]


def _pieces(first: str, blocks: Iterator[str]) -> Iterator[tuple[str, bool]]:
    """Yield the text in pieces, and whether each is to be read cell by cell in any case."""
    cut = len(first) if len(first) <= HEAD_CHARACTERS else _row_start(first, HEAD_CHARACTERS)
    yield first[:cut], True
    last = first[cut:]
    for block in blocks:
        if len(block) > TAIL_CHARACTERS:
            yield last, False
            last = ""
        last += block
    cut = _row_start(last, max(len(last) - TAIL_CHARACTERS, 0))
    yield last[:cut], False
    yield last[cut:], True


class _Reader:
    def __init__(self, layout: Layout, mark: str | None, request: Request) -> None:
        self._layout, self._mark = layout, mark
        labels = layout.row_labels()
        if ONLY_NUMBERS in request.ignore:
            labels += [index for index in range(layout.width) if not any(map(is_number, layout.cells(index)))]
        self._columns = columns = Columns(layout.width, layout.names, request, labels)
        self._ignored = sorted(set(range(layout.width)) - set(columns.used))
        self._truths = layout.truth_columns().intersection(columns.used)
        self._parser = BlockParser(layout.delimiter, layout.width, layout.margin, columns.used, self._truths)
        self._rows = Rows(columns)
        self._line = layout.first_line  # of the next piece
        self._doubt = ""  # names the first cell whose value depends on a decimal mark not yet known
        self._last: Row | None = None
        self._empty: list[int] = []  # lines of empty cells since the last row
        self._notes = list(layout.notes)
        self._noted: Counter[str] = Counter()
        for lines, remark in ((layout.titles, _TITLE), (layout.comments, _COMMENT)):
            for line in lines:
                self._note(line, remark)
        if self._truths:
            self._notes.append(f"true and false are read as 1 and 0 in {columns.labels(sorted(self._truths))}")

    def read(self, pieces: Iterator[tuple[str, bool]]) -> Table:
        waiting = ""  # for the decimal mark
        for text, parsed in self._parsed_ahead(pieces):
            if parsed and not waiting:
                self._rows.add(parsed[0])
                self._line += parsed[1]
                self._follow_with(None)
                continue
            if self._mark is None:
                self._look_for_mark(text, self._line + waiting.count("\n"))
                text, waiting = (waiting + text, "") if self._mark or not self._doubt else ("", waiting + text)
            self._add_by_cells(text)
        if waiting:
            raise ValueError(f"{self._doubt} may have a decimal mark or a thousands separator; pass --decimal . or ,")
        matrix, apart = self._rows.arrays()
        if self._ends_in_total(matrix):
            matrix, apart = matrix[:-1], {role: vector[:-1] for role, vector in apart.items()}
        self._note_counter(matrix)
        for remark, count in self._noted.items():
            if count > NOTED_LINES:
                self._notes.append(f"each of {count - NOTED_LINES} more lines {remark}")
        return self._columns.table(matrix, apart, self._notes)

    def _note(self, line: int, remark: str) -> None:
        self._noted[remark] += 1
        if self._noted[remark] <= NOTED_LINES:
            self._notes.append(f"line {line} {remark}")

    def _parsed_ahead(self, pieces: Iterator[tuple[str, bool]]) -> Iterator[tuple[str, Parsed | None]]:
        """Yield each piece with what a library makes of it, which other threads work out a few pieces ahead."""
        ahead: deque[tuple[str, Future[Parsed | None]]] = deque()
        with ThreadPoolExecutor(MAX_THREADS) as pool:
            for text, by_cells in pieces:
                by_cells = by_cells or self._layout.left > 0
                threads = 1 if by_cells or len(text) < MIN_ARROW_CHARACTERS else self._parser.threads
                while len(ahead) >= (2 * threads if threads > 1 else 1):
                    earlier, future = ahead.popleft()
                    yield earlier, future.result() or self._parser.parse(earlier, self._mark)  # the mark may be new
                if threads > 1:
                    ahead.append((text, pool.submit(self._parser.parse, text, self._mark)))
                elif text:
                    yield text, None if by_cells else self._parser.parse(text, self._mark)

    def _split(self, text: str, line: int) -> Iterator[Row]:
        return split_rows(text.split("\n")[:-1], self._layout.delimiter, line)

    def _cells(self, row: Row) -> list[str]:
        """Return a cell for each of the table's columns."""
        left, width = self._layout.left, self._layout.width
        if len(row.cells) > left + width or any(row.cells[:left]):
            found = len(row.cells) - leading_blanks(row.cells[:left])
            raise ValueError(f"line {row.line} has {found} columns, but the table has {width}")
        return row.cells[left:] + [""] * (left + width - len(row.cells))

    def _add_by_cells(self, text: str) -> None:
        values = []
        rows = self._split(text, self._line)
        for row in rows:
            if not row.cells:
                # In a table of one column, a blank line is an empty cell.
                self._empty += [row.line] if row.fields > 1 or self._layout.width == 1 else []
            elif row.is_comment and not self._is_labelled_row(row):
                self._note(row.line, _COMMENT)
            else:
                values.append(self._values(row, rows))
                self._remark_on(row)
        self._rows.add(np.array(values).reshape(-1, len(self._columns.used)))
        self._line += text.count("\n")

    def _is_labelled_row(self, row: Row) -> bool:
        """Whether a line that starts with # is a whole row whose label does, such as "# 3 well,1,2"."""
        layout, used = self._layout, self._columns.used
        if layout.delimiter == " " or layout.left or not used[-1] < len(row.cells) <= layout.width:
            return False
        return all(is_number(row.cells[index]) for index in used) and layout.holds_text(0)

    def _values(self, row: Row, later: Iterator[Row]) -> list[float]:
        cells, mark, values = self._cells(row), self._mark or ".", []
        for index in self._columns.used:
            value = parse_number(cells[index], mark)
            if value is None and index in self._truths:
                value = TRUTH_VALUES.get(cells[index].lower())
            if value is None or not math.isfinite(value):
                raise self._bad_cell(row, index, later)
            values.append(value)
        return values

    def _follow_with(self, row: Row | None) -> None:
        """Record the latest row, or None for those of a library. Empty lines matter only once a row follows them."""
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
        cells = self._cells(row) if self._ignored else []
        return any(_SUMMARY.fullmatch(cells[index]) for index in self._ignored)

    def _ends_in_total(self, matrix: np.ndarray) -> bool:
        """Only a last row that is both labelled as a total and equal to one is certain enough to be left out."""
        last = self._last
        if last is None or len(matrix) < 3 or not matrix[-1].any():
            return False
        with np.errstate(all="ignore"):
            # One column settles it for most tables, at a fraction of the cost.
            parts = matrix[:, :1], matrix
            if not all(np.allclose(part[:-1].sum(axis=0), part[-1], TOTAL_TOLERANCE, 0.0) for part in parts):
                return False
        if self._is_labelled_summary(last):
            self._notes = [note for note in self._notes if not note.startswith(f"line {last.line} is labelled")]
            self._note(last.line, "is the total of the rows above, and is left out")
            return True
        if len(matrix) > MIN_SUMMED_ROWS:
            self._note(last.line, "equals the sum of the rows above, but is kept as a row; remove it if it is a total")
        return False

    def _note_counter(self, matrix: np.ndarray) -> None:
        first, names = self._columns.kept[0], self._layout.names
        if names and folded(names[first]) in _COUNTERS and len(matrix) > 1 and (np.diff(matrix[:, 0]) == 1).all():
            remedy = self._columns.remedy([first]) or "is that meant?"
            self._notes.append(f"column {self._columns.label(first)} counts the rows, but is used as data; {remedy}")

    def _look_for_mark(self, text: str, line: int) -> None:
        """The first cell that reads only one way decides. Cells such as 1,234 read both ways."""
        doubtful_marks = ",." if self._layout.delimiter == ";" else ","
        has_point = False
        for row in self._split(text, line):
            if row.is_comment and not self._is_labelled_row(row):
                continue
            cells = self._cells(row)
            for index in self._columns.used:
                cell, marks = cells[index], fitting_marks(cells[index])
                if len(marks) == 1:
                    self._mark = marks[0]
                    if self._mark == ",":
                        self._notes.append(f"the decimal mark is a comma, as in {quoted(cell)} on line {row.line}")
                    return
                if marks and not self._doubt and any(mark in cell for mark in doubtful_marks):
                    self._doubt = f"{self._position(row, index)}: {quoted(cell)}"
                has_point |= bool(marks) and "." in cell
        if has_point and not self._doubt:
            self._mark = "."

    def _position(self, row: Row, index: int) -> str:
        return f"line {row.line}, column {self._columns.label(index)}"

    def _bad_cell(self, row: Row, index: int, later: Iterator[Row]) -> ValueError:
        layout, columns, mark = self._layout, self._columns, self._mark or "."
        own, position = self._cells(row), self._position(row, index)
        cell = own[index]
        if fitting_marks(cell) and mark not in fitting_marks(cell):
            return ValueError(f"{position}: {quoted(cell)} does not use the table's decimal mark, {mark!r}")
        fault = f"{position}: {quoted(cell)} is not a finite number" if cell else f"{position} is empty"
        searched = islice(later, SEARCHED_CELLS // layout.width)
        rows = [other.cells[layout.left :] for other in searched if not other.is_comment]
        # Text in this row alone, such as a repeated header, is the row's fault and not its columns'.
        texts = [
            at
            for at in columns.used
            if any(at < len(cells) and is_text(cells[at]) for cells in rows)
            or (is_text(own[at]) and not any(map(is_number, layout.cells(at))))
        ]
        if index in texts:
            advice = columns.text_fault(texts)
        else:
            advice = "fill it in or remove the row" if is_missing(cell) else "correct it or remove the row"
            if remedy := columns.remedy([index]):
                advice += f", or {remedy}"
            if others := [at for at in texts if at != index]:
                advice += f"; also, {columns.text_fault(others)}"
        if layout.names is None and row.line == layout.first_line and len(layout.data) > 1:
            if is_number(next(iter(layout.data[1].cells[layout.left + index :]), "")):
                advice += ", or pass --header if this line holds the names"
            elif layout.delimiter in " \t" and ":" in cell and index > 0:
                advice += ", or pass --libsvm if this is index:value and not a time"
        return ValueError(f"{fault}; {advice}")
