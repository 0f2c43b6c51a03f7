"""A clock that ends a solve at a chosen moment, so that tests of limits do not depend on timing."""

import itertools

import numpy as np

from gpusocp.linsys import SolveStats


def stop_at(monkeypatch, look, status):
    """Return a list that has an entry once the clock has been read `look` times."""
    looks = itertools.count()
    stopped = []

    def seconds_left(stats):
        if next(looks) < look:
            return np.inf
        stopped.append(None)
        if status == "interrupted" and len(stopped) == 1:
            raise KeyboardInterrupt
        return -1.0

    monkeypatch.setattr(SolveStats, "seconds_left", property(seconds_left))
    return stopped
