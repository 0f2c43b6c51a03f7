"""Three ways to solve the reduced Newton system of a Lasso's dual. `newton` derives it, and chooses among them.

With X (n, k) the working set's design matrix, the system is, in the steps Δu (n,) of the dual point and Δw (k,) of the
coefficients,

    M·Δu + X·Δw = rhs,    Δw = W·(X'Δu + shift),    that is    (M + X·W·X')·Δu = rhs − X·W·shift.

M = d·I + c·ωω' is the datafit's term, in which c = 0 except for the square-root Lasso. W (k, k) is a diagonal, plus one
term of rank one for each group of features, and is 0 on the features that are not active. The `shift` (k,) comes from
eliminated variables, and is None if there are none.

- `FeatureSpaceSolver` factors X'X + d·W⁻¹ on the active features, by the Woodbury identity. X'X is kept from step to
  step, from round to round and from α to α.
- `factor_in_sample_space` factors M + X·W·X' itself, which is cheaper if the active features far outnumber the samples.
- `GroupKrylovSolver` is for large groups. On an active group W is large along the group's coefficients and small across
  them. So only the terms of rank one are factored, and a few Krylov steps do the rest.

Where float64 is slow, the first two factor in float32 and refine each solve in float64, as `linsys.refinement` does.
`refined_solver` and the design's `precision.solver` do that, and return to a float64 factor if refinement fails.

`conic_form` is the dual as a cone program. Its `restricted_design` has X, with `matvec` for X·w and `rmatvec` for X'u.
Its `layout` lists the `grouped_features`, each of which is in the cone `block_of_feature` of its group, and the
`equation_features`. Those have no penalty, or a negligible one, so their dual constraint is the equation Xⱼ'u = 0.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ....backends import Array, Solve
from ....backends.blas_threads import blas_threads
from ....backends.compressed import make_csr
from ....backends.dense import cholesky, gram_of_rows, triangular_solve
from ....backends.scan import ScanDispatcher
from ....linsys import SolveStats
from ....linsys.dense import add_to_diagonal
from ....linsys.direct import MAX_PSQMR_STEPS, psqmr
from ....linsys.gram_factor import GramCholesky
from ..datafits import IdentityPlusRankOne
from ..working_set.gram_cache import Coupling
from ..working_set.gram_solvers import refined_solver
from .conic_form import DualConicForm

# The square-root Lasso changes d at every step. While d stays within this ratio, the old value serves, and the factor.
MAX_DIAGONAL_RATIO = 2.0
# A Krylov solve reduces the residual by this factor.
KRYLOV_REDUCTION = 0.05

# (rhs, shift) ↦ (Δu, Δw). Without a shift nobody needs Δw, so it may then be None.
ReducedSolve = Callable[[Array, "Array | None"], tuple[Array, "Array | None"]]


class GroupWeights(NamedTuple):
    """The terms of rank one in W. Each field has an entry for each feature, and the last two are constant on a group.

    On an active group, with `diag` from `FeatureWeights`,

        W = Diag(diag) + rank_one·(diag∘axis)(diag∘axis)',    W⁻¹ = Diag(1/diag) + inverse_rank_one·axis·axis'.
    """

    axis: Array
    rank_one: Array
    inverse_rank_one: Array


class FeatureWeights(NamedTuple):
    """The matrix W."""

    diag: Array  # of shape (k,), positive on the active features and 0 elsewhere
    groups: GroupWeights | None  # None if no group has a cone


class FeatureSpaceSolver:
    """Solves by the Woodbury identity. Without groups, it updates its Cholesky factor from one system to the next."""

    def __init__(self, conic_form: DualConicForm) -> None:
        self._design = conic_form.restricted_design
        self._labels = conic_form.penalty.labels  # the group of each feature
        self._kept_factor = GramCholesky(self._design.backend)
        self._factored_diagonal = math.inf  # the d of the last factor

    def factor(
        self, weights: FeatureWeights, datafit_term: IdentityPlusRankOne, priority: Array, may_keep_diagonal: bool
    ) -> ReducedSolve:
        """Return the solver for W = `weights` and M = `datafit_term`. For M = d·I it computes, on the active features,

            Δw = (X'X + d·W⁻¹)⁻¹·(X'rhs + d·shift),    Δu = (rhs − X·Δw)/d.

        A factor stays valid up to its first feature that changes, so the most firmly active features, which have a high
        `priority` (k,), are put first. A new d changes them all. So if `may_keep_diagonal`, the last d is used while it
        is near the true one. That solves a nearby system, which will do for an inexact semismooth Newton direction but
        not for an interior step. The next call may update the factor in place, so use the solver before then.
        """
        design = self._design
        # The first ratio is 0, as the last d starts at infinity, so the first call always takes the true d.
        ratio = datafit_term.diagonal / self._factored_diagonal
        if not (may_keep_diagonal and 1 / MAX_DIAGONAL_RATIO < ratio < MAX_DIAGONAL_RATIO):
            self._factored_diagonal = datafit_term.diagonal
        diagonal = self._factored_diagonal

        is_active = weights.diag > 0
        shifts = diagonal / weights.diag  # the diagonal part of d·W⁻¹, which is infinite but unread where inactive
        factor = self._kept_factor
        coupling = None  # d times the terms of rank one in W⁻¹
        if weights.groups is not None:
            assert self._labels is not None
            factor = GramCholesky(design.backend)  # the groups' axes turn at every step, so no factor can be kept
            coupling = Coupling(self._labels, diagonal * weights.groups.inverse_rank_one, weights.groups.axis)

        def factor_float64() -> Solve:
            # In float64, `gram_block` does not scale the columns, so the coupling's scale is 1.
            block = design.gram_block if coupling is None else partial(coupling.block, design.gram_block, 1.0)
            factor.update(block, is_active, shifts, priority)
            return factor.solve

        solve_features = refined_solver(design, factor, is_active, shifts, priority, factor_float64, coupling)

        def solve(rhs: Array, shift: Array | None) -> tuple[Array, Array]:
            feature_rhs = design.rmatvec(rhs)
            if shift is not None:
                feature_rhs = feature_rhs + diagonal * shift
            dw = solve_features(feature_rhs)
            return (rhs - design.matvec(dw)) / diagonal, dw

        if datafit_term.axis is None or not datafit_term.rank_one:
            return solve
        return _add_rank_one(solve, datafit_term.rank_one, datafit_term.axis)


def _add_rank_one(solve: Callable[[Array, Array | None], tuple[Array, Array]], c: float, omega: Array) -> ReducedSolve:
    """Turn a solver for M = d·I into one for M = d·I + c·ωω', by the Sherman-Morrison formula."""
    omega_du, omega_dw = solve(omega, None)
    gain = c / (1.0 + c * (omega @ omega_du))

    def corrected_solve(rhs: Array, shift: Array | None) -> tuple[Array, Array]:
        du, dw = solve(rhs, shift)
        correction = gain * (omega @ du)
        return du - correction * omega_du, dw - correction * omega_dw

    return corrected_solve


