"""Conic Benchmark Format: optimise c'x + c₀ with x in one product of cones and Ax + b in another."""

from __future__ import annotations

import re
from io import BytesIO
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ..cones import Cones
from ..problem import Problem, report_objective_as
from .source import check_dimension, quoted

NEWEST_VERSION = 4
_FREE, _ZERO, _NONNEG, _SOC, _RSOC, _EXP, _POWER = range(7)
_KINDS = {"F": _FREE, "L=": _ZERO, "L+": _NONNEG, "L-": _NONNEG, "Q": _SOC, "QR": _RSOC, "EXP": _EXP, "EXP*": _EXP}
_POWER_CONE = re.compile(r"@([0-9]{1,18}):(POW\*?)")
_UNSUPPORTED_CONES = {"SVECPSD": "semidefinite", "GMEAN": "geometric mean"}
_UNSUPPORTED_SECTIONS = {
    "INT": "integer variables",
    "CHANGE": "sequences of problems",
    **dict.fromkeys(("PSDVAR", "OBJFCOORD", "FCOORD"), "semidefinite variables"),
    **dict.fromkeys(("PSDCON", "HCOORD", "DCOORD"), "semidefinite constraints"),
}
# The sections whose sizes bound each index of an entry.
_TABLE_AXES = {"OBJACOORD": ("VAR",), "BCOORD": ("CON",), "ACOORD": ("CON", "VAR")}

_NEXT_LINE = re.compile(r"(?:\s++|#.*+)*+(.*)")
_NEXT_KEYWORD = re.compile(r"\n[^\S\n]*+[A-Z]")
# Eighteen digits always fit in 64 bits.
_COUNT = re.compile(r"\+?[0-9]{1,18}")
_NUMBER = re.compile(r"[+-]?(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?")


class _LineCursor:
    """A cursor over the lines that are neither blank nor comments."""

    def __init__(self, text: str, start: int = 0) -> None:
        self.text = text
        self.end = start

    def next(self) -> str:
        """Return the next line, or "" at the end of the file."""
        match = _NEXT_LINE.match(self.text, self.end)
        assert match is not None  # the pattern matches the empty string
        self.end = match.end()
        return match[1].partition("#")[0].strip()

    def error(self, message: str) -> ValueError:
        line = self.text.count("\n", 0, self.end) + 1
        return ValueError(f"line {line}: {message}")

    def fields(self, count: int, expected: str) -> list[str]:
        line = self.next()
        fields = line.split(maxsplit=count)
        if len(fields) != count:
            raise self.error(f"expected {expected}, but found {quoted(line) if line else 'the end of the file'}")
        return fields

    def count(self, field: str, what: str) -> int:
        if not _COUNT.fullmatch(field):
            raise self.error(f"{what} must be a whole number from 0 to 10^18, not {quoted(field)}")
        return int(field)

    def number(self, field: str, what: str) -> float:
        if not _NUMBER.fullmatch(field) or not np.isfinite(float(field)):
            raise self.error(f"{what} must be a finite number, not {quoted(field)}")
        return float(field)


class _ConeList(NamedTuple):
    """The cones of a VAR or CON section, in the file's order."""

    kinds: np.ndarray
    sizes: np.ndarray
    signs: np.ndarray  # −1 for L-, and for the dual of an exponential or power cone
    exponents: np.ndarray


class _Coordinates(NamedTuple):
    indices: tuple[np.ndarray, ...]
    values: np.ndarray


def parse_cbf(text: str) -> Problem:
    """Return the problem, with the file's variables as x and its variable cones as further rows."""
    lines = _LineCursor(text)
    _read_version(lines)
    blocks: dict[str, _ConeList] = {}
    tables: dict[str, _Coordinates] = {}
    weights: dict[str, list[list[float]]] = {}
    sign, constant, seen = 1.0, 0.0, {"VER"}
    while keyword := lines.next():
        if keyword in seen:
            raise lines.error(f"{keyword} appears twice")
        seen.add(keyword)
        if keyword == "OBJSENSE":
            sign = _read_sense(lines)
        elif keyword == "OBJBCOORD":
            constant = lines.number(lines.fields(1, "the objective's constant")[0], "the objective's constant")
        elif keyword in ("VAR", "CON"):
            blocks[keyword] = _read_blocks(lines, keyword, weights)
        elif keyword in ("POWCONES", "POW*CONES"):
            weights[keyword] = _read_weights(lines, keyword)
        elif keyword in _TABLE_AXES:
            tables[keyword] = _read_table(lines, keyword, blocks)
        elif keyword in _UNSUPPORTED_SECTIONS:
            refusal = lines.error(f"{_UNSUPPORTED_SECTIONS[keyword]} ({keyword}) are not supported")
            # Some writers emit every section, with a count of 0 for those they do not use.
            if keyword == "CHANGE" or set(lines.next().split()) != {"0"}:
                raise refusal
        else:
            raise lines.error(f"expected a keyword, but found {quoted(keyword)}")
    for keyword in ("OBJSENSE", "VAR"):
        if keyword not in seen:
            raise lines.error(f"the file ends without the section {keyword}")
    return _assemble(blocks, tables, sign, constant)


