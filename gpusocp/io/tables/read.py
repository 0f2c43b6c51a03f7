"""Reading a data table: recognising the file's format from its first bytes, and calling that format's reader.

The commands `gpusocp ball` and `gpusocp lasso` call `read_table`. Each reader takes a `ColumnRequest`, which says which
columns to leave out and which to *extract*, that is, to return as vectors beside the matrix. A `Dialect` holds what the
user has said about the format, and its `part` names a sheet or an array in a file that holds several. An `UnpackedFile`
gives a file's bytes after any decompression: `start` is the first megabyte, and `limit` bounds further unpacking.
`DEFAULT_TARGET` stands for a target that the user did not name: a LIBSVM label, an archive's only vector, or else the
last column of numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from ..content import DAMAGED_ARCHIVE_ERRORS, ZIP_MAGIC, UnpackedFile, checked_zip, is_workbook, open_content
from ..mat_container import is_mat
from ..source import STANDARD_INPUT, FilePath, errors_name_file, text_blocks
from .arrays import from_matrix, is_zarr, read_mat, read_matrix_market, read_npy, read_npz, read_zarr
from .columnar import FEATHER_MAGICS, PARQUET_MAGIC, parquet_files, read_columnar, read_parquet_folder
from .excel import read_excel
from .libsvm import is_libsvm, libsvm_notes, parse_libsvm
from .request import DEFAULT_TARGET, ColumnRequest, Dialect
from .table import Table
from .text.delimited import read_delimited

# The name by which a user asks for the first field of a LIBSVM file's lines.
LIBSVM_LABEL = "label"
_NPY_MAGIC = b"\x93NUMPY"
_MATRIX_MARKET_BANNER = "%%matrixmarket"
_HAS_NO_PARTS = "--sheet and --array choose within .xlsx, .npz, .mat or Zarr, but this is a single table"


def read_table(
    path: FilePath,
    column: str | None = None,
    ignore: Sequence[str] = (),
    dialect: Dialect | None = None,
    weights: str | None = None,
    only: Sequence[str] = (),
    keep_missing: bool = False,
) -> Table:
    """Read a table in any of the formats of docs/files.md. The contents decide the format, not the name.

    Columns are given as strings: a name, or a position from 1 at the left or from -1 at the right.

    Parameters
    ----------
    path : str or path-like
        A file, a Zarr or Parquet folder, or "-" for standard input.
    column : str, optional
        The column to return as `Table.column`. `DEFAULT_TARGET` asks for the format's usual target.
    ignore : sequence of str
        The columns to leave out.
    dialect : Dialect, optional
        Whatever is known about the format and should not be detected.
    weights : str, optional
        The column to return as `Table.weights`.
    only : sequence of str
        The columns of the matrix, in order. By default it has all the others that hold numbers.
    keep_missing : bool
        Read a missing value as NaN, so that `Table.without_missing` can drop its row. By default it is an error.

    Returns
    -------
    Table
        The matrix, the extracted columns, and notes on what the reader decided.

    Raises
    ------
    ValueError
        For a fault in the file. The message gives its place and the remedy.
    ImportError
        If the format needs an extra that is not installed.
    """
    dialect = dialect or Dialect()
    request = ColumnRequest(column=column, ignore=ignore, weights=weights, only=only, keep_missing=keep_missing)
    with errors_name_file(path):
        if path != STANDARD_INPUT and Path(path).is_dir():
            return _from_folder(Path(path), dialect.part, request)
        with open_content(path) as content:
            return _from_file(content, dialect, request)


def _from_file(content: UnpackedFile, dialect: Dialect, request: ColumnRequest) -> Table:
    """Call the reader that the file's first bytes ask for. What has no known signature is read as text."""
    # A text table may start with the letters MATLAB or PAR1 too, so those formats must also show a zero byte.
    is_binary = b"\0" in content.start
    # The signatures of zip and .npy have bytes that start no text, so they need no such test.
    if content.start.startswith(ZIP_MAGIC):
        return _from_zip(content, dialect, request)
    if is_binary and is_mat(content.start):
        return read_mat(content.read(), content.limit, dialect.part, request)
    # The formats that remain hold a single table.
    if dialect.part is not None:
        raise ValueError(_HAS_NO_PARTS)
    if content.start.startswith(_NPY_MAGIC):
        return read_npy(content, request)
    if is_binary and content.start.startswith((PARQUET_MAGIC, *FEATHER_MAGICS)):
        return read_columnar(content, request)
    return _from_text(content, dialect, request)


def _from_folder(folder: Path, part: str | None, request: ColumnRequest) -> Table:
    """Read a Zarr array or group, or else the Parquet files below the folder as one table."""
    if is_zarr(folder):
        return read_zarr(folder, part, request)
    files = parquet_files(folder)
    if not files:
        raise ValueError("this is a directory, and holds neither Zarr arrays nor Parquet files")
    if part is not None:
        raise ValueError(_HAS_NO_PARTS)
    return read_parquet_folder(folder, files, request)


def _from_zip(content: UnpackedFile, dialect: Dialect, request: ColumnRequest) -> Table:
    """Read an .xlsx or .npz file. Both are zip archives, and `UnpackedFile` has already unpacked any other kind."""
    archive = content.read()
    try:
        # `checked_zip` refuses an archive whose members would expand beyond the limit.
        if is_workbook(checked_zip(archive, content.limit).namelist()):
            return read_excel(archive, content.limit, dialect, request)
        return read_npz(archive, dialect.part, request)
    except DAMAGED_ARCHIVE_ERRORS as error:
        raise ValueError(f"the zip archive is truncated or corrupt ({error})") from None


def _from_text(content: UnpackedFile, dialect: Dialect, request: ColumnRequest) -> Table:
    """Read Matrix Market, LIBSVM or delimited text, as its first block of lines shows."""
    later_blocks = text_blocks(content, dialect.encoding)  # strings of whole lines, of about a megabyte each
    first_block = next(later_blocks, "")
    blocks = chain([first_block], later_blocks)
    first_line = first_block.lstrip().partition("\n")[0]
    # The test is loose, so that a file with its banner in another case, or after stray text, is judged by the Matrix
    # Market reader, and not taken for a delimited table.
    if _MATRIX_MARKET_BANNER in first_line.lower():
        return read_matrix_market("".join(blocks), request)
    # A user who gives a delimiter has said that the file is not LIBSVM.
    if dialect.libsvm or (dialect.delimiter is None and is_libsvm(first_block)):
        return _from_libsvm("".join(blocks), request)
    return read_delimited(blocks, dialect, request)


def _from_libsvm(text: str, request: ColumnRequest) -> Table:
    """Return the features as a sparse matrix, with the labels as `Table.column` if the request asks for a column."""
    if request.column not in (None, DEFAULT_TARGET, LIBSVM_LABEL):
        raise ValueError(f"only the column {LIBSVM_LABEL!r} of a LIBSVM file can be set apart, not {request.column!r}")
    features, labels = parse_libsvm(text)
    # The labels are no column of this matrix, so only the rest of the request applies to it.
    table = from_matrix(features, request._replace(column=None))
    table.notes.extend(libsvm_notes(text))
    # Any other `column` that passed the first test means the labels.
    if request.column is None:
        table.notes.append("the labels are not used")
        return table
    return table.with_extracted("column", labels, origin="the labels")
