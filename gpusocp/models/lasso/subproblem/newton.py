"""The Newton systems of a Lasso's dual.

Without the extra variables, which are eliminated, the matrix is d·I + c·ωω' + X·W·X'. W is V seen from the features: a
diagonal, and one more direction for each group. There are three ways to solve with it.

- By the features, through the Woodbury identity. That takes a factor of X'X + d·W⁻¹ where W is not 0, and X'X is kept
  from step to step, round to round and α to α.
- By the samples, where the active features far outnumber them.
- By the stiff directions, for large groups. An active group is stiff along its coefficients and soft across them. So
  one direction of each is factored, and a few Krylov steps do the rest.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ....backends import Array, Solve, SpectralMatrix
from ....backends.blas_threads import blas_threads
from ....backends.compressed import make_csr
from ....backends.scan import ScanDispatcher
from ....linsys import SolveStats
from ....linsys.base import AugmentedSolve
from ....linsys.dense import WOODBURY_RANK_FRACTION, add_to_diagonal
from ....linsys.direct import MAX_PSQMR_STEPS, DirectSolver, psqmr
from ....linsys.gram_factor import GramCholesky
from .conic_form import DualConicForm

# With more active features than this for each sample, the samples' matrix is the cheaper one to factor.
FEATURES_PER_SAMPLE = 1.8
# The square root changes d at every step. While it stays within this ratio the old d serves, and the factor with it.
STALE_RATIO = 2.0
# Up to this ratio of W to d, eliminating loses too few digits for a solve to need checking.
STABLE_RATIO = 1e6
# Groups are iterated on from this many active features, if the samples' matrix takes more operations than this to form.
ITERATED_FEATURES, ITERATED_FLOPS = 600, 2e8
# Such a solve gains this factor. Once one fails to, the rest are factored.
REDUCTION = 0.05

# From the right-hand side on u, and what the extra variables add to the slopes (or None), to u's step and W·slopes.
Reduced = Callable[[Array, Array], tuple[Array, Array]]


class _Weights(NamedTuple):
    """W⁻¹ is diag(1/soft), plus bend·axis·axis' on each group. All have an entry per feature, 0 if it is inactive."""

    diag: Array
    axis: Array = None
    inverse_rank_one: Array = None
    rank_one: Array = None  # W itself has stiffness·(soft·axis)(soft·axis)'


class _Loss(NamedTuple):
    """What the loss puts into the matrix: diagonal·I + along·axis·axis'."""

    diagonal: float
    along: float
    axis: Array


