"""Eliminating epigraph and slack variables from a Newton system before a Krylov method solves it.

The system is (P + εI + A'VA)·dx = r, which is (6.2) of Liang, Sun and Toh with P added, for a sparse A of shape (m, n).
V includes the penalty σ, and has a block for each linear row and each cone. On a row it is the number `eig_mid`. On a
second-order cone it has the eigenvalues `eig_plus` and `eig_minus` along (1, ±ω)/√2, where the unit vector ω is the
cone's axis, and `eig_mid` in all other directions.

A model bounds a norm, a hinge or an absolute value by a new variable t, and minimises t. The penalty couples t so
strongly to its term that a diagonal preconditioner sees only that coupling, and CG needs about √σ steps to move both
together. But t appears in one term only, so it can be eliminated exactly. `find_epigraphs` finds such variables, and
writes each term as two constraints z + a₁t and κz + a₂t, where z is a linear form in the other variables. They are two
linear rows, or one (κ = a₂ = 0), or the two eigenvectors of a cone whose head is a₁t (z = ω'tail, κ = −1, a₂ = a₁).
Apart from its term, t may appear in bounds, which are linear rows with one entry, and on the diagonal of P.

The result is an `Epigraphs`, whose arrays have an entry for each t: its column (`variables`), the blocks of its two
constraints (`first_block`, `second_block`), and `a1`, `a2` and `kappa`. Its first `n_row_terms` terms are those of
linear rows, and the others are cones. The `n_linear` linear rows come first in A, and so do their blocks in V.

Split A into the columns K of the kept variables and E of the eliminated ones. The system becomes

    [P_KK + εI + K'VK   K'VE] [dx_K]   [r_K]
    [      E'VK          D  ] [dx_E] = [r_E],   where D = P_EE + εI + E'VE is diagonal, with the entries `pivots`.

Its Schur complement is P_KK + εI + K'ṼK, a Newton matrix again, in which Ṽ differs from V only in the eigenvalues of
the terms. `KrylovSolver` iterates on that. `choice` calls `iterative_solver`. The functions that take `ops` are
formulas for `Backend.evaluate`, which runs each as one entrywise kernel.
"""

from __future__ import annotations

from types import ModuleType
from typing import NamedTuple

import numpy as np

from ..backends import Array, Operations, SpectralMatrix
from ..cones.jacobian import spectral_times
from ..operators import SparseOperator
from ..operators.columns import column_subset
from .base import NewtonSolver, ProblemMatrices, SolveStats
from .find_epigraphs import Epigraphs, bound_row_mask, find_epigraphs
from .krylov import KrylovSolver


def _eliminate(
    ops: Operations,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    bound_curvature: Array,
    P_diagonal: Array,
    epsilon: float,
    first_block: Array,
    second_block: Array,
    a1: Array,
    a2: Array,
    kappa: Array,
    is_row_term: Array,
) -> tuple[Array, Array]:
    """Return each eliminated variable's pivot, and the weight that its term leaves on z² in the Schur complement.

    The eigenvalues have an entry for each block, and the other arrays one for each eliminated variable t. Its part of
    the quadratic form is v₁(z + a₁t)² + v₂(κz + a₂t)² + c·t². For rows, v₁ and v₂ are their `eig_mid`. For a cone they
    are `eig_plus` and `eig_minus`, halved because of the √2 in its eigenvectors. c = `bound_curvature` +
    `P_diagonal` + ε is what t's bounds, P and ε add. A term of one row has κ = a₂ = 0, so its v₂ has no effect.
    Minimising over t leaves weight·z², where

        pivot = v₁a₁² + v₂a₂² + c,   weight = (v₁v₂(κa₁ − a₂)² + (v₁ + v₂κ²)·c) / pivot.

    The weight equals v₁ + v₂κ² − (v₁a₁ + v₂κa₂)²/pivot, but in that difference the penalty would cancel.
    """
    v1 = ops.where(is_row_term, eig_mid[first_block], 0.5 * eig_plus[first_block])
    # A cone is a single block, so its `first_block` and `second_block` are the same.
    v2 = ops.where(is_row_term, eig_mid[second_block], 0.5 * eig_minus[first_block])
    c = bound_curvature + P_diagonal + epsilon
    determinant = kappa * a1 - a2
    pivots = v1 * a1 * a1 + v2 * a2 * a2 + c
    weights = (v1 * v2 * (determinant * determinant) + (v1 + v2 * kappa * kappa) * c) / pivots
    return pivots, weights


