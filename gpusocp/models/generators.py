"""Generated test problems."""

from __future__ import annotations

import numpy as np

_PERIOD = 4096


def paper_balls(m: int, d: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the centres and radii of the m balls in d dimensions that Liang, Sun and Toh test on.

    The numbers are pᵢ/40.96, where p₀ = 7 and pᵢ₊₁ = (445pᵢ + 1) mod 4096, taken in the order r₁, c₁, r₂, c₂, ….
    The sequence has period 4096, so at most 4096 of the balls differ.
    """
    if m < 1 or d < 1:
        raise ValueError(f"m and d must be at least 1, not {m} and {d}")
    cycle, state = np.empty(_PERIOD), 7
    for position in range(_PERIOD):
        state = (445 * state + 1) % _PERIOD
        cycle[position] = state / 40.96
    starts = np.arange(m) * (d + 1) % _PERIOD
    windows = np.lib.stride_tricks.sliding_window_view(np.resize(cycle, _PERIOD + d), d)
    return windows[starts + 1], cycle[starts]
