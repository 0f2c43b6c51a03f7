"""Solving a problem with very many constraints through a small set of them, and proving the answer on them all."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from ..backends.blas_threads import blas_threads
from ..linsys import Meter, NewtonSolver, OutOfTime
from ..result import Residuals, Status
from ..settings import Settings
from .driver import LEAST_TOLERANCE, solve_saddle
from .log import Log
from .saddle import Point, Saddle

# A round solves to this share of the square of the whole problem's gap: the next violators would undo any more.
ROUND_ACCURACY = 1e-2
# The last round solves to this share of the tolerance, which leaves room for rounding in the scan.
FINAL_ACCURACY = 0.2
# The core first stops here, where the support is often known and the model can finish exactly...
FIRST_TOLERANCE = 1e-4
# ...and otherwise goes on by this factor at a time.
TIGHTENING = 0.03
# Most problems end within this many rounds. After them the batches double, up to the whole problem.
PATIENT_ROUNDS = 6
# Rounds that neither find a violator nor halve the gap before the solve is given up.
IDLE_ROUNDS = 2
# A scan that has run this long reports its progress, and again at this interval.
PROGRESS_SECONDS = 2.0

_STOPS = (Status.time_limit, Status.interrupted)


class Bounds(NamedTuple):
    """The objectives of a feasible point and of a feasible dual point. The optimum is not negative."""

    upper: float
    lower: float

    @property
    def gap(self) -> float:
        """The gap relative to the objective alone, so that tiny data cannot pass by being tiny."""
        return 0.0 if self.lower >= self.upper else min(1.0, (self.upper - self.lower) / self.upper)

    @property
    def residuals(self) -> Residuals:
        """Between feasible points, complementarity is the gap."""
        return Residuals(0.0, 0.0, self.gap, self.gap)


class Restricted:
    """The problem on the working set, scaled for the core. It keeps the best answer that it has been offered."""

    saddle: Saddle
    start: Point | None  # None starts cold
    sigma: float  # the first penalty, and after a solve the last
    first_tolerance, tightening = FIRST_TOLERANCE, TIGHTENING
    unit = 1.0  # the relative gap that an error of 1 in the core's problem stands for

    def needs_core(self, accuracy: float) -> bool:
        """Whether the gap is still above `accuracy`. The three fields above are read only if it is."""
        return True

    def is_sharp(self, reached: float) -> bool:
        """Whether an answer with a small enough gap may stand, the core having met the tolerance `reached`."""
        return True

    def newton_solver(self, meter: Meter, choice: str) -> NewtonSolver | None:
        """Return a solver that knows the problem's structure, or None for the general ones."""
        return None

    def offer(self, point: Point) -> float:
        """Make an answer from a point of the core, and return the least relative gap so far on the working set."""
        raise NotImplementedError


class Model(Protocol):
    """The whole problem. It keeps its best proven answer, so it can be stopped anywhere after `begin`."""

    expensive: bool  # whether a scan costs far more than a restricted solve

    @property
    def bounds(self) -> Bounds: ...

    def begin(self) -> None:
        """Check the data, and find bounds and violators at the starting point."""

    def renew(self, growth: float) -> int:
        """Add the last scan's worst violators, in a batch `growth` times the usual, and return how many joined.

        Members may leave only after progress: otherwise that could cycle, and on degenerate problems it adds rounds.
        """

    def restrict(self) -> Restricted: ...

    def scan(self) -> None:
        """Measure the last restricted problem's answer against all the data, for bounds and violators."""


class ScanWatch:
    """Called during a scan with the share that is done. It shows progress, and keeps the time limit once `armed`."""

    def __init__(self, meter: Meter, log: Log) -> None:
        self._meter, self._log = meter, log
        self.armed = False
        self.restart()

    def restart(self) -> None:
        self._due = self._meter.seconds + PROGRESS_SECONDS

    def __call__(self, share: float) -> None:
        if self.armed:
            self._meter.check_time()
        if self._meter.seconds >= self._due:
            self._log.scanning(share)
            self.restart()


def _solve_restricted(problem: Restricted, gap: float, accuracy: float, settings: Settings, meter: Meter) -> Status:
    """Tighten the core's tolerance until the working set's gap is below `accuracy`. The whole problem's is `gap`."""
    if not problem.needs_core(accuracy):
        return Status.optimal

    def tighten(point: Point, reached: float) -> float | None:
        is_done = (problem.offer(point) <= accuracy and problem.is_sharp(reached)) or reached <= LEAST_TOLERANCE
        return None if is_done else max(problem.tightening * reached, LEAST_TOLERANCE)

    tolerance = max(accuracy / problem.unit, min(problem.first_tolerance, problem.tightening * gap / problem.unit))
    linear = problem.newton_solver(meter, settings.linear_solver)
    status, point, problem.sigma = solve_saddle(
        problem.saddle, settings, tolerance, meter, problem.start, problem.sigma, tighten, linear
    )
    if status != Status.optimal:
        problem.offer(point)
    return status


def _rounds(model: Model, settings: Settings, meter: Meter, log: Log, watch: ScanWatch) -> Status:
    idle = 0
    for done in range(settings.max_iter):
        if model.bounds.gap < settings.tol:
            return Status.optimal
        meter.check_time()
        gap = model.bounds.gap
        watch.restart()
        joined = model.renew(2.0 ** min(max(done - PATIENT_ROUNDS, 0), 40))
        accuracy = FINAL_ACCURACY * settings.tol
        if joined and not model.expensive:
            accuracy = max(accuracy, ROUND_ACCURACY * gap * gap)
        problem = model.restrict()
        status = _solve_restricted(problem, gap, accuracy, settings, meter)
        if status in _STOPS and model.expensive:
            return status
        watch.restart()
        model.scan()
        if log.record("scan", model.bounds.upper, model.bounds.residuals, problem.sigma):
            return Status.interrupted
        if status in _STOPS:
            return status
        idle = 0 if joined or model.bounds.gap < 0.5 * gap else idle + 1
        if idle == IDLE_ROUNDS:
            return Status.inaccurate if gap < math.sqrt(settings.tol) else Status.numerical_error
    return Status.iteration_limit


def solve_by_working_set(model: Model, settings: Settings, meter: Meter, log: Log, watch: ScanWatch) -> Status:
    """Alternate restricted solves and scans. Without the first scan there is no answer, so no limit can stop it."""
    with blas_threads(0):
        model.begin()
        watch.armed = model.expensive
        try:
            status = _rounds(model, settings, meter, log, watch)
        except OutOfTime:
            status = Status.time_limit
        except KeyboardInterrupt:
            status = Status.interrupted
    return Status.optimal if model.bounds.gap < settings.tol else status
