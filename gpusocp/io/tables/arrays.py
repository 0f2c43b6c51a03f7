"""Reading tables that are stored as arrays: .npy, .npz, MATLAB, Matrix Market and Zarr. Nothing is ever unpickled.

Each reader loads its arrays and applies a `ColumnRequest`, which says which columns to leave out and which to
*extract*, that is, to return as vectors. The *roles* of extracted columns are "column" (a Lasso's target, or the radii
of balls) and "weights". A `ColumnSelection` resolves the request into indices: `kept` for the matrix, `extracted` for
each role, and `used` for both. Its method `table` builds the `Table`, whose `notes` tell the user what was decided.

An .npz file, a MATLAB file and a Zarr group hold several named arrays. There `part` is the name of the matrix, or None
to find it. `check_dimension` refuses a size that is too large for the file's length, before anything is allocated.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backends.aliases import HostArray
from ...extras import require
from ..content import UnpackedFile
from ..mat_container import load_variables
from ..source import check_dimension, format_list, quoted
from .columns import ColumnSelection, entry_names
from .request import DEFAULT_TARGET, ColumnRequest
from .table import Table

# NumPy's codes for booleans, signed and unsigned integers, and floats.
_REAL_KINDS = "biuf"
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
# The parts of an entry of a Matrix Market file: its row and column, and its value for each field of numbers.
_MATRIX_MARKET_POSITION = r"[0-9]++[ \t]++[0-9]++[ \t]*+"
_MATRIX_MARKET_VALUE = {
    "real": r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?",
    "integer": r"[-+]?[0-9]++",
    "pattern": "",
}


def read_npy(content: UnpackedFile, request: ColumnRequest) -> Table:
    """Read an .npy file. A plain file is memory-mapped, and a pipe or a compressed file is read into memory."""
    try:
        # The size that a damaged header claims may overflow.
        with np.errstate(over="ignore"):
            if content.path:  # Only a plain file has one.
                data = np.load(content.path, mmap_mode="r", allow_pickle=False)
            else:
                data = np.load(BytesIO(content.read()), allow_pickle=False)
    except (ValueError, OverflowError, EOFError, SyntaxError, TokenError) as error:
        # The header is a Python literal, so a damaged one can raise the errors of Python's own parser.
        raise ValueError(f"the .npy file is truncated, corrupt or holds Python objects ({error})") from None
    return from_matrix(data, request)


def read_npz(content: bytes, part: str | None, request: ColumnRequest) -> Table:
    """Read the named arrays that NumPy's `savez` writes, or the one sparse matrix that SciPy's `save_npz` writes.

    The caller must have checked the size to which the archive expands. For a sparse matrix `part` is ignored.
    """
    with np.load(BytesIO(content), allow_pickle=False) as stored:
        is_sparse_matrix = {"format", "shape", "data"} <= set(stored)
        if not is_sparse_matrix:
            # A member that is no .npy file comes as bytes, which `asarray` gives a shape and a dtype.
            return _from_named_arrays({name: np.asarray(stored[name]) for name in stored}, part, request)
        for size in stored["shape"].ravel().tolist():
            check_dimension(size, "the sparse matrix", stored["data"].nbytes)
    try:
        matrix = sp.load_npz(BytesIO(content))
    except (KeyError, NotImplementedError, AttributeError) as error:
        raise ValueError(f"the sparse matrix is incomplete ({error})") from None
    if hasattr(matrix, "check_format"):  # The compressed formats (CSR, CSC and BSR) have it.
        # SciPy's compiled code would follow a wrong index beyond the end of its arrays.
        matrix.check_format()
    return from_matrix(sp.csr_array(matrix), request)


def read_mat(content: bytes, limit: int, part: str | None, request: ColumnRequest) -> Table:
    """Read the numeric arrays of a MATLAB file, which may unpack to `limit` bytes. Text and scalars are passed over."""
    arrays = {}
    for name, value in load_variables(content, limit).items():
        # Complex arrays are included, so that choosing one gives an error that says what it is.
        is_numeric = hasattr(value, "dtype") and value.dtype.kind in _REAL_KINDS + "c"
        if not is_numeric or max(value.shape, default=0) <= 1:
            continue
        array = sp.csr_array(value) if sp.issparse(value) else value
        # MATLAB stores a vector as a matrix of one row or one column. Both become a column.
        arrays[name] = array.T if array.shape[0] == 1 else array
    return _from_named_arrays(arrays, part, request)


def read_matrix_market(text: str, request: ColumnRequest) -> Table:
    """Read a Matrix Market file with SciPy. The format is:

        %%MatrixMarket matrix coordinate real general     the storage, the field of numbers and the symmetry
        2 3 1                                             the numbers of rows, columns and entries
        1 3 2.5                                           the row, the column and the value of each entry

    The storage "array" is dense and lists only values. SciPy allocates whatever the header claims, and reads "2,5" as
    2, so the sizes and the entries are checked first.
    """
    from scipy.io import mminfo, mmread  # Importing this at the top would slow down `import gpusocp`.

    content = text.strip().replace("\u00a0", " ").encode() + b"\n"
    try:
        n_rows, n_columns, n_entries, storage, field, _ = mminfo(BytesIO(content))
        for size in (n_rows, n_columns, n_entries):
            check_dimension(size, "the Matrix Market header", len(content))
        # A complex entry has two values. It would fail this check, and hide the clearer error below.
        if field != "complex":
            _check_matrix_market_entries(content, storage, field)
        if field == "complex" or n_rows * n_columns == 0:
            shape = (n_rows, n_columns)
            raise ValueError(f"expected a matrix of real numbers, but found a {field} one of shape {shape}")
        matrix = mmread(BytesIO(content), spmatrix=False)
    except (OverflowError, RuntimeError) as error:
        raise ValueError(f"the Matrix Market file is corrupt ({error})") from None
    return from_matrix(sp.csr_array(matrix) if sp.issparse(matrix) else matrix, request)


def _check_matrix_market_entries(content: bytes, storage: str, field: str) -> None:
    """Raise `ValueError` at the first line below the sizes that is neither blank nor an entry of such a matrix.

    `storage` ("coordinate" or "array") and `field` (such as "real", "integer" or "pattern") come from the header. An
    entry has a position only in the storage "coordinate", and a value unless the field is "pattern".
    """
    position = _MATRIX_MARKET_POSITION if storage == "coordinate" else ""
    value = _MATRIX_MARKET_VALUE.get(field, _MATRIX_MARKET_VALUE["real"])
    comment_lines = r"(?:\s*+%.*+\n)++"
    size_line = r"\s*+.*+\n"
    entry_line = rf"[ \t]*+(?:{position}{value}[ \t]*+)?\n"
    # The match ends where the first bad line starts. The banner counts as a comment.
    valid_start = re.match(rf"{comment_lines}{size_line}(?:{entry_line})*+".encode(), content)
    if valid_start and valid_start.end() < len(content):
        line_number = content.count(b"\n", 0, valid_start.end()) + 1
        raise ValueError(f"line {line_number} is not an entry of a {field} matrix")


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _ZARR_METADATA)


def read_zarr(folder: Path, part: str | None, request: ColumnRequest) -> Table:
    """Open a Zarr array or a group of arrays. The table's matrix stays on disk."""
    zarr = require("zarr", "zarr")
    try:
        node = zarr.open(folder, mode="r")
        # A lone array has no name, and is treated as a group of one.
        arrays = dict(node.arrays()) if isinstance(node, zarr.Group) else {"": node}
    except (KeyError, AttributeError) as error:
        raise ValueError(f"the Zarr metadata is incomplete ({error})") from None
    for array in arrays.values():
        # These three hold all the codecs that would run when a chunk is read.
        if "pickle" in repr((array.filters, array.compressors, array.serializer)).lower():
            raise ValueError("the Zarr array is stored with pickle, which could run any code, so it is not read")
    return _from_named_arrays({name: _ZarrColumns(array) for name, array in sorted(arrays.items())}, part, request)


