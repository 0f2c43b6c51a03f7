"""Factoring a sparse matrix that holds a dense block, as a model with a data matrix and auxiliary variables gives.

Order it as [S B; B' C], where S falls into small pieces. A sparse code eliminates those one at a time, at the speed of
scalar loops. Here their effect on C is one matrix product.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas
from scipy.sparse.csgraph import connected_components

from ..backends import get_backend
from ..backends.blas_threads import blas_threads
from ..operators.sparse import entry_rows
from . import cost

# A node joins C if it has more than this many neighbours of lower degree.
CORE_NEIGHBOURS = 32
# S⁻¹ is found by a solve for each row of B in one piece, so pieces must be small.
MAX_PIECE = 64
# Filling B, and multiplying it by S⁻¹, pass over it about this many times.
BLOCK_PASSES = 4


def _in_core(pattern: sp.csr_array, rows: np.ndarray) -> np.ndarray:
    """Mark the smaller side of each dense block, which is the side of higher degree."""
    order, columns = pattern.shape[0], pattern.indices
    degrees = np.diff(pattern.indptr) + np.bincount(columns, minlength=order)
    return np.bincount(np.where(degrees[rows] > degrees[columns], rows, columns), minlength=order) > CORE_NEIGHBOURS


class ArrowheadFactorisation:
    """`inner` makes a factorisation for the pattern of S."""

    @classmethod
    def find(cls, pattern: sp.csr_array, inner: Callable[[sp.csr_array], Any]) -> ArrowheadFactorisation | None:
        """Return this factorisation if the upper triangle `pattern` has the structure, and dense algebra pays."""
        rows, columns = entry_rows(pattern), pattern.indices
        in_core = _in_core(pattern, rows)
        row_in_core, column_in_core = in_core[rows], in_core[columns]
        crossing = np.flatnonzero(row_in_core != column_in_core)
        links = np.bincount(np.where(row_in_core, columns, rows)[crossing]).astype(np.float64)
        core, linked = int(in_core.sum()), int(np.count_nonzero(links))
        entries, flops = linked * core + core**2, 2 * linked * core**2 + 2 * core**3 / 3
        seconds = cost.BLAS_FLOP_SECONDS * flops + cost.ENTRY_SECONDS * BLOCK_PASSES * entries
        sparse_seconds = cost.SCALAR_FLOP_SECONDS * float(links @ links) + cost.BLAS_FLOP_SECONDS * core**3 / 3
        if not (cost.CALL_SECONDS < seconds < sparse_seconds and cost.fits_in_memory(3 * entries)):
            return None
        outer = np.flatnonzero(~in_core)
        sparse = pattern[outer][:, outer]
        pieces = connected_components(sparse, directed=False)[1]
        if np.bincount(pieces).max() > MAX_PIECE:
            return None
        return cls(pattern, in_core, pieces, inner(sparse), cost.FactorCost(entries, seconds))

    def __init__(
        self, pattern: sp.csr_array, in_core: np.ndarray, pieces: np.ndarray, inner: Any, size: cost.FactorCost
    ) -> None:
        self.size: cost.FactorCost | None = size
        self._inner = inner
        self._core, self._outer = np.flatnonzero(in_core), np.flatnonzero(~in_core)
        place = np.where(in_core, np.cumsum(in_core), np.cumsum(~in_core)) - 1
        rows, columns, width = entry_rows(pattern), pattern.indices, len(self._core)
        ends_in_core = in_core[rows].view(np.int8) + in_core[columns]
        self._of_sparse, self._of_block, self._of_corner = (np.flatnonzero(ends_in_core == ends) for ends in range(3))
        self._corner_places = place[rows[self._of_corner]], place[columns[self._of_corner]]
        rows, columns = rows[self._of_block], columns[self._of_block]
        starts_in_core = in_core[rows]
        outer_ends, core_ends = (place[np.where(starts_in_core, *pair)] for pair in ((columns, rows), (rows, columns)))
        # B has a row for each linked node of S, piece by piece.
        linked = np.flatnonzero(np.bincount(outer_ends))
        self._linked = linked = linked[np.argsort(pieces[linked], kind="stable")]
        block_rows = np.empty(len(self._outer), np.int64)
        block_rows[linked] = np.arange(len(linked))
        self._block_places = block_rows[outer_ends] * width + core_ends
        self._block = np.zeros((len(linked), width))
        self._plan_inverse(pieces[linked])

    def _plan_inverse(self, pieces: np.ndarray) -> None:
        """Lay out S⁻¹ on the linked nodes. One solve finds a column of it for every piece at once."""
        first, end = np.searchsorted(pieces, pieces), np.searchsorted(pieces, pieces, side="right")
        self._turns = np.arange(len(pieces)) - first
        offsets = np.append(0, np.cumsum(end - first))
        rows = np.repeat(np.arange(len(pieces)), end - first)
        turns = np.arange(len(rows)) - offsets[rows]
        self._inverse = sp.csr_array((np.zeros(len(rows)), first[rows] + turns, offsets), shape=(len(pieces),) * 2)
        self._inverse_places = turns, self._linked[rows]

    def factor(self, values: np.ndarray) -> None:
        self._inner.factor(values[self._of_sparse])
        probes = np.zeros((self._turns.max() + 1, len(self._outer)))
        probes[self._turns, self._linked] = 1.0
        self._inverse.data = np.array([self._inner.solve(probe) for probe in probes])[self._inverse_places]
        self._block.reshape(-1)[self._block_places] = values[self._of_block]
        corner = np.zeros((len(self._core),) * 2, order="F")
        corner[self._corner_places] = corner.T[self._corner_places] = values[self._of_corner]
        # SciPy's BLAS also does the LU, so that only one pool of threads wakes.
        with blas_threads(2 * self._block.size * len(corner) + len(corner) ** 3):
            weighted = self._inverse @ self._block
            schur = blas.dgemm(-1.0, self._block.T, weighted.T, 1.0, corner, trans_b=True, overwrite_c=True)
            self._solve_corner = get_backend("numpy").lu(schur.T)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solution, outer = np.empty(len(rhs)), rhs[self._outer]
        core = self._solve_corner(rhs[self._core] - self._inner.solve(outer)[self._linked] @ self._block)
        outer[self._linked] -= self._block @ core
        solution[self._core], solution[self._outer] = core, self._inner.solve(outer)
        return solution
