"""Solving the linearised conditions with one factorisation of the Newton matrix."""

from __future__ import annotations

import numpy as np

from ..backends import Array
from ..backends.numbers import as_factor
from ..cones.jacobian import map_eigenvalues, times
from ..linsys import NewtonSolver
from .system import Answer, Linearised

# The factored matrix has entries up to 1/WEIGHT and eigenvalues down to WEIGHT, which leaves it four good digits.
WEIGHT = 1e-6
RETRY_FACTOR, LARGEST_WEIGHT = 10.0, 1e-2
# A factorisation without pivots may lose more than that, and is then polished to this share of the right-hand side.
FORCING = 1e-6
# A refinement mends one eigenvalue that is below the weight, or gains four digits on all the others.
MAX_REFINEMENTS = 25
# A direction that the system shrinks by this factor counts as null: no solution is accurate enough to say otherwise.
FLAT = 1e-11
# Passes of a filter that keeps the eigenvalues above the weight, and shrinks each one below it in proportion.
FILTER_PASSES = 3


class Regularised:
    """The inverse of the system with `weight` added to its first diagonal block, and weight·V taken from its second.

    Eliminating t leaves a Newton system, with V·(I − V + weight·V)⁻¹ for its V.
    """

    def __init__(self, system: Linearised, linear: NewtonSolver, weight: float) -> None:
        self._system, self._linear = system, linear
        self._inverse = map_eigenvalues(system.jacobian, lambda value: 1.0 / (1.0 - value + weight * value))
        linear.prepare(map_eigenvalues(system.jacobian, lambda value: value / (1.0 - value + weight * value)), weight)

    def __call__(self, rhs: Array) -> Array:
        system, xp = self._system, self._system.backend.xp
        A, cones, H, columns = system.problem.A, system.problem.cones, system.problem.H, system.columns
        pull = times(cones, system.root, times(cones, self._inverse, rhs[columns:]))
        top = rhs[:columns] + A.transposed_times(pull)
        tolerance = FORCING * np.sqrt(system.backend.dots((rhs, rhs))[0])
        solution = self._linear.solve(top if H is None else xp.concatenate((top, -pull)), tolerance)
        image = times(cones, system.root, system.image(solution[:columns], solution[columns:]))
        return xp.concatenate((solution[:columns], times(cones, self._inverse, image - rhs[columns:])))


def _refine(system: Linearised, inverse: Regularised, rhs: Array, tolerance: float) -> Answer:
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
            overlap = as_factor(backend, backend.dots((image, old_image))[0])
            direction -= overlap * old_direction
            image -= overlap * old_image
        square, length, overlap = backend.dots((image, image), (direction, direction), (image, residual))
        is_open &= square > FLAT**2 * length
        scale = np.where(is_open, 1.0 / np.sqrt(square), 0.0)
        unit, step = as_factor(backend, scale), as_factor(backend, scale * scale * overlap)
        earlier.append((unit * direction, unit * image))
        unknown, residual = unknown + step * direction, residual - step * image
        (left,) = backend.dots((residual, residual))
        is_open &= left > goal
    return Answer(unknown, np.less_equal(left, goal))


def _factor(system: Linearised, linear: NewtonSolver, weight: float = WEIGHT) -> Regularised:
    try:
        return Regularised(system, linear, weight)
    except np.linalg.LinAlgError:
        if weight >= LARGEST_WEIGHT:
            raise
        return _factor(system, linear, RETRY_FACTOR * weight)


def solve_factored(system: Linearised, linear: NewtonSolver, rhs: Array, tolerance: float) -> Answer:
    """Solve with one factorisation. Where there is no solution, return a damped least-squares one."""
    backend, inverse = system.backend, _factor(system, linear)
    unknown, is_solved = _refine(system, inverse, rhs, tolerance)
    if not is_solved.all():
        # The product goes first, since the inverse would magnify the part in the null space, and its rounding.
        in_range = inverse(system.product(rhs))
        for _ in range(FILTER_PASSES - 1):
            in_range = system.product(inverse(in_range))
        unknown = backend.xp.where(as_factor(backend, is_solved), unknown, inverse(in_range))
    return Answer(unknown, is_solved.any() and is_solved & _refine(system, inverse, *system.probe()).is_regular)
