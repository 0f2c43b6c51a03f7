"""Data for the ball and the Lasso: a matrix, and perhaps one column set apart as radii or targets."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from .arrays import from_matrix, read_npy, read_npz, read_zarr
from .columnar import FEATHER_MAGIC, PARQUET_MAGIC, read_columnar
from .columns import NATURAL_TARGET, Request, Table
from .delimited import read_delimited
from .excel import read_excel
from .layout import Dialect
from .libsvm import is_libsvm, libsvm_notes, parse_libsvm
from .source import (
    DAMAGED_ARCHIVE,
    STANDARD_INPUT,
    Content,
    FilePath,
    checked_zip,
    naming,
    open_content,
    text_blocks,
)

LIBSVM_LABEL = "label"
_NPY_MAGIC, _ZIP_MAGIC, _OLD_EXCEL_MAGIC = b"\x93NUMPY", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_OTHER_FORMAT = "save the table as CSV, .xlsx or .npy"


def read_table(
    path: FilePath,
    column: str | None = None,
    ignore: Sequence[str] = (),
    dialect: Dialect | None = None,
    weights: str | None = None,
) -> Table:
    """Read text, LIBSVM, .npy, .npz, Zarr, Parquet, Feather or .xlsx; the contents decide which.

    Args:
        path: a file, a Zarr folder, or "-" for standard input.
        column: the column to set apart, as a name, or a position from 1 at the left or from -1 at the right.
        ignore: the columns to leave out, given in the same way.
        dialect: whatever is known about the file and should not be detected.
        weights: a second column to set apart.

    Raises:
        ValueError: for a fault in the file, with its place and the remedy.
        ImportError: if the format needs an extra that is not installed.
    """
    dialect, request = dialect or Dialect(), Request(column, ignore, weights)
    with naming(path):
        if path != STANDARD_INPUT and Path(path).is_dir():
            return read_zarr(Path(path), dialect.part, request)
        with open_content(path) as content:
            if content.start.startswith(_ZIP_MAGIC):
                return _from_zip(content, dialect, request)
            if content.start.startswith(_OLD_EXCEL_MAGIC):
                raise ValueError(f"this is an old .xls workbook, or one with a password; {_OTHER_FORMAT}")
            if dialect.part is not None:
                raise ValueError("--sheet and --array choose within .xlsx, .npz or Zarr, but this is a single table")
            if content.start.startswith(_NPY_MAGIC):
                return read_npy(content, request)
            # A text table may also start with the letters PAR1.
            if content.start.startswith((PARQUET_MAGIC, *FEATHER_MAGIC)) and b"\0" in content.start:
                return read_columnar(content, request)
            return _from_text(content, dialect, request)


def _from_zip(content: Content, dialect: Dialect, request: Request) -> Table:
    stored = content.read()
    try:
        members = checked_zip(stored, content.limit).namelist()
        if any(name.startswith("xl/") and name.endswith(".xml") for name in members):
            return read_excel(stored, content.limit, dialect, request)
        if all(name.endswith(".npy") for name in members):
            return read_npz(stored, dialect.part, request)
    except DAMAGED_ARCHIVE as error:
        raise ValueError(f"the zip archive is truncated or corrupt ({error}); {_OTHER_FORMAT} again") from None
    raise ValueError(f"this zip archive is neither .xlsx nor .npz; unpack it, or {_OTHER_FORMAT}")


def _from_text(content: Content, dialect: Dialect, request: Request) -> Table:
    blocks = text_blocks(content, dialect.encoding)
    first = next(blocks, "")
    blocks = chain([first], blocks)
    if dialect.libsvm or (dialect.delimiter is None and is_libsvm(first)):
        return _from_libsvm("".join(blocks), request)
    return read_delimited(blocks, dialect, request)


def _from_libsvm(text: str, request: Request) -> Table:
    if request.column not in (None, NATURAL_TARGET, LIBSVM_LABEL):
        raise ValueError(f"only the column {LIBSVM_LABEL!r} of a LIBSVM file can be set apart, not {request.column!r}")
    features, labels = parse_libsvm(text)
    table = from_matrix(features, request._replace(column=None))
    table.notes.extend(libsvm_notes(text))
    if request.column is None:
        table.notes.append("the labels are not used")
        return table
    return table.with_apart("column", labels, "the labels")
