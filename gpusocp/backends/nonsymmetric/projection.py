"""The projection Π onto one exponential or power cone K, or onto its dual K*, and products with its Jacobian V.

The public functions are formulas that `cones.py` runs on all cones by `Backend.map_nonsymmetric`. Each computes on one
cone, and returns a tuple with an item for each output array. They are traced into Numba and CUDA kernels, so they take
their elementary functions from `ops` and choose by `ops.where`, which computes both alternatives. `kind` is the module
`exponential` or `power`, and `alpha` is a power cone's exponent. `sign` is 1 to project onto K, and −1 for K*.

By Moreau's theorem w = p + d, where p is the projection onto K, d is that onto the polar cone −K*, and p'd = 0. The
projection of w onto K* is minus the d of −w, so one decomposition serves both cones.

V is I inside the cone, and 0 inside its polar. Between the two its eigenvalue is 1 along Π(w), 0 along w − Π(w), and
some γ in [0, 1] orthogonally to both. A symmetric 3 × 3 matrix such as V is stored, as in a `SpectralMatrix`, by its
eigenvalues and the orthonormal eigenvectors `u_plus` and `u_minus`:

    V = eig_plus·u_plus·u_plus' + eig_mid·u_mid·u_mid' + eig_minus·u_minus·u_minus',   u_mid = u_plus × u_minus.

Vectors are tuples of three numbers. `add_scaled(u, c, v)` is u + c·v, and `where3` is `ops.where` for vectors.
"""

from __future__ import annotations

from typing import NamedTuple

from .protocols import ConeKind, Number, ScalarOps, Vector3
from .vectors import add_scaled, cross, dot, normalised, scaled, where3

# Other kernels skip a cone whose `eig_mid` is 0, taking V to be 0 there. So where V has rank one, γ is raised to this.
MIN_EIG_MID = 1e-30
# The lower limit of a divisor that may be 0.
TINY = 1e-300


class _Projection(NamedTuple):
    """Π(w), and what determines its Jacobian. The last three fields are arbitrary unless `is_between`."""

    point: Vector3  # Π(w)
    is_between: Number  # whether w is in the interior of neither the cone nor its polar
    inside: Number  # 1.0 in the interior of the cone, else 0.0
    plus_direction: Vector3  # along Π(w), of any length
    minus_direction: Vector3  # along w − Π(w), of any length
    gamma: Number


def _project(ops: ScalarOps, kind: ConeKind, alpha: Number, w: Vector3, sign: Number) -> _Projection:
    """Project w onto K (`sign` 1) or K* (`sign` −1), by the Moreau decomposition p + d of v = sign·w/‖w‖∞.

    Π is positively homogeneous, so dividing by ‖w‖∞ loses nothing, and it lets the kinds use absolute thresholds. For
    K* the roles of p and d are exchanged, and γ becomes 1 − γ, because the Jacobians of p and d add up to I.

    `kind.contains` tests for the interior of K, and `kind.dual_to_primal_cone` is a linear map of K* onto K, so the two
    together test whether −v is inside K*. `kind.moreau_decomposition` returns p (`cone_part`), d (`polar_part`), a
    nonzero direction along each, and K's γ as mid_weight/(mid_weight + mid_complement). It seeks them only where
    `is_between`, and is arbitrary elsewhere.
    """
    largest = ops.maximum(ops.maximum(ops.abs(w[0]), ops.abs(w[1])), ops.maximum(ops.abs(w[2]), TINY))
    divisor = sign * largest
    v = w[0] / divisor, w[1] / divisor, w[2] / divisor
    in_cone = kind.contains(ops, alpha, v)
    in_polar = kind.contains(ops, alpha, kind.dual_to_primal_cone(alpha, scaled(-1.0, v)))
    # This means "not (in_cone or in_polar)". The tracer has no negation.
    is_between = ops.where(in_cone | in_polar, 0.0, 1.0) > 0.0
    parts = kind.moreau_decomposition(ops, alpha, v, is_between)

    is_dual = sign < 0.0
    inside = ops.where(ops.where(is_dual, in_polar, in_cone), 1.0, 0.0)
    # Unlike the point, the directions are not multiplied by `divisor`: only the lines that they span matter to V.
    plus_direction = where3(ops, is_dual, parts.polar_direction, parts.cone_direction)
    minus_direction = where3(ops, is_dual, parts.cone_direction, parts.polar_direction)
    on_boundary = scaled(divisor, where3(ops, is_dual, parts.polar_part, parts.cone_part))
    point = where3(ops, is_between, on_boundary, scaled(inside, w))
    weight = ops.where(is_dual, parts.mid_complement, parts.mid_weight)
    gamma = weight / ops.maximum(parts.mid_weight + parts.mid_complement, TINY)
    return _Projection(point, is_between, inside, plus_direction, minus_direction, gamma)


