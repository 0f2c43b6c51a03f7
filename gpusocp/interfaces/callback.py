"""Telling Ctrl-C from a callback that stops a solve. Both leave the status `interrupted`."""

from __future__ import annotations

from typing import Any

from ..result import Iteration


class RecordingCallback:
    """The caller's callback, or None, which remembers whether it stopped the solve."""

    def __init__(self, callback: Any) -> None:
        self._callback, self.has_stopped = callback, False

    def __call__(self, entry: Iteration) -> bool:
        stop = self._callback is not None and bool(self._callback(entry))
        self.has_stopped |= stop
        return stop
