"""The projection onto a cone of any kind, or onto its dual, and products with its Jacobian."""

from __future__ import annotations

from typing import Any

from .vectors import Number, Vector3, add_scaled, cross, dot, normalised, scaled, where3

# Where the Jacobian has rank one its middle eigenvalue is raised to this, so that V = 0 exactly where `eig_mid` is 0.
MIN_EIG_MID = 1e-30


def _decompose(ops: Any, kind: Any, alpha: Number, w: Vector3, side: Number) -> tuple:
    """`side` is 1 for the cone, and −1 for its dual, onto which w projects to minus the polar part of −w."""
    size = ops.maximum(ops.maximum(ops.abs(w[0]), ops.abs(w[1])), ops.maximum(ops.abs(w[2]), 1e-300))
    signed = side * size
    v = w[0] / signed, w[1] / signed, w[2] / signed
    in_cone = kind.contains(ops, alpha, v)
    in_polar = kind.contains(ops, alpha, kind.dual_to_primal_cone(alpha, scaled(-1.0, v)))
    is_between = ops.where(in_cone | in_polar, 0.0, 1.0) > 0.0
    p, d, along, across, free, stiff = kind.moreau_decomposition(ops, alpha, v, is_between)
    is_dual = side < 0.0
    inside = ops.where(ops.where(is_dual, in_polar, in_cone), 1.0, 0.0)
    along, across = where3(ops, is_dual, across, along), where3(ops, is_dual, along, across)
    projection = where3(ops, is_between, scaled(signed, where3(ops, is_dual, d, p)), scaled(inside, w))
    gamma = ops.where(is_dual, stiff, free) / ops.maximum(free + stiff, 1e-300)
    return projection, is_between, inside, along, across, gamma


def project(ops: Any, kind: Any, alpha: Number, w: Vector3, side: Number) -> tuple:
    return (_decompose(ops, kind, alpha, w, side)[0],)


def project_with_jacobian(ops: Any, kind: Any, alpha: Number, w: Vector3, side: Number, scale: Number) -> tuple:
    """Return the projection, and `scale` times its Jacobian as in a `SpectralMatrix`."""
    projection, is_between, inside, along, across, gamma = _decompose(ops, kind, alpha, w, side)
    return (
        projection,
        scale * ops.where(is_between, ops.maximum(gamma, MIN_EIG_MID), inside),
        scale * ops.where(is_between, 1.0, inside),
        scale * inside,
        where3(ops, is_between, normalised(ops, along), (1.0, 0.0, 0.0)),
        where3(ops, is_between, normalised(ops, across), (0.0, 1.0, 0.0)),
    )


def apply(
    ops: Any, eig_mid: Number, eig_plus: Number, eig_minus: Number, first: Vector3, last: Vector3, v: Vector3
) -> tuple:
    """Each eigenvector has a term of its own, so that no small eigenvalue is lost in a difference."""
    middle = cross(first, last)
    image = add_scaled(scaled(eig_plus * dot(first, v), first), eig_mid * dot(middle, v), middle)
    return (add_scaled(image, eig_minus * dot(last, v), last),)


def diagonal(ops: Any, eig_mid: Number, eig_plus: Number, eig_minus: Number, first: Vector3, last: Vector3) -> tuple:
    middle = cross(first, last)
    return (
        add_scaled(add_scaled(scaled(eig_plus, _squares(first)), eig_mid, _squares(middle)), eig_minus, _squares(last)),
    )


def _squares(v: Vector3) -> Vector3:
    return v[0] * v[0], v[1] * v[1], v[2] * v[2]
