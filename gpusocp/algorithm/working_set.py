"""Solving a problem with very many constraints through a small working set of them, and proving the answer on all.

The enclosing ball and the Lasso (through its dual) are such `WorkingSetModel`s. Each *round* has three parts:

1. The most violated constraints join the working set.
2. The *subproblem*, which has only the constraints of the set, is solved by the model itself or by the conic solver.
3. A *scan*, which is one pass over all the data, finds the next violators and bounds the optimum from both sides.

The solve is optimal once the relative gap between those bounds is below `tol`.

A *stop* is a limit or an interruption, which `log.stop` records. Its `check` and `raise_if_stopped` then raise, its
`catching` ends the block quietly, and its `outcome` puts the stop's status in place of the given one, except that a
limit does not overrule an optimal answer.
"""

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

# A round solves its subproblem to this fraction of the square of the whole problem's gap. The next violators would undo
# any further accuracy.
ROUND_ACCURACY = 1e-2
# The last round solves to this fraction of the tolerance, which leaves room for rounding in the scan.
FINAL_TOL_FRACTION = 0.2
# The conic solver first stops at this tolerance, where the active constraints are often known. The model can then
# finish by solving the optimality conditions on those alone.
FIRST_TOLERANCE = 1e-4
# If the model is not content, the tolerance is multiplied by this, each time.
TIGHTENING = 0.03
# Most problems end within this many rounds. After them, the number of constraints that may join doubles each round.
ROUNDS_BEFORE_GROWTH = 6
# This many doublings reach any problem's size, and more could overflow.
MAX_DOUBLINGS = 40
# The solve is given up after this many rounds in a row that neither find a violator nor halve the gap.
MAX_IDLE_ROUNDS = 2
# A scan that has run this long reports its progress, and again at this interval.
PROGRESS_SECONDS = 2.0


class ObjectiveBounds(NamedTuple):
    """The objectives of a feasible point and of a feasible dual point, for a problem whose optimum is not negative."""

    upper: float
    lower: float

    @property
    def gap(self) -> float:
        """(upper − lower)/upper, clipped to [0, 1]. It has no "1 +", so that tiny data cannot pass by being tiny."""
        return 0.0 if self.lower >= self.upper else min(1.0, (self.upper - self.lower) / self.upper)

    @property
    def residuals(self) -> Residuals:
        """The four residuals of a result. Between feasible points, complementarity equals the gap."""
        return Residuals(primal=0.0, dual=0.0, complementarity=self.gap, gap=self.gap)


class ConicSubproblem(NamedTuple):
    """The subproblem as a cone program, which the model has scaled.

    Attributes:
        saddle: the cone program.
        start: a warm start, or None for a cold one.
        sigma: the first penalty of the augmented Lagrangian method.
        accept_point: takes a point and the tolerance that it met, which is inf after a failure. It keeps what it
            can use of the point, and returns whether the subproblem is now solved accurately enough.
        newton_solver: a solver that knows the structure of the Newton systems, in place of the general ones.
        first_tolerance, tightening: the first tolerance of the conic solver, and the factor between later ones.
        gap_scale: the relative gap of the model that an error of 1 in the cone program stands for.
    """

    saddle: SaddleProblem
    start: Point | None
    sigma: float
    accept_point: Callable[[Point, float], bool]
    newton_solver: NewtonSolver | None = None
    first_tolerance: float = FIRST_TOLERANCE
    tightening: float = TIGHTENING
    gap_scale: float = 1.0


class WorkingSetModel(Protocol):
    """The whole problem. It keeps its best proven answer, so it can be stopped anywhere after `initialise`."""

    has_expensive_scans: bool  # whether a scan costs far more than a subproblem, as for data in a file

    @property
    def bounds(self) -> ObjectiveBounds:
        """The best bounds that a scan has proved."""

    def initialise(self) -> None:
        """Check the data, and find bounds and violators at the starting point."""

    def update_working_set(self, growth: float) -> bool:
        """Add the worst violators, up to `growth` times the usual number. Return whether the subproblem is new.

        Constraints may leave only after progress. Otherwise the set could cycle, and degenerate problems take longer.
        """

    def prepare_subproblem(self, accuracy: float) -> ConicSubproblem | None:
        """Return the cone program that brings the subproblem's gap to `accuracy`, or None if that is done already."""

    def scan(self) -> None:
        """Measure the subproblem's answer against all the data, for bounds and violators."""


class ScanProgress:
    """A callback that a scan calls with the fraction that is done.

    It reports the progress of a long scan. Once `enforces_time_limit` is set, it also ends the scan at the time limit,
    by raising `OutOfTime`.
    """

    def __init__(self, stats: SolveStats, log: IterationLog) -> None:
        self._stats = stats
        self._log = log
        self.enforces_time_limit = False
        self._next_report_seconds = stats.seconds + PROGRESS_SECONDS

    def restart(self) -> None:
        self._next_report_seconds = self._stats.seconds + PROGRESS_SECONDS

    def __call__(self, fraction: float) -> None:
        if self.enforces_time_limit:
            self._stats.check_time()
        if self._stats.seconds >= self._next_report_seconds:
            self._log.report_scan_progress(fraction)
            self.restart()


