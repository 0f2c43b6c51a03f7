"""A quick estimate of what a sparse factorisation will cost, made before its matrix is built."""

from __future__ import annotations

import math
from itertools import cycle, pairwise

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from ..backends import ConeKernels
from ..operators import SparseOperator
from .assembly import RowPartition

# The rule of minimum-degree codes: a node with more than 10·√n neighbours is dense, and is eliminated last.
DENSE_DEGREE = 10.0
# Nested dissection of a grid of side w takes about 10·w³ operations and leaves about 30·w² entries.
DISSECTION_FLOPS, DISSECTION_ENTRIES = 10.0, 30.0
# A search through a graph with small separators, such as a grid, soon gains less than this factor in a round.
FRONT_GROWTH = 2.0


def separator_width(A: SparseOperator) -> int:
    """Return roughly the order of a dense block that a factor must hold, by a search that takes only a few products.

    It goes breadth first from variables to rows and back, while its front still expands. Either kind of front
    separates the graph, so of two in a row only the smaller counts. From the middle of a graph a front goes two ways,
    so half of that is returned.
    """
    xp, lengths = A.backend.xp, (A.row_nnz(), A.column_nnz())
    unseen = [(length > 1) & (length <= DENSE_DEGREE * math.sqrt(A.shape[1])) for length in lengths]
    front, widths = xp.arange(A.shape[1]) == xp.argmax(lengths[1] * unseen[1]), [0, 1]
    for product, is_unseen in cycle(zip((A.times, A.transposed_times), unseen, strict=True)):
        front = (product(1.0 * front) != 0) & is_unseen
        is_unseen ^= front
        widths.append(int(xp.count_nonzero(front)))
        if widths[-1] <= FRONT_GROWTH * widths[-3]:
            break
    return max(map(min, pairwise(widths))) // 2


def _cliques(A: sp.csr_array, cones: ConeKernels, partition: RowPartition) -> tuple[sp.csr_array, np.ndarray]:
    """Return a pattern with a row for each set of variables that V couples, and the columns that each one adds."""
    pattern = sp.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), shape=A.shape)
    if cones.n_linear == cones.size:
        return pattern, 1 * partition.is_long
    first, shape = A.indptr[cones.n_linear], (len(cones.sizes), A.shape[1])
    merged = sp.csr_array((pattern.data[first:], A.indices[first:], A.indptr[cones.starts] - first), shape=shape)
    alone = np.flatnonzero(~partition.in_small_cone & (np.diff(A.indptr) > 1))
    cliques = sp.vstack([pattern[alone], merged], format="csr")
    cliques.sum_duplicates()
    return cliques, np.concatenate((partition.is_long[alone], 2 * partition.in_large_cone[cones.starts[:-1]]))


def _bipartite(cliques: sp.csr_array, transposed: sp.csr_array) -> sp.csr_array:
    """Return the graph of the variables, and after them the cliques."""
    indices = np.concatenate((transposed.indices + cliques.shape[1], cliques.indices))
    indptr = np.concatenate((transposed.indptr, cliques.indptr[1:] + cliques.nnz))
    return sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=(len(indptr) - 1,) * 2)


def _least_neighbour(pattern: sp.csr_array, values: np.ndarray, default: int) -> np.ndarray:
    least = np.full(pattern.shape[0], default)
    filled = np.flatnonzero(np.diff(pattern.indptr))
    least[filled] = np.minimum.reduceat(values[pattern.indices], pattern.indptr[filled])
    return least


def _bandwidths(cliques: sp.csr_array) -> np.ndarray:
    """Return how far back each variable reaches in a Cuthill-McKee order, which also bounds the separators."""
    order = cliques.shape[1]
    transposed = cliques.T.tocsr()
    visited = reverse_cuthill_mckee(_bipartite(cliques, transposed), symmetric_mode=True)
    position = np.empty(order, np.int64)
    position[visited[visited < order]] = np.arange(order)
    reach = _least_neighbour(transposed, _least_neighbour(cliques, position, order), order)
    return np.maximum(position - reach, 0).astype(np.float64)


def _by_separators(cliques: sp.csr_array) -> tuple[float, float]:
    """Order as a band or by dissection, with the dense rows and columns last."""
    order = cliques.shape[1]
    limit = DENSE_DEGREE * math.sqrt(order)
    is_short = np.diff(cliques.indptr) <= limit
    cliques = cliques[np.flatnonzero(is_short & (np.diff(cliques.indptr) > 1))]
    is_sparse = np.bincount(cliques.indices, minlength=order) <= limit
    border = float((~is_short).sum() + (~is_sparse).sum())
    widths = _bandwidths(cliques[:, np.flatnonzero(is_sparse)]) if cliques.nnz and is_sparse.any() else np.zeros(1)
    widest = float(widths.max())
    entries = min(float(widths.sum()), DISSECTION_ENTRIES * widest**2 + cliques.nnz)
    flops = min(float(widths @ widths), DISSECTION_FLOPS * widest**3 + widest * cliques.nnz)
    return entries + (border + 1) * order, flops + border * (2 * entries + border * order + border**2 / 3)


def _unknowns_first(cliques: sp.csr_array, columns: np.ndarray) -> tuple[float, float]:
    """Eliminate each connected piece of the unknowns as a dense block, and then the added columns as another."""
    order, border = cliques.shape[1], float(columns.sum())
    inner = cliques[np.flatnonzero((columns == 0) & (np.diff(cliques.indptr) > 1))]
    pieces = connected_components(_bipartite(inner, inner.T.tocsr()), directed=False)[1][:order]
    sizes, links = np.bincount(pieces), np.minimum(np.bincount(pieces, weights=columns @ cliques), border)
    return float(sizes @ (sizes + links)) + border**2 / 2, float(sizes @ (sizes + links) ** 2) + border**3 / 3


def estimate_fill(A: sp.csr_array, P: sp.csr_array | None, cones: ConeKernels) -> tuple[float, float]:
    """Return the entries of the factor and the operations to compute it. Both err on the high side."""
    order = A.shape[1]
    cliques, columns = _cliques(A, cones, RowPartition(A, P, cones))
    lengths = np.diff(cliques.indptr).astype(np.float64)
    bounds = [(order**2 / 2 + cliques.nnz, order**3 / 3 + float(lengths @ lengths))]
    if P is not None:
        upper = sp.triu(P, 1, format="coo")
        ends = np.column_stack((upper.row, upper.col)).reshape(-1)
        edges = sp.csr_array((np.ones(len(ends), bool), ends, np.arange(0, len(ends) + 1, 2)), shape=(upper.nnz, order))
        cliques, columns = sp.vstack([cliques, edges], format="csr"), np.pad(columns, (0, upper.nnz))
    bounds.append(_by_separators(cliques))
    if columns.any():
        bounds.append(_unknowns_first(cliques, columns))
    return min(entries for entries, _ in bounds), min(flops for _, flops in bounds)
