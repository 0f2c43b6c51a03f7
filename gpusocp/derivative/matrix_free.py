"""Solving the linearised optimality conditions of one problem by MINRES, with products alone.

The system K·(dx, t) = rhs is a `LinearisedKKT`, which is symmetric, indefinite and possibly singular:

    K = [ P          A'R      ]   A has the shape (m, n), dx the length n, and t the length m.
        [RA    −(I − V) − RHR ]

V is the Jacobian of the projection onto the cone at the solution, and R = V^½. V has a block for each linear row and
each cone, and `eig_mid` is that block's middle eigenvalue. A block is inactive if V is 0 on it, which is so exactly if
its `eig_mid` is 0. On an active linear row V is 1. The system is called regular if K is nonsingular.

The optional P and H are the quadratic terms in x and in the multiplier. The system has V as `jacobian` and R as
`sqrt_jacobian`, and `product(v)` is K·v. The `cones.n_linear` linear rows come first, and `cones.sizes` has the size of
each cone. `spectral_times(cones, R, v)` is R·v, and `block_norms` gives the norm of each block of a vector.

`reverse` calls `solve_matrix_free`. Regularising K and using CG on its Newton matrix instead would need a whole loop of
solves, each as long as this one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..algorithm.linearised import KKTSolution, LinearisedKKT
from ..algorithm.saddle import Point, SaddleProblem
from ..backends import Array, HostArray
from ..cones.jacobian import block_norms, spectral_times
from ..linsys import SolveStats
from ..linsys.minres import minres
from ..operators import Operator, SparseOperator
from ..operators.implicit import random_signs

# In exact arithmetic MINRES would end after one step for each unknown. Rounding delays that severalfold.
STEPS_PER_UNKNOWN = 20
# No solve takes more steps than this, whatever its size.
MAX_STEPS = 20_000
# The weight of A'VA beside P in the scale of a variable. It is small, since it only has to give a scale to the
# variables that have no curvature.
CONSTRAINT_WEIGHT = 0.03
# A variable is eliminated only if Pⱼⱼ exceeds this fraction of its column's squared norm. With less curvature its term
# in the Schur complement would swamp the others.
MIN_RELATIVE_CURVATURE = 1e-3


def _equilibration(system: LinearisedKKT) -> Array:
    """Return the scales (S₁, S₂) of the unknowns, of length n + m, for which diag(S)·K·diag(S) is balanced.

        S₁ = diag(P + CONSTRAINT_WEIGHT·A'VA)^(−½),   S₂ = diag(RA·S₁²·A'R + (I − V) + RHR)^(−½).

    The second matrix is minus the Schur complement of K, with S₁⁻² for its first block. The diagonal of its first term
    is estimated as the mean of (RA·S₁·z)² over a few random sign vectors z. Averaging over the rows of each block too
    only lessens the noise of so few samples. In the other terms V is replaced by `eig_mid`, which is all but two of a
    cone's eigenvalues. Any positive scales give the same solution of a regular system, so such errors cost only steps.
    A diagonal entry of 0 gets the scale 1.
    """
    backend = system.backend
    xp = backend.xp
    problem = system.problem
    cones = problem.cones
    eig_mid = system.jacobian.eig_mid

    _, normal_diagonal = problem.A.normal_and_diagonal(cones, system.jacobian)
    # Cancellation can leave an entry of the diagonal of A'VA just below 0.
    variable_diagonal = CONSTRAINT_WEIGHT * xp.maximum(normal_diagonal, 0.0)
    if problem.P is not None:
        variable_diagonal += problem.P.diagonal()
    variable_scales = 1.0 / xp.sqrt(xp.where(variable_diagonal > 0, variable_diagonal, 1.0))

    samples = [
        spectral_times(cones, system.sqrt_jacobian, problem.A.times(variable_scales * signs))
        for signs in random_signs(backend, len(variable_scales))
    ]
    block_sizes = backend.asarray(np.concatenate((np.ones(cones.n_linear), cones.sizes)))
    mean_squares = sum(block_norms(cones, sample) ** 2 for sample in samples) / (len(samples) * block_sizes)
    row_diagonal = (mean_squares + 1.0 - eig_mid)[cones.block_of_row]
    if problem.H is not None:
        row_diagonal += eig_mid[cones.block_of_row] * problem.H.diagonal()
    row_scales = 1.0 / xp.sqrt(xp.where(row_diagonal > 0, row_diagonal, 1.0))
    return xp.concatenate((variable_scales, row_scales))


def _solve_by_minres(system: LinearisedKKT, stats: SolveStats, rhs: Array, tolerance: float) -> KKTSolution:
    """Solve (SKS)·v = S·rhs to this relative tolerance, with the diagonal equilibration S, and return S·v.

    K counts as regular if that solve converges, and so does a rough one for the probe, a random right-hand side. A
    singular K may have `rhs` in its range, but hardly the probe too. `stats` counts the steps and has the time limit.
    """
    scales = _equilibration(system)
    max_steps = min(MAX_STEPS, STEPS_PER_UNKNOWN * len(rhs))

    def scaled_product(v: Array) -> Array:
        product = system.product(scales * v)
        product *= scales
        return product

    v, is_solved = minres(system.backend, scaled_product, scales * rhs, tolerance, max_steps, stats)
    unknown = scales * v
    if not is_solved:
        return KKTSolution(unknown, is_regular=False)
    # The probe needs no scaling, since SKS is singular exactly if K is, and its solution is discarded.
    probe, probe_tolerance = system.regularity_probe()
    _, is_probe_solved = minres(system.backend, scaled_product, probe, probe_tolerance, max_steps, stats)
    return KKTSolution(unknown, is_regular=is_probe_solved)


class _Singletons(NamedTuple):
    """Rows of a matrix that have one entry each, with the column and the value of that entry, on the host."""

    rows: HostArray
    columns: HostArray
    values: HostArray


def _find_singletons(matrix: SparseOperator, is_allowed_row: HostArray, is_allowed_column: HostArray) -> _Singletons:
    """Return the allowed rows whose only entry lies in an allowed column, taking the first such row in each column.

    Each column can be paired with only one row. The two masks have an entry for each row and each column of `matrix`.
    """
    rows, columns, values = matrix.singleton_rows(matrix.backend.asarray(np.flatnonzero(is_allowed_row)))
    allowed = np.flatnonzero(is_allowed_column[columns])
    _, first_in_column = np.unique(columns[allowed], return_index=True)
    chosen = allowed[first_in_column]
    return _Singletons(rows[chosen], columns[chosen], values[chosen])


class _GramOperator(Operator):
    """B·B' for a sparse B, which is applied as two products and never formed."""

    def __init__(self, B: SparseOperator) -> None:
        super().__init__(B.backend, (B.shape[0], B.shape[0]), 2 * B.entries)
        self._B = B
        self._diagonal = B.row_sums(squares=True)

    def matvec(self, x: Array, out: Array) -> None:
        self._B.matvec(self._B.transposed_times(x), out)

    def diagonal(self) -> Array:
        return self._diagonal


