"""What a solve returns: its status, its messages, its history and its `Result`.

The results of the models share the bases `Summary` and `Report`. Pickles name these classes and their module.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from html import escape
from typing import NamedTuple

from .backends import Array


class Status(StrEnum):
    """How a solve ended. Primal always means the problem as the caller wrote it. Each member is also a string.

    Attributes
    ----------
    optimal
        The residuals are below `tol`, and the objective and each constraint are accurate relative to their own size.
    inaccurate
        Progress stopped near a solution with some test unmet, perhaps only because float64 is the limit.
    primal_infeasible
        No point satisfies the constraints, and `y` is a certificate.
    dual_infeasible
        The objective is unbounded, and `x` is a direction along which it falls.
    iteration_limit, time_limit
        `max_iter` or `time_limit` was reached. The result is the best point so far.
    interrupted
        The callback or Ctrl-C stopped the solve. The result is the best point so far.
    numerical_error
        Progress stopped far from a solution.

    Examples
    --------
    No x has both x ≤ 0 and x ≥ 1.

    >>> from gpusocp import Cones, Problem, Status, solve
    >>> status = solve(Problem([1], [[1], [-1]], [0, -1], Cones(nonneg=2))).status
    >>> status == Status.primal_infeasible == "primal_infeasible"
    True
    """

    optimal = "optimal"
    inaccurate = "inaccurate"
    primal_infeasible = "primal_infeasible"
    dual_infeasible = "dual_infeasible"
    iteration_limit = "iteration_limit"
    time_limit = "time_limit"
    interrupted = "interrupted"
    numerical_error = "numerical_error"


STATUS_MESSAGES = {
    Status.optimal: "Solved to the tolerance.",
    Status.inaccurate: "Progress stopped with small residuals, but the point could not be proved optimal.",
    Status.primal_infeasible: "No point satisfies the constraints; y is a certificate.",
    Status.dual_infeasible: "The objective is unbounded, or the dual infeasible; x is a certificate.",
    Status.iteration_limit: "Reached max_iter. This is the best point found; pass it as warm_start to go on.",
    Status.time_limit: "Reached time_limit. This is the best point found; pass it as warm_start to go on.",
    Status.interrupted: "Interrupted. This is the best point found; pass it as warm_start to go on.",
    Status.numerical_error: "Progress stopped far from a solution. The problem may be ill-posed or badly scaled.",
}
# These replace the message of the status where more is known about why a solve fell short.
ROUNDING_LIMIT_MESSAGE = (
    "The objective is accurate, but float64 is the limit: rounding alone keeps a residual above tol."
)
ROUNDING_LIMIT_UNPROVED_MESSAGE = (
    "The point is near a solution, but float64 is the limit: rounding keeps a residual above tol, and the accuracy of "
    "the objective and the constraints could not be proved."
)
UNRESOLVED_OBJECTIVE_MESSAGE = (
    "The point is near a solution, but float64 is the limit: large offsets cancel in the objective, so it is known "
    "only to about {resolution:.0e}. Centre the variables, so that the offsets are not in the data."
)
WITHIN_ROUNDING_OF_INFEASIBLE_MESSAGE = (
    "The constraints seem to clash, but by too little to prove beside their large offsets, so float64 is the limit: "
    "it is not known whether any point is feasible. Centre the variables."
)
UNSETTLED_ORIGIN_MESSAGE = "The answer changed each time that the origin was moved to it. The problem may be ill-posed."
UNCONFIRMED_RAY_MESSAGE = (
    "A sign of infeasibility or unboundedness did not hold up under rescaling, so it is not known whether there is no "
    "solution or a very large one."
)


class Residuals(NamedTuple):
    """The four relative optimality residuals, on the caller's data.

    Attributes
    ----------
    primal : float
        The relative norm of Ax + s − b, or of Ax − b for a `StandardProblem`.
    dual : float
        The relative norm of Px + q + A'y, or of Hx + c − A'y − s for a `StandardProblem`.
    complementarity : float
        ‖y − Π(y − s)‖ / (1 + ‖y‖ + ‖s‖), where Π projects onto the cone of y. A `StandardProblem` has x for y.
    gap : float
        |p − d| / (1 + |p| + |d|), for the primal and dual objectives p and d.
    """

    primal: float
    dual: float
    complementarity: float
    gap: float


class Iteration(NamedTuple):
    """One outer iteration. Step counts and seconds are totals since the solve began."""

    iteration: int
    phase: str  # "interior" or "alm"; "scan" for a working-set round; "lanczos" or "shift" in a trust region
    objective: float
    residuals: Residuals
    sigma: float  # the penalty; 1/μ in the interior phase
    newton_steps: int
    krylov_steps: int
    seconds: float


class Summary:
    """Short text and HTML forms for a result, from its `_summary` rows."""

    def _summary(self) -> dict[str, str]:
        """Return the rows to show, as a text for each label."""
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self._summary()
        width = max(map(len, rows))
        lines = [f"  {name:<{width}}  {value}" for name, value in rows.items()]
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        """Return the rows as a table, which a notebook shows."""
        cell = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
            for name, value in self._summary().items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"


@dataclass(frozen=True, repr=False, eq=False)
class Report(Summary):
    """The work that a solve took and how it ended, which every result has.

    A dataclass takes the fields of its last base first. So a result lists this base before the one that holds its
    solution, and the solution's fields come first. `Result` describes the fields.
    """

    newton_steps: int
    krylov_steps: int
    seconds: float
    backend: str
    history: tuple[Iteration, ...]
    message: str

    def _closing_rows(self, work: str) -> dict[str, str]:
        """Return the last rows of a summary. `work` is the result's own count, such as "12 iterations"."""
        return {
            "work": f"{work}, {self.newton_steps} Newton steps, {self.krylov_steps} Krylov steps",
            "time": f"{self.seconds:.3g} s on {self.backend}",
            "message": self.message,
        }


