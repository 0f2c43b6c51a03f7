"""The source for a Dask array. A scan becomes a task graph on the array's blocks, and only its result comes back.

`open_source` makes a `DaskSource`. A scan is one pass of a model over all its data. The array's chunks give the row
blocks and the column blocks, and each Dask block is one tile. A model writes a scan as calls on handles (see
`TiledSource`), which stand for tiles and results. Here a handle is a reference to a Dask task, `call` adds a task, and
`map_reduce` runs the graph: on the active `distributed` client if there is one, and otherwise on Dask's local
scheduler.

Dask is optional, so it is imported through `require`, which names the extra to install if it is missing.
"""

from __future__ import annotations

import sys
import uuid
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial, reduce
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from ..backends import Backend, on_device, read_only
from ..backends.scan import ScanDispatcher
from ..extras import require
from .tiles import Handle, RowBlock, TiledSource

# Results are merged on the workers, this many in each task.
FAN_IN = 8
# The client interrupts its wait this often, to check the time limit and to report progress.
POLL_SECONDS = 0.2


def _run_task(names: tuple[str, str], function: Callable[..., Any], block_positions: list[int], *arguments: Any) -> Any:
    """Return function(*arguments). This is the body of every task, and runs on a worker.

    The arguments at `block_positions` are blocks of the caller's matrix or vector, which messages call by `names`.
    They are passed on as read-only views, because a worker may hold them for the caller.
    """
    matrix_name, vector_name = names
    values = list(arguments)
    for position in block_positions:
        block = values[position]
        # Masked entries can be found only here, once the block has been computed.
        if np.ma.isMaskedArray(block):
            if np.ma.is_masked(block):
                name = vector_name if block.ndim == 1 else matrix_name
                raise ValueError(f"{name} has masked entries; fill them with dask.array.ma.filled, or remove them")
            block = block.data
        values[position] = read_only(block)
    # A scan finds bad data from its results and raises its own error, so NumPy need not warn.
    with np.errstate(all="ignore"):
        return function(*values)


