"""The interior phase: Mehrotra's predictor and corrector, with Gondzio's centring, on the same Newton systems."""

from __future__ import annotations

import math

import numpy as np

from ..backends import Backend, InteriorKernels
from ..linsys import NewtonSolver
from .embedding import Direction, Iterate, Linearisation
from .monitor import Monitor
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


def _direction(backend: Backend, kernels: InteriorKernels, system: Linearisation, at: Iterate) -> Direction:
    scaling = system.scaling
    affine = system.direction(1.0, None, -at.tau * at.kappa)
    centring = (1.0 - min(affine.reach, 1.0)) ** 3
    goal = centring * system.mu
    correction = kernels.centre(scaling, affine.scaled_s, affine.scaled_y, goal)
    tau_target = goal - at.tau * at.kappa - affine.change.tau * affine.change.kappa
    best = system.direction(1.0 - centring, correction, tau_target)
    for _ in range(MAX_CORRECTORS):
        if best.reach > SHORT_STEP:
            break
        step = min(1.0, best.reach + AMBITION)
        s, y = backend.combine(*([(1.0, scaling.point), (step, d)] for d in (best.scaled_s, best.scaled_y)))
        correction += kernels.centre(scaling, s, y, goal, CENTRED)
        tau_product = (at.tau + step * best.change.tau) * (at.kappa + step * best.change.kappa)
        tau_target += max(min(max(tau_product, goal / CENTRED), goal * CENTRED) - tau_product, -goal * CENTRED)
        corrected = system.direction(1.0 - centring, correction, tau_target)
        if not corrected.reach > best.reach:
            break
        best = corrected
    return best


def _advance(problem: Saddle, at: Iterate, step: float, change: Iterate) -> Iterate:
    x, y, s = problem.backend.combine(*([(1.0, at[part]), (step, change[part])] for part in range(3)))
    if problem.cones.free:
        s[: problem.cones.free] = 0.0
    return Iterate(x, y, s, at.tau + step * change.tau, at.kappa + step * change.kappa)


def interior_phase(problem: Saddle, linear: NewtonSolver, monitor: Monitor) -> None:
    """Iterate until the monitor raises `Finished`, or return once progress stops."""
    backend, cones = problem.backend, problem.cones
    kernels = backend.interior(cones)
    # The centre of the cones, at the norm 1 to which b and q are scaled.
    mu = 1.0 / max(cones.blocks - cones.free, 1)
    centre = backend.xp.zeros(cones.size)
    centre[cones.heads[cones.free :]] = math.sqrt(mu)
    at = Iterate(problem.origin().x, centre, centre, 1.0, mu)
    weights = Regularisation()
    idle, least_error, least_mu = 0, math.inf, math.inf
    while idle < PATIENCE:
        try:
            system = Linearisation(problem, kernels, linear, weights, at)
            direction = _direction(backend, kernels, system, at)
        except (np.linalg.LinAlgError, ArithmeticError):
            return
        change = direction.change
        at = _advance(problem, at, min(1.0, STEP_SHARE * direction.reach), change)
        dx_norm, dy_norm = map(math.sqrt, backend.dots((change.x, change.x), (change.y, change.y)))
        if not (math.isfinite(dx_norm + dy_norm) and at.tau > 0 and system.mu > 0):
            return
        weights.adapt(system.rx_norm / (dx_norm or 1.0), system.ry_norm / (dy_norm or 1.0), system.error)
        point = Point(*backend.combine(*([(1.0 / at.tau, part)] for part in at[:3])))
        error = monitor.observe(point, "interior", 1.0 / system.mu).error
        if at.kappa > SUSPECT_RATIO * at.tau:
            monitor.test_rays(at.x, at.y)
        is_working = error > LARGE_ERROR and ROUNDED_MU < system.mu < 0.9 * least_mu
        idle = 0 if error < 0.9 * least_error or is_working else idle + 1
        least_error, least_mu = min(least_error, error), min(least_mu, system.mu) if idle == 0 else least_mu
