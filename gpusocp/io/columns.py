"""Which columns of a table are used, and how messages name them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

from .source import quoted

# Names the label of a LIBSVM file, the vector in an archive, and the last column of any other table.
NATURAL_TARGET = "<natural target>"
# In `ignore`, names every column of text. It serves files beside the table, to which --ignore does not apply.
ONLY_NUMBERS = "<text columns>"
# What pandas calls a row index that it has read back from its own CSV.
PANDAS_INDEX = re.compile(r"Unnamed: [0-9]+(\.[0-9]+)*")
# A summary names this many columns, and gives the rest by position alone.
SHOWN_NAMES = 8


class Table(NamedTuple):
    """What a reader returns.

    Attributes:
        matrix: dense, memory-mapped, chunked on disk or sparse.
        column: the column set apart, or None.
        names: the names of the matrix's columns, or None.
        notes: what the reader decided on the way.
        used: says how many rows and which of the file's columns the matrix holds.
        origins: says where `column` and `weights` came from, under those keys.
        find: returns the place in the matrix of a column given as in `Request`.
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

    def with_apart(self, role: str, values: np.ndarray, origin: str) -> Table:
        """Return the table with a `column` or `weights` that comes from elsewhere."""
        field: dict[str, Any] = {role: values}
        return self._replace(origins=self.origins | {role: origin}, **field)


class Request(NamedTuple):
    """The columns that the caller asks for: names, or positions from 1 at the left or from -1 at the right."""

    column: str | None = None
    ignore: Sequence[str] = ()
    weights: str | None = None

    @property
    def apart(self) -> dict[str, str]:
        """The columns to set apart, under the names of the fields of `Table` that receive them."""
        specs = {"weights": self.weights, "column": self.column}
        return {role: spec for role, spec in specs.items() if spec is not None}


def folded(name: str) -> str:
    """Return a name without its case, its spacing or the # that made its line a comment."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#").split())


def listed(items: Sequence[str]) -> str:
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def find_column(spec: str, width: int, names: list[str] | None) -> int:
    """An exact name comes first, then a name in another case or spacing, then a position."""
    for spell in (str, folded):
        matches = [index for index, name in enumerate(names or ()) if spell(name) == spell(spec)]
        if len(matches) > 1:
            positions = listed([str(index + 1) for index in matches])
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


class Columns:
    """A request applied to a table. `row_labels` are columns that only label the rows, and are left out unasked.

    Attributes:
        kept: the columns of the matrix, from 0.
        apart: the columns set apart, as in `Request.apart`.
        used: both, in the file's order.
    """

    def __init__(self, width: int, names: list[str] | None, request: Request, row_labels: Sequence[int] = ()) -> None:
        self.width, self.names = width, names
        self.notes: list[str] = []
        ignored = {self._find(spec) for spec in request.ignore if spec != ONLY_NUMBERS}
        self.apart = {role: self._find(spec) for role, spec in request.apart.items() if spec != NATURAL_TARGET}
        self._chosen = set(self.apart.values())
        for role, index in self.apart.items():
            if index in ignored:
                raise ValueError(f"column {request.apart[role]!r} is both chosen and ignored")
        if len(self._chosen) < len(self.apart):
            raise ValueError(f"column {request.weights!r} cannot be both the target and the weights")
        for index in sorted(set(row_labels) - ignored - self._chosen):
            self.notes.append(f"column {self.label(index)} is taken for a row index or a label, and is left out")
            ignored.add(index)
        self.used = [index for index in range(width) if index not in ignored]
        self.kept = [index for index in self.used if index not in self._chosen]
        if request.column == NATURAL_TARGET and self.kept:
            self.apart["column"] = self.kept.pop()
            self.notes.append(f"the target is column {self.label(self.apart['column'])}")
        if not self.kept:
            raise ValueError(f"no column is left for the data, out of {width}")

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
        return f"column{'s' * (len(indices) > 1)} {listed([self.label(index) for index in indices])}"

    def _spec(self, index: int) -> str:
        """Return what to type for a column. A position will not do if it is also the name of another."""
        others = {folded(name) for other, name in enumerate(self.names or ()) if other != index}
        specs = str(index + 1), str(index - self.width), f"0{index + 1}"
        return next((spec for spec in specs if spec not in others), specs[0])

    def remedy(self, faulty: Sequence[int]) -> str:
        """Return how to do without these columns, or nothing if that would not work."""
        if not self._chosen.isdisjoint(faulty) or len(faulty) >= len(self.kept):
            return ""
        options = " ".join(f"--ignore {self._spec(index)}" for index in faulty)
        return f"leave {'them' if len(faulty) > 1 else 'the column'} out with {options}"

    def text_fault(self, faulty: Sequence[int], what: str = "text") -> str:
        """Return a clause that lists these columns of text, with the remedy."""
        remedy = self.remedy(faulty) or "choose columns of numbers, and leave the others out"
        return f"there is {what} in {self.labels(faulty)}: {remedy}"

    def table(self, matrix: Any, apart: dict[str, np.ndarray], notes: Sequence[str] = ()) -> Table:
        names = [self.names[index] for index in self.kept] if self.names else None
        runs = [[index for _, index in run] for _, run in groupby(enumerate(self.kept), lambda at: at[1] - at[0])]
        spans = [f"{run[0] + 1} to {run[-1] + 1}" if len(run) > 1 else str(run[0] + 1) for run in runs]
        rows = matrix.shape[0]
        used = f"{rows} row{'s' * (rows > 1)}; column{'s' * (len(self.kept) > 1)} {listed(spans)} of {self.width}"
        if names:
            used += f" ({', '.join(map(quoted, names[:SHOWN_NAMES]))}{', ...' * (len(names) > SHOWN_NAMES)})"
        origins = {role: f"column {self.label(index)}" for role, index in self.apart.items()}
        notes = [*self.notes, *notes]
        return Table(matrix, apart.get("column"), names, notes, used, origins, self._place, apart.get("weights"))


class Rows:
    """Collects blocks of the used columns. A `bytearray` grows in place, so the table is never held twice."""

    def __init__(self, columns: Columns) -> None:
        self._width = len(columns.kept)
        self._places = {role: columns.used.index(index) for role, index in columns.apart.items()}
        self._matrix, self._apart = bytearray(), {role: bytearray() for role in columns.apart}

    def add(self, values: np.ndarray) -> None:
        for role, place in self._places.items():
            self._apart[role].extend(values[:, place].tobytes())
        if self._places:
            values = np.delete(values, list(self._places.values()), axis=1)
        self._matrix.extend(values.ravel().data)

    def arrays(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Return the matrix and the columns set apart."""
        if not self._matrix:
            raise ValueError("found no rows of numbers")
        apart = {role: np.frombuffer(store) for role, store in self._apart.items()}
        return np.frombuffer(self._matrix).reshape(-1, self._width), apart
