"""The Lasso with its α chosen by cross-validation, as a scikit-learn regressor.

Each fold solves one regularisation path on its training rows, and measures the error on its test rows. The α here
weighs ‖w‖₁ against the mean loss ‖y − Xw − b‖²/(2n), as in scikit-learn. `lasso_path` and `alpha_max` use the summed
loss, so their α is larger by the factor `total_weight`: the number of rows n, or the sum of their weights.

X (n_samples, n_features) is dense or sparse. It stays on the host or the GPU where the user has it, and y (n_samples,)
and the sample weights (n_samples,), which may be None, are moved there.

`LassoCV` inherits four helpers. `_checked_data` validates X, y and the weights, and moves them as said. `_settings`
gives the solver's keyword arguments, including `fit_intercept`. `_solve` fits one α, given for the mean loss.
`_set_fitted_attributes` sets `coef_`, `intercept_`, `dual_gap_` and `n_iter_`. The solver catches Ctrl-C and returns a
status, so `raise_if_interrupted` and `warn_unless_optimal` raise `KeyboardInterrupt` again for such a result.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from numbers import Integral
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ...backends import Array, HostArray, is_sparse, on_device, to_host, to_host_or_device
from ...backends.compressed import take_rows
from ...extras import needs_extra
from ...models.lasso import LassoResult, alpha_max, lasso_path
from ...progress import progress_bar, with_progress_fraction
from ...result import Iteration
from ...settings import Settings
from ...validation import as_vector
from .base import check_range, download_if_on_device, linear_predictions, raise_if_interrupted, warn_unless_optimal
from .lasso import MeanSquaresRegressor, total_weight

with needs_extra("sklearn"):
    from sklearn import get_config
    from sklearn.model_selection import check_cv
    from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
    from sklearn.utils.parallel import Parallel, delayed

# The number of values of α if neither `alphas` nor `n_alphas` gives it, as in scikit-learn.
DEFAULT_N_ALPHAS = 100


class _Fold(NamedTuple):
    """Row numbers, on the host or the GPU that holds X."""

    train: Array
    test: Array


def _select_rows(X: Any, rows: Array) -> Any:
    """Return a copy of these rows of X. A sparse X on a GPU gives a CSR matrix, which is built there."""
    if is_sparse(X) and on_device(X):
        return take_rows(X.tocsr(), rows)
    return X[rows]


class _Cancellation:
    """A solver callback that stops its solve once `is_requested` is set.

    Ctrl-C reaches only the main thread, so this is how the folds in other threads are stopped. A `threading.Event`
    would not do, because it cannot be pickled if joblib is told to use processes.
    """

    is_requested = False

    def __call__(self, entry: Iteration) -> bool:
        return self.is_requested


class LassoCV(MeanSquaresRegressor):
    """Fit a `Lasso` at the α with the least mean squared error over the folds, as scikit-learn's `LassoCV` does.

    The parameters that are not listed here are those of `Lasso`.

    Parameters
    ----------
    eps : float
        The smallest α of the automatic grid, as a fraction of the largest.
    n_alphas : int, optional
        The older name for the number of values in that grid. It overrides a number in `alphas`, but not an array.
    alphas : int or array
        The values of α to try, or how many to space evenly in their logarithm, down from the least that gives w = 0.
    cv : int, splitter or iterable, optional
        The number of folds, by default 5; or a splitter; or pairs of training rows and test rows.
    n_jobs : int, optional
        How many folds to solve at once, in threads.
    time_limit : float, optional
        In seconds, for each fold's path and for the last fit.

    Attributes
    ----------
    alpha_ : float
        The α that was chosen.
    alphas_ : array of shape (n_alphas,)
        The values that were tried, from the largest down.
    mse_path_ : array of shape (n_alphas, n_folds)
        The mean squared test errors.
    coef_, intercept_, dual_gap_, n_iter_
        Those of the last fit, which is on all the data.

    Examples
    --------
    >>> import numpy as np
    >>> from gpusocp.interfaces.sklearn import LassoCV
    >>> X = np.arange(6.0).reshape(6, 1)
    >>> model = LassoCV(alphas=[1.0, 0.01], cv=3).fit(X, 2 * X[:, 0])
    >>> print(model.alpha_, model.mse_path_.shape, model.coef_.round(1))
    0.01 (2, 3) [2.]
    """

    # Under scikit-learn's metadata routing, `fit` does not request `groups` for itself: its splitter does.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False}

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        n_alphas: int | None = None,
        alphas: Any = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = Settings.tol,
        copy_X: bool = True,
        cv: Any = None,
        verbose: bool = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        time_limit: float | None = None,
        backend: str = "auto",
        progress: bool | None = None,
    ) -> None:
        """Store the parameters unchanged, as scikit-learn requires. `fit` checks them."""
        self.eps = eps
        self.n_alphas = n_alphas
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.tol = tol
        self.copy_X = copy_X
        self.cv = cv
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.positive = positive
        self.random_state = random_state
        self.selection = selection
        self.time_limit = time_limit
        self.backend = backend
        self.progress = progress

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, **params: Any) -> Self:  # type: ignore[override]
        """Choose α, fit the model on all the data, and return it.

        The other arguments, the errors and the warnings are those of `Lasso.fit`, with one target.

        Parameters
        ----------
        sample_weight : float or array of shape (n_samples,), optional
            The weights of the loss, which also weigh the test errors.
        groups : array of shape (n_samples,), optional
            A label for each sample, for a splitter such as `GroupKFold`.
        **params
            With scikit-learn's metadata routing enabled, these and `groups` go to the splitter if it asks for them.

        Returns
        -------
        self
        """
        X, y, weights = self._checked_data(X, y, sample_weight)
        if groups is not None:
            params["groups"] = groups
        folds = self._split(X, y, params)
        with progress_bar(self.progress, self.verbose):
            alphas = self._alpha_grid(X, y, weights)
            errors = self._test_errors_of_folds(X, y, weights, alphas, folds)
            # The folds count equally, whatever their sizes. `alphas` descends, so a tie goes to the largest α.
            best_alpha = float(alphas[errors.mean(axis=1).argmin()])
            result = self._solve(X, y, weights, warm_start=None, alpha=best_alpha, positive=self.positive)
        warn_unless_optimal([result])
        self.alpha_ = best_alpha
        self.alphas_ = alphas
        self.mse_path_ = np.squeeze(errors)  # as in scikit-learn, an axis of length 1 is dropped
        self._set_fitted_attributes([result], y, weights)
        return self

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how `fit` passes metadata on to its splitter."""
        to_splitter = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=to_splitter)

    def _split(self, X: Any, y: Array, params: dict[str, Any]) -> list[_Fold]:
        """Return the folds that `cv` defines. `params` holds the metadata that `fit` was given, such as `groups`."""
        params = {name: download_if_on_device(value) for name, value in params.items()}
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params)["splitter"]["split"]
        else:
            unknown = sorted(set(params) - {"groups"})
            if unknown:
                raise TypeError(f"fit takes {unknown[0]!r} only with sklearn.set_config(enable_metadata_routing=True)")
        # Every splitter takes `groups` as its third argument, which may be None, and any other metadata by keyword.
        groups = params.pop("groups", None)
        device = on_device(X)
        # Splitters work on the host, and the usual ones read only the shape of X. This stand-in takes no memory.
        host_X = np.broadcast_to(0.0, X.shape) if device else X
        all_rows = np.arange(len(y))

        def row_numbers(selection: Any) -> Array:
            """Convert row numbers or a mask to row numbers on the host or the GPU that holds X."""
            return to_host_or_device(all_rows[download_if_on_device(selection)], device)

        splits = check_cv(self.cv).split(host_X, to_host(y), groups, **params)
        return [_Fold(row_numbers(train), row_numbers(test)) for train, test in splits]

    def _alpha_grid(self, X: Any, y: Array, weights: Array | None) -> HostArray:
        """Return the values of α to try, in descending order.

        They are the user's, or else a geometric grid from α_max, the least α that gives w = 0, down to eps·α_max.
        """
        if self.alphas is not None and not isinstance(self.alphas, Integral):
            alphas = np.sort(as_vector(self.alphas, "alphas"))[::-1]
            if not len(alphas) or alphas[-1] < 0:
                raise ValueError("alphas must hold at least one value, and none that is negative")
            return alphas
        # `n_alphas`, the older name, overrides a number in `alphas`.
        count: Any = self.alphas if self.n_alphas is None else self.n_alphas
        if count is None:
            count = DEFAULT_N_ALPHAS
        # This allows 0 ≤ eps ≤ 1, but a geometric grid cannot reach 0, so the next test refuses that.
        check_range("eps", self.eps, largest=1.0)
        if not isinstance(count, Integral) or int(count) < 1 or self.eps == 0:
            raise ValueError(f"the number of alphas and eps must be positive, not {count!r} and {self.eps!r}")
        summed_alpha_max = alpha_max(X, y, sample_weight=weights, positive=self.positive, **self._settings())
        # α_max is 0 if no feature correlates with y. Then w = 0 for every α, so the grid may as well start at 1.
        largest = summed_alpha_max / total_weight(weights, len(y)) or 1.0
        return np.geomspace(1.0, self.eps, int(count)) * largest

    def _test_errors_of_folds(
        self, X: Any, y: Array, weights: Array | None, alphas: HostArray, folds: list[_Fold]
    ) -> HostArray:
        """Return the mean squared test errors (n_alphas, n_folds), solving `n_jobs` folds at a time."""
        # The progress bar counts one solve for each α of each fold, and one for the last fit.
        progress_fraction = len(alphas) / (len(folds) * len(alphas) + 1)
        cancellation = _Cancellation()
        jobs = []
        for number, fold in enumerate(folds, start=1):
            # The wrapper lets the fold's thread advance its own fraction of the bar.
            test_errors = with_progress_fraction(self._test_errors, progress_fraction, f"fold {number}/{len(folds)}")
            jobs.append(delayed(test_errors)(X, y, weights, alphas, fold, cancellation))
        try:
            return np.column_stack(Parallel(n_jobs=self.n_jobs, prefer="threads")(jobs))
        finally:
            cancellation.is_requested = True  # after Ctrl-C or an error, some folds may still be running

    def _test_errors(
        self, X: Any, y: Array, weights: Array | None, alphas: HostArray, fold: _Fold, cancellation: _Cancellation
    ) -> HostArray:
        """Return the weighted mean squared error (n_alphas,) on a fold's test rows, of its training fits."""
        train_weights = None if weights is None else weights[fold.train]
        results = self._solve_path(_select_rows(X, fold.train), y[fold.train], train_weights, alphas, cancellation)
        warn_unless_optimal(results)
        coefs = np.stack([result.coef for result in results])
        intercepts = np.array([result.intercept for result in results])
        predictions = linear_predictions(_select_rows(X, fold.test), coefs, intercepts)  # (test rows, n_alphas)
        squared_errors = (predictions - y[fold.test][:, None]) ** 2
        if weights is None:
            return to_host(squared_errors.mean(axis=0))
        test_weights = weights[fold.test]
        return to_host(test_weights @ squared_errors / test_weights.sum())

    def _solve_path(
        self, X: Any, y: Array, weights: Array | None, alphas: HostArray, cancellation: _Cancellation
    ) -> list[LassoResult]:
        """Return the fit on this data for each of the descending, nonnegative `alphas`, which are for the mean loss.

        `cancellation` stops the path early once it is requested.
        """
        results: list[LassoResult] = []
        summed_alphas = total_weight(weights, len(y)) * alphas[alphas > 0]
        options = {"sample_weight": weights, "positive": self.positive, **self._settings()}
        if len(summed_alphas):
            results.extend(lasso_path(X, y, summed_alphas, callback=cancellation, **options))
        # `lasso_path` refuses α = 0, which comes last. The inherited `_solve` handles it, as an unpenalised fit.
        for _ in alphas[alphas == 0]:
            # The caller checks the results too, but only after this further fit, which takes no `cancellation`.
            raise_if_interrupted(results)
            results.append(self._solve(X, y, weights, warm_start=None, alpha=0.0, positive=self.positive))
        return results
