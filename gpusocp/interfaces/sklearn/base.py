"""What the regressors share: checking data, reporting a solve, and predicting."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backends import Array, is_sparse, on_device, read_only, to_host, to_host_or_device
from ...backends.scan import ScanDispatcher
from ...extras import needs_extra
from ...models.lasso import LassoResult
from ...result import Status
from ...sources.opening import check_matrix_shape, check_real

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import r2_score
    from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data

_SPARSE_FORMATS = ("csr", "csc")


def check_range(name: str, value: Any, largest: float = math.inf) -> None:
    if not (isinstance(value, Real) and 0 <= float(value) <= largest and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number from 0 to {largest:g}, not {value!r}")


def on_host(value: Any) -> Any:
    """Download an array that is on a GPU, and leave anything else for scikit-learn to judge."""
    return to_host(value) if on_device(value) else value


def _device_matrix(X: Any) -> Any:
    """The solver finds NaN and infinities, in its first scan."""
    X = read_only(X) if is_sparse(X) else to_host_or_device(X, device=True)
    check_matrix_shape(X.shape, "X")
    check_real(X.dtype, "X")
    return X


def predictions(X: Any, coefs: Array, intercepts: Any) -> Array:
    """Return Xw + b where X lies, with a column for each row of `coefs` if that is a matrix."""
    X = read_only(X)
    coefs = to_host_or_device(coefs, on_device(X))
    if on_device(X) and not is_sparse(X) and coefs.ndim == 1:
        return ScanDispatcher("cupy")(X).column_products(X.T, coefs) + to_host_or_device(
            intercepts, True
        )  # float32 is not copied
    return X @ coefs.T + to_host_or_device(intercepts, on_device(X))


def checked_weights(sample_weight: Any, samples: int) -> np.ndarray | None:
    """Return a weight for each sample, or None. One number stands for all."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(samples, sample_weight)
    weights = check_array(on_host(sample_weight), ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (samples,):
        raise ValueError(f"sample_weight must have shape {(samples,)}, but has shape {weights.shape}")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, and must not be all zero")
    return read_only(weights)


def pass_on_ctrl_c(results: Iterable[LassoResult]) -> None:
    """Raise the `KeyboardInterrupt` that the solver caught, since a grid search would otherwise carry on."""
    if any(result.status == Status.interrupted for result in results):
        raise KeyboardInterrupt


def warn_unless_optimal(results: Iterable[LassoResult]) -> None:
    """Pass on Ctrl-C, and warn once if any answer is not proved optimal."""
    unproved = [result for result in results if result.status != Status.optimal]
    pass_on_ctrl_c(unproved)
    if unproved:
        warnings.warn(f"{unproved[0].status}: {unproved[0].message}", ConvergenceWarning, stacklevel=3)


class LinearRegressor(RegressorMixin, BaseEstimator):
    """A model whose prediction is Xw + b."""

    coef_: Array
    intercept_: Any
    progress: bool | None = None  # for an estimator that was pickled without it

    def predict(self, X: Any) -> Array:
        """Return Xw + b, for dense or sparse rows with the features that `fit` saw, on the side where they are."""
        check_is_fitted(self)
        if not on_device(X):
            return predictions(
                validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False), self.coef_, self.intercept_
            )
        X = validate_data(self, _device_matrix(X), skip_check_array=True, reset=False)
        values = predictions(X, self.coef_, self.intercept_)
        if not np.isfinite(values).all():
            raise ValueError("X must be finite, but has NaN or infinity")
        return values

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², of the predictions."""
        return r2_score(on_host(y), on_host(self.predict(X)), sample_weight=on_host(sample_weight))

    @property
    def sparse_coef_(self) -> sp.csr_matrix:
        """`coef_` as a sparse matrix with a row for each target."""
        return sp.csr_matrix(np.atleast_2d(to_host(self.coef_)))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array]:
        """Return all three on the side of X. A float32 X is not copied: the solver reads it as it is."""
        several = self.__sklearn_tags__().target_tags.multi_output
        checks = {"y_numeric": True, "multi_output": several}
        if not on_device(X):
            dtypes = [np.float64, np.float32]
            X, y = validate_data(self, X, on_host(y), accept_sparse=_SPARSE_FORMATS, dtype=dtypes, **checks)
            return read_only(X), read_only(y), checked_weights(sample_weight, X.shape[0])
        y, X = (
            validate_data(self, y=on_host(y), **checks),
            validate_data(self, _device_matrix(X), y, skip_check_array=True)[0],
        )
        check_consistent_length(X, y)
        weights = checked_weights(sample_weight, X.shape[0])
        return (
            X,
            to_host_or_device(y, device=True),
            None if weights is None else to_host_or_device(weights, device=True),
        )

    def _settings(self) -> dict[str, Any]:
        chosen = {name: getattr(self, name) for name in ("tol", "max_iter", "time_limit", "backend", "progress")}
        return chosen | {"verbose": bool(self.verbose)}

    def _starts(self, targets: int, features: int) -> list[Any]:
        """Return, for each target, the last fit's coefficients if they are wanted and still fit."""
        previous: Array = getattr(self, "coef_", ())
        previous = previous if on_device(previous) else np.asarray(previous)
        previous = previous[None] if previous.ndim == 1 else previous
        return list(previous) if self.warm_start and previous.shape == (targets, features) else [None] * targets
