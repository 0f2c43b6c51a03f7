"""Saving a result as JSON or NPZ, loading it again as a warm start, and writing its main vector as CSV.

What is saved is a *record*: a flat dictionary of strings, numbers and NumPy arrays, marked with `FORMAT` and `VERSION`.
Its *kind* is "conic" for a result of `solve`, "ball" for one of `enclosing_ball`, and "lasso" for one of a Lasso. The
command line adds entries of its own to a record before it writes it. docs/files.md lists the fields.
"""

from __future__ import annotations

import csv
import json
import math
import re
from collections.abc import Iterable
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..backends import to_host
from ..result import Status
from ..validation import as_vector
from .atomic import atomic_write
from .content import DAMAGED_ARCHIVE_ERRORS, checked_zip, read_bytes
from .source import FilePath, decode, errors_name_file, quoted

FORMAT = "gpusocp-solution"
VERSION = 1
SUFFIXES = (".json", ".npz")


class _Fields(NamedTuple):
    """The attributes that are saved of one kind of result, and those of its arrays that make up a warm start."""

    scalars: tuple[str, ...]
    arrays: tuple[str, ...]
    warm_start: tuple[str, ...]


_FIELDS = {
    "ball": _Fields(
        scalars=("radius", "lower_bound", "gap", "scans"),
        arrays=("center", "support", "weights"),
        warm_start=("center",),
    ),
    "lasso": _Fields(
        scalars=("objective", "lower_bound", "gap", "alpha", "intercept", "scans"),
        arrays=("coef",),
        warm_start=("coef",),
    ),
    "conic": _Fields(
        scalars=("objective", "iterations", "newton_steps", "krylov_steps"),
        # The first array identifies the kind. It is y, because a trust-region result has an x too.
        arrays=("y", "x", "s"),
        warm_start=("x", "y"),
    ),
}
# The first characters that may make a spreadsheet run a cell as a formula, with their full-width forms.
_FORMULA_START = re.compile(r"[\t\r\n]|\s*[-+=@＋－＝＠]")


def solution_record(result: Any) -> dict[str, Any]:
    """Return the record of a result, with its arrays on the host. A result of no known kind raises `TypeError`."""
    # This package may not import the models' classes, so a kind is recognised by the name of its first array.
    kind = next((kind for kind, fields in _FIELDS.items() if hasattr(result, fields.arrays[0])), None)
    if kind is None:
        raise TypeError(
            f"only results of solve, enclosing_ball and the Lasso can be saved, not {type(result).__name__}"
        )
    record: dict[str, Any] = {"format": FORMAT, "version": VERSION, "kind": kind, "status": str(result.status)}
    for name in ("message", "backend", "seconds", *_FIELDS[kind].scalars):
        record[name] = getattr(result, name)
    if kind == "conic":
        # These are the primal, dual, complementarity and gap residuals. The other kinds save a gap among their scalars.
        for name, value in result.residuals._asdict().items():
            record[f"{name}_residual"] = value
    for name in _FIELDS[kind].arrays:
        record[name] = to_host(getattr(result, name))
    return record


def to_json(record: dict[str, Any]) -> str:
    """Return strict JSON. Values that are not finite become the strings "Infinity", "-Infinity" and "NaN"."""
    return json.dumps(_json_compatible(record), allow_nan=False)


