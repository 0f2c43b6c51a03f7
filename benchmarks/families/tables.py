"""Reading a large CSV file that has a column of identifiers."""

from __future__ import annotations

import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from gpusocp.io.tables import read_table

from ..harness import measure
from ..records import OURS, Case, Records, Target, at_most, peer_table

TITLE = "Reading tables"
QUESTION = "How fast is a large CSV file read?"
FILE_BYTES = 50_000_000
QUICK_BYTES = 200_000
COLUMNS = 20
# Full precision is the slowest to convert, and short numbers make the most cells.
FORMATS = {"17 digits": "%.17g", "6 decimals": "%.6f"}
PLAIN = f"{OURS} without the extra"
PANDAS = "pandas"
LOADTXT = "np.loadtxt"
# Formatting numbers is slower than reading them, so the file repeats this many rows under new identifiers.
DISTINCT_ROWS = 5000


def _write(path: Path, number_format: str, size: int) -> tuple[np.ndarray, int]:
    """Return the distinct rows, as Python reads them, and the number of rows in the file."""
    values = np.random.default_rng(0).standard_normal((DISTINCT_ROWS, COLUMNS))
    lines = [",".join(number_format % value for value in row) for row in values.tolist()]
    count = int(size / (np.mean([len(line) for line in lines]) + len("r000000,\n")))
    with open(path, "w") as file:
        file.write(",".join(["id", *(f"x{column}" for column in range(COLUMNS))]) + "\n")
        file.writelines(f"r{row},{lines[row % DISTINCT_ROWS]}\n" for row in range(count))
    return np.array([[float(cell) for cell in line.split(",")] for line in lines]), count


def read_file(reader: str, number_format: str, size: int) -> dict[str, Any]:
    """Write a CSV file of about `size` bytes, and time one reader on it."""
    if reader == PLAIN:
        sys.modules["pyarrow.csv"] = None  # type: ignore[assignment]
    elif reader == OURS:
        import pyarrow.csv  # noqa: F401  (no reader is timed on its imports)
    elif reader == PANDAS:
        import pandas

    def read() -> np.ndarray:
        if reader == PANDAS:
            return pandas.read_csv(path).drop(columns="id").to_numpy()
        if reader == LOADTXT:
            return np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, COLUMNS + 1))
        return read_table(path, ignore=["id"]).matrix

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table.csv"
        distinct, count = _write(path, number_format, size)
        matrix, fields = measure(read, min_runs=2)
    error = float(abs(matrix - np.resize(distinct, (count, COLUMNS))).max())
    return fields | {"status": "read", "residual": error, "array MB": matrix.nbytes / 1e6}


def cases(quick: bool) -> list[Case]:
    formats = list(FORMATS.items())[:1] if quick else FORMATS.items()
    return [
        Case(name, reader, read_file, (reader, number_format, QUICK_BYTES if quick else FILE_BYTES))
        for name, number_format in formats
        for reader in (OURS, PANDAS, PLAIN, LOADTXT)
    ]


def targets(records: Records) -> list[Target]:
    found = []
    for name in FORMATS:
        ours, pandas, plain, loadtxt = (records.find(name, reader) for reader in (OURS, PANDAS, PLAIN, LOADTXT))
        subject = f"{FILE_BYTES // 10**6} MB CSV, {name}"
        memory = plain.if_solved("memory") / plain["array MB"]
        found += [
            at_most(f"{subject}, time with the extra over pandas'", ours.if_solved() / pandas.if_solved(), 1.5, "×"),
            at_most(f"{subject}, time without it over `np.loadtxt`'s", plain.if_solved() / loadtxt.if_solved(), 1, "×"),
            at_most(f"{subject}, memory without it over the array's", memory, 2, "×"),
        ]
    return found


def section(records: Records) -> str:
    return (
        f"Each file has {FILE_BYTES // 10**6} MB: a header, a column of identifiers, which is left out, "
        f"and {COLUMNS} columns of Gaussian "
        "numbers. It has just been written, so the times do not include a disk. Each reader returns a NumPy array, "
        "and the residual is its largest difference from Python's `float`. The extra is `tables`. `np.loadtxt` is "
        "given the dialect and the columns, and does not check the length of a row.\n\n"
        + peer_table(records, "array MB", "memory")
    )
