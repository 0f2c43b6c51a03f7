"""The subproblem of the augmented Lagrangian method: its gradient, and moves along a direction.

This is (5.3) of Liang, Sun and Toh, with a proximal term. Given the last outer iterate (x₀, y₀), the penalty σ and the
projection Π onto the cone of y, it is to minimise

    ψ(x, z) = ½x'Px + q'x + ½z'Hz + ‖Π(w)‖²/2σ + ½ρ‖x − x₀‖²,   where w = y₀ + σ(Ax − Hz − b).

With y = Π(w), which is the next multiplier, the gradient is

    in x:  Px + q + ρ(x − x₀) + A'y,        in z:  H(z − y).

Its first three terms are the *smooth gradient*. x has shape (n,), and w, y and z have shape (m,). z exists only with H.

The functions that take `ops` are formulas for `Backend.evaluate`, which fuses each into one launch on a GPU. They work
entry by entry, `ops.dot` is an inner product, and `1.0 * v` makes a copy. `A.matvec(v, out)` and
`A.rmatvec(v, out)` write Av and A'v to `out`, and `axpy(a, u, v)` adds a·u to v.
"""

from __future__ import annotations

import math

from ..backends import Array
from ..backends.operations import Operations
from ..cones.jacobian import spectral_times
from .line_search import find_step_length
from .saddle import Point, SaddleProblem

UNIT_ROUNDOFF = 2.0**-53


def _initial_vectors(
    ops: Operations,
    Ax: Array,
    b: Array,
    Hz: Array | None,
    y0: Array,
    sigma: float,
    q: Array,
    Px: Array | None,
    x: Array,
) -> tuple:
    """Return w, the smooth gradient at x = x₀, and a copy of x."""
    negated_slack = Ax - b if Hz is None else Ax - b - Hz
    w = sigma * negated_slack + y0
    smooth_gradient = 1.0 * q if Px is None else q + Px
    return w, smooth_gradient, 1.0 * x


def _gradient(ops: Operations, Aty: Array, smooth_gradient: Array, y: Array, y0: Array, x: Array, x0: Array) -> tuple:
    """Return the gradient in x, and the squared norms of that gradient, of y − y₀ and of x − x₀."""
    gradient = Aty + smooth_gradient
    y_step = y - y0
    x_step = x - x0
    return gradient, ops.dot(gradient, gradient), ops.dot(y_step, y_step), ops.dot(x_step, x_step)


def _curvature(ops: Operations, rho: float, dx: Array, P_dx: Array | None, gradient: Array, direction: Array) -> tuple:
    """Return (P + ρI)·dx, the slope ∇ψ'·direction, and dx'(P + ρI)·dx."""
    smooth_change = rho * dx if P_dx is None else rho * dx + P_dx
    return smooth_change, ops.dot(gradient, direction), ops.dot(dx, smooth_change)


def _active_heads(ops: Operations, w: Array, heads: Array, eig_mid: Array) -> tuple:
    """Return Σ w₀² over the first entries w₀, at the indices `heads`, of the cones on which Π(w) is not 0.

    Those are the cones whose Jacobian has a positive middle eigenvalue, `eig_mid`.
    """
    active = w[heads] * (eig_mid > 0)
    return (ops.dot(active, active),)


