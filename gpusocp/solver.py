"""`solve` and `Solver`, the public entry points of the conic solver.

This module checks the arguments, chooses a back end, and turns the outcome into a `Result`. `RestartDriver` does the
solving, on the saddle problem min over x, max over y in K*, of ½x'Px + q'x + y'(Ax − b) − ½y'Hy. A `Problem` has those
symbols. For a `StandardProblem` the saddle problem's (q, b) are the caller's (−b, c), and its x and y are the caller's
y and x. A *ray* is a certificate of infeasibility or unboundedness.

`recover_from_full_device` runs a call again on the CPU if a GPU that `auto` chose runs out of memory.

`stored_matrix` returns a problem's matrix without downloading it from a GPU, and `as_vector` returns a checked float64
copy on the host. The solver minimises without a constant term, and `reported_objective` restores the caller's sign and
constant.
"""

from __future__ import annotations

import math
from os import PathLike
from typing import Any

import numpy as np

from .algorithm.log import IterationLog
from .algorithm.saddle import Point
from .backends import Backend, recover_from_full_device, to_host, to_host_or_device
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
from .result import Residuals, Result, Status
from .settings import Settings, make_settings
from .validation import as_vector

# A pickled `Solver` holds these attributes and `_last`. Saved solvers depend on the names.
_PICKLED_ATTRIBUTES = ("_problem", "_settings", "_is_standard", "_q", "_b", "_quadratic", "_last_outcome")


def _wrong_problem_message(given: object) -> str:
    """Say what to do with something that is not a problem. CVXPY is recognised without importing it."""
    kind = type(given)
    if any(base.__module__.startswith("cvxpy.") for base in kind.__mro__):
        return 'to solve a CVXPY problem, import gpusocp.interfaces.cvxpy and call problem.solve(solver="GPUSOCP")'
    advice = "; gpusocp.read(path) reads one from a file" if isinstance(given, str | PathLike) else ""
    return f"problem must be a Problem or a StandardProblem, not a {kind.__name__}{advice}"


