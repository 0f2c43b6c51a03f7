"""A quick estimate of what a sparse factorisation will cost, made before its matrix is built."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..backends import ConeKernels
from .assembly import Partition

# The rule of minimum-degree codes: a node with more than 10·√n neighbours is dense, and is eliminated last.
DENSE_DEGREE = 10.0
# Nested dissection of a grid of side w takes about 10·w³ operations and leaves about 30·w² entries.
DISSECTION_FLOPS, DISSECTION_ENTRIES = 10.0, 30.0


def _cliques(A: sp.csr_array, cones: ConeKernels) -> sp.csr_array:
    """Return a pattern with a row for each set of variables that the Newton matrix couples."""
    pattern = sp.csr_array((np.ones(A.nnz, bool), A.indices, A.indptr), shape=A.shape)
    if cones.linear == cones.size:
        return pattern
    first, shape = A.indptr[cones.linear], (len(cones.sizes), A.shape[1])
    merged = sp.csr_array((pattern.data[first:], A.indices[first:], A.indptr[cones.starts] - first), shape=shape)
    alone = ~Partition(A, cones).in_small_cone & (np.diff(A.indptr) > 1)
    cliques = sp.vstack([pattern[np.flatnonzero(alone)], merged], format="csr")
    cliques.sum_duplicates()
    return cliques


def _least_neighbour(pattern: sp.csr_array, values: np.ndarray, default: int) -> np.ndarray:
    least = np.full(pattern.shape[0], default)
    filled = np.flatnonzero(np.diff(pattern.indptr))
    least[filled] = np.minimum.reduceat(values[pattern.indices], pattern.indptr[filled])
    return least


def _bandwidths(cliques: sp.csr_array) -> np.ndarray:
    """Return how far back each variable reaches in a Cuthill-McKee order, which also bounds the separators."""
    order = cliques.shape[1]
    transposed = cliques.T.tocsr()
    indices = np.concatenate((transposed.indices + order, cliques.indices))
    indptr = np.concatenate((transposed.indptr, cliques.indptr[1:] + cliques.nnz))
    graph = sp.csr_array((np.ones(len(indices), bool), indices, indptr), shape=(len(indptr) - 1,) * 2)
    visited = reverse_cuthill_mckee(graph, symmetric_mode=True)
    position = np.empty(order, np.int64)
    position[visited[visited < order]] = np.arange(order)
    reach = _least_neighbour(transposed, _least_neighbour(cliques, position, order), order)
    return np.maximum(position - reach, 0).astype(np.float64)


def estimate_fill(A: sp.csr_array, P: sp.csr_array | None, cones: ConeKernels) -> tuple[float, float]:
    """Return the entries of the factor and the operations to compute it. Both err on the high side."""
    order = A.shape[1]
    cliques = _cliques(A, cones)
    lengths = np.diff(cliques.indptr).astype(np.float64)
    dense_bound = order**2 / 2 + cliques.nnz, order**3 / 3 + float(lengths @ lengths)
    if P is not None:
        upper = sp.triu(P, 1, format="coo")
        ends = np.column_stack((upper.row, upper.col)).reshape(-1)
        edges = sp.csr_array((np.ones(len(ends), bool), ends, np.arange(0, len(ends) + 1, 2)), shape=(upper.nnz, order))
        cliques = sp.vstack([cliques, edges], format="csr")
    limit = DENSE_DEGREE * math.sqrt(order)
    is_short = np.diff(cliques.indptr) <= limit
    cliques = cliques[np.flatnonzero(is_short & (np.diff(cliques.indptr) > 1))]
    is_sparse = np.bincount(cliques.indices, minlength=order) <= limit
    border = float((~is_short).sum() + (~is_sparse).sum())
    widths = _bandwidths(cliques[:, np.flatnonzero(is_sparse)]) if cliques.nnz and is_sparse.any() else np.zeros(1)
    widest = float(widths.max())
    entries = min(float(widths.sum()), DISSECTION_ENTRIES * widest**2 + cliques.nnz)
    flops = min(float(widths @ widths), DISSECTION_FLOPS * widest**3 + widest * cliques.nnz)
    flops += border * (2 * entries + border * order + border**2 / 3)
    return min(entries + (border + 1) * order, dense_bound[0]), min(flops, dense_bound[1])
