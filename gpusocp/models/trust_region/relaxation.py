"""The trust-region subproblem for a diagonal H, solved by the conic solver through its convex relaxation.

`KrylovSearch` projects H on a Krylov space and diagonalises the projection. That leaves the small problem

    minimise ½Σθᵢxᵢ² + g'x  subject to  ‖x‖ ≤ Δ,

with eigenvalues θ₀ ≤ θ₁ ≤ … and the radius Δ. Adding λ₀ = max(0, −θ₀) to every eigenvalue makes it convex, and changes
the objective on the boundary only by a constant. This relaxation is (6.11) of Liang, Sun and Toh, and it is tight. If
its solution lies inside the ball although θ₀ < 0, which is the hard case, a move along the first axis to the boundary
gives a solution of the original problem.

All vectors here are on the host, of shape (k,) for a Krylov space of dimension k.
"""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.driver import MIN_TOLERANCE, solve_saddle
from ...algorithm.saddle import SaddleProblem
from ...backends import Backend, HostArray, subproblem_backend
from ...linsys import OutOfTime, SolveStats
from ...operators import DenseOperator
from ...result import Status
from ...settings import Settings

# The relaxation is solved to this fraction of the tolerance, which leaves room for the move to the boundary.
RELAXATION_TOL_FRACTION = 0.01


def _minimise_on_unit_ball(
    backend: Backend, curvatures: HostArray, g: HostArray, settings: Settings, stats: SolveStats
) -> HostArray:
    """Return the u that minimises ½Σ curvatures[i]·uᵢ² + g'u over ‖u‖ ≤ 1, for nonnegative curvatures.

    The conic solver gets the objective divided by ‖g‖, and the constraint as b − Au = (1, u) in a second-order cone.
    If it is stopped by the time limit or by Ctrl-C, that is raised again here, to stop the whole search.
    After any other failure its best point is returned, since the caller tests the result anyway. `settings` are the
    user's, and the solver counts its steps and time on `stats`.
    """
    order = len(g)
    g_norm = float(np.linalg.norm(g))
    if not g_norm:  # then u = 0 is a minimiser, since no curvature is negative
        return np.zeros(order)
    # A problem this small may be better solved on the host, even if H is on a GPU.
    backend = subproblem_backend(backend, entries=2 * order**2, flops=order**3)
    A = DenseOperator(backend, -np.eye(order + 1, order, k=-1))
    P = DenseOperator(backend, np.diag(curvatures / g_norm))
    q = backend.asarray(g / g_norm)
    b = backend.asarray(np.eye(1, order + 1)[0])
    cones = backend.cones(free=0, nonneg=0, sizes=np.array([order + 1]))
    tolerance = max(RELAXATION_TOL_FRACTION * settings.tol, MIN_TOLERANCE)
    # This minimises ½u'Pu + q'u with b − Au in `cones`, without presolve. Below MIN_TOLERANCE rounding would stop it.
    outcome = solve_saddle(SaddleProblem(q, A, b, cones, P=P), settings, tolerance, stats)
    if outcome.status == Status.time_limit:
        raise OutOfTime
    if outcome.status == Status.interrupted:
        raise KeyboardInterrupt
    return backend.to_host(outcome.point.x)


def solve_diagonal_trust_region(
    backend: Backend, eigenvalues: HostArray, g: HostArray, radius: float, settings: Settings, stats: SolveStats
) -> HostArray:
    """Return the global minimiser x for H = diag(eigenvalues), whose first entry must be the least.

    The relaxation is solved for u = x/Δ. Its solution is inexact, so it does not show for certain whether x lies on the
    boundary. Each possibility gives a point, and the one with the least residual is returned.
    """
    if eigenvalues[0] > 0 and np.linalg.norm(g / eigenvalues) <= radius:
        return -g / eigenvalues  # the unconstrained minimiser lies in the ball
    min_multiplier = max(0.0, -eigenvalues[0])  # λ₀
    # In terms of u, and divided by Δ, the relaxed objective is ½ΣΔ(θᵢ + λ₀)uᵢ² + g'u.
    u = _minimise_on_unit_ball(backend, radius * (eigenvalues + min_multiplier), g, settings, stats)
    u_norm = float(np.linalg.norm(u))
    tail_norm2 = float(u[1:] @ u[1:])

    options = []  # pairs of a point, and whether it lies on the boundary
    if u_norm:
        options.append((u / u_norm, True))
    if eigenvalues[0] < 0 and tail_norm2 <= 1:
        # In the hard case the relaxed objective is flat along the first axis, and the true one falls to the boundary.
        # Of the two points on the boundary, this sign gives the one with g₀u₀ ≤ 0, and so the lower objective.
        first_entry = math.copysign(math.sqrt(1 - tail_norm2), -g[0])
        options.append((np.append(first_entry, u[1:]), True))
    elif u_norm <= 1:
        # This is reached only if θ₀ ≥ 0, as it must be for a solution inside the ball. Even u = 0 thus gives an option,
        # here or above.
        options.append((u, False))

    def residual_norm(option: tuple[HostArray, bool]) -> float:
        """Return ‖Hx + λx + g‖ at x = Δ·point, for the best λ ≥ λ₀ on the boundary and for λ₀ inside the ball."""
        point, is_on_boundary = option
        gradient = radius * eigenvalues * point + g
        least_squares_value = -float(point @ gradient) if is_on_boundary else 0.0
        radius_times_multiplier = max(radius * min_multiplier, least_squares_value)
        return float(np.linalg.norm(gradient + radius_times_multiplier * point))

    best_point, _ = min(options, key=residual_norm)
    return radius * best_point
