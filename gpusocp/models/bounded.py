"""What the results of the ball and the Lassos share: an answer with a proven lower bound."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..algorithm.log import Log
from ..algorithm.working_set import Bounds
from ..backends import Backend
from ..linsys import Meter
from ..result import MESSAGES, Iteration, Residuals, Status, Summary


@dataclass(frozen=True, repr=False, eq=False)
class ModelResult(Summary):
    """`lower_bound` is proved on all the data, and `gap` is the answer's distance from it, relative to the answer."""

    status: Status
    lower_bound: float
    gap: float
    residuals: Residuals
    iterations: int
    scans: int
    newton_steps: int
    krylov_steps: int
    seconds: float
    backend: str
    history: tuple[Iteration, ...]
    message: str

    def _with_common_rows(self, rows: dict[str, str]) -> dict[str, str]:
        return {
            "status": str(self.status),
            **rows,
            "gap": f"{self.gap:.1e}",
            "work": f"{self.scans} scans, {self.newton_steps} Newton steps, {self.krylov_steps} Krylov steps",
            "time": f"{self.seconds:.3g} s on {self.backend}",
            "message": self.message,
        }


def common_fields(
    status: Status, bounds: Bounds, scans: int, meter: Meter, log: Log, backend: Backend, note: str
) -> dict[str, Any]:
    """Return the fields of a `ModelResult`, and end the log."""
    message = f"{MESSAGES[status]} {note}".strip()
    log.say(f"{status}: {message}")
    return {
        "status": status,
        "lower_bound": min(bounds),
        "gap": bounds.gap,
        "residuals": bounds.residuals,
        "iterations": len(log.history),
        "scans": scans,
        "newton_steps": meter.newton_steps,
        "krylov_steps": meter.krylov_steps,
        "seconds": meter.seconds,
        "backend": backend.name,
        "history": tuple(log.history),
        "message": message,
    }
