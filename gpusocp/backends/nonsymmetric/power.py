"""The power cone x^α·y^β ≥ |z|, with β = 1 − α. `exponential.py` says what each function returns."""

from __future__ import annotations

from typing import Any

from .vectors import Number, Vector3, add_scaled, dot, scaled

# Beside an entry of 1, a smaller |z| is split in the same shares as this one. That gives z = 0 its Jacobian.
LEAST_HEIGHT = 1e-35
# Neither share of |z| is less than e to minus this. With the above it keeps all squares in range.
WIDEST_SPLIT = 160.0
# A sum of logarithms below this is rounding, which would keep a flat function from converging.
LOG_ROUNDING = 4e-16


def _parts(ops: Any, x: Number, product: Number) -> tuple:
    """Return the positive numbers with this difference and this product."""
    larger = 0.5 * (ops.abs(x) + ops.sqrt(x * x + 4.0 * product))
    smaller = product / larger
    return ops.where(x > 0.0, larger, smaller), ops.where(x > 0.0, smaller, larger)


def _candidates(ops: Any, odds: Number, constants: tuple) -> tuple:
    """Return p and −d, but for the sign of z, if they share |z| in the ratio e^odds. They are always orthogonal."""
    alpha, x, y, height = constants
    ratio = ops.exp(odds)
    left = height / (1.0 + ratio)
    kept = ratio * left
    p_x, d_x = _parts(ops, x, alpha * kept * left)
    p_y, d_y = _parts(ops, y, (1.0 - alpha) * kept * left)
    return (p_x, p_y, kept), (d_x, d_y, left)


def _excess(ops: Any, odds: Number, constants: tuple) -> tuple:
    """Return the logarithm of the factor by which p is too high for the cone, and its slope."""
    alpha, height = constants[0], constants[3]
    p, d = _candidates(ops, odds, constants)
    value = alpha * ops.log(p[2] / p[0]) + (1.0 - alpha) * ops.log(p[2] / p[1])
    on_x, on_y = alpha / (p[0] + d[0]), (1.0 - alpha) / (p[1] + d[1])
    slope = (on_x * (p[0] * d[2] + d[0] * p[2]) + on_y * (p[1] * d[2] + d[1] * p[2])) / height
    return ops.where(ops.abs(value) < LOG_ROUNDING, 0.0, value), slope


def _mean(ops: Any, alpha: Number, x: Number, y: Number) -> Number:
    return y * ops.exp(alpha * ops.log(x / y))


def contains(ops: Any, alpha: Number, w: Vector3) -> Number:
    x, y, z = w
    return (x > 0.0) & (y > 0.0) & (_mean(ops, alpha, ops.abs(x), ops.abs(y)) > ops.abs(z))


def dual_to_primal_cone(alpha: Number, w: Vector3) -> Vector3:
    return w[0] / alpha, w[1] / (1.0 - alpha), w[2]


def moreau_decomposition(ops: Any, alpha: Number, w: Vector3, is_needed: Number) -> tuple:
    """The equation is Hien's (2015). Its unknown here is a logarithm, since either share of |z| may be tiny."""
    x, y, z = w
    height, sign = ops.maximum(ops.abs(z), LEAST_HEIGHT), ops.where(z < 0.0, -1.0, 1.0)
    constants = alpha, x, y, height
    odds = ops.root(_excess, 0.0, -WIDEST_SPLIT, ops.where(is_needed, WIDEST_SPLIT, -WIDEST_SPLIT), constants)
    p, d = _candidates(ops, odds, constants)
    bend = (p[1] * d[2] + p[2] * d[1]) / p[0] + (p[0] * d[2] + p[2] * d[0]) / p[1]
    curvature = alpha * (1.0 - alpha) * (p[2] * bend / dot(p, p)) * (d[2] * bend / dot(d, d))
    return (
        (p[0], p[1], p[2] / height * z),
        (-d[0], -d[1], d[2] / height * z),
        (p[0], p[1], sign * p[2]),
        (-d[0], -d[1], sign * d[2]),
        1.0,
        ops.minimum(curvature, 1e300),
    )


def central_point(ops: Any, alpha: Number) -> Vector3:
    return ops.sqrt(1.0 + alpha), ops.sqrt(2.0 - alpha), 0.0


def positive_entries(w: Vector3) -> tuple:
    return w[0], w[1]


def boundary_function(ops: Any, step: Number, constants: tuple) -> tuple:
    alpha, x, y, z, dx, dy, dz = constants
    x, y, z = x + step * dx, y + step * dy, z + step * dz
    mean = _mean(ops, alpha, x, y)
    return ops.abs(z) - mean, ops.where(z < 0.0, -dz, dz) - mean * (alpha * dx / x + (1.0 - alpha) * dy / y)


def barrier_chart(ops: Any, alpha: Number, w: Vector3) -> tuple:
    """The barrier is Chares's (2009): −log(x^2α·y^2β − z²) − β·log x − α·log y."""
    x, y, z = w
    beta, mean = 1.0 - alpha, _mean(ops, alpha, x, y)
    near, far = mean - ops.abs(z), mean + ops.abs(z)
    normal = mean * alpha / x, mean * beta / y, ops.where(z < 0.0, 1.0, -1.0)
    rows = scaled(1.0 / near, normal), (1.0 / x, 0.0, 0.0), (1.0 / x, -1.0 / y, 0.0)
    far_side = scaled(1.0 / far, (-near, 2.0 * mean, -2.0 * beta * mean))
    near_bend, far_bend = alpha * beta * mean / near, alpha * beta * mean / far
    bend = near_bend + far_bend
    twist = add_scaled((3.0 * near_bend, 3.0 * bend, (beta - 2.0) * bend), 3.0 * far_bend, far_side)
    return rows, (beta, alpha, 1.0), far_side, bend, twist


def _depth(ops: Any, level: Number, constants: tuple) -> tuple:
    alpha, margin = constants
    beta, growth = 1.0 - alpha, ops.exp(level)
    on_x, on_y = 0.5 + 0.5 / alpha, 0.5 + 0.5 / beta
    x, y = on_x * ops.expm1(level), on_y * ops.expm1(level)
    value = 2.0 * (alpha * ops.log1p(x) + beta * ops.log1p(y)) - level - margin
    return value, growth * ((1.0 + alpha) / (1.0 + x) + (1.0 + beta) / (1.0 + y)) - 1.0


def shadow_point(ops: Any, alpha: Number, dual: Vector3) -> Vector3:
    """The unknown is the logarithm of x^2α·y^2β/z²."""
    u, v, w = dual
    beta = 1.0 - alpha
    margin = -2.0 * ops.log(ops.maximum(ops.abs(w) / _mean(ops, alpha, u / alpha, v / beta), LEAST_HEIGHT))
    k = 2.0 / ops.expm1(ops.root(_depth, 0.5 * margin, 0.0, margin, (alpha, margin)))
    x, y = (1.0 + alpha + alpha * k) / u, (1.0 + beta + beta * k) / v
    mean = _mean(ops, alpha, x, y)
    return x, y, -w * mean * mean / (2.0 + k)
