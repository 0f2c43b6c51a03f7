"""Solving the linearised conditions with one factorisation of the Newton matrix."""

from __future__ import annotations

import numpy as np

from ..algorithm.linearised import KKT_REGULARISATION, KKTSolution, LinearisedKKT, RegularisedKKTSolver
from ..backends import Array
from ..backends.batch_scalars import to_backend_scalar, where_vectors
from ..linsys import NewtonSolver

# A factorisation that fails is tried again with more weight.
RETRY_FACTOR, LARGEST_WEIGHT = 10.0, 1e-2
# A refinement mends one eigenvalue that is below the weight, or gains four digits on all the others.
MAX_REFINEMENTS = 25
# A direction that the system shrinks by this factor counts as null: no solution is accurate enough to say otherwise.
FLAT = 1e-11
# Passes of a filter that keeps the eigenvalues above the weight, and shrinks each one below it in proportion.
FILTER_PASSES = 3


def _refine(system: LinearisedKKT, inverse: RegularisedKKTSolver, rhs: Array, tolerance: float) -> KKTSolution:
    """Remove the effect of the regularisation, by conjugate residuals."""
    backend = system.backend
    unknown, residual = 0.0 * rhs, rhs
    earlier: list[tuple[Array, Array]] = []
    (left,) = backend.dots((rhs, rhs))
    goal = tolerance**2 * left
    is_open = np.greater(left, goal)
    while is_open.any() and len(earlier) < MAX_REFINEMENTS:
        direction = inverse(residual)
        image = system.product(direction)
        for old_direction, old_image in earlier:
            overlap = to_backend_scalar(backend, backend.dots((image, old_image))[0])
            direction -= overlap * old_direction
            image -= overlap * old_image
        square, length, overlap = backend.dots((image, image), (direction, direction), (image, residual))
        is_open &= square > FLAT**2 * length
        scale = np.where(is_open, 1.0 / np.sqrt(square), 0.0)
        unit, step = to_backend_scalar(backend, scale), to_backend_scalar(backend, scale * scale * overlap)
        earlier.append((unit * direction, unit * image))
        unknown, residual = unknown + step * direction, residual - step * image
        (left,) = backend.dots((residual, residual))
        is_open &= left > goal
    return KKTSolution(unknown, np.less_equal(left, goal))


def _factor(
    system: LinearisedKKT, newton_solver: NewtonSolver, weight: float = KKT_REGULARISATION
) -> RegularisedKKTSolver:
    try:
        return RegularisedKKTSolver(system, newton_solver, weight)
    except np.linalg.LinAlgError:
        if weight >= LARGEST_WEIGHT:
            raise
        return _factor(system, newton_solver, RETRY_FACTOR * weight)


def solve_factored(system: LinearisedKKT, newton_solver: NewtonSolver, rhs: Array, tolerance: float) -> KKTSolution:
    """Solve with one factorisation. Where there is no solution, return a damped least-squares one."""
    backend, inverse = system.backend, _factor(system, newton_solver)
    unknown, is_solved = _refine(system, inverse, rhs, tolerance)
    if not is_solved.all():
        # The product goes first, since the inverse would magnify the part in the null space, and its rounding.
        in_range = inverse(system.product(rhs))
        for _ in range(FILTER_PASSES - 1):
            in_range = system.product(inverse(in_range))
        (unknown,) = where_vectors(backend, is_solved, [unknown], [inverse(in_range)])
    if is_solved.any():
        is_solved &= _refine(system, inverse, *system.regularity_probe()).is_regular
    return KKTSolution(unknown, is_solved)
