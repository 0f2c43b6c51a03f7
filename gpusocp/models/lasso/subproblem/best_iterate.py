"""The best primal and dual points that have been found for a Lasso on a working set.

X (n, k) and y (n,) are those of the set, w (k,) are coefficients, and u (n,) is a dual point. Polishing, the barrier
method, the conic solver and the matrix-free steps all hand their points to one `BestPrimalDual`, which values them by
weak duality. So none of those methods needs to be trusted: a subproblem is solved when the gap between its best points
is small.

Without a ridge, a multiple of u gives a bound only if Xⱼ'u = 0 for every unpenalised feature j (one whose penalty
weight is 0), or Xⱼ'u ≤ 0 if w ≥ 0 is required. `np.*` may get CuPy arrays here: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math

import numpy as np

from ....algorithm.working_set import ObjectiveBounds
from ....backends import Array
from ....linsys.gram_factor import GramCholesky
from ..duality import LassoObjective, PrimalSummary
from ..working_set.gram_solvers import gram_solver
from ..working_set.restricted_design import RestrictedDesign

# The objective is flat at its minimum. Of two points within this fraction of each other, the later is more accurate.
OBJECTIVE_TIE_TOL = 1e-14
# u is projected at most this often. Each pass takes it closer to being orthogonal to the unpenalised features.
MAX_PROJECTIONS = 10


class BestPrimalDual:
    """Keeps the best w and the best u that it has been given, which are both 0 at first.

    Attributes
    ----------
    objective : α, the datafit, and the penalty of the working set's features.
    restricted_design : the working set's X and y.
    accuracy : the relative gap that this subproblem should reach.
    primal, residual : the best w with the parts of its objective, and y − Xw.
    u : the best dual point, already rescaled to be feasible.
    residual_multiple : t, if u is known to be t times `residual`, and otherwise None.
    """

    def __init__(self, objective: LassoObjective, restricted_design: RestrictedDesign, accuracy: float) -> None:
        """Start at w = 0, whose residual is y, and at u = 0, whose bound is 0."""
        xp = restricted_design.xp
        self.objective = objective
        self.restricted_design = restricted_design
        self.accuracy = accuracy
        zeros = xp.zeros(restricted_design.n_features)
        self.primal = PrimalSummary(zeros, residual_norm2=restricted_design.y_norm2, penalty_value=0.0, ridge_term=0.0)
        self.residual = restricted_design.y
        self.u: Array = xp.zeros(restricted_design.n_samples)
        self.residual_multiple: float | None = None
        self._upper = objective.primal_value(self.primal)
        self._lower = 0.0
        self._projection_factor = GramCholesky(restricted_design.backend)  # kept between projections

    @property
    def gap(self) -> float:
        """The duality gap, relative to the primal objective."""
        return ObjectiveBounds(self._upper, self._lower).gap

    @property
    def is_accurate(self) -> bool:
        return self.gap <= self.accuracy

    def try_coefficients(self, coefficients: Array, residual: Array) -> None:
        """Keep w and its residual y − Xw, without copying them, unless its objective is worse than the best."""
        primal = self.objective.summarise_primal(coefficients, float(residual @ residual))
        upper = self.objective.primal_value(primal)
        if upper < self._upper * (1 + OBJECTIVE_TIE_TOL):
            # `residual_multiple` ties u to the old residual. It survives only if that very array is handed in again.
            if residual is not self.residual:
                self.residual_multiple = None
            self.primal = primal
            self.residual = residual
            self._upper = upper

    def discount_rounding(self, Xtu: Array, u_norm2: float) -> tuple[Array, float]:
        """Return X'u without any excess over its limits that is only rounding, and what to subtract from y'u for it.

        A group's limit on ‖X_g'u‖ is α times its penalty weight. Moving each Xⱼ'u by eⱼ costs the bound Σ eⱼ·|wⱼ|.
        """
        rounding = math.sqrt(u_norm2) * self.restricted_design.product_rounding
        return self.objective.discount_rounding(Xtu, rounding, self.primal.coefficients)

    def try_dual(self, u: Array, Xtu: Array) -> None:
        """Keep the best feasible multiple of u if it improves the lower bound. `Xtu` is X'u.

        If X'u is not 0 on the unpenalised features, u is first projected: u ← u − X_S·(X_S'X_S)⁻¹·X_S'u, where S has
        those features. That is repeated, because the solve may be inexact and, under w ≥ 0, S may grow.
        """
        design = self.restricted_design
        is_projected: Array | bool = False  # the mask of S
        for _ in range(MAX_PROJECTIONS):
            u_norm2, y_dot_u = design.backend.dots((u, u), (design.y, u))
            discounted_Xtu, cost = self.discount_rounding(Xtu, u_norm2)
            summary = self.objective.summarise_dual(discounted_Xtu, u_norm2, y_dot_u - cost)
            # With a ridge any u gives a bound. `unpenalised_norm2` is the squared violation on the unpenalised
            # features. The `not` ends the loop at a NaN too, which no projection would mend.
            if self.objective.penalty.ridge or not summary.unpenalised_norm2 > 0:
                break
            is_projected = self._features_to_project(Xtu, is_projected)
            # The solver updates `_projection_factor` in place, with the features of high `priority` first.
            solve = gram_solver(
                design,
                is_projected,
                size=int(np.count_nonzero(is_projected)),
                ridge=0.0,
                priority=design.norms,
                factor=self._projection_factor,
            )
            # `solve` reads only the entries of S, and returns zeros elsewhere.
            u = u - design.matvec(solve(Xtu))
            Xtu = design.rmatvec(u)
        # If the loop ran out, `summary` is of an infeasible point. Its bound is then 0, and u is not kept.
        lower, t = self.objective.rescaled_dual_objective(summary)  # the bound at the best multiple t·u
        if lower > self._lower:
            self.u = t * u
            # A projection makes a new array, so this holds only for the best residual itself, unprojected.
            self.residual_multiple = t if u is self.residual else None
            self._lower = lower

    def _features_to_project(self, Xtu: Array, was_projected: Array | bool) -> Array:
        """Return a mask of the unpenalised features on which to make Xⱼ'u = 0.

        Under w ≥ 0 only Xⱼ'u ≤ 0 is required. The mask then has the features that violate that, those whose positive
        coefficient calls for equality, and those of the earlier passes.
        """
        penalty = self.objective.penalty
        is_unpenalised = penalty.broadcast_to_features(penalty.weights == 0)
        if not penalty.positive:
            return is_unpenalised
        return is_unpenalised & ((Xtu > 0) | (self.primal.coefficients > 0) | was_projected)
