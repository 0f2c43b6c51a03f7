"""Reading the sections of a file in the Conic Benchmark Format (CBF), for `gpusocp.read`.

The file minimises or maximises c'x + c₀ with x in one product of cones and Ax + b in another. It is a sequence of
sections, each a keyword on a line of its own and then its data. In these examples a slash stands for a line break.

    VER / 3                         the version, which comes first
    OBJSENSE / MAX                  or MIN
    POWCONES / 1 2 / 2 / 1 / 3      1 vector of weights, with 2 weights in all; a vector of length 2: (1, 3)
    VAR / 4 2 / Q 3 / L+ 1          x has 4 entries in 2 cones; then the name and the size of each cone
    CON / 1 1 / L= 1                the same for Ax + b
    OBJACOORD / 2 / 1 3.0 / 2 4.0   c has 2 nonzeros; then the index and the value of each
    OBJBCOORD / 0.5                 c₀
    ACOORD / 1 / 0 0 1.0            A has 1 nonzero; then its row, column and value
    BCOORD / 1 / 0 -1.0             the same for b

Indices count from 0. The cones are F (free), L= (zero), L+ and L- (nonnegative and nonpositive), Q and QR (second-order
and rotated), EXP, and @k:POW, the power cone with vector k of POWCONES. A star marks a dual cone: EXP*, and @k:POW*,
which refers to a section POW*CONES.

The functions here take `lines`, a cursor that has just read the section's keyword, and leave it at the section's end.
`lines.error` makes a `ValueError` that names the current line. `lines.next_line` skips blank lines and comments, and
returns "" at the end of the file. `next_fields` and `next_field` split the next line at white space, `as_count`
converts a field to a whole number ≥ 0, and `as_number` and `next_number` give a finite float. These five raise such an
error on anything else, and their last argument says in it what was expected.
"""

from __future__ import annotations

import re
from io import BytesIO
from typing import NamedTuple

import numpy as np

from ...problem import Problem
from ..source import check_dimension, quoted
from .conversion import EXP, FREE, NONNEG, POWER, RSOC, SOC, ZERO, ConeList, SparseEntries, build_problem
from .lines import LineCursor

NEWEST_VERSION = 4
_CONE_KINDS = {"F": FREE, "L=": ZERO, "L+": NONNEG, "L-": NONNEG, "Q": SOC, "QR": RSOC, "EXP": EXP, "EXP*": EXP}
_MIN_CONE_SIZES = {"Q": 1, "QR": 2}
_POWER_CONE = re.compile(r"@(?P<vector>[0-9]{1,18}):(?P<family>POW\*?)")
_UNSUPPORTED_CONES = {"SVECPSD": "semidefinite", "GMEAN": "geometric mean"}
_UNSUPPORTED_SECTIONS = {
    "INT": "integer variables",
    "CHANGE": "sequences of problems",
    **dict.fromkeys(("PSDVAR", "OBJFCOORD", "FCOORD"), "semidefinite variables"),
    **dict.fromkeys(("PSDCON", "HCOORD", "DCOORD"), "semidefinite constraints"),
}
# For each section of nonzeros, the section that gives the length of each of its axes.
_AXES = {"OBJACOORD": ("VAR",), "BCOORD": ("CON",), "ACOORD": ("CON", "VAR")}
_NEXT_KEYWORD = re.compile(r"\n[^\S\n]*+[A-Z]")

# The vectors of weights under the keywords "POWCONES" and "POW*CONES", as far as those sections have been read.
PowerWeights = dict[str, list[list[float]]]


class _Cone(NamedTuple):
    """One cone. `sign` is −1 for L- and for a dual cone, and otherwise 1. `exponent` is a power cone's α."""

    kind: int
    size: int
    sign: int
    exponent: float = 0.0


