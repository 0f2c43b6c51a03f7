"""The base class of the results of the enclosing ball and the Lassos: a feasible point with a proven lower bound.

These models solve on a working set and check the solution by scans. A scan is one pass over all the data. It gives an
upper bound on the optimum, which is the objective of a feasible point, and a lower bound, which is a dual objective.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..algorithm.log import IterationLog
from ..algorithm.working_set import ObjectiveBounds
from ..backends import Backend
from ..result import Report, Residuals, Status


@dataclass(frozen=True, repr=False, eq=False)
class _ModelResultFields:
    """The fields of `ModelResult`, in a class of their own so that they come before those of `Report`."""

    status: Status
    lower_bound: float
    gap: float
    residuals: Residuals
    iterations: int
    scans: int


@dataclass(frozen=True, repr=False, eq=False)
class ModelResult(Report, _ModelResultFields):
    """What the results of the enclosing ball and the Lassos share.

    Attributes
    ----------
    status : Status
        How the solve ended.
    lower_bound : float
        A lower bound on the optimum, proved on all the data.
    gap : float
        (objective − lower_bound) / objective.
    residuals : Residuals
        The primal and dual residuals are 0, because both points are feasible. The other two equal `gap`.
    iterations : int
        The number of rounds, each a solve on the working set followed by a scan.
    scans : int
        The number of passes over all the data.
    """

    def _with_common_rows(self, rows: dict[str, str]) -> dict[str, str]:
        """Return the printed summary as {label: text}: the status, a model's own `rows`, the gap and the work."""
        return {
            "status": str(self.status),
            **rows,
            "gap": f"{self.gap:.1e}",
            **self._closing_rows(f"{self.scans} scans"),
        }


def model_result_fields(
    status: Status,
    bounds: ObjectiveBounds,
    scans: int,
    log: IterationLog,
    backend: Backend,
    note: str,
    reason: str = "",
) -> dict[str, Any]:
    """Write the last line of `log`, and return the keyword arguments that every `ModelResult` takes.

    `bounds` holds the best upper and lower bounds on the optimum. The result's message is `reason`, or without one the
    usual message of the status. It is followed by `note`, a remark on the choice of back end that may be empty.
    `log` has one entry for each round, and `finish_report` adds the step counts, the time, the history and the message.
    """
    return {
        "status": status,
        # Rounding can put the lower bound slightly above the upper one.
        "lower_bound": min(bounds.upper, bounds.lower),
        "gap": bounds.gap,
        "residuals": bounds.residuals,
        "iterations": len(log.history),
        "scans": scans,
        **log.finish_report(status, backend.name, note, reason),
    }