def project(ops: ScalarOps, kind: ConeKind, alpha: Number, w: Vector3, sign: Number) -> tuple[Vector3]:
    """Return Π(w)."""
    return (_project(ops, kind, alpha, w, sign).point,)


def project_with_jacobian(
    ops: ScalarOps, kind: ConeKind, alpha: Number, w: Vector3, sign: Number, scale: Number
) -> tuple[Vector3, Number, Number, Number, Vector3, Vector3]:
    """Return Π(w), followed by scale·V as eig_mid, eig_plus, eig_minus, u_plus and u_minus.

    `scale` spares a pass over the eigenvalues where a multiple such as the Newton matrix's σV is wanted.
    """
    point, is_between, inside, plus_direction, minus_direction, gamma = _project(ops, kind, alpha, w, sign)
    eig_mid = scale * ops.where(is_between, ops.maximum(gamma, MIN_EIG_MID), inside)
    eig_plus = scale * ops.where(is_between, 1.0, inside)
    # Between the cone and its polar `inside` is 0, which is the eigenvalue along w − Π(w), so no choice is needed.
    eig_minus = scale * inside
    # Where V is I or 0, any orthonormal vectors are eigenvectors.
    u_plus = where3(ops, is_between, normalised(ops, plus_direction), (1.0, 0.0, 0.0))
    u_minus = where3(ops, is_between, normalised(ops, minus_direction), (0.0, 1.0, 0.0))
    return point, eig_mid, eig_plus, eig_minus, u_plus, u_minus


def apply(
    ops: ScalarOps, eig_mid: Number, eig_plus: Number, eig_minus: Number, u_plus: Vector3, u_minus: Vector3, v: Vector3
) -> tuple[Vector3]:
    """Return V·v = Σ eigenvalue·(u'v)·u, summed over the three eigenvectors u.

    The shorter form, eig_mid·v plus two corrections, would lose a small eigenvalue in a difference.
    """
    u_mid = cross(u_plus, u_minus)
    product = scaled(eig_plus * dot(u_plus, v), u_plus)
    product = add_scaled(product, eig_mid * dot(u_mid, v), u_mid)
    product = add_scaled(product, eig_minus * dot(u_minus, v), u_minus)
    return (product,)


def diagonal(
    ops: ScalarOps, eig_mid: Number, eig_plus: Number, eig_minus: Number, u_plus: Vector3, u_minus: Vector3
) -> tuple[Vector3]:
    """Return the diagonal of V, whose entry i is Σ eigenvalue·u[i]², summed over the three eigenvectors u."""
    u_mid = cross(u_plus, u_minus)
    total = scaled(eig_plus, _squares(u_plus))
    total = add_scaled(total, eig_mid, _squares(u_mid))
    total = add_scaled(total, eig_minus, _squares(u_minus))
    return (total,)


def _squares(v: Vector3) -> Vector3:
    return v[0] * v[0], v[1] * v[1], v[2] * v[2]
