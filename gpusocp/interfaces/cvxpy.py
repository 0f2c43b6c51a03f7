"""gpusocp as a CVXPY solver: `prob.solve(solver=GPUSOCP())`, or `solver="GPUSOCP"` once this is imported.

CVXPY calls three methods in turn. `apply` gives the data of min ½x'Px + c'x + offset subject to Ax + s = b with s in a
product of cones, which is the form of a `Problem`. `solve_via_data` solves that, and `invert` returns the `Result` in
CVXPY's terms. `keys` is CVXPY's module of dictionary keys and status names.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from ..cones import Cones
from ..extras import needs_extra
from ..problem import Problem, report_objective_as
from ..result import Result, Status, is_solved_up_to_rounding
from ..settings import make_settings
from ..solver import Solver, set_objective_constant
from .atom_domains import move_into_domains
from .callback import RecordingCallback

with needs_extra("cvxpy"):
    import cvxpy.settings as keys
    from cvxpy.constraints import SOC, ExpCone, PowCone3D
    from cvxpy.error import SolverError
    from cvxpy.reductions.solution import Solution, failure_solution
    from cvxpy.reductions.solvers import defines
    from cvxpy.reductions.solvers.conic_solvers.conic_solver import ConicSolver
    from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values

__all__ = ["GPUSOCP"]

_STATUSES = {
    Status.optimal: keys.OPTIMAL,
    Status.inaccurate: keys.OPTIMAL_INACCURATE,
    Status.primal_infeasible: keys.INFEASIBLE,
    Status.dual_infeasible: keys.UNBOUNDED,
    Status.iteration_limit: keys.USER_LIMIT,
    Status.time_limit: keys.USER_LIMIT,
    Status.interrupted: keys.USER_LIMIT,
    Status.numerical_error: keys.SOLVER_ERROR,
}
# The key under which `apply` leaves A and b for `invert`.
_CONSTRAINTS = "gpusocp_constraints"
_CITATION = """@article{liang2021inexact,
  author = {Liang, Ling and Sun, Defeng and Toh, Kim-Chuan},
  title = {An Inexact Augmented {L}agrangian Method for Second-order Cone Programming with Applications},
  year = {2021}
}"""


class _InvalidDataError(SolverError, ValueError):
    """Data that the solver refuses. CVXPY goes on to the next of a `solver_path` only after a `SolverError`."""


class _PreviousSolve(NamedTuple):
    """What is kept in the `solver_cache` of a CVXPY problem, for a warm start."""

    problem: Problem
    solver: Solver
    result: Result


class GPUSOCP(ConicSolver):
    """A CVXPY solver for quadratic programs over linear, second-order, exponential and power cones.

    Parameters
    ----------
    **settings
        The fields of `gpusocp.Settings`. They may also be given to `prob.solve`, which takes precedence. `method` can
        only be given here, because CVXPY keeps that keyword for itself.

    Notes
    -----
    `prob.solver_stats.extra_stats` is the `Result`. Ctrl-C raises `KeyboardInterrupt`, and the next solve goes on from
    the best point found.

    Examples
    --------
    >>> import cvxpy as cp
    >>> from gpusocp.interfaces.cvxpy import GPUSOCP
    >>> x = cp.Variable(2)
    >>> prob = cp.Problem(cp.Minimize(3 * x[0] + 4 * x[1]), [cp.norm(x) <= 1])
    >>> print(round(prob.solve(solver=GPUSOCP(tol=1e-9)), 5), x.value.round(3))
    -5.0 [-0.6 -0.8]
    """

    SUPPORTED_CONSTRAINTS: list[Any] = [*ConicSolver.SUPPORTED_CONSTRAINTS, SOC, ExpCone, PowCone3D]  # noqa: RUF012
    # The entries of an exponential cone are in the same order as CVXPY's.
    EXP_CONE_ORDER: Any = [0, 1, 2]  # noqa: RUF012

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self._settings = make_settings(settings)

    # CVXPY recompiles a problem, and forgets its warm start, whenever the solver differs from the last one.
    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._settings == other._settings

    def __hash__(self) -> int:
        return hash(self.name())

    def name(self) -> str:
        return "GPUSOCP"

    def import_solver(self) -> None:
        """There is nothing left to import."""

    def supports_quad_obj(self) -> bool:
        return True

    def can_solve(self, problem_form: Any) -> bool:
        """Return whether the problem's cones and variables are supported, or raise `SolverError` with the reason.

        CVXPY asks this from version 1.9, and would report False without any reason. But an error would also end its
        search through the installed solvers, so it is raised only if this solver is the last of them.
        """
        if super().can_solve(problem_form):
            return True
        # `_register` puts this solver last, so only one that was registered later can follow it.
        if defines.INSTALLED_SOLVERS[-1] != self.name():
            return False
        if problem_form.is_mixed_integer():
            raise SolverError(
                "GPUSOCP has no integer variables. You need a mixed-integer solver, such as SCIP or HiGHS."
            )
        names = sorted(cone.__name__ for cone in problem_form.cones() - set(self.SUPPORTED_CONSTRAINTS))
        lacking = "semidefinite cones (PSD)" if "PSD" in names else " or ".join(names)
        raise SolverError(f"GPUSOCP has no {lacking}. Choose a solver that has them, such as CLARABEL or SCS.")

    def cite(self, data: Any) -> str:
        return _CITATION

    def apply(self, problem: Any) -> Any:
        """Return CVXPY's `data` and `inverse_data`, with the objective's constant in one and A and b in the other.

        `solve_via_data` receives only the first, and reports the objective with its constant. `invert` receives only
        the second, and needs A and b to move x into the domains of the atoms.
        """
        # CVXPY 1.7 and 1.8 register any instance under its name, so that its settings would reach a later
        # solver="GPUSOCP". This puts an instance with the defaults back.
        _register()
        data, inverse_data = super().apply(problem)
        data[keys.OFFSET] = float(inverse_data[keys.OFFSET])
        inverse_data[_CONSTRAINTS] = data[keys.A], data[keys.B]
        return data, inverse_data

    def solve_via_data(
        self, data: Any, warm_start: bool, verbose: bool, solver_opts: Any, solver_cache: Any = None
    ) -> Result:
        """Solve the problem from `apply`. With `warm_start`, reuse what the last solve left in `solver_cache`.

        Its set-up is reused if only the vectors have changed, and its point if A has the same shape. The settings in
        `solver_opts`, from `prob.solve`, override those of this instance.
        """
        # `use_quad_obj` is an option for CVXPY's own reformulation, which it passes on with the rest.
        options = {name: value for name, value in solver_opts.items() if name != "use_quad_obj"}
        chosen = make_settings({"verbose": verbose or self._settings.verbose} | options, self._settings)
        callback = RecordingCallback(chosen.callback)  # it notes whether the user's callback asked to stop
        # All the settings are passed each time, so that the options of one call do not outlive it in a reused solver.
        settings = vars(chosen) | {"callback": callback}

        cache = {} if solver_cache is None else solver_cache
        # The entry is taken out, so that an exception below cannot leave a solver cached with the wrong vectors.
        previous: _PreviousSolve | None = cache.pop(self.name(), None)
        try:
            problem = _read_problem(data)
            if not warm_start or (previous is not None and previous.problem.A.shape != problem.A.shape):
                previous = None
            if previous is not None and _same_matrices(previous.problem, problem):
                solver = previous.solver
                solver.update(q=problem.q, b=problem.b)
                set_objective_constant(solver, data[keys.OFFSET])
            else:
                solver = Solver(problem, **settings)
        except ValueError as error:
            raise _InvalidDataError(str(error)) from None

        # A certificate of infeasibility, or what a failed solve left, is no point to start from.
        start = None
        if previous is not None and _STATUSES[previous.result.status] in keys.SOLUTION_PRESENT:
            start = previous.result
        result = solver.solve(start, **settings)
        cache[self.name()] = _PreviousSolve(problem, solver, result)
        if result.status == Status.interrupted and not callback.has_stopped:
            # The solver caught Ctrl-C, and the user's loop of solves would otherwise carry on.
            raise KeyboardInterrupt
        return result

    def invert(self, solution: Result, inverse_data: Any) -> Solution:
        """Return a `Result` as CVXPY's `Solution`: the status, the objective, x, and each constraint's part of y."""
        # A result that fails only in a residual that float64 cannot bring below tol counts as optimal. The residuals
        # belong to CVXPY's reformulation, so rounding in them says nothing about the user's model.
        status = keys.OPTIMAL if is_solved_up_to_rounding(solution) else _STATUSES[solution.status]
        statistics = {
            keys.SOLVE_TIME: solution.seconds,
            keys.NUM_ITERS: solution.iterations,
            keys.EXTRA_STATS: solution,
        }
        # An unbounded result's certificate is a direction x, for which CVXPY's failed solutions have no place.
        if status in (keys.UNBOUNDED, keys.SOLVER_ERROR):
            return failure_solution(status, statistics)
        # CVXPY hands out views of these as values, and a change to one must not reach the next warm start.
        x = solution.x.copy()
        y = solution.y.copy()
        # y has a multiplier for each row of A, with the equalities first. CVXPY splits each part among its constraints.
        n_equalities = inverse_data[self.DIMS].zero
        duals = get_dual_values(y[:n_equalities], extract_dual_value, inverse_data[self.EQ_CONSTR])
        duals |= get_dual_values(y[n_equalities:], extract_dual_value, inverse_data[self.NEQ_CONSTR])
        if status == keys.INFEASIBLE:
            failure = failure_solution(status, statistics)
            failure.dual_vars = duals  # the certificate, which CVXPY hands on from version 1.9
            return failure
        if status != keys.USER_LIMIT:
            # CVXPY evaluates the user's atoms at x, where an argument of −1e-13 in place of 0 would give NaN. So x is
            # moved by about its own error. The point of a stopped solve is too inaccurate for that.
            A, b = inverse_data[_CONSTRAINTS]
            x = move_into_domains(A, b, cones_of(inverse_data[self.DIMS]), x, solution.s)
        return Solution(status, solution.objective, {inverse_data[self.VAR_ID]: x}, duals, statistics)


def cones_of(dims: Any) -> Cones:
    """Return the `Cones` for CVXPY's `ConeDims`, which lists them in the same order."""
    return Cones(zero=dims.zero, nonneg=dims.nonneg, soc=dims.soc, exp=dims.exp, power=dims.p3d)


