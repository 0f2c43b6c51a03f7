"""The search for the multiplier by solves with H + shift·I, after Moré and Sorensen, where products are not enough.

The multiplier is the least shift at which that matrix is definite and x = −(H + shift·I)⁻¹g is in the ball. Newton's
method on 1/‖x‖ seeks it inside a bracket, and near it the same factorisation refines x and bounds its objective.
"""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.subproblem import UNIT_ROUNDOFF
from ...backends import Array, Solve
from ...linsys.lanczos import LanczosBasis, random_vector
from ...operators import ImplicitOperator, Operator
from .curvature import CURVATURE_ROUNDING
from .shifted import ShiftedSystem
from .state import Candidate, SearchState, evaluate_candidate

# A shift may lie so far above the multiplier that this costs the objective's bound this share of the tolerance.
MARGIN_SHARE = 0.1
# Refinement goes on to this share of the tolerance, as long as each step leaves at most this share of the error.
REFINED_SHARE, REFINEMENT_GAIN = 1e-2, 0.3
# Lanczos steps on the inverse at each shift. They go on from the last shift's vector, and speed up near the eigenvalue.
INVERSE_STEPS = 5
# A shift that is too small grows by this factor, which is squared at each further failure, up to the second.
FIRST_GROWTH, MAX_GROWTH = 1.2, 1e8
# A step down stops short by this share of its length, since the solves behind it are not exact.
SHORTFALL = 1e-6
# The product with a step that is this share of x has that share of the rounding.
SMALL_STEP = 1e-3
# Halving alone would close any bracket in fewer shifts than this.
MAX_SHIFTS = 100
# The least positive shift, for radii whose square float64 cannot hold.
LEAST_SHIFT = 1e-300


class _Inverse(ImplicitOperator):
    def __init__(self, H: Operator, solve: Solve) -> None:
        super().__init__(H.backend, H.shape, H.entries)
        self._solve = solve

    def matvec(self, x: Array, out: Array) -> None:
        out[...] = self._solve(x)


