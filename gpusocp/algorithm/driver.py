"""One run on a scaled problem: the order of its phases, and the status that it ends with.

There are two methods, the augmented Lagrangian method (ALM) and an interior phase. The interior phase copes better with
degenerate problems, but needs factored Newton systems and cannot use a warm start. A `Monitor` sees every iterate,
keeps the best, and ends the run by raising `RunFinished`. `restarts.runner` calls `run_phases` for the conic solver,
and the models call `solve_saddle`.

A Newton solver `is_direct` if it factors its systems, and `is_tiny` if a factorisation costs less than the
interpreter's calls around it. The monitor's `best` is the best point with its termination check, and its `ray` is the
certificate of infeasibility, once there is one. σ is the penalty of the ALM.
"""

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

# A cold interior solve takes about this many steps, so a trial of the ALM that needs more is abandoned for one.
TRIAL_NEWTON_STEPS = 25
# After the interior phase, the ALM gets this many Newton steps each time to halve the error.
FINAL_ALM_PATIENCE = 50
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
    """Run up to three phases, and return only if all of them stall.

    1. The ALM: to the end if there is no interior phase, and as a short trial on a warm start or a tiny problem.
    2. The interior phase, from its own cold start.
    3. The ALM again, from the best point so far, or from a cold start if there is none or it is too poor to use.

    There is an interior phase only if `method` is "auto", the objective has no term ½y'Hy, and the systems are
    factored. `start` is a point of `problem`, or None. `sigma` is the first penalty, or None to choose it from how good
    `start` is.
    """
    stats = monitor.stats

    def can_use_interior() -> bool:
        # This is asked anew each time, since an adaptive Newton solver may change to factoring during the run.
        # The interior phase's embedding and its Newton systems are written without H, which only the ALM can handle.
        return method == "auto" and problem.H is None and newton_solver.is_direct

    def run_alm(point: Point | None, penalty: float | None, should_hand_over: Callable[[], bool]) -> None:
        """Run the ALM until `should_hand_over()`, from a cold start unless there are both a point and a penalty."""
        if point is None or penalty is None:
            point = problem.zero_point()
            penalty = COLD_START_PENALTY
        augmented_lagrangian(problem, newton_solver, monitor, point, penalty, should_hand_over)

    if start is not None and sigma is None:
        sigma = warm_start_penalty(problem, start)  # None if the start is too poor to use
        if sigma and not newton_solver.is_direct:
            # Raising σ takes a few cheap iterations, whereas too large a σ makes every Krylov solve expensive.
            sigma = COLD_START_PENALTY
    is_warm = start is not None and sigma is not None
    # On a tiny problem the interpreter is the cost, and a Newton step needs a third of an interior step's calls.
    deserves_trial = is_warm or newton_solver.is_tiny
    trial_steps = TRIAL_NEWTON_STEPS if deserves_trial else 0

    def is_trial_over() -> bool:
        # The count starts anew each time that a tolerance is met and a model asks for a smaller one.
        return can_use_interior() and stats.newton_steps >= monitor.steps_at_last_success + trial_steps

    if deserves_trial or not can_use_interior():
        run_alm(start, sigma, is_trial_over)
    if not can_use_interior():
        return

    interior_phase(problem, newton_solver, monitor)
    steps_at_hand_over = stats.newton_steps

    def has_stalled() -> bool:
        # The steps count from the hand-over, or from when the error last halved if that is later.
        return stats.newton_steps >= max(monitor.steps_at_last_halving, steps_at_hand_over) + FINAL_ALM_PATIENCE

    best = monitor.best_scaled_point
    run_alm(best, None if best is None else warm_start_penalty(problem, best), has_stalled)


def run_phases(
    problem: SaddleProblem,
    newton_solver: NewtonSolver,
    monitor: Monitor,
    method: str,
    start: Point | None = None,
    sigma: float | None = None,
) -> Status:
    """Solve from `start` with the first penalty `sigma`, or from a cold start, and return the status.

    `method` is the setting, "auto" or "alm". The best point and any certificate are left in the monitor. A limit or an
    interruption does not raise, but gives its own status. A stall is `inaccurate` if the best point is nearly a
    solution, and otherwise `numerical_error`.
    """
    # This status remains if `_phases` returns, which means that every phase has stalled.
    status = Status.inaccurate
    # The termination check notices overflow in a diverging iterate, so NumPy need not warn the caller of it.
    # `catching` absorbs a limit or an interruption. `blas_threads` suits BLAS's threads to the size of its calls.
    with monitor.stop.catching(), np.errstate(all="ignore"), blas_threads(newton_solver.blas_flops):
        try:
            monitor.begin(start)  # ends the run at once if the start is already a solution, or a limit is reached
            _phases(problem, newton_solver, monitor, method, start, sigma)
        except RunFinished as finished:
            status = finished.status
    # An interruption overrules the status, and so does a limit unless the best point is optimal.
    status = monitor.stop.outcome(status, is_optimal=monitor.ray is None and monitor.best.optimal)
    is_nearly_solved = max(monitor.best.residuals) < max(math.sqrt(monitor.tol), NEARLY_SOLVED_TOL)
    if status == Status.inaccurate and not is_nearly_solved:
        return Status.numerical_error
    return status


class SaddleOutcome(NamedTuple):
    status: Status
    point: Point  # the best point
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
    """Solve to `tol`, without presolve or restarts, a problem that a model such as the Lasso has scaled itself.

    `start` is a warm start, and `sigma` the ALM's first penalty from it. Without `start` the solve begins at 0 with
    `COLD_START_PENALTY`. The outcome has the last penalty, or `sigma` if the ALM checked no iterate.

    Steps and time are counted on `stats`. The caller's `max_iter`, log and callback are for the model's own iterations,
    so they do not apply here. `tighten(point, tolerance_met)` sees each answer, and returns a smaller tolerance to go
    on to, or None to accept it. `newton_solver` is the model's own solver for the Newton systems, if it has one.
    """
    settings = replace(settings, tol=tol, max_iter=Settings.max_iter, verbose=False, callback=None, progress=False)
    # With no presolve, iterates are checked on `problem` itself. This checker has no equilibration scales, so it leaves
    # out the tests of each constraint's relative accuracy: the model proves its answer itself.
    context = RunContext(TerminationChecker(problem))
    first_point = problem.zero_point() if start is None else start
    monitor = Monitor(problem, context, first_point, settings, IterationLog(settings, stats), tighten)
    if newton_solver is None:
        newton_solver = make_newton_solver(problem.matrices, stats, settings.linear_solver)
    status = run_phases(problem, newton_solver, monitor, settings.method, start, sigma)
    return SaddleOutcome(status, monitor.best.point, monitor.sigma or sigma)
