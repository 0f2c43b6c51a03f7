"""Deciding where a batch runs, and how many of its problems are stepped together as one chunk.

Each problem has a constraint matrix of shape (m, n). A chunk holds dense copies of its problems, along the last axis of
every array, and takes interior steps on all of them at once. That saves the interpreter's time for each problem, and
nothing else, so problems that are large or need other methods go to `solve` one by one. `driver` and the batched
gradients call `plan_batch`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..backends import Backend, HostArray, select_backend
from ..backends.batch import batch_backend
from ..cones import layout_of
from ..settings import Settings
from .data import BatchData

# Above this many flops in a step, a problem's own arithmetic outweighs the interpreter, and `solve` can use its
# sparsity.
MAX_FLOPS = 2e7
# The vector operations of a step cost as much as this many of those flops for each row.
ROW_FLOPS = 1e4
# An interior step holds about this many vectors, and this many copies of each matrix.
VECTORS = 60
MATRIX_COPIES = 3
# A chunk has as many problems as fit in these bytes: on a CPU the last level of cache, and on a GPU enough to keep it
# busy.
HOST_BYTES = 2**25
DEVICE_BYTES = 2**30
# A chunk takes at most this fraction of a GPU's free memory, since its size is only an estimate.
DEVICE_MEMORY_FRACTION = 0.5
# A lone problem has no other to share the cost of a step with.
MIN_CHUNK_SIZE = 2


class BatchPlan(NamedTuple):
    """Where and how a batch runs.

    Attributes
    ----------
    backend
        The back end. If there are chunks, it is the version for batches, whose vectors have a column for each problem.
    chunk_size
        The most problems in a chunk, or 0 if all problems go to `solve`.
    note
        A sentence for the result's message if `auto` passed over a GPU, or else "".
    """

    backend: Backend
    chunk_size: int
    note: str


def plan_batch(data: BatchData, settings: Settings) -> BatchPlan:
    """Choose the back end from the work of the whole batch, and the chunk size from the memory of one problem.

    A step factors a matrix of order n plus the number of equalities. Forming it takes m·n² flops for A'VA, and m·n for
    each cone in order to apply V, the block-diagonal scaling of the cones. The equalities, of which there are
    `cones.zero`, keep their multipliers as unknowns. The cost for each cone arises because the sums over all cones
    are one product with a dense 0/1 matrix, which has a row for each cone.
    """
    m, n = data.shape
    order = n + data.cones.zero
    n_cones = len(layout_of(data.cones).sizes)  # of every kind but the linear rows
    flops = m * n * (n + n_cones) + order**3
    backend, note = select_backend(
        settings.backend, entries=data.count * m * n, device_input=data.on_device, flops=data.count * flops
    )

    # Chunks run only the interior phase, which only the method "auto" allows. It factors, and so needs the entries of
    # the matrices, which `is_explicit` says are given.
    may_factor = settings.method == "auto" and settings.linear_solver in ("auto", "direct") and data.is_explicit
    is_small = flops + ROW_FLOPS * m <= MAX_FLOPS
    is_empty = m == 0 or n == 0
    if not may_factor or not is_small or is_empty or data.count < MIN_CHUNK_SIZE:
        return BatchPlan(backend, chunk_size=0, note=note)

    # The matrices are A and the one that is factored. A double takes 8 bytes.
    doubles_per_problem = VECTORS * (m + n) + MATRIX_COPIES * (m * n + order**2) + m * n_cones
    chunk_bytes = min(DEVICE_BYTES, DEVICE_MEMORY_FRACTION * backend.free_bytes()) if backend.on_device else HOST_BYTES
    chunk_size = max(MIN_CHUNK_SIZE, int(chunk_bytes / (8 * doubles_per_problem)))
    return BatchPlan(batch_backend(backend), chunk_size, note)


def split_into_chunks(indices: HostArray, chunk_size: int) -> Iterator[HostArray]:
    """Split the indices of problems into the fewest parts of about equal size that have at most `chunk_size` each."""
    if len(indices):
        yield from np.array_split(indices, math.ceil(len(indices) / chunk_size))
