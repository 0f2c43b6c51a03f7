"""The two ways in which the core is given a working set, and in which its points are read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...algorithm.saddle import Point, SaddleProblem
from ...backends import Array, Backend
from ...linsys.span import squared_row_norms
from ...operators import DenseOperator, StackedIdentity
from ...operators.diagonal import DiagonalOperator
from ..ranking import median

# Multipliers sum to 1 while slacks near the boundary are much smaller, so the penalty starts above 1.
START_PENALTY = 10.0
# The same for planes, where the error falls by about this factor in an outer iteration. More makes the first one hard.
PLANE_PENALTY = 30.0
# Differences in distance are not magnified beyond this many times the gap that is wanted, since smaller ones are noise.
LEAST_RANGE = 10.0
# With this many planes for each unknown and less curvature than this, the problem is all but a linear program. Newton's
# method then changes a few planes a step, and a cold interior solve is several times quicker than a warm start.
LINEAR_PLANES, LINEAR_CURVATURE = 1.5, 0.3


def _distances(centres: Array, point: Array) -> Array:
    return np.sqrt(squared_row_norms(centres - point))


class CentreAndWeights(NamedTuple):
    centre: Array
    # Up to a common factor. An interior point has no exact zeros, so weights below their slacks are made 0.
    weights: Array


class SocpForm:
    """Minimise R subject to (R − rᵢ, z − cᵢ) in a second-order cone, as in the paper."""

    gap_scale, sigma = 1.0, START_PENALTY
    start: Point | None

    def __init__(self, backend: Backend, centres: Array, radii: Array, centre: Array, weights: Array) -> None:
        self._centres, self._radii = centres, radii
        count, width = centres.shape[0], centres.shape[1] + 1
        # A constant added to all radii moves nothing, so only the centres set the scale.
        self._base, self._length = float(radii.max()), float(_distances(centres, 0.0).max()) or 1.0
        b = backend.asarray(np.column_stack((radii - self._base, centres))) / -self._length
        A, cones = StackedIdentity(backend, count, width), backend.cones(0, 0, np.full(count, width))
        self.saddle = SaddleProblem(backend.xp.eye(1, width)[0], A, b.reshape(-1), cones)
        self.start = self._point(centre, weights, b)

    def _point(self, centre: Array, weights: Array, b: Array) -> Point:
        lengths = _distances(self._centres, centre)
        farthest_distances = lengths + self._radii
        y = np.column_stack((lengths, self._centres - centre)) * (weights / (float(weights @ lengths) or 1.0))[:, None]
        radius = weights @ farthest_distances if weights.any() else farthest_distances.max()
        x = np.concatenate(((radius - self._base).reshape(1), centre)) / self._length
        s = b + x
        s[:, 0] = np.maximum(s[:, 0], lengths / self._length)
        return Point(x, y.reshape(-1), s.reshape(-1))

    def centre_and_weights(self, point: Point) -> CentreAndWeights:
        x, heads = point.x, point.y[:: len(point.x)]
        centre = self._length * x[1:]
        lengths = _distances(self._centres, centre)
        slacks = x[0] - (lengths + self._radii - self._base) / self._length
        return CentreAndWeights(centre, np.where(heads > np.maximum(slacks, 0.0), heads / lengths, 0.0))


class QpForm:
    """For equal radii. With z = centre + δ, every squared distance holds the same ‖δ‖², and is otherwise linear in δ.

    So minimise ½‖δ‖² + t subject to ½‖uᵢ‖² − uᵢ'δ ≤ t, where uᵢ = cᵢ − centre. The size of the ball drops out of
    that, and δ and t are measured by the range of the distances. Near a sphere, that is many orders smaller.
    """

    def __init__(
        self, backend: Backend, centres: Array, centre: Array, weights: Array, gap: float, wanted: float
    ) -> None:
        """`gap` is the relative gap that `centre` and `weights` leave, and `wanted` the one to reach."""
        xp, (count, order) = backend.xp, centres.shape
        A = xp.empty((count, order + 1))
        spokes = np.subtract(centre, centres, out=A[:, 1:])
        squares = squared_row_norms(spokes)
        radius, depths = math.sqrt(squares.max()), 0.5 - 0.5 * squares / squares.max()
        depth = median(depths)
        is_linear = count > LINEAR_PLANES * order and depth * order < LINEAR_CURVATURE
        # The gap of a linear problem is mostly that of weights from before its planes surrounded the centre.
        self.gap_scale = max(depth, gap**2 if is_linear else gap, LEAST_RANGE * wanted)
        # A step moves a typical distance by 1/√order of its length. The curvature is kept at most 1.
        stretch = math.sqrt(min(order, 1 / self.gap_scale))
        self._centre, self._length = centre, radius * self.gap_scale * stretch
        A[:, 0] = -1.0
        spokes *= stretch / radius
        b, q = depths / self.gap_scale, xp.eye(1, order + 1)[0]
        P = DiagonalOperator(backend, (1.0 - q) * (self.gap_scale * stretch**2))
        cones = backend.cones(0, count, np.empty(0))
        self.saddle = SaddleProblem(q, DenseOperator(backend, A), b, cones, P)
        level = -float(weights @ b)
        self.start = None if is_linear else Point(level * q, weights, np.maximum(b + level, 0.0))
        self.sigma = PLANE_PENALTY / order

    def centre_and_weights(self, point: Point) -> CentreAndWeights:
        x, y, s = point
        return CentreAndWeights(self._centre + self._length * x[1:], np.where(y * len(x) > s, y, 0.0))
