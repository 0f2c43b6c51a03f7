"""Watching the iterates of every phase: deciding when a run is over."""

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
from .termination.check import TerminationChecker, TerminationInfo

# Polishing an optimal point ends where an iteration takes this many Krylov steps: it could cost as much as the solve.
EXPENSIVE_KRYLOV_STEPS = 500

TightenCallback = Callable[[Point, float], float | None]


class RunFinished(Exception):
    """The run has ended by itself: with an answer, a certificate or a stall."""

    def __init__(self, status: Status) -> None:
        self.status = status


class RunContext(NamedTuple):
    """How the iterates are judged, where the judge's problem may be another than the one that is iterated on."""

    checker: TerminationChecker
    postsolve_point: Callable[..., Point] = lambda point, ray=False: (
        point
    )  # to the judge's terms; with `ray=True` a direction
    stall_detector: Callable[[Point, TerminationInfo], TerminationInfo] = lambda iterate, info: (
        info
    )  # may amend it, or raise `RunFinished`
    is_dualised: bool = False  # whether the iterated problem's rows are the judge's columns
    is_retry: bool = False  # whether an earlier run has failed
    objective_at_origin: float = 0.0  # what the log adds to the objective, where the origin was moved


class Monitor:
    """Keeps the best point of one run. The phases report to it through its methods, and only read its attributes.

    `start` is the starting point, in the judge's terms.
    `tighten` is shown each answer with the tolerance that it meets, and may return a smaller one to go on to.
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
        self._problem, self.context, self._log, self._tighten = problem, context, log, tighten
        self.stop = log.stop
        self.stats, self.tol = log.stats, settings.tol
        with np.errstate(all="ignore"):
            self._best = BestIterate(context.checker(start, self.tol))
        self._certificates = CertificateSearch(problem, context.checker, partial(context.postsolve_point, ray=True))
        self.best_scaled_point: Point | None = None  # the best point, before it was lifted
        self.ray: Point | None = None
        self.sigma: float | None = None  # the penalty at the last iterate of the augmented Lagrangian
        self.steps_at_last_success = self.stats.newton_steps  # the step count when a tolerance was last met
        self.steps_at_last_halving, self._gained_error = (
            self.stats.newton_steps,
            self.best.error,
        )  # and the error last halved
        self._krylov_steps = self.stats.krylov_steps  # at the last iteration

    @property
    def best(self) -> TerminationInfo:
        return self._best.info

    def begin(self, start: Point | None) -> None:
        """Take the start as an iterate. Raise `RunFinished` if no step is needed, and `Stopped` if none is allowed."""
        self.best_scaled_point = start
        if self._best.is_optimal_start(self.tol):
            self._succeed()
        self.stop.check(len(self._log.history))

    def _succeed(self) -> None:
        tol = self._tighten and self._tighten(self.best.point, min(self.tol, self.best.error))
        if not tol:
            raise RunFinished(Status.optimal)
        self.tol, self._best = tol, BestIterate(self.best._replace(optimal=False))
        self.steps_at_last_success = self.stats.newton_steps

    def check_iterate(self, point: Point, phase: str, sigma: float) -> TerminationInfo:
        """Count an iteration, and raise `RunFinished` or `Stopped` if it is the last."""
        context, stats = self.context, self.stats
        if phase == "alm":
            self.sigma = sigma
        info = context.stall_detector(point, context.checker(context.postsolve_point(point), self.tol))
        if self._best.update(self._problem.backend, info):
            self.best_scaled_point = point
        if info.error < 0.5 * self._gained_error:
            self.steps_at_last_halving, self._gained_error = stats.newton_steps, info.error
        if math.isfinite(info.error):
            self._log.record(phase, info.objective + context.objective_at_origin, info.residuals, sigma)
        steps, self._krylov_steps = stats.krylov_steps - self._krylov_steps, stats.krylov_steps
        if self._best.should_stop(self.tol) or (info.optimal and steps > EXPENSIVE_KRYLOV_STEPS):
            self._succeed()
        self.stop.check(len(self._log.history))
        return info

    def row_and_column_residuals(self, info: TerminationInfo) -> tuple[float, float]:
        """Return the residuals that belong to the rows and to the columns of the iterated problem."""
        primal, dual = info.residuals[:2]
        return (dual, primal) if self.context.is_dualised != self.context.checker.is_standard_form else (primal, dual)

    def check_certificates(self, x: Array, y: Array) -> None:
        """Raise `RunFinished` if y, which must be in the cone, or x is a certificate."""
        if found := next(self._certificates(x, y), None):
            self.ray = found.ray
            raise RunFinished(found.status)
