"""Dense Newton solves: Cholesky, the Woodbury identity where few cones are active, and LU where there is an H."""

from __future__ import annotations

import math

from ..backends import Array, Backend, Solve, SpectralMatrix
from ..operators import DiagonalPlusLowRank
from .direct import DirectSolver

# Below this ratio of rank to order, the Woodbury identity takes fewer operations than Cholesky, with some margin for
# its lesser stability.
WOODBURY_RANK_FRACTION = 0.6
# Scaling and gathering the rows passes over them about this many times.
ROW_PASSES = 6


def add_to_diagonal(matrix: Array, values: Array | float) -> None:
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    diagonal += values


class DenseSolver(DirectSolver):
    def _woodbury_applies(self, rank: int) -> bool:
        P = self.matrices.P
        return rank < WOODBURY_RANK_FRACTION * self.matrices.A.shape[1] and (P is None or P.is_diagonal)

    def step_seconds(self) -> float:
        order, rank = self.matrices.A.shape[1], self.matrices.A.max_normal_rank(self.matrices.cones)
        side = rank if self._woodbury_applies(rank) else order
        if not self._fits_on_backend(3 * rank * order + 3 * side**2):
            return math.inf
        rates = self.backend.rates
        return rates.seconds(ROW_PASSES * rank * order, rank * order * side + side**3 / 3) + rates.pivot_seconds * side

    def _assemble(self, terms: DiagonalPlusLowRank) -> Array:
        P, (diagonal, rows, added) = self.matrices.P, terms
        matrix = rows[:added].T @ rows[:added]
        if added < len(rows):
            matrix -= rows[added:].T @ rows[added:]
        if P is not None and not P.is_diagonal:
            matrix += P.dense()
        add_to_diagonal(matrix, diagonal)
        return matrix

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        P, terms = self.matrices.P, self.matrices.A.normal_low_rank(self.matrices.cones, jacobian)
        terms = terms._replace(diagonal=terms.diagonal + (P.diagonal() + epsilon if P and P.is_diagonal else epsilon))
        self._is_stable = not self._woodbury_applies(len(terms.rows))
        if not self._is_stable:
            return _woodbury(self.backend, terms)
        return self.backend.cholesky(self._assemble(terms))


def _woodbury(backend: Backend, matrix: DiagonalPlusLowRank) -> Solve:
    """Invert D + R'SR, with S = diag(±1), through the smaller S + R·D⁻¹·R'."""
    xp = backend.xp
    scale = 1.0 / xp.sqrt(matrix.diagonal)
    rows = matrix.rows * scale
    signs = xp.ones(len(rows))
    signs[matrix.n_added :] = -1.0
    capacitance = rows @ rows.T
    add_to_diagonal(capacitance, signs)
    inner = backend.cholesky(capacitance) if matrix.n_added == len(rows) else backend.lu(capacitance)

    def solve(rhs: Array) -> Array:
        scaled = scale * rhs
        return scale * (scaled - inner(rows @ scaled) @ rows)

    return solve


class DenseLuSolver(DirectSolver):
    """The nonsymmetric system, after adding A' times its second block row to its first, which removes A'VA."""

    def step_seconds(self) -> float:
        order = sum(self.matrices.A.shape)
        if not self._fits_on_backend(4 * order**2):
            return math.inf
        rates = self.backend.rates
        return rates.seconds(ROW_PASSES * order**2, 2 * order**3 / 3) + rates.pivot_seconds * order

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        xp, A, H = self.backend.xp, self.matrices.A, self.matrices.H
        assert H is not None and self.matrices.P is None
        rows, columns = A.shape
        matrix = xp.zeros((columns + rows, columns + rows))
        matrix[:columns, columns:] = A.dense().T
        matrix[columns:] = self.matrices.cones.apply_rows(jacobian, xp.concatenate((-A.dense(), H.dense()), axis=1))
        add_to_diagonal(matrix, xp.concatenate((xp.full(columns, epsilon), xp.ones(rows))))
        factored = self.backend.lu(matrix)

        def solve(rhs: Array) -> Array:
            return factored(xp.concatenate((rhs[:columns] + A.transposed_times(rhs[columns:]), rhs[columns:])))

        return solve
