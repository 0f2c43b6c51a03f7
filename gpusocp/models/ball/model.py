"""The smallest ball that encloses a set of balls or points."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...algorithm.log import Log
from ...algorithm.working_set import Bounds, ScanWatch, solve_by_working_set
from ...backends import Backend, explain_device_memory, place, to_host
from ...backends.blas_threads import blas_threads
from ...linsys import Meter
from ...result import Status
from ...settings import make_settings
from ...sources.opening import open_source
from ...sources.tiles import SMALLEST_NORM, Source
from ...validation import as_vector
from ..bounded import common_fields
from ..ranking import TIE, worth_holding
from ..span import Span, extend_gram, first_copies, probes
from .restricted import RestrictedBall, radius_bound
from .result import BallResult
from .scans import fetch_balls, rough_centre, scan_farthest

# A Newton step on fewer entries than this costs little more than the interpreter's share of it.
CHEAP_ENTRIES = 20_000
# A scan offers at least this many balls, and this many for each ball of the support.
MIN_BATCH, BATCH_PER_SUPPORT = 100, 1.0
# A larger batch saves scans. A solve makes about this many passes over its batch, and may cost as much as a scan...
SOLVE_PASSES = 1000
# ...up to this many balls and entries, which is also what is taken wherever scans are expensive.
LARGE_BATCH, LARGE_ENTRIES = 2000, 1 << 21
# A scan holds a few numbers for each row of a strip, which should stay in cache.
STRIP_ROWS = 1 << 17
# The span of the working set replaces the whole space once that is this many times larger.
SPAN_RATIO = 1.5


class _Members(NamedTuple):
    """The working set. `offsets` are centres less a fixed origin among them, so that they are of the ball's size."""

    indices: np.ndarray
    radii: np.ndarray
    offsets: np.ndarray
    prints: np.ndarray
    weights: np.ndarray


class _Answer(NamedTuple):
    centre: np.ndarray
    radius: float
    support: np.ndarray
    weights: np.ndarray
    lower: float


