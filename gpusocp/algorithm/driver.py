"""The order of the phases."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends.blas_threads import blas_threads
from ..linsys import NewtonSolver, SolveStats, make_newton_solver
from ..result import Status
from ..settings import Settings
from .alm import augmented_lagrangian
from .interior import interior_phase
from .log import IterationLog
from .monitor import Monitor, RunContext, RunFinished, TightenCallback
from .penalty import COLD_START_PENALTY, warm_start_penalty
from .saddle import Point, SaddleProblem
from .termination.check import TerminationChecker

# A cold interior solve takes about this many steps, so a promising start that needs more is abandoned for one.
TRIAL_NEWTON_STEPS = 25
# Finishing what the interior phase could not, the augmented Lagrangian gets this many Newton steps to halve the error.
FINISHING_PATIENCE = 50
# A stall with residuals below this, or below √tol, still leaves a usable point.
NEARLY_SOLVED_TOL = 1e-3
# Below this tolerance rounding takes over, even on a problem that is well scaled.
MIN_TOLERANCE = 1e-14


def _phases(
    problem: SaddleProblem,
    newton_solver: NewtonSolver,
    monitor: Monitor,
    method: str,
    start: Point | None,
    sigma: float | None,
) -> None:
    stats = monitor.stats

    def has_interior() -> bool:
        return method == "auto" and problem.H is None and newton_solver.is_direct

    def continue_from(point: Point | None, sigma: float | None, give_way: Callable[[], bool]) -> None:
        if point is None or sigma is None:
            point, sigma = problem.zero_point(), COLD_START_PENALTY
        augmented_lagrangian(problem, newton_solver, monitor, point, sigma, give_way)

    if start is not None and sigma is None:
        sigma = warm_start_penalty(problem, start)
        if sigma and not newton_solver.is_direct:
            sigma = COLD_START_PENALTY  # raising it takes a few cheap iterations, while one too large makes all dear
    is_warm = start is not None and sigma is not None
    # On a tiny problem the interpreter is the cost, and a Newton step needs a third of an interior step's calls.
    is_promising = is_warm or newton_solver.is_tiny
    if is_promising or not has_interior():
        trial = TRIAL_NEWTON_STEPS if is_promising else 0
        continue_from(
            start, sigma, lambda: has_interior() and stats.newton_steps >= monitor.steps_at_last_success + trial
        )
    if has_interior():
        interior_phase(problem, newton_solver, monitor)
        best = monitor.best_scaled_point
        handed_over = stats.newton_steps
        sigma = best and warm_start_penalty(problem, best)

        def has_stalled() -> bool:
            return stats.newton_steps >= max(monitor.steps_at_last_halving, handed_over) + FINISHING_PATIENCE

        continue_from(best, sigma, has_stalled)


def run_phases(
    problem: SaddleProblem,
    newton_solver: NewtonSolver,
    monitor: Monitor,
    method: str,
    start: Point | None = None,
    sigma: float | None = None,
) -> Status:
    """Solve from `start`, or cold. The answer is left in the monitor, and the reason for any stop in its `stop`."""
    status = Status.inaccurate
    # Overflow in a diverging iterate is found by the judge, and is not the caller's to be warned about.
    with monitor.stop.catching(), np.errstate(all="ignore"), blas_threads(newton_solver.blas_flops):
        try:
            monitor.begin(start)
            _phases(problem, newton_solver, monitor, method, start, sigma)
        except RunFinished as finished:
            status = finished.status
    status = monitor.stop.outcome(status, is_optimal=monitor.ray is None and monitor.best.optimal)
    if status == Status.inaccurate and not max(monitor.best.residuals) < max(math.sqrt(monitor.tol), NEARLY_SOLVED_TOL):
        return Status.numerical_error
    return status


class SaddleOutcome(NamedTuple):
    status: Status
    point: Point
    sigma: float  # the last penalty


def solve_saddle(
    problem: SaddleProblem,
    settings: Settings,
    tol: float,
    stats: SolveStats,
    start: Point | None = None,
    sigma: float = COLD_START_PENALTY,
    tighten: TightenCallback | None = None,
    newton_solver: NewtonSolver | None = None,
) -> SaddleOutcome:
    """Solve a problem that a model has already scaled, to `tol`. Steps and time are counted on `stats`.

    The caller's `max_iter`, log and callback are for the model's own iterations, so they do not apply here.
    `newton_solver` is the model's own solver for the Newton systems, if it has one.
    """
    settings = replace(settings, tol=tol, max_iter=Settings.max_iter, verbose=False, callback=None, progress=False)
    monitor = Monitor(
        problem,
        RunContext(TerminationChecker(problem)),
        start or problem.zero_point(),
        settings,
        IterationLog(settings, stats),
        tighten,
    )
    newton_solver = newton_solver or make_newton_solver(problem.matrices, stats, settings.linear_solver)
    status = run_phases(problem, newton_solver, monitor, settings.method, start, sigma)
    return SaddleOutcome(status, monitor.best.point, monitor.sigma or sigma)
