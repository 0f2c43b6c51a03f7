"""Algebra on block matrices stored by their eigenvalues, such as the Jacobian V."""

from __future__ import annotations

from typing import Any

from ..backends import Array, ConeKernels, SpectralMatrix


def spectral_times(cones: ConeKernels, matrix: SpectralMatrix, v: Array) -> Array:
    out = cones.backend.xp.empty(v.shape)
    cones.apply(matrix, v, out)
    return out


def _norms(ops: Any, v: Array, heads: Array, tails: Array) -> tuple:
    head = v[heads]
    return (ops.sqrt(head * head + tails),)


def block_norms(cones: ConeKernels, v: Array) -> Array:
    return cones.backend.evaluate(_norms, v, cones.heads, cones.tail_dots(v, v))[0]
