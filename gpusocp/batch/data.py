"""The caller's batch: checking it, and handing out single problems or dense runs of them."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import Array, Backend, is_sparse, on_device, read_only, to_host_or_device
from ..backends.dense import array_namespace
from ..cones import Cones
from ..presolve import check_convex
from ..presolve.convexity import PRINTING_ERROR
from ..problem import Problem, checked_matrix, checked_rhs
from ..validation import as_vector, checked_host_array, is_operator

# An array is screened in runs of about this many entries, on the host and on a GPU, which bounds the memory.
HOST_ENTRIES, DEVICE_ENTRIES = 2**18, 2**24
# Above this order a library factors each P faster than array code does all together.
LARGEST_SCREENED = 200
# A P that is this close to its transpose passes the screen. Any other gets the full test.
SYMMETRIC = 1e-14

Check = Callable[[Any], Any]


def _rank(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_rank(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))


def _dense(value: Any) -> Array:
    return value.toarray() if is_sparse(value) else value


def _not_finite(run: Array) -> Array:
    return ~np.isfinite(run).reshape(len(run), -1).all(axis=1)


def _are_definite(run: Array) -> Array:
    """Mark the matrices that have a Cholesky factor, overwriting them. A library only says whether all have one."""
    for j in range(run.shape[1]):
        column = run[:, j:, j] - (run[:, j:, :j] @ run[:, j, :j, None])[:, :, 0] if j else run[:, :, 0]
        run[:, j:, j] = column / np.sqrt(column[:, :1])
    return np.isfinite(run[:, -1, -1])


def _doubtful_quadratics(run: Array) -> Array:
    """Mark the matrices that are not plainly symmetric and convex."""
    xp, order = array_namespace(run), run.shape[1]
    if not 0 < order <= LARGEST_SCREENED:
        return xp.ones(len(run), bool)
    asymmetry, sizes = (abs(part).max(axis=(1, 2)) for part in (run - run.transpose(0, 2, 1), run))
    shifted = run + xp.eye(order) * (0.1 * PRINTING_ERROR * run + np.finfo(float).tiny)
    return _not_finite(run) | (asymmetry > SYMMETRIC * sizes) | ~_are_definite(shifted)


def _as_array(value: Any, name: str) -> Array:
    """Return real numbers where they lie, and on the host read-only."""
    if on_device(value) and (array := to_host_or_device(value, device=True)).dtype.kind in "biuf":
        return array
    return read_only(checked_host_array(value, name))


class BatchArgument:
    """One of q, A, b and P: a value that all problems share, an array with a leading axis, or a list of values."""

    def __init__(self, name: str, value: Any, rank: int) -> None:
        self.name, self.is_shared = name, _rank(value) != rank + 1
        is_list = not self.is_shared and isinstance(value, list | tuple)
        self.on_device = any(map(on_device, value)) if is_list else on_device(value)
        if not self.is_shared and sp.issparse(value):
            raise TypeError(f"{name} must be dense or a list to hold a batch, not a sparse array of rank {rank + 1}")
        if not rank <= _rank(value) <= rank + 1:
            kind = "vector" if rank == 1 else "matrix"
            raise ValueError(f"{name} must be a {kind}, or one for each problem, but has {_rank(value)} axes")
        self.values = [value] if self.is_shared else list(value) if is_list else _as_array(value, name)

    def check(self, check: Check, screen: Check = _not_finite) -> None:
        """Apply a single problem's `check`. In an array, that is needed only for the problems which `screen` marks."""
        if isinstance(self.values, list):
            self.values = [read_only(self._checked(check, index)) for index in range(len(self.values))]
            return
        xp, entries = array_namespace(self.values), DEVICE_ENTRIES if self.on_device else HOST_ENTRIES
        length = max(1, entries // max(1, int(np.prod(self.values.shape[1:]))))
        for first in range(0, len(self.values), length):
            if not first:
                self._checked(check, 0)  # for the shape, which all share
            with np.errstate(all="ignore"):
                marks = screen(xp.asarray(self.values[first : first + length], dtype=np.float64))
            for index in (first + xp.flatnonzero(marks)).tolist():
                self._checked(check, index)

    def _checked(self, check: Check, index: int) -> Any:
        try:
            return check(self.values[index])
        except (TypeError, ValueError) as error:
            raise type(error)(str(error) if self.is_shared else f"problem {index}: {error}") from None

    def __getitem__(self, index: int) -> Any:
        return self.values[0 if self.is_shared else index]

    def stack(self, indices: np.ndarray, backend: Backend) -> Array:
        """Return these problems' values on a back end, along a new last axis. It has length 1 if they share one."""
        if not isinstance(self.values, list):
            values = self.values[indices]
        else:
            chosen = [_dense(self[index]) for index in indices[: 1 if self.is_shared else None]]
            is_resident = self.on_device and any(map(on_device, chosen))
            values = np.stack([to_host_or_device(value, is_resident) for value in chosen])
        values = backend.asarray(values)
        return backend.xp.ascontiguousarray(values.transpose(*range(1, values.ndim), 0), dtype=np.float64)

    def columns(self, indices: np.ndarray, backend: Backend) -> Array:
        """Return these problems' vectors, one in each column."""
        return self.stack(indices, backend) + backend.xp.zeros(len(indices))


def _without_infinite_bounds(cones: Cones) -> Check:
    nonneg = slice(cones.zero + cones.free, cones.zero + cones.free + cones.nonneg)

    def screen(run: Array) -> Array:
        is_fine = np.isfinite(run)
        is_fine[:, nonneg] |= run[:, nonneg] == np.inf
        return ~is_fine.all(axis=1)

    return screen


class BatchData:
    """Problems in the form of `Problem`, with the same cones and shapes. Arrays are checked and left where they lie."""

    def __init__(self, q: Any, A: Any, b: Any, cones: Cones, P: Any = None) -> None:
        start = time.perf_counter()
        if not isinstance(cones, Cones):
            raise TypeError(f"cones must be a gpusocp.Cones, not a {type(cones).__name__}")
        self.cones, self.q, self.A, self.b = (
            cones,
            BatchArgument("q", q, 1),
            BatchArgument("A", A, 2),
            BatchArgument("b", b, 1),
        )
        self.P = None if P is None else BatchArgument("P", P, 2)
        parts = [part for part in (self.q, self.A, self.b, self.P) if part is not None]
        counts = {part.name: len(part.values) for part in parts if not part.is_shared}
        self.count, self.is_batched = min(counts.values(), default=1), bool(counts)
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise ValueError(f"the numbers of problems differ ({listed}), so problem {self.count} is incomplete")
        self.shape = cones.size, self._variables()
        self.q.check(lambda value: as_vector(value, "q", self.shape[1]))
        self.A.check(self._as_constraints)
        self.b.check(lambda value: checked_rhs(value, cones), _without_infinite_bounds(cones))
        if self.P is not None:
            self.P.check(self._as_quadratic, _doubtful_quadratics)
        self.on_device = any(part.on_device for part in parts)
        listed_values = (value for part in parts if isinstance(part.values, list) for value in part.values)
        self.is_explicit = not any(map(is_operator, listed_values))
        self.seconds = time.perf_counter() - start

    def _variables(self) -> int:
        """Where the lengths in a list differ, the odd one out is at fault."""
        if not isinstance(self.q.values, list):
            return self.q.values.shape[1]
        return Counter(len(value) if _rank(value) == 1 else 0 for value in self.q.values).most_common(1)[0][0]

    def _as_constraints(self, value: Any) -> Any:
        matrix = checked_matrix(value, "A")
        if tuple(matrix.shape) != self.shape:
            raise ValueError(f"A must have shape {self.shape}, to fit the cones and q, but has {tuple(matrix.shape)}")
        return matrix

    def _as_quadratic(self, value: Any) -> Any:
        matrix = checked_matrix(value, "P", self.shape[1])
        check_convex(matrix, "P")
        return matrix

    def problem(self, index: int) -> Problem:
        return Problem(self.q[index], self.A[index], self.b[index], self.cones, self.P and self.P[index])


def split_into_chunks(indices: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """Split indices into runs of about equal size, none longer than `length`."""
    if len(indices):
        yield from np.array_split(indices, -(-len(indices) // length))