def _merge_all(merge: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(merge, parts)


def _mark_done(result: Any) -> None:
    """Do nothing. As a task, it shows that a row block is done without keeping that block's result in memory."""


def _nonempty_chunks(sizes: tuple[int, ...]) -> list[tuple[int, slice]]:
    """Return the number and the range of indices of each chunk that is not empty, given all chunk sizes on an axis."""
    ranges = pairwise(accumulate(map(int, sizes), initial=0))
    return [(number, slice(start, stop)) for number, (start, stop) in enumerate(ranges) if start < stop]


def _active_client() -> AbstractContextManager[Any]:
    """Return a context that gives the `distributed` client on which to run a scan, or None if there is none."""
    # There can be no client unless the package has been imported, so it is not imported here.
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return nullcontext()
    # `get_worker` raises ValueError outside a task, and `get_client` if there is no client.
    with suppress(ValueError):
        distributed.get_worker()
        # The model itself runs in a task. This client frees the worker's thread, which the scan's tasks may need.
        return distributed.worker_client()
    with suppress(ValueError):
        return nullcontext(distributed.get_client())
    return nullcontext()


class DaskSource(TiledSource):
    """A Dask matrix, and optionally a vector with an entry for each row.

    `row_blocks` and `column_blocks` are the ranges of its chunks, and `device_input` says that those are CuPy arrays.
    `scan_progress` is the model's callback for the fraction of a scan that is done, and may raise to stop the scan.

    Dask retries the tasks of a lost worker, and a scan keeps nothing on the workers, so such a loss costs only time.
    """

    has_expensive_scans = True  # a scan costs far more than solving a subproblem
    reads_whole_tiles = True  # taking a few entries from each block costs as much as a scan

    def __init__(self, names: tuple[str, str], matrix: Any, vector: Any, backend: Backend) -> None:
        """Take the tiles from the matrix's chunks, and cut the vector like its rows. `names` are for error messages."""
        # The dispatcher picks the kernels for a block. Remote ones use one thread, and return results on the host.
        super().__init__(names[0], matrix, ScanDispatcher(backend.name, is_remote=True))
        # Dask's `_meta` is an empty array of the type of the blocks. Only a sparse one has `nnz`.
        block = matrix._meta
        if not (isinstance(block, np.ndarray) or on_device(block)) or hasattr(block, "nnz"):
            raise TypeError(f"{self.name} must have NumPy or CuPy blocks, not {type(block).__name__}")
        self._task_spec = require("dask.task_spec", "dask")
        self.device_input = on_device(block)
        row_chunks, column_chunks = matrix.chunks
        # Empty chunks are left out, so each block keeps its number among Dask's chunks, which is part of its key.
        self.row_blocks = [RowBlock(number, rows) for number, rows in _nonempty_chunks(row_chunks)]
        numbered_columns = _nonempty_chunks(column_chunks)
        self.column_blocks = [columns for _, columns in numbered_columns]
        self._column_chunk_numbers = [number for number, _ in numbered_columns]
        self._matrix = matrix
        # `vector` is None, a Dask array or any other array. Either array gets the matrix's row chunks, empty ones
        # included, so that a row block has the same number in both.
        if hasattr(vector, "__dask_graph__"):
            vector = vector.rechunk((row_chunks,))
        elif vector is not None:
            # Persisting sends the vector to the workers once, and not with every scan. `name=False` skips hashing it.
            vector = require("dask.array", "dask").from_array(vector, (row_chunks,), name=False).persist()
        self._vector = vector
        self._names = names
        # The scan that is being built: its unique name, and its tasks by their keys (name, number).
        self._scan_name = ""
        self._tasks: dict[tuple[str, int], Any] = {}

    def tile(self, row_block: RowBlock, column_block: int) -> Handle:
        """Return a reference to the matrix's block in this row block and column block."""
        return self._task_spec.TaskRef((self._matrix.name, row_block.number, self._column_chunk_numbers[column_block]))

    def vector(self, row_block: RowBlock) -> Handle:
        """Return a reference to the vector's entries for these rows, or None if there is no vector."""
        if self._vector is None:
            return None
        return self._task_spec.TaskRef((self._vector.name, row_block.number))

    def call(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        """Add the task function(*arguments) to the current scan, and return a reference to its result."""
        key = (self._scan_name, len(self._tasks))
        block_positions = [position for position, argument in enumerate(arguments) if self._is_block(argument)]
        body = partial(_run_task, self._names, function, block_positions)
        self._tasks[key] = self._task_spec.Task(key, body, *arguments)
        return self._task_spec.TaskRef(key)

    def _is_block(self, argument: Any) -> bool:
        """Return whether this refers to the caller's data, and not to the result of an earlier call in this scan."""
        return isinstance(argument, self._task_spec.TaskRef) and argument.key not in self._tasks

    def reduce_parts(self, merge: Callable[[Any, Any], Any], parts: Iterable[Handle]) -> Handle:
        """Add a tree of tasks that merges `parts` in their order, and return a reference to its result.

        There must be at least one part.
        """
        level = list(parts)
        while len(level) > 1:
            groups = [level[first : first + FAN_IN] for first in range(0, len(level), FAN_IN)]
            level = [self.call(_merge_all, merge, *group) for group in groups]
        return level[0]

    def map_reduce(
        self,
        task: Callable[[RowBlock], Handle],
        merge: Callable[[Any, Any], Any],
        row_blocks: list[RowBlock] | None = None,
    ) -> Any:
        """Run one scan: return the results of `task` on the row blocks, by default all, merged in order by `merge`.

        `task` runs here and only builds the graph, through `call`. The workers then compute it. Each row block also
        gets an empty marker task that follows its own, so that a client can count the blocks that are done.
        """
        # Dask takes tasks with equal keys for the same task, so each scan needs a name of its own.
        self._scan_name = f"gpusocp_scan-{uuid.uuid4().hex}"
        self._tasks = {}
        # An empty list of row blocks means all of them too.
        parts = [task(row_block) for row_block in row_blocks or self.row_blocks]
        total_key = self.reduce_parts(merge, parts).key
        marker_keys = [self.call(_mark_done, part).key for part in parts]
        keys = [total_key, *marker_keys]

        # The whole graph also has the tasks that compute the caller's arrays, less those that this scan does not need.
        arrays = [array for array in (self._matrix, self._vector) if array is not None]
        HighLevelGraph = require("dask.highlevelgraph", "dask").HighLevelGraph
        graph = HighLevelGraph.from_collections(self._scan_name, self._tasks, arrays).cull(set(keys))

        with _active_client() as client:
            if client is None:
                # A local scheduler returns only at the end, so this is the one chance to stop.
                self.scan_progress(0.0)
                # It is asked for the total alone, so the markers, which only a client can watch, never run.
                scheduler = require("dask.base", "dask").get_scheduler(collections=arrays)
                return scheduler(graph, total_key)
            futures = client.get(graph, keys, sync=False)
            try:
                return self._wait(total=futures[0], markers=futures[1:])
            finally:
                # This frees the results on the workers, and cancels what is left of a scan that was stopped.
                for future in futures:
                    future.release()

    def _wait(self, total: Any, markers: list[Any]) -> Any:
        """Return the result of the future `total`. `markers` has one future for each row block.

        Until then, tell `scan_progress` the fraction of the markers that are done. It may raise to stop the scan.
        """
        wait = require("distributed", "dask").wait
        while True:
            self.scan_progress(sum(marker.done() for marker in markers) / len(markers))
            with suppress(TimeoutError):
                wait([total], timeout=POLL_SECONDS)
            if total.done():
                return total.result()
