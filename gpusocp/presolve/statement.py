"""The caller's problem, unscaled and row for row, in the terms of the algorithm."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algorithm.saddle import Point, Saddle
from ..algorithm.termination import Judge, Units
from ..backends import Array, Backend, on_device
from ..backends.cupy import resident
from ..cones import blocks_of
from ..cones.rotation import Rotation
from ..operators import CallerOperator, Stored, Tally, as_stored
from ..problem import Problem, StandardProblem, held_matrix
from ..validation import is_operator
from .lopsided import Balance, find_balance
from .reduction import Reduction

# A bound this many times beyond all smaller data would cost as many digits in scaling, and is hardly ever reached.
FAR_BOUND_GAP = 1e4


@dataclass(frozen=True)
class RotatedSaddle(Saddle):
    rotation: Any = None

    def project(self, w: Array) -> Array:
        return self.rotation(super().project(self.rotation(w)))


def far_bounds(xp: Any, b: Array, row_sizes: Array, nonneg: slice) -> Array:
    """Mark the bounds far beyond all other data. b is 0 on open rows, and in a batch has a column for each problem."""
    reach = b / (row_sizes + (row_sizes == 0))
    is_bound = xp.zeros(reach.shape, bool)
    is_bound[nonneg] = reach[nonneg] > 0
    # Data below 1 counts as 1: a right-hand side of rounding errors must not make every bound look far.
    needed = xp.maximum(xp.where(is_bound, 0.0, abs(reach)).max(axis=0, keepdims=True), 1.0)
    if not (reach > FAR_BOUND_GAP * needed).any():
        return is_bound & False
    levels = xp.sort(xp.concatenate((needed, xp.maximum(reach[nonneg], needed))), axis=0)
    is_gap = levels[1:] > FAR_BOUND_GAP * levels[:-1]
    return is_bound & (reach > xp.where(is_gap, levels[:-1], np.inf).min(axis=0))


def _read(problem: Problem | StandardProblem, name: str, backend: Backend, transposed: bool = False) -> Any:
    """Return one of the problem's matrices as an operator of the back end, or None."""
    matrix = held_matrix(problem, name) if backend.on_device else getattr(problem, name)
    if matrix is None:
        return None
    if is_operator(matrix):
        return CallerOperator(backend, matrix, name, transposed)
    stored = as_stored(backend, resident.on_current_gpu(matrix) if on_device(matrix) else matrix)
    return stored.transposed() if transposed else stored


class Statement:
    def __init__(self, problem: Problem | StandardProblem, backend: Backend) -> None:
        self.backend, cones = backend, problem.cones
        self.transposed = isinstance(problem, StandardProblem)

        self._always_open = np.zeros(cones.size, bool)
        self._always_open[slice(cones.zero) if self.transposed else slice(cones.zero, cones.zero + cones.free)] = True
        A, kernels = _read(problem, "A", backend, self.transposed), blocks_of(cones, self.transposed).on(backend)
        # q and b are on the host, and all of `stated` is on the back end.
        if isinstance(problem, StandardProblem):
            self.q, self.b, quadratic = -problem.b, problem.c, {"H": _read(problem, "H", backend)}
        else:
            self.q, self.b, quadratic = problem.q, problem.b, {"P": _read(problem, "P", backend)}
        self.stated = Saddle(backend.asarray(self.q), A, backend.asarray(self.b), kernels, **quadratic)
        self._rotation, self._rotated = Rotation(cones, backend), len(cones.rsoc)
        self.saddle = RotatedSaddle(**vars(self.stated), rotation=self._rotation)

    @cached_property
    def _row_sizes(self) -> Array:
        A = self.stated.A
        return A.row_sums() if isinstance(A, Stored) else self.backend.xp.ones(A.shape[0])

    def count_products_on(self, tally: Tally) -> None:
        self.saddle.A.tally = tally

    def open_rows(self, b: np.ndarray, relax: bool) -> np.ndarray:
        """Mark the rows that constrain nothing and, with `relax`, the bounds that are far beyond all other data."""
        is_open = self._always_open | np.isinf(b)
        nonneg = slice(self.stated.cones.free, self.stated.cones.linear)
        if not relax or self.transposed or not (b[nonneg] > 0).any():
            return is_open
        backend, bounds = self.backend, np.where(is_open, 0.0, b) if is_open.any() else b
        return is_open | backend.to_host(far_bounds(backend.xp, backend.asarray(bounds), self._row_sizes, nonneg))

    def judge(self, q: np.ndarray, b: np.ndarray, is_open: np.ndarray, units: Units | None = None) -> Judge:
        """Return the judge of the problem without the marked bounds."""
        backend = self.backend
        b = np.where(is_open & ~self._always_open, 0.0, b)
        rows = backend.asarray(np.flatnonzero(is_open)) if is_open.any() else None
        return Judge(replace(self.saddle, q=backend.asarray(q), b=backend.asarray(b)), self.transposed, rows, units)

    def reduction(self, data: Saddle, is_open: np.ndarray) -> Reduction:
        return Reduction(data, self._rotation, is_open)

    def balance(self, point: Point) -> Balance:
        """Return the factors that would even out the cones that are lopsided at this point or ray."""
        return find_balance(self.stated, self._rotated, self.backend.to_host(point.y), self.backend.to_host(point.s))
