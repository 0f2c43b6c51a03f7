"""The least eigenvalue of a symmetric H (n, n), from products alone: computing it, or showing that it exceeds a level.

`KrylovSearch` needs this to prove that its stationary point is a global minimiser of the trust-region subproblem.

Both functions run the Lanczos recurrence from a fixed pseudo-random vector, without reorthogonalising. Step j yields a
Lanczos vector with the diagonal entry αⱼ and the next off-diagonal entry βⱼ of a tridiagonal matrix. It reports βⱼ = 0,
and ends, once the vectors span an invariant subspace. max(|αⱼ| + βⱼ) estimates the operator's norm, which only sets
the levels of rounding and underflow, and so may be rough.

The argument `step_numbers` counts 1, 2, … for as long as the caller can afford more steps, and has at least one entry.
`stats` is the solve's clock, whose `check_time` raises at the time limit. Squares underflow below `SMALLEST_NORM`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ...backends import Array, Backend, HostArray
from ...linsys import SolveStats
from ...linsys.lanczos import LanczosBasis, check_finite, lanczos_recurrence, random_vector
from ...operators import Operator
from ...sources.tiles import SMALLEST_NORM

# The chance that a test of definiteness misses an eigenvector, because the random start is nearly orthogonal to it.
MISS_PROBABILITY = 1e-4
# A Ritz pair costs more than a product with a small H, so the number of steps grows by this fraction between two.
CHECK_GROWTH_FRACTION = 1 / 32
# Lanczos vectors are kept up to this many entries in all. Beyond that, a second run computes them again.
KEPT_ENTRIES = 1 << 24
# In exact arithmetic Lanczos ends within one step per dimension. Rounding delays that severalfold, so this is allowed.
STEPS_PER_DIMENSION = 20
# Products cannot tell an eigenvalue below this fraction of ‖H‖ from rounding.
CURVATURE_ROUNDING = 1e-14


class Eigenpair(NamedTuple):
    value: float
    vector: Array  # (n,)


def _schur_complement(H: Operator, shift: float, space: LanczosBasis) -> Callable[[Array], Array]:
    """Return the product with the Schur complement of a Krylov space in M = H + shift·I, for vectors of shape (n,).

    Let Q (k, n) be the basis of `space`, T = QHQ' its projection, and Π = I − Q'Q. M couples the space to its
    orthogonal complement only through the remainder w, which is Π times the product of H with the last basis vector.
    So on that complement the Schur complement is

        S = ΠMΠ − c·ww',  where c is the last diagonal entry of (T + shift·I)⁻¹.
    """
    coupling_weight = 0.0
    if space.remainder_norm:  # ‖w‖, which is 0 if the space is empty or invariant under H
        last_unit_vector = np.eye(1, space.size, space.size - 1)[0]
        shifted_projection = space.projection + shift * np.eye(space.size)
        coupling_weight = float(np.linalg.solve(shifted_projection, last_unit_vector)[-1])
    # Its exact value does not matter. It has the size of M on the space, so it is well above 0 without inflating the
    # estimate of the norm.
    large_eigenvalue = abs(shift) + float(np.abs(space.projection).max(initial=0.0))

    def product(v: Array) -> Array:
        """Return Sv for the part of v outside the space, plus a large positive multiple of the part inside it."""
        # w is orthogonal to the space, so w'v equals w'Πv.
        (w_dot_v,) = H.backend.dots((space.remainder, v))
        outside = space.orthogonal_part(v)  # Πv
        Sv = space.orthogonal_part(H.times(outside)) + shift * outside - (coupling_weight * w_dot_v) * space.remainder
        # Rounding leaves a little of v inside the space, which must not show up as an eigenvalue of 0.
        return Sv + large_eigenvalue * (v - outside)

    return product


def is_definite(H: Operator, shift: float, space: LanczosBasis, step_numbers: Iterator[int], stats: SolveStats) -> bool:
    """Test whether H + shift·I is positive definite by more than rounding, given that it is so on the Krylov `space`.

    True is wrong with a chance of about MISS_PROBABILITY. False means only that definiteness was not shown.

    It is enough to test the Schur complement S of the space. That is quicker, since the eigenvalues nearest to 0 are
    gone from it. Lanczos on S defines polynomials p₀ = 1, p₁, …, which are orthonormal under the squared components of
    the unit starting vector along the eigenvectors. With the pivots dⱼ = αⱼ − βⱼ₋₁²/dⱼ₋₁ of the tridiagonal matrix,
    |pⱼ(0)| = |pⱼ₋₁(0)|·dⱼ/βⱼ. While all pivots are positive, so are the roots of the pⱼ, and the start's component
    along any eigenvector with eigenvalue ≤ 0 is at most 1/√Σpⱼ(0)². A random start has a component below ε/√n only
    with a chance of about ε, so the test passes once Σpⱼ(0)² > n/ε² for ε = MISS_PROBABILITY.
    """
    backend = H.backend
    order = H.shape[0]
    if space.size == order:
        return True  # nothing lies outside the space
    schur_product = _schur_complement(H, shift, space)
    lanczos = lanczos_recurrence(backend, schur_product, space.orthogonal_part(random_vector(backend, order)))
    polynomial_value = 1.0  # |pⱼ(0)|
    sum_of_squares = 1.0  # Σpⱼ(0)²
    # Any value but 0 serves for the first step, where `previous_beta` is 0.
    pivot = 1.0
    previous_beta = 0.0
    norm_estimate = 0.0
    for _, (_, alpha, beta) in zip(step_numbers, lanczos, strict=False):
        norm_estimate = max(norm_estimate, abs(alpha) + beta)
        # The diagonal is lowered by the rounding of a product, so that an eigenvalue within rounding of 0 fails.
        pivot = alpha - CURVATURE_ROUNDING * norm_estimate - previous_beta * (previous_beta / pivot)
        # Written with `not`, so that a NaN fails too.
        if not pivot > 0:
            return False
        if not beta:
            # The start lies in an invariant subspace on which S is definite, unless β is 0 only through underflow.
            return norm_estimate > SMALLEST_NORM
        polynomial_value *= pivot / beta
        sum_of_squares += polynomial_value * polynomial_value
        if sum_of_squares * MISS_PROBABILITY**2 > order:
            return True
        previous_beta = beta
        stats.check_time()
    return False


def _unit_combination(backend: Backend, coefficients: HostArray, vectors: Iterable[Array], order: int) -> Array:
    """Return Σ coefficients[j]·vectors[j], normalised, of shape (order,). Any further vectors are not read."""
    total = backend.xp.zeros(order)
    for coefficient, vector in zip(coefficients.tolist(), vectors, strict=False):
        backend.axpy(coefficient, vector, total)
    return total / math.sqrt(backend.dots((total, total))[0])


def lowest_eigenpair(
    H: Operator, relative_tol: float, absolute_tol: float, step_numbers: Iterator[int], stats: SolveStats
) -> tuple[Eigenpair, float]:
    """Return the lowest Ritz pair (θ, v) of H, with ‖v‖ = 1, and a bound on the error of θ.

    Lanczos runs until ‖Hv − θv‖ ≤ relative_tol·|θ| + absolute_tol, or that residual is within the last digit of ‖H‖.
    The bound is the residual plus the rounding of a product. It is infinite if the steps run out first: θ is then
    still an upper bound on the least eigenvalue, but v is of no use.
    """
    backend = H.backend
    order = H.shape[0]
    start = random_vector(backend, order)
    kept_vectors = []
    alphas = []
    betas = []
    next_check = 1
    norm_estimate = 0.0
    lanczos = lanczos_recurrence(backend, H.times, start)
    for n_steps, (vector, alpha, beta) in zip(step_numbers, lanczos, strict=False):
        check_finite(alpha)  # raises `ValueError` if the caller's H gave a NaN or an infinity
        alphas.append(alpha)
        betas.append(beta)
        norm_estimate = max(norm_estimate, abs(alpha) + beta)
        if n_steps * order <= KEPT_ENTRIES:
            kept_vectors.append(vector)
        # β = 0 marks the last step, whose pair must be checked now. Its residual is 0, so it passes.
        if n_steps >= next_check or not beta:
            (ritz_value,), eigenvectors = eigh_tridiagonal(alphas, betas[:-1], select="i", select_range=(0, 0))
            coefficients = eigenvectors[:, 0]  # of v in the Lanczos vectors
            residual_norm = float(beta * abs(coefficients[-1]))
            if residual_norm <= relative_tol * abs(ritz_value) + absolute_tol + math.ulp(norm_estimate):
                break
            next_check = n_steps + 1 + int(CHECK_GROWTH_FRACTION * n_steps)
            stats.check_time()
    else:
        return Eigenpair(float(ritz_value), start), math.inf
    del lanczos  # it holds several vectors

    vectors: Iterable[Array] = kept_vectors
    if len(kept_vectors) < n_steps:
        # They did not all fit. A second run from the same start yields the same vectors, one at a time.
        vectors = (step.vector for step in lanczos_recurrence(backend, H.times, start))
    pair = Eigenpair(float(ritz_value), _unit_combination(backend, coefficients, vectors, order))
    if 0 < norm_estimate < SMALLEST_NORM:
        return pair, math.inf  # squares underflow, so Lanczos may have ended on a β that is not really 0
    return pair, residual_norm + CURVATURE_ROUNDING * norm_estimate
