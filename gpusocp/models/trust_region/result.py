"""What `trust_region` returns."""

from __future__ import annotations

from dataclasses import dataclass

from ...backends import Array
from ...result import Report, Residuals, Status


@dataclass(frozen=True, repr=False, eq=False)
class _TrustRegionFields:
    status: Status
    x: Array
    objective: float
    multiplier: float
    hard_case: bool
    residuals: Residuals
    products: int


@dataclass(frozen=True, repr=False, eq=False)
class TrustRegionResult(Report, _TrustRegionFields):
    """A point of the ball that is not uphill, whatever the status.

    At the optimum (H + multiplier·I)x = −g, with that matrix semidefinite.
    `hard_case` says that the matrix is singular as well, to the tolerance. `products` counts the products with H.
    """

    def _summary(self) -> dict[str, str]:
        return {
            "status": str(self.status),
            "objective": f"{self.objective:.10g}",
            "multiplier": f"{self.multiplier:.10g}{' (hard case)' if self.hard_case else ''}",
            **self._closing_rows(f"{self.products} products"),
        }
