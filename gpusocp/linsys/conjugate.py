"""Conjugate gradients by array code, for one problem or each of a batch. Newton systems have fused kernels instead."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..backends import Array, Backend
from ..backends.numbers import Numbers, choose, for_any, negation, nonzero_or


class Iterated(NamedTuple):
    solution: Array
    is_solved: Numbers
    is_definite: Numbers  # whether every curvature that was met is positive


def conjugate_gradients(
    backend: Backend,
    product: Callable[[Array], Array],
    rhs: Array,
    tolerance: float,
    steps: int,
    diagonal: Array = None,
) -> Iterated:
    """Iterate until the residual's norm is within `tolerance`, or a curvature is not positive."""
    solution, direction, residual = 0.0 * rhs, 0.0 * rhs, rhs
    previous, is_definite, is_solved = 1.0, True, False
    for _ in range(steps):
        preconditioned = residual if diagonal is None else residual / diagonal
        square, overlap = backend.dots((residual, residual), (residual, preconditioned))
        is_solved = square <= tolerance**2
        if not for_any(is_open := is_definite & negation(is_solved)):
            break
        (direction,) = backend.combine([(1.0, preconditioned), (overlap / nonzero_or(previous, 1.0), direction)])
        image, previous = product(direction), overlap
        (curvature,) = backend.dots((direction, image))
        is_definite = is_definite & (is_solved | (curvature > 0))
        step = choose(is_open & is_definite, overlap / nonzero_or(curvature, 1.0), 0.0)
        solution, residual = backend.combine([(1.0, solution), (step, direction)], [(1.0, residual), (-step, image)])
    return Iterated(solution, is_solved, is_definite)
