"""Lanczos iterations on a symmetric operator."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..backends import Array, Backend
from ..operators import Operator

# What is left of a vector after orthogonalisation is rounding, once it is below this share of the vector.
BREAKDOWN_TOL = 1e-14
# One pass of Gram-Schmidt is enough if it leaves this share of the vector (Daniel, Gragg, Kaufman and Stewart).
CLEAN_SHARE = 0.7
FIRST_CAPACITY = 64


def random_vector(backend: Backend, size: int) -> Array:
    """Return a fixed vector with no relation to the caller's data, whatever seed that was drawn with."""
    return backend.asarray(np.random.default_rng([size, 0x1A2C205]).standard_normal(size))


class LanczosStep(NamedTuple):
    """A Lanczos vector, with its diagonal and its next off-diagonal entry in the Lanczos matrix."""

    vector: Array
    diagonal: float
    coupling: float


def lanczos_recurrence(backend: Backend, product: Callable[[Array], Array], start: Array) -> Iterator[LanczosStep]:
    """Run the three-term recurrence, keeping only two vectors.

    Lost orthogonality makes Ritz values repeat, but they stay inside the spectrum.
    """
    vector, previous, coupling = start / math.sqrt(backend.dots((start, start))[0]), 0.0, 0.0
    while True:
        image = product(vector)
        diagonal, square = backend.dots((vector, image), (image, image))
        remainder = image - diagonal * vector - coupling * previous
        coupling = math.sqrt(backend.dots((remainder, remainder))[0])
        if not coupling > BREAKDOWN_TOL * math.sqrt(square):
            yield LanczosStep(vector, diagonal, 0.0)
            return
        yield LanczosStep(vector, diagonal, coupling)
        vector, previous = remainder / coupling, vector


class LanczosBasis:
    """An orthonormal basis Q, in rows, with Q·H·Q' on the host and the part of the last product that Q misses."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._backend = operator, operator.backend
        self._rows = self._backend.xp.empty((0, operator.shape[0]))
        self._projection = np.zeros((0, 0))
        self.size, self._is_clean = 0, False
        self.remainder, self.remainder_norm = self._backend.xp.zeros(operator.shape[0]), 0.0

    @property
    def basis(self) -> Array:
        return self._rows[: self.size]

    @property
    def projection(self) -> np.ndarray:
        return self._projection[: self.size, : self.size]

    def orthogonal_part(self, v: Array) -> Array:
        """Return the part of v that is orthogonal to the basis."""
        return v - (self.basis @ v) @ self.basis if self.size else v

    def from_coordinates(self, coordinates: np.ndarray) -> Array:
        return self._backend.asarray(coordinates) @ self.basis

    def append(self, v: Array) -> None:
        """Add a vector that is already nearly orthogonal to the basis."""
        backend, size = self._backend, self.size
        if size == len(self._rows):
            capacity = min(max(2 * size, FIRST_CAPACITY), len(v))
            self._rows = backend.xp.concatenate((self._rows, backend.xp.empty((capacity - size, len(v)))))
            self._projection = np.pad(self._projection, (0, capacity - size))
        if not (v is self.remainder and self._is_clean):
            v = self.orthogonal_part(v)
        self._rows[size] = v / math.sqrt(backend.dots((v, v))[0])
        self.size += 1
        image = self._operator.times(self._rows[size])
        # Nearly all of the image that lies in the basis lies along its last two vectors, so they go first.
        last = self.basis[-2:]
        along_last = last @ image
        rest = image - along_last @ last
        coordinates = self.basis @ rest
        self.remainder = rest - coordinates @ self.basis
        coordinates[-2:] += along_last
        self._projection[size, : size + 1] = self._projection[: size + 1, size] = backend.to_host(coordinates)
        left, before, whole = map(math.sqrt, backend.dots(*((u, u) for u in (self.remainder, rest, image))))
        check_finite(whole)
        self._is_clean = left > CLEAN_SHARE * before
        self.remainder_norm = left if left > BREAKDOWN_TOL * whole and self.size < len(v) else 0.0


def check_finite(size_of_product: float) -> None:
    if not math.isfinite(size_of_product):
        raise ValueError("H must be finite, but a product with it was not")
