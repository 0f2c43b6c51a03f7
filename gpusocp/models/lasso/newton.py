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

from ...backends import Array, Solve, Spectral
from ...backends.blas_threads import blas_threads
from ...backends.compressed import csr
from ...backends.scan import Scanner
from ...linsys import Meter
from ...linsys.base import AugmentedSolve
from ...linsys.dense import LOW_RANK_SHARE, add_to_diagonal
from ...linsys.direct import MAX_POLISH_STEPS, DirectSolver, psqmr
from ...linsys.gram_factor import GramFactor
from .program import DualProgram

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

    soft: Array
    axis: Array = None
    bend: Array = None
    stiffness: Array = None  # W itself has stiffness·(soft·axis)(soft·axis)'


class _Loss(NamedTuple):
    """What the loss puts into the matrix: diagonal·I + along·axis·axis'."""

    diagonal: float
    along: float
    axis: Array


class LassoSolver(DirectSolver):
    def __init__(self, program: DualProgram, meter: Meter, may_iterate: bool) -> None:
        super().__init__(program.saddle.matrices, meter)
        self._program, self._frame, self._rows, self._A = program, program.frame, program.rows, program.A
        self._gram_factor, self._last_diagonal = GramFactor(self.backend), math.inf
        self._may_iterate = may_iterate and self._frame.is_dense and len(self._rows.coned) > 0

    @property
    def blas_flops(self) -> float:
        """Most calls are small updates. The few large ones ask for threads themselves."""
        return 0.0 if self._frame.is_explicit else math.inf

    def step_seconds(self) -> float:
        count, samples, rates = self._frame.count, self._frame.samples, self.backend.rates
        side = min(count, samples)
        if not self._fits_on_backend(3 * count * side):
            return math.inf
        is_formed = count > FEATURES_PER_SAMPLE * samples and not self._frame.is_worth_factoring(samples)
        return rates.seconds(side**2 + self._A.entries, side**2 * (side / 3 + count * is_formed)) + rates.pivot * side

    def factor_augmented(self, jacobian: Spectral, epsilon: float) -> AugmentedSolve:
        return self._eliminating(jacobian, self._factor(jacobian, epsilon, is_interior=True))

    def _factor(self, jacobian: Spectral, epsilon: float, is_interior: bool = False) -> Solve:
        A, frame, bulks = self._A, self._frame, self._A.bulks(jacobian)
        # A curvature makes the matrix definite without ε, and a diagonal that stays put lets the factor be updated.
        curvature, (bulk, along, axis) = max(self._program.curvature, epsilon), A.ball_terms(jacobian)
        loss = _Loss(bulk + epsilon if A.has_ball else curvature, along, axis)
        diagonals = [curvature] * bool(self._program.penalty.ridge)  # of the extra variables
        diagonals += [jacobian.bulk[self._rows.floors] + epsilon] if self._rows.has_floors else []
        slack = sum(extra**2 / diagonal for extra, diagonal in zip(A.extras, diagonals, strict=True))
        weights, active = self._weights(jacobian, bulks, slack), int(np.count_nonzero(bulks))
        self._is_stable = not self._rows.has_floors and float(bulks.max()) < STABLE_RATIO * loss.diagonal
        is_large = active > ITERATED_FEATURES and active * frame.samples**2 > ITERATED_FLOPS
        if self._may_iterate and is_large and not is_interior:
            reduced, self._is_stable = self._by_stiff_directions(weights, loss), True
        # The interior phase's weights span too many orders for the identity, unless it saves a great deal.
        elif active > (LOW_RANK_SHARE if is_interior else FEATURES_PER_SAMPLE) * frame.samples:
            reduced, self._is_stable = self._by_samples(weights, loss), self._is_stable or not A.extras
        else:
            if is_interior or not 1 / STALE_RATIO < loss.diagonal / self._last_diagonal < STALE_RATIO:
                self._last_diagonal = loss.diagonal
            firmness = self._rows.per_feature(np.maximum(jacobian.axis, 0.0), 1.0)
            reduced = self._by_features(weights, loss._replace(diagonal=self._last_diagonal), firmness)
        if not A.extras:
            return lambda rhs: reduced(rhs, None)[0]

        def solve(rhs: Array) -> Array:
            on_u, on_extras = A.parts(rhs)
            terms = list(zip(A.extras, on_extras, diagonals, strict=True))
            step, pull = reduced(on_u, A.units * sum(extra * part / diagonal for extra, part, diagonal in terms))
            return np.concatenate([step, *((part - extra * A.units * pull) / d for extra, part, d in terms)])

        return solve

    def _weights(self, jacobian: Spectral, bulks: Array, slack: Array) -> _Weights:
        """`slack` is what eliminating the extra variables adds to the inverse of V."""
        rows, units, penalty = self._rows, self._A.units, self._program.penalty
        soft = bulks / (1.0 + bulks * slack)
        if not len(rows.coned):
            return _Weights(soft / units**2)
        is_turning = (rows.blocks >= rows.cones.linear) & (bulks > 0)
        axis = np.where(is_turning, jacobian.axis[rows.first] * jacobian.inverse_norm[rows.blocks], 0.0)
        on_axis = np.where(is_turning, 2.0 / (jacobian.upper + jacobian.lower)[rows.blocks], 0.0)  # of V⁻¹
        bend = np.where(is_turning, on_axis - 1.0 / bulks, 0.0)
        # The Sherman-Morrison denominator, in a form that cannot cancel.
        denominators = penalty.spread(penalty.sums(axis**2 * soft * (slack + on_axis)))
        return _Weights(soft / units**2, axis * units, bend, np.where(denominators > 0, -bend / denominators, 0.0))

    def _by_features(self, weights: _Weights, loss: _Loss, firmness: Array) -> Reduced:
        frame, labels, diagonal = self._frame, self._program.penalty.labels, loss.diagonal

        def with_groups(left: Array, right: Array) -> Array:
            products, (rows, columns) = frame.block(left, right), np.nonzero(labels[left][:, None] == labels[right])
            products[rows, columns] += (
                diagonal * (weights.bend * weights.axis)[left[rows]] * weights.axis[right[columns]]
            )
            return products

        # The groups' axes turn at every step, so no factor can be kept.
        factor, block = (
            (self._gram_factor, frame.block) if weights.axis is None else (GramFactor(self.backend), with_groups)
        )
        factor.update(block, weights.soft > 0, diagonal / weights.soft, firmness)

        def without_ball(rhs: Array, added: Array) -> tuple[Array, Array]:
            pull = factor.solve(frame.slopes(rhs) if added is None else frame.slopes(rhs) + diagonal * added)
            return (rhs - frame.fitted(pull)) / diagonal, pull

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
        xp, coned = self._frame.xp, self._rows.coned
        features = coned[weights.soft[coned] > 0]
        if not len(features):
            return xp.empty((0, self._frame.samples)), xp.empty(0)
        blocks = self._rows.blocks[features]
        firsts = np.searchsorted(blocks, np.unique(blocks))
        starts = np.concatenate((firsts, xp.full(1, len(features))))
        mixes = csr((weights.soft * weights.axis)[features], features, starts, self._frame.count)
        return self._frame.combined(mixes), weights.stiffness[features[firsts]]

    def _on_samples(self, weights: _Weights, inverse: Solve) -> Reduced:
        """Return the solve, given one for the matrix on u."""
        frame, penalty = self._frame, self._program.penalty

        def weighted(slopes: Array) -> Array:
            image = weights.soft * slopes
            if weights.axis is None:
                return image
            along = weights.stiffness * penalty.spread(penalty.sums(weights.axis * image))
            return image + along * weights.soft * weights.axis

        def solve(rhs: Array, added: Array) -> tuple[Array, Array]:
            if added is None:
                return inverse(rhs), None
            step = inverse(rhs - frame.fitted(weighted(added)))
            return step, weighted(frame.slopes(step) + added)

        return solve

    def _by_samples(self, weights: _Weights, loss: _Loss) -> Reduced:
        active = np.flatnonzero(weights.soft)
        rows, (stiff, stiffness) = self._frame.dense_rows(active), self._stiff_rows(weights)
        rows *= np.sqrt(weights.soft[active])[:, None]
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
        rows = self._frame.xp.empty(self._frame.rows.shape, np.float32)
        return np.divide(self._frame.rows, self._A.units[:, None], out=rows)

    def _by_stiff_directions(self, weights: _Weights, loss: _Loss) -> Reduced:
        frame, free, (stiff, stiffness) = self._frame, self._rows.free, self._stiff_rows(weights)
        softness = weights.soft * self._A.units**2
        if len(free):
            stiff, stiffness = (
                np.concatenate((stiff, frame.rows[free])),
                np.concatenate((stiffness, weights.soft[free])),
            )
            softness[free] = 0.0
        stiff *= np.sqrt(np.maximum(stiffness, 0.0))[:, None]
        capacitance = stiff @ stiff.T
        add_to_diagonal(capacitance, loss.diagonal + softness.sum() / frame.samples)
        inner, soft = self.backend.cholesky(capacitance), self._single_rows
        times = Scanner(self.backend.name)(soft).column_products

        def product(x: Array) -> Array:
            image = loss.diagonal * x + (stiff @ x) @ stiff + times(soft, softness * times(soft.T, x))
            return image + loss.along * (loss.axis @ x) * loss.axis if loss.along else image

        def inverse(rhs: Array) -> Array:
            size = float(np.linalg.norm(rhs)) or 1.0
            step, steps = psqmr(self.backend, product, lambda x: x - inner(stiff @ x) @ stiff, rhs / size, REDUCTION)
            self.meter.krylov_steps += steps
            self._may_iterate = steps < MAX_POLISH_STEPS
            return size * step

        return self._on_samples(weights, inverse)