def _solve_subproblem(
    model: WorkingSetModel, gap: float, accuracy: float, settings: Settings, stats: SolveStats
) -> tuple[Status, float]:
    """Bring the subproblem's relative gap to `accuracy`, where the whole problem's is `gap`.

    The conic solver's tolerance is tightened until the model accepts a point. Returns that solver's status and, for the
    log, its last penalty σ. If the model needs no conic solve, they are `optimal` and 0.
    """
    conic = model.prepare_subproblem(accuracy)
    if conic is None:
        return Status.optimal, 0.0

    def tighten(point: Point, tolerance_met: float) -> float | None:
        """Take each answer of the conic solver, and return the next tolerance, or None to end the solve."""
        # `MIN_TOLERANCE` is the tightest that the conic solver is asked for, so there even a refused point ends it.
        if conic.accept_point(point, tolerance_met) or tolerance_met <= MIN_TOLERANCE:
            return None
        return max(conic.tightening * tolerance_met, MIN_TOLERANCE)

    # The first tolerance must improve on the gap that the start has already, and need not go beyond `accuracy`.
    tolerance = min(conic.first_tolerance, conic.tightening * gap / conic.gap_scale)
    tolerance = max(accuracy / conic.gap_scale, tolerance)
    status, point, sigma = solve_saddle(
        conic.saddle, settings, tolerance, stats, conic.start, conic.sigma, tighten, conic.newton_solver
    )
    if status != Status.optimal:
        conic.accept_point(point, math.inf)  # the best point of a failure may still improve the answer
    return status, sigma


def _run_rounds(
    model: WorkingSetModel, settings: Settings, stats: SolveStats, log: IterationLog, scan_progress: ScanProgress
) -> Status:
    """Run rounds until the gap is below `tol` or stops falling, and return the status. A stop raises instead."""
    idle_rounds = 0
    for rounds_done in itertools.count():
        gap = model.bounds.gap
        if gap < settings.tol:
            break
        log.stop.check(rounds_done)

        scan_progress.restart()  # gathering the new constraints may read the data too
        doublings = min(max(rounds_done - ROUNDS_BEFORE_GROWTH, 0), MAX_DOUBLINGS)
        has_new_constraints = model.update_working_set(growth=2.0**doublings)

        # Where scans are expensive, a rough solve would save little and could cost one more of them. Without new
        # constraints, the inaccuracy of the subproblem is all that is left of the gap.
        accuracy = FINAL_TOL_FRACTION * settings.tol
        if has_new_constraints and not model.has_expensive_scans:
            accuracy = max(accuracy, ROUND_ACCURACY * gap * gap)
        status, sigma = _solve_subproblem(model, gap, accuracy, settings, stats)
        log.stop.inherit(status)  # the time limit or Ctrl-C may have ended that solve
        # After a stop a cheap scan is still made, so that the round's work is not lost.
        if model.has_expensive_scans:
            log.stop.raise_if_stopped()

        scan_progress.restart()
        model.scan()
        log.record("scan", model.bounds.upper, model.bounds.residuals, sigma)
        log.stop.raise_if_stopped()

        has_progressed = has_new_constraints or model.bounds.gap < 0.5 * gap
        idle_rounds = 0 if has_progressed else idle_rounds + 1
        if idle_rounds == MAX_IDLE_ROUNDS:
            # With half the digits that were asked for, the answer is still of use. `gap` is from before this round,
            # which did not halve it. If the new one is below `tol` after all, the caller reports `optimal`.
            return Status.inaccurate if gap < math.sqrt(settings.tol) else Status.numerical_error
    return Status.optimal


def solve_by_working_set(
    model: WorkingSetModel, settings: Settings, stats: SolveStats, log: IterationLog, scan_progress: ScanProgress
) -> Status:
    """Solve the model, which keeps the answer, and return the status, which may be that of a limit or an interruption.

    Without the first scan there is no answer, so no limit can stop that one.
    """
    status = Status.numerical_error
    # BLAS gets one thread, since most calls here are small. The parts that make large ones ask for more themselves.
    with blas_threads(0), np.errstate(all="ignore"):
        model.initialise()
        # A cheap scan is left to finish, so that the work of its round is not lost.
        scan_progress.enforces_time_limit = model.has_expensive_scans
        with log.stop.catching():
            status = _run_rounds(model, settings, stats, log, scan_progress)
    return log.stop.outcome(status, is_optimal=model.bounds.gap < settings.tol)
