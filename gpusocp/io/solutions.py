"""Saving a result as versioned JSON or NPZ, and loading it again as a warm start; and its vector as CSV."""

from __future__ import annotations

import csv
import json
import math
import re
from collections.abc import Iterable
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

import numpy as np

from ..backends import to_host
from ..result import Status
from ..validation import as_vector
from .atomic import atomic_write
from .content import DAMAGED_ARCHIVE, checked_zip, read_bytes
from .source import FilePath, decode, errors_name_file, quoted

FORMAT = "gpusocp-solution"
VERSION = 1
SUFFIXES = (".json", ".npz")
# For each kind of result, its scalars and its arrays. A kind is recognised by its first array.
_FIELDS = {
    "ball": (("radius", "lower_bound", "gap", "scans"), ("center", "support", "weights")),
    "lasso": (("objective", "lower_bound", "gap", "alpha", "intercept", "scans"), ("coef",)),
    "conic": (("objective", "iterations", "newton_steps", "krylov_steps"), ("y", "x", "s")),
}
_WARM_START = {"ball": ("center",), "lasso": ("coef",), "conic": ("x", "y")}
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@＋－＝＠]")


def solution_record(result: Any) -> dict[str, Any]:
    """Return what is saved of the result of `solve`, `enclosing_ball` or a Lasso."""
    kind = next((kind for kind, (_, arrays) in _FIELDS.items() if hasattr(result, arrays[0])), None)
    if kind is None:
        raise TypeError(
            f"only results of solve, enclosing_ball and the Lasso can be saved, not {type(result).__name__}"
        )
    scalars, arrays = _FIELDS[kind]
    record = {"format": FORMAT, "version": VERSION, "kind": kind, "status": str(result.status)}
    record |= {name: getattr(result, name) for name in ("message", "backend", "seconds", *scalars)}
    if kind == "conic":
        record |= {f"{name}_residual": value for name, value in result.residuals._asdict().items()}
    return record | {name: to_host(getattr(result, name)) for name in arrays}


def to_json(record: dict[str, Any]) -> str:
    """Return strict JSON. Values that are not finite become the strings "Infinity", "-Infinity" and "NaN"."""
    return json.dumps(_strict(record), allow_nan=False)


def _strict(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else _strict(value.tolist())
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def write_record(path: FilePath, record: dict[str, Any]) -> None:
    suffix = Path(path).suffix.lower()
    if suffix not in SUFFIXES:
        raise ValueError(f"{path}: the name of a solution file must end in {' or '.join(SUFFIXES)}")
    with atomic_write(path) as file:
        if suffix == ".json":
            file.write(to_json(record).encode() + b"\n")
        else:
            np.savez(file, **record)


def save_solution(path: FilePath, result: Any) -> None:
    """Write the result of `solve`, `enclosing_ball` or a Lasso to a .json or .npz file, atomically.

    The suffix of `path` chooses the format. Another suffix raises `ValueError`, and another result `TypeError`.
    """
    write_record(path, solution_record(result))


def load_warm_start(path: FilePath, kind: str | None = None) -> Any:
    """Return the `warm_start` held in a saved solution: (x, y), a centre or coefficients.

    `kind` is "conic", "ball" or "lasso" to refuse a solution of any other. That, a damaged file and a certificate of
    infeasibility raise `ValueError`.
    """
    with errors_name_file(path):
        record = _load_record(path)
        if record.get("format") != FORMAT:
            raise ValueError("this is not a solution saved by gpusocp")
        if record.get("version") != VERSION:
            raise ValueError(f"the solution has version {quoted(str(record.get('version')))}; only {VERSION} is read")
        found = str(record.get("kind"))
        if found not in _WARM_START or kind not in (None, found):
            raise ValueError(f"the solution is of kind {quoted(found)}, not {kind or ' or '.join(_WARM_START)}")
        if record.get("status") in (Status.primal_infeasible, Status.dual_infeasible):
            raise ValueError("the file holds a certificate of infeasibility, which is no point to start from")
        for name in _WARM_START[found]:
            if name not in record:
                raise ValueError(f"{name} is missing")
        vectors = tuple(as_vector(record[name], name) for name in _WARM_START[found])
        return vectors if len(vectors) > 1 else vectors[0]


def _load_record(path: FilePath) -> dict[str, Any]:
    content, limit = read_bytes(path)
    if content.startswith(b"PK"):
        return _load_npz(content, limit)
    try:
        record = json.loads(decode(content))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"the file is neither NPZ nor valid JSON ({error})") from None
    return record if isinstance(record, dict) else {}


def _load_npz(content: bytes, limit: int) -> dict[str, Any]:
    try:
        checked_zip(content, limit).close()
        with np.load(BytesIO(content), allow_pickle=False) as stored:
            arrays = {name: np.asarray(stored[name]) for name in stored}
    except DAMAGED_ARCHIVE as error:
        raise ValueError(f"the NPZ file is truncated or corrupt ({error})") from None
    return {name: array.item() if array.ndim == 0 else array for name, array in arrays.items()}


def write_csv(path: FilePath, heading: str, names: Iterable[str], values: Iterable[float]) -> None:
    """Write a row for each value. A name that a spreadsheet would take for a formula gets an apostrophe in front."""
    text = StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    text.write(f"name,{heading}\n")
    for name, value in zip(names, values, strict=False):
        writer.writerow(["'" + name if _FORMULA.match(name) else name, float(value)])
    with atomic_write(path) as file:
        # Without a byte-order mark, Excel reads UTF-8 as a legacy code page.
        file.write(text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig"))
