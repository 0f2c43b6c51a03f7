"""Two conic forms of the smallest ball around k balls, with centres cᵢ in n dimensions and radii rᵢ.

`BallSubproblem` gives one of them to the conic solver: `QpForm` if all radii are equal, and otherwise `SocpForm`. Each
builds a `SaddleProblem`, which here stands for

    minimise ½x'Px + q'x  subject to  Ax + s = b,  s in a cone,

and reads a centre z and weights from the solver's `Point` (x, y, s), in which y holds the multipliers. The weights w
are the dual variables of the ball problem: they are nonnegative and sum to 1, and at the solution z = Σwᵢcᵢ and only
balls that touch the boundary have wᵢ > 0. The gap is the relative difference between the radius that a centre needs
and the lower bound that weights give.

Both forms have these attributes:

- `saddle`: the problem.
- `start`: the starting point, or None for a cold start.
- `sigma`: the first penalty parameter σ of the augmented Lagrangian method.
- `gap_scale`: the gap that an error of 1 in the scaled objective stands for. The conic solver's tolerances are gaps
  divided by it. An estimate will do, since the gap itself is measured on the centre and the weights.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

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

# The first σ of the SOCP. It is above 1 because the multipliers sum to 1, while slacks near the boundary are far less.
SOCP_START_PENALTY = 10.0
# The first σ of the QP, times the dimension. The error falls by about this factor in an outer iteration, and a larger
# value makes the first iteration hard.
QP_START_PENALTY = 30.0
# The QP's `gap_scale` is at least this multiple of the target gap. Smaller differences in distance are noise, which
# should not be magnified.
MIN_GAP_SCALE_FACTOR = 10.0
# With more constraints for each unknown than this, and less curvature than this, the QP is nearly a linear program.
# Newton's method then changes only a few active constraints in a step, and a cold start of the interior phase is
# several times quicker than a warm start.
NEARLY_LINEAR_CONSTRAINTS = 1.5
NEARLY_LINEAR_CURVATURE = 0.3


def _distances(centres: Array, point: Array | float) -> Array:
    """Return ‖cᵢ − point‖ for each row cᵢ of `centres`."""
    return np.sqrt(squared_row_norms(centres - point))


class CentreAndWeights(NamedTuple):
    """A point of the conic solver, in the variables of the ball problem.

    An interior point has no exact zeros, so a weight is set to 0 where its multiplier is small beside its slack.
    """

    centre: Array  # (n,)
    weights: Array  # (k,), not yet normalised to sum to 1


class SocpForm:
    """Minimise R subject to (R − rᵢ, z − cᵢ) in a second-order cone for each i: (6.9) of Liang, Sun and Toh.

    With the largest radius r̄ and the length scale L = max ‖cᵢ‖, the scaled problem has

        x = (R − r̄, z)/L,   q = (1, 0, …, 0),   A = −[I; …; I],   bᵢ = −(rᵢ − r̄, cᵢ)/L,

    so that the slack of cone i is sᵢ = bᵢ + x. The head of a cone is its first entry.
    """

    def __init__(self, backend: Backend, centres: Array, radii: Array, centre: Array, weights: Array) -> None:
        """Build the problem for `centres` (k, n) and `radii` (k,), starting from `centre` (n,) and `weights` (k,)."""
        self._centres = centres
        self._radii = radii
        n_balls = centres.shape[0]
        cone_size = centres.shape[1] + 1
        # Adding a constant to all the radii does not move the centre, so only the centres set the length scale.
        self._largest_radius = float(radii.max())
        # They lie around the origin, so L is about their spread. It is 1 if they are all 0.
        self._length_scale = float(_distances(centres, 0.0).max()) or 1.0
        b = backend.asarray(np.column_stack((radii - self._largest_radius, centres))) / -self._length_scale
        A = StackedIdentity(backend, n_balls, cone_size)
        cones = backend.cones(free=0, nonneg=0, sizes=np.full(n_balls, cone_size))
        q = backend.xp.eye(1, cone_size)[0]
        self.saddle = SaddleProblem(q, A, b.reshape(-1), cones)
        self.start: Point | None = self._starting_point(centre, weights, b)
        self.sigma = SOCP_START_PENALTY
        self.gap_scale = 1.0  # the objective is in units of L, which is taken as the size of R

    def _starting_point(self, centre: Array, weights: Array, b: Array) -> Point:
        """Return the point (x, y, s) for a centre z (n,) and weights w (k,), given b with a row for each cone.

        With ℓᵢ = ‖cᵢ − z‖, the multipliers are yᵢ = wᵢ(ℓᵢ, cᵢ − z) / Σwⱼℓⱼ, which lie on the boundaries of their cones
        and have heads that sum to 1. R is the weighted mean of ℓᵢ + rᵢ, or their maximum if all weights are 0.
        """
        distances = _distances(self._centres, centre)
        farthest_distances = distances + self._radii
        # The weights sum to 1, or are all 0 before the first round. If Σwⱼℓⱼ is 0, so is y, whatever the divisor.
        multiplier_scales = weights / (float(weights @ distances) or 1.0)
        y = np.column_stack((distances, self._centres - centre)) * multiplier_scales[:, None]
        radius = weights @ farthest_distances if weights.any() else farthest_distances.max()
        x = np.concatenate(((radius - self._largest_radius).reshape(1), centre)) / self._length_scale
        s = b + x
        # A ball that sticks out has a slack outside its cone, so its head is raised to the boundary.
        s[:, 0] = np.maximum(s[:, 0], distances / self._length_scale)
        return Point(x, y.reshape(-1), s.reshape(-1))

    def centre_and_weights(self, point: Point) -> CentreAndWeights:
        """Return z = L·x[1:] and the weights wᵢ = head(yᵢ)/‖z − cᵢ‖, which inverts `_starting_point`.

        A weight is 0 unless head(yᵢ) exceeds the ball's scaled slack (R − rᵢ − ‖z − cᵢ‖)/L. One of the two tends to 0,
        by complementarity, so the larger tells whether the ball touches the boundary.
        """
        x = point.x
        y_heads = point.y[:: len(x)]
        centre = self._length_scale * x[1:]
        distances = _distances(self._centres, centre)
        slacks = x[0] - (distances + self._radii - self._largest_radius) / self._length_scale
        is_active = y_heads > np.maximum(slacks, 0.0)
        # An active ball centred at z gets an infinite weight. The bound is then NaN, which the caller does not keep.
        return CentreAndWeights(centre, np.where(is_active, y_heads / distances, 0.0))


class QpForm:
    """The quadratic program for equal radii, stated about a given centre z₀.

    Put z = z₀ + δ and uᵢ = cᵢ − z₀. Then ½‖z − cᵢ‖² = ½‖δ‖² + ½‖uᵢ‖² − uᵢ'δ, so the problem is

        minimise ½‖δ‖² + t  subject to  ½‖uᵢ‖² − uᵢ'δ ≤ t.

    Let ρ = max ‖uᵢ‖, and call hᵢ = (ρ² − ‖uᵢ‖²)/(2ρ²) the depth of point i: about its relative distance from the
    boundary. Substituting t = ρ²(½ + γx₀) and δ = ργκ·x[1:], with γ = `gap_scale` and a stretch κ, gives

        minimise ½γκ²‖x[1:]‖² + x₀  subject to  −x₀ − (κ/ρ)·uᵢ'x[1:] ≤ hᵢ/γ.

    The size of the ball has dropped out. The variables are measured by γ, the typical depth, which for points near a
    sphere is many orders of magnitude below 1. The multipliers y are the weights.
    """

    def __init__(
        self, backend: Backend, centres: Array, centre: Array, weights: Array, gap: float, target_gap: float
    ) -> None:
        """Build the problem for `centres` (k, n), about z₀ = `centre` (n,) and starting from `weights` (k,).

        `gap` is the gap of that centre and those weights, and `target_gap` the one that the solve should reach.
        The weights must sum to 1. The centres must not all coincide, or ρ could be 0, but then no gap is left to close.
        """
        xp = backend.xp
        n_balls, dimension = centres.shape
        A = xp.empty((n_balls, dimension + 1))
        minus_u = np.subtract(centre, centres, out=A[:, 1:])  # a view of A, which is scaled in place below
        squared_distances = squared_row_norms(minus_u)
        radius = math.sqrt(squared_distances.max())
        depths = 0.5 - 0.5 * squared_distances / squared_distances.max()
        median_depth = median(depths)

        # With γ = median_depth and κ² = n, the curvature γκ² would be their product.
        is_nearly_linear = (
            n_balls > NEARLY_LINEAR_CONSTRAINTS * dimension and median_depth * dimension < NEARLY_LINEAR_CURVATURE
        )
        # The gap of a nearly linear problem overstates its error. Most of it comes from the weights, which were found
        # before the working set surrounded the centre.
        expected_error = gap**2 if is_nearly_linear else gap
        # γ is raised to the start's error, so that the scaled step to the solution is not far above 1.
        self.gap_scale = max(median_depth, expected_error, MIN_GAP_SCALE_FACTOR * target_gap)
        # A step changes a typical distance by 1/√n of its length, which κ = √n makes up for. κ is less where that is
        # needed to keep the curvature γκ² at most 1.
        stretch = math.sqrt(min(dimension, 1 / self.gap_scale))
        self._centre = centre
        self._length_scale = radius * self.gap_scale * stretch  # ργκ

        A[:, 0] = -1.0
        minus_u *= stretch / radius
        b = depths / self.gap_scale
        q = xp.eye(1, dimension + 1)[0]
        curvature = self.gap_scale * stretch**2
        P = DiagonalOperator(backend, (1.0 - q) * curvature)  # x₀ has no curvature
        cones = backend.cones(free=0, nonneg=n_balls, sizes=np.empty(0))
        self.saddle = SaddleProblem(q, DenseOperator(backend, A), b, cones, P)
        self.sigma = QP_START_PENALTY / dimension

        # The warm start has δ = 0, and the x₀ at which the weighted mean of the slacks b + x₀ is 0.
        x0 = -float(weights @ b)
        self.start = None if is_nearly_linear else Point(x0 * q, weights, np.maximum(b + x0, 0.0))

    def centre_and_weights(self, point: Point) -> CentreAndWeights:
        """Return z = z₀ + ργκ·x[1:], and as weights the multipliers of the active constraints."""
        x, y, s = point
        # About n + 1 multipliers share a sum of 1, so they are compared with the slacks at n + 1 times their size.
        is_active = y * len(x) > s
        return CentreAndWeights(self._centre + self._length_scale * x[1:], np.where(is_active, y, 0.0))
