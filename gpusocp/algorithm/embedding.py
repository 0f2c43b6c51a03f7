"""The homogeneous embedding, linearised at one interior point.

Its equations are Px + A'y + qτ = 0, Ax + s − bτ = 0 and κ + q'x + b'y + x'Px/τ = 0. Where τ > 0, (x, y, s)/τ solves the
problem; where κ > 0 instead, x or y is a certificate.

The proximal terms hold back the change in (x, y)/τ. Growing with τ changes no answer, and resisting that would leave a
floor in the residuals. Only where τ may be tending to 0 do they hold back x and y themselves.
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

# Residuals below this share of the iterate are rounding, and no linear solve needs to resolve them.
RESOLVED_SHARE = 1e-13
# No step is longer than 1, so a boundary beyond this might as well not exist.
FAR = 1e300
# The iterate may be a ray once κ/τ is above this. It tends to 0 where there is a solution, and grows elsewhere.
SUSPECT_RATIO = 1e-3


class EmbeddingIterate(NamedTuple):
    x: Array
    y: Array
    s: Array
    tau: BatchScalar
    kappa: BatchScalar

    @property
    def may_be_ray(self) -> BatchScalar:
        return self.kappa > SUSPECT_RATIO * self.tau


class SearchDirection(NamedTuple):
    change: EmbeddingIterate  # its s is to be ignored on the free entries
    scaled_s: Array  # W⁻¹ds
    scaled_y: Array  # W·dy
    max_step: BatchScalar  # the step to the boundary


class EmbeddingSystem:
    """On the free entries of the cones, s is 0 and there is no barrier."""

    _system: AugmentedSystem
    solve_error: BatchScalar  # the worst of the linear solves, relative to the residuals

    def __init__(
        self,
        problem: SaddleProblem,
        kernels: InteriorKernels,
        newton_solver: NewtonSolver,
        regularisation: Regularisation,
        iterate: EmbeddingIterate,
    ) -> None:
        self._problem, self._kernels, self._iterate = problem, kernels, iterate
        self._held = scalar_where(
            iterate.may_be_ray, 1.0, 0.0
        )  # the share of the growth with τ that the proximal terms resist
        backend, cones, (x, y, s, tau, kappa) = problem.backend, problem.cones, iterate
        rx = [(1.0, problem.A.transposed_times(y)), (tau, problem.q)]
        ry = [(1.0, problem.A.times(x)), (1.0, s), (-tau, problem.b)]
        if problem.P is None:
            Px = x[:0]
            (self._rx, self._ry), self._cost = backend.linear_combinations(rx, ry), problem.q
        else:
            Px = problem.P.times(x)
            self._rx, self._ry, self._cost = backend.linear_combinations(
                [*rx, (1.0, Px)], ry, [(1.0, problem.q), (2 / tau, Px)]
            )
        couplings = (problem.q, x), (problem.b, y), (s, y), (x[: len(Px)], Px)
        qx, by, sy, xPx, *squares = backend.dots(*couplings, *((v, v) for v in (self._rx, self._ry, x, y)))
        self._r_tau = kappa + qx + by + xPx / tau
        self.rx_norm, self.ry_norm, x_norm, y_norm = map(scalar_sqrt, squares)
        self._residual_size = self.rx_norm + self.ry_norm + RESOLVED_SHARE * (x_norm + y_norm)
        self.mu = (sy + tau * kappa) / (cones.layout.degree + 1)
        self.scaling = kernels.nesterov_todd(s, y)
        self._prepare(newton_solver, regularisation)

    def _solve(self, rx: WeightedSum, ry: WeightedSum) -> AugmentedSolution:
        top, bottom = self._problem.backend.linear_combinations(rx, ry)
        solution = self._system.solve(top, bottom, ACCURATE_SOLVE_ERROR * self._residual_size)
        self.solve_error = scalar_max(self.solve_error, solution.error / self._residual_size)
        return solution

    def _prepare(self, newton_solver: NewtonSolver, regularisation: Regularisation) -> None:
        """Factor, and find how x, y and s respond to a relative change of τ."""
        problem, combine, held = self._problem, self._problem.backend.linear_combinations, self._held
        x, y, s, tau, kappa = self._iterate
        while True:
            self.solve_error, rho, delta = 0.0, regularisation.rho, regularisation.delta
            try:
                self._system = AugmentedSystem(newton_solver, self.scaling.W, rho, delta)
            except np.linalg.LinAlgError:
                if regularisation.increase_after_failure(True):
                    continue
                raise
            # The response is (x, y) plus this, whose right-hand side, unlike (−q, b), shrinks with the residuals.
            rest = self._solve([(-1.0, self._rx), (-held * rho, x)], [(2.0, s), (-1.0, self._ry), (held * delta, y)])
            if not regularisation.increase_after_failure(self.solve_error >= FAILED_SOLVE_ERROR):
                break
        held_x, held_y = combine([(1.0, rest.dx), (held, x)], [(1.0, rest.dy), (held, y)])
        slack = [(-1.0, rest.A_dx), (-1.0, self._ry), (1.0, s), (delta, held_y)]
        self.tau_response = _, y1, _ = combine([(1.0, rest.dx), (1.0, x)], [(1.0, rest.dy), (1.0, y)], slack)
        Wy1 = spectral_times(problem.cones, self.scaling.W, y1)
        curved = (x[:0], x[:0]) if problem.P is None else (rest.dx, problem.P.times(rest.dx))
        terms = problem.backend.dots(curved, (Wy1, Wy1), (held_x, held_x), (held_y, held_y))
        # Written as a sum of squares, so that rounding cannot change its sign.
        self._pivot = kappa + (terms[0] + terms[1] + rho * terms[2] + delta * terms[3]) / tau

    def direction(self, share: BatchScalar, correction: Array | None, tau_target: BatchScalar) -> SearchDirection:
        """Remove `share` of the residuals, with ds + W²·dy = `correction` − s and κ·dτ + τ·dκ = `tau_target`."""
        problem, backend, (x, y, s, tau, kappa) = self._problem, self._problem.backend, self._iterate
        (x1, y1, s1), rho, delta = self.tau_response, self._system.rho, self._system.delta
        ry = [(-share, self._ry), (1.0, s), *([] if correction is None else [(-1.0, correction)])]
        dx, dy, image, _ = self._solve([(-share, self._rx)], ry)
        of_cost, of_b, of_x, of_y = backend.dots((self._cost, dx), (problem.b, dy), (x, dx), (y, dy))
        slope = of_cost + of_b + (1.0 - self._held) * (rho * of_x + delta * of_y) / tau
        growth = (share * self._r_tau + tau_target / tau + slope) / self._pivot
        # Taken from the constraints, not from complementarity, where W² would magnify the rounding in dy.
        slack = [(-share, self._ry), (-1.0, image), (delta, dy), (growth, s1)]
        dx, dy, ds = backend.linear_combinations([(1.0, dx), (growth, x1)], [(1.0, dy), (growth, y1)], slack)
        d_kappa = tau_target / tau - kappa * growth
        scaled_s, scaled_y, inverse_max_steps = self._kernels.scale_step(self.scaling, ds, dy)
        steepest = scalar_max(max_entry(backend, inverse_max_steps), -growth, -d_kappa / kappa)
        max_step = 1.0 / scalar_where(steepest > 0, steepest, 1.0 / FAR)
        return SearchDirection(EmbeddingIterate(dx, dy, ds, tau * growth, d_kappa), scaled_s, scaled_y, max_step)

    def regularised_step_norms(self, change: EmbeddingIterate) -> list[BatchScalar]:
        """Return the lengths of the parts of dx and dy on which the proximal terms act."""
        backend, iterate = self._problem.backend, self._iterate
        growth = (1.0 - self._held) * change.tau / iterate.tau
        parts = backend.linear_combinations(
            [(1.0, change.x), (-growth, iterate.x)], [(1.0, change.y), (-growth, iterate.y)]
        )
        return [scalar_sqrt(square) for square in backend.dots(*((v, v) for v in parts))]
