"""The interior phase: Mehrotra's predictor and corrector, with Gondzio's centring, on the same Newton systems.

A `InteriorState` serves a batch too: each vector then has a column for each problem, and each number is an array.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from ..backends import Backend, InteriorKernels
from ..backends.batch_scalars import (
    BatchScalar,
    any_problem,
    nonzero_or,
    scalar_max,
    scalar_min,
    scalar_sqrt,
    scalar_where,
    to_backend_scalar,
    where_vectors,
)
from ..linsys import NewtonSolver
from .embedding import EmbeddingIterate, EmbeddingSystem, SearchDirection
from .monitor import Monitor
from .regularisation import Regularisation
from .saddle import Point, SaddleProblem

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


def _either(
    backend: Backend, condition: BatchScalar, first: SearchDirection, second: SearchDirection
) -> SearchDirection:
    vectors = ((*d.change[:3], d.scaled_s, d.scaled_y) for d in (first, second))
    x, y, s, scaled_s, scaled_y = where_vectors(backend, condition, *vectors)
    tau, kappa = (scalar_where(condition, first.change[part], second.change[part]) for part in (3, 4))
    return SearchDirection(
        EmbeddingIterate(x, y, s, tau, kappa),
        scaled_s,
        scaled_y,
        scalar_where(condition, first.max_step, second.max_step),
    )


def _direction(
    backend: Backend, kernels: InteriorKernels, system: EmbeddingSystem, iterate: EmbeddingIterate
) -> SearchDirection:
    scaling = system.scaling
    affine = system.direction(1.0, None, -iterate.tau * iterate.kappa)
    centring = (1.0 - scalar_min(affine.max_step, 1.0)) ** 3
    goal = centring * system.mu
    cone_goal = to_backend_scalar(backend, goal)
    correction = kernels.centring_correction(scaling, affine.scaled_s, affine.scaled_y, cone_goal)
    tau_target = goal - iterate.tau * iterate.kappa - affine.change.tau * affine.change.kappa
    best = system.direction(1.0 - centring, correction, tau_target)
    is_short = best.max_step <= SHORT_STEP
    for _ in range(MAX_CORRECTORS):
        if not any_problem(is_short):
            break
        step = scalar_min(1.0, best.max_step + AMBITION)
        s, y = backend.linear_combinations(*([(1.0, scaling.point), (step, d)] for d in (best.scaled_s, best.scaled_y)))
        correction += kernels.centring_correction(scaling, s, y, cone_goal, CENTRED)
        product = (iterate.tau + step * best.change.tau) * (iterate.kappa + step * best.change.kappa)
        tau_target += scalar_max(
            scalar_min(scalar_max(product, goal / CENTRED), goal * CENTRED) - product, -goal * CENTRED
        )
        corrected = system.direction(1.0 - centring, correction, tau_target)
        is_better = is_short & (corrected.max_step > best.max_step)
        best = _either(backend, is_better, corrected, best)
        is_short = is_better & (best.max_step <= SHORT_STEP)
    return best


def central_iterate(problem: SaddleProblem) -> EmbeddingIterate:
    """Return the centre of the cones, at the norm 1 to which b and q are scaled."""
    xp, cones = problem.backend.xp, problem.cones
    mu = 1.0 / max(cones.layout.degree, 1)
    middle = xp.zeros(problem.b.shape)
    middle.T[...] = math.sqrt(mu) * cones.central_point()
    return EmbeddingIterate(xp.zeros(problem.q.shape), middle, middle, 1.0, mu)


@dataclass
class InteriorState:
    """All that the interior phase carries from one step to the next."""

    iterate: EmbeddingIterate
    regularisation: Regularisation = field(default_factory=Regularisation)
    mu: BatchScalar = math.inf  # before the last step
    idle: BatchScalar = 0
    least_error: BatchScalar = math.inf
    least_mu: BatchScalar = math.inf

    def step(self, problem: SaddleProblem, kernels: InteriorKernels, newton_solver: NewtonSolver) -> BatchScalar:
        """Take one step, and return whether it was sound. A single problem may raise instead, if it was not."""
        backend, system = (
            problem.backend,
            EmbeddingSystem(problem, kernels, newton_solver, self.regularisation, self.iterate),
        )
        if any_problem(self.mu == math.inf) and self._raise_start(backend, system):
            system = EmbeddingSystem(problem, kernels, newton_solver, self.regularisation, self.iterate)
        iterate = self.iterate
        change, _, _, max_step = _direction(backend, kernels, system, iterate)
        step = scalar_min(1.0, STEP_SHARE * max_step)
        x, y, s = backend.linear_combinations(*([(1.0, iterate[part]), (step, change[part])] for part in range(3)))
        if problem.cones.free:
            s[: problem.cones.free] = 0.0
        self.iterate, self.mu = (
            EmbeddingIterate(x, y, s, iterate.tau + step * change.tau, iterate.kappa + step * change.kappa),
            system.mu,
        )
        dx_norm, dy_norm = (nonzero_or(norm, 1.0) for norm in system.regularised_step_norms(change))
        self.regularisation.adapt((system.rx_norm, system.ry_norm), (dx_norm, dy_norm), system.solve_error)
        return (dx_norm + dy_norm < math.inf) & (self.iterate.tau > 0) & (self.mu > 0)

    def _raise_start(self, backend: Backend, first: EmbeddingSystem) -> bool:
        """At the centre, the response to τ is a least-squares solution. Return whether it called for a larger y."""
        x_norm, y_norm = map(scalar_sqrt, backend.dots(*((v, v) for v in first.tau_response[:2])))
        excess = y_norm / scalar_max(x_norm, 1.0)
        factor = scalar_where((self.mu == math.inf) & (excess > HEADROOM), HEADROOM * excess, 1.0)
        self.iterate = self.iterate._replace(
            y=to_backend_scalar(backend, factor) * self.iterate.y, kappa=factor * self.iterate.kappa
        )
        return any_problem(factor > 1.0)

    def point(self, backend: Backend) -> Point:
        return Point(*backend.linear_combinations(*([(1.0 / self.iterate.tau, part)] for part in self.iterate[:3])))

    @property
    def may_be_ray(self) -> BatchScalar:
        return self.iterate.may_be_ray

    def record_progress(self, error: BatchScalar) -> BatchScalar:
        """Take the judged error of the last step, and return whether another is worth taking."""
        is_working = (error > LARGE_ERROR) & (self.mu > ROUNDED_MU) & (self.mu < 0.9 * self.least_mu)
        self.idle = scalar_where((error < 0.9 * self.least_error) | is_working, 0, self.idle + 1)
        self.least_error = scalar_min(self.least_error, error)
        self.least_mu = scalar_where(self.idle == 0, scalar_min(self.least_mu, self.mu), self.least_mu)
        return self.idle < PATIENCE


def interior_phase(problem: SaddleProblem, newton_solver: NewtonSolver, monitor: Monitor) -> None:
    """Iterate until the monitor raises `RunFinished`, or return once progress stops."""
    # Tilted weights can leave a floor on the side that seemed at rest, so a run after a failure goes without.
    regularisation = Regularisation(max_ratio_change=1.0) if monitor.context.is_retry else Regularisation()
    state, kernels = InteriorState(central_iterate(problem), regularisation), problem.cones.interior_kernels()
    while True:
        try:
            if not state.step(problem, kernels, newton_solver):
                return
        except (np.linalg.LinAlgError, ArithmeticError):
            return
        error = monitor.check_iterate(state.point(problem.backend), "interior", 1.0 / state.mu).error
        if state.may_be_ray:
            monitor.check_certificates(state.iterate.x, state.iterate.y)
        if not state.record_progress(error):
            return
