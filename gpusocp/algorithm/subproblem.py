"""The augmented Lagrangian subproblem: its gradient, and moves along a direction."""

from __future__ import annotations

import math
from typing import Any

from ..backends import Array
from ..cones.jacobian import spectral_times
from .line_search import find_step_length
from .saddle import Point, SaddleProblem

UNIT_ROUNDOFF = 2.0**-53


def _shifted(ops: Any, Ax: Array, b: Array, Hz: Array, y: Array, sigma: float, q: Array, Px: Array, x: Array) -> tuple:
    """Return w, the smooth part of the gradient, and a copy of x."""
    gap = Ax - b if Hz is None else Ax - b - Hz
    return sigma * gap + y, 1.0 * q if Px is None else q + Px, 1.0 * x


def _gradient(ops: Any, pull: Array, smooth: Array, y: Array, multiplier: Array, x: Array, centre: Array) -> tuple:
    gradient, change, moved = pull + smooth, y - multiplier, x - centre
    return gradient, ops.dot(gradient, gradient), ops.dot(change, change), ops.dot(moved, moved)


def _curvature(ops: Any, rho: float, dx: Array, P_dx: Array, gradient: Array, direction: Array) -> tuple:
    curved = rho * dx if P_dx is None else rho * dx + P_dx
    return curved, ops.dot(gradient, direction), ops.dot(dx, curved)


def _active_heads(ops: Any, w: Array, heads: Array, eig_mid: Array) -> tuple:
    active = w[heads] * (eig_mid > 0)
    return (ops.dot(active, active),)


class AlmSubproblem:
    """Minimise ψ(x, z) = ½x'Px + q'x + ½z'Hz + ‖Π(w)‖²/2σ + ½ρ‖x − x₀‖², where w = y + σ(Ax − Hz − b).

    w is moved along with x rather than recomputed: σ times the rounding in Ax − b would swamp the gradient.
    """

    def __init__(self, problem: SaddleProblem, x: Array, z: Array | None, y: Array, sigma: float, rho: float) -> None:
        xp = problem.backend.xp
        self.problem, self.sigma, self.rho = problem, sigma, rho
        self._centre, self._multiplier = x, y
        self.z = None if z is None else z.copy()
        Hz, Px = None if problem.H is None else problem.H.times(z), None if problem.P is None else problem.P.times(x)
        arguments = problem.A.times(x), problem.b, Hz, y, sigma, problem.q, Px, x
        self.w, self._smooth_gradient, self.x = problem.backend.evaluate(_shifted, *arguments)
        self.y, self._row_work, self._column_work = xp.empty(len(y)), xp.empty(len(y)), xp.empty(len(x))
        self.jacobian = problem.cones.empty_jacobian(self.w)
        self._project()

    def _project(self) -> None:
        self.problem.cones.project(self.w, self.y, self.jacobian, self.sigma)
        self._measure()

    def _measure(self) -> None:
        problem, backend, xp = self.problem, self.problem.backend, self.problem.backend.xp
        problem.A.rmatvec(self.y, self._column_work)
        arguments = self._column_work, self._smooth_gradient, self.y, self._multiplier, self.x, self._centre
        stationarity, squared, change, moved = backend.evaluate(_gradient, *arguments)
        self.gradient = self.residual = stationarity
        self.gradient_norm = self.residual_norm = math.sqrt(squared)
        if problem.H is not None:
            # The Newton right-hand side has z − y where the gradient has H(z − y), so H is never inverted.
            lag = self.z - self.y
            lags = problem.H.times(lag), lag
            self.gradient, self.residual = (xp.concatenate((stationarity, v)) for v in lags)
            squares = backend.dots(*((v, v) for v in lags))
            self.gradient_norm, self.residual_norm = (math.sqrt(squared + square) for square in squares)
        # How far the outer iteration is from its fixed point.
        self.outer_residual = math.sqrt(change) / self.sigma + self.rho * math.sqrt(moved)

    def _images(self, direction: Array) -> tuple[Array, Array, float, float]:
        """Return dw/σ, the change in the smooth part of the gradient, ψ's slope, and its smooth curvature."""
        problem, dw, dx, dz = self.problem, self._row_work, direction[: len(self.x)], direction[len(self.x) :]
        problem.A.matvec(dx, dw)
        P_dx = None if problem.P is None else problem.P.times(dx)
        curved, slope, curvature = problem.backend.evaluate(_curvature, self.rho, dx, P_dx, self.gradient, direction)
        if problem.H is not None:
            H_dz = problem.H.times(dz)
            dw -= H_dz
            curvature += problem.backend.dots((dz, H_dz))[0]
        return dw, curved, slope, curvature

    def _move(self, step: float, direction: Array, dw: Array, curved: Array) -> None:
        add = self.problem.backend.axpy
        add(step, direction[: len(self.x)], self.x)
        add(step, curved, self._smooth_gradient)
        add(step * self.sigma, dw, self.w)
        if self.z is not None:
            add(step, direction[len(self.x) :], self.z)

    def line_search_step(self, direction: Array) -> bool:
        """Move to near the minimum along `direction`, and return whether it descends at all."""
        dw, curved, slope, curvature = self._images(direction)
        if not slope < 0:
            return False
        cone_slope = self.problem.cones.line_search_derivative(self.w, dw)
        step = find_step_length(lambda t: slope + t * curvature + cone_slope(t * self.sigma), slope)
        self._move(step, direction, dw, curved)
        self._project()
        return step > 0

    def gradient_rounding(self) -> float:
        """Estimate the rounding in the gradient. On a cone's boundary y is a small difference of large entries of w."""
        (squared,) = self.problem.backend.evaluate(
            _active_heads, self.w, self.problem.cones.heads, self.jacobian.eig_mid
        )
        return UNIT_ROUNDOFF * math.sqrt(2 * squared)

    def take_linearised_step(self, direction: Array) -> None:
        """Take a last step, too small for w to register, by moving y along the linearised projection instead."""
        dw, curved, _, _ = self._images(direction)
        moved = self.problem.project(self.y + spectral_times(self.problem.cones, self.jacobian, dw))
        self._move(1.0, direction, dw, curved)
        self.y = moved
        self._measure()

    def point(self) -> Point:
        slack = self.y - self.w
        slack /= self.sigma
        return Point(self.x, self.y, slack)
