"""Every kernel of a back end against NumPy, on generated data: what `gpusocp doctor` runs."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .aliases import Array
from .batch import batch_backend
from .cone_layout import ConeLayout
from .numpy.backend import NumpyBackend
from .protocol import Backend, ConeKernels
from .scan import ScanDispatcher
from .spectral import SpectralMatrix

# Sums of a few thousand terms in another order differ by about 1e-14, and a wrong kernel by far more than this.
TOLERANCE = 1e-10
# Cones for a thread, a quarter warp, a warp and several blocks, after some linear entries.
_FREE, _NONNEG, _SIZES = 5, 1100, np.array([1, 2, 3, 40, 3, 300, 2500, 17, 1000] + [3] * 400)
_UNKNOWNS = 1500  # more than one block's share
_KRYLOV_STEPS = 6


class KernelCheck(NamedTuple):
    name: str
    error: float  # the largest difference from NumPy, relative to the largest entry; NaN if a result is NaN
    seconds: float  # of a second run, so without compilation, but with making the data and moving it

    @property
    def passed(self) -> bool:
        return self.error <= TOLERANCE


def _sample_formula(ops: Any, u: Array, table: Array, places: Array, share: float) -> tuple:
    """More totals than one pass reduces."""
    vector = ops.where(u > 0, ops.sqrt(ops.abs(u)), ops.minimum(share * table[places], 1.0)) - ops.maximum(u, -share)
    return vector, ops.largest(vector), ops.largest(-table), *(ops.dot(u, vector + shift) for shift in range(8))


class _Case:
    """Each public method runs some kernels and returns their results. Equal calls draw equal data on all back ends."""

    def __init__(self, backend: Backend, scale: int) -> None:
        self._backend, self._empty = backend, backend.xp.empty
        self._rng, self._scale = np.random.default_rng(0), scale
        self._sizes, self._unknowns = np.tile(_SIZES, scale), _UNKNOWNS * max(4 * scale - 3, 1)

    def _random(self, *shape: int) -> Array:
        return self._backend.asarray(self._rng.standard_normal(shape))

    def _tall(self, rows: int, *columns: int) -> Array:
        return self._random(self._scale * rows, *columns)

    def _point(self) -> tuple[ConeKernels, Array]:
        """Return cones, and a point with some of them inside, some in the polar cone and some in neither."""
        cones = self._backend.cones(_FREE, _NONNEG, self._sizes)
        w = self._rng.standard_normal(cones.size)
        w[cones.starts[:-1]] = np.resize([0.5, 2.0, -0.5, 0.2, -2.0], len(self._sizes)) * np.sqrt(self._sizes)
        return cones, self._backend.asarray(w)

    def _projected(self) -> tuple[ConeKernels, Array, SpectralMatrix]:
        cones, w = self._point()
        eig_mid, eig_plus, eig_minus, inverse_tail_norm = (self._backend.xp.zeros(cones.n_blocks) for _ in range(4))
        jacobian, out = SpectralMatrix(eig_mid, eig_plus, eig_minus, w, inverse_tail_norm), self._empty(cones.size)
        cones.project(w, out, jacobian, 2.0)
        return cones, out, jacobian

    def _sparse(self, rows: int, columns: int) -> sp.csr_array:
        dense = self._rng.standard_normal((rows, columns))
        density = np.resize([0.0, 0.01, 0.1, 1.0], columns)
        return sp.csr_array(dense * (self._rng.random((rows, columns)) < density))

    def _image(self, product: Callable[[Array, Array], None], rows: int, columns: int) -> Array:
        out = self._empty(rows)
        product(self._random(columns), out)
        return out

    def _both_products(self, matrix: Any) -> list[Array]:
        kernels, (rows, columns) = self._backend.matrix(matrix), matrix.shape
        return [self._image(kernels.matvec, rows, columns), self._image(kernels.rmatvec, columns, rows)]

    def project(self) -> list[Array]:
        cones, out, jacobian = self._projected()
        return [out, jacobian.eig_mid, jacobian.eig_plus[cones.n_linear :], jacobian.eig_minus[cones.n_linear :]]

    def apply(self) -> list[Array]:
        cones, _, jacobian = self._projected()
        return [self._image(partial(cones.apply, jacobian), cones.size, cones.size)]

    def tail_sums(self) -> list[Array]:
        cones, w = self._point()
        return [
            cones.tail_dots(w, self._random(cones.size)),
            cones.weighted_tail_sums(w, self._random(cones.size, 35 if self._scale == 1 else 2)),
        ]

    def apply_rows(self) -> list[Array]:
        cones, _, jacobian = self._projected()
        return [apply(jacobian, self._random(cones.size, 3)) for apply in (cones.apply_rows, cones.sqrt_jacobian_rows)]

    def interior(self) -> list[Array]:
        cones, asarray = self._backend.cones(_FREE, _NONNEG, self._sizes), self._backend.asarray
        inside = self._rng.uniform(0.1, 1.0, (2, cones.size))
        inside[:, cones.starts[:-1]] += np.sqrt(self._sizes)
        kernels = self._backend.interior_kernels(cones)
        scaling = kernels.nesterov_todd(asarray(inside[0]), asarray(inside[1]))
        u, v, inverse_max_steps = kernels.scale_step(scaling, self._random(cones.size), self._random(cones.size))
        goals = asarray(self._rng.uniform(0.1, 1.0, cones.n_blocks))
        return [
            scaling.point,
            u,
            v,
            inverse_max_steps,
            kernels.centring_correction(scaling, u, v, 0.5),
            kernels.centring_correction(scaling, u, v, goals, 3.0),
        ]

    def _triples(self) -> tuple[ConeKernels, Array]:
        exponents = self._rng.uniform(0.05, 0.95, 300 * self._scale)
        cones = ConeLayout(1, 2, np.array([4]), len(exponents), exponents, is_dual=True).kernels_on(self._backend)
        return cones, self._random(cones.size)

    def triples(self) -> list[Array]:
        """The exponential and power cones."""
        cones, w = self._triples()
        out, jacobian = self._empty(cones.size), cones.empty_jacobian(w)
        cones.project(w, out, jacobian, 2.0)
        image, slope = (
            self._image(partial(cones.apply, jacobian), cones.size, cones.size),
            cones.line_search_derivative(w, out)(0.5),
        )
        diagonal = cones.normal_diagonal(self._backend.matrix(self._sparse(cones.size, 12)))
        return [out, image, np.array([slope]), diagonal(jacobian)]

    def triples_interior(self) -> list[Array]:
        cones, w = self._triples()
        kernels, y = cones.interior_kernels(), self._empty(cones.size)
        cones.project(w, y)
        s, y = cones.central_point() + (y - w), cones.central_point() + y
        scaling = kernels.nesterov_todd(s, y)
        u, v, inverse_max_steps = kernels.scale_step(scaling, self._random(cones.size), self._random(cones.size))
        return [inverse_max_steps, kernels.centring_correction(scaling, u, v, 0.5), *scaling.W.eigenvalues]

    def ray(self) -> list[Array]:
        cones, w = self._point()
        trial = cones.line_search_derivative(w, self._random(cones.size))
        return [np.array([trial(t) for t in (0.1, 1.0, 4.0)])]

    def dense_products(self) -> list[Array]:
        matrices = (self._tall(3000, 7), self._tall(5, 3000), self._tall(70, 90).T)
        return [image for matrix in matrices for image in self._both_products(matrix)]

    def sparse_products(self) -> list[Array]:
        return self._both_products(self._sparse(2500 * self._scale, 12))

    def sparse_scaling(self) -> list[Array]:
        matrix: Any = self._backend.matrix(self._sparse(2500 * self._scale, 12))
        left, right = (abs(self._random(size)) for size in matrix.shape)
        sizes = [*matrix.maxima(left, right), matrix.row_sums(squares=True), matrix.transposed().row_sums(False)]
        chosen = matrix.scaled(left, right).take_columns(self._backend.asarray(np.array([0, 2, 3, 7])))
        return [*sizes, chosen.toarray()]

    def normal_product(self) -> list[Array]:
        cones, _, jacobian = self._projected()
        matrix = self._backend.matrix(self._sparse(cones.size, 12))
        return [self._image(self._backend.normal_product(matrix, cones, jacobian), 12, 12)]

    def normal_diagonal(self) -> list[Array]:
        cones, _, jacobian = self._projected()
        return [self._backend.normal_diagonal(self._backend.matrix(self._sparse(cones.size, 12)), cones)(jacobian)]

    def formulas(self) -> list[Array]:
        places = self._backend.asarray(self._rng.integers(0, 7, self._unknowns))
        vector, *totals = self._backend.evaluate(
            _sample_formula, self._random(self._unknowns), self._random(7), places, 0.5
        )
        return [vector, np.array(totals)]

    def low_rank_product(self) -> list[Array]:
        return [
            self._image(self._backend.low_rank_product(self._tall(rows, size), self._tall(rows)), size, size)
            for rows, size in ((600, 20), (150, 300), (4, 2500))
        ]

    def scans(self) -> list[Array]:
        """Short lines, long ones, columns, a window on a wider matrix, and single precision."""
        single = self._backend.asarray(self._rng.standard_normal((50, 40)).astype(np.float32))
        tiles = (self._tall(1100, 5), self._tall(3, 2500), self._tall(80, 70).T, self._random(40, 50)[:, 3:40])
        results = []
        for tile in (*tiles, single):
            kernels, (rows, columns) = ScanDispatcher(self._backend.name)(tile), tile.shape
            results.append(kernels.squared_distances(tile, self._random(columns)))
            results.append(kernels.column_products(tile, self._random(rows)))
        return results

    def vectors(self) -> list[Array]:
        u, v = self._random(self._unknowns), self._random(self._unknowns)
        self._backend.axpy(0.5, u, v)
        sums = self._backend.linear_combinations(
            [(2.0, u), (-1.0, v), (0.5, u), (3.0, v)], [(1.5, u[:7])], [(1.0, v), (2.0, u)]
        )
        return [v, *sums, np.array(self._backend.dots((u, v), (v, v)))]

    def _iterate(self, *steps: str) -> list[Array]:
        krylov = self._backend.krylov(self._unknowns)
        diagonal, shift, inverse = (
            self._backend.asarray(self._rng.uniform(0.1, 2.0, self._unknowns)) for _ in range(3)
        )
        krylov.start(self._random(self._unknowns), shift, inverse, 0.0)
        for step in steps * _KRYLOV_STEPS:
            krylov.Ap[...] = diagonal * krylov.direction
            getattr(krylov, step)()
        return [krylov.solution, np.array(krylov.poll(), dtype=np.float64)]

    def cg(self) -> list[Array]:
        return self._iterate("cg_step")

    def qmr(self) -> list[Array]:
        return self._iterate("qmr_step")

    def bicgstab(self) -> list[Array]:
        return self._iterate("bicgstab_first_half", "bicgstab_second_half")

    def batches(self) -> list[Array]:
        """More problems than one block has threads."""
        batch, count, order = batch_backend(self._backend), 300, 3
        cones = batch.cones(1, 2, np.array([3, 4]))
        A, u, v = self._random(cones.size, order, count), *(self._random(cones.size, count) for _ in range(2))
        lower = self._backend.asarray(self._rng.uniform(0.5, 1.0, (cones.n_blocks, count)))
        tails = cones.tail_dots(u, u)
        jacobian, image = SpectralMatrix(2 * lower, 3 * lower, lower, u, 1 / (tails + (tails == 0)) ** 0.5), 0 * v
        cones.apply(jacobian, v, image)
        pattern, weights = self._backend.asarray(np.ones(A.shape[:2], bool)), self._rng.standard_normal(count)
        solution = batch.factor(A, None, cones, jacobian, 1.0)(self._random(order + cones.free, count))
        sums, dots = batch.linear_combinations([(weights, u), (2.0, v)]), np.array(batch.dots((u, v)))
        return [tails, image, solution, batch.product(A, pattern, v, True), *sums, dots]

    def cholesky(self) -> list[Array]:
        root = self._random(50, 100)
        return [self._backend.cholesky(root @ root.T)(self._random(50))]

    def lu(self) -> list[Array]:
        return [self._backend.lu(self._random(50, 50) + 20.0 * self._backend.xp.eye(50))(self._random(50))]


def check_kernels(backend: Backend, scale: int = 1, only: list[str] | None = None, runs: int = 2) -> list[KernelCheck]:
    """Return a row for each group of kernels, on data `scale` times as large. An exception is left to the caller."""
    checks = []
    for name in only or (name for name in vars(_Case) if not name.startswith("_")):
        expected = getattr(_Case(NumpyBackend(), scale), name)()
        for _ in range(runs):
            start = time.perf_counter()
            results = [backend.to_host(result) for result in getattr(_Case(backend, scale), name)()]
            seconds = time.perf_counter() - start
        errors = [np.abs(got - want).max() / np.abs(want).max() for got, want in zip(results, expected, strict=True)]
        checks.append(KernelCheck(name, float(np.max(errors)), seconds))
    return checks
