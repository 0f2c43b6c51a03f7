"""Deciding when a run is over. Every phase shows its iterates to one `Monitor`.

The phases iterate on a presolved and *scaled* problem, while the termination check measures each iterate on the
*unscaled* one. It gives a `TerminationInfo`, whose `optimal` says that the point is good enough to return, and whose
`error` is a stricter measure that a run tries to bring below `tol` while it can. A *ray* is a certificate of
infeasibility.

`BestIterate` keeps the best check so far: an optimal point if there is one, and among equals the least error. The
scaled problem has the *rows* Ax + s = b and the *columns* Px + q + A'y = 0.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..backends import Array
from ..result import Status
from ..settings import Settings
from .certificates import CertificateSearch
from .log import IterationLog
from .saddle import Point, SaddleProblem
from .termination.best_iterate import BestIterate
from .termination.check import TerminationChecker
from .termination.measurements import TerminationInfo

# An optimal point is not improved further once an iteration takes this many Krylov steps, since doing so could cost as
# much as the solve.
EXPENSIVE_KRYLOV_STEPS = 500

# It takes an answer and the tolerance that it meets, and returns a smaller tolerance to go on to, or None to accept it.
TightenCallback = Callable[[Point, float], float | None]


class RunFinished(Exception):
    """The run has ended by itself: with an answer, a certificate or a stall."""

    def __init__(self, status: Status) -> None:
        self.status = status


def _same_point(point: Point, ray: bool = False) -> Point:
    return point


def _no_stall_detection(iterate: Point, info: TerminationInfo) -> TerminationInfo:
    return info


class RunContext(NamedTuple):
    """How the scaled problem of a run relates to the unscaled one. The defaults say that the two are the same.

    Attributes:
        checker: the termination check, which holds the unscaled problem.
        postsolve_point: maps a scaled point, or with `ray=True` a direction, to an unscaled one.
        stall_detector: takes a scaled iterate and its check. It returns the check, perhaps amended, or ends the run.
        is_dualised: whether presolve exchanged x and y, so that the scaled rows are the unscaled columns.
        is_retry: whether an earlier run has failed. The interior phase then keeps the ratio of its regularisation
            weights on x and y fixed.
        objective_at_origin: what the log adds to the objective, where the origin was moved.
    """

    checker: TerminationChecker
    postsolve_point: Callable[..., Point] = _same_point
    stall_detector: Callable[[Point, TerminationInfo], TerminationInfo] = _no_stall_detection
    is_dualised: bool = False
    is_retry: bool = False
    objective_at_origin: float = 0.0


class Monitor:
    """Keeps the best point of one run. The phases report to it through its methods, and only read its attributes.

    `problem` is the scaled problem, and `start` is the unscaled starting point. `log` receives each iteration.

    Attributes:
        context: how to map an iterate to the unscaled problem and check it there.
        stop: the solve's limits and interruptions. Its `check(iterations)` raises once one of them applies.
        stats: the solve's clock and its counts of Newton and Krylov steps.
        tol: the present tolerance, which `tighten` may lower.
        best_scaled_point: the best point as the phases know it, from which a later phase can start.
        ray: the unscaled certificate, once one is found.
        sigma: the penalty at the last iterate of the augmented Lagrangian method.
        steps_at_last_success: the count of Newton steps when the run began, or last met a tolerance.
        steps_at_last_halving: that count when the error last halved.
    """

    def __init__(
        self,
        problem: SaddleProblem,
        context: RunContext,
        start: Point,
        settings: Settings,
        log: IterationLog,
        tighten: TightenCallback | None = None,
    ) -> None:
        self._problem = problem
        self._log = log
        self._tighten = tighten
        self.context = context
        self.stop = log.stop
        self.stats = log.stats
        self.tol = settings.tol
        with np.errstate(all="ignore"):  # the check itself reports an overflow in the caller's start
            self._best = BestIterate(context.checker(start, self.tol))
        # Called with a scaled x and y, this yields the unscaled rays that they give, each with the status it proves.
        self._certificates = CertificateSearch(problem, context.checker, partial(context.postsolve_point, ray=True))
        self.best_scaled_point: Point | None = None
        self.ray: Point | None = None
        self.sigma: float | None = None
        self.steps_at_last_success = self.stats.newton_steps
        self.steps_at_last_halving = self.stats.newton_steps
        self._error_at_last_halving = self.best.error
        self._krylov_steps_at_last_iterate = self.stats.krylov_steps

    @property
    def best(self) -> TerminationInfo:
        """The best unscaled point so far, with its termination check."""
        return self._best.info

    def begin(self, start: Point | None) -> None:
        """Take the scaled start. Raise `RunFinished` if no step is needed, and `Stopped` if none is allowed."""
        self.best_scaled_point = start
        # The start is the best point as yet. It needs no step if it is optimal with an error not far above `tol`.
        if self._best.is_optimal_start(self.tol):
            self._finish_or_tighten()
        self.stop.check(len(self._log.history))

    def _finish_or_tighten(self) -> None:
        """The tolerance is met. End the run as optimal, unless `tighten` asks for a smaller one."""
        tol = None
        if self._tighten is not None:
            # The error may be far below `tol`, and the next tolerance should start from what has been reached.
            tol = self._tighten(self.best.point, min(self.tol, self.best.error))
        if not tol:
            raise RunFinished(Status.optimal)
        self.tol = tol
        # The point passed only at the old tolerance.
        self._best = BestIterate(self.best._replace(optimal=False))
        self.steps_at_last_success = self.stats.newton_steps

    def check_iterate(self, point: Point, phase: str, sigma: float) -> TerminationInfo:
        """Check and log the scaled iterate of one iteration, with its penalty `sigma`, and return that check.

        `phase` is "alm" or "interior". The latter has no penalty, and passes 1/μ as `sigma`, only for the log. μ is its
        barrier parameter, the mean product of slack and multiplier. Raises `RunFinished` if the run has converged or
        stalled, and `Stopped` or `OutOfTime` after a limit or an interruption. It may lower `tol`, through `tighten`.
        """
        context = self.context
        stats = self.stats
        if phase == "alm":
            self.sigma = sigma
        info = context.checker(context.postsolve_point(point), self.tol)
        info = context.stall_detector(point, info)

        is_best = self._best.update(self._problem.backend, info)
        if is_best:
            self.best_scaled_point = point
        if info.error < 0.5 * self._error_at_last_halving:
            self.steps_at_last_halving = stats.newton_steps
            self._error_at_last_halving = info.error
        # An iterate that has overflowed gets no entry in the history, whose length is the count of iterations.
        if math.isfinite(info.error):
            self._log.record(phase, info.objective + context.objective_at_origin, info.residuals, sigma)

        was_expensive = stats.krylov_steps - self._krylov_steps_at_last_iterate > EXPENSIVE_KRYLOV_STEPS
        self._krylov_steps_at_last_iterate = stats.krylov_steps
        # `should_stop` says that the best point is optimal, with an error that is below `tol` or has stopped falling.
        if self._best.should_stop(self.tol) or (info.optimal and was_expensive):
            self._finish_or_tighten()
        self.stop.check(len(self._log.history))
        return info

    def row_and_column_residuals(self, info: TerminationInfo) -> tuple[float, float]:
        """Return the relative residuals that belong to the scaled Ax + s = b and to the scaled Px + q + A'y = 0.

        The caller's primal constraints are the columns if the problem is in standard form (where the caller's variable
        is y) or was dualised, but not both.
        """
        residuals = info.residuals
        if self.context.is_dualised != self.context.checker.is_standard_form:
            return residuals.dual, residuals.primal
        return residuals.primal, residuals.dual

    def check_certificates(self, x: Array, y: Array) -> None:
        """Raise `RunFinished` if the scaled y, which must be in its cone, or the scaled x is a ray."""
        certificate = next(self._certificates(x, y), None)
        if certificate is not None:
            self.ray = certificate.ray
            raise RunFinished(certificate.status)