def _separable_curvatures(active_columns: SparseOperator, P: SparseOperator | None) -> Array:
    """Return Pⱼⱼ where it is the only entry of its row of P and large enough to divide by, and 0 elsewhere.

    Row j of `active_columns` is column j of the active rows of A. The result has the shape (n,).
    """
    if P is None:
        return active_columns.backend.xp.zeros(active_columns.shape[0])
    is_separable = P.row_nnz() == 1
    is_large_enough = P.diagonal() > MIN_RELATIVE_CURVATURE * active_columns.row_sums(squares=True)
    return P.diagonal() * (is_separable & is_large_enough)


def _restricted_system(
    system: LinearisedKKT,
    A: SparseOperator,
    P: SparseOperator | None,
    is_kept: HostArray,
    curved: Array,
    curvatures: Array,
) -> LinearisedKKT:
    """Return the system for the unknowns that `is_kept`, of length n + m, marks. It keeps or drops whole cones.

    The variables `curved` are eliminated, with their entries `curvatures` of P. If A_c holds their columns, that adds
    −R·A_c·diag(curvatures)⁻¹·A_c'R to the second diagonal block, so the new system has H = A_c·diag(curvatures)⁻¹·A_c'.
    A and P are those of `system`, which must have no H. `is_kept` must be False at `curved`.
    """
    backend = system.backend
    xp = backend.xp
    n = system.n_variables
    columns = backend.asarray(np.flatnonzero(is_kept[:n]))
    rows = backend.asarray(np.flatnonzero(is_kept[n:]))
    A_rows = A.take_rows(rows)
    P_kept = None if P is None else P.take_rows(columns).take_columns(columns)
    H = None
    if len(curved):
        H = _GramOperator(A_rows.take_columns(curved).scaled(xp.ones(len(rows)), 1.0 / xp.sqrt(curvatures)))
    layout = system.problem.cones.layout
    is_kept_block = is_kept[n:][layout.heads()]  # read at the first row of each block
    cones = layout.select(is_kept_block).kernels_on(backend)
    # K does not depend on q and b. Each block of V depends only on its own y and s, so it stays as it was.
    problem = SaddleProblem(
        q=xp.zeros(len(columns)), A=A_rows.take_columns(columns), b=xp.zeros(len(rows)), cones=cones, P=P_kept, H=H
    )
    x, y, s = system.point
    return LinearisedKKT(problem, Point(x[columns], y[rows], s[rows]))


