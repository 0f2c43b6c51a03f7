"""Parquet and Feather tables, read by Arrow a batch of rows at a time."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..extras import require
from .columns import ONLY_NUMBERS, PANDAS_INDEX, Columns, Request, Rows, Table
from .source import Content

PARQUET_MAGIC = b"PAR1"
FEATHER_MAGIC = (b"ARROW1\0\0", b"FEA1\0\0\0\0")
# A batch is held twice while it is converted.
BATCH_CELLS = 1 << 22


def read_columnar(content: Content, request: Request) -> Table:
    """Read the columns of numbers and truth values. A null or a column of any other type raises `ValueError`."""
    arrow = require("pyarrow", "tables")
    is_parquet = content.start.startswith(PARQUET_MAGIC)
    try:
        with arrow.OSFile(str(content.path)) if content.path else arrow.BufferReader(content.read()) as source:
            schema, batches = (_open_parquet if is_parquet else _open_feather)(source, content.limit)
            return _collect(arrow, schema, batches, request, content.limit)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the {'Parquet' if is_parquet else 'Feather'} file cannot be read ({error})") from None


def _open_parquet(source: Any, limit: int) -> tuple[Any, Iterator[Any]]:
    file = require("pyarrow.parquet", "tables").ParquetFile(source)
    width = max(len(file.schema_arrow), 1)
    _check_size(file.metadata.num_rows * width, limit)
    return file.schema_arrow, file.iter_batches(max(BATCH_CELLS // width, 1))


def _open_feather(source: Any, limit: int) -> tuple[Any, Iterator[Any]]:
    if source.read_at(4, 0) == b"FEA1":  # the first version, which is never compressed
        table = require("pyarrow.feather", "tables").read_table(source)
        return table.schema, iter(table.to_batches())
    file = require("pyarrow.ipc", "tables").open_file(source)
    return file.schema, map(file.get_batch, range(file.num_record_batches))


def _check_size(cells: int, limit: int) -> None:
    """A cell counts as one byte, a little less than it would in compressed text."""
    if cells > limit:
        raise ValueError(f"the table has more than {limit} cells, the limit for a file of this size; save it as .npy")


def _collect(arrow: Any, schema: Any, batches: Iterator[Any], request: Request, limit: int) -> Table:
    names = schema.names
    index_names = (schema.pandas_metadata or {}).get("index_columns", [])
    labels = [index for index, name in enumerate(names) if name in index_names or PANDAS_INDEX.fullmatch(name)]
    types, kinds = schema.types, arrow.types
    tests = kinds.is_floating, kinds.is_integer, kinds.is_decimal, kinds.is_boolean
    texts = [index for index, kind in enumerate(types) if not any(test(kind) for test in tests)]
    columns = Columns(len(names), names, request, labels + texts if ONLY_NUMBERS in request.ignore else labels)
    if others := sorted(set(texts).intersection(columns.used)):
        raise ValueError(columns.text_fault(others, "something other than numbers"))
    rows, count = Rows(columns), 0
    for batch in batches:
        _check_size((count + batch.num_rows) * len(names), limit)
        values = np.empty((len(columns.used), batch.num_rows))
        for target, index in zip(values, columns.used, strict=True):
            target[:] = batch.column(index).cast(arrow.float64(), safe=False).to_numpy(zero_copy_only=False)
        if not np.isfinite(values).all():
            row, place = np.argwhere(~np.isfinite(values.T))[0].tolist()
            index = columns.used[place]
            remedy = ", or ".join(filter(None, ("fill it in or remove the row", columns.remedy([index]))))
            raise ValueError(f"row {count + row + 1}, column {columns.label(index)} is missing or infinite; {remedy}")
        rows.add(values.T)
        count += batch.num_rows
    truths = [index for index in columns.used if kinds.is_boolean(types[index])]
    notes = [f"true and false are read as 1 and 0 in {columns.labels(truths)}"] if truths else []
    return columns.table(*rows.arrays(), notes)