class MultiplierSearch:
    def __init__(self, state: SearchState, system: ShiftedSystem) -> None:
        self._state, self._system, self._dots = state, system, state.backend.dots
        self._low, self._high = 0.0, math.inf
        self._softest = random_vector(state.backend, len(state.g))
        self._decrease = self._first_decrease()  # the minimum is at least this far below 0
        self._anchor: tuple[Array, Array] | None = None  # a point and its precise image
        self._is_rounded = False  # whether the search ended because only rounding is left
        state.min_curvature = math.inf  # that of a Krylov space can be all rounding

    def _first_decrease(self) -> float:
        """Return that of the best point so far or the best along −g. For g = 0, return one too small to matter."""
        state, radius = self._state, self._state.radius
        if not state.g_norm:
            rows = np.abs(state.backend.to_host(state.H.times(self._softest)))
            return (UNIT_ROUNDOFF * radius) ** 2 * (float(rows[rows > 0].min()) if rows.any() else 1.0)
        unit = state.g / state.g_norm
        curvature = self._dots((unit, state.H.times(unit)))[0] + self._system.rounding * self._terms(unit)
        length = state.g_norm / curvature if curvature * radius > state.g_norm else radius
        return max(0.5 * state.g_norm * length, -state.best.objective - state.best.rounding)

    @property
    def _margin(self) -> float:
        """A change of shift that is too small to matter."""
        state = self._state
        allowed = MARGIN_SHARE * state.settings.tol * self._decrease
        return max(0.5 * allowed / state.radius / state.radius, LEAST_SHIFT)

    def _terms(self, x: Array) -> float:
        """The size of the terms of x'Hx, which can be far above their sum."""
        return self._dots((x, self._system.variable_scales * x))[0]

    def _precise_product(self, x: Array, shift: float) -> Array | None:
        """A precise product is dear, and after a small step a plain product with the step can update the last."""
        if self._anchor is not None:
            point, image = self._anchor
            if self._terms(x - point) < SMALL_STEP**2 * self._terms(x):
                return image + self._state.H.times(x - point)
        image = self._system.precise_product(x, shift)
        self._anchor = None if image is None else (x, image)
        return image

    def _measure(self, x: Array, shift: float) -> tuple[Candidate, Array, float]:
        """Return the answer, (H + multiplier·I)x + g, and how much of the dual residual may be rounding."""
        state, system = self._state, self._system
        image, terms = state.H.times(x), self._terms(x)
        plain = evaluate_candidate(state.H, state.g, state.radius, x, image)
        size = state.g_norm + state.norm(image) or 1.0
        noise = UNIT_ROUNDOFF * math.sqrt(terms) * math.sqrt(float(system.variable_scales.sum())) / size
        answer = plain._replace(rounding=UNIT_ROUNDOFF * terms)
        tol = REFINED_SHARE * state.settings.tol
        matters = noise > tol or answer.rounding > tol * abs(answer.objective)
        is_near = plain.residuals.dual < state.settings.tol + noise * system.rounding / UNIT_ROUNDOFF
        if matters and is_near and (precise := self._precise_product(x, shift)) is not None:
            image, answer = precise, evaluate_candidate(state.H, state.g, state.radius, x, precise)
            # The caller will check with a plain product, so the residual must pass both ways.
            dual = max(answer.residuals.dual, plain.residuals.dual)
            residuals = answer.residuals._replace(dual=dual)
            answer = answer._replace(residuals=residuals, rounding=SMALL_STEP * UNIT_ROUNDOFF * terms)
        self._decrease = max(self._decrease, -answer.objective - UNIT_ROUNDOFF * terms)
        return answer, image + answer.multiplier * x + state.g, noise

    def _on_boundary(self, x: Array) -> Array:
        return x * (self._state.radius / self._state.norm(x))

    def _refine(self, x: Array, shift: float, solve: Solve) -> None:
        """Take Newton steps on x, along the boundary if it binds, with this shift's matrix. Offer each point.

        With M that matrix and r the residual, no point of the ball is lower than x by more than ½r'M⁻¹r, plus
        2·radius² for each unit by which the shift exceeds the multiplier, plus the multiplier's gap.
        """
        state, tol, radius = self._state, self._state.settings.tol, self._state.radius
        last, normal = math.inf, None
        while True:
            answer, residual, noise = self._measure(x, shift)
            step = solve(residual)
            energy = 0.5 * abs(self._dots((residual, step))[0]) / self._decrease
            overshoot = MARGIN_SHARE * tol * max(0.0, shift - answer.multiplier) / self._margin
            excess = energy + overshoot + answer.residuals.gap
            state.update_best(answer._replace(suboptimality=excess + answer.rounding / self._decrease))
            error = max(answer.residuals.dual, energy)
            if not REFINED_SHARE * tol < error < REFINEMENT_GAIN * last:
                self._is_rounded = excess < tol + answer.rounding / self._decrease and (
                    answer.residuals.dual < max(noise, tol)
                )
                return
            if answer.multiplier:
                normal = solve(x) if normal is None else normal
                along, weight = self._dots((x, step), (x, normal))
                step = step - (along / weight) * normal
            x, last = x - step, error
            if answer.multiplier or state.norm(x) > radius:
                x = self._on_boundary(x)

    def _least_curvature(self, solve: Solve, shift: float) -> tuple[float, float]:
        """Improve the vector of least curvature. Return a bound above that curvature, and an estimate below it."""
        space = LanczosBasis(_Inverse(self._state.H, lambda v: solve(shift * v)))  # which has no units to overflow
        for _ in range(INVERSE_STEPS):
            space.append(space.remainder if space.size else self._softest)
            values, vectors = np.linalg.eigh(space.projection)
            above, below = shift / values[-1], shift / (values[-1] + space.remainder_norm * abs(vectors[-1, -1]))
            if above - below <= self._margin:
                break
        # The last solve removes what orthogonalising left in the stiff directions.
        self._softest = solve(space.from_coordinates(above * vectors[:, -1]))
        return float(above), float(below)

    def _along_softest(self, x: Array) -> Array:
        """Move from inside the ball to its boundary, the shorter way along the vector of least curvature."""
        radius, unit = self._state.radius, self._softest / self._state.norm(self._softest)
        along, square = self._dots((x, unit), (x, x))
        room = max(radius * radius - square, 0.0)
        length = room / (along + math.copysign(math.sqrt(along * along + room), along)) if room else 0.0
        return self._on_boundary(x + length * unit)

    def _middle(self) -> float:
        """The bracket can span any number of orders of magnitude."""
        return math.sqrt(max(self._low, self._margin)) * math.sqrt(self._high)

    def _try(self, shift: float) -> float:
        """Narrow the bracket from this shift, and return the next. Raise `LinAlgError` if it is too small."""
        state, radius = self._state, self._state.radius
        solve = self._system.solver(shift)
        x = solve(-state.g)
        length, newton = state.norm(x), 0.0
        if length <= radius and shift <= 2 * self._margin:
            self._high = shift
            self._refine(x, shift, solve)
            return shift
        if length:
            curvature = 1.0 / self._dots((x / length, solve(x / length)))[0]
            state.min_curvature = min(state.min_curvature, curvature - shift)
            newton = shift + (length / radius - 1.0) * curvature  # never above the multiplier
        if length > radius:
            self._low, self._high = shift, min(self._high, shift + state.g_norm / radius)
            self._refine(self._on_boundary(x), shift, solve)
            return newton
        above, below = self._least_curvature(solve, shift)
        state.min_curvature = min(state.min_curvature, above - shift)
        self._high = shift
        self._refine(self._along_softest(x), shift, solve)
        estimate = max(newton, shift - below)
        estimate = max(estimate + SHORTFALL * (shift - estimate), 0.0)
        # An estimate that falls just short of the bracket shows the multiplier to be near that end.
        return estimate if estimate >= self._low else min(2 * self._low - estimate, self._middle())

    def run(self, guess: float) -> bool:
        """Search from a guess at the multiplier, and return whether nothing but rounding is left."""
        state, growth, shift = self._state, FIRST_GROWTH, guess + self._margin
        for _ in range(MAX_SHIFTS):
            state.check_limits()
            state.stats.newton_steps += 1
            try:
                following, growth = self._try(shift) + self._margin, FIRST_GROWTH
            except np.linalg.LinAlgError:
                self._low = shift
                following = min(growth * self._low, self._middle())
                growth = min(growth * growth, MAX_GROWTH)
            state.record("shift", state.best.objective, state.best.residuals)
            if state.is_solved or self._is_rounded:
                return True
            if self._high - self._low > 3 * self._margin + CURVATURE_ROUNDING * self._low:
                shift = following if following < self._high - self._margin else self._middle()
            elif shift < self._high:
                shift = self._high
            else:
                return True
        return False
