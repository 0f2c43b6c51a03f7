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
from .best import Best
from .certificates import CertificateSearch
from .log import Log
from .saddle import Point, Saddle
from .termination import Judge, Verdict

# Polishing an optimal point ends where an iteration takes this many Krylov steps: it could cost as much as the solve.
DEAR_KRYLOV_STEPS = 500

Tighten = Callable[[Point, float], float | None]


class Finished(Exception):
    """The run has ended by itself: with an answer, a certificate or a stall."""

    def __init__(self, status: Status) -> None:
        self.status = status


class View(NamedTuple):
    """How the iterates are judged, where the judge's problem may be another than the one that is iterated on."""

    judge: Judge
    lift: Callable[..., Point] = lambda point, ray=False: point  # to the judge's terms; with `ray=True` a direction
    review: Callable[[Point, Verdict], Verdict] = lambda iterate, verdict: verdict  # may amend it, or raise `Finished`
    is_exchanged: bool = False  # whether the iterated problem's rows are the judge's columns
    is_retry: bool = False  # whether an earlier run has failed


class Monitor:
    """Keeps the best point of one run. The phases report to it through its methods, and only read its attributes.

    `start` is the starting point, in the judge's terms.
    `tighten` is shown each answer with the tolerance that it meets, and may return a smaller one to go on to.
    """

    def __init__(
        self, problem: Saddle, view: View, start: Point, settings: Settings, log: Log, tighten: Tighten | None = None
    ) -> None:
        self._problem, self.view, self._log, self._tighten = problem, view, log, tighten
        self.stop = log.stop
        self.meter, self.tol = log.meter, settings.tol
        with np.errstate(all="ignore"):
            self._best = Best(view.judge(start, self.tol))
        self._certificates = CertificateSearch(problem, view.judge, partial(view.lift, ray=True))
        self.best_iterate: Point | None = None  # the best point, before it was lifted
        self.ray: Point | None = None
        self.sigma: float | None = None  # the penalty at the last iterate of the augmented Lagrangian
        self.last_success = self.meter.newton_steps  # the step count when a tolerance was last met
        self.last_gain, self._gained_error = self.meter.newton_steps, self.best.error  # and the error last halved
        self._krylov_steps = self.meter.krylov_steps  # at the last iteration

    @property
    def best(self) -> Verdict:
        return self._best.verdict

    def begin(self, start: Point | None) -> None:
        """Take the start as an iterate. Raise `Finished` if no step is needed, and `Stopped` if none is allowed."""
        self.best_iterate = start
        if self._best.needs_no_step(self.tol):
            self._succeed()
        self.stop.check(len(self._log.history))

    def _succeed(self) -> None:
        tol = self._tighten and self._tighten(self.best.point, min(self.tol, self.best.error))
        if not tol:
            raise Finished(Status.optimal)
        self.tol, self._best = tol, Best(self.best._replace(optimal=False))
        self.last_success = self.meter.newton_steps

    def observe(self, point: Point, phase: str, sigma: float) -> Verdict:
        """Count an iteration, and raise `Finished` or `Stopped` if it is the last."""
        view, meter = self.view, self.meter
        if phase == "alm":
            self.sigma = sigma
        verdict = view.review(point, view.judge(view.lift(point), self.tol))
        if self._best.offer(self._problem.backend, verdict):
            self.best_iterate = point
        if verdict.error < 0.5 * self._gained_error:
            self.last_gain, self._gained_error = meter.newton_steps, verdict.error
        if math.isfinite(verdict.error):
            self._log.record(phase, verdict.objective, verdict.residuals, sigma)
        steps, self._krylov_steps = meter.krylov_steps - self._krylov_steps, meter.krylov_steps
        if self._best.is_final(self.tol) or (verdict.optimal and steps > DEAR_KRYLOV_STEPS):
            self._succeed()
        self.stop.check(len(self._log.history))
        return verdict

    def sides(self, verdict: Verdict) -> tuple[float, float]:
        """Return the residuals that belong to the rows and to the columns of the iterated problem."""
        primal, dual = verdict.residuals[:2]
        return (dual, primal) if self.view.is_exchanged != self.view.judge.transposed else (primal, dual)

    def test_rays(self, x: Array, y: Array) -> None:
        """Raise `Finished` if y, which must be in the cone, or x is a certificate."""
        if found := next(self._certificates(x, y), None):
            self.ray = found.ray
            raise Finished(found.status)
