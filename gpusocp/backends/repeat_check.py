"""A check that a GPU's reductions give the same bits every time. `gpusocp doctor` runs it.

In a reduction each thread block stores a partial sum, and the last block to finish adds them up in a fixed order. If
the blocks' writes are not ordered properly, it can read a partial sum too early. No other check can find such a race,
which shows only on hardware and perhaps once in many launches. So each reduction is repeated over a full grid of
blocks. Two data sets take turns, so that a value that is read too early is the other set's and changes the result.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .aliases import Array, HostArray
from .cupy.launcher import FULL_GRID, TILE
from .numpy.backend import NumpyBackend
from .operations import Operations
from .protocol import Backend
from .self_check import KernelCheck

# Each reduction is repeated for this long, but within these limits on the number of rounds.
SECONDS = 0.2
MIN_ROUNDS = 2
MAX_ROUNDS = 500
# The width of the matrix whose columns are summed.
COLUMNS = 4

Reduction = Callable[[Array], Any]


def _squared_norm_and_maximum(ops: Operations, v: Array) -> tuple:
    return ops.dot(v, v), ops.largest(v)


def _reductions(backend: Backend, size: int) -> dict[str, Reduction]:
    """Return named functions that reduce a vector of this size to numbers on the host.

    There is one for each way in which thread blocks combine their sums: over the whole grid (in the kernel of inner
    products, and in a compiled formula), over the pieces of one long cone, and for each column of a matrix.

    The last two view v as one second-order cone, whose tail is all entries but the first. Over that tail,
    `tail_dots(v, v)` is Σ vᵢ², and `weighted_tail_sums(v, rows)` is Σ vᵢ·rows[i].
    """
    one_cone = backend.cones(free=0, nonneg=0, sizes=np.array([size]))

    def column_sums(v: Array) -> Array:
        return one_cone.weighted_tail_sums(v, backend.xp.stack([v] * COLUMNS, axis=1))

    return {
        "inner products": lambda v: backend.dots((v, v)),
        "maxima": lambda v: backend.evaluate(_squared_norm_and_maximum, v),
        "long cone": lambda v: backend.to_host(one_cone.tail_dots(v, v)),
        "column sums": lambda v: backend.to_host(column_sums(v)),
    }


def _repeat(reduce: Reduction, vectors: list[Array]) -> tuple[list[HostArray], float]:
    """Reduce the vectors in turn, round after round. Return each round's results, and the seconds of one reduction."""
    start = time.perf_counter()
    rounds: list[HostArray] = []
    while len(rounds) < MIN_ROUNDS or (len(rounds) < MAX_ROUNDS and time.perf_counter() - start < SECONDS):
        rounds.append(np.array([reduce(v) for v in vectors]))
    return rounds, (time.perf_counter() - start) / len(rounds) / len(vectors)


def check_repeats(backend: Backend, blocks: int = FULL_GRID) -> list[KernelCheck]:
    """Repeat each reduction on vectors that fill `blocks` thread blocks of `TILE` entries, and return a row for each.

    A row of the doctor's report has the reduction's name, its error and the seconds of one run. The error is the
    relative difference from NumPy, or infinite if any bit differed between two rounds. The default, `FULL_GRID`, is
    enough blocks to occupy the largest GPU.
    """
    size = blocks * TILE
    # The two data sets differ in scale, so that none of their partial sums are alike.
    host_vectors = np.random.default_rng(0).standard_normal((2, size)) * [[1.0], [3.0]]
    vectors = [backend.asarray(v) for v in host_vectors]
    references = _reductions(NumpyBackend(), size)
    checks = []
    for name, reduce in _reductions(backend, size).items():
        rounds, seconds = _repeat(reduce, vectors)
        expected = np.array([references[name](v) for v in host_vectors])
        is_repeatable = len({results.tobytes() for results in rounds}) == 1
        error = float(np.abs(rounds[0] / expected - 1).max()) if is_repeatable else np.inf
        checks.append(KernelCheck(name, error, seconds))
    return checks
