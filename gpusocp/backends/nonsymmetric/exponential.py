"""The exponential cone y·exp(x/y) ≤ z. It has no parameter, so α is not read."""

from __future__ import annotations

from typing import Any

from .vectors import Number, Vector3, dot, scaled, where3

# Beside an entry of 1, x or y below this counts as 0. It keeps the square of their ratio in range.
NEGLIGIBLE = 1e-70


def _mismatch(ops: Any, rho: Number, w: Vector3) -> tuple:
    """Return a·e^ρ − b·e^−ρ − z and its slope, times a factor that makes it nearly linear far from 0."""
    x, y, z = w
    a, b, decay = (rho - 1.0) * x + y, x - rho * y, ops.exp(-ops.abs(rho))
    up, down = ops.where(rho > 0.0, 1.0, decay * decay), ops.where(rho > 0.0, decay * decay, 1.0)
    value = a * up - b * down - z * decay * (rho * (rho - 1.0) + 1.0)
    slope = (x + a) * up + (y + b) * down - z * decay * (2.0 * rho - 1.0)
    return value, slope - ops.where(rho > 0.0, value, -value)


def contains(ops: Any, alpha: Number, w: Vector3) -> Number:
    """Whether w is strictly inside the cone."""
    x, y, z = w
    return (y > 0.0) & (y * ops.exp(x / y) < z)


def dual_to_primal_cone(alpha: Number, w: Vector3) -> Vector3:
    """Apply the linear map that takes the dual cone to the cone."""
    return w[0] - w[1], -w[0], w[2]


def moreau_decomposition(ops: Any, alpha: Number, w: Vector3, is_needed: Number) -> tuple:
    """Split w, whose largest entry is ±1, into p in the cone and d in its polar, where w is in neither.

    Return p and d, their directions, and two numbers in the ratio of γ to 1 − γ, where γ is the Jacobian's eigenvalue
    across both. Following Friberg (2023), p = a·(ρ, 1, e^ρ) and d = b·(1, 1 − ρ, −e^−ρ).
    """
    x, y, z = w
    is_flat = (x <= NEGLIGIBLE) & (y <= NEGLIGIBLE)
    low = ops.maximum(ops.where(x > 0.0, 1.0 - y / x, -2.0 / NEGLIGIBLE), -2.0 / NEGLIGIBLE)
    high = ops.minimum(ops.where(y > 0.0, x / y, 2.0 / NEGLIGIBLE), 2.0 / NEGLIGIBLE)
    start = ops.minimum(ops.maximum(0.5, low), high)
    rho = ops.root(_mismatch, start, low, ops.where(is_needed, ops.where(is_flat, low, high), low), w)

    # One of a and b is lost in its own formula as |ρ| grows, so it is taken from z.
    is_up, decay, divisor = rho > 0.0, ops.exp(-ops.abs(rho)), rho * (rho - 1.0) + 1.0
    known = ops.maximum(ops.where(is_up, x - rho * y, (rho - 1.0) * x + y) / divisor, 0.0)
    other = ops.maximum(known * decay + ops.where(is_up, z, -z), 0.0)
    up, down = ops.where(is_up, 1.0, decay), ops.where(is_up, decay, 1.0)
    along, across = (rho * down, down, up), (up, (1.0 - rho) * up, -down)
    p_size, d_size = ops.where(is_up, other, known), ops.where(is_up, known, other)
    bend = up * up + (1.0 + rho * rho) * down * down
    curvature = d_size * up * (bend / dot(along, along)) * (bend / dot(across, across))
    return (
        where3(ops, is_flat, (ops.minimum(x, 0.0), 0.0, ops.maximum(z, 0.0)), scaled(p_size, along)),
        where3(ops, is_flat, (0.0, ops.minimum(y, 0.0), ops.minimum(z, 0.0)), scaled(d_size, across)),
        where3(ops, is_flat, (1.0, 0.0, 0.0), along),
        where3(ops, is_flat, (0.0, 1.0, 0.0), across),
        ops.where(is_flat, ops.where(z > 0.0, 1.0, 0.0), p_size * down),
        ops.where(is_flat, ops.where(z > 0.0, 0.0, 1.0), curvature),
    )


def central_point(ops: Any, alpha: Number) -> Vector3:
    """Return the point that is minus the barrier's gradient at itself."""
    return -0.8278383990656786, 0.8051020015847954, 1.290927709856958


def positive_entries(w: Vector3) -> tuple:
    """Return the two entries that are positive inside the cone."""
    return w[1], w[2]


def boundary_function(ops: Any, step: Number, constants: tuple) -> tuple:
    """Return a convex function of w + step·d that is negative inside the cone, and its slope."""
    _, x, y, z, dx, dy, dz = constants
    x, y, z = x + step * dx, y + step * dy, z + step * dz
    ratio = ops.log(z / y)
    return x - y * ratio, dx - dy * (ratio - 1.0) - y * dz / z


def barrier_chart(ops: Any, alpha: Number, w: Vector3) -> tuple:
    """Describe the barrier −log(y·log(z/y) − x) − log y − log z at w, in the terms of `barrier.py`."""
    x, y, z = w
    ratio = ops.log(z / y)
    margin = y * ratio - x
    rows = scaled(1.0 / margin, (-1.0, ratio - 1.0, y / z)), (0.0, 1.0 / y, 0.0), (0.0, 1.0 / y, -1.0 / z)
    bend = y / margin
    return rows, (1.0, 1.0, 0.0), (0.0, 0.0, 0.0), bend, scaled(bend, (3.0, 3.0, -2.0))


def _omega(ops: Any, k: Number, constants: tuple) -> tuple:
    return k + ops.log1p(k) - constants[0], 1.0 + 1.0 / (1.0 + k)


def shadow_point(ops: Any, alpha: Number, dual: Vector3) -> Vector3:
    """Return the point of the cone at which the barrier's gradient is minus this point of the dual cone."""
    u, v, w = dual
    margin = 1.0 - v / u + ops.log(-w / u)
    k = ops.root(_omega, margin * (2.0 + margin) / (4.0 + margin), 0.5 * margin, margin, (margin,))
    y, z = -1.0 / (u * k), (1.0 + 1.0 / k) / w
    return y * ops.log(z / y) + 1.0 / u, y, z
