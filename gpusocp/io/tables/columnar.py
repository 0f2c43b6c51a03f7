"""Parquet and Feather tables, read by Arrow a batch of rows at a time."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...extras import require
from ..content import UnpackedFile
from ..source import check_dimension, inflation_limit, quoted
from .columns import (
    BLOCK_CELLS,
    PANDAS_INDEX,
    ColumnRequest,
    ColumnSelection,
    RowBuffer,
    Table,
    entry_names,
    looks_like_index,
)
from .text.numbers import is_meant_as_number
from .text.rows import SAMPLE_ROWS

PARQUET_MAGIC = b"PAR1"
FEATHER_MAGIC = (b"ARROW1\0\0", b"FEA1\0\0\0\0")


class _ArrowSource(NamedTuple):
    schema: Any
    batches: Callable[[list[int], int], Iterator[Any]]  # of these fields, and of at most this many rows


@contextmanager
def _reading(kind: str) -> Iterator[Any]:
    arrow = require("pyarrow", "tables")
    try:
        yield arrow
    except MemoryError:
        raise
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the {kind} cannot be read ({error})") from None


def read_columnar(content: UnpackedFile, request: ColumnRequest) -> Table:
    """Read the columns of numbers, of truth values and of vectors of numbers."""
    is_parquet = content.start.startswith(PARQUET_MAGIC)
    with (
        _reading("Parquet file" if is_parquet else "Feather file") as arrow,
        arrow.OSFile(str(content.path)) if content.path else arrow.BufferReader(content.read()) as file,
    ):
        source = _open_parquet(file, content.limit) if is_parquet else _open_feather(file)
        return _collect(arrow, source, request, content.limit)


def parquet_files(folder: Path) -> list[Path]:
    """Return the parts of a table, with part 2 before part 10. Names that start with _ or a dot are not parts."""

    def order(path: Path) -> list[Any]:
        return [int(piece) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", str(path))]

    files = (path for path in folder.rglob("*") if path.suffix.lower() in (".parquet", ".parq", ".pq"))
    return sorted(
        (f for f in files if f.is_file() and all(p[0] not in "._" for p in f.relative_to(folder).parts)), key=order
    )


def read_parquet_folder(folder: Path, files: list[Path], request: ColumnRequest) -> Table:
    """Columns held in the names of folders, as in year=2024, come first, so that none is the default target."""
    limit = inflation_limit(sum(path.stat().st_size for path in files))
    with _reading("folder of Parquet files") as arrow:
        options = {"format": "parquet", "partitioning": "hive", "partition_base_dir": str(folder.absolute())}
        data = require("pyarrow.dataset", "tables").dataset([str(path.absolute()) for path in files], **options)
        parts = list(data.get_fragments())
        stored = parts[0].physical_schema.names
        for part in parts:
            if sorted(part.physical_schema.names) != sorted(stored):
                raise ValueError(f"{quoted(Path(part.path).name)} has other columns than {quoted(files[0].name)}")
        _check_size(sum(_stored_cells(part.metadata) for part in parts), limit)
        schema = arrow.schema(sorted(data.schema, key=lambda field: field.name in stored), data.schema.metadata)

        def batches(fields: list[int], rows: int) -> Iterator[Any]:
            names = [schema.names[field] for field in fields]
            for part in parts:
                yield from part.to_batches(schema, names, batch_size=rows, batch_readahead=0, use_threads=False)

        return _collect(arrow, _ArrowSource(schema, batches), request, limit)


def _stored_cells(metadata: Any) -> int:
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return sum(group.column(index).num_values for group in groups for index in range(group.num_columns))


def _open_parquet(source: Any, limit: int) -> _ArrowSource:
    file = require("pyarrow.parquet", "tables").ParquetFile(source)
    _check_size(_stored_cells(file.metadata), limit)
    names = file.schema_arrow.names

    def batches(fields: list[int], rows: int) -> Iterator[Any]:
        if len(set(names)) < len(names):
            return (batch.select(fields) for batch in file.iter_batches(rows))
        wanted = [names[field] for field in fields]
        return (batch.select(wanted) for batch in file.iter_batches(rows, columns=wanted))

    return _ArrowSource(file.schema_arrow, batches)


def _open_feather(source: Any) -> _ArrowSource:
    if source.read_at(4, 0) == b"FEA1":  # the first version, which is never compressed
        table = require("pyarrow.feather", "tables").read_table(source)
        return _ArrowSource(table.schema, lambda fields, rows: iter(table.select(fields).to_batches(rows)))
    file = require("pyarrow.ipc", "tables").open_file(source)
    return _ArrowSource(
        file.schema, lambda fields, _: (file.get_batch(at).select(fields) for at in range(file.num_record_batches))
    )


def _check_size(cells: int, limit: int) -> None:
    """A cell counts as one byte, a little less than it would in compressed text."""
    if cells > limit:
        raise ValueError(f"the table has more than {limit} cells, the limit for a file of this size; save it as .npy")


def _is_numeric(types: Any, kind: Any) -> bool:
    return any(test(kind) for test in (types.is_floating, types.is_integer, types.is_decimal, types.is_boolean))


def _vector_length(arrow: Any, column: Any) -> int | None:
    """Return the length of the first vector in a column of vectors of numbers, and None for any other column."""
    types, kind = arrow.types, column.type
    is_list = types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)
    if not (is_list and _is_numeric(types, kind.value_type)):
        return None
    return next((len(vector) for vector in column if vector.is_valid and len(vector)), None)


def _as_matrix(arrow: Any, column: Any, length: int | None, name: str, first_row: int) -> np.ndarray:
    """Return a row for each entry of a column's vectors, or just one. A null becomes NaN."""
    flat = (
        (column if length is None else column.flatten())
        .cast(arrow.float64(), safe=False)
        .to_numpy(zero_copy_only=False)
    )
    if length is None:
        return flat[None]
    lengths = require("pyarrow.compute", "tables").list_value_length(column).fill_null(0).to_numpy()
    if len(ragged := np.flatnonzero((lengths != length) & (lengths > 0))):
        found = f"row {first_row + ragged[0] + 1} has a vector of {lengths[ragged[0]]} entries"
        raise ValueError(f"{found} in column {quoted(name)}, but the first has {length}")
    matrix = np.full((len(column), length), np.nan)
    matrix[lengths > 0] = flat.reshape(-1, length)
    return matrix.T


