"""The vectors of a working set: a basis of their span, and room for more of them."""

from __future__ import annotations

import numpy as np

from ..backends import Array
from ..backends.blas_threads import blas_threads
from ..backends.dense import PivotedFactor, array_namespace, pivoted_cholesky, pivoted_qr, triangular_solve

# A squared pivot below this share of the largest is the rounding in the Gram matrix, not a direction. The same holds
# for the pivots themselves where the vectors are at hand.
RANK_CUTOFF = 1e-14
# A buffer grows to this multiple of what it must hold, so that most rounds move nothing.
SPARE_ROOM = 1.5


class SpanBasis:
    """An orthonormal basis for some vectors."""

    def __init__(self, pivoted: PivotedFactor) -> None:
        (self._factor, self._order), self.rank = pivoted, pivoted.factor.shape[1]
        self._xp = array_namespace(self._order)

    @classmethod
    def of_gram(cls, gram: Array) -> SpanBasis:
        return cls(pivoted_cholesky(gram, RANK_CUTOFF))

    @classmethod
    def of_rows(cls, rows: Array) -> SpanBasis:
        """This resolves twice the digits, at more cost."""
        return cls(pivoted_qr(rows, RANK_CUTOFF))

    @property
    def min_pivot(self) -> float:
        """The least distance of a basis vector from the span of those before it."""
        return float(np.abs(self._factor.diagonal()).min()) if self.rank else np.inf

    def coordinates(self) -> Array:
        """Return a row for each of the vectors."""
        rows = self._xp.empty(self._factor.shape)
        rows[self._order] = np.tril(self._factor)
        return rows

    def coordinates_from_products(self, products: Array) -> Array:
        """Return the coordinates of the point in the span that has these inner products with the vectors."""
        return triangular_solve(self._factor, products[self._order[: self.rank]])

    def combination_weights(self, coordinates: Array) -> Array:
        """Return the weights on the vectors that give this point."""
        weights = self._xp.zeros(len(self._order))
        weights[self._order[: self.rank]] = triangular_solve(self._factor, coordinates, transposed=True)
        return weights

    def solve(self, rhs: Array) -> Array:
        """Return a solution of gram·x = rhs, which is 0 on the dependent vectors."""
        return self.combination_weights(self.coordinates_from_products(rhs))


def grow_buffer(buffer: Array, used: int, wanted: int, is_square: bool = False) -> Array:
    """Return a buffer of at least `wanted` rows, and columns too if it is square, that starts with the `used` ones."""
    if wanted <= len(buffer):
        return buffer
    rows, columns = int(SPARE_ROOM * wanted), used if is_square else buffer.shape[1]
    larger = array_namespace(buffer).empty((rows, rows if is_square else columns))
    larger[:used, :columns] = buffer[:used, :columns]
    return larger


def extended_gram(buffer: Array, known: int, new: Array) -> Array:
    """Extend the Gram matrix in a buffer's corner, given new vectors' products with the known ones and themselves."""
    count = known + len(new)
    buffer = grow_buffer(buffer, known, count, is_square=True)
    buffer[known:count, :count] = new
    buffer[:known, known:count] = new[:, :known].T
    return buffer


def row_inner_products(left: Array, right: Array) -> Array:
    """Return the inner products of the rows of two dense matrices."""
    with blas_threads(left.size * len(right), alternating=True):
        return left @ right.T


def squared_row_norms(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows)
