"""Eliminating epigraph and slack variables from a Newton system that is to be iterated.

A model bounds a norm, a hinge or an absolute value by a new variable t, and minimises that. The penalty ties t to the
term so stiffly that a diagonal preconditioner sees only the tie, and CG needs about √σ steps to move both together. But
t touches one term only, so it can be eliminated exactly, and what remains is again A'VA with other numbers in V.

Each such term is a pair of constraints on t and one linear form z: two rows, as in |z| ≤ t; one row, as in a hinge or a
residual; or the two eigenvectors of a cone whose head is t. Bounds on t alone may come with it.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..backends import Array, ConeKernels, SpectralMatrix
from ..cones.jacobian import spectral_times
from ..operators import SparseOperator
from ..operators.columns import column_subset
from ..operators.implicit import random_numbers
from .base import NewtonSolver, ProblemMatrices, SolveStats
from .krylov import KrylovSolver

# A variable has at most two rows in its term, and two bounds.
MAX_ENTRIES = 4
# Rows that are multiples of each other to this accuracy count as such. The direction is then no worse than CG's.
PARALLEL = 1e-10
# Elimination adds a pair of products to each Newton step. Below this share of the variables it saves no more.
LEAST_SHARE = 0.05


class Epigraphs(NamedTuple):
    """For each eliminated variable t: its two constraints are z + a₁t and κz + a₂t. Those of cones come last."""

    variables: Array
    first: Array  # the block of the first constraint
    second: Array  # that of the second. For a single row it is the first again, with κ = a₂ = 0
    a1: Array
    a2: Array
    kappa: Array
    rows: int  # how many of the terms are rows and not cones


def _short_columns(A: SparseOperator, candidates: Array, is_bound: Array) -> tuple[Array, ...]:
    """Return the variables with one or two entries beside their bounds, the rows of those, and their values."""
    xp = A.backend.xp
    owner, row, value = A.take_columns(candidates).transposed().nonzeros()
    in_term = xp.flatnonzero(~is_bound[row])
    ends = xp.searchsorted(owner[in_term], xp.arange(len(candidates) + 1))
    sizes = xp.diff(ends)
    short = xp.flatnonzero((sizes == 1) | (sizes == 2))
    first, last = in_term[ends[short]], in_term[ends[short + 1] - 1]
    row1, row2 = row[first].astype(np.int64), row[last].astype(np.int64)
    return candidates[short], row1, row2, value[first], (first != last) * value[last]


def _multiples(
    A: SparseOperator, variables: Array, row1: Array, row2: Array, a1: Array, a2: Array
) -> tuple[Array, Array]:
    """Return κ, and whether the rest of the second row is κ times that of the first, as two random vectors show."""
    xp, probes = A.backend.xp, random_numbers(A.backend, A.shape[1], 2)
    images = xp.stack([A.times(probe) for probe in probes])
    z1, z2 = (images[:, rows] - a * probes[:, variables] for rows, a in ((row1, a1), (row2, a2)))
    z2 *= row1 != row2
    kappa = (z1 * z2).sum(axis=0) / xp.maximum((z1 * z1).sum(axis=0), np.finfo(float).tiny)
    return kappa, abs(z2 - kappa * z1).sum(axis=0) <= PARALLEL * abs(z2).sum(axis=0)


def _comes_first(xp: Any, ranks: Array, row1: Array, row2: Array) -> Array:
    """Mark the terms that have the least rank in both of their rows. Ranks are distinct."""
    span = int(ranks.max()) + 1 if len(ranks) else 1
    keys = xp.sort(xp.concatenate((row1 * span + ranks, row2 * span + ranks)))
    first, second = (keys[xp.searchsorted(keys, rows * span)] % span for rows in (row1, row2))
    return (first == ranks) & (second == ranks)


def _is_bound(A: SparseOperator, cones: ConeKernels) -> Array:
    """Mark the linear rows that hold one variable alone."""
    return (A.row_nnz() == 1) & (A.backend.xp.arange(A.shape[0]) < cones.n_linear)


def find_epigraphs(A: SparseOperator, P: SparseOperator | None, cones: ConeKernels) -> Epigraphs | None:
    """Return variables that can be eliminated, no two of which share a row, or None if too few can."""
    xp, counts = A.backend.xp, A.column_nnz()
    is_candidate = counts <= MAX_ENTRIES
    if P is not None:
        is_candidate &= P.row_nnz() == (P.diagonal() != 0)
    candidates = xp.flatnonzero(is_candidate)
    if len(candidates) <= LEAST_SHARE * A.shape[1]:
        return None
    variables, row1, row2, a1, a2 = _short_columns(A, candidates, _is_bound(A, cones))
    kappa, is_parallel = _multiples(A, variables, row1, row2, a1, a2)
    by_rows = xp.flatnonzero((row2 < cones.n_linear) & is_parallel)
    # Of the variables that share a row, that with the fewest entries is the likeliest to be the auxiliary one.
    ranks = counts[variables[by_rows]].astype(np.int64) * len(variables) + by_rows
    by_rows = by_rows[_comes_first(xp, ranks, row1[by_rows], row2[by_rows])]

    block = cones.block_of_row[row1]
    is_head = (
        (cones.heads[block] == row1) & (block >= cones.n_linear) & (block < cones.n_linear + len(cones.layout.soc))
    )
    by_cones = xp.flatnonzero(is_head & (row1 == row2) & (A.row_nnz()[row1] == 1))
    if not LEAST_SHARE * A.shape[1] < len(by_rows) + len(by_cones) < A.shape[1]:
        return None
    block, along = block[by_cones], a1[by_cones]
    parts = (
        (variables[by_rows], row1[by_rows], row2[by_rows], a1[by_rows], a2[by_rows], kappa[by_rows]),
        (variables[by_cones], block, block, along, along, -xp.ones(len(block))),
    )
    chosen, first, second, a1, a2, kappa = map(xp.concatenate, zip(*parts, strict=True))
    return Epigraphs(chosen, first, second, a1, a2, kappa, len(by_rows))


def _eliminate(ops: Any, eig_mid: Array, eig_plus: Array, eig_minus: Array, bounded: Array, *others: Array) -> tuple:
    """Return each eliminated variable's pivot, and the stiffness that z is left with."""
    curvatures, epsilon, first, second, a1, a2, kappa, is_row = others
    v1, v2 = (
        ops.where(is_row, eig_mid[first], 0.5 * eig_plus[first]),
        ops.where(is_row, eig_mid[second], 0.5 * eig_minus[first]),
    )
    own, gap = bounded + curvatures + epsilon, kappa * a1 - a2
    pivots = v1 * a1 * a1 + v2 * a2 * a2 + own
    # Written without a difference, in which the penalty would cancel.
    return pivots, (v1 * v2 * (gap * gap) + (v1 + v2 * kappa * kappa) * own) / pivots


