"""The homogeneous embedding, linearised at one interior point.

Its equations are Px + A'y + qτ = 0, Ax + s − bτ = 0 and κ + q'x + b'y + x'Px/τ = 0. Where τ > 0, (x, y, s)/τ solves the
problem; where κ > 0 instead, x or y is a certificate.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends import Array, InteriorKernels
from ..backends.numbers import Numbers, choose, larger, largest_entry, root
from ..backends.protocol import Terms
from ..cones.jacobian import times
from ..linsys import NewtonSolver
from ..linsys.augmented import AugmentedSystem, Solution
from .regularisation import EXACT, USELESS, Regularisation
from .saddle import Saddle

# Residuals below this share of the iterate are rounding, and no linear solve needs to resolve them.
ROUNDING = 1e-13
# No step is longer than 1, so a boundary beyond this might as well not exist.
FAR = 1e300


class Iterate(NamedTuple):
    x: Array
    y: Array
    s: Array
    tau: Numbers
    kappa: Numbers


class Direction(NamedTuple):
    change: Iterate  # its s is to be ignored on the free entries
    scaled_s: Array  # W⁻¹ds
    scaled_y: Array  # W·dy
    reach: Numbers  # the step to the boundary


class Linearisation:
    """On the free entries of the cones, s is 0 and there is no barrier."""

    _system: AugmentedSystem
    error: Numbers  # the worst of the linear solves, relative to the residuals

    def __init__(
        self, problem: Saddle, kernels: InteriorKernels, linear: NewtonSolver, weights: Regularisation, at: Iterate
    ) -> None:
        self._problem, self._kernels, self._at = problem, kernels, at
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
        self._residual_size = self.rx_norm + self.ry_norm + ROUNDING * (x_norm + y_norm)
        self.mu = (sy + tau * kappa) / (cones.blocks - cones.free + 1)
        self.scaling = kernels.nesterov_todd(s, y)
        self._prepare(linear, weights)

    def _solve(self, rx: Terms, ry: Terms) -> Solution:
        top, bottom = self._problem.backend.combine(rx, ry)
        solution = self._system.solve(top, bottom, EXACT * self._residual_size)
        self.error = larger(self.error, solution.error / self._residual_size)
        return solution

    def _prepare(self, linear: NewtonSolver, weights: Regularisation) -> None:
        """Factor, and find how x, y and s respond to a relative change of τ."""
        problem, (x, y, s, tau, kappa) = self._problem, self._at
        while True:
            self.error, rho, delta = 0.0, weights.rho, weights.delta
            try:
                self._system = AugmentedSystem(linear, self.scaling.W, rho, delta)
            except np.linalg.LinAlgError:
                if weights.strengthen(True):
                    continue
                raise
            # The response is (x, y) plus this, whose right-hand side, unlike (−q, b), shrinks with the residuals.
            rest = self._solve([(-1.0, self._rx), (-rho, x)], [(2.0, s), (-1.0, self._ry), (delta, y)])
            if not weights.strengthen(self.error >= USELESS):
                break
        self._response = x1, y1, _ = problem.backend.combine(
            [(1.0, rest.dx), (1.0, x)], [(1.0, rest.dy), (1.0, y)], [(1.0, rest.image), (1.0, self._ry), (-1.0, s)]
        )
        Wy1 = times(problem.cones, self.scaling.W, y1)
        curved = (x[:0], x[:0]) if problem.P is None else (rest.dx, problem.P.times(rest.dx))
        terms = problem.backend.dots(curved, (Wy1, Wy1), (x1, x1), (y1, y1))
        # Written as a sum of squares, so that rounding cannot change its sign.
        self._pivot = kappa + (terms[0] + terms[1] + rho * terms[2] + delta * terms[3]) / tau

    def direction(self, share: Numbers, correction: Array | None, tau_target: Numbers) -> Direction:
        """Remove `share` of the residuals, with ds + W²·dy = `correction` − s and κ·dτ + τ·dκ = `tau_target`."""
        problem, backend, (_, _, s, tau, kappa) = self._problem, self._problem.backend, self._at
        x1, y1, image1 = self._response
        ry = [(-share, self._ry), (1.0, s), *([] if correction is None else [(-1.0, correction)])]
        dx, dy, image, _ = self._solve([(-share, self._rx)], ry)
        slope = sum(backend.dots((self._cost, dx), (problem.b, dy)))
        growth = (share * self._r_tau + tau_target / tau + slope) / self._pivot
        dx, dy = backend.combine([(1.0, dx), (growth, x1)], [(1.0, dy), (growth, y1)])
        # Taken from the constraints, not from complementarity, where W² would magnify the rounding in dy.
        (ds,) = backend.combine([(-share, self._ry), (-1.0, image), (-growth, image1), (self._system.delta, dy)])
        d_kappa = tau_target / tau - kappa * growth
        scaled_s, scaled_y, exits = self._kernels.scale(self.scaling, ds, dy)
        steepest = larger(largest_entry(backend, exits), -growth, -d_kappa / kappa)
        reach = 1.0 / choose(steepest > 0, steepest, 1.0 / FAR)
        return Direction(Iterate(dx, dy, ds, tau * growth, d_kappa), scaled_s, scaled_y, reach)