def _json_compatible(value: Any) -> Any:
    """Return a copy, to any depth, with NumPy's types as Python's and with floats that are not finite as strings."""
    if isinstance(value, np.ndarray | np.generic):
        # Going through the entries one by one is slow, and is needed only if some are not finite.
        return value.tolist() if np.isfinite(value).all() else _json_compatible(value.tolist())
    if isinstance(value, dict):
        return {name: _json_compatible(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_compatible(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        # This gives the text NaN, Infinity or -Infinity, which is then saved as a string.
        return json.dumps(value)
    return value


def write_record(path: FilePath, record: dict[str, Any]) -> None:
    """Write a record atomically, as JSON or NPZ according to the suffix of `path`."""
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path}: the name of a solution file must end in {' or '.join(SUFFIXES)}")
    with atomic_write(path) as file:
        if suffix == ".json":
            file.write(to_json(record).encode() + b"\n")
        else:
            np.savez(file, **record)


def save_solution(path: FilePath, result: Any) -> None:
    """Write a result to a .json or .npz file. An existing file is replaced atomically.

    Parameters
    ----------
    path : str or path-like
        The file to write. Its suffix, ".json" or ".npz", chooses the format.
    result : Result, BallResult or LassoResult
        What `solve`, `enclosing_ball`, `lasso` or `sqrt_lasso` returned, with any status.

    Raises
    ------
    ValueError
        If the suffix is neither of the two.
    TypeError
        If the result is of another kind.

    Examples
    --------
    >>> import json, pathlib, tempfile, gpusocp
    >>> ball = gpusocp.enclosing_ball([[0.0, 0.0], [6.0, 8.0]])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ball.json")
    ...     save_solution(path, ball)
    ...     saved = json.loads(path.read_text())
    >>> saved["kind"], saved["status"], round(saved["radius"], 4)
    ('ball', 'optimal', 5.0)
    """
    write_record(path, solution_record(result))


def load_warm_start(path: FilePath, kind: str | None = None) -> Any:
    """Return the point in a saved solution, in the form that the solver takes as `warm_start`.

    Parameters
    ----------
    path : str or path-like
        A .json or .npz file that `save_solution` or the option `--output` wrote, or "-" for standard input.
    kind : {"conic", "ball", "lasso"}, optional
        The kind of solution that the file must hold. By default any is accepted.

    Returns
    -------
    ndarray or tuple of ndarray
        The pair (x, y) for a conic problem, the centre for a ball, and the coefficients for a Lasso.

    Raises
    ------
    ValueError
        If the file is damaged, is of another kind or version, or holds a certificate of infeasibility.

    Examples
    --------
    >>> import pathlib, tempfile, gpusocp
    >>> points = [[0.0, 0.0], [6.0, 8.0]]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "ball.npz")
    ...     save_solution(path, gpusocp.enclosing_ball(points))
    ...     center = load_warm_start(path, kind="ball")
    >>> gpusocp.enclosing_ball(points, warm_start=center).center.round(3).tolist()
    [3.0, 4.0]
    """
    with errors_name_file(path):
        record = _load_record(path)
        if record.get("format") != FORMAT:
            raise ValueError("this is not a solution saved by gpusocp")
        if record.get("version") != VERSION:
            raise ValueError(f"the solution has version {quoted(str(record.get('version')))}; only {VERSION} is read")
        saved_kind = str(record.get("kind"))
        if saved_kind not in _FIELDS or kind not in (None, saved_kind):
            raise ValueError(f"the solution is of kind {quoted(saved_kind)}, not {kind or ' or '.join(_FIELDS)}")
        if record.get("status") in (Status.primal_infeasible, Status.dual_infeasible):
            raise ValueError("the file holds a certificate of infeasibility, which is no point to start from")
        names = _FIELDS[saved_kind].warm_start
        for name in names:
            if name not in record:
                raise ValueError(f"{name} is missing")
        # `as_vector` gives a float64 array, and refuses values that are not finite.
        vectors = tuple(as_vector(record[name], name) for name in names)
        return vectors if len(vectors) > 1 else vectors[0]


def _load_record(path: FilePath) -> dict[str, Any]:
    """Return the record in an NPZ or JSON file, without checking its fields. JSON that is not an object gives {}."""
    content, unpacked_limit = read_bytes(path)
    # An NPZ file is a zip archive, and those start with "PK".
    if content.startswith(b"PK"):
        return _load_npz(content, unpacked_limit)
    try:
        record = json.loads(decode(content))
    # The parser raises `RecursionError` on deeply nested brackets.
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the file is neither NPZ nor valid JSON ({error})") from None
    return record if isinstance(record, dict) else {}


def _load_npz(content: bytes, unpacked_limit: int) -> dict[str, Any]:
    """Return the record in an NPZ file, unless it expands to more than `unpacked_limit` bytes or holds a pickle."""
    try:
        # The archive is opened only to check the sizes that it declares, before NumPy unpacks anything.
        checked_zip(content, unpacked_limit).close()
        with np.load(BytesIO(content), allow_pickle=False) as stored:
            arrays = {name: np.asarray(stored[name]) for name in stored}
    except DAMAGED_ARCHIVE_ERRORS as error:
        raise ValueError(f"the NPZ file is truncated or corrupt ({error})") from None
    # `np.savez` has stored each string and scalar as an array of no dimensions.
    return {name: array.item() if array.ndim == 0 else array for name, array in arrays.items()}


def write_csv(path: FilePath, heading: str, names: Iterable[str], values: Iterable[float]) -> None:
    """Write a CSV file atomically, with the header "name,`heading`" and a row for each value. Spare names are unused.

    Names come from the user's data, so one that a spreadsheet would run as a formula gets an apostrophe in front.
    """
    buffer = StringIO()
    # The header is written by hand, since the writer would quote it. So `heading` must need no quoting.
    buffer.write(f"name,{heading}\n")
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    for name, value in zip(names, values, strict=False):
        safe_name = "'" + name if _FORMULA_START.match(name) else name
        writer.writerow([safe_name, float(value)])
    text = buffer.getvalue()
    with atomic_write(path) as file:
        # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
        file.write(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
