"""What the Lassos and their paths return."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...backends import Array, HostArray
from ...result import Summary
from ..bounded import ModelResult


@dataclass(frozen=True, repr=False, eq=False)
class LassoResult(ModelResult):
    """The result of `lasso` or `sqrt_lasso`. The objective and its bound are valid whatever the status.

    Attributes
    ----------
    coef : array of shape (n_features,)
        The coefficients w, with exact zeros. They are on a GPU if X was.
    intercept : float
        The intercept, which is 0 unless `fit_intercept`.
    objective : float
        The objective at `coef` and `intercept`.
    alpha : float
        The strength of the penalty.
    status : Status
        It is ``optimal`` only if `gap` is below `tol`.
    lower_bound : float
        The objective of a dual point that is feasible for all the features.
    gap : float
        (objective − lower_bound)/objective.
    iterations, scans : int
        The rounds of the working-set method, and the passes over the data.

    Examples
    --------
    >>> import gpusocp
    >>> result = gpusocp.lasso([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], alpha=1.0)
    >>> result.coef.round(6).tolist(), round(result.objective, 6), result.gap < 1e-8
    ([2.0, 0.0], 2.625, True)
    """

    coef: Array
    intercept: float
    objective: float
    alpha: float

    def _summary(self) -> dict[str, str]:
        nonzeros = f"{int((self.coef != 0).sum())} of {len(self.coef)} at alpha {self.alpha:.6g}"
        return self._with_common_rows({"objective": f"{self.objective:.10g}", "nonzeros": nonzeros})


@dataclass(frozen=True, repr=False, eq=False)
class LassoPath(Summary):
    """The result of `lasso_path` or `sqrt_lasso_path`: a sequence of `LassoResult`, one for each α.

    Attributes
    ----------
    alphas : ndarray of shape (n_alphas,)
        The values of α, in the order in which they were given.
    coefs : array of shape (n_alphas, n_features)
        The coefficients at each α. The `coef` of each result is a view of its row.
    results : tuple of LassoResult
        What indexing the path, or iterating over it, gives.

    Examples
    --------
    >>> import gpusocp
    >>> path = gpusocp.lasso_path([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5], alphas=[2.0, 1.0])
    >>> len(path), path[-1].alpha, path.coefs.shape
    (2, 1.0, (2, 2))
    """

    alphas: HostArray
    coefs: Array
    results: tuple[LassoResult, ...]

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[LassoResult]:
        return iter(self.results)

    def __getitem__(self, index: Any) -> Any:
        return self.results[index]

    def _summary(self) -> dict[str, str]:
        """Return the labelled rows that printing the path shows: a count of each status, and the total work."""
        statuses = [result.status for result in self]
        scans = sum(result.scans for result in self)
        newton_steps = sum(result.newton_steps for result in self)
        seconds = sum(result.seconds for result in self)
        return {
            "status": ", ".join(f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses)),
            "alphas": f"{len(self)} from {self.alphas[0]:.6g} to {self.alphas[-1]:.6g}",
            "work": f"{scans} scans, {newton_steps} Newton steps",
            "time": f"{seconds:.3g} s on {self[0].backend}",
        }
