"""The smallest eigenvalue of H: finding it, or showing that it is above a given level."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh_tridiagonal

from ...backends import Array
from ...linsys import SolveStats
from ...linsys.lanczos import LanczosBasis, check_finite, lanczos_recurrence, random_vector
from ...operators import Operator
from ...sources.tiles import SMALLEST_NORM

# The chance that a random start is so nearly orthogonal to an eigenvector below the level that the test misses it.
MISS_PROBABILITY = 1e-4
# Ritz pairs cost more than a product with a small H, so they wait until the steps have grown by this share.
CHECK_GROWTH = 1 / 32
# Lanczos vectors are kept up to this many numbers in all. Beyond it a second run forms them again.
KEPT_ENTRIES = 1 << 24
# Lanczos ends within one step per dimension in exact arithmetic; rounding delays that severalfold.
STEPS_PER_DIMENSION = 20
# Products cannot tell curvature below this share of ‖H‖ from rounding.
CURVATURE_ROUNDING = 1e-14


class Eigenpair(NamedTuple):
    value: float
    vector: Array


def is_definite(H: Operator, shift: float, known: LanczosBasis, steps: Iterator[int], stats: SolveStats) -> bool:
    """Test whether H + shift·I is positive definite beyond rounding, given that it is so on a Krylov space.

    What remains is the Schur complement of that space, from which the eigenvalues nearest −shift are gone. Its Lanczos
    polynomials pⱼ are orthonormal under the squared components of the start, so while their roots are positive, the
    component along any eigenvector at or below 0 is at most 1/√Σpⱼ(0)². A random start's is rarely far below 1/√n.
    """
    backend, order = H.backend, H.shape[0]
    if known.size == order:
        return True
    coupled = 0.0
    if known.remainder_norm:
        last = np.eye(1, known.size, known.size - 1)[0]
        coupled = float(np.linalg.solve(known.projection + shift * np.eye(known.size), last)[-1])

    def schur_product(v: Array) -> Array:
        (along,) = backend.dots((known.remainder, v))
        # Rounding leaves a little of v inside the known space. There this acts as a large positive multiple of I.
        outside = known.orthogonal_part(v)
        image = known.orthogonal_part(H.times(outside)) + shift * outside - (coupled * along) * known.remainder
        return image + largest * (v - outside)

    largest = abs(shift) + float(np.abs(known.projection).max(initial=0.0))
    polynomial, squares, pivot, coupling, size = 1.0, 1.0, 1.0, 0.0, 0.0
    lanczos = lanczos_recurrence(backend, schur_product, known.orthogonal_part(random_vector(backend, order)))
    for _, (_, diagonal, next_coupling) in zip(steps, lanczos, strict=False):
        size = max(size, abs(diagonal) + next_coupling)
        pivot, coupling = diagonal - CURVATURE_ROUNDING * size - coupling * (coupling / pivot), next_coupling
        if not (pivot > 0 and coupling):
            return pivot > 0 and size > SMALLEST_NORM
        polynomial *= pivot / coupling
        squares += polynomial * polynomial
        if squares * MISS_PROBABILITY**2 > order:
            return True
        stats.check_time()
    return False


def lowest_eigenpair(
    H: Operator, relative: float, floor: float, steps: Iterator[int], stats: SolveStats
) -> tuple[Eigenpair, float]:
    """Run Lanczos until ‖Hv − θv‖ ≤ relative·|θ| + floor. Return the pair and its error, inf if the steps ran out."""
    backend, order = H.backend, H.shape[0]
    start, kept, diagonals, couplings = random_vector(backend, order), [], [], []
    due, size = 1, 0.0
    for count, (vector, diagonal, coupling) in zip(steps, lanczos_recurrence(backend, H.times, start), strict=False):
        check_finite(diagonal)
        diagonals.append(diagonal)
        couplings.append(coupling)
        size = max(size, abs(diagonal) + coupling)
        if count * order <= KEPT_ENTRIES:
            kept.append(vector)
        if count >= due or not coupling:
            (value,), weights = eigh_tridiagonal(diagonals, couplings[:-1], select="i", select_range=(0, 0))
            residual = float(coupling * abs(weights[-1, 0]))
            if residual <= relative * abs(value) + floor + math.ulp(size):
                break
            due = count + 1 + int(CHECK_GROWTH * count)
            stats.check_time()
    else:
        return Eigenpair(float(value), start), math.inf
    vectors = kept if len(kept) == count else (step.vector for step in lanczos_recurrence(backend, H.times, start))
    total = backend.xp.zeros(order)
    for weight, vector in zip(weights[:, 0].tolist(), vectors, strict=False):
        backend.axpy(weight, vector, total)
    error = (
        math.inf if 0 < size < SMALLEST_NORM else residual + CURVATURE_ROUNDING * size
    )  # squares that underflow end Lanczos
    return Eigenpair(float(value), total / math.sqrt(backend.dots((total, total))[0])), error
