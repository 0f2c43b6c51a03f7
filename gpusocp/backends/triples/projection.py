"""The projection onto a cone of any kind, or onto its dual, and products with its Jacobian."""

from __future__ import annotations

from typing import Any

from .vectors import Number, Triple, cross, dot, either, plus, scaled, unit

# Where the Jacobian has rank one its middle eigenvalue is raised to this, so that V = 0 exactly where `bulk` is 0.
LEAST_BULK = 1e-30


def _decompose(ops: Any, kind: Any, alpha: Number, w: Triple, side: Number) -> tuple:
    """`side` is 1 for the cone, and −1 for its dual, onto which w projects to minus the polar part of −w."""
    size = ops.maximum(ops.maximum(ops.abs(w[0]), ops.abs(w[1])), ops.maximum(ops.abs(w[2]), 1e-300))
    signed = side * size
    v = w[0] / signed, w[1] / signed, w[2] / signed
    in_cone = kind.contains(ops, alpha, v)
    in_polar = kind.contains(ops, alpha, kind.from_dual(alpha, scaled(-1.0, v)))
    is_between = ops.where(in_cone | in_polar, 0.0, 1.0) > 0.0
    p, d, along, across, free, stiff = kind.split(ops, alpha, v, is_between)
    is_dual = side < 0.0
    inside = ops.where(ops.where(is_dual, in_polar, in_cone), 1.0, 0.0)
    along, across = either(ops, is_dual, across, along), either(ops, is_dual, along, across)
    projection = either(ops, is_between, scaled(signed, either(ops, is_dual, d, p)), scaled(inside, w))
    gamma = ops.where(is_dual, stiff, free) / ops.maximum(free + stiff, 1e-300)
    return projection, is_between, inside, along, across, gamma


def project(ops: Any, kind: Any, alpha: Number, w: Triple, side: Number) -> tuple:
    return (_decompose(ops, kind, alpha, w, side)[0],)


def linearise(ops: Any, kind: Any, alpha: Number, w: Triple, side: Number, scale: Number) -> tuple:
    """Return the projection, and `scale` times its Jacobian as in a `Spectral`."""
    projection, is_between, inside, along, across, gamma = _decompose(ops, kind, alpha, w, side)
    return (
        projection,
        scale * ops.where(is_between, ops.maximum(gamma, LEAST_BULK), inside),
        scale * ops.where(is_between, 1.0, inside),
        scale * inside,
        either(ops, is_between, unit(ops, along), (1.0, 0.0, 0.0)),
        either(ops, is_between, unit(ops, across), (0.0, 1.0, 0.0)),
    )


def apply(ops: Any, bulk: Number, upper: Number, lower: Number, first: Triple, last: Triple, v: Triple) -> tuple:
    """Each eigenvector has a term of its own, so that no small eigenvalue is lost in a difference."""
    middle = cross(first, last)
    image = plus(scaled(upper * dot(first, v), first), bulk * dot(middle, v), middle)
    return (plus(image, lower * dot(last, v), last),)


def diagonal(ops: Any, bulk: Number, upper: Number, lower: Number, first: Triple, last: Triple) -> tuple:
    middle = cross(first, last)
    return (plus(plus(scaled(upper, _squares(first)), bulk, _squares(middle)), lower, _squares(last)),)


def _squares(v: Triple) -> Triple:
    return v[0] * v[0], v[1] * v[1], v[2] * v[2]
