"""The search in the Krylov space of g, which solves most problems with a few products.

One set of products gives both the eigenvalue that makes the problem convex and the space in which the core solves it.
A second, shorter run from a random vector then looks for negative curvature that g is blind to.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import eigh

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...backends.blas_threads import blas_threads
from ...linsys.lanczos import BREAKDOWN_TOL, LanczosBasis
from ...operators import SparseOperator
from ...result import Residuals
from .curvature import CURVATURE_ROUNDING, is_definite, lowest_eigenpair
from .factoring import FactorisationCost
from .relaxation import solve_diagonal_trust_region
from .state import Candidate, SearchState, UnevaluatedCandidate

# Beyond this many vectors, or this many numbers, a basis costs more than it saves.
MAX_BASIS, MAX_BASIS_ENTRIES = 500, 2**27
# A sparse product is so cheap that orthogonalising soon outweighs it, which limits the vectors for each entry of a row.
BASIS_PER_ROW_ENTRY = 50
# The space grows by this share between two tests, which bounds both their cost and the products wasted.
GROWTH = 1 / 32
# The space may use this share of the tolerance, and the eigenvector, whose error counts several times over, this one.
ERROR_SHARE, EIGENVECTOR_SHARE = 0.5, 0.05
# The residual's rate of decrease is read from a space of at least this many vectors.
FORECAST_SIZE = 8


def _excess(residual: float, curvature: float, reach: float) -> float:
    """Return how far the objective can fall within `reach` of a point, where H + multiplier·I has this curvature."""
    distance = residual / curvature if curvature * reach > residual else reach
    return distance * (residual - 0.5 * curvature * distance)


def _needed_curvature(residual: float, excess: float, reach: float) -> float:
    """Return the least curvature at which `_excess` is this small."""
    if residual * reach > 2 * excess:
        return 0.5 * residual * (residual / excess)
    return 2 * (residual - excess / reach) / reach


class KrylovSearch:
    """`guess` is its latest estimate of the multiplier, for the search that follows if this one gives up."""

    def __init__(self, state: SearchState, factoring: FactorisationCost) -> None:
        self._state, self._factoring = state, factoring
        self._space = LanczosBasis(state.H)
        self._estimate = np.zeros(0)  # the latest coordinates
        # An estimate rests on a bound for the multiplier, so an earlier one may have a lower objective.
        self._lowest_estimate = self._estimate
        self._lowest_objective = 0.0
        self._errors: list[float] = []  # after each vector, relative to what is needed
        self._H_norm = self.guess = 0.0

    def _spectrum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the Ritz values and vectors, and g in their terms. The first vector of the basis is along g."""
        state = self._state
        with blas_threads(self._space.size**3):
            values, vectors = eigh(self._space.projection)
        state.min_curvature = min(state.min_curvature, float(values[0]))
        self._H_norm = float(np.abs(values).max())
        return values, vectors, state.g_norm * vectors[0]

    def _space_error(self) -> float:
        """The residual in a Krylov space falls as the multiplier grows, so a lower bound on that is enough."""
        state, radius = self._state, self._state.radius
        values, vectors, g_coordinates = self._spectrum()
        self.guess = max(
            0.0, -state.min_curvature, float((np.sqrt(np.cumsum(g_coordinates**2)) / radius - values).max())
        )
        # The same bound on each coordinate keeps cancellation in the sum from dividing by 0.
        shifted = np.maximum(values + self.guess, np.abs(g_coordinates) / radius)
        y = np.divide(-g_coordinates, shifted, out=np.zeros_like(g_coordinates), where=shifted > 0)
        missed = self._space.remainder_norm * float(abs(vectors[-1] @ y))
        y *= radius / max(float(np.linalg.norm(y)), radius)
        self._estimate = vectors @ y
        residual = missed / (state.g_norm + float(np.linalg.norm(values * y)))
        objective = float(y @ (0.5 * values * y + g_coordinates))
        if objective < self._lowest_objective:
            self._lowest_estimate = self._estimate
            self._lowest_objective = objective
        state.record("lanczos", objective, Residuals(0.0, residual, 0.0, 0.0))
        decrease = max(-objective, 0.5 * self.guess * radius * radius) or 1.0
        return max(residual, _excess(missed, self.guess + state.min_curvature, 2 * radius) / decrease)

    def _factoring_is_cheaper(self) -> bool:
        """Compare it with the steps that remain if the error goes on falling as it did in the later half of them."""
        errors, size = self._errors, self._space.size
        if size < FORECAST_SIZE or not self._factoring.is_worth_estimating(size):
            return False
        rate = math.log(errors[size // 2 - 1] / errors[-1]) / (size - size // 2)
        return math.log(errors[-1]) >= rate * self._factoring.equivalent_lanczos_steps(size)

    def _grow(self) -> bool:
        """Build the Krylov space of g, and return whether it holds a stationary point."""
        state, space, order = self._state, self._space, len(self._state.g)
        limit = min(MAX_BASIS, MAX_BASIS_ENTRIES // order)
        if isinstance(state.H.inner, SparseOperator):
            limit = min(limit, BASIS_PER_ROW_ENTRY * (1 + state.H.entries // order))
        while state.g_norm:
            state.check_limits()
            if space.size:
                error = self._space_error() / (ERROR_SHARE * state.settings.tol)
                if error <= 1 or not space.remainder_norm:
                    break
                self._errors += [min([error, *self._errors[-1:]])] * (space.size - len(self._errors))
                if space.size >= limit or self._factoring_is_cheaper():
                    return False
            for _ in range(1 + int(GROWTH * space.size)):
                space.append(space.remainder if space.size else state.g)
                if not space.remainder_norm:
                    break
        return True

    def _point_at(self, estimate: np.ndarray) -> UnevaluatedCandidate:
        x = self._space.from_coordinates(np.pad(estimate, (0, self._space.size - len(estimate))))
        return UnevaluatedCandidate(x, UNIT_ROUNDOFF * self._H_norm * float(estimate @ estimate))

    def lowest_point(self) -> UnevaluatedCandidate | None:
        """Return the estimate that had the lowest objective, if any was below 0."""
        return self._point_at(self._lowest_estimate) if len(self._lowest_estimate) else None

    def best_in_space(self) -> tuple[Candidate, float]:
        """Return the latest point of the space, with no bound on its excess, and the norm of its residual."""
        if not len(self._estimate):
            return self._state.best, self._state.g_norm
        return self._state.evaluate(self._point_at(self._estimate))

    def _solve_in_space(self) -> tuple[Candidate, float]:
        state = self._state
        values, vectors, g_coordinates = self._spectrum()
        values[np.abs(values) < CURVATURE_ROUNDING * self._H_norm] = 0.0
        state.min_curvature = float(values[0])
        settings, stats = state.settings, state.stats
        self._estimate = vectors @ solve_diagonal_trust_region(
            state.backend, values, g_coordinates, state.radius, settings, stats
        )
        answer, residual = self.best_in_space()
        self.guess = answer.multiplier
        return answer, residual

    def _update_best(self, answer: Candidate, residual: float, lowest: float) -> None:
        """Offer a point with the bound that holds if H has no eigenvalue below `lowest`."""
        excess = _excess(residual, answer.multiplier + lowest, 2 * self._state.radius) + answer.rounding
        if answer.objective < 0:
            self._state.update_best(answer._replace(suboptimality=excess / -answer.objective + answer.residuals.gap))
        elif not excess:
            self._state.update_best(answer._replace(suboptimality=0.0))

    def run(self) -> None:
        """Offer what is found. It is optimal unless the space grew too dear or rounding spoilt it."""
        state, space, radius = self._state, self._space, self._state.radius
        tol, order, decrease = state.settings.tol, len(state.g), 0.0
        if not self._grow():
            return state.update_best(self.best_in_space()[0])
        steps = self._factoring.lanczos_step_budget
        if space.size:
            answer, residual = self._solve_in_space()
            state.update_best(answer)
            decrease = -answer.objective
            if not (decrease > 0 and answer.rounding < ERROR_SHARE * tol * decrease):
                return None
            needed = _needed_curvature(residual, ERROR_SHARE * tol * decrease, 2 * radius)
            shift = answer.multiplier - needed - CURVATURE_ROUNDING * self._H_norm
            if shift + state.min_curvature > 0 and is_definite(state.H, shift, space, steps(), state.stats):
                return self._update_best(answer, residual, needed - answer.multiplier)
        state.check_limits()
        share = EIGENVECTOR_SHARE * tol
        lowest, error = lowest_eigenpair(state.H, share, share * decrease / radius / radius, steps(), state.stats)
        state.min_curvature, self.guess = min(state.min_curvature, lowest.value), max(self.guess, -lowest.value)
        if math.isinf(error) or not self._grow():
            return None
        new = space.orthogonal_part(lowest.vector)
        if space.size < order and state.norm(new) > BREAKDOWN_TOL:
            space.append(new)
        return self._update_best(*self._solve_in_space(), lowest.value - error)
