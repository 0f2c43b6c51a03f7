"""The interior phase: Mehrotra's predictor and corrector, with Gondzio's centrality correctors.

It iterates on the homogeneous embedding of min ½x'Px + q'x subject to Ax + s = b with s in a cone. An iterate is
(x, y, s, τ, κ), where (x, y, s)/τ approximates a solution and μ = (s'y + τκ)/(degree + 1) tends to 0. Where there is no
solution, τ tends to 0 and x or y to a ray, a certificate of infeasibility. `EmbeddingSystem` is the Newton system at
one iterate, with the Nesterov-Todd scaling W and the scaled point λ = Wy = W⁻¹s. `driver` decides when this phase runs.

`InteriorState` serves a batch too. Each vector then has a column for each problem, and a `BatchScalar` is an array with
a number for each, on which the `scalar_*` functions act as max, min and so on. `backend.linear_combinations` returns
Σ weight·vector for each list of such pairs. `to_backend_scalar` moves a `BatchScalar` to where the vectors are.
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

# A step goes this fraction of the way to the boundary, which keeps the next scaling well defined.
STEP_FRACTION = 0.99
# A step shorter than this is worth centrality correctors, each of which is one more solve with the same factorisation.
SHORT_STEP = 0.6
MAX_CORRECTORS = 2
# A corrector aims at a step that is this much longer.
STEP_INCREASE = 0.3
# It moves the complementarity products at that step to within this factor of their target.
CENTRALITY_SPREAD = 10.0
# An iteration makes progress if it cuts the error to this fraction, or μ while the error is above `LARGE_ERROR`.
PROGRESS_FRACTION = 0.9
LARGE_ERROR = 1e-4
# The phase gives up after this many iterations without progress. The error can rise for several steps while x crosses a
# nearly flat region.
PATIENCE = 12
# Below the square of the machine precision, a smaller μ no longer means progress.
NEGLIGIBLE_MU = 1e-32
# Multipliers that start too small grow only by short steps, while too large ones cost little. So where their
# least-squares estimate exceeds the start by this factor, they start this factor above the estimate.
HEADROOM = 5.0


def _where_direction(
    backend: Backend, condition: BatchScalar, first: SearchDirection, second: SearchDirection
) -> SearchDirection:
    """Return the `first` direction for the problems where `condition` holds, and the `second` for the others."""
    first_vectors = (first.change.x, first.change.y, first.change.s, first.scaled_s, first.scaled_y)
    second_vectors = (second.change.x, second.change.y, second.change.s, second.scaled_s, second.scaled_y)
    dx, dy, ds, scaled_s, scaled_y = where_vectors(backend, condition, first_vectors, second_vectors)
    d_tau = scalar_where(condition, first.change.tau, second.change.tau)
    d_kappa = scalar_where(condition, first.change.kappa, second.change.kappa)
    max_step = scalar_where(condition, first.max_step, second.max_step)
    return SearchDirection(EmbeddingIterate(dx, dy, ds, d_tau, d_kappa), scaled_s, scaled_y, max_step)


def _search_direction(
    backend: Backend, kernels: InteriorKernels, system: EmbeddingSystem, iterate: EmbeddingIterate
) -> SearchDirection:
    """Return Mehrotra's direction, improved by Gondzio's correctors while its step is short and they lengthen it.

    `system.direction(fraction, correction, tau_target)` removes that fraction of the residuals, with
    ds + W²·dy = correction − s and κ·dτ + τ·dκ = tau_target. A direction has its `change`, the `scaled_s` W⁻¹ds, the
    `scaled_y` W·dy, and the `max_step` to the boundary. `scaling.point` is λ.

    `kernels.centring_correction(scaling, u, v, goal, spread)` is the correction that moves each eigenvalue of the
    Jordan product u∘v into [goal/spread, goal·spread]. The spread is 1 by default.
    """
    scaling = system.scaling
    tau = iterate.tau
    kappa = iterate.kappa

    # The predictor aims at μ = 0. The shorter its step, the nearer the real target stays to the present μ.
    affine = system.direction(fraction=1.0, correction=None, tau_target=-tau * kappa)
    centring = (1.0 - scalar_min(affine.max_step, 1.0)) ** 3
    target_mu = centring * system.mu
    cone_target_mu = to_backend_scalar(backend, target_mu)

    # The corrector aims at that target, and removes the predictor's second-order term.
    correction = kernels.centring_correction(scaling, affine.scaled_s, affine.scaled_y, cone_target_mu)
    tau_target = target_mu - tau * kappa - affine.change.tau * affine.change.kappa
    # Removing only this fraction of the residuals makes them fall at the same rate as μ.
    best = system.direction(1.0 - centring, correction, tau_target)

    is_short = best.max_step <= SHORT_STEP
    for _ in range(MAX_CORRECTORS):
        if not any_problem(is_short):
            break
        # Look at the scaled point after a longer step, and push its outlying products back towards the target.
        step = scalar_min(1.0, best.max_step + STEP_INCREASE)
        trial_s, trial_y = backend.linear_combinations(
            [(1.0, scaling.point), (step, best.scaled_s)], [(1.0, scaling.point), (step, best.scaled_y)]
        )
        correction += kernels.centring_correction(scaling, trial_s, trial_y, cone_target_mu, CENTRALITY_SPREAD)
        # The same for τκ. As in the cones, a large product is lowered by at most the upper limit.
        product = (tau + step * best.change.tau) * (kappa + step * best.change.kappa)
        upper_limit = target_mu * CENTRALITY_SPREAD
        clipped = scalar_min(scalar_max(product, target_mu / CENTRALITY_SPREAD), upper_limit)
        tau_target += scalar_max(clipped - product, -upper_limit)

        corrected = system.direction(1.0 - centring, correction, tau_target)
        # In a batch every problem is corrected, but one whose step was long enough, or for which a corrector has
        # failed, ignores the result. So it does no harm that its `correction` and `tau_target` keep changing.
        is_better = is_short & (corrected.max_step > best.max_step)
        best = _where_direction(backend, is_better, corrected, best)
        is_short = is_better & (best.max_step <= SHORT_STEP)
    return best


def central_iterate(problem: SaddleProblem) -> EmbeddingIterate:
    """Return the cold start: x = 0, τ = 1, and s = y on the central path with s'y = 1, as b and q have the norm 1."""
    xp = problem.backend.xp
    cones = problem.cones
    mu = 1.0 / max(cones.layout.degree, 1)
    centre = xp.zeros(problem.b.shape)
    # `central_point` is s = y for μ = 1, with s'y = degree.
    # Through the transpose, one vector fills the column of each problem of a batch.
    centre.T[...] = math.sqrt(mu) * cones.central_point()
    # κ = μ makes τκ central too. s and y can share one array, since a step makes new ones.
    return EmbeddingIterate(xp.zeros(problem.q.shape), centre, centre, tau=1.0, kappa=mu)