class Solver:
    """Solves one problem as its vectors change, keeping its set-up and starting from its last solution.

    Parameters
    ----------
    problem : Problem or StandardProblem
        The problem, which is never changed.
    **settings
        The fields of `Settings`.

    Raises
    ------
    TypeError
        For another kind of problem, or an unknown setting.
    ValueError
        For a bad value of a setting, or a quadratic term that is not convex.
    BackendUnavailable
        If a back end that was named cannot run.

    Notes
    -----
    A `Solver` can be pickled and copied. The copy keeps the vectors, the settings and the last solution, and builds its
    scaling and its factors again when it next solves. One `Solver` must not be used by two threads at once.

    Examples
    --------
    Minimise x₀ + 2x₁ subject to x ≥ (1, 1), and then subject to x ≥ (3, 1).

    >>> from gpusocp import Cones, Problem, Solver
    >>> solver = Solver(Problem([1, 2], [[-1, 0], [0, -1]], [-1, -1], Cones(nonneg=2)))
    >>> round(solver.solve().objective, 5)
    3.0
    >>> solver.update(b=[-3, -1])
    >>> round(solver.solve().objective, 5)
    5.0
    """

    # Set by `_estimate_work`.
    _backend_choice: BackendChoice
    _gpu_failure_note: str  # why `auto` passed over the GPU, or "" if it has not
    # Set by `_choose_backend`. It holds the problem on the back end, and the set-up of the last solve.
    _restarts: RestartDriver

    @recover_from_full_device()
    def __init__(self, problem: Problem | StandardProblem, **settings: Any) -> None:
        if not isinstance(problem, Problem | StandardProblem):
            raise TypeError(_wrong_problem_message(problem))
        self._problem = problem
        self._settings = make_settings(settings)
        self._stats = SolveStats()  # the clock and the counts of work
        self._last: Point | None = None  # the solution of the last solve, if that was optimal
        self._last_outcome = "not solved yet"  # for `repr`
        self._backend: Backend | None = None
        self._is_standard = isinstance(problem, StandardProblem)
        # `_q` and `_b` are the vectors of the saddle problem, on the host.
        if isinstance(problem, StandardProblem):
            self._q = -problem.b
            self._b = problem.c
            quadratic_name = "H"
        else:
            self._q = problem.q
            self._b = problem.b
            quadratic_name = "P"
        self._quadratic = stored_matrix(problem, quadratic_name)
        check_convex(self._quadratic, quadratic_name)
        self._estimate_work(self._settings)
        self._choose_backend(self._settings)
        self._setup_seconds = self._stats.seconds  # which count towards the first solve

    def __repr__(self) -> str:
        """Show the problem, the settings that differ from the defaults, and how the last solve ended."""
        arguments = [repr(self._problem)]
        for name, value in vars(self._settings).items():
            if value != getattr(Settings, name):
                arguments.append(f"{name}={value!r}")
        return f"<Solver({', '.join(arguments)}): {self._last_outcome}>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out all that belongs to this process or its device."""
        state = {name: getattr(self, name) for name in _PICKLED_ATTRIBUTES}
        state["_last"] = None if self._last is None else Point(*map(to_host, self._last))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a solver without a back end. The next solve chooses one, and moves the data there."""
        vars(self).update(state)
        self._stats = SolveStats()
        self._setup_seconds = 0.0
        self._backend = None
        self._estimate_work(self._settings)

    def _estimate_work(self, settings: Settings) -> None:
        """Make the estimate from which `_choose_backend` chooses, and forget any earlier failure of the GPU.

        It counts the entries of the matrices, and the flops of a factorisation if `linear_solver` allows one. In the
        standard form the Newton matrix is built from A' instead of A. `stats` keeps an estimate of the fill, so that
        the solve need not repeat it.
        """
        self._gpu_failure_note = ""
        self._backend_choice = BackendChoice(
            stored_matrix(self._problem, "A"),
            self._quadratic,
            self._problem.cones,
            is_standard_form=self._is_standard,
            # With a named back end there is nothing to choose, and None skips the estimate of a factorisation.
            linear_solver=settings.linear_solver if settings.backend == "auto" else None,
            stats=self._stats,
        )

    def _choose_backend(self, settings: Settings) -> Backend:
        """Return the back end for the next solve. If it is a new one, move the problem and the last solution to it.

        The choice is repeated before each solve, since the GPU may have filled up, or enough time may have been spent
        on NumPy that compiling the Numba kernels now pays. A GPU that has failed this solver is not tried again.
        """
        if self._backend is not None and self._gpu_failure_note:
            return self._backend
        backend, self._gpu_failure_note = self._backend_choice.choose(settings.backend)
        # `_backend` is None in a new solver, and in one that was unpickled or copied, which has `_last` on the host.
        if self._backend is None or backend.name != self._backend.name:
            self._restarts = RestartDriver(OriginalProblem(self._problem, backend), self._stats)
            if self._last is not None:
                self._last = Point(*map(backend.asarray, self._last))
            self._backend = backend
        return self._backend

    def update(self, q: Any = None, b: Any = None, *, c: Any = None) -> None:
        """Replace the linear cost, the right-hand side, or both, for the next solve.

        Parameters
        ----------
        q : array_like, optional
            The linear cost, with an entry for each variable.
        b : array_like, optional
            The right-hand side, with an entry for each row of A.
        c : array_like, optional
            Another name for `q`, as a `StandardProblem` calls it.

        Raises
        ------
        TypeError
            If both `q` and `c` are given, or a vector does not hold real numbers.
        ValueError
            For a wrong length, a NaN or a misplaced infinity. Nothing is changed then.
        """
        if q is not None and c is not None:
            raise TypeError("q and c both name the linear cost; give one")
        n_rows, n_variables = stored_matrix(self._problem, "A").shape
        cost = None
        if q is not None:
            cost = as_vector(q, "q", n_variables)
        elif c is not None:
            cost = as_vector(c, "c", n_variables)

        # Both vectors are checked before either is replaced.
        if self._is_standard:
            # The saddle problem's (q, b) are the caller's (−b, c).
            new_q = None if b is None else -as_vector(b, "b", n_rows)
            new_b = cost
        else:
            new_q = cost
            new_b = None if b is None else checked_rhs(b, self._problem.cones)
        if new_q is not None:
            self._q = new_q
        if new_b is not None:
            self._b = new_b
        self._last_outcome = "updated, and not solved since"

    @recover_from_full_device()
    def solve(self, warm_start: Any = None, **settings: Any) -> Result:
        """Solve the problem with its present vectors.

        Parameters
        ----------
        warm_start : Result or tuple (x, y), optional
            Where to start. The default is the last solution, if that solve was optimal.
        **settings
            The fields of `Settings`. They stay in force for later solves.

        Returns
        -------
        Result
            A problem that cannot be solved raises nothing: read the `status` and the `message`.

        Raises
        ------
        TypeError
            For an unknown setting, or another kind of `warm_start`.
        ValueError
            For a bad value of a setting, or a `warm_start` of the wrong size.
        """
        backend = self._adopt_settings(make_settings(settings, self._settings))
        # Reset the counts and the clock. Only the first solve is charged with the time of the set-up.
        self._stats.restart(self._settings.time_limit, self._setup_seconds)
        self._setup_seconds = 0.0
        start = self._last if warm_start is None else self._read_warm_start(warm_start, backend)
        self._last = None  # so that only an optimal solve leaves a start for the next

        log = _ReportedObjectiveLog(self._settings, self._stats, self._problem)
        log.write_line(f"gpusocp: {self._problem!r} on {backend.name}")
        with progress_bar(self._settings.progress, self._settings.verbose):
            # The driver needs the constant only to tell whether large terms that cancel have spoilt the objective.
            constant = objective_constant(self._problem)
            outcome = self._restarts.solve(self._q, self._b, constant, start, self._settings, log)
            result = self._make_result(outcome, log, backend)

        if outcome.status == Status.optimal:
            # The result may hold these very arrays, and the caller is free to change them.
            self._last = Point(*(part.copy() for part in outcome.best.point))
        self._last_outcome = f"{result.status} on {result.backend}, objective {result.objective:.10g}"
        return result

    def _adopt_settings(self, settings: Settings) -> Backend:
        """Switch to new settings, discard the estimate or the set-up if it depends on them, and return the back end."""
        old = self._settings
        if (settings.backend, settings.linear_solver) != (old.backend, old.linear_solver):
            self._estimate_work(settings)
        backend = self._choose_backend(settings)
        if (settings.method, settings.linear_solver) != (old.method, old.linear_solver):
            self._restarts.clear_setup()  # presolve and the Newton solver depend on both
        self._settings = settings
        return backend

    def _read_warm_start(self, given: Any, backend: Backend) -> Point | None:
        """Return `warm_start` as a point of the saddle problem, whose s may be None, or return None to ignore it."""
        if getattr(given, "status", None) in INFEASIBLE_STATUSES:
            return None  # a ray says nothing of where a solution lies
        s: Any = None
        if hasattr(given, "x") and hasattr(given, "y"):
            x = given.x
            y = given.y
            s = getattr(given, "s", None)
        elif isinstance(given, tuple) and len(given) == 2:
            x, y = given
        else:
            raise TypeError(f"warm_start must be a Result or a pair (x, y), not a {type(given).__name__}")

        n_rows, n_variables = stored_matrix(self._problem, "A").shape
        x = backend.asarray(as_vector(x, "warm_start.x", n_variables))
        y = backend.asarray(as_vector(y, "warm_start.y", n_rows))
        if self._is_standard:
            x, y = y, x  # the saddle problem's y is the caller's variable
        if s is not None:
            # A result has s = ∞ on the rows with b = ∞, which the solver drops.
            # In either form s is the slack that pairs with the saddle problem's y, so it needs no exchange.
            s = as_vector(s, "warm_start.s", len(y), allow_infinite=True)
            s = backend.asarray(np.where(np.isinf(s), 0.0, s))
        return Point(x, y, s)

    def _make_result(self, outcome: SolveOutcome, log: IterationLog, backend: Backend) -> Result:
        """Return the ray, or else the best point, in the caller's form. It is on a GPU if the caller's data was."""
        status = outcome.status
        if outcome.ray is None:
            x, y, s = outcome.best.point
            objective = outcome.best.objective
            if np.isinf(self._b).any():
                # These rows were dropped, and their true slack b − Ax is infinite.
                s = backend.xp.where(backend.asarray(np.isinf(self._b)), math.inf, s)
        else:
            # A ray is a direction, in which b has no part, so its s stays finite on the dropped rows.
            x, y, s = outcome.ray
            objective = math.inf if status == Status.primal_infeasible else -math.inf
        if self._is_standard:
            x, y = y, x
        to_device = came_from_device(self._problem)
        return Result(
            status,
            x=to_host_or_device(x, to_device),
            s=to_host_or_device(s, to_device),
            y=to_host_or_device(y, to_device),
            objective=reported_objective(self._problem, objective),
            residuals=outcome.best.residuals,
            iterations=len(log.history),
            products=self._stats.products,  # pairs of products with A and A'
            diagonals=self._stats.matvec_counter.diagonals,  # passes over a sparse A for the preconditioner
            # This ends the log, and gives the remaining fields: the steps, the time, the history and the message.
            **log.finish_report(status, backend.name, self._gpu_failure_note, outcome.reason),
        )


def set_objective_constant(solver: Solver, constant: float) -> None:
    """Replace the constant term of the objective. This changes the solver's problem, so the caller must own that."""
    # This also sets the sign of the reported objective to +1, so the problem must be one that minimises.
    report_objective_as(solver._problem, 1.0, constant)


