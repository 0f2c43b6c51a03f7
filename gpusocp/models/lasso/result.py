"""What the Lassos and their paths return."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...backends import Array
from ...result import Summary
from ..bounded import ModelResult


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
