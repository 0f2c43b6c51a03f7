"""Comparing every kernel of a back end with NumPy's, on generated data. `gpusocp doctor` runs this.

A case runs a group of kernels on random input and returns their results. It draws the same input on every back end, so
the results must agree up to rounding. The input need not be a meaningful problem. Its sizes are chosen to reach each
path of the CUDA kernels, which give a cone or a row to one thread, a part of a warp, or several thread blocks.

Π is the projection onto a product of cones, and V twice its generalised Jacobian, so that the kernels' scale factor is
checked too. A block is one linear entry or one cone, whose first entry is its head and the rest its tail. V is a
`SpectralMatrix`, which has the three eigenvalues `eig_mid`, `eig_plus` and `eig_minus` for each cone, and takes its
eigenvectors from the tails of `tail_vector` times `inverse_tail_norm`. The `n_linear` linear entries, free and then
nonnegative, come first. `starts` has the index of each cone's head, followed by the number of entries, `size`.
"""

from __future__ import annotations

import time
from functools import partial
from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp

from .aliases import Array, Product
from .batch import batch_backend
from .cone_layout import ConeLayout
from .numpy.backend import NumpyBackend
from .operations import Operations
from .protocol import Backend, ConeKernels
from .scan import ScanDispatcher
from .sparse import SparseKernels
from .spectral import SpectralMatrix

# Sums of a few thousand terms in another order differ by about 1e-14, and a wrong kernel by far more than this.
TOLERANCE = 1e-10
# The usual cones: some linear entries, then sizes for a thread, a quarter warp, a warp and several thread blocks.
_FREE = 5
_NONNEG = 1100
_SIZES = np.array([1, 2, 3, 40, 3, 300, 2500, 17, 1000] + [3] * 400)
_UNKNOWNS = 1500  # the length of a plain vector, which is more than one thread block takes
_SPARSE_COLUMNS = 12
_KRYLOV_STEPS = 6
_JACOBIAN_SCALE = 2.0


class KernelCheck(NamedTuple):
    """The outcome of one case."""

    name: str
    error: float  # the largest difference from NumPy, relative to the largest entry; NaN if a result is NaN
    seconds: float  # of the last run, so without compilation, but with making the data and moving it

    @property
    def passed(self) -> bool:
        return self.error <= TOLERANCE


def _sample_formula(ops: Operations, u: Array, table: Array, indices: Array, factor: float) -> tuple:
    """An arbitrary formula that uses a gather, the entrywise operations, and more reductions than one pass takes."""
    looked_up = ops.minimum(factor * table[indices], 1.0)
    vector = ops.where(u > 0, ops.sqrt(ops.abs(u)), looked_up) - ops.maximum(u, -factor)
    return vector, ops.largest(vector), ops.largest(-table), *(ops.dot(u, vector + shift) for shift in range(8))


