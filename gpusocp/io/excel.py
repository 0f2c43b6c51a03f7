"""Excel workbooks. A sheet has titles and totals as a CSV file does, so it is turned into one and read as one."""

from __future__ import annotations

import csv
import warnings
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO, StringIO
from typing import Any

from ..extras import require
from .columns import Request, Table, listed
from .delimited import read_delimited
from .layout import Dialect
from .source import CHUNK_BYTES, quoted, too_inflated


def read_excel(content: bytes, limit: int, dialect: Dialect, request: Request) -> Table:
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
            blocks = _as_text(sheets[title], dialect.decimal or ".", limit)
            others = [quoted(other) for other in sheets if other != title and dialect.part is None]
            choice = f"the table is the sheet {quoted(title)}; --sheet can name {listed(others)}" if others else ""
            try:
                table = read_delimited(blocks, replace(dialect, delimiter="\t"), request)
            except ValueError as error:
                raise ValueError(f"{error} ({choice})" if choice else error) from None
    except (LookupError, AttributeError) as error:
        raise ValueError(f"the workbook is incomplete or corrupt ({error})") from None
    return table._replace(notes=[*table.notes, choice]) if choice else table


def _as_text(sheet: Any, mark: str, limit: int) -> Iterator[str]:
    """Yield blocks with one line for each of the sheet's rows, so that a line's number is the row's."""
    sheet.reset_dimensions()  # some programs store a wrong size, which would cut the table short
    block, size = StringIO(), 0
    writer = csv.writer(block, delimiter="\t", lineterminator="\n")
    for row in sheet.iter_rows(values_only=True):
        if (size := size + writer.writerow([_cell(value, mark) for value in row])) > limit:
            raise too_inflated(limit)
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
