"""A Cholesky factor of part of a Gram matrix, kept up to date while a few features come and go."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from scipy.linalg import blas, lapack

from ...backends.blas_threads import blas_threads

Block = Callable[[np.ndarray, np.ndarray], np.ndarray]  # the inner products of two lists of features, as a new matrix

# Below this order, or with less than this share of the factor still valid, starting afresh is as quick.
UPDATED_ORDER, UPDATED_SHARE = 200, 0.5


class GramFactor:
    """The factor is valid up to the first feature that leaves. So those most likely to stay are put first."""

    def __init__(self) -> None:
        self.order, self._shifts, self._triangle = np.empty(0, np.int64), np.empty(0), np.empty((0, 0))

    def update(self, block: Block, is_member: np.ndarray, shifts: np.ndarray, firmness: np.ndarray) -> None:
        """Factor the members' Gram matrix plus diag(shifts), or raise `LinAlgError`. Vectors are over all features."""
        stays = is_member[self.order] & (shifts[self.order] == self._shifts)
        head, count = len(stays) if stays.all() else int(stays.argmin()), np.count_nonzero(is_member)
        if head == count == len(stays):
            return
        if count < UPDATED_ORDER or head < UPDATED_SHARE * count:
            head = 0
        is_late = is_member.copy()
        is_late[self.order[:head]] = False
        tail = np.flatnonzero(is_late)
        tail = tail[np.argsort(-firmness[tail])]
        corner = block(tail, tail)
        corner.reshape(-1)[:: len(tail) + 1] += shifts[tail]
        with blas_threads(len(tail) * count**2 / 3, alternating=True) if count >= UPDATED_ORDER else nullcontext():
            self._triangle = self._extended(block, head, tail, corner) if head else _cholesky(corner)
        self.order = np.append(self.order[:head], tail)
        self._shifts = shifts[self.order]

    def _extended(self, block: Block, head: int, tail: np.ndarray, corner: np.ndarray) -> np.ndarray:
        places = {feature: place for place, feature in enumerate(self.order[head:].tolist(), head)}
        old_rows = np.array([places.get(feature, -1) for feature in tail.tolist()], np.int64)
        is_new, triangle = old_rows < 0, np.empty((head + len(tail),) * 2, order="F")
        triangle[:head, :head] = self._triangle[:head, :head]
        border = self._triangle[old_rows, :head]
        if is_new.any():
            # LAPACK reads only the leading square of these columns, so they need no copy.
            products = block(tail[is_new], self.order[:head]).T
            border[is_new] = lapack.dtrtrs(self._triangle[:, :head], products, lower=True)[0].T
        triangle[head:, :head] = border
        triangle[head:, head:] = _cholesky(corner - border @ border.T)
        return triangle

    @property
    def pivots(self) -> np.ndarray:
        """For each feature in `order`, its distance from the span of those before it."""
        return self._triangle.diagonal()

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return the solution on the members, with 0 for the other features."""
        solution, triangle = np.zeros(len(rhs)), self._triangle
        if len(triangle):
            solution[self.order] = blas.dtrsv(
                triangle, blas.dtrsv(triangle, rhs[self.order], lower=1), lower=1, trans=1
            )
        return solution


def _cholesky(matrix: np.ndarray) -> np.ndarray:
    if not matrix.size:
        return matrix
    triangle, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    if failed or not np.isfinite(triangle[-1, -1]):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return triangle
