"""The power cone: its Moreau decomposition for `projection.py`, and its barrier for `barrier.py`.

With 0 < α < 1, β = 1 − α and the weighted geometric mean g(x, y) = x^α·y^β,

    K  = {(x, y, z): x, y ≥ 0, g(x, y) ≥ |z|}
    K* = {(u, v, w): u, v ≥ 0, g(u/α, v/β) ≥ |w|}              the dual cone; the polar cone is −K*
    F(x, y, z) = −log(g² − z²) − β·log(x) − α·log(y)           the barrier of Chares (2009)

This module is a `ConeKind`. Each function computes on one cone and is traced into Numba and CUDA kernels, so it takes
its elementary functions from `ops` and chooses by `ops.where`, which computes both alternatives.
`ops.root(f, start, low, high, constants)` finds where f(ops, ·, constants), which returns a value and a derivative,
turns positive in [low, high]. It returns `start` at once if low ≥ high.

The projection follows Hien (2015). A point (x, y, z) outside K and −K* is the sum of its projections onto those two
cones, (p_x, p_y, ±p_z) and (−d_x, −d_y, ±d_z), where ± is the sign of z and the six numbers are positive with

    p_x − d_x = x,   p_x·d_x = α·p_z·d_z,
    p_y − d_y = y,   p_y·d_y = β·p_z·d_z,      p_z + d_z = |z|.

Any split of |z| into p_z and d_z determines the other four, and makes the two parts orthogonal. The right one puts the
first part on the boundary of K: p_z = g(p_x, p_y). Either of p_z and d_z may be tiny, so the unknown of that equation
is `log_split` = log(p_z/d_z).

Vectors are tuples of three numbers. `scaled(c, v)` is c·v, and `add_scaled(u, c, v)` is u + c·v.
"""

from __future__ import annotations

from .protocols import BarrierChart, MoreauDecomposition, Number, ScalarOps, Vector3
from .vectors import add_scaled, dot, scaled

# In a point whose largest entry is ±1, a smaller |z| is split in the same ratio as this one. This defines the Jacobian
# at z = 0.
MIN_ABS_Z = 1e-35
# The bound on |log_split|. Together with MIN_ABS_Z it keeps all squares from underflowing.
MAX_LOG_SPLIT = 160.0
# A sum of logarithms below this is rounding error. It is set to 0, or Newton's method would not converge where the
# function is flat.
LOG_ROUNDING = 4e-16
# The cap on (1 − γ)/γ, which keeps the caller's quotient for 1 − γ from being ∞/∞.
MAX_MID_COMPLEMENT = 1e300


def _geometric_mean(ops: ScalarOps, alpha: Number, x: Number, y: Number) -> Number:
    """Return g(x, y) = x^α·y^β, with one logarithm."""
    return y * ops.exp(alpha * ops.log(x / y))


def contains(ops: ScalarOps, alpha: Number, w: Vector3) -> Number:
    """Return whether w is in the interior of K."""
    x, y, z = w
    # All three tests are computed, so the magnitudes keep the logarithm's argument from being negative.
    return (x > 0.0) & (y > 0.0) & (_geometric_mean(ops, alpha, ops.abs(x), ops.abs(y)) > ops.abs(z))


def dual_to_primal_cone(alpha: Number, w: Vector3) -> Vector3:
    """Apply the linear map (u, v, w) ↦ (u/α, v/β, w), which takes K* onto K."""
    return w[0] / alpha, w[1] / (1.0 - alpha), w[2]


def _positive_pair(ops: ScalarOps, difference: Number, product: Number) -> tuple[Number, Number]:
    """Return the p > 0 and d > 0 with p − d = `difference` and p·d = `product`, without cancellation."""
    larger = 0.5 * (ops.abs(difference) + ops.sqrt(difference * difference + 4.0 * product))
    smaller = product / larger
    return ops.where(difference > 0.0, larger, smaller), ops.where(difference > 0.0, smaller, larger)


def _parts_for_split(ops: ScalarOps, log_split: Number, constants: tuple) -> tuple[Vector3, Vector3]:
    """Return (p_x, p_y, p_z) and (d_x, d_y, d_z) for p_z/d_z = exp(log_split), by the module's equations.

    `constants` is (α, x, y, |z|).
    """
    alpha, x, y, abs_z = constants
    ratio = ops.exp(log_split)
    d_z = abs_z / (1.0 + ratio)
    p_z = ratio * d_z
    p_x, d_x = _positive_pair(ops, x, alpha * p_z * d_z)
    p_y, d_y = _positive_pair(ops, y, (1.0 - alpha) * p_z * d_z)
    return (p_x, p_y, p_z), (d_x, d_y, d_z)


