"""The caller's problem, unscaled and row for row, in the terms of the algorithm."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algorithm.saddle import SaddleProblem
from ..algorithm.termination.check import TerminationChecker
from ..algorithm.termination.measurements import EquilibrationScales
from ..backends import Array, Backend, on_device
from ..backends.cupy import resident
from ..cones import layout_of
from ..cones.rotation import Rotation
from ..operators import CallerOperator, MatvecCounter, StoredOperator, as_stored
from ..problem import Problem, StandardProblem, stored_matrix
from ..validation import is_operator
from .detect_rsoc import detect_rsoc

# A bound this many times beyond all smaller data would cost as many digits in scaling, and is hardly ever reached.
LARGE_BOUND_GAP = 1e4


def large_bound_mask(xp: Any, b: Array, row_sizes: Array, nonneg: slice, least: float = 1.0) -> Array:
    """Mark the bounds far beyond all other data, and beyond `least`.

    b is 0 on open rows, and in a batch has a column for each problem.
    """
    reach = b / (row_sizes + (row_sizes == 0))
    is_bound = xp.zeros(reach.shape, bool)
    is_bound[nonneg] = reach[nonneg] > 0
    # Data below 1 counts as 1: a right-hand side of rounding errors must not make every bound look far.
    needed = xp.maximum(xp.where(is_bound, 0.0, abs(reach)).max(axis=0, keepdims=True), least)
    if not (reach > LARGE_BOUND_GAP * needed).any():
        return is_bound & False
    levels = xp.sort(xp.concatenate((needed, xp.maximum(reach[nonneg], needed))), axis=0)
    is_gap = levels[1:] > LARGE_BOUND_GAP * levels[:-1]
    return is_bound & (reach > xp.where(is_gap, levels[:-1], np.inf).min(axis=0))


def _read(problem: Problem | StandardProblem, name: str, backend: Backend, transposed: bool = False) -> Any:
    """Return one of the problem's matrices as an operator of the back end, or None."""
    matrix = stored_matrix(problem, name) if backend.on_device else getattr(problem, name)
    if matrix is None:
        return None
    if is_operator(matrix):
        return CallerOperator(backend, matrix, name, transposed)
    stored = as_stored(backend, resident.on_current_gpu(matrix) if on_device(matrix) else matrix)
    return stored.transposed() if transposed else stored


class OriginalProblem:
    """`stated` is the problem as it was given. In `rsoc_form`, the cones that `detected_rsoc` names are rotated ones.

    The two have the same solutions and residuals, but for rounding. Points are those of `rsoc_form` until they are
    handed back.
    """

    def __init__(self, problem: Problem | StandardProblem, backend: Backend) -> None:
        self.backend, cones = backend, problem.cones
        self.is_standard_form = isinstance(problem, StandardProblem)

        self._always_dropped = np.zeros(cones.size, bool)
        self._always_dropped[
            slice(cones.zero) if self.is_standard_form else slice(cones.zero, cones.zero + cones.free)
        ] = True
        A, kernels = (
            _read(problem, "A", backend, self.is_standard_form),
            layout_of(cones, self.is_standard_form).kernels_on(backend),
        )
        # q and b are on the host, and all of `stated` is on the back end.
        if isinstance(problem, StandardProblem):
            self.q, self.b, quadratic = -problem.b, problem.c, {"H": _read(problem, "H", backend)}
        else:
            self.q, self.b, quadratic = problem.q, problem.b, {"P": _read(problem, "P", backend)}
        rotation = Rotation.from_declared(cones, kernels)
        self.given_form = SaddleProblem(
            backend.asarray(self.q), A, backend.asarray(self.b), kernels, **quadratic, rotation=rotation
        )
        self.detected_rsoc = detect_rsoc(A, kernels, len(cones.soc))

    @cached_property
    def rsoc_form(self) -> SaddleProblem:
        stated, detected_rsoc = self.given_form, self.detected_rsoc
        if detected_rsoc.is_identity:
            return stated
        A, H = stated.A, stated.H
        for row_map in detected_rsoc.sparse_factors:
            A, H = A.left_multiplied(row_map), H and H.left_multiplied(row_map, True)
        A.matvec_counter = stated.A.matvec_counter
        return replace(stated, A=A, b=detected_rsoc(stated.b), H=H, rotation=stated.rotation + detected_rsoc)

    @cached_property
    def _row_sizes(self) -> Array:
        A = self.given_form.A
        return A.row_sums() if isinstance(A, StoredOperator) else self.backend.xp.ones(A.shape[0])

    def attach_matvec_counter(self, matvec_counter: MatvecCounter) -> None:
        self.given_form.A.matvec_counter = matvec_counter

    def dropped_row_mask(self, b: np.ndarray, drop_large_bounds: bool, least: float = 1.0) -> np.ndarray:
        """Mark the rows that constrain nothing and, with `drop_large_bounds`, the bounds far beyond `least`
        and all other data."""
        is_dropped = self._always_dropped | np.isinf(b)
        nonneg = slice(self.given_form.cones.free, self.given_form.cones.n_linear)
        if not drop_large_bounds or self.is_standard_form or not (b[nonneg] > 0).any():
            return is_dropped
        backend, bounds = self.backend, np.where(is_dropped, 0.0, b) if is_dropped.any() else b
        is_far = large_bound_mask(backend.xp, backend.asarray(bounds), self._row_sizes, nonneg, least)
        return is_dropped | backend.to_host(is_far)

    def smallest_relative_bound(self, rows: Array, bounds: Array) -> float:
        """Return the least of some bounds, as `dropped_row_mask` measures them."""
        sizes = self._row_sizes[rows]
        return float((bounds / (sizes + (sizes == 0))).min())

    def with_vectors(
        self, q: np.ndarray, b: np.ndarray, is_dropped: np.ndarray, as_given: bool = False
    ) -> SaddleProblem:
        """Return the problem for vectors in the caller's terms, with 0 for the marked bounds."""
        q, b = map(
            self.backend.asarray, (q, np.where(is_dropped & ~self._always_dropped, 0.0, b) if is_dropped.any() else b)
        )
        return replace(self.given_form, q=q, b=b) if as_given else replace(self.rsoc_form, q=q, b=self.detected_rsoc(b))

    def make_checker(
        self, problem: SaddleProblem, is_dropped: np.ndarray, scales: EquilibrationScales | None = None
    ) -> TerminationChecker:
        rows = self.backend.asarray(np.flatnonzero(is_dropped)) if is_dropped.any() else None
        return TerminationChecker(problem, self.is_standard_form, rows, scales)
