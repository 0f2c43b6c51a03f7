"""The smallest ball around the k balls of a working set, which `BallModel` solves for once in each round.

Ball i has centre cᵢ in n dimensions and radius rᵢ, and its farthest distance from a point z is dᵢ(z) = ‖z − cᵢ‖ + rᵢ.
Any z gives the upper bound max dᵢ(z) on the least radius R. Any weights w, nonnegative and with sum 1, give a lower
bound (`Balls.radius_lower_bound`). The gap is (upper − lower)/upper. At the solution z = Σwᵢcᵢ, and the balls with
wᵢ > 0, called the support, touch the boundary: dᵢ(z) = R.

The conic solver only has to identify the support. Polishing then solves dᵢ(z) = R on the support by linear algebra,
which gives the solution to rounding accuracy.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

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

# With unequal radii, each pass of polishing squares the error in R, which starts near the conic solver's tolerance.
POLISHING_PASSES = 3


class Balls(NamedTuple):
    """Some balls, with the formulas for the two bounds on the radius that encloses them."""

    kernels: ScanKernels  # computes squared distances on the host or device that holds the arrays
    centres: Array  # (k, n). They must lie around the origin, or rounding would spoil their weighted means
    radii: Array  # (k,)

    def farthest_distances(self, centre: Array) -> Array:
        """Return dᵢ(centre) = ‖centre − cᵢ‖ + rᵢ, of shape (k,)."""
        return np.sqrt(self.kernels.squared_distances(self.centres, centre)) + self.radii

    def radius_lower_bound(self, weights: Array) -> float:
        """Return r̄ + √max(Σwᵢ(‖cᵢ − c̄‖² − (rᵢ − r̄)²), 0), where c̄ = Σwᵢcᵢ and r̄ = Σwᵢrᵢ.

        This is a lower bound on R for any nonnegative `weights` w (k,) that sum to 1. An enclosing ball has
        (R − rᵢ)² ≥ ‖z − cᵢ‖², and the weighted mean of these inequalities is (R − r̄)² + var(r) ≥ ‖z − c̄‖² + var(c).
        """
        mean_radius = weights @ self.radii
        squared_distances = self.kernels.squared_distances(self.centres, weights @ self.centres)
        variance_difference = weights @ (squared_distances - (self.radii - mean_radius) ** 2)
        return float(mean_radius + np.sqrt(np.maximum(variance_difference, 0.0)))

    def largest_ball_weights(self) -> tuple[Array, float]:
        """Return weights (k,) that are 1 on the largest ball and 0 elsewhere, and their bound, which is its radius."""
        is_largest = self.kernels.xp.arange(len(self.radii)) == self.radii.argmax()
        return 1.0 * is_largest, float(self.radii.max())  # the product turns the mask into float64


class BallSubproblem:
    """The search for the smallest ball around `balls`, which keeps the best centre and the best weights that it sees.

    Attributes
    ----------
    centre, upper_bound
        The best centre (n,), and max dᵢ(centre).
    weights, lower_bound
        The best weights (k,), and the bound that they give.
    """

    def __init__(self, balls: Balls, centre: Array, weights: Array, gram: Array | None) -> None:
        """Try some cheap guesses, which often make the conic solver unnecessary.

        `centre` (n,) and `weights` (k,) are those of the last round, with weight 0 on the balls that have just joined.
        `gram` (k, k) is the Gram matrix of the centres, up to a translation of them, or None if it is not at hand.
        """
        self._balls = balls
        self._last_centre = centre
        self._last_weights = weights
        self._gram = gram
        self._has_equal_radii = bool(balls.radii.min() == balls.radii.max())
        self.centre = centre
        self.upper_bound = math.inf
        # The largest ball is the solution if it holds all the others.
        self.weights, self.lower_bound = balls.largest_ball_weights()
        self._try_centre(balls.centres[int(balls.radii.argmax())])
        self._try_centre(balls.centres.mean(axis=0))
        self._try_weights(weights)
        distances = self._try_centre(centre)
        # The weights are all 0 in a first round without a warm start, and there is then no support to guess from.
        if weights.any():
            # The new support is often the last one, together with the balls that stick out of the last solution.
            last_radius = weights @ distances  # the last support touches the boundary, so its mean distance is R
            self._polish((weights > 0) | (distances > last_radius))

    @property
    def _gap(self) -> float:
        return ObjectiveBounds(self.upper_bound, self.lower_bound).gap

    def conic_subproblem(
        self, backend: Backend, accuracy: float, stats: SolveStats, linear_solver: str
    ) -> ConicSubproblem | None:
        """Return the conic solver's task of bringing the gap to `accuracy`, or None if it is that small already.

        The solver passes each point that meets its current tolerance to the task's `accept_point`, and tightens the
        tolerance until that returns True. `linear_solver` is the user's setting, and `stats` counts the work.
        """
        # The guesses and the polishing of `__init__` may have been enough.
        if self._gap <= accuracy:
            return None
        balls = self._balls
        form: QpForm | SocpForm
        # The QP is centred on the best centre and scaled by the gap, so it takes the best pair, whose gap that is. The
        # SOCP only needs a starting point, whose multipliers combine a centre with weights. The last round's two
        # belong together, whereas the best two may come from different guesses.
        if self._has_equal_radii:
            form = QpForm(backend, balls.centres, self.centre, self.weights, gap=self._gap, target_gap=accuracy)
        else:
            form = SocpForm(backend, balls.centres, balls.radii, self._last_centre, self._last_weights)

        def accept_point(point: Point, reached_tolerance: float) -> bool:
            """Update the bounds from the solver's point and by polishing it. Return whether the gap is small enough."""
            # `reached_tolerance` is not needed, since the bounds measure the point directly.
            centre, weights = form.centre_and_weights(point)
            self._try_centre(centre)
            self._try_weights(weights)
            self._polish(weights > 0)
            return self._gap <= accuracy

        # A form without a starting point is meant for the interior phase, which needs a factorisation. The estimated
        # time of a step is infinite if the dense factor would not fit in memory.
        # That phase is the solver's interior-point method. With `newton_solver=None` the solver chooses for itself.
        dense_solver = DenseSolver(form.saddle.matrices, stats)
        use_dense_solver = form.start is None and linear_solver == "auto" and dense_solver.step_seconds() < math.inf
        # The form supplies the scaled cone program, its warm start and the first penalty σ. Its `gap_scale` is the gap
        # that an error of 1 in that program stands for, by which the driver turns gaps into the solver's tolerances.
        return ConicSubproblem(
            form.saddle,
            form.start,
            form.sigma,
            accept_point,
            newton_solver=dense_solver if use_dense_solver else None,
            gap_scale=form.gap_scale,
        )

    def _try_centre(self, centre: Array) -> Array:
        """Keep `centre` (n,) if it improves the upper bound. Return dᵢ(centre), of shape (k,), in any case."""
        distances = self._balls.farthest_distances(centre)
        upper_bound = float(distances.max())
        if upper_bound < self.upper_bound:
            self.centre = centre
            self.upper_bound = upper_bound
        return distances

    def _try_weights(self, weights: Array) -> None:
        """Clip `weights` (k,) at 0, normalise them to sum to 1, and keep them if they improve the lower bound."""
        weights = np.maximum(weights, 0.0)
        total = float(weights.sum())
        if total > 0:
            lower_bound = self._balls.radius_lower_bound(weights / total)
            if lower_bound > self.lower_bound:
                self.weights = weights / total
                self.lower_bound = lower_bound

    def _polish(self, in_support: Array) -> None:
        """Improve the bounds by an active-set iteration from a guess at the support, given as a mask (k,).

        Each step tries the ball that touches all of the support. Balls of negative weight then leave the support, and
        balls that stick out join it. This can cycle, so it goes on only while each step changes fewer balls than the
        last. It also needs a support of 2 to n + 1 balls, since more than that cannot in general all be touched.
        """
        centres = self._balls.centres
        max_support_size = centres.shape[1] + 1
        last_n_changes = math.inf
        while True:
            support = np.flatnonzero(in_support)
            if not 1 < len(support) <= max_support_size:
                return
            weights = self._touching_weights(support)  # negative ones are kept for the centre, but not for the bound
            distances = self._try_centre(weights @ centres)
            self._try_weights(weights)
            # The margin keeps a ball that is tied with the support, up to rounding, from joining.
            sticks_out = distances > distances[support].max() * (1 + TIE_TOL)
            must_change = np.where(in_support, weights < 0, sticks_out)
            n_changes = int(np.count_nonzero(must_change))
            if not 0 < n_changes < last_n_changes:
                return
            in_support = in_support ^ must_change
            last_n_changes = n_changes

    def _edge_gram(self, support: Array) -> Array:
        """Return the Gram matrix (p − 1, p − 1) of the edges eᵢ = cᵢ − c₀, where c₀ is the first of p centres.

        `support` (p,) holds their positions. From the Gram matrix G of the centres, eᵢ'eⱼ = Gᵢⱼ − G₀ⱼ − Gᵢ₀ + G₀₀.
        """
        if self._gram is None:
            edges = self._balls.centres[support[1:]] - self._balls.centres[support[:1]]
            return edges @ edges.T
        products = submatrix(self._gram, support, support)
        products = products[1:] - products[0]
        return products[:, 1:] - products[:, :1]

    def _touching_weights(self, support: Array) -> Array:
        """Return weights w (k,) for which all the balls at the positions `support` are equally far from z = Σwᵢcᵢ.

        The weights sum to 1, are 0 outside the support, and may be negative. Number the support from 0 and write
        z = c₀ + Σwᵢeᵢ with eᵢ = cᵢ − c₀. Subtracting equation 0 from the others of ‖z − cᵢ‖² = (R − rᵢ)² leaves

            Σⱼ (eᵢ'eⱼ)wⱼ = ½(‖eᵢ‖² + (rᵢ − r₀)(2R − rᵢ − r₀)),  for i ≥ 1.

        With equal radii R drops out. Otherwise it starts at the best lower bound, and each pass replaces it by the
        bound of the weights just found.
        """
        edge_gram = self._edge_gram(support)
        # Indexing by `support[:1]` gives an array of length 1, so that the position is never read back from a device.
        first_radius = self._balls.radii[support[:1]]
        other_radii = self._balls.radii[support[1:]]
        # This is a pivoted Cholesky factorisation, which gives weight 0 to edges that depend on the others.
        factorisation = SpanBasis.of_gram(edge_gram)
        weights = np.zeros_like(self._balls.radii)
        n_passes = 1 if self._has_equal_radii else POLISHING_PASSES
        for pass_number in range(n_passes):
            # With negative weights this is no longer a bound, but here it only has to estimate R.
            radius = self.lower_bound if pass_number == 0 else self._balls.radius_lower_bound(weights)
            radius_terms = (other_radii - first_radius) * (2 * radius - other_radii - first_radius)
            other_weights = factorisation.solve(0.5 * (edge_gram.diagonal() + radius_terms))
            weights[support[1:]] = other_weights
            weights[support[:1]] = 1.0 - other_weights.sum()
        return weights
