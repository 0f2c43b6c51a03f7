"""Watching the iterates of every phase: keeping the best, and deciding when the solve is over."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

from ..backends import Array
from ..linsys import Meter
from ..result import Status
from ..settings import Settings
from .certificates import LOOSE_TOLERANCE, RayTest
from .log import Log
from .saddle import Point, Saddle
from .termination import Judge, Verdict

# Once a point is optimal, this many iterations may fail to halve the stricter error before that is given up.
POLISH_PATIENCE = 3
# It is given up at once where an iteration takes this many Krylov steps: it could cost as much as the whole solve.
DEAR_KRYLOV_STEPS = 500
# A starting point that is optimal may miss the stricter error by this factor: it may be an answer that gave up on it.
START_SLACK = 100.0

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
    """`tighten` is shown each answer with the tolerance that it meets, and may return a smaller one to go on to."""

    def __init__(
        self, problem: Saddle, view: View, settings: Settings, meter: Meter, log: Log, tighten: Tighten | None = None
    ) -> None:
        self._judge, self._lift, self._review, exchanged, self.is_retry = view
        self._problem, self._settings, self.meter, self._log = problem, settings, meter, log
        self._tighten, self.tol = tighten, settings.tol
        self.best: Verdict | None = None
        self.best_iterate: Point | None = None  # the same point, before it was lifted
        self.sigma = 1.0  # the last penalty of the augmented Lagrangian
        self.ray: Point | None = None
        self._rays = RayTest(problem)
        self.last_success = meter.newton_steps  # the step count when a tolerance was last met
        self.last_gain, self._gained_error = meter.newton_steps, math.inf  # and when the error was last halved
        self._idle = 0
        self._krylov_steps = meter.krylov_steps  # at the last iteration
        self._rows_are_dual = exchanged != self._judge.transposed

    def _keep(self, verdict: Verdict, iterate: Point | None) -> None:
        if self.best is None or verdict.rank() < self.best.rank():
            self.best, self.best_iterate = verdict, iterate
        if verdict.error < 0.5 * self._gained_error:
            self.last_gain, self._gained_error = self.meter.newton_steps, verdict.error

    def begin(self, point: Point, iterate: Point | None) -> None:
        """Judge the starting point, given in the judge's terms and as an iterate."""
        verdict = self._judge(point, self.tol)
        self._keep(verdict, iterate)
        if verdict.optimal and verdict.error < START_SLACK * self.tol:
            self._succeed()
        self._check_limits()

    def _succeed(self) -> None:
        assert self.best is not None
        tol = self._tighten and self._tighten(self.best.point, min(self.tol, self.best.error))
        if not tol:
            raise Finished(Status.optimal)
        self.tol, self.best = tol, self.best._replace(optimal=False)
        self._idle, self.last_success = 0, self.meter.newton_steps

    def observe(self, point: Point, phase: str, sigma: float) -> Verdict:
        """Count an iteration, and raise `Finished` if it is the last."""
        verdict = self._review(point, self._judge(self._lift(point), self.tol))
        if self.best is not None and self.best.optimal:
            self._idle = 0 if verdict.optimal and verdict.error < 0.5 * self.best.error else self._idle + 1
        self._keep(verdict, point)
        interrupted = math.isfinite(verdict.error) and self._log.record(
            phase, verdict.objective, verdict.residuals, sigma
        )
        steps, self._krylov_steps = self.meter.krylov_steps - self._krylov_steps, self.meter.krylov_steps
        if (
            verdict.optimal and (verdict.error < self.tol or steps > DEAR_KRYLOV_STEPS)
        ) or self._idle >= POLISH_PATIENCE:
            self._succeed()
        if interrupted:
            raise Finished(Status.interrupted)
        self._check_limits()
        return verdict

    def sides(self, verdict: Verdict) -> tuple[float, float]:
        """Return the residuals that belong to the rows and to the columns of the iterated problem."""
        primal, dual = verdict.residuals[:2]
        return (dual, primal) if self._rows_are_dual else (primal, dual)

    def _check_limits(self) -> None:
        if len(self._log.history) >= self._settings.max_iter:
            raise Finished(Status.iteration_limit)
        self.meter.check_time()

    @cached_property
    def _stated_rays(self) -> RayTest:
        return RayTest(self._judge.problem, self._judge.open_rows, LOOSE_TOLERANCE)

    def test_rays(self, x: Array, y: Array) -> None:
        """Raise `Finished` if y, which must be in the cone, or x is a certificate."""
        problem, transposed = self._problem, self._judge.transposed
        candidates = []
        if self._rays.blocks_x(y):
            origin = problem.origin()
            candidates.append(Point(origin.x, y, origin.s))
        if self._rays.blocks_y(x):
            candidates.append(Point(x, problem.origin().y, problem.project(problem.A.times(x)) - problem.A.times(x)))
        for candidate in candidates:
            ray = self._lift(candidate, ray=True)
            if self._stated_rays.blocks_x(ray.y):
                self.ray = self._normalised(ray, self._judge.problem.b, ray.y)
                raise Finished(Status.dual_infeasible if transposed else Status.primal_infeasible)
            if self._stated_rays.blocks_y(ray.x):
                self.ray = self._normalised(ray, self._judge.problem.q, ray.x)
                raise Finished(Status.primal_infeasible if transposed else Status.dual_infeasible)

    def _normalised(self, ray: Point, cost: Array, direction: Array) -> Point:
        (slope,) = self._problem.backend.dots((cost, direction))
        return Point(*(part / -slope for part in ray))