def parse_cbf(text: str) -> Problem:
    """Return the problem in a CBF text, with the file's variables as x and their cones as further rows.

    The sections are collected by keyword, and `build_problem` rewrites them in the solver's form. A section must follow
    those that it refers to: VAR and CON the weights of their power cones, and nonzeros the VAR and CON that they index.
    """
    lines = LineCursor(text)
    _read_version(lines)
    cone_lists: dict[str, ConeList] = {}
    entries: dict[str, SparseEntries] = {}
    power_weights: PowerWeights = {}
    objective_sign = 1.0
    constant = 0.0
    seen = {"VER"}
    while keyword := lines.next_line():
        if keyword in seen:
            raise lines.error(f"{keyword} appears twice")
        seen.add(keyword)
        if keyword == "OBJSENSE":
            objective_sign = _read_objective_sign(lines)
        elif keyword == "OBJBCOORD":
            constant = lines.next_number("the objective's constant")
        elif keyword in ("VAR", "CON"):
            cone_lists[keyword] = _read_cone_list(lines, keyword, power_weights)
        elif keyword in ("POWCONES", "POW*CONES"):
            power_weights[keyword] = _read_power_weights(lines, keyword)
        elif keyword in _AXES:
            entries[keyword] = _read_entries(lines, keyword, cone_lists)
        elif keyword in _UNSUPPORTED_SECTIONS:
            _skip_unsupported_section(lines, keyword)
        else:
            raise lines.error(f"expected a keyword, but found {quoted(keyword)}")
    for keyword in ("OBJSENSE", "VAR"):
        if keyword not in seen:
            raise lines.error(f"the file ends without the section {keyword}")
    return build_problem(cone_lists, entries, objective_sign, constant)


def _read_version(lines: LineCursor) -> None:
    """Read the keyword VER and the version. CBF is the last format that is tried, so the error names the others too."""
    first_line = lines.next_line()
    if first_line != "VER":
        found = quoted(first_line) if first_line else "nothing"
        raise lines.error(f"found {found} where CBF has VER, and this is not an MPS, LP or MATLAB file either")
    version = lines.as_count(lines.next_field("the version"), "the version")
    if not 1 <= version <= NEWEST_VERSION:
        raise lines.error(f"CBF version {version} is not supported, only 1 to {NEWEST_VERSION}")


def _read_objective_sign(lines: LineCursor) -> float:
    """Return 1 for MIN and −1 for MAX."""
    sense = lines.next_field("MIN or MAX")
    if sense not in ("MIN", "MAX"):
        raise lines.error(f"expected MIN or MAX, but found {quoted(sense)}")
    return 1.0 if sense == "MIN" else -1.0


def _skip_unsupported_section(lines: LineCursor, keyword: str) -> None:
    """Raise `ValueError` unless the section is empty. Some programs write every section, with counts of 0 if unused."""
    at_keyword = lines.copy()
    # CHANGE has no counts, so it is never empty.
    if keyword == "CHANGE" or set(lines.next_line().split()) != {"0"}:
        raise at_keyword.error(f"{_UNSUPPORTED_SECTIONS[keyword]} ({keyword}) are not supported")


def _read_power_weights(lines: LineCursor, keyword: str) -> list[list[float]]:
    """Read a POWCONES or POW*CONES section, and return its vectors of positive weights."""
    header = lines.next_fields(2, f"the number of vectors of {keyword} and their total length")
    n_vectors, declared_weights = (lines.as_count(field, f"each size of {keyword}") for field in header)
    at_header = lines.copy()
    vectors = []
    for _ in range(n_vectors):
        length = lines.as_count(lines.next_field(f"a length of {keyword}"), "a length")
        vector = []
        for _ in range(length):
            weight = lines.next_number(f"a weight of {keyword}")
            if weight <= 0:
                raise lines.error(f"a weight of {keyword} must be positive, not {weight:g}")
            vector.append(weight)
        vectors.append(vector)
    listed_weights = sum(map(len, vectors))
    if listed_weights != declared_weights:
        raise at_header.error(f"{keyword} declares {declared_weights} weights, but its vectors have {listed_weights}")
    return vectors


