"""Reading Parquet and Feather tables with Arrow, a block of rows at a time.

Such a file has named and typed *fields*. A field of numbers or booleans becomes one *column* of the table. A field "v"
of vectors of numbers becomes the columns "v[0]", "v[1]", …, and its *vector length* is their number. Any other field
counts as one column that cannot be read. A null is a missing value. Arrow's *record batch* is a block of rows, with
one Arrow array for each field.

A `ColumnRequest` says which columns the user wants. A `ColumnSelection` resolves it, and lists in `used` the columns
that must be read: those of the matrix, and those that are returned as vectors, such as the target. A `RowBuffer`
collects blocks of the used columns, and splits them into that matrix and those vectors. `limit` is the largest number
of cells allowed, which keeps a small file from filling the memory. pyarrow is optional, so it is imported on use and
passed around as `arrow`.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...backends.aliases import HostArray
from ...extras import require
from ..content import UnpackedFile
from ..source import check_dimension, quoted, unpacked_size_limit
from .columns import PANDAS_INDEX_NAME, ColumnSelection, RowBuffer, entry_names, looks_like_index
from .request import ColumnRequest
from .table import BLOCK_CELLS, Table
from .text.numbers import is_meant_as_number
from .text.rows import SAMPLE_ROWS

PARQUET_MAGIC = b"PAR1"
# The first bytes of Feather's versions 2 and 1.
FEATHER_MAGICS = (b"ARROW1\0\0", b"FEA1\0\0\0\0")
_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")


class _ArrowSource(NamedTuple):
    """An open table.

    Attributes:
        schema: the Arrow schema, with the name and the type of each field.
        record_batches: called as (fields, max_rows), it yields all the rows of the fields with these indices. A record
            batch has at most `max_rows` rows, except in Feather 2, which is read as it is stored.
    """

    schema: Any
    record_batches: Callable[[list[int], int], Iterator[Any]]


@contextmanager
def _arrow_reading(what: str) -> Iterator[Any]:
    """Yield the pyarrow module, and turn its errors into a `ValueError` which says that `what` cannot be read."""
    arrow = require("pyarrow", "tables")
    try:
        yield arrow
    except MemoryError:
        # Arrow's own memory error is an `ArrowException` too, but is no fault of the file.
        raise
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the {what} cannot be read ({error})") from None


def read_columnar(content: UnpackedFile, request: ColumnRequest) -> Table:
    """Read one Parquet or Feather file. Arrow needs random access, so a pipe or a compressed file is held in memory.

    `content` gives the unpacked bytes: `start` is their first chunk, and `path` is None unless the file is plain.
    """
    is_parquet = content.start.startswith(PARQUET_MAGIC)
    with (
        _arrow_reading("Parquet file" if is_parquet else "Feather file") as arrow,
        arrow.OSFile(str(content.path)) if content.path else arrow.BufferReader(content.read()) as file,
    ):
        source = _open_parquet(file, content.limit) if is_parquet else _open_feather(file)
        return _collect(arrow, source, request, content.limit)


def parquet_files(folder: Path) -> list[Path]:
    """Return the Parquet files below a folder, sorted so that part-2 comes before part-10.

    Files and folders whose names start with _ or a dot hold metadata or unfinished output, and are passed over.
    """
    files = []
    for path in folder.rglob("*"):
        is_hidden = any(name[0] in "._" for name in path.relative_to(folder).parts)
        if path.suffix.lower() in _PARQUET_SUFFIXES and path.is_file() and not is_hidden:
            files.append(path)
    return sorted(files, key=_natural_sort_key)


def _natural_sort_key(path: Path) -> list[int | str]:
    return [int(piece) if piece.isdecimal() else piece for piece in re.split(r"(\d+)", str(path))]


def read_parquet_folder(folder: Path, files: list[Path], request: ColumnRequest) -> Table:
    """Read the Parquet files below a folder, in the given order, as one table. All must have the same fields.

    A subfolder with a name such as year=2024 adds the field "year" to the rows in it. Such fields come first, so that
    none of them becomes the default target, which is the last column.
    """
    # The files together may have as many cells as compressed data of their size may have bytes.
    limit = unpacked_size_limit(sum(path.stat().st_size for path in files))
    with _arrow_reading("folder of Parquet files") as arrow:
        dataset = require("pyarrow.dataset", "tables").dataset(
            [str(path.absolute()) for path in files],
            format="parquet",
            partitioning="hive",
            partition_base_dir=str(folder.absolute()),
        )
        # There is a part for each file. Its physical schema lacks the fields that come from the folders' names.
        parts = list(dataset.get_fragments())
        stored_names = parts[0].physical_schema.names
        for part in parts:
            if sorted(part.physical_schema.names) != sorted(stored_names):
                raise ValueError(f"{quoted(Path(part.path).name)} has other columns than {quoted(files[0].name)}")
        _check_size(sum(_count_stored_cells(part.metadata) for part in parts), limit)
        folder_fields_first = sorted(dataset.schema, key=lambda field: field.name in stored_names)
        schema = arrow.schema(folder_fields_first, dataset.schema.metadata)

        def record_batches(fields: list[int], max_rows: int) -> Iterator[Any]:
            names = [schema.names[field] for field in fields]
            for part in parts:
                # Passing the schema fills in the fields from the folders. Without reading ahead, few blocks are in
                # memory.
                yield from part.to_batches(schema, names, batch_size=max_rows, batch_readahead=0, use_threads=False)

        return _collect(arrow, _ArrowSource(schema, record_batches), request, limit)


def _count_stored_cells(metadata: Any) -> int:
    """Return the number of values that a Parquet file's metadata declares, counting each entry of a vector."""
    row_groups = map(metadata.row_group, range(metadata.num_row_groups))
    return sum(group.column(index).num_values for group in row_groups for index in range(group.num_columns))


