"""Algebra on block matrices stored by their eigenvalues, such as the Jacobian V."""

from __future__ import annotations

from collections.abc import Callable

from ..backends import Array, ConeKernels, Spectral


def empty_jacobian(cones: ConeKernels, w: Array) -> Spectral:
    """Return storage for the Jacobian of the projection at `w`."""
    bulk, upper, lower, inverse_norm = cones.backend.xp.zeros((4, cones.blocks))
    return Spectral(bulk, upper, lower, w, inverse_norm)


def map_eigenvalues(matrix: Spectral, function: Callable[[Array], Array]) -> Spectral:
    """Return function(matrix), which has the same eigenvectors."""
    bulk, upper, lower, axis, inverse_norm = matrix
    return Spectral(function(bulk), function(upper), function(lower), axis, inverse_norm)


def times(cones: ConeKernels, matrix: Spectral, v: Array) -> Array:
    out = cones.backend.xp.empty(cones.size)
    cones.apply(matrix, v, out)
    return out


def times_rows(cones: ConeKernels, matrix: Spectral, rows: Array) -> Array:
    """Return matrix·rows for a dense C-ordered matrix."""
    linear = cones.linear
    out = matrix.bulk[cones.owner][:, None] * rows
    if linear == cones.size:
        return out
    bulk, upper, lower, inverse_norm = (
        field[linear:, None] for field in (matrix.bulk, matrix.upper, matrix.lower, matrix.inverse_norm)
    )
    heads = cones.heads[linear:]
    head, along = rows[heads], cones.tail_rows(matrix.axis, rows) * inverse_norm
    first, second = 0.5 * upper * (head + along), 0.5 * lower * (head - along)
    correction = ((first - second - bulk * along) * inverse_norm)[cones.owner[linear:] - linear]
    correction *= matrix.axis[linear:, None]
    out[linear:] += correction
    out[heads] = first + second
    return out


def eigenvectors(cones: ConeKernels, matrix: Spectral) -> tuple[Array, Array]:
    """Return (1, ω) and (1, −ω) for every cone, each as one vector over all entries."""
    first = matrix.axis * matrix.inverse_norm[cones.owner]
    second = -first
    first[cones.heads] = 1.0
    second[cones.heads] = 1.0
    return first, second


def block_norms(cones: ConeKernels, v: Array) -> Array:
    head = v[cones.heads]
    return cones.backend.xp.sqrt(head * head + cones.tail_dots(v, v))
