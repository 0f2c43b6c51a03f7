"""The tables that `ball` and `lasso` read."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..io.source import STANDARD_INPUT, shown_name
from ..io.tables import read_table
from ..io.tables.columns import Table
from ..io.tables.text.layout import Dialect

# Centres are dense, so a short LIBSVM file with one large index could otherwise fill the memory.
MAX_DENSIFIED_BYTES = 4 << 30


def input_paths(args: Namespace) -> list[str]:
    """Return the files of data that a command reads."""
    return [path for name, path in vars(args).items() if name.endswith("file") and path]


def check_inputs(args: Namespace) -> None:
    if [*input_paths(args), args.warm_start].count(STANDARD_INPUT) > 1:
        raise ValueError("only one file can be read from standard input")


def _dialect(args: Namespace) -> Dialect:
    return Dialect(args.delimiter, args.decimal, args.header, args.encoding, args.part, args.libsvm)


def read_data(args: Namespace, default_column: str | None) -> Table:
    """Return the table, with the columns that come from files of their own. Each note names its file."""
    column = default_column if args.column is None and args.column_file is None else args.column
    table = read_table(
        args.file, column, args.ignore, _dialect(args), getattr(args, "weights", None), args.columns, args.drop_missing
    )
    table.notes[:] = [f"{shown_name(args.file)}: {note}" for note in table.notes]
    for role in ("column", "weights"):
        if (path := getattr(args, f"{role}_file", None)) is not None:
            table = table.with_extracted(
                role, read_vector(args, path, table.matrix.shape[0], table.notes, args.drop_missing), shown_name(path)
            )
    return table.without_missing() if args.drop_missing else table


def read_vector(args: Namespace, path: str, size: int, notes: list[str], keep_missing: bool = False) -> np.ndarray:
    """Return the one column of numbers in a file, and add the reader's notes to `notes`."""
    table = read_table(path, dialect=replace(_dialect(args), part=None, libsvm=False), keep_missing=keep_missing)
    if table.matrix.shape != (size, 1):
        raise ValueError(f"{shown_name(path)} must have shape {(size, 1)}, but has shape {table.matrix.shape}")
    notes += [f"{shown_name(path)}: {note}" for note in table.notes]
    return np.asarray(densified(table.matrix))[:, 0]


def read_penalty(args: Namespace, table: Table, notes: list[str]) -> dict[str, Any]:
    """Return the Lasso's `groups` and `penalty_weights`, where the options set them."""
    features = table.matrix.shape[1]
    labels = np.arange(features)
    if args.groups_file is not None:
        labels = np.unique(read_vector(args, args.groups_file, features, notes), return_inverse=True)[1]
    elif args.groups is not None:
        sizes = args.groups * (features // args.groups[0]) if len(args.groups) == 1 else args.groups
        if sum(sizes) != features:
            raise ValueError(
                f"--groups must be a size that divides the {features} features, or sizes that add up to it"
            )
        labels = np.repeat(np.arange(len(sizes)), sizes)
    penalty = {} if args.groups is None and args.groups_file is None else {"groups": labels}
    if args.penalty_weights_file is None and not args.unpenalised:
        return penalty
    weights = np.ones(labels.max() + 1)
    if args.penalty_weights_file is not None:
        weights[:] = read_vector(args, args.penalty_weights_file, len(weights), notes)
    weights[labels[[table.find(spec) for spec in args.unpenalised]]] = 0.0
    return penalty | {"penalty_weights": weights}


def describe_table(table: Table, column_meaning: str) -> str:
    """Say how many rows and which columns are used."""
    meanings = {"column": column_meaning, "weights": "weights"}
    return "; ".join([table.used, *(f"{meanings[role]} from {origin}" for role, origin in table.origins.items())])


def densified(matrix: Any) -> Any:
    if not sp.issparse(matrix):
        return matrix
    if matrix.dtype.itemsize * matrix.shape[0] * matrix.shape[1] > MAX_DENSIFIED_BYTES:
        raise ValueError(
            f"a dense table of shape {matrix.shape} would exceed {MAX_DENSIFIED_BYTES >> 30} GiB; use .npy"
        )
    return matrix.toarray()
