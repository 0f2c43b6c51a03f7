"""Reading the data of the commands `ball` and `lasso`, as their options ask.

`args` holds the options that `arguments` defines. `io.tables.read_table` returns a `Table`: a `matrix`, up to two
vectors, and `notes`, which are sentences that tell the user what the reader decided. The *role* of a vector is "column"
(the radii or the target) or "weights" (the sample weights). It comes from the column that `args.column` or
`args.weights` names, or from the separate file `args.column_file` or `args.weights_file`.
"""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends.aliases import HostArray
from ..io.source import STANDARD_INPUT, shown_name
from ..io.tables import read_table
from ..io.tables.request import Dialect
from ..io.tables.table import Table

# The centres of balls must be dense. Without a limit, a short LIBSVM file with one large index could fill the memory.
MAX_DENSIFIED_BYTES = 4 << 30


def input_paths(args: Namespace) -> list[str]:
    """Return the problem and data files that a command reads, which are the options whose names end in "file"."""
    return [path for name, path in vars(args).items() if name.endswith("file") and path]


def check_inputs(args: Namespace) -> None:
    if [*input_paths(args), args.warm_start].count(STANDARD_INPUT) > 1:
        raise ValueError("only one file can be read from standard input")


def _dialect(args: Namespace) -> Dialect:
    """Return what the options say about a table's format. Whatever is None is detected."""
    return Dialect(
        delimiter=args.delimiter,
        decimal=args.decimal,
        header=args.header,
        encoding=args.encoding,
        part=args.part,
        libsvm=args.libsvm,
    )


def read_data(args: Namespace, default_column: str | None) -> Table:
    """Return the command's table, with any vectors from separate files added. Each note starts with its file's name.

    `default_column` is the column to take for the role "column" if the options give neither a column nor a file.
    With --drop-missing, missing values are read as NaN, and the rows that have any are then dropped.
    """
    # With a separate file `args.column` is None, so no column is taken out of the table for this role.
    is_column_given = args.column is not None or args.column_file is not None
    table = read_table(
        args.file,
        column=args.column if is_column_given else default_column,
        ignore=args.ignore,  # the columns to leave out
        dialect=_dialect(args),
        # Only `lasso` has the options for weights.
        weights=getattr(args, "weights", None),
        only=args.columns,  # the columns of the matrix, in order; by default all the others that hold numbers
        keep_missing=args.drop_missing,
    )
    table.notes[:] = [f"{shown_name(args.file)}: {note}" for note in table.notes]
    for role in ("column", "weights"):
        path = getattr(args, f"{role}_file", None)
        if path is not None:
            values = read_vector(args, path, table.matrix.shape[0], table.notes, keep_missing=args.drop_missing)
            table = table.with_extracted(role, values, origin=shown_name(path))
    # Rows are dropped last, so that the table and the separate files lose the same ones.
    return table.without_missing() if args.drop_missing else table


def read_vector(args: Namespace, path: str, size: int, notes: list[str], keep_missing: bool = False) -> HostArray:
    """Return the only column of numbers in a file, which must have `size` rows, and append the notes to `notes`.

    The options for text apply to this file too, but --sheet, --array and --libsvm describe only the main one. With
    `keep_missing`, a missing value becomes NaN.
    """
    dialect = replace(_dialect(args), part=None, libsvm=False)
    table = read_table(path, dialect=dialect, keep_missing=keep_missing)
    if table.matrix.shape != (size, 1):
        raise ValueError(f"{shown_name(path)} must have shape {(size, 1)}, but has shape {table.matrix.shape}")
    notes += [f"{shown_name(path)}: {note}" for note in table.notes]
    return np.asarray(densified(table.matrix))[:, 0]


def read_penalty(args: Namespace, table: Table, notes: list[str]) -> dict[str, Any]:
    """Return the Lasso's arguments `groups` and `penalty_weights`, each only if an option sets it.

    `groups` has shape (n_features,), and `penalty_weights`, the factor on α for each group, has shape (n_groups,).
    `groups` holds each feature's group. --unpenalised sets the factor of a feature's whole group to 0. Notes about the
    files that are read are appended to `notes`.
    """
    group_of_feature = _read_groups(args, table.matrix.shape[1], notes)
    penalty = {}
    if args.groups is not None or args.groups_file is not None:
        penalty["groups"] = group_of_feature
    # `args.unpenalised` lists columns by name or position, and is empty by default.
    if args.penalty_weights_file is not None or args.unpenalised:
        n_groups = int(group_of_feature.max()) + 1
        weights = np.ones(n_groups)
        if args.penalty_weights_file is not None:
            weights[:] = read_vector(args, args.penalty_weights_file, n_groups, notes)
        # `table.find` turns a name or a position in the file into an index in the matrix.
        unpenalised_features = [table.find(name_or_position) for name_or_position in args.unpenalised]
        weights[group_of_feature[unpenalised_features]] = 0.0
        penalty["penalty_weights"] = weights
    return penalty


def _read_groups(args: Namespace, n_features: int, notes: list[str]) -> HostArray:
    """Return each feature's group, numbered from 0 without gaps. Without an option, each feature is its own group.

    --groups-file holds any number for each feature, and groups are ordered by those numbers. --groups holds the sizes
    of groups of adjacent features, or one size for all.
    """
    if args.groups_file is not None:
        numbers = read_vector(args, args.groups_file, n_features, notes)
        _, group_of_feature = np.unique(numbers, return_inverse=True)
        return group_of_feature
    if args.groups is None:
        return np.arange(n_features)
    sizes = args.groups
    if len(sizes) == 1:
        # The parser admits only positive sizes. One that does not divide the features fails the test below.
        sizes = [sizes[0]] * (n_features // sizes[0])
    if sum(sizes) != n_features:
        raise ValueError(f"--groups must be a size that divides the {n_features} features, or sizes that add up to it")
    return np.repeat(np.arange(len(sizes)), sizes)


def describe_table(table: Table, column_meaning: str) -> str:
    """Return the summary's line on the data, such as "3 rows; columns 1 to 2 of 3; target from column 3"."""
    meanings = {"column": column_meaning, "weights": "weights"}
    origins = [f"{meanings[role]} from {origin}" for role, origin in table.origins.items()]
    return "; ".join([table.description, *origins])


def densified(matrix: Any) -> Any:
    """Return a sparse matrix as a dense one, unless that exceeds `MAX_DENSIFIED_BYTES`, and any other as it is."""
    if not sp.issparse(matrix):
        return matrix
    if matrix.dtype.itemsize * matrix.shape[0] * matrix.shape[1] > MAX_DENSIFIED_BYTES:
        raise ValueError(
            f"a dense table of shape {matrix.shape} would exceed {MAX_DENSIFIED_BYTES >> 30} GiB; use .npy"
        )
    return matrix.toarray()
