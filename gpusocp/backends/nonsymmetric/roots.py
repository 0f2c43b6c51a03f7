"""Newton's method within a bracket.

`ops.root(function, start, low, high, constants)` returns the x in [low, high] at which the value of
`function(ops, x, constants)` turns from negative to positive, or the nearer end. The function returns its slope too.
Each back end repeats `bracketed_newton_step` while low < high, so an empty bracket costs nothing.
"""

from __future__ import annotations

from typing import Any

from .vectors import Number

# Convergence is quadratic, so after a step of this relative length only rounding is left.
LAST_STEP = 1e-9
# Doubling across the widest bracket and then halving down to rounding takes fewer. The usual number is five.
MAX_STEPS = 100
# The first steps have no earlier ones to be shorter than.
NO_STEP = 1e300


def bracketed_newton_step(ops: Any, value: Number, slope: Number, state: tuple) -> tuple:
    """Return the next state: x, its bracket, and the lengths of the last two steps."""
    x, low, high, last, before = state
    low, high = ops.where(value < 0.0, x, low), ops.where(value < 0.0, high, x)
    size = 1.0 + ops.abs(x)
    newton = ops.minimum(ops.maximum(x - value / slope, low), high)
    length = ops.abs(newton - x)
    is_sound = (slope > 0.0) & (length <= 0.5 * before)
    # A bracket may be huge, so no step does much more than double x.
    trial = ops.where(is_sound, newton, 0.5 * (low + high))
    trial = ops.minimum(ops.maximum(trial, x - 3.0 * size), x + 3.0 * size)
    is_last = (slope > 0.0) & (length <= LAST_STEP * size)
    trial = ops.where(is_last, newton, trial)
    return trial, low, ops.where(is_last | (high - low <= 4e-16 * size), low, high), ops.abs(trial - x), last
