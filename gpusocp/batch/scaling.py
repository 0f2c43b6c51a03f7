"""The scaling of `presolve/scaling.py` for many dense problems at once, on the back end."""

from __future__ import annotations

from typing import Any

from ..backends import Array
from ..presolve.scaling import BALANCED, RUIZ_PASSES


def _or(xp: Any, values: Array, default: Array) -> Array:
    return xp.where(values > 0, values, default)


def _row_sizes(magnitudes: Array, left: Array, right: Array) -> Array:
    return left * (magnitudes * right).max(axis=1)


def equilibrate(cones: Any, A: Array, P: Array | None) -> tuple[Array, Array]:
    """Return factors for the rows and the columns of A, with a column for each problem, or one that all share."""
    xp, count = cones.backend.xp, max(A.shape[2], 0 if P is None else P.shape[2])
    rows, columns = xp.ones((A.shape[0], count)), xp.ones((A.shape[1], count))
    of_A, of_P = xp.abs(A), None if P is None else xp.abs(P)
    for _ in range(RUIZ_PASSES):
        row_sizes = cones.largest_in_blocks(_row_sizes(of_A, rows, columns))[cones.owner]
        column_sizes = columns * (of_A * rows[:, None]).max(axis=0)
        if of_P is not None:
            curvatures = _row_sizes(of_P, columns, columns)
            column_sizes = xp.maximum(column_sizes, curvatures / _or(xp, curvatures.max(axis=0), 1.0))
        sizes = _or(xp, xp.concatenate((row_sizes, column_sizes)), 1.0)
        is_balanced = (sizes.max(axis=0) < BALANCED) & (sizes.min(axis=0) > 1 / BALANCED)
        if is_balanced.all():
            break
        sizes = xp.where(is_balanced, 1.0, xp.sqrt(sizes))
        rows, columns = rows / sizes[: len(rows)], columns / sizes[len(rows) :]
    return rows, columns


def scaled(left: Array, stack: Array, right: Array) -> Array:
    """Return diag(left)·matrix·diag(right) for each problem."""
    return left[:, None] * stack * right


def norms(xp: Any, vectors: Array) -> Array:
    largest = xp.abs(vectors).max(axis=0)
    return largest * xp.sqrt(((vectors / _or(xp, largest, 1.0)) ** 2).sum(axis=0))


def sizes_of_solution(xp: Any, q: Array, b: Array, P: Array | None, columns: Array) -> tuple[Array, Array]:
    """Return β and γ, the sizes of x and y, from the equilibrated q and b."""
    beta, gamma = norms(xp, b), norms(xp, q)
    if P is not None:
        curvature = _row_sizes(xp.abs(P), columns, columns).mean(axis=0)
        beta = _or(xp, beta, _or(xp, gamma / _or(xp, curvature, xp.inf), 1.0))
        gamma = xp.maximum(gamma, beta * curvature)
    return _or(xp, beta, 1.0), _or(xp, gamma, 1.0)
