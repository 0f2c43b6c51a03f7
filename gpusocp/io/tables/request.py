"""What the caller says about a table: the columns that it wants, and what it knows of the format.

A *spec* is the string by which a user gives a column: its name, or its position, from 1 at the left or from -1 at the
right. An *extracted* column is taken out of the matrix and returned as a vector. There are two *roles* for such
columns: "column" (a Lasso's target, or the radii of balls) and "weights".
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..source import format_list, quoted

# The spec for the format's own target: the label of a LIBSVM file, the only vector beside the matrix in an archive of
# arrays, and the last column of numbers in any other table.
DEFAULT_TARGET = "<default target>"


@dataclass(frozen=True)
class Dialect:
    """What the caller knows about a file's format. Whatever is None is worked out from the file.

    Attributes:
        delimiter: the character between cells, where " " stands for any run of white space.
        decimal: the decimal mark, "." or ",".
        header: whether a line of names comes before the data.
        encoding: the encoding of text that has no byte-order mark.
        part: the name of the sheet in a workbook, or of the array in an archive.
        libsvm: whether to read text as LIBSVM without trying to detect that.
    """

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    part: str | None = None
    libsvm: bool = False


class ColumnRequest(NamedTuple):
    """The columns that the caller asks for, as specs.

    Attributes:
        column, weights: the columns to extract for these two roles, or None.
        ignore: the columns to leave out.
        only: the columns of the matrix, in order, or nothing for all that remain. Here and in `ignore`, an entry may
            list several specs with commas between them.
        keep_missing: whether to read a missing value as NaN. Otherwise it is an error.
    """

    column: str | None = None
    ignore: Sequence[str] = ()
    weights: str | None = None
    only: Sequence[str] = ()
    keep_missing: bool = False

    @property
    def extracted(self) -> dict[str, str]:
        """The spec for each role that is asked for."""
        specs = {"weights": self.weights, "column": self.column}
        return {role: spec for role, spec in specs.items() if spec is not None}


def normalised_name(name: str) -> str:
    """Return a name in a form that ignores case, spacing, Unicode variants and the # of a header in a comment."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("#").split())


def find_column(spec: str, width: int, names: list[str] | None) -> int:
    """Return the index, from 0, of the column that a spec gives in a table of `width` columns.

    An exact name is tried first, then a name in another case or spacing, and then a position. `names` is None for a
    table without a header. A spec that fits no column, or several, raises `ValueError`.
    """
    for spelling in (str, normalised_name):  # `str` leaves a name as it is
        matches = [index for index, name in enumerate(names or ()) if spelling(name) == spelling(spec)]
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
