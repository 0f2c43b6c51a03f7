"""The homogeneous embedding, linearised at one interior point.

Its equations are Px + A'y + qτ = 0, Ax + s − bτ = 0 and κ + q'x + b'y + x'Px/τ = 0. Where τ > 0, (x, y, s)/τ solves the
problem; where κ > 0 instead, x or y is a certificate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..backends import Array, ConeKernels, Spectral
from ..cones.jacobian import times
from ..linsys import NewtonSolver
from ..linsys.augmented import AugmentedSystem, Solution
from .nesterov_todd import NesterovTodd
from .regularisation import EXACT, USELESS, Regularisation
from .saddle import Saddle

# Residuals below this share of the iterate are rounding, and no linear solve needs to resolve them.
ROUNDING = 1e-13


class Iterate(NamedTuple):
    x: Array
    y: Array
    s: Array
    tau: float
    kappa: float


class Direction(NamedTuple):
    change: Iterate
    scaled_s: Array  # W⁻¹ds
    scaled_y: Array  # W·dy
    reach: float  # the step to the boundary


class Linearisation:
    """`cones` are those of the problem without its free entries, on which s is 0 and there is no barrier."""

    _system: AugmentedSystem
    error: float  # the worst of the linear solves, relative to the residuals

    def __init__(
        self, problem: Saddle, cones: ConeKernels, linear: NewtonSolver, weights: Regularisation, at: Iterate
    ) -> None:
        self._problem, self._cones, self._at = problem, cones, at
        self._free = free = problem.cones.free
        x, y, s, tau, kappa = at
        self._rx, self._cost, xPx = problem.A.transposed_times(y) + tau * problem.q, problem.q, 0.0
        if problem.P is not None:
            Px = problem.P.times(x)
            self._rx += Px
            self._cost, (xPx,) = problem.q + (2 / tau) * Px, problem.backend.dots((x, Px))
        self._ry = problem.A.times(x) + s - tau * problem.b
        squared = (self._rx, self._ry, x, y)
        qx, by, sy, *squares = problem.backend.dots((problem.q, x), (problem.b, y), (s, y), *((v, v) for v in squared))
        self._r_tau = kappa + qx + by + xPx / tau
        self.rx_norm, self.ry_norm, x_norm, y_norm = map(math.sqrt, squares)
        self._residual_size = self.rx_norm + self.ry_norm + ROUNDING * (x_norm + y_norm)
        self.mu = (sy + tau * kappa) / (cones.blocks + 1)
        self.scaling = NesterovTodd(cones, s[free:], y[free:])
        self._prepare(linear, weights)

    def _padded(self, v: Array) -> Array:
        xp = self._problem.backend.xp
        return xp.concatenate((xp.zeros(self._free), v)) if self._free else v

    def _solve(self, rx: Array, ry: Array) -> Solution:
        solution = self._system.solve(rx, ry, EXACT * self._residual_size)
        self.error = max(self.error, solution.error / self._residual_size)
        return solution

    def _prepare(self, linear: NewtonSolver, weights: Regularisation) -> None:
        """Factor, and find how x, y and s respond to a relative change of τ."""
        problem, (x, y, s, tau, kappa) = self._problem, self._at
        W = Spectral(*map(self._padded, self.scaling.W))
        while True:
            self.error, rho, delta = 0.0, weights.rho, weights.delta
            try:
                self._system = AugmentedSystem(linear, W, rho, delta)
            except np.linalg.LinAlgError:
                if weights.strengthen():
                    continue
                raise
            # The response is (x, y) plus this, whose right-hand side, unlike (−q, b), shrinks with the residuals.
            rest = self._solve(-self._rx - rho * x, 2 * s - self._ry + delta * y)
            if self.error < USELESS or not weights.strengthen():
                break
        self._response = x1, y1, _ = rest.dx + x, rest.dy + y, rest.image + self._ry - s
        Wy1 = times(self._cones, self.scaling.W, y1[self._free :])
        curved = (x[:0], x[:0]) if problem.P is None else (rest.dx, problem.P.times(rest.dx))
        terms = problem.backend.dots(curved, (Wy1, Wy1), (x1, x1), (y1, y1))
        # Written as a sum of squares, so that rounding cannot change its sign.
        self._pivot = kappa + (terms[0] + terms[1] + rho * terms[2] + delta * terms[3]) / tau

    def direction(self, share: float, target: Array, tau_target: float) -> Direction:
        """Remove `share` of the residuals, with W⁻¹ds + W·dy = `target` and κ·dτ + τ·dκ = `tau_target`."""
        problem, cones, scaling, free = self._problem, self._cones, self.scaling, self._free
        tau, kappa, (x1, y1, image1) = self._at.tau, self._at.kappa, self._response
        ry = -share * self._ry
        dx, dy, image, _ = self._solve(-share * self._rx, ry - self._padded(times(cones, scaling.W, target)))
        slope = sum(problem.backend.dots((self._cost, dx), (problem.b, dy)))
        growth = (share * self._r_tau + tau_target / tau + slope) / self._pivot
        dx, dy = dx + growth * x1, dy + growth * y1
        # Taken from the constraints, not from complementarity, where W² would magnify the rounding in dy.
        ds = ry - image - growth * image1 + self._system.delta * dy
        ds[:free] = 0.0
        d_kappa = tau_target / tau - kappa * growth
        scaled_s, scaled_y = times(cones, scaling.inverse, ds[free:]), times(cones, scaling.W, dy[free:])
        steepest = max(scaling.steepest_exit(scaled_s, scaled_y), -growth, -d_kappa / kappa)
        reach = 1.0 / steepest if steepest > 0 else math.inf
        return Direction(Iterate(dx, dy, ds, tau * growth, d_kappa), scaled_s, scaled_y, reach)
