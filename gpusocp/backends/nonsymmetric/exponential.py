"""The exponential cone: its Moreau decomposition for `projection.py`, and its barrier for `barrier.py`.

    K  = closure of {(x, y, z): y > 0, y·exp(x/y) ≤ z}
    K* = closure of {(u, v, w): u < 0, −u·exp(v/u − 1) ≤ w}        the dual cone; the polar cone is −K*
    F(x, y, z) = −log(m) − log(y) − log(z),   m = y·log(z/y) − x   the barrier, and the margin m

This module is a `ConeKind`. The cone has no parameter, so `alpha` is never read. Each function computes on one cone
and is traced into Numba and CUDA kernels, so it takes its elementary functions from `ops` and chooses by `ops.where`,
which computes both alternatives. `ops.root(f, start, low, high, constants)` finds where f(ops, ·, constants), which
returns a value and a derivative, turns positive in [low, high]. It returns `start` at once if low ≥ high.

The projection follows Friberg (2023). A point (x, y, z) outside K and −K* is p + d, with p in K and d in −K*, where

    p = a·P(ρ),   P(ρ) = (ρ, 1, exp(ρ)),          a = ((ρ − 1)·x + y)/(ρ² − ρ + 1) ≥ 0,
    d = b·Q(ρ),   Q(ρ) = (1, 1 − ρ, −exp(−ρ)),    b = (x − ρ·y)/(ρ² − ρ + 1) ≥ 0.

P and Q are orthogonal rays on the boundaries of the two cones. These a and b match x and y for any ρ, which leaves one
equation for ρ: a·exp(ρ) − b·exp(−ρ) = z. The exception is x ≤ 0 and y ≤ 0, where p is on the flat face y = 0 of K.

Vectors are tuples of three numbers. `scaled(c, v)` is c·v, and `where3` is `ops.where` for vectors.
"""

from __future__ import annotations

from .protocols import BarrierChart, MoreauDecomposition, Number, ScalarOps, Vector3
from .vectors import dot, scaled, where3

# In a point whose largest entry is ±1, an x or y below this counts as 0, so that (x/y)² cannot overflow.
NEGLIGIBLE = 1e-70
# The bound on |ρ|, where x and y give none. It exceeds |x/y| and |1 − y/x| for all entries that are not negligible.
MAX_RHO = 2.0 / NEGLIGIBLE


def contains(ops: ScalarOps, alpha: Number, w: Vector3) -> Number:
    """Return whether w is in the interior of K."""
    x, y, z = w
    return (y > 0.0) & (y * ops.exp(x / y) < z)


def dual_to_primal_cone(alpha: Number, w: Vector3) -> Vector3:
    """Apply the linear map (u, v, w) ↦ (u − v, −u, w), which takes K* onto K."""
    return w[0] - w[1], -w[0], w[2]


def _projection_residual(ops: ScalarOps, rho: Number, w: Vector3) -> tuple[Number, Number]:
    """Return h(ρ) = (a·exp(ρ) − b·exp(−ρ) − z)·(ρ² − ρ + 1)·exp(−|ρ|) and h'(ρ), for w = (x, y, z).

    The two positive factors do not move the root. They prevent overflow, and make h nearly linear far from 0, so that
    Newton's method converges quickly there.
    """
    x, y, z = w
    a_numerator = (rho - 1.0) * x + y
    b_numerator = x - rho * y
    decay = ops.exp(-ops.abs(rho))
    a_factor = ops.where(rho > 0.0, 1.0, decay * decay)  # exp(ρ − |ρ|)
    b_factor = ops.where(rho > 0.0, decay * decay, 1.0)  # exp(−ρ − |ρ|)
    value = a_numerator * a_factor - b_numerator * b_factor - z * decay * (rho * (rho - 1.0) + 1.0)
    slope = (x + a_numerator) * a_factor + (y + b_numerator) * b_factor - z * decay * (2.0 * rho - 1.0)
    # The last term comes from differentiating exp(−|ρ|).
    return value, slope - ops.where(rho > 0.0, value, -value)


