"""Solving the linearised conditions by MINRES. CG on the Newton matrix would need a loop of solves, each as long."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from ..algorithm.linearised import Answer, Linearised
from ..algorithm.saddle import Point, Saddle
from ..backends import Array, Backend
from ..cones.jacobian import block_norms, times
from ..linsys import Meter
from ..linsys.minres import minres
from ..operators import Operator, SparseOperator
from ..operators.implicit import random_signs

# MINRES would end after one step for each unknown, but for rounding.
STEPS_PER_UNKNOWN, MAX_STEPS = 20, 20_000
# The weight of the constraints beside P in the scale of a variable. It only has to give one to those without curvature.
CONSTRAINT_WEIGHT = 0.03
# A variable is eliminated if its curvature is this share of its column's square. A flatter one would swamp the others.
LEAST_CURVATURE = 1e-3


def _equilibration(system: Linearised) -> Array:
    """Return a scale for each unknown, from the diagonals of the Newton matrix and of its Schur complement."""
    backend, xp, problem, bulk = system.backend, system.backend.xp, system.problem, system.jacobian.bulk
    cones = problem.cones
    top = CONSTRAINT_WEIGHT * xp.maximum(problem.A.normal(cones, system.jacobian)[1], 0.0)
    if problem.P is not None:
        top += problem.P.diagonal()
    top = 1.0 / xp.sqrt(xp.where(top > 0, top, 1.0))
    images = [times(cones, system.root, problem.A.times(top * signs)) for signs in random_signs(backend, len(top))]
    sizes = backend.asarray(np.concatenate((np.ones(cones.linear), cones.sizes)))
    bottom = sum(block_norms(cones, image) ** 2 for image in images) / (len(images) * sizes)
    bottom = (bottom + 1.0 - bulk)[cones.owner]
    if problem.H is not None:
        bottom += bulk[cones.owner] * problem.H.diagonal()
    return xp.concatenate((top, 1.0 / xp.sqrt(xp.where(bottom > 0, bottom, 1.0))))


def _iterate(system: Linearised, meter: Meter, rhs: Array, tolerance: float) -> Answer:
    scale, steps = _equilibration(system), min(MAX_STEPS, STEPS_PER_UNKNOWN * len(rhs))

    def product(v: Array) -> Array:
        image = system.product(scale * v)
        image *= scale
        return image

    unknown, is_exact = minres(system.backend, product, scale * rhs, tolerance, steps, meter)
    return Answer(scale * unknown, is_exact and minres(system.backend, product, *system.probe(), steps, meter)[1])


def _lone_entries(matrix: sp.csr_array, may_lead: np.ndarray, may_follow: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return rows that have one entry, no two in the same column, with their columns and values."""
    rows = np.flatnonzero(may_lead & (np.diff(matrix.indptr) == 1))
    rows = rows[may_follow[matrix.indices[matrix.indptr[rows]]]]
    columns, first = np.unique(matrix.indices[matrix.indptr[rows]], return_index=True)
    return rows[first], columns, matrix.data[matrix.indptr[rows[first]]]


class _Gram(Operator):
    """B·B', for a sparse B."""

    def __init__(self, backend: Backend, B: sp.csr_array) -> None:
        super().__init__(backend, (B.shape[0], B.shape[0]), 2 * B.nnz)
        self._B, self._diagonal = SparseOperator(backend, B), backend.asarray((B * B) @ np.ones(B.shape[1]))

    def matvec(self, x: Array, out: Array) -> None:
        self._B.matvec(self._B.transposed_times(x), out)

    def diagonal(self) -> Array:
        return self._diagonal


def _separate_curvatures(A: sp.csr_array, P: sp.csr_array | None) -> np.ndarray:
    """Return P's diagonal where it is alone in its row and large enough to divide by, and 0 elsewhere."""
    if P is None:
        return np.zeros(A.shape[1])
    diagonal, squares = P.diagonal(), np.bincount(A.indices, A.data**2, A.shape[1])
    return np.where((np.diff(P.indptr) == 1) & (diagonal > LEAST_CURVATURE * squares), diagonal, 0.0)


