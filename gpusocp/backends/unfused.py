"""Plain array code for two operations that Numba and CuPy can fuse, for the back ends and sizes where they do not."""

from __future__ import annotations

from .aliases import Array, Product, WeightedSum
from .protocol import ConeKernels, MatrixKernels
from .spectral import SpectralMatrix


def unfused_normal_product(matrix: MatrixKernels, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
    """Return the map x ↦ A'VAx, for A = `matrix` and the projection's Jacobian V, as three products over all rows.

    The map is called as product(x, out), and overwrites `out`. A has `cones.size` rows, and `cones.apply(V, v, out)`
    multiplies by the block-diagonal V. All calls share two buffers, so none allocates.
    """
    Ax, VAx = cones.backend.xp.empty((2, cones.size))

    def product(x: Array, out: Array) -> None:
        matrix.matvec(x, Ax)
        cones.apply(jacobian, Ax, VAx)
        matrix.rmatvec(VAx, out)

    return product


def unfused_sum(terms: WeightedSum) -> Array:
    """Return Σ weight·vector over the pairs (weight, vector), from left to right, as a new array.

    A weight is a number, or an array that broadcasts against its vector. The floats 1 and −1 are common, and their
    multiplication is skipped to save a pass. The type is tested first since an array cannot be compared in an `if`.
    """
    weight, vector = terms[0]
    # A lone term is multiplied even by 1, so that the result is never the caller's own vector.
    total = vector if len(terms) > 1 and type(weight) is float and weight == 1.0 else weight * vector
    for weight, vector in terms[1:]:
        if type(weight) is float and weight == 1.0:
            total = total + vector
        elif type(weight) is float and weight == -1.0:
            total = total - vector
        else:
            total = total + weight * vector
    return total
