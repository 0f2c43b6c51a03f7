"""The slow path for text tables: converting a row cell by cell, and explaining a cell that cannot be converted.

`body` calls this for the start and the end of a table, and for any block of rows that the fast libraries refuse.

A cell is a *number*, a *missing value* such as "" or "NA", or *text*, which is anything else. An *amount* is a number
with a unit or an accountant's minus, such as "$1,200", "6.4%" or "(8.4)". The *decimal mark* is "." or ",". A *note* is
a sentence that tells the user how something was read.

Columns count from 0 within the table, which starts `layout.left_margin` cells into a row. The *used* columns,
`columns.used`, are those that the result needs. `layout.data` holds the first rows of data, called the *sample*, and
`layout.sample_cells` gives a column's cells there, without the missing values. A `Row` has its `line` number and its
`cells`, without the empty ones at the end. `columns.label` gives a column's position and name for a message.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

from ...source import quoted
from ..columns import ColumnSelection
from .layout import TableLayout
from .numbers import (
    BOOLEAN_VALUES,
    UNCOMPUTED_FORMULA,
    as_amount,
    is_meant_as_number,
    is_missing,
    is_number,
    is_text,
    parse_number,
    possible_decimal_marks,
)
from .rows import Row, column_of, count_leading_blanks

# After a bad cell, this many more cells are searched for text, so that one error lists all the columns that hold some.
SEARCHED_CELLS = 200_000


class _NotANumber(ValueError):
    """The cell in `column` of the current row is not a finite number. `CellReader.explained` writes the message."""

    def __init__(self, column: int) -> None:
        super().__init__(column)
        self.column = column


class CellReader:
    """Converts the used columns of a table, one row at a time.

    Attributes:
        decimal_mark: "." or ",", or None while it is unknown.
        ambiguous_cell: the position and text of the first cell whose value depends on the unknown mark, or "".
        boolean_columns: the used columns that hold true and false.
        notes: the notes about cells that were not plain numbers.
    """

    def __init__(
        self, layout: TableLayout, columns: ColumnSelection, decimal_mark: str | None, keep_missing: bool
    ) -> None:
        """`decimal_mark` is the one that the user gave, or None. With `keep_missing`, a missing value becomes NaN.

        A column counts as boolean if its first cell of data is true or false.
        """
        self._layout = layout
        self._columns = columns
        self._keep_missing = keep_missing
        # The unit of each column that has had a nonzero value: a currency, "%", or "" for plain numbers.
        self._units: dict[int, str] = {}
        # The pairs (column, is_negative) for which a note already shows how an amount is read.
        self._noted_amounts: set[tuple[int, bool]] = set()
        self.decimal_mark = decimal_mark
        self.ambiguous_cell = ""
        self.boolean_columns = layout.boolean_columns().intersection(columns.used)
        self.notes: list[str] = []
        if self.boolean_columns:
            self.notes.append(f"true and false are read as 1 and 0 in {columns.labels(sorted(self.boolean_columns))}")

    @property
    def has_percentages(self) -> bool:
        return "%" in self._units.values()

    def table_cells(self, row: Row) -> list[str]:
        """Return a cell for each column, padding a short row with "". A cell outside the table raises `ValueError`."""
        left_margin = self._layout.left_margin
        width = self._layout.width
        margin_cells = row.cells[:left_margin]
        if any(margin_cells):
            stray = quoted(margin_cells[count_leading_blanks(margin_cells)])
            raise ValueError(f"line {row.line} has {stray} to the left of the table's first column")
        if len(row.cells) > left_margin + width:
            raise ValueError(f"line {row.line} has {len(row.cells) - left_margin} columns, but the table has {width}")
        return row.cells[left_margin:] + [""] * (left_margin + width - len(row.cells))

    def values(self, row: Row) -> list[float]:
        """Return the value of each used column, or raise a `ValueError` that the caller passes to `explained`.

        While the decimal mark is unknown, a point is assumed. So the caller must first pass the row to
        `find_decimal_mark`, and hold it back if a cell is ambiguous.
        """
        cells = self.table_cells(row)
        decimal_mark = self.decimal_mark or "."
        values = []
        for column in self._columns.used:
            cell = cells[column]
            value = parse_number(cell, decimal_mark)  # None unless the cell is a plain number
            unit = ""
            if value is None:
                value, unit = self._parse_boolean_or_amount(cell, column, decimal_mark)
            if value is None or not math.isfinite(value):
                if not (self._keep_missing and is_missing(cell)):
                    raise _NotANumber(column)
                value = math.nan
            elif value != 0:  # Zero is the same in every unit.
                column_unit = self._units.setdefault(column, unit)
                if unit != column_unit:
                    self._reconcile_units(row, column, unit)
            values.append(value)
        return values

    def _parse_boolean_or_amount(self, cell: str, column: int, decimal_mark: str) -> tuple[float | None, str]:
        """Return the value and the unit of a cell that is no plain number, or (None, "") if it has no value.

        The first negative amount and the first other amount of each column get a note, as examples. The unit is a
        currency, "%" or "", and the value of 5% is 0.05.
        """
        if column in self.boolean_columns and cell.lower() in BOOLEAN_VALUES:
            return BOOLEAN_VALUES[cell.lower()], ""
        amount = as_amount(cell)
        if amount is None:
            return None, ""
        value = amount.value(decimal_mark)
        if value is None:
            return None, ""
        if (column, value < 0) not in self._noted_amounts:
            self._noted_amounts.add((column, value < 0))
            label = self._columns.label(column)
            self.notes.append(f"in column {label}, a cell such as {quoted(cell)} is read as {value:.15g}")
        return value, amount.unit

    def _reconcile_units(self, row: Row, column: int, unit: str) -> None:
        """Accept a cell whose `unit` differs from that of the cells above it, or raise `ValueError`.

        One currency may mix with plain numbers, since it is often written on some rows only. Two currencies may not
        mix, and percentages mix with nothing, because a plain 5 among them could mean 5% or 500%.
        """
        column_unit = self._units[column]
        if (column_unit and unit) or "%" in (column_unit, unit):
            cell = quoted(self.table_cells(row)[column])
            others = f"amounts in {column_unit}" if column_unit else "plain numbers"
            raise ValueError(
                f"{self._position(row, column)}: {cell} is mixed with {others}; convert the column to one unit"
            )
        self._units[column] = column_unit or unit

    def find_decimal_mark(self, rows: Iterator[Row]) -> None:
        """Set `decimal_mark` if these rows show it, and otherwise `ambiguous_cell` if a value depends on it.

        The first cell that is a number under only one mark, such as "1,5", decides. "1,234" is a number under both, and
        is ambiguous. So is "1.234" between semicolons, which are usual where the mark is a comma. With any other
        delimiter, "1.234" is taken to have a decimal point if no cell says otherwise.
        """
        ambiguous_marks = ",." if self._layout.delimiter == ";" else ","
        has_point = False
        for row in rows:
            cells = row.cells[self._layout.left_margin :]
            for column in self._columns.used:
                cell = cells[column] if column < len(cells) else ""
                marks = possible_decimal_marks(cell)  # those under which it is a number: both for "12", none for text
                if not marks:
                    continue
                if len(marks) == 1:
                    self.decimal_mark = marks[0]
                    # A point is what is assumed anyway, so only a comma gets a note.
                    if self.decimal_mark == ",":
                        self.notes.append(f"the decimal mark is a comma, as in {quoted(cell)} on line {row.line}")
                    return
                if not self.ambiguous_cell and any(mark in cell for mark in ambiguous_marks):
                    self.ambiguous_cell = f"{self._position(row, column)}: {quoted(cell)}"
                if "." in cell:
                    has_point = True
        if has_point and not self.ambiguous_cell:
            self.decimal_mark = "."

    def _position(self, row: Row, column: int) -> str:
        return f"line {row.line}, column {self._columns.label(column)}"

    def explained(self, error: ValueError, row: Row, later_rows: Iterator[Row]) -> ValueError:
        """Return the error to show the user, given the one that `values` raised for this row.

        It says where the bad cell is and what to do about it. The advice draws on `later_rows`, which it consumes.
        """
        # The errors about a row's width and about mixed units already have their messages.
        if not isinstance(error, _NotANumber):
            return error
        column = error.column
        cell = self.table_cells(row)[column]
        position = self._position(row, column)
        if cell == UNCOMPUTED_FORMULA:  # The Excel reader writes this marker in place of such a formula.
            return ValueError(f"{position} is a formula with no stored value; open the workbook and save it again")
        decimal_mark = self.decimal_mark or "."
        marks = possible_decimal_marks(cell)
        if marks and decimal_mark not in marks:
            return ValueError(f"{position}: {quoted(cell)} does not use the table's decimal mark, {decimal_mark!r}")
        fault = f"{position}: {quoted(cell)} is not a finite number" if cell else f"{position} is empty"
        advice = self._advice(cell, column, self._columns_with_text(row, later_rows))
        return ValueError(f"{fault}; {advice}{self._first_line_advice(row, cell, column)}")

    def _columns_with_text(self, row: Row, later_rows: Iterator[Row]) -> list[int]:
        """Return the used columns that hold text as a rule, and not just in the bad `row`.

        Such a column has text in a later row of data, or has text in `row` and no number in the sample. Text in `row`
        alone, such as a repeated header, is that row's fault and no reason to leave a column out.
        """
        layout = self._layout
        later_data = []
        for later in islice(later_rows, SEARCHED_CELLS // layout.width):
            cells = later.cells[layout.left_margin :]
            # A row with neither a number nor a quantity such as "12 kg" is likely to be a footer.
            if not later.is_comment and any(map(is_meant_as_number, cells)):
                later_data.append(cells)
        row_cells = self.table_cells(row)
        text_columns = []
        for column in self._columns.used:
            has_later_text = any(column < len(cells) and is_text(cells[column]) for cells in later_data)
            has_only_text = is_text(row_cells[column]) and not any(map(is_number, layout.sample_cells(column)))
            if has_later_text or has_only_text:
                text_columns.append(column)
        return text_columns

    def _advice(self, cell: str, column: int, text_columns: list[int]) -> str:
        """Return what to do about a bad cell in `column`, and about all the `text_columns`, which would fail next.

        The phrases of `columns` suggest --ignore wherever leaving a column out would work, and --drop-missing for a
        missing value.
        """
        columns = self._columns
        if column in text_columns:
            return columns.describe_text_columns(text_columns)
        if is_missing(cell):
            advice = columns.missing_value_advice(column)
        else:
            advice = columns.or_ignore("correct it or remove the row", column)
        if text_columns:
            advice += f"; also, {columns.describe_text_columns(text_columns)}"
        return advice

    def _first_line_advice(self, row: Row, cell: str, column: int) -> str:
        """Return further advice for a bad cell in the first row of a table without a header, and otherwise "".

        The cell may show that the row is a header after all, or that the file is in LIBSVM format.
        """
        layout = self._layout
        # `names` come from a header. The advice compares with the second row of data, so there must be one.
        if layout.names is not None or row.line != layout.first_line or len(layout.data) < 2:
            return ""
        cell_below = column_of(layout.data, layout.left_margin + column)[1]  # `row` is the sample's first
        # A bad cell above a number looks like the column's name.
        if is_number(cell_below):
            return ", or pass --header if this line holds the names"
        # A LIBSVM line is a label and then pairs index:value, with white space between them.
        if layout.delimiter in " \t" and ":" in cell and column > 0:
            return ", or pass --libsvm if this is index:value and not a time"
        return ""
