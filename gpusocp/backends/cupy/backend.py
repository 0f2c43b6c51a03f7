"""The CuPy back end. It holds no array of any solve, so one instance serves every thread, stream and device."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..aliases import Array, Formula, Product, Solve, WeightedSum
from ..cone_layout import ConeLayout
from ..nonsymmetric.cones import MixedCones
from ..operations import NumpyOperations
from ..placement import is_sparse, on_device, to_device, to_host
from ..protocol import ConeKernels, KrylovKernels, MatrixKernels
from ..rates import A100, GRAPHICS_CARD, CostRates
from ..spectral import InteriorKernels, SpectralMatrix
from ..unfused import unfused_sum
from . import cudss
from .cones import CupyCones
from .formulas import evaluate
from .interior import CupyInterior
from .krylov import CupyKrylov
from .launcher import Launcher, ceil_div, grid_for
from .matrices import DenseMatrix, gram_product
from .nonsymmetric import map_nonsymmetric
from .sparse import SparseMatrix, segment_sizes
from .tiles import Tiles
from .transfers import as_device

_PAIRS_PER_LAUNCH = 8  # of vector_dots
_SUMS_PER_LAUNCH, _TERMS = 3, 4  # of vector_combine
_NO_PAIR, _NO_TERM = (0, None, None), (0.0, None)
_NO_SUM = (0, None, *_NO_TERM * _TERMS)


def _sound_pivots(ops: Any, pivots: Array) -> tuple:
    return (ops.count((ops.abs(pivots) > 0) & (ops.abs(pivots) < np.inf)),)


class CupyBackend:
    name = "cupy"
    on_device = True
    is_automatic = False
    # A poll drains the queue, and a step after the end costs only its product, so several spare steps are cheaper.
    poll_interval = 10

    def __init__(self) -> None:
        import cupy

        self.xp: Any = cupy
        self.launcher = Launcher(cupy)
        sides = self.asarray(np.array([2.0, 2.0]))
        self._check_trial(sides, sides)

    def try_libraries(self) -> None:
        """Use cuBLAS and cuSOLVER, so that a broken install fails here and not in a solve."""
        factor = self.asarray(np.array([[2.0, 0.0], [1.0, 1.0]]))
        rhs = self.asarray(np.array([4.0, 0.0]))
        self._check_trial(self.cholesky(factor @ factor.T)(rhs), self.lu(factor @ factor.T)(rhs))

    def _check_trial(self, u: Array, v: Array) -> None:
        (squares,) = self.dots((u, v))
        if not np.isclose(squares, 8.0):
            raise RuntimeError(f"a trial computation on the GPU gave {squares} instead of 8")

    @cached_property
    def rates(self) -> CostRates:
        """Only the data-centre cards, of compute capability 8.0, 9.0 and 10.0, have fast float64."""
        return A100 if self.xp.cuda.Device().compute_capability in ("80", "90", "100") else GRAPHICS_CARD

    @cached_property
    def has_sparse_factorisation(self) -> bool:
        return cudss.is_installed()

    def describe(self) -> str:
        runtime = self.xp.cuda.runtime
        device, cuda = runtime.getDeviceProperties(runtime.getDevice()), runtime.runtimeGetVersion()
        return (
            f"cupy {self.xp.__version__}, CUDA {cuda // 1000}.{cuda % 1000 // 10}, {device['name'].decode()} "
            f"(sm_{device['major']}{device['minor']}, {device['totalGlobalMem'] / 2**30:.1f} GiB)"
        )

    def free_bytes(self) -> float:
        """Counts the pool's cached blocks as free, and keeps within any limit set on the pool."""
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        return min(free, pool.get_limit() - pool.used_bytes()) if pool.get_limit() else free

    def asarray(self, array: Array) -> Array:
        return as_device(self.xp, array)

    def to_host(self, array: Array) -> np.ndarray:
        return to_host(array)

    def cones(self, free: int, nonneg: int, sizes: np.ndarray) -> ConeKernels:
        return CupyCones(self, self.launcher, free, nonneg, sizes)

    def mixed_cones(self, layout: ConeLayout) -> ConeKernels:
        return MixedCones(self, layout)

    def map_nonsymmetric(self, formula: Formula, arguments: Sequence[Any], outputs: Sequence[Array]) -> None:
        map_nonsymmetric(self.launcher, formula, arguments, outputs)

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels:
        assert isinstance(cones, CupyCones)
        return CupyInterior(cones)

    def matrix(self, matrix: Any) -> MatrixKernels:
        if is_sparse(matrix):
            return SparseMatrix(self.launcher, matrix)
        if on_device(matrix):
            return DenseMatrix(self.launcher, to_device(matrix))
        return DenseMatrix(self.launcher, self.asarray(matrix.T).T if matrix.flags.fnc else self.asarray(matrix))

    def normal_product(self, matrix: Any, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        assert isinstance(cones, CupyCones)
        matrix.prepare()
        image, weighted = matrix.row_buffers
        wanted = (jacobian.eig_mid, cones.block_of_row)

        def product(x: Array, out: Array) -> None:
            matrix.matvec(x, image, wanted)
            cones.apply(jacobian, image, weighted, skip_zeros=True)
            matrix.rmatvec(weighted, out, skip_zeros=True)

        return product

    def normal_diagonal(self, matrix: Any, cones: ConeKernels) -> Callable[[SpectralMatrix], Array]:
        assert isinstance(cones, CupyCones)
        return partial(matrix.normal_diagonal, cones)

    def segment_maxima(self, starts: np.ndarray) -> Callable[[Array], Array]:
        return partial(segment_sizes, self.launcher, Tiles(self.launcher, starts), largest=True)

    def low_rank_product(self, rows: Array, weights: Array) -> Product:
        return gram_product(self.launcher, rows, weights)

    def axpy(self, scale: float, x: Array, out: Array) -> None:
        self.launcher.launch("vector_axpy", grid_for(x.size), x.size, float(scale), x, out)

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        if any(getattr(weight, "ndim", 0) for terms in sums for weight, _ in terms):
            return [unfused_sum(terms) for terms in sums]
        results = [self.xp.empty(terms[0][1].size) for terms in sums]
        for first in range(0, len(sums), _SUMS_PER_LAUNCH):
            batch, arguments = results[first : first + _SUMS_PER_LAUNCH], []
            for out, terms in zip(batch, sums[first:], strict=False):
                given = (value for weight, vector in terms for value in (float(weight), vector))
                arguments += [out.size, out, *given, *_NO_TERM * (_TERMS - len(terms))]
            grid = grid_for(max(out.size for out in batch))
            self.launcher.launch("vector_combine", grid, *arguments, *_NO_SUM * (_SUMS_PER_LAUNCH - len(batch)))
        return results

    def evaluate(self, formula: Formula, *arguments: Any) -> Sequence[Any]:
        if any(getattr(value, "ndim", 0) > 1 for value in arguments):
            return formula(NumpyOperations, *arguments)  # a batch, whose arrays broadcast; NumPy hands the work to CuPy
        return evaluate(self.launcher, formula, arguments)

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        launcher = self.launcher
        results = launcher.scratch("dots", ceil_div(len(pairs), _PAIRS_PER_LAUNCH) * _PAIRS_PER_LAUNCH)
        for first in range(0, len(pairs), _PAIRS_PER_LAUNCH):
            batch = [(u.size, u, v) for u, v in pairs[first : first + _PAIRS_PER_LAUNCH]]
            longest = max(size for size, _, _ in batch)
            arguments = [value for pair in batch + [_NO_PAIR] * (_PAIRS_PER_LAUNCH - len(batch)) for value in pair]
            launcher.launch(
                "vector_dots", grid_for(longest), longest, *arguments, results[first:], *launcher.reduction()
            )
        return results[: len(pairs)].get().tolist()

    def krylov(self, size: int) -> KrylovKernels:
        return CupyKrylov(self.launcher, size)

    def cholesky(self, matrix: Array) -> Solve:
        import cupyx
        from cupyx.lapack import potrs

        if not matrix.size:
            return self.xp.copy
        # By default CuPy returns a wrong factor without a word.
        with cupyx.errstate(linalg="raise"):
            factor = self.xp.linalg.cholesky(matrix)
        self._check_pivots(factor, "the matrix is not positive definite")
        return lambda rhs: potrs(factor, rhs.copy(order="F"), lower=True)

    def sparse_factorisation(self, pattern: Any) -> Any:
        return cudss.Cudss(self.xp, pattern)

    def lu(self, matrix: Array) -> Solve:
        from cupyx.scipy.linalg import lu_factor, lu_solve

        if not matrix.size:
            return self.xp.copy
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Diagonal number", RuntimeWarning)  # raised as an error below
            # The transpose of a C-ordered matrix is in the order that cuSOLVER wants.
            factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        self._check_pivots(factors[0], "the matrix is singular")
        return lambda rhs: lu_solve(factors, rhs, trans=1, check_finite=False)

    def _check_pivots(self, factor: Array, complaint: str) -> None:
        if self.evaluate(_sound_pivots, factor.diagonal().copy())[0] < len(factor):
            raise np.linalg.LinAlgError(complaint)
