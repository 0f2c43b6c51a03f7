"""The square-root Lasso as a scikit-learn regressor."""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from ..extras import needs_extra
from ..models.lasso import sqrt_lasso
from ..result import Status
from ..settings import Settings

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.sparsefuncs import mean_variance_axis
    from sklearn.utils.validation import check_is_fitted, validate_data

__all__ = ["SqrtLasso"]

# The pivotal α exceeds, by this margin, what Gaussian noise alone reaches with this probability.
PIVOTAL_MARGIN = 1.1
PIVOTAL_RISK = 0.05
_SPARSE_FORMATS = ("csr", "csc")


class SqrtLasso(RegressorMixin, BaseEstimator):
    """Minimise ‖y − Xw − b‖₂ + α‖w‖₁, with no penalty on the intercept b.

    The loss is not divided by the number of samples n: a penalty λ on ‖y − Xw‖₂/√n is α = λ√n here.

    Args:
        alpha: a positive number, or "pivotal" for 1.1·Φ⁻¹(1 − 0.025/p)·s, which needs no estimate of the noise. There
            are p features, and s is the largest root mean square of a column, centred if there is an intercept.
        fit_intercept: whether to fit b. A sparse X stays sparse.
        warm_start: start from the coefficients of the last fit.
        tol, max_iter, time_limit, backend, verbose: as in `gpusocp.Settings`.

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
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.warm_start = warm_start
        self.tol = tol
        self.max_iter = max_iter
        self.time_limit = time_limit
        self.backend = backend
        self.verbose = verbose

    def fit(self, X: Any, y: Any) -> SqrtLasso:
        """Fit the model. A `ConvergenceWarning` says why if the answer is not proved optimal."""
        if self.alpha != "pivotal" and not (isinstance(self.alpha, Real) and 0 < self.alpha < np.inf):
            raise ValueError(f"alpha must be a positive number or 'pivotal', not {self.alpha!r}")
        X, y = validate_data(self, X, y, accept_sparse=_SPARSE_FORMATS, dtype=np.float64, y_numeric=True)
        alpha = _pivotal_alpha(X, self.fit_intercept) if self.alpha == "pivotal" else float(self.alpha)
        previous = getattr(self, "coef_", ())
        start = previous if self.warm_start and len(previous) == X.shape[1] else None
        settings = {name: getattr(self, name) for name in ("tol", "max_iter", "time_limit", "backend", "verbose")}
        result = sqrt_lasso(X, y, alpha, warm_start=start, fit_intercept=self.fit_intercept, **settings)
        if result.status == Status.interrupted:
            raise KeyboardInterrupt  # the solver caught it, and a grid search would otherwise carry on
        if result.status != Status.optimal:
            warnings.warn(f"{result.status}: {result.message}", ConvergenceWarning, stacklevel=2)
        self.coef_, self.intercept_, self.alpha_ = result.coef, result.intercept, alpha
        self.dual_gap_, self.n_iter_ = result.gap, result.scans
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return Xw + b."""
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False) @ self.coef_ + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _pivotal_alpha(X: Any, centred: bool) -> float:
    """For noise e, each x'e/‖e‖ is close to normal, with the column's root mean square as its deviation."""
    mean, variance = mean_variance_axis(X, axis=0) if sp.issparse(X) else (X.mean(axis=0), X.var(axis=0))
    scale = np.sqrt(np.max(variance if centred else variance + mean**2))
    # Constant columns all get zero coefficients, whatever α is.
    return float(-PIVOTAL_MARGIN * ndtri(PIVOTAL_RISK / (2 * X.shape[1])) * (scale or 1.0))