class _ReportedObjectiveLog(IterationLog):
    """Records objectives as the caller states them: a file may maximise, and a problem may have a constant term."""

    def __init__(self, settings: Settings, stats: SolveStats, problem: Problem | StandardProblem) -> None:
        super().__init__(settings, stats)
        self._problem = problem

    def record(self, phase: str, objective: float, residuals: Residuals, sigma: float) -> bool:
        return super().record(phase, reported_objective(self._problem, objective), residuals, sigma)


@with_progress_bar
def solve(problem: Problem | StandardProblem, warm_start: Any = None, **settings: Any) -> Result:
    """Solve a cone program with a linear or convex quadratic objective.

    Parameters
    ----------
    problem : Problem or StandardProblem
        The problem, which is never changed.
    warm_start : Result or tuple (x, y), optional
        Where to start.
    **settings
        The fields of `Settings`.

    Returns
    -------
    Result
        A problem that cannot be solved raises nothing: read the `status` and the `message`.

    Raises
    ------
    TypeError
        For another kind of problem or `warm_start`, or an unknown setting.
    ValueError
        For a bad value of a setting, a `warm_start` of the wrong size, or a problem that is not convex.
    BackendUnavailable
        If a back end that was named cannot run.

    Examples
    --------
    Minimise 3x₀ + 4x₁ subject to ‖x‖ ≤ 1. The slack b − Ax = (1, x₀, x₁) lies in a second-order cone.

    >>> from gpusocp import Cones, Problem, solve
    >>> result = solve(Problem([3, 4], [[0, 0], [-1, 0], [0, -1]], [1, 0, 0], Cones(soc=[3])))
    >>> print(result.status, round(result.objective, 5), result.x.round(3))
    optimal -5.0 [-0.6 -0.8]
    """
    return Solver(problem, **settings).solve(warm_start)
