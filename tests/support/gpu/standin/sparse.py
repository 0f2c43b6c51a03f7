"""The sparse matrices of `cupyx`: SciPy's arithmetic on arrays that live on the pretend device."""

import numpy as np
import scipy.sparse as sp

from .array import ndarray, run, unwrap, wrap
from .device import Device


class spmatrix:
    """The base of the sparse classes. Each operation copies the arrays to SciPy and stores the result on the device."""

    # The package knows a device matrix by the module of its class.
    __module__ = "cupyx.scipy.sparse"
    __array_priority__ = 101
    ndim = 2

    def __init__(self, arg1, shape=None, dtype=None):
        self.format = type(self).__name__[:3]
        if isinstance(arg1, tuple) and len(arg1) == 3:
            self._share(*arg1, shape)
            return
        source = arg1._host if isinstance(arg1, spmatrix) else unwrap(arg1, [])
        self._store(getattr(sp, type(self).__name__)(source, shape=shape, dtype=dtype, copy=True))
        if sp.issparse(arg1):
            Device.active.upload(self._bytes)

    def _share(self, data, indices, indptr, shape):
        """Keep the caller's arrays without copying them, as CuPy does when it is given (data, indices, indptr)."""
        if not all(type(part) is ndarray and part.ndim == 1 for part in (data, indices, indptr)):
            raise ValueError("data, indices, and indptr must be 1-D cupy arrays")
        if len(data) != len(indices) or len(indptr) != shape[self.format == "csc"] + 1:
            raise ValueError("the arrays do not fit the shape")
        first, last = indptr._host[[0, -1]]
        Device.active.download(2 * indptr.itemsize)
        if first or last > len(data):
            raise ValueError("index pointer should start with 0, and end within the data")
        self.data, self.indices, self.indptr = (
            data[:last],
            *(v.astype(np.int32, copy=False) for v in (indices[:last], indptr)),
        )
        self.shape = tuple(shape)

    def _store(self, host):
        if host.dtype.kind not in "bfc":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self.shape = host.shape
        for name in self._parts:
            setattr(self, name, wrap(getattr(host, name).copy()))

    @property
    def _parts(self):
        return ("data", "row", "col") if self.format == "coo" else ("data", "indices", "indptr")

    @property
    def _bytes(self):
        return sum(getattr(self, name).nbytes for name in self._parts)

    @property
    def _host(self):
        """Return a SciPy copy. It raises on a malformed matrix, from which a GPU library would read out of bounds."""
        data, *pattern = (unwrap(getattr(self, name), []).copy() for name in self._parts)
        matrix = getattr(sp, type(self).__name__)(
            (data, pattern) if self.format == "coo" else (data, *pattern), self.shape
        )
        if self.format != "coo":
            matrix.check_format()
        return matrix

    def _like(self, layout):
        matrix = object.__new__(SPARSE_CLASSES[layout + type(self).__name__[3:]])
        matrix.format = layout
        return matrix

    def _computed(self, host):
        Device.active.launch()
        matrix = self._like(host.format)
        matrix._store(host)
        return matrix

    @property
    def dtype(self):
        return self.data.dtype

    @property
    def nnz(self):
        return self.data.size

    @property
    def T(self):
        """A view of the same arrays."""
        matrix = self._like({"csr": "csc", "csc": "csr", "coo": "coo"}[self.format])
        matrix.shape = self.shape[::-1]
        parts = ("data", "col", "row") if self.format == "coo" else self._parts
        for name, source in zip(matrix._parts, parts, strict=True):
            setattr(matrix, name, getattr(self, source))
        return matrix

    def get(self, stream=None):
        Device.active.download(self._bytes)
        data, *pattern = (getattr(self, name)._host.copy() for name in self._parts)
        kind = getattr(sp, type(self).__name__)
        return kind((data, pattern) if self.format == "coo" else (data, *pattern), self.shape)

    def sum_duplicates(self):
        """Gives this object new arrays, and leaves the old ones as they were."""
        Device.active.launch()
        Device.active.synchronise()
        if not (host := self._host).has_canonical_format:
            host.sum_duplicates()
            self._store(host)

    def astype(self, t):
        return self._computed(self._host.astype(t))

    def tocsr(self, copy=False):
        return self if self.format == "csr" and not copy else self._computed(self._host.tocsr())

    def toarray(self):
        Device.active.launch()
        return wrap(self._host.toarray())

    def diagonal(self):
        Device.active.launch()
        return wrap(self._host.diagonal())

    def __matmul__(self, other):
        if isinstance(other, spmatrix):
            return self._computed((self._host @ other._host).tocsr())
        return run(lambda dense: np.asfortranarray(self._host @ dense), (other,), {})


SPARSE_CLASSES = {
    name: type(name, (spmatrix,), {})
    for name in (f"{layout}_{kind}" for layout in ("csr", "csc", "coo") for kind in ("matrix", "array"))
}


def issparse(x):
    return isinstance(x, spmatrix)