def _replace_terms(ops: Any, eig_mid: Array, eig_plus: Array, eig_minus: Array, left: Array, *roles: Array) -> tuple:
    term, is_first_row, is_second_row, is_cone = roles
    new = left[term]
    rows = ops.where(is_first_row, new, ops.where(is_second_row, 0.0, eig_mid))
    return rows, ops.where(is_cone, new, eig_plus), ops.where(is_cone, new, eig_minus)


def _quotient(ops: Any, v: Array, places: Array, divisors: Array) -> tuple:
    return (v[places] / divisors,)


def _difference(ops: Any, v: Array, places: Array, other: Array) -> tuple:
    return (v[places] - other,)


def _join(
    ops: Any, kept: Array, alone: Array, push: Array, pivots: Array, is_kept: Array, place: Array, term: Array
) -> tuple:
    return (ops.where(is_kept, kept[place], alone[term] - push[term] / pivots[term]),)


def _roles(xp: Any, terms: Epigraphs, blocks: int) -> list[Array]:
    """Return each block's term, and whether it is that term's first row, its second row or its cone."""
    term, masks, rows = xp.zeros(blocks, np.int64), xp.zeros((3, blocks), bool), terms.rows
    term[terms.first] = xp.arange(len(terms.first))
    for mask, chosen in zip(masks, (terms.first[:rows], terms.second[:rows], terms.first[rows:]), strict=True):
        mask[chosen] = True
    return [term, *masks]


