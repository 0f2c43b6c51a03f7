"""The convex relaxation of a trust-region subproblem, which is tight (the paper's section 6.4)."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp

from ...algorithm.driver import LEAST_TOLERANCE, solve_saddle
from ...algorithm.saddle import Saddle
from ...backends import Array
from ...linsys import Meter, OutOfTime
from ...operators import DenseOperator, ImplicitOperator, Operator, SparseOperator
from ...result import Status
from ...settings import Settings
from .curvature import Eigenpair

# The relaxation is solved to this share of the tolerance, which leaves room for the move to the boundary.
RELAXED_ACCURACY = 0.01


class _Shifted(ImplicitOperator):
    """scale·(H + shift·I)."""

    def __init__(self, H: Operator, shift: float, scale: float) -> None:
        super().__init__(H.backend, H.shape, H.entries)
        self._H, self._shift, self._scale = H, shift, scale

    def matvec(self, x: Array, out: Array) -> None:
        self._H.matvec(x, out)
        self.backend.add(self._shift, x, out)
        out *= self._scale


def _shifted(H: Operator, shift: float, scale: float) -> Operator:
    if isinstance(H, SparseOperator):
        return SparseOperator(H.backend, sp.csr_array(scale * (H.host + shift * sp.eye_array(H.shape[0]))))
    if isinstance(H, DenseOperator):
        return DenseOperator(H.backend, scale * (H.dense() + shift * H.backend.xp.eye(H.shape[0])))
    return _Shifted(H, shift, scale)


def _minus_tail(H: Operator) -> Operator:
    """Return x ↦ (0, −x), stored as H is so that one kind of factorisation suits both."""
    backend, order = H.backend, H.shape[0]
    if isinstance(H, DenseOperator):
        return DenseOperator(backend, -backend.xp.eye(order + 1)[:, 1:])
    return SparseOperator(backend, -sp.eye_array(order + 1, order, k=-1, format="csr"))


def _relaxed_minimiser(H: Operator, g: Array, radius: float, shift: float, settings: Settings, meter: Meter) -> Array:
    """Minimise ½x'(H + shift·I)x + g'x with (1, x/radius) in a second-order cone, and the cost scaled to 1."""
    backend, xp, order = H.backend, H.backend.xp, len(g)
    size = math.sqrt(backend.dots((g, g))[0])
    if not size:
        return xp.zeros(order)
    b, cones = xp.concatenate((xp.ones(1), xp.zeros(order))), backend.cones(0, 0, np.array([order + 1]))
    problem = Saddle(g / size, _minus_tail(H), b, cones, P=_shifted(H, shift, radius / size))
    tol = max(RELAXED_ACCURACY * settings.tol, LEAST_TOLERANCE)
    outcome = solve_saddle(problem, settings, tol, meter)
    if outcome.status == Status.time_limit:
        raise OutOfTime
    if outcome.status == Status.interrupted:
        raise KeyboardInterrupt
    return radius * outcome.point.x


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
