"""Newton systems of a Lasso's dual, solved through the Gram matrix of the active features.

The matrix is d·I + X·W·X', where W is V seen from the features. By the Woodbury identity it takes a factor of
X'X + d·W⁻¹ on the features where W is not 0, and X'X is kept from step to step, round to round and α to α.
"""

from __future__ import annotations

import numpy as np

from ...backends import Solve, Spectral
from ...linsys import Meter, cost
from ...linsys.base import AugmentedSolve
from ...linsys.dense import DenseSolver
from .factor import Block, GramFactor
from .program import DualProgram

# With more active features than this for each sample, the matrix itself is the cheaper one to factor.
FEATURES_PER_SAMPLE = 1.8
# The square root changes d at every step. While it stays within this ratio the old d serves, and the factor with it.
STALE_RATIO = 2.0
# Up to this ratio of W to d, the identity loses too few digits for a solve to need checking.
STABLE_RATIO = 1e6


class GramSolver(DenseSolver):
    """For explicit features on the host, and any penalty but positive groups."""

    def __init__(self, program: DualProgram, meter: Meter) -> None:
        super().__init__(program.saddle.matrices, meter)
        self._program, self._gram_factor, self._is_interior = program, GramFactor(), False
        self._diagonal, self._is_augmented = np.inf, False
        self._most_active = FEATURES_PER_SAMPLE * program.A.shape[1]

    @property
    def blas_flops(self) -> float:
        """Most calls are small updates. The few large ones ask for threads themselves."""
        return 0.0

    def step_seconds(self) -> float:
        frame = self._program.frame
        if frame.count > self._most_active and not frame.is_worth_factoring(frame.samples):
            return super().step_seconds()
        side = min(frame.count, self.matrices.A.shape[1])
        if not cost.fits_in_memory(3 * frame.count * side):
            return np.inf
        return cost.BLAS_FLOP * side**3 / 3 + cost.ENTRY * (side**2 + self._program.A.entries)

    def factor_augmented(self, jacobian: Spectral, epsilon: float) -> AugmentedSolve:
        """The interior phase's weights span too many orders for the identity, unless it saves a great deal."""
        self._is_augmented = True
        self._is_interior = not self._woodbury_applies(self._program.frame.count)
        try:
            return super().factor_augmented(jacobian, epsilon)
        finally:
            self._is_interior = self._is_augmented = False

    def _factor(self, jacobian: Spectral, epsilon: float) -> Solve:
        weights = self._program.A.weights(self.matrices.cones, jacobian)[0]
        if not self._is_interior and np.count_nonzero(weights) <= self._most_active:
            return self._through_gram(jacobian, weights, epsilon)
        return super()._factor(jacobian, epsilon)

    def _sample_terms(self, jacobian: Spectral, epsilon: float) -> tuple[float, float, np.ndarray]:
        """Return d, c and ω, such that the loss puts d·I + c·ωω' into the matrix."""
        program = self._program
        if program.objective.square_root:
            bulk, along, (axis,) = program.A.ball_terms(jacobian)
            if not 1 / STALE_RATIO < (bulk + epsilon) / self._diagonal < STALE_RATIO or self._is_augmented:
                self._diagonal = bulk + epsilon
            return self._diagonal, along, axis
        # The plain Lasso's matrix is definite without ε, and a diagonal that stays put lets the factor be updated.
        return max(program.curvature, epsilon), 0.0, np.zeros(program.frame.samples)

    def _through_gram(self, jacobian: Spectral, weights: np.ndarray, epsilon: float) -> Solve:
        program, frame, samples = self._program, self._program.frame, self._program.frame.samples
        on_ridge, (diagonal, along, axis) = max(program.curvature, epsilon), self._sample_terms(jacobian, epsilon)
        is_active, ridge = weights > 0, program.ridge_entries * program.units
        shifts = diagonal * (1.0 / np.where(is_active, weights, 1.0) + ridge**2 / on_ridge)
        has_groups = len(program.tail_rows) > 0  # their axes turn at every step, so no factor can be kept
        factor = GramFactor() if has_groups else self._gram_factor
        block = self._with_groups(jacobian, diagonal) if has_groups else frame.block
        factor.update(block, is_active, shifts, program.firmness(jacobian.axis))
        self._is_stable = (weights * program.units**2).max() < STABLE_RATIO * diagonal

        def without_ball(rhs: np.ndarray) -> np.ndarray:
            slopes = frame.slopes(rhs[:samples])
            if len(rhs) > samples:
                slopes += (diagonal / on_ridge) * ridge * rhs[samples:]
            mix = factor.solve(slopes)
            step = (rhs[:samples] - frame.fitted(mix)) / diagonal
            return np.append(step, (rhs[samples:] - ridge * mix) / on_ridge) if len(rhs) > samples else step

        if not along:
            return without_ball
        image = without_ball(np.append(axis, np.zeros(program.A.shape[1] - samples)))
        scale = along / (1.0 + along * (axis @ image[:samples]))

        def solve(rhs: np.ndarray) -> np.ndarray:
            return without_ball(rhs) - (scale * (image @ rhs)) * image

        return solve

    def _with_groups(self, jacobian: Spectral, diagonal: float) -> Block:
        """Return the Gram matrix's blocks with the rest of d·W⁻¹. On a group, W leaves its bulk along one axis."""
        program = self._program
        features, (axis, bulk, on_axis) = program.tail_features, program.group_terms(jacobian)
        axes, changes = np.zeros((2, program.frame.count))
        axes[features], changes[features] = axis * program.units[features], diagonal * (1.0 / on_axis - 1.0 / bulk)

        def block(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            products = program.frame.block(left, right)
            rows, columns = np.nonzero(program.groups[left, None] == program.groups[right])
            products[rows, columns] += (changes * axes)[left[rows]] * axes[right[columns]]
            return products

        return block