class AlmSubproblem:
    """ψ with a present iterate, which starts at x₀ = `x` and `z`. The argument `y` is y₀.

    w is moved along with x and not recomputed, since σ times the rounding in Ax − b would swamp the gradient.

    Attributes:
        x, z, w, y: the iterate, with y = Π(w).
        jacobian: σV, for the generalised Jacobian V of Π at w.
        gradient, gradient_norm: ∇ψ, with the part in z after that in x.
        residual, residual_norm: the negated right-hand side of the Newton system. It is the gradient with z − y in
            place of H(z − y), as in the paper's (6.6), so that H is never inverted.
        outer_residual: ‖y − y₀‖/σ + ρ‖x − x₀‖, which says how far the outer iteration is from its fixed point.
    """

    def __init__(self, problem: SaddleProblem, x: Array, z: Array | None, y: Array, sigma: float, rho: float) -> None:
        xp = problem.backend.xp
        self.problem = problem
        self.sigma = sigma
        self.rho = rho
        # x₀ and y₀ are the caller's arrays, and are only read. The iterate moves in place, so x and z are copied.
        self._x0 = x
        self._y0 = y
        self.z = None if z is None else z.copy()
        # `z` must be None exactly if H is. Both are tested for the sake of the type checker.
        Hz = None if problem.H is None or z is None else problem.H.times(z)
        Px = None if problem.P is None else problem.P.times(x)
        self.w, self._smooth_gradient, self.x = problem.backend.evaluate(
            _initial_vectors, problem.A.times(x), problem.b, Hz, y, sigma, problem.q, Px, x
        )
        self.y = xp.empty(len(y))
        self._row_buffer = xp.empty(len(y))
        self._column_buffer = xp.empty(len(x))
        # The Jacobian keeps w itself as the vector of its cones' tails, so w must be changed only in place.
        self.jacobian = problem.cones.empty_jacobian(self.w)
        self._project()

    def _project(self) -> None:
        """Bring y, the Jacobian and the gradient up to date with w."""
        self.problem.cones.project(self.w, self.y, self.jacobian, self.sigma)  # writes Π(w) and σV
        self._update_gradient()

    def _update_gradient(self) -> None:
        """Compute `gradient`, `residual`, their norms and `outer_residual` from x, z and y."""
        problem = self.problem
        backend = problem.backend
        Aty = self._column_buffer
        problem.A.rmatvec(self.y, Aty)
        x_gradient, x_gradient_squared, y_step_squared, x_step_squared = backend.evaluate(
            _gradient, Aty, self._smooth_gradient, self.y, self._y0, self.x, self._x0
        )
        self.outer_residual = math.sqrt(y_step_squared) / self.sigma + self.rho * math.sqrt(x_step_squared)
        if problem.H is None:
            self.gradient = x_gradient
            self.residual = x_gradient
            self.gradient_norm = math.sqrt(x_gradient_squared)
            self.residual_norm = self.gradient_norm
            return

        z_residual = self.z - self.y
        z_gradient = problem.H.times(z_residual)
        self.gradient = backend.xp.concatenate((x_gradient, z_gradient))
        self.residual = backend.xp.concatenate((x_gradient, z_residual))
        z_gradient_squared, z_residual_squared = backend.dots((z_gradient, z_gradient), (z_residual, z_residual))
        self.gradient_norm = math.sqrt(x_gradient_squared + z_gradient_squared)
        self.residual_norm = math.sqrt(x_gradient_squared + z_residual_squared)

    def _changes_along(self, direction: Array) -> tuple[Array, Array, float, float]:
        """Return four rates of change along `direction`, which is dx followed by dz.

        They are that of w/σ, which is A·dx − H·dz; that of the smooth gradient, (P + ρI)·dx; the slope of ψ; and the
        curvature of its quadratic terms, dx'(P + ρI)·dx + dz'H·dz. The first is in a buffer that the next call reuses.
        """
        problem = self.problem
        dx = direction[: len(self.x)]
        dw = self._row_buffer
        problem.A.matvec(dx, dw)
        P_dx = None if problem.P is None else problem.P.times(dx)
        smooth_change, slope, curvature = problem.backend.evaluate(
            _curvature, self.rho, dx, P_dx, self.gradient, direction
        )
        if problem.H is not None:
            dz = direction[len(self.x) :]
            H_dz = problem.H.times(dz)
            dw -= H_dz
            curvature += problem.backend.dots((dz, H_dz))[0]
        return dw, smooth_change, slope, curvature

    def _move(self, step: float, direction: Array, dw: Array, smooth_change: Array) -> None:
        """Move x, z, w and the smooth gradient in place, given the first two results of `_changes_along`."""
        axpy = self.problem.backend.axpy
        axpy(step, direction[: len(self.x)], self.x)
        axpy(step, smooth_change, self._smooth_gradient)
        axpy(step * self.sigma, dw, self.w)
        if self.z is not None:
            axpy(step, direction[len(self.x) :], self.z)

    def line_search_step(self, direction: Array) -> bool:
        """Move to near the minimum of ψ along `direction`, and return whether the iterate has moved at all.

        At the step t the derivative is slope + t·curvature + ⟨Π(w + tσ·dw) − Π(w), dw⟩, so a trial needs no product.
        After False, Newton's method gives the subproblem up as unsolved.
        """
        dw, smooth_change, slope, curvature = self._changes_along(direction)
        if not slope < 0:
            return False  # rounding or a rough linear solve has spoilt the direction, perhaps to NaN
        # `cone_term(a)` is ⟨Π(w + a·dw) − Π(w), dw⟩.
        cone_term = self.problem.cones.line_search_derivative(self.w, dw)
        step = find_step_length(lambda t: slope + t * curvature + cone_term(t * self.sigma), slope)
        self._move(step, direction, dw, smooth_change)
        self._project()
        return step > 0

    def gradient_rounding(self) -> float:
        """Estimate the rounding error of the gradient, as the unit roundoff times ‖w‖ over the active cones.

        On the boundary of a cone, y = Π(w) is a small difference of large entries of w. There ‖w‖² is about 2w₀², for
        the cone's first entry w₀. The gradient has A'y, whose error is about that of y, since A is equilibrated.
        The order of magnitude is enough: with a margin, it only tells when to turn to `take_linearised_step`.
        """
        cones = self.problem.cones
        (heads_squared,) = self.problem.backend.evaluate(_active_heads, self.w, cones.heads, self.jacobian.eig_mid)
        return UNIT_ROUNDOFF * math.sqrt(2 * heads_squared)

    def take_linearised_step(self, direction: Array) -> None:
        """Take a last full step, which is too small for w to register, with y = Π(y + σV·dw) in place of Π(w).

        The outer projection keeps y in its cone. `jacobian` is not updated, so no further step may follow.
        """
        dw, smooth_change, _, _ = self._changes_along(direction)
        y = self.problem.project(self.y + spectral_times(self.problem.cones, self.jacobian, dw))
        self._move(1.0, direction, dw, smooth_change)
        self.y = y
        self._update_gradient()

    def point(self) -> Point:
        """Return the iterate with the slack s = (y − w)/σ, which is in its cone and orthogonal to y, by Moreau."""
        slack = self.y - self.w
        slack /= self.sigma
        return Point(self.x, self.y, slack)
