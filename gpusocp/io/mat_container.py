"""Loading a MATLAB file with SciPy, after checking its structure.

SciPy's compiled reader trusts type codes, counts and sparse indices, so one damaged byte can crash the interpreter or
allocate without bound. It is therefore given only elements that have been unpacked and walked here.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Iterator
from io import BytesIO
from typing import Any

import numpy as np
import scipy.sparse as sp

from .source import check_dimension, inflation_error, quoted

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_VERSION_5 = 0x0100
_INT32, _UINT32, _MATRIX, _COMPRESSED = 5, 6, 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_TEXT_TYPES = {1, 2, 4, 16, 17, 18}
_CELL, _STRUCT, _CHAR, _SPARSE = 1, 2, 4, 5
_DENSE_CLASSES = range(6, 16)
_OBJECT_CLASSES = {3, 16, 17, 18}
_COMPLEX_FLAG = 0x0800
# The supported layouts nest two deep; the limit keeps both this walk and SciPy's off the end of the stack.
MAX_NESTING = 16
MAX_AXES = 32

Element = tuple[int, memoryview]


class _HoldsObject(Exception):
    """A variable holds a function handle or an object. No layout needs one, so it is left unread."""


def is_mat(content: bytes) -> bool:
    return content.startswith(b"MATLAB") or (content[126:128] in _BYTE_ORDERS and b"\0" in content[124:126])


def load_variables(content: bytes, limit: int) -> dict[str, Any]:
    """Return the variables by name; the fields of a struct appear as "K.q". Unpacking stops at `limit` bytes."""
    from scipy.io import loadmat  # deferred: it adds to the import time of the package

    order = _BYTE_ORDERS.get(content[126:128])
    if order is None:
        raise ValueError("the MATLAB header is truncated or corrupt")
    if struct.unpack_from(order + "H", content, 124)[0] != _VERSION_5:
        raise ValueError("MATLAB 7.3 (HDF5) files are not supported; save the problem with the option -v7")
    plain = BytesIO()
    plain.write(content[:_HEADER_BYTES])
    for number, body in enumerate(_unpacked_variables(memoryview(content)[_HEADER_BYTES:], order, limit), start=1):
        try:
            _check_matrix(body, order, f"variable {number}", depth=0)
        except _HoldsObject:
            continue
        plain.write(struct.pack(order + "II", _MATRIX, len(body)))
        plain.write(body)
    content_bytes = plain.tell()
    try:
        loaded = loadmat(plain, spmatrix=False)
    except Exception as error:  # SciPy has no one exception for a damaged file
        raise ValueError(f"the MATLAB data is corrupt ({error})") from None
    variables = dict(_with_fields(loaded))
    for name, value in variables.items():
        if sp.issparse(value):
            _check_sparse(value, name, content_bytes)
            # SciPy keeps the file's byte order, which its own sparse operations refuse.
            value.data = value.data.astype(value.dtype.newbyteorder("="), copy=False)
    return variables


def _elements(data: memoryview, order: str, where: str) -> Iterator[Element]:
    position = 0
    while position < len(data):
        if position + 8 > len(data):
            raise ValueError(f"{where} is truncated")
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # up to four bytes are stored inside the tag
            kind, size, start, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            start = position + 8
            end = start + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(data)):
            raise ValueError(f"{where} is truncated: an element claims {size} bytes, and {len(data) - start} remain")
        yield kind, data[start : start + size]
        position = end


def _unpacked_variables(data: memoryview, order: str, limit: int) -> Iterator[memoryview]:
    unpacked = 0
    for number, (kind, body) in enumerate(_elements(data, order, "the file"), start=1):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            try:
                inner = stream.decompress(body, limit - unpacked + 1)
            except zlib.error as error:
                raise ValueError(f"variable {number} is corrupt ({error})") from None
            unpacked += len(inner)
            if unpacked > limit:
                raise inflation_error(limit)
            kind, body = next(_elements(memoryview(inner), order, f"variable {number}"), (0, body))
        if kind != _MATRIX or not body:
            raise ValueError(f"variable {number} is corrupt: it is not an array")
        yield body


def _check_matrix(body: memoryview, order: str, where: str, depth: int) -> None:
    """Check that an array has exactly the elements that SciPy will read for its class and shape."""
    if not body:
        return  # an unset field
    if depth > MAX_NESTING:
        raise ValueError(f"{where} is nested more than {MAX_NESTING} deep")
    parts = _elements(body, order, where)

    def take(kinds: set[int], what: str) -> memoryview:
        kind, data = next(parts, (0, body))
        if kind not in kinds:
            raise ValueError(f"{where} is corrupt: expected {what}")
        return data

    def integers(what: str, fewest: int, most: int) -> tuple[int, ...]:
        data = take({_INT32, _UINT32}, what)
        if len(data) % 4 or not fewest <= len(data) // 4 <= most:
            raise ValueError(f"{where} is corrupt: expected {what}")
        return struct.unpack(f"{order}{len(data) // 4}I", data)

    flags, _ = integers("array flags", 2, 2)
    array_class = flags & 0xFF
    if array_class in _OBJECT_CLASSES:
        raise _HoldsObject
    shape = integers("a shape", 2, MAX_AXES)
    if name := bytes(take(_TEXT_TYPES, "a name")):
        where = f"variable {quoted(name.decode('latin-1'))}"
    if array_class != _SPARSE:
        check_dimension(max(math.prod(shape), *shape), where, len(body))

    if array_class in (_CELL, _STRUCT):
        children = math.prod(shape)
        if array_class == _STRUCT:
            (width,) = integers("the width of the field names", 1, 1)
            children *= len(take(_TEXT_TYPES, "field names")) // max(width, 1)
        for _ in range(children):
            _check_matrix(take({_MATRIX}, "a field or cell"), order, where, depth + 1)
    elif array_class == _CHAR:
        take(_TEXT_TYPES, "text")
    elif array_class == _SPARSE or array_class in _DENSE_CLASSES:
        for _ in range((3 if array_class == _SPARSE else 1) + bool(flags & _COMPLEX_FLAG)):
            take(_NUMBER_TYPES, "numbers")
    else:
        raise ValueError(f"{where} is corrupt: it has the unknown class {array_class}")
    if next(parts, None):
        raise ValueError(f"{where} is corrupt: it holds more than its shape allows")


def _with_fields(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if name.startswith("__"):
            continue
        yield prefix + name, value
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            yield from _with_fields({field: value[field].item() for field in value.dtype.names}, f"{prefix}{name}.")


def _check_sparse(matrix: sp.csc_array, name: str, content_bytes: int) -> None:
    check_dimension(max(matrix.shape), f"variable {quoted(name)}", content_bytes)
    rows = matrix.indices
    if (matrix.indptr[1:] < matrix.indptr[:-1]).any() or ((rows < 0) | (rows >= matrix.shape[0])).any():
        raise ValueError(f"variable {quoted(name)} is corrupt: its sparse indices are out of range")
