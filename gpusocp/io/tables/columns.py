"""Which columns of a table are used, and how messages name them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..source import quoted

# Names the label of a LIBSVM file, the vector in an archive, and the last column of any other table.
NATURAL_TARGET = "<natural target>"
# What pandas calls a row index that it has read back from its own CSV.
PANDAS_INDEX = re.compile(r"Unnamed: [0-9]+(\.[0-9]+)*")
# A summary names this many columns, and gives the rest by position alone.
SHOWN_NAMES = 8
# Fewer whole numbers than this, such as ages, often all differ by chance...
TELLING_ROWS = 20
# ...so they pass for a shuffled index only if they stay below this many times their count.
INDEX_SPREAD = 4
# Data that is worked through in parts is taken this many cells at a time.
BLOCK_CELLS = 1 << 22


class Table(NamedTuple):
    """What a reader returns.

    Attributes:
        matrix: dense, memory-mapped, chunked on disk or sparse.
        column: the column set apart, or None.
        names: the names of the matrix's columns, or None.
        notes: what the reader decided on the way.
        used: says how many rows and which of the file's columns the matrix holds.
        origins: says where `column` and `weights` came from, under those keys.
        find: returns the place in the matrix of a column given as in `ColumnRequest`.
        weights: a second column set apart, or None.
    """

    matrix: Any
    column: np.ndarray | None
    names: list[str] | None
    notes: list[str]
    used: str
    origins: dict[str, str]
    find: Callable[[str], int]
    weights: np.ndarray | None = None

    def with_extracted(self, role: str, values: np.ndarray, origin: str) -> Table:
        """Return the table with a `column` or `weights` that comes from elsewhere."""
        field: dict[str, Any] = {role: values}
        return self._replace(origins=self.origins | {role: origin}, **field)

    def without_missing(self) -> Table:
        """Return the table without the rows that hold a value which is not finite, and with a note that counts them."""
        matrix, extracted = self.matrix, {role: getattr(self, role) for role in self.origins}
        if sp.issparse(matrix):
            is_whole = np.isfinite(matrix @ np.zeros(matrix.shape[1]))  # 0 times NaN or infinity is NaN
        else:
            starts = range(0, len(matrix), step := max(BLOCK_CELLS // matrix.shape[1], 1))
            is_whole = np.concatenate([np.isfinite(matrix[start : start + step]).all(axis=1) for start in starts])
        for values in extracted.values():
            is_whole &= np.isfinite(values)
        rows, count = np.flatnonzero(is_whole), len(is_whole)
        if not len(rows):
            raise ValueError(f"each of the {count} rows has a missing value; leave columns out with --ignore")
        note = f"dropped {_counted(count - len(rows), 'row')} of {count} for missing values"
        changes: dict[str, Any] = {role: values[rows] for role, values in extracted.items()}
        changes["used"] = f"{_counted(len(rows), 'row')};{self.used.partition(';')[2]}"
        return self._replace(matrix=matrix[rows] if len(rows) < count else matrix, notes=[*self.notes, note], **changes)


class ColumnRequest(NamedTuple):
    """The columns that the caller asks for: names, or positions from 1 at the left or from -1 at the right."""

    column: str | None = None
    ignore: Sequence[str] = ()
    weights: str | None = None
    only: Sequence[str] = ()  # the columns of the matrix, in order; each entry may be a list with commas
    keep_missing: bool = False  # read a missing cell as NaN

    @property
    def extracted(self) -> dict[str, str]:
        """The columns to set apart, under the names of the fields of `Table` that receive them."""
        specs = {"weights": self.weights, "column": self.column}
        return {role: spec for role, spec in specs.items() if spec is not None}


def normalised_name(name: str) -> str:
    """Return a name without its case, its spacing or the # that made its line a comment."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#").split())