class BallModel:
    def __init__(self, source: Source, backend: Backend, warm_start: Any) -> None:
        self._source, self._backend, self._warm_start = source, backend, warm_start
        self.expensive = source.expensive
        self._dimension = dimension = source.shape[1]
        self._probes = probes(dimension + 1)
        none = np.empty(0)
        self._members = _Members(np.empty(0, np.int64), none, np.empty((0, dimension)), np.empty((0, 2)), none)
        self._gram = np.empty((0, 0))  # of the first members' offsets
        self._origin: np.ndarray | None = None
        self._growth = 1.0
        entries = LARGE_ENTRIES if self.expensive else min(source.shape[0] * dimension // SOLVE_PASSES, LARGE_ENTRIES)
        cheap = min(CHEAP_ENTRIES // dimension, 2 * MIN_BATCH)
        self._least_batch = max(MIN_BATCH, cheap, min(entries // dimension, LARGE_BATCH))

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.best.radius, self.best.lower)

    def _batch(self) -> int:
        """How many balls the next scan should offer."""
        wanted = max(self._least_batch, BATCH_PER_SUPPORT * np.count_nonzero(self._members.weights))
        return min(self._source.shape[0], int(self._growth * wanted))

    def begin(self) -> None:
        start = self._warm_start
        if start is None:
            centre = rough_centre(self._source)
        else:
            centre = as_vector(start.center if isinstance(start, BallResult) else start, "warm_start", self._dimension)
        self._scan_from(centre, floor=-1.0)
        self.best = _Answer(centre, float(self._found.reaches.max()), self._found.indices[:1], np.ones(1), 0.0)
        if isinstance(start, BallResult):
            self._adopt(to_host(start.support), to_host(start.weights))
        self._joined_early = self._add_found()  # now, because a lower bound needs at least one ball
        self._check_scale()
        largest = self._members.radii.argmax()
        self._keep_weights(np.arange(len(self._members.radii)) == largest, float(self._members.radii[largest]))

    def _check_scale(self) -> None:
        if self.best.radius < SMALLEST_NORM and self._members.offsets.any():
            raise ValueError("centers lie so close together that their squared distances underflow; rescale the data")

    def _adopt(self, support: np.ndarray, weights: np.ndarray) -> None:
        """Start from an earlier certificate. It is valid for any data, so this data need not be the same."""
        exists = support < self._source.shape[0]
        if exists.any():
            self._add(support[exists], fetch_balls(self._source, support[exists]), weights[exists])
            members = self._members
            members.weights[:] /= members.weights.sum()
            self._keep_weights(members.weights, radius_bound(members.offsets, members.radii, members.weights))

    def _keep_weights(self, weights: np.ndarray, lower: float) -> None:
        if lower >= self.best.lower:
            used = np.flatnonzero(weights)
            used = used[np.argsort(self._members.indices[used])]
            support = self._members.indices[used]
            self.best = self.best._replace(support=support, weights=1.0 * weights[used], lower=float(lower))

    def _scan_from(self, centre: np.ndarray, floor: float) -> None:
        self._centre, self._floor = centre, floor
        self._found = scan_farthest(self._source, centre, self._batch(), floor)

    def _add(self, indices: np.ndarray, balls: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Add the balls that are not copies of others, and return their positions. `balls` is overwritten."""
        if self._origin is None:
            self._origin = balls[0, 1:] + (balls[:, 1:] - balls[0, 1:]).mean(axis=0)
        balls[:, 1:] -= self._origin
        prints, known = balls @ self._probes, len(self._members.indices)
        fresh = first_copies(np.concatenate((self._members.prints, prints))) - known
        fresh = fresh[fresh >= 0]
        if len(fresh) < len(balls):
            balls = balls[fresh]
        added = indices[fresh], balls[:, 0], balls[:, 1:], prints[fresh], weights[fresh]
        self._members = _Members(*map(np.concatenate, zip(self._members, added, strict=True)))
        return fresh

    def _add_found(self) -> int:
        indices, reaches, balls = self._found
        is_wanted = worth_holding(reaches, self._floor, int(self._growth * self._least_batch))
        new = np.flatnonzero(is_wanted & ~np.isin(indices, self._members.indices))
        if not len(new):
            return 0
        new = new[np.argsort(indices[new])]
        balls = fetch_balls(self._source, indices[new]) if balls is None else balls[new]
        fresh = self._add(indices[new], balls, np.zeros(len(new)))
        return int((reaches[new[fresh]] > self._floor).sum())

    def renew(self, growth: float) -> int:
        self._growth = growth
        joined, self._joined_early = self._joined_early, 0
        return joined or self._add_found()

    def restrict(self) -> RestrictedBall:
        _, radii, offsets, _, weights = self._members
        centres, centre = offsets, self._centre - self._origin
        self._span = None
        if self._dimension > SPAN_RATIO * len(radii) and offsets.any():
            old, new = offsets[: len(self._gram)], offsets[len(self._gram) :]
            with blas_threads(2 * len(new) * offsets.size):
                self._gram = extend_gram(self._gram, np.hstack((new @ old.T, new @ new.T)))
            self._span = Span(self._gram)
            centres, centre = self._span.coordinates(), self._span.locate(offsets @ centre)
        self._restricted = RestrictedBall(self._backend, centres, radii, centre, weights)
        return self._restricted

    def scan(self) -> None:
        answer = self._restricted
        _, radii, offsets, _, _ = self._members = self._members._replace(weights=answer.weights)
        offset = answer.centre if self._span is None else self._span.combination(answer.centre) @ offsets
        centre = self._origin + offset
        kernels = self._source.scanner.host()
        # The span's rounding must not reach the bound, so it is computed again from the centres themselves.
        variance = answer.weights @ kernels.squared_distances(offsets, answer.weights @ offsets)
        mean = answer.weights @ radii
        self._keep_weights(answer.weights, mean + math.sqrt(max(variance - answer.weights @ (radii - mean) ** 2, 0.0)))
        reaches = np.sqrt(kernels.squared_distances(offsets, centre - self._origin)) + radii
        # A ball violates only if it is worse than every member, so copies of members never do.
        self._scan_from(centre, floor=float(reaches.max()) * (1 + TIE))
        if self._found.reaches.max() < self.best.radius:
            self.best = self.best._replace(centre=centre, radius=float(self._found.reaches.max()))


@explain_device_memory()
def enclosing_ball(centers: Any, radii: Any = None, warm_start: Any = None, **settings: Any) -> BallResult:
    """Return the smallest ball that holds the given balls, or the given points if `radii` is None.

    Args:
        centers: one row for each ball, in a NumPy, CuPy, memory-mapped, Zarr or Dask array. It is never copied whole.
        radii: one for each ball, not negative.
        warm_start: an earlier result, or a guess at the centre.
        **settings: see `Settings`. `tol` bounds (radius − lower_bound)/radius, and `max_iter` the rounds.
    """
    options = make_settings(settings)
    meter = Meter(options.time_limit)
    log = Log(options, meter)
    source, backend, note = open_source(("centers", "radii"), centers, radii, options.backend, STRIP_ROWS)
    log.say(f"gpusocp: enclosing ball of {source.shape[0]} balls in {source.shape[1]} dimensions on {backend.name}")
    source.watch = watch = ScanWatch(meter, log)
    model = BallModel(source, backend, warm_start)
    status = solve_by_working_set(model, options, meter, log, watch)
    centre, radius, support, weights, lower = model.best
    if status in (Status.inaccurate, Status.numerical_error) and radius - lower < np.linalg.norm(np.spacing(centre)):
        status = Status.inaccurate
        note = f"The gap is the rounding of the centre to float64; subtract the data's offset to close it. {note}"
    centre, support, weights = (place(array, source.device_input) for array in (centre, support, weights))
    common = common_fields(status, model.bounds, source.scans, log, backend, note)
    return BallResult(center=centre, radius=radius, support=support, weights=weights, **common)
