"""Finding the delimiter of a text table from its first lines, for `layout`.

The right delimiter is the one that cuts the lines into numbers. For example, "1,5;2,5" gives two numbers with a
semicolon, but "1", "5;2" and "5" with a comma. The *sample* is the first `SAMPLE_ROWS` rows that are neither blank nor
comments. A `Row` has `cells`, without the empty ones at its end, so a blank row has none. Only the first `SAMPLE_CELLS`
of them are tested for numbers, to stay quick on very wide tables. `is_number` accepts a decimal point or comma.
"""

from __future__ import annotations

from statistics import median_high

from .numbers import is_number
from .rows import SAMPLE_CELLS, SAMPLE_ROWS, Row, count_filled, split_rows

# In order of preference on a tie. A space stands for any run of white space.
DELIMITERS = ("\t", ";", "|", ",", " ")


def sample_rows(lines: list[str], delimiter: str) -> tuple[list[Row], list[Row]]:
    """Return the sample under this delimiter, and the comments that come before its end."""
    rows: list[Row] = []
    comments: list[Row] = []
    for row in split_rows(lines, delimiter):
        if not row.cells:
            continue
        if row.is_comment:
            comments.append(row)
        else:
            rows.append(row)
        if len(rows) == SAMPLE_ROWS:
            break
    return rows, comments


def find_delimiter(lines: list[str]) -> str:
    """Return the delimiter under which the largest fraction of the cells are numbers.

    If none gives rows of two cells or more, the table has one column, and the result is a comma.
    """
    rows_by_delimiter = {delimiter: _rows_with_a_number(lines, delimiter) for delimiter in DELIMITERS}
    most_rows = max(map(len, rows_by_delimiter.values()))
    best_delimiter = ","
    best_fraction = 0.0
    for delimiter, rows in rows_by_delimiter.items():
        # A wrong delimiter may find numbers in a few rows, such as those of a title or a footer. This also skips
        # one that finds none, so `rows` is not empty below.
        if 2 * len(rows) <= most_rows:
            continue
        fraction = _fraction_of_numbers(rows)
        if fraction > best_fraction:
            best_delimiter = delimiter
            best_fraction = fraction
    return best_delimiter


def _rows_with_a_number(lines: list[str], delimiter: str) -> list[Row]:
    """Return the rows of the sample that hold a number, or none if this delimiter leaves a quotation mark open."""
    try:
        rows, _ = sample_rows(lines, delimiter)
    except ValueError:
        return []
    return [row for row in rows if any(map(is_number, row.cells[:SAMPLE_CELLS]))]


def _fraction_of_numbers(rows: list[Row]) -> float:
    """Return the fraction of the filled cells that are numbers, or 0 if most rows were not split at all.

    Only the later half of the rows counts, because the earlier half may include a title. `rows` must not be empty.
    """
    later_rows = rows[len(rows) // 2 :]
    if median_high(count_filled(row.cells) for row in later_rows) < 2:
        return 0.0
    cells = [cell for row in later_rows for cell in row.cells[:SAMPLE_CELLS] if cell]
    return sum(map(is_number, cells)) / len(cells)