def _solve_for_rho(ops: ScalarOps, w: Vector3, is_needed: Number, is_flat: Number) -> Number:
    """Return the root ρ of the projection's equation for w = (x, y, z), whose largest entry is ±1.

    It is sought only if w is outside K and −K* (`is_needed`) and does not project onto the flat face (`is_flat`).
    Otherwise the result is arbitrary.
    """
    x, y, _ = w
    # For x > 0, a ≥ 0 means ρ ≥ 1 − y/x. For y > 0, b ≥ 0 means ρ ≤ x/y.
    low = ops.maximum(ops.where(x > 0.0, 1.0 - y / x, -MAX_RHO), -MAX_RHO)
    high = ops.minimum(ops.where(y > 0.0, x / y, MAX_RHO), MAX_RHO)
    # Most roots are moderate even in a huge bracket, so the search starts as near to ½ as it can.
    start = ops.minimum(ops.maximum(0.5, low), high)
    # An empty bracket skips the search. Two choices stand for "needed and not flat", as a traced flag has no `not`.
    high = ops.where(is_needed, ops.where(is_flat, low, high), low)
    return ops.root(_projection_residual, start, low, high, w)


def _curved_decomposition(ops: ScalarOps, w: Vector3, rho: Number) -> MoreauDecomposition:
    """Return p = a·P(ρ) and d = b·Q(ρ), their directions, and two weights in the ratio γ : (1 − γ).

    γ is the eigenvalue of the projection's Jacobian along n = P × Q. A change of w along n changes ρ, and is divided
    between p and d in the ratio a·n'(dP/dρ) : b·n'(dQ/dρ), which is a : b·exp(−2ρ)·‖P‖²/‖Q‖².

    To avoid overflow, the directions are P·min(1, exp(−ρ)) and Q·min(1, exp(ρ)), and p and d are multiples of those.
    """
    x, y, z = w
    is_positive = rho > 0.0
    decay = ops.exp(-ops.abs(rho))
    denominator = rho * (rho - 1.0) + 1.0
    # As ρ → +∞ the formula for a cancels, and as ρ → −∞ that for b does. So only one coefficient is taken from its
    # formula (b if ρ > 0, else a), and the other from the equation for z (as a·exp(ρ) if ρ > 0, else b·exp(−ρ)).
    # Neither is negative at the exact root, so the clamps only keep rounding from taking p or d out of its cone.
    from_formula = ops.maximum(ops.where(is_positive, x - rho * y, (rho - 1.0) * x + y) / denominator, 0.0)
    from_z = ops.maximum(from_formula * decay + ops.where(is_positive, z, -z), 0.0)

    q_scale = ops.where(is_positive, 1.0, decay)  # min(1, exp(ρ))
    p_scale = ops.where(is_positive, decay, 1.0)  # min(1, exp(−ρ))
    cone_direction = rho * p_scale, p_scale, q_scale
    polar_direction = q_scale, (1.0 - rho) * q_scale, -p_scale
    cone_multiple = ops.where(is_positive, from_z, from_formula)
    polar_multiple = ops.where(is_positive, from_formula, from_z)
    a = cone_multiple * p_scale
    b = polar_multiple * q_scale

    # This is ‖cone_direction‖² expanded, so the first quotient is 1 up to rounding. The second is exp(−2ρ)·‖P‖²/‖Q‖².
    squared_norm = q_scale * q_scale + (1.0 + rho * rho) * p_scale * p_scale
    cone_quotient = squared_norm / dot(cone_direction, cone_direction)
    polar_quotient = squared_norm / dot(polar_direction, polar_direction)
    return MoreauDecomposition(
        cone_part=scaled(cone_multiple, cone_direction),
        polar_part=scaled(polar_multiple, polar_direction),
        cone_direction=cone_direction,
        polar_direction=polar_direction,
        mid_weight=a,
        mid_complement=b * cone_quotient * polar_quotient,
    )


def moreau_decomposition(ops: ScalarOps, alpha: Number, w: Vector3, is_needed: Number) -> MoreauDecomposition:
    """Split w, whose largest entry is ±1, into its projections p onto K and d onto −K*.

    `is_needed` says that w is in neither cone. Elsewhere the result is arbitrary. The Jacobian of w ↦ p has the
    eigenvalue 1 along `cone_direction`, 0 along `polar_direction`, and γ = mid_weight/(mid_weight + mid_complement)
    orthogonally to both.

    For x ≤ 0 and y ≤ 0 the projection is p = (x, 0, max(z, 0)). Its Jacobian is diag(1, 0, γ), with γ = 1 if z > 0 and
    0 otherwise.
    """
    x, y, z = w
    # This admits a negligible positive x or y, which the minima below set to 0.
    is_flat = (x <= NEGLIGIBLE) & (y <= NEGLIGIBLE)
    curved = _curved_decomposition(ops, w, _solve_for_rho(ops, w, is_needed, is_flat))
    return MoreauDecomposition(
        cone_part=where3(ops, is_flat, (ops.minimum(x, 0.0), 0.0, ops.maximum(z, 0.0)), curved.cone_part),
        polar_part=where3(ops, is_flat, (0.0, ops.minimum(y, 0.0), ops.minimum(z, 0.0)), curved.polar_part),
        cone_direction=where3(ops, is_flat, (1.0, 0.0, 0.0), curved.cone_direction),
        polar_direction=where3(ops, is_flat, (0.0, 1.0, 0.0), curved.polar_direction),
        mid_weight=ops.where(is_flat, ops.where(z > 0.0, 1.0, 0.0), curved.mid_weight),
        mid_complement=ops.where(is_flat, ops.where(z > 0.0, 0.0, 1.0), curved.mid_complement),
    )