def format_list(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def looks_like_index(cells: Sequence[str]) -> bool:
    """Whether these could number the rows of a table that was filtered, joined to others, shuffled or sampled."""
    if not all(cell.isdecimal() and len(cell) < 20 for cell in cells):
        return False
    numbers = [int(cell) for cell in cells]
    steps = [after - before for before, after in pairwise(numbers)]
    if all(step > 0 for step in steps) or 2 * steps.count(1) > len(steps):
        return True
    is_telling = len(numbers) >= TELLING_ROWS or max(numbers) < INDEX_SPREAD * len(numbers)
    return is_telling and len(set(numbers)) == len(numbers)


def entry_names(name: str, length: int | None) -> list[str]:
    """Return the names of the columns that a field becomes: one for each entry if it holds vectors of this length."""
    return [name] if length is None else [f"{name}[{entry}]" for entry in range(length)]


def find_column(spec: str, width: int, names: list[str] | None) -> int:
    """An exact name comes first, then a name in another case or spacing, then a position."""
    for spell in (str, normalised_name):
        matches = [index for index, name in enumerate(names or ()) if spell(name) == spell(spec)]
        if len(matches) > 1:
            positions = format_list([str(index + 1) for index in matches])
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


class ColumnSelection:
    """A request applied to a table. The columns of a row `index`, and those of `text`, are left out unless asked for.

    Attributes:
        kept: the columns of the matrix, from 0.
        apart: the columns set apart, as in `ColumnRequest.extracted`.
        used: both, in the file's order.
    """

    def __init__(
        self,
        width: int,
        names: list[str] | None,
        request: ColumnRequest,
        index: Collection[int] = (),
        text: Collection[int] = (),
    ) -> None:
        self.width, self.names = width, names
        self.notes: list[str] = []
        ignored = {column for spec in request.ignore for column in self._find_all(spec)}
        self.extracted = {role: self._find(spec) for role, spec in request.extracted.items() if spec != NATURAL_TARGET}
        only = list(dict.fromkeys(column for spec in request.only for column in self._find_all(spec)))
        if both := sorted(ignored.intersection([*self.extracted.values(), *only])):
            raise ValueError(f"column {self.label(both[0])} is both chosen and ignored")
        if len(set(self.extracted.values())) < len(self.extracted):
            raise ValueError(f"column {request.weights!r} cannot be both the target and the weights")
        ignored.update(self.extracted.values())
        unasked = {*index, *text}.difference(ignored, only)
        self.kept = [column for column in range(width) if column not in ignored and column not in unasked]
        if not only:
            self._note_left_out(sorted(unasked.intersection(index)), sorted(unasked.difference(index)))
        if request.column == NATURAL_TARGET and self.kept:
            target = self.extracted["column"] = self.kept.pop()
            why = ", the last column of numbers" if max(unasked, default=0) > target else ""
            self.notes.append(f"the target is column {self.label(target)}{why}")
        if only:
            self.kept = [column for column in only if column not in self.extracted.values()]
        self.used = sorted([*self.kept, *self.extracted.values()])
        if not self.kept:
            raise ValueError("; ".join([f"no column is left for the data, out of {width}", *self.notes]))

    def _note_left_out(self, index: list[int], text: list[int]) -> None:
        for column in index:
            self.notes.append(
                f"column {self.label(column)} is taken for a row index, and is left out; --columns keeps it"
            )
        if text:
            self.notes.append(f"found no number in {self.labels(text)}, which {'are' if text[1:] else 'is'} left out")

    def _find_all(self, spec: str) -> list[int]:
        """A column of vectors stands for all its entries, and commas separate columns unless they are in a name."""
        names = self.names or []
        if normalised_name(spec) not in map(normalised_name, names):
            if entries := [column for column, name in enumerate(names) if name.startswith(f"{spec}[")]:
                return entries
            if "," in spec:
                return [column for part in spec.split(",") for column in self._find_all(part.strip())]
        return [self._find(spec)]

    def _find(self, spec: str) -> int:
        index = find_column(spec, self.width, self.names)
        if spec.isdecimal() and 1 <= int(spec) <= self.width and int(spec) != index + 1:
            self.notes.append(f"{spec!r} is taken for the name of column {index + 1}, not for a position")
        return index

    def _place(self, spec: str) -> int:
        index = find_column(spec, self.width, self.names)
        if index not in self.kept:
            raise ValueError(f"column {self.label(index)} is not among the features")
        return self.kept.index(index)

    def label(self, index: int) -> str:
        return f"{index + 1} ({quoted(self.names[index])})" if self.names and self.names[index] else str(index + 1)

    def labels(self, indices: Sequence[int]) -> str:
        shown = [self.label(index) for index in indices[:SHOWN_NAMES]]
        rest = [f"{len(indices) - len(shown)} more"] if len(indices) > len(shown) else []
        return f"column{'s' * (len(indices) > 1)} {format_list(shown + rest)}"

    def _spec(self, index: int) -> str:
        """Return what to type for a column. A position will not do if it is also the name of another."""
        others = {normalised_name(name) for other, name in enumerate(self.names or ()) if other != index}
        specs = str(index + 1), str(index - self.width), f"0{index + 1}"
        return next((spec for spec in specs if spec not in others), specs[0])

    def remedy(self, faulty: Sequence[int]) -> str:
        """Return how to do without these columns, or nothing if that would not work or would change the target."""
        if not set(self.extracted.values()).isdisjoint(faulty) or len(faulty) >= len(self.kept):
            return ""
        options = " ".join(f"--ignore {self._spec(index)}" for index in faulty)
        return f"leave {'them' if len(faulty) > 1 else 'the column'} out with {options}"

    def text_fault(self, faulty: Sequence[int], what: str = "text") -> str:
        """Return a clause that lists these columns of text, with the remedy."""
        remedy = self.remedy(faulty) or "make them numbers, or choose other columns"
        return f"there is {what} in {self.labels(faulty)}: {remedy}"

    def missing_advice(self, index: int) -> str:
        return ", or ".join(
            filter(None, ("fill it in, or pass --drop-missing to drop such rows", self.remedy([index])))
        )

    def table(self, matrix: Any, extracted: dict[str, np.ndarray], notes: Sequence[str] = ()) -> Table:
        names = [self.names[index] for index in self.kept] if self.names else None
        runs = [[index for _, index in run] for _, run in groupby(enumerate(self.kept), lambda at: at[1] - at[0])]
        spans = [f"{run[0] + 1} to {run[-1] + 1}" if len(run) > 1 else str(run[0] + 1) for run in runs]
        columns = "columns" if len(self.kept) > 1 else "column"
        used = f"{_counted(matrix.shape[0], 'row')}; {columns} {format_list(spans)} of {self.width}"
        if names:
            used += f" ({', '.join(map(quoted, names[:SHOWN_NAMES]))}{', ...' * (len(names) > SHOWN_NAMES)})"
        origins = {role: f"column {self.label(index)}" for role, index in self.extracted.items()}
        notes = [*self.notes, *notes]
        return Table(
            matrix, extracted.get("column"), names, notes, used, origins, self._place, extracted.get("weights")
        )


class RowBuffer:
    """Collects blocks of the used columns. A `bytearray` grows in place, so the table is never held twice."""

    def __init__(self, columns: ColumnSelection) -> None:
        self._width, self._kept = len(columns.kept), np.searchsorted(columns.used, columns.kept)
        self._is_all = columns.kept == columns.used
        self._places = {role: columns.used.index(index) for role, index in columns.extracted.items()}
        self._matrix, self._extracted = bytearray(), {role: bytearray() for role in columns.extracted}

    def add(self, values: np.ndarray) -> None:
        for role, place in self._places.items():
            self._extracted[role].extend(values[:, place].tobytes())
        self._matrix.extend((values if self._is_all else values.take(self._kept, axis=1)).ravel().data)

    def arrays(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the matrix and the columns set apart."""
        if not self._matrix:
            raise ValueError("found no rows of numbers")
        extracted = {role: np.frombuffer(store) for role, store in self._extracted.items()}
        return np.frombuffer(self._matrix).reshape(-1, self._width), extracted
