"""Excel workbooks. A sheet has titles and totals as a CSV file does, so it is turned into one and read as one."""

from __future__ import annotations

import csv
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO, StringIO
from typing import Any
from zipfile import ZipFile

from ...extras import require
from ..source import CHUNK_BYTES, inflation_error, quoted
from .columns import ColumnRequest, Table, format_list
from .text.delimited import read_delimited
from .text.layout import Dialect
from .text.numbers import UNCOMPUTED

# The table is over once it has this many more empty rows than filled ones. A stray cell may lie a million rows down.
MAX_EMPTY_ROWS = 10_000
_FORMULA_WITHOUT_VALUE = re.compile(rb"(?:</f>|<f\b[^<>]*/>)\s*(?:<v\s*/>|<v></v>)?\s*</c>")


def read_excel(content: bytes, limit: int, dialect: Dialect, request: ColumnRequest) -> Table:
    """Read the sheet that `dialect.part` names, or the first visible one. A formula counts as its stored value."""
    load = require("openpyxl", "tables").load_workbook
    try:
        # Its warnings are about styles and extensions, which do not change a value.
        with warnings.catch_warnings(action="ignore"):
            book = load(BytesIO(content), read_only=True, data_only=True, keep_links=False)
            sheets = {sheet.title: sheet for sheet in sorted(book.worksheets, key=lambda s: s.sheet_state != "visible")}
            title = next(iter(sheets), "") if dialect.part is None else dialect.part
            if title not in sheets:
                raise ValueError(f"there is no sheet {quoted(title)}: the sheets are {quoted(', '.join(sheets), 200)}")
            formulas = load(BytesIO(content), read_only=True, keep_links=False) if _may_lack_values(content) else None
            notes: list[str] = []
            blocks = _as_text(
                _values(sheets[title], formulas and formulas[title]), dialect.decimal or ".", limit, notes
            )
            others = [quoted(other) for other in sheets if other != title and dialect.part is None]
            choice = f"the table is the sheet {quoted(title)}; --sheet can name {format_list(others)}" if others else ""
            try:
                table = read_delimited(blocks, replace(dialect, delimiter="\t"), request)
            except ValueError as error:
                raise ValueError(f"{error} ({choice})" if choice else error) from None
    except (LookupError, AttributeError) as error:
        raise ValueError(f"the workbook is incomplete or corrupt ({error})") from None
    return table._replace(notes=[*table.notes, *notes, *filter(None, [choice])])


def _may_lack_values(content: bytes) -> bool:
    """A program that writes formulas seldom computes them. Finding which they are takes a second pass."""
    with ZipFile(BytesIO(content)) as archive:
        sheets = (name for name in archive.namelist() if name.startswith("xl/worksheets/"))
        return any(_FORMULA_WITHOUT_VALUE.search(archive.read(name)) for name in sheets)


def _values(sheet: Any, formulas: Any) -> Iterator[Any]:
    """Yield the rows. `formulas` is None, or the same sheet with its formulas in place of their values."""
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
    if formulas is None:
        yield from sheet.iter_rows(values_only=True)
        return
    formulas.reset_dimensions()
    for row, written in zip(sheet.iter_rows(), formulas.iter_rows(), strict=True):
        # A formula whose value is the empty text has the type "str".
        yield [
            UNCOMPUTED if cell.value is None and cell.data_type != "str" and source.data_type == "f" else cell.value
            for cell, source in zip(row, written, strict=True)
        ]


def _as_text(rows: Iterator[Any], mark: str, limit: int, notes: list[str]) -> Iterator[str]:
    """Yield blocks with one line for each of the sheet's rows, so that a line's number is the row's."""
    block, size, surplus, last = StringIO(), 0, 0, 0
    writer = csv.writer(block, delimiter="\t", lineterminator="\n")
    for number, row in enumerate(rows, 1):
        surplus, last = (surplus - 1, number) if any(value is not None for value in row) else (surplus + 1, last)
        if last and surplus > MAX_EMPTY_ROWS:
            notes.append(f"rows {last + 1} to {number} are empty, so any cells below them are left out")
            break
        if (size := size + writer.writerow([_cell(value, mark) for value in row])) > limit:
            raise inflation_error(limit)
        if block.tell() >= CHUNK_BYTES:
            yield block.getvalue()
            block.seek(0)
            block.truncate()
    yield block.getvalue()


def _cell(value: Any, mark: str) -> str:
    if isinstance(value, float):
        # With exactly three decimals, the mark could be taken for a thousands separator.
        text = repr(value)
        return (text + "0" if text[-4:-3] == "." and "e" not in text else text).replace(".", mark)
    return "" if value is None else " ".join(str(value).split())
