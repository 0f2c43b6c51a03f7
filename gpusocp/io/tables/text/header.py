"""The rules that decide which of the first rows of a text table hold the names of its columns.

`layout` applies them to the first rows that are neither blank nor comments. A table may start like this:

    Survey of 2024        a title, which is left out
    site,depth,flow       the header
    ,m,l/s                units, which are left out
    Oslo,1.5,20           data, here with a label in its first cell

A cell is a *number* (`is_number`), a *missing value* such as "" or "NA", or *text* (`is_text`), which is anything else.
A `Row` has `cells`, without the empty ones at its end, and `n_fields`, which counts those too. Most rules look only at
the first `SAMPLE_CELLS` cells, to stay quick on very wide tables. A `ColumnRequest` holds the columns that the user
named in options, which are evidence too: a row that holds such a name is a header. It has them as strings, which are
names or positions (from 1, or back from -1) and are called *specs*: those to `ignore`, the `only` ones to keep, and in
the dictionary `extracted` those to return as vectors, such as a Lasso's target. A row spans the lines `line` to
`last_line`, and `column_of` gives one cell of each row, with "" where a row is too short.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise, zip_longest
from statistics import median_high

from ...source import quoted
from ..request import ColumnRequest, normalised_name
from .numbers import as_amount, is_number, is_text
from .rows import SAMPLE_CELLS, Row, column_of, count_filled

# The whole numbers that may be years in a header.
YEARS = range(1800, 2101)
# The usual steps between the years of a header.
YEAR_STEPS = (1, 5, 10)


def count_numbers(cells: list[str]) -> int:
    return sum(map(is_number, cells[:SAMPLE_CELLS]))


def count_text_above_numbers(cells: list[str], below: Row) -> int:
    """Return the number of columns that have text in `cells` and a number in the row `below`."""
    pairs = zip(cells[:SAMPLE_CELLS], below.cells, strict=False)
    return sum(is_text(upper) and is_number(lower) for upper, lower in pairs)


def split_header(rows: list[Row], has_header: bool | None) -> tuple[Row | None, list[Row]]:
    """Return the last row of the header, or None, and the rows of data. Rows above both are titles or further header.

    This finds only a header without numbers, unless `has_header` is True, which falls back on the first row that is not
    a title. False means that there is no header, and None that the user has not said.

    The reference for what data looks like is the first *typical* row, which has at least the median count of numbers.
    The header is the last row above it that looks like names.
    """
    n_numbers = [count_numbers(row.cells) for row in rows]
    if not any(n_numbers):
        where = f": line {rows[-1].line} is {quoted(' '.join(rows[-1].cells))}" if rows else ""
        raise ValueError(f"found no rows of numbers{where}")
    median_count = median_high(count for count in n_numbers if count)
    typical_index = next(index for index, count in enumerate(n_numbers) if count >= median_count)
    typical = rows[typical_index]

    # The typical row is never a title, so there is at least one candidate.
    candidates = [index for index in range(typical_index + 1) if not _is_title(rows[index], typical)]
    header_index = None
    for index in reversed(candidates):
        if _looks_like_names(rows[index], typical, is_first=index == candidates[0]):
            header_index = index
            break
    if has_header and header_index is None:
        header_index = candidates[0]
    if header_index is None or has_header is False:
        # The data then starts at the first row that is not a title.
        return None, rows[candidates[0] :]

    if header_index + 1 < typical_index:
        # A line of units with only one entry, such as ",kg,", has passed for a title, but belongs to the header.
        below = rows[header_index + 1]
        if _is_title(below, typical) and count_text_above_numbers(below.cells, typical):
            header_index += 1
    if header_index + 1 == len(rows):
        raise ValueError(f"found no rows of numbers below the header on line {rows[header_index].line}")
    return rows[header_index], rows[header_index + 1 :]


def _is_title(row: Row, typical: Row) -> bool:
    """Return whether a row has a single filled cell, of text, and is shorter than a typical row of data."""
    return count_filled(row.cells) == 1 and len(row.cells) < len(typical.cells) and is_text(row.cells[-1])


def _looks_like_names(row: Row, typical: Row, is_first: bool) -> bool:
    """Return whether a row has no numbers, and either has text where `typical` has a number or is short and all text.

    So "Oslo,NA,NA" is data. `is_first` says that only titles stand above the row.
    """
    if count_numbers(row.cells):
        return False
    n_text = count_text_above_numbers(row.cells, typical)
    # Below another row, a label beside one repeated word, such as "Oslo,tbd,tbd", is data with placeholders.
    # Units such as ",m,m" have no label, and so still count as header.
    has_placeholders = 1 < n_text < len(row.cells) and row.cells[0] != "" and len(set(row.cells[-n_text:])) == 1
    if has_placeholders and not is_first:
        return False
    # A short header, such as one that names only the labels, may have no cell above a number.
    is_short_text = row.n_fields < typical.n_fields and all(map(is_text, row.cells[:SAMPLE_CELLS]))
    return n_text > 0 or is_short_text


def merge_header_rows(last: Row, rows: list[Row], request: ColumnRequest) -> tuple[Row, int]:
    """Return one row of names for a header that may have several rows, and the first line that supplies a name.

    `last` is the header's last row, and `rows` runs from the top of the file to the first row of data. A row that lacks
    a name takes it from the rows above, as under a spreadsheet's merged cells. The names are those of the first row
    that then tells all the columns apart, or else of `last`; any rows below it are units. If some rows hold a name that
    the user gave, only those compete. The row returned has the `last_line` of `last`, so that the data follows it.
    """
    header_rows = _adjacent_header_rows(last, rows)
    requested_rows = [row for row in header_rows if _holds_a_requested_name(row.cells, request)]
    chosen = last
    for row in requested_rows or header_rows:
        if _tells_columns_apart(_filled_from_above(row, header_rows), last):
            chosen = row
            break
    names = _filled_from_above(chosen, header_rows)
    # If any name came from above, the header counts as starting at its top row.
    top_line = chosen.line if names == chosen.cells else header_rows[0].line
    merged = chosen._replace(cells=names, n_fields=max(chosen.n_fields, len(names)), last_line=last.last_line)
    return merged, top_line


def _adjacent_header_rows(last: Row, rows: list[Row]) -> list[Row]:
    """Return, from the top down, the rows of the header that ends with `last`. The last of `rows` is data.

    The header reaches upwards until a blank line, or a row that has a number, has only one filled cell or is wider
    than the table.
    """
    # The header's empty cells at the end count, since a row above may name those columns. The data's do not.
    table_width = max(last.n_fields, len(rows[-1].cells))
    header_rows = [last]
    for row in reversed([row for row in rows if row.line < last.line]):
        is_adjacent = row.last_line + 1 >= header_rows[0].line
        fits_table = count_filled(row.cells) > 1 and len(row.cells) <= table_width
        if not is_adjacent or not fits_table or count_numbers(row.cells):
            break
        header_rows.insert(0, row)
    return header_rows


def _filled_from_above(row: Row, header_rows: list[Row]) -> list[str]:
    """Return a row's cells, with each empty one replaced by the nearest filled cell above it in the header."""
    upwards = [other.cells for other in reversed(header_rows) if other.line <= row.line]
    return [next(filter(None, column), "") for column in zip_longest(*upwards)]


