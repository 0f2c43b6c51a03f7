"""The kernel protocol: all that the algorithm may ask of a back end beyond its array namespace.

Vectors are contiguous float64 arrays of the back end. An `out` argument never overlaps an input.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

Array = Any  # a NumPy or CuPy array
Product = Callable[[Array, Array], None]  # product(x, out) overwrites out, and allocates nothing on a device
Solve = Callable[[Array], Array]


class Spectral(NamedTuple):
    """A block-diagonal symmetric matrix, such as the Jacobian V, stored by its eigenvalues.

    On a second-order cone it is bulk·I + (upper − bulk)u₁u₁' + (lower − bulk)u₂u₂' with u = (1, ±ω)/√2, where ω is the
    cone's tail of `axis` times `inverse_norm`. On a linear entry it is `bulk`, and the other fields are not read.
    `axis` has one value per entry, and the others one per block. A zero tail has `inverse_norm` 0.
    """

    bulk: Array
    upper: Array
    lower: Array
    axis: Array
    inverse_norm: Array


class ConeKernels:
    """Batched operations on `free` unconstrained entries, `nonneg` nonnegative ones, then second-order cones.

    A block is one linear entry or one second-order cone, of any size from 1. A cone's first entry is its head and the
    rest its tail.
    """

    def __init__(self, backend: Backend, free: int, nonneg: int, sizes: np.ndarray) -> None:
        self.backend = backend
        self.free = free
        self.nonneg = nonneg
        self.linear = free + nonneg
        self.sizes = np.asarray(sizes, dtype=np.int64)  # on the host
        self.starts = np.concatenate(([0], np.cumsum(self.sizes))) + self.linear  # on the host, with the end appended
        self.size = int(self.starts[-1])
        self.blocks = self.linear + len(self.sizes)

    @cached_property
    def heads(self) -> Array:
        """The first entry of each block."""
        return self.backend.asarray(np.concatenate((np.arange(self.linear), self.starts[:-1])))

    @cached_property
    def owner(self) -> Array:
        """The block of each entry."""
        cone_of_entry = np.repeat(np.arange(self.linear, self.blocks), self.sizes)
        return self.backend.asarray(np.concatenate((np.arange(self.linear), cone_of_entry)))

    def project(self, w: Array, out: Array, jacobian: Spectral | None = None, scale: float = 1.0) -> None:
        """Write Π(w) to `out`, and `scale` times a generalised Jacobian to `jacobian`, whose `axis` must be `w`.

        With r = ‖tail‖, V is I if head > r, 0 if head ≤ −r, and else has (bulk, upper, lower) = ((1 + head/r)/2, 1, 0).
        On a nonnegative entry it is 1 where w > 0. So V = 0 on a block exactly where `bulk` is 0. NaN propagates.
        """
        raise NotImplementedError

    def apply(self, matrix: Spectral, v: Array, out: Array) -> None:
        """Write matrix·v to `out`."""
        raise NotImplementedError

    def tail_dots(self, u: Array, v: Array) -> Array:
        """Return each block's inner product of tails, which is 0 on linear entries."""
        raise NotImplementedError

    def tail_rows(self, weights: Array, rows: Array) -> Array:
        """Return, for each second-order cone, Σ weights[i]·rows[i] over its tail. `rows` is a C-ordered matrix."""
        raise NotImplementedError

    def apply_rows(self, matrix: Spectral, rows: Array) -> Array:
        """Return matrix·rows for a dense C-ordered matrix."""
        linear = self.linear
        out = matrix.bulk[self.owner][:, None] * rows
        if linear == self.size:
            return out
        fields = (matrix.bulk, matrix.upper, matrix.lower, matrix.inverse_norm)
        bulk, upper, lower, inverse_norm = (field[linear:, None] for field in fields)
        heads = self.heads[linear:]
        head, along = rows[heads], self.tail_rows(matrix.axis, rows) * inverse_norm
        first, second = 0.5 * upper * (head + along), 0.5 * lower * (head - along)
        correction = ((first - second - bulk * along) * inverse_norm)[self.owner[linear:] - linear]
        correction *= matrix.axis[linear:, None]
        out[linear:] += correction
        out[heads] = first + second
        return out

    def eigenvectors(self, matrix: Spectral) -> tuple[Array, Array]:
        """Return (1, ω) and (1, −ω) for every cone, each as one vector over all entries."""
        first = matrix.axis * matrix.inverse_norm[self.owner]
        second = -first
        first[self.heads] = 1.0
        second[self.heads] = 1.0
        return first, second

    def ray(self, w: Array, d: Array) -> Callable[[float], float]:
        """Return the line-search trial t ↦ ⟨Π(w + t·d) − Π(w), d⟩, valid until the next call or a change of w or d.

        A cone enters only through its two heads and three tail products, so a trial need not read the tails again.
        """
        raise NotImplementedError


