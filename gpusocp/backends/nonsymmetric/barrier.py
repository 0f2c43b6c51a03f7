"""The interior phase on one exponential or power cone: scaling, corrector and step length (Dahl and Andersen, 2022).

The public functions are formulas that `interior.py` runs on all cones by `Backend.map_nonsymmetric`. Each computes on
one cone, and returns a tuple with an item for each output array. They are traced into Numba and CUDA kernels, so they
take their elementary functions from `ops` and choose by `ops.where`, which computes both alternatives. `kind` is the
module `exponential` or `power`, and `alpha` is a power cone's exponent.

Of the solver's s and y, x is the one inside the cone K and z the one inside its dual K*. F is the barrier of K, which
is logarithmically homogeneous of degree 3, and μ = x'z/3. The *shadow points* are z̃ = −F'(x), and the x̃ with
−F'(x̃) = z. On the central path, x = μ·x̃ and z = μ·z̃.

Near the boundary the derivatives of F span many orders of magnitude, so they are only formed in *local coordinates*,
which `kind.barrier_chart` defines at x. K is where a concave *margin* m is nonnegative, and two entries a and b are
positive inside it. (In the exponential cone, m = a·log(b/a) minus the other entry. In the power cone, m is a^α·b^(1−α)
minus the magnitude of the other entry.) The local coordinates of a direction are relative changes:

    p = dm/m,   q = da/a,   δ = da/a − db/b.

The chart's matrix T = `to_local` maps a direction to (p, q, δ), and maps x itself to (1, 1, 0). A dual vector such as
z is a linear form, so its local coordinates are the inverse transpose of T times it, and T' maps them back. Along a
direction, the derivatives of F are

    F' = −Σ cᵢ·ℓᵢ,   F'' = Σ cᵢ·ℓᵢ² + κ·δ²,   F‴ = −2·Σ cᵢ·ℓᵢ³ − τ·δ².

The sums are over four linear forms: ℓ₀ = p, ℓ₁ = q, ℓ₂ = q − δ, and the chart's `extra_form` ℓ₃. c₀ is 1, and c₁, c₂,
c₃ are its `weights`. The number κ is its `curvature`, and the linear form τ is its `cubic_form`. A linear form is
stored as its coefficients of (p, q, δ).

Vectors are tuples of three numbers, and matrices tuples of three rows. `add_scaled(u, c, v)` is u + c·v, `matvec3` and
`rmatvec3` multiply by a matrix and by its transpose, and `where3` is `ops.where` for vectors.
"""

from __future__ import annotations

from .protocols import BarrierChart, ConeKind, Matrix3, Number, ScalarOps, Vector3
from .vectors import add_scaled, cross, dot, inverse_transpose, matvec3, normalised, rmatvec3, scaled, where3

# x in its own local coordinates.
LOCAL_X = (1.0, 1.0, 0.0)
# If (x − μ·x̃)'(z − μ·z̃) is below this times μ, the point is so near the central path that both factors are mostly
# rounding error.
CENTRALITY_TOL = 1e-6
# Jacobi's method converges quadratically, and does so from the first sweep on vectors of such different lengths.
JACOBI_SWEEPS = 4
# It prevents 0/0 in a rotation of vectors that are already orthogonal and equally long. Its square does not underflow.
TINY = 1e-150
# No step is longer than 1, so a boundary that is farther away than this need not be found.
MAX_SEARCHED_STEP = 1.02
# The boundary is sought up to this fraction of the step at which a or b vanishes, since the slope is infinite there.
DOMAIN_FRACTION = 0.9999
# A step that one of these cones limits stops this fraction short of the boundary. From a point nearer to the boundary,
# the next step would be tiny.
CLEARANCE = 0.1


def central_point(ops: ScalarOps, kind: ConeKind, alpha: Number) -> tuple[Vector3]:
    """Return the point x = z of the central path for μ = 1."""
    return (kind.central_point(ops, alpha),)


def _combine_forms(chart: BarrierChart, f0: Number, f1: Number, f2: Number, f3: Number) -> Vector3:
    """Return the linear form Σ cᵢ·fᵢ·ℓᵢ, where ℓ₀ = (1, 0, 0), ℓ₁ = (0, 1, 0) and ℓ₂ = (0, 1, −1)."""
    c1, c2, c3 = chart.weights
    term1 = c1 * f1
    term2 = c2 * f2
    return add_scaled((f0, term1 + term2, -term2), c3 * f3, chart.extra_form)


def _local_hessian(chart: BarrierChart) -> Matrix3:
    """Return the matrix of F''(x) in local coordinates. Row j is Σ cᵢ·ℓᵢ[j]·ℓᵢ, and κ is added to the last entry."""
    extra_form = chart.extra_form
    p_row = _combine_forms(chart, 1.0, 0.0, 0.0, extra_form[0])
    q_row = _combine_forms(chart, 0.0, 1.0, 1.0, extra_form[1])
    delta_row = _combine_forms(chart, 0.0, 0.0, -1.0, extra_form[2])
    return p_row, q_row, (delta_row[0], delta_row[1], delta_row[2] + chart.curvature)


