"""The interior phase's cone kernels in Numba. Each finishes one cone, in a few short passes, before the next."""

from __future__ import annotations

import math

import numpy as np

from ..aliases import Array
from ..spectral import NesterovToddScaling, SpectralMatrix
from .cones import NumbaCones, spectral_factors
from .threads import inline_kernel, kernel, run_ranges
from .vectors import index


@inline_kernel
def _reciprocal(norm: float) -> float:
    return 1.0 / norm if norm > 0.0 else 0.0


@inline_kernel
def _larger(a: float, b: float) -> float:
    return a if a > b or a != a else b  # NaN passes


@kernel
def _nesterov_todd(
    first: int, last: int, free: int, starts: Array, s: Array, y: Array, table: Array, tail_vector: Array, point: Array
) -> None:
    """The rows of `table` are W's bulk, upper, lower and inverse norm, and the norm of λ's tail."""
    linear = starts[0]
    for i in range(index(first), index(min(last, linear))):
        eig_mid = 0.0 if i < index(free) else math.sqrt(s[i] / y[i])
        table[0, i] = table[1, i] = table[2, i] = eig_mid
        table[3, i] = table[4, i] = tail_vector[i] = 0.0
        point[i] = eig_mid * y[i]
    for block in range(max(first, linear), last):
        head, tail, end = _bounds(starts, block)
        ss = yy = sy = aa = ay = pp = 0.0
        for i in range(tail, end):
            ss, yy, sy = ss + s[i] * s[i], yy + y[i] * y[i], sy + s[i] * y[i]
        s_norm, y_norm = math.sqrt(ss), math.sqrt(yy)
        s_size = math.sqrt((s[head] + s_norm) * (s[head] - s_norm))
        s_scale, y_scale = 1.0 / s_size, 1.0 / math.sqrt((y[head] + y_norm) * (y[head] - y_norm))
        for i in range(tail, end):
            tail_vector[i] = y[i] * y_scale - s[i] * s_scale
            aa, ay = aa + tail_vector[i] * tail_vector[i], ay + tail_vector[i] * y[i]
        norm = math.sqrt(aa)
        lean = norm / math.sqrt(2.0 + 2.0 * (s[head] * y[head] + sy) * s_scale * y_scale)
        stretch, eig_mid = lean + math.sqrt(1.0 + lean * lean), math.sqrt(s_size * y_scale)
        eig_plus, eig_minus, inverse_tail_norm = eig_mid / stretch, eig_mid * stretch, _reciprocal(norm)
        point[head], on_axis = spectral_factors(y[head], ay, eig_mid, eig_plus, eig_minus, inverse_tail_norm)
        tail_vector[head] = 0.0
        for i in range(tail, end):
            point[i] = eig_mid * y[i] + on_axis * tail_vector[i]
            pp += point[i] * point[i]
        table[0, block], table[1, block], table[2, block] = eig_mid, eig_plus, eig_minus
        table[3, block], table[4, block] = inverse_tail_norm, math.sqrt(pp)


@inline_kernel
def _bounds(starts: Array, block: int) -> tuple[np.uint64, np.uint64, np.uint64]:
    """Return the entries of a cone's head, of the start of its tail, and after its end."""
    cone = block - starts[0]
    return index(starts[index(cone)]), index(starts[index(cone)] + 1), index(starts[index(cone + 1)])


@kernel
def _scale(
    first: int,
    last: int,
    free: int,
    starts: Array,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    tail_vector: Array,
    inverse_tail_norm: Array,
    point: Array,
    point_norms: Array,
    ds: Array,
    dy: Array,
    u: Array,
    v: Array,
    inverse_max_steps: Array,
) -> None:
    linear = starts[0]
    for i in range(index(first), index(min(last, free))):
        u[i] = v[i] = inverse_max_steps[i] = 0.0
    for i in range(index(max(first, free)), index(min(last, linear))):
        u[i], v[i] = ds[i] / eig_mid[i], dy[i] * eig_mid[i]
        inverse_max_steps[i] = _larger(-u[i], -v[i]) / point[i]
    for block in range(max(first, linear), last):
        head, tail, end = _bounds(starts, block)
        sa = ya = up = vp = uu = vv = 0.0
        for i in range(tail, end):
            sa, ya = sa + ds[i] * tail_vector[i], ya + dy[i] * tail_vector[i]
        on_y, high, low = eig_mid[block], eig_plus[block], eig_minus[block]
        on_s = 1.0 / on_y
        u[head], s_on_axis = spectral_factors(ds[head], sa, on_s, 1.0 / high, 1.0 / low, inverse_tail_norm[block])
        v[head], y_on_axis = spectral_factors(dy[head], ya, on_y, high, low, inverse_tail_norm[block])
        for i in range(tail, end):
            u[i], v[i] = on_s * ds[i] + s_on_axis * tail_vector[i], on_y * dy[i] + y_on_axis * tail_vector[i]
            up, vp = up + u[i] * point[i], vp + v[i] * point[i]
        # The automorphism of the cone that takes λ to the identity.
        norm = point_norms[block]
        high, low = 1.0 / (point[head] + norm), 1.0 / (point[head] - norm)
        middle = math.sqrt(high * low)
        u_head, u_on_point = spectral_factors(u[head], up, middle, high, low, _reciprocal(norm))
        v_head, v_on_point = spectral_factors(v[head], vp, middle, high, low, _reciprocal(norm))
        for i in range(tail, end):
            u_entry, v_entry = middle * u[i] + u_on_point * point[i], middle * v[i] + v_on_point * point[i]
            uu, vv = uu + u_entry * u_entry, vv + v_entry * v_entry
        inverse_max_steps[block] = _larger(math.sqrt(uu) - u_head, math.sqrt(vv) - v_head)


