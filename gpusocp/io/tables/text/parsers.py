"""The libraries that convert a block of clean rows: Arrow with the `tables` extra, and otherwise NumPy.

Neither explains a fault. A block that they refuse is read again cell by cell, which does.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from functools import cached_property
from io import BytesIO
from itertools import groupby
from typing import Any

import numpy as np

from ...source import CHUNK_BYTES
from .numbers import TRUTH_VALUES
from .rows import COMMENT

# A shorter block is all of a small file, which NumPy has read before Arrow could be imported.
MIN_ARROW_CHARACTERS = 1 << 18
# One thread reads, decodes and collects the blocks, and cannot feed more than this many others.
MAX_THREADS = 4
# Arrow pays for each column of each block, and beyond this many NumPy is the faster.
MAX_ARROW_COLUMNS = 1000

# Labels such as #17 are common, and this rules out a comment far faster than a search from each line's start.
_LONE_HASH = re.compile(r"#\s")

Parsed = tuple[np.ndarray, int]  # the values, and the number of lines that they came from


class BlockParser:
    """Converts the `used` columns of rows that have `width` cells and then `margin` empty ones."""

    def __init__(
        self,
        delimiter: str,
        width: int,
        margin: int,
        used: Sequence[int],
        boolean_columns: Collection[int],
        keep_missing: bool,
    ) -> None:
        self._delimiter, self._width, self._margin = delimiter, width, delimiter * margin
        self._used, self._boolean_columns, self._keep_missing = used, boolean_columns, keep_missing

    def parse(self, text: str, decimal_mark: str | None) -> Parsed | None:
        """Return the values, or None if anything in the block needs a closer look.

        While the decimal mark is not known, only whole numbers pass.
        """
        if not text or text.isspace() or ("#" in text and _LONE_HASH.search(text) and COMMENT.search(text)):
            return None
        if decimal_mark != ".":
            text = text.replace(".", "_")
        if decimal_mark == "," and self._delimiter != ",":
            text = text.replace(",", ".")
        if self._margin:
            text = text.replace(self._margin + "\n", "\n")
        content, has_quotes = text.encode(), '"' in text
        for parse in (self._with_arrow, self._with_numpy):
            with suppress(ValueError):
                if (values := parse(content)) is None:
                    continue
                # Arrow takes no blank line, so only a quoted cell can give it fewer rows than lines.
                is_counted = parse == self._with_arrow and not has_quotes
                lines = len(values) if is_counted else np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n"))
                # Blank lines are harmless, unless they could be missing values.
                is_whole = len(values) == lines or (self._width > 1 and not has_quotes)
                return (values, int(lines)) if is_whole and (self._keep_missing or np.isfinite(values).all()) else None
        return None

    @property
    def threads(self) -> int:
        """How many blocks are worth parsing at once. Only Arrow lets other threads run."""
        return min(self._arrow.cpu_count(), MAX_THREADS) if self._arrow else 1

    @cached_property
    def _arrow(self) -> Any:
        if self._width > MAX_ARROW_COLUMNS:
            return None
        try:
            import pyarrow.csv
        except ImportError:
            return None
        return pyarrow

    @cached_property
    def _arrow_options(self) -> tuple[Any, Any, Any]:
        arrow, names = self._arrow, [str(index) for index in range(self._width)]
        types = {
            names[index]: arrow.bool_() if index in self._boolean_columns else arrow.float64() for index in self._used
        }
        nulls = ["", "NA", "N/A", "NULL", "null"] if self._keep_missing and self._width > 1 else []
        return (
            arrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * CHUNK_BYTES),
            arrow.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True, ignore_empty_lines=False),
            arrow.csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=nulls),
        )

    def _with_arrow(self, content: bytes) -> np.ndarray | None:
        if len(content) < MIN_ARROW_CHARACTERS or self._arrow is None:
            return None
        arrow = self._arrow
        table = arrow.csv.read_csv(arrow.BufferReader(content), *self._arrow_options)
        if self._boolean_columns:
            table = table.cast(arrow.schema([(name, arrow.float64()) for name in table.column_names]))
        return table.combine_chunks().to_batches()[0].to_tensor(null_to_nan=True).to_numpy()

    @cached_property
    def _record(self) -> np.dtype:
        """An ignored column is a field of no size. Unlike `usecols`, that makes NumPy check the length of each row."""
        used = set(self._used)
        runs = [(is_used, len(list(run))) for is_used, run in groupby(range(self._width), used.__contains__)]
        fields: list[Any] = []
        for is_used, length in runs:
            fields += [("", np.float64, (length,))] if is_used else [("", "U0")] * length
        return np.dtype(fields)

    def _with_numpy(self, content: bytes) -> np.ndarray:
        records = np.loadtxt(
            BytesIO(content),
            self._record,
            delimiter=None if self._delimiter == " " else self._delimiter,
            comments=None,
            quotechar='"' if b'"' in content else None,
            converters={index: lambda cell: TRUTH_VALUES[cell.strip().lower()] for index in self._boolean_columns}
            or None,
            ndmin=1,
            encoding="utf-8",
        )
        return np.frombuffer(records).reshape(-1, len(self._used))
