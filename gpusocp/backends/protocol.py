"""The kernel protocol: all that the algorithm may ask of a back end beyond its array namespace `xp`.

`Backend` is the entry point, and hands out the other kernels. `numpy/` is the reference implementation, which `numba/`
and `cupy/` must match. Vectors are contiguous float64 arrays of the back end, and an `out` argument never overlaps an
input. "The paper" is that of Liang, Sun and Toh.

Notation: a block is one linear (free or nonnegative) entry or one cone. On a second-order cone w = (w₀, wₜ) has the
head w₀ and the tail wₜ. Π is the projection onto the product of cones, and V its generalised Jacobian. V is stored as
a `SpectralMatrix`: on a cone it has the eigenvalues `eig_plus` and `eig_minus` along u± = (1, ±wₜ/‖wₜ‖)/√2 and
`eig_mid` on the rest, and on a linear entry it is `eig_mid`. Its `tail_vector` is w, and its `inverse_tail_norm` holds
1/‖wₜ‖ for each block, or 0 for a zero tail. A is the constraint matrix, of shape (size, n).

A `Product` is a function product(x, out) that overwrites `out`, a `Solve` maps a right-hand side to a new solution, and
a `WeightedSum` is a sequence of pairs (weight, vector). `Backend.evaluate` says what a formula is.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from .aliases import Array, Formula, HostArray, Product, Solve, WeightedSum
from .cone_layout import ConeLayout
from .narrow import NarrowKernels
from .operations import Operations
from .placement import SparseArray
from .rates import CostRates
from .spectral import InteriorKernels, SpectralMatrix


def _sqrt_eigenvalues(ops: Operations, eig_mid: Array, eig_plus: Array, eig_minus: Array) -> tuple:
    """The formula for the eigenvalues of V^½, followed by the number of blocks on which V is not 0."""
    return ops.sqrt(eig_mid), ops.sqrt(eig_plus), ops.sqrt(eig_minus), ops.count(eig_mid != 0)


def _eigenvectors(
    ops: Operations, tail_vector: Array, inverse_tail_norm: Array, block_of_row: Array, is_head: Array
) -> tuple:
    """The formula for (1, ω) and (1, −ω) on every block, where ω is the block's tail scaled to unit length."""
    unit_tail = tail_vector * inverse_tail_norm[block_of_row]
    return ops.where(is_head, 1.0, unit_tail), ops.where(is_head, 1.0, -unit_tail)