def _read_cone_list(lines: LineCursor, keyword: str, power_weights: PowerWeights) -> ConeList:
    """Read a VAR or CON section, and return the kinds, sizes, signs and exponents of its cones as four arrays."""
    header = lines.next_fields(2, f"the size and the number of cones of {keyword}")
    declared_size, n_cones = (lines.as_count(field, f"each size of {keyword}") for field in header)
    at_header = lines.copy()
    try:
        # A short file must not be able to declare a size that would fill the memory.
        check_dimension(max(declared_size, n_cones), keyword, len(lines.text))
    except ValueError as error:
        raise lines.error(str(error)) from None
    cones = [_read_cone(lines, keyword, power_weights) for _ in range(n_cones)]
    listed_size = sum(cone.size for cone in cones)
    if listed_size != declared_size:
        raise at_header.error(f"{keyword} declares {declared_size} entries, but its cones have {listed_size}")
    return ConeList(
        kinds=np.array([cone.kind for cone in cones], dtype=np.int64),
        sizes=np.array([cone.size for cone in cones], dtype=np.int64),
        signs=np.array([cone.sign for cone in cones], dtype=np.int64),
        exponents=np.array([cone.exponent for cone in cones]),
    )


def _read_cone(lines: LineCursor, keyword: str, power_weights: PowerWeights) -> _Cone:
    """Read one line of a VAR or CON section, such as "Q 3" or "@0:POW 3". `keyword` names the section in errors."""
    name, size_field = lines.next_fields(2, f"a cone of {keyword} and its size")
    power_name = _POWER_CONE.fullmatch(name)
    if power_name is None and name not in _CONE_KINDS:
        for marker, family in _UNSUPPORTED_CONES.items():
            if marker in name:
                raise lines.error(f"{family} cones ({quoted(name)}) are not supported")
        raise lines.error(f"the cone {quoted(name)} is not supported, only {', '.join(_CONE_KINDS)}, @k:POW, @k:POW*")
    size = lines.as_count(size_field, "a cone's size")
    sign = -1 if name.endswith(("-", "*")) else 1
    if power_name is not None:
        return _Cone(POWER, size, sign, exponent=_power_exponent(lines, power_name, size, power_weights))
    # A Q cone needs its head, and a QR cone its two. The linear kinds may be empty.
    min_size = _MIN_CONE_SIZES.get(name, 0)
    if size < min_size:
        raise lines.error(f"a {name} cone needs a size of at least {min_size}, not {size}")
    if _CONE_KINDS[name] == EXP and size != 3:
        raise lines.error(f"an {name} cone has size 3, not {size}")
    return _Cone(_CONE_KINDS[name], size, sign)


def _power_exponent(lines: LineCursor, name: re.Match[str], size: int, power_weights: PowerWeights) -> float:
    """Return α = w₀/(w₀ + w₁) for the cone x₀^α·x₁^(1−α) ≥ |x₂| whose `name`, "@k:POW", refers to the weights (w₀, w₁).

    CBF also has power cones with more weights or more entries, which are refused.
    """
    section = f"{name['family']}CONES"
    index = int(name["vector"])
    if index >= len(power_weights.get(section, ())):
        raise lines.error(f"{name.group()} needs a {section} section before it with more than {index} vectors")
    weights = power_weights[section][index]
    if len(weights) != 2 or size != 3:
        raise lines.error(f"power cones with {len(weights)} weights and size {size} are not supported, only 2 and 3")
    # In this form the sum of two huge weights cannot overflow.
    exponent = 1.0 / (1.0 + weights[1] / weights[0])
    if not 0 < exponent < 1:
        raise lines.error(f"the weights of {name.group()} are too far apart: its exponent rounds to {exponent:g}")
    return exponent


