"""The steps of the working-set method for the smallest enclosing ball.

Given m balls with centres cᵢ in d dimensions and radii rᵢ, the problem is (6.8) of Liang, Sun and Toh:

    minimise over z the largest dᵢ(z),  where dᵢ(z) = ‖z − cᵢ‖ + rᵢ is the farthest distance of ball i from z.

At most d + 1 balls decide the solution, so it is sought on a small working set. `solve_by_working_set` calls
`BallModel.initialise`, and then in each round `update_working_set`, `prepare_subproblem`, the conic solver and `scan`.
On a large set, `prepare_subproblem` runs the iterative method of `iterative`, which makes the conic solver unnecessary.

- A scan is one pass over all the data from a centre z. It gives the upper bound max dᵢ(z), and the candidates: the
  balls with the largest dᵢ(z). A violator is a ball that is farther from z than every ball of the working set.
- Weights are the dual variables, one for each ball of the working set, nonnegative and with sum 1. Any weights give a
  lower bound on the radius (`Balls.radius_lower_bound`). The support is the balls of positive weight.
- The gap is (upper bound − lower bound) / upper bound.
- The working set stores offsets cᵢ − origin in place of the centres, for a fixed origin among them.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...algorithm.working_set import ConicSubproblem, ObjectiveBounds
from ...backends import Array, Backend, get_backend, read_only, subproblem_backend
from ...backends.scan import ScanDispatcher
from ...linsys import SolveStats
from ...linsys.span import SpanBasis
from ...sources.tiles import SMALLEST_NORM, TiledSource
from ...validation import as_vector
from ..ranking import TIE_TOL, candidate_mask, median
from .cost import MIN_CANDIDATES, SOLVE_PASSES, affordable_candidates, has_room, usual_candidate_count
from .iterative import IterativeSolution
from .method_choice import IterativeRounds
from .result import BallResult
from .scans import FarthestBalls, fetch_balls, sample_mean_centre, scan_farthest
from .sphere import fit_bytes, fit_sphere_centre
from .subproblem import Balls, BallSubproblem
from .working_set import BallWorkingSet

# If this fraction of the working set is in the support, and there are many more dimensions than balls in the set, the
# final support is far larger. A scan then returns this many candidates for each ball of the support.
SATURATED_FRACTION = 0.95
SATURATED_CANDIDATES_PER_BALL = 3
# The subproblem is stated in the span of the working set if there are this many dimensions for each ball of the set.
SPAN_RATIO = 1.5
# The data may lie near a sphere if the working set's relative spread of dᵢ is below this fraction of the gap.
SPHERE_SPREAD_FRACTION = 0.1
# A failed sphere fit is tried again at this fraction of its gap, where balls inside the sphere are easier to tell.
REFIT_GAP_FRACTION = 0.1
# A scan from a fitted sphere's centre returns this many candidates per dimension, which hold nearly all the support.
SPHERE_CANDIDATES_PER_DIMENSION = 8
# A working set is pruned once it exceeds this multiple of the dimension and of the usual number of candidates.
PRUNING_MULTIPLE = 3
# The iterative method pays little for balls without weight, and they keep its centre from straying.
ITERATIVE_PRUNING_MULTIPLE = 8


class BestBall(NamedTuple):
    """The best upper and lower bounds so far, with their proofs. The two may come from different rounds."""

    centre: Array  # (d,)
    radius: float  # max dᵢ(centre) over all the data
    support: Array  # (k,), increasing indices into the data
    weights: Array  # (k,), positive
    lower_bound: float  # the bound that these weights give


class BallModel:
    """The enclosing ball problem as a `WorkingSetModel`.

    `source` serves the centres (m, d) and the radii, and `backend` is where they are scanned. `warm_start` is None, a
    `BallResult` or a centre. After `initialise`, the attribute `best` is valid whenever the solve is stopped.
    """

    def __init__(
        self, source: TiledSource, backend: Backend, warm_start: Any, stats: SolveStats, linear_solver: str
    ) -> None:
        """Start with an empty working set on the host. No data is read until `initialise`."""
        self._source = source
        self._backend = backend
        self._warm_start = warm_start
        self._stats = stats
        self._linear_solver = linear_solver
        self.has_expensive_scans = source.has_expensive_scans
        self._dimension = source.shape[1]
        self._working_set = BallWorkingSet(get_backend("numpy"), self._dimension)
        self._usual_candidates = usual_candidate_count(source, backend)  # for each scan, while the support is small
        self._growth = 1.0  # a factor on the number of candidates, which the driver raises after many rounds
        self._sphere_fit_gap = 1.0  # a sphere is fitted only while the gap is below this
        self._gap_at_last_pruning = 1.0
        self._has_unsolved_violators = False  # whether `initialise` added violators that no round has seen yet
        self._has_new_violators = False  # whether the current round has any
        self._n_new = 0  # the number of balls that joined for the current round
        scan_seconds = backend.rates.seconds(entries=source.shape[0] * self._dimension)
        # This chooses each round's method: the iterative one, or the dense one, which is `BallSubproblem` with the
        # conic solver. Its `was_used` says that the iterative one solved the last round.
        self._iterative = IterativeRounds(stats, linear_solver, scan_seconds, source.has_expensive_scans)
        self.best: BestBall

        # The last scan, set by `_find_candidates`.
        self._scan_centre: Array
        self._candidates: FarthestBalls
        self._violation_threshold: float  # a candidate with a larger dᵢ is a violator
        self._min_candidates: int  # this many of the farthest candidates join, violators or not

        # The current round, set by `prepare_subproblem`.
        self._subproblem: BallSubproblem | IterativeSolution
        self._is_wide = False  # whether there are SPAN_RATIO dimensions for each ball of the set
        self._span: SpanBasis | None = None  # the basis in which the subproblem is stated, or None for the usual one

    @property
    def bounds(self) -> ObjectiveBounds:
        return ObjectiveBounds(self.best.radius, self.best.lower_bound)

    def initialise(self) -> None:
        """Make the first scan, which also checks the data, and set the first working set and the first bounds."""
        working_set = self._working_set
        centre = self._starting_centre()
        # The working set is empty, so every ball is a violator. Any negative threshold says that.
        self._find_candidates(centre, violation_threshold=-1.0)
        # The support and weights stand in until `_update_lower_bound` replaces them below.
        self.best = BestBall(
            centre=centre,
            radius=float(self._candidates.farthest_distances.max()),
            support=self._candidates.indices[:1],
            weights=np.ones(1),
            lower_bound=0.0,
        )
        if isinstance(self._warm_start, BallResult):
            support = working_set.backend.asarray(read_only(self._warm_start.support))
            weights = working_set.backend.asarray(read_only(self._warm_start.weights))
            self._add_earlier_support(support, weights)
        # The candidates join before the first round, because a lower bound needs at least one ball.
        self._has_unsolved_violators = self._add_candidates()
        # So small a radius is right if the centres coincide, and then all the offsets are 0.
        if self.best.radius < SMALLEST_NORM and working_set.offsets.any():
            raise ValueError("centers lie so close together that their squared distances underflow; rescale the data")
        # No enclosing ball is smaller than the largest ball of the set, which gives a bound without a solve.
        weights, largest_radius = self._as_balls(working_set.offsets).largest_ball_weights()
        self._update_lower_bound(weights, largest_radius)

    def _starting_centre(self) -> Array:
        """Return the centre (d,) of the first scan: that of the warm start, or else the mean of a sample of rows."""
        if self._warm_start is None:
            return sample_mean_centre(self._source)
        centre = self._warm_start.center if isinstance(self._warm_start, BallResult) else self._warm_start
        return as_vector(centre, "warm_start", self._dimension)

    def _add_earlier_support(self, support: Array, weights: Array) -> None:
        """Fill the empty working set with an earlier result's support (k,) and weights (k,), and take their bound.

        Any weights give a valid lower bound, so the earlier data need not be the same. Indices beyond this data are
        left out, and the remaining weights are normalised.
        """
        working_set = self._working_set
        exists = support < self._source.shape[0]
        if not exists.any():
            return
        working_set.add(support[exists], fetch_balls(self._source, support[exists]), weights[exists])
        working_set.weights /= working_set.weights.sum()
        lower_bound = self._as_balls(working_set.offsets).radius_lower_bound(working_set.weights)
        self._update_lower_bound(working_set.weights, lower_bound)

    def _update_lower_bound(self, weights: Array, lower_bound: float) -> None:
        """Store a bound in `best` unless it is worse, with its `weights`, one for each ball of the working set."""
        # A tie is stored too, so that even a bound of 0 replaces the stand-in support of `initialise`.
        if lower_bound >= self.best.lower_bound:
            indices = self._working_set.indices
            positions = np.flatnonzero(weights)
            positions = positions[np.argsort(indices[positions])]
            self.best = self.best._replace(
                support=indices[positions], weights=weights[positions], lower_bound=lower_bound
            )

    def _as_balls(self, centres: Array) -> Balls:
        """Return the balls of the working set with these centres: their offsets, or their coordinates in the span."""
        kernels = ScanDispatcher(self._working_set.backend.name)(centres)
        return Balls(kernels, centres, self._working_set.radii)

    def _find_candidates(self, centre: Array, violation_threshold: float, min_candidates: int = 0) -> None:
        """Scan all the data from `centre` (d,), and store the farthest balls for `_add_candidates`.

        Balls with dᵢ(centre) > `violation_threshold` are the violators. `min_candidates` can raise the number of
        candidates that are asked for, and that join even if they are not violators, above the usual one. The working
        set may move to another back end.
        """
        working_set = self._working_set
        self._violation_threshold = violation_threshold
        self._min_candidates = max(self._usual_candidates, min_candidates)
        support_size = int(np.count_nonzero(working_set.weights))
        is_saturated = support_size > SATURATED_FRACTION * len(working_set) and self._is_wide
        candidates_per_ball = SATURATED_CANDIDATES_PER_BALL if is_saturated else 1
        # With a candidate for each ball of the support, a support that is far too small can double in every round.
        count = int(self._growth * max(self._min_candidates, support_size * candidates_per_ball))
        count = min(count, self._source.shape[0])
        # The scan leaves its results where the centre is, so the set moves first. It never leaves a device.
        if not working_set.backend.on_device:
            working_set.move_to(self._backend_for(len(working_set) + count))
        # If memory is short, the count is halved until the enlarged set fits, but not to below MIN_CANDIDATES.
        count = affordable_candidates(working_set.backend, len(working_set), self._dimension, count, MIN_CANDIDATES)
        self._scan_centre = working_set.backend.asarray(centre)
        self._candidates = scan_farthest(self._source, self._scan_centre, count, violation_threshold)

    def _backend_for(self, set_size: int) -> Backend:
        """Return the back end that should hold a working set of this many balls and solve its subproblem."""
        set_size = min(set_size, self._source.shape[0])
        # A solve reads the centres many times in a basis of their span, and only about once in all d dimensions.
        # `entries` is the cost of one of its SOLVE_PASSES passes, so the single reading is shared among them.
        rank = min(set_size, self._dimension)
        entries = set_size * rank + set_size * self._dimension / SOLVE_PASSES
        newton_matrix_flops = set_size * rank**2
        return subproblem_backend(self._backend, entries, newton_matrix_flops)

    def _add_candidates(self) -> bool:
        """Add the last scan's violators and its farthest other candidates. Return whether any violator was new."""
        indices, distances, rows = self._candidates
        is_wanted = candidate_mask(distances, self._violation_threshold, int(self._growth * self._min_candidates))
        new = np.flatnonzero(is_wanted & self._working_set.is_absent(indices))
        self._n_new = len(new)
        if not len(new):
            return False
        new = new[np.argsort(indices[new])]  # `fetch_balls` needs increasing indices
        # The scan has brought the rows (radius, centre) along if fetching them now would cost another pass.
        row_groups = fetch_balls(self._source, indices[new]) if rows is None else [rows[new]]
        # Duplicates of balls in the set are not added.
        added = self._working_set.add(indices[new], row_groups, weights=np.zeros_like(distances[new]))
        return bool((distances[new[added]] > self._violation_threshold).any())

    def update_working_set(self, growth: float) -> bool:
        """Add the last scan's candidates, and return whether the set has violators that it was not yet solved with.

        From now on the number of candidates is `growth` times the usual one. That does not hold after a round of the
        iterative method, whose rounds are many because they are rough, and not because candidates are lacking.
        After False the driver still makes the round, and solves the set to the final accuracy.
        """
        self._growth = 1.0 if self._iterative.was_used else growth
        # In the first round, `initialise` has added the candidates already.
        self._has_new_violators = self._has_unsolved_violators or self._add_candidates()
        self._has_unsolved_violators = False
        return self._has_new_violators

    def prepare_subproblem(self, accuracy: float) -> ConicSubproblem | None:
        """Set up the smallest ball around the working set, starting from the last scan's centre and the last weights.

        Return the task for the conic solver, or None if polishing or the iterative method has solved it already.
        """
        working_set = self._working_set
        centres = working_set.offsets
        start = self._scan_centre - working_set.origin
        self._span = None
        self._is_wide = self._dimension > SPAN_RATIO * len(working_set)
        backend = working_set.backend
        balls = self._as_balls(centres)
        if self._iterative.is_chosen(backend, balls, start, working_set.weights, self._n_new):
            is_last = not self._has_new_violators  # then only this solve's error is left, so it must be accurate
            self._subproblem = self._iterative.solve(
                backend, balls, start, working_set.weights, self.bounds.gap, accuracy, is_last=is_last
            )
            if self._iterative.was_used:  # `solve` sets this unless the dense method must take over
                return None
            # It has stalled, and the dense method goes on from its answer.
            start = self._subproblem.centre
            working_set.weights = self._subproblem.weights
        gram = None
        # A single ball, or concentric ones, lie at the origin and have no span. One nonzero offset rules that out.
        # If only the last offset happens to be 0, the solve is in all d dimensions, which is slower but as exact.
        if self._is_wide and centres[-1].any():
            gram = working_set.gram()
            self._span, centres, start = self._in_span(gram, start)
        self._subproblem = BallSubproblem(self._as_balls(centres), start, working_set.weights, gram)
        return self._subproblem.conic_subproblem(backend, accuracy, self._stats, self._linear_solver)

    def _in_span(self, gram: Array, point: Array) -> tuple[SpanBasis, Array, Array]:
        """Return an orthonormal basis of the offsets' span, their coordinates (k, rank), and those of `point` (rank,).

        `gram` (k, k) is the Gram matrix of the k offsets, and `point` (d,) is the last scan's centre less the origin.
        The solution is a convex combination of the centres, so nothing is lost by seeking it in their span.
        """
        working_set = self._working_set
        # The origin is a mean of centres, so the offsets are linearly dependent. One more coordinate, the same for all,
        # removes that dependence and changes no distance. It adds its square to every inner product.
        # With this size, the eigenvalue k·extra_square of what is added is a typical squared offset.
        extra_square = float(gram.diagonal().mean()) / len(gram)
        span = SpanBasis.of_gram(gram + extra_square)
        centres = span.coordinates()
        if np.count_nonzero(working_set.weights) > 1:
            # After a round the centre is the weighted mean, and taking that saves a pass over the offsets.
            return span, centres, working_set.weights @ centres
        # Otherwise, as in a cold first round, `point` gets the extra coordinate too and is projected onto the span.
        return span, centres, span.coordinates_from_products(working_set.offsets @ point + extra_square)

    def scan(self) -> None:
        """End a round: take the subproblem's weights, scan the data, update both bounds, and perhaps prune.

        The scan is from the subproblem's centre, or from that of a sphere if one has just been fitted to the data.
        """
        working_set = self._working_set
        working_set.weights = self._subproblem.weights
        balls = self._as_balls(working_set.offsets)
        centre = self._subproblem_centre()
        # The bound is computed again from the offsets, so that rounding in the span's basis cannot affect it.
        self._update_lower_bound(working_set.weights, balls.radius_lower_bound(working_set.weights))

        set_distances = balls.farthest_distances(centre - working_set.origin)
        sphere_centre = self._try_sphere_fit(centre, set_distances)
        multiple = ITERATIVE_PRUNING_MULTIPLE if self._iterative.was_used else PRUNING_MULTIPLE
        pruned_size = multiple * max(self._dimension, self._usual_candidates)
        # A positive `n_farthest` renews the set. The scan is asked for at least that many candidates, which join even
        # if they are not violators, though it returns fewer if distinct distances or memory run short. `_prune` then
        # drops the nearer balls without weight, but only if the gap has halved since it last did.
        if sphere_centre is not None:
            # For data near a sphere, the error in the subproblem's centre would put all the candidates on one side.
            # The farthest balls from the sphere's centre hold nearly all the support, and any centre gives a valid
            # upper bound. The set's distances are taken again, since they are compared with those of the scan.
            centre = sphere_centre
            set_distances = balls.farthest_distances(centre - working_set.origin)
            n_farthest = SPHERE_CANDIDATES_PER_DIMENSION * self._dimension
        elif len(working_set) > pruned_size:
            n_farthest = pruned_size
        else:
            n_farthest = 0

        # The margin keeps duplicates of balls in the set from counting as violators through rounding.
        violation_threshold = float(set_distances.max()) * (1 + TIE_TOL)
        self._find_candidates(centre, violation_threshold, min_candidates=n_farthest)
        radius = float(self._candidates.farthest_distances.max())
        if radius < self.best.radius:
            self.best = self.best._replace(centre=centre, radius=radius)
        if n_farthest:
            self._prune(set_distances)

    def _subproblem_centre(self) -> Array:
        """Return the subproblem's best centre in the coordinates of the data (d,)."""
        offset = self._subproblem.centre
        if self._span is not None:
            # The same combination of the offsets themselves is that point without the extra coordinate of `_in_span`.
            offset = self._span.combination_weights(offset) @ self._working_set.offsets
        return self._working_set.origin + offset

    def _try_sphere_fit(self, centre: Array, set_distances: Array) -> Array | None:
        """Return the centre (d,) of a sphere near which the data lies, or None if no fit is tried or the fit fails.

        From any other centre, the farthest balls of such data lie on one side. `set_distances` holds dᵢ(centre) for the
        working set. A fit is tried if these are nearly equal for more than the d + 1 balls that any sphere can touch.
        """
        radius = float(set_distances.max())
        gap = self.bounds.gap
        if len(set_distances) <= self._dimension + 1:
            return None
        # gap·radius is about the uncertainty in the radius. Half the set must be far closer than that to the boundary.
        is_near_sphere = radius - median(set_distances) < SPHERE_SPREAD_FRACTION * gap * radius
        if not (is_near_sphere and gap < self._sphere_fit_gap):
            return None
        if not has_room(self._working_set.backend, fit_bytes(self._source)):
            return None
        sphere_centre = fit_sphere_centre(self._source, centre, radius, gap)
        # No gap is below 0, so a fit that succeeds is never repeated: it would find the same sphere.
        self._sphere_fit_gap = REFIT_GAP_FRACTION * gap if sphere_centre is None else 0.0
        return sphere_centre

    def _prune(self, set_distances: Array) -> None:
        """Remove the balls that have no weight and are nearer to the last scan's centre than all its candidates.

        `set_distances` holds dᵢ from that centre for the working set. Nothing is removed unless the gap has halved
        since the last pruning, so that balls cannot leave and rejoin for ever.
        """
        working_set = self._working_set
        if self.bounds.gap < 0.5 * self._gap_at_last_pruning:
            # The set may have moved to a device since the distances were computed.
            is_far = working_set.backend.asarray(set_distances) >= self._candidates.farthest_distances.min()
            working_set.keep(np.flatnonzero(is_far | (working_set.weights > 0)))
            self._gap_at_last_pruning = self.bounds.gap
