"""What the results of the ball and the Lassos share: an answer with a proven lower bound."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..algorithm.log import IterationLog
from ..algorithm.working_set import ObjectiveBounds
from ..backends import Backend
from ..result import Report, Residuals, Status


@dataclass(frozen=True, repr=False, eq=False)
class _ModelResultFields:
    status: Status
    lower_bound: float
    gap: float
    residuals: Residuals
    iterations: int
    scans: int


@dataclass(frozen=True, repr=False, eq=False)
class ModelResult(Report, _ModelResultFields):
    """`lower_bound` is proved on all the data, and `gap` is the answer's distance from it, relative to the answer."""

    def _with_common_rows(self, rows: dict[str, str]) -> dict[str, str]:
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
    """Return the fields of a `ModelResult`, and end the log. A `reason` replaces the status's usual message."""
    return {
        "status": status,
        "lower_bound": min(bounds),
        "gap": bounds.gap,
        "residuals": bounds.residuals,
        "iterations": len(log.history),
        "scans": scans,
        **log.finish_report(status, backend.name, note, reason),
    }
