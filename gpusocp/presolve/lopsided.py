"""The balance of rotated cones.

Dividing u and multiplying v by one factor leaves 2uv ≥ ‖w‖² unchanged. The algorithm works on u + v and u − v, so it
needs the factor that makes the two alike at the solution. A balance holds its logarithm for each rotated cone.
"""

from __future__ import annotations

import math

import numpy as np

from ..algorithm.saddle import Point, Saddle
from ..backends import Array
from ..backends.numbers import Numbers, largest_entry
from .geometric import geometric_scaling

# Factors below this are not worth applying, and two balances that differ by less count as the same.
LEAST_FACTOR = 10.0
# A half that tends to exactly 0 would ask for any factor.
LARGEST_FACTOR = 1e50
# A cone is idle if its w is worth less than this share of another's in the objective. Its halves then show only noise.
IDLE_SHARE = 1e-3


def is_lopsided(problem: Saddle, balance: Array, factor: float = LEAST_FACTOR) -> Numbers:
    """Whether a balance, or the difference of two, goes beyond this factor in any cone."""
    return largest_entry(problem.backend, abs(balance)) > math.log(factor)


def _if_worthwhile(problem: Saddle, balance: Array) -> Array:
    return balance * problem.backend.asarray(np.asarray(is_lopsided(problem, balance)))


def balance_of_data(problem: Saddle) -> Array:
    """Return the balance that the sizes of the data suggest. An operator hides them."""
    if problem.rotation.is_identity or not problem.matrices.explicit:
        return problem.backend.xp.zeros((problem.rotation.count, *problem.q.shape[1:]))
    return _if_worthwhile(problem, geometric_scaling(problem).balance)


def balance_at(problem: Saddle, point: Point, present: Array = 0.0) -> Array:
    """Return the balance that would even out the cones at a point or a ray. Idle ones keep the `present` balance."""
    xp, rotation = problem.backend.xp, problem.rotation
    if rotation.is_identity:
        return xp.zeros(0)

    def log_ratios(vector: Array) -> Array:
        u, v, w = rotation.parts(vector)
        # The smaller half may be lost to rounding, but the cone gives a bound on it, which is tight where it binds.
        larger = xp.maximum(u, v)
        smaller = xp.maximum(xp.minimum(u, v), 0.5 * w * w / larger)
        return 0.5 * xp.sign(u - v) * xp.log(larger / smaller)

    # At a solution the halves of y are in the inverse ratio to those of s, so either tells, unless it is 0.
    with np.errstate(all="ignore"):
        estimates = xp.stack((log_ratios(point.s), -log_ratios(point.y)))
    is_known = xp.isfinite(estimates)
    mean = xp.where(is_known, estimates, 0.0).sum(axis=0) / xp.maximum(is_known.sum(axis=0), 1)
    balance = xp.clip(mean, -math.log(LARGEST_FACTOR), math.log(LARGEST_FACTOR))
    worth = abs(rotation.parts(point.s)[2] * rotation.parts(point.y)[2])
    return _if_worthwhile(problem, xp.where(worth < IDLE_SHARE * worth.max(), present, balance))
