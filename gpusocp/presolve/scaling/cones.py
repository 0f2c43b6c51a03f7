"""The balance of rotated, exponential and power cones, which `ConeAutomorphism` describes.

A cone is projected on as a whole, so the algorithm needs the balance that makes its halves alike at the solution.
"""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.saddle import Point, SaddleProblem
from ...backends import Array
from ...backends.batch_scalars import BatchScalar, max_entry
from .geometric import geometric_scaling

# Factors below this are not worth applying, and two balances that differ by less count as the same.
MIN_CONE_SCALE_FACTOR = 10.0
# A half that tends to exactly 0 would ask for any factor.
LARGEST_FACTOR = 1e50
# A cone is idle if it is worth less than this share of another in the objective. Its halves then show only noise.
IDLE_SHARE = 1e-3
# Below this share of the largest, a bound would be lost in the tolerance of the others.
TINY_BOUND = 1e-8


def is_badly_scaled(problem: SaddleProblem, log_scale: Array, factor: float = MIN_CONE_SCALE_FACTOR) -> BatchScalar:
    """Whether a balance, or the difference of two, goes beyond this factor in any cone."""
    return max_entry(problem.backend, abs(log_scale)) > math.log(factor)


def _if_worthwhile(problem: SaddleProblem, log_scale: Array) -> Array:
    return log_scale * problem.backend.asarray(np.asarray(is_badly_scaled(problem, log_scale)))


def log_scale_from_data(problem: SaddleProblem) -> Array:
    """Return the balance that the sizes of the data suggest. An operator hides them.

    Much of an exponential cone's data is logarithms already, whose sizes would mislead. So these cones wait for a
    point, unless some bound is tiny, as in e^x ≤ 1e-14.
    """
    xp, automorphism, cones = problem.backend.xp, problem.automorphism, problem.cones
    is_free = xp.ones((automorphism.n_cones, *problem.q.shape[1:]))
    if cones.layout.exp:
        bounds = abs(problem.b[cones.free :])
        is_tiny = (bounds > 0) & (bounds < TINY_BOUND * bounds.max(axis=0))
        is_free[automorphism.n_rotated : automorphism.n_rotated + cones.layout.exp] = is_tiny.any(axis=0)
    if not (automorphism.n_cones and problem.matrices.is_explicit and is_free.any()):
        return 0.0 * is_free
    return _if_worthwhile(problem, geometric_scaling(problem, is_free).log_scale)


def log_scale_at(problem: SaddleProblem, point: Point, present: Array = 0.0) -> Array:
    """Return the balance that would even out the cones at a point or a ray. Idle ones keep the `present` balance."""
    xp, automorphism = problem.backend.xp, problem.automorphism
    if not automorphism.n_cones:
        return xp.zeros(0)

    def log_ratios(vector: Array, first: Array) -> Array:
        return 0.5 * (xp.log(abs(vector[first])) - xp.log(vector[automorphism.v_rows]))

    # At a solution the halves of y are in the inverse ratio to those of s, so either tells, unless it is 0.
    with np.errstate(all="ignore"):
        estimates = xp.stack((log_ratios(point.s, automorphism.u_rows), -log_ratios(point.y, automorphism.dual_u_rows)))
    is_known = xp.isfinite(estimates)
    mean = xp.where(is_known, estimates, 0.0).sum(axis=0) / xp.maximum(is_known.sum(axis=0), 1)
    log_scale = xp.clip(mean, -math.log(LARGEST_FACTOR), math.log(LARGEST_FACTOR))
    worth = abs(point.s * point.y)[automorphism.v_rows]
    if automorphism.n_rotated:
        worth[: automorphism.n_rotated] = (
            problem.rotation.split_uvw(point.s)[2] * problem.rotation.split_uvw(point.y)[2]
        )
    return _if_worthwhile(problem, xp.where(worth < IDLE_SHARE * worth.max(), present, log_scale))