@dataclass
class InteriorState:
    """All that the interior phase carries from one step to the next.

    Attributes:
        iterate: the present point of the embedding.
        regularisation: the weights ρ and δ of the Newton systems.
        mu: μ before the last step, or inf before the first step.
        idle: the number of iterations since the last progress.
        least_error: the least error of the termination check so far.
        least_mu: the least μ at an iteration that made progress.
    """

    iterate: EmbeddingIterate
    regularisation: Regularisation = field(default_factory=Regularisation)
    mu: BatchScalar = math.inf
    idle: BatchScalar = 0
    least_error: BatchScalar = math.inf
    least_mu: BatchScalar = math.inf

    def step(self, problem: SaddleProblem, kernels: InteriorKernels, newton_solver: NewtonSolver) -> BatchScalar:
        """Take one step, and return whether it was finite and kept τ and μ positive.

        A single problem may raise `LinAlgError` or `ArithmeticError` instead of returning False.
        """
        backend = problem.backend
        system = EmbeddingSystem(problem, kernels, newton_solver, self.regularisation, self.iterate)
        is_first_step = any_problem(self.mu == math.inf)
        if is_first_step and self._enlarge_start(backend, system):
            system = EmbeddingSystem(problem, kernels, newton_solver, self.regularisation, self.iterate)

        iterate = self.iterate
        change, _, _, max_step = _search_direction(backend, kernels, system, iterate)
        step = scalar_min(1.0, STEP_FRACTION * max_step)
        x, y, s = backend.linear_combinations(
            [(1.0, iterate.x), (step, change.x)],
            [(1.0, iterate.y), (step, change.y)],
            [(1.0, iterate.s), (step, change.s)],
        )
        if problem.cones.free:
            s[: problem.cones.free] = 0.0  # the first `free` rows are equations, whose slack stays 0
        tau = iterate.tau + step * change.tau
        kappa = iterate.kappa + step * change.kappa
        self.iterate = EmbeddingIterate(x, y, s, tau, kappa)
        self.mu = system.mu

        # The next ρ and δ are chosen from the norms of the dual and primal residuals and of the steps in x and y that
        # they resist. That choice divides by the latter, so 0 is replaced by 1.
        dx_norm, dy_norm = (nonzero_or(norm, 1.0) for norm in system.regularised_step_norms(change))
        self.regularisation.adapt(system.rx_norm, system.ry_norm, dx_norm, dy_norm, system.solve_error)
        return (dx_norm + dy_norm < math.inf) & (tau > 0) & (self.mu > 0)

    def _enlarge_start(self, backend: Backend, first_system: EmbeddingSystem) -> bool:
        """Scale y and κ up where the multipliers will be far larger than their start, and return whether any were.

        At the cold start W = I, so the system's response (x₁, y₁) to τ is a least-squares estimate of the solution.
        In a batch, only the problems that have yet to take a step (μ = inf) are changed.
        """
        x1, y1, _ = first_system.tau_response
        x_norm, y_norm = map(scalar_sqrt, backend.dots((x1, x1), (y1, y1)))
        # The start has y of about the norm 1. Where ‖x₁‖ is above 1, y₁ is measured against that instead, so a solution
        # that is large in x and y alike leaves the start as it is.
        ratio = y_norm / scalar_max(x_norm, 1.0)
        is_too_small = (self.mu == math.inf) & (ratio > HEADROOM)
        factor = scalar_where(is_too_small, HEADROOM * ratio, 1.0)
        # κ grows with y, so that τκ keeps pace with s∘y and the start stays on the central path.
        y = to_backend_scalar(backend, factor) * self.iterate.y
        self.iterate = self.iterate._replace(y=y, kappa=factor * self.iterate.kappa)
        return any_problem(factor > 1.0)

    def point(self, backend: Backend) -> Point:
        """Return (x, y, s)/τ."""
        x, y, s, tau, _ = self.iterate
        return Point(*backend.linear_combinations([(1.0 / tau, x)], [(1.0 / tau, y)], [(1.0 / tau, s)]))

    @property
    def may_be_ray(self) -> BatchScalar:
        return self.iterate.may_be_ray

    def record_progress(self, error: BatchScalar) -> BatchScalar:
        """Take the termination check's error after the last step, and return whether another step is worth taking."""
        has_cut_error = error < PROGRESS_FRACTION * self.least_error
        # While the error is large, as on the way to a certificate, a falling μ is the only sign of progress.
        has_cut_mu = (error > LARGE_ERROR) & (self.mu > NEGLIGIBLE_MU) & (self.mu < PROGRESS_FRACTION * self.least_mu)
        self.idle = scalar_where(has_cut_error | has_cut_mu, 0, self.idle + 1)
        self.least_error = scalar_min(self.least_error, error)
        # Only progress lowers this mark, so that several small cuts in μ can add up to one that counts.
        self.least_mu = scalar_where(self.idle == 0, scalar_min(self.least_mu, self.mu), self.least_mu)
        return self.idle < PATIENCE