def _read_problem(data: Any) -> Problem:
    """Return the `Problem` for the `data` of `GPUSOCP.apply`."""
    P = data.get(keys.P)
    if P is not None:
        # CVXPY has its own tolerance for symmetry, and x'Px depends only on the symmetric part.
        P = 0.5 * (P + P.T)
    problem = Problem(data[keys.C], data[keys.A], data[keys.B], cones_of(data[ConicSolver.DIMS]), P)
    # Results then include the constant. CVXPY itself restores the sign of a maximisation.
    report_objective_as(problem, sign=1.0, offset=data[keys.OFFSET])
    return problem


def _same_matrices(old: Problem, new: Problem) -> bool:
    """Return whether two problems, whose sparse A have the same shape, differ at most in their vectors."""
    if old.cones != new.cones or (old.P is None) != (new.P is None):
        return False
    return not (old.A != new.A).nnz and (old.P is None or not (old.P != new.P).nnz)


def _register() -> None:
    """Let CVXPY find the solver by name. It goes last in each list, so that no default changes."""
    solver = GPUSOCP()
    defines.SOLVER_MAP_CONIC[solver.name()] = solver
    for title in ("CONIC_SOLVERS", "INSTALLED_SOLVERS", "INSTALLED_CONIC_SOLVERS"):
        # CVXPY 1.7 to 1.9 have all three lists. They are its internals, so the default lets this module be imported
        # even if one goes: the name is then added to a list that nobody reads.
        names = getattr(defines, title, [])
        if solver.name() not in names:
            names.append(solver.name())


_register()
