"""A Cholesky factor of part of a Gram matrix, kept up to date while a few vectors come and go."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..backends import Array, Backend
from ..backends.blas_threads import blas_threads
from ..backends.dense import cholesky, triangular_solve

Block = Callable[[Array, Array], Array]  # the inner products of two lists of vectors, as a new matrix

# An update takes about this many more launches than a fresh factor, and saves the operations on the part that is kept.
UPDATE_LAUNCHES = 10


class GramCholesky:
    """The factor is valid up to the first vector that leaves. So those most likely to stay are put first."""

    def __init__(self, backend: Backend) -> None:
        self._xp, self._rates = backend.xp, backend.rates
        self.order, self._shifts, self._triangle = (
            self._xp.empty(0, np.int64),
            self._xp.empty(0),
            self._xp.empty((0, 0)),
        )

    def update(self, block: Block, is_member: Array, shifts: Array, priority: Array) -> None:
        """Factor the members' Gram matrix plus diag(shifts), or raise `LinAlgError`. Vectors are over all vectors."""
        changed = np.flatnonzero(~is_member[self.order] | (shifts[self.order] != self._shifts))
        head, count = int(changed[0]) if len(changed) else len(self.order), int(np.count_nonzero(is_member))
        if head == count == len(self.order):
            return
        if self._rates.flop_seconds * head**3 / 3 < UPDATE_LAUNCHES * self._rates.launch_seconds:
            head = 0
        is_late = is_member.copy()
        is_late[self.order[:head]] = False
        tail = np.flatnonzero(is_late)
        tail = tail[np.argsort(-priority[tail])]
        corner = block(tail, tail)
        corner.reshape(-1)[:: len(tail) + 1] += shifts[tail]
        with blas_threads(len(tail) * count**2 / 3, alternating=True):
            self._triangle = self._extended(block, head, tail, corner, len(shifts)) if head else cholesky(corner)
        self.order = np.concatenate((self.order[:head], tail))
        self._shifts = shifts[self.order]

    def _extended(self, block: Block, head: int, tail: Array, corner: Array, vectors: int) -> Array:
        xp, old = self._xp, self._triangle
        old_rows = xp.zeros(vectors, np.int64)
        old_rows[self.order] = xp.arange(len(self.order))
        border, new = old[:, :head][old_rows[tail]], np.flatnonzero(old_rows[tail] < head)
        if len(new):
            border[new] = triangular_solve(old, block(tail[new], self.order[:head]).T).T
        triangle = xp.empty((head + len(tail),) * 2, order="F")
        triangle[:head, :head], triangle[head:, :head] = old[:head, :head], border
        triangle[head:, head:] = cholesky(corner - border @ border.T)
        return triangle

    @property
    def pivots(self) -> Array:
        """For each vector in `order`, its distance from the span of those before it."""
        return self._triangle.diagonal()

    def solve(self, rhs: Array) -> Array:
        """Return the solution on the members, with 0 for the other vectors."""
        solution, triangle = self._xp.zeros(len(rhs)), self._triangle
        solution[self.order] = triangular_solve(triangle, triangular_solve(triangle, rhs[self.order]), transposed=True)
        return solution
