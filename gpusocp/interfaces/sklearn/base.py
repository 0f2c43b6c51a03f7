"""What the regressors share: checking data, reporting a solve, and predicting."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...extras import needs_extra
from ...models.lasso import LassoResult
from ...result import Status

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data

_SPARSE_FORMATS = ("csr", "csc")


def check_range(name: str, value: Any, largest: float = math.inf) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) <= largest and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number from 0 to {largest:g}, not {value!r}")


def checked_weights(sample_weight: Any, samples: int) -> np.ndarray | None:
    """Return a weight for each sample, or None. One number stands for all."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(samples, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight must have shape {(samples,)}, but has shape {weights.shape}")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, and must not be all zero")
    return weights


def report(results: Iterable[LassoResult]) -> None:
    """Pass on Ctrl-C, and warn once if any answer is not proved optimal."""
    unproved = [result for result in results if result.status != Status.optimal]
    if any(result.status == Status.interrupted for result in unproved):
        raise KeyboardInterrupt  # the solver caught it, and a grid search would otherwise carry on
    if unproved:
        warnings.warn(f"{unproved[0].status}: {unproved[0].message}", ConvergenceWarning, stacklevel=3)


class LinearRegressor(RegressorMixin, BaseEstimator):
    """A model whose prediction is Xw + b."""

    coef_: np.ndarray
    intercept_: Any
    progress: bool | None = None  # for an estimator that was pickled without it

    def predict(self, X: Any) -> np.ndarray:
        """Return Xw + b, for dense or sparse rows with the features that `fit` saw."""
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False) @ self.coef_.T + self.intercept_

    @property
    def sparse_coef_(self) -> sp.csr_matrix:
        """`coef_` as a sparse matrix with a row for each target."""
        return sp.csr_matrix(np.atleast_2d(self.coef_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, np.ndarray, np.ndarray | None]:
        """A float32 X is not copied: the solver reads it as it is, and computes in float64."""
        several = self.__sklearn_tags__().target_tags.multi_output
        X, y = validate_data(
            self,
            X,
            y,
            accept_sparse=_SPARSE_FORMATS,
            dtype=[np.float64, np.float32],
            y_numeric=True,
            multi_output=several,
        )
        return X, y, checked_weights(sample_weight, X.shape[0])

    def _settings(self) -> dict[str, Any]:
        chosen = {name: getattr(self, name) for name in ("tol", "max_iter", "time_limit", "backend", "progress")}
        return chosen | {"verbose": bool(self.verbose)}

    def _starts(self, targets: int, features: int) -> list[Any]:
        """Return, for each target, the last fit's coefficients if they are wanted and still fit."""
        previous = np.atleast_2d(getattr(self, "coef_", ()))
        return list(previous) if self.warm_start and previous.shape == (targets, features) else [None] * targets
