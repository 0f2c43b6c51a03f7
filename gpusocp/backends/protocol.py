"""The kernel protocol: all that the algorithm may ask of a back end beyond its array namespace.

Vectors are contiguous float64 arrays of the back end. An `out` argument never overlaps an input.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from .aliases import Array, Formula, Product, Solve, WeightedSum
from .cone_layout import ConeLayout
from .rates import CostRates
from .spectral import InteriorKernels, SpectralMatrix


def _roots(ops: Any, eig_mid: Array, eig_plus: Array, eig_minus: Array) -> tuple:
    return ops.sqrt(eig_mid), ops.sqrt(eig_plus), ops.sqrt(eig_minus), ops.count(eig_mid != 0)


def _eigenvectors(ops: Any, axis: Array, inverse_tail_norm: Array, block_of_row: Array, is_head: Array) -> tuple:
    tail = axis * inverse_tail_norm[block_of_row]
    return ops.where(is_head, 1.0, tail), ops.where(is_head, 1.0, -tail)


class ConeKernels:
    """Batched operations on `free` unconstrained entries, `nonneg` nonnegative ones, then second-order cones.

    A block is one linear entry or one second-order cone, of any size from 1. A cone's first entry is its head and the
    rest its tail.
    """

    def __init__(self, backend: Backend, free: int, nonneg: int, sizes: np.ndarray) -> None:
        self.backend = backend
        self.layout = layout = ConeLayout(free, nonneg, np.asarray(sizes, dtype=np.int64))
        self.free, self.nonneg, self.n_linear = layout.free, layout.nonneg, layout.n_linear
        self.sizes, self.starts, self.size, self.n_blocks = layout.sizes, layout.starts, layout.size, layout.n_blocks

    @cached_property
    def heads(self) -> Array:
        """The first entry of each block."""
        return self.backend.asarray(self.layout.heads())

    @cached_property
    def block_of_row(self) -> Array:
        """The block of each entry."""
        return self.backend.asarray(self.layout.block_of_row())

    @cached_property
    def _cone_maxima(self) -> Callable[[Array], Array]:
        return self.backend.segment_maxima(self.starts)

    def broadcast_block_max(self, sizes: Array) -> Array:
        """Give every entry the largest size in its block. No size is negative."""
        if self.n_linear == self.size:
            return sizes
        return self.backend.xp.concatenate((sizes[: self.n_linear], self._cone_maxima(sizes)))[self.block_of_row]

    def empty_jacobian(self, w: Array) -> SpectralMatrix:
        """Return storage for the Jacobian of the projection at `w`."""
        eig_mid, eig_plus, eig_minus, inverse_tail_norm = self.backend.xp.zeros((4, self.n_blocks, *w.shape[1:]))
        return SpectralMatrix(eig_mid, eig_plus, eig_minus, w, inverse_tail_norm)

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        """Write Π(w) to `out`, and `scale` times a generalised Jacobian to `jacobian`, whose `axis` must be `w`.

        With r = ‖tail‖, V is I if head > r, 0 if head ≤ −r, and else has (bulk, upper, lower) = ((1 + head/r)/2, 1, 0).
        On a nonnegative entry it is 1 where w > 0. So V = 0 on a block exactly where `eig_mid` is 0. NaN propagates.
        """
        raise NotImplementedError

    def apply(self, matrix: SpectralMatrix, v: Array, out: Array) -> None:
        """Write matrix·v to `out`."""
        raise NotImplementedError

    def apply_to_difference(self, matrix: SpectralMatrix, u: Array, v: Array) -> Array:
        """Return matrix·(u − v)."""
        out = self.backend.xp.empty(u.shape)
        self.apply(matrix, u - v, out)
        return out

    def tail_dots(self, u: Array, v: Array) -> Array:
        """Return each block's inner product of tails, which is 0 on linear entries."""
        raise NotImplementedError

    def weighted_tail_sums(self, weights: Array, rows: Array) -> Array:
        """Return, for each second-order cone, Σ weights[i]·rows[i] over its tail. `rows` is a C-ordered matrix."""
        raise NotImplementedError

    def apply_rows(self, matrix: SpectralMatrix, rows: Array) -> Array:
        """Return matrix·rows for a dense C-ordered matrix."""
        raise NotImplementedError

    def sqrt_jacobian_rows(self, jacobian: SpectralMatrix, rows: Array) -> Array:
        """Return V^½·rows for a dense C-ordered matrix, without the rows of the blocks where V is 0."""
        xp = self.backend.xp
        if self.n_linear == self.size:
            active = xp.flatnonzero(jacobian.eig_mid)
            rows = rows[active]
            rows *= xp.sqrt(jacobian.eig_mid[active])[:, None]
            return rows
        *roots, active_blocks = self.backend.evaluate(_roots, *jacobian.eigenvalues)
        rows = self.apply_rows(jacobian.with_eigenvalues(roots), rows)
        return rows if active_blocks == self.n_blocks else rows[xp.nonzero(jacobian.eig_mid[self.block_of_row])]

    def eigenvectors(self, matrix: SpectralMatrix) -> tuple[Array, Array]:
        """Return √2·u₁ and √2·u₂ for every cone, each as one vector over all entries."""
        first, second = self.backend.evaluate(
            _eigenvectors, matrix.tail_vector, matrix.inverse_tail_norm, self.block_of_row, self._is_head
        )
        return first, second

    @cached_property
    def _is_head(self) -> Array:
        marks = self.backend.xp.zeros(self.size, dtype=bool)
        marks[self.heads] = True
        return marks

    def normal_product(self, matrix: Any, jacobian: SpectralMatrix) -> Product:
        return self.backend.normal_product(matrix, self, jacobian)

    def normal_diagonal(self, matrix: Any) -> Callable[[SpectralMatrix], Array]:
        return self.backend.normal_diagonal(matrix, self)

    def central_point(self) -> Array:
        """Return the point at which s = y on the central path, for μ = 1."""
        middle = self.backend.xp.zeros(self.size)
        middle[self.heads[self.free :]] = 1.0
        return middle

    def interior_kernels(self) -> InteriorKernels:
        return self.backend.interior_kernels(self)

    def line_search_derivative(self, w: Array, d: Array) -> Callable[[float], float]:
        """Return the line-search trial t ↦ ⟨Π(w + t·d) − Π(w), d⟩, valid until the next call or a change of w or d.

        A cone enters only through its two heads and three tail products, so a trial need not read the tails again.
        """
        raise NotImplementedError


