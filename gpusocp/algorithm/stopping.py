"""What a callback, Ctrl-C, `max_iter` and `time_limit` mean, for every driver.

A *driver* is the outer loop of a conic solve, of a model or of a batch. Each has a `Stop`, and follows these rules:

1. A stop is final. No iteration starts after it, and the callback is not called again.
2. An interruption or the time limit ends the whole call: all restarts, all penalties α of a Lasso path, all
   problems of a batch. `max_iter` ends one solve with its restarts, so the next α or problem has its own allowance.
3. An interruption, by the callback or by Ctrl-C, is always reported, since the caller may have a loop to end.
   A limit is reported unless the best point has passed the test of optimality.

A driver does its work inside `with stop.catching()` and keeps its best point outside that block. It holds a certificate
back until every check of it has passed, so that a stop cannot leave one partly checked.

The clock is in `SolveStats`, whose `check_time` raises `OutOfTime`, also from within the linear solvers.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

from ..backends.batch_scalars import BatchScalar
from ..linsys import OutOfTime, SolveStats
from ..result import Iteration, Status
from ..settings import Settings

Value = TypeVar("Value")

STOPS = (Status.iteration_limit, Status.time_limit, Status.interrupted)


class Stopped(Exception):
    """Unwinds to the nearest `Stop.catching`. The `Stop` that raised it holds the reason."""


class Stop:
    """Whether one solve has been told to stop, and why.

    Attributes:
        status: `iteration_limit`, `time_limit` or `interrupted` once it has, and None until then.
        by_ctrl_c: whether Ctrl-C was caught. It can land anywhere, so the solve's set-up may be partly updated.
    """

    def __init__(self, settings: Settings, stats: SolveStats) -> None:
        self._settings = settings
        self._stats = stats
        self.status: Status | None = None
        self.by_ctrl_c = False

    def _request(self, status: Status) -> None:
        """Keep the first reason, unless this one is an interruption."""
        if self.status is None or status == Status.interrupted:
            self.status = status

    def inherit(self, status: Status | None) -> None:
        """Take the status of another solve of the same call, and stop if it is one that ends the whole call."""
        if status in (Status.time_limit, Status.interrupted):
            self._request(status)

    def ask_callback(self, entry: Iteration) -> None:
        """Show an iteration to the callback. A stop is only noted, so that the driver can first keep the iterate."""
        callback = self._settings.callback
        if callback is None or self.status is not None:
            return
        with self.catching():
            if callback(entry):
                self._request(Status.interrupted)

    def raise_if_stopped(self) -> None:
        if self.status is not None:
            raise Stopped

    def check(self, iterations: int | None = None) -> None:
        """Raise unless more work may start. `max_iter` applies if the number of `iterations` so far is given."""
        if iterations is not None and self.has_reached_max_iter(iterations):
            self._request(Status.iteration_limit)
        self.raise_if_stopped()
        self._stats.check_time()

    def is_due(self) -> bool:
        """Return whether `check` would raise, for a driver that has a point to keep before it unwinds."""
        with self.catching():
            self.check()
        return self.status is not None

    def has_reached_max_iter(self, iterations: BatchScalar) -> BatchScalar:
        """Return whether this count, or each count of a batch, has reached `max_iter`."""
        return iterations >= self._settings.max_iter

    def remaining_settings(self, iterations: int) -> Settings:
        """Return the settings for a solve that takes a problem over after this many iterations.

        `iterations` must be below `max_iter`, so that the solve has some left.
        """
        settings = replace(self._settings, max_iter=self._settings.max_iter - iterations)
        if settings.time_limit is None:
            return settings
        # A time limit must be positive, and the least one stops that solve at its first check.
        return replace(settings, time_limit=max(self._stats.seconds_left, sys.float_info.min))

    @contextmanager
    def catching(self) -> Iterator[None]:
        """Leave the block at `Stopped`, `OutOfTime` or Ctrl-C, set `status`, and go on after the block."""
        try:
            yield
        except Stopped:
            if self.status is None:
                raise  # this `Stop` did not raise it, so it belongs to an enclosing solve
        except OutOfTime:
            self._request(Status.time_limit)
        except KeyboardInterrupt:
            self.by_ctrl_c = True
            self._request(Status.interrupted)

    def complete(self, work: Callable[[], Value]) -> Value:
        """Return `work()`, for repeatable work without which there is no result.

        A first Ctrl-C is noted and starts the work again. A second one raises `KeyboardInterrupt`.
        """
        with self.catching():
            return work()
        # This is reached only if `catching` swallowed an exception, and runs unprotected.
        return work()

    def outcome(self, unstopped: Status, is_optimal: bool) -> Status:
        """Return the status to report, by rule 3 of the module's docstring.

        `unstopped` is what the driver would report without a stop, and `is_optimal` says that its best point has passed
        the termination check.
        """
        if self.status == Status.interrupted:
            return Status.interrupted
        if is_optimal:
            return Status.optimal
        return self.status or unstopped
