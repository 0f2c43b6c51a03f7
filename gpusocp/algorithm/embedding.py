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
from ..backends.numbers import Numbers, choose, larger, largest_entry, root
from ..cones.jacobian import times
from ..linsys import NewtonSolver
from ..linsys.augmented import AugmentedSystem, Solution
from .regularisation import EXACT, USELESS, Regularisation
from .saddle import Saddle

# Residuals below this share of the iterate are rounding, and no linear solve needs to resolve them.
RESOLVED_SHARE = 1e-13
# No step is longer than 1, so a boundary beyond this might as well not exist.
FAR = 1e300
# The iterate may be a ray once κ/τ is above this. It tends to 0 where there is a solution, and grows elsewhere.
SUSPECT_RATIO = 1e-3


class Iterate(NamedTuple):
    x: Array
    y: Array
    s: Array
    tau: Numbers
    kappa: Numbers

    @property
    def may_be_ray(self) -> Numbers:
        return self.kappa > SUSPECT_RATIO * self.tau


class Direction(NamedTuple):
    change: Iterate  # its s is to be ignored on the free entries
    scaled_s: Array  # W⁻¹ds
    scaled_y: Array  # W·dy
    reach: Numbers  # the step to the boundary


class EmbeddedSystem:
    """On the free entries of the cones, s is 0 and there is no barrier."""

    _system: AugmentedSystem
    error: Numbers  # the worst of the linear solves, relative to the residuals

    def __init__(
        self, problem: Saddle, kernels: InteriorKernels, linear: NewtonSolver, weights: Regularisation, at: Iterate
    ) -> None:
        self._problem, self._kernels, self._at = problem, kernels, at
        self._held = choose(at.may_be_ray, 1.0, 0.0)  # the share of the growth with τ that the proximal terms resist
        backend, cones, (x, y, s, tau, kappa) = problem.backend, problem.cones, at
        rx = [(1.0, problem.A.transposed_times(y)), (tau, problem.q)]
        ry = [(1.0, problem.A.times(x)), (1.0, s), (-tau, problem.b)]
        if problem.P is None:
            Px = x[:0]
            (self._rx, self._ry), self._cost = backend.combine(rx, ry), problem.q
        else:
            Px = problem.P.times(x)
            self._rx, self._ry, self._cost = backend.combine([*rx, (1.0, Px)], ry, [(1.0, problem.q), (2 / tau, Px)])
        couplings = (problem.q, x), (problem.b, y), (s, y), (x[: len(Px)], Px)
        qx, by, sy, xPx, *squares = backend.dots(*couplings, *((v, v) for v in (self._rx, self._ry, x, y)))
        self._r_tau = kappa + qx + by + xPx / tau
        self.rx_norm, self.ry_norm, x_norm, y_norm = map(root, squares)
        self._residual_size = self.rx_norm + self.ry_norm + RESOLVED_SHARE * (x_norm + y_norm)
        self.mu = (sy + tau * kappa) / (cones.layout.degree + 1)
        self.scaling = kernels.nesterov_todd(s, y)
        self._prepare(linear, weights)

    def _solve(self, rx: WeightedSum, ry: WeightedSum) -> Solution:
        top, bottom = self._problem.backend.combine(rx, ry)
        solution = self._system.solve(top, bottom, EXACT * self._residual_size)
        self.error = larger(self.error, solution.error / self._residual_size)
        return solution

    def _prepare(self, linear: NewtonSolver, weights: Regularisation) -> None:
        """Factor, and find how x, y and s respond to a relative change of τ."""
        problem, combine, held = self._problem, self._problem.backend.combine, self._held
        x, y, s, tau, kappa = self._at
        while True:
            self.error, rho, delta = 0.0, weights.rho, weights.delta
            try:
                self._system = AugmentedSystem(linear, self.scaling.W, rho, delta)
            except np.linalg.LinAlgError:
                if weights.strengthen(True):
                    continue
                raise
            # The response is (x, y) plus this, whose right-hand side, unlike (−q, b), shrinks with the residuals.
            rest = self._solve([(-1.0, self._rx), (-held * rho, x)], [(2.0, s), (-1.0, self._ry), (held * delta, y)])
            if not weights.strengthen(self.error >= USELESS):
                break
        held_x, held_y = combine([(1.0, rest.dx), (held, x)], [(1.0, rest.dy), (held, y)])
        slack = [(-1.0, rest.image), (-1.0, self._ry), (1.0, s), (delta, held_y)]
        self.response = _, y1, _ = combine([(1.0, rest.dx), (1.0, x)], [(1.0, rest.dy), (1.0, y)], slack)
        Wy1 = times(problem.cones, self.scaling.W, y1)
        curved = (x[:0], x[:0]) if problem.P is None else (rest.dx, problem.P.times(rest.dx))
        terms = problem.backend.dots(curved, (Wy1, Wy1), (held_x, held_x), (held_y, held_y))
        # Written as a sum of squares, so that rounding cannot change its sign.
        self._pivot = kappa + (terms[0] + terms[1] + rho * terms[2] + delta * terms[3]) / tau

    def direction(self, share: Numbers, correction: Array | None, tau_target: Numbers) -> Direction:
        """Remove `share` of the residuals, with ds + W²·dy = `correction` − s and κ·dτ + τ·dκ = `tau_target`."""
        problem, backend, (x, y, s, tau, kappa) = self._problem, self._problem.backend, self._at
        (x1, y1, s1), rho, delta = self.response, self._system.rho, self._system.delta
        ry = [(-share, self._ry), (1.0, s), *([] if correction is None else [(-1.0, correction)])]
        dx, dy, image, _ = self._solve([(-share, self._rx)], ry)
        of_cost, of_b, of_x, of_y = backend.dots((self._cost, dx), (problem.b, dy), (x, dx), (y, dy))
        slope = of_cost + of_b + (1.0 - self._held) * (rho * of_x + delta * of_y) / tau
        growth = (share * self._r_tau + tau_target / tau + slope) / self._pivot
        # Taken from the constraints, not from complementarity, where W² would magnify the rounding in dy.
        slack = [(-share, self._ry), (-1.0, image), (delta, dy), (growth, s1)]
        dx, dy, ds = backend.combine([(1.0, dx), (growth, x1)], [(1.0, dy), (growth, y1)], slack)
        d_kappa = tau_target / tau - kappa * growth
        scaled_s, scaled_y, exits = self._kernels.scale(self.scaling, ds, dy)
        steepest = larger(largest_entry(backend, exits), -growth, -d_kappa / kappa)
        reach = 1.0 / choose(steepest > 0, steepest, 1.0 / FAR)
        return Direction(Iterate(dx, dy, ds, tau * growth, d_kappa), scaled_s, scaled_y, reach)

    def resisted_norms(self, change: Iterate) -> list[Numbers]:
        """Return the lengths of the parts of dx and dy on which the proximal terms act."""
        backend, at = self._problem.backend, self._at
        growth = (1.0 - self._held) * change.tau / at.tau
        parts = backend.combine([(1.0, change.x), (-growth, at.x)], [(1.0, change.y), (-growth, at.y)])
        return [root(square) for square in backend.dots(*((v, v) for v in parts))]
