"""Generated test problems, for the demo, the benchmarks and the tests."""

from __future__ import annotations

import numpy as np

from ..backends import HostArray

# The modulus of the pseudo-random sequence, which is also its period.
_PERIOD = 4096


def paper_balls(m: int, d: int) -> tuple[HostArray, HostArray]:
    """Return the enclosing ball problem on which Liang, Sun and Toh test (section 6.3).

    The numbers are pᵢ/40.96 for i = 1, 2, …, where p₀ = 7 and pᵢ₊₁ = (445pᵢ + 1) mod 4096. They fill the radii and the
    centres in the order r₁, c₁, r₂, c₂, …. The sequence has period 4096, so at most 4096 of the balls differ.

    Parameters
    ----------
    m : int
        The number of balls.
    d : int
        The dimension.

    Returns
    -------
    centers : ndarray of shape (m, d)
    radii : ndarray of shape (m,)

    Raises
    ------
    ValueError
        If `m` or `d` is below 1.

    Examples
    --------
    >>> from gpusocp.models.generators import paper_balls
    >>> centers, radii = paper_balls(2, 3)
    >>> centers.shape, radii.round(2).tolist()
    ((2, 3), [76.07, 27.15])
    """
    if m < 1 or d < 1:
        raise ValueError(f"m and d must be at least 1, not {m} and {d}")
    cycle = np.empty(_PERIOD)
    state = 7
    for position in range(_PERIOD):
        state = (445 * state + 1) % _PERIOD
        cycle[position] = state / 40.96
    # Each ball takes d + 1 consecutive numbers of the cycle: its radius, and then its centre.
    radius_positions = np.arange(m) * (d + 1) % _PERIOD
    # Row k of this view holds the d numbers from position k on, wrapping round the end of the cycle.
    windows = np.lib.stride_tricks.sliding_window_view(np.resize(cycle, _PERIOD + d), d)
    return windows[radius_positions + 1], cycle[radius_positions]
