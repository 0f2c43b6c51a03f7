"""The NumPy back end."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from ..aliases import Array, Formula, Product, Solve, WeightedSum
from ..blas_threads import blas_is_threaded
from ..cone_layout import ConeLayout
from ..dense import may_overwrite
from ..mapped_diagonal import MappedDiagonal
from ..nonsymmetric.cones import MixedCones
from ..operations import NumpyOperations
from ..placement import to_host
from ..protocol import ConeKernels, KrylovKernels, MatrixKernels
from ..rates import CPU_CORE
from ..spectral import InteriorKernels, SpectralMatrix
from ..unfused import unfused_normal_product, unfused_sum
from .cones import NumpyCones
from .interior import NumpyInterior
from .krylov import NumpyKrylov
from .matrices import NumpyMatrix, NumpySparse
from .nonsymmetric import map_nonsymmetric


class NumpyBackend:
    name = "numpy"
    xp: Any = np
    on_device = False
    is_automatic = False
    poll_interval = 1
    rates = CPU_CORE
    has_sparse_factorisation = False
    map_nonsymmetric = staticmethod(map_nonsymmetric)

    def free_bytes(self) -> float:
        return math.inf

    def asarray(self, array: Array) -> Array:
        return np.ascontiguousarray(to_host(array))

    def to_host(self, array: Array) -> np.ndarray:
        return array

    def cones(self, free: int, nonneg: int, sizes: np.ndarray) -> ConeKernels:
        return NumpyCones(self, free, nonneg, sizes)

    def mixed_cones(self, layout: ConeLayout) -> ConeKernels:
        return MixedCones(self, layout)

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels:
        return NumpyInterior(cones)

    def matrix(self, matrix: Any) -> MatrixKernels:
        return NumpySparse(matrix) if sp.issparse(matrix) else NumpyMatrix(to_host(matrix))

    def normal_product(self, matrix: Any, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        active = jacobian.eig_mid > 0
        if not active.all():
            rows = np.flatnonzero(active[cones.block_of_row])
            eig_mid, eig_plus, eig_minus, tail_vector, inverse_tail_norm = jacobian.arrays
            jacobian = SpectralMatrix(
                eig_mid[active], eig_plus[active], eig_minus[active], tail_vector[rows], inverse_tail_norm[active]
            )
            matrix = self.matrix(matrix.data[rows])
            cones = self.cones(0, int(active[: cones.n_linear].sum()), cones.sizes[active[cones.n_linear :]])
        return unfused_normal_product(matrix, cones, jacobian)

    def normal_diagonal(self, matrix: Any, cones: ConeKernels) -> Callable[[SpectralMatrix], Array]:
        return MappedDiagonal(matrix.data, cones)

    def segment_maxima(self, starts: np.ndarray) -> Callable[[Array], Array]:
        return lambda sizes: np.maximum.reduceat(sizes, starts[:-1])

    def low_rank_product(self, rows: Array, weights: Array) -> Product:
        def product(x: Array, out: Array) -> None:
            np.dot(weights * (rows @ x), rows, out=out)

        return product

    def axpy(self, scale: float, x: Array, out: Array) -> None:
        out += scale * x

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        return [unfused_sum(terms) for terms in sums]

    def evaluate(self, formula: Formula, *arguments: Any) -> Sequence[Any]:
        return formula(NumpyOperations, *arguments)

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        return [float(u.dot(v)) for u, v in pairs]

    def krylov(self, size: int) -> KrylovKernels:
        return NumpyKrylov(size)

    def cholesky(self, matrix: Array) -> Solve:
        if not matrix.size:
            return np.copy
        if blas_is_threaded():
            # NumPy copies the matrix, but its threads are awake from forming it, and would starve SciPy's.
            factor, failed = np.linalg.cholesky(matrix, upper=True).T, False
        else:
            # The transpose of a symmetric C-ordered matrix is the same matrix in the order that LAPACK wants.
            factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=may_overwrite(matrix), clean=False)
        if failed or not np.isfinite(factor[-1, -1]):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        return lambda rhs: blas.dtrsv(factor, blas.dtrsv(factor, rhs, lower=True), lower=True, trans=1)

    def sparse_factorisation(self, pattern: Any) -> Any:
        raise NotImplementedError

    def lu(self, matrix: Array) -> Solve:
        if not matrix.size:
            return np.copy
        factor, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=may_overwrite(matrix))
        if info or not np.isfinite(factor[-1, -1]):
            raise np.linalg.LinAlgError("the matrix is singular")
        return lambda rhs: lapack.dgetrs(factor, pivots, rhs, trans=1)[0]
