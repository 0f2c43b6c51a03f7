"""Bounds on the size of a sparse LDL' factor in a minimum-degree order, found without computing the factor.

QDLDL can tell the size only by factoring, so `factorisation.analyse` calls `count_fill` where that might be expensive.
The nodes of the matrix's graph are its rows, and its edges are its entries. A column of the factor with k entries
counts as k² flops. All arrays are on the host.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..backends import HostArray
from . import minimum_degree
from .base import OutOfTime
from .fill import DENSE_DEGREE

# Each stage of the count eliminates this fraction of the remaining nodes. Smaller stages give a closer bound.
STAGE_FRACTION = 0.3
# The time of the ordering for each entry of the factor. It has been seen to take half of this.
ORDERING_SECONDS = 2e-7
# It takes about this long to start a process, so a shorter ordering gains nothing from one.
PROCESS_SECONDS = 0.3


def _elimination_order(graph: sp.csr_array, estimated_flops: float, seconds_left: float) -> HostArray:
    """Return the nodes in a minimum-degree order, with the dense ones, of degree above DENSE_DEGREE·√n, last.

    A dense node would slow the ordering down, and would come near its end anyway. The ordering's time is predicted from
    `estimated_flops`, a high estimate for the factorisation. One that might outlast `seconds_left` runs in a child
    process, which can be killed, and raises `OutOfTime` if it does.
    """
    degrees = np.diff(graph.indptr)
    n = len(degrees)
    is_sparse = degrees <= DENSE_DEGREE * math.sqrt(n)
    sparse_nodes = np.flatnonzero(is_sparse)
    if len(sparse_nodes):
        subgraph = graph[sparse_nodes][:, sparse_nodes]
        # For columns of kᵢ entries, Cauchy-Schwarz gives Σkᵢ ≤ √(n·Σkᵢ²).
        max_entries = math.sqrt(n * estimated_flops)
        order: HostArray | None
        if ORDERING_SECONDS * max_entries < max(seconds_left, PROCESS_SECONDS):
            order = minimum_degree.order(subgraph)
        else:
            order = minimum_degree.order_within(subgraph, seconds_left)
        if order is None:
            raise OutOfTime
        sparse_nodes = sparse_nodes[order]
    return np.concatenate((sparse_nodes, np.flatnonzero(~is_sparse)))


def _stage_cost(graph: sp.csr_array, start: int, end: int) -> tuple[float, float]:
    """Return bounds on the entries and flops of the factor's columns from `start` up to `end`, in the graph's order.

    Take the connected components of the first `end` nodes. A node's column can reach only later nodes of its component,
    and the component's neighbours among the nodes from `end` on. With s nodes in this stage and b such neighbours, a
    component thus has columns of at most b + s, ..., b + 1 entries. They sum to about s(b + s/2), and their squares to
    about ((b + s)³ − b³)/3.
    """
    # The graph is symmetric, so its strong components are its components, and finding them needs no transpose.
    n_components, components = connected_components(graph[:end, :end], connection="strong")
    later = graph[end:, :end]
    # Merging the columns of each component leaves one entry for each later node that is its neighbour.
    adjacency = sp.csr_array(
        (later.data, components[later.indices], later.indptr), shape=(later.shape[0], n_components)
    )
    adjacency.sum_duplicates()
    b = np.bincount(adjacency.indices, minlength=n_components)
    s = np.bincount(components[start:], minlength=n_components)  # `components` stops at `end`
    entries = float(s @ (b + s / 2))
    # The cubes are taken in floating point, where they cannot overflow.
    flops = float(((b + 1.0 * s) ** 3 - (1.0 * b) ** 3).sum()) / 3
    return entries, flops


def count_fill(
    pattern: sp.csr_array, estimated_flops: float = 0.0, seconds_left: float = math.inf
) -> tuple[float, float]:
    """Return bounds on the entries of the factor of the upper triangle `pattern`, and on the flops to compute it.

    The nodes are ordered, and then counted in stages that shrink geometrically. `estimated_flops` is an earlier, rough
    estimate, from which the time of the ordering is predicted. An ordering that is predicted to be long raises
    `OutOfTime` once it outlasts `seconds_left`. The counting is not timed.
    """
    graph = (pattern + pattern.T).tocsr()
    order = _elimination_order(graph, estimated_flops, seconds_left)
    graph = graph[order][:, order]
    entries = 0.0
    flops = 0.0
    start = 0
    while start < len(order):
        end = start + math.ceil(STAGE_FRACTION * (len(order) - start))
        stage_entries, stage_flops = _stage_cost(graph, start, end)
        entries += stage_entries
        flops += stage_flops
        start = end
    return entries, flops
