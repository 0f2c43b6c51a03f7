"""The interior phase: Mehrotra's predictor and corrector, with Gondzio's centring, on the same Newton systems.

A `Path` serves a batch too: each vector then has a column for each problem, and each number is an array.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..backends import Backend, InteriorKernels
from ..backends.numbers import Numbers, as_factor, choose, choose_parts, for_any, larger, nonzero_or, root, smaller
from ..linsys import NewtonSolver
from .embedding import Direction, EmbeddedSystem, Iterate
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
# The error can rise for several steps while x crosses a nearly flat region.
PATIENCE = 12
LARGE_ERROR = 1e-4
# Below the square of the machine precision, a smaller μ no longer means progress.
ROUNDED_MU = 1e-32
# Multipliers that start too small grow only by short steps, while too large ones cost little. So where their
# least-squares estimate exceeds the start by this factor, they start this factor above the estimate.
HEADROOM = 5.0


def _either(backend: Backend, condition: Numbers, first: Direction, second: Direction) -> Direction:
    vectors = ((*d.change[:3], d.scaled_s, d.scaled_y) for d in (first, second))
    x, y, s, scaled_s, scaled_y = choose_parts(backend, condition, *vectors)
    tau, kappa = (choose(condition, first.change[part], second.change[part]) for part in (3, 4))
    return Direction(Iterate(x, y, s, tau, kappa), scaled_s, scaled_y, choose(condition, first.reach, second.reach))


def _direction(backend: Backend, kernels: InteriorKernels, system: EmbeddedSystem, at: Iterate) -> Direction:
    scaling = system.scaling
    affine = system.direction(1.0, None, -at.tau * at.kappa)
    centring = (1.0 - smaller(affine.reach, 1.0)) ** 3
    goal = centring * system.mu
    cone_goal = as_factor(backend, goal)
    correction = kernels.centre(scaling, affine.scaled_s, affine.scaled_y, cone_goal)
    tau_target = goal - at.tau * at.kappa - affine.change.tau * affine.change.kappa
    best = system.direction(1.0 - centring, correction, tau_target)
    is_short = best.reach <= SHORT_STEP
    for _ in range(MAX_CORRECTORS):
        if not for_any(is_short):
            break
        step = smaller(1.0, best.reach + AMBITION)
        s, y = backend.combine(*([(1.0, scaling.point), (step, d)] for d in (best.scaled_s, best.scaled_y)))
        correction += kernels.centre(scaling, s, y, cone_goal, CENTRED)
        product = (at.tau + step * best.change.tau) * (at.kappa + step * best.change.kappa)
        tau_target += larger(smaller(larger(product, goal / CENTRED), goal * CENTRED) - product, -goal * CENTRED)
        corrected = system.direction(1.0 - centring, correction, tau_target)
        is_better = is_short & (corrected.reach > best.reach)
        best = _either(backend, is_better, corrected, best)
        is_short = is_better & (best.reach <= SHORT_STEP)
    return best


def centre(problem: Saddle) -> Iterate:
    """Return the centre of the cones, at the norm 1 to which b and q are scaled."""
    xp, cones = problem.backend.xp, problem.cones
    mu = 1.0 / max(cones.layout.degree, 1)
    middle = xp.zeros(problem.b.shape)
    middle.T[...] = math.sqrt(mu) * cones.centre()
    return Iterate(xp.zeros(problem.q.shape), middle, middle, 1.0, mu)


@dataclass
class Path:
    """All that the interior phase carries from one step to the next."""

    at: Iterate
    weights: Regularisation = field(default_factory=Regularisation)
    mu: Numbers = math.inf  # before the last step
    idle: Numbers = 0
    least_error: Numbers = math.inf
    least_mu: Numbers = math.inf

    def step(self, problem: Saddle, kernels: InteriorKernels, linear: NewtonSolver) -> Numbers:
        """Take one step, and return whether it was sound. A single problem may raise instead, if it was not."""
        backend, system = problem.backend, EmbeddedSystem(problem, kernels, linear, self.weights, self.at)
        if for_any(self.mu == math.inf) and self._raise_start(backend, system):
            system = EmbeddedSystem(problem, kernels, linear, self.weights, self.at)
        at = self.at
        change, _, _, reach = _direction(backend, kernels, system, at)
        step = smaller(1.0, STEP_SHARE * reach)
        x, y, s = backend.combine(*([(1.0, at[part]), (step, change[part])] for part in range(3)))
        if problem.cones.free:
            s[: problem.cones.free] = 0.0
        self.at, self.mu = Iterate(x, y, s, at.tau + step * change.tau, at.kappa + step * change.kappa), system.mu
        dx_norm, dy_norm = (nonzero_or(norm, 1.0) for norm in system.resisted_norms(change))
        self.weights.adapt((system.rx_norm, system.ry_norm), (dx_norm, dy_norm), system.error)
        return (dx_norm + dy_norm < math.inf) & (self.at.tau > 0) & (self.mu > 0)

    def _raise_start(self, backend: Backend, first: EmbeddedSystem) -> bool:
        """At the centre, the response to τ is a least-squares solution. Return whether it called for a larger y."""
        x_norm, y_norm = map(root, backend.dots(*((v, v) for v in first.response[:2])))
        excess = y_norm / larger(x_norm, 1.0)
        factor = choose((self.mu == math.inf) & (excess > HEADROOM), HEADROOM * excess, 1.0)
        self.at = self.at._replace(y=as_factor(backend, factor) * self.at.y, kappa=factor * self.at.kappa)
        return for_any(factor > 1.0)

    def point(self, backend: Backend) -> Point:
        return Point(*backend.combine(*([(1.0 / self.at.tau, part)] for part in self.at[:3])))

    @property
    def may_be_ray(self) -> Numbers:
        return self.at.may_be_ray

    def progresses(self, error: Numbers) -> Numbers:
        """Take the judged error of the last step, and return whether another is worth taking."""
        is_working = (error > LARGE_ERROR) & (self.mu > ROUNDED_MU) & (self.mu < 0.9 * self.least_mu)
        self.idle = choose((error < 0.9 * self.least_error) | is_working, 0, self.idle + 1)
        self.least_error = smaller(self.least_error, error)
        self.least_mu = choose(self.idle == 0, smaller(self.least_mu, self.mu), self.least_mu)
        return self.idle < PATIENCE


def interior_phase(problem: Saddle, linear: NewtonSolver, monitor: Monitor) -> None:
    """Iterate until the monitor raises `Finished`, or return once progress stops."""
    # Tilted weights can leave a floor on the side that seemed at rest, so a run after a failure goes without.
    weights = Regularisation(tilting=1.0) if monitor.view.is_retry else Regularisation()
    path, kernels = Path(centre(problem), weights), problem.cones.interior()
    while True:
        try:
            if not path.step(problem, kernels, linear):
                return
        except (np.linalg.LinAlgError, ArithmeticError):
            return
        error = monitor.observe(path.point(problem.backend), "interior", 1.0 / path.mu).error
        if path.may_be_ray:
            monitor.test_rays(path.at.x, path.at.y)
        if not path.progresses(error):
            return