class EpigraphSolver(NewtonSolver):
    """Iterates on the Schur complement of the eliminated variables."""

    def __init__(self, matrices: ProblemMatrices, stats: SolveStats, method: str, terms: Epigraphs) -> None:
        super().__init__(matrices, stats)
        xp, cones, A, P, count = self.backend.xp, matrices.cones, matrices.A, matrices.P, len(terms.variables)
        assert isinstance(A, SparseOperator) and (P is None or isinstance(P, SparseOperator))
        self._variables, self._terms = terms.variables, [*terms[1:6], xp.arange(count) < terms.rows]
        self._roles = _roles(xp, terms, cones.n_blocks)
        is_kept, term = xp.ones(A.shape[1], bool), xp.zeros(A.shape[1], np.int64)
        is_kept[terms.variables], term[terms.variables] = False, xp.arange(count)
        self._sources = [is_kept, xp.maximum(xp.cumsum(is_kept) - 1, 0), term]
        self._kept = kept = xp.flatnonzero(is_kept)
        # Each eliminated variable's column as a row, and the squares of its entries in bounds.
        self._A, self._columns = column_subset(A, kept), A.take_columns(terms.variables).transposed()
        in_bounds = self._columns.scaled(xp.ones(count), 1.0 * _is_bound(A, cones))
        self._bounds = in_bounds.take_columns(xp.arange(cones.n_linear)).entrywise(xp.square)
        self._curvatures = xp.zeros(count) if P is None else P.diagonal()[terms.variables]
        rest = None if P is None else P.take_rows(kept).take_columns(kept)
        self._krylov = KrylovSolver(ProblemMatrices(self._A, cones, rest), stats, method)

    @property
    def is_direct(self) -> bool:
        return False

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        evaluate, bounded = self.backend.evaluate, self._bounds.times(jacobian.eig_mid[: self.matrices.cones.n_linear])
        self._jacobian, values = jacobian, jacobian.eigenvalues
        self._pivots, left = evaluate(_eliminate, *values, bounded, self._curvatures, epsilon, *self._terms)
        self._krylov.prepare(jacobian.with_eigenvalues(evaluate(_replace_terms, *values, left, *self._roles)), epsilon)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        cones, evaluate = self.matrices.cones, self.backend.evaluate
        (alone,) = evaluate(_quotient, rhs, self._variables, self._pivots)
        pull = self._A.transposed_times(spectral_times(cones, self._jacobian, self._columns.transposed_times(alone)))
        kept = self._krylov.solve(evaluate(_difference, rhs, self._kept, pull)[0], tolerance)
        push = self._columns.times(spectral_times(cones, self._jacobian, self._A.times(kept)))
        return evaluate(_join, kept, alone, push, self._pivots, *self._sources)[0]


def iterative_solver(matrices: ProblemMatrices, stats: SolveStats, method: str = "cg") -> NewtonSolver:
    """Return a matrix-free solver, which eliminates what it can where the entries are at hand."""
    A, P, terms = matrices.A, matrices.P, None
    if isinstance(A, SparseOperator) and (P is None or isinstance(P, SparseOperator)) and matrices.H is None:
        terms = find_epigraphs(A, P, matrices.cones)
    return KrylovSolver(matrices, stats, method) if terms is None else EpigraphSolver(matrices, stats, method, terms)
