"""Which columns of a file go where in the `Table`, and how messages name them. Every reader of tables uses this.

A *spec* is the string by which a user gives a column: its name, or its position, from 1 at the left or from -1 at the
right. In the code, a column is its index in the file, from 0. A column is *kept* if it goes into the matrix, and
*extracted* if it is returned as a vector, in the *role* "column" (a Lasso's target, or the radii of balls) or
"weights". A *row index* is a column that only identifies the rows, as pandas and R write one. A *note* is a sentence
that tells the user what was decided.

A `ColumnRequest` holds the user's specs: `ignore` for the columns to leave out, `only` for those of the matrix (empty
for all that remain), and `column` and `weights` for the two roles, which `extracted` gives as a dictionary. The spec
`DEFAULT_TARGET` asks for a target that the user did not name. `find_column` resolves one spec, by name before position,
and `normalised_name` lets names match in any case or spacing.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ...backends.aliases import HostArray
from ..source import format_count, format_list, quoted
from .request import DEFAULT_TARGET, ColumnRequest, find_column, normalised_name
from .table import Table

# What pandas calls a row index that it has read back from its own CSV.
PANDAS_INDEX_NAME = re.compile(r"Unnamed: [0-9]+(\.[0-9]+)*")
# A message names at most this many columns.
SHOWN_NAMES = 8
# Fewer whole numbers than this, such as ages, often all differ by chance. They pass for a shuffled row index only if
# they stay below MAX_INDEX_SPREAD times their count.
MIN_DISTINCT_ROWS = 20
MAX_INDEX_SPREAD = 4
# The most digits that a 64-bit row number has.
MAX_INDEX_DIGITS = 19


def looks_like_index(cells: Sequence[str]) -> bool:
    """Return whether these cells could be row numbers, also after the table was filtered, joined or shuffled.

    They must be whole numbers that always rise (filtered), mostly rise by 1 (several tables joined), or all differ
    (shuffled or sampled).
    """
    if not all(cell.isdecimal() and len(cell) <= MAX_INDEX_DIGITS for cell in cells):
        return False
    numbers = [int(cell) for cell in cells]
    steps = [after - before for before, after in pairwise(numbers)]
    if all(step > 0 for step in steps) or 2 * steps.count(1) > len(steps):
        return True
    if len(set(numbers)) < len(numbers):
        return False
    return len(numbers) >= MIN_DISTINCT_ROWS or max(numbers) < MAX_INDEX_SPREAD * len(numbers)


def entry_names(name: str, length: int | None) -> list[str]:
    """Return the column names for a field "v": "v[0]", "v[1]", … for vectors of this length, and "v" for None."""
    return [name] if length is None else [f"{name}[{entry}]" for entry in range(length)]


def _format_ranges(columns: Sequence[int]) -> str:
    """Return the positions of the columns with consecutive ones joined, such as "1 to 3 and 5" for [0, 1, 2, 4]."""
    ranges: list[list[int]] = []
    for column in columns:
        if ranges and column == ranges[-1][-1] + 1:
            ranges[-1].append(column)
        else:
            ranges.append([column])
    texts = []
    for consecutive in ranges:
        first = consecutive[0] + 1
        last = consecutive[-1] + 1
        texts.append(f"{first} to {last}" if last > first else str(first))
    return format_list(texts)


class ColumnSelection:
    """A `ColumnRequest` applied to the columns of one file.

    Attributes:
        width: the number of columns in the file.
        names: their names, or None if the file has no header.
        kept: the columns of the matrix, in the matrix's order.
        extracted: the column for each role that is asked for.
        used: the kept and the extracted columns together, in the file's order.
        notes: the notes about these choices.
    """

    def __init__(
        self,
        width: int,
        names: list[str] | None,
        request: ColumnRequest,
        index_columns: Collection[int] = (),
        text_columns: Collection[int] = (),
    ) -> None:
        """Resolve the request's specs, and raise `ValueError` if they conflict or leave nothing for the matrix.

        `index_columns` hold a row index, and `text_columns` hold no number. Both kinds are left out unless the request
        names them.
        """
        self.width = width
        self.names = names
        self.notes: list[str] = []
        ignored = set(self._find_all(request.ignore))
        # The default target depends on which columns remain, so it is chosen further down.
        self.extracted = {role: self._find(spec) for role, spec in request.extracted.items() if spec != DEFAULT_TARGET}
        listed = list(dict.fromkeys(self._find_all(request.only)))  # in the user's order, without repeats
        self._check_conflicts(ignored, listed, request)

        not_in_matrix = ignored.union(self.extracted.values())
        left_out = {*index_columns, *text_columns}.difference(not_in_matrix, listed)
        remaining = [column for column in range(width) if column not in not_in_matrix and column not in left_out]
        # A user who lists the matrix's columns expects all the others to be left out, and needs no note.
        if not listed:
            self._note_left_out(
                sorted(left_out.intersection(index_columns)), sorted(left_out.difference(index_columns))
            )
        # The default target is the last remaining column of the file, whether or not the request lists the features.
        if request.column == DEFAULT_TARGET and remaining:
            target = remaining.pop()
            self.extracted["column"] = target
            reason = ", the last column of numbers" if max(left_out, default=0) > target else ""
            self.notes.append(f"the target is column {self.label(target)}{reason}")

        # A listed column that is also extracted is no conflict. It just stays out of the matrix.
        self.kept = [column for column in listed or remaining if column not in self.extracted.values()]
        self.used = sorted([*self.kept, *self.extracted.values()])
        if not self.kept:
            raise ValueError("; ".join([f"no column is left for the data, out of {width}", *self.notes]))

    def _check_conflicts(self, ignored: set[int], listed: list[int], request: ColumnRequest) -> None:
        """Raise `ValueError` if an ignored column is also extracted or `listed` as kept, or if one has two roles."""
        conflicts = ignored.intersection([*self.extracted.values(), *listed])
        if conflicts:
            raise ValueError(f"column {self.label(min(conflicts))} is both chosen and ignored")
        if len(set(self.extracted.values())) < len(self.extracted):
            # Both roles have the same column here, so the spec of either one names it.
            raise ValueError(f"column {request.weights!r} cannot be both the target and the weights")

    def _note_left_out(self, index_columns: list[int], text_columns: list[int]) -> None:
        """Tell the user of the columns that are left out although the request did not say so."""
        for column in index_columns:
            label = self.label(column)
            self.notes.append(f"column {label} is taken for a row index, and is left out; --columns keeps it")
        if text_columns:
            verb = "are" if len(text_columns) > 1 else "is"
            self.notes.append(f"found no number in {self.labels(text_columns)}, which {verb} left out")

    def _find_all(self, specs: Sequence[str]) -> list[int]:
        """Return the columns that these specs give, in order.

        A spec that is not itself a name may stand for several: "v" for the entries "v[0]", "v[1]", … of a field of
        vectors, and "a,b" for the specs "a" and "b".
        """
        names = self.names or []
        columns = []
        for spec in specs:
            is_name = normalised_name(spec) in map(normalised_name, names)
            entries = [column for column, name in enumerate(names) if name.startswith(f"{spec}[")]
            if not is_name and entries:
                columns += entries
            elif not is_name and "," in spec:
                columns += self._find_all([part.strip() for part in spec.split(",")])
            else:
                columns.append(self._find(spec))
        return columns

    def _find(self, spec: str) -> int:
        """Return the column that a spec gives, with a note if a name such as "2" wins over the position 2."""
        column = find_column(spec, self.width, self.names)
        if spec.isdecimal() and 1 <= int(spec) <= self.width and int(spec) != column + 1:
            self.notes.append(f"{spec!r} is taken for the name of column {column + 1}, not for a position")
        return column

    def _index_in_matrix(self, spec: str) -> int:
        column = find_column(spec, self.width, self.names)
        if column not in self.kept:
            raise ValueError(f"column {self.label(column)} is not among the features")
        return self.kept.index(column)

    def label(self, column: int) -> str:
        """Return a column's position, and its name if it has one, such as "3 ('price')"."""
        if self.names and self.names[column]:
            return f"{column + 1} ({quoted(self.names[column])})"
        return str(column + 1)

    def labels(self, columns: Sequence[int]) -> str:
        """Return a phrase such as "columns 1 ('a') and 3 ('c')"."""
        items = [self.label(column) for column in columns[:SHOWN_NAMES]]
        if len(columns) > SHOWN_NAMES:
            items.append(f"{len(columns) - SHOWN_NAMES} more")
        noun = "columns" if len(columns) > 1 else "column"
        return f"{noun} {format_list(items)}"

    def _unambiguous_spec(self, column: int) -> str:
        """Return a position to type for a column, spelt as "2", "-1" or "02" so that it is no other column's name."""
        other_names = {normalised_name(name) for other, name in enumerate(self.names or ()) if other != column}
        spellings = (str(column + 1), str(column - self.width), f"0{column + 1}")
        return next((spec for spec in spellings if spec not in other_names), spellings[0])

    def ignore_advice(self, columns: Sequence[int]) -> str:
        """Return the advice to leave these columns out, or "" if one is extracted or the matrix would become empty."""
        # `columns` are among the used ones, so if none is extracted all are kept, and the lengths can be compared.
        if not set(self.extracted.values()).isdisjoint(columns) or len(columns) >= len(self.kept):
            return ""
        options = " ".join(f"--ignore {self._unambiguous_spec(column)}" for column in columns)
        return f"leave {'them' if len(columns) > 1 else 'the column'} out with {options}"

    def or_ignore(self, advice: str, column: int) -> str:
        """Return the advice, followed by the alternative of leaving the column out where that would work."""
        alternative = self.ignore_advice([column])
        return f"{advice}, or {alternative}" if alternative else advice

    def missing_value_advice(self, column: int) -> str:
        return self.or_ignore("fill it in, or pass --drop-missing to drop such rows", column)

    def describe_text_columns(self, columns: Sequence[int], what: str = "text") -> str:
        """Return a clause that says that these columns hold `what`, and what to do about it."""
        advice = self.ignore_advice(columns) or "make them numbers, or choose other columns"
        return f"there is {what} in {self.labels(columns)}: {advice}"

    def table(self, matrix: Any, extracted: dict[str, HostArray], notes: Sequence[str] = ()) -> Table:
        """Return the `Table`, given the matrix of the kept columns, the vector for each role and the reader's notes.

        Its `description` and `origins` tell the user which of the file's columns went where, and its `find` turns a
        spec into an index in the matrix.
        """
        names = [self.names[column] for column in self.kept] if self.names else None
        noun = "columns" if len(self.kept) > 1 else "column"
        description = f"{format_count(matrix.shape[0], 'row')}; {noun} {_format_ranges(self.kept)} of {self.width}"
        if names:
            shown = [quoted(name) for name in names[:SHOWN_NAMES]]
            if len(names) > SHOWN_NAMES:
                shown.append("...")
            description += f" ({', '.join(shown)})"
        return Table(
            matrix=matrix,
            column=extracted.get("column"),
            names=names,
            notes=[*self.notes, *notes],
            description=description,
            origins={role: f"column {self.label(column)}" for role, column in self.extracted.items()},
            find=self._index_in_matrix,
            weights=extracted.get("weights"),
        )