class _BlockRoles(NamedTuple):
    """For each block: the term of which it is the first row or the cone (else 0), and masks of its part in a term."""

    term: Array
    is_first_row: Array
    is_second_row: Array
    is_cone: Array


def _block_roles(xp: ModuleType, terms: Epigraphs, n_blocks: int) -> _BlockRoles:
    """Return the role of each block in the terms. The row of a one-row term is marked as both first and second.

    `term` is not set for the second of two rows, which gets no weight and so has no use for it.
    """
    term = xp.zeros(n_blocks, np.int64)
    term[terms.first_block] = xp.arange(len(terms.first_block))
    is_first_row, is_second_row, is_cone = xp.zeros((3, n_blocks), bool)
    is_first_row[terms.first_block[: terms.n_row_terms]] = True
    is_second_row[terms.second_block[: terms.n_row_terms]] = True
    is_cone[terms.first_block[terms.n_row_terms :]] = True
    return _BlockRoles(term, is_first_row, is_second_row, is_cone)


def _reduced_eigenvalues(
    ops: Operations,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    weights: Array,
    term: Array,
    is_first_row: Array,
    is_second_row: Array,
    is_cone: Array,
) -> tuple[Array, Array, Array]:
    """Return the eigenvalues of Ṽ, from those of V, each term's weight on z², and the fields of `_BlockRoles`.

    Without t, a term's first row is z itself, so it takes the whole weight and the second row takes 0. A cone takes the
    weight along both eigenvectors, each of which sees z²/2, and keeps its `eig_mid`.
    """
    weight = weights[term]
    # The row of a one-row term is both first and second, so the test for the first must take precedence.
    reduced_mid = ops.where(is_first_row, weight, ops.where(is_second_row, 0.0, eig_mid))
    return reduced_mid, ops.where(is_cone, weight, eig_plus), ops.where(is_cone, weight, eig_minus)


def _gather_and_divide(ops: Operations, vector: Array, indices: Array, divisors: Array) -> tuple[Array]:
    return (vector[indices] / divisors,)


def _gather_and_subtract(ops: Operations, vector: Array, indices: Array, other: Array) -> tuple[Array]:
    return (vector[indices] - other,)


def _full_solution(
    ops: Operations,
    dx_kept: Array,
    uncoupled: Array,
    coupling: Array,
    pivots: Array,
    is_kept: Array,
    kept_index: Array,
    eliminated_index: Array,
) -> tuple[Array]:
    """Return dx, by merging dx_K with dx_E = D⁻¹r_E − D⁻¹E'VK·dx_K, which is `uncoupled` − `coupling`/`pivots`.

    The last three arguments have the shape (n,). They say whether a variable is kept, and give its index in dx_K or in
    dx_E. The index that does not apply is valid but arbitrary.
    """
    dx_eliminated = uncoupled[eliminated_index] - coupling[eliminated_index] / pivots[eliminated_index]
    return (ops.where(is_kept, dx_kept[kept_index], dx_eliminated),)


