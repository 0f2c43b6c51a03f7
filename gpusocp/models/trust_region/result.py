"""What `trust_region` returns."""

from __future__ import annotations

from dataclasses import dataclass

from ...backends import Array
from ...result import Report, Residuals, Status


@dataclass(frozen=True, repr=False, eq=False)
class _TrustRegionFields:
    """The fields of `TrustRegionResult`, in a class of their own so that they come before those of `Report`."""

    status: Status
    x: Array
    objective: float
    multiplier: float
    hard_case: bool
    residuals: Residuals
    products: int


@dataclass(frozen=True, repr=False, eq=False)
class TrustRegionResult(Report, _TrustRegionFields):
    """The minimiser of ½x'Hx + g'x over ‖x‖ ≤ radius, or the best point found.

    Attributes
    ----------
    x : array of shape (n,)
        A point of the ball, whatever the status.
    objective : float
        ½x'Hx + g'x, which is never above 0.
    multiplier : float
        λ ≥ 0. At the optimum (H + λI)x = −g, and H + λI is positive semidefinite.
    hard_case : bool
        Whether H + λI is also singular, to the tolerance. The minimiser may then not be unique.
    residuals : Residuals
        The residuals of the optimality conditions. They are relative to the size of the problem's own terms, with no
        "1 +" in the denominators.
    products : int
        The number of products with H.
    status, message, newton_steps, krylov_steps, seconds, backend, history
        How the solve ended and the work that it took, as in `Result`.
    """

    def _summary(self) -> dict[str, str]:
        """Return the lines of the printed summary, as {label: text}."""
        remark = " (hard case)" if self.hard_case else ""
        return {
            "status": str(self.status),
            "objective": f"{self.objective:.10g}",
            "multiplier": f"{self.multiplier:.10g}{remark}",
            **self._closing_rows(f"{self.products} products"),
        }