class RowBuffer:
    """Collects blocks of rows, and splits them into the matrix and the extracted columns.

    The values are appended to `bytearray`s, which grow in place. Joining a list of arrays would hold the table twice.
    """

    def __init__(self, columns: ColumnSelection) -> None:
        # A block holds only the used columns, so these are indices into `columns.used`.
        # That list is sorted, while `kept` may be in the user's order.
        self._kept_indices = np.searchsorted(columns.used, columns.kept)
        self._extracted_indices = {role: columns.used.index(column) for role, column in columns.extracted.items()}
        self._keeps_whole_block = columns.kept == columns.used
        self._matrix_bytes = bytearray()
        self._extracted_bytes = {role: bytearray() for role in columns.extracted}

    def add(self, values: HostArray) -> None:
        """Append a float64 block of shape (n_rows, len(columns.used))."""
        for role, index in self._extracted_indices.items():
            self._extracted_bytes[role].extend(values[:, index].tobytes())
        kept_values = values if self._keeps_whole_block else values.take(self._kept_indices, axis=1)
        self._matrix_bytes.extend(kept_values.ravel().data)

    def arrays(self) -> tuple[HostArray, dict[str, HostArray]]:
        """Return the matrix and the vector for each role, as views of the buffers."""
        if not self._matrix_bytes:
            raise ValueError("found no rows of numbers")
        extracted = {role: np.frombuffer(content) for role, content in self._extracted_bytes.items()}
        return np.frombuffer(self._matrix_bytes).reshape(-1, len(self._kept_indices)), extracted