def _open_parquet(file: Any, limit: int) -> _ArrowSource:
    """Open a pyarrow file object as Parquet, and refuse it if it declares more than `limit` cells."""
    parquet = require("pyarrow.parquet", "tables").ParquetFile(file)
    _check_size(_count_stored_cells(parquet.metadata), limit)
    names = parquet.schema_arrow.names

    def record_batches(fields: list[int], max_rows: int) -> Iterator[Any]:
        if len(set(names)) < len(names):
            # Arrow chooses the fields to read by name. If names repeat, all are read and then selected by index.
            return (block.select(fields) for block in parquet.iter_batches(max_rows))
        wanted = [names[field] for field in fields]
        return (block.select(wanted) for block in parquet.iter_batches(max_rows, columns=wanted))

    return _ArrowSource(parquet.schema_arrow, record_batches)


def _open_feather(file: Any) -> _ArrowSource:
    """Open a pyarrow file object as Feather.

    Version 1 is never compressed, so it is safe to read whole. Version 2, which is Arrow's IPC format, may be
    compressed, and is read one stored record batch at a time, whatever `max_rows` is.
    """
    if file.read_at(nbytes=4, offset=0) == b"FEA1":
        table = require("pyarrow.feather", "tables").read_table(file)
        return _ArrowSource(table.schema, lambda fields, max_rows: iter(table.select(fields).to_batches(max_rows)))
    feather = require("pyarrow.ipc", "tables").open_file(file)

    def record_batches(fields: list[int], max_rows: int) -> Iterator[Any]:
        return (feather.get_batch(index).select(fields) for index in range(feather.num_record_batches))

    return _ArrowSource(feather.schema, record_batches)


def _check_size(n_cells: int, limit: int) -> None:
    """Apply the limit on unpacked bytes, counting a cell as one byte: a little less than a cell of text takes."""
    if n_cells > limit:
        raise ValueError(f"the table has more than {limit} cells, the limit for a file of this size; save it as .npy")


def _is_numeric(arrow: Any, data_type: Any) -> bool:
    types = arrow.types
    return any(test(data_type) for test in (types.is_floating, types.is_integer, types.is_decimal, types.is_boolean))


