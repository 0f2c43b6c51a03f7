"""A clock that ends a solve at a chosen moment, so that tests of limits do not depend on timing."""

import itertools

import numpy as np

from gpusocp.linsys import SolveStats


def stop_at(monkeypatch, reading, status):
    """Make time run out, or Ctrl-C arrive, once the solver has read its clock `reading` times.

    `status` is "time_limit" or "interrupted". The list that is returned stays empty unless that moment is reached.
    """
    readings = itertools.count()
    stopped = []

    def seconds_left(stats):
        if next(readings) < reading:
            return np.inf
        stopped.append(None)
        if status == "interrupted" and len(stopped) == 1:
            raise KeyboardInterrupt
        return -1.0

    monkeypatch.setattr(SolveStats, "seconds_left", property(seconds_left))
    return stopped
