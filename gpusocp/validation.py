"""Turning the caller's arrays into checked float64 data on the host, without changing them.

`Problem`, the batches and the models call these functions. Throughout, `name` is what an error message calls the
argument. Data of the wrong kind raises `TypeError`, and a wrong shape or value raises `ValueError`. An *operator* is a
`LinearOperator`, of which only products are known.

`to_host` makes a NumPy array of any array-like, and downloads it if need be. `read_only` returns a view of the same
entries that cannot be written to.
"""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import scipy.sparse as sp

from .backends import HostArray, on_device, read_only, to_host, to_host_or_device

# A product such as FKF' is symmetric only to rounding, and it may have been built in float32 whatever its type is now.
# This fraction of the largest entry is about a thousand such roundings. Only the symmetric part enters x'Px.
ASYMMETRY = 1.2e-4
# Symmetrising a matrix that holds only one triangle would halve its off-diagonal entries. So they count as rounding
# only if they are this small beside their diagonal entries...
TRIANGLE_TOL_OF_DIAGONAL = 1e-6
# ...or this small beside the largest entry.
TRIANGLE_TOL_OF_LARGEST = 2e-13
# An operator cannot be made symmetric, so it is held to its own precision: the square root of this many roundings.
OPERATOR_ROUNDINGS = 1e3
# A square tile of this order stays in cache while it is read by columns.
TILE = 128
# An error names at most this many columns, so that it still fits on a screen.
NAMED_COLUMNS = 50
# NumPy's codes for the kinds of real number: bool, signed and unsigned integer, and float.
_REAL_KINDS = "biuf"


def is_operator(value: Any) -> bool:
    """Whether this is a SciPy or cupyx `LinearOperator`, or acts like one."""
    return hasattr(value, "matvec") and hasattr(value, "shape")


def check_frame_columns(frame: Any, name: str) -> None:
    """Raise a `TypeError` that names the columns of a pandas data frame which do not hold real numbers."""
    others = [f"{label!r} ({dtype})" for label, dtype in frame.dtypes.items() if dtype.kind not in _REAL_KINDS]
    if others:
        more = f" and {len(others) - NAMED_COLUMNS} more" if len(others) > NAMED_COLUMNS else ""
        raise TypeError(
            f"{name} must hold real numbers, but these columns do not: {', '.join(others[:NAMED_COLUMNS])}{more}; "
            f"encode them, or leave them out with {name}.select_dtypes(['number', 'bool'])"
        )


def checked_host_array(value: Any, name: str) -> Any:
    """Return an array-like as a NumPy array of real numbers, or a SciPy sparse matrix as it is.

    The shape and the finiteness are not checked, and the type is not yet float64. The result may be the caller's own.
    """
    is_data_frame = hasattr(value, "iloc") and value.ndim == 2
    if is_data_frame:
        check_frame_columns(value, name)
        # Columns of different types, or of pandas' own nullable ones, would otherwise become an array of objects. A
        # missing value becomes NaN, which the check of finiteness reports later.
        if len(set(value.dtypes)) > 1 or not all(isinstance(dtype, np.dtype) for dtype in value.dtypes):
            value = value.to_numpy(np.float64, na_value=np.nan)
    # The conversion would drop the mask, and use whatever values lie under it.
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    try:
        data = value if sp.issparse(value) else to_host(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if data.dtype.kind not in _REAL_KINDS:
        raise TypeError(f"{name} must hold real numbers, not {data.dtype} (got a {type(value).__name__})")
    return data


def _not_finite(name: str, value: float, position: object) -> ValueError:
    return ValueError(f"{name} must be finite, but has {'NaN' if np.isnan(value) else value} at position {position}")


def as_vector(value: Any, name: str, size: int | None = None, allow_infinite: bool = False) -> HostArray:
    """Return a new float64 array of shape (size,), or of any length if `size` is None.

    A single row or column, dense or sparse, counts as a vector. NaN is refused, and so is ±inf unless `allow_infinite`.
    """
    data = checked_host_array(value, name)
    if sum(length != 1 for length in data.shape) > 1:
        raise ValueError(f"{name} must be a vector, but has shape {data.shape}")
    if sp.issparse(data):
        # Going through `_as_csr` checks the format and sums duplicates safely. It refuses ±inf in any case.
        as_2d = data.reshape(1, -1) if data.ndim == 1 else data
        data = _as_csr(as_2d, name).toarray()
    vector = np.array(data, dtype=np.float64).reshape(-1)
    if size is not None and len(vector) != size:
        raise ValueError(f"{name} must have {size} entries, but has {len(vector)}")
    is_invalid = np.isnan(vector) if allow_infinite else ~np.isfinite(vector)
    if is_invalid.any():
        position = int(is_invalid.argmax())
        raise _not_finite(name, vector[position], position)
    return vector


def as_matrix(value: Any, name: str) -> Any:
    """Return a dense array, a new CSR array with sorted and distinct entries, or the operator that was given.

    A dense array is the caller's own if that is contiguous float64. Whatever solves with it takes a `read_only` view.
    """
    if is_operator(value):
        # An object that only acts like an operator may lack a dtype, and NumPy reads None as float64.
        if np.dtype(getattr(value, "dtype", None)).kind == "c":
            raise TypeError(f"{name} must be real, not {value.dtype}")
        # A NaN or an infinity in any entry shows in the sum of its row.
        probe = to_host_or_device(np.ones(value.shape[1]), on_device(value))
        if not np.isfinite(to_host(value.matvec(probe))).all():
            raise ValueError(f"{name} must be finite, but its product with a vector of ones is not")
        return value
    data = checked_host_array(value, name)
    if data.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has shape {data.shape}")
    if not sp.issparse(data):
        dense = np.asarray(data, dtype=np.float64)
        if not np.isfinite(dense).all():
            row, column = np.argwhere(~np.isfinite(dense))[0].tolist()
            raise _not_finite(name, dense[row, column], (row, column))
        is_contiguous = dense.flags.c_contiguous or dense.flags.f_contiguous
        return dense if is_contiguous else np.ascontiguousarray(dense)
    return _as_csr(data, name)


def _as_csr(data: Any, name: str) -> sp.csr_array:
    """Return a finite float64 CSR copy of a sparse matrix, with sorted indices and no duplicates or stored zeros."""
    # SciPy cannot copy or convert big-endian values itself, and would wrap repeated narrow integers when summing them.
    # These are the formats that keep their values in one numeric array, `data`.
    if data.format in ("csr", "csc", "coo", "bsr", "dia"):
        data = read_only(data)  # a new object, so the caller's matrix keeps its own `data`
        data.data = data.data.astype(np.float64, copy=False)
    data = data.copy()
    if data.format in ("csr", "csc"):
        try:
            # This checks the indices and offsets, which compiled code trusts. It may alter them, hence the copy.
            data.check_format()
        except ValueError as error:
            raise ValueError(f"{name} is not a valid sparse matrix: {error}") from None
    matrix = sp.csr_array(data, dtype=np.float64)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, *matrix.shape) < 2**31:
        # With 32-bit indices a product reads 12 bytes for each entry in place of 16.
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    if not np.isfinite(matrix.data).all():
        entry = int(np.isfinite(matrix.data).argmin())
        row = int(np.searchsorted(matrix.indptr, entry, side="right")) - 1
        raise _not_finite(name, matrix.data[entry], (row, int(matrix.indices[entry])))
    return matrix


