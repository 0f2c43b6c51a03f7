"""What a solve returns."""

from __future__ import annotations

from dataclasses import dataclass
from enum import StrEnum
from html import escape
from typing import NamedTuple

from .backends import Array


class Status(StrEnum):
    """How a solve ended. Primal always means the problem as the caller wrote it."""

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
    """The four relative optimality residuals, on the caller's data."""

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
        raise NotImplementedError

    def __repr__(self) -> str:
        rows = self._summary()
        width = max(map(len, rows))
        return "\n".join([type(self).__name__, *(f"  {name:<{width}}  {value}" for name, value in rows.items())])

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
            for name, value in self._summary().items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"


@dataclass(frozen=True, repr=False, eq=False)
class Report(Summary):
    """The work that a solve took and how it ended, which every result has.

    A result lists this base before the one that holds its answer, so that the answer's fields come first.
    """

    newton_steps: int
    krylov_steps: int
    seconds: float
    backend: str
    history: tuple[Iteration, ...]
    message: str

    def _closing_rows(self, work: str) -> dict[str, str]:
        return {
            "work": f"{work}, {self.newton_steps} Newton steps, {self.krylov_steps} Krylov steps",
            "time": f"{self.seconds:.3g} s on {self.backend}",
            "message": self.message,
        }


@dataclass(frozen=True, repr=False, eq=False)
class _ResultFields:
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

    Attributes:
        status: how the solve ended. `message` says it in words, and after a failure names the test that failed.
        x, s, y: for a `Problem`, Px + q + A'y = 0 and Ax + s = b. For a `StandardProblem`, Hx + c − A'y = s. A
            certificate is in `y` (primal infeasible) or `x` (dual infeasible).
        objective: its value at x; +inf if the problem is infeasible and −inf if it is unbounded.
        residuals: the four relative residuals.
        iterations, newton_steps, krylov_steps: counts over all phases.
        products: the pairs of products with A and A', in all phases, with set-up and checks.
        diagonals: how often a sparse A was read for the preconditioner, each time at about the cost of one such pair.
        seconds, backend: the time taken, and the back end that ran.
        history: an `Iteration` for each iteration.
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