class _Cases:
    """Each public method is a case. Use a new instance for each, so that its random draws start from the same seed."""

    def __init__(self, backend: Backend, scale: int) -> None:
        """Prepare data that is about `scale` times the usual size. Plain vectors are short, so they grow faster."""
        self._backend = backend
        self._xp = backend.xp
        self._rng = np.random.default_rng(0)
        self._scale = scale
        self._sizes = np.tile(_SIZES, scale)
        self._unknowns = _UNKNOWNS * max(4 * scale - 3, 1)  # four times as fast, from `_UNKNOWNS` at scale 1

    def _normal(self, *shape: int) -> Array:
        return self._backend.asarray(self._rng.standard_normal(shape))

    def _uniform(self, low: float, high: float, *shape: int) -> Array:
        return self._backend.asarray(self._rng.uniform(low, high, shape))

    def _tall(self, rows: int, *columns: int) -> Array:
        """Return a random array with `scale` times this many rows."""
        return self._normal(self._scale * rows, *columns)

    def _sparse(self, rows: int) -> sp.csr_array:
        """Return a random host matrix whose columns range from empty to full."""
        dense = self._rng.standard_normal((rows, _SPARSE_COLUMNS))
        density = np.resize([0.0, 0.01, 0.1, 1.0], _SPARSE_COLUMNS)
        return sp.csr_array(dense * (self._rng.random(dense.shape) < density))

    def _cones_and_point(self) -> tuple[ConeKernels, Array]:
        """Return the usual cones, and a point w that is inside some of them, in the polar of some, and in neither."""
        cones = self._backend.cones(_FREE, _NONNEG, self._sizes)
        w = self._rng.standard_normal(cones.size)
        # A tail's norm is about √size, and the heads are these multiples of that. A multiple above 1 is inside the
        # cone, and one below −1 is in its polar.
        w[cones.starts[:-1]] = np.resize([0.5, 2.0, -0.5, 0.2, -2.0], len(self._sizes)) * np.sqrt(self._sizes)
        return cones, self._backend.asarray(w)

    def _projected(self) -> tuple[ConeKernels, Array, SpectralMatrix]:
        """Return the usual cones, Π(w) and V."""
        cones, w = self._cones_and_point()
        eig_mid, eig_plus, eig_minus, inverse_tail_norm = (self._xp.zeros(cones.n_blocks) for _ in range(4))
        jacobian = SpectralMatrix(eig_mid, eig_plus, eig_minus, tail_vector=w, inverse_tail_norm=inverse_tail_norm)
        projection = self._xp.empty(cones.size)
        cones.project(w, out=projection, jacobian=jacobian, scale=_JACOBIAN_SCALE)  # this fills `jacobian` too
        return cones, projection, jacobian

    def _nonsymmetric_cones_and_point(self) -> tuple[ConeKernels, Array]:
        """Return a product that is mostly exponential and power cones, equally many of each, and a random point."""
        exponents = self._rng.uniform(0.05, 0.95, 300 * self._scale)
        # With `is_dual`, Π projects onto the duals of those cones, which hold the multiplier y.
        layout = ConeLayout(free=1, nonneg=2, soc=np.array([4]), exp=len(exponents), power=exponents, is_dual=True)
        cones = layout.kernels_on(self._backend)
        return cones, self._normal(cones.size)

    def _times_random(self, product: Product, rows: int, columns: int) -> Array:
        """Return the value at a random vector of a linear map of this shape."""
        out = self._xp.empty(rows)
        product(self._normal(columns), out)
        return out

    def _both_products(self, matrix: Array | sp.csr_array) -> list[Array]:
        """Return the products of a matrix, and of its transpose, with random vectors."""
        kernels = self._backend.matrix(matrix)
        rows, columns = matrix.shape
        return [self._times_random(kernels.matvec, rows, columns), self._times_random(kernels.rmatvec, columns, rows)]

    def project(self) -> list[Array]:
        """Π(w) and V's eigenvalues. On linear entries only `eig_mid` is defined."""
        cones, projection, jacobian = self._projected()
        return [projection, jacobian.eig_mid, jacobian.eig_plus[cones.n_linear :], jacobian.eig_minus[cones.n_linear :]]

    def apply(self) -> list[Array]:
        """V times a vector."""
        cones, _, jacobian = self._projected()
        return [self._times_random(partial(cones.apply, jacobian), cones.size, cones.size)]

    def tail_sums(self) -> list[Array]:
        """The sums over each cone's tail, for a vector and for a matrix, which is narrow if the data is enlarged."""
        cones, w = self._cones_and_point()
        columns = 35 if self._scale == 1 else 2
        dots = cones.tail_dots(w, self._normal(cones.size))
        return [dots, cones.weighted_tail_sums(w, self._normal(cones.size, columns))]

    def apply_rows(self) -> list[Array]:
        """V and V^½ times a matrix."""
        cones, _, jacobian = self._projected()
        return [apply(jacobian, self._normal(cones.size, 3)) for apply in (cones.apply_rows, cones.sqrt_jacobian_rows)]

    def interior(self) -> list[Array]:
        """The Nesterov-Todd scaling of s and y, a scaled step with its longest length, and two centring corrections.

        The scaling W has the `point` Wy = W⁻¹s. The scaled step is (W⁻¹ds, W·dy), and comes with 1/α for each block,
        where α is the longest step that stays in its cone. A correction moves the eigenvalues of the step's Jordan
        product: one to a single number, and the other into [goal/spread, goal·spread] with a goal for each block.
        """
        cones = self._backend.cones(_FREE, _NONNEG, self._sizes)
        # Every entry is below 1, so adding √size to each head puts both points strictly inside the cones.
        s_and_y = self._rng.uniform(0.1, 1.0, (2, cones.size))
        s_and_y[:, cones.starts[:-1]] += np.sqrt(self._sizes)
        s, y = map(self._backend.asarray, s_and_y)
        kernels = self._backend.interior_kernels(cones)
        scaling = kernels.nesterov_todd(s, y)
        ds, dy, inverse_max_steps = kernels.scale_step(scaling, self._normal(cones.size), self._normal(cones.size))
        goals = self._uniform(0.1, 1.0, cones.n_blocks)
        to_number = kernels.centring_correction(scaling, ds, dy, goal=0.5)
        to_range = kernels.centring_correction(scaling, ds, dy, goal=goals, spread=3.0)
        return [scaling.point, ds, dy, inverse_max_steps, to_number, to_range]

    def nonsymmetric(self) -> list[Array]:
        """On exponential and power cones: Π(w), V times a vector, the line search's derivative, and diag(A'VA)."""
        cones, w = self._nonsymmetric_cones_and_point()
        projection = self._xp.empty(cones.size)
        jacobian = cones.empty_jacobian(w)
        cones.project(w, out=projection, jacobian=jacobian, scale=_JACOBIAN_SCALE)
        product = self._times_random(partial(cones.apply, jacobian), cones.size, cones.size)
        # This is ⟨Π(w + t·d) − Π(w), d⟩ at t = 0.5. Any direction would do, so d = Π(w).
        derivative = cones.line_search_derivative(w, projection)(0.5)
        diagonal_of = cones.normal_diagonal(self._backend.matrix(self._sparse(cones.size)))
        return [projection, product, np.array([derivative]), diagonal_of(jacobian)]

    def nonsym_interior(self) -> list[Array]:
        """The kernels of the case `interior` on exponential and power cones, with the eigenvalues of the scaling W."""
        cones, w = self._nonsymmetric_cones_and_point()
        kernels = cones.interior_kernels()
        projection = self._xp.empty(cones.size)
        cones.project(w, projection)
        # Π(w) is in the cone and Π(w) − w in its dual. The central point is strictly inside both, so s and y are too.
        s = cones.central_point() + (projection - w)
        y = cones.central_point() + projection
        scaling = kernels.nesterov_todd(s, y)
        ds, dy, inverse_max_steps = kernels.scale_step(scaling, self._normal(cones.size), self._normal(cones.size))
        return [inverse_max_steps, kernels.centring_correction(scaling, ds, dy, goal=0.5), *scaling.W.eigenvalues]

    def line_search(self) -> list[Array]:
        """⟨Π(w + t·d) − Π(w), d⟩ at three step lengths t."""
        cones, w = self._cones_and_point()
        derivative = cones.line_search_derivative(w, self._normal(cones.size))
        return [np.array([derivative(t) for t in (0.1, 1.0, 4.0)])]

    def dense_products(self) -> list[Array]:
        """Products with a tall matrix, a wide one, and one in Fortran order."""
        matrices = (self._tall(3000, 7), self._tall(5, 3000), self._tall(70, 90).T)
        return [result for matrix in matrices for result in self._both_products(matrix)]

    def sparse_products(self) -> list[Array]:
        return self._both_products(self._sparse(2500 * self._scale))

    def sparse_scaling(self) -> list[Array]:
        """What equilibration needs of a sparse matrix: its row and column maxima and sums, and a scaled copy."""
        matrix = cast(SparseKernels, self._backend.matrix(self._sparse(2500 * self._scale)))
        left, right = (abs(self._normal(size)) for size in matrix.shape)
        # `maxima` and `scaled` work on diag(left)·A·diag(right). The sums are of A's own squares, or magnitudes.
        row_maxima, column_maxima = matrix.maxima(left, right)
        row_sums = matrix.row_sums(squares=True)
        column_sums = matrix.transposed().row_sums(squares=False)
        some_columns = matrix.scaled(left, right).take_columns(self._backend.asarray(np.array([0, 2, 3, 7])))
        return [row_maxima, column_maxima, row_sums, column_sums, some_columns.toarray()]

    def normal_product(self) -> list[Array]:
        """A'VA times a vector, for a sparse A."""
        cones, _, jacobian = self._projected()
        product = self._backend.normal_product(self._backend.matrix(self._sparse(cones.size)), cones, jacobian)
        return [self._times_random(product, _SPARSE_COLUMNS, _SPARSE_COLUMNS)]

    def normal_diagonal(self) -> list[Array]:
        """diag(A'VA), for a sparse A."""
        cones, _, jacobian = self._projected()
        diagonal_of = self._backend.normal_diagonal(self._backend.matrix(self._sparse(cones.size)), cones)
        return [diagonal_of(jacobian)]

    def formulas(self) -> list[Array]:
        """`_sample_formula`, which a GPU compiles into one kernel."""
        table_size = 7
        indices = self._backend.asarray(self._rng.integers(0, table_size, self._unknowns))
        u = self._normal(self._unknowns)
        vector, *reductions = self._backend.evaluate(_sample_formula, u, self._normal(table_size), indices, 0.5)
        return [vector, np.array(reductions)]

    def low_rank_product(self) -> list[Array]:
        """R'·diag(weights)·R times a vector, for R with short, middling and long rows."""
        results = []
        for rows, columns in ((600, 20), (150, 300), (4, 2500)):
            product = self._backend.low_rank_product(self._tall(rows, columns), self._tall(rows))
            results.append(self._times_random(product, columns, columns))
        return results

    def scans(self) -> list[Array]:
        """The kernels that pass over a model's data, on tiles (parts of that matrix) of several layouts and types.

        They give each row's squared distance from a point, and vector'·tile. `ScanDispatcher` picks them for a tile.
        """
        single_precision = self._backend.asarray(self._rng.standard_normal((50, 40)).astype(np.float32))
        short_rows = self._tall(1100, 5)
        long_rows = self._tall(3, 2500)
        fortran_order = self._tall(80, 70).T
        window = self._normal(40, 50)[:, 3:40]
        codes = self._rng.integers(-128, 128, (20, 300))
        # Negative codes wrap round in the unsigned types, and so test their high bit.
        integers = [self._backend.asarray(codes.astype(dtype)) for dtype in (np.int8, np.uint8, np.int16, np.uint16)]
        results = []
        for tile in (short_rows, long_rows, fortran_order, window, single_precision, *integers):
            kernels = ScanDispatcher(self._backend.name)(tile)
            rows, columns = tile.shape
            results.append(kernels.squared_distances(tile, self._normal(columns)))
            results.append(kernels.column_products(tile, self._normal(rows)))
        return results

    def narrow(self) -> list[Array]:
        """Cv, C'w and C'·diag(w)·Cv for the `selected` rows C of an int16 matrix, with w = `weights`, v = `vector`.

        The kernels compute in float32. All numbers here are small integers, so that their sums are exact.
        """
        n_rows = 2300  # more than the thread blocks of a sum take in one pass
        length = 70

        def integers(*shape: int) -> Array:
            return self._backend.asarray(self._rng.integers(-2, 3, shape).astype(np.float64))

        rows = integers(n_rows, length).astype(np.int16)
        # The count is odd, so the last of the groups of rows that a kernel takes at once is incomplete.
        selected = self._backend.asarray(self._rng.permutation(n_rows)[:2101])
        weights = integers(len(selected))
        vector = integers(length)
        kernels = self._backend.narrow_kernels()
        product = self._xp.empty(length)
        kernels.normal_product(rows, selected, weights)(vector, product)
        return [
            kernels.dots(rows, selected, vector),
            kernels.weighted_sum(rows, selected, weights),
            product,
        ]

    def vectors(self) -> list[Array]:
        """v += u/2, three weighted sums that differ in their lengths and numbers of terms, and two inner products."""
        u = self._normal(self._unknowns)
        v = self._normal(self._unknowns)
        self._backend.axpy(0.5, u, v)
        sums = self._backend.linear_combinations(
            [(2.0, u), (-1.0, v), (0.5, u), (3.0, v)], [(1.5, u[:7])], [(1.0, v), (2.0, u)]
        )
        return [v, *sums, np.array(self._backend.dots((u, v), (v, v)))]

    def _iterate(self, *step_methods: str) -> list[Array]:
        """Take a few Krylov steps on a random positive diagonal system, and return the iterate and the status.

        One step calls the named methods of the kernels in turn. Before each, the caller must supply the product `Ap`.
        The kernels add diag(`shift`) to the matrix. The status is (has ended, steps taken, norm of the residual).
        """
        krylov = self._backend.krylov(self._unknowns)
        diagonal, shift, preconditioner = (self._uniform(0.1, 2.0, self._unknowns) for _ in range(3))
        # With a tolerance of 0, every back end takes all the steps.
        krylov.start(self._normal(self._unknowns), shift, inverse_diagonal=preconditioner, tolerance=0.0)
        for method in step_methods * _KRYLOV_STEPS:
            krylov.Ap[...] = diagonal * krylov.direction
            getattr(krylov, method)()
        return [krylov.solution, np.array(krylov.poll(), dtype=np.float64)]

    def cg(self) -> list[Array]:
        return self._iterate("cg_step")

    def qmr(self) -> list[Array]:
        return self._iterate("qmr_step")

    def bicgstab(self) -> list[Array]:
        return self._iterate("bicgstab_first_half", "bicgstab_second_half")

    def batches(self) -> list[Array]:
        """The kernels for many small problems, whose arrays have a last axis with an entry for each problem.

        They are the tails' inner products, a `SpectralMatrix` M times a vector, a solve with the Newton matrix that M
        and A give, A' times a vector, a weighted sum and an inner product.
        """
        n_problems = 300  # more than a thread block has threads
        n_variables = 3
        batch = batch_backend(self._backend)
        cones = batch.cones(free=1, nonneg=2, sizes=np.array([3, 4]))
        A = self._normal(cones.size, n_variables, n_problems)
        u = self._normal(cones.size, n_problems)
        v = self._normal(cones.size, n_problems)
        # M is positive definite, with its eigenvectors from u. Linear entries have no tail, and get 1 in place of 1/0.
        eig_minus = self._uniform(0.5, 1.0, cones.n_blocks, n_problems)
        tail_dots = cones.tail_dots(u, u)
        M = SpectralMatrix(
            eig_mid=2 * eig_minus,
            eig_plus=3 * eig_minus,
            eig_minus=eig_minus,
            tail_vector=u,
            inverse_tail_norm=1 / (tail_dots + (tail_dots == 0)) ** 0.5,
        )
        Mv = 0 * v  # only storage, which `apply` overwrites
        cones.apply(M, v, Mv)
        weights = self._rng.standard_normal(n_problems)
        # The system has an unknown for each variable, and one more for the multiplier of each free entry.
        solve = batch.factor(A, P=None, cones=cones, jacobian=M, shift=1.0)
        solution = solve(self._normal(n_variables + cones.free, n_problems))
        # The product may skip the entries of A outside this mask.
        full_pattern = self._backend.asarray(np.ones(A.shape[:2], bool))
        Atv = batch.product(A, full_pattern, v, transposed=True)
        sums = batch.linear_combinations([(weights, u), (2.0, v)])
        return [tail_dots, Mv, solution, Atv, *sums, np.array(batch.dots((u, v)))]

    def cholesky(self) -> list[Array]:
        root = self._normal(50, 100)
        return [self._backend.cholesky(root @ root.T)(self._normal(50))]

    def lu(self) -> list[Array]:
        well_conditioned = self._normal(50, 50) + 20.0 * self._xp.eye(50)
        return [self._backend.lu(well_conditioned)(self._normal(50))]


def check_kernels(backend: Backend, scale: int = 1, only: list[str] | None = None, runs: int = 2) -> list[KernelCheck]:
    """Run every case, or `only` those named, on data `scale` times the usual size, and compare it with NumPy's.

    Each case runs `runs` ≥ 1 times and the last counts, so that its time leaves out compilation. Exceptions propagate.
    """
    names = only or [name for name in vars(_Cases) if not name.startswith("_")]
    checks = []
    for name in names:
        case = getattr(_Cases, name)
        expected = case(_Cases(NumpyBackend(), scale))
        for _ in range(runs):
            start = time.perf_counter()
            results = [backend.to_host(result) for result in case(_Cases(backend, scale))]
            seconds = time.perf_counter() - start
        # No case may expect a result that is all 0. `np.max` passes a NaN on, which Python's `max` might not.
        errors = [np.abs(got - want).max() / np.abs(want).max() for got, want in zip(results, expected, strict=True)]
        checks.append(KernelCheck(name, float(np.max(errors)), seconds))
    return checks
