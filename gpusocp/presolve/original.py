"""The caller's problem on the back end, unscaled and row for row, which the restarts solve and check against.

Both public forms become the saddle problem min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy, with A of
shape (m, n). A `Problem` keeps its symbols. A `StandardProblem`, min ½x'Hx + c'x subject to Ax = b, has its variable as
y, so that the saddle problem's (A, q, b) are the caller's (A', −b, c).

A *dropped* row is one that presolve removes. Either it constrains nothing, or it is a *large bound*: an inequality
whose bᵢ is so far beyond all other data that it would spoil the scaling. The *size* of row i is Σⱼ |Aᵢⱼ|, or 1 if the
row is empty or A is an operator, and a *relative* bᵢ is divided by that size.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from types import ModuleType

import numpy as np

from ..algorithm.saddle import SaddleProblem
from ..algorithm.termination.check import TerminationChecker
from ..algorithm.termination.measurements import EquilibrationScales
from ..backends import Array, Backend, HostArray, on_device
from ..backends.cupy import resident
from ..cones import layout_of
from ..cones.rotation import Rotation
from ..operators import CallerOperator, MatvecCounter, Operator, StoredOperator, as_stored
from ..problem import Problem, StandardProblem, stored_matrix
from ..validation import is_operator
from .detect_rsoc import detect_rsoc

# A bound this many times beyond all smaller data would cost as many digits in scaling, and is hardly ever reached.
LARGE_BOUND_GAP = 1e4


def large_bound_mask(xp: ModuleType, b: Array, row_sizes: Array, nonneg: slice, keep_up_to: float = 1.0) -> Array:
    """Mark the large bounds: the inequalities whose relative bᵢ lies above the first wide gap in the sorted data.

    The candidates are the rows `nonneg` with bᵢ > 0. The sorted list starts at the largest relative |bᵢ| of all other
    rows, or at `keep_up_to` if that is more. A gap is wide if it exceeds the factor `LARGE_BOUND_GAP`. b must be 0 on
    rows that are dropped already. It and the result have shape (m,), or in a batch (m, n_problems).
    """
    relative_b = b / (row_sizes + (row_sizes == 0))
    is_candidate = xp.zeros(relative_b.shape, bool)
    is_candidate[nonneg] = relative_b[nonneg] > 0
    # Without `keep_up_to`, other data that is only rounding error would make every bound look large.
    base_level = xp.maximum(xp.where(is_candidate, 0.0, abs(relative_b)).max(axis=0, keepdims=True), keep_up_to)
    # No entry is high enough to lie above a wide gap, which saves the sort.
    if not (relative_b > LARGE_BOUND_GAP * base_level).any():
        return xp.zeros_like(is_candidate)
    # Inequalities below the base level, among them those with bᵢ ≤ 0, are raised to it, and so open no gap.
    levels = xp.sort(xp.concatenate((base_level, xp.maximum(relative_b[nonneg], base_level))), axis=0)
    is_below_gap = levels[1:] > LARGE_BOUND_GAP * levels[:-1]
    # This is the level just below the first wide gap, or inf if there is none.
    largest_kept = xp.where(is_below_gap, levels[:-1], np.inf).min(axis=0)
    return is_candidate & (relative_b > largest_kept)


def _read_matrix(
    problem: Problem | StandardProblem, name: str, backend: Backend, transposed: bool = False
) -> Operator | None:
    """Return the problem's matrix "A", "P" or "H", or its transpose, as an operator of the back end, or None."""
    # The attribute is always on the host, while `stored_matrix` leaves a matrix from a GPU where it is.
    matrix = stored_matrix(problem, name) if backend.on_device else getattr(problem, name)
    if matrix is None:
        return None
    if is_operator(matrix):
        return CallerOperator(backend, matrix, name, transposed)
    if on_device(matrix):
        matrix = resident.on_current_gpu(matrix)  # which copies it only if it is on another GPU
    stored = as_stored(backend, matrix)
    return stored.transposed() if transposed else stored


