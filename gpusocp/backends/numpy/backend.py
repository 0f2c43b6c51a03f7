"""The NumPy back end: the reference implementation of `protocol.Backend`, and the base class of the Numba one.

A is the constraint matrix, and V the generalised Jacobian of the projection onto the cones. V is block diagonal, where
a block is one linear entry or one cone, and it is 0 on a block exactly where its eigenvalue `eig_mid` is 0.
The `n_linear` linear entries come first, and then cones of the `sizes`. `block_of_row` gives the block of each entry.

A map that is returned as a `Product` is called as product(x, out), and overwrites `out`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, cast

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from ..aliases import Array, Formula, HostArray, Product, Solve, WeightedSum
from ..blas_threads import blas_is_threaded
from ..cone_layout import ConeLayout
from ..dense import may_overwrite
from ..mapped_diagonal import MappedDiagonal
from ..narrow import NarrowKernels
from ..nonsymmetric.cones import MixedCones
from ..operations import NumpyOperations
from ..placement import SparseArray, to_host
from ..protocol import ConeKernels, KrylovKernels, MatrixKernels, SparseFactorisation
from ..rates import CPU_CORE
from ..spectral import InteriorKernels, SpectralMatrix
from ..unfused import unfused_normal_product, unfused_sum
from .cones import NumpyCones
from .interior import NumpyInterior
from .krylov import NumpyKrylov
from .matrices import NumpyMatrix, NumpySparse
from .narrow import NumpyNarrow
from .nonsymmetric import map_nonsymmetric


class NumpyBackend:
    """Host arrays and kernels in plain array code. `protocol.Backend` describes the attributes and each method."""

    name = "numpy"
    xp: ModuleType = np
    on_device = False
    is_automatic = False
    poll_interval = 1  # a poll costs nothing on the host
    rates = CPU_CORE
    has_sparse_factorisation = False
    map_nonsymmetric = staticmethod(map_nonsymmetric)

    def free_bytes(self) -> float:
        return math.inf

    def asarray(self, array: Array) -> Array:
        return np.ascontiguousarray(to_host(array))

    def to_host(self, array: Array) -> HostArray:
        return array

    def cones(self, free: int, nonneg: int, sizes: HostArray) -> ConeKernels:
        return NumpyCones(self, free, nonneg, sizes)

    def mixed_cones(self, layout: ConeLayout) -> ConeKernels:
        return MixedCones(self, layout)

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels:
        return NumpyInterior(cones)

    def matrix(self, matrix: Array | SparseArray) -> MatrixKernels:
        return NumpySparse(matrix) if sp.issparse(matrix) else NumpyMatrix(to_host(matrix))

    def normal_product(self, matrix: MatrixKernels, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        """Return the map x ↦ A'VAx for A = `matrix`.

        The blocks on which V is 0 add nothing. So A, V and the cones are restricted once to the other, active, blocks,
        and each product then reads only those rows. `unfused_normal_product` multiplies by A, V and A' in turn.

        `cones` must have no exponential or power cones. `MixedCones` has a product of its own for those.
        """
        is_active = jacobian.eig_mid > 0
        if is_active.all():
            return unfused_normal_product(matrix, cones, jacobian)
        rows = np.flatnonzero(is_active[cones.block_of_row])
        # `tail_vector` has a value for each entry, and the other fields one for each block.
        active_jacobian = SpectralMatrix(
            eig_mid=jacobian.eig_mid[is_active],
            eig_plus=jacobian.eig_plus[is_active],
            eig_minus=jacobian.eig_minus[is_active],
            tail_vector=jacobian.tail_vector[rows],
            inverse_tail_norm=jacobian.inverse_tail_norm[is_active],
        )
        # A `NumpySparse` keeps its matrix in `data` too, so the cast is only for the type checker.
        active_matrix = self.matrix(cast(NumpyMatrix, matrix).data[rows])
        # A product with V treats free and nonnegative entries alike, so all linear entries can count as nonnegative.
        n_active_linear = int(is_active[: cones.n_linear].sum())
        active_cones = self.cones(free=0, nonneg=n_active_linear, sizes=cones.sizes[is_active[cones.n_linear :]])
        return unfused_normal_product(active_matrix, active_cones, active_jacobian)

    def normal_diagonal(self, matrix: MatrixKernels, cones: ConeKernels) -> Callable[[SpectralMatrix], Array]:
        """Return the map V ↦ diag(A'VA), for a sparse A = `matrix`."""
        return MappedDiagonal(cast(NumpySparse, matrix).data, cones)

    def segment_maxima(self, starts: HostArray) -> Callable[[Array], Array]:
        """Return the map from v to the maximum of each segment v[starts[i] : starts[i + 1]]."""
        return lambda v: np.maximum.reduceat(v, starts[:-1])

    def low_rank_product(self, rows: Array, weights: Array) -> Product:
        """Return the map x ↦ rows'·diag(weights)·rows·x."""

        def product(x: Array, out: Array) -> None:
            np.dot(weights * (rows @ x), rows, out=out)

        return product

    def narrow_kernels(self) -> NarrowKernels:
        return NumpyNarrow()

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
        """Factor a symmetric C-ordered matrix as LL', and return the map rhs ↦ matrix⁻¹·rhs for a vector rhs.

        The matrix may be overwritten. Raises `LinAlgError` unless it is positive definite.
        """
        if not matrix.size:
            return np.copy  # an empty system has no last pivot to test, and an empty solution
        if blas_is_threaded():
            # NumPy and SciPy each have a pool of BLAS threads. NumPy's still spins after forming the matrix, and would
            # starve SciPy's, so NumPy factors it, although that takes a copy. It raises `LinAlgError` itself.
            factor = np.linalg.cholesky(matrix, upper=True).T
            info = 0
        else:
            # The transpose of a symmetric C-ordered matrix is the same matrix in the order that LAPACK wants.
            factor, info = lapack.dpotrf(matrix.T, lower=True, overwrite_a=may_overwrite(matrix), clean=False)
        # LAPACK may not report a NaN, but one anywhere in the factor spreads to the last pivot.
        if info or not np.isfinite(factor[-1, -1]):
            raise np.linalg.LinAlgError("the matrix is not positive definite")
        # Either way the lower triangle of `factor`, which is all that is read, is L in Fortran order. The solve is
        # L⁻ᵀ(L⁻¹·rhs).
        return lambda rhs: blas.dtrsv(factor, blas.dtrsv(factor, rhs, lower=True), lower=True, trans=1)

    def sparse_factorisation(self, pattern: SparseArray) -> SparseFactorisation:
        """Only a device offers this. The sparse factorisations on a CPU are in `linsys`."""
        raise NotImplementedError

    def lu(self, matrix: Array) -> Solve:
        """Factor a square C-ordered matrix with pivoting, and return the map rhs ↦ matrix⁻¹·rhs.

        The matrix may be overwritten. Raises `LinAlgError` if it is singular or the last pivot is not finite.
        """
        if not matrix.size:
            return np.copy  # as in `cholesky`
        # The transpose is in LAPACK's order without a copy, so that is factored, and the solve transposes back.
        factor, pivots, info = lapack.dgetrf(matrix.T, overwrite_a=may_overwrite(matrix))
        if info or not np.isfinite(factor[-1, -1]):
            raise np.linalg.LinAlgError("the matrix is singular")
        return lambda rhs: lapack.dgetrs(factor, pivots, rhs, trans=1)[0]
