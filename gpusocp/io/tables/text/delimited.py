"""Reading a CSV, TSV or space-separated table: the entry point of this package.

The text arrives in *blocks* of whole lines, and is never held all at once. The first blocks give the `TableLayout`
(delimiter, header and margins, and a *sample* of the first rows of data). A `ColumnSelection` then decides which
columns are used, and a `BodyReader` converts the rows. Columns count from 0 within the table, which starts
`layout.left_margin` cells into a row. `layout.sample_cells` gives a column's cells in the sample, without missing
values such as "" and "NA". A *row index* is a column that only identifies the rows, as pandas and R write one.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from itertools import chain, islice

from ..columns import ColumnSelection
from ..request import ColumnRequest, Dialect
from ..table import Table
from .body import BodyReader
from .layout import TableLayout
from .numbers import is_meant_as_number, is_missing, is_number
from .rows import SAMPLE_ROWS, blocks_of_whole_rows, split_off_head_and_tail, split_rows

# A column of text is searched for a number in this many rows before it is left out.
SEARCHED_ROWS = 500


def read_delimited(blocks: Iterator[str], dialect: Dialect, request: ColumnRequest) -> Table:
    """Read a table from blocks of whole lines. A fault raises `ValueError`, naming its line and column.

    `dialect` holds what the user has said about the format, and `request` the columns that they ask for. A row index
    and columns without numbers are left out unless the request names them.
    """
    blocks = blocks_of_whole_rows(blocks)  # A quoted cell may hold line breaks, and must not span two blocks.
    lines = _first_lines(blocks)
    layout = TableLayout(lines or [""], dialect, request)  # an empty file counts as one blank line
    # The text below the header that has been taken from `blocks` but is not converted yet. Lines count from 1.
    buffered = deque(["\n".join([*lines[layout.first_line - 1 :], ""])])

    # Only a column with no name, or with one such as "Unnamed: 0", is suspected of being a row index.
    unnamed_columns = layout.unnamed_columns()
    index_columns = [column for column in unnamed_columns if layout.holds_row_index(column)]
    text_columns = _columns_without_numbers(layout, _buffering_lines(buffered, blocks))
    columns = ColumnSelection(layout.width, layout.names, request, index_columns, text_columns)
    kept_unnamed = sorted(set(unnamed_columns).intersection(columns.kept).difference(index_columns))
    if kept_unnamed:
        columns.notes.append(
            f"found no name for {columns.labels(kept_unnamed)}, but no row index either, so it is kept"
        )

    # A decimal mark of None is detected. With `keep_missing`, a missing value becomes NaN and is not an error.
    reader = BodyReader(layout, columns, decimal_mark=dialect.decimal, keep_missing=request.keep_missing)
    first_block = buffered.popleft()
    # Each buffered block is popped as it is needed, so that its memory is freed once it has been converted.
    later_blocks = chain((buffered.popleft() for _ in range(len(buffered))), blocks)
    # The table's first and last few kilobytes are marked, so that they are searched for totals and footers.
    return reader.read(split_off_head_and_tail(first_block, later_blocks))


def _first_lines(blocks: Iterator[str]) -> list[str]:
    """Take blocks until `SAMPLE_ROWS` of their lines are neither blank nor start with #, and return all their lines."""
    lines: list[str] = []
    n_filled = 0
    for block in blocks:
        block_lines = block.split("\n")[:-1]  # a block ends with "\n", which leaves an empty last piece
        lines += block_lines
        # This also passes over a row such as "#17", which is no comment. That can only make more blocks be taken.
        filled_lines = (line for line in block_lines if line.strip()[:1] not in ("", "#"))
        n_filled += len(list(islice(filled_lines, SAMPLE_ROWS)))
        if n_filled >= SAMPLE_ROWS:
            break
    return lines


def _buffering_lines(buffered: deque[str], blocks: Iterator[str]) -> Iterator[str]:
    """Yield the lines of the one buffered block and then of `blocks`, adding each block that is taken to `buffered`."""
    yield from buffered[0].split("\n")[:-1]
    for block in blocks:
        buffered.append(block)
        yield from block.split("\n")[:-1]


def _columns_without_numbers(layout: TableLayout, lines: Iterator[str]) -> set[int]:
    """Return the columns in which no number is found, such as names and dates. `lines` starts below the header.

    The candidates are the columns whose sample has no number, and no quantity such as "12 kg". They are searched for
    `SEARCHED_ROWS` rows. One that has had only missing values by then is searched until its first filled cell.
    """
    candidates = set()
    for column in range(layout.width):
        cells = layout.sample_cells(column)
        # 12:30 may be a time, or index:value in a LIBSVM file. Keeping the column leads to an error that asks which.
        # Such a file has no header, is separated by white space, and has a plain label in its first column.
        may_be_libsvm = layout.names is None and layout.delimiter in " \t" and column > 0 and ":" in "".join(cells)
        if not may_be_libsvm and not any(map(is_meant_as_number, cells)):
            candidates.add(column)
    still_empty = {column for column in candidates if not layout.sample_cells(column)}

    for count, row in enumerate(split_rows(lines, layout.delimiter, layout.first_line)):
        searched = candidates if count < SEARCHED_ROWS else still_empty
        if not searched:
            break
        if row.is_comment:
            continue
        cells = row.cells[layout.left_margin :]
        filled = [column for column in searched if column < len(cells) and not is_missing(cells[column])]
        for column in filled:
            still_empty.discard(column)
            # A number that is alone in its row may belong to a footer.
            # Below the sample only a true number keeps a column, and a quantity such as "12 kg" no longer does.
            if is_number(cells[column]) and sum(map(is_number, cells)) > 1:
                candidates.discard(column)
    return candidates
