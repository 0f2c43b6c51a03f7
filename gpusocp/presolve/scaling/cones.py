"""Choosing the `log_scale` of each rotated, exponential and power cone, from the data or from an iterate.

Such a cone has two entries u and v that keep their sign, as in 2uv ≥ ‖w‖². For any t, its `log_scale`, multiplying them
by e^−t and e^t (and adjusting w) maps the cone onto itself. `problem.automorphism` indexes these cones and applies the
map. A cone is projected on as a whole, so the algorithm needs the t that makes u and v alike at the solution.

A `log_scale` has the shape (n_cones,), or (n_cones, n_problems) in a batch. It lists the rotated cones, then the
exponential ones, then the power ones. `PresolvePipeline`, the batches and the derivatives call this module.

The problem's constraints are Ax + s = b with the multipliers y, and its first `cones.free` rows are equalities. A ray
or a point holds (x, y, s), and `max_entry` takes the largest entry for each problem.
"""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.saddle import Point, SaddleProblem
from ...backends import Array
from ...backends.batch_scalars import BatchScalar, max_entry
from .geometric import geometric_scaling

# Factors e^|t| below this are not worth applying, and two scalings that differ by less count as the same.
MIN_CONE_SCALE_FACTOR = 10.0
# An entry u or v that tends to exactly 0 would ask for an unbounded factor.
MAX_CONE_SCALE_FACTOR = 1e50
# A cone is inactive if its part in the objective is below this fraction of another's. Its u and v are then only noise.
INACTIVE_FRACTION = 1e-3
# Below this fraction of the largest, a bound would be lost in the tolerance of the others.
TINY_BOUND = 1e-8


def is_badly_scaled(problem: SaddleProblem, log_scale: Array, factor: float = MIN_CONE_SCALE_FACTOR) -> BatchScalar:
    """Return whether e^|t| > `factor` in any cone, for each problem. t may also be the difference of two scalings."""
    return max_entry(problem.backend, abs(log_scale)) > math.log(factor)


def _zero_unless_worthwhile(problem: SaddleProblem, log_scale: Array) -> Array:
    """Return `log_scale`, with 0 throughout each problem in which no factor exceeds `MIN_CONE_SCALE_FACTOR`."""
    is_worthwhile = np.asarray(is_badly_scaled(problem, log_scale))
    return log_scale * problem.backend.asarray(is_worthwhile)


def log_scale_from_data(problem: SaddleProblem) -> Array:
    """Return the t that `geometric_scaling` fits to bring all data near 1, or 0 if an operator hides the entries.

    Much of an exponential cone's data is logarithms already, whose sizes would mislead. So these cones keep t = 0 until
    there is an iterate, unless some bᵢ outside the equalities is tiny beside the others, as in e^x ≤ 1e-14.
    """
    automorphism = problem.automorphism
    n_exp = problem.cones.layout.exp
    is_fitted = problem.backend.xp.ones((automorphism.n_cones, *problem.q.shape[1:]))  # 1.0 or 0.0
    if n_exp:
        bounds = abs(problem.b[problem.cones.free :])
        is_tiny = (bounds > 0) & (bounds < TINY_BOUND * bounds.max(axis=0))
        is_fitted[automorphism.n_rotated : automorphism.n_rotated + n_exp] = is_tiny.any(axis=0)
    if not (automorphism.n_cones and problem.matrices.is_explicit and is_fitted.any()):
        # Nothing is fitted, and these are zeros in the shape of a `log_scale`.
        return 0.0 * is_fitted
    # This fits, by least squares on the logarithms of the data, a factor for each row and column and each marked t.
    return _zero_unless_worthwhile(problem, geometric_scaling(problem, is_fitted).log_scale)


def log_scale_at(problem: SaddleProblem, point: Point, present: Array | float = 0.0) -> Array:
    """Return the t that makes u and v equal in each cone, at a point or at a ray (a certificate of infeasibility).

    For the slack s that is t = ½·log(|u|/v). By complementarity, the multiplier y has the inverse ratio at a solution,
    which gives a second estimate. The result is the mean of those that are finite. An inactive cone keeps its `present`
    t. A cone's part in the objective is measured by ‖w(s)‖·‖w(y)‖ if it is rotated, and else by |v(s)·v(y)|.

    A rough t will do, since every t gives an equivalent problem. This is for a single problem, not a batch. If no
    factor is worthwhile the result is 0 throughout, even for the inactive cones.
    """
    xp = problem.backend.xp
    automorphism = problem.automorphism
    if not automorphism.n_cones:
        return xp.zeros(0)

    def half_log_ratio(vector: Array, u_rows: Array) -> Array:
        # u is negative in the dual of an exponential cone.
        return 0.5 * (xp.log(abs(vector[u_rows])) - xp.log(vector[automorphism.v_rows]))

    # A u or v of 0, or a negative v, gives an estimate that is not finite. A cone with two such gets t = 0.
    with np.errstate(all="ignore"):
        from_slack = half_log_ratio(point.s, automorphism.u_rows)
        # The dual of an exponential cone has its u in another row.
        from_multiplier = -half_log_ratio(point.y, automorphism.dual_u_rows)
    estimates = xp.stack((from_slack, from_multiplier))
    is_finite = xp.isfinite(estimates)
    mean = xp.where(is_finite, estimates, 0.0).sum(axis=0) / xp.maximum(is_finite.sum(axis=0), 1)
    limit = math.log(MAX_CONE_SCALE_FACTOR)
    log_scale = xp.clip(mean, -limit, limit)

    objective_part = abs(point.s * point.y)[automorphism.v_rows]
    if automorphism.n_rotated:
        # The rotated cones come first, and `split_uvw` returns their u, v and ‖w‖.
        _, _, w_norm_of_s = problem.rotation.split_uvw(point.s)
        _, _, w_norm_of_y = problem.rotation.split_uvw(point.y)
        objective_part[: automorphism.n_rotated] = w_norm_of_s * w_norm_of_y
    is_inactive = objective_part < INACTIVE_FRACTION * objective_part.max()
    return _zero_unless_worthwhile(problem, xp.where(is_inactive, present, log_scale))