@dataclass(frozen=True, repr=False, eq=False)
class _ResultFields:
    """The leading fields of `Result`, which are in a base of their own so that they precede those of `Report`."""

    status: Status
    x: Array
    s: Array
    y: Array
    objective: float
    residuals: Residuals
    iterations: int


@dataclass(frozen=True, repr=False, eq=False)
class Result(Report, _ResultFields):
    """A solution, a certificate of infeasibility, or the best point found.

    Attributes
    ----------
    status : Status
        How the solve ended.
    x, s, y : ndarray
        The variables, the slack and the multipliers, on a GPU if the data was. At a solution of a `Problem`,
        Px + q + A'y = 0 and Ax + s = b. For a `StandardProblem`, Hx + c − A'y = s. A certificate is in `y` (primal
        infeasible) or in `x` (dual infeasible).
    objective : float
        Its value at x. When minimising, it is +inf if the problem is infeasible and −inf if it is unbounded.
    residuals : Residuals
        The relative residuals `primal`, `dual`, `complementarity` and `gap`.
    iterations, newton_steps, krylov_steps : int
        Counts over all phases.
    seconds : float
        The time taken.
    backend : str
        The back end that ran.
    history : tuple of Iteration
        An entry for each iteration.
    message : str
        The status in words. After a failure it names the test that failed.
    products : int
        The pairs of products with A and A', in all phases, with set-up and checks.
    diagonals : int
        How often a sparse A was read for the preconditioner, each time at about the cost of one such pair.

    Examples
    --------
    Minimise 3x subject to x ≥ 2. The multiplier of the bound is the cost.

    >>> from gpusocp import Cones, Problem, solve
    >>> result = solve(Problem([3], [[-1]], [-2], Cones(nonneg=1)))
    >>> print(result.status, result.x.round(4), result.y.round(4))
    optimal [2.] [3.]
    >>> print(max(result.residuals) <= 1e-8)
    True
    """

    products: int = 0
    diagonals: int = 0

    def _summary(self) -> dict[str, str]:
        return {
            "status": str(self.status),
            "objective": f"{self.objective:.10g}",
            "residuals": ", ".join(f"{name} {value:.1e}" for name, value in self.residuals._asdict().items()),
            **self._closing_rows(f"{self.iterations} iterations"),
        }


def is_solved_up_to_rounding(result: Result) -> bool:
    """Return whether a result is optimal, or fails only in a residual that float64 cannot bring below tol.

    The objective and each constraint are then as accurate as for `optimal`.
    """
    return result.status == Status.optimal or result.message.startswith(ROUNDING_LIMIT_MESSAGE)
