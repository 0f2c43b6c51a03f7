"""The interior phase on a cone of any kind: the scaling and the corrector of Dahl and Andersen (2022).

Of s and y, x is the one in the cone K and z the one in its dual. K has a barrier F of degree 3, whose derivatives
span many orders near the boundary. So all is worked out in a chart in which x is (1, 1, 0): a direction's coordinates
(p, q, δ) are the relative changes that it makes in the margin, in one positive entry, and in the ratio of the two.
A kind's `chart` returns the rows of that map; the weights of the linear forms q, q − δ and one more; that form; and
the `bend` and `twist` for which, summing over p and those three forms ℓ,

    F' = −Σ weight·ℓ,     F'' = Σ weight·ℓ² + bend·δ²,     F‴ = −2·Σ weight·ℓ³ − twist·δ².
"""

from __future__ import annotations

from typing import Any

from .vectors import (
    Matrix,
    Number,
    Triple,
    cross,
    dot,
    either,
    inverse_transpose,
    plus,
    scaled,
    times,
    transposed_times,
    unit,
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


def centre(ops: Any, kind: Any, alpha: Number) -> tuple:
    return (kind.centre(ops, alpha),)


def _weighted_sum(weights: Triple, form: Triple, on_p: Number, on_others: Triple) -> Triple:
    """Return Σ weight·factor·ℓ, given the factors."""
    on_q, on_r = weights[0] * on_others[0], weights[1] * on_others[1]
    return plus((on_p, on_q + on_r, -on_r), weights[2] * on_others[2], form)


def _hessian(weights: Triple, form: Triple, bend: Number) -> Matrix:
    first = _weighted_sum(weights, form, 1.0, (0.0, 0.0, form[0]))
    second = _weighted_sum(weights, form, 0.0, (1.0, 1.0, form[1]))
    third = _weighted_sum(weights, form, 0.0, (0.0, -1.0, form[2]))
    return first, second, (third[0], third[1], third[2] + bend)


def _rotated(ops: Any, u: Triple, v: Triple) -> tuple:
    """Return orthogonal vectors with the same uu' + vv', the longer one first."""
    gap, overlap = 0.5 * (dot(u, u) - dot(v, v)), dot(u, v)
    larger = ops.abs(gap) + ops.sqrt(gap * gap + overlap * overlap) + 1e-150
    length = ops.sqrt(larger * larger + overlap * overlap)
    cosine, sine = ops.where(gap < 0.0, overlap, larger) / length, ops.where(gap < 0.0, larger, overlap) / length
    return plus(scaled(cosine, u), sine, v), plus(scaled(cosine, v), -sine, u)


def _sweep(ops: Any, vectors: Matrix) -> Matrix:
    long, middle = _rotated(ops, vectors[0], vectors[1])
    long, short = _rotated(ops, long, vectors[2])
    middle, short = _rotated(ops, middle, short)
    return long, middle, short


def scaling(ops: Any, kind: Any, alpha: Number, x: Triple, z: Triple) -> tuple:
    """Return the root of a matrix that maps x to z, and the shadow of z to that of x, as in a `Spectral`.

    The matrix is the BFGS update of μF''(x) by those two equations, which is a sum of three squares.
    """
    rows, weights, form, bend, _ = kind.chart(ops, alpha, x)
    hessian, gradient = _hessian(weights, form, bend), _weighted_sum(weights, form, 1.0, (1.0, 1.0, 1.0))
    here, local_z = (1.0, 1.0, 0.0), times(inverse_transpose(rows), z)
    mu = dot(here, local_z) / 3.0
    off_x, off_z = plus(here, -mu, times(rows, kind.shadow(ops, alpha, z))), plus(local_z, -mu, gradient)
    is_off = dot(off_x, off_z) > CENTRAL * mu
    aside = plus((0.0, 0.0, 1.0), -gradient[2] / 3.0, here)
    off_x, off_z = either(ops, is_off, off_x, aside), either(ops, is_off, off_z, scaled(mu, times(hessian, aside)))
    normal = cross(here, off_x)
    normal = scaled(ops.sqrt(mu / dot(normal, times(inverse_transpose(hessian), normal))), normal)

    long = scaled(1.0 / ops.sqrt(3.0 * mu), z)
    middle = transposed_times(rows, scaled(1.0 / ops.sqrt(dot(off_x, off_z)), off_z))
    short = transposed_times(rows, normal)
    long, middle, short = ops.repeat(_sweep, SWEEPS, (long, middle, short))
    most, mid, least = ops.sqrt(dot(long, long)), ops.sqrt(dot(middle, middle)), ops.sqrt(dot(short, short))
    return mid, most, least, unit(ops, long), unit(ops, short)


def correction(ops: Any, kind: Any, alpha: Number, x: Triple, dx: Triple, dz: Triple, goal: Number) -> tuple:
    """Return −goal·F'(x) + ½F‴(x)[dx, F''(x)⁻¹dz], which is a change of z."""
    rows, weights, form, bend, twist = kind.chart(ops, alpha, x)
    u = times(rows, dx)
    v = times(inverse_transpose(_hessian(weights, form, bend)), times(inverse_transpose(rows), dz))
    others = goal - u[1] * v[1], goal - (u[1] - u[2]) * (v[1] - v[2]), goal - dot(form, u) * dot(form, v)
    local = plus(_weighted_sum(weights, form, goal - u[0] * v[0], others), -u[2] * v[2] / 6.0, twist)
    turned = (dot(twist, u) * v[2] + dot(twist, v) * u[2]) / 6.0
    return (transposed_times(rows, (local[0], local[1], local[2] - turned)),)


def _reach(ops: Any, kind: Any, alpha: Number, x: Triple, d: Triple) -> Number:
    (first, second), (d_first, d_second) = kind.positives(x), kind.positives(d)
    limit = DOMAIN_SHARE / ops.maximum(ops.maximum(-d_first / first, -d_second / second), 1.0 / HORIZON)
    constants = alpha, x[0], x[1], x[2], d[0], d[1], d[2]
    is_inside = kind.shortfall(ops, limit, constants)[0] < 0.0
    return ops.root(kind.shortfall, limit, ops.where(is_inside, limit, 0.0), limit, constants)


def exits(ops: Any, kind: Any, alpha: Number, x: Triple, z: Triple, dx: Triple, dz: Triple) -> tuple:
    """Return 1 over the longest step that keeps x and z in their cones, with some clearance."""
    of_z = _reach(ops, kind, alpha, kind.from_dual(alpha, z), kind.from_dual(alpha, dz))
    reach = ops.minimum(_reach(ops, kind, alpha, x, dx), of_z)
    return (1.0 / (reach - ops.minimum(CLEARANCE * reach, 0.5 * ops.maximum(1.0 - reach, 0.0))),)
