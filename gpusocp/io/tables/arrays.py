"""Tables that are stored as arrays: .npy, .npz, Zarr, MATLAB and Matrix Market. Nothing is ever unpickled."""

from __future__ import annotations

import re
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...extras import require
from ..content import UnpackedFile
from ..mat_container import load_variables
from ..source import check_dimension, quoted
from .columns import NATURAL_TARGET, ColumnRequest, ColumnSelection, Table, entry_names, format_list

_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")
# The parts of a line of a Matrix Market file.
_POSITION = r"[0-9]++[ \t]++[0-9]++[ \t]*+"
_ENTRY = {
    "real": r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?",
    "integer": r"[-+]?[0-9]++",
    "pattern": "",
}


def read_npy(content: UnpackedFile, request: ColumnRequest) -> Table:
    """A plain file is memory-mapped. A pipe or a compressed file is read into memory."""
    try:
        with np.errstate(over="ignore"):
            if content.path:
                data = np.load(content.path, mmap_mode="r", allow_pickle=False)
            else:
                data = np.load(BytesIO(content.read()), allow_pickle=False)
    except (ValueError, OverflowError, EOFError, SyntaxError, TokenError) as error:
        raise ValueError(f"the .npy file is truncated, corrupt or holds Python objects ({error})") from None
    return from_matrix(data, request)


def read_npz(content: bytes, part: str | None, request: ColumnRequest) -> Table:
    """Read what NumPy's `savez` or SciPy's `save_npz` has written."""
    with np.load(BytesIO(content), allow_pickle=False) as stored:
        if not {"format", "shape", "data"} <= set(stored):
            return _from_group({name: np.asarray(stored[name]) for name in stored}, part, request)
        for size in stored["shape"].ravel().tolist():
            check_dimension(size, "the sparse matrix", stored["data"].nbytes)
    try:
        matrix = sp.load_npz(BytesIO(content))
    except (KeyError, NotImplementedError, AttributeError) as error:
        raise ValueError(f"the sparse matrix is incomplete ({error})") from None
    if hasattr(matrix, "check_format"):
        matrix.check_format()  # SciPy would follow a wrong index out of its arrays
    return from_matrix(sp.csr_array(matrix), request)


def read_mat(content: bytes, limit: int, part: str | None, request: ColumnRequest) -> Table:
    """MATLAB has no vectors, so a matrix of one row counts as one. Text, structs and single numbers are passed over."""
    arrays = {}
    for name, value in load_variables(content, limit).items():
        if hasattr(value, "dtype") and value.dtype.kind in "biufc" and max(value.shape, default=0) > 1:
            value = sp.csr_array(value) if sp.issparse(value) else value
            arrays[name] = value.T if value.shape[0] == 1 else value
    return _from_group(arrays, part, request)


def read_matrix_market(text: str, request: ColumnRequest) -> Table:
    """SciPy allocates what the header claims, and reads "2,5" as 2, so both are checked first."""
    from scipy.io import mminfo, mmread  # deferred: it adds to the import time of the package

    content = text.strip().replace("\u00a0", " ").encode() + b"\n"
    try:
        rows, columns, entries, storage, field, _ = mminfo(BytesIO(content))
        for size in (rows, columns, entries):
            check_dimension(size, "the Matrix Market header", len(content))
        cells = _ENTRY.get(field, _ENTRY["real"])
        line = rf"[ \t]*+(?:{_POSITION * (storage == 'coordinate')}{cells}[ \t]*+)?\n"
        good = re.match(rf"(?:\s*+%.*+\n)++\s*+.*+\n(?:{line})*+".encode(), content)
        if good and good.end() < len(content) and field != "complex":
            number = content.count(b"\n", 0, good.end()) + 1
            raise ValueError(f"line {number} is not an entry of a {field} matrix")
        if field == "complex" or not rows * columns:
            raise ValueError(f"expected a matrix of real numbers, but found a {field} one of shape {(rows, columns)}")
        matrix = mmread(BytesIO(content), spmatrix=False)
    except (OverflowError, RuntimeError) as error:
        raise ValueError(f"the Matrix Market file is corrupt ({error})") from None
    return from_matrix(sp.csr_array(matrix) if sp.issparse(matrix) else matrix, request)


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in _ZARR_METADATA)


def read_zarr(folder: Path, part: str | None, request: ColumnRequest) -> Table:
    """Open an array or a group of them. The matrix stays on disk."""
    zarr = require("zarr", "zarr")
    try:
        node = zarr.open(folder, mode="r")
        arrays = dict(node.arrays()) if isinstance(node, zarr.Group) else {"": node}
    except (KeyError, AttributeError) as error:
        raise ValueError(f"the Zarr metadata is incomplete ({error})") from None
    for array in arrays.values():
        if "pickle" in repr((array.filters, array.compressors, array.serializer)).lower():
            raise ValueError("the Zarr array is stored with pickle, which could run any code, so it is not read")
    return _from_group({name: _Chunked(array) for name, array in sorted(arrays.items())}, part, request)


