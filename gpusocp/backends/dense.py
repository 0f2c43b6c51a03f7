"""Dense factorisations and triangular solves. Each function works on the host or the device, wherever its matrix is.

The models call these on the Gram matrices of their working sets. The host uses LAPACK, and a device uses CuPy, to which
some `np.*` calls here dispatch as `gpusocp.backends.aliases` explains.

A triangle is a lower Cholesky factor L in Fortran order. What is stored above its diagonal is never read.
`submatrix`, `gram_of_rows`, `cholesky` and `triangular_solve` work in float32 if that is what they are given.
"""

from __future__ import annotations

from contextlib import suppress
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack, qr

from .aliases import Array, HostArray
from .placement import on_device, to_host, to_host_or_device

# A Cholesky factor needs no pivoting if all its squared pivots exceed this fraction of the largest diagonal entry.
MIN_UNPIVOTED_FRACTION = 1e-10
# From this many columns on, the host gathers a submatrix faster a row at a time.
MIN_ROWWISE_COLUMNS = 200


def array_namespace(array: Array) -> ModuleType:
    """Return the module, NumPy or CuPy, that this array belongs to."""
    if not on_device(array):
        return np
    import cupy

    return cupy


def submatrix(matrix: Array, rows: Array, columns: Array) -> Array:
    """Return a C-ordered copy of the entries in these rows and columns, which are arrays of valid indices."""
    if on_device(matrix):
        # For a pair of index arrays CuPy would first build the int64 offset of every entry.
        return matrix.take(rows, axis=0).take(columns, axis=1)
    if len(columns) < MIN_ROWWISE_COLUMNS:
        return matrix[rows[:, None], columns]
    entries = np.empty((len(rows), len(columns)), matrix.dtype)
    for row, out in zip(rows.tolist(), entries, strict=True):
        # In its default mode, `take` would write to a buffer first and then copy that to `out`.
        matrix[row].take(columns, out=out, mode="clip")
    return entries


def gram_of_rows(rows: Array) -> Array:
    """Return rows·rows' as a C-ordered matrix, by SYRK, which takes half the operations of a general product.

    NumPy calls SYRK for this product by itself, and CuPy does not. On a device, a matrix that is empty or is contiguous
    in neither Fortran nor C order (`forc`) gets the general product.
    """
    if not (on_device(rows) and rows.size and rows.flags.forc):
        return rows @ rows.T
    from cupy.cublas import syrk

    xp = array_namespace(rows)
    # CuPy copies `rows` unless the result has the same memory order.
    is_c_ordered = rows.flags.c_contiguous
    triangle = xp.zeros((len(rows), len(rows)), rows.dtype, order="C" if is_c_ordered else "F")
    syrk("N", rows, out=triangle)
    # SYRK fills one triangle. Adding its mirror image doubles the diagonal, which is then restored.
    gram = triangle + triangle.T
    xp.fill_diagonal(gram, triangle.diagonal())
    # `gram` is symmetric, so a transpose changes only the memory order.
    return gram if gram.flags.c_contiguous else gram.T


def may_overwrite(matrix: HostArray) -> bool:
    """Return the `overwrite_a` to give SciPy's LAPACK routines, which would write even to a read-only array."""
    return matrix.flags.writeable


def cholesky(matrix: Array) -> Array:
    """Return the triangle L with LL' = `matrix`, which is symmetric and may be overwritten.

    Raises `LinAlgError` unless the matrix is positive definite.
    """
    if not matrix.size:  # it has no last pivot to test
        return matrix
    if on_device(matrix):
        import cupyx

        # By default CuPy returns a wrong factor silently.
        with cupyx.errstate(linalg="raise"):
            triangle = array_namespace(matrix).asfortranarray(np.linalg.cholesky(matrix))
        info = 0  # LAPACK's code for success, since here a failure has raised
    else:
        # The transpose of a symmetric C-ordered matrix is the same matrix in the order that LAPACK wants.
        potrf = lapack.spotrf if matrix.dtype == np.float32 else lapack.dpotrf
        triangle, info = potrf(matrix.T, lower=True, overwrite_a=may_overwrite(matrix), clean=False)
    # The library may not report a NaN, but one anywhere in the factor spreads to the last pivot.
    if info or not np.isfinite(triangle[-1, -1]):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return triangle


