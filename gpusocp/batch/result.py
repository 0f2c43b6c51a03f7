"""`BatchResult`, which `solve_batch` returns, and the `ResultBuffer` in which `driver` and `stepping` collect it.

Both have the problems along their first axis: with A of shape (m, n), x is (n_problems, n), and y and s are
(n_problems, m). A chunk, a group of problems that are stepped together, has them along its last axis, so its vectors
are transposed as they are stored. A problem that its chunk leaves without a status is then solved alone, by `solve`.

A pickled `BatchResult` holds its buffer and its steps, so these classes must keep their names and attributes.
"""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any, NamedTuple, overload

import numpy as np

from ..algorithm.saddle import Point
from ..algorithm.stopping import STOPS
from ..backends import Array, HostArray, on_device, to_host_or_device
from ..result import STATUS_MESSAGES, Iteration, Residuals, Result, Status, Summary


class Step(NamedTuple):
    """One iteration of the problems of a chunk that took part in it.

    Attributes
    ----------
    indices
        The indices of those problems in the batch, in increasing order.
    phase
        "interior", or "alm" for a semismooth Newton step.
    figures
        Of shape (6, len(indices)). Its rows are the objective, the four residuals and the penalty σ.
    seconds
        The time since the batch began.
    """

    indices: HostArray
    phase: str
    figures: HostArray
    seconds: float


