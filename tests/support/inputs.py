"""Inputs in each layout that a caller may use, watched for changes."""

from dataclasses import fields, is_dataclass, replace
from itertools import count, pairwise

import numpy as np
import scipy.sparse as sp

from gpusocp.backends import is_sparse, on_device
from tests.support.checks import host


def arrays_of(value):
    """Return the dense arrays that hold an array or a sparse matrix."""
    if not is_sparse(value):
        return [value]
    return [value.data, value.row, value.col] if value.format == "coo" else [value.data, value.indices, value.indptr]


def state_of(value):
    """Return the bytes, and on the host the flag, of each of those arrays."""
    return [(host(part).tobytes(), on_device(part) or part.flags.writeable) for part in arrays_of(value)]


def with_repeats(matrix):
    """Return the same matrix with each entry stored as two equal summands, and with indices that are out of order."""
    order = np.concatenate([np.tile(np.arange(start, stop)[::-1], 2) for start, stop in pairwise(matrix.indptr)])
    return type(matrix)((0.5 * matrix.data[order], matrix.indices[order], 2 * matrix.indptr), shape=matrix.shape)


def sparse_on_device(matrix):
    """Upload the arrays as they are, without sorting them or adding up repeated entries."""
    import cupy
    import cupyx.scipy.sparse

    if matrix.format == "coo":
        return cupyx.scipy.sparse.coo_matrix(sp.coo_matrix(matrix))
    parts = tuple(map(cupy.asarray, arrays_of(matrix)))
    return getattr(cupyx.scipy.sparse, f"{matrix.format}_matrix")(parts, shape=matrix.shape)


class Inputs:
    """Gives copies of arrays in one layout, and checks afterwards that they are as they were.

    A layout ends in C, F, csr, csc or coo, which may follow "read-only", "mapped" or "repeated" (see `with_repeats`).
    Memory maps are kept in `folder`. With the module `cupy`, the copies are on the device.
    """

    def __init__(self, layout, folder, cupy=None):
        self._layout = layout
        self._paths = (folder / f"{number}.npy" for number in count())
        self._cupy = cupy
        self._watched = []
        self.is_sparse = layout[-1] not in "CF"

    def watch(self, value):
        """Remember the state of an array or a sparse matrix for `assert_unchanged`, and return the same object."""
        self._watched.append((value, state_of(value)))
        return value

    def dense(self, array):
        """Return a watched copy of a dense array. A sparse layout gives C order."""
        array = np.array(host(array), order="F" if self._layout.endswith("F") else "C")
        if self._cupy:
            return self.watch(self._cupy.asarray(array))
        if "mapped" in self._layout:
            path = next(self._paths)
            np.save(path, array)
            return self.watch(np.load(path, mmap_mode="r"))
        array.setflags(write="read-only" not in self._layout)
        return self.watch(array)

    def matrix(self, matrix):
        """Return a watched copy of a matrix, which is dense or sparse as the layout says."""
        matrix = sp.csr_array(matrix, copy=True)
        if not self.is_sparse:
            return self.dense(matrix.toarray())
        if self._layout.endswith("csc"):
            matrix = matrix.tocsc()
        if "repeated" in self._layout:
            matrix = with_repeats(matrix)
        if self._layout.endswith("coo"):
            matrix = matrix.tocoo()
        for part in arrays_of(matrix):
            part.setflags(write="read-only" not in self._layout)
        return self.watch(sparse_on_device(matrix) if self._cupy else matrix)

    def result(self, result, *names):
        """Return an earlier result with these fields in the layout, for a warm start."""
        return replace(result, **{name: self.dense(getattr(result, name)) for name in names})

    def assert_unchanged(self):
        for number, (value, state) in enumerate(self._watched):
            is_unchanged = state_of(value) == state
            assert is_unchanged, f"input {number}, of shape {value.shape}, was changed"

    def assert_independent(self, result):
        """Check that each array of a result can be overwritten, and that doing so changes no input."""
        values = [getattr(result, field.name) for field in fields(result)] if is_dataclass(result) else [result]
        outputs = [part for value in values if getattr(value, "ndim", 0) for part in arrays_of(value)]
        assert outputs
        for output in outputs:
            output[...] = 7
        self.assert_unchanged()


class OnlyDlpack:
    """An array of some other library, which can be read only through DLPack."""

    def __init__(self, array):
        self._array = array

    def __dlpack__(self, **options):
        return self._array.__dlpack__(**options)

    def __dlpack_device__(self):
        return self._array.__dlpack_device__()
