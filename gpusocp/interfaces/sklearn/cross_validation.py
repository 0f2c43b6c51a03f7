"""The Lasso with its α chosen by cross-validation."""

from __future__ import annotations

from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from ...backends import Array, is_sparse, on_device, to_host, to_host_or_device
from ...backends.compressed import take_rows
from ...extras import needs_extra
from ...models.lasso import alpha_max, lasso_path
from ...progress import progress_bar, with_progress_fraction
from ...result import Iteration
from ...settings import Settings
from ...validation import as_vector
from .base import check_range, on_host, pass_on_ctrl_c, predictions, warn_unless_optimal
from .lasso import MeanSquaresRegressor, total_weight

with needs_extra("sklearn"):
    from sklearn import get_config
    from sklearn.model_selection import check_cv
    from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
    from sklearn.utils.parallel import Parallel, delayed


def _rows(X: Any, rows: Array) -> Any:
    return take_rows(X.tocsr(), rows) if is_sparse(X) and on_device(X) else X[rows]


class _Cancellation:
    """A callback that stops the folds in other threads, which Ctrl-C does not reach. Unlike an `Event` it pickles."""

    is_requested = False

    def __call__(self, entry: Iteration) -> bool:
        return self.is_requested


class LassoCV(MeanSquaresRegressor):
    """Fit a `Lasso` at the α with the least mean squared error over the folds, as scikit-learn's `LassoCV` does.

    Args:
        alphas: the values to try, or how many to space evenly in their logarithm, down from the least that gives w = 0.
        n_alphas: the older name for that number. It counts unless `alphas` holds values.
        eps: the smallest of those values as a share of the largest.
        cv: the number of folds, by default 5; or a splitter; or pairs of training and test rows.
        n_jobs: how many folds to solve at once, in threads.
        time_limit: in seconds, for each fold's path and for the last fit.

    The other parameters are those of `Lasso`.

    Attributes:
        alpha_: the α that was chosen.
        alphas_: those that were tried, from the largest down.
        mse_path_: the test error, with a row for each α and a column for each fold.
        coef_, intercept_, dual_gap_, n_iter_: those of the last fit, on all the data.
    """

    # Under metadata routing it is the splitter that asks for the groups.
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

        The arguments and errors are those of `Lasso.fit`, with one target. The weights also weigh the test errors.
        `groups` has a label for each sample, for a splitter such as `GroupKFold`. With scikit-learn's metadata
        routing on, it and `params` go to the splitter if that asks for them.
        """
        X, y, weights = self._checked_data(X, y, sample_weight)
        folds = self._folds(X, y, params | ({} if groups is None else {"groups": groups}))
        with progress_bar(self.progress, self.verbose):
            alphas = self._grid(X, y, weights)
            share = len(alphas) / (len(folds) * len(alphas) + 1)  # of all the solves, with the last fit
            tests = [
                with_progress_fraction(self._test_errors, share, f"fold {k + 1}/{len(folds)}")
                for k in range(len(folds))
            ]
            cancellation = _Cancellation()
            shared = X, y, weights, alphas, cancellation
            jobs = (delayed(test)(*shared, *fold) for test, fold in zip(tests, folds, strict=True))
            try:
                errors = np.column_stack(Parallel(n_jobs=self.n_jobs, prefer="threads")(jobs))
            finally:
                cancellation.is_requested = True
            best = float(alphas[errors.mean(axis=1).argmin()])
            result = self._solve(X, y, weights, None, best, positive=self.positive)
        warn_unless_optimal([result])
        self.alpha_, self.alphas_, self.mse_path_ = best, alphas, np.squeeze(errors)
        self._keep([result], y, weights)
        return self

    def get_metadata_routing(self) -> Any:
        """Return how `fit` passes metadata on to its splitter."""
        to_splitter = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=check_cv(self.cv), method_mapping=to_splitter)

    def _folds(self, X: Any, y: Array, params: dict[str, Any]) -> list[list[Array]]:
        """Return the numbers of the training rows and of the test rows of each fold, on the side of X."""
        params = {name: on_host(value) for name, value in params.items()}
        if get_config()["enable_metadata_routing"]:
            params = process_routing(self, "fit", **params)["splitter"]["split"]
        elif others := sorted(set(params) - {"groups"}):
            raise TypeError(f"fit takes {others[0]!r} only with sklearn.set_config(enable_metadata_routing=True)")
        shown, rows = np.broadcast_to(0.0, X.shape) if on_device(X) else X, np.arange(len(y))
        folds = check_cv(self.cv).split(shown, to_host(y), params.pop("groups", None), **params)
        return [[to_host_or_device(rows[on_host(part)], on_device(X)) for part in fold] for fold in folds]

    def _grid(self, X: Any, y: Array, weights: Array) -> np.ndarray:
        if self.alphas is not None and not isinstance(self.alphas, Integral):
            alphas = np.sort(as_vector(self.alphas, "alphas"))[::-1]
            if not len(alphas) or alphas[-1] < 0:
                raise ValueError("alphas must hold at least one value, and none that is negative")
            return alphas
        count: Any = next(number for number in (self.n_alphas, self.alphas, 100) if number is not None)
        check_range("eps", self.eps, 1.0)
        if not isinstance(count, Integral) or int(count) < 1 or self.eps == 0:
            raise ValueError(f"the number of alphas and eps must be positive, not {count!r} and {self.eps!r}")
        largest = alpha_max(X, y, sample_weight=weights, positive=self.positive, **self._settings())
        # Where no feature correlates with y, w = 0 for every α.
        return np.geomspace(1.0, self.eps, int(count)) * (largest / total_weight(weights, len(y)) or 1.0)

    def _test_errors(
        self, X: Any, y: Array, weights: Array, alphas: np.ndarray, cancellation: _Cancellation, train: Any, test: Any
    ) -> np.ndarray:
        """Return the mean squared error on the test rows, for each α fitted on the training rows."""
        train_weights, test_weights = (None, None) if weights is None else (weights[train], weights[test])
        train_X, train_y = _rows(X, train), y[train]
        scaled = total_weight(train_weights, len(train_y)) * alphas[alphas > 0]
        options: dict[str, Any] = {"sample_weight": train_weights, "positive": self.positive} | self._settings()
        results = list(lasso_path(train_X, train_y, scaled, callback=cancellation, **options)) if len(scaled) else []
        for _ in alphas[alphas == 0]:
            pass_on_ctrl_c(results)
            results.append(self._solve(train_X, train_y, train_weights, None, 0.0, positive=self.positive))
        warn_unless_optimal(results)
        coefs, intercepts = np.stack([fit.coef for fit in results]), np.array([fit.intercept for fit in results])
        squares = (predictions(_rows(X, test), coefs, intercepts) - y[test][:, None]) ** 2
        return to_host(squares.mean(axis=0) if test_weights is None else test_weights @ squares / test_weights.sum())