def _read_version(lines: _LineCursor) -> None:
    first = lines.next()
    if first != "VER":
        found = quoted(first) if first else "nothing"
        raise lines.error(f"found {found} where CBF has VER, and this is not an MPS, LP or MATLAB file either")
    version = lines.count(lines.fields(1, "the version")[0], "the version")
    if not 1 <= version <= NEWEST_VERSION:
        raise lines.error(f"CBF version {version} is not supported, only 1 to {NEWEST_VERSION}")


def _read_sense(lines: _LineCursor) -> float:
    (sense,) = lines.fields(1, "MIN or MAX")
    if sense not in ("MIN", "MAX"):
        raise lines.error(f"expected MIN or MAX, but found {quoted(sense)}")
    return 1.0 if sense == "MIN" else -1.0


def _read_weights(lines: _LineCursor, keyword: str) -> list[list[float]]:
    """Return each vector of weights that a power cone may refer to."""
    header = lines.fields(2, f"the number of vectors of {keyword} and their total length")
    count, total = (lines.count(field, f"each size of {keyword}") for field in header)
    at_header = _LineCursor(lines.text, lines.end)

    def weight() -> float:
        value = lines.number(lines.fields(1, f"a weight of {keyword}")[0], f"a weight of {keyword}")
        if value <= 0:
            raise lines.error(f"a weight of {keyword} must be positive, not {value:g}")
        return value

    lengths = (lines.count(lines.fields(1, f"a length of {keyword}")[0], "a length") for _ in range(count))
    vectors = [[weight() for _ in range(length)] for length in lengths]
    if (listed := sum(map(len, vectors))) != total:
        raise at_header.error(f"{keyword} declares {total} weights, but its vectors have {listed}")
    return vectors


def _read_blocks(lines: _LineCursor, keyword: str, weights: dict[str, list[list[float]]]) -> _ConeList:
    header = lines.fields(2, f"the size and the number of cones of {keyword}")
    total, count = (lines.count(field, f"each size of {keyword}") for field in header)
    at_header = _LineCursor(lines.text, lines.end)
    try:
        check_dimension(max(total, count), keyword, len(lines.text))
    except ValueError as error:
        raise lines.error(str(error)) from None
    cones = [_read_cone(lines, keyword, weights) for _ in range(count)]
    listed = sum(cone[1] for cone in cones)
    if listed != total:
        raise at_header.error(f"{keyword} declares {total} entries, but its cones have {listed}")
    kinds, sizes, signs = np.array([cone[:3] for cone in cones], dtype=np.int64).reshape(-1, 3).T
    return _ConeList(kinds, sizes, signs, np.array([cone[3] for cone in cones]))


def _exponent(lines: _LineCursor, name: re.Match[str], size: int, weights: dict[str, list[list[float]]]) -> float:
    section, index = f"{name[2]}CONES", int(name[1])
    if index >= len(weights.get(section, ())):
        raise lines.error(f"{name[0]} needs a {section} section before it with more than {index} vectors")
    vector = weights[section][index]
    if (len(vector), size) != (2, 3):
        raise lines.error(f"power cones with {len(vector)} weights and size {size} are not supported, only 2 and 3")
    exponent = 1.0 / (1.0 + vector[1] / vector[0])
    if not 0 < exponent < 1:
        raise lines.error(f"the weights of {name[0]} are too far apart: its exponent rounds to {exponent:g}")
    return exponent


def _read_cone(lines: _LineCursor, keyword: str, weights: dict[str, list[list[float]]]) -> tuple[int, int, int, float]:
    name, field = lines.fields(2, f"a cone of {keyword} and its size")
    sign = -1 if name[-1] in "-*" else 1
    if power := _POWER_CONE.fullmatch(name):
        return _POWER, 3, sign, _exponent(lines, power, lines.count(field, "a cone's size"), weights)
    if name not in _KINDS:
        for mark, family in _UNSUPPORTED_CONES.items():
            if mark in name:
                raise lines.error(f"{family} cones ({quoted(name)}) are not supported")
        raise lines.error(f"the cone {quoted(name)} is not supported, only {', '.join(_KINDS)}, @k:POW, @k:POW*")
    size = lines.count(field, "a cone's size")
    smallest = {"Q": 1, "QR": 2}.get(name, 0)
    if size < smallest:
        raise lines.error(f"a {name} cone needs a size of at least {smallest}, not {size}")
    if _KINDS[name] == _EXP and size != 3:
        raise lines.error(f"an {name} cone has size 3, not {size}")
    return _KINDS[name], size, sign, 0.0


