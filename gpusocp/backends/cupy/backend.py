"""The CuPy back end: the operations of `gpusocp.backends.protocol.Backend`, on a GPU.

`selection.py` makes one `CupyBackend`. It holds no array of any solve, so it serves every thread, stream and device.
It launches the vector kernels of cuda/vectors.cu, calls cuSOLVER for dense factorisations, and hands the rest to the
other modules of this folder. Vectors are contiguous float64 CuPy arrays.

V is a block-diagonal matrix on the cones, such as the generalised Jacobian of the projection, held as a
`SpectralMatrix`. A block is one linear entry or one cone, and V is 0 on it exactly where its eigenvalue `eig_mid` is 0.
A `Product` is a function product(x, out) that overwrites `out`, and a `Solve` maps a right-hand side to a new solution.

`launcher.launch(name, grid, *arguments)` queues a kernel on `grid` thread blocks, and `grid_for(n)` is the grid for a
vector of n entries. A kernel has a fixed list of parameters, so those that are not needed get sizes 0 and null arrays.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..aliases import Array, Formula, HostArray, Product, Solve, WeightedSum
from ..cone_layout import ConeLayout
from ..narrow import NarrowKernels
from ..nonsymmetric.cones import MixedCones
from ..operations import NumpyOperations, Operations
from ..placement import SparseArray, is_sparse, on_device, to_device, to_host
from ..protocol import ConeKernels, KrylovKernels, MatrixKernels, SparseFactorisation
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
from .memory import release_large_cache
from .narrow import CupyNarrow
from .nonsymmetric import map_nonsymmetric
from .sparse import SparseMatrix, segment_norms
from .tiles import Tiles
from .transfers import as_device

# The kernel `vector_dots` has parameters for this many pairs, each (size, u, v).
_PAIRS_PER_LAUNCH = 8
_NO_PAIR = (0, None, None)
# The kernel `vector_linear_combinations` has parameters for this many sums. Each is (size, out) followed by this many
# terms (weight, vector).
_SUMS_PER_LAUNCH = 3
_TERMS_PER_SUM = 4
_NO_TERM = (0.0, None)
_NO_SUM = (0, None) + _NO_TERM * _TERMS_PER_SUM
# The compute capabilities of the data-centre cards, 8.0, 9.0 and 10.0. Only these have fast float64.
_FAST_FLOAT64_CAPABILITIES = ("80", "90", "100")


def _count_valid_pivots(ops: Operations, pivots: Array) -> tuple:
    """A formula for `evaluate`: count the pivots that are finite and not 0."""
    return (ops.count((ops.abs(pivots) > 0) & (ops.abs(pivots) < np.inf)),)


class CupyBackend:
    """The solver's operations on the current GPU. Making one runs a small kernel, so it raises if CUDA cannot run.

    Attributes
    ----------
    xp
        The CuPy module.
    launcher
        Compiles and launches the project's own kernels.
    is_automatic
        True on the copy that `backend="auto"` uses, which lets other phases of a call run elsewhere.
    poll_interval
        The most Krylov steps between two checks, by the host, of whether the iteration has ended.
    """

    name = "cupy"
    on_device = True
    is_automatic = False
    # A check waits for all queued work, while a step after the end costs only its matrix product. So it is cheaper to
    # risk several needless steps.
    poll_interval = 10

    def __init__(self) -> None:
        import cupy

        self.xp: Any = cupy
        self.launcher = Launcher(cupy)
        twos = self.asarray(np.array([2.0, 2.0]))
        self._check_trial(twos, twos)

    def try_libraries(self) -> None:
        """Use cuBLAS and cuSOLVER on a 2 × 2 system, so that a broken installation fails here and not in a solve."""
        # The libraries allocate their handles outside CuPy's pool, so the pool hands back a large cache first.
        release_large_cache()
        # The solution of LL'x = rhs is x = (2, −2).
        L = self.asarray(np.array([[2.0, 0.0], [1.0, 1.0]]))
        rhs = self.asarray(np.array([4.0, 0.0]))
        by_cholesky = self.cholesky(L @ L.T)(rhs)
        by_lu = self.lu(L @ L.T)(rhs)
        self._check_trial(by_cholesky, by_lu)

    def _check_trial(self, u: Array, v: Array) -> None:
        """Raise unless u'v = 8, which is the right result of both trial computations."""
        (dot,) = self.dots((u, v))
        if not np.isclose(dot, 8.0):
            raise RuntimeError(f"a trial computation on the GPU gave {dot} instead of 8")

    @cached_property
    def rates(self) -> CostRates:
        """The times of basic operations on this kind of GPU, from which the solver estimates the cost of a method."""
        if self.xp.cuda.Device().compute_capability in _FAST_FLOAT64_CAPABILITIES:
            return A100
        return GRAPHICS_CARD

    @cached_property
    def has_sparse_factorisation(self) -> bool:
        return cudss.is_installed()

    def describe(self) -> str:
        """Return one line with the versions of CuPy and CUDA, and the current GPU's name, architecture and memory."""
        runtime = self.xp.cuda.runtime
        device = runtime.getDeviceProperties(runtime.getDevice())
        version = runtime.runtimeGetVersion()  # 1000·major + 10·minor
        return (
            f"cupy {self.xp.__version__}, CUDA {version // 1000}.{version % 1000 // 10}, {device['name'].decode()} "
            f"(sm_{device['major']}{device['minor']}, {device['totalGlobalMem'] / 2**30:.1f} GiB)"
        )

    def free_bytes(self) -> float:
        """Return what can still be allocated on the current GPU, within any limit that is set on CuPy's memory pool.

        Memory that the pool has cached counts as free: CuPy reuses it, and `memory.py` releases it for other libraries.
        """
        pool = self.xp.get_default_memory_pool()
        free = self.xp.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
        limit = pool.get_limit()  # 0 means no limit
        return min(free, limit - pool.used_bytes()) if limit else free

    def asarray(self, array: Array) -> Array:
        """Return a host or device array as a C-ordered one on the current GPU, copying only if needed."""
        return as_device(self.xp, array)

    def to_host(self, array: Array) -> HostArray:
        return to_host(array)

    def cones(self, free: int, nonneg: int, sizes: HostArray) -> ConeKernels:
        """Return the kernels for `free` free entries, `nonneg` nonnegative ones and second-order cones of `sizes`."""
        return CupyCones(self, self.launcher, free, nonneg, sizes)

    def mixed_cones(self, layout: ConeLayout) -> ConeKernels:
        """Return the kernels for a product of cones that includes exponential or power cones."""
        return MixedCones(self, layout)

    def map_nonsymmetric(self, formula: Formula, arguments: Sequence[Any], outputs: Sequence[Array]) -> None:
        """Write formula(ops, *arguments) to `outputs` for each exponential or power cone, in one launch."""
        map_nonsymmetric(self.launcher, formula, arguments, outputs)

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels:
        assert isinstance(cones, CupyCones)
        return CupyInterior(cones)

    def matrix(self, matrix: Array | SparseArray) -> MatrixKernels:
        """Return the products with a dense float64 matrix, or a canonical CSR or CSC one, on the host or a device."""
        if is_sparse(matrix):
            return SparseMatrix(self.launcher, matrix)
        if on_device(matrix):
            # Unlike `asarray`, `to_device` does not force C order, so a matrix on this GPU is not copied for that.
            return DenseMatrix(self.launcher, to_device(matrix))
        if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
            # Sending the transpose keeps the Fortran order, so the host need not reorder the entries.
            return DenseMatrix(self.launcher, self.asarray(matrix.T).T)
        return DenseMatrix(self.launcher, self.asarray(matrix))

    def normal_product(self, matrix: Any, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        """Return x ↦ A'VAx, where A = `matrix` was made by `self.matrix`, and V = `jacobian`.

        The product allocates nothing, and each of its three stages skips the blocks where V is 0 as far as it can.
        """
        assert isinstance(cones, CupyCones)
        matrix.prepare()  # makes now any arrays that its products need
        Ax, VAx = matrix.row_buffers  # all such products with this matrix share these two vectors
        # `matvec` may write 0 for row i if eig_mid[block_of_row[i]] is 0. With `skip_zeros`, `apply` need not read Ax
        # on those blocks, and `rmatvec` need not read the rows of A where VAx is 0.
        active_rows = (jacobian.eig_mid, cones.block_of_row)

        def product(x: Array, out: Array) -> None:
            matrix.matvec(x, Ax, active_rows)
            cones.apply(jacobian, Ax, VAx, skip_zeros=True)
            matrix.rmatvec(VAx, out, skip_zeros=True)

        return product

    def normal_diagonal(self, matrix: Any, cones: ConeKernels) -> Callable[[SpectralMatrix], Array]:
        """Return V ↦ the diagonal of A'VA, where A = `matrix` is a `SparseMatrix`."""
        assert isinstance(cones, CupyCones)
        return partial(matrix.normal_diagonal, cones)

    def segment_maxima(self, starts: HostArray) -> Callable[[Array], Array]:
        """Return the function that maps a vector v to the maximum of |v[starts[k]:starts[k + 1]]| for each k."""
        return partial(segment_norms, self.launcher, Tiles(self.launcher, starts), largest=True)

    def low_rank_product(self, rows: Array, weights: Array) -> Product:
        """Return x ↦ rows'·diag(weights)·rows·x for a C-ordered matrix."""
        return gram_product(self.launcher, rows, weights)

    def narrow_kernels(self) -> NarrowKernels:
        return CupyNarrow(self.launcher)

    def axpy(self, scale: float, x: Array, out: Array) -> None:
        """Add scale·x to `out`."""
        self.launcher.launch("vector_axpy", grid_for(x.size), x.size, float(scale), x, out)

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        """Return Σ weight·vector for each sum, as a new vector. A sum is one to four terms (weight, vector).

        Up to three sums, which may differ in length, take one launch. The kernel's weights are numbers, so if any
        weight is an array, all the sums are computed by CuPy's own arithmetic instead.
        """
        # A Python number has no `ndim`. An array of weights comes from a batch, and has one for each problem.
        if any(getattr(weight, "ndim", 0) for terms in sums for weight, _ in terms):
            return [unfused_sum(terms) for terms in sums]
        # The vectors within one sum must have equal lengths, since the kernel gets only that of the first.
        results = [self.xp.empty(terms[0][1].size) for terms in sums]
        for first in range(0, len(sums), _SUMS_PER_LAUNCH):
            in_launch = slice(first, first + _SUMS_PER_LAUNCH)
            outs = results[in_launch]
            arguments: list[Any] = []
            for out, terms in zip(outs, sums[in_launch], strict=True):
                arguments += [out.size, out]
                for weight, vector in terms:
                    arguments += [float(weight), vector]
                arguments += _NO_TERM * (_TERMS_PER_SUM - len(terms))
            arguments += _NO_SUM * (_SUMS_PER_LAUNCH - len(outs))
            max_size = max(out.size for out in outs)
            self.launcher.launch("vector_linear_combinations", grid_for(max_size), *arguments)
        return results

    def evaluate(self, formula: Formula, *arguments: Any) -> Sequence[Any]:
        """Return formula(ops, *arguments), an entrywise function of vectors, by one kernel that is generated from it.

        The results are new vectors, and floats for sums and maxima. `ops` has the entrywise functions and the
        reductions. Here `ops` only records each use, to write that kernel, whereas `NumpyOperations` computes at once.
        """
        if any(getattr(value, "ndim", 0) > 1 for value in arguments):
            # These are the arrays of a batch, which must broadcast. NumPy's functions hand CuPy arrays on to CuPy (see
            # `gpusocp.backends.aliases`), so the work stays on the device.
            return formula(NumpyOperations, *arguments)
        return evaluate(self.launcher, formula, arguments)

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        """Return u'v for each pair (u, v), with one launch for every eight pairs and one wait for the device in all."""
        launcher = self.launcher
        # Every launch writes all its results, those of absent pairs too. `scratch` lends a device vector of at least
        # this size, and `reduction` the two arrays in which the thread blocks combine their partial sums.
        n_launches = ceil_div(len(pairs), _PAIRS_PER_LAUNCH)
        results: Any = launcher.scratch("dots", n_launches * _PAIRS_PER_LAUNCH)
        for first in range(0, len(pairs), _PAIRS_PER_LAUNCH):
            in_launch = pairs[first : first + _PAIRS_PER_LAUNCH]
            arguments: list[Any] = []
            for u, v in in_launch:
                arguments += [u.size, u, v]
            arguments += _NO_PAIR * (_PAIRS_PER_LAUNCH - len(in_launch))
            max_size = max(u.size for u, _ in in_launch)
            # The kernel strides over `max_size` entries, and writes its eight results at the start of `out`.
            out = results[first:]
            launcher.launch("vector_dots", grid_for(max_size), max_size, *arguments, out, *launcher.reduction())
        return results[: len(pairs)].get().tolist()

    def krylov(self, size: int) -> KrylovKernels:
        return CupyKrylov(self.launcher, size)

    def cholesky(self, matrix: Array) -> Solve:
        """Factor a symmetric matrix as LL' and return its solve. Raise `LinAlgError` unless it is positive definite."""
        import cupyx
        from cupyx.lapack import potrs

        if not matrix.size:
            return self.xp.copy  # a system of order 0 has the empty right-hand side as its solution
        # Without this, CuPy silently returns a wrong factor of a matrix that is not positive definite.
        with cupyx.errstate(linalg="raise"):
            factor = self.xp.linalg.cholesky(matrix)
        # cuSOLVER may not report a NaN or an infinity.
        self._check_pivots(factor, "the matrix is not positive definite")
        # `potrs` may overwrite its right-hand side, so it gets a copy.
        return lambda rhs: potrs(factor, rhs.copy(order="F"), lower=True)

    def sparse_factorisation(self, pattern: SparseArray) -> SparseFactorisation:
        """Return a `Cudss` that factors symmetric matrices whose upper triangle has this SciPy CSR pattern."""
        return cudss.Cudss(self.xp, pattern)

    def lu(self, matrix: Array) -> Solve:
        """Factor a square matrix, which may be overwritten, and return its solve. Raise `LinAlgError` if singular."""
        from cupyx.scipy.linalg import lu_factor, lu_solve

        if not matrix.size:
            return self.xp.copy  # a system of order 0 has the empty right-hand side as its solution
        with warnings.catch_warnings():
            # CuPy only warns of a zero pivot. `_check_pivots` raises an error for it instead.
            warnings.filterwarnings("ignore", "Diagonal number", RuntimeWarning)
            # The transpose of a C-ordered matrix is in the order that cuSOLVER wants, and `trans=1` undoes it.
            factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)
        # `factors` is (L and U in one matrix, whose diagonal is that of U; the row permutation).
        self._check_pivots(factors[0], "the matrix is singular")
        return lambda rhs: lu_solve(factors, rhs, trans=1, check_finite=False)

    def _check_pivots(self, factor: Array, message: str) -> None:
        """Raise `LinAlgError(message)` unless every diagonal entry of a triangular factor is finite and not 0."""
        # A kernel ignores strides, so it needs a copy of the diagonal.
        (n_valid,) = self.evaluate(_count_valid_pivots, factor.diagonal().copy())
        if n_valid < len(factor):
            raise np.linalg.LinAlgError(message)
