"""Newton's method for a scalar equation f(x) = 0, safeguarded by bisection.

The formulas of the nonsymmetric cones call `ops.root(function, start, low, high, constants)`. It returns the x in
[low, high] at which f turns from negative to positive, or the nearer end if it does not. Each back end implements it
as the same loop, so an empty bracket costs nothing:

    state = (start, low, high, NO_STEP, NO_STEP)
    at most MAX_STEPS times, while the state has low < high:
        value, slope = function(ops, x, constants)
        state = bracketed_newton_step(ops, value, slope, state)

The step is traced into Numba and CUDA kernels, so it chooses by `ops.where` and never by `if`.
"""

from __future__ import annotations

from .protocols import Number, ScalarOps

# Doubling x across the widest bracket and then bisecting down to rounding takes fewer steps. The usual number is five.
MAX_STEPS = 100
# The initial value of the two previous step lengths, which lets the first two Newton steps have any length.
NO_STEP = 1e300
# The next three are relative to 1 + |x|.
# Convergence is quadratic, so after a Newton step this short only rounding error is left.
CONVERGED_STEP = 1e-9
# A bracket this narrow is about two units in the last place wide, and cannot be bisected further.
CONVERGED_BRACKET = 4e-16
# A bracket may be as wide as 1e70 around a moderate root. This limit makes |x| grow geometrically, where bisection
# would jump to the middle and need hundreds of steps to come back.
LONGEST_STEP = 3.0


def bracketed_newton_step(ops: ScalarOps, value: Number, slope: Number, state: tuple) -> tuple:
    """Return the next state, given `value` = f(x) and `slope` = f'(x).

    A state is (x, low, high, the length of the last step, the length of the one before). The sign of f(x) moves one
    end of the bracket to x. The Newton point x − f(x)/f'(x), clipped to the bracket, is accepted if f'(x) > 0 and the
    step is at most half as long as the one before the last. Otherwise the bracket is bisected. Either move is cut
    to `LONGEST_STEP`. On convergence the new state has high = low, which ends the caller's loop.
    """
    x, low, high, last_length, earlier_length = state
    low = ops.where(value < 0.0, x, low)
    high = ops.where(value < 0.0, high, x)
    scale = 1.0 + ops.abs(x)

    # With a slope of 0 or NaN this point is meaningless, but the tests `slope > 0.0` then keep it from being used.
    newton_point = ops.minimum(ops.maximum(x - value / slope, low), high)
    newton_length = ops.abs(newton_point - x)
    is_accepted = (slope > 0.0) & (newton_length <= 0.5 * earlier_length)
    next_x = ops.where(is_accepted, newton_point, 0.5 * (low + high))
    next_x = ops.minimum(ops.maximum(next_x, x - LONGEST_STEP * scale), x + LONGEST_STEP * scale)

    # A step this short is taken even if it has not halved, since near rounding the lengths need not fall.
    has_converged = (slope > 0.0) & (newton_length <= CONVERGED_STEP * scale)
    next_x = ops.where(has_converged, newton_point, next_x)
    is_finished = has_converged | (high - low <= CONVERGED_BRACKET * scale)
    return next_x, low, ops.where(is_finished, low, high), ops.abs(next_x - x), last_length
