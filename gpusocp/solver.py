"""`solve` and `Solver`."""

from __future__ import annotations

import math
from os import PathLike
from typing import Any

import numpy as np

from .algorithm.log import IterationLog
from .algorithm.saddle import Point
from .backends import recover_from_full_device, to_host, to_host_or_device
from .linsys import SolveStats
from .presolve import OriginalProblem, check_convex
from .presolve.backend_choice import BackendChoice
from .problem import (
    Problem,
    StandardProblem,
    came_from_device,
    checked_rhs,
    objective_constant,
    report_objective_as,
    reported_objective,
    stored_matrix,
)
from .progress import progress_bar, with_progress_bar
from .restarts.driver import RestartDriver
from .restarts.outcome import INFEASIBLE_STATUSES, SolveOutcome
from .result import Result, Status
from .settings import Settings, make_settings
from .validation import as_vector

_PORTABLE = ("_problem", "_settings", "_is_standard", "_q", "_b", "_quadratic", "_last_outcome")


def _not_a_problem(given: Any) -> str:
    kind = type(given)
    if any(base.__module__.startswith("cvxpy.") for base in kind.__mro__):
        return 'to solve a CVXPY problem, import gpusocp.interfaces.cvxpy and call problem.solve(solver="GPUSOCP")'
    advice = "; gpusocp.read(path) reads one from a file" if isinstance(given, str | PathLike) else ""
    return f"problem must be a Problem or a StandardProblem, not a {kind.__name__}{advice}"


