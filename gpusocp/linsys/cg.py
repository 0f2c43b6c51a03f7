"""Conjugate gradients by array code, for one problem or each of a batch. Newton systems have fused kernels instead."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from ..backends import Array, Backend
from ..backends.batch_scalars import BatchScalar, any_problem, nonzero_or, scalar_not, scalar_where


class CgOutcome(NamedTuple):
    solution: Array
    is_solved: BatchScalar
    is_definite: BatchScalar  # whether every curvature that was met is positive


def conjugate_gradients(
    backend: Backend,
    product: Callable[[Array], Array],
    rhs: Array,
    tolerance: float,
    steps: int,
    diagonal: Array = None,
) -> CgOutcome:
    """Iterate until the residual's norm is within `tolerance`, or a curvature is not positive."""
    solution, direction, residual = 0.0 * rhs, 0.0 * rhs, rhs
    previous, is_definite, is_solved = 1.0, True, False
    for _ in range(steps):
        preconditioned = residual if diagonal is None else residual / diagonal
        square, overlap = backend.dots((residual, residual), (residual, preconditioned))
        is_solved = square <= tolerance**2
        if not any_problem(is_open := is_definite & scalar_not(is_solved)):
            break
        (direction,) = backend.linear_combinations(
            [(1.0, preconditioned), (overlap / nonzero_or(previous, 1.0), direction)]
        )
        image, previous = product(direction), overlap
        (curvature,) = backend.dots((direction, image))
        is_definite = is_definite & (is_solved | (curvature > 0))
        step = scalar_where(is_open & is_definite, overlap / nonzero_or(curvature, 1.0), 0.0)
        solution, residual = backend.linear_combinations(
            [(1.0, solution), (step, direction)], [(1.0, residual), (-step, image)]
        )
    return CgOutcome(solution, is_solved, is_definite)