def _tells_columns_apart(names: list[str], last: Row) -> bool:
    """Return whether the names all differ, and cover each column that the header's `last` row fills."""
    needed = [name for name, lowest in zip_longest(names, last.cells) if name or lowest]
    return all(needed) and len(set(needed)) == len(needed)


def _holds_a_requested_name(cells: list[str], request: ColumnRequest) -> bool:
    """Return whether a cell of text is a name that the user gave in an option, in any case or spacing."""
    specs = [*_possible_specs(request.ignore), *_possible_specs(request.only), *request.extracted.values()]
    requested = set(map(normalised_name, specs))
    return bool(requested) and any(normalised_name(cell) in requested and is_text(cell) for cell in cells)


def _possible_specs(entries: Sequence[str]) -> list[str]:
    """Return the entries of `ignore` or `only`, and also their parts: "a,b" may be one name, or a list of two."""
    parts = [part.strip() for entry in entries for part in entry.split(",")]
    return [*entries, *parts]


def is_header_despite_numbers(cells: list[str], below: list[Row], request: ColumnRequest) -> bool:
    """Return whether a first row that passed for data is the header of the one or more rows `below`.

    Any one sign is enough. The first is that `cells` has text above more than half of the next row's numbers.
    """
    is_mostly_text = 2 * count_text_above_numbers(cells, below[0]) > count_numbers(below[0].cells)
    return (
        is_mostly_text
        or _holds_a_requested_name(cells, request)
        or _has_amounts_above_plain_numbers(cells, below)
        or _names_an_ignored_column(cells, below, request)
        or _has_empty_corner(cells, below)
        or is_header_of_years(cells, below)
    )


