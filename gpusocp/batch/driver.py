"""`solve_batch`: first the chunks, and then the problems that they leave to `solve`.

A chunk is a group of small problems that take interior steps together. It settles a problem, that is gives it a status,
only if the problem is optimal or has met a limit. Every other outcome, such as infeasibility, comes from `solve`, which
takes the unsettled problems one by one.

With A of shape (m, n), the caller's arrays and the results have the problems along their first axis, as in
(n_problems, n). Within a chunk they lie along the last axis, as in (n, chunk size). The `np.*` calls dispatch to CuPy
for its arrays, as `gpusocp.backends.aliases` explains.
"""

from __future__ import annotations

from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..algorithm.log import IterationLog
from ..algorithm.saddle import Point
from ..backends import Array, Backend, HostArray, recover_from_full_device
from ..backends.blas_threads import blas_threads
from ..cones import Cones
from ..linsys import SolveStats
from ..progress import each_with_progress, with_progress_bar
from ..result import Status
from ..settings import Settings, make_settings
from ..solver import solve
from ..validation import as_vector
from .arguments import BatchArgument
from .chunk import load_chunk
from .data import BatchData
from .plan import plan_batch, split_into_chunks
from .result import BatchResult, ResultBuffer
from .stepping import ChunkSolver


def _read_start_vector(name: str, value: Any, data: BatchData) -> BatchArgument:
    """Check a warm start's "x", "y" or "s", which is one vector for all problems or one for each."""
    argument = BatchArgument(f"warm_start.{name}", value, n_axes=1)
    if not argument.is_shared and len(argument.values) != data.count:
        raise ValueError(f"{argument.name} has {len(argument.values)} problems, but the batch has {data.count}")
    m, n = data.shape
    size = n if name == "x" else m
    # The slack of an infinite bound is infinite.
    argument.check(lambda vector: as_vector(vector, argument.name, size, allow_infinite=name == "s"))
    return argument


class _WarmStarts:
    """A warm start for each problem: x, y and, if it is given, s."""

    def __init__(self, given: Any, data: BatchData) -> None:
        """Read and check the caller's `warm_start`: a `BatchResult`, a `Result` or a pair (x, y)."""
        if hasattr(given, "x") and hasattr(given, "y"):
            names = [name for name in ("x", "y", "s") if getattr(given, name, None) is not None]
            vectors = {name: getattr(given, name) for name in names}
        elif isinstance(given, tuple) and len(given) == 2:
            vectors = {"x": given[0], "y": given[1]}
        else:
            raise TypeError(f"warm_start must be earlier results or a pair (x, y), not a {type(given).__name__}")
        self._vectors = {name: _read_start_vector(name, value, data) for name, value in vectors.items()}
        # The vectors of an infeasible or unbounded problem are a certificate, which says nothing of where a solution
        # lies. The status is one for each problem, or one for all, or missing.
        status = np.broadcast_to(np.array(getattr(given, "status", None), object), data.count)
        self._is_usable = (status != Status.primal_infeasible) & (status != Status.dual_infeasible)

    def of_problem(self, index: int) -> SimpleNamespace | None:
        """Return one problem's start as the `warm_start` of `solve`, or None if it has no usable one."""
        if not self._is_usable[index]:
            return None
        return SimpleNamespace(**{name: argument[index] for name, argument in self._vectors.items()})

    def of_chunk(self, indices: HostArray, backend: Backend) -> Point:
        """Return these problems' starts, with a column for each. Unusable starts and infinite slacks become 0."""

        def columns(argument: BatchArgument) -> Array:
            values = argument.columns(indices, backend)
            is_valid = backend.asarray(self._is_usable[indices]) & np.isfinite(values)
            return backend.xp.where(is_valid, values, 0.0)

        # `_vectors` was filled in the order x, y, s.
        x, y, *optional_s = (columns(argument) for argument in self._vectors.values())
        # A missing slack stays None, and the chunk's solver computes it as b − Ax.
        s: Any = optional_s[0] if optional_s else None
        return Point(x, y, s)


