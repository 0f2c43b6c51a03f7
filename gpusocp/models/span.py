"""Small dense algebra on the vectors of a working set."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import lapack, qr

# A pivot below this share of the largest is the rounding in the Gram matrix, not a direction.
RANK_CUTOFF = 1e-14
# The same for the vectors' own rounding, as a share of their length rather than of its square.
EXACT_CUTOFF = 1e-14
# Rows whose fingerprints agree to this share of their typical size are copies.
COPY_TOLERANCE = 1e-13
# A sparse product pays for a pair of entries what a dense one pays for this many, or for filling in this many entries.
DENSE_PAIRS, DENSE_ENTRIES = 100, 4
# Sparse rows are made dense only up to this many entries.
MOST_DENSE_ENTRIES = 1 << 23


class Span:
    """An orthonormal basis for some vectors, known only through their Gram matrix, by pivoted Cholesky."""

    def __init__(self, gram: np.ndarray) -> None:
        factor, pivots, self.rank, _ = lapack.dpstrf(gram, tol=RANK_CUTOFF * gram.diagonal().max(), lower=True)
        self._order, self._factor = pivots - 1, factor
        self._triangle = np.asfortranarray(factor[: self.rank, : self.rank])

    @property
    def least_pivot(self) -> float:
        """The least distance of a basis vector from the span of those before it."""
        return float(np.abs(self._triangle.diagonal()).min(initial=np.inf))

    def coordinates(self) -> np.ndarray:
        """Return a row for each of the vectors."""
        rows = np.empty((len(self._order), self.rank))
        rows[self._order] = np.tril(self._factor[:, : self.rank])
        return rows

    def _substitute(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return lapack.dtrtrs(self._triangle, rhs, lower=True, trans=transposed)[0] if self.rank else rhs

    def locate(self, products: np.ndarray) -> np.ndarray:
        """Return the coordinates of the point in the span that has these inner products with the vectors."""
        return self._substitute(products[self._order[: self.rank]], transposed=False)

    def combination(self, coordinates: np.ndarray) -> np.ndarray:
        """Return the weights on the vectors that give this point."""
        weights = np.zeros(len(self._order))
        weights[self._order[: self.rank]] = self._substitute(coordinates, transposed=True)
        return weights

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Return a solution of gram·x = rhs, which is 0 on the dependent vectors."""
        return self.combination(self.locate(rhs))


class ExactSpan(Span):
    """The same from the vectors themselves, as rows, by pivoted QR. It resolves twice the digits, at more cost."""

    def __init__(self, rows: np.ndarray) -> None:
        upper, self._order = qr(rows.T, mode="r", pivoting=True, check_finite=False)
        pivots = np.abs(upper.diagonal())
        self.rank, self._factor = int(np.count_nonzero(pivots > EXACT_CUTOFF * pivots[0])), upper.T
        self._triangle = np.asfortranarray(self._factor[: self.rank, : self.rank])


def extend_gram(gram: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return the Gram matrix with new vectors appended, given their products with the old ones and themselves."""
    return np.block([[gram, products[:, : len(gram)].T], [products]])


def sparse_products(left: Any, right: Any) -> np.ndarray:
    """Return the inner products of the rows of two CSR arrays. Rows that overlap much are multiplied as dense ones."""
    (height, length), width = left.shape, right.shape[0]
    entries = (height + width * (right is not left)) * length
    if entries <= MOST_DENSE_ENTRIES:
        pairs = np.bincount(left.indices, minlength=length) @ np.bincount(right.indices, minlength=length)
        if pairs > height * width * length / DENSE_PAIRS + entries / DENSE_ENTRIES:
            dense = left.toarray()
            return dense @ (dense if right is left else right.toarray()).T
    return (left @ right.T).toarray() if height > width else np.ascontiguousarray((right @ left.T).toarray().T)


def probes(length: int) -> np.ndarray:
    """Return two fixed random columns. Rows that have the same products with both are the same row."""
    return np.random.default_rng(length).uniform(-1.0, 1.0, (length, 2))


def first_copies(prints: np.ndarray) -> np.ndarray:
    """Return the position of the first row of each group that has the same fingerprints, in increasing order."""
    order = np.argsort(prints[:, 0])
    ordered = prints[order]
    sizes = np.abs(ordered).sum(axis=1)
    differs = np.abs(np.diff(ordered, axis=0)).sum(axis=1) > COPY_TOLERANCE * sizes[1:]
    return np.sort(np.minimum.reduceat(order, np.flatnonzero(np.append(True, differs))))
