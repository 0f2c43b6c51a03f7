"""Solving the linearised conditions by MINRES. CG on the Newton matrix would need a loop of solves, each as long."""

from __future__ import annotations

import numpy as np

from ..algorithm.linearised import KKTSolution, LinearisedKKT
from ..algorithm.saddle import Point, SaddleProblem
from ..backends import Array
from ..cones.jacobian import block_norms, spectral_times
from ..linsys import SolveStats
from ..linsys.minres import minres
from ..operators import Operator, SparseOperator
from ..operators.implicit import random_signs

# MINRES would end after one step for each unknown, but for rounding.
STEPS_PER_UNKNOWN, MAX_STEPS = 20, 20_000
# The weight of the constraints beside P in the scale of a variable. It only has to give one to those without curvature.
CONSTRAINT_WEIGHT = 0.03
# A variable is eliminated if its curvature is this share of its column's square. A flatter one would swamp the others.
LEAST_CURVATURE = 1e-3


def _equilibration(system: LinearisedKKT) -> Array:
    """Return a scale for each unknown, from the diagonals of the Newton matrix and of its Schur complement."""
    backend, xp, problem, eig_mid = system.backend, system.backend.xp, system.problem, system.jacobian.eig_mid
    cones = problem.cones
    top = CONSTRAINT_WEIGHT * xp.maximum(problem.A.normal_and_diagonal(cones, system.jacobian)[1], 0.0)
    if problem.P is not None:
        top += problem.P.diagonal()
    top = 1.0 / xp.sqrt(xp.where(top > 0, top, 1.0))
    images = [
        spectral_times(cones, system.sqrt_jacobian, problem.A.times(top * signs))
        for signs in random_signs(backend, len(top))
    ]
    sizes = backend.asarray(np.concatenate((np.ones(cones.n_linear), cones.sizes)))
    bottom = sum(block_norms(cones, image) ** 2 for image in images) / (len(images) * sizes)
    bottom = (bottom + 1.0 - eig_mid)[cones.block_of_row]
    if problem.H is not None:
        bottom += eig_mid[cones.block_of_row] * problem.H.diagonal()
    return xp.concatenate((top, 1.0 / xp.sqrt(xp.where(bottom > 0, bottom, 1.0))))


def _iterate(system: LinearisedKKT, stats: SolveStats, rhs: Array, tolerance: float) -> KKTSolution:
    scale, steps = _equilibration(system), min(MAX_STEPS, STEPS_PER_UNKNOWN * len(rhs))

    def product(v: Array) -> Array:
        image = system.product(scale * v)
        image *= scale
        return image

    unknown, is_exact = minres(system.backend, product, scale * rhs, tolerance, steps, stats)
    return KKTSolution(
        scale * unknown, is_exact and minres(system.backend, product, *system.regularity_probe(), steps, stats)[1]
    )


