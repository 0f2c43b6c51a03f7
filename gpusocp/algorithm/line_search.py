"""A near-exact line search for the semismooth Newton method.

Step 2 of Algorithm iSSN in Liang, Sun and Toh backtracks on function values. This search uses the derivative instead,
which stays accurate near the solution, where differences of values are lost to rounding.
"""

from __future__ import annotations

from collections.abc import Callable

# A step is accepted once the derivative is this fraction of its size at 0, as in a strong Wolfe condition.
SLOPE_REDUCTION = 0.1
# This many trials are enough to halve or double across the whole precision of float64.
MAX_TRIALS = 60
# An interpolated trial keeps this fraction of the bracket from either end, so that kinks cannot stall the search.
BRACKET_MARGIN = 0.1
# Until the minimiser is bracketed, each trial is this many times longer than the last.
EXPANSION = 4.0


def find_step_length(slope: Callable[[float], float], initial_slope: float) -> float:
    """Return a step t near the minimiser of a convex function φ, given `slope`(t) = φ'(t) and φ'(0) < 0.

    The search tries t = 1, expands until φ' changes sign, and then takes safeguarded secant steps. If no trial is
    accepted, it returns the longest step at which φ was still falling, which may be 0.
    """
    # The minimiser lies between `low`, where φ' < 0, and `high`, where φ' > 0.
    low = 0.0
    low_slope = initial_slope
    high = None
    high_slope = 0.0
    step = 1.0
    for _ in range(MAX_TRIALS):
        trial_slope = slope(step)
        if abs(trial_slope) <= SLOPE_REDUCTION * -initial_slope:
            return step
        if trial_slope < 0:
            low = step
            low_slope = trial_slope
        else:
            # A slope that overflowed to NaN counts as too far too. `max` below then keeps its first argument, so the
            # next trial is near `low`.
            high = step
            high_slope = trial_slope
        if high is None:
            step *= EXPANSION
        else:
            secant_fraction = low_slope / (low_slope - high_slope)
            step = low + (high - low) * min(1 - BRACKET_MARGIN, max(BRACKET_MARGIN, secant_fraction))
    return low
