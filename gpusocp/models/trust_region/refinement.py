"""Refining a point of the trust-region subproblem with solves by H + shift·I, and bounding its objective's error.

The problem is to minimise f(x) = ½x'Hx + g'x over ‖x‖ ≤ Δ, with a symmetric H (n, n). `MultiplierSearch` tries a
sequence of shifts. For each one at which M = H + shift·I is positive definite, it calls `Refinement.refine` with a
point and a function that applies M⁻¹. If a point x has the multiplier λ and the residual r = (H + λI)x + g, then

    f(x) − min f  ≤  ½r'M⁻¹r  +  2Δ²·max(shift − λ, 0)  +  ½λ(Δ² − ‖x‖²).

The second term pays for using M in place of H + λI, over a ball of diameter 2Δ. A point's `suboptimality` is this bound
plus the rounding in f(x), divided by a lower bound on |min f|. Points go to the shared `SearchState`, which keeps the
best. All vectors have shape (n,).

Rounding is estimated from the unit roundoff u and the variable scales d, which are |diag(H)| or an estimate of it. The
magnitude Σdᵢxᵢ² is the size of the summands of x'Hx. It can be far above their sum, and the rounding error of f(x) is
about u times it. A solve is exact for an M whose diagonal is off by `system.rounding`·d.

`evaluate_candidate` gives a point its f(x), its λ and its relative residuals. λ is 0 inside the ball, and minimises ‖r‖
over λ ≥ 0 on the boundary. The residual `dual` is ‖r‖/(‖g‖ + ‖Hx‖), and `gap` is the bound's third term over |f(x)|. A
candidate's own `rounding` is the estimated absolute error in f(x).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...backends import Array, Solve
from .shifted import ShiftedSystem
from .state import Candidate, SearchState, evaluate_candidate

# The second term of the bound, for a shift above the multiplier, is negligible up to this fraction of the tolerance.
MARGIN_TOL_FRACTION = 0.1
# The least margin, for radii so large that float64 cannot hold their squares.
MIN_MARGIN = 1e-300
# Refinement aims at this fraction of the tolerance.
REFINEMENT_TOL_FRACTION = 1e-2
# It goes on only while each step leaves less than this fraction of the error.
MAX_ERROR_RATIO = 0.3
# A step is small below this fraction of x. A product with it then has only that fraction of the rounding of Hx.
SMALL_STEP = 1e-3


class _Evaluation(NamedTuple):
    candidate: Candidate  # the point with its objective, multiplier and relative residuals
    residual: Array  # r
    dual_rounding: float  # how much of the relative dual residual ‖r‖/(‖g‖ + ‖Hx‖) may be rounding


def to_boundary(state: SearchState, x: Array) -> Array:
    """Return x scaled to the norm Δ."""
    return x * (state.radius / state.norm(x))


class Refinement:
    """Refines the points of one search, and keeps what carries over from one shift to the next."""

    def __init__(self, state: SearchState, system: ShiftedSystem, random_direction: Array) -> None:
        """Find a first lower bound on |min f|. `random_direction` is needed for that only if g = 0.

        `system` is the search's way of solving with M. Here it supplies d, its rounding and precise products with H.
        """
        self._state = state
        self._system = system
        self._dots = state.backend.dots
        self._last_precise_product: tuple[Array, Array] | None = None  # the pair (x, Hx)
        # A positive lower bound on |min f|, which rises as better points are found.
        self._decrease = (
            self._decrease_along_gradient() if state.g_norm else self._negligible_decrease(random_direction)
        )

    def _decrease_along_gradient(self) -> float:
        """Return a lower bound on |min f|, from the Cauchy point or from the best point so far, whichever is better.

        With the curvature c = g'Hg/‖g‖², the best step along −g has the length t = ‖g‖/c, or Δ if that is less or
        c ≤ 0. It lowers f by at least ½‖g‖t.
        """
        state = self._state
        direction = state.g / state.g_norm
        (curvature,) = self._dots((direction, state.H.times(direction)))
        curvature += self._system.rounding * self._magnitude(direction)  # so that rounding cannot overstate the bound
        length = state.g_norm / curvature if curvature * state.radius > state.g_norm else state.radius
        return max(0.5 * state.g_norm * length, -state.best.objective - state.best.rounding)

    def _negligible_decrease(self, random_direction: Array) -> float:
        """Return a decrease too small to matter, to stand for |min f| when g = 0 and the minimum may be 0 itself.

        It is (uΔ)² times the smallest nonzero entry of |Hv| for a random v, which estimates the smallest row of H.
        """
        state = self._state
        row_sizes = np.abs(state.backend.to_host(state.H.times(random_direction)))
        # If H is 0 as well, every point is optimal, and any positive number serves.
        smallest_row = float(row_sizes[row_sizes > 0].min()) if row_sizes.any() else 1.0
        return (UNIT_ROUNDOFF * state.radius) ** 2 * smallest_row

    @property
    def shift_margin(self) -> float:
        """A change of shift too small to matter: 2Δ² times it is MARGIN_TOL_FRACTION of the allowed error in f."""
        state = self._state
        allowed_error = MARGIN_TOL_FRACTION * state.settings.tol * self._decrease
        return max(0.5 * allowed_error / state.radius / state.radius, MIN_MARGIN)

    def refine(self, x: Array, shift: float, solve: Solve) -> bool:
        """Improve x by Newton steps with M in place of H + λI, and give each point to the state with its bound.

        `solve` applies M⁻¹. While λ > 0 the steps follow the boundary. They end when the error is small enough, or no
        longer falls quickly. Return whether the last point is then optimal to within `tol` or to within rounding, so
        that no other shift could do better. True ends the search, and False lets it try another shift.
        """
        state = self._state
        tol = state.settings.tol
        last_error = math.inf
        # M⁻¹x is computed once, because x changes little. It only steers the steps, and does not enter any bound.
        normal = None
        while True:
            candidate, residual, dual_rounding = self._evaluate(x, shift)
            step = solve(residual)

            # These are the three terms of the module's bound and the rounding, each relative to |min f|. The second is
            # 2Δ²(shift − λ)/decrease, written with `shift_margin` because Δ² can overflow.
            # M is definite, so only rounding can make r'M⁻¹r negative, and `abs` counts that as error.
            residual_term = 0.5 * abs(self._dots((residual, step))[0]) / self._decrease
            shift_term = MARGIN_TOL_FRACTION * tol * max(0.0, shift - candidate.multiplier) / self.shift_margin
            bound = residual_term + shift_term + candidate.residuals.gap
            rounding_term = candidate.rounding / self._decrease
            state.update_best(candidate._replace(suboptimality=bound + rounding_term))

            error = max(candidate.residuals.dual, residual_term)
            # Written with `not`, the test also ends the loop at a NaN.
            if not REFINEMENT_TOL_FRACTION * tol < error < MAX_ERROR_RATIO * last_error:
                return bound < tol + rounding_term and candidate.residuals.dual < max(dual_rounding, tol)
            last_error = error

            if candidate.multiplier:
                # Allowing λ to change adds a multiple of M⁻¹x to the step. It is chosen to make the step tangent.
                if normal is None:
                    normal = solve(x)
                x_dot_step, x_dot_normal = self._dots((x, step), (x, normal))
                step = step - (x_dot_step / x_dot_normal) * normal
            x = x - step
            if candidate.multiplier or state.norm(x) > state.radius:
                x = to_boundary(state, x)

    def _magnitude(self, x: Array) -> float:
        """Return Σdᵢxᵢ², the size of the summands of x'Hx."""
        return self._dots((x, self._system.variable_scales * x))[0]

    def _evaluate(self, x: Array, shift: float) -> _Evaluation:
        """Evaluate x, and raise the lower bound on |min f| if x improves on it.

        A plain product Hx is replaced by a precise one if its rounding matters at this tolerance, and x is so near to a
        solution that the rounding could hide what remains of the residual. `shift` is passed on for that product.
        """
        state = self._state
        system = self._system
        tol = state.settings.tol
        Hx = state.H.times(x)
        magnitude = self._magnitude(x)
        plain = evaluate_candidate(state.H, state.g, state.radius, x, Hx)
        candidate = plain._replace(rounding=UNIT_ROUNDOFF * magnitude)
        # Since |Hᵢⱼ| is at most about √(dᵢdⱼ), the rounding error of Hx has a norm of about u·√magnitude·√Σdᵢ.
        Hx_rounding = UNIT_ROUNDOFF * math.sqrt(magnitude) * math.sqrt(float(system.variable_scales.sum()))
        dual_rounding = Hx_rounding / (state.g_norm + state.norm(Hx) or 1.0)

        target = REFINEMENT_TOL_FRACTION * tol
        rounding_matters = dual_rounding > target or candidate.rounding > target * abs(candidate.objective)
        # A solve leaves more rounding than a product, by the ratio of the factorisation's relative error to u.
        is_near_solution = plain.residuals.dual < tol + dual_rounding * system.rounding / UNIT_ROUNDOFF
        precise_Hx = self._precise_product(x, shift) if rounding_matters and is_near_solution else None
        if precise_Hx is not None:
            Hx = precise_Hx
            precise = evaluate_candidate(state.H, state.g, state.radius, x, Hx)
            # The user will check the result with a plain product, so the residual must pass with both.
            residuals = precise.residuals._replace(dual=max(precise.residuals.dual, plain.residuals.dual))
            candidate = precise._replace(residuals=residuals, rounding=SMALL_STEP * UNIT_ROUNDOFF * magnitude)

        # The rounding of a plain product is allowed for even after a precise one, which can only lower the bound.
        self._decrease = max(self._decrease, -candidate.objective - UNIT_ROUNDOFF * magnitude)
        return _Evaluation(candidate, Hx + candidate.multiplier * x + state.g, dual_rounding)

    def _precise_product(self, x: Array, shift: float) -> Array | None:
        """Return Hx with at most SMALL_STEP times the usual rounding, or None if the entries of H are not at hand.

        A precise product is expensive. So near the point x₀ of the last one, this returns Hx₀ + H(x − x₀) instead.
        M must be definite at `shift`, because the product relies on the bound |Hᵢⱼ| ≤ √((dᵢ + shift)(dⱼ + shift)).
        """
        if self._last_precise_product is not None:
            x0, Hx0 = self._last_precise_product
            if self._magnitude(x - x0) < SMALL_STEP**2 * self._magnitude(x):
                return Hx0 + self._state.H.times(x - x0)
        Hx = self._system.precise_product(x, shift)
        self._last_precise_product = None if Hx is None else (x, Hx)
        return Hx
