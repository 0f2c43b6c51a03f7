"""The two ways in which the core is given a working set, and in which its points are read."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...algorithm.saddle import Point, Saddle
from ...backends import Backend, backend_for
from ...operators import DenseOperator, SparseOperator, StackedIdentity

# Multipliers sum to 1 while slacks near the boundary are much smaller, so the penalty starts above 1.
START_PENALTY = 10.0
# The same for planes, where the error falls by about this factor in an outer iteration. More makes the first one hard.
PLANE_PENALTY = 30.0
# Differences in distance are not magnified beyond this many times the gap that is wanted, since smaller ones are noise.
LEAST_RANGE = 10.0
# With this many planes for each unknown and less curvature than this, the problem is all but a linear program. Newton's
# method then changes a few planes a step, and a cold interior solve is several times quicker than a warm start.
LINEAR_PLANES, LINEAR_CURVATURE = 1.5, 0.3


def _distances(centres: np.ndarray, point: np.ndarray) -> np.ndarray:
    differences = centres - point
    return np.sqrt(np.einsum("ij,ij->i", differences, differences))


class Reading(NamedTuple):
    centre: np.ndarray
    # Up to a common factor. An interior point has no exact zeros, so weights below their slacks are made 0.
    weights: np.ndarray


def _placed(backend: Backend, centres: np.ndarray) -> Backend:
    count, width = centres.shape
    return backend_for(backend, count * width, flops=count * width * min(count, width))


class ConeForm:
    """Minimise R subject to (R − rᵢ, z − cᵢ) in a second-order cone, as in the paper."""

    unit, sigma = 1.0, START_PENALTY
    start: Point | None

    def __init__(
        self, backend: Backend, centres: np.ndarray, radii: np.ndarray, centre: np.ndarray, weights: np.ndarray
    ) -> None:
        self._centres, self._radii, backend = centres, radii, _placed(backend, centres)
        count, width = centres.shape[0], centres.shape[1] + 1
        # A constant added to all radii moves nothing, so only the centres set the scale.
        self._base, self._length = radii.max(), float(_distances(centres, 0.0 * centre).max()) or 1.0
        b = np.column_stack((radii - self._base, centres)) / -self._length
        A, cones = StackedIdentity(backend, count, width), backend.cones(0, 0, np.full(count, width))
        self.saddle = Saddle(backend.asarray(np.eye(1, width)[0]), A, backend.asarray(b.reshape(-1)), cones)
        self.start = Point(*map(backend.asarray, self._point(centre, weights, b)))

    def _point(self, centre: np.ndarray, weights: np.ndarray, b: np.ndarray) -> Point:
        lengths = _distances(self._centres, centre)
        reaches = lengths + self._radii
        y = np.column_stack((lengths, self._centres - centre)) * (weights / (weights @ lengths or 1.0))[:, None]
        radius = weights @ reaches if weights.any() else reaches.max()
        x = np.append(radius - self._base, centre) / self._length
        s = b + x
        s[:, 0] = np.maximum(s[:, 0], lengths / self._length)
        return Point(x, y.reshape(-1), s.reshape(-1))

    def read(self, point: Point) -> Reading:
        to_host = self.saddle.backend.to_host
        x, heads = to_host(point.x), to_host(point.y[:: len(point.x)].copy())
        centre = self._length * x[1:]
        lengths = _distances(self._centres, centre)
        slacks = x[0] - (lengths + self._radii - self._base) / self._length
        return Reading(centre, np.where(heads > np.maximum(slacks, 0.0), heads / lengths, 0.0))


class PlaneForm:
    """For equal radii. With z = centre + δ, every squared distance holds the same ‖δ‖², and is otherwise linear in δ.

    So minimise ½‖δ‖² + t subject to ½‖uᵢ‖² − uᵢ'δ ≤ t, where uᵢ = cᵢ − centre. The size of the ball drops out of
    that, and δ and t are measured by the range of the distances. Near a sphere, that is many orders smaller.
    """

    def __init__(
        self, backend: Backend, centres: np.ndarray, centre: np.ndarray, weights: np.ndarray, gap: float, wanted: float
    ) -> None:
        """`gap` is the relative gap that `centre` and `weights` leave, and `wanted` the one to reach."""
        backend, (count, order) = _placed(backend, centres), centres.shape
        A = np.empty((count, order + 1))
        spokes = np.subtract(centre, centres, out=A[:, 1:])
        squares = np.einsum("ij,ij->i", spokes, spokes)
        radius, depths = math.sqrt(squares.max()), 0.5 - 0.5 * squares / squares.max()
        depth = float(np.median(depths))
        is_linear = count > LINEAR_PLANES * order and depth * order < LINEAR_CURVATURE
        # The gap of a linear problem is mostly that of weights from before its planes surrounded the centre.
        self.unit = max(depth, gap**2 if is_linear else gap, LEAST_RANGE * wanted)
        # A step moves a typical distance by 1/√order of its length. The curvature is kept at most 1.
        stretch = math.sqrt(min(order, 1 / self.unit))
        self._centre, self._length = centre, radius * self.unit * stretch
        A[:, 0] = -1.0
        spokes *= stretch / radius
        b, q = depths / self.unit, np.eye(1, order + 1)[0]
        P = SparseOperator(backend, sp.diags_array((1.0 - q) * self.unit * stretch**2, format="csr"))
        cones = backend.cones(0, count, np.empty(0))
        self.saddle = Saddle(backend.asarray(q), DenseOperator(backend, A), backend.asarray(b), cones, P)
        level = -float(weights @ b)
        start = level * q, weights, np.maximum(b + level, 0.0)
        self.start = None if is_linear else Point(*map(backend.asarray, start))
        self.sigma = PLANE_PENALTY / order

    def read(self, point: Point) -> Reading:
        x, y, s = map(self.saddle.backend.to_host, point)
        return Reading(self._centre + self._length * x[1:], np.where(y * len(x) > s, y, 0.0))
