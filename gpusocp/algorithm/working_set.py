"""Solving a problem with very many constraints through a small set of them, and proving the answer on them all."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ..backends.blas_threads import blas_threads
from ..linsys import NewtonSolver, SolveStats
from ..result import Residuals, Status
from ..settings import Settings
from .driver import MIN_TOLERANCE, solve_saddle
from .log import IterationLog
from .saddle import Point, SaddleProblem

# A round solves to this share of the square of the whole problem's gap: the next violators would undo any more.
ROUND_ACCURACY = 1e-2
# The last round solves to this share of the tolerance, which leaves room for rounding in the scan.
FINAL_TOL_FRACTION = 0.2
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


class ObjectiveBounds(NamedTuple):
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


class ConicSubproblem(NamedTuple):
    """The problem on the working set, scaled for the core."""

    saddle: SaddleProblem
    start: Point | None  # None starts cold
    sigma: float  # the first penalty
    accept_point: Callable[
        [Point, float], bool
    ]  # takes a point and the tolerance that it met, and says whether that will do
    newton_solver: NewtonSolver | None = (
        None  # a solver that knows the problem's structure, in place of the general ones
    )
    first_tolerance: float = FIRST_TOLERANCE
    tightening: float = TIGHTENING
    gap_scale: float = 1.0  # the relative gap that an error of 1 in this problem stands for


class WorkingSetModel(Protocol):
    """The whole problem. It keeps its best proven answer, so it can be stopped anywhere after `initialise`."""

    has_expensive_scans: bool  # whether a scan costs far more than a restricted solve

    @property
    def bounds(self) -> ObjectiveBounds: ...

    def initialise(self) -> None:
        """Check the data, and find bounds and violators at the starting point."""

    def update_working_set(self, growth: float) -> bool:
        """Add the worst violators, in a batch `growth` times the usual. Return whether there is anything new to solve.

        Members may leave only after progress: otherwise that could cycle, and on degenerate problems it adds rounds.
        """

    def prepare_subproblem(self, accuracy: float) -> ConicSubproblem | None:
        """Start on the working set. Return what the core must do to bring the set's gap to `accuracy`, if anything."""

    def scan(self) -> None:
        """Measure the set's answer against all the data, for bounds and violators."""


class ScanProgress:
    """Called during a scan with the share that is done. It shows progress, and keeps the time limit once
    `enforces_time_limit`."""

    def __init__(self, stats: SolveStats, log: IterationLog) -> None:
        self._stats, self._log = stats, log
        self.enforces_time_limit = False
        self.restart()

    def restart(self) -> None:
        self._due = self._stats.seconds + PROGRESS_SECONDS

    def __call__(self, share: float) -> None:
        if self.enforces_time_limit:
            self._stats.check_time()
        if self._stats.seconds >= self._due:
            self._log.report_scan_progress(share)
            self.restart()


def _run_conic_solver(
    task: ConicSubproblem, gap: float, accuracy: float, settings: Settings, stats: SolveStats
) -> tuple[Status, float]:
    """Tighten the core's tolerance until the model is content. Return how it ended, and its last penalty."""

    def tighten(point: Point, reached: float) -> float | None:
        is_done = task.accept_point(point, reached) or reached <= MIN_TOLERANCE
        return None if is_done else max(task.tightening * reached, MIN_TOLERANCE)

    tolerance = max(accuracy / task.gap_scale, min(task.first_tolerance, task.tightening * gap / task.gap_scale))
    status, point, sigma = solve_saddle(
        task.saddle, settings, tolerance, stats, task.start, task.sigma, tighten, task.newton_solver
    )
    if status != Status.optimal:
        task.accept_point(point, math.inf)
    return status, sigma


def _rounds(
    model: WorkingSetModel, settings: Settings, stats: SolveStats, log: IterationLog, scan_progress: ScanProgress
) -> Status:
    """Return the status of rounds that end by themselves. A stop raises instead."""
    idle = 0
    for done in itertools.count():
        if model.bounds.gap < settings.tol:
            break
        log.stop.check(done)
        gap = model.bounds.gap
        scan_progress.restart()
        joined = model.update_working_set(2.0 ** min(max(done - PATIENT_ROUNDS, 0), 40))
        accuracy = FINAL_TOL_FRACTION * settings.tol
        if joined and not model.has_expensive_scans:
            accuracy = max(accuracy, ROUND_ACCURACY * gap * gap)
        task = model.prepare_subproblem(accuracy)
        status, sigma = (
            (Status.optimal, 0.0) if task is None else _run_conic_solver(task, gap, accuracy, settings, stats)
        )
        del task  # it holds the set's rows, which the next round replaces
        log.stop.inherit(status)
        if model.has_expensive_scans:
            log.stop.raise_if_stopped()  # a cheap scan is still made, so that the round's work is not lost
        scan_progress.restart()
        model.scan()
        log.record("scan", model.bounds.upper, model.bounds.residuals, sigma)
        log.stop.raise_if_stopped()
        idle = 0 if joined or model.bounds.gap < 0.5 * gap else idle + 1
        if idle == IDLE_ROUNDS:
            return Status.inaccurate if gap < math.sqrt(settings.tol) else Status.numerical_error
    return Status.optimal


def solve_by_working_set(
    model: WorkingSetModel, settings: Settings, stats: SolveStats, log: IterationLog, scan_progress: ScanProgress
) -> Status:
    """Alternate restricted solves and scans. Without the first scan there is no answer, so no limit can stop it."""
    status = Status.numerical_error
    with blas_threads(0), np.errstate(all="ignore"):
        model.initialise()
        scan_progress.enforces_time_limit = model.has_expensive_scans
        with log.stop.catching():
            status = _rounds(model, settings, stats, log, scan_progress)
    return log.stop.outcome(status, is_optimal=model.bounds.gap < settings.tol)
