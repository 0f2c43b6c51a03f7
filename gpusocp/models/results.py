"""What the enclosing ball and the Lassos return."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..algorithm.log import Log
from ..algorithm.working_set import Bounds
from ..backends import Array, Backend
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


@dataclass(frozen=True, repr=False, eq=False)
class BallResult(ModelResult):
    """A ball that holds every input, whatever the status.

    `support` has the increasing indices of the balls that prove `lower_bound`, and `weights` a positive weight for
    each. They sum to 1, and at the optimum `center` is the weighted mean of those centres.
    """

    center: Array
    radius: float
    support: Array
    weights: Array

    def _summary(self) -> dict[str, str]:
        return self._with_common_rows({"radius": f"{self.radius:.10g}", "support": f"{len(self.support)} balls"})


@dataclass(frozen=True, repr=False, eq=False)
class LassoResult(ModelResult):
    """Coefficients with exact zeros, and their objective, whatever the status."""

    coef: Array
    intercept: float
    objective: float
    alpha: float

    def _summary(self) -> dict[str, str]:
        nonzeros = f"{int((self.coef != 0).sum())} of {len(self.coef)} at alpha {self.alpha:.6g}"
        return self._with_common_rows({"objective": f"{self.objective:.10g}", "nonzeros": nonzeros})


@dataclass(frozen=True, repr=False, eq=False)
class LassoPath(Summary):
    """A sequence of results, one for each of `alphas`. `coefs` has a row for each."""

    alphas: np.ndarray
    coefs: Array
    results: tuple[LassoResult, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[LassoResult]:
        return iter(self.results)

    def __getitem__(self, index: Any) -> Any:
        return self.results[index]

    def _summary(self) -> dict[str, str]:
        statuses = [result.status for result in self]
        return {
            "status": ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses)),
            "alphas": f"{len(self)} from {self.alphas[0]:.6g} to {self.alphas[-1]:.6g}",
            "work": f"{sum(r.scans for r in self)} scans, {sum(r.newton_steps for r in self)} Newton steps",
            "time": f"{sum(result.seconds for result in self):.3g} s on {self[0].backend}",
        }
