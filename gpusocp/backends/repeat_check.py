"""Reductions over a full grid, repeated to the bit: the one check of the ordering of memory between blocks.

Two sets of data take turns, so that a partial sum which is read too early is the other set's, and shows.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .aliases import Array
from .cupy.launcher import FULL_GRID, TILE
from .numpy.backend import NumpyBackend
from .protocol import Backend
from .self_check import KernelCheck

# Each reduction is repeated for this long, but within these limits. A race may show once in many launches.
SECONDS, MIN_ROUNDS, MAX_ROUNDS = 0.2, 2, 500
COLUMNS = 4


def _totals(ops: Any, v: Array) -> tuple:
    return ops.dot(v, v), ops.largest(v)


def _reductions(backend: Backend, size: int) -> dict[str, Callable[[Array], Any]]:
    """One for each way in which blocks combine their sums: over a grid, over a cone's pieces, and by columns."""
    cone, xp = backend.cones(0, 0, np.array([size])), backend.xp

    def by_columns(v: Array) -> Array:
        return cone.weighted_tail_sums(v, xp.stack([v] * COLUMNS, axis=1))

    return {
        "inner products": lambda v: backend.dots((v, v)),
        "maxima": lambda v: backend.evaluate(_totals, v),
        "long cone": lambda v: backend.to_host(cone.tail_dots(v, v)),
        "column sums": lambda v: backend.to_host(by_columns(v)),
    }


def check_repeats(backend: Backend, blocks: int = FULL_GRID) -> list[KernelCheck]:
    """Return a row for each reduction. Its error is infinite if any bit of any repeat differed."""
    data = np.random.default_rng(0).standard_normal((2, blocks * TILE)) * [[1.0], [3.0]]
    placed, references = [backend.asarray(v) for v in data], _reductions(NumpyBackend(), blocks * TILE)
    checks = []
    for name, reduce in _reductions(backend, blocks * TILE).items():
        start = time.perf_counter()
        rounds: list[np.ndarray] = []
        while len(rounds) < MIN_ROUNDS or (len(rounds) < MAX_ROUNDS and time.perf_counter() - start < SECONDS):
            rounds.append(np.array([reduce(v) for v in placed]))
        seconds, expected = time.perf_counter() - start, np.array([references[name](v) for v in data])
        repeats = len({result.tobytes() for result in rounds}) == 1
        error = float(np.abs(rounds[0] / expected - 1).max()) if repeats else np.inf
        checks.append(KernelCheck(name, error, seconds / len(rounds) / len(placed)))
    return checks