class MatrixKernels(Protocol):
    """Products with a dense or sparse matrix held by the back end."""

    shape: tuple[int, int]

    def matvec(self, x: Array, out: Array) -> None: ...

    def rmatvec(self, y: Array, out: Array) -> None: ...


def unfused_normal_product(matrix: MatrixKernels, cones: ConeKernels, jacobian: Spectral) -> Product:
    """Return x ↦ A'VAx as three products, which skip nothing."""
    image, weighted = cones.backend.xp.empty((2, cones.size))

    def product(x: Array, out: Array) -> None:
        matrix.matvec(x, image)
        cones.apply(jacobian, image, weighted)
        matrix.rmatvec(weighted, out)

    return product


class KrylovKernels(Protocol):
    """The vector updates of CG, PSQMR and BiCGSTAB for (M + diag(shift))·x = rhs, with their scalars kept in place.

    The caller writes M·`direction` to `image` before each step, and the step adds the shift. Once the residual's norm
    is at most the tolerance, or the recurrence breaks down, steps change nothing, so the caller need not poll each one.
    """

    solution: Array
    direction: Array
    image: Array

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
    poll_interval: int  # Krylov steps between two polls

    def free_bytes(self) -> float:
        """Return what can still be allocated on the device, or inf if there is no device."""

    def asarray(self, array: Array) -> Array:
        """Return a host or device array as a C-ordered one of this back end, with its dtype, copying only if needed."""

    def to_host(self, array: Array) -> np.ndarray: ...

    def cones(self, free: int, nonneg: int, sizes: np.ndarray) -> ConeKernels: ...

    def matrix(self, matrix: Any) -> MatrixKernels:
        """Wrap a dense float64 matrix (host or device, C or Fortran order) or a canonical SciPy CSR or CSC array."""

    def normal_product(self, matrix: Any, cones: ConeKernels, jacobian: Spectral) -> Product:
        """Return x ↦ A'VAx for A from `matrix`, skipping the blocks whose `bulk` is 0."""

    def normal_diagonal(self, matrix: Any, cones: ConeKernels) -> Callable[[Spectral], Array]:
        """Return V ↦ the diagonal of A'VA, for a canonical SciPy CSR or CSC array."""

    def low_rank_product(self, rows: Array, weights: Array) -> Product:
        """Return x ↦ rows'·diag(weights)·rows·x for a C-ordered matrix, which may have no rows."""

    def add(self, scale: float, x: Array, out: Array) -> None:
        """Add scale·x to `out`."""

    def dots(self, *pairs: tuple[Array, Array]) -> list[float]:
        """Return the inner product of each pair, with one synchronisation for all."""

    def krylov(self, size: int) -> KrylovKernels: ...

    def cholesky(self, matrix: Array) -> Solve:
        """Factor a symmetric matrix, which may be overwritten. Raise `LinAlgError` unless it is positive definite."""

    def lu(self, matrix: Array) -> Solve:
        """Factor a square matrix, which may be overwritten. Raise `LinAlgError` if it is singular."""
