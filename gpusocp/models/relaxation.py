"""The convex relaxation of a trust-region subproblem, which is tight (the paper's section 6.4)."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..algorithm.driver import solve_saddle
from ..algorithm.saddle import Saddle
from ..backends import Array
from ..linsys import Meter, OutOfTime
from ..operators import DenseOperator, ImplicitOperator, Operator, SparseOperator, as_operator
from ..result import Status
from ..settings import Settings
from .curvature import Eigenpair

# The relaxation is solved to this share of the tolerance, which leaves room for the move to the boundary.
RELAXED_ACCURACY = 0.01
LEAST_TOLERANCE = 1e-14


class _Lifted(ImplicitOperator):
    """diag(0, scale·(H + shift·I)), on the cone's head and tail."""

    def __init__(self, H: Operator, shift: float, scale: float) -> None:
        super().__init__(H.backend, (H.shape[0] + 1,) * 2, H.entries)
        self._H, self._shift, self._scale = H, shift, scale

    def matvec(self, x: Array, out: Array) -> None:
        out[:1] = 0.0
        self._H.matvec(x[1:], out[1:])
        self.backend.add(self._shift, x[1:], out[1:])
        out *= self._scale


def _lift(H: Operator, shift: float, scale: float) -> Operator:
    backend, order = H.backend, H.shape[0]
    if isinstance(H, SparseOperator):
        shifted = scale * (H.host + shift * sp.eye_array(order))
        return SparseOperator(backend, sp.block_diag([sp.csr_array((1, 1)), shifted], format="csr"))
    if isinstance(H, DenseOperator):
        lifted = backend.xp.zeros((order + 1, order + 1))
        lifted[1:, 1:] = scale * (H.dense() + shift * backend.xp.eye(order))
        return DenseOperator(backend, lifted)
    return _Lifted(H, shift, scale)


def _relaxed_minimiser(H: Operator, g: Array, radius: float, shift: float, settings: Settings, meter: Meter) -> Array:
    """Minimise ½x'(H + shift·I)x + g'x over the ball, as a standard form in (1, x/radius) with the cost scaled to 1."""
    backend, xp, order = H.backend, H.backend.xp, len(g)
    size = math.sqrt(backend.dots((g, g))[0])
    if not size:
        return xp.zeros(order)
    head = as_operator(backend, np.eye(order + 1, 1))
    cost, cones = xp.concatenate((xp.zeros(1), g / size)), backend.cones(0, 0, np.array([order + 1]))
    problem = Saddle(xp.full(1, -1.0), head, cost, cones, H=_lift(H, shift, radius / size))
    tol = max(RELAXED_ACCURACY * settings.tol, LEAST_TOLERANCE)
    outcome = solve_saddle(problem, replace(settings, tol=tol, max_iter=Settings.max_iter), meter)
    if outcome.status == Status.time_limit:
        raise OutOfTime
    if outcome.status == Status.interrupted:
        raise KeyboardInterrupt
    return radius * outcome.point.y[1:]


def candidates(
    H: Operator, g: Array, radius: float, lowest: Eigenpair, settings: Settings, meter: Meter
) -> list[Array]:
    """Return points of the ball of which one is the global minimiser, to be told apart by their residuals."""
    backend = H.backend
    x = _relaxed_minimiser(H, g, radius, max(0.0, -lowest.value), settings, meter)
    square, along, slope = backend.dots((x, x), (x, lowest.vector), (g, lowest.vector))
    points = [x * (radius / math.sqrt(square))] if square else []
    if lowest.value < 0:
        # In the hard case the relaxed objective is flat along the eigenvector, and the true one falls to the boundary.
        rest = square - along * along
        if rest <= radius * radius:
            points.append(x + (math.copysign(math.sqrt(radius * radius - rest), -slope) - along) * lowest.vector)
    elif square <= radius * radius:
        points.append(x)
    return points