def _jacobi_rotation(ops: ScalarOps, u: Vector3, v: Vector3) -> tuple[Vector3, Vector3]:
    """Return c·u + s·v and c·v − s·u, which are orthogonal and have the same uu' + vv'. The first is the longer.

    (c, s) is the leading unit eigenvector of the Gram matrix of u and v. With h = (u'u − v'v)/2 and
    r = √(h² + (u'v)²), it is parallel to both (r + h, u'v) and (u'v, r − h). The form that does not cancel is used.
    """
    half_difference = 0.5 * (dot(u, u) - dot(v, v))
    inner = dot(u, v)
    larger = ops.abs(half_difference) + ops.sqrt(half_difference * half_difference + inner * inner) + TINY
    length = ops.sqrt(larger * larger + inner * inner)
    cosine = ops.where(half_difference < 0.0, inner, larger) / length
    sine = ops.where(half_difference < 0.0, larger, inner) / length
    return add_scaled(scaled(cosine, u), sine, v), add_scaled(scaled(cosine, v), -sine, u)


def _jacobi_sweep(ops: ScalarOps, vectors: Matrix3) -> Matrix3:
    """Rotate each pair of three vectors once. Repeated sweeps make them orthogonal, in order of decreasing length."""
    longest, middle = _jacobi_rotation(ops, vectors[0], vectors[1])
    longest, shortest = _jacobi_rotation(ops, longest, vectors[2])
    middle, shortest = _jacobi_rotation(ops, middle, shortest)
    return longest, middle, shortest


def _scaling_factors(ops: ScalarOps, kind: ConeKind, alpha: Number, x: Vector3, z: Vector3) -> Matrix3:
    """Return three vectors r with H = Σ rr', where H is the primal-dual scaling matrix.

    H is the BFGS update of μ·F''(x) that satisfies the secant equations H·x = z and H·x̃ = z̃. With Δx = x − μ·x̃ and
    Δz = z − μ·z̃, for which x'Δz = z'Δx = 0, and with n = x × Δx, it is

        H = zz'/(3μ) + ΔzΔz'/(Δx'Δz) + μ·nn'/(n'F''(x)⁻¹n).

    All vectors but x, z and the results are in local coordinates. Δz and n are linear forms, so T' maps them back.
    `kind.shadow_point` returns x̃. F''(x) is symmetric, so its `inverse_transpose` is its inverse.
    """
    chart = kind.barrier_chart(ops, alpha, x)
    hessian = _local_hessian(chart)
    z_shadow = _combine_forms(chart, 1.0, 1.0, 1.0, 1.0)  # z̃ = −F'(x) = Σ cᵢ·ℓᵢ
    local_z = matvec3(inverse_transpose(chart.to_local), z)
    mu = dot(LOCAL_X, local_z) / 3.0
    x_shadow = matvec3(chart.to_local, kind.shadow_point(ops, alpha, z))
    delta_x = add_scaled(LOCAL_X, -mu, x_shadow)
    delta_z = add_scaled(local_z, -mu, z_shadow)

    # On the central path Δx and Δz vanish, and H tends to μ·F''(x). Any Δx with z̃'Δx = 0, together with
    # Δz = μ·F''(x)·Δx, gives that limit. The Δx below is one, because z̃'x = 3.
    is_off_centre = dot(delta_x, delta_z) > CENTRALITY_TOL * mu
    central_delta_x = add_scaled((0.0, 0.0, 1.0), -z_shadow[2] / 3.0, LOCAL_X)
    delta_x = where3(ops, is_off_centre, delta_x, central_delta_x)
    delta_z = where3(ops, is_off_centre, delta_z, scaled(mu, matvec3(hessian, central_delta_x)))

    normal = cross(LOCAL_X, delta_x)
    normal_scale = ops.sqrt(mu / dot(normal, matvec3(inverse_transpose(hessian), normal)))
    first = scaled(1.0 / ops.sqrt(3.0 * mu), z)
    second = rmatvec3(chart.to_local, scaled(1.0 / ops.sqrt(dot(delta_x, delta_z)), delta_z))
    third = rmatvec3(chart.to_local, scaled(normal_scale, normal))
    return first, second, third


