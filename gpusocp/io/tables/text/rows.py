"""Cutting the text of a table into rows and cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise
from typing import NamedTuple

# Enough rows for the data to outvote any title block above it.
SAMPLE_ROWS = 50
# The first cells of a row show its delimiter as well as all of them do.
SAMPLE_CELLS = 100
# This much of the start and of the end is always read cell by cell, because totals stand there.
HEAD_CHARACTERS, TAIL_CHARACTERS = 1 << 15, 1 << 11
COMMENT = re.compile(r"^[^\S\n]*#(?:[^\S\n]+|$)", re.MULTILINE)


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


def column_of(rows: list[Row], index: int) -> list[str]:
    return [row.cells[index] if index < len(row.cells) else "" for row in rows]


def _row_start(text: str, position: int) -> int:
    """Return the start of the line at `position`, or of an earlier one if it is inside a quoted cell."""
    start = line_start = text.rfind("\n", 0, position) + 1
    is_inside = '"' in text and text.count('"', 0, start) % 2
    while is_inside and line_start - start < csv.field_size_limit():
        end, start = start, text.rfind("\n", 0, start - 1) + 1
        is_inside ^= text.count('"', start, end) % 2
    return line_start if is_inside else start  # no cell is that long, so the quotation mark was a stray one


def whole_rows(blocks: Iterator[str]) -> Iterator[str]:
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


def in_pieces(first: str, blocks: Iterator[str]) -> Iterator[tuple[str, bool]]:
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
