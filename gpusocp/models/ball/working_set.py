"""The storage of the enclosing ball's working set: the few balls on which `BallModel` solves in each round.

The set holds no duplicates. It recognises them by fingerprints: the inner products of a ball's row (radius, offset)
with two fixed pseudo-random vectors, the probes.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ...backends import Array, Backend
from ...linsys.span import extended_gram, grow_buffer, row_inner_products
from ..ranking import fingerprint_probes, first_occurrence_mask


class BallWorkingSet:
    """A set of k balls in d dimensions, in the order in which they joined.

    Attributes
    ----------
    backend
        The back end that holds all the arrays.
    indices : (k,)
        The row of each ball in the whole data.
    radii : (k,)
    weights : (k,)
        The dual variable of each ball, which the caller updates after each solve.
    origin : (d,)
        The mean of the first centres that joined. It never changes after that.
    offsets : (k, d)
        The centres less `origin`. They are of the size of the enclosing ball however far the data is from 0, so
        products of them lose no digits to that distance.
    """

    def __init__(self, backend: Backend, dimension: int) -> None:
        """Make an empty set."""
        xp = backend.xp
        self.backend = backend
        self.indices = xp.empty(0, np.int64)
        self.radii = xp.empty(0)
        self.weights = xp.empty(0)
        self.origin = xp.zeros(dimension)
        self._probes = fingerprint_probes(xp, dimension + 1)  # (d + 1, 2)
        self._fingerprints = xp.empty((0, 2))  # (k, 2)
        # The buffers have spare room, so that most rounds need not copy them.
        self._offset_buffer = xp.empty((0, dimension))
        self._gram_buffer = xp.empty((0, 0))
        self._gram_size = 0  # the top left corner of `_gram_buffer` is the Gram matrix of this many first offsets

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def offsets(self) -> Array:
        return self._offset_buffer[: len(self)]

    def move_to(self, backend: Backend) -> None:
        """Hold the balls on this back end from now on. The arrays are copied only between the host and a device."""
        if backend.on_device != self.backend.on_device:
            # Spare rows are not transferred, and the Gram matrix is computed again if it is needed.
            self._offset_buffer = backend.asarray(self.offsets)
            self._gram_buffer = backend.asarray(self._gram_buffer[:0, :0])
            self._gram_size = 0
            self.indices = backend.asarray(self.indices)
            self.radii = backend.asarray(self.radii)
            self.weights = backend.asarray(self.weights)
            self.origin = backend.asarray(self.origin)
            self._probes = backend.asarray(self._probes)
            self._fingerprints = backend.asarray(self._fingerprints)
        self.backend = backend

    def keep(self, positions: Array) -> None:
        """Remove all the balls except those at these positions in the set. The Gram matrix is discarded."""
        self._offset_buffer = self._offset_buffer[positions]
        self._gram_size = 0
        self.indices = self.indices[positions]
        self.radii = self.radii[positions]
        self.weights = self.weights[positions]
        self._fingerprints = self._fingerprints[positions]

    def is_absent(self, indices: Array) -> Array:
        """Return, for each of these row numbers of the whole data, whether that row is not in the set."""
        if not len(self):
            return indices >= 0  # all true
        sorted_indices = np.sort(self.indices)
        # The search leaves out the last entry, so that every position it returns is valid.
        positions = np.searchsorted(sorted_indices[:-1], indices)
        return sorted_indices[positions] != indices

    def add(self, indices: Array, row_groups: Iterable[Array], weights: Array) -> Array:
        """Append p balls, except those that duplicate an earlier one. Return the positions in `indices` of those added.

        `indices` (p,) are their rows in the whole data, and `weights` (p,) their weights. `row_groups` yields matrices
        of d + 1 columns which, stacked, have the row (radius, centre) of each ball in that order. If the set is empty,
        the first of them sets `origin`. The weight of a duplicate is dropped with it.
        """
        old_size = len(self)
        self._offset_buffer = grow_buffer(self._offset_buffer, old_size, old_size + len(indices))
        # The radii are those of the new balls only, but the fingerprints start with the old ones, against which
        # duplicates are sought too.
        radius_groups = [self.radii[:0]]
        fingerprint_groups = [self._fingerprints]
        next_row = old_size
        for group in map(self.backend.asarray, row_groups):
            centres = group[:, 1:]
            if next_row == 0:
                # Averaging the differences from one centre keeps the mean accurate for data far from 0.
                self.origin = centres[0] + (centres - centres[0]).mean(axis=0)
            offsets = np.subtract(centres, self.origin, out=self._offset_buffer[next_row : next_row + len(group)])
            radius_groups.append(group[:, 0].copy())  # a view would keep the whole group in memory
            fingerprint_groups.append(group[:, :1] * self._probes[0] + offsets @ self._probes[1:])
            next_row += len(group)

        old_and_new_fingerprints = np.concatenate(fingerprint_groups)
        added = np.flatnonzero(first_occurrence_mask(old_and_new_fingerprints)[old_size:])
        if len(added) < len(indices):
            # Close the holes that the duplicates leave in the buffer.
            self._offset_buffer[old_size : old_size + len(added)] = self._offset_buffer[old_size + added]
        self.indices = np.concatenate((self.indices, indices[added]))
        self.radii = np.concatenate((self.radii, np.concatenate(radius_groups)[added]))
        self.weights = np.concatenate((self.weights, weights[added]))
        self._fingerprints = np.concatenate((self._fingerprints, old_and_new_fingerprints[old_size:][added]))
        return added

    def gram(self) -> Array:
        """Return offsets·offsets' (k, k), as a view. Only the rows of balls added since the last call are computed."""
        old = self.offsets[: self._gram_size]
        new = self.offsets[self._gram_size :]
        # The product of `new` with itself is taken apart from the rest, so that its symmetry can be used.
        new_rows = np.concatenate((row_inner_products(new, old), row_inner_products(new, new)), axis=1)
        self._gram_buffer = extended_gram(self._gram_buffer, self._gram_size, new_rows)
        self._gram_size = len(self)
        return self._gram_buffer[: len(self), : len(self)]
