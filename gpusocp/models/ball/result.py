"""What `enclosing_ball` returns."""

from __future__ import annotations

from dataclasses import dataclass

from ...backends import Array
from ..bounded import ModelResult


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