class ResultBuffer:
    """The results so far, with a row for each problem of the batch.

    Attributes
    ----------
    status
        An object array of `Status`, with None for each problem that has none yet.
    x, y, s
        The stored points, on the host or the device. All other arrays are on the host.
    objective, residuals
        Their objectives, and their four residuals in the shape (n_problems, 4). Until a point is stored, its
        objective is 0 and its residuals are inf.
    iterations, products
        The iterations, and the pairs of products with A and A' in the chunk.
    singles
        The results of the problems that were solved alone, by index, without their vectors.
    """

    def __init__(self, count: int, shape: tuple[int, int], xp: ModuleType) -> None:
        """Allocate for `count` problems whose A has this shape, with x, y and s as arrays of `xp`."""
        m, n = shape
        self.status = np.full(count, None, object)
        self.x = xp.zeros((count, n))
        self.y = xp.zeros((count, m))
        self.s = xp.zeros((count, m))
        self.objective = np.zeros(count)
        self.residuals = np.full((count, len(Residuals._fields)), np.inf)
        self.iterations = np.zeros(count, np.int64)
        self.products = np.zeros(count, np.int64)
        self.singles: dict[int, Result] = {}
        # For each problem, the list of its chunk's steps, or None. The problems of a chunk share one list.
        self._steps = np.full(count, None, object)

    def set_status(self, indices: HostArray, status: Status | None) -> None:
        # A `Status` is a string, and outside an object array NumPy would store it as a plain one.
        self.status[indices] = np.array([status], object)

    def has_status(self, indices: HostArray | slice) -> HostArray:
        """Return a mask of those of these problems that have a status."""
        return self.status[indices].astype(bool)

    def pending_indices(self) -> HostArray:
        """Return the indices of the problems that have no status yet."""
        return np.flatnonzero(~self.has_status(slice(None)))

    def store_point(self, indices: HostArray | int, point: Point) -> None:
        """Store vectors that have a column for each of these problems, or plain vectors for one index."""
        to_device = on_device(self.x)
        self.x[indices] = to_host_or_device(point.x, to_device).T
        self.y[indices] = to_host_or_device(point.y, to_device).T
        self.s[indices] = to_host_or_device(point.s, to_device).T

    def open_history(self, indices: HostArray) -> list[Step]:
        """Return a new list, to which the chunk with these problems is to append its steps."""
        steps: list[Step] = []
        # Inside an object array the list is assigned as one object, and is not taken for a sequence of values.
        holder = np.empty(1, object)
        holder[0] = steps
        self._steps[indices] = holder
        return steps

    def history(self, index: int) -> tuple[Iteration, ...]:
        """Return the iterations that this problem took in its chunk. Each is one Newton step, and no Krylov step."""
        steps = self._steps[index]
        if steps is None:
            return ()
        entries: list[Iteration] = []
        for step in steps:
            column = np.searchsorted(step.indices, index)
            took_part = column < len(step.indices) and step.indices[column] == index
            if not took_part:
                continue
            objective, *residuals, sigma = step.figures[:, column].tolist()
            number = len(entries) + 1
            entry = Iteration(
                iteration=number,
                phase=step.phase,
                objective=objective,
                residuals=Residuals(*residuals),
                sigma=sigma,
                newton_steps=number,
                krylov_steps=0,
                seconds=step.seconds,
            )
            entries.append(entry)
        return tuple(entries)

    def continued_by(self, index: int, alone: Result) -> Result:
        """Return `alone`, the result of `solve` for a problem, with the problem's iterations in its chunk put first.

        If a limit or an interruption (one of `STOPS`) ended `solve` at larger residuals than the chunk had reached, the
        result gets the chunk's point. Each iteration in the chunk counts as one Newton step.
        """
        chunk_history = self.history(index)
        offset = len(chunk_history)
        later_history = tuple(
            entry._replace(iteration=offset + entry.iteration, newton_steps=offset + entry.newton_steps)
            for entry in alone.history
        )
        # The other figures stay those of `solve`, so `products` and `seconds` leave out the work in the chunk.
        result = replace(
            alone,
            history=chunk_history + later_history,
            iterations=offset + alone.iterations,
            newton_steps=offset + alone.newton_steps,
        )
        # The buffer's residuals are inf if no chunk stored a point, so such a problem keeps that of `solve`.
        prefers_chunk_point = alone.status in STOPS and self.residuals[index].max() < max(alone.residuals)
        if not prefers_chunk_point:
            return result
        return replace(
            result,
            x=self.x[index],
            y=self.y[index],
            s=self.s[index],
            objective=float(self.objective[index]),
            residuals=Residuals(*self.residuals[index].tolist()),
        )

    def store_single_result(self, index: int, result: Result) -> None:
        """Store the result of a problem that was solved alone. Its vectors are kept only in the buffer's arrays."""
        self.store_point(index, Point(result.x, result.y, result.s))
        self.status[index] = result.status
        self.objective[index] = result.objective
        self.residuals[index] = result.residuals
        self.iterations[index] = result.iterations
        no_vectors: dict[str, Any] = {"x": None, "y": None, "s": None}
        self.singles[index] = replace(result, **no_vectors)

    def result(self, seconds: float, backend: str, note: str, to_device: bool) -> BatchResult:
        """Return the `BatchResult`, with x, s, y and the objectives on the device if `to_device`.

        `backend` is the name of the back end, and `note` a sentence to add to the messages, or "".
        """
        return BatchResult(
            status=self.status,
            x=to_host_or_device(self.x, to_device),
            s=to_host_or_device(self.s, to_device),
            y=to_host_or_device(self.y, to_device),
            objective=to_host_or_device(self.objective, to_device),
            residuals=Residuals(*self.residuals.T),
            iterations=self.iterations,
            seconds=seconds,
            backend=backend,
            _note=note,
            _result_buffer=self,
        )


# Older pickles of a `BatchResult` look the buffer's class up under this name.
globals()["Ledger"] = ResultBuffer


@dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Summary):
    """The results of `solve_batch`, with the problems along the first axis.

    `results[i]` is the `Result` of problem i, and `len` and iteration work too. A slice is a `BatchResult` of its
    problems, with their fraction of the time.

    Attributes
    ----------
    status : numpy.ndarray of Status, shape (n_problems,)
        Each problem's status, so `results.status == "optimal"` marks the problems that were solved.
    x : array, shape (n_problems, n)
        The variables, as in a `Result`. This and the next three are CuPy arrays if any input was on a GPU.
    s, y : array, shape (n_problems, m)
        The slacks and the multipliers.
    objective : array, shape (n_problems,)
        The objective values.
    residuals : Residuals
        `primal`, `dual`, `complementarity` and `gap`, each a NumPy array of shape (n_problems,).
    iterations : numpy.ndarray, shape (n_problems,)
        Each problem's number of iterations.
    solved_alone : numpy.ndarray
        The indices of the problems that went to `solve`.
    seconds : float
        The time for the whole batch.
    backend : str
        Where the batch ran.

    Examples
    --------
    >>> import gpusocp
    >>> A = [[0, 0], [-1, 0], [0, -1]]
    >>> results = gpusocp.solve_batch([[-3, -4], [0, 2]], A, [1, 0, 0], gpusocp.Cones(soc=[3]))
    >>> results.objective.round(4).tolist()
    [-5.0, -2.0]
    >>> print(results[1].status)
    optimal
    """

    status: HostArray
    x: Array
    s: Array
    y: Array
    objective: Array
    residuals: Residuals
    iterations: HostArray
    seconds: float
    backend: str
    _note: str
    _result_buffer: ResultBuffer
    _part: range | None = None  # the rows of the buffer that a slice covers, or None for the whole batch

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Accept older pickles too, which hold the buffer under another name."""
        vars(self).update(state)
        if "_ledger" in state:
            vars(self)["_result_buffer"] = vars(self).pop("_ledger")

    @property
    def _buffer_rows(self) -> range:
        """The row of each of these problems in the buffer, which a slice shares with the whole batch."""
        return range(len(self)) if self._part is None else self._part

    def __len__(self) -> int:
        return len(self.status)

    @property
    def solved_alone(self) -> HostArray:
        """The indices of the problems that went to `solve`."""
        return np.flatnonzero(np.isin(self._buffer_rows, list(self._result_buffer.singles)))

    def __iter__(self) -> Iterator[Result]:
        return (self[index] for index in range(len(self)))

    def _slice(self, part: slice) -> BatchResult:
        """Return the results of a slice of the problems, with the time in proportion to their number."""
        buffer_rows = self._buffer_rows[part]
        return replace(
            self,
            status=self.status[part],
            x=self.x[part],
            s=self.s[part],
            y=self.y[part],
            objective=self.objective[part],
            residuals=Residuals(*np.array(self.residuals)[:, part]),
            iterations=self.iterations[part],
            seconds=self.seconds * len(buffer_rows) / max(len(self), 1),  # a slice may be empty
            _part=buffer_rows,
        )

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> BatchResult: ...

    def __getitem__(self, index: int | slice) -> Result | BatchResult:
        """Return one problem's `Result`, or the `BatchResult` of a slice.

        The `seconds` of a problem that was not solved alone are the batch's, divided by the number of problems. Each
        of its iterations was one factored Newton step.
        """
        if isinstance(index, slice):
            return self._slice(index)
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no problem {index} in a batch of {len(self)}")
        buffer = self._result_buffer
        row = self._buffer_rows[index]
        if row in buffer.singles:  # solved alone: stored without its vectors, and with the message of `solve`
            return replace(buffer.singles[row], x=self.x[index], s=self.s[index], y=self.y[index])
        status = self.status[index]
        iterations = int(self.iterations[index])
        return Result(
            status,
            x=self.x[index],
            s=self.s[index],
            y=self.y[index],
            # The buffer's figures are on the host, whereas `self.objective` may be on a GPU.
            objective=float(buffer.objective[row]),
            residuals=Residuals(*buffer.residuals[row].tolist()),
            iterations=iterations,
            products=int(buffer.products[row]),
            newton_steps=iterations,
            krylov_steps=0,
            seconds=self.seconds / len(self),
            backend=self.backend,
            history=buffer.history(row),
            message=f"{STATUS_MESSAGES[status]} {self._note}".strip(),
        )

    def _summary(self) -> dict[str, str]:
        """Return the labelled lines that the text and HTML forms of the result show."""
        lines = {
            "problems": f"{len(self)}, of which {len(self.solved_alone)} were solved one by one",
            "status": ", ".join(f"{count} {status}" for status, count in Counter(self.status).most_common()),
            "time": f"{self.seconds:.3g} s on {self.backend}",
        }
        if self._note:
            lines["message"] = self._note
        return lines
