"""A quick estimate of what the sparse factor of the Newton matrix will cost, made before that matrix is built.

The matrix is P + εI + A'VA, with A of shape (m, n) and a block of V for each linear row and each cone. Short rows and
small cones are multiplied out. Each long row adds one border row and column instead, and each large cone adds two, as
in (6.3) of Liang, Sun and Toh. A `RowPartition` says which is which, by the masks `is_long`, `in_small_cone` and
`in_large_cone` of the rows. The `cones.n_linear` linear rows come first, of `cones.size` = m in all. `cones.starts` has
the first row of each cone, followed by m.

A clique is a set of variables that one row or cone of A, or one entry of P, couples. Cliques are stored as the rows of
a boolean CSR array of shape (n_cliques, n), so A'A is never formed. `estimate_fill` prices a few simple elimination
orders and takes the best. A column of the factor with k entries counts as k² flops. The sparse solvers and the trust
region call it, on the host. `separator_width` gives a rough lower bound for much less, on the back end.
"""

from __future__ import annotations

import math
from itertools import cycle, pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from ..backends import ConeKernels, HostArray
from ..operators import SparseOperator
from .row_partition import RowPartition

# The rule of minimum-degree codes: a node with more than DENSE_DEGREE·√n neighbours is dense, and is eliminated last.
DENSE_DEGREE = 10.0
# Nested dissection of a grid of side w takes about 10·w³ flops, and leaves about 30·w² entries.
DISSECTION_FLOPS = 10.0
DISSECTION_ENTRIES = 30.0
# In a graph with small separators, such as a grid, a search's front soon grows by less than this factor in a round.
FRONT_GROWTH = 2.0


def separator_width(A: SparseOperator) -> int:
    """Return roughly the order of a dense block that any factor must hold, at the cost of a few products with A.

    A breadth-first search starts at the variable with the most entries, and goes from variables to rows and back for as
    long as its front grows quickly. Each front separates the graph, and a separator becomes a dense block of the
    factor. Of two successive fronts, one of rows and one of variables, only the smaller counts. From the middle of a
    graph a front goes two ways, so the result is half the widest.
    """
    xp = A.backend.xp
    n = A.shape[1]
    dense_limit = DENSE_DEGREE * math.sqrt(n)
    # Rows and columns with one entry connect nothing, and dense ones are eliminated last, so neither kind is visited.
    row_nnz = A.row_nnz()
    column_nnz = A.column_nnz()
    unvisited_rows = (row_nnz > 1) & (row_nnz <= dense_limit)
    unvisited_columns = (column_nnz > 1) & (column_nnz <= dense_limit)

    # The start is not marked as visited, so it is counted again in the next front of variables, which is harmless in so
    # rough an estimate.
    front = xp.arange(n) == xp.argmax(column_nnz * unvisited_columns)
    widths = [0, 1]  # no rows, then the one variable
    for product, unvisited in cycle([(A.times, unvisited_rows), (A.transposed_times, unvisited_columns)]):
        # The product with the front's indicator is nonzero at its neighbours, unless entries happen to cancel.
        front = (product(1.0 * front) != 0) & unvisited
        unvisited ^= front  # in place, so the mask is up to date when `cycle` returns to it
        widths.append(int(xp.count_nonzero(front)))
        # The last front of the same kind lies two places back.
        if widths[-1] <= FRONT_GROWTH * widths[-3]:
            break
    return max(min(pair) for pair in pairwise(widths)) // 2