def central_point(ops: ScalarOps, alpha: Number) -> Vector3:
    """Return the point w with −F'(w) = w, where the interior phase starts. It was found numerically."""
    return -0.8278383990656786, 0.8051020015847954, 1.290927709856958


def positive_entries(w: Vector3) -> tuple[Number, Number]:
    """Return y and z, the entries that are positive in the interior of K."""
    return w[1], w[2]


def boundary_function(ops: ScalarOps, step: Number, constants: tuple) -> tuple[Number, Number]:
    """Return −m = x − y·log(z/y) at w + step·d, and its derivative in `step`. `constants` is (alpha, *w, *d).

    The function is convex, and negative inside K, so its root is the step to the boundary.
    """
    _, x, y, z, dx, dy, dz = constants
    x = x + step * dx
    y = y + step * dy
    z = z + step * dz
    log_ratio = ops.log(z / y)
    return x - y * log_ratio, dx - dy * (log_ratio - 1.0) - y * dz / z


def barrier_chart(ops: ScalarOps, alpha: Number, w: Vector3) -> BarrierChart:
    """Return the first three derivatives of F at w = (x, y, z), in coordinates in which they are well scaled.

    A direction (dx, dy, dz) has the coordinates p = dm/m, q = dy/y and δ = dy/y − dz/z, so q − δ = dz/z. Along it, the
    margin m has the second derivative −y·δ² and the third y·δ²·(3q − 2δ). Hence, with the curvature κ = y/m and the
    cubic form τ = κ·(3p + 3q − 2δ),

        F' = −(p + q + (q − δ)),   F'' = p² + q² + (q − δ)² + κ·δ²,   F‴ = −2·(p³ + q³ + (q − δ)³) − τ·δ².

    The weights are those of q, of q − δ, and of an extra linear form, which this cone does not need. The rows of
    `to_local` map a direction to p, q and δ, and a linear form is returned as its coefficients of those three.
    """
    x, y, z = w
    log_ratio = ops.log(z / y)
    margin = y * log_ratio - x
    p_row = scaled(1.0 / margin, (-1.0, log_ratio - 1.0, y / z))
    q_row = 0.0, 1.0 / y, 0.0
    delta_row = 0.0, 1.0 / y, -1.0 / z
    curvature = y / margin
    return BarrierChart(
        to_local=(p_row, q_row, delta_row),
        weights=(1.0, 1.0, 0.0),
        extra_form=(0.0, 0.0, 0.0),
        curvature=curvature,
        cubic_form=scaled(curvature, (3.0, 3.0, -2.0)),
    )


def _shadow_residual(ops: ScalarOps, k: Number, constants: tuple) -> tuple[Number, Number]:
    """Return k + log(1 + k) − dual_margin and its derivative in k. See `shadow_point`."""
    (dual_margin,) = constants
    return k + ops.log1p(k) - dual_margin, 1.0 + 1.0 / (1.0 + k)


def shadow_point(ops: ScalarOps, alpha: Number, dual: Vector3) -> Vector3:
    """Return the point (x, y, z) inside K with −F'(x, y, z) = (u, v, w), for `dual` = (u, v, w) inside K*.

    In terms of k = m/y, the first and the third equation give m = −1/u, y = −1/(u·k) and z = (1 + 1/k)/w. The second
    then reads k + log(1 + k) = 1 − v/u + log(−w/u). Its right-hand side, the dual margin, is positive inside K*.
    """
    u, v, w = dual
    dual_margin = 1.0 - v / u + ops.log(-w / u)
    # Since 0 ≤ log(1 + k) ≤ k, the root is between half the dual margin and all of it. It tends to the former for a
    # small margin and to the latter for a large one, and so does this start.
    start = dual_margin * (2.0 + dual_margin) / (4.0 + dual_margin)
    k = ops.root(_shadow_residual, start, 0.5 * dual_margin, dual_margin, (dual_margin,))
    y = -1.0 / (u * k)
    z = (1.0 + 1.0 / k) / w
    return y * ops.log(z / y) + 1.0 / u, y, z
