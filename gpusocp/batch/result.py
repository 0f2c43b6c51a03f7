"""What `solve_batch` returns, and the ledger in which it is gathered."""

from __future__ import annotations

import operator
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, overload

import numpy as np

from ..algorithm.saddle import Point
from ..algorithm.stopping import STOPS
from ..backends import Array, on_device, to_host_or_device
from ..result import STATUS_MESSAGES, Iteration, Residuals, Result, Status, Summary


class Step(NamedTuple):
    """One step of the problems that were still running. Its figures have a column for each."""

    indices: np.ndarray  # ascending
    phase: str
    figures: np.ndarray  # the objective, the four residuals and σ
    seconds: float


class ResultBuffer:
    """The answers so far, with a row for each problem. x, y and s are arrays of `xp`. An unsettled status is None."""

    def __init__(self, count: int, shape: tuple[int, int], xp: Any) -> None:
        self.status = np.full(count, None, object)
        self.x, self.y, self.s = (xp.zeros((count, size)) for size in (shape[1], shape[0], shape[0]))
        self.objective, self.residuals = np.zeros(count), np.full((count, len(Residuals._fields)), np.inf)
        self.iterations, self.products = np.zeros((2, count), np.int64)
        self._steps = np.full(count, None, object)  # for each problem, the list of its chunk's steps
        self.singles: dict[int, Result] = {}  # of the problems that went to `solve`, without their vectors

    def set_status(self, indices: np.ndarray, status: Status | None) -> None:
        self.status[indices] = np.array([status], object)  # given as a string, NumPy would store a plain one

    def has_status(self, indices: np.ndarray | slice) -> np.ndarray:
        return self.status[indices].astype(bool)

    def pending_indices(self) -> np.ndarray:
        return np.flatnonzero(~self.has_status(slice(None)))

    def store_point(self, indices: np.ndarray | int, point: Point) -> None:
        """Take vectors with a column for each of these problems."""
        self.x[indices], self.y[indices], self.s[indices] = (
            to_host_or_device(part, on_device(self.x)).T for part in point
        )

    def open_history(self, indices: np.ndarray) -> list[Step]:
        """Return the list to which the steps of these problems are to be added."""
        holder = np.empty(1, object)
        holder[0] = []
        self._steps[indices] = holder
        return holder[0]

    def continued_by(self, index: int, alone: Result) -> Result:
        """Return the result of `solve` for a problem, with the steps that it took in its chunk put first.

        If `solve` was stopped before it got as far as the chunk had, the chunk's point is returned.
        """
        earlier = self.history(index)
        steps = len(earlier)
        later = tuple(
            entry._replace(iteration=steps + entry.iteration, newton_steps=steps + entry.newton_steps)
            for entry in alone.history
        )
        result = replace(
            alone, history=earlier + later, iterations=steps + alone.iterations, newton_steps=steps + alone.newton_steps
        )
        if alone.status not in STOPS or not self.residuals[index].max() < max(alone.residuals):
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
        self.store_point(index, Point(result.x, result.y, result.s))
        self.status[index], self.objective[index] = result.status, result.objective
        self.residuals[index], self.iterations[index] = result.residuals, result.iterations
        self.singles[index] = replace(result, x=None, y=None, s=None)

    def history(self, index: int) -> tuple[Iteration, ...]:
        entries: list[Iteration] = []
        for indices, phase, figures, seconds in self._steps[index] or ():
            count, column = len(entries) + 1, np.searchsorted(indices, index)
            if column < len(indices) and indices[column] == index:
                objective, *residuals, sigma = figures[:, column].tolist()
                entries.append(Iteration(count, phase, objective, Residuals(*residuals), sigma, count, 0, seconds))
        return tuple(entries)

    def result(self, seconds: float, backend: str, note: str, device: bool) -> BatchResult:
        x, s, y, objective = (to_host_or_device(part, device) for part in (self.x, self.s, self.y, self.objective))
        residuals = Residuals(*self.residuals.T)
        return BatchResult(self.status, x, s, y, objective, residuals, self.iterations, seconds, backend, note, self)


