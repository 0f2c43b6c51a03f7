"""The balls of the working set."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...backends.blas_threads import blas_threads
from ..span import extend_gram, first_copies, probes

# Room for this many times the members is reserved at once. It costs nothing until it is written, while a copy does.
ROOM = 8


class Members:
    """`offsets` are the centres less a fixed `origin` among them, so that they are of the ball's size."""

    origin: np.ndarray

    def __init__(self, count: int, dimension: int) -> None:
        self._most, self._probes = count, probes(dimension + 1)
        self.indices, self.radii, self.weights = np.empty(0, np.int64), np.empty(0), np.empty(0)
        self._rows, self._prints = np.empty((0, dimension)), np.empty((0, 2))
        self._gram = np.empty((0, 0))  # of the first offsets

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def offsets(self) -> np.ndarray:
        return self._rows[: len(self)]

    def add(self, indices: np.ndarray, groups: Iterable[np.ndarray], weights: np.ndarray) -> np.ndarray:
        """Add the balls that are not copies of others, and return their positions.

        Each of `groups` has a row (radius, centre) for some of them, in order.
        """
        known = end = len(self)
        if known + len(indices) > len(self._rows):
            old = self.offsets
            self._rows = np.empty((min(ROOM * (known + len(indices)), self._most), old.shape[1]))
            self._rows[:known] = old
        radii, prints = [self.radii], [self._prints]
        for balls in groups:
            if not end:
                self.origin = balls[0, 1:] + (balls[:, 1:] - balls[0, 1:]).mean(axis=0)
            offsets = np.subtract(balls[:, 1:], self.origin, out=self._rows[end : end + len(balls)])
            radii.append(balls[:, 0].copy())
            prints.append(balls[:, :1] * self._probes[0] + offsets @ self._probes[1:])
            end += len(balls)
        fresh = first_copies(np.concatenate(prints))
        fresh = fresh[fresh >= known] - known
        if len(fresh) < len(indices):
            self._rows[known : known + len(fresh)] = self._rows[known + fresh]
        kept = np.append(np.arange(known), known + fresh)
        self.radii, self._prints = np.concatenate(radii)[kept], np.concatenate(prints)[kept]
        self.indices, self.weights = np.append(self.indices, indices[fresh]), np.append(self.weights, weights[fresh])
        return fresh

    def gram(self) -> np.ndarray:
        """Return the Gram matrix of the offsets. Only the new rows are computed."""
        old, new = self.offsets[: len(self._gram)], self.offsets[len(self._gram) :]
        with blas_threads(2 * len(new) * self.offsets.size):
            self._gram = extend_gram(self._gram, np.hstack((new @ old.T, new @ new.T)))
        return self._gram
