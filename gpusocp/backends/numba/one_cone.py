"""Formulas for one second-order cone, which the Numba kernels inline.

A vector v = (v₀, vₜ) on a cone has the head v₀ and the tail vₜ. Both the projection and the product with a cone's block
of a `SpectralMatrix` need only one inner product of tails, and then give a tail that is a combination of known ones.
So these functions take and return numbers, and the callers loop over the entries.

`index` makes an index unsigned, for speed, and `dot_range(first, last, u, v)` is Σ u[i]·v[i] over first ≤ i < last.
"""

from __future__ import annotations

import math

from ..aliases import HostArray
from .threads import inline_kernel
from .vectors import dot_range, index

# The commonest size of cone has straight-line code, because entering a vectorised loop costs more than the whole cone.
UNROLLED_SIZE = 3


@inline_kernel
def positive_part(value: float) -> float:
    """Return max(value, 0). The comparison is written this way round so that NaN propagates."""
    return 0.0 if value <= 0.0 else value


@inline_kernel
def tail_dot(start: int, end: int, u: HostArray, v: HostArray) -> float:
    """Return uₜ'vₜ for the cone with the entries start ≤ i < end."""
    if end - start == UNROLLED_SIZE:
        second = index(start + 1)
        third = index(start + 2)
        return u[second] * v[second] + u[third] * v[third]
    return dot_range(start + 1, end, u, v)


@inline_kernel
def projection_factors(head: float, squared_tail_norm: float) -> tuple[float, float, float, bool]:
    """Return (p₀, f, 1/‖wₜ‖, whether w₀ > ‖wₜ‖), where (p₀, f·wₜ) is the projection of w onto the cone.

    The arguments are w₀ and ‖wₜ‖². If w₀ > ‖wₜ‖, then p₀ = w₀ and f = 1. Otherwise p₀ = max(w₀ + ‖wₜ‖, 0)/2 and
    f = p₀/‖wₜ‖ (Liang, Sun and Toh, Lemma 2.2). For a zero tail, 1/‖wₜ‖ is replaced by 0.
    """
    norm = math.sqrt(squared_tail_norm)
    inverse_tail_norm = 1.0 / norm if norm > 0.0 else 0.0
    half_sum = 0.5 * positive_part(head + norm)
    is_inside = head > norm
    projected_head = head if is_inside else half_sum
    tail_factor = 1.0 if is_inside else half_sum * inverse_tail_norm
    return projected_head, tail_factor, inverse_tail_norm, is_inside


@inline_kernel
def spectral_factors(
    head: float, dot: float, eig_mid: float, eig_plus: float, eig_minus: float, inverse_tail_norm: float
) -> tuple[float, float]:
    """Return (h, c) such that M·v = (h, eig_mid·vₜ + c·t), given `head` = v₀ and `dot` = t'vₜ.

    M is a cone's block of a `SpectralMatrix`, and t is the cone's tail of its `tail_vector`. With ω = t/‖t‖, M has the
    eigenvalues `eig_plus` along (1, ω), `eig_minus` along (1, −ω), and `eig_mid` on the rest. The first two components
    of v, times their eigenvalues, are m₊·(1, ω) and m₋·(1, −ω), where m± = eig±·(v₀ ± ω'vₜ)/2. So

        h = m₊ + m₋,   c = (m₊ − m₋ − eig_mid·ω'vₜ)/‖t‖.

    For t = 0, `inverse_tail_norm` must be 0, as `projection_factors` returns it. That gives ω = 0 and c = 0.
    """
    along_omega = dot * inverse_tail_norm
    plus = 0.5 * eig_plus * (head + along_omega)
    minus = 0.5 * eig_minus * (head - along_omega)
    return plus + minus, (plus - minus - eig_mid * along_omega) * inverse_tail_norm
