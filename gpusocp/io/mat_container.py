"""Loading the variables of a MATLAB file with SciPy, after checking its structure.

SciPy's compiled reader trusts type codes, counts and sparse indices, so one damaged byte can crash the interpreter or
allocate without bound. It is therefore given only variables that have been unpacked and checked here.

The format is "level 5", which MATLAB writes up to its option -v7. A header of 128 bytes ends with a version and with
"IM" or "MI", which shows the byte order. *Elements* follow. Each is a tag (a type and a size in bytes, 32 bits each)
and then its data, padded to a multiple of 8 bytes. A variable is an element of type matrix, or a compressed element
that unpacks to one. The data of a matrix is again a sequence of elements: its flags and class, its shape, its name, and

    for a dense array       the values, and the imaginary parts if it is complex
    for a sparse array      the row indices, the column pointers, and then the same
    for text                the characters
    for a cell array        a matrix for each cell
    for a struct array      the width of a field name, all the names, and a matrix for each field of each struct

In the code, `byte_order` is "<" or ">" as `struct` takes it, and `where` names the variable for an error message.
`check_dimension(size, where, n_bytes)` raises `ValueError` for a size above both a million and `n_bytes`, since data of
that length cannot plausibly need more.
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

from .source import check_dimension, quoted, unpacked_size_error

_HEADER_BYTES = 128
_VERSION_FIELD = slice(124, 126)
_BYTE_ORDER_FIELD = slice(126, 128)
_BYTE_ORDERS = {b"IM": "<", b"MI": ">"}
_LEVEL_5 = 0x0100
_TAG_BYTES = 8

# The types of elements.
_INT32 = 5
_UINT32 = 6
_MATRIX = 14
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}  # integers of 8 to 64 bits, single and double
_TEXT_TYPES = {1, 2, 4, 16, 17, 18}  # int8, uint8, uint16, UTF-8, UTF-16 and UTF-32

# The classes of arrays, which are the lowest byte of a matrix's flags.
_CELL = 1
_STRUCT = 2
_CHAR = 4
_SPARSE = 5
_DENSE_CLASSES = range(6, 16)
_OBJECT_CLASSES = {3, 16, 17, 18}  # objects, function handles and other opaque values
_COMPLEX_FLAG = 0x0800

# Problem files nest two deep. The limit keeps both the recursion here and SciPy's from overflowing the stack.
MAX_NESTING = 16
MAX_AXES = 32


class _HoldsObject(Exception):
    """A variable holds a function handle or an object. No problem or table needs one, so the variable is skipped."""


def is_mat(content: bytes) -> bool:
    """Return whether the bytes start like a MATLAB file. The header's text is free, so its last fields count too."""
    if content.startswith(b"MATLAB"):
        return True
    return content[_BYTE_ORDER_FIELD] in _BYTE_ORDERS and b"\0" in content[_VERSION_FIELD]


def load_variables(content: bytes, limit: int) -> dict[str, Any]:
    """Return the variables of a MATLAB file by name. The fields of a struct also appear by themselves, as "K.q" does.

    A damaged file raises `ValueError`, and so do compressed variables that expand to more than `limit` bytes in all.
    """
    from scipy.io import loadmat  # Importing this at the top would slow down `import gpusocp`.

    checked_file = _checked_copy(content, limit)
    checked_bytes = checked_file.tell()  # the length of the uncompressed file
    try:
        # `loadmat` rewinds the file itself. `spmatrix=False` makes it return sparse arrays, in CSC form.
        loaded = loadmat(checked_file, spmatrix=False)
    except Exception as error:  # SciPy has no single exception for a damaged file.
        raise ValueError(f"the MATLAB data is corrupt ({error})") from None
    variables = dict(_with_struct_fields(loaded))
    # A sparse matrix within a cell array or an array of several structs is not reached. No reader looks into those.
    for name, value in variables.items():
        if sp.issparse(value):
            _check_sparse(value, name, checked_bytes)
            # SciPy keeps the file's byte order, which its own sparse operations refuse.
            value.data = value.data.astype(value.dtype.newbyteorder("="), copy=False)
    return variables


