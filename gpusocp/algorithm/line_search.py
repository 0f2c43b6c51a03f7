"""A near-exact line search on the derivative, which unlike function values stays accurate near the solution."""

from __future__ import annotations

from collections.abc import Callable

# Accept a step once the derivative is this share of its size at 0.
SLOPE_REDUCTION = 0.1
# Enough to halve or double across the whole range of float64 precision.
MAX_TRIALS = 60
# An interpolated trial keeps this share of the bracket from either end, so that kinks cannot stall it.
BRACKET_MARGIN = 0.1
EXPANSION = 4.0


def find_step_length(slope: Callable[[float], float], initial_slope: float) -> float:
    """Return a step near the minimiser of a convex function, given its derivative, which is negative at 0."""
    low, low_slope, high, high_slope = 0.0, initial_slope, None, 0.0
    step = 1.0
    for _ in range(MAX_TRIALS):
        value = slope(step)
        if abs(value) <= SLOPE_REDUCTION * -initial_slope:
            return step
        if value < 0:
            low, low_slope = step, value
        else:
            high, high_slope = step, value
        if high is None:
            step *= EXPANSION
        else:
            secant = low_slope / (low_slope - high_slope)
            step = low + (high - low) * min(1 - BRACKET_MARGIN, max(BRACKET_MARGIN, secant))
    return low
