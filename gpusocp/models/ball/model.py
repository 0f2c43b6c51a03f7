"""The smallest ball that encloses a set of balls or points."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...algorithm.log import Log
from ...algorithm.working_set import Bounds, CoreTask, ScanWatch, solve_by_working_set
from ...backends import Array, Backend, backend_for, get_backend, place, read_only, recover_from_full_device, to_host
from ...backends.rates import CORE
from ...backends.scan import Scanner
from ...linsys import Meter
from ...linsys.span import Span
from ...progress import with_bar
from ...result import Status
from ...settings import make_settings
from ...sources.opening import open_source
from ...sources.tiles import SMALLEST_NORM, Source
from ...validation import as_vector
from ..bounded import common_fields
from ..ranking import TIE, median, worth_holding
from .members import Members
from .restricted import Balls, RestrictedBall
from .result import BallResult
from .scans import fetch_balls, rough_centre, scan_farthest
from .sphere import fitted_centre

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
STRIP_ROWS = 1 << 17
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


class _Answer(NamedTuple):
    centre: Array
    radius: float
    support: Array
    weights: Array
    lower: float


class BallModel:
    def __init__(self, source: Source, backend: Backend, warm_start: Any, meter: Meter, linear_solver: str) -> None:
        self._source, self._backend, self._warm_start = source, backend, warm_start
        self._meter, self._linear_solver, self.expensive = meter, linear_solver, source.expensive
        self._dimension = dimension = source.shape[1]
        self._members = Members(get_backend("numpy"), dimension)
        self._span: Span | None = None
        self._fit_below = 1.0  # the gap at which a sphere may be fitted
        self._pruned_gap = 1.0
        self._growth, self._joined_early = 1.0, False
        scan_entries = source.shape[0] * dimension * backend.rates.entry / CORE.entry  # a GPU's scans count for less
        entries = LARGE_ENTRIES if self.expensive else min(round(scan_entries) // SOLVE_PASSES, LARGE_ENTRIES)
        cheap = min(CHEAP_ENTRIES // dimension, 2 * MIN_BATCH)
        self._least_batch = max(MIN_BATCH, cheap, min(entries // dimension, LARGE_BATCH))

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.best.radius, self.best.lower)

    def begin(self) -> None:
        start = self._warm_start
        if start is None:
            centre = rough_centre(self._source)
        else:
            centre = as_vector(start.center if isinstance(start, BallResult) else start, "warm_start", self._dimension)
        self._scan_from(centre, floor=-1.0)
        found, members = self._found, self._members
        self.best = _Answer(centre, float(found.reaches.max()), found.indices[:1], np.ones(1), 0.0)
        if isinstance(start, BallResult):
            self._adopt(*(members.backend.asarray(read_only(part)) for part in (start.support, start.weights)))
        self._joined_early = self._add_found()  # now, because a lower bound needs at least one ball
        if self.best.radius < SMALLEST_NORM and members.offsets.any():
            raise ValueError("centers lie so close together that their squared distances underflow; rescale the data")
        self._keep_weights(*self._balls(members.offsets).largest_alone())

    def _adopt(self, support: Array, weights: Array) -> None:
        """Start from an earlier certificate. It is valid for any data, so this data need not be the same."""
        exists, members = support < self._source.shape[0], self._members
        if exists.any():
            members.add(support[exists], fetch_balls(self._source, support[exists]), weights[exists])
            members.weights /= members.weights.sum()
            self._keep_weights(members.weights, self._balls(members.offsets).bound(members.weights))

    def _keep_weights(self, weights: Array, lower: float) -> None:
        if lower >= self.best.lower:
            used = np.flatnonzero(weights)
            used = used[np.argsort(self._members.indices[used])]
            self.best = self.best._replace(support=self._members.indices[used], weights=weights[used], lower=lower)

    def _balls(self, centres: Array) -> Balls:
        """Return the members, with their centres in some basis."""
        return Balls(Scanner(self._members.backend.name)(centres), centres, self._members.radii)

    def _scan_from(self, centre: Array, floor: float, least: int = 0) -> None:
        """Find the next batch. It holds at least `least` balls, whether or not they are violators."""
        members, dimension = self._members, self._dimension
        support = int(np.count_nonzero(members.weights))
        is_crowded = support > CROWDED_SHARE * len(members) and self._span is not None
        self._floor, self._least = floor, max(self._least_batch, least)
        count = int(self._growth * max(self._least, support * (CROWDED_BATCH if is_crowded else 1)))
        count = min(count, self._source.shape[0])
        if not members.backend.on_device:
            held = min(len(members) + count, self._source.shape[0])
            side = min(held, dimension)
            members.move(backend_for(self._backend, held * side + held * dimension / SOLVE_PASSES, held * side**2))
        self._centre = members.backend.asarray(centre)
        self._found = scan_farthest(self._source, self._centre, count, floor)

    def _add_found(self) -> bool:
        """Return whether any violator joined."""
        indices, reaches, balls = self._found
        is_wanted = worth_holding(reaches, self._floor, int(self._growth * self._least))
        new = np.flatnonzero(is_wanted & self._members.lacks(indices))
        if not len(new):
            return False
        new = new[np.argsort(indices[new])]
        groups = fetch_balls(self._source, indices[new]) if balls is None else [balls[new]]
        fresh = self._members.add(indices[new], groups, np.zeros_like(reaches[new]))
        return bool((reaches[new[fresh]] > self._floor).any())

    def renew(self, growth: float) -> bool:
        self._growth = growth
        joined, self._joined_early = self._joined_early, False
        return joined or self._add_found()

    def prepare(self, accuracy: float) -> CoreTask | None:
        members = self._members
        centres, centre = members.offsets, self._centre - members.origin
        self._span = gram = None
        if self._dimension > SPAN_RATIO * len(members) and centres[-1].any():
            # The origin is a mean of members. One more coordinate, the same for all, makes them independent.
            gram = members.gram()
            lift = float(gram.diagonal().mean()) / len(gram)
            self._span = Span.of_gram(gram + lift)
            centres = self._span.coordinates()
            # After a round the centre is the weighted mean, which saves a pass over the members.
            is_mean = np.count_nonzero(members.weights) > 1
            centre = members.weights @ centres if is_mean else self._span.locate(members.offsets @ centre + lift)
        self._restricted = RestrictedBall(self._balls(centres), centre, members.weights, gram)
        return self._restricted.prepare(members.backend, accuracy, self._meter, self._linear_solver)

    def _sphere_centre(self, centre: Array, reaches: Array) -> Array:
        """If more members than fix a sphere lie close to one, see whether the data does. Return its centre or None."""
        radius, gap = float(reaches.max()), self.bounds.gap
        is_thin = len(reaches) > self._dimension + 1 and radius - median(reaches) < THIN_SHARE * gap * radius
        if not (is_thin and gap < self._fit_below):
            return None
        fitted = fitted_centre(self._source, centre, radius, gap)
        self._fit_below = REFIT_SHARE * gap if fitted is None else 0.0
        return fitted

    def scan(self) -> None:
        answer, members = self._restricted, self._members
        members.weights, balls = answer.weights, self._balls(members.offsets)
        offset = answer.centre if self._span is None else self._span.combination(answer.centre) @ members.offsets
        centre = members.origin + offset
        # The span's rounding must not reach the bound, so it is computed again from the centres themselves.
        self._keep_weights(answer.weights, balls.bound(answer.weights))
        reaches, least = balls.reaches(centre - members.origin), 0
        if (fitted := self._sphere_centre(centre, reaches)) is not None:
            centre, reaches, least = fitted, balls.reaches(fitted - members.origin), SPHERE_BATCH * self._dimension
        elif len(members) > (kept := KEPT_BATCHES * max(self._dimension, self._least_batch)):
            least = kept
        # A ball violates only if it is worse than every member, so copies of members never do.
        self._scan_from(centre, float(reaches.max()) * (1 + TIE), least)
        if (radius := float(self._found.reaches.max())) < self.best.radius:
            self.best = self.best._replace(centre=centre, radius=radius)
        # Members leave only as the gap halves, so they cannot come and go for ever.
        if least and self.bounds.gap < 0.5 * self._pruned_gap:
            is_near = members.backend.asarray(reaches) >= self._found.reaches.min()
            members.keep(np.flatnonzero(is_near | (members.weights > 0)))
            self._pruned_gap = self.bounds.gap


@with_bar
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
    meter = Meter(options.time_limit)
    log = Log(options, meter)
    source, backend, note = open_source(("centers", "radii"), centers, radii, options.backend, STRIP_ROWS, USUAL_SCANS)
    log.say(f"gpusocp: enclosing ball of {source.shape[0]} balls in {source.shape[1]} dimensions on {backend.name}")
    source.watch = watch = ScanWatch(meter, log)
    model = BallModel(source, backend, warm_start, meter, options.linear_solver)
    status = solve_by_working_set(model, options, meter, log, watch)
    (centre, radius, support, weights, lower), reason = model.best, ""
    has_stalled = status in (Status.inaccurate, Status.numerical_error)
    if has_stalled and radius - lower < np.linalg.norm(np.spacing(to_host(centre))):
        status = Status.inaccurate
        reason = "float64 is the limit: the gap is the rounding of the centre. Subtract the data's offset to close it."
    centre, support, weights = (place(array, source.device_input) for array in (centre, support, weights))
    common = common_fields(status, model.bounds, source.scans, log, backend, note, reason)
    return BallResult(center=centre, radius=radius, support=support, weights=weights, **common)