class EpigraphSolver(NewtonSolver):
    """Solves the Newton system by a Krylov method on the Schur complement of the eliminated variables."""

    def __init__(self, matrices: ProblemMatrices, stats: SolveStats, method: str, terms: Epigraphs) -> None:
        """Split A and P into the kept and the eliminated variables. `method` is "cg" or "qmr"."""
        super().__init__(matrices, stats)
        xp = self.backend.xp
        A = matrices.A
        P = matrices.P
        cones = matrices.cones
        assert isinstance(A, SparseOperator) and (P is None or isinstance(P, SparseOperator))
        n_eliminated = len(terms.variables)
        self._terms = terms
        self._is_row_term = xp.arange(n_eliminated) < terms.n_row_terms
        self._roles = _block_roles(xp, terms, cones.n_blocks)

        self._is_kept = xp.ones(A.shape[1], bool)
        self._is_kept[terms.variables] = False
        # `_full_solution` reads both indices for every variable, so the one that does not apply must be valid too.
        self._eliminated_index = xp.zeros(A.shape[1], np.int64)
        self._eliminated_index[terms.variables] = xp.arange(n_eliminated)
        # The maximum keeps the index valid for eliminated variables that come before the first kept one.
        self._kept_index = xp.maximum(xp.cumsum(self._is_kept) - 1, 0)
        self._kept = xp.flatnonzero(self._is_kept)

        self._K = column_subset(A, self._kept)  # A[:, kept], which on a GPU is not copied
        self._E_transposed = A.take_columns(terms.variables).transposed()
        # The squares of E's entries in the bounds, of shape (n_eliminated, n_linear). Their product with V's entries
        # on the linear rows is what the bounds add to the pivots. `scaled(l, r)` is diag(l)·E'·diag(r), and the
        # factor 1.0 turns the mask into numbers.
        bound_entries = self._E_transposed.scaled(xp.ones(n_eliminated), 1.0 * bound_row_mask(A, cones))
        self._squared_bound_entries = bound_entries.take_columns(xp.arange(cones.n_linear)).entrywise(xp.square)
        self._P_diagonal = xp.zeros(n_eliminated) if P is None else P.diagonal()[terms.variables]
        P_kept = None if P is None else P.take_rows(self._kept).take_columns(self._kept)
        self._krylov = KrylovSolver(ProblemMatrices(self._K, cones, P_kept), stats, method)

    @property
    def is_direct(self) -> bool:
        return False

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        """Compute the pivots D and the matrix Ṽ for V = `jacobian`, and prepare the Krylov solver with Ṽ."""
        terms = self._terms
        self._jacobian = jacobian
        bound_curvature = self._squared_bound_entries.times(jacobian.eig_mid[: self.matrices.cones.n_linear])
        self._pivots, weights = self.backend.evaluate(
            _eliminate,
            *jacobian.eigenvalues,
            bound_curvature,
            self._P_diagonal,
            epsilon,
            terms.first_block,
            terms.second_block,
            terms.a1,
            terms.a2,
            terms.kappa,
            self._is_row_term,
        )
        eigenvalues = self.backend.evaluate(_reduced_eigenvalues, *jacobian.eigenvalues, weights, *self._roles)
        self._krylov.prepare(jacobian.with_eigenvalues(eigenvalues), epsilon)

    def _V_times(self, vector: Array) -> Array:
        return spectral_times(self.matrices.cones, self._jacobian, vector)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Solve (P_KK + εI + K'ṼK)·dx_K = r_K − K'VE·D⁻¹r_E by iteration, and set dx_E = D⁻¹(r_E − E'VK·dx_K).

        The second block row then holds exactly, so the residual of the whole system is that of the iteration, whose
        norm `tolerance` bounds. `uncoupled` is D⁻¹r_E, and `coupling` is E'VK·dx_K.
        """
        evaluate = self.backend.evaluate
        (uncoupled,) = evaluate(_gather_and_divide, rhs, self._terms.variables, self._pivots)
        rhs_change = self._K.transposed_times(self._V_times(self._E_transposed.transposed_times(uncoupled)))
        (reduced_rhs,) = evaluate(_gather_and_subtract, rhs, self._kept, rhs_change)
        dx_kept = self._krylov.solve(reduced_rhs, tolerance)
        coupling = self._E_transposed.times(self._V_times(self._K.times(dx_kept)))
        indices = self._is_kept, self._kept_index, self._eliminated_index
        (dx,) = evaluate(_full_solution, dx_kept, uncoupled, coupling, self._pivots, *indices)
        return dx


def iterative_solver(matrices: ProblemMatrices, stats: SolveStats, method: str = "cg") -> NewtonSolver:
    """Return a Krylov solver for `method`, "cg" or "qmr", which eliminates epigraph variables if it finds enough.

    Finding them needs the sparsity patterns of A and P, and a problem without H, the quadratic term in the
    multipliers, which gives the Newton system another form.
    """
    A = matrices.A
    P = matrices.P
    if isinstance(A, SparseOperator) and (P is None or isinstance(P, SparseOperator)) and matrices.H is None:
        terms = find_epigraphs(A, P, matrices.cones)
        if terms is not None:
            return EpigraphSolver(matrices, stats, method, terms)
    return KrylovSolver(matrices, stats, method)
