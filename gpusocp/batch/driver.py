"""`solve_batch`: the chunks, then the problems that they leave to `solve`."""

from __future__ import annotations

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..algorithm.log import IterationLog
from ..algorithm.saddle import Point
from ..backends import recover_from_full_device
from ..backends.blas_threads import blas_threads
from ..cones import Cones
from ..linsys import SolveStats
from ..progress import each_with_progress, with_progress_bar
from ..result import Status
from ..settings import Settings, make_settings
from ..solver import solve
from ..validation import as_vector
from .chunk import load_chunk, plan_batch
from .data import BatchArgument, BatchData, split_into_chunks
from .result import BatchResult, ResultBuffer
from .stepping import ChunkSolver


class _Starts:
    """A warm start for each problem. One that ended with a ray says nothing of where a solution lies."""

    def __init__(self, given: Any, data: BatchData) -> None:
        if hasattr(given, "x") and hasattr(given, "y"):
            vectors = {name: getattr(given, name) for name in "xys" if getattr(given, name, None) is not None}
        elif isinstance(given, tuple) and len(given) == 2:
            vectors = dict(zip("xy", given, strict=True))
        else:
            raise TypeError(f"warm_start must be earlier results or a pair (x, y), not a {type(given).__name__}")
        self._parts = {name: self._read(name, value, data) for name, value in vectors.items()}
        status = np.broadcast_to(np.array(getattr(given, "status", None), object), data.count)
        self.is_usable = (status != Status.primal_infeasible) & (status != Status.dual_infeasible)

    @staticmethod
    def _read(name: str, value: Any, data: BatchData) -> BatchArgument:
        part = BatchArgument(f"warm_start.{name}", value, 1)
        if not part.is_shared and len(part.values) != data.count:
            raise ValueError(f"{part.name} has {len(part.values)} problems, but the batch has {data.count}")
        part.check(lambda v: as_vector(v, part.name, data.shape[name == "x"], allow_infinite=name == "s"))
        return part

    def of_problem(self, index: int) -> Any:
        vectors = {name: part[index] for name, part in self._parts.items()}
        return SimpleNamespace(**vectors) if self.is_usable[index] else None

    def of_chunk(self, indices: np.ndarray, kernels: Any) -> Point:
        columns = (part.columns(indices, kernels) for part in self._parts.values())
        x, y, *s = (
            kernels.xp.where(kernels.asarray(self.is_usable[indices]) & np.isfinite(v), v, 0.0) for v in columns
        )
        return Point(x, y, s[0] if s else None)


class _Run:
    """One call. Only `optimal` and the limits are settled in a chunk: every other verdict comes from `solve`."""

    def __init__(self, data: BatchData, starts: _Starts | None, settings: Settings, stats: SolveStats) -> None:
        self._data, self._starts, self._settings, self._stats = data, starts, settings, stats
        self._log, self._plan = IterationLog(settings, stats), plan_batch(data, settings)
        self._stop = self._log.stop
        self._result_buffer = ResultBuffer(data.count, data.shape, self._plan.kernels.xp if data.on_device else np)

    def solve(self) -> BatchResult:
        data, result_buffer, (kernels, width, note) = self._data, self._result_buffer, self._plan
        self._log.write_line(
            f"gpusocp: {data.count} problems, {data.shape[1]} variables, {data.cones} on {kernels.name}"
        )
        with self._stop.catching():
            if width:
                self._step_together()
            self._solve_the_rest()
        result_buffer.set_status(result_buffer.pending_indices(), self._stop.status)
        if self._stop.by_ctrl_c and not (result_buffer.status == Status.interrupted).any():
            raise KeyboardInterrupt  # it came after the last problem was settled, so no status can report it
        return result_buffer.result(self._stats.seconds, kernels.name, note, data.on_device)

    def _step_together(self) -> None:
        data, (kernels, width, _) = self._data, self._plan
        # Overflow in a diverging problem is found by the judge, and is not the caller's to be warned about.
        with np.errstate(all="ignore"), blas_threads(0.0):
            for indices in each_with_progress(list(split_into_chunks(np.arange(data.count), width)), "chunk"):
                start = self._starts.of_chunk(indices, kernels) if self._starts else None
                ChunkSolver(kernels, self._result_buffer, self._settings, self._log).run(
                    load_chunk(data, indices, kernels), start
                )
                self._stop.raise_if_stopped()

    def _solve_the_rest(self) -> None:
        """Give each unsettled problem to `solve`, with what is left of its iterations and of the batch's time."""
        result_buffer = self._result_buffer
        for index in each_with_progress(result_buffer.pending_indices().tolist(), "problem"):
            self._stop.check()
            settings = self._stop.remaining_settings(int(result_buffer.iterations[index]))
            start = self._starts and self._starts.of_problem(index)
            result = result_buffer.continued_by(index, solve(self._data.problem(index), start, **vars(settings)))
            self._stop.inherit(result.status)
            self._stop.complete(partial(result_buffer.store_single_result, index, result))


@with_progress_bar
@recover_from_full_device()
def solve_checked(data: BatchData, warm_start: Any = None, **settings: Any) -> BatchResult:
    """`solve_batch`, for a caller that keeps the checked data."""
    chosen, stats = make_settings(settings), SolveStats()
    stats.restart(chosen.time_limit, data.seconds)
    return _Run(data, None if warm_start is None else _Starts(warm_start, data), chosen, stats).solve()


def solve_batch(
    q: Any, A: Any, b: Any, cones: Cones, P: Any = None, warm_start: Any = None, **settings: Any
) -> BatchResult:
    """Minimise ½x'Px + q'x subject to Ax + s = b with s in `cones`, for many problems of one shape.

    Small problems are stepped together, and judged as `solve` judges them. Large ones, and any that get stuck or
    seem infeasible or unbounded, go to `solve` one by one.

    Args:
        q, A, b, P: as for a `Problem`. Each is shared by all problems, or has a leading axis with an entry for each,
            or is a list of them. A list may hold sparse matrices.
        cones: the `Cones` of every problem.
        warm_start: the results of an earlier batch, one `Result` for all, or a pair (x, y).
        **settings: see `Settings`. `max_iter` is for each problem, and `time_limit` for the whole batch.

    Returns:
        A `BatchResult`, in which each problem has its own status.

    Raises:
        ValueError: if shapes do not fit, data is not finite, or a P is not symmetric and convex. The message names
            the problem's index.
    """
    return solve_checked(BatchData(q, A, b, cones, P), warm_start, **settings)
