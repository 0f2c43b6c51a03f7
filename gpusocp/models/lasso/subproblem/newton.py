"""The Newton systems of a Lasso's dual cone program, reduced to a system in the dual point u alone.

The conic solver needs solves with P + εI + A'VA, as in (6.2) of Liang, Sun and Toh. Here P and A are those of
`conic_form`, and V, the `jacobian`, is a multiple of the generalised Jacobian of the projection onto the cones, or its
counterpart in the interior phase. The variables are u (n,) and up to two auxiliary vectors e (k,): one for a ridge, and
one, called m, for groups whose coefficients must be nonnegative. X (n, k) is the working set's design matrix. With
D = diag(feature_scales) and the auxiliary coefficients a_e, the features' rows of A are z = D⁻¹X'u + Σ_e a_e∘e.

On a linear row V is `eig_mid`, and a feature is active if that is not 0. On the rows of a group, which are the tail of
a second-order cone, V is eig_mid·(I − ωω') + ½(eig_plus + eig_minus)·ωω' for a unit vector ω. That is the
jacobian's `tail_vector`, which is the point being projected, times `inverse_tail_norm`. `tail_vector` has an entry for
each row of A, and the other fields one for each block, which is a linear row or a cone.

Let V_z be V on z, let M be the datafit's (the loss's) term on u, and let h_e be the diagonal that e has apart from V_z.
Then the system is

    M·Δu + X·Δw = rhs_u,    h_e∘Δe + a_e∘D·Δw = rhs_e,    where Δw = D⁻¹V_z·Δz is the change in the coefficients.

Eliminating each Δe leaves the reduced system, which `reduced_newton` solves in one of three ways:

    M·Δu + X·Δw = rhs_u,    Δw = W·(X'Δu + shift),
    W⁻¹ = D·(V_z⁻¹ + diag(Σ_e a_e²/h_e))·D,    shift = D·Σ_e a_e∘rhs_e/h_e.

The `layout` says which rows of A are whose. `grouped_features` are those in a group's cone, `row_of_feature` and
`block_of_feature` locate each zⱼ, the first `cones.n_linear` blocks are linear rows, and `nonneg_rows` say m ≥ 0. The
ball is the square-root Lasso's constraint ‖u‖ ≤ 1. The `design` has X, which `is_explicit` unless it is an operator.
While its `precision` is float32, systems are factored in float32 and their solutions refined.

`np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....backends import Array, Solve, SpectralMatrix
from ....linsys import SolveStats
from ....linsys.base import AugmentedSolve
from ....linsys.dense import WOODBURY_RANK_FRACTION
from ....linsys.direct import DirectSolver
from ..datafits import IdentityPlusRankOne
from .conic_form import DualConicForm
from .reduced_newton import (
    FeatureSpaceSolver,
    FeatureWeights,
    GroupKrylovSolver,
    GroupWeights,
    ReducedSolve,
    factor_in_sample_space,
)

# With more active features than this for each sample, the n × n matrix is the cheaper one to factor.
FEATURES_PER_SAMPLE = 1.8
# Up to this ratio of V to the diagonal of M, elimination loses too few digits for a solve to need checking.
STABLE_RATIO = 1e6
# A group that is barely active has a tiny `eig_mid`, whose inverse would swamp its inner products in float32. So there
# it is raised to this fraction of the diagonal of M, which changes the Newton matrix by about that fraction.
MIN_FLOAT32_EIG_MID = 1e-3
# Groups are iterated on if more features than this are active...
ITERATED_FEATURES = 600
# ...and the n × n matrix would take more operations than this to form.
ITERATED_FLOPS = 2e8


class _ReducedSystem(NamedTuple):
    """The parts of one Newton system, in the notation of the module."""

    datafit_term: IdentityPlusRankOne  # M
    weights: FeatureWeights  # W
    auxiliary_diagonals: list[Array | float]  # h_e for each auxiliary vector
    eig_mid: Array  # of V_z, for each feature
    n_active: int


class LassoNewtonSolver(DirectSolver):
    """Chooses a method for each Newton system, and wraps it in the elimination of the auxiliary vectors."""

    def __init__(self, conic_form: DualConicForm, stats: SolveStats, may_iterate: bool) -> None:
        """`may_iterate` allows Krylov steps on large systems. They are used only for groups of dense features."""
        super().__init__(conic_form.saddle.matrices, stats)
        self._conic_form = conic_form
        self._design = conic_form.restricted_design
        self._layout = conic_form.layout
        self._A = conic_form.A
        self._feature_space = FeatureSpaceSolver(conic_form)
        self._krylov: GroupKrylovSolver | None = None
        if may_iterate and self._design.is_dense and len(self._layout.grouped_features):
            self._krylov = GroupKrylovSolver(conic_form, stats)

    @property
    def blas_flops(self) -> float:
        """The size of BLAS call to set threads for. Most are small, and the few large ones ask for threads themselves.

        What a caller's operator does is unknown, so it gets all threads.
        """
        return 0.0 if self._design.is_explicit else math.inf

    def step_seconds(self) -> float:
        """Estimate the time of one factorisation with its solves, or return inf if it would not fit in memory."""
        n_features = self._design.n_features
        n_samples = self._design.n_samples
        order = min(n_features, n_samples)  # of the matrix that is factored
        # Allow for three arrays of the size of the Gram matrix, or of the dense columns if those are smaller.
        if not self._fits_on_backend(3 * n_features * order):
            return math.inf
        # The operations are counted for each of the order² entries of that matrix.
        flops_per_entry = order / 3  # for the Cholesky factor
        if n_features > FEATURES_PER_SAMPLE * n_samples and not self._design.is_worth_factoring(n_samples):
            # Forming the n × n matrix is counted only for an operator or a large sparse X, which favour CG.
            flops_per_entry += n_features
        rates = self.backend.rates  # the back end's cost of reading an entry, of an operation and of a pivot
        entries_read = order**2 + self._A.entries  # of the factor, and of one product with A
        return rates.seconds(entries_read, order**2 * flops_per_entry) + rates.pivot_seconds * order

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        """Return a solver for a semismooth Newton system, and set `_is_stable`.

        If that is false, the base class checks each solve and refines it, with this solver as the preconditioner. A
        Newton direction may be inexact, so in feature space a somewhat outdated diagonal of M is allowed, which lets
        the last factor be updated. Sample space factors the n × n matrix M + XWX'. Feature space factors one with a row
        for each active feature, by the Woodbury identity.
        """
        system = self._reduce(jacobian, epsilon)
        n_samples = self._design.n_samples
        is_large = system.n_active > ITERATED_FEATURES and system.n_active * n_samples**2 > ITERATED_FLOPS
        # Krylov steps are abandoned once one of their solves has failed to converge.
        if is_large and self._krylov is not None and self._krylov.has_converged:
            reduced_solve = self._krylov.prepare(system.weights, system.datafit_term)
            self._is_stable = True  # it checks its own residual
        elif system.n_active > FEATURES_PER_SAMPLE * n_samples:
            reduced_solve = factor_in_sample_space(self._conic_form, system.weights, system.datafit_term)
            # Without auxiliary vectors, this is a plain Cholesky factor of the whole matrix.
            self._is_stable = not self._A.auxiliary_coefficients or self._is_elimination_stable(system)
        else:
            reduced_solve = self._feature_space.factor(
                system.weights, system.datafit_term, self._priority(jacobian), may_keep_diagonal=True
            )
            self._is_stable = self._is_elimination_stable(system)
        return self._with_auxiliaries(reduced_solve, system.auxiliary_diagonals)

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        """Return a solver for a system of the interior phase, in its augmented form with the multipliers' step.

        That phase needs accurate solves, so no Krylov steps and no outdated diagonal are used. Its weights span too
        many orders of magnitude for the Woodbury identity, unless that saves a great deal, and for float32. So
        this switches the design to float64, for later systems too.
        """
        self._design.precision.is_float32 = False
        system = self._reduce(jacobian, epsilon)
        if system.n_active > WOODBURY_RANK_FRACTION * self._design.n_samples:
            reduced_solve = factor_in_sample_space(self._conic_form, system.weights, system.datafit_term)
        else:
            reduced_solve = self._feature_space.factor(
                system.weights, system.datafit_term, self._priority(jacobian), may_keep_diagonal=False
            )
        # `_eliminating` turns a solver for P + εI + A'VA into one for the augmented form.
        return self._eliminating(jacobian, self._with_auxiliaries(reduced_solve, system.auxiliary_diagonals))

    def _is_elimination_stable(self, system: _ReducedSystem) -> bool:
        """Whether eliminating variables keeps enough digits. It may not with m, whose diagonal can be as small as ε."""
        if self._layout.has_nonneg_rows:
            return False
        return float(system.eig_mid.max()) < STABLE_RATIO * system.datafit_term.diagonal

    def _priority(self, jacobian: SpectralMatrix) -> Array:
        """Return how firmly each feature is active: the positive part of the point that is projected, in its rows.

        Those are its row zⱼ and any row −zⱼ, which `lower_sign=1.0` adds. A factor stays valid up to its first feature
        that changes, so the firmest are put first.
        """
        return self._layout.per_feature(np.maximum(jacobian.tail_vector, 0.0), lower_sign=1.0)

    def _reduce(self, jacobian: SpectralMatrix, epsilon: float) -> _ReducedSystem:
        """Return M, W and the diagonals h_e of the system with this V and this regularisation ε."""
        conic_form = self._conic_form
        eig_mid = self._A.feature_eig_mid(jacobian)
        # Where P is not 0, the matrix is definite without ε. So ε is only a lower limit there, which keeps the diagonal
        # the same from step to step, and lets a factor be updated.
        curvature = max(conic_form.curvature, epsilon)  # P's diagonal, on the Lasso's u and on a ridge's vector
        # M is curvature·I for the Lasso, and V on the ball plus εI for the square-root Lasso.
        datafit_term = conic_form.datafit.newton_term(curvature, self._A.ball_term(jacobian), epsilon)

        if self._design.precision.is_float32 and len(self._layout.grouped_features):
            least = MIN_FLOAT32_EIG_MID * datafit_term.diagonal
            # The floor is meant for groups, but applies to every active feature. Inactive ones must keep their 0.
            eig_mid = np.where(eig_mid > 0, np.maximum(eig_mid, least), 0.0)

        diagonals: list[Array | float] = []  # h_e, for the ridge's vector and then for m
        if conic_form.penalty.ridge:
            diagonals.append(curvature)
        if self._layout.has_nonneg_rows:
            # P is 0 on m, so where m ≥ 0 is not active only ε is left, which is therefore added here.
            diagonals.append(jacobian.eig_mid[self._layout.nonneg_rows] + epsilon)
        added_inverse = sum(a**2 / h for a, h in zip(self._A.auxiliary_coefficients, diagonals, strict=True))
        weights = self._weights(jacobian, eig_mid, added_inverse)
        return _ReducedSystem(datafit_term, weights, diagonals, eig_mid, n_active=int(np.count_nonzero(eig_mid)))

    def _weights(self, jacobian: SpectralMatrix, eig_mid: Array, added_inverse: Array | float) -> FeatureWeights:
        """Return W, where W⁻¹ = D·(V_z⁻¹ + diag(added_inverse))·D. `eig_mid` is that of V_z, for each feature.

        On an active group, V_z⁻¹ = I/eig_mid + β·ωω' with β = 2/(eig_plus + eig_minus) − 1/eig_mid. So W⁻¹ is a
        diagonal plus one term of rank one for each group, and by the Sherman-Morrison formula W is as well.
        """
        layout = self._layout
        scales = self._A.feature_scales
        penalty = self._conic_form.penalty
        scaled_diag = eig_mid / (1.0 + eig_mid * added_inverse)  # 1/(1/eig_mid + added_inverse), and 0 if inactive
        diag = scaled_diag / scales**2
        if not len(layout.grouped_features):
            return FeatureWeights(diag, groups=None)

        blocks = layout.block_of_feature
        in_active_cone = (blocks >= layout.cones.n_linear) & (eig_mid > 0)
        omega = jacobian.tail_vector[layout.row_of_feature] * jacobian.inverse_tail_norm[blocks]
        omega = np.where(in_active_cone, omega, 0.0)
        inverse_along_omega = np.where(in_active_cone, 2.0 / (jacobian.eig_plus + jacobian.eig_minus)[blocks], 0.0)
        # Here and below, `np.where` discards the divisions by 0 outside the active cones. The solve silences their
        # warnings.
        beta = np.where(in_active_cone, inverse_along_omega - 1.0 / eig_mid, 0.0)
        # The Sherman-Morrison denominator is 1 + β·Σ ωⱼ²·scaled_diagⱼ. As ‖ω‖ = 1, it equals this sum of positive
        # terms, which cannot cancel.
        summands = omega**2 * scaled_diag * (added_inverse + inverse_along_omega)
        denominators = penalty.broadcast_to_features(penalty.group_sums(summands))
        rank_one = np.where(denominators > 0, -beta / denominators, 0.0)
        # On a group W = Diag(diag) + rank_one·(diag∘axis)(diag∘axis)', and W⁻¹ = Diag(1/diag) + β·axis·axis'.
        return FeatureWeights(diag, GroupWeights(axis=omega * scales, rank_one=rank_one, inverse_rank_one=beta))

    def _with_auxiliaries(self, reduced_solve: ReducedSolve, diagonals: list[Array | float]) -> Solve:
        """Return the solver for (Δu, Δe, ...), given that of the reduced system and each auxiliary's diagonal h_e."""
        A = self._A
        if not A.auxiliary_coefficients:
            return lambda rhs: reduced_solve(rhs, None)[0]

        def solve(rhs: Array) -> Array:
            """Find Δu and Δw from the reduced system, and then each Δe = (rhs_e − a_e∘D·Δw)/h_e."""
            rhs_u, rhs_auxiliaries = A.split_variables(rhs)
            auxiliaries = list(zip(A.auxiliary_coefficients, rhs_auxiliaries, diagonals, strict=True))
            shift = A.feature_scales * sum(a * rhs_e / h for a, rhs_e, h in auxiliaries)
            du, dw = reduced_solve(rhs_u, shift)
            assert dw is not None  # a reduced solver may omit Δw only if it gets no shift
            auxiliary_steps = [(rhs_e - a * A.feature_scales * dw) / h for a, rhs_e, h in auxiliaries]
            return np.concatenate([du, *auxiliary_steps])

        return solve