class ConeKernels:
    """Operations on all blocks of a product of cones at once. Each back end has a subclass.

    The entries are `free` unconstrained ones, `nonneg` nonnegative ones, then second-order cones of any size from 1.
    The subclass `MixedCones` adds exponential and power cones.

    Attributes:
        backend: the back end that holds the vectors.
        layout: the `ConeLayout`, which counts and places the blocks, and from which the following are copied.
        free, nonneg, n_linear: the numbers of free entries, of nonnegative ones, and of both.
        sizes: the size of each cone, a host array of shape (n_cones,).
        starts: the index of each cone's head, followed by `size`, a host array of shape (n_cones + 1,).
        size, n_blocks: the numbers of entries and of blocks.
    """

    def __init__(self, backend: Backend, free: int, nonneg: int, sizes: HostArray) -> None:
        """Set up the kernels for second-order cones of the given `sizes`, after the linear entries."""
        layout = ConeLayout(free, nonneg, np.asarray(sizes, dtype=np.int64))
        self.backend = backend
        self.layout = layout
        self.free = layout.free
        self.nonneg = layout.nonneg
        self.n_linear = layout.n_linear
        self.sizes = layout.sizes
        self.starts = layout.starts
        self.size = layout.size
        self.n_blocks = layout.n_blocks

    @cached_property
    def heads(self) -> Array:
        """The index of each block's first entry, shape (n_blocks,)."""
        return self.backend.asarray(self.layout.heads())

    @cached_property
    def block_of_row(self) -> Array:
        """The index of each entry's block, shape (size,)."""
        return self.backend.asarray(self.layout.block_of_row())

    @cached_property
    def _is_head(self) -> Array:
        is_head = self.backend.xp.zeros(self.size, dtype=bool)
        is_head[self.heads] = True
        return is_head

    @cached_property
    def _cone_maxima(self) -> Callable[[Array], Array]:
        return self.backend.segment_maxima(self.starts)

    def broadcast_block_max(self, sizes: Array) -> Array:
        """Replace each entry of a nonnegative vector, shape (size,), by the largest entry in its block."""
        if self.n_linear == self.size:
            return sizes
        block_maxima = self.backend.xp.concatenate((sizes[: self.n_linear], self._cone_maxima(sizes)))
        return block_maxima[self.block_of_row]

    def empty_jacobian(self, w: Array) -> SpectralMatrix:
        """Return storage for the Jacobian of the projection at `w`. It refers to `w`, and does not copy it."""
        # In a batch `w` has a column for each problem, and so has each of these.
        eig_mid, eig_plus, eig_minus, inverse_tail_norm = self.backend.xp.zeros((4, self.n_blocks, *w.shape[1:]))
        return SpectralMatrix(eig_mid, eig_plus, eig_minus, w, inverse_tail_norm)

    def project(self, w: Array, out: Array, jacobian: SpectralMatrix | None = None, scale: float = 1.0) -> None:
        """Write Π(w) to `out`, and scale·V to `jacobian` if one is given. Its `tail_vector` must be `w`.

        On a second-order cone with r = ‖wₜ‖ (Lemma 2.2 and Proposition 2.3 of the paper):

            w₀ > r:     Π(w) = w,                     V = I
            w₀ ≤ −r:    Π(w) = 0,                     V = 0
            otherwise:  Π(w) = ½(w₀ + r)·(1, wₜ/r),   (eig_mid, eig_plus, eig_minus) = (½(1 + w₀/r), 1, 0)

        V is 1 on a free entry, and on a nonnegative one it is 1 where w > 0 and else 0. So V = 0 on a block exactly
        where `eig_mid` is 0. NaN propagates.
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
        """Return uₜ'vₜ for each block, shape (n_blocks,). It is 0 on linear entries."""
        raise NotImplementedError

    def weighted_tail_sums(self, weights: Array, rows: Array) -> Array:
        """Return Σ weights[i]·rows[i] over the tail of each second-order cone, shape (n_cones, k).

        `weights` has the shape (size,), and `rows` is a C-ordered matrix of shape (size, k).
        """
        raise NotImplementedError

    def apply_rows(self, matrix: SpectralMatrix, rows: Array) -> Array:
        """Return matrix·rows for a dense C-ordered matrix `rows` of shape (size, k)."""
        raise NotImplementedError

    def sqrt_jacobian_rows(self, jacobian: SpectralMatrix, rows: Array) -> Array:
        """Return R = V^½·rows for a dense C-ordered matrix of shape (size, k), so that R'R = rows'·V·rows.

        V is `jacobian`. The rows of the blocks on which it is 0, which are those whose `eig_mid` is 0, add nothing to
        R'R, and are left out of R. The argument `rows` is not changed.
        """
        xp = self.backend.xp
        if self.n_linear == self.size:
            # V is diagonal, so the rows can be left out before they are scaled.
            active = xp.flatnonzero(jacobian.eig_mid)
            rows = rows[active]
            # Indexing by an array has made a copy, so this leaves the argument as it was.
            rows *= xp.sqrt(jacobian.eig_mid[active])[:, None]
            return rows
        *roots, n_active_blocks = self.backend.evaluate(_sqrt_eigenvalues, *jacobian.eigenvalues)
        rows = self.apply_rows(jacobian.with_eigenvalues(roots), rows)
        # With no row to leave out, this saves a copy.
        if n_active_blocks == self.n_blocks:
            return rows
        return rows[xp.nonzero(jacobian.eig_mid[self.block_of_row])]

    def eigenvectors(self, matrix: SpectralMatrix) -> tuple[Array, Array]:
        """Return √2·u₊ and √2·u₋ of all cones, each as one vector of shape (size,). Both are 1 on linear entries."""
        plus, minus = self.backend.evaluate(
            _eigenvectors, matrix.tail_vector, matrix.inverse_tail_norm, self.block_of_row, self._is_head
        )
        return plus, minus

    def normal_product(self, matrix: MatrixKernels, jacobian: SpectralMatrix) -> Product:
        """Return the map x ↦ A'VAx, for A = `matrix`."""
        return self.backend.normal_product(matrix, self, jacobian)

    def normal_diagonal(self, matrix: MatrixKernels) -> Callable[[SpectralMatrix], Array]:
        """Return the map V ↦ diag(A'VA), for a sparse A = `matrix`."""
        return self.backend.normal_diagonal(matrix, self)

    def central_point(self) -> Array:
        """Return the point s = y of the central path for μ = 1: the head of each block that is not free is 1."""
        point = self.backend.xp.zeros(self.size)
        point[self.heads[self.free :]] = 1.0
        return point

    def interior_kernels(self) -> InteriorKernels:
        """Return the kernels of the interior phase on these cones."""
        return self.backend.interior_kernels(self)

    def line_search_derivative(self, w: Array, d: Array) -> Callable[[float], float]:
        """Return the map t ↦ ⟨Π(w + t·d) − Π(w), d⟩, by which the derivative of ½‖Π(w + t·d)‖² grows from t = 0.

        A second-order cone enters only through w₀, d₀, wₜ'wₜ, wₜ'dₜ and dₜ'dₜ, so a trial of the line search need not
        read the tails again. The map is valid until this method is called again, or w or d changes.
        """
        raise NotImplementedError


