"""The runs of the algorithm that one solve may need: without far bounds, with them, and on each side alone."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .algorithm.driver import run
from .algorithm.explanation import explain
from .algorithm.log import Log
from .algorithm.monitor import Monitor
from .algorithm.saddle import Point
from .algorithm.termination import Judge, Verdict
from .linsys import Meter
from .presolve import Pipeline, Statement
from .result import AT_ROUNDING, MESSAGES, Status
from .settings import Settings

CERTIFIED = (Status.primal_infeasible, Status.dual_infeasible)
_STALLS = (Status.inaccurate, Status.numerical_error)
_LIMITS = (Status.iteration_limit, Status.time_limit, Status.interrupted)


class Attempt(NamedTuple):
    status: Status
    best: Verdict
    ray: Point | None
    judge: Judge

    def reason(self, tol: float) -> str:
        """Return the message for a solve that stopped making progress, or else nothing."""
        if self.status not in _STALLS:
            return ""
        return (
            f"{AT_ROUNDING if self.best.at_rounding else MESSAGES[self.status]} {explain(self.judge, self.best, tol)}"
        )


class Attempts:
    """Keeps the set-up of the last run, for the next one."""

    def __init__(self, statement: Statement, meter: Meter) -> None:
        self._statement, self._meter = statement, meter
        statement.count_products_on(meter.tally)
        self._pipeline: Pipeline | None = None

    def forget_set_up(self) -> None:
        self._pipeline = None

    def solve(self, q: np.ndarray, b: np.ndarray, start: Point | None, settings: Settings, log: Log) -> Attempt:
        self._q, self._b, self._settings, self._log = q, b, settings, log
        attempt = self._solve_with_far_bounds(start)
        if attempt.status in (Status.dual_infeasible, Status.numerical_error):
            attempt = self._diagnose(attempt)
        return attempt

    def _attempt(self, q: np.ndarray, b: np.ndarray, is_open: np.ndarray, start: Point | None) -> Attempt:
        # Held locally until it is known to be sound, so that an exception leaves no half-updated state.
        pipeline, self._pipeline = self._pipeline, None
        if pipeline is None or not pipeline.adopt(q, b, is_open):
            pipeline = Pipeline(self._statement, q, b, is_open, self._settings, self._meter)
        judge = self._statement.judge(q, b, is_open, pipeline.units)
        monitor = Monitor(pipeline.problem, judge, self._settings, self._meter, self._log, pipeline.lift)
        stated = judge.problem.origin() if start is None else judge.admissible(start)
        lowered = None if start is None else pipeline.lower(stated)
        status = run(pipeline.problem, pipeline.linear, monitor, self._settings.method, stated, lowered)
        self._pipeline = pipeline
        assert monitor.best is not None
        if status == Status.numerical_error and monitor.best.at_rounding:
            status = Status.inaccurate
        return Attempt(status, monitor.best, monitor.ray, judge)

    def _solve_with_far_bounds(self, start: Point | None) -> Attempt:
        """Solve without the bounds that are far beyond all other data, and bring them back only if they matter."""
        q, b, statement = self._q, self._b, self._statement
        is_open, relaxed = statement.open_rows(b, relax=False), statement.open_rows(b, relax=True)
        attempt = self._attempt(q, b, relaxed, start)
        far = np.flatnonzero(relaxed & ~is_open)
        if not len(far) or attempt.status == Status.primal_infeasible:
            return attempt
        x, y, s = attempt.best.point
        s = statement.backend.to_host(s).copy()
        s[far] = np.maximum(b[far] - statement.backend.to_host(statement.saddle.A.times(x))[far], 0.0)
        judge = statement.judge(q, b, is_open, attempt.judge.units)
        verdict = judge(Point(x, y, statement.backend.asarray(s)), self._settings.tol)
        if attempt.status in _LIMITS or (attempt.status == Status.optimal and verdict.optimal):
            return Attempt(attempt.status, verdict, None, judge)
        return self._attempt(q, b, is_open, None)

    def _diagnose(self, failed: Attempt) -> Attempt:
        """Test each side alone for feasibility, which is easier than both together.

        The primal goes first: a ray of descent means unbounded only if some point is feasible.
        """
        without_q, without_b = (0.0 * self._q, self._b), (self._q, np.where(np.isinf(self._b), self._b, 0.0))
        vectors = (without_b, without_q) if self._statement.transposed else (without_q, without_b)
        for verdict, (q, b) in zip(CERTIFIED, vectors, strict=True):
            if verdict == failed.status:
                break
            self._log.say(f"No solution was found; testing whether the problem is {verdict}.")
            attempt = self._attempt(q, b, self._statement.open_rows(b, relax=True), None)
            if attempt.status == verdict:
                return failed._replace(status=verdict, ray=attempt.ray)
            if attempt.status in _LIMITS:
                break
        return failed