class OriginalProblem:
    """The caller's problem as a saddle problem, in two forms with the same solutions and residuals up to rounding.

    Attributes:
        backend: the back end that holds both forms.
        is_standard_form: whether the caller gave a `StandardProblem`.
        q, b: the saddle problem's vectors, on the host.
        given_form: the problem with its cones as the caller wrote them.
        detected_rsoc: the rotation (u + v, u − v) ↦ √2·(u, v) of those plain cones that are really rotated ones.
        rsoc_form: the problem after that rotation. All points belong to this form until they are returned.
    """

    def __init__(self, problem: Problem | StandardProblem, backend: Backend) -> None:
        cones = problem.cones
        self.backend = backend
        self.is_standard_form = isinstance(problem, StandardProblem)
        A = _read_matrix(problem, "A", backend, transposed=self.is_standard_form)
        assert A is not None
        kernels = layout_of(cones, self.is_standard_form).kernels_on(backend)  # the operations on K*

        # The rows on which y must be 0 constrain nothing: variables fixed at 0, or constraints with a free slack.
        # The caller's cones begin with `zero` entries that equal 0, and then `free` unconstrained ones.
        self._always_dropped = np.zeros(cones.size, bool)
        if isinstance(problem, StandardProblem):
            self._always_dropped[: cones.zero] = True
            self.q: HostArray = -problem.b
            self.b: HostArray = problem.c
            P = None
            H = _read_matrix(problem, "H", backend)
        else:
            self._always_dropped[cones.zero : cones.zero + cones.free] = True
            self.q = problem.q
            self.b = problem.b
            P = _read_matrix(problem, "P", backend)
            H = None

        declared_rsoc = Rotation.from_declared(cones, kernels)
        q = backend.asarray(self.q)
        b = backend.asarray(self.b)
        self.given_form = SaddleProblem(q, A, b, kernels, P=P, H=H, rotation=declared_rsoc)
        self.detected_rsoc = detect_rsoc(A, kernels, n_plain=len(cones.soc))

    @cached_property
    def rsoc_form(self) -> SaddleProblem:
        """The problem with RA, Rb and RHR' for R = `detected_rsoc`, and with those cones marked as rotated."""
        given = self.given_form
        rotation = self.detected_rsoc
        if rotation.is_identity:
            return given
        A = given.A
        H = given.H
        # `left_multiplied(L)` is LA, or with `both_sides` LHL'.
        # R is applied as sums and differences and then as a scaling, so that equal entries cancel exactly.
        for factor in rotation.sparse_factors:
            A = A.left_multiplied(factor)
            if H is not None:
                H = H.left_multiplied(factor, both_sides=True)
        A.matvec_counter = given.A.matvec_counter  # so that products with the new A are counted too
        return replace(given, A=A, b=rotation(given.b), H=H, rotation=given.rotation + rotation)

    @cached_property
    def _row_sizes(self) -> Array:
        A = self.given_form.A
        return A.row_sums() if isinstance(A, StoredOperator) else self.backend.xp.ones(A.shape[0])

    def attach_matvec_counter(self, matvec_counter: MatvecCounter) -> None:
        """Count the products with A there. This must come before the first use of `rsoc_form`."""
        self.given_form.A.matvec_counter = matvec_counter

    def dropped_row_mask(self, b: HostArray, drop_large_bounds: bool, keep_up_to: float = 1.0) -> HostArray:
        """Mark the rows that constrain nothing, such as those with bᵢ = ∞, and the large bounds if asked to.

        A large bound is far beyond both `keep_up_to` and all other data. A standard form has none, since its b is a
        cost. b and the result have shape (m,).
        """
        is_dropped = self._always_dropped | np.isinf(b)
        cones = self.given_form.cones
        # These are the kernels' cones, whose `free` counts both the caller's `zero` and `free` entries.
        nonneg = slice(cones.free, cones.n_linear)  # the rows of the linear inequalities
        if not drop_large_bounds or self.is_standard_form or not (b[nonneg] > 0).any():
            return is_dropped
        backend = self.backend
        finite_b = np.where(is_dropped, 0.0, b) if is_dropped.any() else b
        is_large = large_bound_mask(backend.xp, backend.asarray(finite_b), self._row_sizes, nonneg, keep_up_to)
        return is_dropped | backend.to_host(is_large)

    def smallest_relative_bound(self, rows: Array, bounds: Array) -> float:
        """Return the least bᵢ divided by the size of row i, where `bounds` holds the bᵢ of the given `rows`."""
        sizes = self._row_sizes[rows]
        return float((bounds / (sizes + (sizes == 0))).min())

    def with_vectors(self, q: HostArray, b: HostArray, is_dropped: HostArray, as_given: bool = False) -> SaddleProblem:
        """Return `rsoc_form`, or `given_form` if `as_given`, with new vectors that belong to the given form.

        The infinite and large bounds that `is_dropped` marks get bᵢ = 0, so that they do not enter any norm.
        """
        if is_dropped.any():
            # The rows that are always dropped keep their bᵢ, which is finite data from which their slack is computed.
            b = np.where(is_dropped & ~self._always_dropped, 0.0, b)
        new_q = self.backend.asarray(q)
        new_b = self.backend.asarray(b)
        if as_given:
            return replace(self.given_form, q=new_q, b=new_b)
        return replace(self.rsoc_form, q=new_q, b=self.detected_rsoc(new_b))

    def make_checker(
        self, problem: SaddleProblem, is_dropped: HostArray, scales: EquilibrationScales | None = None
    ) -> TerminationChecker:
        """Return the termination check of a problem from `with_vectors`.

        The check gives a dropped row the multiplier 0 and whatever slack fits, and for a standard form it exchanges the
        names primal and dual. `scales` are the sizes of the rows, the columns and the objective that equilibration
        turned into 1. Without them the check leaves out its tests of relative accuracy.
        """
        dropped_rows = self.backend.asarray(np.flatnonzero(is_dropped)) if is_dropped.any() else None
        return TerminationChecker(problem, self.is_standard_form, dropped_rows, scales)