class Solver:
    """Solves one problem as its vectors change, keeping its set-up and starting from its last answer.

    It can be pickled and copied. The copy keeps the vectors, the settings and the last answer, and builds its scaling
    and its factors again when it next solves. One `Solver` must not be used by two threads at once.

    Args:
        problem: a `Problem` or a `StandardProblem`, which is never changed.
        **settings: see `Settings`.

    Raises:
        TypeError: for another kind of problem, or an unknown setting.
        ValueError: for a bad value of a setting, or a quadratic term that is not convex.
        BackendUnavailable: if a back end that was named cannot run.
    """

    @recover_from_full_device()
    def __init__(self, problem: Problem | StandardProblem, **settings: Any) -> None:
        if not isinstance(problem, Problem | StandardProblem):
            raise TypeError(_not_a_problem(problem))
        self._problem = problem
        self._settings = make_settings(settings)
        self._stats = SolveStats()
        self._last_outcome = "not solved yet"
        self._is_standard = isinstance(problem, StandardProblem)
        if isinstance(problem, StandardProblem):
            self._q, self._b, self._quadratic = -problem.b, problem.c, stored_matrix(problem, "H")
        else:
            self._q, self._b, self._quadratic = problem.q, problem.b, stored_matrix(problem, "P")
        check_convex(self._quadratic, "H" if self._is_standard else "P")
        self._last: Point | None = None
        self._backend: Any = None
        self._plan(self._settings)
        self._place(self._settings)
        self._setup_seconds = self._stats.seconds

    def __repr__(self) -> str:
        changed = [
            f"{name}={value!r}" for name, value in vars(self._settings).items() if value != getattr(Settings, name)
        ]
        return f"<Solver({', '.join([repr(self._problem), *changed])}): {self._last_outcome}>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out all that belongs to this process or its device."""
        state = {name: getattr(self, name) for name in _PORTABLE}
        return state | {"_last": self._last and Point(*map(to_host, self._last))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._stats, self._setup_seconds, self._backend = SolveStats(), 0.0, None
        self._plan(self._settings)

    def _plan(self, settings: Settings) -> None:
        problem, self._note = self._problem, ""
        linear_solver = settings.linear_solver if settings.backend == "auto" else None
        self._choice = BackendChoice(
            stored_matrix(problem, "A"), self._quadratic, problem.cones, self._is_standard, linear_solver, self._stats
        )

    def _place(self, settings: Settings) -> None:
        """Asked before each solve, since the GPU may have filled up or compiling may have come to pay."""
        if self._note:
            return  # the GPU has failed this solver once
        backend, self._note = self._choice.choose(settings.backend)
        if self._backend is None or backend.name != self._backend.name:
            self._restarts = RestartDriver(OriginalProblem(self._problem, backend), self._stats)
            self._backend, self._last = backend, self._last and Point(*map(backend.asarray, self._last))

    def update(self, q: Any = None, b: Any = None, *, c: Any = None) -> None:
        """Replace the linear cost (`q`, or `c` as a `StandardProblem` calls it), the right-hand side, or both.

        Raises:
            TypeError: if both `q` and `c` are given, or a vector does not hold real numbers.
            ValueError: for a wrong length, a NaN or a misplaced infinity. Nothing is changed then.
        """
        if q is not None and c is not None:
            raise TypeError("q and c both name the linear cost; give one")
        rows, columns = stored_matrix(self._problem, "A").shape
        cost = None if q is None and c is None else as_vector(q if c is None else c, "q" if c is None else "c", columns)
        if self._is_standard:
            new_q, new_b = None if b is None else -as_vector(b, "b", rows), cost
        else:
            new_q, new_b = cost, None if b is None else checked_rhs(b, self._problem.cones)
        self._q, self._b = self._q if new_q is None else new_q, self._b if new_b is None else new_b
        self._last_outcome = "updated, and not solved since"

    @recover_from_full_device()
    def solve(self, warm_start: Any = None, **settings: Any) -> Result:
        """Solve the problem with its present vectors.

        Args:
            warm_start: an earlier `Result` or a pair (x, y). By default the last answer, if that was optimal.
            **settings: see `Settings`. They stay for later solves.

        Returns:
            A `Result`. A problem that cannot be solved raises nothing: read its `status` and `message`.

        Raises:
            TypeError: for an unknown setting, or another kind of `warm_start`.
            ValueError: for a bad value of a setting, or a `warm_start` of the wrong size.
        """
        self._apply(make_settings(settings, self._settings))
        self._stats.restart(self._settings.time_limit, self._setup_seconds)
        self._setup_seconds = 0.0
        start = self._last if warm_start is None else self._read_start(warm_start)
        self._last = None
        log = _StatedLog(self._settings, self._stats, self._problem)
        log.write_line(f"gpusocp: {self._problem!r} on {self._backend.name}")
        with progress_bar(self._settings.progress, self._settings.verbose):
            attempt = self._restarts.solve(
                self._q, self._b, objective_constant(self._problem), start, self._settings, log
            )
            result = self._result(attempt, log)
        if attempt.status == Status.optimal:
            self._last = Point(*(part.copy() for part in attempt.best.point))
        self._last_outcome = f"{result.status} on {result.backend}, objective {result.objective:.10g}"
        return result

    def _apply(self, settings: Settings) -> None:
        old = self._settings
        if (settings.backend, settings.linear_solver) != (old.backend, old.linear_solver):
            self._plan(settings)
        self._place(settings)
        if (settings.method, settings.linear_solver) != (old.method, old.linear_solver):
            self._restarts.clear_setup()
        self._settings = settings

    def _read_start(self, given: Any) -> Point | None:
        if getattr(given, "status", None) in INFEASIBLE_STATUSES:
            return None  # a ray says nothing of where a solution lies
        if hasattr(given, "x") and hasattr(given, "y"):
            x, y, s = given.x, given.y, getattr(given, "s", None)
        elif isinstance(given, tuple) and len(given) == 2:
            (x, y), s = given, None
        else:
            raise TypeError(f"warm_start must be a Result or a pair (x, y), not a {type(given).__name__}")
        (rows, columns), backend = stored_matrix(self._problem, "A").shape, self._backend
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

    def _result(self, attempt: SolveOutcome, log: IterationLog) -> Result:
        problem, status = self._problem, attempt.status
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
            x=to_host_or_device(x, came_from_device(problem)),
            s=to_host_or_device(s, came_from_device(problem)),
            y=to_host_or_device(y, came_from_device(problem)),
            objective=reported_objective(problem, objective),
            residuals=attempt.best.residuals,
            iterations=len(log.history),
            products=self._stats.products,
            diagonals=self._stats.matvec_counter.diagonals,
            **log.finish_report(status, self._backend.name, self._note, attempt.reason),
        )


def set_objective_constant(solver: Solver, constant: float) -> None:
    """Replace the constant term of the objective, in a solver whose problem belongs to the caller of this function."""
    report_objective_as(solver._problem, 1.0, constant)


class _StatedLog(IterationLog):
    """Shows objectives in the sense, and with the constant, of the file that the problem came from."""

    def __init__(self, settings: Settings, stats: SolveStats, problem: Problem | StandardProblem) -> None:
        super().__init__(settings, stats)
        self._problem = problem

    def record(self, phase: str, objective: float, *rest: Any) -> bool:
        return super().record(phase, reported_objective(self._problem, objective), *rest)


@with_progress_bar
def solve(problem: Problem | StandardProblem, warm_start: Any = None, **settings: Any) -> Result:
    """Solve a cone program.

    Args:
        problem: a `Problem` or a `StandardProblem`.
        warm_start: an earlier `Result`, or a pair (x, y), to start from.
        **settings: see `Settings`.

    Returns:
        A `Result`. A problem that cannot be solved raises nothing: read its `status` and `message`.

    Raises:
        TypeError: for another kind of problem or `warm_start`, or an unknown setting.
        ValueError: for a bad value of a setting, a `warm_start` of the wrong size, or a problem that is not convex.
        BackendUnavailable: if a back end that was named cannot run.
    """
    return Solver(problem, **settings).solve(warm_start)
