"""The trust region's second search: finding the multiplier by solves with H + shift·I, after Moré and Sorensen.

The problem is to minimise ½x'Hx + g'x over ‖x‖ ≤ Δ, with a symmetric H (n, n). Write M = H + shift·I and
x(shift) = −M⁻¹g. The optimal multiplier λ is the least shift ≥ 0 at which M is positive semidefinite and x(shift) lies
in the ball. The search applies Newton's method to the secular equation 1/‖x(shift)‖ = 1/Δ, within a bracket around λ.
In the hard case ‖x‖ stays below Δ all the way down to λ = −(least eigenvalue of H), and the solution needs a move along
the lowest eigenvector to the boundary.

`trust_region` runs this search if `KrylovSearch` fails, or H is tiny. A `ShiftedSystem` supplies the solves. At each
shift, `Refinement` improves the point with the same solves, bounds its error, and gives it to the shared `SearchState`.
The margin is a change of shift that is too small to affect the objective at the requested tolerance. Shifts are kept
one margin above the estimates of λ, so that M is definite even in the hard case. All vectors have shape (n,).

`Refinement.refine` returns whether its point is optimal to within `tol` or to within rounding, and `to_boundary` scales
a point to the norm Δ. The state `is_solved` once its best point meets `tol`, and its `min_curvature` is an upper bound
on the least eigenvalue of H. A product with H is uncertain by `CURVATURE_ROUNDING` times its size.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...backends import Array, Solve
from ...linsys.lanczos import LanczosBasis, random_vector
from ...operators import ImplicitOperator, Operator
from .curvature import CURVATURE_ROUNDING
from .refinement import Refinement, to_boundary
from .shifted import ShiftedSystem
from .state import SearchState

# The Lanczos steps on M⁻¹ at each shift. A few suffice, because they go on from the last shift's eigenvector, and
# converge faster as M gets closer to singular.
INVERSE_LANCZOS_STEPS = 5
# A shift at which M is indefinite grows by this factor. The factor is squared at each further failure, up to a limit.
FIRST_GROWTH = 1.2
MAX_GROWTH = 1e8
# A decrease of the shift stops short by this fraction of its length, because the solves behind it are not exact.
SHORTFALL_FRACTION = 1e-6
# Bisection alone would close any bracket in fewer shifts than this.
MAX_SHIFTS = 100


class _ScaledInverse(ImplicitOperator):
    """The operator shift·M⁻¹. It does not depend on the scale of H, so unlike M⁻¹ it cannot overflow for a tiny H."""

    def __init__(self, H: Operator, solve: Solve, shift: float) -> None:
        super().__init__(H.backend, H.shape, H.entries)
        self._solve = solve
        self._shift = shift

    def matvec(self, x: Array, out: Array) -> None:
        out[...] = self._solve(self._shift * x)


class _ShiftOutcome(NamedTuple):
    multiplier_estimate: float
    is_rounding_limited: bool  # whether this shift's point is optimal to within `tol` or to within rounding


class MultiplierSearch:
    """One search with one way of solving, which `run` carries out."""

    def __init__(self, state: SearchState, system: ShiftedSystem) -> None:
        """Start with the bracket [0, ∞) and a random guess at the lowest eigenvector of H."""
        self._state = state
        self._system = system
        self._lower = 0.0
        self._upper = math.inf
        self._eigenvector = random_vector(state.backend, len(state.g))  # not normalised
        self._refinement = Refinement(state, system, self._eigenvector)
        # This upper bound on the least eigenvalue of H starts afresh: one from a Krylov space can be all rounding.
        state.min_curvature = math.inf

    @property
    def _margin(self) -> float:
        return self._refinement.shift_margin

    def run(self, multiplier_estimate: float) -> bool:
        """Search from an estimate of λ. Return True if the problem is solved or only rounding is left, else False.

        A closed bracket counts as only rounding being left. False means that MAX_SHIFTS shifts were not enough.
        Either value ends the solve. The state decides the status, and this value only words an `inaccurate` message.
        A limit or an interruption raises, and so does a `ShiftedSystem` that runs out of conjugate gradient steps.
        """
        state = self._state
        growth = FIRST_GROWTH
        shift = multiplier_estimate + self._margin
        for _ in range(MAX_SHIFTS):
            state.check_limits()
            state.stats.newton_steps += 1
            try:
                multiplier_estimate, is_rounding_limited = self._try_shift(shift)
            except np.linalg.LinAlgError:
                # M is not definite, so λ lies above this shift.
                is_rounding_limited = False
                self._lower = shift
                proposed_shift = min(growth * self._lower, self._bracket_middle())
                growth = min(growth * growth, MAX_GROWTH)
            else:
                proposed_shift = multiplier_estimate + self._margin
                growth = FIRST_GROWTH
            state.record("shift", state.best.objective, state.best.residuals)  # one iteration of the user's history
            if state.is_solved or is_rounding_limited:
                return True

            # The bracket is closed once it is no wider than a few margins plus the rounding of its ends.
            if self._upper - self._lower > 3 * self._margin + CURVATURE_ROUNDING * self._lower:
                # No proposal is below the lower end, so only the upper one is tested.
                is_inside_bracket = proposed_shift < self._upper - self._margin
                shift = proposed_shift if is_inside_bracket else self._bracket_middle()
            elif shift < self._upper:
                shift = self._upper  # the last try is at the end where M is definite
            else:
                return True
        return False

    def _bracket_middle(self) -> float:
        """Return the geometric mean of the ends, since the bracket can span any number of orders of magnitude.

        The margin stands in for a lower end of 0. The result is infinite until an upper end is known.
        """
        # Two roots are taken because the product of the ends could overflow or underflow.
        return math.sqrt(max(self._lower, self._margin)) * math.sqrt(self._upper)

    def _try_shift(self, shift: float) -> _ShiftOutcome:
        """Compute x(shift), narrow the bracket by it, refine a feasible point made from it, and estimate λ anew.

        Raise `LinAlgError` if M is not positive definite.
        """
        state = self._state
        radius = state.radius
        solve = self._system.solver(shift)
        x = solve(-state.g)
        x_norm = state.norm(x)
        if x_norm <= radius and shift <= 2 * self._margin:
            # The shift is negligible, so λ = 0 and the solution lies inside the ball. An estimate of 0 gives a shift of
            # one margin, so the test allows two.
            self._upper = shift
            return _ShiftOutcome(shift, self._refinement.refine(x, shift, solve))

        newton_estimate = self._newton_estimate(x, x_norm, shift, solve) if x_norm else 0.0  # x = 0 if g = 0
        if x_norm > radius:
            # The shift is too small. Adding ‖g‖/Δ to it would certainly bring x into the ball.
            self._lower = shift
            self._upper = min(self._upper, shift + state.g_norm / radius)
            return _ShiftOutcome(newton_estimate, self._refinement.refine(to_boundary(state, x), shift, solve))

        # The shift is too large, or this is the hard case.
        eigenvalue_above, eigenvalue_below = self._update_eigenvector(solve, shift)
        state.min_curvature = min(state.min_curvature, eigenvalue_above - shift)
        self._upper = shift  # `run` tries no shift above the upper end, so this needs no `min`
        is_rounding_limited = self._refinement.refine(self._along_eigenvector_to_boundary(x), shift, solve)
        # λ is at least Newton's estimate, and at least the shift at which M becomes singular.
        estimate = max(newton_estimate, shift - eigenvalue_below)
        estimate = max(estimate + SHORTFALL_FRACTION * (shift - estimate), 0.0)
        if estimate >= self._lower:
            return _ShiftOutcome(estimate, is_rounding_limited)
        # An estimate just below the bracket shows that λ is near that end, so it is reflected into the bracket.
        return _ShiftOutcome(min(2 * self._lower - estimate, self._bracket_middle()), is_rounding_limited)

    def _newton_estimate(self, x: Array, x_norm: float, shift: float, solve: Solve) -> float:
        """Return shift + (‖x‖/Δ − 1)·c, where c = ‖x‖²/x'M⁻¹x: Newton's step on the secular equation from x(shift) ≠ 0.

        `solve` applies M⁻¹. Since 1/‖x(shift)‖ is concave, the result is never above λ. The curvature c is at least the
        least eigenvalue of M, so it also updates the state's upper bound on the least eigenvalue of H.
        """
        state = self._state
        direction = x / x_norm
        curvature = 1.0 / state.backend.dots((direction, solve(direction)))[0]
        state.min_curvature = min(state.min_curvature, curvature - shift)
        return shift + (x_norm / state.radius - 1.0) * curvature

    def _update_eigenvector(self, solve: Solve, shift: float) -> tuple[float, float]:
        """Improve the lowest eigenvector. Return an upper bound on M's least eigenvalue, and an estimate from below.

        `solve` applies M⁻¹. Lanczos runs on shift·M⁻¹, from the current vector. If its largest Ritz value is θ, with a
        residual of norm ρ, the two numbers are shift/θ and shift/(θ + ρ).
        """
        space = LanczosBasis(_ScaledInverse(self._state.H, solve, shift))
        for _ in range(INVERSE_LANCZOS_STEPS):
            # The remainder is the part of the last product that is orthogonal to the basis, and `projection` is the
            # operator's matrix in that basis.
            space.append(space.remainder if space.size else self._eigenvector)
            ritz_values, ritz_vectors = np.linalg.eigh(space.projection)
            residual_norm = space.remainder_norm * abs(ritz_vectors[-1, -1])
            eigenvalue_above = shift / ritz_values[-1]
            eigenvalue_below = shift / (ritz_values[-1] + residual_norm)
            # The two are equal if there is no remainder, so a remainder of 0 is never appended.
            if eigenvalue_above - eigenvalue_below <= self._margin:
                break
        # One step of inverse iteration removes the rounding that orthogonalising left along M's large eigenvalues.
        # The factor keeps the norm of the result near 1.
        self._eigenvector = solve(space.from_coordinates(eigenvalue_above * ritz_vectors[:, -1]))
        return float(eigenvalue_above), float(eigenvalue_below)

    def _along_eigenvector_to_boundary(self, x: Array) -> Array:
        """Return x + τv on the boundary, for x in the ball and the unit estimate v of the lowest eigenvector.

        τ is the root of τ² + 2(x'v)τ = Δ² − ‖x‖² that is nearer to 0, which gives the lower objective. It is computed
        in the form that has no cancellation.
        """
        state = self._state
        v = self._eigenvector / state.norm(self._eigenvector)
        x_dot_v, x_norm2 = state.backend.dots((x, v), (x, x))
        slack = max(state.radius * state.radius - x_norm2, 0.0)
        tau = 0.0
        if slack:  # on the boundary already, x'v = 0 would give 0/0
            tau = slack / (x_dot_v + math.copysign(math.sqrt(x_dot_v * x_dot_v + slack), x_dot_v))
        return to_boundary(state, x + tau * v)  # the scaling only corrects rounding
