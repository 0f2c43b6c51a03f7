"""The augmented Lagrangian subproblem: its gradient, and moves along a direction."""

from __future__ import annotations

import math

from ..backends import Array
from ..cones.jacobian import empty_jacobian, times
from .line_search import step_length
from .saddle import Point, Saddle

UNIT_ROUNDOFF = 2.0**-53


class Subproblem:
    """Minimise ψ(x, z) = ½x'Px + q'x + ½z'Hz + ‖Π(w)‖²/2σ + ½ρ‖x − x₀‖², where w = y + σ(Ax − Hz − b).

    w is moved along with x rather than recomputed: σ times the rounding in Ax − b would swamp the gradient.
    """

    def __init__(self, problem: Saddle, x: Array, z: Array | None, y: Array, sigma: float, rho: float) -> None:
        xp = problem.backend.xp
        self.problem, self.sigma, self.rho = problem, sigma, rho
        self._centre, self._multiplier = x, y
        self.x, self.z = x.copy(), None if z is None else z.copy()
        self.w = problem.A.times(x)
        self.w -= problem.b
        if problem.H is not None:
            self.w -= problem.H.times(z)
        self.w *= sigma
        self.w += y
        self._smooth_gradient = problem.q.copy() if problem.P is None else problem.q + problem.P.times(x)
        self.y, self._row_work = xp.empty(len(y)), xp.empty(len(y))
        self._stationarity, self._column_work = xp.empty(len(x)), xp.empty(len(x))
        self.jacobian = empty_jacobian(problem.cones, self.w)
        self._project()

    def _project(self) -> None:
        self.problem.cones.project(self.w, self.y, self.jacobian, self.sigma)
        self._measure()

    def _measure(self) -> None:
        problem, backend, xp = self.problem, self.problem.backend, self.problem.backend.xp
        problem.A.rmatvec(self.y, self._stationarity)
        self._stationarity += self._smooth_gradient
        # The Newton right-hand side has z − y where the gradient has H(z − y), so H is never inverted.
        self.gradient = self.residual = self._stationarity
        if problem.H is not None:
            lag = self.z - self.y
            self.residual = xp.concatenate((self._stationarity, lag))
            self.gradient = xp.concatenate((self._stationarity, problem.H.times(lag)))
        change = xp.subtract(self.y, self._multiplier, out=self._row_work)
        moved = xp.subtract(self.x, self._centre, out=self._column_work)
        squares = backend.dots(*((v, v) for v in (self.gradient, self.residual, change, moved)))
        self.gradient_norm, self.residual_norm, change_norm, moved_norm = map(math.sqrt, squares)
        # How far the outer iteration is from its fixed point.
        self.outer_residual = change_norm / self.sigma + self.rho * moved_norm

    def _images(self, direction: Array) -> tuple[Array, Array, Array]:
        """Return dw/σ, and the change in the smooth part of the gradient with respect to x and to z."""
        problem, dx, dz = self.problem, direction[: len(self.x)], direction[len(self.x) :]
        dw, curved = self._row_work, problem.backend.xp.multiply(dx, self.rho, out=self._column_work)
        problem.A.matvec(dx, dw)
        if problem.P is not None:
            curved += problem.P.times(dx)
        if problem.H is None:
            return dw, curved, dz
        H_dz = problem.H.times(dz)
        dw -= H_dz
        return dw, curved, H_dz

    def _move(self, step: float, direction: Array, dw: Array, curved: Array) -> None:
        add = self.problem.backend.add
        add(step, direction[: len(self.x)], self.x)
        add(step, curved, self._smooth_gradient)
        add(step * self.sigma, dw, self.w)
        if self.z is not None:
            add(step, direction[len(self.x) :], self.z)

    def descend(self, direction: Array) -> bool:
        """Move to near the minimum along `direction`, and return whether it descends at all."""
        size, (dw, curved, H_dz) = len(self.x), self._images(direction)
        pairs = (self.gradient, direction), (direction[:size], curved), (direction[size:], H_dz)
        slope, *curvatures = self.problem.backend.dots(*pairs)
        if not slope < 0:
            return False
        cone_slope, curvature = self.problem.cones.ray(self.w, dw), sum(curvatures)
        step = step_length(lambda t: slope + t * curvature + cone_slope(t * self.sigma), slope)
        self._move(step, direction, dw, curved)
        self._project()
        return step > 0

    def noise(self) -> float:
        """Estimate the rounding in the gradient. On a cone's boundary y is a small difference of large entries of w."""
        cones = self.problem.cones
        squares = self.w[cones.heads] ** 2
        return UNIT_ROUNDOFF * math.sqrt(2 * float((squares * (self.jacobian.bulk > 0)).sum()))

    def settle(self, direction: Array) -> None:
        """Take a last step, too small for w to register, by moving y along the linearised projection instead."""
        dw, curved, _ = self._images(direction)
        moved = self.problem.project(self.y + times(self.problem.cones, self.jacobian, dw))
        self._move(1.0, direction, dw, curved)
        self.y = moved
        self._measure()

    def point(self) -> Point:
        slack = self.y - self.w
        slack /= self.sigma
        return Point(self.x, self.y, slack)
