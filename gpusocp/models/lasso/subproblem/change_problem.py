"""The change of a Lasso's coefficients, found roughly by a matrix-free semismooth Newton augmented Lagrangian method.

X (n, k) is the design matrix of the working set, and w₀ are coefficients whose residual r₀ and X'r₀ are known exactly.
C is X with its columns divided by their `scales`, and v = scales∘w, so that Cv = Xw. A scale is the column's norm, or
the root mean square of the norms in its group. The problem is then

    minimise over v    −g'(v − v₀) + ½‖C(v − v₀)‖² + h(v),    where g = C'r₀,

and h is the penalty α·Σ_g weight_g·‖w_g‖ + ½·ridge·‖w‖² times the datafit's ρ. That is 1 for the Lasso. For the
square-root Lasso it is ‖y − Xw‖, which is estimated anew at each outer iteration.

The method is that of Liang, Sun and Toh, applied to the dual. Its variable z (n,) tends to C(v − v₀). With the last
outer iterate v̄ and the penalty parameter σ, an outer iteration (3.1) uses Algorithm iSSN to find the zero of the
gradient

    z − C(v(z) − v₀),    where v(z) = prox_σh(v̄ + σ(g − C'z)),

and then sets v̄ = v(z). The Newton matrix is I + σ·C·J·C', for a generalised Jacobian J of the proximal map. J is 0
outside the *active* features, at which v(z) is not 0, so CG reads only their columns, and no matrix is formed.

All products use an int16 copy of X: `products.times` is v ↦ Cv, and `products.transposed_times` is z ↦ C'z.
`matrix_free` calls this in cycles, and checks each result in float64. `np.*` may get CuPy arrays here: see
`gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ....algorithm.line_search import find_step_length
from ....backends import Array
from ..duality import LassoObjective
from .narrow_products import NarrowProducts
from .proximal_map import ProximalMap

# With columns of norm 1, the Newton matrix is well conditioned at this first σ.
FIRST_SIGMA = 2.0
# σ doubles after each outer iteration up to this value, at which a Newton system takes about ten CG steps.
USUAL_SIGMA = 32.0
# Beyond that it doubles only after an outer iteration that leaves more than this fraction of the violation,
SLOW_RATE = 0.8
# and only up to this value, at which the rounding of the int16 copy begins to distort the Newton matrix.
MAX_SIGMA = 1e4
# A Newton system is solved to this fraction of the gradient. More would be lost to the changes of the active features.
FORCING = 0.2
# An outer iteration ends once the gradient is below this multiple of ‖v − v̄‖/√σ, as in the paper's criterion (B).
INNER_TOL_FACTOR = 2.0
# A change needs about twenty Newton steps. After this many, the caller should see whether they still close the gap.
MAX_NEWTON_STEPS = 100


class _Iterate(NamedTuple):
    """What follows from z, for one v̄ and σ."""

    argument: Array  # v̄ + σ(g − C'z)
    v: Array  # its proximal point
    gradient: Array  # z − C(v − v₀)
    gradient_norm: float


class ChangeProblem:
    """The problem at one w₀. Its numbers are divided by `_unit`, so that they are well within the range of float32.

    That unit is the *violation* of the optimality conditions at the start, ‖v₀ − prox_h(v₀ + g)‖.
    """

    def __init__(
        self, products: NarrowProducts, objective: LassoObjective, coefficients: Array, residual: Array, Xtr: Array
    ) -> None:
        """Scale the problem at w₀ = `coefficients`, given r₀ and X'r₀."""
        self._products = products
        self._objective = objective
        self._coefficients = coefficients
        self._residual = residual
        self._z = np.zeros_like(residual)
        # `_proximal_map` reads the unit, so the violation is first measured in the caller's own.
        self._unit = 1.0
        v0 = products.scales * coefficients
        g = Xtr / products.scales
        # With σ = 1 the map is prox_h itself.
        violation = float(np.linalg.norm(v0 - self._proximal_map(sigma=1.0)(v0 + g)))
        self._can_move = 0 < violation < math.inf  # or else w₀ is optimal, or its numbers are not finite
        if self._can_move:
            self._unit = violation
        self._v0 = v0 / self._unit
        self._g_minus_Ctz = g / self._unit  # g − C'z, which is updated with z to save a product

    def _proximal_map(self, sigma: float) -> ProximalMap:
        """Return prox_σh, with ρ taken at the present estimate r₀ − z of the residual."""
        alpha, datafit, penalty = self._objective
        rho = datafit.residual_scale(float(np.linalg.norm(self._residual - self._unit * self._z)))
        group_scales = self._products.group_scales
        # In terms of v, h is Σ limit_g·‖v_g‖ + ½·ridge_g·‖v_g‖². Dividing v by the unit divides the objective by its
        # square, which leaves one factor on the limits, and none on the quadratic ridge.
        limits = (rho * alpha / self._unit) * penalty.weights / group_scales
        return ProximalMap(penalty, limits, rho * penalty.ridge / group_scales**2, sigma)

    def _evaluate(self, prox: ProximalMap, outer_iterate: Array) -> _Iterate:
        argument = outer_iterate + prox.sigma * self._g_minus_Ctz
        v = prox(argument)
        gradient = self._z - self._products.times(v - self._v0)
        return _Iterate(argument, v, gradient, float(np.linalg.norm(gradient)))

    def solve(self, reduction: float) -> Array:
        """Return coefficients w whose violation is about `reduction` times that of w₀, or the last ones reached.

        Each pass of the loop first ends the outer iteration if its gradient is small enough, and then takes one Newton
        step. The loop also ends if a step fails, or once the products have cost more than factored steps would.
        """
        if not self._can_move:
            return self._coefficients
        prox = self._proximal_map(FIRST_SIGMA)
        outer_iterate = self._v0
        last_violation = math.inf
        for _ in range(MAX_NEWTON_STEPS):
            iterate = self._evaluate(prox, outer_iterate)
            outer_step = float(np.linalg.norm(iterate.v - outer_iterate))
            if iterate.gradient_norm <= INNER_TOL_FACTOR * outer_step / math.sqrt(prox.sigma):
                # v is optimal but for (v − v̄)/σ and C'·gradient, whose norm is estimated as the gradient's. In units of
                # the first violation, their sum is the reduction so far. A poor estimate costs only time, since the
                # caller measures the result's duality gap and starts another cycle if need be.
                violation = outer_step / prox.sigma + iterate.gradient_norm
                if violation <= reduction:
                    break
                should_grow = prox.sigma < USUAL_SIGMA or violation > SLOW_RATE * last_violation
                # The map is made anew even if σ stays, in order to update ρ.
                prox = self._proximal_map(min(2.0 * prox.sigma, MAX_SIGMA) if should_grow else prox.sigma)
                last_violation = violation
                outer_iterate = iterate.v
                iterate = self._evaluate(prox, outer_iterate)
            if self._products.is_over_budget or not self._newton_step(prox, iterate):
                break
        # At the limit on steps, this is the point before the last Newton step, which is not evaluated.
        return iterate.v * self._unit / self._products.scales

    def _newton_step(self, prox: ProximalMap, iterate: _Iterate) -> bool:
        """Move z along the Newton direction dz, and return whether it has moved, which needs a direction of descent.

        The line search finds a zero of the derivative along dz of the outer iteration's convex function. At the step t
        this is gradient'dz + t·‖dz‖² + (C'dz)'(v(z) − v(z + t·dz)), so once C'dz is known it needs no further product.
        """
        products = self._products
        tolerance = FORCING * iterate.gradient_norm
        dz = products.solve_newton_system(prox.jacobian(iterate.argument), prox.sigma, -iterate.gradient, tolerance)
        slope, curvature = products.backend.dots((iterate.gradient, dz), (dz, dz))
        if not slope < 0:  # also if it is NaN
            return False
        Ct_dz = products.transposed_times(dz)

        def derivative(t: float) -> float:
            moved = prox(iterate.argument - (t * prox.sigma) * Ct_dz)
            return slope + t * curvature + float(Ct_dz @ (iterate.v - moved))

        step = find_step_length(derivative, slope)
        self._z += step * dz
        self._g_minus_Ctz -= step * Ct_dz
        return step > 0
