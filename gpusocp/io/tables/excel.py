"""Reading a table from an Excel workbook (.xlsx), with openpyxl.

A sheet may have titles, units and totals just as a CSV file may. So it is converted to tab-separated text, with one
line for each of its rows, and `read_delimited` reads that. The line numbers in messages are then the sheet's row
numbers.

An .xlsx file is a zip archive with an XML file for each sheet. A cell with a formula stores both the formula and the
value that was last computed, as in <c><f>A1*2</f><v>4</v></c>. Only that stored value is read.
"""

from __future__ import annotations

import csv
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from io import BytesIO, StringIO
from typing import Any
from zipfile import ZipFile

from ...extras import require
from ..source import CHUNK_BYTES, format_list, quoted, unpacked_size_error
from .request import ColumnRequest, Dialect
from .table import Table
from .text.delimited import read_delimited
from .text.numbers import UNCOMPUTED_FORMULA

# Reading stops once the empty rows outnumber the filled ones by this many. A stray cell may be a million rows down.
MAX_EMPTY_ROWS = 10_000
_FORMULA_WITHOUT_VALUE = re.compile(rb"(?:</f>|<f\b[^<>]*/>)\s*(?:<v\s*/>|<v></v>)?\s*</c>")


def read_excel(content: bytes, limit: int, dialect: Dialect, request: ColumnRequest) -> Table:
    """Read the requested columns from the sheet that `dialect.part` names, or else from the first visible one.

    `content` is the whole file, and the sheet's text may be at most `limit` characters long. `dialect` holds what the
    user has said about the format, such as the decimal mark, and `request` the columns that they ask for.
    """
    try:
        # The warnings of openpyxl are about styles and extensions, which change no value.
        with warnings.catch_warnings(action="ignore"):
            return _read_workbook(content, limit, dialect, request)
    except (LookupError, AttributeError) as error:
        # openpyxl has no error of its own for a missing part or element, and fails with these where it looks for one.
        raise ValueError(f"the workbook is incomplete or corrupt ({error})") from None


def _read_workbook(content: bytes, limit: int, dialect: Dialect, request: ColumnRequest) -> Table:
    """Do the work of `read_excel`. If the sheet was not named and there are others, a note or the error lists them."""
    load_workbook = require("openpyxl", "tables").load_workbook
    # `data_only` gives the stored value of a formula, and not its text.
    book = load_workbook(BytesIO(content), read_only=True, data_only=True, keep_links=False)
    visible_first = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    sheets = {sheet.title: sheet for sheet in visible_first}
    title = next(iter(sheets), "") if dialect.part is None else dialect.part
    if title not in sheets:
        raise ValueError(f"there is no sheet {quoted(title)}: the sheets are {quoted(', '.join(sheets), 200)}")
    sheet_note = ""
    if dialect.part is None and len(sheets) > 1:
        other_titles = format_list([quoted(other) for other in sheets if other != title])
        sheet_note = f"the table is the sheet {quoted(title)}; --sheet can name {other_titles}"

    formula_sheet = None
    if _may_lack_values(content):
        # This second copy of the sheet shows which of the cells that look empty are formulas.
        formula_sheet = load_workbook(BytesIO(content), read_only=True, keep_links=False)[title]
    notes: list[str] = []  # `_as_text` adds to these while `read_delimited` consumes its blocks
    blocks = _as_text(_row_values(sheets[title], formula_sheet), dialect.decimal or ".", limit, notes)
    try:
        table = read_delimited(blocks, replace(dialect, delimiter="\t"), request)
    except ValueError as error:
        raise ValueError(f"{error} ({sheet_note})" if sheet_note else error) from None
    if sheet_note:
        notes.append(sheet_note)
    return table._replace(notes=[*table.notes, *notes])


def _may_lack_values(content: bytes) -> bool:
    """Return whether any sheet has a formula without a stored value, as programs other than spreadsheets write them.

    openpyxl shows such a cell as empty. Telling the two apart takes a second pass, which this search usually saves.
    """
    with ZipFile(BytesIO(content)) as archive:
        sheet_files = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(_FORMULA_WITHOUT_VALUE.search(archive.read(name)) for name in sheet_files)


def _row_values(sheet: Any, formula_sheet: Any) -> Iterator[Sequence[Any]]:
    """Yield the values in each row of an openpyxl sheet, with None for an empty cell.

    `formula_sheet` is None, or the same sheet loaded with formulas in place of their values. With it, a formula that
    has no stored value becomes the marker `UNCOMPUTED_FORMULA`, which the text reader reports as an error.
    """
    # Some programs store a wrong size for the sheet, which would cut the table short.
    sheet.reset_dimensions()
    if formula_sheet is None:
        yield from sheet.iter_rows(values_only=True)
        return
    formula_sheet.reset_dimensions()
    for row, formula_row in zip(sheet.iter_rows(), formula_sheet.iter_rows(), strict=True):
        values = []
        for cell, formula_cell in zip(row, formula_row, strict=True):
            # A formula whose stored value is the empty string also gives None, but has the type "str".
            is_uncomputed = formula_cell.data_type == "f" and cell.value is None and cell.data_type != "str"
            values.append(UNCOMPUTED_FORMULA if is_uncomputed else cell.value)
        yield values


def _as_text(rows: Iterator[Sequence[Any]], decimal_mark: str, limit: int, notes: list[str]) -> Iterator[str]:
    """Yield the rows as blocks of tab-separated lines, and raise `ValueError` beyond `limit` characters in all.

    If a long stretch of empty rows ends the table, a sentence that says so is appended to `notes`. Floats are written
    with `decimal_mark`, the one that the text reader will expect.
    """
    block = StringIO()
    writer = csv.writer(block, delimiter="\t", lineterminator="\n")
    n_characters = 0
    empty_minus_filled = 0
    last_filled_row = 0
    for row_number, row in enumerate(rows, 1):
        if any(value is not None for value in row):
            empty_minus_filled -= 1
            last_filled_row = row_number
        elif last_filled_row:
            # The empty rows above the first filled one do not count, since a table may start anywhere in its sheet.
            empty_minus_filled += 1
        # The count is never reset, so the empty rows need not be adjacent.
        if empty_minus_filled > MAX_EMPTY_ROWS:
            notes.append(f"rows {last_filled_row + 1} to {row_number} are empty, so any cells below them are left out")
            break
        n_characters += writer.writerow([_cell_text(value, decimal_mark) for value in row])
        if n_characters > limit:
            raise unpacked_size_error(limit)
        if block.tell() >= CHUNK_BYTES:
            yield block.getvalue()
            block.seek(0)
            block.truncate()
    yield block.getvalue()


def _cell_text(value: Any, decimal_mark: str) -> str:
    """Return a cell's value as text on one line. A float is written so that it is read back exactly."""
    if value is None:
        return ""
    if not isinstance(value, float):
        return " ".join(str(value).split())
    text = repr(value)
    if text[-4:-3] == "." and "e" not in text:
        # With exactly three decimals, the decimal mark could be taken for a thousands separator.
        text += "0"
    return text.replace(".", decimal_mark)
