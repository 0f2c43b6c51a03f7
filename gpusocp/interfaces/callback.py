"""Telling Ctrl-C from a user's callback that stops a solve, since both leave the status `interrupted`.

The interfaces to other libraries raise `KeyboardInterrupt` after Ctrl-C, so that the caller's own loop ends too. They
wrap the user's callback in a `RecordingCallback`: an interruption that it did not ask for must have been Ctrl-C.
"""

from __future__ import annotations

from collections.abc import Callable

from ..result import Iteration


class RecordingCallback:
    """Passes each iteration on to the user's callback, if there is one, and returns whether that asks to stop.

    `has_stopped` says whether it has ever asked.
    """

    def __init__(self, callback: Callable[[Iteration], object] | None) -> None:
        self._callback = callback
        self.has_stopped = False

    def __call__(self, entry: Iteration) -> bool:
        if self._callback is None or not self._callback(entry):
            return False
        self.has_stopped = True
        return True