def as_symmetric(value: Any, name: str, size: int) -> Any:
    """Return a full symmetric matrix or operator of shape (size, size), in a form of `as_matrix`.

    A matrix M that is symmetric only to rounding becomes (M + M')/2. One that holds a single triangle, as some solvers
    ask for, is refused.
    """
    matrix = as_matrix(value, name)
    if tuple(matrix.shape) != (size, size):
        raise ValueError(f"{name} must have shape {(size, size)}, but has shape {tuple(matrix.shape)}")
    if size == 0:
        return matrix
    if is_operator(matrix):
        # An operator's entries cannot be compared, so it is probed with two products, at its own precision.
        precision = np.float32 if getattr(value, "dtype", None) == np.float32 else np.float64
        _probe_symmetry(matrix, name, OPERATOR_ROUNDINGS * float(np.finfo(precision).eps))
        return matrix
    # The usual dense case is settled without forming M − M', which is cheap only for a sparse matrix.
    if not sp.issparse(matrix) and _equals_transpose(matrix):
        return matrix
    asymmetry = abs(matrix - matrix.T).max()
    if not asymmetry:
        return matrix
    # A triangle needs its own test, because its entries may be small enough to pass the next one.
    if _is_triangle(matrix):
        raise ValueError(f"{name} holds only one triangle; pass the full symmetric matrix")
    if asymmetry > ASYMMETRY * abs(matrix).max():
        raise ValueError(f"{name} must be symmetric, but differs from its transpose by {asymmetry:.3g}")
    return as_matrix(0.5 * (matrix + matrix.T), name)


def _is_triangle(matrix: Any) -> bool:
    """Return whether one triangle of M is empty, while the other holds more than rounding.

    That is an entry with |Mᵢⱼ| > `TRIANGLE_TOL_OF_DIAGONAL`·√|MᵢᵢMⱼⱼ| + `TRIANGLE_TOL_OF_LARGEST`·max|M|.
    """
    # This settles the usual dense case without a conversion to sparse form.
    if not sp.issparse(matrix) and np.tril(matrix, -1).any() and np.triu(matrix, 1).any():
        return False
    lower = sp.tril(matrix, -1, format="coo")
    upper = sp.triu(matrix, 1, format="coo")
    if lower.nnz and upper.nnz:
        return False
    entries = lower if lower.nnz else upper
    roots = np.sqrt(np.abs(matrix.diagonal()))
    rounding = TRIANGLE_TOL_OF_DIAGONAL * roots[entries.row] * roots[entries.col]
    return bool((np.abs(entries.data) > rounding + TRIANGLE_TOL_OF_LARGEST * abs(matrix).max()).any())


def _equals_transpose(matrix: HostArray) -> bool:
    """Return whether a dense matrix is exactly symmetric. Comparing tile by tile needs no large temporary."""
    ranges = [slice(start, start + TILE) for start in range(0, len(matrix), TILE)]
    upper_tiles = combinations_with_replacement(ranges, 2)
    return all((matrix[rows, columns] == matrix[columns, rows].T).all() for rows, columns in upper_tiles)


def _probe_symmetry(operator: Any, name: str, tolerance: float) -> None:
    """Raise `ValueError` unless |u'Mv − v'Mu| ≤ √tolerance·(‖Mu‖ + ‖Mv‖) for two fixed random vectors u and v."""

    def product(vector: HostArray) -> HostArray:
        return as_vector(operator.matvec(to_host_or_device(vector, on_device(operator))), f"{name} @ v")

    u, v = np.random.default_rng(0).standard_normal((2, operator.shape[0]))
    Mu = product(u)
    Mv = product(v)
    # For standard normal vectors, u'Mv has about the size ‖Mv‖, so the test is relative. The square root makes it
    # lenient: about 5e-7 in float64, and 1e-2 in float32.
    if abs(u @ Mv - v @ Mu) > np.sqrt(tolerance) * (np.linalg.norm(Mu) + np.linalg.norm(Mv)):
        raise ValueError(f"{name} must be symmetric, but u'{name}v differs from v'{name}u")
