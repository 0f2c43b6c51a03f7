"""The interior phase on a cone of any kind: the scaling and the corrector of Dahl and Andersen (2022).

Of s and y, x is the one in the cone K and z the one in its dual. K has a barrier F of degree 3, whose derivatives
span many orders near the boundary. So all is worked out in a chart in which x is (1, 1, 0): a direction's coordinates
(p, q, δ) are the relative changes that it makes in the margin, in one positive entry, and in the ratio of the two.
A kind's `barrier_chart` returns the rows of that map; the weights of the linear forms q, q − δ and one more;
that form; and
the `bend` and `twist` for which, summing over p and those three forms ℓ,

    F' = −Σ weight·ℓ,     F'' = Σ weight·ℓ² + bend·δ²,     F‴ = −2·Σ weight·ℓ³ − twist·δ².
"""

from __future__ import annotations

from typing import Any

from .vectors import (
    Matrix3,
    Number,
    Vector3,
    add_scaled,
    cross,
    dot,
    inverse_transpose,
    matvec3,
    normalised,
    rmatvec3,
    scaled,
    where3,
)

# Nearer to the central path than this, the second secant equation is only rounding, and F'' takes its place.
CENTRAL = 1e-6
# Jacobi's method converges quadratically, and from columns of such different lengths at once.
SWEEPS = 4
# No step is longer than 1, so a boundary beyond this need not be found.
HORIZON = 1.02
# The boundary is sought up to this share of the way to where an entry vanishes, since the slope there is infinite.
DOMAIN_SHARE = 0.9999
# A step that one of these cones cuts short ends this share earlier: from nearer to the boundary the next would be tiny.
CLEARANCE = 0.1


def central_point(ops: Any, kind: Any, alpha: Number) -> tuple:
    return (kind.central_point(ops, alpha),)


def _weighted_sum(weights: Vector3, form: Vector3, on_p: Number, on_others: Vector3) -> Vector3:
    """Return Σ weight·factor·ℓ, given the factors."""
    on_q, on_r = weights[0] * on_others[0], weights[1] * on_others[1]
    return add_scaled((on_p, on_q + on_r, -on_r), weights[2] * on_others[2], form)


def _hessian(weights: Vector3, form: Vector3, bend: Number) -> Matrix3:
    first = _weighted_sum(weights, form, 1.0, (0.0, 0.0, form[0]))
    second = _weighted_sum(weights, form, 0.0, (1.0, 1.0, form[1]))
    third = _weighted_sum(weights, form, 0.0, (0.0, -1.0, form[2]))
    return first, second, (third[0], third[1], third[2] + bend)


def _rotated(ops: Any, u: Vector3, v: Vector3) -> tuple:
    """Return orthogonal vectors with the same uu' + vv', the longer one first."""
    gap, overlap = 0.5 * (dot(u, u) - dot(v, v)), dot(u, v)
    larger = ops.abs(gap) + ops.sqrt(gap * gap + overlap * overlap) + 1e-150
    length = ops.sqrt(larger * larger + overlap * overlap)
    cosine, sine = ops.where(gap < 0.0, overlap, larger) / length, ops.where(gap < 0.0, larger, overlap) / length
    return add_scaled(scaled(cosine, u), sine, v), add_scaled(scaled(cosine, v), -sine, u)


def _sweep(ops: Any, vectors: Matrix3) -> Matrix3:
    long, middle = _rotated(ops, vectors[0], vectors[1])
    long, short = _rotated(ops, long, vectors[2])
    middle, short = _rotated(ops, middle, short)
    return long, middle, short


