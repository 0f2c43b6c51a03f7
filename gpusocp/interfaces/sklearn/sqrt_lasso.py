"""The square-root Lasso as a scikit-learn regressor, with a choice of α that needs no estimate of the noise.

The fit is `gpusocp.sqrt_lasso`, which solves (6.13) of Liang, Sun and Toh. X has shape (n_samples, n_features), and is
dense or sparse, on the host or a GPU.

The base class `LinearRegressor` predicts and scores. Its `_checked_data` validates X, y and the sample weights, and
puts them all on the host or all on X's GPU. Its `_warm_starts` gives the coefficients of the last fit, or None, and its
`_settings` the solver's keyword arguments.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from ...backends import Array, is_sparse
from ...backends.compressed import make_csr
from ...models.lasso import sqrt_lasso
from ...settings import Settings
from .base import LinearRegressor, warn_unless_optimal

# The pivotal α is PIVOTAL_MARGIN times the level that Gaussian noise alone exceeds with the probability PIVOTAL_RISK.
PIVOTAL_MARGIN = 1.1
PIVOTAL_RISK = 0.05
# A dense X is centred this many entries at a time, so that it is not copied whole.
ROW_BLOCK_ENTRIES = 1 << 24


class SqrtLasso(LinearRegressor):
    """Minimise ‖y − Xw − b‖₂ + α‖w‖₁, with no penalty on the intercept b.

    The loss is not divided by the number of samples n: a penalty λ on ‖y − Xw‖₂/√n is α = λ√n here.

    Parameters
    ----------
    alpha : float or "pivotal"
        A positive number, or "pivotal" for 1.1·Φ⁻¹(1 − 0.025/p)·s, which needs no estimate of the noise. Here p is the
        number of features, and s the largest root mean square of a column, centred if there is an intercept.
    fit_intercept : bool
        Whether to fit b. A sparse X stays sparse.
    warm_start : bool
        Whether to start from the coefficients of the last fit.
    tol, max_iter, time_limit, backend, verbose, progress
        As in `gpusocp.Settings`.

    Attributes
    ----------
    coef_ : array of shape (n_features,)
        w.
    intercept_ : float
        b.
    alpha_ : float
        The α that was used.
    dual_gap_ : float
        The duality gap, relative to the objective.
    n_iter_ : int
        The number of passes over X.

    Examples
    --------
    >>> from gpusocp.interfaces.sklearn import SqrtLasso
    >>> model = SqrtLasso(alpha=0.5).fit([[-1.0], [0.0], [1.0]], [1.0, 3.0, 5.0])
    >>> print(model.coef_.round(3), round(model.intercept_, 3))
    [2.] 3.0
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
        """Store the parameters unchanged, as scikit-learn requires. `fit` checks them."""
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit
        self.backend = backend
        self.verbose = verbose
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model, and return it.

        Parameters
        ----------
        X : dense or sparse matrix of shape (n_samples, n_features)
            On the host or a GPU.
        y : array of shape (n_samples,)
        sample_weight : float or array of shape (n_samples,), optional
            A weight for each squared residual. A weight of 2 is a repeated row, for the pivotal α too.

        Returns
        -------
        self

        Raises
        ------
        ValueError
            If a parameter or an input is bad.

        Warns
        -----
        ConvergenceWarning
            If the fit is not proved optimal. The message says why.
        """
        if self.alpha != "pivotal" and not (isinstance(self.alpha, Real) and 0 < self.alpha < np.inf):
            raise ValueError(f"alpha must be a positive number or 'pivotal', not {self.alpha!r}")
        X, y, weights = self._checked_data(X, y, sample_weight)
        if self.alpha == "pivotal":
            row_weights = np.ones_like(y, dtype=np.float64) if weights is None else weights
            alpha = _pivotal_alpha(X, row_weights, centred=self.fit_intercept)
        else:
            alpha = float(self.alpha)
        (warm_start,) = self._warm_starts(n_targets=1, n_features=X.shape[1])
        options = {"fit_intercept": self.fit_intercept, "sample_weight": weights, **self._settings()}
        result = sqrt_lasso(X, y, alpha, warm_start=warm_start, **options)
        warn_unless_optimal([result])
        self.coef_ = result.coef
        self.intercept_ = result.intercept
        self.alpha_ = alpha
        self.dual_gap_ = result.gap
        self.n_iter_ = result.scans
        return self


def _dense_column_moments(X: Array, weights: Array) -> tuple[Array, Array]:
    """Return the weighted mean and variance (n_features,) of each column, for `weights` (n_samples,) that sum to 1."""
    rows_per_block = max(ROW_BLOCK_ENTRIES // X.shape[1], 1)
    row_blocks = [slice(first, first + rows_per_block) for first in range(0, len(X), rows_per_block)]
    # Averaging the differences from the first row makes the mean of a constant column exact, and so its variance 0.
    first_row = X[0].astype(np.float64)
    mean = first_row + sum(weights[rows] @ (X[rows] - first_row) for rows in row_blocks)
    variance: Any = sum(weights[rows] @ (X[rows] - mean) ** 2 for rows in row_blocks)
    return mean, variance


def _sparse_column_moments(X: Any, weights: Array) -> tuple[Array, Array]:
    """Return what `_dense_column_moments` does, for a SciPy or cupyx sparse X, without making it dense."""
    X = X.astype(np.float64).tocsr()  # a copy, so that the next line leaves the caller's matrix alone
    X.sum_duplicates()  # otherwise each part of a repeated entry would be squared by itself

    def weighted_column_sums(values: Array) -> Array:
        """Return Σᵢ weightsᵢ·Vᵢⱼ for each column j, where V has the pattern of X and these values."""
        return make_csr(values, X.indices, X.indptr, X.shape[1]).T @ weights

    mean = weighted_column_sums(X.data)
    # The entries that are not stored are 0, so each of them differs from its column's mean by that mean. Their
    # weight is 1 less that of the stored ones, which rounding can take just below 0.
    weight_of_zeros = np.maximum(1.0 - weighted_column_sums(np.ones_like(X.data)), 0.0)
    variance = weighted_column_sums((X.data - mean[X.indices]) ** 2) + weight_of_zeros * mean**2
    return mean, variance


def _pivotal_alpha(X: Any, weights: Array, centred: bool) -> float:
    """Return PIVOTAL_MARGIN·Φ⁻¹(1 − PIVOTAL_RISK/(2p))·s, for p features whose largest root mean square is s.

    The mean is weighted by `weights` (n_samples,), and with `centred` it is of the centred columns. If y is pure noise
    e, then w = 0 is optimal when |x'e|/‖e‖ ≤ α for every column x. Each x'e/‖e‖ is close to normal, with the column's
    root mean square as its standard deviation, whatever the level of the noise. A union bound gives the quantile.
    """
    column_moments = _sparse_column_moments if is_sparse(X) else _dense_column_moments
    mean, variance = column_moments(X, weights / weights.sum())
    mean_squares = variance if centred else variance + mean**2
    scale = float(np.max(mean_squares)) ** 0.5
    # Any α will do in two cases. If X has a bad entry, the solver goes on to name it. If all columns are constant, all
    # coefficients are 0.
    if not math.isfinite(scale) or scale == 0:
        scale = 1.0
    # `ndtri` is Φ⁻¹, the normal quantile function, and Φ⁻¹(1 − t) = −Φ⁻¹(t).
    return float(-PIVOTAL_MARGIN * ndtri(PIVOTAL_RISK / (2 * X.shape[1])) * scale)
