"""Data for the ball and the Lasso: a matrix, and perhaps one column set apart as radii or targets."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from tokenize import TokenError
from typing import Any, NamedTuple

import numpy as np

from .delimited import Dialect, TextTable
from .libsvm import is_libsvm, parse_libsvm
from .source import FilePath, decode, naming, quoted, read_bytes

# Names the label of a LIBSVM file and the last column of any other.
NATURAL_TARGET = "<natural target>"
LIBSVM_LABEL = "label"
_NPY_MAGIC = b"\x93NUMPY"


class Table(NamedTuple):
    """A matrix (dense, memory-mapped or sparse), the column set apart, and what the reader decided on the way."""

    matrix: Any
    column: np.ndarray | None
    names: list[str] | None
    notes: list[str]


class _Choice(NamedTuple):
    kept: list[int]
    apart: int | None
    notes: list[str]


def read_table(
    path: FilePath, column: str | None = None, ignore: Sequence[str] = (), dialect: Dialect | None = None
) -> Table:
    """Read a .npy, CSV, TSV or LIBSVM file; the contents decide which.

    `column` and `ignore` hold names, or positions that count from 1 at the left and from -1 at the right.
    """
    dialect = dialect or Dialect()
    with naming(path):
        if _is_npy(path):
            return _from_npy(path, column, ignore)
        content, _ = read_bytes(path)
        if content.startswith(_NPY_MAGIC):
            raise ValueError("a .npy file is memory-mapped, so it must be a plain file, not gzip or a pipe")
        if content.startswith(b"PK\x03\x04"):
            raise ValueError("this is a zip archive, such as .xlsx or .npz; save the table as CSV or .npy")
        text = decode(content, dialect.encoding)
        if dialect.delimiter is None and is_libsvm(text):
            return _from_libsvm(text, column, ignore)
        return _from_text(TextTable(text, dialect), column, ignore)


def _is_npy(path: FilePath) -> bool:
    if not Path(path).is_file():
        return False  # looking into a pipe would consume its first bytes
    with open(path, "rb") as file:
        return file.read(len(_NPY_MAGIC)) == _NPY_MAGIC


def _from_npy(path: FilePath, column: str | None, ignore: Sequence[str]) -> Table:
    try:
        with np.errstate(over="ignore"):
            data = np.load(path, mmap_mode="r", allow_pickle=False)
    except (ValueError, OverflowError, EOFError, SyntaxError, TokenError) as error:
        raise ValueError(f"the .npy file is truncated, corrupt or holds Python objects ({error})") from None
    if data.dtype.kind not in "biuf" or data.ndim not in (1, 2) or not data.size:
        raise ValueError(f"expected a matrix of real numbers, but found {data.dtype} with shape {data.shape}")
    data = data.reshape(len(data), -1)
    kept, apart, notes = _choose(data.shape[1], None, column, ignore)
    return Table(_columns(data, kept), None if apart is None else np.array(data[:, apart]), None, notes)


def _columns(data: Any, kept: list[int]) -> Any:
    """Adjacent columns are a view, which leaves a memory map on disk."""
    return data[:, kept[0] : kept[-1] + 1] if kept[-1] - kept[0] + 1 == len(kept) else data[:, kept]


def _from_libsvm(text: str, column: str | None, ignore: Sequence[str]) -> Table:
    if column not in (None, NATURAL_TARGET, LIBSVM_LABEL):
        raise ValueError(f"only the column {LIBSVM_LABEL!r} of a LIBSVM file can be set apart, not {column!r}")
    features, labels = parse_libsvm(text)
    if ignore:
        features = _columns(features, _choose(features.shape[1], None, None, ignore).kept)
    if column is None:
        return Table(features, None, None, ["the labels are not used"])
    return Table(features, labels, None, [])


def _from_text(table: TextTable, column: str | None, ignore: Sequence[str]) -> Table:
    kept, apart, notes = _choose(table.width, table.names, column, ignore)
    if table.names and not table.names[0] and 0 in kept:
        raise ValueError("column 1 has no name, like a row index; name it, or leave it out with --ignore 1")
    notes += [f"line {line} is taken for a title" for line in table.skipped]
    names = [table.names[index] for index in kept] if table.names else None
    if apart is None:
        return Table(table.values(kept), None, names, notes)
    used = sorted([*kept, apart])
    values, position = table.values(used), used.index(apart)
    return Table(np.delete(values, position, axis=1), values[:, position].copy(), names, notes)


def _choose(width: int, names: list[str] | None, column: str | None, ignore: Sequence[str]) -> _Choice:
    ignored = {_find_column(spec, width, names) for spec in ignore}
    kept = [index for index in range(width) if index not in ignored]
    apart, notes = None, []
    if column == NATURAL_TARGET and kept:
        apart = kept[-1]
        notes.append(f"the target is column {apart + 1}" + (f" ({quoted(names[apart])})" if names else ""))
    elif column is not None and kept:
        apart = _find_column(column, width, names)
        if apart in ignored:
            raise ValueError(f"column {column!r} is both chosen and ignored")
    kept = [index for index in kept if index != apart]
    if not kept:
        raise ValueError(f"no column is left for the data, out of {width}")
    return _Choice(kept, apart, notes)


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _find_column(spec: str, width: int, names: list[str] | None) -> int:
    """An exact name comes first, then a name in another case or spacing, then a position."""
    for spell in (str, _folded):
        matches = [index for index, name in enumerate(names or ()) if spell(name) == spell(spec)]
        if len(matches) > 1:
            positions = " and ".join(str(index + 1) for index in matches)
            raise ValueError(f"columns {positions} are all named {spec!r}; give a position")
        if matches:
            return matches[0]
    if re.fullmatch(r"-?[0-9]+", spec):
        position = int(spec)
        if not 1 <= abs(position) <= width:
            raise ValueError(f"there is no column {position}: positions run from 1 to {width}, or back from -1")
        return position - 1 if position > 0 else width + position
    known = f"the names are {quoted(', '.join(names), width=200)}" if names else "the file has no header"
    raise ValueError(f"there is no column named {spec!r}: {known}")