def _read_table(lines: _LineCursor, keyword: str, blocks: dict[str, _ConeList]) -> _Coordinates:
    """Read all the entries at once; go through them line by line only to find a fault."""
    axes = _TABLE_AXES[keyword]
    count = lines.count(lines.fields(1, f"the number of entries of {keyword}")[0], f"the length of {keyword}")
    if count == 0:
        return _no_entries(keyword)
    for axis in axes:
        if axis not in blocks:
            raise lines.error(f"{keyword} needs a {axis} section before it")
    shape = tuple(int(blocks[axis].sizes.sum()) for axis in axes)
    following = _NEXT_KEYWORD.search(lines.text, lines.end)
    end = following.start() if following else len(lines.text)
    table = _parse_entries(lines.text[lines.end : end], shape)
    if table is None or len(table.values) != count:
        raise _find_fault(lines, keyword, count, shape)
    order = np.lexsort(table.indices)
    repeated = np.all([np.diff(index[order]) == 0 for index in table.indices], axis=0)
    if repeated.any():
        line = next(islice(iter(lines.next, ""), int(order[1:][repeated].min()), None))
        raise lines.error(f"{keyword} gives the position of {quoted(line)} twice")
    lines.end = end
    return table


def _no_entries(keyword: str) -> _Coordinates:
    return _Coordinates((np.zeros(0, dtype=np.int64),) * len(_TABLE_AXES[keyword]), np.zeros(0))


def _parse_entries(text: str, shape: tuple[int, ...]) -> _Coordinates | None:
    if not _LineCursor(text).next():
        return None
    # Indices are read as floats, because older NumPy truncates "6.5" when asked for an integer.
    try:
        entries = np.loadtxt(BytesIO(text.encode()), ndmin=2, encoding="utf-8")
    except ValueError:
        return None
    indices, values = entries[:, :-1], entries[:, -1]
    if indices.shape[1] != len(shape) or not np.isfinite(values).all():
        return None
    valid = (indices >= 0) & (indices < shape) & (indices == np.floor(indices))
    return _Coordinates(tuple(indices.T.astype(np.int64)), values) if valid.all() else None


def _find_fault(lines: _LineCursor, keyword: str, count: int, shape: tuple[int, ...]) -> ValueError:
    for entry in range(1, count + 1):
        *indices, value = lines.fields(len(shape) + 1, f"entry {entry} of {count} of {keyword}")
        for field, axis, size in zip(indices, _TABLE_AXES[keyword], shape, strict=True):
            if lines.count(field, f"an index of {keyword}") >= size:
                return lines.error(f"index {field} of {keyword} is out of range: {axis} has {size} entries, from 0")
        lines.number(value, f"a value of {keyword}")
    return lines.error(f"{keyword} declares {count} entries, but they are followed by {quoted(lines.next())}")


def _to_own_cones(blocks: _ConeList) -> sp.csr_array:
    """Return the linear map that takes each of the file's cones to one of `Cones`, in the same rows."""
    kinds, sizes, signs, exponents = blocks
    heads, size = np.cumsum(sizes) - sizes, int(sizes.sum())
    factors, sources = np.repeat(np.where(kinds == _NONNEG, signs, 1.0), sizes), np.arange(size)
    is_dual = (kinds == _POWER) & (signs < 0)
    factors[heads[is_dual]], factors[heads[is_dual] + 1] = 1 / exponents[is_dual], 1 / (1 - exponents[is_dual])
    # CBF lists an exponential triple backwards, and (u, v, w) is in the dual cone if (u − v, −u, w) is in the cone.
    exp, dual = heads[kinds == _EXP], heads[(kinds == _EXP) & (signs < 0)]
    sources[exp], sources[exp + 2] = exp + 2, exp
    sources[dual + 1], factors[dual + 1] = dual + 2, -1.0
    minus_v = sp.csr_array((-np.ones(len(dual)), (dual, dual + 1)), shape=(size, size))
    return sp.csr_array((factors, sources, np.arange(size + 1)), shape=(size, size)) + minus_v


def _assemble(blocks: dict[str, _ConeList], tables: dict[str, _Coordinates], sense: float, constant: float) -> Problem:
    sections = [blocks[keyword] for keyword in ("CON", "VAR") if keyword in blocks]
    kinds, sizes, signs, exponents = (np.concatenate(parts) for parts in zip(*sections, strict=True))
    variables = int(blocks["VAR"].sizes.sum())
    constraints = int(sizes.sum()) - variables
    cost, offsets, entries = (tables.get(keyword) or _no_entries(keyword) for keyword in _TABLE_AXES)

    q, b = np.zeros(variables), np.zeros(constraints + variables)
    q[cost.indices] = sense * cost.values
    b[offsets.indices] = offsets.values
    matrix = sp.csr_array((entries.values, entries.indices), shape=(constraints, variables))
    matrix = sp.vstack([matrix, sp.eye_array(variables)], format="csr")

    row_kinds = np.repeat(kinds, sizes)
    rows = np.argsort(row_kinds, kind="stable")[np.count_nonzero(row_kinds == _FREE) :]
    row_map = _to_own_cones(_ConeList(kinds, sizes, signs, exponents))[rows]
    cones = Cones(
        zero=int(sizes[kinds == _ZERO].sum()),
        nonneg=int(sizes[kinds == _NONNEG].sum()),
        soc=sizes[kinds == _SOC],
        rsoc=sizes[kinds == _RSOC],
        exp=int((kinds == _EXP).sum()),
        power=exponents[kinds == _POWER],
    )
    problem = Problem(q, -(row_map @ matrix), row_map @ b, cones)
    report_objective_as(problem, sense, constant)
    return problem
