"""Small dense algebra on the vectors of a working set."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

# A pivot below this share of the largest is the rounding in the Gram matrix, not a direction.
RANK_CUTOFF = 1e-14
# Rows whose fingerprints agree to this share of their typical size are copies.
COPY_TOLERANCE = 1e-13


class Span:
    """An orthonormal basis for some vectors, known only through their Gram matrix, by pivoted Cholesky."""

    def __init__(self, gram: np.ndarray) -> None:
        factor, pivots, self.rank, _ = lapack.dpstrf(gram, tol=RANK_CUTOFF * gram.diagonal().max(), lower=True)
        self._order, self._factor = pivots - 1, factor
        self._triangle = np.asfortranarray(factor[: self.rank, : self.rank])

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


def extend_gram(gram: np.ndarray, products: np.ndarray) -> np.ndarray:
    """Return the Gram matrix with new vectors appended, given their products with the old ones and themselves."""
    return np.block([[gram, products[:, : len(gram)].T], [products]])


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
