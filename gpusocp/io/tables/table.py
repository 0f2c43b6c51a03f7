"""The `Table` that every reader of data returns.

An *extracted* column is one that was taken out of the matrix and is held as a vector. Its *role* is the name of the
field that holds it: "column" (a Lasso's target, or the radii of balls) or "weights".
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...backends.aliases import HostArray
from ..source import format_count

# A large table is worked through this many cells at a time, which keeps temporary arrays to 32 MiB.
BLOCK_CELLS = 1 << 22


class Table(NamedTuple):
    """A matrix read from a file, with its extracted columns and an account of how it was read.

    Attributes:
        matrix: of shape (n_rows, n_columns). It is dense, memory-mapped, sparse, or a Zarr array that stays on disk.
        column: the target or the radii, of shape (n_rows,), or None.
        names: the names of the matrix's columns, or None.
        notes: sentences that tell the user what the reader decided.
        description: how many rows and which of the file's columns the matrix holds: "3 rows; columns 1 to 2 of 3".
        origins: for the role of each extracted column, where it came from, such as "column 3 ('price')".
        find: returns the index in the matrix of a column that the user gives by its name or position in the file.
        weights: the sample weights, of shape (n_rows,), or None.
    """

    matrix: Any
    column: HostArray | None
    names: list[str] | None
    notes: list[str]
    description: str
    origins: dict[str, str]
    find: Callable[[str], int]
    weights: HostArray | None = None

    def with_extracted(self, role: str, values: HostArray, origin: str) -> Table:
        """Return the table with `values` as its `column` or `weights`, for a vector from outside the matrix."""
        field: dict[str, Any] = {role: values}
        return self._replace(origins=self.origins | {role: origin}, **field)

    def without_missing(self) -> Table:
        """Return the table without the rows that hold NaN or infinity, and with a note that counts them.

        The extracted columns are tested too, and lose the same rows. If no row is left, this raises `ValueError`.
        """
        # `origins` has a key for just those of "column" and "weights" that are not None.
        extracted = {role: getattr(self, role) for role in self.origins}
        is_complete = _is_row_finite(self.matrix)
        for values in extracted.values():
            is_complete &= np.isfinite(values)
        kept_rows = np.flatnonzero(is_complete)
        n_rows = len(is_complete)
        n_kept = len(kept_rows)
        if n_kept == 0:
            raise ValueError(f"each of the {n_rows} rows has a missing value; leave columns out with --ignore")
        note = f"dropped {format_count(n_rows - n_kept, 'row')} of {n_rows} for missing values"
        # The description counts the rows before its semicolon, and only that part changes.
        _, _, columns_description = self.description.partition(";")
        shortened: dict[str, Any] = {role: values[kept_rows] for role, values in extracted.items()}
        return self._replace(
            # Indexing would copy the matrix, or load it from disk, so it is avoided if no row is dropped.
            matrix=self.matrix[kept_rows] if n_kept < n_rows else self.matrix,
            notes=[*self.notes, note],
            description=f"{format_count(n_kept, 'row')};{columns_description}",
            **shortened,
        )


def _is_row_finite(matrix: Any) -> HostArray:
    """Return for each row of a table's matrix whether all its entries are finite."""
    if sp.issparse(matrix):
        # Zero times NaN or infinity is NaN, and zero times anything else is zero.
        return np.isfinite(matrix @ np.zeros(matrix.shape[1]))
    block_rows = max(BLOCK_CELLS // matrix.shape[1], 1)
    starts = range(0, len(matrix), block_rows)
    return np.concatenate([np.isfinite(matrix[start : start + block_rows]).all(axis=1) for start in starts])
