"""The size of a minimum-degree factor, found without computing it. QDLDL can only tell by factoring."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu

from .fill import DENSE_DEGREE

# Each stage of the count eliminates this share of the remaining nodes. Smaller stages give a closer bound.
STAGE_SHARE = 0.3


def _minimum_degree_order(graph: sp.csr_array) -> np.ndarray:
    """SciPy offers this ordering only with a factorisation, so it is given an incomplete one that drops everything."""
    degrees = np.diff(graph.indptr)
    is_sparse = degrees <= DENSE_DEGREE * math.sqrt(len(degrees))
    nodes = np.flatnonzero(is_sparse)
    if len(nodes):
        matrix = sp.csc_matrix(graph[nodes][:, nodes] + len(degrees) * sp.eye_array(len(nodes)), dtype=np.float64)
        factor = spilu(matrix, 1.0, 1.0, permc_spec="MMD_AT_PLUS_A", relax=1, options={"SymmetricMode": True})
        nodes = nodes[np.argsort(factor.perm_c)]
    return np.concatenate((nodes, np.flatnonzero(~is_sparse)))


def count_fill(pattern: sp.csr_array) -> tuple[float, float]:
    """Return bounds on the entries of the factor of this upper triangle, and on the operations to compute it.

    A node's column reaches only the later nodes in its connected piece of the eliminated graph, and that piece's
    neighbours.
    """
    graph = (pattern + pattern.T).tocsr()
    order = _minimum_degree_order(graph)
    graph = graph[order][:, order]
    entries, flops, start = 0.0, 0.0, 0
    while start < len(order):
        end = start + math.ceil(STAGE_SHARE * (len(order) - start))
        count, pieces = connected_components(graph[:end, :end], connection="strong")
        later = graph[end:, :end]
        reached = sp.csr_array((later.data, pieces[later.indices], later.indptr), shape=(later.shape[0], count))
        reached.sum_duplicates()
        neighbours, new = np.bincount(reached.indices, minlength=count), np.bincount(pieces[start:], minlength=count)
        entries += float(new @ (neighbours + new / 2))
        flops += float(((neighbours + 1.0 * new) ** 3 - (1.0 * neighbours) ** 3).sum()) / 3
        start = end
    return entries, flops