def _cliques(A: sp.csr_array, cones: ConeKernels, partition: RowPartition) -> tuple[sp.csr_array, HostArray]:
    """Return the cliques of A'VA, and for each the number of border columns that it adds: 0, 1 or 2.

    Each row outside the small cones is a clique, with one border column if it is long. Each cone is a clique too, the
    union of its rows, with two border columns if it is large. A row with one entry couples nothing, so it is left out
    where the rows have to be copied anyway.
    """
    pattern = sp.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), shape=A.shape)
    if cones.n_linear == cones.size:  # without cones the rows are the cliques, and need no copy
        return pattern, partition.is_long.astype(int)
    # A cone's rows are adjacent, so keeping only the row pointers at `cones.starts` merges them.
    first_entry = A.indptr[cones.n_linear]
    cone_cliques = sp.csr_array(
        (pattern.data[first_entry:], A.indices[first_entry:], A.indptr[cones.starts] - first_entry),
        shape=(len(cones.sizes), A.shape[1]),
    )
    single_rows = np.flatnonzero(~partition.in_small_cone & (np.diff(A.indptr) > 1))
    cliques = sp.vstack([pattern[single_rows], cone_cliques], format="csr")
    cliques.sum_duplicates()  # a variable may occur in several rows of a cone
    is_large_cone = partition.in_large_cone[cones.starts[:-1]]
    return cliques, np.concatenate((partition.is_long[single_rows], 2 * is_large_cone))


def _off_diagonal_cliques(P: sp.csr_array) -> sp.csr_array:
    """Return a clique {i, j} for each stored entry of P above the diagonal."""
    upper = sp.triu(P, 1, format="coo")
    indices = np.column_stack((upper.row, upper.col)).reshape(-1)
    indptr = np.arange(0, len(indices) + 1, 2)
    return sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=(upper.nnz, P.shape[1]))


def _bipartite_graph(cliques: sp.csr_array, transposed: sp.csr_array) -> sp.csr_array:
    """Return the adjacency matrix [0, C'; C, 0] for C = `cliques`. Its nodes are the variables, then the cliques."""
    indices = np.concatenate((transposed.indices + cliques.shape[1], cliques.indices))
    indptr = np.concatenate((transposed.indptr, cliques.indptr[1:] + cliques.nnz))
    n_nodes = len(indptr) - 1
    return sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=(n_nodes, n_nodes))


def _row_minima(pattern: sp.csr_array, values: HostArray, default: int) -> HostArray:
    """Return for each row the least values[j] over its stored columns j, or `default` if it has none."""
    minima = np.full(pattern.shape[0], default)
    nonempty = np.flatnonzero(np.diff(pattern.indptr))
    minima[nonempty] = np.minimum.reduceat(values[pattern.indices], pattern.indptr[nonempty])
    return minima


def _bandwidths(cliques: sp.csr_array) -> HostArray:
    """Return each variable's distance from its earliest neighbour in a reverse Cuthill-McKee order, of shape (n,).

    That is the length of its row in a banded factor, and the largest distance also bounds the size of a separator.
    """
    n = cliques.shape[1]
    transposed = cliques.T.tocsr()
    ordered_nodes = reverse_cuthill_mckee(_bipartite_graph(cliques, transposed), symmetric_mode=True)
    position = np.empty(n, np.int64)
    position[ordered_nodes[ordered_nodes < n]] = np.arange(n)
    earliest_in_clique = _row_minima(cliques, position, default=n)
    earliest_neighbour = _row_minima(transposed, earliest_in_clique, default=n)
    # A variable in no clique has the default n as its earliest neighbour, and gets the distance 0.
    return np.maximum(position - earliest_neighbour, 0).astype(np.float64)