class LassoNewtonSolver(DirectSolver):
    def __init__(self, conic_form: DualConicForm, stats: SolveStats, may_iterate: bool) -> None:
        super().__init__(conic_form.saddle.matrices, stats)
        self._conic_form, self._restricted_design, self._rows, self._A = (
            conic_form,
            conic_form.restricted_design,
            conic_form.rows,
            conic_form.A,
        )
        self._gram_factor, self._last_diagonal = GramCholesky(self.backend), math.inf
        self._may_iterate = may_iterate and self._restricted_design.is_dense and len(self._rows.grouped_features) > 0

    @property
    def blas_flops(self) -> float:
        """Most calls are small updates. The few large ones ask for threads themselves."""
        return 0.0 if self._restricted_design.is_explicit else math.inf

    def step_seconds(self) -> float:
        count, samples, rates = (
            self._restricted_design.n_features,
            self._restricted_design.n_samples,
            self.backend.rates,
        )
        side = min(count, samples)
        if not self._fits_on_backend(3 * count * side):
            return math.inf
        is_formed = count > FEATURES_PER_SAMPLE * samples and not self._restricted_design.is_worth_factoring(samples)
        return (
            rates.seconds(side**2 + self._A.entries, side**2 * (side / 3 + count * is_formed))
            + rates.pivot_seconds * side
        )

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        return self._eliminating(jacobian, self._factor(jacobian, epsilon, is_interior=True))

    def _factor(self, jacobian: SpectralMatrix, epsilon: float, is_interior: bool = False) -> Solve:
        A, restricted_design, feature_eig_mid = self._A, self._restricted_design, self._A.feature_eig_mid(jacobian)
        # A curvature makes the matrix definite without ε, and a diagonal that stays put lets the factor be updated.
        curvature, (eig_mid, along, axis) = max(self._conic_form.curvature, epsilon), A.ball_terms(jacobian)
        loss = _Loss(eig_mid + epsilon if A.has_ball else curvature, along, axis)
        diagonals = [curvature] * bool(self._conic_form.penalty.ridge)  # of the extra variables
        diagonals += [jacobian.eig_mid[self._rows.nonneg_rows] + epsilon] if self._rows.has_nonneg_rows else []
        slack = sum(extra**2 / diagonal for extra, diagonal in zip(A.auxiliary_coefficients, diagonals, strict=True))
        weights, active = self._weights(jacobian, feature_eig_mid, slack), int(np.count_nonzero(feature_eig_mid))
        self._is_stable = not self._rows.has_nonneg_rows and float(feature_eig_mid.max()) < STABLE_RATIO * loss.diagonal
        is_large = active > ITERATED_FEATURES and active * restricted_design.n_samples**2 > ITERATED_FLOPS
        if self._may_iterate and is_large and not is_interior:
            reduced, self._is_stable = self._by_stiff_directions(weights, loss), True
        # The interior phase's weights span too many orders for the identity, unless it saves a great deal.
        elif active > (WOODBURY_RANK_FRACTION if is_interior else FEATURES_PER_SAMPLE) * restricted_design.n_samples:
            reduced, self._is_stable = self._by_samples(weights, loss), self._is_stable or not A.auxiliary_coefficients
        else:
            if is_interior or not 1 / STALE_RATIO < loss.diagonal / self._last_diagonal < STALE_RATIO:
                self._last_diagonal = loss.diagonal
            priority = self._rows.per_feature(np.maximum(jacobian.tail_vector, 0.0), 1.0)
            reduced = self._by_features(weights, loss._replace(diagonal=self._last_diagonal), priority)
        if not A.auxiliary_coefficients:
            return lambda rhs: reduced(rhs, None)[0]

        def solve(rhs: Array) -> Array:
            on_u, on_extras = A.split_variables(rhs)
            terms = list(zip(A.auxiliary_coefficients, on_extras, diagonals, strict=True))
            step, pull = reduced(
                on_u, A.feature_scales * sum(extra * part / diagonal for extra, part, diagonal in terms)
            )
            return np.concatenate([step, *((part - extra * A.feature_scales * pull) / d for extra, part, d in terms)])

        return solve

    def _weights(self, jacobian: SpectralMatrix, feature_eig_mid: Array, slack: Array) -> _Weights:
        """`slack` is what eliminating the extra variables adds to the inverse of V."""
        rows, units, penalty = self._rows, self._A.feature_scales, self._conic_form.penalty
        soft = feature_eig_mid / (1.0 + feature_eig_mid * slack)
        if not len(rows.grouped_features):
            return _Weights(soft / units**2)
        is_turning = (rows.block_of_feature >= rows.cones.n_linear) & (feature_eig_mid > 0)
        axis = np.where(
            is_turning,
            jacobian.tail_vector[rows.row_of_feature] * jacobian.inverse_tail_norm[rows.block_of_feature],
            0.0,
        )
        on_axis = np.where(
            is_turning, 2.0 / (jacobian.eig_plus + jacobian.eig_minus)[rows.block_of_feature], 0.0
        )  # of V⁻¹
        bend = np.where(is_turning, on_axis - 1.0 / feature_eig_mid, 0.0)
        # The Sherman-Morrison denominator, in a form that cannot cancel.
        denominators = penalty.broadcast_to_features(penalty.group_sums(axis**2 * soft * (slack + on_axis)))
        return _Weights(soft / units**2, axis * units, bend, np.where(denominators > 0, -bend / denominators, 0.0))

    def _by_features(self, weights: _Weights, loss: _Loss, priority: Array) -> Reduced:
        restricted_design, labels, diagonal = self._restricted_design, self._conic_form.penalty.labels, loss.diagonal

        def with_groups(left: Array, right: Array) -> Array:
            products, (rows, columns) = (
                restricted_design.gram_block(left, right),
                np.nonzero(labels[left][:, None] == labels[right]),
            )
            products[rows, columns] += (
                diagonal * (weights.inverse_rank_one * weights.axis)[left[rows]] * weights.axis[right[columns]]
            )
            return products

        # The groups' axes turn at every step, so no factor can be kept.
        factor, block = (
            (self._gram_factor, restricted_design.gram_block)
            if weights.axis is None
            else (GramCholesky(self.backend), with_groups)
        )
        factor.update(block, weights.diag > 0, diagonal / weights.diag, priority)

        def without_ball(rhs: Array, added: Array) -> tuple[Array, Array]:
            pull = factor.solve(
                restricted_design.rmatvec(rhs) if added is None else restricted_design.rmatvec(rhs) + diagonal * added
            )
            return (rhs - restricted_design.matvec(pull)) / diagonal, pull

        if not loss.along:
            return without_ball
        image, image_pull = without_ball(loss.axis, None)
        scale = loss.along / (1.0 + loss.along * (loss.axis @ image))

        def solve(rhs: Array, added: Array) -> tuple[Array, Array]:
            step, pull = without_ball(rhs, added)
            share = scale * (loss.axis @ step)
            return step - share * image, pull - share * image_pull

        return solve

    def _stiff_rows(self, weights: _Weights) -> tuple[Array, Array]:
        """Return X·soft·axis for each active group, and its stiffness."""
        xp, grouped_features = self._restricted_design.xp, self._rows.grouped_features
        features = grouped_features[weights.diag[grouped_features] > 0]
        if not len(features):
            return xp.empty((0, self._restricted_design.n_samples)), xp.empty(0)
        blocks = self._rows.block_of_feature[features]
        firsts = np.searchsorted(blocks, np.unique(blocks))
        starts = np.concatenate((firsts, xp.full(1, len(features))))
        mixes = make_csr((weights.diag * weights.axis)[features], features, starts, self._restricted_design.n_features)
        return self._restricted_design.combine_rows(mixes), weights.rank_one[features[firsts]]

    def _on_samples(self, weights: _Weights, inverse: Solve) -> Reduced:
        """Return the solve, given one for the matrix on u."""
        restricted_design, penalty = self._restricted_design, self._conic_form.penalty

        def weighted(Xtu: Array) -> Array:
            image = weights.diag * Xtu
            if weights.axis is None:
                return image
            along = weights.rank_one * penalty.broadcast_to_features(penalty.group_sums(weights.axis * image))
            return image + along * weights.diag * weights.axis

        def solve(rhs: Array, added: Array) -> tuple[Array, Array]:
            if added is None:
                return inverse(rhs), None
            step = inverse(rhs - restricted_design.matvec(weighted(added)))
            return step, weighted(restricted_design.rmatvec(step) + added)

        return solve

    def _by_samples(self, weights: _Weights, loss: _Loss) -> Reduced:
        active = np.flatnonzero(weights.diag)
        rows, (stiff, stiffness) = self._restricted_design.dense_rows(active), self._stiff_rows(weights)
        rows *= np.sqrt(weights.diag[active])[:, None]
        with blas_threads(rows.size * rows.shape[1], alternating=True):
            matrix = rows.T @ rows
            if len(stiff):
                matrix += (stiff.T * stiffness) @ stiff
            if loss.along:
                matrix += np.outer(loss.along * loss.axis, loss.axis)
            add_to_diagonal(matrix, loss.diagonal)
            return self._on_samples(weights, self.backend.cholesky(matrix))

    @cached_property
    def _single_rows(self) -> Array:
        """Single precision halves the cost of a product, and a Newton direction needs only two digits."""
        rows = self._restricted_design.xp.empty(self._restricted_design.Xt.shape, np.float32)
        return np.divide(self._restricted_design.Xt, self._A.feature_scales[:, None], out=rows)

    def _by_stiff_directions(self, weights: _Weights, loss: _Loss) -> Reduced:
        restricted_design, free, (stiff, stiffness) = (
            self._restricted_design,
            self._rows.free_features,
            self._stiff_rows(weights),
        )
        softness = weights.diag * self._A.feature_scales**2
        if len(free):
            stiff, stiffness = (
                np.concatenate((stiff, restricted_design.Xt[free])),
                np.concatenate((stiffness, weights.diag[free])),
            )
            softness[free] = 0.0
        stiff *= np.sqrt(np.maximum(stiffness, 0.0))[:, None]
        capacitance = stiff @ stiff.T
        add_to_diagonal(capacitance, loss.diagonal + softness.sum() / restricted_design.n_samples)
        inner, soft = self.backend.cholesky(capacitance), self._single_rows
        times = ScanDispatcher(self.backend.name)(soft).column_products

        def product(x: Array) -> Array:
            image = loss.diagonal * x + (stiff @ x) @ stiff + times(soft, softness * times(soft.T, x))
            return image + loss.along * (loss.axis @ x) * loss.axis if loss.along else image

        def inverse(rhs: Array) -> Array:
            size = float(np.linalg.norm(rhs)) or 1.0
            step, steps = psqmr(self.backend, product, lambda x: x - inner(stiff @ x) @ stiff, rhs / size, REDUCTION)
            self.stats.krylov_steps += steps
            self._may_iterate = steps < MAX_PSQMR_STEPS
            return size * step

        return self._on_samples(weights, inverse)
