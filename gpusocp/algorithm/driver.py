"""The order of the phases."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..backends.blas_threads import blas_threads
from ..linsys import Meter, NewtonSolver, make_solver
from ..result import Status
from ..settings import Settings
from .alm import augmented_lagrangian
from .interior import interior_phase
from .log import Log
from .monitor import Finished, Monitor, Tighten, View
from .penalty import COLD_PENALTY, starting_penalty
from .saddle import Point, Saddle
from .termination import Judge

# A cold interior solve takes about this many steps, so a promising start that needs more is abandoned for one.
TRIAL_NEWTON_STEPS = 25
# Finishing what the interior phase could not, the augmented Lagrangian gets this many Newton steps to halve the error.
FINISHING_PATIENCE = 50
# A stall with residuals below this, or below √tol, still leaves a usable point.
NEARLY_SOLVED = 1e-3
# Below this tolerance rounding takes over, even on a problem that is well scaled.
LEAST_TOLERANCE = 1e-14


def _phases(
    problem: Saddle, linear: NewtonSolver, monitor: Monitor, method: str, start: Point | None, sigma: float | None
) -> None:
    meter = monitor.meter

    def has_interior() -> bool:
        return method == "auto" and problem.H is None and linear.is_direct

    def continue_from(point: Point | None, sigma: float | None, give_way: Callable[[], bool]) -> None:
        if point is None or sigma is None:
            point, sigma = problem.origin(), COLD_PENALTY
        augmented_lagrangian(problem, linear, monitor, point, sigma, give_way)

    if start is not None and sigma is None:
        sigma = starting_penalty(problem, start)
        if sigma and not linear.is_direct:
            sigma = COLD_PENALTY  # raising it takes a few cheap iterations, while one too large makes all dear
    is_warm = start is not None and sigma is not None
    # On a tiny problem the interpreter is the cost, and a Newton step needs a third of an interior step's calls.
    is_promising = is_warm or linear.is_tiny
    if is_promising or not has_interior():
        trial = TRIAL_NEWTON_STEPS if is_promising else 0
        continue_from(start, sigma, lambda: has_interior() and meter.newton_steps >= monitor.last_success + trial)
    if has_interior():
        interior_phase(problem, linear, monitor)
        best = monitor.best_iterate
        handed_over = meter.newton_steps
        sigma = best and starting_penalty(problem, best)

        def has_stalled() -> bool:
            return meter.newton_steps >= max(monitor.last_gain, handed_over) + FINISHING_PATIENCE

        continue_from(best, sigma, has_stalled)


def run(
    problem: Saddle,
    linear: NewtonSolver,
    monitor: Monitor,
    method: str,
    start: Point | None = None,
    sigma: float | None = None,
) -> Status:
    """Solve from `start`, or cold. The answer is left in the monitor, and the reason for any stop in its `stop`."""
    status = Status.inaccurate
    # Overflow in a diverging iterate is found by the judge, and is not the caller's to be warned about.
    with monitor.stop.catching(), np.errstate(all="ignore"), blas_threads(linear.blas_flops):
        try:
            monitor.begin(start)
            _phases(problem, linear, monitor, method, start, sigma)
        except Finished as finished:
            status = finished.status
    status = monitor.stop.outcome(status, is_optimal=monitor.ray is None and monitor.best.optimal)
    if status == Status.inaccurate and not max(monitor.best.residuals) < max(math.sqrt(monitor.tol), NEARLY_SOLVED):
        return Status.numerical_error
    return status


class Outcome(NamedTuple):
    status: Status
    point: Point
    sigma: float  # the last penalty


def solve_saddle(
    problem: Saddle,
    settings: Settings,
    tol: float,
    meter: Meter,
    start: Point | None = None,
    sigma: float = COLD_PENALTY,
    tighten: Tighten | None = None,
    linear: NewtonSolver | None = None,
) -> Outcome:
    """Solve a problem that a model has already scaled, to `tol`. Steps and time are counted on `meter`.

    The caller's `max_iter`, log and callback are for the model's own iterations, so they do not apply here.
    `linear` is the model's own solver for the Newton systems, if it has one.
    """
    settings = replace(settings, tol=tol, max_iter=Settings.max_iter, verbose=False, callback=None, progress=False)
    monitor = Monitor(problem, View(Judge(problem)), start or problem.origin(), settings, Log(settings, meter), tighten)
    linear = linear or make_solver(problem.matrices, meter, settings.linear_solver)
    status = run(problem, linear, monitor, settings.method, start, sigma)
    return Outcome(status, monitor.best.point, monitor.sigma or sigma)
