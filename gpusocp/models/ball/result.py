"""What `enclosing_ball` returns."""

from __future__ import annotations

from dataclasses import dataclass

from ...backends import Array
from ..bounded import ModelResult


@dataclass(frozen=True, repr=False, eq=False)
class BallResult(ModelResult):
    """A ball that holds every input, whatever the status, with a proven lower bound on the least radius.

    Attributes
    ----------
    center : array of shape (d,)
        The centre z. At the optimum it is the mean of the centres in `support`, weighted by `weights`.
    radius : float
        max(‖z − cᵢ‖ + rᵢ) over all the input balls, which have centres cᵢ and radii rᵢ.
    support : integer array of shape (k,)
        The indices, in increasing order, of the balls that prove `lower_bound`.
    weights : array of shape (k,)
        A positive weight for each of them. The weights sum to 1.
    lower_bound : float
        mean(r) + √(var(c) − var(r)), with weighted means and variances over `support`, and var(c) summed over the
        coordinates. No enclosing ball has a smaller radius.
    gap : float
        (radius − lower_bound) / radius.
    iterations, scans : int
        The number of rounds of the working-set method, and the number of passes over all the data.
    status, message, residuals, newton_steps, krylov_steps, seconds, backend, history
        How the solve ended and the work that it took, as in `Result`.
    """

    center: Array
    radius: float
    support: Array
    weights: Array

    def _summary(self) -> dict[str, str]:
        return self._with_common_rows({"radius": f"{self.radius:.10g}", "support": f"{len(self.support)} balls"})