def _band_or_dissection_cost(cliques: sp.csr_array) -> tuple[float, float]:
    """Return the entries and flops of a factor in a band or nested dissection order, with the dense nodes last.

    The dense nodes are the cliques and variables beyond the `DENSE_DEGREE` limit. With the bandwidths wᵢ of the rest, a
    band has Σwᵢ entries and takes Σwᵢ² flops. Dissection is priced as for a grid of side w = max wᵢ, plus one entry
    and w flops for each entry of the cliques, since a graph may be far longer than it is wide. Each of the d dense
    nodes adds a full row, which takes one triangular solve, and their Schur complement takes d²n + d³/3 flops.
    """
    n = cliques.shape[1]
    dense_limit = DENSE_DEGREE * math.sqrt(n)
    clique_sizes = np.diff(cliques.indptr)
    is_sparse_clique = clique_sizes <= dense_limit
    cliques = cliques[np.flatnonzero(is_sparse_clique & (clique_sizes > 1))]
    is_sparse_variable = np.bincount(cliques.indices, minlength=n) <= dense_limit
    n_dense = float((~is_sparse_clique).sum() + (~is_sparse_variable).sum())

    if cliques.nnz and is_sparse_variable.any():
        widths = _bandwidths(cliques[:, np.flatnonzero(is_sparse_variable)])
    else:
        widths = np.zeros(1)  # nothing sparse is coupled; the one entry gives `max` a value
    widest = float(widths.max())
    entries = min(float(widths.sum()), DISSECTION_ENTRIES * widest**2 + cliques.nnz)
    flops = min(float(widths @ widths), DISSECTION_FLOPS * widest**3 + widest * cliques.nnz)
    # The 1 counts the diagonal.
    return entries + (n_dense + 1) * n, flops + n_dense * (2 * entries + n_dense * n + n_dense**2 / 3)


def _variables_first_cost(cliques: sp.csr_array, border_columns: HostArray) -> tuple[float, float]:
    """Return the entries and flops of a factor that eliminates the variables first, and then the border.

    `border_columns` has the number of border columns of each clique. The cliques that have none join the variables into
    connected components, and each is taken to be a dense block. A component of s variables that touches l border
    columns gives s columns of at most s + l entries. The border is one more dense block.
    """
    n = cliques.shape[1]
    n_border = float(border_columns.sum())
    multiplied_out = cliques[np.flatnonzero((border_columns == 0) & (np.diff(cliques.indptr) > 1))]
    _, components = connected_components(_bipartite_graph(multiplied_out, multiplied_out.T.tocsr()), directed=False)
    component_of_variable = components[:n]  # the other nodes are the cliques
    sizes = np.bincount(component_of_variable)
    border_columns_of_variable = border_columns @ cliques
    # This l counts a border column once for each variable that touches it, so it is capped at their total.
    touched = np.minimum(np.bincount(component_of_variable, weights=border_columns_of_variable), n_border)
    entries = float(sizes @ (sizes + touched)) + n_border**2 / 2
    flops = float(sizes @ (sizes + touched) ** 2) + n_border**3 / 3
    return entries, flops


def estimate_fill(A: sp.csr_array, P: sp.csr_array | None, cones: ConeKernels) -> tuple[float, float]:
    """Return the entries of the factor and the flops to compute it. Both err on the high side.

    Each is the least over three elimination orders: a full factor, a band or dissection, and the variables before the
    border. `cones` must be those of the NumPy back end, so that their arrays are on the host.

    No factor is computed in these orders. The figures only decide whether to factor and by which method, and an
    analysis of the real matrix can sharpen them later.
    """
    n = A.shape[1]
    cliques, border_columns = _cliques(A, cones, RowPartition(A, P, cones))
    # The full factor: multiply out every clique, at the square of its size, and factor a dense matrix of order n.
    # That matrix has room for P already, so P's cliques are added only for the other two orders.
    clique_sizes = np.diff(cliques.indptr).astype(np.float64)
    costs = [(n**2 / 2 + cliques.nnz, n**3 / 3 + float(clique_sizes @ clique_sizes))]
    if P is not None:
        P_cliques = _off_diagonal_cliques(P)
        cliques = sp.vstack([cliques, P_cliques], format="csr")
        border_columns = np.pad(border_columns, (0, P_cliques.shape[0]))  # P adds no border column
    costs.append(_band_or_dissection_cost(cliques))
    if border_columns.any():
        costs.append(_variables_first_cost(cliques, border_columns))
    return min(entries for entries, _ in costs), min(flops for _, flops in costs)
