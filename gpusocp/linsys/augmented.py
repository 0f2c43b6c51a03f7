"""The linear system of an interior step, solved by the Newton solver's factorisation and iterative refinement.

    [P + ρI       A'     ] [dx]   [rx]
    [  A      −(W² + δI) ] [dy] = [ry]

A has the shape (m, n). W is the block-diagonal Nesterov-Todd scaling of the cones, stored by its eigenvalues. It is 0
on the equality rows, which are the first `cones.free`. ρ and δ are the regularisation parameters. Eliminating dy gives
the Newton system P + ρI + A'VA, (6.2) of Liang, Sun and Toh, with V = (W² + δI)⁻¹, and that is what is factored.
`gpusocp.algorithm.embedding` makes one `AugmentedSystem` for each interior step.

The same code serves a batch. Vectors then have the shapes (n, n_problems) and (m, n_problems), and a `BatchScalar`,
otherwise a float or a bool, is a host array with an entry for each problem. The functions that take `ops` are formulas
for `Backend.evaluate`, which runs each as one entrywise kernel.

`any_problem` and the `scalar_*` functions act on either kind of `BatchScalar`, and `to_backend_scalar` makes one fit to
multiply a vector. `nonzero_or(a, d)` is a, or d where a is 0. `where_vectors(backend, mask, a, b)` takes each problem's
vectors from a where the mask holds, and else from b. `linear_combinations` returns each Σ weight·vector.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from ..backends import Array, Operations, SpectralMatrix
from ..backends.batch_scalars import (
    BatchScalar,
    any_problem,
    nonzero_or,
    scalar_sqrt,
    scalar_where,
    to_backend_scalar,
    where_vectors,
)
from ..cones.jacobian import spectral_times
from .base import NewtonSolver

# A factor that needs more refinement steps than this is better mended by stronger regularisation.
MAX_REFINEMENTS = 6
# A step that leaves more than this fraction of the error shows that refinement has reached the rounding.
STAGNATION_RATIO = 0.8


class AugmentedSolution(NamedTuple):
    """A solution, the product A·dx, and the norm of the residual in the first block row and the equality rows."""

    dx: Array
    dy: Array
    A_dx: Array
    error: BatchScalar


def _inverse_shifted_squares(ops: Operations, delta: Array, *eigenvalues: Array) -> tuple[Array, ...]:
    """Return the eigenvalues of (W² + δI)⁻¹ from those of W."""
    return tuple(1.0 / (value * value + delta) for value in eigenvalues)


def _shifted_squares(ops: Operations, delta: Array, *eigenvalues: Array) -> tuple[Array, ...]:
    """Return the eigenvalues of W² + δI from those of W."""
    return tuple(value * value + delta for value in eigenvalues)


def _block_residuals(
    ops: Operations, rx: Array, At_dy: Array, P_dx: Array | None, rho: Array, dx: Array, *on_equalities: Array
) -> tuple:
    """Return ex = rx − A'dy − ρ·dx − P·dx and ‖ex‖², followed by ey = ry − A·dx + δ·dy and ‖ey‖² on the equalities.

    `on_equalities` is (ry, A·dx, δ, dy) on those rows. If it is empty, only the first two results are returned.
    `P_dx` is None if there is no P.
    """
    ex = rx - At_dy - rho * dx
    if P_dx is not None:
        ex = ex - P_dx
    if not on_equalities:
        return ex, ops.dot(ex, ex)
    ry, A_dx, delta, dy = on_equalities
    ey = ry - A_dx + delta * dy
    return ex, ops.dot(ex, ex), ey, ops.dot(ey, ey)


class AugmentedSystem:
    """The system of one interior step, factored on construction. Its attributes `rho` and `delta` are ρ and δ.

    Within the class a solution is the sequence (dx, dy, A·dx), so that A·dx is updated along with dx, at no product.
    """

    def __init__(self, newton_solver: NewtonSolver, W: SpectralMatrix, rho: BatchScalar, delta: BatchScalar) -> None:
        """Factor the Newton matrix with V = (W² + δI)⁻¹ and ε = ρ, which counts as one Newton step."""
        backend = newton_solver.backend
        self.rho = rho
        self.delta = delta
        self._matrices = newton_solver.matrices
        self._backend = backend
        self._W = W
        self._backend_rho = to_backend_scalar(backend, rho)
        self._backend_delta = to_backend_scalar(backend, delta)
        V = W.with_eigenvalues(backend.evaluate(_inverse_shifted_squares, self._backend_delta, *W.eigenvalues))
        newton_solver.stats.newton_steps += 1
        # This is (rx, ry) ↦ (dx, dy, A·dx).
        self._solve_factored = newton_solver.factor_augmented(V, rho)

    @cached_property
    def _V_inverse(self) -> SpectralMatrix:
        """W² + δI, which only refinement needs."""
        eigenvalues = self._backend.evaluate(_shifted_squares, self._backend_delta, *self._W.eigenvalues)
        return self._W.with_eigenvalues(eigenvalues)

    def _residual(
        self, rhs: tuple[Array, Array] | None, solution: Sequence[Array]
    ) -> tuple[Sequence[Array], BatchScalar]:
        """Return the blocks of rhs − matrix·solution, and their total squared norm. None stands for a zero `rhs`.

        The blocks are the first block row and, if there are any, the equality rows of the second. An error on the other
        rows is not measured: the caller takes the slack's step from the constraints, so such an error disturbs only
        complementarity, and not feasibility.
        """
        dx, dy, A_dx = solution
        P = self._matrices.P
        n_equalities = self._matrices.cones.free
        rx = 0.0 if rhs is None else rhs[0]
        At_dy = self._matrices.A.transposed_times(dy)
        P_dx = None if P is None else P.times(dx)
        on_equalities: tuple[Array | float, ...] = ()
        if n_equalities:
            ry = 0.0 if rhs is None else rhs[1][:n_equalities]
            on_equalities = (ry, A_dx[:n_equalities], self._backend_delta, dy[:n_equalities])
        results = self._backend.evaluate(_block_residuals, rx, At_dy, P_dx, self._backend_rho, dx, *on_equalities)
        blocks = results[::2]
        squared_norms = results[1::2]
        return blocks, sum(squared_norms)

    def _refined(self, ry: Array, solution: Sequence[Array], residual: Sequence[Array]) -> list[Array]:
        """Return solution + t·correction after one step of refinement. `residual` is the solution's, from `_residual`.

        The correction solves the system for the residual on all rows, with the same factors. `residual` has only the
        equalities of the second block row, so that whole row is computed here: ey = ry − A·dx + (W² + δI)·dy. The step
        changes the measured residual by t·c, where c is the correction's own residual for a zero right-hand side. So
        t = −⟨c, residual⟩ / ‖c‖² is best.
        """
        backend = self._backend
        _, dy, A_dx = solution
        V_inverse_dy = spectral_times(self._matrices.cones, self._V_inverse, dy)
        (ey,) = backend.linear_combinations([(1.0, ry), (-1.0, A_dx), (1.0, V_inverse_dy)])
        correction = self._solve_factored(residual[0], ey)
        c, c_norm2 = self._residual(rhs=None, solution=correction)
        c_dot_residual = sum(backend.dots(*zip(c, residual, strict=True)))
        # If c = 0 the numerator is 0 too, and no step is taken.
        t = -c_dot_residual / nonzero_or(c_norm2, 1.0)
        sums = [[(1.0, part), (t, change)] for part, change in zip(solution, correction, strict=True)]
        return backend.linear_combinations(*sums)

    def solve(self, rx: Array, ry: Array, tolerance: BatchScalar) -> AugmentedSolution:
        """Solve with the factors, and refine until the error is at most `tolerance` or stops falling.

        The error is the norm of what `_residual` measures. A step that does not lower it is rejected. In a batch each
        problem stops on its own. An error that is NaN is reported as inf.
        """
        solution: Sequence[Array] = self._solve_factored(rx, ry)
        residual, residual_norm2 = self._residual((rx, ry), solution)
        error = scalar_sqrt(residual_norm2)
        # An error that is infinite or NaN fails the second test, and no refinement could mend it.
        is_refining = (tolerance < error) & (error < math.inf)
        for _ in range(MAX_REFINEMENTS):
            if not any_problem(is_refining):
                break
            trial = self._refined(ry, solution, residual)
            # `residual` becomes the trial's even if that is rejected. Such a problem stops refining, so nothing
            # computed from its residual is accepted later.
            residual, residual_norm2 = self._residual((rx, ry), trial)
            trial_error = scalar_sqrt(residual_norm2)
            previous_error = error
            is_accepted = is_refining & (trial_error < previous_error)
            solution = where_vectors(self._backend, is_accepted, trial, solution)
            error = scalar_where(is_accepted, trial_error, error)
            is_refining = is_accepted & (tolerance < error) & (error <= STAGNATION_RATIO * previous_error)
        dx, dy, A_dx = solution
        return AugmentedSolution(dx, dy, A_dx, scalar_where(error < math.inf, error, math.inf))
