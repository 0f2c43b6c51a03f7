"""The fast path for text tables: a library converts a whole block of rows at once.

A *block* is a string of whole rows, usually about a megabyte long. Arrow converts it if the `tables` extra is
installed, and NumPy's `loadtxt` otherwise. Neither handles comments, thousands separators or currencies, and neither
explains an error well. So when they refuse a block, the caller (`body`) reads it again cell by cell, which does all
that. The *used* columns, `n_used` in number, are those that the result needs. The delimiter " " stands for any run of
white space.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from functools import cached_property
from io import BytesIO
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from ....backends.aliases import HostArray
from ...source import CHUNK_BYTES
from .numbers import BOOLEAN_VALUES
from .rows import COMMENT

# A shorter block is the whole of a small file, which NumPy reads in less time than it takes to import Arrow.
MIN_ARROW_CHARACTERS = 1 << 18
# One thread reads, decodes and collects the blocks, and cannot keep more than this many others busy.
MAX_THREADS = 4
# Arrow has an overhead for each column of each block. Beyond this many columns, NumPy is faster.
MAX_ARROW_COLUMNS = 1000

_HASH_AND_SPACE = re.compile(r"#\s")


class ParsedBlock(NamedTuple):
    """The `values` of a block, of shape (n_rows, n_used), and its number of lines, which includes blank ones."""

    values: HostArray
    n_lines: int


def _has_comment(text: str) -> bool:
    # Labels such as #17 are common, and the first two tests are far faster than a search from each line's start.
    return "#" in text and _HASH_AND_SPACE.search(text) is not None and COMMENT.search(text) is not None


def _parse_boolean(cell: str) -> float:
    return BOOLEAN_VALUES[cell.strip().lower()]


class BlockParser:
    """Converts the blocks of one table. Several threads may call `parse` at once."""

    def __init__(
        self,
        delimiter: str,
        width: int,
        right_margin: int,
        used: Sequence[int],
        boolean_columns: Collection[int],
        keep_missing: bool,
    ) -> None:
        """Prepare for rows that have `width` cells followed by `right_margin` empty ones.

        Only the columns in `used`, which is sorted and counts from 0, are converted. Those in `boolean_columns` hold
        true and false. With `keep_missing`, values that are missing or not finite are accepted.
        """
        self._delimiter = delimiter
        self._width = width
        self._trailing_delimiters = delimiter * right_margin
        self._used = used
        self._boolean_columns = boolean_columns
        self._keep_missing = keep_missing

    def parse(self, text: str, decimal_mark: str | None) -> ParsedBlock | None:
        """Return the values of a block, or None if it has to be read cell by cell.

        `decimal_mark` is "." or ",", or None while it is unknown. Then only numbers without a mark are accepted.

        Every line of `text`, the last included, must end with a line feed, since those are what is counted.
        """
        if not text or text.isspace() or _has_comment(text):
            return None
        text = self._in_plain_notation(text, decimal_mark)
        content = text.encode()
        # A quoted cell may span lines, so that rows and lines need not agree.
        has_quotes = '"' in text
        arrow_values = self._parse_with_arrow(content)
        values = self._parse_with_numpy(content) if arrow_values is None else arrow_values
        if values is None:
            return None

        if arrow_values is not None and not has_quotes:
            # Arrow skips no blank lines, so without quoted cells each line is a row and counting can be saved.
            n_lines = len(values)
        else:
            n_lines = int(np.count_nonzero(np.frombuffer(content, np.uint8) == ord("\n")))
        # More lines than rows are harmless if they are blank lines between rows. But in a table of one column they may
        # be missing values, and with quotes they may be line breaks within a cell. The user must be told of both.
        if len(values) != n_lines and (self._width == 1 or has_quotes):
            return None
        if not self._keep_missing and not np.isfinite(values).all():
            return None
        return ParsedBlock(values, n_lines)

    def _in_plain_notation(self, text: str, decimal_mark: str | None) -> str:
        """Return the text with decimal points, and without the empty cells of the right margin.

        Unless `decimal_mark` is ".", a number with a point is spoilt on purpose, so that it is read cell by cell.
        """
        if decimal_mark != ".":
            # A point may separate thousands here. An underscore makes both libraries refuse the number, and does no
            # harm in a column that is not used.
            text = text.replace(".", "_")
        # If commas also separate the cells, a decimal comma stands within quotes, and is left to the caller.
        if decimal_mark == "," and self._delimiter != ",":
            text = text.replace(",", ".")
        if self._trailing_delimiters:
            text = text.replace(self._trailing_delimiters + "\n", "\n")
        return text

    @property
    def threads(self) -> int:
        """The number of blocks worth parsing at once. Only Arrow releases the interpreter's lock."""
        return min(self._arrow.cpu_count(), MAX_THREADS) if self._arrow else 1

    @cached_property
    def _arrow(self) -> Any:
        """The `pyarrow` module, or None if it is not installed or the table is too wide for it to be faster."""
        if self._width > MAX_ARROW_COLUMNS:
            return None
        try:
            import pyarrow.csv
        except ImportError:
            return None
        return pyarrow

    @cached_property
    def _arrow_options(self) -> tuple[Any, Any, Any]:
        """The read, parse and convert options of `pyarrow.csv.read_csv`. Columns are named by their indices."""
        arrow = self._arrow
        names = [str(column) for column in range(self._width)]
        types = {}
        for column in self._used:
            types[names[column]] = arrow.bool_() if column in self._boolean_columns else arrow.float64()
        # With one column, Arrow would read each blank line as a null. Those are left to the cell-by-cell reader.
        nulls = ["", "NA", "N/A", "NULL", "null"] if self._keep_missing and self._width > 1 else []
        return (
            # The caller runs the threads. A character takes at most four bytes, so Arrow seldom splits a block.
            arrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=4 * CHUNK_BYTES),
            arrow.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=True, ignore_empty_lines=False),
            arrow.csv.ConvertOptions(column_types=types, include_columns=list(types), null_values=nulls),
        )

    def _parse_with_arrow(self, content: bytes) -> HostArray | None:
        """Return the values, of shape (n_rows, n_used), or None if Arrow is not used or refuses the block."""
        if len(content) < MIN_ARROW_CHARACTERS or self._arrow is None:
            return None
        arrow = self._arrow
        try:
            # Arrow takes the delimiter " " as one space. Longer runs add cells, so it refuses a full row that has them,
            # and NumPy gets the block.
            table = arrow.csv.read_csv(arrow.BufferReader(content), *self._arrow_options)
            if self._boolean_columns:
                # `to_tensor` takes only numeric columns, and only from one contiguous record batch.
                table = table.cast(arrow.schema([(name, arrow.float64()) for name in table.column_names]))
            return table.combine_chunks().to_batches()[0].to_tensor(null_to_nan=True).to_numpy()
        except ValueError:
            return None

    @cached_property
    def _row_dtype(self) -> np.dtype:
        """The structured dtype of a row: float64 for each used column, and a string of length 0 for each other.

        Unlike `usecols`, this makes `loadtxt` check the length of every row. The strings take no memory, so an array
        of such rows has the same bytes as the matrix of the used columns.
        """
        used = set(self._used)
        fields: list[Any] = []
        for is_used, adjacent_columns in groupby(range(self._width), key=lambda column: column in used):
            count = len(list(adjacent_columns))
            if is_used:
                fields.append(("", np.float64, (count,)))
            else:
                fields += [("", "U0")] * count
        return np.dtype(fields)

    def _parse_with_numpy(self, content: bytes) -> HostArray | None:
        """Return the values, of shape (n_rows, n_used), or None if `loadtxt` refuses the block."""
        try:
            records = np.loadtxt(
                BytesIO(content),
                self._row_dtype,
                delimiter=None if self._delimiter == " " else self._delimiter,
                comments=None,
                quotechar='"' if b'"' in content else None,
                converters=dict.fromkeys(self._boolean_columns, _parse_boolean) or None,
                ndmin=1,
                encoding="utf-8",
            )
            # The bytes of the records are those of the float64 matrix: see `_row_dtype`.
            return np.frombuffer(records).reshape(-1, len(self._used))
        except ValueError:  # `loadtxt` raises this for a converter's errors too
            return None
