"""The size of a minimum-degree factor, found without computing it. QDLDL can only tell by factoring."""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from . import minimum_degree
from .base import OutOfTime
from .fill import DENSE_DEGREE

# Each stage of the count eliminates this share of the remaining nodes. Smaller stages give a closer bound.
STAGE_SHARE = 0.3
# The ordering has been seen to take half of this for each entry of the factor.
ORDERING_SECONDS = 2e-7
# It takes about this long to start a process, so a shorter ordering gains nothing from one.
PROCESS_SECONDS = 0.3


def _elimination_order(graph: sp.csr_array, estimated_flops: float, seconds_left: float) -> np.ndarray:
    degrees = np.diff(graph.indptr)
    is_sparse = degrees <= DENSE_DEGREE * math.sqrt(len(degrees))
    nodes = np.flatnonzero(is_sparse)
    if len(nodes):
        graph, most_entries = graph[nodes][:, nodes], math.sqrt(len(degrees) * estimated_flops)
        is_safe = ORDERING_SECONDS * most_entries < max(seconds_left, PROCESS_SECONDS)
        order = minimum_degree.order(graph) if is_safe else minimum_degree.order_within(graph, seconds_left)
        if order is None:
            raise OutOfTime
        nodes = nodes[order]
    return np.concatenate((nodes, np.flatnonzero(~is_sparse)))


def count_fill(
    pattern: sp.csr_array, estimated_flops: float = 0.0, seconds_left: float = math.inf
) -> tuple[float, float]:
    """Return bounds on the entries of the factor of this upper triangle, and on the operations to compute it.

    A node's column reaches only the later nodes in its connected piece of the eliminated graph, and that piece's
    neighbours. Raises `OutOfTime` if the ordering does not end within `seconds_left`.
    """
    graph = (pattern + pattern.T).tocsr()
    order = _elimination_order(graph, estimated_flops, seconds_left)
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
