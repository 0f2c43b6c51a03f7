"""The smallest eigenvalue of H: finding it, or showing that it is above a given level."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from ..backends import Array
from ..linsys import Meter
from ..linsys.lanczos import Subspace, random_vector, recurrence
from ..operators import Operator

# The chance that a random start is so nearly orthogonal to an eigenvector below the level that the test misses it.
MISS_PROBABILITY = 1e-4
# A restart keeps the lower third of this many vectors, which retains most of the convergence of a full basis.
RESTART_SIZE = 60
# Ritz pairs are computed at this interval, since that costs more than a product with a small H.
CHECK_INTERVAL = 5
# Lanczos ends within one step per dimension in exact arithmetic; rounding and restarts delay that severalfold.
STEPS_PER_DIMENSION = 20


class Eigenpair(NamedTuple):
    value: float
    vector: Array


def is_definite(H: Operator, shift: float, known: Subspace, meter: Meter) -> bool:
    """Test whether H + shift·I is positive definite, given that it is so on a Krylov space.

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
        outside = known.outside(v)
        image = known.outside(H.times(outside)) + shift * outside - (coupled * along) * known.remainder
        return image + largest * (v - outside)

    largest = shift + float(np.abs(known.projection).max(initial=0.0))
    polynomial, squares, pivot, coupling = 1.0, 1.0, 1.0, 0.0
    lanczos = recurrence(backend, schur_product, known.outside(random_vector(backend, order)))
    for _, (diagonal, next_coupling) in zip(range(STEPS_PER_DIMENSION * order), lanczos, strict=False):
        pivot, coupling = diagonal - coupling * coupling / pivot, next_coupling
        if not (pivot > 0 and coupling):
            return pivot > 0 or pivot == coupling == 0
        polynomial *= pivot / coupling
        squares += polynomial * polynomial
        if squares * MISS_PROBABILITY**2 > order:
            return True
        meter.check_time()
    return False


def lowest_eigenpair(H: Operator, relative: float, floor: float, meter: Meter) -> tuple[Eigenpair, bool]:
    """Run thick-restart Lanczos until ‖Hv − θv‖ ≤ relative·|θ| + floor. Return the pair, and whether it got there."""
    order, space = H.shape[0], Subspace(H)
    space.append(random_vector(H.backend, order))
    steps = 0
    while True:
        steps += 1
        if space.size % CHECK_INTERVAL == 0 or not space.remainder_norm:
            values, vectors = eigh(space.projection)
            enough = relative * abs(values[0]) + floor + math.ulp(np.abs(values).max())
            converged = space.remainder_norm * abs(vectors[-1, 0]) <= enough
            if converged or steps > STEPS_PER_DIMENSION * order:
                return Eigenpair(float(values[0]), space.combine(vectors[:, 0])), converged
            if space.size == RESTART_SIZE:
                space.restart(values[: RESTART_SIZE // 3], vectors[:, : RESTART_SIZE // 3])
            meter.check_time()
        space.append(space.remainder)
