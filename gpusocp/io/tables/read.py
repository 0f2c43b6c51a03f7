"""Data for the ball and the Lasso: a matrix, and perhaps one column set apart as radii or targets."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from ..content import DAMAGED_ARCHIVE, ZIP_MAGIC, UnpackedFile, checked_zip, is_workbook, open_content
from ..mat_container import is_mat
from ..source import STANDARD_INPUT, FilePath, errors_name_file, text_blocks
from .arrays import from_matrix, is_zarr, read_mat, read_matrix_market, read_npy, read_npz, read_zarr
from .columnar import FEATHER_MAGIC, PARQUET_MAGIC, parquet_files, read_columnar, read_parquet_folder
from .columns import NATURAL_TARGET, ColumnRequest, Table
from .excel import read_excel
from .libsvm import is_libsvm, libsvm_notes, parse_libsvm
from .text.delimited import read_delimited
from .text.layout import Dialect

LIBSVM_LABEL = "label"
_NPY_MAGIC, _MATRIX_MARKET = b"\x93NUMPY", "%%matrixmarket"
_SINGLE_TABLE = "--sheet and --array choose within .xlsx, .npz, .mat or Zarr, but this is a single table"


def read_table(
    path: FilePath,
    column: str | None = None,
    ignore: Sequence[str] = (),
    dialect: Dialect | None = None,
    weights: str | None = None,
    only: Sequence[str] = (),
    keep_missing: bool = False,
) -> Table:
    """Read a table in any of the formats of docs/files.md; the contents decide which.

    Args:
        path: a file, a Zarr or Parquet folder, or "-" for standard input.
        column: the column to set apart, as a name, or a position from 1 at the left or from -1 at the right.
        ignore: the columns to leave out, given in the same way.
        dialect: whatever is known about the file and should not be detected.
        weights: a second column to set apart.
        only: the columns of the matrix, in order. By default it has all the others that hold numbers.
        keep_missing: read a missing cell as NaN, for `Table.without_missing`.

    Raises:
        ValueError: for a fault in the file, with its place and the remedy.
        ImportError: if the format needs an extra that is not installed.
    """
    dialect, request = dialect or Dialect(), ColumnRequest(column, ignore, weights, only, keep_missing)
    with errors_name_file(path):
        if path != STANDARD_INPUT and Path(path).is_dir():
            return _from_folder(Path(path), dialect.part, request)
        with open_content(path) as content:
            if content.start.startswith(ZIP_MAGIC):
                return _from_zip(content, dialect, request)
            if is_mat(content.start) and b"\0" in content.start:
                return read_mat(content.read(), content.limit, dialect.part, request)
            if dialect.part is not None:
                raise ValueError(_SINGLE_TABLE)
            if content.start.startswith(_NPY_MAGIC):
                return read_npy(content, request)
            # A text table may also start with the letters PAR1.
            if content.start.startswith((PARQUET_MAGIC, *FEATHER_MAGIC)) and b"\0" in content.start:
                return read_columnar(content, request)
            return _from_text(content, dialect, request)


def _from_folder(folder: Path, part: str | None, request: ColumnRequest) -> Table:
    if is_zarr(folder):
        return read_zarr(folder, part, request)
    if not (files := parquet_files(folder)):
        raise ValueError("this is a directory, and holds neither Zarr arrays nor Parquet files")
    if part is not None:
        raise ValueError(_SINGLE_TABLE)
    return read_parquet_folder(folder, files, request)


def _from_zip(content: UnpackedFile, dialect: Dialect, request: ColumnRequest) -> Table:
    stored = content.read()
    try:
        if is_workbook(checked_zip(stored, content.limit).namelist()):
            return read_excel(stored, content.limit, dialect, request)
        return read_npz(stored, dialect.part, request)
    except DAMAGED_ARCHIVE as error:
        raise ValueError(f"the zip archive is truncated or corrupt ({error})") from None


def _from_text(content: UnpackedFile, dialect: Dialect, request: ColumnRequest) -> Table:
    blocks = text_blocks(content, dialect.encoding)
    first = next(blocks, "")
    blocks = chain([first], blocks)
    if _MATRIX_MARKET in first.lstrip().partition("\n")[0].lower():
        return read_matrix_market("".join(blocks), request)
    if dialect.libsvm or (dialect.delimiter is None and is_libsvm(first)):
        return _from_libsvm("".join(blocks), request)
    return read_delimited(blocks, dialect, request)


def _from_libsvm(text: str, request: ColumnRequest) -> Table:
    if request.column not in (None, NATURAL_TARGET, LIBSVM_LABEL):
        raise ValueError(f"only the column {LIBSVM_LABEL!r} of a LIBSVM file can be set apart, not {request.column!r}")
    features, labels = parse_libsvm(text)
    table = from_matrix(features, request._replace(column=None))
    table.notes.extend(libsvm_notes(text))
    if request.column is None:
        table.notes.append("the labels are not used")
        return table
    return table.with_extracted("column", labels, "the labels")
