"""The convex relaxation of a trust-region subproblem, which is tight (the paper's section 6.4), for a diagonal H."""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.driver import MIN_TOLERANCE, solve_saddle
from ...algorithm.saddle import SaddleProblem
from ...backends import Backend, subproblem_backend
from ...linsys import OutOfTime, SolveStats
from ...operators import DenseOperator
from ...result import Status
from ...settings import Settings

# The relaxation is solved to this share of the tolerance, which leaves room for the move to the boundary.
RELAXED_ACCURACY = 0.01


def _relaxed_minimiser(
    backend: Backend, values: np.ndarray, g: np.ndarray, settings: Settings, stats: SolveStats
) -> np.ndarray:
    """Minimise ½Σ valueᵢ·xᵢ² + g'x with (1, x) in a second-order cone, and the cost scaled to 1."""
    order, size = len(g), float(np.linalg.norm(g))
    if not size:
        return np.zeros(order)
    backend = subproblem_backend(backend, 2 * order**2, flops=order**3)
    A, P = (DenseOperator(backend, matrix) for matrix in (-np.eye(order + 1, order, -1), np.diag(values / size)))
    q, b = backend.asarray(g / size), backend.asarray(np.eye(1, order + 1)[0])
    problem = SaddleProblem(q, A, b, backend.cones(0, 0, np.array([order + 1])), P=P)
    outcome = solve_saddle(problem, settings, max(RELAXED_ACCURACY * settings.tol, MIN_TOLERANCE), stats)
    if outcome.status == Status.time_limit:
        raise OutOfTime
    if outcome.status == Status.interrupted:
        raise KeyboardInterrupt
    return backend.to_host(outcome.point.x)


def solve_diagonal_trust_region(
    backend: Backend, values: np.ndarray, g: np.ndarray, radius: float, settings: Settings, stats: SolveStats
) -> np.ndarray:
    """Return the global minimiser for H = diag(values), whose first entry is its least."""
    if values[0] > 0 and np.linalg.norm(g / values) <= radius:
        return -g / values  # the ball does not bind
    least_multiplier = max(0.0, -values[0])
    x = _relaxed_minimiser(backend, radius * (values + least_multiplier), g, settings, stats)
    length, rest = float(np.linalg.norm(x)), float(x[1:] @ x[1:])
    points = [x / length] if length else []
    if values[0] < 0 and rest <= 1:
        # In the hard case the relaxed objective is flat along the first axis, and the true one falls to the boundary.
        points.append(np.append(math.copysign(math.sqrt(1 - rest), -g[0]), x[1:]))
    elif length <= 1:
        points.append(x)

    def residual(point: np.ndarray) -> float:
        gradient = radius * values * point + g
        multiplier = max(radius * least_multiplier, 0.0 if point is x else -float(point @ gradient))
        return float(np.linalg.norm(gradient + multiplier * point))

    return radius * min(points, key=residual)
