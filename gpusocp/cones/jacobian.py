"""Algebra on block matrices stored by their eigenvalues, such as the Jacobian V."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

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
    out = cones.backend.xp.empty(v.shape)
    cones.apply(matrix, v, out)
    return out


def _norms(ops: Any, v: Array, heads: Array, tails: Array) -> tuple:
    head = v[heads]
    return (ops.sqrt(head * head + tails),)


def block_norms(cones: ConeKernels, v: Array) -> Array:
    return cones.backend.evaluate(_norms, v, cones.heads, cones.tail_dots(v, v))[0]
