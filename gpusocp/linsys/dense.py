"""Dense direct solvers for the Newton system, on the back end.

`DenseSolver` solves (P + εI + A'VA)·dx = r, which is (6.2) of Liang, Sun and Toh with P added. A has the shape (m, n),
and V, the argument `jacobian`, is block diagonal and positive semidefinite. The operator A supplies A'VA as a
`DiagonalPlusLowRank`. With ε and a diagonal P included in D, the matrix is then

    D + R'SR,   where D is diagonal, R has the shape (rank, n), and S = diag(±1) has its `n_added` ones first.

R has a row for each direction in which V is not 0, so the rank is low if few cones are active. In that case the
Woodbury identity is used, and otherwise Cholesky. `DenseLuSolver` solves the paper's nonsymmetric (6.6), for a problem
with an H. `choice` creates both, and their base class `DirectSolver` runs the solves. The back end's `cholesky` and
`lu` factor a matrix, and return rhs ↦ solution.
"""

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
    """Add `values` to the diagonal of a square matrix, in place. The matrix must be C-contiguous."""
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]
    diagonal += values


class DenseSolver(DirectSolver):
    """Factors the symmetric Newton matrix, by Cholesky or through the Woodbury identity."""

    def _woodbury_applies(self, rank: int) -> bool:
        """Return whether the rank is low enough for the Woodbury identity, and P can be absorbed in D."""
        P = self.matrices.P
        return rank < WOODBURY_RANK_FRACTION * self.matrices.A.shape[1] and (P is None or P.is_diagonal)

    def step_seconds(self) -> float:
        """Predict the time of one factorisation at the largest possible rank, or return inf if it would not fit.

        The matrix that is factored has the order k = rank with the Woodbury identity, and k = n without. Forming it
        takes rank·n·k flops, and factoring it k³/3. Memory must hold R and that matrix three times, for temporaries.
        `rates` turns entries and flops into seconds, and `pivot_seconds` is the latency of each of the k pivots.
        """
        A = self.matrices.A
        n = A.shape[1]
        rank = A.max_normal_rank(self.matrices.cones)
        k = rank if self._woodbury_applies(rank) else n
        if not self._fits_on_backend(3 * rank * n + 3 * k**2):
            return math.inf
        rates = self.backend.rates
        return rates.seconds(entries=ROW_PASSES * rank * n, flops=rank * n * k + k**3 / 3) + rates.pivot_seconds * k

    def _assemble(self, low_rank: DiagonalPlusLowRank) -> Array:
        """Return D + R'SR as an (n, n) matrix, with P added if it is not diagonal and so not part of D."""
        diagonal, rows, n_added = low_rank
        matrix = rows[:n_added].T @ rows[:n_added]
        if n_added < len(rows):
            matrix -= rows[n_added:].T @ rows[n_added:]
        P = self.matrices.P
        if P is not None and not P.is_diagonal:
            matrix += P.dense()
        add_to_diagonal(matrix, diagonal)
        return matrix

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        """Factor P + εI + A'VA by the method that suits the rank of this V, and return rhs ↦ solution."""
        P = self.matrices.P
        low_rank = self.matrices.A.normal_low_rank(self.matrices.cones, jacobian)
        shift = P.diagonal() + epsilon if P is not None and P.is_diagonal else epsilon
        low_rank = low_rank._replace(diagonal=low_rank.diagonal + shift)
        if self._woodbury_applies(len(low_rank.rows)):
            # The identity loses digits when D is small, so `DirectSolver.solve` must check and refine its solutions.
            self._is_stable = False
            return _woodbury(self.backend, low_rank)
        self._is_stable = True  # Cholesky's solutions are used as they are
        return self.backend.cholesky(self._assemble(low_rank))


def _woodbury(backend: Backend, matrix: DiagonalPlusLowRank) -> Solve:
    """Return a solver for D + R'SR that factors only the capacitance matrix S + QQ', where Q = R·D^(−½).

    The Woodbury identity gives (D + R'SR)⁻¹ = D^(−½)·(I − Q'(S + QQ')⁻¹Q)·D^(−½). The capacitance matrix has the shape
    (rank, rank). It is positive definite if S = I, and otherwise needs LU.
    """
    xp = backend.xp
    # D must be positive. `_factor` has added ε to it.
    inverse_sqrt_D = 1.0 / xp.sqrt(matrix.diagonal)
    Q = matrix.rows * inverse_sqrt_D
    signs = xp.ones(len(Q))
    signs[matrix.n_added :] = -1.0
    capacitance = Q @ Q.T
    add_to_diagonal(capacitance, signs)
    solve_capacitance = backend.cholesky(capacitance) if matrix.n_added == len(Q) else backend.lu(capacitance)

    def solve(rhs: Array) -> Array:
        scaled = inverse_sqrt_D * rhs
        return inverse_sqrt_D * (scaled - solve_capacitance(Q @ scaled) @ Q)

    return solve


class DenseLuSolver(DirectSolver):
    """Solves the nonsymmetric system of a problem with H, of shape (m, m), by LU with pivoting.

    Adding A' times the second block row to the first removes A'VA, so the system on the right is the one factored:

        [εI + A'VA   −A'VH ] [dx]   [r₁]          [ εI      A'  ] [dx]   [r₁ + A'r₂]
        [  −VA       I + VH] [dz] = [r₂]    ⇔     [−VA    I + VH] [dz] = [    r₂   ]
    """

    def step_seconds(self) -> float:
        """Predict the time of one LU of order n + m, or return inf if four such matrices would not fit in memory."""
        order = sum(self.matrices.A.shape)
        if not self._fits_on_backend(4 * order**2):
            return math.inf
        rates = self.backend.rates
        return rates.seconds(entries=ROW_PASSES * order**2, flops=2 * order**3 / 3) + rates.pivot_seconds * order

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        """Factor [εI, A'; −VA, I + VH], and return (r₁, r₂) ↦ (dx, dz), both as one vector of length n + m."""
        xp = self.backend.xp
        A = self.matrices.A
        H = self.matrices.H
        assert H is not None and self.matrices.P is None
        m, n = A.shape
        matrix = xp.zeros((n + m, n + m))
        matrix[:n, n:] = A.dense().T
        # `apply_rows` multiplies a dense matrix by V from the left.
        matrix[n:] = self.matrices.cones.apply_rows(jacobian, xp.concatenate((-A.dense(), H.dense()), axis=1))
        add_to_diagonal(matrix, xp.concatenate((xp.full(n, epsilon), xp.ones(m))))
        # Pivoting makes this stable, so `DirectSolver` uses the solutions of a problem with H without refinement.
        solve_lu = self.backend.lu(matrix)

        def solve(rhs: Array) -> Array:
            r1 = rhs[:n]
            r2 = rhs[n:]
            return solve_lu(xp.concatenate((r1 + A.transposed_times(r2), r2)))

        return solve