class _ZarrColumns:
    """A view of the given columns of a Zarr array, or of the whole array for None. Data is read only when it is sliced.

    It has the `dtype`, `ndim`, `shape` and `chunks` of an array, by which the models read it a row block at a time.
    """

    def __init__(self, array: Any, columns: list[int] | None = None) -> None:
        self._array = array
        self._columns = columns
        self.dtype = array.dtype
        self.ndim = array.ndim
        self.shape = array.shape if columns is None else (array.shape[0], len(columns))
        self.chunks = array.chunks

    def select(self, columns: list[int]) -> _ZarrColumns:
        """Return a view of these columns. This view must be one of the whole array."""
        return self if columns == list(range(self.shape[1])) else _ZarrColumns(self._array, columns)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> HostArray:
        """Read `view[rows]` or `view[rows, columns]` from disk. A damaged chunk raises `ValueError`."""
        if self._columns is not None:
            rows, columns = key if isinstance(key, tuple) else (key, slice(None))
            key = (rows, np.asarray(self._columns)[columns])
        try:
            # `oindex` applies the row and the column indices independently, as `np.ix_` does.
            return self._array.oindex[key]
        except Exception as error:  # Each of Zarr's codecs raises errors of its own.
            raise ValueError(f"a chunk of the Zarr array cannot be read ({error})") from None

    def __array__(self, dtype: Any = None, copy: Any = None) -> HostArray:
        return np.asarray(self[:], dtype)


