"""What `trust_region` returns."""

from __future__ import annotations

from dataclasses import dataclass

from ...backends import Array
from ...result import Iteration, Residuals, Status, Summary


@dataclass(frozen=True, repr=False, eq=False)
class TrustRegionResult(Summary):
    """A point of the ball, whatever the status. At the optimum (H + multiplier·I)x = −g, with that matrix semidefinite.

    `hard_case` says that the matrix is singular as well, to the tolerance. `products` counts the products with H.
    """

    status: Status
    x: Array
    objective: float
    multiplier: float
    hard_case: bool
    residuals: Residuals
    products: int
    newton_steps: int
    krylov_steps: int
    seconds: float
    backend: str
    history: tuple[Iteration, ...]
    message: str

    def _summary(self) -> dict[str, str]:
        return {
            "status": str(self.status),
            "objective": f"{self.objective:.10g}",
            "multiplier": f"{self.multiplier:.10g}{' (hard case)' if self.hard_case else ''}",
            "work": f"{self.products} products, {self.newton_steps} Newton steps",
            "time": f"{self.seconds:.3g} s on {self.backend}",
            "message": self.message,
        }
