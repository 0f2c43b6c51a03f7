"""MINRES (Paige and Saunders, 1975), for a symmetric system M·x = rhs that may be indefinite or singular.

`gpusocp.derivative.matrix_free` solves the linearised optimality conditions with it. `backend.dots` returns the inner
product of each pair of vectors, and `backend.axpy(a, x, y)` adds a·x to y in place.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ..backends import Array, Backend
from .base import SolveStats

# A residual r with ‖Mr‖ ≤ NULL_SPACE_TOL·‖M‖·‖r‖ counts as lying in the null space. Further steps would soon magnify
# the rounding.
NULL_SPACE_TOL = 1e-7


def _without_null_component(backend: Backend, x: Array, residual: Array) -> Array:
    """Return the least-squares solution x less its component along its residual, which makes it the shortest one.

    That residual is the part of rhs in the null space, and the only null direction in which the steps can have moved.
    """
    residual_dot_x, residual_norm2 = backend.dots((residual, x), (residual, residual))
    return x - (residual_dot_x / residual_norm2) * residual


def minres(
    backend: Backend, product: Callable[[Array], Array], rhs: Array, tolerance: float, max_steps: int, stats: SolveStats
) -> tuple[Array, bool]:
    """Return the shortest least-squares solution x, and whether ‖M·x − rhs‖ ≤ tolerance·‖rhs‖.

    `product` returns M·v as a new vector. MINRES stops early, with False, once the residual lies in the null space of
    M, which shows that there is no exact solution. After `max_steps` steps the last iterate is returned. The steps are
    counted in `stats`, which raises `OutOfTime` at its time limit.

    The Lanczos recurrence βₖ₊₁vₖ₊₁ = Mvₖ − αₖvₖ − βₖvₖ₋₁ builds a tridiagonal matrix, and reflections (cₖ, sₖ) make it
    upper triangular, with (εₖ, δₖ, γₖ) in column k. A bar marks an entry that awaits one more reflection. Then

        wₖ = (vₖ − δₖwₖ₋₁ − εₖwₖ₋₂)/γₖ,   xₖ = xₖ₋₁ + cₖ‖rₖ₋₁‖·wₖ,   ‖rₖ‖ = sₖ‖rₖ₋₁‖.
    """
    rhs_norm = math.sqrt(backend.dots((rhs, rhs))[0])
    x, previous_v, older_w, w = backend.xp.zeros((4, len(rhs)))
    if not rhs_norm:  # x = 0 is exact, and there is no first Lanczos vector
        return x, True
    v = rhs / rhs_norm
    beta = 0.0
    residual_norm = rhs_norm
    M_norm = 0.0  # a lower bound on ‖M‖, from the columns of the tridiagonal matrix
    cosine = -1.0  # this start makes the first γ̄ equal to α₁
    sine = 0.0
    delta_bar = 0.0
    epsilon = 0.0
    for _ in range(max_steps):
        stats.check_time()
        stats.krylov_steps += 1
        # The Lanczos step. `next_v` is normalised at the end of the loop.
        next_v = product(v)
        backend.axpy(-beta, previous_v, next_v)
        (alpha,) = backend.dots((v, next_v))
        backend.axpy(-alpha, v, next_v)
        # Up to here `beta` was βₖ, and from here on it is βₖ₊₁.
        beta = math.sqrt(backend.dots((next_v, next_v))[0])
        M_norm = max(M_norm, math.hypot(alpha, beta))

        # Apply the previous reflection to the new column.
        delta = cosine * delta_bar + sine * alpha
        gamma_bar = sine * delta_bar - cosine * alpha
        # This hypotenuse is ‖Mr‖/‖r‖ for the residual r of the current x.
        if math.hypot(gamma_bar, cosine * beta) <= NULL_SPACE_TOL * M_norm:
            return _without_null_component(backend, x, rhs - product(x)), False

        # The new direction overwrites wₖ₋₂, and then the two vectors trade names.
        gamma = math.hypot(gamma_bar, beta)  # not 0, or the test above would have returned
        older_w *= -epsilon / gamma
        backend.axpy(-delta / gamma, w, older_w)
        backend.axpy(1.0 / gamma, v, older_w)
        older_w, w = w, older_w

        # Apply the previous reflection to the next column, and then make the new one, which annihilates β.
        delta_bar = -cosine * beta
        epsilon = sine * beta
        cosine = gamma_bar / gamma
        sine = beta / gamma
        backend.axpy(cosine * residual_norm, w, x)
        residual_norm *= sine
        if residual_norm <= tolerance * rhs_norm:
            return x, True
        next_v /= beta  # β = 0 would have made the residual 0
        previous_v = v
        v = next_v
    return x, False