def interior_phase(problem: SaddleProblem, newton_solver: NewtonSolver, monitor: Monitor) -> None:
    """Iterate from the cold start until the monitor raises `RunFinished`. Return if a step fails or progress stops.

    The monitor keeps the best point so far. After a return, `driver` goes on from it with the augmented Lagrangian.
    """
    # The weights ρ on x and δ on y, if unequal, can leave a floor in the residual of the variable that seemed to have
    # converged. So a run that follows a failed one (`is_retry`) does not shift the regularisation between them.
    regularisation = Regularisation(max_ratio_change=1.0) if monitor.context.is_retry else Regularisation()
    state = InteriorState(central_iterate(problem), regularisation)
    kernels = problem.cones.interior_kernels()
    while True:
        try:
            if not state.step(problem, kernels, newton_solver):
                return
        except (np.linalg.LinAlgError, ArithmeticError):
            return
        # The log shows 1/μ in the place of the penalty σ.
        info = monitor.check_iterate(state.point(problem.backend), "interior", 1.0 / state.mu)
        # κ/τ is not small, so τ may be tending to 0. The monitor raises `RunFinished` if x or y is a certificate.
        if state.may_be_ray:
            monitor.check_certificates(state.iterate.x, state.iterate.y)
        if not state.record_progress(info.error):
            return
