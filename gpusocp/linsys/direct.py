"""What all direct Newton solvers share: their cost predictions, and refinement of their solutions by PSQMR.

The Newton system is (P + εI + A'VA)·dx = r, which is (6.2) of Liang, Sun and Toh with P added. A has the shape (m, n),
and V, the argument `jacobian`, is block diagonal and positive semidefinite. A subclass in `dense`, `sparse` or the
Lasso supplies the factorisation. If that may be inaccurate, it serves as the preconditioner of PSQMR, the
preconditioned symmetric quasi-minimal residual method, on the exact operator, as in the paper's section 6.1.

`choice` compares the predictions, which are in seconds of a cost model, with the cost of Krylov steps.
`spectral_times(cones, V, v)` is V·v, and `backend.dots` returns the inner product of each pair of vectors.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

from ..backends import Array, Backend, Solve, SpectralMatrix
from ..cones.jacobian import spectral_times
from . import cost
from .base import AugmentedSolve, NewtonSolver, ProblemMatrices, SolveStats

# An accurate factorisation needs one step. A perturbed one is wrong in a few directions, and each costs about one more.
MAX_PSQMR_STEPS = 10


class DirectSolver(NewtonSolver):
    """A Newton solver that factors. A subclass implements `_factor` and `step_seconds`.

    `_is_stable` says whether the current factorisation is backward stable, so that its solutions need no check. A
    subclass may set it in `_factor`.
    """

    def __init__(self, matrices: ProblemMatrices, stats: SolveStats) -> None:
        """Allocate nothing yet, so that a solver can be made just to predict its cost."""
        super().__init__(matrices, stats)
        # The nonsymmetric system of a problem with H is factored by LU with pivoting, which is stable.
        self._is_stable = matrices.H is not None
        # `prepare` sets these three.
        self._jacobian: SpectralMatrix
        self._epsilon: float
        self._solve_factored: Solve

    @property
    def is_direct(self) -> bool:
        return True

    @property
    def is_tiny(self) -> bool:
        """Whether a factorisation takes less time than launching the kernels of one Krylov step."""
        return self.step_seconds() < cost.KRYLOV_LAUNCHES * self.backend.rates.launch_seconds

    @cached_property
    def _free_device_bytes(self) -> float:
        """The free memory of the device. It is read once, so that our own allocations cannot change a prediction."""
        return self.backend.free_bytes()

    def _fits_on_backend(self, doubles: float) -> bool:
        """Return whether this many float64 numbers fit in the memory of the back end."""
        if self.backend.on_device:
            return 8 * doubles <= self._free_device_bytes
        return cost.fits_in_memory(doubles)

    def step_seconds(self) -> float:
        """Predict the time of one factorisation and its solves, without allocating it. It is inf if it will not fit."""
        raise NotImplementedError

    def estimate_seconds(self) -> float:
        """Predict the time that the next call of `step_seconds` will itself take."""
        return 0.0

    def least_step_seconds(self) -> float:
        """Return a time that `step_seconds` is unlikely to fall below, for the price of a few products."""
        return self.step_seconds()

    def analysis_seconds(self) -> float:
        """Predict the time that `analyse` takes to sharpen `step_seconds`. It is inf if that would tell nothing new."""
        return math.inf

    def analyse(self) -> None:
        """Do the work that does not depend on V, such as an ordering. It may sharpen `step_seconds`."""

    def _factor(self, jacobian: SpectralMatrix, epsilon: float) -> Solve:
        """Factor the Newton matrix for this V and ε, and return rhs ↦ solution."""
        raise NotImplementedError

    def prepare(self, jacobian: SpectralMatrix, epsilon: float) -> None:
        """Factor the Newton matrix, and keep V and ε for the products of the refinement."""
        self._jacobian = jacobian
        self._epsilon = epsilon
        self._solve_factored = self._factor(jacobian, epsilon)

    def factor_augmented(self, jacobian: SpectralMatrix, epsilon: float) -> AugmentedSolve:
        """Factor the Newton matrix, and return a solver of (P + εI)·dx + A'dy = rx, A·dx − V⁻¹dy = ry.

        Unlike `solve`, it does not refine. The interior phase does that itself, on this system.
        """
        return self._eliminating(jacobian, self._factor(jacobian, epsilon))

    def _eliminating(self, jacobian: SpectralMatrix, solve_newton: Solve) -> AugmentedSolve:
        """Return (rx, ry) ↦ (dx, dy, A·dx) for the system of `factor_augmented`, by eliminating dy.

        That gives (P + εI + A'VA)·dx = rx + A'V·ry, which `solve_newton` solves, and dy = V(A·dx − ry).
        """
        A = self.matrices.A
        cones = self.matrices.cones

        def solve(rx: Array, ry: Array) -> tuple[Array, Array, Array]:
            dx = solve_newton(rx + A.transposed_times(spectral_times(cones, jacobian, ry)))
            A_dx = A.times(dx)
            return dx, cones.apply_to_difference(jacobian, A_dx, ry), A_dx

        return solve

    def _newton_product(self, x: Array) -> Array:
        """Return (P + εI + A'VA)·x, from the operators and not from the factors."""
        A = self.matrices.A
        P = self.matrices.P
        product = A.transposed_times(spectral_times(self.matrices.cones, self._jacobian, A.times(x)))
        product = product + self._epsilon * x
        return product if P is None else product + P.times(x)

    def solve(self, rhs: Array, tolerance: float) -> Array:
        """Solve with the factors. Unless they are stable, refine by PSQMR until the residual is within `tolerance`."""
        if self._is_stable:
            return self._solve_factored(rhs)
        solution, steps = psqmr(self.backend, self._newton_product, self._solve_factored, rhs, tolerance)
        # The first step is the direct solve itself.
        self.stats.krylov_steps += max(steps - 1, 0)
        return solution


def _norm(backend: Backend, vector: Array) -> float:
    return math.sqrt(backend.dots((vector, vector))[0])


def psqmr(
    backend: Backend, product: Callable[[Array], Array], precondition: Solve, rhs: Array, tolerance: float
) -> tuple[Array, int]:
    """Solve M·x = rhs by PSQMR (Freund and Nachtigal, 1994). Return the iterate of least residual, and the steps taken.

    `product` is p ↦ M·p for a symmetric M. `precondition` approximates M⁻¹, and unlike in CG it may be indefinite. The
    first candidate is precondition(rhs), which an accurate factorisation makes good enough at once. Otherwise it runs
    the recurrence of preconditioned CG from x = 0, with the direction p, the residual r, ρ = r'·precondition(r) and
    the step length α = ρ/p'Mp. It smooths the iterates of CG, starting from τ = ‖rhs‖, θ = 0 and d = 0:

        θ = ‖r‖/τ,   c² = 1/(1 + θ²),   τ ← τθc,   d ← c²θ_old²·d + c²α·p,   x ← x + d.

    It stops at a residual norm of `tolerance`, after `MAX_PSQMR_STEPS` steps, or on a breakdown, where a divisor is 0.
    """
    p = precondition(rhs)
    Mp = product(p)
    first_residual = rhs - Mp
    rhs_norm2, rho, curvature, first_residual_norm2 = backend.dots(
        (rhs, rhs), (rhs, p), (p, Mp), (first_residual, first_residual)
    )
    best = p
    best_norm = math.sqrt(first_residual_norm2)

    tau = math.sqrt(rhs_norm2)
    theta = 0.0
    cg_residual = rhs
    qmr_residual = rhs  # rhs − M·x
    # The number 0 stands for a zero vector, which would be allocated in vain if the loop does not run.
    x: Array | float = 0.0
    d: Array | float = 0.0
    steps = 1
    while best_norm > tolerance and rho != 0 and curvature != 0 and tau != 0:
        alpha = rho / curvature
        cg_residual = cg_residual - alpha * Mp
        previous_theta = theta
        theta = _norm(backend, cg_residual) / tau
        c2 = 1.0 / (1.0 + theta * theta)
        tau *= theta * math.sqrt(c2)
        d = (c2 * previous_theta * previous_theta) * d + (c2 * alpha) * p
        x = x + d
        # The new x is (1 − c²)·x + c²·(CG's iterate), so its residual follows in the same way, without a product.
        qmr_residual = qmr_residual + c2 * (cg_residual - qmr_residual)
        qmr_norm = _norm(backend, qmr_residual)
        if qmr_norm < best_norm:
            best = x
            best_norm = qmr_norm
        if best_norm <= tolerance or steps == MAX_PSQMR_STEPS:
            break

        preconditioned = precondition(cg_residual)
        previous_rho = rho
        (rho,) = backend.dots((cg_residual, preconditioned))
        p = preconditioned + (rho / previous_rho) * p
        Mp = product(p)
        (curvature,) = backend.dots((p, Mp))
        steps += 1
    return best, steps
