"""The Numba back end: the NumPy one, with its most expensive kernels fused and threaded.

Dense products and factorisations are inherited, and so stay with BLAS and LAPACK. `Backend` in `protocol.py` specifies
each method. A is the constraint matrix, and V the generalised Jacobian of the projection onto the cones.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import scipy.sparse as sp

from ..aliases import HostArray, Product, WeightedSum
from ..narrow import NarrowKernels
from ..numpy.backend import NumpyBackend
from ..placement import SparseArray
from ..protocol import ConeKernels, KrylovKernels, MatrixKernels
from ..spectral import InteriorKernels, SpectralMatrix
from .cones import NumbaCones
from .interior import NumbaInterior
from .krylov import NumbaKrylov
from .matrices import NumbaSparse
from .narrow import NumbaNarrow
from .nonsymmetric import map_nonsymmetric
from .threads import even_ranges, run_ranges
from .vectors import MIN_FUSED_ENTRIES, add_range, weighted_sum


class NumbaBackend(NumpyBackend):
    """The `Backend` named "numba". Its arrays are NumPy's."""

    name = "numba"
    map_nonsymmetric = staticmethod(map_nonsymmetric)

    def cones(self, free: int, nonneg: int, sizes: HostArray) -> ConeKernels:
        return NumbaCones(self, free, nonneg, sizes)

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels:
        assert isinstance(cones, NumbaCones)
        return NumbaInterior(cones)

    def matrix(self, matrix: HostArray | SparseArray) -> MatrixKernels:
        return NumbaSparse(matrix) if sp.issparse(matrix) else super().matrix(matrix)

    def normal_product(self, matrix: MatrixKernels, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        """Return x ↦ A'VAx for A = `matrix`."""
        if isinstance(matrix, NumbaSparse):
            return matrix.normal_product(cones, jacobian)
        return super().normal_product(matrix, cones, jacobian)

    def normal_diagonal(self, matrix: MatrixKernels, cones: ConeKernels) -> Callable[[SpectralMatrix], HostArray]:
        """Return V ↦ the diagonal of A'VA for the sparse A = `matrix`."""
        assert isinstance(matrix, NumbaSparse)
        return partial(matrix.normal_diagonal, cones)

    def narrow_kernels(self) -> NarrowKernels:
        return NumbaNarrow()

    def axpy(self, scale: float, x: HostArray, out: HostArray) -> None:
        """Add scale·x to `out`. A short vector skips the cost of choosing ranges for threads."""
        if len(out) < MIN_FUSED_ENTRIES:
            add_range(0, len(out), float(scale), x, out)
        else:
            run_ranges(add_range, even_ranges(len(out)), float(scale), x, out)

    def linear_combinations(self, *sums: WeightedSum) -> list[HostArray]:
        """Return each Σ weight·vector as a new vector."""
        return [weighted_sum(terms) for terms in sums]

    def krylov(self, size: int) -> KrylovKernels:
        return NumbaKrylov(size)