def _choose(arrow: Any, schema: Any, sample: Any, lengths: list[int | None], request: ColumnRequest) -> ColumnSelection:
    """A column of vectors counts as one column for each entry."""
    declared = (schema.pandas_metadata or {}).get("index_columns", [])
    names: list[str] = []
    index, others, text = [], [], []
    for name, column, length in zip(schema.names, sample.columns, lengths, strict=True):
        if length is None and not _is_numeric(arrow.types, column.type):
            others.append(len(names))
            words = column.drop_null().to_pylist() if "string" in str(column.type) else []
            if not any(isinstance(word, str) and is_meant_as_number(word) for word in words):
                text.append(len(names))
        elif PANDAS_INDEX.fullmatch(name) and looks_like_index([str(value) for value in column.to_pylist()]):
            index.append(len(names))
        if name in declared:
            index.append(len(names))
        names += entry_names(name, length)
    columns = ColumnSelection(len(names), names, request, index, text)
    if faulty := sorted(set(others).intersection(columns.used)):
        raise ValueError(columns.text_fault(faulty, "something other than numbers"))
    return columns


def _collect(arrow: Any, source: _ArrowSource, request: ColumnRequest, limit: int) -> Table:
    schema = source.schema
    sample = next((batch for batch in source.batches(list(range(len(schema))), SAMPLE_ROWS) if batch.num_rows), None)
    if sample is None:
        raise ValueError("found no rows of numbers")
    lengths = [_vector_length(arrow, column) for column in sample.columns]
    check_dimension(sum(filter(None, lengths)), "the first row", limit // SAMPLE_ROWS)
    columns = _choose(arrow, schema, sample.slice(0, SAMPLE_ROWS), lengths, request)
    starts = np.cumsum([0, *(length or 1 for length in lengths)])
    used = np.array(columns.used)
    owners = np.searchsorted(starts, used, "right") - 1
    fields, firsts, counts = (part.tolist() for part in np.unique(owners, return_index=True, return_counts=True))
    rows, count = RowBuffer(columns), 0
    for batch in source.batches(fields, max(BLOCK_CELLS // columns.width, 1)):
        _check_size((count + batch.num_rows) * columns.width, limit)
        values = np.empty((len(used), batch.num_rows))
        for column, field, first, size in zip(batch.columns, fields, firsts, counts, strict=True):
            entries = _as_matrix(arrow, column, lengths[field], schema.field(field).name, count)
            values[first : first + size] = entries[used[first : first + size] - starts[field]]
        if not request.keep_missing and not np.isfinite(values).all():
            row, place = np.argwhere(~np.isfinite(values.T))[0].tolist()
            where = f"row {count + row + 1}, column {columns.label(index := columns.used[place])}"
            raise ValueError(f"{where} is missing or infinite; {columns.missing_advice(index)}")
        rows.add(values.T)
        count += batch.num_rows
    truths = [int(starts[field]) for field in fields if arrow.types.is_boolean(schema.field(field).type)]
    notes = [f"true and false are read as 1 and 0 in {columns.labels(truths)}"] if truths else []
    return columns.table(*rows.arrays(), notes)
