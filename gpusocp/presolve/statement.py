"""The caller's problem, unscaled and row for row, in the terms of the algorithm."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algorithm.saddle import Saddle
from ..algorithm.termination import Judge, Units
from ..backends import Array, Backend, on_device
from ..backends.cupy import resident
from ..cones import blocks_of
from ..cones.rotation import Rotation
from ..operators import CallerOperator, Stored, Tally, as_stored
from ..problem import Problem, StandardProblem, held_matrix
from ..validation import is_operator
from .disguise import find_disguised

# A bound this many times beyond all smaller data would cost as many digits in scaling, and is hardly ever reached.
FAR_BOUND_GAP = 1e4


def far_bounds(xp: Any, b: Array, row_sizes: Array, nonneg: slice, least: float = 1.0) -> Array:
    """Mark the bounds far beyond all other data, and beyond `least`.

    b is 0 on open rows, and in a batch has a column for each problem.
    """
    reach = b / (row_sizes + (row_sizes == 0))
    is_bound = xp.zeros(reach.shape, bool)
    is_bound[nonneg] = reach[nonneg] > 0
    # Data below 1 counts as 1: a right-hand side of rounding errors must not make every bound look far.
    needed = xp.maximum(xp.where(is_bound, 0.0, abs(reach)).max(axis=0, keepdims=True), least)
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
    """`stated` is the problem as it was given. In `restored`, the cones that `disguise` names are rotated ones.

    The two have the same solutions and residuals, but for rounding. Points are those of `restored` until they are
    handed back.
    """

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
        rotation = Rotation.of(cones, kernels)
        self.stated = Saddle(
            backend.asarray(self.q), A, backend.asarray(self.b), kernels, **quadratic, rotation=rotation
        )
        self.disguise = find_disguised(A, kernels, len(cones.soc))

    @cached_property
    def restored(self) -> Saddle:
        stated, disguise = self.stated, self.disguise
        if disguise.is_identity:
            return stated
        A, H = stated.A, stated.H
        for row_map in disguise.steps:
            A, H = A.mapped(row_map), H and H.mapped(row_map, True)
        A.tally = stated.A.tally
        return replace(stated, A=A, b=disguise(stated.b), H=H, rotation=stated.rotation + disguise)

    @cached_property
    def _row_sizes(self) -> Array:
        A = self.stated.A
        return A.row_sums() if isinstance(A, Stored) else self.backend.xp.ones(A.shape[0])

    def count_products_on(self, tally: Tally) -> None:
        self.stated.A.tally = tally

    def open_rows(self, b: np.ndarray, relax: bool, least: float = 1.0) -> np.ndarray:
        """Mark the rows that constrain nothing and, with `relax`, the bounds far beyond `least` and all other data."""
        is_open = self._always_open | np.isinf(b)
        nonneg = slice(self.stated.cones.free, self.stated.cones.linear)
        if not relax or self.transposed or not (b[nonneg] > 0).any():
            return is_open
        backend, bounds = self.backend, np.where(is_open, 0.0, b) if is_open.any() else b
        is_far = far_bounds(backend.xp, backend.asarray(bounds), self._row_sizes, nonneg, least)
        return is_open | backend.to_host(is_far)

    def nearest(self, rows: Array, bounds: Array) -> float:
        """Return the least of some bounds, as `open_rows` measures them."""
        sizes = self._row_sizes[rows]
        return float((bounds / (sizes + (sizes == 0))).min())

    def with_vectors(self, q: np.ndarray, b: np.ndarray, is_open: np.ndarray, as_stated: bool = False) -> Saddle:
        """Return the problem for vectors in the caller's terms, with 0 for the marked bounds."""
        q, b = map(self.backend.asarray, (q, np.where(is_open & ~self._always_open, 0.0, b) if is_open.any() else b))
        return replace(self.stated, q=q, b=b) if as_stated else replace(self.restored, q=q, b=self.disguise(b))

    def judge(self, problem: Saddle, is_open: np.ndarray, units: Units | None = None) -> Judge:
        rows = self.backend.asarray(np.flatnonzero(is_open)) if is_open.any() else None
        return Judge(problem, self.transposed, rows, units)
