"""The smallest ball around a working set: minimise R subject to (R − rᵢ, z − cᵢ) in a second-order cone."""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.saddle import Point, Saddle
from ...algorithm.working_set import Restricted
from ...backends import Backend
from ...operators import StackedIdentity
from ..span import Span

# Each pass of the exact finish squares the error in the radius, which starts near the core's tolerance.
FINISHING_PASSES = 3
# Multipliers sum to 1 while slacks near the boundary are much smaller, so the penalty starts above 1.
START_PENALTY = 10.0


def distances(centres: np.ndarray, point: np.ndarray) -> np.ndarray:
    differences = centres - point
    return np.sqrt(np.einsum("ij,ij->i", differences, differences))


def radius_bound(centres: np.ndarray, radii: np.ndarray, weights: np.ndarray) -> float:
    """Return a lower bound on the radius from any weights that are not negative and sum to 1.

    Averaging (R − rᵢ)² ≥ ‖z − cᵢ‖² gives (R − mean r)² + variance r ≥ variance c, whatever z is.
    """
    mean_radius = weights @ radii
    spread = weights @ (distances(centres, weights @ centres) ** 2 - (radii - mean_radius) ** 2)
    return float(mean_radius + math.sqrt(max(spread, 0.0)))


class RestrictedBall(Restricted):
    """`centres` must lie around the origin. The best answer so far is in `centre`, `upper`, `weights` and `lower`."""

    def __init__(
        self, backend: Backend, centres: np.ndarray, radii: np.ndarray, centre: np.ndarray, weights: np.ndarray
    ) -> None:
        self._centres, self._radii = centres, radii
        count, width = centres.shape[0], centres.shape[1] + 1
        # A constant added to all radii moves nothing, so only the centres set the scale.
        self._base, self._unit = radii.max(), float(distances(centres, 0.0 * centre).max()) or 1.0
        b = np.column_stack((radii - self._base, centres)) / -self._unit
        q = np.zeros(width)
        q[0] = 1.0
        A, cones = StackedIdentity(backend, count, width), backend.cones(0, 0, np.full(count, width))
        self.saddle = Saddle(backend.asarray(q), A, backend.asarray(b.reshape(-1)), cones)
        self.sigma = START_PENALTY

        # The largest ball alone is the answer when it holds the others.
        self.centre, self.upper = centre, math.inf
        self.weights, self.lower = 1.0 * (np.arange(count) == radii.argmax()), float(self._base)
        self._try_centre(centres[radii.argmax()])
        self._try_centre(centre)
        self.start = Point(*map(backend.asarray, self._point(centre, weights, b)))

    def _point(self, centre: np.ndarray, weights: np.ndarray, b: np.ndarray) -> Point:
        offsets = self._centres - centre
        lengths = distances(self._centres, centre)
        reaches = lengths + self._radii
        y = np.column_stack((lengths, offsets)) * (weights / (weights @ lengths or 1.0))[:, None]
        radius = weights @ reaches if weights.any() else reaches.max()
        x = np.append(radius - self._base, centre) / self._unit
        s = b + x
        s[:, 0] = np.maximum(s[:, 0], lengths / self._unit)
        return Point(x, y.reshape(-1), s.reshape(-1))

    def _try_centre(self, centre: np.ndarray) -> np.ndarray:
        lengths = distances(self._centres, centre)
        upper = float((lengths + self._radii).max())
        if upper < self.upper:
            self.centre, self.upper = centre, upper
        return lengths

    def _try_weights(self, support: np.ndarray, weights: np.ndarray) -> None:
        weights = np.maximum(weights, 0.0)
        weights /= weights.sum()
        lower = radius_bound(self._centres[support], self._radii[support], weights)
        if lower > self.lower:
            self.weights, self.lower = np.zeros(len(self._radii)), lower
            self.weights[support] = weights

    def offer(self, point: Point) -> float:
        backend = self.saddle.backend
        x, heads = backend.to_host(point.x), backend.to_host(point.y[:: len(point.x)].copy())
        with np.errstate(all="ignore"):
            lengths = self._try_centre(self._unit * x[1:])
            slacks = x[0] - (lengths + self._radii - self._base) / self._unit
            # An interior point has no exact zeros, but on each cone either the multiplier or the slack is small.
            support = np.flatnonzero(heads > np.maximum(slacks, 0.0))
            if len(support):
                self._try_weights(support, heads[support] / lengths[support])
                self._finish(support)
        return (self.upper - self.lower) / self.upper if self.upper else 0.0

    def _finish(self, support: np.ndarray) -> None:
        """Try the ball that touches all of `support` and is centred in their affine hull.

        With z = Σμᵢcᵢ, the equations ‖z − cᵢ‖² = (R − rᵢ)² differ from each other by terms linear in μ.
        """
        centres, radii = self._centres[support], self._radii[support]
        if not 1 < len(support) <= centres.shape[1] + 1:
            return
        edges = centres[1:] - centres[0]
        gram = edges @ edges.T
        span, radius = Span(gram), self.lower
        for _ in range(FINISHING_PASSES if np.ptp(radii) else 1):
            shares = span.solve(0.5 * (gram.diagonal() + (radii[1:] - radii[0]) * (2 * radius - radii[1:] - radii[0])))
            weights = np.append(1.0 - shares.sum(), shares)
            radius = radius_bound(centres, radii, weights)
        self._try_centre(centres[0] + shares @ edges)
        self._try_weights(support, weights)
