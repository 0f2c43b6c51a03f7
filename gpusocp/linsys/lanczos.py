"""Lanczos iterations on a symmetric operator H of order n.

`lanczos_recurrence` is the plain three-term recurrence, which stores no basis. `LanczosBasis` stores its basis and
keeps it orthogonal. The trust region uses both, to find the lowest eigenvalue of its Hessian and to solve in a Krylov
space, and presolve uses the first to test whether P is positive semidefinite. `backend.dots` returns the inner
product of each pair of vectors as a float.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend, HostArray
from ..operators import Operator

# What orthogonalisation leaves of a vector is only rounding, once it is below this fraction of the vector's norm.
BREAKDOWN_TOL = 1e-14
# One pass of Gram-Schmidt is enough if it leaves this fraction of the norm (Daniel, Gragg, Kaufman and Stewart).
REORTHOGONALISATION_THRESHOLD = 0.7
# A basis starts with room for this many vectors, and doubles its room whenever that is full.
FIRST_CAPACITY = 64


def random_vector(backend: Backend, size: int) -> Array:
    """Return a fixed Gaussian vector. Its seed is unusual, so that it bears no relation to a caller's random data."""
    return backend.asarray(np.random.default_rng([size, 0x1A2C205]).standard_normal(size))


def _norm(backend: Backend, vector: Array) -> float:
    return math.sqrt(backend.dots((vector, vector))[0])


class LanczosStep(NamedTuple):
    """The Lanczos vector qₖ, with the entries αₖ (`diagonal`) and βₖ (`coupling`) of the tridiagonal matrix."""

    vector: Array
    diagonal: float
    coupling: float


def lanczos_recurrence(backend: Backend, product: Callable[[Array], Array], start: Array) -> Iterator[LanczosStep]:
    """Yield the steps of βₖqₖ₊₁ = Hqₖ − αₖqₖ − βₖ₋₁qₖ₋₁ with αₖ = qₖ'Hqₖ, from q₁ = start/‖start‖.

    `product` is q ↦ H·q. The steps go on until the Krylov space is invariant, which the last one shows by βₖ = 0. Only
    two vectors are kept, so orthogonality is lost in time. That makes Ritz values repeat, but they stay within the
    spectrum.
    """
    q = start / _norm(backend, start)
    previous_q: Array | float = 0.0
    beta = 0.0
    while True:
        Hq = product(q)
        alpha, Hq_norm2 = backend.dots((q, Hq), (Hq, Hq))
        remainder = Hq - alpha * q - beta * previous_q
        beta = _norm(backend, remainder)
        # Written with `not`, so that a NaN ends the recurrence too.
        if not beta > BREAKDOWN_TOL * math.sqrt(Hq_norm2):
            yield LanczosStep(q, alpha, 0.0)
            return
        yield LanczosStep(q, alpha, beta)
        previous_q = q
        q = remainder / beta


class LanczosBasis:
    """An orthonormal basis, held as the rows of Q, with the projection Q·H·Q' of the operator.

    Appending `remainder` is a Lanczos step with full reorthogonalisation. Other vectors may be appended too, so the
    projection need not be tridiagonal.

    Attributes
    ----------
    size
        The number of basis vectors.
    remainder
        The part of H·q that is orthogonal to the basis, where q is the last basis vector. Its shape is (n,).
    remainder_norm
        Its norm, or 0 if it is only rounding or the basis spans the whole space.
    """

    def __init__(self, operator: Operator) -> None:
        """Start with an empty basis for H = `operator`."""
        xp = operator.backend.xp
        n = operator.shape[0]
        self._operator = operator
        self._backend = operator.backend
        self._basis_buffer = xp.empty((0, n))
        self._projection_buffer = np.zeros((0, 0))
        self.size = 0
        self.remainder = xp.zeros(n)
        self.remainder_norm = 0.0
        self._remainder_is_orthogonal = False  # to working accuracy, so that it needs no further pass

    @property
    def basis(self) -> Array:
        """Q, of shape (size, n), on the back end."""
        return self._basis_buffer[: self.size]

    @property
    def projection(self) -> HostArray:
        """Q·H·Q', of shape (size, size), on the host."""
        return self._projection_buffer[: self.size, : self.size]

    def orthogonal_part(self, v: Array) -> Array:
        """Return v − Q'Qv, the part of v that is orthogonal to the basis."""
        return v - (self.basis @ v) @ self.basis if self.size else v

    def from_coordinates(self, coordinates: HostArray) -> Array:
        """Return Q'·coordinates, on the back end."""
        return self._backend.asarray(coordinates) @ self.basis

    def _grow_buffers(self, n: int) -> None:
        """Double the room for basis vectors of length n, up to n of them."""
        xp = self._backend.xp
        capacity = min(max(2 * self.size, FIRST_CAPACITY), n)
        self._basis_buffer = xp.concatenate((self._basis_buffer, xp.empty((capacity - self.size, n))))
        self._projection_buffer = np.pad(self._projection_buffer, (0, capacity - self.size))

    def append(self, v: Array) -> None:
        """Add v to the basis, and update the projection and the remainder, with one product with H.

        v gets at most one pass of Gram-Schmidt, so it must be nearly orthogonal to the basis already. It must not be
        0, the basis must have fewer than n vectors, and `remainder` may be appended only while `remainder_norm` is not
        0. Raises `ValueError` if the product is not finite.
        """
        backend = self._backend
        n = len(v)
        index = self.size
        if index == len(self._basis_buffer):
            self._grow_buffers(n)
        # The last call has orthogonalised `remainder` once, which is often enough.
        if not (v is self.remainder and self._remainder_is_orthogonal):
            v = self.orthogonal_part(v)
        self._basis_buffer[index] = v / _norm(backend, v)
        self.size += 1

        # Within the basis, H·q lies almost wholly along the last two vectors. Removing those first means that one pass
        # over the whole basis is usually enough.
        Hq = self._operator.times(self._basis_buffer[index])
        last_two = self.basis[-2:]
        last_two_coordinates = last_two @ Hq
        partial = Hq - last_two_coordinates @ last_two
        coordinates = self.basis @ partial
        self.remainder = partial - coordinates @ self.basis
        coordinates[-2:] += last_two_coordinates

        # The coordinates Q·H·q are the new row and column of the projection.
        host_coordinates = backend.to_host(coordinates)
        self._projection_buffer[index, : self.size] = host_coordinates
        self._projection_buffer[: self.size, index] = host_coordinates

        squared_norms = backend.dots((self.remainder, self.remainder), (partial, partial), (Hq, Hq))
        remainder_norm, partial_norm, Hq_norm = map(math.sqrt, squared_norms)
        check_finite(Hq_norm)
        self._remainder_is_orthogonal = remainder_norm > REORTHOGONALISATION_THRESHOLD * partial_norm
        has_new_direction = remainder_norm > BREAKDOWN_TOL * Hq_norm and self.size < n
        self.remainder_norm = remainder_norm if has_new_direction else 0.0


def check_finite(size_of_product: float) -> None:
    """Raise `ValueError` unless this number, computed from a product with the caller's H, is finite."""
    if not math.isfinite(size_of_product):
        raise ValueError("H must be finite, but a product with it was not")
