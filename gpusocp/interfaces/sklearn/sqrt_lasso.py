"""The square-root Lasso as a scikit-learn regressor."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtri

from ...backends import Array, is_sparse
from ...backends.compressed import make_csr
from ...models.lasso import sqrt_lasso
from ...settings import Settings
from .base import LinearRegressor, warn_unless_optimal

# The pivotal α exceeds, by this margin, what Gaussian noise alone reaches with this probability.
PIVOTAL_MARGIN = 1.1
PIVOTAL_RISK = 0.05
# A dense X is centred this many entries at a time, so that it is not copied whole.
ROW_BLOCK_ENTRIES = 1 << 24


class SqrtLasso(LinearRegressor):
    """Minimise ‖y − Xw − b‖₂ + α‖w‖₁, with no penalty on the intercept b.

    The loss is not divided by the number of samples n: a penalty λ on ‖y − Xw‖₂/√n is α = λ√n here.

    Args:
        alpha: a positive number, or "pivotal" for 1.1·Φ⁻¹(1 − 0.025/p)·s, which needs no estimate of the noise. There
            are p features, and s is the largest root mean square of a column, centred if there is an intercept.
        fit_intercept: whether to fit b. A sparse X stays sparse.
        warm_start: start from the coefficients of the last fit.
        tol, max_iter, time_limit, backend, verbose, progress: as in `gpusocp.Settings`.

    Attributes:
        coef_, intercept_: w and b.
        alpha_: the α that was used.
        dual_gap_: the duality gap that `sqrt_lasso` reports.
        n_iter_: the number of passes over X.
    """

    def __init__(
        self,
        alpha: float | str = "pivotal",
        *,
        fit_intercept: bool = True,
        warm_start: bool = False,
        tol: float = Settings.tol,
        max_iter: int = Settings.max_iter,
        time_limit: float | None = None,
        backend: str = "auto",
        verbose: bool = False,
        progress: bool | None = None,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit
        self.backend = backend
        self.verbose = verbose
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> SqrtLasso:
        """Fit the model, and return it.

        Args:
            X: samples by features, dense or sparse, on the host or a GPU.
            y: a value for each sample.
            sample_weight: a weight for each squared residual. A weight of 2 is a repeated row, for the pivotal α too.

        A bad parameter or input raises `ValueError`. A `ConvergenceWarning` says why an answer is not proved optimal.
        """
        if self.alpha != "pivotal" and not (isinstance(self.alpha, Real) and 0 < self.alpha < np.inf):
            raise ValueError(f"alpha must be a positive number or 'pivotal', not {self.alpha!r}")
        X, y, weights = self._checked_data(X, y, sample_weight)
        alpha = (
            _pivotal_alpha(X, np.ones_like(y, dtype=np.float64) if weights is None else weights, self.fit_intercept)
            if self.alpha == "pivotal"
            else float(self.alpha)
        )
        (start,) = self._starts(1, X.shape[1])
        result = sqrt_lasso(X, y, alpha, self.fit_intercept, start, sample_weight=weights, **self._settings())
        warn_unless_optimal([result])
        self.coef_, self.intercept_, self.alpha_ = result.coef, result.intercept, alpha
        self.dual_gap_, self.n_iter_ = result.gap, result.scans
        return self


def _moments(X: Any, shares: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of each column."""
    if not is_sparse(X):
        height = max(ROW_BLOCK_ENTRIES // X.shape[1], 1)
        strips = [slice(first, first + height) for first in range(0, len(X), height)]
        first = X[0].astype(np.float64)
        mean = first + sum(shares[rows] @ (X[rows] - first) for rows in strips)  # exact for a constant column
        return mean, sum(shares[rows] @ (X[rows] - mean) ** 2 for rows in strips)
    X = X.astype(np.float64).tocsr()
    X.sum_duplicates()  # otherwise each part of an entry would be squared by itself

    def average(values: Array) -> Array:
        return make_csr(values, X.indices, X.indptr, X.shape[1]).T @ shares

    mean = average(X.data)
    share_of_zeros = np.maximum(1.0 - average(np.ones_like(X.data)), 0.0)
    return mean, average((X.data - mean[X.indices]) ** 2) + share_of_zeros * mean**2


def _pivotal_alpha(X: Any, weights: Array, centred: bool) -> float:
    """For noise e, each x'e/‖e‖ is close to normal, with the column's root mean square as its deviation."""
    mean, variance = _moments(X, weights / weights.sum())
    scale = float(np.max(variance if centred else variance + mean**2)) ** 0.5
    scale = scale if math.isfinite(scale) else 1.0  # the solver names the entry that is to blame
    # Constant columns all get zero coefficients, whatever α is.
    return float(-PIVOTAL_MARGIN * ndtri(PIVOTAL_RISK / (2 * X.shape[1])) * (scale or 1.0))
