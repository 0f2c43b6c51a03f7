"""The smallest ball around a working set: the core finds the balls that touch it, and linear algebra the rest."""

from __future__ import annotations

import math

import numpy as np

from ...algorithm.saddle import Point
from ...algorithm.working_set import Restricted
from ...backends import Backend
from ...backends.scan import ScanKernels
from ...linsys import Meter, NewtonSolver
from ...linsys.dense import DenseSolver
from ..ranking import TIE
from ..span import Span
from .forms import ConeForm, PlaneForm

# Each pass of the exact finish squares the error in the radius, which starts near the core's tolerance.
FINISHING_PASSES = 3


def radius_bound(kernels: ScanKernels, centres: np.ndarray, radii: np.ndarray, weights: np.ndarray) -> float:
    """Return a lower bound on the radius from any weights that are not negative and sum to 1.

    Averaging (R − rᵢ)² ≥ ‖z − cᵢ‖² gives (R − mean r)² + variance r ≥ variance c, whatever z is.
    """
    mean_radius = weights @ radii
    spread = weights @ (kernels.squared_distances(centres, weights @ centres) - (radii - mean_radius) ** 2)
    return float(mean_radius + math.sqrt(max(spread, 0.0)))


class RestrictedBall(Restricted):
    """`centres` must lie around the origin. The best answer so far is in `centre`, `upper`, `weights` and `lower`.

    The `centre` and `weights` given are those of the last round, and `gram` that of the centres, if it is known.
    """

    sigma = 0.0  # unless the core runs

    def __init__(
        self,
        backend: Backend,
        kernels: ScanKernels,
        centres: np.ndarray,
        radii: np.ndarray,
        centre: np.ndarray,
        weights: np.ndarray,
        gram: np.ndarray | None,
    ) -> None:
        self._backend, self._kernels, self._centres, self._radii = backend, kernels, centres, radii
        self._last, self._gram = (centre, weights), gram
        # The largest ball alone is the answer when it holds the others.
        self.centre, self.upper = centre, math.inf
        self.weights, self.lower = 1.0 * (np.arange(len(radii)) == radii.argmax()), float(radii.max())
        self._try_centre(centres[radii.argmax()])
        self._try_centre(centres.mean(axis=0))
        self._try_weights(weights)
        reaches = self._try_centre(centre)
        if weights.any():
            self._finish((weights > 0) | (reaches > weights @ reaches))

    @property
    def _gap(self) -> float:
        return (self.upper - self.lower) / self.upper if self.upper else 0.0

    def needs_core(self, accuracy: float) -> bool:
        if self._gap <= accuracy:
            return False
        centre, weights = self._last
        self._form = form = (
            ConeForm(self._backend, self._centres, self._radii, centre, weights)
            if np.ptp(self._radii)
            else PlaneForm(self._backend, self._centres, self.centre, self.weights, self._gap, accuracy)
        )
        self.saddle, self.start, self.sigma, self.unit = form.saddle, form.start, form.sigma, form.unit
        return True

    def newton_solver(self, meter: Meter, choice: str) -> NewtonSolver | None:
        """A cold start is meant for the interior phase, which needs a factor."""
        solver = DenseSolver(self.saddle.matrices, meter)
        return solver if self.start is None and choice == "auto" and solver.step_seconds() < math.inf else None

    def _try_centre(self, centre: np.ndarray) -> np.ndarray:
        """Return how far each ball reaches from it."""
        reaches = np.sqrt(self._kernels.squared_distances(self._centres, centre)) + self._radii
        if reaches.max() < self.upper:
            self.centre, self.upper = centre, float(reaches.max())
        return reaches

    def _try_weights(self, weights: np.ndarray) -> None:
        weights = np.maximum(weights, 0.0)
        if weights.any():
            weights /= weights.sum()
            lower = radius_bound(self._kernels, self._centres, self._radii, weights)
            if lower > self.lower:
                self.weights, self.lower = weights, lower

    def offer(self, point: Point) -> float:
        with np.errstate(all="ignore"):
            centre, weights = self._form.read(point)
            self._try_centre(centre)
            self._try_weights(weights)
        self._finish(weights > 0)
        return self._gap

    @np.errstate(all="ignore")
    def _finish(self, is_touching: np.ndarray) -> None:
        """Try the ball that touches these, and correct the guess for as long as that needs ever fewer changes."""
        last_changes = math.inf
        while 1 < is_touching.sum() <= self._centres.shape[1] + 1:
            weights = self._touching_weights(np.flatnonzero(is_touching))
            reaches = self._try_centre(weights @ self._centres)
            self._try_weights(weights)
            is_wrong = np.where(is_touching, weights < 0, reaches > reaches[is_touching].max() * (1 + TIE))
            if not 0 < is_wrong.sum() < last_changes:
                return
            is_touching, last_changes = is_touching ^ is_wrong, is_wrong.sum()

    def _edge_gram(self, support: np.ndarray) -> np.ndarray:
        """Return the Gram matrix of the edges from the first of these centres to the others."""
        if self._gram is None:
            edges = self._centres[support[1:]] - self._centres[support[0]]
            return edges @ edges.T
        gram = self._gram[support[1:]] - self._gram[support[0]]
        return gram.take(support[1:], axis=1) - gram[:, support[:1]]

    def _touching_weights(self, support: np.ndarray) -> np.ndarray:
        """Return the μ for which the ball at z = Σμᵢcᵢ touches all of `support`.

        The equations ‖z − cᵢ‖² = (R − rᵢ)² differ from each other by terms linear in μ.
        """
        gram, first, others = self._edge_gram(support), self._radii[support[0]], self._radii[support[1:]]
        span, radius, weights = Span(gram), self.lower, np.zeros(len(self._radii))
        for _ in range(FINISHING_PASSES if (others != first).any() else 1):
            shares = span.solve(0.5 * (gram.diagonal() + (others - first) * (2 * radius - others - first)))
            weights[support] = np.append(1.0 - shares.sum(), shares)
            radius = radius_bound(self._kernels, self._centres, self._radii, weights)
        return weights
