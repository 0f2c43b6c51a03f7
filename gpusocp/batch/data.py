"""The caller's batch: checking it, and handing out single problems or dense runs of them."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..backends import on_device, to_host
from ..cones import Cones
from ..presolve import check_convex
from ..presolve.convexity import ROUNDING
from ..problem import Problem, as_bounds
from ..validation import as_matrix, as_symmetric, as_vector, host_data, is_operator

# An array is screened in runs of about this many entries, which bounds the memory of the tests.
SCREENED_ENTRIES = 2**18
# A P that is this close to its transpose passes the screen. Any other gets the full test.
SYMMETRIC = 1e-14

Check = Callable[[Any], Any]


def _rank(value: Any) -> int:
    if isinstance(value, list | tuple):
        return 1 + (_rank(value[0]) if value else 0)
    return len(getattr(value, "shape", ()))


def _dense(value: Any) -> np.ndarray:
    return value.toarray() if sp.issparse(value) else to_host(value)


def _not_finite(run: np.ndarray) -> np.ndarray:
    return ~np.isfinite(run).reshape(len(run), -1).all(axis=1)


def _doubtful_quadratics(run: np.ndarray) -> np.ndarray:
    """Mark the matrices that are not plainly symmetric and convex."""
    asymmetry, sizes = (abs(part).max(axis=(1, 2), initial=0.0) for part in (run - run.transpose(0, 2, 1), run))
    shifted, entries = run.astype(np.float64), np.arange(run.shape[1])
    shifted[:, entries, entries] = (1 + 0.1 * ROUNDING) * shifted[:, entries, entries] + np.finfo(float).tiny
    try:
        np.linalg.cholesky(shifted)
    except np.linalg.LinAlgError:
        return np.ones(len(run), bool)
    return _not_finite(run) | (asymmetry > SYMMETRIC * sizes)


class Part:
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
        self.values = [value] if self.is_shared else list(value) if is_list else host_data(value, name)

    def check(self, check: Check, screen: Check = _not_finite) -> None:
        """Apply a single problem's `check`. In an array, that is needed only for the problems which `screen` marks."""
        if isinstance(self.values, list):
            self.values = [self._checked(check, index) for index in range(len(self.values))]
            return
        length = max(1, SCREENED_ENTRIES // max(1, int(np.prod(self.values.shape[1:]))))
        for first in range(0, len(self.values), length):
            if not first:
                self._checked(check, 0)  # for the shape, which all share
            with np.errstate(all="ignore"):
                marks = screen(np.asarray(self.values[first : first + length], dtype=np.float64))
            for index in (first + np.flatnonzero(marks)).tolist():
                self._checked(check, index)

    def _checked(self, check: Check, index: int) -> Any:
        try:
            return check(self.values[index])
        except (TypeError, ValueError) as error:
            raise type(error)(str(error) if self.is_shared else f"problem {index}: {error}") from None

    def __getitem__(self, index: int) -> Any:
        return self.values[0 if self.is_shared else index]

    def stack(self, indices: np.ndarray) -> np.ndarray:
        """Return these problems' values along a new last axis, which has length 1 if they share one."""
        if isinstance(self.values, list):
            values = np.array([_dense(self[index]) for index in indices[: 1 if self.is_shared else None]])
        else:
            values = self.values[indices]
        return np.array(np.moveaxis(values, 0, -1), np.float64, order="C")

    def columns(self, indices: np.ndarray) -> np.ndarray:
        """Return these problems' vectors, one in each column."""
        return self.stack(indices) + np.zeros(len(indices))


def _without_infinite_bounds(cones: Cones) -> Check:
    nonneg = slice(cones.zero + cones.free, cones.zero + cones.free + cones.nonneg)

    def screen(run: np.ndarray) -> np.ndarray:
        is_fine = np.isfinite(run)
        is_fine[:, nonneg] |= run[:, nonneg] == np.inf
        return ~is_fine.all(axis=1)

    return screen


class BatchData:
    """Problems in the form of `Problem`, with the same cones and shapes. The caller's arrays are not copied whole."""

    def __init__(self, q: Any, A: Any, b: Any, cones: Cones, P: Any = None) -> None:
        start = time.perf_counter()
        if not isinstance(cones, Cones):
            raise TypeError(f"cones must be a gpusocp.Cones, not a {type(cones).__name__}")
        self.cones, self.q, self.A, self.b = cones, Part("q", q, 1), Part("A", A, 2), Part("b", b, 1)
        self.P = None if P is None else Part("P", P, 2)
        parts = [part for part in (self.q, self.A, self.b, self.P) if part is not None]
        counts = {part.name: len(part.values) for part in parts if not part.is_shared}
        self.count, self.is_batched = min(counts.values(), default=1), bool(counts)
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{name} has {count}" for name, count in counts.items())
            raise ValueError(f"the numbers of problems differ ({listed}), so problem {self.count} is incomplete")
        self.shape = cones.size, self._variables()
        self.q.check(lambda value: as_vector(value, "q", self.shape[1]))
        self.A.check(self._as_constraints)
        self.b.check(lambda value: as_bounds(value, cones), _without_infinite_bounds(cones))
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
        matrix = as_matrix(value, "A")
        if tuple(matrix.shape) != self.shape:
            raise ValueError(f"A must have shape {self.shape}, to fit the cones and q, but has {tuple(matrix.shape)}")
        return matrix

    def _as_quadratic(self, value: Any) -> Any:
        matrix = as_symmetric(value, "P", self.shape[1])
        check_convex(matrix, "P")
        return matrix

    def problem(self, index: int) -> Problem:
        return Problem(self.q[index], self.A[index], self.b[index], self.cones, self.P and self.P[index])


def runs(indices: np.ndarray, length: int) -> Iterator[np.ndarray]:
    """Split indices into runs of about equal size, none longer than `length`."""
    if len(indices):
        yield from np.array_split(indices, -(-len(indices) // length))
