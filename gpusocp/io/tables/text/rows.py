"""Splitting the text of a table into rows and cells.

A *line* ends with "\\n". A *row* is one line, or several if a quoted cell holds line breaks. A *block* is a string of
whole lines, usually about a megabyte long, so that a large file is never held as text all at once. A *comment* is a
line that starts with # and then white space or nothing, so "#17" is an ordinary cell. Lines are numbered from 1.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

# The layout of a table is found from this many rows, so that rows of data outnumber those of any title above them.
SAMPLE_ROWS = 50
# Only this many cells of each such row are examined. More would take longer and show nothing new.
SAMPLE_CELLS = 100
# This much of the start and of the end of a table is always read cell by cell, because totals and footers stand there.
HEAD_CHARACTERS = 1 << 15
TAIL_CHARACTERS = 1 << 11
COMMENT = re.compile(r"^[^\S\n]*#(?:[^\S\n]+|$)", re.MULTILINE)


class Row(NamedTuple):
    """One row of a text table.

    Attributes:
        line, last_line: the numbers of its first and last lines, which differ if a quoted cell holds line breaks.
        cells: its cells without surrounding white space, and without the empty cells at the end of the row.
        n_fields: the number of its cells, counting the empty ones at the end.
        is_comment: whether it starts like a comment.
    """

    line: int
    last_line: int
    cells: list[str]
    n_fields: int
    is_comment: bool


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """Yield every row of these lines, including blank ones and comments.

    The lines come without their "\\n", and the first has the number `first_line`. The delimiter " " stands for any run
    of white space. A quotation mark that is never closed raises `ValueError`, except in a comment.
    """
    # Without its line end, a quoted cell with "1" on one line and "2" on the next would be read as the number 12.
    texts = ((" ".join(line.split()) if delimiter == " " else line) + "\n" for line in lines)
    line_number = first_line
    for text in texts:
        is_comment = COMMENT.match(text) is not None
        # The reader takes further lines from `texts` only while it is inside a quoted cell. A comment is one line.
        source = [text] if is_comment else chain([text], texts, _fail_at_end_of_text())
        # Without `skipinitialspace`, a quotation mark after ", " would not open a quoted cell.
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader)]
        except csv.Error as error:
            if not is_comment:
                raise ValueError(f"line {line_number}: {error}; is a quotation mark left open?") from None
            cells = ["#"]  # A comment that cannot be split still counts as a comment, and not as a blank row.
        n_fields = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        last_line = line_number + reader.line_num - 1
        yield Row(line_number, last_line, cells, n_fields, is_comment)
        line_number += reader.line_num


def _fail_at_end_of_text() -> Iterator[str]:
    """Raise when asked for a line. Otherwise `csv.reader` would silently close an open quoted cell at the end."""
    raise csv.Error("the row does not end")
    yield


def count_leading_blanks(cells: list[str]) -> int:
    return next((index for index, cell in enumerate(cells) if cell), len(cells))


def count_filled(cells: list[str]) -> int:
    """Return the number of cells that are not empty."""
    return sum(map(bool, cells))


def column_of(rows: list[Row], index: int) -> list[str]:
    """Return the cell at this index in each row, with "" for a row that is too short."""
    return [row.cells[index] if index < len(row.cells) else "" for row in rows]


def _row_start(text: str, position: int) -> int:
    """Return the offset at which the row that holds `position` starts. `text` must itself start with a row.

    A line starts inside a quoted cell if an odd number of quotation marks precede it. So this steps back a line at a
    time until that number is even.
    """
    line_start = text.rfind("\n", 0, position) + 1
    start = line_start
    # The first test only saves the slower count in text without any quotation mark.
    is_in_quotes = '"' in text and text.count('"', 0, start) % 2 == 1
    while is_in_quotes:
        if line_start - start >= csv.field_size_limit():
            # No cell can be this long, so the odd quotation mark was an ordinary character, as in 5" disk.
            return line_start
        end = start
        start = text.rfind("\n", 0, end - 1) + 1  # end − 1 is the "\n" that ends the line before
        if text.count('"', start, end) % 2 == 1:
            is_in_quotes = False
    return start


def blocks_of_whole_rows(blocks: Iterator[str]) -> Iterator[str]:
    """Yield the same text in blocks that never end inside a quoted cell, and add any missing "\\n" at the very end."""
    unfinished_row = ""
    # None marks the end, and is never `block`, whose `str` is only for the type checker. The last block is yielded
    # whole, so that a quotation mark left open reaches `split_rows`.
    for block, next_block in pairwise(chain(blocks, [None])):
        text = unfinished_row + str(block)
        if next_block is None:
            yield text if text.endswith("\n") else text + "\n"
        else:
            end = _row_start(text, len(text))
            unfinished_row = text[end:]
            yield text[:end]


def split_off_head_and_tail(first_block: str, later_blocks: Iterator[str]) -> Iterator[tuple[str, bool]]:
    """Yield the text as pairs (block, is_head_or_tail). Each block holds whole rows, and may be empty.

    The head is the first block yielded, of at most `HEAD_CHARACTERS`. The tail is the last, of about
    `TAIL_CHARACTERS`. Both are marked because the caller reads them cell by cell, which notices totals and footers.
    The blocks that are passed in must hold whole rows too.
    """
    head_end = len(first_block)
    if head_end > HEAD_CHARACTERS:
        head_end = _row_start(first_block, HEAD_CHARACTERS)
    yield first_block[:head_end], True
    # A block is held back until a later one is long enough to contain the whole tail.
    held = first_block[head_end:]
    for block in later_blocks:
        if len(block) > TAIL_CHARACTERS:
            yield held, False
            held = ""
        held += block
    tail_start = _row_start(held, max(len(held) - TAIL_CHARACTERS, 0))
    yield held[:tail_start], False
    yield held[tail_start:], True
