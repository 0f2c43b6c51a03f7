"""Which of the first rows of a text table hold the names of its columns."""

from __future__ import annotations

from itertools import pairwise, zip_longest
from statistics import median_high

from ...source import quoted
from ..columns import ColumnRequest, normalised_name
from .numbers import as_amount, is_number, is_text
from .rows import SAMPLE_CELLS, Row, column_of

# Whole numbers in this range, in order, are years if the rows below are not like them.
YEARS = range(1800, 2101)


def words_above_numbers(cells: list[str], row: Row) -> int:
    pairs = zip(cells[:SAMPLE_CELLS], row.cells, strict=False)
    return sum(is_text(above) and is_number(below) for above, below in pairs)


def split_header(rows: list[Row], has_header: bool | None) -> tuple[Row | None, list[Row]]:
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
        words = words_above_numbers(row.cells, rows[complete])
        # Below a header, a label beside one word repeated, such as "Oslo,tbd,tbd", is data too.
        is_filler = 1 < words < len(row.cells) and row.cells[0] != "" and len(set(row.cells[-words:])) == 1
        return not numbers[index] and (is_short or words > 0) and not (is_filler and index > candidates[0])

    candidates = [index for index in range(complete + 1) if not is_title(rows[index])]
    header = next((index for index in reversed(candidates) if is_names(index)), None)
    if has_header and header is None:
        header = candidates[0]
    if header is None or has_header is False:
        return None, rows[candidates[0] :]
    if (
        header + 1 < complete
        and not numbers[header + 1]
        and words_above_numbers(rows[header + 1].cells, rows[complete])
    ):
        header += is_title(rows[header + 1])  # a line of units with a single one
    if header + 1 == len(rows):
        raise ValueError(f"found no rows of numbers below the header on line {rows[header].line}")
    return rows[header], rows[header + 1 :]


def merged_header(last: Row, rows: list[Row], request: ColumnRequest) -> tuple[Row, int]:
    """Return the names from the lines of text that end with `last`, and the first line of those that give them.

    The first line that tells all the columns apart has the names, and those below it are units. A line that lacks a
    name takes it from above, as under merged cells. The row returned spans down to `last`.
    """
    block = [last]
    for row in reversed([row for row in rows if row.line < last.line]):
        is_names = sum(map(bool, row.cells)) > 1 and len(row.cells) <= max(last.fields, len(rows[-1].cells))
        if row.last_line + 1 < block[0].line or not is_names or any(map(is_number, row.cells[:SAMPLE_CELLS])):
            break
        block.insert(0, row)

    def names_of(row: Row) -> list[str]:
        above = [other.cells for other in reversed(block) if other.line <= row.line]
        return [next(filter(None, column), "") for column in zip_longest(*above)]

    def tells_apart(row: Row) -> bool:
        named = [cell for cell, below in zip_longest(names_of(row), last.cells) if cell or below]
        return all(named) and len(set(named)) == len(named)

    asked = [row for row in block if _holds_a_requested_name(row.cells, request)]
    names = next(filter(tells_apart, asked or block), last)
    cells = names_of(names)
    top = names.line if cells == names.cells else block[0].line
    return names._replace(cells=cells, fields=max(names.fields, len(cells)), last_line=last.last_line), top


def _holds_a_requested_name(cells: list[str], request: ColumnRequest) -> bool:
    specs = (*request.ignore, *request.extracted.values(), *(name for spec in request.only for name in spec.split(",")))
    asked = set(map(normalised_name, specs))
    return bool(asked) and any(normalised_name(cell) in asked and is_text(cell) for cell in cells)


def names_the_columns(cells: list[str], below: list[Row], request: ColumnRequest) -> bool:
    """Whether a first row that holds numbers is a header all the same."""
    if _holds_a_requested_name(cells, request):
        return True
    # Names such as 10% and (1) stand above plain numbers.
    first, *others = (
        [as_amount(cell) for cell in row[:SAMPLE_CELLS] if is_number(cell)]
        for row in (cells, *(row.cells for row in below))
    )
    if first and all(first) and not any(map(any, others)):
        return True
    # A word above numbers stops the read with advice, but in an ignored column it would pass unseen.
    for index, cell in enumerate(cells[:SAMPLE_CELLS]):
        is_ignored = str(index + 1) in request.ignore or str(index - len(cells)) in request.ignore
        if is_ignored and is_text(cell) and all(map(is_number, column_of(below, index))):
            return True
    is_mostly_words = 2 * words_above_numbers(cells, below[0]) > sum(map(is_number, below[0].cells[:SAMPLE_CELLS]))
    # pandas leaves the name of its index empty, and numbers the columns that have none.
    index_cells = column_of(below, 0)
    is_numbered = not cells[0] and all(index_cells) and (_counts_from_zero(cells[1:]) or all(map(is_text, index_cells)))
    return is_mostly_words or is_numbered or are_years(cells, below)


def are_years(cells: list[str], below: list[Row]) -> bool:
    def is_year(cell: str) -> bool:
        return len(cell) == 4 and cell.isdecimal() and int(cell) in YEARS

    places = [index for index, cell in enumerate(cells[:SAMPLE_CELLS]) if is_number(cell)]
    if not below or not places or not all(is_year(cells[index]) for index in places):
        return False
    if len(places) == 1 and not (is_text(cells[0]) and all(map(is_text, column_of(below, 0)))):
        return False
    steps = [int(cells[after]) - int(cells[before]) for before, after in pairwise(places)]
    others = [cell for index in places for cell in column_of(below, index)]
    # With no label beside them, only the usual steps tell years from coordinates.
    is_regular = len(places) < len(cells[:SAMPLE_CELLS]) or {abs(step) for step in steps} in ({1}, {5}, {10})
    is_in_order = all(step > 0 for step in steps) or all(step < 0 for step in steps)
    return is_regular and is_in_order and 2 * sum(map(is_year, others)) < len(others)


def _counts_from_zero(cells: list[str]) -> bool:
    return cells == [str(index) for index in range(len(cells))]


def refuse_numbered_header(data: list[Row]) -> None:
    """pandas names unnamed columns 0, 1, 2, …. Among pairs of whole numbers, "0,1" is more likely a point."""
    first = [cell for cell in data[0].cells if cell]
    if len(first) < 2 or not _counts_from_zero(first):
        return
    if len(first) > 2 or not all(cell.lstrip("-").isdigit() for row in data for cell in row.cells):
        raise ValueError(f"line {data[0].line} may be data or column numbers; pass --header or --no-header")
