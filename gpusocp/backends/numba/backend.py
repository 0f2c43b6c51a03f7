"""The Numba back end: the NumPy one with its hot kernels fused and threaded. Dense algebra stays with BLAS."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..aliases import Array, Product, WeightedSum
from ..numpy.backend import NumpyBackend
from ..protocol import ConeKernels, KrylovKernels, MatrixKernels
from ..spectral import InteriorKernels, SpectralMatrix
from ..unfused import unfused_sum
from .cones import NumbaCones
from .interior import NumbaInterior
from .krylov import NumbaKrylov
from .matrices import NumbaSparse
from .nonsymmetric import map_nonsymmetric
from .threads import even_ranges, run_ranges
from .vectors import MIN_FUSED_ENTRIES, add_range, weighted_sum


class NumbaBackend(NumpyBackend):
    name = "numba"
    map_nonsymmetric = staticmethod(map_nonsymmetric)

    def cones(self, free: int, nonneg: int, sizes: np.ndarray) -> ConeKernels:
        return NumbaCones(self, free, nonneg, sizes)

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels:
        assert isinstance(cones, NumbaCones)
        return NumbaInterior(cones)

    def matrix(self, matrix: Any) -> MatrixKernels:
        return NumbaSparse(matrix) if sp.issparse(matrix) else super().matrix(matrix)

    def normal_product(self, matrix: Any, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        if isinstance(matrix, NumbaSparse):
            return matrix.normal_product(cones, jacobian)
        return super().normal_product(matrix, cones, jacobian)

    def normal_diagonal(self, matrix: Any, cones: ConeKernels) -> Callable[[SpectralMatrix], Array]:
        return partial(matrix.normal_diagonal, cones)

    def axpy(self, scale: float, x: Array, out: Array) -> None:
        if len(out) < MIN_FUSED_ENTRIES:
            add_range(0, len(out), float(scale), x, out)
        else:
            run_ranges(add_range, even_ranges(len(out)), float(scale), x, out)

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        return [unfused_sum(terms) if len(terms[0][1]) < MIN_FUSED_ENTRIES else weighted_sum(terms) for terms in sums]

    def krylov(self, size: int) -> KrylovKernels:
        return NumbaKrylov(size)