def _vector_length(arrow: Any, array: Any) -> int | None:
    """Return the length of the first nonempty vector in an Arrow array of vectors of numbers, and otherwise None."""
    types = arrow.types
    is_list = types.is_list(array.type) or types.is_large_list(array.type) or types.is_fixed_size_list(array.type)
    if not (is_list and _is_numeric(arrow, array.type.value_type)):
        return None
    return next((len(vector) for vector in array if vector.is_valid and len(vector)), None)


def _field_columns(arrow: Any, array: Any, vector_length: int | None, name: str, rows_before: int) -> HostArray:
    """Return the columns of one field in a record batch, as float64 of shape (vector_length or 1, n_rows).

    `vector_length` is None for a field of scalars. A null, and each entry of a null or empty vector, becomes NaN. A
    vector of another length raises a `ValueError`, which gives the field's `name` and counts rows from the
    `rows_before` this record batch.
    """
    scalars = array if vector_length is None else array.flatten()
    # `safe=False` lets an integer beyond 2⁵³ be rounded, where Arrow would otherwise refuse it.
    values = scalars.cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
    if vector_length is None:
        return values[None]
    lengths = require("pyarrow.compute", "tables").list_value_length(array).fill_null(0).to_numpy()
    ragged_rows = np.flatnonzero((lengths != vector_length) & (lengths > 0))
    if len(ragged_rows):
        row = ragged_rows[0]
        found = f"row {rows_before + row + 1} has a vector of {lengths[row]} entries"
        raise ValueError(f"{found} in column {quoted(name)}, but the first has {vector_length}")
    matrix = np.full((len(array), vector_length), np.nan)
    # `flatten` has skipped the null and the empty vectors.
    matrix[lengths > 0] = values.reshape(-1, vector_length)
    return matrix.T


def _holds_numbers_as_strings(array: Any) -> bool:
    """Return whether an Arrow array has a string such as "12" or "12 kg"."""
    # The name covers large strings and dictionaries of them. It also matches lists of strings, whose values the test
    # for `str` below passes over.
    if "string" not in str(array.type):
        return False
    return any(isinstance(value, str) and is_meant_as_number(value) for value in array.drop_null().to_pylist())


def _select_columns(
    arrow: Any, schema: Any, sample: Any, vector_lengths: list[int | None], request: ColumnRequest
) -> ColumnSelection:
    """Apply the request to the table's columns, given a `sample` of its first rows and each field's vector length.

    Fields that are not numeric are left out, and so is a row index from pandas. A field of numbers stored as strings is
    an error instead, because leaving it out would lose data. A row index is a field that pandas' metadata declares as
    one, or that has a name such as "Unnamed: 0" and values that look like row numbers. The vector length is None for a
    field that holds no vectors of numbers.
    """
    declared_index = (schema.pandas_metadata or {}).get("index_columns", [])
    names: list[str] = []
    index_columns = []
    non_numeric = []
    text_columns = []  # those of `non_numeric` that are left out unless the request names them
    for name, array, vector_length in zip(schema.names, sample.columns, vector_lengths, strict=True):
        column = len(names)
        if vector_length is None and not _is_numeric(arrow, array.type):
            non_numeric.append(column)
            if not _holds_numbers_as_strings(array):
                text_columns.append(column)
        elif PANDAS_INDEX_NAME.fullmatch(name) and looks_like_index([str(value) for value in array.to_pylist()]):
            index_columns.append(column)
        # A declared index may be of any type, whereas one that is guessed from its name must be numeric.
        if name in declared_index:
            index_columns.append(column)
        names += entry_names(name, vector_length)
    columns = ColumnSelection(len(names), names, request, index_columns=index_columns, text_columns=text_columns)
    unreadable = sorted(set(non_numeric).intersection(columns.used))
    if unreadable:
        raise ValueError(columns.describe_text_columns(unreadable, "something other than numbers"))
    return columns