class MatrixKernels(Protocol):
    """Products with a dense or sparse matrix that the back end holds."""

    shape: tuple[int, int]

    def matvec(self, x: Array, out: Array) -> None:
        """Write matrix·x to `out`."""

    def rmatvec(self, y: Array, out: Array) -> None:
        """Write matrix'·y to `out`."""


class KrylovKernels(Protocol):
    """The vector updates of CG, PSQMR and BiCGSTAB for (M + diag(shift))·x = rhs.

    The caller writes M·`direction` to `Ap` before each step, and the step adds the shift. The scalars of the recurrence
    stay on the back end. Once the residual's norm is at most the tolerance, or the recurrence breaks down, further
    steps change nothing, so the caller need not poll after each one. `numpy/krylov.py` has the formulas.

    Attributes:
        solution: the iterate x.
        direction: the vector that the caller must multiply by M next.
        Ap: where the caller writes that product.
    """

    solution: Array
    direction: Array
    Ap: Array

    def start(self, rhs: Array, shift: Array, inverse_diagonal: Array, tolerance: float) -> None:
        """Begin at x = 0, with the preconditioner diag(`inverse_diagonal`) and an absolute `tolerance`."""

    def cg_step(self) -> None: ...

    def qmr_step(self) -> None: ...

    def bicgstab_first_half(self) -> None: ...

    def bicgstab_second_half(self) -> None: ...

    def poll(self) -> tuple[bool, int, float]:
        """Return whether the iteration has ended, the number of steps that took effect, and the residual's norm."""


class SparseFactorisation(Protocol):
    """A factorisation on the device of symmetric sparse matrices that share one pattern."""

    entries: float  # the device memory that the factor takes, in float64 values

    def factor(self, values: Array) -> None:
        """Factor the matrix whose upper triangle has these values, in the order of the pattern's entries."""

    def solve(self, rhs: Array) -> Array:
        """Solve with the matrix that was factored last. The residual is not checked."""


