"""The values in a row of a text table, and what to say where there are none."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

from ...source import quoted
from ..columns import ColumnSelection
from .layout import TableLayout
from .numbers import (
    TRUTH_VALUES,
    UNCOMPUTED,
    as_amount,
    is_meant_as_number,
    is_missing,
    is_number,
    is_text,
    parse_number,
    possible_decimal_marks,
)
from .rows import Row, leading_blanks

# After a fault, this many more cells are searched for text, so that one error lists all such columns.
SEARCHED_CELLS = 200_000


class _NotANumber(ValueError):
    """Its argument is the column."""


class CellReader:
    """Reads the used columns, row by row.

    Attributes:
        mark: the decimal mark, or None while it is not known.
        doubt: names the first cell whose value depends on a mark that is not known yet.
        truths: the columns of true and false.
        notes: how cells were read, where that was not plain.
    """

    def __init__(
        self, outline: TableLayout, columns: ColumnSelection, decimal_mark: str | None, keep_missing: bool
    ) -> None:
        self._outline, self._columns, self._keep_missing = outline, columns, keep_missing
        self.decimal_mark, self.ambiguous_cell = decimal_mark, ""
        self.boolean_columns = outline.find_boolean_columns().intersection(columns.used)
        self.notes = (
            [f"true and false are read as 1 and 0 in {columns.labels(sorted(self.boolean_columns))}"]
            if self.boolean_columns
            else []
        )
        self._units: dict[int, str] = {}  # of each column that has shown a number: a currency, % or nothing
        self._noted: set[tuple[int, bool]] = set()

    @property
    def has_percentages(self) -> bool:
        return "%" in self._units.values()

    def cells(self, row: Row) -> list[str]:
        """Return a cell for each of the table's columns."""
        left, width = self._outline.left, self._outline.width
        if len(row.cells) > left + width or any(row.cells[:left]):
            found = len(row.cells) - leading_blanks(row.cells[:left])
            raise ValueError(f"line {row.line} has {found} columns, but the table has {width}")
        return row.cells[left:] + [""] * (left + width - len(row.cells))

    def values(self, row: Row) -> list[float]:
        """A fault raises `ValueError`, which `with_advice` completes."""
        cells, decimal_mark, values = self.cells(row), self.decimal_mark or ".", []
        for index in self._columns.used:
            value, unit = parse_number(cells[index], decimal_mark), ""
            if value is None and index in self.boolean_columns:
                value = TRUTH_VALUES.get(cells[index].lower())
            if (
                value is None
                and (amount := as_amount(cells[index]))
                and (value := amount.value(decimal_mark)) is not None
            ):
                unit = amount.unit
                self._note_amount(index, cells[index], value)
            if value is None or not math.isfinite(value):
                if not (self._keep_missing and is_missing(cells[index])):
                    raise _NotANumber(index)
                value = math.nan
            elif value and self._units.setdefault(index, unit) != unit:
                self._reconcile_units(row, index, unit)
            values.append(value)
        return values

    def _note_amount(self, index: int, cell: str, value: float) -> None:
        if (index, value < 0) not in self._noted:
            self._noted.add((index, value < 0))
            self.notes.append(
                f"in column {self._columns.label(index)}, a cell such as {quoted(cell)} is read as {value:.15g}"
            )

    def _reconcile_units(self, row: Row, index: int, unit: str) -> None:
        """A currency is often written on some rows only. But 5 among percentages could mean 5% or 500%."""
        known = self._units[index]
        if (known and unit) or "%" in (known, unit):
            cell, others = quoted(self.cells(row)[index]), f"amounts in {known}" if known else "plain numbers"
            raise ValueError(
                f"{self._position(row, index)}: {cell} is mixed with {others}; convert the column to one unit"
            )
        self._units[index] = known or unit

    def find_decimal_mark(self, rows: Iterator[Row]) -> None:
        """The first cell that reads only one way decides. Cells such as 1,234 read both ways."""
        doubtful_marks = ",." if self._outline.delimiter == ";" else ","
        has_point = False
        for row in rows:
            cells = row.cells[self._outline.left :]
            for index in self._columns.used:
                cell = cells[index] if index < len(cells) else ""
                marks = possible_decimal_marks(cell)
                if len(marks) == 1:
                    self.decimal_mark = marks[0]
                    if self.decimal_mark == ",":
                        self.notes.append(f"the decimal mark is a comma, as in {quoted(cell)} on line {row.line}")
                    return
                if marks and not self.ambiguous_cell and any(decimal_mark in cell for decimal_mark in doubtful_marks):
                    self.ambiguous_cell = f"{self._position(row, index)}: {quoted(cell)}"
                has_point |= bool(marks) and "." in cell
        if has_point and not self.ambiguous_cell:
            self.decimal_mark = "."

    def _position(self, row: Row, index: int) -> str:
        return f"line {row.line}, column {self._columns.label(index)}"

    def with_advice(self, error: ValueError, row: Row, later: Iterator[Row]) -> ValueError:
        """Return the error to show for a fault in this row. The advice draws on the `later` rows, and uses them up."""
        if not isinstance(error, _NotANumber):
            return error
        (index,) = error.args
        outline, columns, decimal_mark = self._outline, self._columns, self.decimal_mark or "."
        own, position = self.cells(row), self._position(row, index)
        cell = own[index]
        if cell == UNCOMPUTED:
            return ValueError(f"{position} is a formula with no stored value; open the workbook and save it again")
        if possible_decimal_marks(cell) and decimal_mark not in possible_decimal_marks(cell):
            return ValueError(f"{position}: {quoted(cell)} does not use the table's decimal mark, {decimal_mark!r}")
        fault = f"{position}: {quoted(cell)} is not a finite number" if cell else f"{position} is empty"
        searched = islice(later, SEARCHED_CELLS // outline.width)
        rows = [other.cells[outline.left :] for other in searched if not other.is_comment]
        rows = [cells for cells in rows if any(map(is_meant_as_number, cells))]  # not a footer
        # Text in this row alone, such as a repeated header, is the row's fault and not its columns'.
        texts = [
            at
            for at in columns.used
            if any(at < len(cells) and is_text(cells[at]) for cells in rows)
            or (is_text(own[at]) and not any(map(is_number, outline.cells(at))))
        ]
        if index in texts:
            advice = columns.text_fault(texts)
        else:
            advice = ", or ".join(filter(None, ("correct it or remove the row", columns.remedy([index]))))
            advice = columns.missing_advice(index) if is_missing(cell) else advice
            if others := [at for at in texts if at != index]:
                advice += f"; also, {columns.text_fault(others)}"
        if outline.names is None and row.line == outline.first_line and len(outline.data) > 1:
            if is_number(next(iter(outline.data[1].cells[outline.left + index :]), "")):
                advice += ", or pass --header if this line holds the names"
            elif outline.delimiter in " \t" and ":" in cell and index > 0:
                advice += ", or pass --libsvm if this is index:value and not a time"
        return ValueError(f"{fault}; {advice}")