class _UsedField(NamedTuple):
    """A field that holds used columns.

    Attributes:
        schema_index: its index in the schema.
        first_column: the first of the table's columns that it holds, whether that is used or not.
        entries: which of its own columns are used, counted from 0. For a field of scalars this is [0].
        destination: the positions of those columns among all the used ones.
    """

    schema_index: int
    first_column: int
    entries: HostArray
    destination: slice


def _used_fields(used_columns: list[int], vector_lengths: list[int | None]) -> list[_UsedField]:
    """Return, in the schema's order, the fields that hold any of the sorted `used_columns`.

    `vector_lengths` has an entry for every field, which is None for a field of one column.
    """
    used = np.array(used_columns)
    fields = []
    first_column = 0
    for index, vector_length in enumerate(vector_lengths):
        end_column = first_column + (vector_length or 1)
        start, stop = np.searchsorted(used, [first_column, end_column])
        if stop > start:
            entries = used[start:stop] - first_column
            fields.append(_UsedField(index, first_column, entries, destination=slice(start, stop)))
        first_column = end_column
    return fields


def _check_finite(values: HostArray, columns: ColumnSelection, rows_before: int) -> None:
    """Raise `ValueError` at the first row with NaN or infinity in a block of shape (len(columns.used), n_rows).

    The message counts rows from the `rows_before` this block.
    """
    if np.isfinite(values).all():
        return
    row, position = np.argwhere(~np.isfinite(values.T))[0].tolist()
    column = columns.used[position]
    where = f"row {rows_before + row + 1}, column {columns.label(column)}"
    raise ValueError(f"{where} is missing or infinite; {columns.missing_value_advice(column)}")


def _collect(arrow: Any, source: _ArrowSource, request: ColumnRequest, limit: int) -> Table:
    """Return the table of an open source. Its first rows decide the columns, and then only the used fields are read.

    A missing or infinite value raises `ValueError`, unless `request.keep_missing` is set. The limit on cells counts all
    `columns.width` columns, used or not, and is checked again while reading because Feather declares no total.
    """
    schema = source.schema
    all_fields = list(range(len(schema)))
    sample = next((block for block in source.record_batches(all_fields, SAMPLE_ROWS) if block.num_rows), None)
    if sample is None:
        raise ValueError("found no rows of numbers")
    vector_lengths = [_vector_length(arrow, array) for array in sample.columns]
    # Each entry of a vector gets a name, so the lengths are bounded before the names are made: beyond a million entries
    # a row, `SAMPLE_ROWS` such rows must fit the limit.
    check_dimension(sum(length or 0 for length in vector_lengths), "the first row", limit // SAMPLE_ROWS)
    # The sample is cut because Feather 2 ignores the limit on the rows of a record batch.
    columns = _select_columns(arrow, schema, sample.slice(0, SAMPLE_ROWS), vector_lengths, request)
    fields = _used_fields(columns.used, vector_lengths)

    buffer = RowBuffer(columns)
    n_rows = 0
    block_rows = max(BLOCK_CELLS // columns.width, 1)
    for block in source.record_batches([field.schema_index for field in fields], block_rows):
        _check_size((n_rows + block.num_rows) * columns.width, limit)
        # The block is filled in transposed form, so that each column is written contiguously.
        values = np.empty((len(columns.used), block.num_rows))
        for array, field in zip(block.columns, fields, strict=True):
            name = schema.field(field.schema_index).name
            field_columns = _field_columns(arrow, array, vector_lengths[field.schema_index], name, rows_before=n_rows)
            values[field.destination] = field_columns[field.entries]
        if not request.keep_missing:
            _check_finite(values, columns, rows_before=n_rows)
        buffer.add(values.T)
        n_rows += block.num_rows

    is_boolean = [arrow.types.is_boolean(data_type) for data_type in schema.types]
    boolean_columns = [field.first_column for field in fields if is_boolean[field.schema_index]]
    notes = [f"true and false are read as 1 and 0 in {columns.labels(boolean_columns)}"] if boolean_columns else []
    matrix, extracted = buffer.arrays()
    return columns.table(matrix, extracted, notes)
