"""The caller's problem, unscaled and row for row, in the terms of the algorithm."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..algorithm.saddle import HostSaddle, Point, Saddle
from ..algorithm.termination import Judge, Units
from ..backends import Array, Backend, on_device, to_host
from ..backends.cupy import resident
from ..cones import blocks_of
from ..cones.rotation import Rotation
from ..operators import CallerOperator, Operator, Tally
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


def _row_sizes(A: Any) -> np.ndarray:
    if isinstance(A, Operator):
        return np.ones(A.shape[0])
    sizes = to_host(resident.row_sums(A)) if on_device(A) else np.asarray(abs(A) @ np.ones(A.shape[1]))
    return np.where(sizes > 0, sizes, 1.0)


def far_bounds(reach: np.ndarray, nonneg: slice) -> np.ndarray:
    """Mark the bounds far beyond all other data. `reach` is b over each row's size, with a column for each problem."""
    is_bound = np.zeros(reach.shape, bool)
    is_bound[nonneg] = reach[nonneg] > 0
    # Data below 1 counts as 1: a right-hand side of rounding errors must not make every bound look far.
    needed = np.where(is_bound, 0.0, abs(reach)).max(axis=0, initial=1.0, keepdims=True)
    levels = np.sort(np.concatenate((needed, np.maximum(reach[nonneg], needed))), axis=0)
    is_gap = levels[1:] > FAR_BOUND_GAP * levels[:-1]
    return is_bound & (reach > np.where(is_gap, levels[:-1], np.inf).min(axis=0, initial=np.inf))


class Statement:
    def __init__(self, problem: Problem | StandardProblem, backend: Backend) -> None:
        self.backend, cones = backend, problem.cones
        self.transposed = isinstance(problem, StandardProblem)

        self._problem, self._always_open = problem, np.zeros(cones.size, bool)
        self._always_open[slice(cones.zero) if self.transposed else slice(cones.zero, cones.zero + cones.free)] = True
        self.stated = self._read(on_host=not backend.on_device)
        self._rotation, self._rotated = Rotation(cones, backend), len(cones.rsoc)
        self.saddle = RotatedSaddle(**vars(self.stated.on(backend)), rotation=self._rotation)
        self._row_sizes: np.ndarray | None = None

    def _read(self, on_host: bool) -> HostSaddle:
        problem = self._problem

        def wrap(name: str, transposed: bool = False) -> Any:
            matrix = getattr(problem, name) if on_host else held_matrix(problem, name)
            if is_operator(matrix):
                return CallerOperator(self.backend, matrix, name, transposed)
            if on_device(matrix):
                matrix = resident.on_current_gpu(matrix)
            if not transposed:
                return matrix
            return matrix.T.tocsr() if sp.issparse(matrix) else matrix.T

        blocks = blocks_of(problem.cones, self.transposed)
        if isinstance(problem, StandardProblem):
            return HostSaddle(-problem.b, wrap("A", True), problem.c, blocks, H=wrap("H"))
        return HostSaddle(problem.q, wrap("A"), problem.b, blocks, P=wrap("P"))

    @cached_property
    def downloaded(self) -> HostSaddle:
        """`stated` with its matrices on the host, for the remedies that only a failed run needs."""
        is_resident = any(map(on_device, (self.stated.A, self.stated.P, self.stated.H)))
        return self._read(on_host=True) if is_resident else self.stated

    def count_products_on(self, tally: Tally) -> None:
        self.saddle.A.tally = tally

    def open_rows(self, b: np.ndarray, relax: bool) -> np.ndarray:
        """Mark the rows that constrain nothing and, with `relax`, the bounds that are far beyond all other data."""
        is_open = self._always_open | np.isinf(b)
        nonneg = slice(self.stated.blocks.free, self.stated.blocks.linear)
        if not relax or self.transposed or not (b[nonneg] > 0).any():
            return is_open
        if self._row_sizes is None:
            self._row_sizes = _row_sizes(self.stated.A)
        return is_open | far_bounds(np.where(is_open, 0.0, b / self._row_sizes), nonneg)

    def judge(self, q: np.ndarray, b: np.ndarray, is_open: np.ndarray, units: Units | None = None) -> Judge:
        """Return the judge of the problem without the marked bounds."""
        backend = self.backend
        b = np.where(is_open & ~self._always_open, 0.0, b)
        rows = backend.asarray(np.flatnonzero(is_open)) if is_open.any() else None
        return Judge(replace(self.saddle, q=backend.asarray(q), b=backend.asarray(b)), self.transposed, rows, units)

    def reduction(self, data: HostSaddle, is_open: np.ndarray) -> Reduction:
        return Reduction(data, self.backend, self._rotation, is_open)

    def balance(self, point: Point) -> Balance:
        """Return the factors that would even out the cones that are lopsided at this point or ray."""
        data = replace(self.stated, A=self.saddle.A) if on_device(self.stated.A) else self.stated
        return find_balance(data, self._rotated, self.backend.to_host(point.y), self.backend.to_host(point.s))
