"""The smallest ball around a working set: the core finds the balls that touch it, and linear algebra the rest."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...algorithm.saddle import Point
from ...algorithm.working_set import ConicSubproblem, ObjectiveBounds
from ...backends import Array, Backend
from ...backends.dense import submatrix
from ...backends.scan import ScanKernels
from ...linsys import SolveStats
from ...linsys.dense import DenseSolver
from ...linsys.span import SpanBasis
from ..ranking import TIE_TOL
from .conic_forms import QpForm, SocpForm

# Each pass of the exact finish squares the error in the radius, which starts near the core's tolerance.
FINISHING_PASSES = 3


class Balls(NamedTuple):
    """`centres` must lie around the origin."""

    kernels: ScanKernels
    centres: Array
    radii: Array

    def farthest_distances(self, centre: Array) -> Array:
        """Return how far each ball reaches from a point."""
        return np.sqrt(self.kernels.squared_distances(self.centres, centre)) + self.radii

    def radius_lower_bound(self, weights: Array) -> float:
        """Return a lower bound on the radius from any weights that are not negative and sum to 1.

        Averaging (R − rᵢ)² ≥ ‖z − cᵢ‖² gives (R − mean r)² + variance r ≥ variance c, whatever z is.
        """
        mean_radius, squares = (
            weights @ self.radii,
            self.kernels.squared_distances(self.centres, weights @ self.centres),
        )
        return float(mean_radius + np.sqrt(np.maximum(weights @ (squares - (self.radii - mean_radius) ** 2), 0.0)))

    def largest_ball_weights(self) -> tuple[Array, float]:
        """Return the weights of the largest ball alone, and its radius."""
        return 1.0 * (self.kernels.xp.arange(len(self.radii)) == self.radii.argmax()), float(self.radii.max())


class BallSubproblem:
    """The best answer so far is in `centre`, `upper`, `weights` and `lower`.

    The `centre` and `weights` given are those of the last round, and `gram` that of the centres, or None.
    """

    def __init__(self, balls: Balls, centre: Array, weights: Array, gram: Array) -> None:
        self._balls, self._last, self._gram = balls, (centre, weights), gram
        self._are_equal = bool(balls.radii.min() == balls.radii.max())
        # The largest ball alone is the answer when it holds the others.
        self.centre, self.upper, (self.weights, self.lower) = centre, math.inf, balls.largest_ball_weights()
        self._try_centre(balls.centres[int(balls.radii.argmax())])
        self._try_centre(balls.centres.mean(axis=0))
        self._try_weights(weights)
        farthest_distances = self._try_centre(centre)
        if weights.any():
            self._finish((weights > 0) | (farthest_distances > weights @ farthest_distances))

    @property
    def _gap(self) -> float:
        return ObjectiveBounds(self.upper, self.lower).gap

    def conic_subproblem(
        self, backend: Backend, accuracy: float, stats: SolveStats, linear_solver: str
    ) -> ConicSubproblem | None:
        """Return what the core must do to bring the gap to `accuracy`, if anything."""
        if self._gap <= accuracy:
            return None
        _, centres, radii = self._balls
        form = (
            QpForm(backend, centres, self.centre, self.weights, self._gap, accuracy)
            if self._are_equal
            else SocpForm(backend, centres, radii, *self._last)
        )

        def offer(point: Point, reached: float) -> bool:
            centre, weights = form.centre_and_weights(point)
            self._try_centre(centre)
            self._try_weights(weights)
            self._finish(weights > 0)
            return self._gap <= accuracy

        # A cold start is meant for the interior phase, which needs a factor.
        direct = DenseSolver(form.saddle.matrices, stats)
        is_factored = form.start is None and linear_solver == "auto" and direct.step_seconds() < math.inf
        return ConicSubproblem(
            form.saddle, form.start, form.sigma, offer, direct if is_factored else None, gap_scale=form.gap_scale
        )

    def _try_centre(self, centre: Array) -> Array:
        """Return how far each ball reaches from it."""
        farthest_distances = self._balls.farthest_distances(centre)
        if (upper := float(farthest_distances.max())) < self.upper:
            self.centre, self.upper = centre, upper
        return farthest_distances

    def _try_weights(self, weights: Array) -> None:
        weights = np.maximum(weights, 0.0)
        if (total := float(weights.sum())) > 0 and (
            lower := self._balls.radius_lower_bound(weights / total)
        ) > self.lower:
            self.weights, self.lower = weights / total, lower

    def _finish(self, is_touching: Array) -> None:
        """Try the ball that touches these, and correct the guess for as long as that needs ever fewer changes."""
        last_changes, centres = math.inf, self._balls.centres
        while 1 < len(support := np.flatnonzero(is_touching)) <= centres.shape[1] + 1:
            weights = self._touching_weights(support)
            farthest_distances = self._try_centre(weights @ centres)
            self._try_weights(weights)
            is_wrong = np.where(
                is_touching, weights < 0, farthest_distances > farthest_distances[support].max() * (1 + TIE_TOL)
            )
            if not 0 < (changes := int(np.count_nonzero(is_wrong))) < last_changes:
                return
            is_touching, last_changes = is_touching ^ is_wrong, changes

    def _edge_gram(self, support: Array) -> Array:
        """Return the Gram matrix of the edges from the first of these centres to the others."""
        if self._gram is None:
            edges = self._balls.centres[support[1:]] - self._balls.centres[support[:1]]
            return edges @ edges.T
        gram = submatrix(self._gram, support, support)
        gram = gram[1:] - gram[0]
        return gram[:, 1:] - gram[:, :1]

    def _touching_weights(self, support: Array) -> Array:
        """Return the μ for which the ball at z = Σμᵢcᵢ touches all of `support`.

        The equations ‖z − cᵢ‖² = (R − rᵢ)² differ from each other by terms linear in μ.
        """
        gram, first, others = self._edge_gram(support), self._balls.radii[support[:1]], self._balls.radii[support[1:]]
        span, weights = SpanBasis.of_gram(gram), np.zeros_like(self._balls.radii)
        for step in range(1 if self._are_equal else FINISHING_PASSES):
            radius = self._balls.radius_lower_bound(weights) if step else self.lower
            shares = span.solve(0.5 * (gram.diagonal() + (others - first) * (2 * radius - others - first)))
            weights[support[1:]], weights[support[:1]] = shares, 1.0 - shares.sum()
        return weights