def triangular_solve(triangle: Array, rhs: Array, transposed: bool = False) -> Array:
    """Return L⁻¹·rhs, or L⁻ᵀ·rhs if `transposed`, for `rhs` of shape (k,) or (k, n_rhs) and L = triangle[:k, :k].

    The triangle may be larger than k × k, so that a factor can grow within a buffer. Its diagonal is not checked for
    zeros, which a factor from `cholesky` does not have. An empty `rhs` is returned itself, and no other is changed.
    """
    order = len(rhs)
    if not rhs.size:
        return rhs
    if on_device(triangle):
        from cupyx.scipy.linalg import solve_triangular

        return solve_triangular(triangle[:order, :order], rhs, trans=int(transposed), lower=True)
    is_float32 = triangle.dtype == np.float32
    if rhs.ndim == 1 and order == len(triangle):  # SciPy's TRSV takes only one vector and a whole square matrix
        trsv = blas.strsv if is_float32 else blas.dtrsv
        return trsv(triangle, rhs, lower=True, trans=transposed)
    trtrs = lapack.strtrs if is_float32 else lapack.dtrtrs
    # Whole columns are contiguous, so LAPACK reads their leading square in place. Slicing the rows would copy it.
    return trtrs(triangle[:, :order], rhs, lower=True, trans=transposed)[0]


class PivotedFactor(NamedTuple):
    """The coordinates of k vectors in an orthonormal basis of their span, whose dimension is their numerical rank.

    Attributes:
        factor: the lower trapezoidal F, of shape (k, rank) and in Fortran order, whose row i is vector `order[i]`. So
            FF' is the Gram matrix of the vectors in that order. What is stored above the diagonal is not to be read.
        order: a permutation of the vectors, shape (k,), of which the first `rank` are independent.
    """

    factor: Array
    order: Array


def _placed_like(original: Array, factor: HostArray, order: HostArray) -> PivotedFactor:
    """Return a factor that was computed on the host, moved to the device if `original` is there."""
    device = on_device(original)
    return PivotedFactor(
        to_host_or_device(np.asfortranarray(factor), device), to_host_or_device(order.astype(np.int64), device)
    )


def pivoted_cholesky(gram: Array, cutoff: float) -> PivotedFactor:
    """Factor a Gram matrix with diagonal pivoting, until the squared pivot falls to `cutoff` times the largest one.

    CUDA has no pivoted Cholesky. So a device tries the plain one, and keeps it if the vectors are clearly independent.
    Otherwise the matrix is factored on the host. `gram` must not be empty and is not changed, since on a device
    `cholesky` does not overwrite it. `cutoff` must be at most `MIN_UNPIVOTED_FRACTION`, or a device could keep a
    pivot that is below it.
    """
    largest = float(gram.diagonal().max())
    if on_device(gram):
        with suppress(np.linalg.LinAlgError):
            triangle = cholesky(gram)
            if float(triangle.diagonal().min()) ** 2 > MIN_UNPIVOTED_FRACTION * largest:
                return PivotedFactor(triangle, array_namespace(gram).arange(len(gram)))
    factor, pivots, rank, _ = lapack.dpstrf(to_host(gram), tol=cutoff * largest, lower=True)
    return _placed_like(gram, factor[:, :rank], pivots - 1)  # LAPACK counts from 1


def pivoted_qr(rows: Array, cutoff: float) -> PivotedFactor:
    """Factor the vectors in `rows` by a pivoted QR of rows', keeping the pivots above `cutoff` times the largest one.

    It does not square the condition number, as a Gram matrix does. It is the last resort, and always runs on the host.
    With rows[order]' = QR, the factor is the transpose of R's first `rank` rows. `rows` must not be empty.
    """
    upper, order = qr(to_host(rows).T, mode="r", pivoting=True, check_finite=False)
    pivots = np.abs(upper.diagonal())
    # Pivoting sorts them by size, so the first is the largest and those that count are the leading ones.
    rank = np.count_nonzero(pivots > cutoff * pivots[0])
    return _placed_like(rows, upper[:rank].T, order)