class _KKTReduction:
    """What is left of a sparse system without H, once the unknowns that need no iteration are taken out.

    Unknowns and equations share the indices 0 to n + m − 1, since K is symmetric. Three kinds of unknown go:

    1. Those of the inactive blocks, where t = 0.
    2. Singleton pairs. If equation i has the one entry Kᵢⱼ, it gives unknown j at once. Unknown i then appears only in
       equation j, which gives it at the end. Such a pair is an active bound (i) with its variable (j), or a slack
       variable without curvature (i) with its one active linear row (j).
    3. Variables with a curvature Pⱼⱼ of their own, which are eliminated into an H. That halves the steps of MINRES, at
       the same cost for each.

    Attributes
    ----------
    singleton_equations, singleton_unknowns, singleton_entries
        The i, j and Kᵢⱼ of the singleton pairs.
    curved, curvatures
        The variables of the third kind, and their Pⱼⱼ.
    kept, system
        The indices of the remaining unknowns, and their `LinearisedKKT`.
    """

    def __init__(self, system: LinearisedKKT, A: SparseOperator, P: SparseOperator | None) -> None:
        """Choose the unknowns of `system`, whose matrices are A and P, in the order of the three kinds above.

        The masks are on the host. The matrices, and all attributes, stay on the back end.
        """
        backend = system.backend
        cones = system.problem.cones
        n = system.n_variables
        is_active_row = backend.to_host((system.jacobian.eig_mid > 0)[cones.block_of_row])
        is_kept = np.concatenate((np.ones(n, bool), is_active_row))
        active_rows = np.flatnonzero(is_active_row)
        unknown_of_active_row = n + active_rows
        is_linear = active_rows < cones.n_linear
        active_A = A.take_rows(backend.asarray(active_rows))

        # R mixes the rows of a cone, so only linear rows are paired. On those R is 1, so Kᵢⱼ is the entry of A.
        # I − V is 0 there too, so a row of A with one entry is an equation with one entry.
        bounds = _find_singletons(active_A, is_allowed_row=is_linear, is_allowed_column=is_kept[:n])
        bound_rows = unknown_of_active_row[bounds.rows]
        bounded_variables = bounds.columns
        is_kept[bound_rows] = False
        is_kept[bounded_variables] = False

        # A variable's equation also has its row of P, which must therefore be empty for the equation to have one entry.
        may_be_slack = is_kept[:n].copy()
        if P is not None:
            may_be_slack &= backend.to_host(P.row_nnz() == 0)
        active_columns = active_A.transposed()
        slacks = _find_singletons(
            active_columns, is_allowed_row=may_be_slack, is_allowed_column=is_linear & is_kept[unknown_of_active_row]
        )
        slack_variables = slacks.rows
        slack_rows = unknown_of_active_row[slacks.columns]
        is_kept[slack_variables] = False
        is_kept[slack_rows] = False

        self.singleton_equations = backend.asarray(np.concatenate((bound_rows, slack_variables)))
        self.singleton_unknowns = backend.asarray(np.concatenate((bounded_variables, slack_rows)))
        self.singleton_entries = backend.asarray(np.concatenate((bounds.values, slacks.values)))

        curvatures = backend.asarray(is_kept[:n]) * _separable_curvatures(active_columns, P)
        self.curved = backend.xp.flatnonzero(curvatures)
        self.curvatures = curvatures[self.curved]
        is_kept[backend.to_host(self.curved)] = False

        self.kept = backend.asarray(np.flatnonzero(is_kept))
        self.system = _restricted_system(system, A, P, is_kept, self.curved, self.curvatures)


def solve_matrix_free(system: LinearisedKKT, stats: SolveStats, rhs: Array, tolerance: float) -> KKTSolution:
    """Solve K·unknown = rhs to this relative tolerance, and say whether K is regular.

    A sparse system without H is first reduced, and solved by block substitution: each group of unknowns is found from
    the residual that the groups before it leave. That sets t = 0 on the inactive blocks, so `rhs` must be 0 there.
    Where there is no solution, MINRES gives a least-squares one of the scaled, and perhaps reduced, system.
    `stats` counts the steps of MINRES, and raises `OutOfTime` at the time limit.
    """
    A = system.problem.A
    P = system.problem.P
    # The reduction reads the patterns of A and P. It also needs the place of H for a term of its own.
    if system.problem.H is not None or not isinstance(A, SparseOperator):
        return _solve_by_minres(system, stats, rhs, tolerance)
    if P is not None and not isinstance(P, SparseOperator):
        return _solve_by_minres(system, stats, rhs, tolerance)
    reduced = _KKTReduction(system, A, P)
    unknown = system.backend.xp.zeros(len(rhs))

    def residual(equations: Array) -> Array:
        return (rhs - system.product(unknown))[equations]

    # For each singleton pair (i, j), equation i gives unknown j now, and equation j gives unknown i at the end.
    unknown[reduced.singleton_unknowns] = rhs[reduced.singleton_equations] / reduced.singleton_entries
    # The curved variables are set twice: first to form the Schur complement's right-hand side, and then to follow the
    # kept unknowns.
    unknown[reduced.curved] = residual(reduced.curved) / reduced.curvatures
    kept_solution = _solve_by_minres(reduced.system, stats, residual(reduced.kept), tolerance)
    unknown[reduced.kept] = kept_solution.unknown
    unknown[reduced.curved] += residual(reduced.curved) / reduced.curvatures
    unknown[reduced.singleton_equations] = residual(reduced.singleton_unknowns) / reduced.singleton_entries
    return KKTSolution(unknown, kept_solution.is_regular)