class MatrixKernels(Protocol):
    """Products with a dense or sparse matrix held by the back end."""

    shape: tuple[int, int]

    def matvec(self, x: Array, out: Array) -> None: ...

    def rmatvec(self, y: Array, out: Array) -> None: ...


class KrylovKernels(Protocol):
    """The vector updates of CG, PSQMR and BiCGSTAB for (M + diag(shift))·x = rhs, with their scalars kept in place.

    The caller writes M·`direction` to `Ap` before each step, and the step adds the shift. Once the residual's norm
    is at most the tolerance, or the recurrence breaks down, steps change nothing, so the caller need not poll each one.
    """

    solution: Array
    direction: Array
    Ap: Array

    def start(self, rhs: Array, shift: Array, inverse_diagonal: Array, tolerance: float) -> None:
        """Begin at x = 0, preconditioned by `inverse_diagonal`."""

    def cg_step(self) -> None: ...

    def qmr_step(self) -> None: ...

    def bicgstab_first_half(self) -> None: ...

    def bicgstab_second_half(self) -> None: ...

    def poll(self) -> tuple[bool, int, float]:
        """Return whether the iteration has ended, the steps that took effect, and the residual's norm."""


class Backend(Protocol):
    name: str
    xp: Any
    on_device: bool
    is_automatic: bool  # chosen by `auto`, so that other phases of the call may run elsewhere
    poll_interval: int  # the most Krylov steps between two polls

    @property
    def rates(self) -> CostRates: ...

    @property
    def has_sparse_factorisation(self) -> bool:
        """Whether `sparse_factorisation` is on offer. A CPU's sparse factorisations are in `linsys`."""

    def free_bytes(self) -> float:
        """Return what can still be allocated on the device, or inf if there is no device."""

    def asarray(self, array: Array) -> Array:
        """Return a host or device array as a C-ordered one of this back end, with its dtype, copying only if needed."""

    def to_host(self, array: Array) -> np.ndarray: ...

    def cones(self, free: int, nonneg: int, sizes: np.ndarray) -> ConeKernels: ...

    def mixed_cones(self, layout: ConeLayout) -> ConeKernels:
        """Return the kernels of a product that has exponential or power cones."""

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels: ...

    def matrix(self, matrix: Any) -> MatrixKernels:
        """Wrap a dense float64 matrix (host or device, C or Fortran order) or a canonical CSR or CSC array."""

    def normal_product(self, matrix: Any, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        """Return x ↦ A'VAx for A from `matrix`, skipping the blocks whose `eig_mid` is 0."""

    def normal_diagonal(self, matrix: Any, cones: ConeKernels) -> Callable[[SpectralMatrix], Array]:
        """Return V ↦ the diagonal of A'VA, for a sparse A from `matrix`."""

    def segment_maxima(self, starts: np.ndarray) -> Callable[[Array], Array]:
        """Return what gives the largest size in each segment of a vector. `starts` rise, and end with its length."""

    def low_rank_product(self, rows: Array, weights: Array) -> Product:
        """Return x ↦ rows'·diag(weights)·rows·x for a C-ordered matrix, which may have no rows."""

    def axpy(self, scale: float, x: Array, out: Array) -> None:
        """Add scale·x to `out`."""

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        """Return each Σ weight·vector as a new vector, up to three in one launch.

        A weight is a number. It may also be an array with a value per entry, and then nothing is fused.
        """

    def evaluate(self, formula: Formula, *arguments: Any) -> Sequence[Any]:
        """Return formula(operations, *arguments), which on a GPU is one launch, and one wait if it has totals.

        The formula is a function defined once, not a closure. It takes vectors, numbers, booleans and None, may branch
        only on the last two, and works entry by entry with arithmetic, comparisons, `argument[indices]` and the
        methods of `NumpyOperations`. It returns a tuple of new float64 vectors and of totals by `dot`, `count` or
        `largest`, which come back as floats. It cannot compute with a total, but its results may differ in length.
        """

    def map_nonsymmetric(self, formula: Formula, arguments: Sequence[Any], outputs: Sequence[Array]) -> None:
        """Write formula(operations, *arguments) to `outputs`, for each exponential or power cone. See `triples`.

        An array has the axes (cone, 3, column) if it holds triples, and else (cone, column). An argument may also have
        one column for all, or be a float or a kind of cone.
        """

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        """Return the inner product of each pair, with one synchronisation for all."""

    def krylov(self, size: int) -> KrylovKernels: ...

    def cholesky(self, matrix: Array) -> Solve:
        """Factor a symmetric matrix, which may be overwritten. Raise `LinAlgError` unless it is positive definite."""

    def sparse_factorisation(self, pattern: Any) -> Any:
        """Prepare to factor symmetric matrices with this upper triangle on the device, as `Cudss` does."""

    def lu(self, matrix: Array) -> Solve:
        """Factor a square matrix, which may be overwritten. Raise `LinAlgError` if it is singular."""
