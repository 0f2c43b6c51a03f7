"""MINRES (Paige and Saunders, 1975), for symmetric systems that may be indefinite or singular."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..backends import Array, Backend
from .base import SolveStats

# A residual that the matrix shrinks by this factor lies in its null space. Rounding would soon blow up further steps.
NULL = 1e-7


def minres(
    backend: Backend, product: Callable[[Array], Array], rhs: Array, tolerance: float, max_steps: int, stats: SolveStats
) -> tuple[Array, bool]:
    """Return the shortest least-squares solution, and whether its residual is within `tolerance` of `rhs`."""
    xp, (size,) = backend.xp, map(math.sqrt, backend.dots((rhs, rhs)))
    solution, previous, older, old = xp.zeros((4, len(rhs)))
    if not size:
        return solution, True
    vector, coupling, left, norm = rhs / size, 0.0, size, 0.0
    # The Lanczos matrix is made triangular by reflections. The last leaves these two entries in the next column.
    cosine, sine, near, far = -1.0, 0.0, 0.0, 0.0
    for _ in range(max_steps):
        stats.check_time()
        stats.krylov_steps += 1
        image = product(vector)
        backend.axpy(-coupling, previous, image)
        (diagonal,) = backend.dots((vector, image))
        backend.axpy(-diagonal, vector, image)
        (coupling,) = map(math.sqrt, backend.dots((image, image)))
        above, pivot = cosine * near + sine * diagonal, sine * near - cosine * diagonal
        norm = max(norm, math.hypot(diagonal, coupling))
        if math.hypot(pivot, cosine * coupling) <= NULL * norm:
            # The residual is the only direction of the null space that the steps have moved along.
            residual = rhs - product(solution)
            overlap, square = backend.dots((residual, solution), (residual, residual))
            return solution - (overlap / square) * residual, False
        length = math.hypot(pivot, coupling)
        older *= -far / length
        backend.axpy(-above / length, old, older)
        backend.axpy(1.0 / length, vector, older)
        older, old, near, far = old, older, -cosine * coupling, sine * coupling
        cosine, sine = pivot / length, coupling / length
        backend.axpy(cosine * left, old, solution)
        left *= sine
        if left <= tolerance * size:
            return solution, True
        image /= coupling
        previous, vector = vector, image
    return solution, False