class _BatchSolve:
    """One call of `solve_batch`.

    Its `Stop` records whether the time limit, the callback or Ctrl-C has ended the call. `check` and `raise_if_stopped`
    then unwind to the enclosing `catching` block. Its plan has the back end, the `chunk_size`, which is 0 if the
    problems are unfit for chunks, and a `note` for the messages. The results' `pending_indices` are the unsettled
    problems. `each_with_progress` yields the items of a list, and advances the progress bar.
    """

    def __init__(self, data: BatchData, starts: _WarmStarts | None, settings: Settings, stats: SolveStats) -> None:
        """Plan the chunks, and allocate the results on the device if the data lies there."""
        self._data = data
        self._starts = starts
        self._settings = settings
        self._stats = stats
        self._log = IterationLog(settings, stats)  # prints if `verbose`, and calls the callback
        self._stop = self._log.stop
        self._plan = plan_batch(data, settings)
        self._results = ResultBuffer(data.count, data.shape, xp=self._plan.backend.xp if data.on_device else np)

    def solve(self) -> BatchResult:
        """Solve the chunks and then the rest. After a stop, every unsettled problem gets the stop's status."""
        data = self._data
        plan = self._plan
        results = self._results
        self._log.write_line(
            f"gpusocp: {data.count} problems, {data.shape[1]} variables, {data.cones} on {plan.backend.name}"
        )
        with self._stop.catching():
            if plan.chunk_size:
                self._solve_chunks()
            self._solve_unsettled()
        # Without a stop the status is None, but then no problem is pending.
        results.set_status(results.pending_indices(), self._stop.status)
        if self._stop.by_ctrl_c and not (results.status == Status.interrupted).any():
            # Ctrl-C came after the last problem was settled, so no status can report it.
            raise KeyboardInterrupt
        return results.result(self._stats.seconds, plan.backend.name, plan.note, to_device=data.on_device)

    def _solve_chunks(self) -> None:
        """Step each chunk in turn, and store its outcomes in the results."""
        backend = self._plan.backend
        chunks = list(split_into_chunks(np.arange(self._data.count), self._plan.chunk_size))
        # The termination check finds the overflow of a diverging problem, so the caller needs no warning of it. BLAS
        # calls this small run best on one thread, which `blas_threads` chooses when told that they take 0 flops.
        with np.errstate(all="ignore"), blas_threads(0.0):
            for indices in each_with_progress(chunks, "chunk"):
                start = None if self._starts is None else self._starts.of_chunk(indices, backend)
                solver = ChunkSolver(backend, self._results, self._settings, self._log)
                # The chunk gets no name here, so that the solver can free its memory as problems leave.
                solver.run(load_chunk(self._data, indices, backend), start)
                self._stop.raise_if_stopped()

    def _solve_unsettled(self) -> None:
        """Give each unsettled problem to `solve`, with what is left of its iterations and of the batch's time."""
        results = self._results
        for index in each_with_progress(results.pending_indices().tolist(), "problem"):
            self._stop.check()
            settings = self._stop.remaining_settings(int(results.iterations[index]))
            # `solve` starts from the caller's point, not from the one at which a chunk stalled or diverged.
            start = None if self._starts is None else self._starts.of_problem(index)
            # `continued_by` adds the chunk's iterations, and keeps its point if `solve` was stopped at a worse one.
            result = results.continued_by(index, solve(self._data.problem(index), start, **vars(settings)))
            # If that solve was interrupted or ran out of time, the whole batch ends.
            self._stop.inherit(result.status)
            # `complete` repeats the call if Ctrl-C cuts it short, so that no result is left half stored.
            self._stop.complete(partial(results.store_single_result, index, result))


@with_progress_bar
@recover_from_full_device()
def solve_checked(data: BatchData, warm_start: Any = None, **settings: Any) -> BatchResult:
    """Do the work of `solve_batch`, for a caller that keeps the checked data, as the differentiable layers do.

    The decorators show a progress bar, and repeat the call on the CPU if a GPU that `auto` chose runs out of memory.
    """
    options = make_settings(settings)
    stats = SolveStats()
    stats.restart(options.time_limit, spent=data.seconds)  # the time taken to check the data counts against the limit
    starts = None if warm_start is None else _WarmStarts(warm_start, data)
    return _BatchSolve(data, starts, options, stats).solve()


def solve_batch(
    q: Any, A: Any, b: Any, cones: Cones, P: Any = None, warm_start: Any = None, **settings: Any
) -> BatchResult:
    """Minimise ½x'Px + q'x subject to Ax + s = b with s in `cones`, for many problems of one shape.

    Small problems are stepped together, and must pass the same termination check as in `solve`. Large ones, and any
    that stall or seem infeasible or unbounded, go to `solve` one by one.

    Parameters
    ----------
    q, A, b : array_like or list
        As for a `Problem`, of shapes (n,), (m, n) and (m,). Each is shared by all problems, or has a further leading
        axis with an entry for each problem, or is a list with an item for each. A shared matrix and the matrices in a
        list may be sparse.
    cones : Cones
        The cones of every problem.
    P : array_like or list, optional
        The symmetric positive semidefinite matrices, of shape (n, n), in any of the same three forms.
    warm_start : BatchResult, Result or tuple, optional
        The results of an earlier batch, one result for all problems, or a pair (x, y).
    **settings
        See `Settings`. `max_iter` is for each problem, and `time_limit` for the whole batch.

    Returns
    -------
    BatchResult
        The results, with the problems along the first axis. Each problem has its own status.

    Raises
    ------
    ValueError
        If shapes do not fit, data is not finite, or a P is not symmetric and convex. The message names the problem's
        index.

    Examples
    --------
    Minimise q'x over a disc, for two costs and the radii 1 and 2. The problems share A.

    >>> import gpusocp
    >>> q = [[-3, -4], [4, 3]]
    >>> A = [[0, 0], [-1, 0], [0, -1]]
    >>> b = [[1, 0, 0], [2, 0, 0]]
    >>> results = gpusocp.solve_batch(q, A, b, gpusocp.Cones(soc=[3]))
    >>> (results.status == "optimal").tolist()
    [True, True]
    >>> results.x.round(4).tolist()
    [[0.6, 0.8], [-1.6, -1.2]]
    """
    return solve_checked(BatchData(q, A, b, cones, P), warm_start, **settings)