def _checked_copy(content: bytes, limit: int) -> BytesIO:
    """Return an uncompressed MATLAB file, positioned at its end, with each variable checked and objects left out.

    The compressed variables of `content` may expand to `limit` bytes in all.
    """
    byte_order = _BYTE_ORDERS.get(content[_BYTE_ORDER_FIELD])
    if byte_order is None:
        raise ValueError("the MATLAB header is truncated or corrupt")
    (version,) = struct.unpack(byte_order + "H", content[_VERSION_FIELD])
    # The only other version with such a header is 7.3.
    if version != _LEVEL_5:
        raise ValueError("MATLAB 7.3 (HDF5) files are not supported; save the problem with the option -v7")
    copy = BytesIO()
    copy.write(content[:_HEADER_BYTES])
    matrices = _unpacked_variables(memoryview(content)[_HEADER_BYTES:], byte_order, limit)
    for number, matrix in enumerate(matrices, start=1):
        try:
            _check_matrix(matrix, byte_order, f"variable {number}", depth=0)
        except _HoldsObject:
            continue
        copy.write(struct.pack(byte_order + "II", _MATRIX, len(matrix)))
        copy.write(matrix)
    return copy


def _elements(data: memoryview, byte_order: str, where: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the data of each element in a sequence. One that runs past the end raises `ValueError`."""
    position = 0
    while position < len(data):
        if position + _TAG_BYTES > len(data):
            raise ValueError(f"{where} is truncated")
        first_word, second_word = struct.unpack_from(byte_order + "II", data, position)
        if first_word >> 16:
            # In the short form, the first word holds both size and type, and the second holds up to 4 bytes of data.
            element_type = first_word & 0xFFFF
            size = first_word >> 16
            start = position + 4
            end = position + _TAG_BYTES
        else:
            element_type = first_word
            size = second_word
            start = position + _TAG_BYTES
            padding = 0 if element_type == _COMPRESSED else -size % 8
            end = start + size + padding
        # `end` refuses a short form that claims over 4 bytes. The padding of the last element may be missing.
        if start + size > min(end, len(data)):
            raise ValueError(f"{where} is truncated: an element claims {size} bytes, and {len(data) - start} remain")
        yield element_type, data[start : start + size]
        position = end


def _unpacked_variables(data: memoryview, byte_order: str, limit: int) -> Iterator[memoryview]:
    """Yield the data of each variable's matrix, given the file after its header. At most `limit` bytes are unpacked."""
    unpacked_bytes = 0
    for number, (element_type, element) in enumerate(_elements(data, byte_order, "the file"), start=1):
        where = f"variable {number}"
        if element_type == _COMPRESSED:
            try:
                # One byte more than is allowed shows that the limit is exceeded, without unpacking the rest.
                unpacked = zlib.decompressobj().decompress(element, limit - unpacked_bytes + 1)
            except zlib.error as error:
                raise ValueError(f"{where} is corrupt ({error})") from None
            unpacked_bytes += len(unpacked)
            if unpacked_bytes > limit:
                raise unpacked_size_error(limit)
            # If nothing was unpacked, the type stays "compressed" and fails the test below.
            element_type, element = next(_elements(memoryview(unpacked), byte_order, where), (element_type, element))
        if element_type != _MATRIX or not element:
            raise ValueError(f"{where} is corrupt: it is not an array")
        yield element


class _MatrixReader:
    """Takes the elements of one matrix in order. `what` names the expected element for the error if it is not there.

    Attributes:
        where: the variable's description in errors, which the caller improves once it has read the name.
    """

    def __init__(self, matrix: memoryview, byte_order: str, where: str) -> None:
        self._elements = _elements(matrix, byte_order, where)
        self._byte_order = byte_order
        self.where = where

    def corrupt(self, reason: str) -> ValueError:
        return ValueError(f"{self.where} is corrupt: {reason}")

    def take(self, allowed_types: set[int], what: str) -> memoryview:
        """Return the data of the next element, which must have one of these types."""
        element = next(self._elements, None)
        if element is None or element[0] not in allowed_types:
            raise self.corrupt(f"expected {what}")
        return element[1]

    def take_integers(self, what: str, fewest: int, most: int) -> tuple[int, ...]:
        """Return the 32-bit integers of the next element. They are read as unsigned, so a negative one becomes huge."""
        data = self.take({_INT32, _UINT32}, what)
        count, remainder = divmod(len(data), 4)
        if remainder or not fewest <= count <= most:
            raise self.corrupt(f"expected {what}")
        return struct.unpack(f"{self._byte_order}{count}I", data)

    def check_finished(self) -> None:
        if next(self._elements, None):
            raise self.corrupt("it holds more than its shape allows")


def _check_matrix(matrix: memoryview, byte_order: str, where: str, depth: int) -> None:
    """Raise `ValueError` unless a matrix has exactly the elements that SciPy will read for its class and shape.

    `depth` counts the cells and structs around it. An object anywhere inside raises `_HoldsObject`.
    """
    if not matrix:
        # A field or a cell that was never set has no elements at all.
        return
    if depth > MAX_NESTING:
        raise ValueError(f"{where} is nested more than {MAX_NESTING} deep")
    reader = _MatrixReader(matrix, byte_order, where)
    # The second integer is the capacity of a sparse array.
    flags, _ = reader.take_integers("array flags", fewest=2, most=2)
    array_class = flags & 0xFF
    if array_class in _OBJECT_CLASSES:
        raise _HoldsObject
    shape = reader.take_integers("a shape", fewest=2, most=MAX_AXES)
    name = bytes(reader.take(_TEXT_TYPES, "a name"))
    if name:
        reader.where = f"variable {quoted(name.decode('latin-1'))}"
    # A sparse array may rightly have far more entries than bytes. `_check_sparse` bounds its shape after loading.
    if array_class != _SPARSE:
        # Each axis is bounded too, since an axis of length 0 would hide a huge one in the product.
        check_dimension(max(math.prod(shape), *shape), reader.where, len(matrix))

    if array_class in (_CELL, _STRUCT):
        n_children = math.prod(shape)
        if array_class == _STRUCT:
            (name_width,) = reader.take_integers("the width of the field names", fewest=1, most=1)
            # Each name is padded to `name_width` bytes. A width of 0 must not raise `ZeroDivisionError`.
            n_fields = len(reader.take(_TEXT_TYPES, "field names")) // max(name_width, 1)
            n_children *= n_fields
        for _ in range(n_children):
            _check_matrix(reader.take({_MATRIX}, "a field or cell"), byte_order, reader.where, depth + 1)
    elif array_class == _CHAR:
        reader.take(_TEXT_TYPES, "text")
    elif array_class == _SPARSE or array_class in _DENSE_CLASSES:
        # A sparse array has its row indices and column pointers before its values.
        n_vectors = 3 if array_class == _SPARSE else 1
        if flags & _COMPLEX_FLAG:
            n_vectors += 1
        for _ in range(n_vectors):
            reader.take(_NUMBER_TYPES, "numbers")
    else:
        raise reader.corrupt(f"it has the unknown class {array_class}")
    reader.check_finished()


def _with_struct_fields(values: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each (name, value), and after a single struct also its fields, recursively, with names such as "K.q"."""
    for name, value in values.items():
        # SciPy adds entries of its own, such as "__header__".
        if name.startswith("__"):
            continue
        yield prefix + name, value
        is_single_struct = isinstance(value, np.ndarray) and value.dtype.names and value.size == 1
        if is_single_struct:
            fields = {field: value[field].item() for field in value.dtype.names}
            yield from _with_struct_fields(fields, f"{prefix}{name}.")


def _check_sparse(matrix: sp.csc_array, name: str, file_bytes: int) -> None:
    """Raise `ValueError` if a sparse matrix is too large for its file, or has indices that SciPy must not follow."""
    where = f"variable {quoted(name)}"
    check_dimension(max(matrix.shape), where, file_bytes)
    has_falling_pointers = (matrix.indptr[1:] < matrix.indptr[:-1]).any()
    if has_falling_pointers or ((matrix.indices < 0) | (matrix.indices >= matrix.shape[0])).any():
        raise ValueError(f"{where} is corrupt: its sparse indices are out of range")
