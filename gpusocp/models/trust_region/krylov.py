"""The trust region's first search, in the Krylov space of g, which solves most problems with a few products by H.

The problem is to minimise f(x) = ½x'Hx + g'x over ‖x‖ ≤ Δ, with a symmetric H (n, n). A point x with multiplier λ has
the residual r = (H + λI)x + g. It is a global minimiser if r = 0, λ(Δ − ‖x‖) = 0 and H + λI is positive semidefinite.

1. Lanczos builds an orthonormal basis Q (k, n) of span{g, Hg, H²g, …}, with the projection T = QHQ' and the remainder:
   the part of the last product that is orthogonal to Q, whose norm is β. The eigenvalues θ₀ ≤ θ₁ ≤ … of T are the Ritz
   values. The space grows until a cheap estimate of its solution has a small enough residual.
2. The conic solver solves the problem projected on that space. The least Ritz value is what makes it convex.
3. A second, shorter Lanczos run from a random vector tests whether H + λI is semidefinite, since the Krylov space of g
   misses any eigenvector that is orthogonal to g. If the test fails, the lowest eigenvector of H is computed and joins
   the space, and step 2 is repeated.

Points go to the shared `SearchState`, which keeps the best. A point's `suboptimality` is a bound on
(f(x) − min f)/|min f|. If this search does not bring that and the residuals below `tol`, `MultiplierSearch` takes over.
A point's `rounding` estimates the absolute rounding error in f(x). The state's `min_curvature` is the least v'Hv/v'v
seen so far, and so an upper bound on the least eigenvalue of H. Eigenvalues are uncertain by CURVATURE_ROUNDING·‖H‖.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...backends import HostArray
from ...backends.blas_threads import blas_threads
from ...linsys.lanczos import BREAKDOWN_TOL, LanczosBasis
from ...operators import SparseOperator
from ...result import Residuals
from .curvature import CURVATURE_ROUNDING, is_definite, lowest_eigenpair
from .factoring import FactorisationCost
from .relaxation import solve_diagonal_trust_region
from .state import Candidate, SearchState, UnevaluatedCandidate

# Beyond this many vectors, or this many entries in all, a basis costs more than it saves.
MAX_BASIS = 500
MAX_BASIS_ENTRIES = 2**27
# A sparse product is so cheap that orthogonalising soon outweighs it. So the basis is also limited to this many vectors
# for each entry in an average row of H.
BASIS_PER_ROW_ENTRY = 50
# The space grows by this fraction between two error estimates, which bounds both their cost and the products wasted.
GROWTH_FRACTION = 1 / 32
# The error that is due to the limited size of the space may be this fraction of the tolerance.
SPACE_TOL_FRACTION = 0.5
# The fraction for the lowest eigenvector is smaller, because its error enters the bound several times over.
EIGENVECTOR_TOL_FRACTION = 0.05
# The error's rate of decrease is extrapolated only from a space of at least this many vectors.
MIN_FORECAST_SIZE = 8


def _max_decrease(residual_norm: float, curvature: float, diameter: float) -> float:
    """Return the maximum of t·‖r‖ − ½·curvature·t² over 0 ≤ t ≤ diameter.

    If no eigenvalue of H + λI is below `curvature`, this bounds how far the Lagrangian f + ½λ‖·‖² can fall from a point
    with residual r, over a ball of this diameter.
    """
    distance = residual_norm / curvature if curvature * diameter > residual_norm else diameter
    return distance * (residual_norm - 0.5 * curvature * distance)


def _needed_curvature(residual_norm: float, allowed_decrease: float, diameter: float) -> float:
    """Return the curvature, possibly negative, at which `_max_decrease` equals `allowed_decrease`."""
    if residual_norm * diameter > 2 * allowed_decrease:
        return 0.5 * residual_norm * (residual_norm / allowed_decrease)  # the maximum is at t < diameter
    return 2 * (residual_norm - allowed_decrease / diameter) / diameter


class _RitzDecomposition(NamedTuple):
    """T = S·diag(θ)·S', and the linear term of the problem in the basis of Ritz vectors."""

    values: HostArray  # θ (k,), ascending
    vectors: HostArray  # S (k, k), with an eigenvector in each column
    g: HostArray  # γ = S'Qg (k,)


