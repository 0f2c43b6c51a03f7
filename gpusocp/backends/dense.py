"""The dense algebra of a working set. Each function works on the side, host or device, where its matrix lies.

A triangle is a lower Cholesky factor in Fortran order. What stands above its diagonal is never read.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, qr

from .aliases import Array
from .placement import on_device, to_host, to_host_or_device

# A Cholesky factor whose squared pivots all reach this share of the largest diagonal entry has no need of pivoting.
SOUND_PIVOT = 1e-10
# From this length on, the host gathers a submatrix faster a row at a time.
LONG_ROW = 200


def array_namespace(array: Array) -> Any:
    """Return NumPy or CuPy, whichever holds this array."""
    if not on_device(array):
        return np
    import cupy

    return cupy


def submatrix(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return a C-ordered copy of the entries in these rows and columns."""
    if len(columns) < LONG_ROW or on_device(matrix):
        return matrix[rows[:, None], columns]
    entries = np.empty((len(rows), len(columns)))
    for row, out in zip(rows.tolist(), entries, strict=True):
        matrix[row].take(columns, out=out, mode="clip")
    return entries


def may_overwrite(matrix: np.ndarray) -> bool:
    """Return the `overwrite_a` to give SciPy's LAPACK routines, which would write even to a read-only array."""
    return matrix.flags.writeable


def cholesky(matrix: Array) -> Array:
    """Return the triangle of a symmetric matrix, which may be overwritten, or raise `LinAlgError`."""
    if not matrix.size:
        return matrix
    if on_device(matrix):
        import cupyx

        with cupyx.errstate(linalg="raise"):
            triangle, failed = array_namespace(matrix).asfortranarray(np.linalg.cholesky(matrix)), False
    else:
        triangle, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=may_overwrite(matrix), clean=False)
    if failed or not np.isfinite(triangle[-1, -1]):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return triangle


def triangular_solve(triangle: Array, rhs: Array, transposed: bool = False) -> Array:
    """Solve with the leading square of a triangle that has as many rows as `rhs`, or with that square's transpose."""
    order = len(rhs)
    if not rhs.size:
        return rhs
    if on_device(triangle):
        from cupyx.scipy.linalg import solve_triangular

        return solve_triangular(triangle[:order, :order], rhs, trans=int(transposed), lower=True)
    if rhs.ndim == 1 and order == len(triangle):
        return blas.dtrsv(triangle, rhs, lower=True, trans=transposed)
    return lapack.dtrtrs(triangle[:, :order], rhs, lower=True, trans=transposed)[0]  # reads the square where it lies


class PivotedFactor(NamedTuple):
    """Vectors in an orthonormal basis of their span: row i of the lower trapezium `factor` is vector `order[i]`."""

    factor: Array
    order: Array


def _pivoted_like(original: Array, factor: np.ndarray, order: np.ndarray) -> PivotedFactor:
    return PivotedFactor(
        *(to_host_or_device(part, on_device(original)) for part in (np.asfortranarray(factor), order.astype(np.int64)))
    )


def pivoted_cholesky(gram: Array, cutoff: float) -> PivotedFactor:
    """Stop at a squared pivot of `cutoff` times the largest. CUDA cannot pivot, so dependent vectors go to the host."""
    largest = float(gram.diagonal().max())
    if on_device(gram):
        with suppress(np.linalg.LinAlgError):
            triangle = cholesky(gram)
            if float(triangle.diagonal().min()) ** 2 > SOUND_PIVOT * largest:
                return PivotedFactor(triangle, array_namespace(gram).arange(len(gram)))
    factor, pivots, rank, _ = lapack.dpstrf(to_host(gram), tol=cutoff * largest, lower=True)
    return _pivoted_like(gram, factor[:, :rank], pivots - 1)


def pivoted_qr(rows: Array, cutoff: float) -> PivotedFactor:
    """The same from the vectors themselves, with `cutoff` on the pivots. This last resort always runs on the host."""
    upper, order = qr(to_host(rows).T, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(upper.diagonal())
    return _pivoted_like(rows, upper[: np.count_nonzero(pivots > cutoff * pivots[0])].T, order)