def _projection_residual(ops: ScalarOps, log_split: Number, constants: tuple) -> tuple[Number, Number]:
    """Return log(p_z/g(p_x, p_y)) and its derivative in `log_split`. `constants` is (α, x, y, |z|).

    The derivative is (α·(p_x·d_z + d_x·p_z)/(p_x + d_x) + β·(p_y·d_z + d_y·p_z)/(p_y + d_y))/|z|. It is positive, so
    the root is unique.
    """
    alpha, _, _, abs_z = constants
    (p_x, p_y, p_z), (d_x, d_y, d_z) = _parts_for_split(ops, log_split, constants)
    value = alpha * ops.log(p_z / p_x) + (1.0 - alpha) * ops.log(p_z / p_y)
    x_weight = alpha / (p_x + d_x)
    y_weight = (1.0 - alpha) / (p_y + d_y)
    slope = (x_weight * (p_x * d_z + d_x * p_z) + y_weight * (p_y * d_z + d_y * p_z)) / abs_z
    return ops.where(ops.abs(value) < LOG_ROUNDING, 0.0, value), slope


def moreau_decomposition(ops: ScalarOps, alpha: Number, w: Vector3, is_needed: Number) -> MoreauDecomposition:
    """Split w, whose largest entry is ±1, into its projections onto K and −K*.

    `is_needed` says that w is in neither cone. Elsewhere the result is arbitrary. The Jacobian of the projection onto
    K has the eigenvalue 1 along the first part (`cone_direction`), 0 along the second (`polar_direction`), and
    γ = mid_weight/(mid_weight + mid_complement) along the unit vector n that is orthogonal to both. As for any smooth
    boundary, 1/γ = 1 + λ·n'Cn, where λ = d_z is the multiplier of the constraint |z| − g ≤ 0 and C is its Hessian.
    Here g = p_z, and

        (1 − γ)/γ = d_z·α·β·p_z·δ²,   δ = n_x/p_x − n_y/p_y.
    """
    x, y, z = w
    abs_z = ops.maximum(ops.abs(z), MIN_ABS_Z)
    sign = ops.where(z < 0.0, -1.0, 1.0)
    constants = alpha, x, y, abs_z
    # An empty bracket skips the search.
    high = ops.where(is_needed, MAX_LOG_SPLIT, -MAX_LOG_SPLIT)
    log_split = ops.root(_projection_residual, 0.0, -MAX_LOG_SPLIT, high, constants)
    p, d = _parts_for_split(ops, log_split, constants)
    p_x, p_y, p_z = p
    d_x, d_y, d_z = d
    # This is δ for the cross product of the two parts, whose length is ‖p‖·‖d‖, in place of n.
    delta = (p_y * d_z + p_z * d_y) / p_x + (p_x * d_z + p_z * d_x) / p_y
    # Dividing by ‖p‖²·‖d‖² turns δ² into that of the unit vector.
    mid_complement = alpha * (1.0 - alpha) * (p_z * delta / dot(p, p)) * (d_z * delta / dot(d, d))
    return MoreauDecomposition(
        # The parts take fractions of the true z, which may be smaller than `abs_z`.
        cone_part=(p_x, p_y, p_z / abs_z * z),
        polar_part=(-d_x, -d_y, d_z / abs_z * z),
        cone_direction=(p_x, p_y, sign * p_z),
        polar_direction=(-d_x, -d_y, sign * d_z),
        mid_weight=1.0,
        mid_complement=ops.minimum(mid_complement, MAX_MID_COMPLEMENT),
    )


def central_point(ops: ScalarOps, alpha: Number) -> Vector3:
    """Return (√(1 + α), √(1 + β), 0), the point w with −F'(w) = w, where the interior phase starts."""
    return ops.sqrt(1.0 + alpha), ops.sqrt(2.0 - alpha), 0.0


def positive_entries(w: Vector3) -> tuple[Number, Number]:
    """Return x and y, the entries that are positive in the interior of K."""
    return w[0], w[1]


def boundary_function(ops: ScalarOps, step: Number, constants: tuple) -> tuple[Number, Number]:
    """Return |z| − g(x, y) at w + step·d, and its derivative in `step`. `constants` is (α, *w, *d).

    The function is convex, and negative inside K, so its root is the step to the boundary. The step must keep x and y
    positive.
    """
    alpha, x, y, z, dx, dy, dz = constants
    x = x + step * dx
    y = y + step * dy
    z = z + step * dz
    mean = _geometric_mean(ops, alpha, x, y)
    value = ops.abs(z) - mean
    slope = ops.where(z < 0.0, -dz, dz) - mean * (alpha * dx / x + (1.0 - alpha) * dy / y)
    return value, slope