class _Core:
    """What is left of a sparse system without its inactive cones, and without the pairs that need no iteration.

    An equation with one unknown gives that unknown at once, and the equation of that unknown gives its partner at the
    end. So go a variable at its bound, with the bound, and a slack variable without curvature, with its constraint.
    A variable with a curvature of its own goes too, into an H. That halves the steps, at the same cost for each.
    """

    def __init__(self, system: Linearised, A: sp.csr_array, P: sp.csr_array | None) -> None:
        backend, cones, order = system.backend, system.problem.cones, system.columns
        is_active = backend.to_host(system.jacobian.bulk) > 0
        keep = np.concatenate((np.ones(order, bool), is_active[backend.to_host(cones.owner)]))
        rows = order + np.flatnonzero(keep[order:])
        active, is_linear = A[rows - order], rows < order + cones.linear
        bounds, fixed, bound_entries = _lone_entries(active, is_linear, keep[:order])
        keep[rows[bounds]] = keep[fixed] = False
        is_flat = keep[:order] if P is None else keep[:order] & (np.diff(P.indptr) == 0)
        slacks, spent, slack_entries = _lone_entries(active.T.tocsr(), is_flat, is_linear & keep[rows])
        keep[slacks] = keep[rows[spent]] = False
        pairs = (rows[bounds], slacks), (fixed, rows[spent]), (bound_entries, slack_entries)
        self.last, self.first, self.pivots = (backend.asarray(np.concatenate(pair)) for pair in pairs)
        curvatures = keep[:order] * _separate_curvatures(active, P)
        curved = np.flatnonzero(curvatures)
        keep[curved] = False
        self.curved, self.curvatures, self.kept = map(
            backend.asarray, (curved, curvatures[curved], np.flatnonzero(keep))
        )

        columns, rows = np.flatnonzero(keep[:order]), np.flatnonzero(keep[order:])
        blocks = cones.layout.select(keep[order:][cones.layout.heads()])
        curvature = None if P is None else SparseOperator(backend, P[columns][:, columns])
        A = A[rows]
        H = _Gram(backend, sp.csr_array(A[:, curved] / np.sqrt(curvatures[curved]))) if len(curved) else None
        q, b = backend.xp.zeros(len(columns)), backend.xp.zeros(len(rows))
        problem = Saddle(q, SparseOperator(backend, A[:, columns]), b, blocks.on(backend), curvature, H)
        (x, y, s), columns, rows = system.point, backend.asarray(columns), backend.asarray(rows)
        self.system = Linearised(problem, Point(x[columns], y[rows], s[rows]))


def solve_matrix_free(system: Linearised, meter: Meter, rhs: Array, tolerance: float) -> Answer:
    """Solve by products alone. Where there is no solution, return a least-squares one."""
    A, P, H = system.problem.A, system.problem.P, system.problem.H
    if not isinstance(A, SparseOperator) or not (P is None or isinstance(P, SparseOperator)) or H is not None:
        return _iterate(system, meter, rhs, tolerance)
    core = _Core(system, A.host.tocsr(), None if P is None else P.host.tocsr())
    unknown = system.backend.xp.zeros(len(rhs))

    def residual(places: Array) -> Array:
        return (rhs - system.product(unknown))[places]

    unknown[core.first] = rhs[core.last] / core.pivots
    unknown[core.curved] = residual(core.curved) / core.curvatures
    unknown[core.kept], is_regular = _iterate(core.system, meter, residual(core.kept), tolerance)
    unknown[core.curved] += residual(core.curved) / core.curvatures
    unknown[core.last] = residual(core.first) / core.pivots
    return Answer(unknown, is_regular)
