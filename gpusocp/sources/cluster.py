"""A Dask array as a source. A pass becomes a task graph on its blocks, and only the merged result comes back."""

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

# Results are merged on the workers, this many at a time.
FAN_IN = 8
# How often the client looks up from waiting, for the time limit and to report progress.
POLL_SECONDS = 0.2


def _task(names: tuple[str, str], function: Callable[..., Any], block_positions: list[int], *arguments: Any) -> Any:
    """Run one call on a worker. The arguments at `block_positions` are blocks of the caller's arrays."""
    values = list(arguments)
    for position in block_positions:
        block = values[position]
        if np.ma.isMaskedArray(block):  # which shows only here, once the block is computed
            if np.ma.is_masked(block):
                name = names[block.ndim == 1]
                raise ValueError(f"{name} has masked entries; fill them with dask.array.ma.filled, or remove them")
            block = block.data
        values[position] = read_only(block)
    with np.errstate(all="ignore"):
        return function(*values)


def _merged(merge: Callable[[Any, Any], Any], *parts: Any) -> Any:
    return reduce(merge, parts)


def _finished(result: Any) -> None:
    """Marks a strip as done without keeping its result."""


def _filled(sizes: tuple[int, ...]) -> list[tuple[int, slice]]:
    """Return the number and the range of each chunk that is not empty."""
    ranges = pairwise(accumulate(map(int, sizes), initial=0))
    return [(number, slice(start, stop)) for number, (start, stop) in enumerate(ranges) if start < stop]


def _active_client() -> AbstractContextManager[Any]:
    """Return a context that gives the client, or None."""
    if distributed := sys.modules.get("distributed"):
        with suppress(ValueError):
            distributed.get_worker()
            # Within a task, this frees the worker's thread, which the pass may be waiting for.
            return distributed.worker_client()
        with suppress(ValueError):
            return nullcontext(distributed.get_client())
    return nullcontext()


class DaskSource(TiledSource):
    """Dask retries the tasks of a lost worker, and a pass keeps nothing on the workers, so a loss costs only time."""

    has_expensive_scans = reads_whole_tiles = True

    def __init__(self, names: tuple[str, str], matrix: Any, vector: Any, backend: Backend) -> None:
        super().__init__(names[0], matrix.shape, ScanDispatcher(backend.name, is_remote=True))
        if not (isinstance(matrix._meta, np.ndarray) or on_device(matrix._meta)) or hasattr(matrix._meta, "nnz"):
            raise TypeError(f"{self.name} must have NumPy or CuPy blocks, not {type(matrix._meta).__name__}")
        self._spec = require("dask.task_spec", "dask")
        self.device_input = on_device(matrix._meta)
        self.row_blocks = [RowBlock(*chunk) for chunk in _filled(matrix.chunks[0])]
        self._column_block_numbers, self.column_blocks = map(list, zip(*_filled(matrix.chunks[1]), strict=True))
        self._matrix, self._vector = matrix, vector
        if hasattr(vector, "__dask_graph__"):
            self._vector = vector.rechunk((matrix.chunks[0],))
        elif vector is not None:
            # Sent once, not with every pass.
            self._vector = require("dask.array", "dask").from_array(vector, (matrix.chunks[0],), name=False).persist()
        self._names, self._name = names, ""
        self._tasks: dict[tuple[str, int], Any] = {}

    def tile(self, row_block: RowBlock, column_block: int) -> Handle:
        return self._spec.TaskRef((self._matrix.name, row_block.number, self._column_block_numbers[column_block]))

    def vector(self, row_block: RowBlock) -> Handle:
        return None if self._vector is None else self._spec.TaskRef((self._vector.name, row_block.number))

    def call(self, function: Callable[..., Any], *arguments: Any) -> Handle:
        key = self._name, len(self._tasks)
        block_positions = [position for position, argument in enumerate(arguments) if self._is_block(argument)]
        self._tasks[key] = self._spec.Task(key, partial(_task, self._names, function, block_positions), *arguments)
        return self._spec.TaskRef(key)

    def _is_block(self, argument: Any) -> bool:
        """Whether this refers to the caller's data, and not to the result of an earlier call in this pass."""
        return isinstance(argument, self._spec.TaskRef) and argument.key not in self._tasks

    def reduce_parts(self, merge: Callable[[Any, Any], Any], parts: Iterable[Handle]) -> Handle:
        level = list(parts)
        while len(level) > 1:
            level = [self.call(_merged, merge, *level[at : at + FAN_IN]) for at in range(0, len(level), FAN_IN)]
        return level[0]

    def map_reduce(
        self,
        task: Callable[[RowBlock], Handle],
        merge: Callable[[Any, Any], Any],
        row_blocks: list[RowBlock] | None = None,
    ) -> Any:
        self._name, self._tasks = f"gpusocp_scan-{uuid.uuid4().hex}", {}
        parts = [task(row_block) for row_block in row_blocks or self.row_blocks]
        keys = [
            handle.key for handle in (self.reduce_parts(merge, parts), *(self.call(_finished, part) for part in parts))
        ]
        arrays = [array for array in (self._matrix, self._vector) if array is not None]
        graph = require("dask.highlevelgraph", "dask").HighLevelGraph.from_collections(self._name, self._tasks, arrays)
        graph = graph.cull(set(keys))
        with _active_client() as client:
            if client is None:
                self.scan_progress(0.0)
                return require("dask.base", "dask").get_scheduler(collections=arrays)(graph, keys[0])
            futures = client.get(graph, keys, sync=False)
            try:
                return self._wait(futures[0], futures[1:])
            finally:
                for future in futures:
                    future.release()

    def _wait(self, total: Any, marks: list[Any]) -> Any:
        wait = require("distributed", "dask").wait
        while True:
            self.scan_progress(sum(mark.done() for mark in marks) / len(marks))
            with suppress(TimeoutError):
                wait([total], timeout=POLL_SECONDS)
            if total.done():
                return total.result()