def _from_named_arrays(arrays: Mapping[str, Any], part: str | None, request: ColumnRequest) -> Table:
    """Return the table in a file of several arrays, whose matrix is the one that `part` names, or the only one.

    A column to extract may be one of the matrix, or a separate array with an entry for each row. `DEFAULT_TARGET`,
    which stands for a target that the user did not name, means the only such array apart from the weights, or the
    matrix's last column if there is none.
    """
    matrix_name = _choose_matrix(arrays, part)
    matrix = arrays[matrix_name]
    # These are (n_rows,) and (n_rows, 1). The slice lets a scalar through, for `from_matrix` to refuse.
    vector_shapes = (matrix.shape[:1], (*matrix.shape[:1], 1))
    vector_names = [name for name, array in arrays.items() if name != matrix_name and array.shape in vector_shapes]

    possible_targets = [name for name in vector_names if name != request.weights]
    has_default_vector = request.column == DEFAULT_TARGET and len(possible_targets) > 0
    if has_default_vector:
        if len(possible_targets) > 1:
            choices = format_list([quoted(name) for name in possible_targets])
            raise ValueError(f"choose the target with --target: {choices} would fit")
        request = request._replace(column=possible_targets[0])

    # `request.extracted` gives the user's name or position for each role. An array's name wins over a position.
    separate = {role: name for role, name in request.extracted.items() if name in vector_names}
    in_matrix = {role: spec for role, spec in request.extracted.items() if role not in separate}
    table = from_matrix(matrix, request._replace(column=in_matrix.get("column"), weights=in_matrix.get("weights")))
    for role, name in separate.items():
        # With an empty request, `from_matrix` only checks the array and makes it a matrix of one column.
        values = _first_column(from_matrix(arrays[name], ColumnRequest()).matrix)
        table = table.with_extracted(role, values, origin=f"the array {quoted(name)}")

    if has_default_vector:
        table.notes.append(f"the target is {table.origins['column']}")
    unused = [quoted(name) for name in arrays if name not in (matrix_name, *separate.values())]
    if unused:
        table.notes.append(f"the table is the array {quoted(matrix_name)}; not used: {format_list(unused)}")
    return table


def _choose_matrix(arrays: Mapping[str, Any], part: str | None) -> str:
    """Return `part` if it is given, or else the name of the only array of several columns, or of the only array."""
    if not arrays:
        raise ValueError("found no arrays")
    if part is None:
        matrices = [name for name, array in arrays.items() if array.ndim == 2 and array.shape[1] > 1]
        candidates = matrices or list(arrays)
        if len(candidates) == 1:
            return candidates[0]
    elif part in arrays:
        return part
    raise ValueError(f"choose the table with --array; the arrays are {format_list([quoted(name) for name in arrays])}")


def _first_column(matrix: Any) -> HostArray:
    """Return a copy of the first column of a dense or sparse matrix, as a dense vector."""
    return np.array(matrix.toarray() if sp.issparse(matrix) else matrix)[:, 0]


def _from_records(records: HostArray, request: ColumnRequest) -> Table:
    """Return the table in a structured array of shape (n_rows,). A field gives a column for each of its entries.

    `entry_names` calls the columns of a field "v" either "v", if it holds scalars, or "v[0]", "v[1]", …. Fields that
    are not real numbers are left out, and raise `ValueError` if the request names them.
    """
    names: list[str] = []
    vectors: list[HostArray] = []
    for name in records.dtype.names or ():
        field = records[name]
        field_columns = field.reshape(len(records), -1).T
        vectors += list(field_columns)
        names += entry_names(name, len(field_columns) if field.ndim > 1 else None)
    non_numeric = [column for column, vector in enumerate(vectors) if vector.dtype.kind not in _REAL_KINDS]
    columns = ColumnSelection(len(names), names, request, text_columns=non_numeric)
    unreadable = sorted(set(non_numeric).intersection(columns.used))
    if unreadable:
        raise ValueError(columns.describe_text_columns(unreadable, "something other than numbers"))
    extracted = {role: np.array(vectors[column], float) for role, column in columns.extracted.items()}
    return columns.table(np.column_stack([vectors[column] for column in columns.kept]), extracted)


def from_matrix(data: Any, request: ColumnRequest) -> Table:
    """Apply a request to a dense, sparse or Zarr matrix, to a vector (as one column) or to a structured array.

    Only a structured array names its columns, so for the others the request must give positions.
    """
    # `data[:]` loads a Zarr array into memory, and is only a view of a NumPy array.
    # A structured array that is empty or has more axes goes on to the error below.
    if data.dtype.names and data.ndim == 1 and len(data):
        return _from_records(data[:], request)
    if data.dtype.kind not in _REAL_KINDS or data.ndim not in (1, 2) or 0 in data.shape:
        raise ValueError(f"expected a matrix of real numbers, but found {data.dtype} with shape {data.shape}")
    if data.ndim == 1:
        data = data[:].reshape(-1, 1)
    columns = ColumnSelection(width=data.shape[1], names=None, request=request)
    extracted = {role: _first_column(data[:, column : column + 1]) for role, column in columns.extracted.items()}
    return columns.table(_select_columns(data, columns.kept), extracted)


def _select_columns(matrix: Any, columns: list[int]) -> Any:
    """Return these columns of the matrix, of which there must be at least one, without a copy where possible."""
    if isinstance(matrix, _ZarrColumns):
        return matrix.select(columns)
    if columns == list(range(matrix.shape[1])):
        return matrix
    if columns == list(range(columns[0], columns[-1] + 1)):
        # A slice of adjacent columns is a view, so a memory-mapped matrix stays on disk.
        return matrix[:, columns[0] : columns[-1] + 1]
    return matrix[:, columns]
