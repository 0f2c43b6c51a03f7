"""Running a formula that is written for one exponential or power cone on all such cones, as array code.

`gpusocp.backends.nonsymmetric` writes the mathematics of these cones once, as functions `formula(ops, *arguments)` of
numbers and of 3-vectors held as tuples, with no branch on a number. Numba and CuPy compile them. Here each number is
instead an array of shape (n_cones, n_columns), where the columns are the problems of a batch or a matrix's columns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..aliases import Array, Formula
from ..nonsymmetric.roots import MAX_STEPS, NO_STEP, bracketed_newton_step
from ..operations import NumpyOperations

# A formula has dozens of temporaries, which stay in cache if each has this many entries.
CHUNK_ENTRIES = 8192
# The state of a root search is x, the two ends of its bracket, and the lengths of its last two steps.
_STATE_ROWS = 5


class _NonsymmetricOperations(NumpyOperations):
    """The `ops` of these formulas: those of any formula, exponentials and logarithms, and two kinds of loop."""

    exp = np.exp
    expm1 = np.expm1
    log = np.log
    log1p = np.log1p

    @staticmethod
    def repeat(function: Callable[..., tuple], times: int, vectors: tuple) -> tuple:
        """Return the result of `vectors = function(ops, vectors)`, done this many times."""
        for _ in range(times):
            vectors = function(_NonsymmetricOperations, vectors)
        return vectors

    @staticmethod
    def root(function: Callable[..., tuple], start: Array, low: Array, high: Array, constants: tuple) -> Array:
        """Return, entry by entry, the x in [low, high] where f turns from negative to positive, or the nearer end.

        `function(ops, x, constants)` returns f(x) and f'(x). From x = `start`, `bracketed_newton_step` takes a Newton
        or bisection step and narrows the bracket. It marks convergence by making the bracket empty (high = low), and
        such entries are dropped from further steps. An entry that begins with low ≥ high keeps its `start`.

        `NO_STEP` is the length given to the steps before the first. It is too large to limit the first Newton steps.
        """
        # The table has a column for each search. Its rows are the search's state, and then the constants.
        table = np.array(np.broadcast_arrays(start, low, high, NO_STEP, NO_STEP, *constants))
        roots = table[0].copy()
        table = table.reshape(len(table), -1)
        unfinished = np.arange(roots.size)  # the position in `roots` of each column of the table
        for _ in range(MAX_STEPS):
            has_bracket = table[1] < table[2]
            if not has_bracket.all():
                unfinished = unfinished[has_bracket]
                table = table[:, has_bracket]
            if not len(unfinished):
                break
            value, derivative = function(_NonsymmetricOperations, table[0], tuple(table[_STATE_ROWS:]))
            # The step returns some of its input rows in new positions, so it is given a copy.
            state = tuple(table[:_STATE_ROWS].copy())
            table[:_STATE_ROWS] = bracketed_newton_step(_NonsymmetricOperations, value, derivative, state)
            # `roots` is contiguous, so this writes through a view. A search that runs out of steps keeps its last x.
            roots.reshape(-1)[unfinished] = table[0]
        return roots


def _chunk_of(argument: Any, cones: slice) -> Any:
    """Return an argument for a range of cones. An array of 3-vectors becomes a tuple of three contiguous arrays."""
    if not isinstance(argument, np.ndarray):
        return argument
    if argument.ndim == 3:
        return tuple(argument[cones].transpose(1, 0, 2).copy())
    return argument[cones]


def map_nonsymmetric(formula: Formula, arguments: Sequence[Any], outputs: Sequence[Array]) -> None:
    """Write the results of formula(ops, *arguments) to `outputs`, for a chunk of the cones at a time.

    An array has the shape (n_cones, 3, n_columns) if it holds a 3-vector for each cone, and (n_cones, n_columns) if it
    holds a number. An argument may have one column that stands for all. One that is no array is passed on as it is.
    """
    n_cones = len(outputs[0])
    # A matrix may have no columns, and the next line divides by their number.
    n_columns = max(outputs[0].shape[-1], 1)
    cones_per_chunk = max(CHUNK_ENTRIES // n_columns, 1)
    for first in range(0, n_cones, cones_per_chunk):
        cones = slice(first, first + cones_per_chunk)
        # `ops.where` computes both of its alternatives, and the one that is discarded may overflow or be NaN.
        with np.errstate(all="ignore"):
            results = formula(_NonsymmetricOperations, *(_chunk_of(argument, cones) for argument in arguments))
        for out, result in zip(outputs, results, strict=True):
            if out.ndim == 3:
                out[cones, 0], out[cones, 1], out[cones, 2] = result
            else:
                out[cones] = result