# Older pickles of a `BatchResult` look the buffer's class up under this name.
globals()["Ledger"] = ResultBuffer


@dataclass(frozen=True, repr=False, eq=False)
class BatchResult(Summary):
    """The answers to a batch, with the problems along the first axis. `results[i]` is the `Result` of problem i.

    A slice is a `BatchResult` of its problems, with their share of the time.

    Attributes:
        status: a NumPy array of `Status`, so `results.status == "optimal"` marks the problems that were solved.
        x, s, y, objective: as in a `Result`, for each problem.
        residuals: `primal`, `dual`, `complementarity` and `gap`, each a NumPy array.
        iterations: the number for each problem.
        solved_alone: the indices of the problems that went to `solve`.
        seconds, backend: the time for the whole batch, and where it ran.
    """

    status: np.ndarray
    x: Array
    s: Array
    y: Array
    objective: Array
    residuals: Residuals
    iterations: np.ndarray
    seconds: float
    backend: str
    _note: str
    _result_buffer: ResultBuffer
    _part: range | None = None  # where the problems of a slice stand in the ledger

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Accept older pickles too, which hold the buffer under another name."""
        vars(self).update(state)
        if "_ledger" in state:
            vars(self)["_result_buffer"] = vars(self).pop("_ledger")

    @property
    def _entries(self) -> range:
        return range(len(self)) if self._part is None else self._part

    def __len__(self) -> int:
        return len(self.status)

    @property
    def solved_alone(self) -> np.ndarray:
        """The indices of the problems that went to `solve`."""
        return np.flatnonzero(np.isin(self._entries, list(self._result_buffer.singles)))

    def __iter__(self) -> Iterator[Result]:
        return (self[index] for index in range(len(self)))

    def _slice(self, part: slice) -> BatchResult:
        arrays = {name: getattr(self, name)[part] for name in ("status", "x", "s", "y", "objective", "iterations")}
        residuals, entries = Residuals(*np.array(self.residuals)[:, part]), self._entries[part]
        seconds = self.seconds * len(entries) / max(len(self), 1)
        return replace(self, **arrays, residuals=residuals, seconds=seconds, _part=entries)

    @overload
    def __getitem__(self, index: int) -> Result: ...

    @overload
    def __getitem__(self, index: slice) -> BatchResult: ...

    def __getitem__(self, index: int | slice) -> Result | BatchResult:
        """Return one problem's `Result`. If it was stepped with others, its `seconds` is its share of the batch's."""
        if isinstance(index, slice):
            return self._slice(index)
        if not -len(self) <= operator.index(index) < len(self):
            raise IndexError(f"there is no problem {index} in a batch of {len(self)}")
        entry, result_buffer = self._entries[index], self._result_buffer
        x, s, y = self.x[index], self.s[index], self.y[index]
        if entry in result_buffer.singles:
            return replace(result_buffer.singles[entry], x=x, s=s, y=y)
        status, iterations = self.status[index], int(self.iterations[index])
        return Result(
            status,
            x=x,
            s=s,
            y=y,
            objective=float(result_buffer.objective[entry]),
            residuals=Residuals(*result_buffer.residuals[entry].tolist()),
            iterations=iterations,
            products=int(result_buffer.products[entry]),
            newton_steps=iterations,
            krylov_steps=0,
            seconds=self.seconds / len(self),
            backend=self.backend,
            history=result_buffer.history(entry),
            message=f"{STATUS_MESSAGES[status]} {self._note}".strip(),
        )

    def _summary(self) -> dict[str, str]:
        rows = {
            "problems": f"{len(self)}, of which {len(self.solved_alone)} were solved one by one",
            "status": ", ".join(f"{count} {status}" for status, count in Counter(self.status).most_common()),
            "time": f"{self.seconds:.3g} s on {self.backend}",
        }
        return rows | {"message": self._note} if self._note else rows