class Backend(Protocol):
    """Where arrays live and how kernels run on them.

    Attributes:
        name: "numpy", "numba" or "cupy".
        xp: the array namespace, which is the module `numpy` or `cupy`.
        on_device: whether the arrays are on a GPU.
        is_automatic: whether `backend="auto"` chose it, in which case other phases of the call may run elsewhere.
        poll_interval: the most Krylov steps between two calls of `KrylovKernels.poll`.
    """

    name: str
    xp: ModuleType
    on_device: bool
    is_automatic: bool
    poll_interval: int

    @property
    def rates(self) -> CostRates:
        """The seconds that each kind of work takes here, for the cost models."""

    @property
    def has_sparse_factorisation(self) -> bool:
        """Whether `sparse_factorisation` is available. The sparse factorisations on a CPU are in `linsys`."""

    def free_bytes(self) -> float:
        """Return how many bytes can still be allocated on the device, or inf if there is no device."""

    def asarray(self, array: Array) -> Array:
        """Return a host or device array as a C-ordered one of this back end, with its dtype, copying only if needed."""

    def to_host(self, array: Array) -> HostArray:
        """Return an array of this back end as a NumPy array. On a CPU that is the array itself, not a copy."""

    def cones(self, free: int, nonneg: int, sizes: HostArray) -> ConeKernels:
        """Return the kernels of `free` and `nonneg` linear entries followed by second-order cones of these sizes."""

    def mixed_cones(self, layout: ConeLayout) -> ConeKernels:
        """Return the kernels of a product that has exponential or power cones."""

    def interior_kernels(self, cones: ConeKernels) -> InteriorKernels:
        """Return the interior phase's kernels for a result of the method `cones`."""

    def matrix(self, matrix: Array | SparseArray) -> MatrixKernels:
        """Wrap a dense float64 matrix (host or device, C or Fortran order) or a canonical CSR or CSC array."""

    def normal_product(self, matrix: MatrixKernels, cones: ConeKernels, jacobian: SpectralMatrix) -> Product:
        """Return the map x ↦ A'VAx for A = `matrix`, skipping the blocks whose `eig_mid` is 0."""

    def normal_diagonal(self, matrix: MatrixKernels, cones: ConeKernels) -> Callable[[SpectralMatrix], Array]:
        """Return the map V ↦ diag(A'VA), for a sparse A = `matrix`."""

    def segment_maxima(self, starts: HostArray) -> Callable[[Array], Array]:
        """Return the map from a nonnegative vector v to the maximum of each segment v[starts[i] : starts[i + 1]].

        `starts` increases strictly, and ends with the length of v.
        """

    def low_rank_product(self, rows: Array, weights: Array) -> Product:
        """Return the map x ↦ rows'·diag(weights)·rows·x, for a C-ordered matrix that may have no rows."""

    def narrow_kernels(self) -> NarrowKernels:
        """Return the kernels for products with an int16 matrix."""

    def axpy(self, scale: float, x: Array, out: Array) -> None:
        """Add scale·x to `out`."""

    def linear_combinations(self, *sums: WeightedSum) -> list[Array]:
        """Return each Σ weight·vector as a new vector. A GPU computes up to three in one launch.

        A sum has one to four terms. A weight is a number. It may also be an array with a value for each entry, and then
        nothing is fused.
        """

    def evaluate(self, formula: Formula, *arguments: Any) -> Sequence[Any]:
        """Return formula(ops, *arguments), which on a GPU takes one launch, and one synchronisation if it reduces.

        A GPU compiles the formula, so it must be a function that is defined once, and not a closure. Its arguments are
        vectors, numbers, booleans and None, and it may branch only on the last two. It works entry by entry, with
        arithmetic, comparisons, `argument[indices]` and the methods of `ops`, which `NumpyOperations` lists.

        It returns a tuple of new float64 vectors, which may differ in length, and of reductions by `ops.dot`,
        `ops.count` or `ops.largest`, which come back as floats. It cannot compute further with a reduction.
        """

    def map_nonsymmetric(self, formula: Formula, arguments: Sequence[Any], outputs: Sequence[Array]) -> None:
        """Write formula(ops, *arguments) to `outputs`, for each exponential or power cone.

        The formula is written for one cone, on numbers and tuples of three numbers. An array has the shape
        (n_cones, 3, n_columns) if it holds a vector for each cone, and (n_cones, n_columns) if it holds a number. An
        argument may also have one column that stands for all, or be a float, or be the module of a kind of cone.
        """

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        """Return the inner product of each pair, with one synchronisation for all."""

    def krylov(self, size: int) -> KrylovKernels:
        """Return the storage and updates of a Krylov solve with `size` unknowns."""

    def cholesky(self, matrix: Array) -> Solve:
        """Factor a symmetric matrix, which may be overwritten. Raise `LinAlgError` unless it is positive definite."""

    def sparse_factorisation(self, pattern: SparseArray) -> SparseFactorisation:
        """Prepare to factor on the device the symmetric matrices whose upper triangle has this SciPy CSR pattern."""

    def lu(self, matrix: Array) -> Solve:
        """Factor a square matrix, which may be overwritten. Raise `LinAlgError` if it is singular."""