def _read_entries(lines: LineCursor, keyword: str, cone_lists: dict[str, ConeList]) -> SparseEntries:
    """Read the nonzeros of an OBJACOORD, ACOORD or BCOORD section. `cone_lists` has the VAR and CON sections so far.

    These sections make up most of a file, so NumPy converts everything up to the next keyword at once. Only if that
    fails are the lines read one by one, to find the fault.
    """
    axes = _AXES[keyword]
    n_entries = lines.as_count(lines.next_field(f"the number of entries of {keyword}"), f"the length of {keyword}")
    # An empty section indexes nothing, so it is accepted even without the VAR or CON that it would refer to.
    if n_entries == 0:
        return SparseEntries.empty(len(axes))
    for axis in axes:
        if axis not in cone_lists:
            raise lines.error(f"{keyword} needs a {axis} section before it")
    shape = tuple(int(cone_lists[axis].sizes.sum()) for axis in axes)
    # Keywords are in capitals and no entry starts with one, so the next such line ends the section.
    next_keyword = _NEXT_KEYWORD.search(lines.text, lines.position)
    section_end = next_keyword.start() if next_keyword else len(lines.text)
    entries = _parse_entries(lines.text[lines.position : section_end], shape)
    if entries is None or len(entries.values) != n_entries:
        raise _find_bad_entry(lines, keyword, n_entries, shape)
    _refuse_repeated_positions(lines, keyword, entries)
    lines.position = section_end
    return entries


def _parse_entries(text: str, shape: tuple[int, ...]) -> SparseEntries | None:
    """Return the entries in lines of one index per axis and a value, or None if there are none or any is invalid.

    `shape` is that of the vector or matrix. An index must be a whole number within it, and a value must be finite.
    """
    # `loadtxt` would warn about a text that has only blank lines and comments.
    if not LineCursor(text).next_line():
        return None
    # The indices are read as floats, because older versions of NumPy truncate "6.5" when asked for an integer.
    try:
        table = np.loadtxt(BytesIO(text.encode()), ndmin=2, encoding="utf-8")
    except ValueError:
        return None
    indices = table[:, :-1]
    values = table[:, -1]
    if indices.shape[1] != len(shape) or not np.isfinite(values).all():
        return None
    is_valid_index = (indices >= 0) & (indices < shape) & (indices == np.floor(indices))
    if not is_valid_index.all():
        return None
    return SparseEntries(tuple(indices.T.astype(np.int64)), values)


def _refuse_repeated_positions(lines: LineCursor, keyword: str, entries: SparseEntries) -> None:
    """Raise `ValueError` at the first entry whose position was given before. `lines` stands before the first entry."""
    # The sort is stable, so among entries with one position the earliest comes first and the repeats follow it.
    order = np.lexsort(entries.indices)
    equals_previous = np.all([np.diff(indices[order]) == 0 for indices in entries.indices], axis=0)
    if not equals_previous.any():
        return
    first_repeat = int(order[1:][equals_previous].min())
    for _ in range(first_repeat):
        lines.next_line()
    repeated_line = lines.next_line()
    raise lines.error(f"{keyword} gives the position of {quoted(repeated_line)} twice")


def _find_bad_entry(lines: LineCursor, keyword: str, n_entries: int, shape: tuple[int, ...]) -> ValueError:
    """Read a section of nonzeros that is known to be faulty line by line, and return or raise the first fault's error.

    `lines` stands before the first entry. If all the declared entries are valid, the fault is what follows them.
    `n_entries` is their declared number, and `shape` is that of the vector or matrix.
    """
    for entry in range(1, n_entries + 1):
        *index_fields, value_field = lines.next_fields(len(shape) + 1, f"entry {entry} of {n_entries} of {keyword}")
        for field, axis, size in zip(index_fields, _AXES[keyword], shape, strict=True):
            if lines.as_count(field, f"an index of {keyword}") >= size:
                return lines.error(f"index {field} of {keyword} is out of range: {axis} has {size} entries, from 0")
        lines.as_number(value_field, f"a value of {keyword}")
    extra_line = lines.next_line()
    return lines.error(f"{keyword} declares {n_entries} entries, but they are followed by {quoted(extra_line)}")
