"""The interior phase: Mehrotra's predictor and corrector, with Gondzio's centring, on the same Newton systems."""

from __future__ import annotations

import math

import numpy as np

from ..backends import Array, ConeKernels
from ..cones.jacobian import map_eigenvalues, times
from ..linsys import NewtonSolver
from .embedding import Direction, Iterate, Linearisation
from .monitor import Monitor
from .nesterov_todd import arrow
from .regularisation import Regularisation
from .saddle import Point, Saddle

# The share of the way to the boundary that a step goes.
STEP_SHARE = 0.99
# A step shorter than this is worth up to this many more solves with the same factorisation...
SHORT_STEP, MAX_CORRECTORS = 0.6, 2
# ...which aim at a step this much longer, by moving complementarity products to within this factor of their target.
AMBITION, CENTRED = 0.3, 10.0
# Progress has stopped after this many iterations that do not cut the error, or μ while the error is large, by a tenth.
PATIENCE = 5
LARGE_ERROR = 1e-4
# Below the square of the machine precision, a smaller μ no longer means progress.
ROUNDED_MU = 1e-32
# Rays are tested once κ/τ is above this. It tends to 0 where there is a solution, and grows where there is none.
SUSPECT_RATIO = 1e-3


def _direction(system: Linearisation, cones: ConeKernels, identity: Array, at: Iterate) -> Direction:
    xp, scaling = cones.backend.xp, system.scaling
    affine = system.direction(1.0, -scaling.point, -at.tau * at.kappa)
    centring = (1.0 - min(affine.reach, 1.0)) ** 3
    goal = centring * system.mu
    second_order = times(cones, arrow(cones, affine.scaled_s), affine.scaled_y)
    target = times(cones, scaling.quotient, goal * identity - second_order) - scaling.point
    tau_target = goal - at.tau * at.kappa - affine.change.tau * affine.change.kappa
    best = system.direction(1.0 - centring, target, tau_target)

    def towards_goal(products: Array) -> Array:
        return xp.maximum(xp.clip(products, goal / CENTRED, goal * CENTRED) - products, -goal * CENTRED)

    for _ in range(MAX_CORRECTORS):
        if best.reach > SHORT_STEP:
            break
        step = min(1.0, best.reach + AMBITION)
        products = times(
            cones, arrow(cones, scaling.point + step * best.scaled_s), scaling.point + step * best.scaled_y
        )
        push = times(cones, map_eigenvalues(arrow(cones, products), towards_goal), identity)
        target = target + times(cones, scaling.quotient, push)
        tau_product = (at.tau + step * best.change.tau) * (at.kappa + step * best.change.kappa)
        tau_target += max(min(max(tau_product, goal / CENTRED), goal * CENTRED) - tau_product, -goal * CENTRED)
        corrected = system.direction(1.0 - centring, target, tau_target)
        if not corrected.reach > best.reach:
            break
        best = corrected
    return best


def interior_phase(problem: Saddle, linear: NewtonSolver, monitor: Monitor) -> None:
    """Iterate until the monitor raises `Finished`, or return once progress stops."""
    backend, free = problem.backend, problem.cones.free
    cones = backend.cones(0, problem.cones.nonneg, problem.cones.sizes) if free else problem.cones
    identity = backend.xp.zeros(cones.size)
    identity[cones.heads] = 1.0
    # The centre of the cones, at the norm 1 to which b and q are scaled.
    mu = 1.0 / max(cones.blocks, 1)
    centre = backend.xp.concatenate((backend.xp.zeros(free), math.sqrt(mu) * identity))
    at = Iterate(problem.origin().x, centre, centre, 1.0, mu)
    weights = Regularisation()
    idle, least_error, least_mu = 0, math.inf, math.inf
    while idle < PATIENCE:
        try:
            system = Linearisation(problem, cones, linear, weights, at)
            direction = _direction(system, cones, identity, at)
        except (np.linalg.LinAlgError, ArithmeticError):
            return
        step, change = min(1.0, STEP_SHARE * direction.reach), direction.change
        at = Iterate(*(value + step * delta for value, delta in zip(at, change, strict=True)))
        dx_norm, dy_norm = map(math.sqrt, backend.dots((change.x, change.x), (change.y, change.y)))
        if not (math.isfinite(dx_norm + dy_norm) and at.tau > 0 and system.mu > 0):
            return
        weights.adapt(system.rx_norm / (dx_norm or 1.0), system.ry_norm / (dy_norm or 1.0), system.error)
        error = monitor.observe(Point(at.x / at.tau, at.y / at.tau, at.s / at.tau), "interior", 1.0 / system.mu).error
        if at.kappa > SUSPECT_RATIO * at.tau:
            monitor.test_rays(at.x, at.y)
        is_working = error > LARGE_ERROR and ROUNDED_MU < system.mu < 0.9 * least_mu
        idle = 0 if error < 0.9 * least_error or is_working else idle + 1
        least_error, least_mu = min(least_error, error), min(least_mu, system.mu) if idle == 0 else least_mu