class _Chunked:
    """Some columns of a Zarr array, read only when they are sliced. A damaged chunk raises `ValueError`."""

    def __init__(self, array: Any, columns: list[int] | None = None) -> None:
        self._array, self._columns = array, columns
        self.dtype, self.ndim = array.dtype, array.ndim
        self.shape = array.shape if columns is None else (array.shape[0], len(columns))
        self.chunks = array.chunks

    def keeping(self, columns: list[int]) -> _Chunked:
        return self if columns == list(range(self.shape[1])) else _Chunked(self._array, columns)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        if self._columns is not None:
            rows, columns = key if isinstance(key, tuple) else (key, slice(None))
            key = rows, np.asarray(self._columns)[columns]
        try:
            return self._array.oindex[key]
        except Exception as error:  # each codec has errors of its own
            raise ValueError(f"a chunk of the Zarr array cannot be read ({error})") from None

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)


def _from_group(arrays: Mapping[str, Any], part: str | None, request: ColumnRequest) -> Table:
    """The matrix is the one that `part` names, or the only one. A vector beside it can be the column set apart."""
    if not arrays:
        raise ValueError("found no arrays")
    matrices = [name for name, array in arrays.items() if array.ndim == 2 and array.shape[1] > 1] or list(arrays)
    if part is None and len(matrices) == 1:
        part = matrices[0]
    if part is None or part not in arrays:
        raise ValueError(
            f"choose the table with --array; the arrays are {format_list([quoted(name) for name in arrays])}"
        )
    matrix = arrays[part]
    shapes = (matrix.shape[:1], (*matrix.shape[:1], 1))
    vectors = [name for name, array in arrays.items() if name != part and array.shape in shapes]
    others = [name for name in vectors if name != request.weights]
    is_natural = request.column == NATURAL_TARGET and others
    if is_natural:
        if len(others) > 1:
            raise ValueError(
                f"choose the target with --target: {format_list([quoted(name) for name in others])} would fit"
            )
        request = request._replace(column=others[0])
    beside = {role: name for role, name in request.extracted.items() if name in vectors}
    within = {role: spec for role, spec in request.extracted.items() if role not in beside}
    table = from_matrix(matrix, request._replace(column=within.get("column"), weights=within.get("weights")))
    for role, name in beside.items():
        values = _first_column(from_matrix(arrays[name], ColumnRequest()).matrix)
        table = table.with_extracted(role, values, f"the array {quoted(name)}")
    if is_natural:
        table.notes.append(f"the target is {table.origins['column']}")
    if unused := [quoted(name) for name in arrays if name not in (part, *beside.values())]:
        table.notes.append(f"the table is the array {quoted(part)}; not used: {format_list(unused)}")
    return table


def _first_column(matrix: Any) -> np.ndarray:
    return np.array(matrix.toarray() if sp.issparse(matrix) else matrix)[:, 0]


def _from_records(records: np.ndarray, request: ColumnRequest) -> Table:
    names: list[str] = []
    fields: list[np.ndarray] = []
    for name in records.dtype.names or ():
        fields += list(entries := records[name].reshape(len(records), -1).T)
        names += entry_names(name, len(entries) if records[name].ndim > 1 else None)
    text = [index for index, field in enumerate(fields) if field.dtype.kind not in "biuf"]
    columns = ColumnSelection(len(names), names, request, text=text)
    if chosen := sorted(set(text).intersection(columns.used)):
        raise ValueError(columns.text_fault(chosen, "something other than numbers"))
    extracted = {role: np.array(fields[index], float) for role, index in columns.extracted.items()}
    return columns.table(np.column_stack([fields[index] for index in columns.kept]), extracted)


def from_matrix(data: Any, request: ColumnRequest) -> Table:
    """Apply a request to a dense, chunked or sparse matrix, to a vector, or to a vector of records."""
    if data.dtype.names and data.ndim == 1 and len(data):
        return _from_records(data[:], request)
    if data.dtype.kind not in "biuf" or data.ndim not in (1, 2) or 0 in data.shape:
        raise ValueError(f"expected a matrix of real numbers, but found {data.dtype} with shape {data.shape}")
    if data.ndim == 1:
        data = data[:].reshape(-1, 1)
    columns = ColumnSelection(data.shape[1], None, request)
    extracted = {role: _first_column(data[:, index : index + 1]) for role, index in columns.extracted.items()}
    kept = columns.kept
    if isinstance(data, _Chunked):
        data = data.keeping(kept)
    elif kept != list(range(data.shape[1])):
        # Adjacent columns are a view, which leaves a memory map on disk.
        data = data[:, kept[0] : kept[-1] + 1] if kept == list(range(kept[0], kept[-1] + 1)) else data[:, kept]
    return columns.table(data, extracted)
