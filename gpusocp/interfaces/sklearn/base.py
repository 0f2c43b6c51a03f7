"""What the scikit-learn regressors share: checking data, reporting how a solve ended, and predicting.

Each regressor fits a linear model y ≈ Xw + b, with X of shape (n_samples, n_features), by calling one of gpusocp's
Lassos. X may be dense or sparse, on the host or on a GPU. scikit-learn's checks work only on the host, so an X on a GPU
gets checks of its own and stays there. Arrays are passed on as `read_only` views, which protects the user's data.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...backends import Array, HostArray, is_sparse, on_device, read_only, to_host, to_host_or_device
from ...backends.lines import KERNEL_DTYPES
from ...backends.scan import ScanDispatcher
from ...extras import needs_extra
from ...models.lasso import LassoResult
from ...result import Status
from ...sources.opening import check_matrix_shape, check_real

with needs_extra("sklearn"):
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.metrics import r2_score
    from sklearn.utils import Tags
    from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data

_SPARSE_FORMATS = ("csr", "csc")
# A dense X that is not float64 is converted for predictions in row blocks of this many entries.
_PREDICTION_ENTRIES = 1 << 22


def check_range(name: str, value: Any, largest: float = math.inf) -> None:
    """Raise `ValueError` unless the parameter `name` is a finite number from 0 to `largest`."""
    if not (isinstance(value, Real) and 0 <= float(value) <= largest and math.isfinite(value)):
        raise ValueError(f"{name} must be a finite number from 0 to {largest:g}, not {value!r}")


def download_if_on_device(value: Any) -> Any:
    """Copy an array that is on a GPU to the host. Return anything else unchanged, for scikit-learn to check."""
    return to_host(value) if on_device(value) else value


def _checked_device_matrix(X: Any) -> Any:
    """Return an X that is on a GPU as a CuPy array or a cupyx sparse matrix, after checking its shape and type.

    Its entries are not read: the solver finds NaN and infinities in its first pass over them.
    """
    # A product may replace the arrays of a cupyx matrix, so `read_only` makes a new matrix on the same arrays.
    X = read_only(X) if is_sparse(X) else to_host_or_device(X, device=True)
    check_matrix_shape(X.shape, "X")
    check_real(X.dtype, "X")
    return X


def linear_predictions(X: Any, coefs: Array, intercepts: Array | float) -> Array:
    """Return Xw + b, on the host or the device that holds X.

    For one model, `coefs` is w (n_features,) and the result has shape (n_samples,). For k models, `coefs` has shape
    (k, n_features), `intercepts` is a number or has shape (k,), and the result has shape (n_samples, k).
    """
    X = read_only(X)
    device = on_device(X)
    coefs = to_host_or_device(coefs, device)
    if device and not is_sparse(X) and coefs.ndim == 1:
        # The dispatcher gives the GPU's kernels for passes over data. This one computes w'X' in float64 from X as it
        # is, whereas `@` would copy a float32 or integer X to float64. It takes only one vector, and so one model.
        kernels = ScanDispatcher("cupy")(X)
        products = kernels.column_products(X.T, kernels.asarray(coefs))
    elif is_sparse(X) or X.dtype == np.float64:
        products = X @ coefs.T
    else:
        # `@` converts X to float64, so it gets a few rows at a time.
        height = max(_PREDICTION_ENTRIES // X.shape[1], 1)
        products = np.concatenate([X[first : first + height] @ coefs.T for first in range(0, len(X), height)])
    return products + to_host_or_device(intercepts, device)


def _checked_weights(sample_weight: Any, n_samples: int) -> HostArray | None:
    """Return the user's weights as a read-only vector (n_samples,), or None. One number stands for all the samples."""
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_samples, sample_weight)
    sample_weight = download_if_on_device(sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (n_samples,):
        raise ValueError(f"sample_weight must have shape {(n_samples,)}, but has shape {weights.shape}")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, and must not be all zero")
    return read_only(weights)


def raise_if_interrupted(results: Iterable[LassoResult]) -> None:
    """Raise the `KeyboardInterrupt` that the solver caught, since a grid search would otherwise carry on."""
    if any(result.status == Status.interrupted for result in results):
        raise KeyboardInterrupt


def warn_unless_optimal(results: Iterable[LassoResult]) -> None:
    """Raise after Ctrl-C, and warn once if any result is not optimal. The warning points at the caller's caller."""
    not_optimal = [result for result in results if result.status != Status.optimal]
    raise_if_interrupted(not_optimal)
    if not_optimal:
        first = not_optimal[0]
        warnings.warn(f"{first.status}: {first.message}", ConvergenceWarning, stacklevel=3)


class LinearRegressor(RegressorMixin, BaseEstimator):
    """The base of the regressors, whose prediction is Xw + b.

    A subclass has the parameters `tol`, `max_iter`, `time_limit`, `backend`, `verbose` and `progress`, and its `fit`
    sets the attributes below.

    Attributes
    ----------
    coef_ : array of shape (n_features,) or (n_targets, n_features)
        w, on a GPU if the training data was.
    intercept_ : float or array of shape (n_targets,)
        b.
    """

    coef_: Array
    intercept_: Array | float
    progress: bool | None = None  # the default for an estimator that was pickled before this parameter existed

    def predict(self, X: Any) -> Array:
        """Return Xw + b.

        Parameters
        ----------
        X : dense or sparse matrix of shape (n_samples, n_features)
            Samples with the features that `fit` saw, on the host or a GPU.

        Returns
        -------
        array of shape (n_samples,) or (n_samples, n_targets)
            The predictions, on a GPU if X is.
        """
        check_is_fitted(self)
        if not on_device(X):
            X = validate_data(self, X, accept_sparse=_SPARSE_FORMATS, reset=False)
            return linear_predictions(X, self.coef_, self.intercept_)
        # This compares only the number and the names of the features with those of `fit`, and does not read X.
        X = validate_data(self, _checked_device_matrix(X), skip_check_array=True, reset=False)
        predictions = linear_predictions(X, self.coef_, self.intercept_)
        # A bad entry of X reaches its prediction, so checking those saves a pass over X.
        if not np.isfinite(predictions).all():
            raise ValueError("X must be finite, but has NaN or infinity")
        return predictions

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination, R², of the predictions for X. The arguments may be on a GPU."""
        y = download_if_on_device(y)
        predictions = download_if_on_device(self.predict(X))
        return r2_score(y, predictions, sample_weight=download_if_on_device(sample_weight))

    @property
    def sparse_coef_(self) -> sp.csr_matrix:
        """`coef_` as a sparse matrix with a row for each target."""
        return sp.csr_matrix(np.atleast_2d(to_host(self.coef_)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array | None]:
        """Check the arguments of `fit`, and return X, y and the weights (or None), all on the host or all on X's GPU.

        y has shape (n_samples,), or (n_samples, n_targets) if the estimator's tags allow that. `validate_data` also
        records the number and the names of the features. The solver reads float32, and an array of booleans or of
        integers of 8 or 16 bits, as it is, so such an X is not copied.
        """
        y_checks = {"y_numeric": True, "multi_output": self.__sklearn_tags__().target_tags.multi_output}
        host_y = download_if_on_device(y)
        if not on_device(X):
            # `KERNEL_DTYPES` are those floats and integers. Any other type becomes the first of a list, float64.
            dtypes = [*KERNEL_DTYPES, np.bool_] if isinstance(X, np.ndarray) else [np.float64, np.float32]
            X, y = validate_data(self, X, host_y, accept_sparse=_SPARSE_FORMATS, dtype=dtypes, **y_checks)
            return read_only(X), read_only(y), _checked_weights(sample_weight, X.shape[0])

        # y is checked alone on the host, and X is only recorded, so that it need not be downloaded.
        host_y = validate_data(self, y=host_y, **y_checks)
        # This must come second, since a call without X erases the features' names. y is passed again, unread, only
        # because a regressor's tags require one.
        X, _ = validate_data(self, _checked_device_matrix(X), y, skip_check_array=True)
        check_consistent_length(X, host_y)
        host_weights = _checked_weights(sample_weight, X.shape[0])
        y = to_host_or_device(host_y, device=True)
        weights = None if host_weights is None else to_host_or_device(host_weights, device=True)
        return X, y, weights

    def _settings(self) -> dict[str, Any]:
        """Return the estimator's parameters that are settings of the solver, as keyword arguments."""
        return {
            "tol": self.tol,
            "max_iter": self.max_iter,
            "time_limit": self.time_limit,
            "backend": self.backend,
            "progress": self.progress,
            "verbose": bool(self.verbose),  # scikit-learn and celer also allow a level
        }

    def _warm_starts(self, n_targets: int, n_features: int) -> list[Array | None]:
        """Return the starting coefficients (n_features,) for each target, or None for each to start from 0.

        They are those of the last fit, if the subclass's parameter `warm_start` is set and that fit had the same shape.
        """
        previous: Any = getattr(self, "coef_", ())  # before the first fit there is none, and () matches no shape
        if not on_device(previous):
            previous = np.asarray(previous)  # the user may have set `coef_` to a list
        if previous.ndim == 1:
            previous = previous[None]
        if self.warm_start and previous.shape == (n_targets, n_features):
            return list(previous)
        return [None] * n_targets