def _group_directions(conic_form: DualConicForm, weights: FeatureWeights) -> tuple[Array, Array]:
    """Return R and c, such that the terms of rank one in W contribute R'·diag(c)·R to X·W·X'.

    R has a row (X_g·(diag∘axis)_g)' of length n for each active group g, and c has that group's `rank_one`.
    """
    design = conic_form.restricted_design
    layout = conic_form.layout
    xp = design.xp
    # `grouped_features` is sorted by cone, so the features of each group are consecutive here.
    features = layout.grouped_features[weights.diag[layout.grouped_features] > 0]
    if weights.groups is None or not len(features):
        return xp.empty((0, design.n_samples)), xp.empty(0)
    cone_of_feature = layout.block_of_feature[features]
    # Row g of `combinations` has (diag∘axis)_g at that group's features, and `combine_rows` multiplies it by X'.
    firsts = np.searchsorted(cone_of_feature, np.unique(cone_of_feature))
    row_starts = np.concatenate((firsts, xp.full(1, len(features))))
    combinations = make_csr((weights.diag * weights.groups.axis)[features], features, row_starts, design.n_features)
    return design.combine_rows(combinations), weights.groups.rank_one[features[firsts]]


def _times_W(conic_form: DualConicForm, weights: FeatureWeights, vector: Array) -> Array:
    """Return W·vector = diag∘vector + rank_one·(diag∘axis)·((diag∘axis)'vector), group by group."""
    penalty = conic_form.penalty
    product = weights.diag * vector
    groups = weights.groups
    if groups is None:
        return product
    along_axis = groups.rank_one * penalty.broadcast_to_features(penalty.group_sums(groups.axis * product))
    return product + along_axis * weights.diag * groups.axis