def _pivots(matrix: SparseOperator, may_lead: np.ndarray, may_follow: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return rows that have one entry, no two in the same column, with their columns and values."""
    rows, columns, values = matrix.singleton_rows(matrix.backend.asarray(np.flatnonzero(may_lead)))
    allowed = np.flatnonzero(may_follow[columns])
    chosen = allowed[np.unique(columns[allowed], return_index=True)[1]]
    return rows[chosen], columns[chosen], values[chosen]


class _GramOperator(Operator):
    """B·B', for a sparse B."""

    def __init__(self, B: SparseOperator) -> None:
        super().__init__(B.backend, (B.shape[0], B.shape[0]), 2 * B.entries)
        self._B, self._diagonal = B, B.row_sums(squares=True)

    def matvec(self, x: Array, out: Array) -> None:
        self._B.matvec(self._B.transposed_times(x), out)

    def diagonal(self) -> Array:
        return self._diagonal


def _separate_curvatures(by_columns: SparseOperator, P: SparseOperator | None) -> Array:
    """Return P's diagonal where it is alone in its row and large enough to divide by, and 0 elsewhere."""
    if P is None:
        return by_columns.backend.xp.zeros(by_columns.shape[0])
    return P.diagonal() * ((P.row_nnz() == 1) & (P.diagonal() > LEAST_CURVATURE * by_columns.row_sums(squares=True)))


class _ReducedSystem:
    """What is left of a sparse system without its inactive cones, and without the pairs that need no iteration.

    An equation with one unknown gives that unknown at once, and the equation of that unknown gives its partner at the
    end. So go a variable at its bound, with the bound, and a slack variable without curvature, with its constraint.
    A variable with a curvature of its own goes too, into an H. That halves the steps, at the same cost for each.
    """

    def __init__(self, system: LinearisedKKT, A: SparseOperator, P: SparseOperator | None) -> None:
        """The matrices stay on the back end, and the host chooses their rows and columns."""
        backend, xp, cones, order = system.backend, system.backend.xp, system.problem.cones, system.n_variables
        keep = np.concatenate(
            (np.ones(order, bool), backend.to_host((system.jacobian.eig_mid > 0)[cones.block_of_row]))
        )
        rows = order + np.flatnonzero(keep[order:])
        active, is_linear = A.take_rows(backend.asarray(rows - order)), rows < order + cones.n_linear
        bounds, fixed, bound_entries = _pivots(active, is_linear, keep[:order])
        keep[rows[bounds]] = keep[fixed] = False
        is_flat, by_columns = keep[:order] & (P is None or backend.to_host(P.row_nnz() == 0)), active.transposed()
        slacks, spent, slack_entries = _pivots(by_columns, is_flat, is_linear & keep[rows])
        keep[slacks] = keep[rows[spent]] = False
        pairs = (rows[bounds], slacks), (fixed, rows[spent]), (bound_entries, slack_entries)
        self.last, self.first, self.pivots = (backend.asarray(np.concatenate(pair)) for pair in pairs)
        curvatures = backend.asarray(keep[:order]) * _separate_curvatures(by_columns, P)
        self.curved = xp.flatnonzero(curvatures)
        keep[backend.to_host(self.curved)] = False
        self.curvatures = curvatures[self.curved]
        self.kept, columns, rows = (
            backend.asarray(np.flatnonzero(part)) for part in (keep, keep[:order], keep[order:])
        )

        A, H = A.take_rows(rows), None
        P = None if P is None else P.take_rows(columns).take_columns(columns)
        if len(self.curved):
            H = _GramOperator(A.take_columns(self.curved).scaled(xp.ones(len(rows)), 1.0 / xp.sqrt(self.curvatures)))
        kernels = cones.layout.select(keep[order:][cones.layout.heads()]).kernels_on(backend)
        problem = SaddleProblem(xp.zeros(len(columns)), A.take_columns(columns), xp.zeros(len(rows)), kernels, P, H)
        x, y, s = system.point
        self.system = LinearisedKKT(problem, Point(x[columns], y[rows], s[rows]))


def solve_matrix_free(system: LinearisedKKT, stats: SolveStats, rhs: Array, tolerance: float) -> KKTSolution:
    """Solve by products alone. Where there is no solution, return a least-squares one."""
    A, P, H = system.problem.A, system.problem.P, system.problem.H
    if not isinstance(A, SparseOperator) or not (P is None or isinstance(P, SparseOperator)) or H is not None:
        return _iterate(system, stats, rhs, tolerance)
    core = _ReducedSystem(system, A, P)
    unknown = system.backend.xp.zeros(len(rhs))

    def residual(places: Array) -> Array:
        return (rhs - system.product(unknown))[places]

    unknown[core.first] = rhs[core.last] / core.pivots
    unknown[core.curved] = residual(core.curved) / core.curvatures
    unknown[core.kept], is_regular = _iterate(core.system, stats, residual(core.kept), tolerance)
    unknown[core.curved] += residual(core.curved) / core.curvatures
    unknown[core.last] = residual(core.first) / core.pivots
    return KKTSolution(unknown, is_regular)
