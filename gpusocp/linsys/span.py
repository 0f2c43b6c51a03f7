"""Dense algebra on the vectors of a working set: an orthonormal basis of their span, and buffers that grow with it.

The k vectors are the rows of a matrix X, of shape (k, dimension), with the Gram matrix G = XX'. They are points of the
enclosing ball, or columns of a Lasso's design. If the dimension is far above k, those models solve their subproblems in
coordinates of the span. `row_blocks` cuts such a matrix up, so that it can be copied or converted in little memory.
Each function works where its arguments lie, on the host or the device. The `np.*` calls dispatch to CuPy for its
arrays, as `gpusocp.backends.aliases` explains.
"""

from __future__ import annotations

import math

import numpy as np

from ..backends import Array
from ..backends.blas_threads import blas_threads
from ..backends.dense import (
    PivotedFactor,
    array_namespace,
    gram_of_rows,
    pivoted_cholesky,
    pivoted_qr,
    triangular_solve,
)

# A squared pivot below this fraction of the largest is rounding in the Gram matrix, and not a direction of the span.
# The same holds for the pivots themselves if they are computed from the vectors.
RANK_CUTOFF = 1e-14
# A buffer grows to this multiple of what it must hold, so that most small additions copy nothing. Large ones are few,
# and a copy costs little beside the work that follows them.
BUFFER_GROWTH = 1.1
# A matrix is copied or converted in at most this many blocks, since each takes a device a few launches...
MAX_BLOCKS = 8
# ...and a block has at least this many rows, which BLAS needs to reach its speed.
MIN_BLOCK_ROWS = 128


class SpanBasis:
    """An orthonormal basis Q of the span, of shape (rank, dimension), which is never formed.

    A pivoted factorisation gives X[order] = L·Q, where L is lower trapezoidal, of shape (k, rank). The first `rank`
    vectors in `order` are independent, and L₁, the leading square of L, belongs to them. The point Q'c has the
    coordinates c.

    Attributes
    ----------
    rank
        The numerical dimension of the span.
    """

    def __init__(self, pivoted: PivotedFactor) -> None:
        self._L = pivoted.factor  # the entries above its diagonal are arbitrary
        self._order = pivoted.order
        self.rank = self._L.shape[1]
        self._xp = array_namespace(self._order)

    @classmethod
    def of_gram(cls, gram: Array) -> SpanBasis:
        """Return the basis from a pivoted Cholesky factorisation of G."""
        return cls(pivoted_cholesky(gram, RANK_CUTOFF))

    @classmethod
    def of_rows(cls, rows: Array) -> SpanBasis:
        """Return the basis from a pivoted QR factorisation of X', which costs more but resolves twice the digits."""
        return cls(pivoted_qr(rows, RANK_CUTOFF))

    @property
    def min_pivot(self) -> float:
        """The least distance of an independent vector from the span of those before it, or inf if there is none."""
        return float(np.abs(self._L.diagonal()).min()) if self.rank else np.inf

    def coordinates(self) -> Array:
        """Return XQ', of shape (k, rank): the coordinates of each vector, in the original order."""
        coordinates = self._xp.empty(self._L.shape)
        coordinates[self._order] = np.tril(self._L)
        return coordinates

    def coordinates_from_products(self, products: Array) -> Array:
        """Return the coordinates c of the point p in the span with X·p = `products`, by solving with L₁."""
        return triangular_solve(self._L, products[self._order[: self.rank]])

    def combination_weights(self, coordinates: Array) -> Array:
        """Return weights w, of shape (k,), with X'w = Q'·coordinates. They are 0 on the dependent vectors."""
        weights = self._xp.zeros(len(self._order))
        weights[self._order[: self.rank]] = triangular_solve(self._L, coordinates, transposed=True)
        return weights

    def solve(self, rhs: Array) -> Array:
        """Return a solution of G·x = rhs, which is 0 on the dependent vectors."""
        return self.combination_weights(self.coordinates_from_products(rhs))


def grow_buffer(buffer: Array, used: int, wanted: int, is_square: bool = False, limit: int | None = None) -> Array:
    """Return a matrix with at least `wanted` rows that starts with the first `used` rows of `buffer`.

    That is `buffer` itself if it is large enough. If `is_square`, the same holds for the columns. New entries are not
    initialised. `limit` is the most rows that will ever be wanted, if that is known, so it must be at least `wanted`.
    """
    if wanted <= len(buffer):
        return buffer
    xp = array_namespace(buffer)
    capacity = int(BUFFER_GROWTH * wanted)
    if limit is not None:
        capacity = min(capacity, limit)
    if is_square:
        larger = xp.empty((capacity, capacity), buffer.dtype)
        larger[:used, :used] = buffer[:used, :used]
    else:
        larger = xp.empty((capacity, buffer.shape[1]), buffer.dtype)
        larger[:used] = buffer[:used]
    return larger


def extended_gram(buffer: Array, known: int, new: Array) -> Array:
    """Add vectors to the Gram matrix in buffer[:known, :known], and return the buffer, which may be a larger one.

    `new` has the shape (n_new, known + n_new): each new vector's inner products with the known and the new ones.
    """
    count = known + len(new)
    buffer = grow_buffer(buffer, known, count, is_square=True)
    buffer[known:count, :count] = new
    buffer[:known, known:count] = new[:, :known].T
    return buffer


def row_inner_products(left: Array, right: Array) -> Array:
    """Return left·right' for two dense matrices, with as many BLAS threads as its size warrants."""
    with blas_threads(left.size * len(right), alternating=True):
        return gram_of_rows(left) if right is left else left @ right.T


def row_blocks(n_rows: int) -> list[slice]:
    """Cut this many rows into a few slices, so that a copy of one is small beside the whole matrix."""
    step = max(MIN_BLOCK_ROWS, math.ceil(n_rows / MAX_BLOCKS))
    return [slice(first, min(first + step, n_rows)) for first in range(0, n_rows, step)]


def squared_row_norms(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)
