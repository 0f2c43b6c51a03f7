"""The other parts of `cupyx` in use: linear operators and dense factorisations."""

import warnings
from contextlib import contextmanager

import numpy as np
import scipy.linalg

from .array import ndarray, run, wrap
from .device import Device


class LinearOperator:
    """CuPy's `LinearOperator`, whose products accept only device arrays."""

    __module__ = "cupyx.scipy.sparse.linalg"

    def __init__(self, shape, matvec, rmatvec=None, dtype=None):
        self.shape = tuple(shape)
        self._forward = matvec
        self._backward = rmatvec
        self.dtype = self.matvec(wrap(np.zeros(shape[1]))).dtype if dtype is None else np.dtype(dtype)

    def matvec(self, x):
        return self._apply(self._forward, x, *self.shape)

    def rmatvec(self, x):
        if self._backward is None:
            raise NotImplementedError("rmatvec is not defined")
        return self._apply(self._backward, x, *self.shape[::-1])

    def __matmul__(self, x):
        return self.matvec(x)

    @staticmethod
    def _apply(function, x, rows, columns):
        if type(x) is not ndarray:
            raise TypeError(f"a device operator was given a {type(x)}")
        if x.shape not in ((columns,), (columns, 1)):
            raise ValueError("dimension mismatch")
        return function(x).reshape((rows, *x.shape[1:]))


@contextmanager
def errstate(*, linalg=None):
    """Record for this thread whether a failed factorisation raises, which `cupy.linalg.cholesky` reads."""
    thread = Device.active.thread
    outer = getattr(thread, "linalg", None)
    thread.linalg = linalg
    try:
        yield
    finally:
        thread.linalg = outer


def potrs(L, b, lower):
    """Overwrites `b`, as CuPy may."""
    b[...] = run(lambda factor, rhs: scipy.linalg.cho_solve((factor, lower), rhs, check_finite=False), (L, b), {})
    return b


def syrk(trans, a, out=None):
    """Fills only the upper triangle of `out`, as CuPy does."""
    if trans != "N" or out is None or out.dtype != a.dtype or not a.flags.forc:
        raise NotImplementedError("the stand-in forms only a·a' of a contiguous matrix, in an `out` of its dtype")

    def syrk(rows, out):
        np.copyto(out, rows @ rows.T, where=~np.tri(len(rows), k=-1, dtype=bool))
        return out

    return run(syrk, (a,), {"out": out})


def lu_factor(a, overwrite_a=False, check_finite=True):
    """Only warns of a singular matrix, as CuPy does."""
    for _ in ("an illegal argument", "a zero pivot"):
        Device.active.synchronise()
    factor, pivots, info = run(scipy.linalg.lapack.dgetrf, (a,), {})
    if check_finite and not np.isfinite(a._host).all():
        raise ValueError("array must not contain infs or NaNs")
    if info._host > 0:
        warnings.warn(f"Diagonal number {info._host} is exactly zero. Singular matrix.", RuntimeWarning, stacklevel=2)
    if overwrite_a:
        a._host.fill(np.nan)
    return factor, pivots


def lu_solve(lu_and_piv, b, trans=0, check_finite=True):
    Device.active.synchronise()
    return run(scipy.linalg.lu_solve, (lu_and_piv, b), {"trans": trans, "check_finite": check_finite})


def solve_triangular(a, b, trans=0, lower=False, check_finite=False):
    return run(scipy.linalg.solve_triangular, (a, b), {"trans": trans, "lower": lower, "check_finite": check_finite})