def primal_dual_scaling(ops: Any, kind: Any, alpha: Number, x: Vector3, z: Vector3) -> tuple:
    """Return the root of a matrix that maps x to z, and the shadow of z to that of x, as in a `SpectralMatrix`.

    The matrix is the BFGS update of μF''(x) by those two equations, which is a sum of three squares.
    """
    rows, weights, form, bend, _ = kind.barrier_chart(ops, alpha, x)
    hessian, gradient = _hessian(weights, form, bend), _weighted_sum(weights, form, 1.0, (1.0, 1.0, 1.0))
    here, local_z = (1.0, 1.0, 0.0), matvec3(inverse_transpose(rows), z)
    mu = dot(here, local_z) / 3.0
    off_x, off_z = (
        add_scaled(here, -mu, matvec3(rows, kind.shadow_point(ops, alpha, z))),
        add_scaled(local_z, -mu, gradient),
    )
    is_off = dot(off_x, off_z) > CENTRAL * mu
    aside = add_scaled((0.0, 0.0, 1.0), -gradient[2] / 3.0, here)
    off_x, off_z = where3(ops, is_off, off_x, aside), where3(ops, is_off, off_z, scaled(mu, matvec3(hessian, aside)))
    normal = cross(here, off_x)
    normal = scaled(ops.sqrt(mu / dot(normal, matvec3(inverse_transpose(hessian), normal))), normal)

    long = scaled(1.0 / ops.sqrt(3.0 * mu), z)
    middle = rmatvec3(rows, scaled(1.0 / ops.sqrt(dot(off_x, off_z)), off_z))
    short = rmatvec3(rows, normal)
    long, middle, short = ops.repeat(_sweep, SWEEPS, (long, middle, short))
    most, mid, least = ops.sqrt(dot(long, long)), ops.sqrt(dot(middle, middle)), ops.sqrt(dot(short, short))
    return mid, most, least, normalised(ops, long), normalised(ops, short)


def third_order_correction(
    ops: Any, kind: Any, alpha: Number, x: Vector3, dx: Vector3, dz: Vector3, goal: Number
) -> tuple:
    """Return −goal·F'(x) + ½F‴(x)[dx, F''(x)⁻¹dz], which is a change of z."""
    rows, weights, form, bend, twist = kind.barrier_chart(ops, alpha, x)
    u = matvec3(rows, dx)
    v = matvec3(inverse_transpose(_hessian(weights, form, bend)), matvec3(inverse_transpose(rows), dz))
    others = goal - u[1] * v[1], goal - (u[1] - u[2]) * (v[1] - v[2]), goal - dot(form, u) * dot(form, v)
    local = add_scaled(_weighted_sum(weights, form, goal - u[0] * v[0], others), -u[2] * v[2] / 6.0, twist)
    turned = (dot(twist, u) * v[2] + dot(twist, v) * u[2]) / 6.0
    return (rmatvec3(rows, (local[0], local[1], local[2] - turned)),)


def _max_step(ops: Any, kind: Any, alpha: Number, x: Vector3, d: Vector3) -> Number:
    (first, second), (d_first, d_second) = kind.positive_entries(x), kind.positive_entries(d)
    limit = DOMAIN_SHARE / ops.maximum(ops.maximum(-d_first / first, -d_second / second), 1.0 / HORIZON)
    constants = alpha, x[0], x[1], x[2], d[0], d[1], d[2]
    is_inside = kind.boundary_function(ops, limit, constants)[0] < 0.0
    return ops.root(kind.boundary_function, limit, ops.where(is_inside, limit, 0.0), limit, constants)


def inverse_max_step(ops: Any, kind: Any, alpha: Number, x: Vector3, z: Vector3, dx: Vector3, dz: Vector3) -> tuple:
    """Return 1 over the longest step that keeps x and z in their cones, with some clearance."""
    of_z = _max_step(ops, kind, alpha, kind.dual_to_primal_cone(alpha, z), kind.dual_to_primal_cone(alpha, dz))
    max_step = ops.minimum(_max_step(ops, kind, alpha, x, dx), of_z)
    return (1.0 / (max_step - ops.minimum(CLEARANCE * max_step, 0.5 * ops.maximum(1.0 - max_step, 0.0))),)
