"""Fused kernels spelt out as array code, for back ends and sizes where fusing does not pay."""

from __future__ import annotations

from .aliases import Array, Product, WeightedSum
from .protocol import ConeKernels, MatrixKernels
from .spectral import SpectralMatrix


def unfused_normal_product(matrix: MatrixKernels, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
    """Return x ↦ A'VAx as three products, which skip nothing."""
    image, weighted = cones.backend.xp.empty((2, cones.size))

    def product(x: Array, out: Array) -> None:
        matrix.matvec(x, image)
        cones.apply(jacobian, image, weighted)
        matrix.rmatvec(weighted, out)

    return product


def unfused_sum(terms: WeightedSum) -> Array:
    """Return Σ weight·vector by array code."""
    weight, first = terms[0]
    total = first if len(terms) > 1 and type(weight) is float and weight == 1.0 else weight * first
    for weight, vector in terms[1:]:
        if type(weight) is float and weight == -1.0:
            total = total - vector
        else:
            total = total + (vector if type(weight) is float and weight == 1.0 else weight * vector)
    return total