def _has_amounts_above_plain_numbers(cells: list[str], below: list[Row]) -> bool:
    """Return whether each number in `cells` has a unit or brackets, as the names 10% and (1) do, and none below has."""

    def amount_flags(row_cells: list[str]) -> list[bool]:
        """Return for each number whether it is an amount, such as "$5", "10%" or "(1)", and not a plain one."""
        return [as_amount(cell) is not None for cell in row_cells[:SAMPLE_CELLS] if is_number(cell)]

    flags = amount_flags(cells)
    return bool(flags) and all(flags) and not any(any(amount_flags(row.cells)) for row in below)


def _names_an_ignored_column(cells: list[str], below: list[Row], request: ColumnRequest) -> bool:
    """Return whether a column that the user ignores by position has text in `cells` and only numbers below.

    In a column that is used, such text stops the read with the advice to pass --header. In an ignored column nothing
    would notice it, and the header would silently become a row of data.
    """
    ignored = _possible_specs(request.ignore)
    for index, cell in enumerate(cells[:SAMPLE_CELLS]):
        # The second form is the position back from -1.
        is_ignored = str(index + 1) in ignored or str(index - len(cells)) in ignored
        if is_ignored and is_text(cell) and all(map(is_number, column_of(below, index))):
            return True
    return False


def _has_empty_corner(cells: list[str], below: list[Row]) -> bool:
    """Return whether `cells` is a header as pandas writes it, with an empty first cell above a filled row index.

    To rule out data with a missing first value, the other names must be 0, 1, 2, … or the index must be text.
    """
    row_index = column_of(below, 0)
    if cells[0] or not all(row_index):
        return False
    return _counts_from_zero(cells[1:]) or all(map(is_text, row_index))


def is_header_of_years(cells: list[str], below: list[Row]) -> bool:
    """Return whether the numbers in `cells` are years in order, as in "country,2020,2021", and most below are not."""
    year_columns = [index for index, cell in enumerate(cells[:SAMPLE_CELLS]) if is_number(cell)]
    if not below or not year_columns or not all(_is_year(cells[index]) for index in year_columns):
        return False
    # A single year is weak evidence, so it counts only beside a first column of labels.
    if len(year_columns) == 1 and not (is_text(cells[0]) and all(map(is_text, column_of(below, 0)))):
        return False
    steps = [int(cells[right]) - int(cells[left]) for left, right in pairwise(year_columns)]
    if not (all(step > 0 for step in steps) or all(step < 0 for step in steps)):
        return False
    # With no label beside them, only a constant and usual step tells years from the coordinates of a point.
    has_label = len(year_columns) < len(cells[:SAMPLE_CELLS])
    has_usual_step = len(set(steps)) == 1 and abs(steps[0]) in YEAR_STEPS
    if not (has_label or has_usual_step):
        return False
    cells_below = [cell for index in year_columns for cell in column_of(below, index)]
    return 2 * sum(map(_is_year, cells_below)) < len(cells_below)


def _is_year(cell: str) -> bool:
    return len(cell) == 4 and cell.isdecimal() and int(cell) in YEARS


def _counts_from_zero(cells: list[str]) -> bool:
    return cells == [str(index) for index in range(len(cells))]


def refuse_numbered_header(data: list[Row]) -> None:
    """Raise `ValueError` if the first row is 0, 1, 2, …, which may be data or the names that pandas gives by default.

    The exception is "0,1" in a table of whole numbers, where it is more likely a point.
    """
    # Empty cells are skipped, because pandas leaves one above its row index.
    first = [cell for cell in data[0].cells if cell]
    if len(first) < 2 or not _counts_from_zero(first):
        return
    if len(first) == 2 and all(cell.lstrip("-").isdigit() for row in data for cell in row.cells):
        return
    raise ValueError(f"line {data[0].line} may be data or column numbers; pass --header or --no-header")
