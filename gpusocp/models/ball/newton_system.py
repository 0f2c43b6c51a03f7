"""The Newton systems of `iterative`: (B'B + diag(shift))·p = rhs, by preconditioned conjugate gradients (CG).

B is a float32 matrix of shape (n_active, n): the rows of the balls that have weight at this step. Only the products
with B are in float32. All vectors are float64.

The preconditioner starts as a diagonal, which is enough while the rows are many and their coordinates uncorrelated. It
is replaced by a Cholesky factor of the current matrix whenever CG has spent the time of one factorisation since the
last replacement. So factors never take much more time than CG, and none is formed where CG converges quickly. An old
factor stays useful, because few rows change from one step to the next.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...backends import Array, Backend, Solve
from ...backends.blas_threads import blas_threads
from ...backends.dense import gram_of_rows
from ...linsys import SolveStats
from ...linsys.dense import add_to_diagonal
from .cost import FACTOR_BYTES, cg_step_seconds, factor_seconds, has_room

# CG stops at this fraction of the first residual. A more accurate step gains little, because the active rows change.
CG_TOLERANCE = 0.1
# CG takes at most this many steps on one system. Its iterate is a descent direction wherever it stops.
MAX_CG_STEPS = 200
# The diagonal of a float32 B'B is raised by this fraction, so that rounding cannot make it indefinite.
ROUNDING_SHIFT = 1e-5


class NewtonSystems:
    """Solves a sequence of these systems, and keeps the preconditioner from one to the next."""

    def __init__(self, backend: Backend, mean_squares: Array, stats: SolveStats, may_factor: bool) -> None:
        """Without `may_factor`, B'B is never formed.

        `mean_squares` (n,) is the mean squared entry of each column over all the balls, active or not. It stands in
        for the diagonal of B'B/n_active in the preconditioner alone, so its error costs only CG steps.
        """
        self._backend = backend
        self._mean_squares = mean_squares
        self._stats = stats
        self._may_factor = may_factor and has_room(backend, FACTOR_BYTES * len(mean_squares) ** 2)
        self._factor: Solve | None = None
        self._cg_seconds = 0.0  # the estimated time of the CG steps since the last factorisation

    def solve(self, rows: Array, shift: Array, rhs: Array) -> Array:
        """Return an approximate solution p (n,) for B = `rows` and a positive `shift` (n,)."""
        rates = self._backend.rates
        n_rows, dimension = rows.shape
        if self._may_factor:
            step_seconds = cg_step_seconds(rates, n_rows, dimension, has_factor=self._factor is not None)
            # This many more CG steps would bring their time since the last factorisation up to that of a new one.
            affordable_steps = int((factor_seconds(rates, n_rows, dimension) - self._cg_seconds) / step_seconds)
            if affordable_steps > 0:
                solution, n_steps = self._conjugate_gradients(rows, shift, rhs, min(affordable_steps, MAX_CG_STEPS))
                self._cg_seconds += n_steps * step_seconds
                # CG has converged or reached MAX_CG_STEPS within that time. Otherwise its iterate is discarded, and the
                # system is solved again with a new factor.
                if n_steps < affordable_steps:
                    return solution
            self._refactor(rows, shift)
        solution, _ = self._conjugate_gradients(rows, shift, rhs, MAX_CG_STEPS)
        return solution

    def _refactor(self, rows: Array, shift: Array) -> None:
        """Factor B'B + diag(shift) as the new preconditioner. If that fails, the diagonal takes its place."""
        self._factor = None  # frees its memory first
        self._cg_seconds = 0.0
        # The first argument is the operation count of B'B, which decides whether BLAS uses threads. `alternating`
        # raises the threshold, as suits calls that pass between NumPy's and SciPy's libraries.
        with blas_threads(rows.size * rows.shape[1], alternating=True), suppress(np.linalg.LinAlgError):
            matrix = gram_of_rows(rows.T).astype(np.float64, order="C")  # B'B, formed in float32
            add_to_diagonal(matrix, shift + ROUNDING_SHIFT * matrix.diagonal())
            self._factor = self._backend.cholesky(matrix)

    def _conjugate_gradients(self, rows: Array, shift: Array, rhs: Array, max_steps: int) -> tuple[Array, int]:
        """Run CG from 0, and return its iterate and the number of steps.

        It stops once r'M⁻¹r has fallen by CG_TOLERANCE², where r is the residual and M the preconditioner.
        """
        backend = self._backend
        diagonal = len(rows) * self._mean_squares + shift
        # Either one returns M⁻¹·vector as a new array, which the loop may overwrite.
        precondition = self._factor or (lambda vector: vector / diagonal)
        solution = np.zeros_like(rhs)
        residual = rhs.copy()
        direction = precondition(residual)
        (squared_norm,) = backend.dots((residual, direction))
        target = CG_TOLERANCE**2 * squared_norm
        n_steps = 0
        while squared_norm > target and n_steps < max_steps:
            # B'(B·direction). The cast keeps B from being copied to float64.
            product = (rows @ direction.astype(np.float32)) @ rows + shift * direction
            (curvature,) = backend.dots((direction, product))
            # The matrix is positive definite, so only rounding or a NaN ends here, and the iterate so far is kept.
            if not curvature > 0:
                break
            backend.axpy(squared_norm / curvature, direction, solution)
            backend.axpy(-squared_norm / curvature, product, residual)
            preconditioned = precondition(residual)
            last_squared_norm = squared_norm
            (squared_norm,) = backend.dots((residual, preconditioned))
            backend.axpy(squared_norm / last_squared_norm, direction, preconditioned)
            direction = preconditioned
            n_steps += 1
        self._stats.krylov_steps += n_steps
        return solution, n_steps
