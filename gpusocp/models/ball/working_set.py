"""The balls of the working set."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...backends import Array, Backend
from ...linsys.span import extended_gram, grow_buffer, row_inner_products
from ..ranking import fingerprint_probes, first_occurrence_mask

_PER_BALL = "indices", "radii", "weights", "_fingerprints"


class BallWorkingSet:
    """`offsets` are the centres less a fixed `origin` among them, so that they are of the ball's size."""

    def __init__(self, backend: Backend, dimension: int) -> None:
        self.backend, xp = backend, backend.xp
        self.indices, self.radii, self.weights = xp.empty(0, np.int64), xp.empty(0), xp.empty(0)
        self.origin, self._probes = xp.zeros(dimension), fingerprint_probes(xp, dimension + 1)
        self._rows, self._fingerprints = xp.empty((0, dimension)), xp.empty((0, 2))
        self._gram, self._known = xp.empty((0, 0)), 0  # of the first offsets

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def offsets(self) -> Array:
        return self._rows[: len(self)]

    def move_to(self, backend: Backend) -> None:
        """Hold the balls on this back end from now on."""
        if backend.on_device != self.backend.on_device:
            self._rows, self._gram, self._known = self.offsets, self._gram[:0, :0], 0
            for name in (*_PER_BALL, "origin", "_probes", "_rows", "_gram"):
                setattr(self, name, backend.asarray(getattr(self, name)))
        self.backend = backend

    def keep(self, positions: Array) -> None:
        """Let all the others leave."""
        self._rows, self._known = self._rows[positions], 0
        for name in _PER_BALL:
            setattr(self, name, getattr(self, name)[positions])

    def is_absent(self, indices: Array) -> Array:
        """Mark the balls that are not members."""
        if not len(self):
            return indices >= 0
        held = np.sort(self.indices)
        return held[np.searchsorted(held[:-1], indices)] != indices

    def add(self, indices: Array, groups: Iterable[Array], weights: Array) -> Array:
        """Add the balls that are not copies of others, and return their positions.

        Each of `groups` has a row (radius, centre) for some of them, in order.
        """
        known = end = len(self)
        self._rows = grow_buffer(self._rows, known, known + len(indices))
        radii, fingerprints = [self.radii[:0]], [self._fingerprints]
        for balls in map(self.backend.asarray, groups):
            if not end:
                self.origin = balls[0, 1:] + (balls[:, 1:] - balls[0, 1:]).mean(axis=0)
            offsets = np.subtract(balls[:, 1:], self.origin, out=self._rows[end : end + len(balls)])
            radii.append(balls[:, 0].copy())
            fingerprints.append(balls[:, :1] * self._probes[0] + offsets @ self._probes[1:])
            end += len(balls)
        all_fingerprints = np.concatenate(fingerprints)
        fresh = np.flatnonzero(first_occurrence_mask(all_fingerprints)[known:])
        if len(fresh) < len(indices):
            self._rows[known : known + len(fresh)] = self._rows[known + fresh]
        for name, new in zip(
            _PER_BALL, (indices, np.concatenate(radii), weights, all_fingerprints[known:]), strict=True
        ):
            setattr(self, name, np.concatenate((getattr(self, name), new[fresh])))
        return fresh

    def gram(self) -> Array:
        """Return the Gram matrix of the offsets. Only the new rows are computed."""
        old, new = self.offsets[: self._known], self.offsets[self._known :]
        products = np.concatenate((row_inner_products(new, old), row_inner_products(new, new)), axis=1)
        self._gram, self._known = extended_gram(self._gram, self._known, products), len(self)
        return self._gram[: len(self), : len(self)]
