"""The homogeneous embedding of a cone program, linearised at one interior point, for the steps of `interior`.

The program is min ½x'Px + q'x subject to Ax + s = b with s in a cone, and y holds the multipliers. The embedding adds
τ, κ ≥ 0, and asks that s∘y = 0, τκ = 0, and that these residuals vanish:

    rx = Px + A'y + qτ,      ry = Ax + s − bτ,      rτ = κ + q'x + b'y + x'Px/τ.

Where τ > 0, (x, y, s)/τ solves the program. Where κ > 0 instead, x or y is a ray: a certificate of infeasibility.

With the Nesterov-Todd scaling W, for which W²y = s, every linear solve has the regularised matrix

    K = [P + ρI, A'; A, −(W² + δI)].

A direction is a solve with K for dτ = 0, plus g = dτ/τ times the *response to τ*, which is one more solve.

The regularisation acts on dx − (1 − h)·g·x and on dy − (1 − h)·g·y. Usually h = 0, so that it resists only the change
in (x, y)/τ: growing along with τ changes no answer, and resisting that would leave a floor in the residuals. Where τ
may be tending to 0, h = 1 and it resists dx and dy themselves.

x has shape (n,), and y and s have shape (m,). In a batch they have a further last axis, and a `BatchScalar` is an array
with a number for each problem. `backend.linear_combinations` returns Σ weight·vector for each list of such pairs.
`backend.dots` returns the inner product of each pair, and `spectral_times` multiplies by the block-diagonal W.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends import Array, InteriorKernels
from ..backends.aliases import WeightedSum
from ..backends.batch_scalars import BatchScalar, max_entry, scalar_max, scalar_sqrt, scalar_where
from ..cones.jacobian import spectral_times
from ..linsys import NewtonSolver
from ..linsys.augmented import AugmentedSolution, AugmentedSystem
from .regularisation import ACCURATE_SOLVE_ERROR, FAILED_SOLVE_ERROR, Regularisation
from .saddle import SaddleProblem

# Residuals below this fraction of the iterate are rounding, and no linear solve needs to resolve them.
RESOLVED_FRACTION = 1e-13
# This stands for the step to a boundary that is never reached. No step is longer than 1.
UNLIMITED_STEP = 1e300
# The iterate may be a ray once κ/τ is above this. That ratio tends to 0 where there is a solution, and grows elsewhere.
RAY_SUSPICION_RATIO = 1e-3


class EmbeddingIterate(NamedTuple):
    """A point of the embedding, or a change of one."""

    x: Array
    y: Array
    s: Array
    tau: BatchScalar
    kappa: BatchScalar

    @property
    def may_be_ray(self) -> BatchScalar:
        return self.kappa > RAY_SUSPICION_RATIO * self.tau


class SearchDirection(NamedTuple):
    change: EmbeddingIterate  # (dx, dy, ds, dτ, dκ). ds is to be ignored on the free entries of y, where s is 0
    scaled_s: Array  # W⁻¹ds
    scaled_y: Array  # W·dy
    max_step: BatchScalar  # the step at which s, y, τ or κ reaches the boundary


class EmbeddingSystem:
    """The Newton system at one iterate. Making it factors K, after which `direction` takes one solve.

    Attributes:
        mu: the complementarity (s'y + τκ)/(ν + 1), for the barrier parameter ν of the cones, their `degree`.
        scaling: the Nesterov-Todd scaling of s and y.
        rx_norm, ry_norm: the norms of the residuals.
        tau_response: (x₁, y₁, s₁), the change of x, y and s for dτ/τ = 1.
        solve_error: the largest error of the linear solves so far, relative to the residuals.
    """

    _system: AugmentedSystem  # the factored K

    def __init__(
        self,
        problem: SaddleProblem,
        kernels: InteriorKernels,
        newton_solver: NewtonSolver,
        regularisation: Regularisation,
        iterate: EmbeddingIterate,
    ) -> None:
        """Compute the residuals and the scaling, factor K, and solve for the response to τ."""
        self._problem = problem
        self._kernels = kernels
        self._iterate = iterate
        self._h = scalar_where(iterate.may_be_ray, 1.0, 0.0)
        self.solve_error: BatchScalar = 0.0
        backend = problem.backend
        x, y, s, tau, kappa = iterate

        # `_cost` is q + 2Px/τ, the derivative of rτ in x.
        rx_sum = [(1.0, problem.A.transposed_times(y)), (tau, problem.q)]
        ry_sum = [(1.0, problem.A.times(x)), (1.0, s), (-tau, problem.b)]
        if problem.P is None:
            Px = x[:0]  # empty, so that x'Px below is 0 at no cost
            self._rx, self._ry = backend.linear_combinations(rx_sum, ry_sum)
            self._cost = problem.q
        else:
            Px = problem.P.times(x)
            rx_sum.append((1.0, Px))
            cost_sum = [(1.0, problem.q), (2 / tau, Px)]
            self._rx, self._ry, self._cost = backend.linear_combinations(rx_sum, ry_sum, cost_sum)

        # One call takes all inner products, since each call waits for the device.
        pairs = [(problem.q, x), (problem.b, y), (s, y), (x[: len(Px)], Px)]
        pairs += [(v, v) for v in (self._rx, self._ry, x, y)]
        qx, by, sy, xPx, *squares = backend.dots(*pairs)
        self._r_tau = kappa + qx + by + xPx / tau
        self.rx_norm, self.ry_norm, x_norm, y_norm = map(scalar_sqrt, squares)
        # The errors of the solves are measured against this. The last term keeps it above 0 as rx and ry vanish.
        self._residual_size = self.rx_norm + self.ry_norm + RESOLVED_FRACTION * (x_norm + y_norm)
        self.mu = (sy + tau * kappa) / (problem.cones.layout.degree + 1)
        self.scaling = kernels.nesterov_todd(s, y)

        remainder = self._factor_and_solve_for_tau(newton_solver, regularisation)
        self.tau_response, self._tau_pivot = self._response_and_pivot(remainder)

    def _solve(self, top_sum: WeightedSum, bottom_sum: WeightedSum) -> AugmentedSolution:
        """Solve K·(dx, dy) = (top, bottom), each given as (weight, vector) pairs, and record the error of that solve.

        The result is (dx, dy, A·dx, the norm of the solve's residual). That norm need only be small beside rx and ry.
        """
        top, bottom = self._problem.backend.linear_combinations(top_sum, bottom_sum)
        solution = self._system.solve(top, bottom, ACCURATE_SOLVE_ERROR * self._residual_size)
        self.solve_error = scalar_max(self.solve_error, solution.error / self._residual_size)
        return solution

    def _factor_and_solve_for_tau(
        self, newton_solver: NewtonSolver, regularisation: Regularisation
    ) -> AugmentedSolution:
        """Factor K, and return the remainder (x₁ − x, y₁ − y) of the response to τ.

        The response solves K·(x₁, y₁) = (−qτ + (1 − h)ρx, bτ − (1 − h)δy). The remainder has the right-hand side
        (−rx − hρx, 2s − ry + hδy), which gives a more accurate solve, because unlike (−q, b) it shrinks with the
        residuals. While the factorisation fails or this solve is too inaccurate, `increase_after_failure` raises ρ and
        δ. Once they are at their limit it returns False, and the error is raised or the inaccurate solve is used.
        """
        x, y, s, _, _ = self._iterate
        h = self._h
        while True:
            # `_solve` keeps the largest error, and that of a discarded factorisation must not count.
            self.solve_error = 0.0
            rho = regularisation.rho
            delta = regularisation.delta
            try:
                self._system = AugmentedSystem(newton_solver, self.scaling.W, rho, delta)
            except np.linalg.LinAlgError:
                if regularisation.increase_after_failure(has_failed=True):
                    continue
                raise
            top_sum = [(-1.0, self._rx), (-h * rho, x)]
            # The s counts twice: once from bτ − Ax = s − ry, and once from W²y = s.
            bottom_sum = [(2.0, s), (-1.0, self._ry), (h * delta, y)]
            remainder = self._solve(top_sum, bottom_sum)
            if not regularisation.increase_after_failure(self.solve_error >= FAILED_SOLVE_ERROR):
                return remainder

    def _response_and_pivot(self, remainder: AugmentedSolution) -> tuple[list[Array], BatchScalar]:
        """Return the response (x₁, y₁, s₁), and the coefficient of g = dτ/τ in the linearised equation for rτ.

        `remainder` holds x₁ − x, y₁ − y and A(x₁ − x) as its `dx`, `dy` and `A_dx`. With
        (u, v) = (x₁, y₁) − (1 − h)·(x, y), on which the regularisation acts, that coefficient is

            κ + ((x₁ − x)'P(x₁ − x) + ‖Wy₁‖² + ρ‖u‖² + δ‖v‖²)/τ.

        It is computed as this sum of squares so that rounding cannot change its sign.
        """
        problem = self._problem
        backend = problem.backend
        x, y, s, tau, kappa = self._iterate
        rho = self._system.rho
        delta = self._system.delta
        u, v = backend.linear_combinations([(1.0, remainder.dx), (self._h, x)], [(1.0, remainder.dy), (self._h, y)])

        x1_sum = [(1.0, remainder.dx), (1.0, x)]
        y1_sum = [(1.0, remainder.dy), (1.0, y)]
        # From the constraints, s₁ = bτ − Ax₁ + δv.
        s1_sum = [(-1.0, remainder.A_dx), (-1.0, self._ry), (1.0, s), (delta, v)]
        response = backend.linear_combinations(x1_sum, y1_sum, s1_sum)

        Wy1 = spectral_times(problem.cones, self.scaling.W, response[1])
        # Without P a pair of empty vectors gives the inner product 0.
        P_pair = (x[:0], x[:0]) if problem.P is None else (remainder.dx, problem.P.times(remainder.dx))
        curvature, Wy1_squared, u_squared, v_squared = backend.dots(P_pair, (Wy1, Wy1), (u, u), (v, v))
        pivot = kappa + (curvature + Wy1_squared + rho * u_squared + delta * v_squared) / tau
        return response, pivot

    def direction(self, fraction: BatchScalar, correction: Array | None, tau_target: BatchScalar) -> SearchDirection:
        """Return the Newton direction that removes `fraction` of rx, ry and rτ.

        Its complementarity equations are ds + W²·dy = `correction` − s and κ·dτ + τ·dκ = `tau_target`. The affine
        direction has no correction.
        """
        problem = self._problem
        backend = problem.backend
        x, y, s, tau, kappa = self._iterate
        x1, y1, s1 = self.tau_response
        rho = self._system.rho
        delta = self._system.delta

        # First the direction for dτ = 0.
        # Its second equation is A·dx + ds − δ·dy = −fraction·ry, with ds taken from the complementarity equation.
        bottom_sum = [(-fraction, self._ry), (1.0, s)]
        if correction is not None:
            bottom_sum.append((-1.0, correction))
        dx, dy, A_dx, _ = self._solve([(-fraction, self._rx)], bottom_sum)

        # Then g = dτ/τ, from the linearised equation for rτ with dκ eliminated.
        cost_dx, b_dy, x_dx, y_dy = backend.dots((self._cost, dx), (problem.b, dy), (x, dx), (y, dy))
        # The last term is there because the regularisation acts on dx − (1 − h)·g·x and its like in y, and so on g too.
        # It is what makes `_tau_pivot` a sum of squares.
        r_tau_change = cost_dx + b_dy + (1.0 - self._h) * (rho * x_dx + delta * y_dy) / tau
        g = (fraction * self._r_tau + tau_target / tau + r_tau_change) / self._tau_pivot

        # ds is taken from the constraints, since in the complementarity equation W² would magnify the rounding in dy.
        ds_sum = [(-fraction, self._ry), (-1.0, A_dx), (delta, dy), (g, s1)]
        dx, dy, ds = backend.linear_combinations([(1.0, dx), (g, x1)], [(1.0, dy), (g, y1)], ds_sum)
        d_kappa = tau_target / tau - kappa * g

        # This gives W⁻¹ds, W·dy, and for each cone 1/α for the longest step α that keeps s and y in it, or at most 0 if
        # no step leaves it. For τ and κ the same figures are −dτ/τ and −dκ/κ.
        scaled_s, scaled_y, inverse_max_steps = self._kernels.scale_step(self.scaling, ds, dy)
        inverse_max_step = scalar_max(max_entry(backend, inverse_max_steps), -g, -d_kappa / kappa)
        max_step = 1.0 / scalar_where(inverse_max_step > 0, inverse_max_step, 1.0 / UNLIMITED_STEP)
        return SearchDirection(EmbeddingIterate(dx, dy, ds, tau * g, d_kappa), scaled_s, scaled_y, max_step)

    def regularised_step_norms(self, change: EmbeddingIterate) -> list[BatchScalar]:
        """Return ‖dx − (1 − h)·g·x‖ and ‖dy − (1 − h)·g·y‖, the parts of a direction on which ρ and δ act."""
        backend = self._problem.backend
        iterate = self._iterate
        free_growth = (1.0 - self._h) * change.tau / iterate.tau
        x_sum = [(1.0, change.x), (-free_growth, iterate.x)]
        y_sum = [(1.0, change.y), (-free_growth, iterate.y)]
        x_part, y_part = backend.linear_combinations(x_sum, y_sum)
        return [scalar_sqrt(square) for square in backend.dots((x_part, x_part), (y_part, y_part))]
