"""Running a formula for one exponential or power cone on all of them, as array code."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..aliases import Array, Formula
from ..nonsymmetric.roots import MAX_STEPS, NO_STEP, bracketed_newton_step
from ..operations import NumpyOperations

# A formula has dozens of temporaries, which stay in cache if each has this many entries.
RUN_ENTRIES = 8192


class _NonsymmetricOperations(NumpyOperations):
    exp, expm1, log, log1p = np.exp, np.expm1, np.log, np.log1p

    @staticmethod
    def repeat(function: Callable[..., tuple], times: int, triples: tuple) -> tuple:
        for _ in range(times):
            triples = function(_NonsymmetricOperations, triples)
        return triples

    @staticmethod
    def root(function: Callable[..., tuple], start: Array, low: Array, high: Array, constants: tuple) -> Array:
        table = np.array(np.broadcast_arrays(start, low, high, NO_STEP, NO_STEP, *constants))
        roots, table = table[0].copy(), table.reshape(len(table), -1)
        places = np.arange(roots.size)
        for _ in range(MAX_STEPS):
            if not (is_open := table[1] < table[2]).all():
                places, table = places[is_open], table[:, is_open]
            if not len(places):
                break
            value, slope = function(_NonsymmetricOperations, table[0], tuple(table[5:]))
            table[:5] = bracketed_newton_step(_NonsymmetricOperations, value, slope, tuple(table[:5].copy()))
            roots.reshape(-1)[places] = table[0]
        return roots


def _part(value: Any, run: slice) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return tuple(value[run].transpose(1, 0, 2).copy()) if value.ndim == 3 else value[run]


def map_nonsymmetric(formula: Formula, arguments: Sequence[Any], outputs: Sequence[Array]) -> None:
    count, length = len(outputs[0]), max(RUN_ENTRIES // max(outputs[0].shape[-1], 1), 1)
    for run in (slice(first, first + length) for first in range(0, count, length)):
        with np.errstate(all="ignore"):  # both sides of each choice are computed
            results = formula(_NonsymmetricOperations, *(_part(value, run) for value in arguments))
        for out, result in zip(outputs, results, strict=True):
            if out.ndim == 3:
                out[run, 0], out[run, 1], out[run, 2] = result
            else:
                out[run] = result
