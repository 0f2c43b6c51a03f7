"""The interior phase's cone kernels in Numba: Nesterov-Todd scaling, step lengths and centring corrections.

They compute what `numpy/interior.py` does, but finish one cone, in a few short passes, before they start the next.

A vector has `free` unconstrained entries, nonnegative ones up to n_linear = starts[0], and then second-order cones,
whose first entries are `starts`. A *block* is one linear entry or one cone, and each kernel works on the blocks
first ≤ b < last. Free entries have no barrier, so all results are 0 on them. `index` makes indices unsigned, for speed.

On a cone, v = (v₀, vₜ) has the head v₀, the tail vₜ, the eigenvalues v₀ ± ‖vₜ‖, and their product det(v). The Jordan
product is u∘v = (u'v, u₀·vₜ + v₀·uₜ), and its identity is e = (1, 0). s is the slack and y the multiplier. Their
scaling W has W·y = W⁻¹s = λ. The array `point` is λ, and `point_norms` holds ‖λₜ‖ for each block.

On a linear entry W is `eig_mid`. On a cone, W and every other matrix M here is given by a vector t and by three
eigenvalues: `eig_plus` along (1, t/‖t‖), `eig_minus` along (1, −t/‖t‖), and `eig_mid` on the rest. For W, t is the
cone's tail of `tail_vector`, and `inverse_tail_norm` is 1/‖t‖. All products use

    (h, c) = spectral_factors(v₀, t'vₜ, eig_mid, eig_plus, eig_minus, 1/‖t‖),   M·v = (h, eig_mid·vₜ + c·t),

where c is called a coefficient. Vectors have the shape (size,), and arrays with a value for each block (n_blocks,).

`run_ranges(kernel, ranges, *arguments)` calls kernel(first, last, *arguments) on all ranges of blocks in parallel.
`scaling.arrays` are the five fields of W, then `point` and `point_norms`, in the order of the kernels' parameters.
"""

from __future__ import annotations

import math

import numpy as np

from ..aliases import HostArray
from ..spectral import NesterovToddScaling, SpectralMatrix
from .cones import NumbaCones
from .one_cone import spectral_factors
from .threads import inline_kernel, kernel, run_ranges
from .vectors import index

# The rows of the table that `_nesterov_todd` fills, which has a column for each block.
_EIG_MID, _EIG_PLUS, _EIG_MINUS, _INVERSE_TAIL_NORM, _POINT_NORM = range(5)


@inline_kernel
def _reciprocal(norm: float) -> float:
    """Return 1/norm, or 0 for a zero tail."""
    return 1.0 / norm if norm > 0.0 else 0.0


@inline_kernel
def _maximum(a: float, b: float) -> float:
    """Return the larger number, or NaN if either is NaN."""
    return a if a > b or a != a else b


