"""A host factorisation of a sparse symmetric matrix with a dense block, such as a model with a data matrix gives.

The matrix is quasi-definite, and is permuted to the arrowhead form

    [S   B]   S: sparse, of order n_outer. Its graph falls into small connected components.
    [B'  C]   C: the corner, of order n_corner, treated as dense.

A node is a row and column of the matrix. It is an outer node if it belongs to S, and a corner node if it belongs to C.
An outer node is linked if its row of B is not zero, and only those rows of B are stored.

A general sparse code would eliminate the outer nodes one at a time, at the speed of scalar loops. Here the Schur
complement C − B'S⁻¹B is formed by one BLAS product and factored by dense LU. `factorisation.analyse` tries this before
any other method. All arrays are on the host.

`pattern` is the matrix's upper triangle, and `entry_rows(pattern)` the row of each stored entry. The constants of
`cost` are the predicted seconds for a flop in BLAS, a flop in scalar loops, an entry that is read, and a few calls.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas
from scipy.sparse.csgraph import connected_components

from ..backends import HostArray, get_backend
from ..backends.blas_threads import blas_threads
from ..operators.sparse import entry_rows
from . import cost

# A node joins the corner if it has more than this many neighbours of lower degree.
CORNER_NEIGHBOURS = 32
# S⁻¹ takes one solve for each linked node of a component, so no component may have more nodes than this.
MAX_COMPONENT_SIZE = 64
# Filling B and multiplying it by S⁻¹ pass over it about this many times.
BLOCK_PASSES = 4


class SparseFactors(Protocol):
    """What is needed of the factorisation of S. `values` are the entries of its upper triangle, in CSR order."""

    def factor(self, values: HostArray) -> None: ...

    def solve(self, rhs: HostArray) -> HostArray: ...


def _find_corner(pattern: sp.csr_array, rows: HostArray) -> HostArray:
    """Return a mask of the corner nodes, given an upper triangle and the row of each of its stored entries.

    Each entry is counted for whichever of its two nodes has the higher degree. In a dense p × q block with p < q, those
    are the p nodes of the shorter side, which make the smaller corner. A node whose count exceeds `CORNER_NEIGHBOURS`
    is a corner node.
    """
    order = pattern.shape[0]
    columns = pattern.indices
    # A node's entries are those in its row and its column of the triangle. A tie goes to the column's node.
    degrees = np.diff(pattern.indptr) + np.bincount(columns, minlength=order)
    node_of_higher_degree = np.where(degrees[rows] > degrees[columns], rows, columns)
    return np.bincount(node_of_higher_degree, minlength=order) > CORNER_NEIGHBOURS


def _cost_if_worthwhile(pattern: sp.csr_array, rows: HostArray, in_corner: HostArray) -> cost.FactorCost | None:
    """Return the cost of the arrowhead factorisation, or None if it would not fit or not beat a general sparse code.

    With l linked nodes and a corner of order c, it stores l·c + c² entries, and takes 2·l·c² flops for the Schur
    complement and 2c³/3 for its LU. A sparse code takes k² scalar flops for an outer node with k entries in B, and c³/3
    for the corner. `rows` holds the row of each stored entry of `pattern`, and `in_corner` marks the corner nodes.
    """
    columns = pattern.indices
    row_in_corner = in_corner[rows]
    in_B = np.flatnonzero(row_in_corner != in_corner[columns])
    outer_nodes = np.where(row_in_corner, columns, rows)[in_B]
    B_row_nnz = np.bincount(outer_nodes).astype(np.float64)
    n_corner = int(in_corner.sum())
    n_linked = int(np.count_nonzero(B_row_nnz))

    entries = n_linked * n_corner + n_corner**2
    flops = 2 * n_linked * n_corner**2 + 2 * n_corner**3 / 3
    seconds = cost.BLAS_FLOP_SECONDS * flops + cost.ENTRY_SECONDS * BLOCK_PASSES * entries
    sparse_seconds = cost.SCALAR_FLOP_SECONDS * float(B_row_nnz @ B_row_nnz) + cost.BLAS_FLOP_SECONDS * n_corner**3 / 3
    # Below CALL_SECONDS the interpreter's overhead would outweigh the gain. The factor 3 leaves room for temporaries.
    if cost.CALL_SECONDS < seconds < sparse_seconds and cost.fits_in_memory(3 * entries):
        return cost.FactorCost(entries, seconds)
    return None


class ArrowheadFactorisation:
    """Factors matrices that share one arrowhead pattern. Create it with `find`.

    Attributes
    ----------
    size
        The entries of the dense parts, and the predicted time of one `factor`.
    """

    @classmethod
    def find(
        cls, pattern: sp.csr_array, make_factors: Callable[[sp.csr_array], SparseFactors]
    ) -> ArrowheadFactorisation | None:
        """Return the factorisation for this upper triangle, or None if it lacks the structure or would gain nothing.

        `make_factors` takes the pattern of the upper triangle of S, and returns a sparse factorisation for it.
        """
        rows = entry_rows(pattern)
        in_corner = _find_corner(pattern, rows)
        size = _cost_if_worthwhile(pattern, rows, in_corner)
        if size is None:
            return None
        # Without a linked node a sparse code would have been cheaper, so from here on S, B and C are not empty.
        outer = np.flatnonzero(~in_corner)
        S_pattern = pattern[outer][:, outer]
        _, components = connected_components(S_pattern, directed=False)
        if np.bincount(components).max() > MAX_COMPONENT_SIZE:
            return None
        return cls(pattern, in_corner, components, make_factors(S_pattern), size)

    def __init__(
        self,
        pattern: sp.csr_array,
        in_corner: HostArray,
        components: HostArray,
        S_factors: SparseFactors,
        size: cost.FactorCost,
    ) -> None:
        """Work out where each stored entry of `pattern` goes in S, B or C.

        `in_corner` marks the corner nodes, and `components` has the connected component of each outer node.
        `S_factors` is the factorisation for the pattern of S, and `size` becomes the attribute.
        """
        self.size: cost.FactorCost | None = size
        self._S_factors = S_factors
        self._corner = np.flatnonzero(in_corner)
        self._outer = np.flatnonzero(~in_corner)
        n_corner = len(self._corner)
        # The index of each node within its own block, S or C.
        local_index = np.where(in_corner, np.cumsum(in_corner), np.cumsum(~in_corner)) - 1

        # An entry belongs to S, B or C if 0, 1 or 2 of its nodes are corner nodes.
        rows = entry_rows(pattern)
        columns = pattern.indices
        # The view makes this a sum of integers, where that of two booleans would be their "or".
        corner_node_count = in_corner[rows].view(np.int8) + in_corner[columns]
        self._S_entries = np.flatnonzero(corner_node_count == 0)
        self._B_entries = np.flatnonzero(corner_node_count == 1)
        self._C_entries = np.flatnonzero(corner_node_count == 2)
        self._C_positions = local_index[rows[self._C_entries]], local_index[columns[self._C_entries]]

        # From here on only the entries of B matter. Each joins an outer node to a corner node.
        rows = rows[self._B_entries]
        columns = columns[self._B_entries]
        row_in_corner = in_corner[rows]
        outer_nodes = local_index[np.where(row_in_corner, columns, rows)]
        corner_nodes = local_index[np.where(row_in_corner, rows, columns)]

        # The stored rows of B are sorted by component, which makes S⁻¹ on the linked nodes block diagonal.
        linked = np.flatnonzero(np.bincount(outer_nodes))
        self._linked = linked[np.argsort(components[linked], kind="stable")]
        B_row_of_node = np.empty(len(self._outer), np.int64)
        B_row_of_node[self._linked] = np.arange(len(linked))
        self._B_flat_positions = B_row_of_node[outer_nodes] * n_corner + corner_nodes
        self._B = np.zeros((len(linked), n_corner))
        self._plan_inverse(components[self._linked])

    def _plan_inverse(self, components: HostArray) -> None:
        """Lay out the block-diagonal matrix S⁻¹ on the linked nodes, given their components in sorted order.

        Components do not interact, so one solve finds a column of S⁻¹ in all of them. Right-hand side number k has a 1
        at the k-th linked node of every component. Entry (i, j) of S⁻¹, where j is the k-th linked node of i's
        component, is then solution k at node i. `_inverse_sources` holds that (k, node) for each stored entry.
        """
        n_linked = len(components)
        # For each linked node, the range of the linked nodes in its component.
        start = np.searchsorted(components, components)
        end = np.searchsorted(components, components, side="right")
        self._rank_in_component = np.arange(n_linked) - start

        indptr = np.append(0, np.cumsum(end - start))
        rows = np.repeat(np.arange(n_linked), end - start)
        rank_of_column = np.arange(len(rows)) - indptr[rows]
        columns = start[rows] + rank_of_column
        self._S_inverse = sp.csr_array((np.zeros(len(rows)), columns, indptr), shape=(n_linked, n_linked))
        self._inverse_sources = rank_of_column, self._linked[rows]

    def _update_inverse(self) -> None:
        """Compute S⁻¹ on the linked nodes from the current factors of S, as `_plan_inverse` describes."""
        unit_vectors = np.zeros((self._rank_in_component.max() + 1, len(self._outer)))
        unit_vectors[self._rank_in_component, self._linked] = 1.0
        solutions = np.array([self._S_factors.solve(rhs) for rhs in unit_vectors])
        self._S_inverse.data = solutions[self._inverse_sources]

    def factor(self, values: HostArray) -> None:
        """Factor S and the Schur complement C − B'S⁻¹B. `values` are the stored entries of the pattern, in order."""
        # The outer nodes keep their order, so these entries are in the order of the pattern of S.
        self._S_factors.factor(values[self._S_entries])
        self._update_inverse()
        B = self._B
        B.reshape(-1)[self._B_flat_positions] = values[self._B_entries]
        n_corner = len(self._corner)
        C = np.zeros((n_corner, n_corner), order="F")
        C_values = values[self._C_entries]
        C[self._C_positions] = C_values
        C.T[self._C_positions] = C_values
        # NumPy and SciPy each bring a BLAS. The LU uses SciPy's, so the product does too, and only one pool of threads
        # wakes. The transposes hand it Fortran-ordered views, which it need not copy. `blas_threads` allows
        # several threads only if that many flops gain from them.
        with blas_threads(2 * B.size * n_corner + n_corner**3):
            S_inverse_B = self._S_inverse @ B
            schur = blas.dgemm(-1.0, B.T, S_inverse_B.T, 1.0, C, trans_b=True, overwrite_c=True)
            # The complement is symmetric, so its transpose is the same matrix in C order. It may be indefinite, which
            # rules out Cholesky. `lu` returns rhs ↦ solution.
            self._solve_schur = get_backend("numpy").lu(schur.T)

    def solve(self, rhs: HostArray) -> HostArray:
        """Solve [S B; B' C]·(u, v) = (f, g) by v = (C − B'S⁻¹B)⁻¹(g − B'S⁻¹f) and u = S⁻¹(f − Bv).

        `rhs` and the result are in the matrix's own order of nodes.
        """
        f = rhs[self._outer]  # a copy, which becomes f − Bv below
        v = self._solve_schur(rhs[self._corner] - self._S_factors.solve(f)[self._linked] @ self._B)
        f[self._linked] -= self._B @ v
        solution = np.empty(len(rhs))
        solution[self._corner] = v
        solution[self._outer] = self._S_factors.solve(f)
        return solution
