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
import scipy.sparse as sp

from ..backends import Array, ConeKernels, Spectral
from ..cones.jacobian import times
from ..operators import Operator, SparseOperator
from ..operators.columns import column_subset
from ..operators.sparse import entry_rows
from .base import Matrices, Meter, NewtonSolver
from .krylov import KrylovSolver

# A variable has at most two rows in its term, and two bounds.
MAX_ENTRIES = 4
# Rows that are multiples of each other to this accuracy count as such. The direction is then no worse than CG's.
PARALLEL = 1e-10
# Elimination adds a pair of products to each Newton step. Below this share of the variables it saves no more.
LEAST_SHARE = 0.05


class Terms(NamedTuple):
    """For each eliminated variable t: its two constraints are z + a₁t and κz + a₂t. Those of cones come last."""

    variables: np.ndarray
    first: np.ndarray  # the block of the first constraint
    second: np.ndarray  # that of the second. For a single row it is the first again, with κ = a₂ = 0
    a1: np.ndarray
    a2: np.ndarray
    kappa: np.ndarray
    rows: int  # how many of the terms are rows and not cones
    columns: sp.csr_array  # each variable's column of A, as a row
    bounds: sp.csr_array  # its entries in the linear rows that hold nothing else


def find_terms(A: SparseOperator, P: sp.csr_array | None, cones: ConeKernels) -> Terms | None:
    """Return variables that can be eliminated, no two of which share a row, or None if too few can."""
    backend = A.backend
    lengths, counts = backend.to_host(A.row_lengths()), backend.to_host(A.column_lengths())
    is_candidate = counts <= MAX_ENTRIES
    if P is not None:
        is_candidate &= np.diff(P.indptr) == (P.diagonal() != 0)
    variables = candidates = np.flatnonzero(is_candidate)
    if len(candidates) <= LEAST_SHARE * A.shape[1]:
        return None
    columns = sp.csr_array(A.take_columns(backend.asarray(candidates)).host.T)
    owner, row = entry_rows(columns), columns.indices
    in_term = (row >= cones.linear) | (lengths[row] > 1)
    owner, row, value = owner[in_term], row[in_term], columns.data[in_term]
    sizes = np.bincount(owner, minlength=len(variables))
    is_short = (sizes == 1) | (sizes == 2)
    last = np.cumsum(sizes)[is_short] - 1
    first, variables, is_pair = last - sizes[is_short] + 1, variables[is_short], sizes[is_short] == 2
    row1, row2, a1, a2 = row[first], row[last], value[first], is_pair * value[last]

    # Two rows are multiples of each other if they are so on two random vectors.
    probes = np.random.default_rng(0).standard_normal((A.shape[1], 2))
    images = np.column_stack([backend.to_host(A.times(backend.asarray(probe))) for probe in probes.T])
    z1, z2 = (images[rows] - a[:, None] * probes[variables] for rows, a in ((row1, a1), (row2, a2)))
    z2 *= is_pair[:, None]
    kappa = (z1 * z2).sum(axis=1) / np.maximum((z1 * z1).sum(axis=1), np.finfo(float).tiny)
    is_parallel = np.abs(z2 - kappa[:, None] * z1).sum(axis=1) <= PARALLEL * np.abs(z2).sum(axis=1)
    by_rows = np.flatnonzero((row2 < cones.linear) & is_parallel)
    # Of the variables that share a row, that with the fewest entries is the likeliest to be the auxiliary one.
    rank, best = counts[variables[by_rows]] * len(variables) + by_rows, np.full(cones.linear, np.iinfo(np.int64).max)
    for rows in (row1, row2):
        np.minimum.at(best, rows[by_rows], rank)
    by_rows = by_rows[(best[row1[by_rows]] == rank) & (best[row2[by_rows]] == rank)]

    cone = np.searchsorted(cones.starts, row1)
    by_cones = np.flatnonzero(
        ~is_pair & (cone < len(cones.layout.soc)) & (cones.starts[cone] == row1) & (lengths[row1] == 1)
    )
    block, along = cones.linear + cone[by_cones], a1[by_cones]
    parts = (
        (variables[by_rows], row1[by_rows], row2[by_rows], a1[by_rows], a2[by_rows], kappa[by_rows]),
        (variables[by_cones], block, block, along, along, -np.ones(len(block))),
    )
    chosen, first, second, a1, a2, kappa = map(np.concatenate, zip(*parts, strict=True))
    if not LEAST_SHARE * A.shape[1] < len(chosen) < A.shape[1]:
        return None
    columns = columns[np.searchsorted(candidates, chosen)]
    bounds = sp.csr_array(columns[:, : cones.linear].multiply(lengths[: cones.linear] == 1))
    return Terms(chosen, first, second, a1, a2, kappa, len(by_rows), columns, bounds)


def _eliminate(ops: Any, bulk: Array, upper: Array, lower: Array, bounded: Array, *others: Array) -> tuple:
    """Return each eliminated variable's pivot, and the stiffness that z is left with."""
    curvatures, epsilon, first, second, a1, a2, kappa, is_row = others
    v1, v2 = ops.where(is_row, bulk[first], 0.5 * upper[first]), ops.where(is_row, bulk[second], 0.5 * lower[first])
    own, gap = bounded + curvatures + epsilon, kappa * a1 - a2
    pivots = v1 * a1 * a1 + v2 * a2 * a2 + own
    # Written without a difference, in which the penalty would cancel.
    return pivots, (v1 * v2 * (gap * gap) + (v1 + v2 * kappa * kappa) * own) / pivots