@inline_kernel
def _move(product: float, goal: float, spread: float) -> float:
    move = min(max(product, goal / spread), goal * spread) - product
    return -goal * spread if spread > 1.0 and move < -goal * spread else move


@kernel
def _centre(
    first: int,
    last: int,
    free: int,
    starts: Array,
    eig_mid: Array,
    eig_plus: Array,
    eig_minus: Array,
    tail_vector: Array,
    inverse_tail_norm: Array,
    point: Array,
    point_norms: Array,
    u: Array,
    v: Array,
    goals: Array,
    spread: float,
    out: Array,
) -> None:
    """`goals` has one value for each block, or one for all."""
    linear, stride = starts[0], index(len(goals) > 1)
    for i in range(index(first), index(min(last, linear))):
        out[i] = 0.0 if i < index(free) else eig_mid[i] * _move(u[i] * v[i], goals[stride * i], spread) / point[i]
    for block in range(max(first, linear), last):
        head, tail, end = _bounds(starts, block)
        product, squares, on_point, on_axis = u[head] * v[head], 0.0, 0.0, 0.0
        for i in range(tail, end):
            out[i] = u[head] * v[i] + v[head] * u[i]
            product, squares, on_point = product + u[i] * v[i], squares + out[i] * out[i], on_point + out[i] * point[i]
        norm, goal = math.sqrt(squares), goals[stride * index(block)]
        high, low = _move(product + norm, goal, spread), _move(product - norm, goal, spread)
        factor, norm, middle = 0.5 * (high - low) * _reciprocal(norm), point_norms[block], point[head]
        ends = 1.0 / (middle + norm), 1.0 / (middle - norm)
        quotient, on_point = spectral_factors(
            0.5 * (high + low), factor * on_point, 1.0 / middle, ends[0], ends[1], _reciprocal(norm)
        )
        factor /= middle
        for i in range(tail, end):
            out[i] = factor * out[i] + on_point * point[i]
            on_axis += out[i] * tail_vector[i]
        out[head], on_axis = spectral_factors(
            quotient, on_axis, eig_mid[block], eig_plus[block], eig_minus[block], inverse_tail_norm[block]
        )
        for i in range(tail, end):
            out[i] = eig_mid[block] * out[i] + on_axis * tail_vector[i]


class NumbaInterior:
    """One thread takes the whole of a long cone: the factorisation of the same step costs far more."""

    def __init__(self, cones: NumbaCones) -> None:
        self._size, self._n_blocks = cones.size, cones.n_blocks
        self._layout = cones.whole_ranges, cones.free, cones.starts

    def nesterov_todd(self, s: Array, y: Array) -> NesterovToddScaling:
        table, axis, point = np.empty((5, self._n_blocks)), np.empty(self._size), np.empty(self._size)
        run_ranges(_nesterov_todd, *self._layout, s, y, table, axis, point)
        return NesterovToddScaling(SpectralMatrix(table[0], table[1], table[2], axis, table[3]), point, table[4])

    def scale_step(self, scaling: NesterovToddScaling, ds: Array, dy: Array) -> tuple[Array, Array, Array]:
        results = np.empty(self._size), np.empty(self._size), np.empty(self._n_blocks)
        run_ranges(_scale, *self._layout, *scaling.arrays, ds, dy, *results)
        return results

    def centring_correction(
        self, scaling: NesterovToddScaling, u: Array, v: Array, goal: Array | float, spread: float = 1.0
    ) -> Array:
        out, goals = np.empty(self._size), np.array(goal, np.float64, copy=None, ndmin=1)
        run_ranges(_centre, *self._layout, *scaling.arrays, u, v, goals, float(spread), out)
        return out