@inline_kernel
def _cone_entries(starts: HostArray, block: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    """Return (head, tail, end) for a block that is a cone. Its tail has the entries tail ≤ i < end."""
    cone = block - starts[0]
    return index(starts[index(cone)]), index(starts[index(cone)] + 1), index(starts[index(cone + 1)])


@kernel
def _nesterov_todd(
    first: int,
    last: int,
    free: int,
    starts: HostArray,
    s: HostArray,
    y: HostArray,
    table: HostArray,
    tail_vector: HostArray,
    point: HostArray,
) -> None:
    """Write W to `table` and `tail_vector`, λ = W·y to `point`, and ‖λₜ‖ to the last row of `table`.

    On a nonnegative entry W = √(s/y). On a cone, with the normalised points S = s/√det(s) and Y = y/√det(y),

        t = Yₜ − Sₜ,   sinh θ = ‖t‖/√(2 + 2·S'Y),   η = (det(s)/det(y))^¼,
        eig_mid = η,   eig_plus = η·exp(−θ),        eig_minus = η·exp(θ).

    This sign of t gives W⁻² the order eig_plus ≥ eig_mid ≥ eig_minus, as the projection's Jacobian has. The
    assembly of a sparse Newton matrix, which takes either, relies on that order.
    """
    n_linear = starts[0]
    for i in range(index(first), index(min(last, n_linear))):
        eig_mid = 0.0 if i < index(free) else math.sqrt(s[i] / y[i])
        # On a linear entry the other fields are those of a cone without a tail, so that no entry is left undefined.
        table[_EIG_MID, i] = table[_EIG_PLUS, i] = table[_EIG_MINUS, i] = eig_mid
        table[_INVERSE_TAIL_NORM, i] = table[_POINT_NORM, i] = tail_vector[i] = 0.0
        point[i] = eig_mid * y[i]
    for block in range(max(first, n_linear), last):
        head, tail, end = _cone_entries(starts, block)
        s_dot_s = y_dot_y = s_dot_y = 0.0  # these and the other inner products are of tails
        for i in range(tail, end):
            s_dot_s += s[i] * s[i]
            y_dot_y += y[i] * y[i]
            s_dot_y += s[i] * y[i]
        s_norm = math.sqrt(s_dot_s)
        y_norm = math.sqrt(y_dot_y)
        # det(s) is taken as the product of its eigenvalues. Its root is kept for η, which needs only 1/√det(y).
        sqrt_det_s = math.sqrt((s[head] + s_norm) * (s[head] - s_norm))
        s_scale = 1.0 / sqrt_det_s
        y_scale = 1.0 / math.sqrt((y[head] + y_norm) * (y[head] - y_norm))

        t_dot_t = t_dot_y = 0.0
        for i in range(tail, end):
            tail_vector[i] = y[i] * y_scale - s[i] * s_scale
            t_dot_t += tail_vector[i] * tail_vector[i]
            t_dot_y += tail_vector[i] * y[i]
        t_norm = math.sqrt(t_dot_t)
        sinh_theta = t_norm / math.sqrt(2.0 + 2.0 * (s[head] * y[head] + s_dot_y) * s_scale * y_scale)
        exp_theta = sinh_theta + math.sqrt(1.0 + sinh_theta * sinh_theta)
        eig_mid = math.sqrt(sqrt_det_s * y_scale)
        eig_plus = eig_mid / exp_theta
        eig_minus = eig_mid * exp_theta
        inverse_tail_norm = _reciprocal(t_norm)

        point[head], coefficient = spectral_factors(y[head], t_dot_y, eig_mid, eig_plus, eig_minus, inverse_tail_norm)
        tail_vector[head] = 0.0
        point_dot_point = 0.0
        for i in range(tail, end):
            point[i] = eig_mid * y[i] + coefficient * tail_vector[i]
            point_dot_point += point[i] * point[i]
        table[_EIG_MID, block] = eig_mid
        table[_EIG_PLUS, block] = eig_plus
        table[_EIG_MINUS, block] = eig_minus
        table[_INVERSE_TAIL_NORM, block] = inverse_tail_norm
        table[_POINT_NORM, block] = math.sqrt(point_dot_point)


@kernel
def _scale_step(
    first: int,
    last: int,
    free: int,
    starts: HostArray,
    eig_mid: HostArray,
    eig_plus: HostArray,
    eig_minus: HostArray,
    tail_vector: HostArray,
    inverse_tail_norm: HostArray,
    point: HostArray,
    point_norms: HostArray,
    ds: HostArray,
    dy: HostArray,
    u: HostArray,
    v: HostArray,
    inverse_max_steps: HostArray,
) -> None:
    """Write W⁻¹ds to u, W·dy to v, and each block's 1/α to `inverse_max_steps`.

    α is the longest step that keeps both λ + α·u and λ + α·v in the cone. Let N be the automorphism with N·λ = e,
    which has t = λₜ and the eigenvalues 1/(λ₀ ± ‖λₜ‖) and 1/√det(λ). Then λ + α·u is in the cone as long as e + α·Nu
    is, so u limits 1/α to ‖(Nu)ₜ‖ − (Nu)₀, and likewise v. A value of 0 or less means that the step is unlimited.
    """
    n_linear = starts[0]
    for i in range(index(first), index(min(last, free))):
        u[i] = v[i] = inverse_max_steps[i] = 0.0
    for i in range(index(max(first, free)), index(min(last, n_linear))):
        u_entry = ds[i] / eig_mid[i]
        v_entry = dy[i] * eig_mid[i]
        u[i] = u_entry
        v[i] = v_entry
        inverse_max_steps[i] = _maximum(-u_entry, -v_entry) / point[i]
    for block in range(max(first, n_linear), last):
        head, tail, end = _cone_entries(starts, block)
        t_dot_ds = t_dot_dy = 0.0  # these and the other inner products are of tails
        for i in range(tail, end):
            t_dot_ds += ds[i] * tail_vector[i]
            t_dot_dy += dy[i] * tail_vector[i]

        # u = W⁻¹ds and v = W·dy.
        mid = eig_mid[block]
        plus = eig_plus[block]
        minus = eig_minus[block]
        inverse_mid = 1.0 / mid
        inverse_norm = inverse_tail_norm[block]
        u[head], u_coefficient = spectral_factors(
            ds[head], t_dot_ds, inverse_mid, 1.0 / plus, 1.0 / minus, inverse_norm
        )
        v[head], v_coefficient = spectral_factors(dy[head], t_dot_dy, mid, plus, minus, inverse_norm)
        point_dot_u = point_dot_v = 0.0
        for i in range(tail, end):
            u_entry = inverse_mid * ds[i] + u_coefficient * tail_vector[i]
            v_entry = mid * dy[i] + v_coefficient * tail_vector[i]
            u[i] = u_entry
            v[i] = v_entry
            point_dot_u += u_entry * point[i]
            point_dot_v += v_entry * point[i]

        # Of Nu and Nv, only the heads and the norms of the tails are needed.
        point_norm = point_norms[block]
        plus = 1.0 / (point[head] + point_norm)
        minus = 1.0 / (point[head] - point_norm)
        mid = math.sqrt(plus * minus)
        inverse_norm = _reciprocal(point_norm)
        nu_head, nu_coefficient = spectral_factors(u[head], point_dot_u, mid, plus, minus, inverse_norm)
        nv_head, nv_coefficient = spectral_factors(v[head], point_dot_v, mid, plus, minus, inverse_norm)
        nu_dot_nu = nv_dot_nv = 0.0
        for i in range(tail, end):
            nu_entry = mid * u[i] + nu_coefficient * point[i]
            nv_entry = mid * v[i] + nv_coefficient * point[i]
            nu_dot_nu += nu_entry * nu_entry
            nv_dot_nv += nv_entry * nv_entry
        inverse_max_steps[block] = _maximum(math.sqrt(nu_dot_nu) - nu_head, math.sqrt(nv_dot_nv) - nv_head)


@inline_kernel
def _eigenvalue_change(eigenvalue: float, goal: float, spread: float) -> float:
    """Return the change that moves an eigenvalue into [goal/spread, goal·spread].

    With `spread` > 1 this is Gondzio's corrector, which lowers no eigenvalue by more than goal·spread, so that a few
    huge products do not dominate the step. An eigenvalue above 2·goal·spread then does not reach the interval.
    """
    change = min(max(eigenvalue, goal / spread), goal * spread) - eigenvalue
    return -goal * spread if spread > 1.0 and change < -goal * spread else change


@kernel
def _centring_correction(
    first: int,
    last: int,
    free: int,
    starts: HostArray,
    eig_mid: HostArray,
    eig_plus: HostArray,
    eig_minus: HostArray,
    tail_vector: HostArray,
    inverse_tail_norm: HostArray,
    point: HostArray,
    point_norms: HostArray,
    u: HostArray,
    v: HostArray,
    goals: HostArray,
    spread: float,
    out: HostArray,
) -> None:
    """Write W·z to `out`, where λ∘z = r, and r moves the eigenvalues of p = u∘v to within a factor `spread` of a goal.

    `goals` has a value for each block, or one for all. If the eigenvalues p₀ ± ‖pₜ‖ must change by δ₊ and δ₋, then
    r = ((δ₊ + δ₋)/2, (δ₊ − δ₋)/2·pₜ/‖pₜ‖). The matrix that maps r to z has t = λₜ and the eigenvalues 1/(λ₀ ± ‖λₜ‖)
    and 1/λ₀. A cone's tail of `out` holds first pₜ, then zₜ, and then the result.

    u and v are a step or a trial point of s and of y, scaled by W⁻¹ and by W. The goal is the target for μ, the
    mean complementarity: on the central path λ∘λ = μ·e.
    """
    n_linear = starts[0]
    goal_stride = index(1 if len(goals) > 1 else 0)  # with 0, every block reads goals[0]
    for i in range(index(first), index(min(last, n_linear))):
        if i < index(free):
            out[i] = 0.0
        else:
            out[i] = eig_mid[i] * _eigenvalue_change(u[i] * v[i], goals[goal_stride * i], spread) / point[i]
    for block in range(max(first, n_linear), last):
        head, tail, end = _cone_entries(starts, block)
        p_head = u[head] * v[head]
        p_dot_p = point_dot_p = 0.0  # these and the other inner products are of tails
        for i in range(tail, end):
            out[i] = u[head] * v[i] + v[head] * u[i]
            p_head += u[i] * v[i]
            p_dot_p += out[i] * out[i]
            point_dot_p += out[i] * point[i]

        # r = (r_head, r_factor·pₜ).
        p_norm = math.sqrt(p_dot_p)
        goal = goals[goal_stride * index(block)]
        change_plus = _eigenvalue_change(p_head + p_norm, goal, spread)
        change_minus = _eigenvalue_change(p_head - p_norm, goal, spread)
        r_head = 0.5 * (change_plus + change_minus)
        r_factor = 0.5 * (change_plus - change_minus) * _reciprocal(p_norm)

        # z = (z_head, z_factor·pₜ + z_coefficient·λₜ).
        point_norm = point_norms[block]
        point_head = point[head]
        plus = 1.0 / (point_head + point_norm)
        minus = 1.0 / (point_head - point_norm)
        z_head, z_coefficient = spectral_factors(
            r_head, r_factor * point_dot_p, 1.0 / point_head, plus, minus, _reciprocal(point_norm)
        )
        z_factor = r_factor / point_head
        t_dot_z = 0.0
        for i in range(tail, end):
            out[i] = z_factor * out[i] + z_coefficient * point[i]
            t_dot_z += out[i] * tail_vector[i]

        out[head], coefficient = spectral_factors(
            z_head, t_dot_z, eig_mid[block], eig_plus[block], eig_minus[block], inverse_tail_norm[block]
        )
        for i in range(tail, end):
            out[i] = eig_mid[block] * out[i] + coefficient * tail_vector[i]


class NumbaInterior:
    """The `InteriorKernels` of linear entries and second-order cones.

    One thread takes the whole of even a long cone, because the factorisation in the same step costs far more.
    """

    def __init__(self, cones: NumbaCones) -> None:
        self._size = cones.size
        self._n_blocks = cones.n_blocks
        self._free = cones.free
        self._starts = cones.starts
        self._ranges = cones.whole_ranges  # ranges (first, last) of whole blocks, which cover them all

    def nesterov_todd(self, s: HostArray, y: HostArray) -> NesterovToddScaling:
        """Return W and λ = W·y = W⁻¹s, for s and y in the interior of the cones."""
        table = np.empty((_POINT_NORM + 1, self._n_blocks))
        tail_vector = np.empty(self._size)
        point = np.empty(self._size)
        run_ranges(_nesterov_todd, self._ranges, self._free, self._starts, s, y, table, tail_vector, point)
        W = SpectralMatrix(table[_EIG_MID], table[_EIG_PLUS], table[_EIG_MINUS], tail_vector, table[_INVERSE_TAIL_NORM])
        return NesterovToddScaling(W, point, table[_POINT_NORM])

    def scale_step(
        self, scaling: NesterovToddScaling, ds: HostArray, dy: HostArray
    ) -> tuple[HostArray, HostArray, HostArray]:
        """Return W⁻¹ds, W·dy, and for each block 1/α, where α is the longest step that keeps s and y in its cone."""
        results = np.empty(self._size), np.empty(self._size), np.empty(self._n_blocks)
        run_ranges(_scale_step, self._ranges, self._free, self._starts, *scaling.arrays, ds, dy, *results)
        return results

    def centring_correction(
        self, scaling: NesterovToddScaling, u: HostArray, v: HostArray, goal: HostArray | float, spread: float = 1.0
    ) -> HostArray:
        """Return W·z, where λ∘z is the change that moves each eigenvalue of u∘v into [goal/spread, goal·spread].

        The linearised complementarity is λ∘(W⁻¹ds + W·dy) = λ∘z − λ∘λ. Dividing by λ and multiplying by W gives the
        equation that the caller solves, ds + W²·dy = W·z − s, which is why W·z is returned and not z.

        u and v are a step or a trial point of s and of y, scaled by W⁻¹ and by W. `goal` is the target for the mean
        complementarity μ. The solver gives one number, and only the kernels' self-check gives one for each block. A
        `spread` of 1 gives Mehrotra's corrector. A larger one gives Gondzio's, which lowers no eigenvalue by more than
        goal·spread, so that a very large one stays above the interval.
        """
        out = np.empty(self._size)
        goals = np.array(goal, np.float64, copy=None, ndmin=1)
        arguments = (self._free, self._starts, *scaling.arrays, u, v, goals, float(spread), out)
        run_ranges(_centring_correction, self._ranges, *arguments)
        return out