def _from_sample_solver(conic_form: DualConicForm, weights: FeatureWeights, solve_samples: Solve) -> ReducedSolve:
    """Return the solver of the reduced system, given `solve_samples`, which applies (M + X·W·X')⁻¹."""
    design = conic_form.restricted_design
    times_W = partial(_times_W, conic_form, weights)

    def solve(rhs: Array, shift: Array | None) -> tuple[Array, Array | None]:
        if shift is None:
            return solve_samples(rhs), None
        du = solve_samples(rhs - design.matvec(times_W(shift)))
        return du, times_W(design.rmatvec(du) + shift)

    return solve


def _sample_matrix(
    conic_form: DualConicForm, weights: FeatureWeights, datafit_term: IdentityPlusRankOne, in_float32: bool
) -> Array:
    """Return the (n, n) matrix M + X·W·X', where M is `datafit_term`. In float32 it is divided by M's diagonal d.

    That makes its entries independent of the size of d, which helps to keep them within the range of float32.
    """
    design = conic_form.restricted_design
    active = np.flatnonzero(weights.diag)
    d, c, omega = datafit_term
    divisor = d if in_float32 else 1.0
    if in_float32:
        # `factors` has an entry for each of the k features, and not only for the active ones.
        rows = design.float32_rows(active, factors=np.sqrt(weights.diag / divisor))  # rows of X', each times its factor
    else:
        rows = design.dense_rows(active)  # a copy of these rows of X'
        rows *= np.sqrt(weights.diag[active])[:, None]
    matrix = gram_of_rows(rows.T)
    directions, direction_weights = _group_directions(conic_form, weights)
    if len(directions):
        directions *= np.sqrt(np.maximum(direction_weights, 0.0) / divisor)[:, None]  # negative only by rounding
        matrix += gram_of_rows(directions.astype(matrix.dtype, copy=False).T)
    if omega is not None and c:
        matrix += np.outer(c / divisor * omega, omega)
    add_to_diagonal(matrix, d / divisor)
    return matrix


def factor_in_sample_space(
    conic_form: DualConicForm, weights: FeatureWeights, datafit_term: IdentityPlusRankOne
) -> ReducedSolve:
    """Return the solver that uses a Cholesky factor of the (n, n) matrix M + X·W·X', where M is `datafit_term`."""
    design = conic_form.restricted_design
    d, c, omega = datafit_term
    flops = int(np.count_nonzero(weights.diag)) * design.n_samples**2

    def factor(in_float32: bool) -> Solve:
        """Return a solver for the matrix in float64, or for the matrix over d on float32 vectors."""
        # This lets BLAS use threads if forming the matrix takes enough operations to gain from them.
        with blas_threads(flops, alternating=True):
            matrix = _sample_matrix(conic_form, weights, datafit_term, in_float32)
            if not in_float32:
                return design.backend.cholesky(matrix)
            L = cholesky(matrix)
        return lambda rhs: triangular_solve(L, triangular_solve(L, rhs), transposed=True)

    def product(x: Array) -> Array:
        result = d * x + design.matvec(_times_W(conic_form, weights, design.rmatvec(x)))
        return result + c * (omega @ x) * omega if omega is not None and c else result

    # `solver` expects a float32 factor of the matrix divided by scales² = d, and refines its solves by `product`.
    solve_samples = design.precision.solver(
        partial(factor, in_float32=True), partial(factor, in_float32=False), product, scales=math.sqrt(d)
    )
    return _from_sample_solver(conic_form, weights, solve_samples)


