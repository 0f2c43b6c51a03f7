"""The smallest ball that encloses a set of balls or points."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...algorithm.log import IterationLog
from ...algorithm.working_set import ConicSubproblem, ObjectiveBounds, ScanProgress, solve_by_working_set
from ...backends import (
    Array,
    Backend,
    get_backend,
    read_only,
    recover_from_full_device,
    subproblem_backend,
    to_host,
    to_host_or_device,
)
from ...backends.rates import CPU_CORE
from ...backends.scan import ScanDispatcher
from ...linsys import SolveStats
from ...linsys.span import SpanBasis
from ...progress import with_progress_bar
from ...result import Status
from ...settings import make_settings
from ...sources.opening import open_source
from ...sources.tiles import SMALLEST_NORM, TiledSource
from ...validation import as_vector
from ..bounded import model_result_fields
from ..ranking import TIE_TOL, candidate_mask, median
from .result import BallResult
from .scans import fetch_balls, sample_mean_centre, scan_farthest
from .sphere import fit_sphere_centre
from .subproblem import Balls, BallSubproblem
from .working_set import BallWorkingSet

# A Newton step on fewer entries than this costs little more than the interpreter's share of it.
CHEAP_ENTRIES = 20_000
# A scan offers at least this many balls, and one for each ball of the support.
MIN_BATCH = 100
# If this share of the members touch, in many more dimensions, the support is far larger: a scan offers this many each.
CROWDED_SHARE, CROWDED_BATCH = 0.95, 3
# A larger batch saves scans. A solve makes about this many passes over its batch, and may cost as much as a scan...
SOLVE_PASSES = 1000
# ...up to this many balls and entries, which is also what is taken wherever scans are expensive.
LARGE_BATCH, LARGE_ENTRIES = 2000, 1 << 21
# Most balls take no more scans than this.
USUAL_SCANS = 3
# A scan holds a few numbers for each row of a strip, which should stay in cache.
ROWS_PER_BLOCK = 1 << 17
# The span of the working set replaces the whole space once that is this many times larger.
SPAN_RATIO = 1.5
# Members whose reaches differ by less than this share of the gap may be a sign that the data lies near a sphere.
THIN_SHARE = 0.1
# A fit that fails is tried again at this share of the gap, where the balls inside the sphere are easier to tell.
REFIT_SHARE = 0.1
# A scan from that sphere's centre offers this many balls for each dimension, which hold nearly all of the support.
SPHERE_BATCH = 8
# A set is cut back to its farthest balls: this many for each dimension, or this many least batches if that is more.
KEPT_BATCHES = 3


class _BestBall(NamedTuple):
    centre: Array
    radius: float
    support: Array
    weights: Array
    lower: float


class BallModel:
    def __init__(
        self, source: TiledSource, backend: Backend, warm_start: Any, stats: SolveStats, linear_solver: str
    ) -> None:
        self._source, self._backend, self._warm_start = source, backend, warm_start
        self._stats, self._linear_solver, self.has_expensive_scans = stats, linear_solver, source.has_expensive_scans
        self._dimension = dimension = source.shape[1]
        self._working_set = BallWorkingSet(get_backend("numpy"), dimension)
        self._span: SpanBasis | None = None
        self._fit_below = 1.0  # the gap at which a sphere may be fitted
        self._pruned_gap = 1.0
        self._growth, self._joined_early = 1.0, False
        scan_entries = (
            source.shape[0] * dimension * backend.rates.entry_seconds / CPU_CORE.entry_seconds
        )  # a GPU's scans count for less
        entries = LARGE_ENTRIES if self.has_expensive_scans else min(round(scan_entries) // SOLVE_PASSES, LARGE_ENTRIES)
        cheap = min(CHEAP_ENTRIES // dimension, 2 * MIN_BATCH)
        self._least_batch = max(MIN_BATCH, cheap, min(entries // dimension, LARGE_BATCH))

    @property
    def bounds(self) -> ObjectiveBounds:
        return ObjectiveBounds(self.best.radius, self.best.lower)

    def initialise(self) -> None:
        start = self._warm_start
        if start is None:
            centre = sample_mean_centre(self._source)
        else:
            centre = as_vector(start.center if isinstance(start, BallResult) else start, "warm_start", self._dimension)
        self._scan_from(centre, violation_threshold=-1.0)
        found, working_set = self._found, self._working_set
        self.best = _BestBall(centre, float(found.farthest_distances.max()), found.indices[:1], np.ones(1), 0.0)
        if isinstance(start, BallResult):
            self._adopt(*(working_set.backend.asarray(read_only(part)) for part in (start.support, start.weights)))
        self._joined_early = self._add_found()  # now, because a lower bound needs at least one ball
        if self.best.radius < SMALLEST_NORM and working_set.offsets.any():
            raise ValueError("centers lie so close together that their squared distances underflow; rescale the data")
        self._keep_weights(*self._balls(working_set.offsets).largest_ball_weights())

    def _adopt(self, support: Array, weights: Array) -> None:
        """Start from an earlier certificate. It is valid for any data, so this data need not be the same."""
        exists, working_set = support < self._source.shape[0], self._working_set
        if exists.any():
            working_set.add(support[exists], fetch_balls(self._source, support[exists]), weights[exists])
            working_set.weights /= working_set.weights.sum()
            self._keep_weights(
                working_set.weights, self._balls(working_set.offsets).radius_lower_bound(working_set.weights)
            )

    def _keep_weights(self, weights: Array, lower: float) -> None:
        if lower >= self.best.lower:
            used = np.flatnonzero(weights)
            used = used[np.argsort(self._working_set.indices[used])]
            self.best = self.best._replace(support=self._working_set.indices[used], weights=weights[used], lower=lower)

    def _balls(self, centres: Array) -> Balls:
        """Return the members, with their centres in some basis."""
        return Balls(ScanDispatcher(self._working_set.backend.name)(centres), centres, self._working_set.radii)

    def _scan_from(self, centre: Array, violation_threshold: float, least: int = 0) -> None:
        """Find the next batch. It holds at least `least` balls, whether or not they are violators."""
        working_set, dimension = self._working_set, self._dimension
        support = int(np.count_nonzero(working_set.weights))
        is_crowded = support > CROWDED_SHARE * len(working_set) and self._span is not None
        self._violation_threshold, self._least = violation_threshold, max(self._least_batch, least)
        count = int(self._growth * max(self._least, support * (CROWDED_BATCH if is_crowded else 1)))
        count = min(count, self._source.shape[0])
        if not working_set.backend.on_device:
            held = min(len(working_set) + count, self._source.shape[0])
            side = min(held, dimension)
            working_set.move_to(
                subproblem_backend(self._backend, held * side + held * dimension / SOLVE_PASSES, held * side**2)
            )
        self._centre = working_set.backend.asarray(centre)
        self._found = scan_farthest(self._source, self._centre, count, violation_threshold)

    def _add_found(self) -> bool:
        """Return whether any violator joined."""
        indices, farthest_distances, balls = self._found
        is_wanted = candidate_mask(farthest_distances, self._violation_threshold, int(self._growth * self._least))
        new = np.flatnonzero(is_wanted & self._working_set.is_absent(indices))
        if not len(new):
            return False
        new = new[np.argsort(indices[new])]
        groups = fetch_balls(self._source, indices[new]) if balls is None else [balls[new]]
        fresh = self._working_set.add(indices[new], groups, np.zeros_like(farthest_distances[new]))
        return bool((farthest_distances[new[fresh]] > self._violation_threshold).any())

    def update_working_set(self, growth: float) -> bool:
        self._growth = growth
        joined, self._joined_early = self._joined_early, False
        return joined or self._add_found()

    def prepare_subproblem(self, accuracy: float) -> ConicSubproblem | None:
        working_set = self._working_set
        centres, centre = working_set.offsets, self._centre - working_set.origin
        self._span = gram = None
        if self._dimension > SPAN_RATIO * len(working_set) and centres[-1].any():
            # The origin is a mean of members. One more coordinate, the same for all, makes them independent.
            gram = working_set.gram()
            lift = float(gram.diagonal().mean()) / len(gram)
            self._span = SpanBasis.of_gram(gram + lift)
            centres = self._span.coordinates()
            # After a round the centre is the weighted mean, which saves a pass over the members.
            is_mean = np.count_nonzero(working_set.weights) > 1
            centre = (
                working_set.weights @ centres
                if is_mean
                else self._span.coordinates_from_products(working_set.offsets @ centre + lift)
            )
        self._restricted = BallSubproblem(self._balls(centres), centre, working_set.weights, gram)
        return self._restricted.conic_subproblem(working_set.backend, accuracy, self._stats, self._linear_solver)

    def _sphere_centre(self, centre: Array, farthest_distances: Array) -> Array:
        """If more members than fix a sphere lie close to one, see whether the data does. Return its centre or None."""
        radius, gap = float(farthest_distances.max()), self.bounds.gap
        is_thin = (
            len(farthest_distances) > self._dimension + 1
            and radius - median(farthest_distances) < THIN_SHARE * gap * radius
        )
        if not (is_thin and gap < self._fit_below):
            return None
        fitted = fit_sphere_centre(self._source, centre, radius, gap)
        self._fit_below = REFIT_SHARE * gap if fitted is None else 0.0
        return fitted

    def scan(self) -> None:
        answer, working_set = self._restricted, self._working_set
        working_set.weights, balls = answer.weights, self._balls(working_set.offsets)
        offset = (
            answer.centre if self._span is None else self._span.combination_weights(answer.centre) @ working_set.offsets
        )
        centre = working_set.origin + offset
        # The span's rounding must not reach the bound, so it is computed again from the centres themselves.
        self._keep_weights(answer.weights, balls.radius_lower_bound(answer.weights))
        farthest_distances, least = balls.farthest_distances(centre - working_set.origin), 0
        if (fitted := self._sphere_centre(centre, farthest_distances)) is not None:
            centre, farthest_distances, least = (
                fitted,
                balls.farthest_distances(fitted - working_set.origin),
                SPHERE_BATCH * self._dimension,
            )
        elif len(working_set) > (kept := KEPT_BATCHES * max(self._dimension, self._least_batch)):
            least = kept
        # A ball violates only if it is worse than every member, so copies of members never do.
        self._scan_from(centre, float(farthest_distances.max()) * (1 + TIE_TOL), least)
        if (radius := float(self._found.farthest_distances.max())) < self.best.radius:
            self.best = self.best._replace(centre=centre, radius=radius)
        # Members leave only as the gap halves, so they cannot come and go for ever.
        if least and self.bounds.gap < 0.5 * self._pruned_gap:
            is_near = working_set.backend.asarray(farthest_distances) >= self._found.farthest_distances.min()
            working_set.keep(np.flatnonzero(is_near | (working_set.weights > 0)))
            self._pruned_gap = self.bounds.gap


@with_progress_bar
@recover_from_full_device()
def enclosing_ball(centers: Any, radii: Any = None, warm_start: Any = None, **settings: Any) -> BallResult:
    """Return the smallest ball that holds the given balls, or the given points if `radii` is None.

    Args:
        centers: one row for each ball, in a NumPy, CuPy, memory-mapped, Zarr or Dask array. It is never copied whole.
        radii: one for each ball, not negative.
        warm_start: an earlier result, or a guess at the centre.
        **settings: see `Settings`. `tol` bounds (radius − lower_bound)/radius, and `max_iter` the rounds.

    Returns:
        A ball that holds every input, whatever the status, with a proven lower bound on the least radius.

    Raises:
        ValueError: if shapes differ, an entry is not finite, a radius is negative, or squares over- or underflow.
        TypeError: if the data is sparse or does not hold real numbers, or a setting is unknown.
    """
    options = make_settings(settings)
    stats = SolveStats(options.time_limit)
    log = IterationLog(options, stats)
    source, backend, note = open_source(
        ("centers", "radii"), centers, radii, options.backend, ROWS_PER_BLOCK, USUAL_SCANS
    )
    log.write_line(
        f"gpusocp: enclosing ball of {source.shape[0]} balls in {source.shape[1]} dimensions on {backend.name}"
    )
    source.scan_progress = scan_progress = ScanProgress(stats, log)
    model = BallModel(source, backend, warm_start, stats, options.linear_solver)
    status = solve_by_working_set(model, options, stats, log, scan_progress)
    (centre, radius, support, weights, lower), reason = model.best, ""
    has_stalled = status in (Status.inaccurate, Status.numerical_error)
    if has_stalled and radius - lower < np.linalg.norm(np.spacing(to_host(centre))):
        status = Status.inaccurate
        reason = "float64 is the limit: the gap is the rounding of the centre. Subtract the data's offset to close it."
    centre, support, weights = (to_host_or_device(array, source.device_input) for array in (centre, support, weights))
    common = model_result_fields(status, model.bounds, source.scans, log, backend, note, reason)
    return BallResult(center=centre, radius=radius, support=support, weights=weights, **common)