def primal_dual_scaling(
    ops: ScalarOps, kind: ConeKind, alpha: Number, x: Vector3, z: Vector3
) -> tuple[Number, Number, Number, Vector3, Vector3]:
    """Return the eigendecomposition of H^½, for the scaling matrix H of `_scaling_factors`, which has H·x = z.

    The results are the middle, the largest and the smallest eigenvalue, and the unit eigenvectors of the last two.
    Jacobi rotations make the three vectors of H = Σ rr' orthogonal, so that their lengths are those eigenvalues. H is
    never formed, which would lose the digits of its small eigenvalues.
    """
    factors = _scaling_factors(ops, kind, alpha, x, z)
    longest, middle, shortest = ops.repeat(_jacobi_sweep, JACOBI_SWEEPS, factors)  # so many sweeps in a row
    eig_max = ops.sqrt(dot(longest, longest))
    eig_mid = ops.sqrt(dot(middle, middle))
    eig_min = ops.sqrt(dot(shortest, shortest))
    return eig_mid, eig_max, eig_min, normalised(ops, longest), normalised(ops, shortest)


def third_order_correction(
    ops: ScalarOps, kind: ConeKind, alpha: Number, x: Vector3, dx: Vector3, dz: Vector3, target_mu: Number
) -> tuple[Vector3]:
    """Return r = −target_mu·F'(x) + ½F‴(x)[dx, F''(x)⁻¹dz], for the predictor step (dx, dz).

    r is the centring term plus the analogue of Mehrotra's corrector. The corrected step (dx⁺, dz⁺) satisfies
    dz⁺ + H·dx⁺ = −z + r, where H is the scaling matrix. With u = dx and v = F''(x)⁻¹dz in local coordinates, the
    module's formula for F‴ gives

        r = Σ cᵢ·(target_mu − ℓᵢ(u)·ℓᵢ(v))·ℓᵢ − (δ(u)·δ(v)·τ + (τ(u)·δ(v) + τ(v)·δ(u))·δ)/6.
    """
    chart = kind.barrier_chart(ops, alpha, x)
    u = matvec3(chart.to_local, dx)
    inverse_hessian = inverse_transpose(_local_hessian(chart))  # the Hessian is symmetric
    v = matvec3(inverse_hessian, matvec3(inverse_transpose(chart.to_local), dz))
    u_p, u_q, u_delta = u
    v_p, v_q, v_delta = v
    local = _combine_forms(
        chart,
        target_mu - u_p * v_p,
        target_mu - u_q * v_q,
        target_mu - (u_q - u_delta) * (v_q - v_delta),
        target_mu - dot(chart.extra_form, u) * dot(chart.extra_form, v),
    )
    local = add_scaled(local, -u_delta * v_delta / 6.0, chart.cubic_form)
    delta_term = (dot(chart.cubic_form, u) * v_delta + dot(chart.cubic_form, v) * u_delta) / 6.0
    return (rmatvec3(chart.to_local, (local[0], local[1], local[2] - delta_term)),)


def _max_step(ops: ScalarOps, kind: ConeKind, alpha: Number, x: Vector3, dx: Vector3) -> Number:
    """Return the largest t with x + t·dx in K, up to a limit of a little over 1.

    `kind.boundary_function` returns minus the margin at x + t·dx and its derivative in t, so t is its root. It is only
    defined while the entries a and b are positive, which limits the search as well.
    `ops.root(f, start, low, high, constants)` finds a root in [low, high] by a safeguarded Newton method.
    """
    a, b = kind.positive_entries(x)
    da, db = kind.positive_entries(dx)
    # −da/a is 1 over the step at which a vanishes, and is not positive if it never does. Likewise for b.
    limit = DOMAIN_FRACTION / ops.maximum(ops.maximum(-da / a, -db / b), 1.0 / MAX_SEARCHED_STEP)
    constants = (alpha, *x, *dx)
    value_at_limit, _ = kind.boundary_function(ops, limit, constants)
    # If the point at the limit is still inside, the bracket is empty and `ops.root` returns its start, the limit.
    # Otherwise Newton's method converges monotonically from there, since the function is convex.
    low = ops.where(value_at_limit < 0.0, limit, 0.0)
    return ops.root(kind.boundary_function, limit, low, limit, constants)


def inverse_max_step(
    ops: ScalarOps, kind: ConeKind, alpha: Number, x: Vector3, z: Vector3, dx: Vector3, dz: Vector3
) -> tuple[Number]:
    """Return 1/(t − clearance), where t is the longest step with x + t·dx in K and z + t·dz in K*.

    The clearance is min(CLEARANCE·t, max(1 − t, 0)/2). It fades out as t approaches 1, so full steps stay possible.

    The result is a reciprocal because the other cones report theirs so, and the caller takes the largest of all.
    """
    # A linear map takes K* onto K, so the same search serves z.
    z_step = _max_step(ops, kind, alpha, kind.dual_to_primal_cone(alpha, z), kind.dual_to_primal_cone(alpha, dz))
    x_step = _max_step(ops, kind, alpha, x, dx)
    max_step = ops.minimum(x_step, z_step)
    clearance = ops.minimum(CLEARANCE * max_step, 0.5 * ops.maximum(1.0 - max_step, 0.0))
    return (1.0 / (max_step - clearance),)
