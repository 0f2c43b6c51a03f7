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
    """`start` is the starting point, in the judge's terms.

    `tighten` is shown each answer with the tolerance that it meets, and may return a smaller one to go on to.
    """

    def __init__(
        self, problem: Saddle, view: View, start: Point, settings: Settings, log: Log, tighten: Tighten | None = None
    ) -> None:
        self._problem, self.view, self._settings, self._log, self._tighten = problem, view, settings, log, tighten
        self.meter, self.tol = log.meter, settings.tol
        with np.errstate(all="ignore"):
            self._best = Best(view.judge(start, self.tol))
        self._certificates = CertificateSearch(problem, view.judge, partial(view.lift, ray=True))
        self.best_iterate: Point | None = None  # the best point, before it was lifted
        self.ray: Point | None = None
        self.sigma = 1.0  # the last penalty of the augmented Lagrangian
        self.last_success = self.meter.newton_steps  # the step count when a tolerance was last met
        self.last_gain, self._gained_error = self.meter.newton_steps, self.best.error  # and the error last halved
        self._krylov_steps = self.meter.krylov_steps  # at the last iteration

    @property
    def best(self) -> Verdict:
        return self._best.verdict

    def begin(self, start: Point | None) -> None:
        """Take the starting point as an iterate, and raise `Finished` if no step is needed or allowed."""
        self.best_iterate = start
        if self._best.needs_no_step(self.tol):
            self._succeed()
        self._check_limits()

    def _succeed(self) -> None:
        tol = self._tighten and self._tighten(self.best.point, min(self.tol, self.best.error))
        if not tol:
            raise Finished(Status.optimal)
        self.tol, self._best = tol, Best(self.best._replace(optimal=False))
        self.last_success = self.meter.newton_steps

    def observe(self, point: Point, phase: str, sigma: float) -> Verdict:
        """Count an iteration, and raise `Finished` if it is the last."""
        view, meter = self.view, self.meter
        verdict = view.review(point, view.judge(view.lift(point), self.tol))
        if self._best.offer(self._problem.backend, verdict):
            self.best_iterate = point
        if verdict.error < 0.5 * self._gained_error:
            self.last_gain, self._gained_error = meter.newton_steps, verdict.error
        is_finite = math.isfinite(verdict.error)
        is_interrupted = is_finite and self._log.record(phase, verdict.objective, verdict.residuals, sigma)
        steps, self._krylov_steps = meter.krylov_steps - self._krylov_steps, meter.krylov_steps
        if self._best.is_final(self.tol) or (verdict.optimal and steps > DEAR_KRYLOV_STEPS):
            self._succeed()
        if is_interrupted:
            raise Finished(Status.interrupted)
        self._check_limits()
        return verdict

    def sides(self, verdict: Verdict) -> tuple[float, float]:
        """Return the residuals that belong to the rows and to the columns of the iterated problem."""
        primal, dual = verdict.residuals[:2]
        return (dual, primal) if self.view.is_exchanged != self.view.judge.transposed else (primal, dual)

    def _check_limits(self) -> None:
        if len(self._log.history) >= self._settings.max_iter:
            raise Finished(Status.iteration_limit)
        self.meter.check_time()

    def test_rays(self, x: Array, y: Array) -> None:
        """Raise `Finished` if y, which must be in the cone, or x is a certificate."""
        if found := next(self._certificates(x, y), None):
            self.ray = found.ray
            raise Finished(found.status)