class GroupKrylovSolver:
    """Solves roughly with M + X·W·X' by a few steps of PSQMR. X must be dense.

    X·W·X' is split as R'R + Z·diag(small_weights)·Z'. R has the few directions in which W is large: one for each active
    group, and one for each unpenalised feature, whose constraint is an equation. Z is X with its columns divided by
    their `feature_scales`, so that they have norms near 1. The preconditioner is δ·I + R'R, where δ·I stands for the
    rest.
    """

    def __init__(self, conic_form: DualConicForm, stats: SolveStats) -> None:
        self._conic_form = conic_form
        self._design = conic_form.restricted_design
        self._stats = stats
        self._last_steps = 0

    @property
    def has_converged(self) -> bool:
        """Whether the last solve, if any, ended within the limit on its steps. If not, later systems are factored."""
        return self._last_steps < MAX_PSQMR_STEPS

    @cached_property
    def _Zt(self) -> Array:
        """Z' in single precision, which halves the cost of a product. A Newton direction needs only two digits."""
        Zt = self._design.xp.empty(self._design.Xt.shape, np.float32)
        return np.divide(self._design.Xt, self._conic_form.feature_scales[:, None], out=Zt)

    def _split(self, weights: FeatureWeights) -> tuple[Array, Array]:
        """Return R, with n columns, and `small_weights` (k,), such that X·W·X' = R'R + Z·diag(small_weights)·Z'.

        The multiplier of an equation is free, so the projection is the identity there and W has its largest value, of
        the order of the penalty σ. Such a feature's column therefore becomes a row of R, and its small weight is 0.
        """
        R, row_weights = _group_directions(self._conic_form, weights)
        # Z has the columns of X divided by their scales, so its weights are multiplied by the squares of those.
        small_weights = weights.diag * self._conic_form.feature_scales**2
        equations = self._conic_form.layout.equation_features
        if len(equations):
            R = np.concatenate((R, self._design.Xt[equations]))
            row_weights = np.concatenate((row_weights, weights.diag[equations]))
            small_weights[equations] = 0.0
        R *= np.sqrt(np.maximum(row_weights, 0.0))[:, None]  # a weight can be negative only by rounding
        return R, small_weights

    def prepare(self, weights: FeatureWeights, datafit_term: IdentityPlusRankOne) -> ReducedSolve:
        """Factor the preconditioner, and return the solver for W = `weights` and M = `datafit_term` = d·I + c·ωω'."""
        backend = self._design.backend
        d, c, omega = datafit_term
        R, small_weights = self._split(weights)
        # δ is d plus the mean eigenvalue of Z·diag(small_weights)·Z', whose trace is about Σ small_weights as Z's
        # columns have norms near 1. The term c·ωω' is left out of the preconditioner, which costs at most about a step,
        # as it has rank one. `capacitance` is δ·I + RR', the small matrix of the Woodbury identity.
        capacitance = gram_of_rows(R)
        add_to_diagonal(capacitance, d + small_weights.sum() / self._design.n_samples)
        solve_capacitance = backend.cholesky(capacitance)
        Zt = self._Zt
        # This kernel returns matrix'·vector in float64 without converting a float32 matrix first.
        transposed_product = ScanDispatcher(backend.name)(Zt).column_products

        def product(x: Array) -> Array:
            """Return (M + X·W·X')·x."""
            result = d * x + (R @ x) @ R + transposed_product(Zt, small_weights * transposed_product(Zt.T, x))
            if omega is not None and c:
                result = result + c * (omega @ x) * omega
            return result

        def precondition(x: Array) -> Array:
            """Return δ·(δ·I + R'R)⁻¹·x by the Woodbury identity. The factor δ makes no difference to PSQMR."""
            return x - solve_capacitance(R @ x) @ R

        def solve_samples(rhs: Array) -> Array:
            norm = float(np.linalg.norm(rhs)) or 1.0  # the tolerance of `psqmr` is absolute
            solution, self._last_steps = psqmr(backend, product, precondition, rhs / norm, KRYLOV_REDUCTION)
            self._stats.krylov_steps += self._last_steps
            return norm * solution

        return _from_sample_solver(self._conic_form, weights, solve_samples)
