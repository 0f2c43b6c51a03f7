"""`solve` and `Solver`."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .algorithm.driver import run
from .algorithm.log import Log
from .algorithm.monitor import Monitor
from .algorithm.saddle import Point
from .algorithm.termination import Verdict
from .backends import explain_device_memory, place, select_backend
from .linsys import Meter
from .presolve import Pipeline, Statement, check_convex
from .problem import Problem, StandardProblem, as_bounds
from .result import MESSAGES, Result, Status
from .settings import Settings, make_settings
from .validation import as_vector, is_operator

_CERTIFIED = (Status.primal_infeasible, Status.dual_infeasible)
_LIMITS = (Status.iteration_limit, Status.time_limit, Status.interrupted)


class _Attempt(NamedTuple):
    status: Status
    best: Verdict
    ray: Point | None


def _entries(matrix: Any) -> int:
    if matrix is None:
        return 0
    if is_operator(matrix):
        return sum(matrix.shape)
    return matrix.nnz if sp.issparse(matrix) else matrix.size


class Solver:
    """Solves one problem as its vectors change, keeping its set-up and starting from its last answer."""

    @explain_device_memory()
    def __init__(self, problem: Problem | StandardProblem, **settings: Any) -> None:
        if not isinstance(problem, Problem | StandardProblem):
            raise TypeError(f"problem must be a Problem or a StandardProblem, not a {type(problem).__name__}")
        self._problem = problem
        self._settings = make_settings(settings)
        self._meter = Meter()
        self._is_standard = isinstance(problem, StandardProblem)
        if isinstance(problem, StandardProblem):
            self._q, self._b, self._quadratic = -problem.b, problem.c, problem.H
        else:
            self._q, self._b, self._quadratic = problem.q, problem.b, problem.P
        check_convex(self._quadratic, "H" if self._is_standard else "P")
        self._last: Point | None = None
        self._select_backend(self._settings)
        self._setup_seconds = self._meter.seconds

    def _select_backend(self, settings: Settings) -> None:
        problem = self._problem
        entries = _entries(problem.A) + _entries(self._quadratic)
        self._backend, self._note = select_backend(settings.backend, entries, problem._on_device)
        self._statement = Statement(problem, self._backend)
        self._pipeline: Pipeline | None = None

    def update(self, q: Any = None, b: Any = None, *, c: Any = None) -> None:
        """Replace the linear cost (`q`, or `c` as a `StandardProblem` calls it), the right-hand side, or both."""
        if q is not None and c is not None:
            raise TypeError("q and c both name the linear cost; give one")
        rows, columns = self._problem.A.shape
        cost = None if q is None and c is None else as_vector(q if c is None else c, "q" if c is None else "c", columns)
        if self._is_standard:
            new_q, new_b = None if b is None else -as_vector(b, "b", rows), cost
        else:
            new_q, new_b = cost, None if b is None else as_bounds(b, self._problem.cones)
        self._q, self._b = self._q if new_q is None else new_q, self._b if new_b is None else new_b

    @explain_device_memory()
    def solve(self, warm_start: Any = None, **settings: Any) -> Result:
        """Solve from `warm_start`, or else from the last optimal answer. Settings given here stay for later solves."""
        self._apply(make_settings(settings, self._settings))
        self._meter.restart(self._settings.time_limit, self._setup_seconds)
        self._setup_seconds = 0.0
        start = self._last if warm_start is None else self._read_start(warm_start)
        self._last = None
        log = _StatedLog(self._settings, self._meter, self._problem)
        log.say(f"gpusocp: {self._problem!r} on {self._backend.name}")
        attempt = self._solve_with_far_bounds(start, log)
        if attempt.status in (Status.dual_infeasible, Status.numerical_error):
            attempt = self._diagnose(attempt, log)
        if attempt.status == Status.optimal:
            self._last = Point(*(part.copy() for part in attempt.best.point))
        result = self._result(attempt, log)
        log.say(f"{result.status}: {result.message}")
        return result

    def _apply(self, settings: Settings) -> None:
        old = self._settings
        if settings.backend != old.backend:
            self._select_backend(settings)
            self._last = self._last and Point(*map(self._backend.asarray, self._last))
        if (settings.method, settings.linear_solver) != (old.method, old.linear_solver):
            self._pipeline = None
        self._settings = settings

    def _read_start(self, given: Any) -> Point | None:
        if getattr(given, "status", None) in _CERTIFIED:
            return None  # a ray says nothing of where a solution lies
        if hasattr(given, "x") and hasattr(given, "y"):
            x, y, s = given.x, given.y, getattr(given, "s", None)
        elif isinstance(given, tuple) and len(given) == 2:
            (x, y), s = given, None
        else:
            raise TypeError(f"warm_start must be a Result or a pair (x, y), not a {type(given).__name__}")
        (rows, columns), backend = self._problem.A.shape, self._backend
        x, y = (
            backend.asarray(as_vector(x, "warm_start.x", columns)),
            backend.asarray(as_vector(y, "warm_start.y", rows)),
        )
        if self._is_standard:
            x, y = y, x
        if s is not None:
            s = as_vector(s, "warm_start.s", len(y), allow_infinite=True)
            s = backend.asarray(np.where(np.isinf(s), 0.0, s))
        return Point(x, y, s)

    def _attempt(self, q: np.ndarray, b: np.ndarray, is_open: np.ndarray, start: Point | None, log: Log) -> _Attempt:
        # Held locally until it is known to be sound, so that an exception leaves no half-updated state.
        pipeline, self._pipeline = self._pipeline, None
        if pipeline is None or not pipeline.adopt(q, b, is_open):
            pipeline = Pipeline(self._statement, q, b, is_open, self._settings, self._meter)
        judge = self._statement.judge(q, b, is_open)
        monitor = Monitor(pipeline.problem, judge, self._settings, self._meter, log, pipeline.lift)
        stated = judge.problem.origin() if start is None else judge.admissible(start)
        lowered = None if start is None else pipeline.lower(stated)
        status = run(pipeline.problem, pipeline.linear, monitor, self._settings.method, stated, lowered)
        self._pipeline = pipeline
        assert monitor.best is not None
        return _Attempt(status, monitor.best, monitor.ray)

    def _solve_with_far_bounds(self, start: Point | None, log: Log) -> _Attempt:
        """Solve without the bounds that are far beyond all other data, and bring them back only if they matter."""
        q, b, statement = self._q, self._b, self._statement
        is_open, relaxed = statement.open_rows(b, relax=False), statement.open_rows(b, relax=True)
        attempt = self._attempt(q, b, relaxed, start, log)
        far = np.flatnonzero(relaxed & ~is_open)
        if not len(far) or attempt.status == Status.primal_infeasible:
            return attempt
        x, y, s = attempt.best.point
        s = self._backend.to_host(s).copy()
        s[far] = np.maximum(b[far] - self._backend.to_host(statement.saddle.A.times(x))[far], 0.0)
        verdict = statement.judge(q, b, is_open)(Point(x, y, self._backend.asarray(s)), self._settings.tol)
        if attempt.status in _LIMITS or (attempt.status == Status.optimal and verdict.optimal):
            return _Attempt(attempt.status, verdict, None)
        return self._attempt(q, b, is_open, None, log)

    def _diagnose(self, failed: _Attempt, log: Log) -> _Attempt:
        """Test each side alone for feasibility, which is easier than both together.

        The primal goes first: a ray of descent means unbounded only if some point is feasible.
        """
        without_q, without_b = (0.0 * self._q, self._b), (self._q, np.where(np.isinf(self._b), self._b, 0.0))
        vectors = (without_b, without_q) if self._is_standard else (without_q, without_b)
        for verdict, (q, b) in zip(_CERTIFIED, vectors, strict=True):
            if verdict == failed.status:
                break
            log.say(f"No solution was found; testing whether the problem is {verdict}.")
            attempt = self._attempt(q, b, self._statement.open_rows(b, relax=True), None, log)
            if attempt.status == verdict:
                return failed._replace(status=verdict, ray=attempt.ray)
            if attempt.status in _LIMITS:
                break
        return failed

    def _result(self, attempt: _Attempt, log: Log) -> Result:
        problem, status, meter = self._problem, attempt.status, self._meter
        if attempt.ray is None:
            (x, y, s), objective = attempt.best.point, attempt.best.objective
            if np.isinf(self._b).any():
                s = self._backend.xp.where(self._backend.asarray(np.isinf(self._b)), math.inf, s)
        else:
            x, y, s = attempt.ray
            objective = math.inf if status == Status.primal_infeasible else -math.inf
        x, y = (y, x) if self._is_standard else (x, y)
        return Result(
            status,
            x=place(x, problem._on_device),
            s=place(s, problem._on_device),
            y=place(y, problem._on_device),
            objective=problem._sign * objective + problem._offset,
            residuals=attempt.best.residuals,
            iterations=len(log.history),
            newton_steps=meter.newton_steps,
            krylov_steps=meter.krylov_steps,
            seconds=meter.seconds,
            backend=self._backend.name,
            history=tuple(log.history),
            message=f"{MESSAGES[status]} {self._note}".strip(),
        )


class _StatedLog(Log):
    """Shows objectives in the sense, and with the constant, of the file that the problem came from."""

    def __init__(self, settings: Settings, meter: Meter, problem: Problem | StandardProblem) -> None:
        super().__init__(settings, meter)
        self._problem = problem

    def record(self, phase: str, objective: float, *rest: Any) -> bool:
        return super().record(phase, self._problem._sign * objective + self._problem._offset, *rest)


def solve(problem: Problem | StandardProblem, warm_start: Any = None, **settings: Any) -> Result:
    """Solve a cone program. `warm_start` is an earlier `Result` or a pair (x, y); see `Settings` for the rest."""
    return Solver(problem, **settings).solve(warm_start)