def barrier_chart(ops: ScalarOps, alpha: Number, w: Vector3) -> BarrierChart:
    """Return the first three derivatives of F at w = (x, y, z), in coordinates in which they are well scaled.

    F = −log(m) − log(M) − β·log(x) − α·log(y), with the near margin m = g − |z| and the far margin M = g + |z|. A
    direction (dx, dy, dz) has the coordinates p = dm/m, q = dx/x and δ = dx/x − dy/y, so q − δ = dy/y. Along it, g has
    the derivatives g·(q − β·δ), −α·β·g·δ² and α·β·g·δ²·(3q + (β − 2)·δ). The extra linear form is
    ℓ = dM/M = (2·dg − dm)/M. Then

        F'  = −(p + β·q + α·(q − δ) + ℓ),
        F'' = p² + β·q² + α·(q − δ)² + ℓ² + κ·δ²,
        F‴  = −2·(p³ + β·q³ + α·(q − δ)³ + ℓ³) − τ·δ²,

    with the curvature κ = κ_m + κ_M, where κ_m = α·β·g/m and κ_M = α·β·g/M, and with the cubic form
    τ = 3κ_m·p + 3κ·q + (β − 2)·κ·δ + 3κ_M·ℓ. A linear form is returned as its coefficients of (p, q, δ).

    The rows of `to_local` map a direction to p, q and δ. The `weights` are those of q, of q − δ and of ℓ in these sums.
    """
    x, y, z = w
    beta = 1.0 - alpha
    mean = _geometric_mean(ops, alpha, x, y)
    near_margin = mean - ops.abs(z)
    far_margin = mean + ops.abs(z)
    # This is the gradient of m. At z = 0 either sign would do, because the two margins are then equal.
    near_gradient = mean * alpha / x, mean * beta / y, ops.where(z < 0.0, 1.0, -1.0)
    p_row = scaled(1.0 / near_margin, near_gradient)
    q_row = 1.0 / x, 0.0, 0.0
    delta_row = 1.0 / x, -1.0 / y, 0.0
    # This is ℓ, from dm = m·p and dg = g·(q − β·δ).
    far_form = scaled(1.0 / far_margin, (-near_margin, 2.0 * mean, -2.0 * beta * mean))
    near_curvature = alpha * beta * mean / near_margin
    far_curvature = alpha * beta * mean / far_margin
    curvature = near_curvature + far_curvature
    # This is τ without its term in ℓ, which is added below.
    cubic_form = 3.0 * near_curvature, 3.0 * curvature, (beta - 2.0) * curvature
    return BarrierChart(
        to_local=(p_row, q_row, delta_row),
        weights=(beta, alpha, 1.0),
        extra_form=far_form,
        curvature=curvature,
        cubic_form=add_scaled(cubic_form, 3.0 * far_curvature, far_form),
    )


def _shadow_residual(ops: ScalarOps, t: Number, constants: tuple) -> tuple[Number, Number]:
    """Return 2α·log(1 + X) + 2β·log(1 + Y) − t − dual_margin, and its derivative in t.

    X = (exp(t) − 1)·(1 + α)/(2α), and Y is the same with β. `shadow_point` derives this equation.
    """
    alpha, dual_margin = constants
    beta = 1.0 - alpha
    exp_t = ops.exp(t)
    X = (0.5 + 0.5 / alpha) * ops.expm1(t)
    Y = (0.5 + 0.5 / beta) * ops.expm1(t)
    value = 2.0 * (alpha * ops.log1p(X) + beta * ops.log1p(Y)) - t - dual_margin
    slope = exp_t * ((1.0 + alpha) / (1.0 + X) + (1.0 + beta) / (1.0 + Y)) - 1.0
    return value, slope


def shadow_point(ops: ScalarOps, alpha: Number, dual: Vector3) -> Vector3:
    """Return the point (x, y, z) inside K with −F'(x, y, z) = (u, v, w), for `dual` = (u, v, w) inside K*.

    In terms of k = 2z²/(g² − z²), the three equations give

        x = (1 + α + α·k)/u,   y = (1 + β + β·k)/v,   z = −w·g²/(2 + k).

    Putting z back into the definition of k leaves w²·g(x, y)² = k·(2 + k). The logarithm of this is the equation of
    `_shadow_residual`, in the unknown t = log(g²/z²) = log(1 + 2/k). Its constant is the dual margin
    2·log(g(u/α, v/β)/|w|), which is positive inside K* and bounds t from above.
    """
    u, v, w = dual
    beta = 1.0 - alpha
    # The lower limit keeps the dual margin finite at w = 0.
    relative_w = ops.maximum(ops.abs(w) / _geometric_mean(ops, alpha, u / alpha, v / beta), MIN_ABS_Z)
    dual_margin = -2.0 * ops.log(relative_w)
    # The residual is −dual_margin < 0 at t = 0, which gives the lower end of the bracket.
    t = ops.root(_shadow_residual, 0.5 * dual_margin, 0.0, dual_margin, (alpha, dual_margin))
    k = 2.0 / ops.expm1(t)
    x = (1.0 + alpha + alpha * k) / u
    y = (1.0 + beta + beta * k) / v
    mean = _geometric_mean(ops, alpha, x, y)
    return x, y, -w * mean * mean / (2.0 + k)