def _replace_terms(ops: Any, bulk: Array, upper: Array, lower: Array, left: Array, *roles: Array) -> tuple:
    term, is_first_row, is_second_row, is_cone = roles
    new = left[term]
    rows = ops.where(is_first_row, new, ops.where(is_second_row, 0.0, bulk))
    return rows, ops.where(is_cone, new, upper), ops.where(is_cone, new, lower)


def _quotient(ops: Any, v: Array, places: Array, divisors: Array) -> tuple:
    return (v[places] / divisors,)


def _difference(ops: Any, v: Array, places: Array, other: Array) -> tuple:
    return (v[places] - other,)


def _join(
    ops: Any, kept: Array, alone: Array, push: Array, pivots: Array, is_kept: Array, place: Array, term: Array
) -> tuple:
    return (ops.where(is_kept, kept[place], alone[term] - push[term] / pivots[term]),)


def _roles(terms: Terms, blocks: int) -> list[np.ndarray]:
    """Return each block's term, and whether it is that term's first row, its second row or its cone."""
    term, masks, rows = np.zeros(blocks, np.int64), np.zeros((3, blocks), bool), terms.rows
    term[terms.first] = np.arange(len(terms.first))
    for mask, chosen in zip(masks, (terms.first[:rows], terms.second[:rows], terms.first[rows:]), strict=True):
        mask[chosen] = True
    return [term, *masks]


class EpigraphSolver(NewtonSolver):
    """Iterates on the Schur complement of the eliminated variables."""

    def __init__(self, matrices: Matrices, meter: Meter, method: str, terms: Terms) -> None:
        super().__init__(matrices, meter)
        backend, cones, A, P = self.backend, matrices.cones, matrices.A, _on_host(matrices.P)
        assert isinstance(A, SparseOperator)
        self._variables = backend.asarray(terms.variables)
        self._terms = [backend.asarray(v) for v in (*terms[1:6], np.arange(len(terms.first)) < terms.rows)]
        self._roles = [backend.asarray(v) for v in _roles(terms, cones.blocks)]
        is_kept, term = np.ones(A.shape[1], bool), np.zeros(A.shape[1], np.int64)
        is_kept[terms.variables], term[terms.variables] = False, np.arange(len(terms.variables))
        self._sources = [backend.asarray(v) for v in (is_kept, np.maximum(np.cumsum(is_kept) - 1, 0), term)]
        kept = np.flatnonzero(is_kept)
        self._kept = backend.asarray(kept)
        self._A = column_subset(A, self._kept)
        self._columns, self._bounds = (SparseOperator(backend, part) for part in (terms.columns, terms.bounds.power(2)))
        self._curvatures = backend.asarray(np.zeros(len(terms.a1)) if P is None else P.diagonal()[terms.variables])
        rest = None if P is None else SparseOperator(backend, P[kept][:, kept].sorted_indices())
        self._krylov = KrylovSolver(Matrices(self._A, cones, rest), meter, method)

    @property
    def is_direct(self) -> bool:
        return False

    def prepare(self, jacobian: Spectral, epsilon: float) -> None:
        evaluate, bounded = self.backend.evaluate, self._bounds.times(jacobian.bulk[: self.matrices.cones.linear])
        self._jacobian, values = jacobian, jacobian.eigenvalues
        self._pivots, left = evaluate(_eliminate, *values, bounded, self._curvatures, epsilon, *self._terms)
        self._krylov.prepare(jacobian.with_eigenvalues(evaluate(_replace_terms, *values, left, *self._roles)), epsilon)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        cones, evaluate = self.matrices.cones, self.backend.evaluate
        (alone,) = evaluate(_quotient, rhs, self._variables, self._pivots)
        pull = self._A.transposed_times(times(cones, self._jacobian, self._columns.transposed_times(alone)))
        kept = self._krylov.solve(evaluate(_difference, rhs, self._kept, pull)[0], tolerance)
        push = self._columns.times(times(cones, self._jacobian, self._A.times(kept)))
        return evaluate(_join, kept, alone, push, self._pivots, *self._sources)[0]


def _on_host(P: Operator | None) -> sp.csr_array | None:
    return P.host.tocsr() if isinstance(P, SparseOperator) else None


def iterative_solver(matrices: Matrices, meter: Meter, method: str = "cg") -> NewtonSolver:
    """Return a matrix-free solver, which eliminates what it can where the entries are at hand."""
    A, P, terms = matrices.A, matrices.P, None
    # Of a P that lives on a GPU, only a diagonal is small enough to download.
    is_at_hand = P is None or (isinstance(P, SparseOperator) and (not P.lives_on_device or P.is_diagonal))
    if isinstance(A, SparseOperator) and is_at_hand and matrices.H is None:
        terms = find_terms(A, _on_host(P), matrices.cones)
    return KrylovSolver(matrices, meter, method) if terms is None else EpigraphSolver(matrices, meter, method, terms)