class KrylovSearch:
    """One search, which `run` carries out.

    `multiplier_estimate` is its latest estimate of λ, from which the next search starts if this one gives up.
    """

    def __init__(self, state: SearchState, factorisation_cost: FactorisationCost) -> None:
        """Start with an empty space. `factorisation_cost` tells when the search by factorisations would be cheaper."""
        self._state = state
        self._factorisation_cost = factorisation_cost
        self._space = LanczosBasis(state.H)
        self.multiplier_estimate = 0.0
        self._H_norm = 0.0  # the largest |θᵢ|, which estimates ‖H‖
        self._latest_coordinates = np.zeros(0)  # of the latest point, in the basis Q
        # An estimated point uses only a lower bound on λ, so an earlier one can have a lower objective than the latest.
        self._lowest_coordinates = self._latest_coordinates
        self._lowest_objective = 0.0
        # Entry j is the least error seen with up to j + 1 vectors, as a multiple of the error that is allowed.
        self._error_history: list[float] = []

    def run(self) -> None:
        """Carry out the three steps of the module's docstring, and give the points found to the state.

        The problem is then solved, unless the space became too expensive or rounding spoilt the bound.
        """
        state = self._state
        if not self._grow_space():
            candidate, _ = self.latest_candidate()
            state.update_best(candidate)
            return
        decrease = 0.0  # f(0) − f(x)
        if self._space.size:  # the space is empty if g = 0
            candidate, residual_norm = self._solve_in_space()
            state.update_best(candidate)
            decrease = -candidate.objective
            is_above_rounding = decrease > 0 and candidate.rounding < SPACE_TOL_FRACTION * state.settings.tol * decrease
            if not is_above_rounding:
                return  # no bound from this space could reach `tol`, so the next search must take over
            if self._prove_by_definiteness(candidate, residual_norm):
                return
        self._solve_with_lowest_eigenvector(decrease)

    def lowest_point(self) -> UnevaluatedCandidate | None:
        """Return the estimated point that had the lowest objective, or None if none was below 0."""
        if not len(self._lowest_coordinates):
            return None
        return self._point_at(self._lowest_coordinates)

    def latest_candidate(self) -> tuple[Candidate, float]:
        """Return the latest point, which has no bound on its suboptimality, and ‖r‖. This costs one product with H.

        The state's `evaluate` computes f(x), the residuals, and the λ ≥ max(0, −`min_curvature`) that suits x.
        """
        if not len(self._latest_coordinates):
            return self._state.best, self._state.g_norm  # `best` is still x = 0, where r = g
        return self._state.evaluate(self._point_at(self._latest_coordinates))

    def _point_at(self, coordinates: HostArray) -> UnevaluatedCandidate:
        """Return x = Q'·coordinates, with u‖H‖‖x‖² as the rounding error of f(x), where u is the unit roundoff."""
        # The space may have grown since the coordinates were computed.
        padded = np.pad(coordinates, (0, self._space.size - len(coordinates)))
        rounding = UNIT_ROUNDOFF * self._H_norm * float(coordinates @ coordinates)
        return UnevaluatedCandidate(self._space.from_coordinates(padded), rounding)

    def _ritz_decomposition(self) -> _RitzDecomposition:
        """Diagonalise T, and update the estimates of ‖H‖ and of the least eigenvalue of H (`min_curvature`)."""
        state = self._state
        with blas_threads(self._space.size**3):  # allows threads if this many operations pay for them
            values, vectors = eigh(self._space.projection)
        state.min_curvature = min(state.min_curvature, float(values[0]))
        self._H_norm = float(np.abs(values).max())
        # The first vector of Q is g/‖g‖, so Qg = ‖g‖·(1, 0, …, 0).
        return _RitzDecomposition(values, vectors, state.g_norm * vectors[0])

    def _grow_space(self) -> bool:
        """Extend the Krylov space until it holds an accurate enough stationary point, and then return True.

        Return False instead if the basis reaches its limit, or if factoring H + λI would be cheaper than going on.
        """
        state = self._state
        space = self._space
        if not state.g_norm:
            return True  # x = 0 is stationary
        max_size = self._max_basis_size()
        while True:
            state.check_limits()  # raises at a limit or an interruption
            if space.size:
                error = self._estimate_solution() / (SPACE_TOL_FRACTION * state.settings.tol)
                # Without a remainder the space is invariant under H, and cannot grow.
                if error <= 1 or not space.remainder_norm:
                    return True
                self._record_error(error)
                if space.size >= max_size or self._is_factoring_cheaper():
                    return False
            for _ in range(1 + int(GROWTH_FRACTION * space.size)):
                # `append` normalises the vector, multiplies it by H, and updates T and the remainder.
                space.append(space.remainder if space.size else state.g)
                if not space.remainder_norm:
                    break

    def _max_basis_size(self) -> int:
        """Return the limit on the number of vectors. `H.inner` is H as given, which stores `H.entries` numbers."""
        H = self._state.H
        order = H.shape[0]
        max_size = min(MAX_BASIS, MAX_BASIS_ENTRIES // order)
        if isinstance(H.inner, SparseOperator):
            return min(max_size, BASIS_PER_ROW_ENTRY * (1 + H.entries // order))
        return max_size

    def _record_error(self, error: float) -> None:
        """Extend `_error_history` to one entry for each vector of the basis, with the least error so far."""
        history = self._error_history
        least_error = min(error, history[-1]) if history else error
        history.extend([least_error] * (self._space.size - len(history)))

    def _is_factoring_cheaper(self) -> bool:
        """Whether the Lanczos steps that remain would cost more than a whole search by factorisations.

        The forecast is that the error goes on falling at the geometric rate of the later half of the steps so far,
        until it reaches the allowed error, which is 1 in `_error_history`. That takes log(error)/rate more steps.
        """
        errors = self._error_history
        size = self._space.size
        # For a sparse H the cost of factoring is expensive to estimate, so that waits until the search has run long.
        if size < MIN_FORECAST_SIZE or not self._factorisation_cost.is_worth_estimating(size):
            return False
        rate = math.log(errors[size // 2 - 1] / errors[-1]) / (size - size // 2)
        # This is log(error)/rate ≥ the equivalent steps, multiplied out because the rate is 0 if the error stalls. A
        # stall then gives True, unless H cannot be factored: the steps are then inf, and 0·inf is NaN.
        return math.log(errors[-1]) >= rate * self._factorisation_cost.equivalent_lanczos_steps(size)

    def _estimate_solution(self) -> float:
        """Estimate the solution in the current space without the conic solver, record it, and return its error.

        In the basis of Ritz vectors the solution is yᵢ = −γᵢ/(θᵢ + λ). Its residual in the whole space is β times its
        coordinate along the last vector of Q. That residual falls as λ grows, so a lower bound on λ gives a safe
        estimate. The error is the larger of the relative residual and the relative bound on the objective's error.
        """
        state = self._state
        radius = state.radius
        ritz = self._ritz_decomposition()
        # Since ‖y‖ ≤ Δ and the θᵢ ascend, λ ≥ ‖(γ₀, …, γⱼ)‖/Δ − θⱼ for every j.
        bounds = np.sqrt(np.cumsum(ritz.g**2)) / radius - ritz.values
        multiplier = max(0.0, -state.min_curvature, float(bounds.max()))
        self.multiplier_estimate = multiplier
        # θᵢ + λ ≥ |γᵢ|/Δ holds in exact arithmetic. Imposing it keeps cancellation from causing a division by 0.
        shifted_values = np.maximum(ritz.values + multiplier, np.abs(ritz.g) / radius)
        y = np.divide(-ritz.g, shifted_values, out=np.zeros_like(ritz.g), where=shifted_values > 0)
        # The formula holds only for the stationary y, so it comes before y is drawn back into the ball.
        residual_norm = self._space.remainder_norm * float(abs(ritz.vectors[-1] @ y))

        y *= radius / max(float(np.linalg.norm(y)), radius)  # with too small a λ, y can lie outside the ball
        self._latest_coordinates = ritz.vectors @ y
        relative_residual = residual_norm / (state.g_norm + float(np.linalg.norm(ritz.values * y)))
        objective = float(y @ (0.5 * ritz.values * y + ritz.g))
        if objective < self._lowest_objective:
            self._lowest_coordinates = self._latest_coordinates
            self._lowest_objective = objective
        state.record("lanczos", objective, Residuals(primal=0.0, dual=relative_residual, complementarity=0.0, gap=0.0))

        # Both terms are lower bounds on |min f|, which equals ½x'(H + λI)x + ½λΔ² at the solution. If both are 0, the
        # error is left absolute.
        decrease = max(-objective, 0.5 * multiplier * radius * radius) or 1.0
        objective_error = _max_decrease(residual_norm, multiplier + state.min_curvature, diameter=2 * radius)
        return max(relative_residual, objective_error / decrease)

    def _solve_in_space(self) -> tuple[Candidate, float]:
        """Solve the problem projected on the current space with the conic solver. Return the point and ‖r‖."""
        state = self._state
        ritz = self._ritz_decomposition()
        # A Ritz value within rounding of 0 counts as 0, so that a singular semidefinite H is not taken as indefinite.
        ritz.values[np.abs(ritz.values) < CURVATURE_ROUNDING * self._H_norm] = 0.0
        state.min_curvature = float(ritz.values[0])  # replaced, so that a value that was only rounding is forgotten
        y = solve_diagonal_trust_region(state.backend, ritz.values, ritz.g, state.radius, state.settings, state.stats)
        self._latest_coordinates = ritz.vectors @ y
        candidate, residual_norm = self.latest_candidate()
        self.multiplier_estimate = candidate.multiplier
        return candidate, residual_norm

    def _prove_by_definiteness(self, candidate: Candidate, residual_norm: float) -> bool:
        """Try to show that H + λI has enough curvature for `candidate` to be optimal, and return whether it has.

        `residual_norm` is the candidate's ‖r‖. On success the candidate goes to the state again, now with its bound.
        """
        state = self._state
        decrease = -candidate.objective
        allowed_error = SPACE_TOL_FRACTION * state.settings.tol * decrease
        curvature = _needed_curvature(residual_norm, allowed_error, diameter=2 * state.radius)
        # If H + shift·I is definite, every eigenvalue of H + λI exceeds that curvature by more than rounding.
        shift = candidate.multiplier - curvature - CURVATURE_ROUNDING * self._H_norm
        # The randomised test covers the rest of the space, and requires definiteness on the Krylov space itself.
        # Its True is wrong with a chance of about `curvature.MISS_PROBABILITY`, and its False proves nothing.
        is_definite_on_space = shift + state.min_curvature > 0
        step_numbers = self._factorisation_cost.lanczos_step_budget()  # 1, 2, … until factoring would be as cheap
        if is_definite_on_space and is_definite(state.H, shift, self._space, step_numbers, state.stats):
            self._update_best_with_bound(candidate, residual_norm, eigenvalue_bound=curvature - candidate.multiplier)
            return True
        return False

    def _solve_with_lowest_eigenvector(self, decrease: float) -> None:
        """Compute the lowest eigenpair of H, add its vector to the space, and solve there again.

        This covers the hard case, in which g is orthogonal to that vector. `decrease` is −f at the best point so far.
        No point is produced if Lanczos runs out of steps, or the space cannot grow as far as the new λ requires.
        """
        state = self._state
        space = self._space
        state.check_limits()
        tolerance = EIGENVECTOR_TOL_FRACTION * state.settings.tol
        # The error is a bound on that of `lowest.value`, and is infinite if the steps ran out.
        lowest, eigenvalue_error = lowest_eigenpair(
            state.H,
            relative_tol=tolerance,
            # An error ε in the eigenvalue changes the objective by about εΔ². Δ² itself could overflow.
            absolute_tol=tolerance * decrease / state.radius / state.radius,
            step_numbers=self._factorisation_cost.lanczos_step_budget(),
            stats=state.stats,
        )
        state.min_curvature = min(state.min_curvature, lowest.value)
        self.multiplier_estimate = max(self.multiplier_estimate, -lowest.value)
        # A lower eigenvalue changes the error estimate, so the Krylov space may have to grow further.
        if math.isinf(eigenvalue_error) or not self._grow_space():
            return
        # The eigenvector has the norm 1, so a part below BREAKDOWN_TOL is rounding: the space holds it already.
        new_direction = space.orthogonal_part(lowest.vector)
        # A space of n vectors is the whole space, and can take no more.
        if space.size < len(state.g) and state.norm(new_direction) > BREAKDOWN_TOL:
            space.append(new_direction)
        candidate, residual_norm = self._solve_in_space()
        self._update_best_with_bound(candidate, residual_norm, eigenvalue_bound=lowest.value - eigenvalue_error)

    def _update_best_with_bound(self, candidate: Candidate, residual_norm: float, eigenvalue_bound: float) -> None:
        """Give the state a candidate, with the suboptimality that holds if no eigenvalue of H is below this bound.

        f(x) − min f is at most the possible decrease of the Lagrangian, plus the rounding in f(x), plus the
        complementarity term ½λ(Δ² − ‖x‖²). The candidate's `gap` residual is that last term, divided by |f(x)|.
        With f(x) ≥ 0 and a nonzero error there is no relative bound, and the candidate is dropped.
        """
        state = self._state
        curvature = candidate.multiplier + eigenvalue_bound
        objective_error = _max_decrease(residual_norm, curvature, diameter=2 * state.radius) + candidate.rounding
        if candidate.objective < 0:
            suboptimality = objective_error / -candidate.objective + candidate.residuals.gap
            state.update_best(candidate._replace(suboptimality=suboptimality))
        elif not objective_error:
            # The minimum is 0, as it is for g = 0 and a semidefinite H.
            state.update_best(candidate._replace(suboptimality=0.0))
