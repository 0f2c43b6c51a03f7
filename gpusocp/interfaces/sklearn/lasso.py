"""The regressors whose loss is a mean of squares, as in scikit-learn and celer."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from ...backends import Array, on_device, to_host_or_device
from ...models.lasso import LassoResult, lasso
from ...progress import each_with_progress, progress_bar
from ...settings import Settings
from .base import LinearRegressor, check_range, warn_unless_optimal

# Programs written for coordinate descent pass tol=0, or nearly, to mean "as well as rounding allows".
TIGHTEST_TOL = 1e-12


def total_weight(weights: Array, samples: int) -> float:
    """Return what the loss is divided by here, and therefore what α is multiplied by for `gpusocp.lasso`."""
    return float(samples if weights is None else weights.sum())


class MeanSquaresRegressor(LinearRegressor):
    """A subclass gives its penalty as keywords of `gpusocp.lasso`, for the mean loss."""

    def _penalty(self) -> dict[str, Any]:
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        check_range("tol", self.tol)
        return super()._settings() | {"tol": max(self.tol, TIGHTEST_TOL), "fit_intercept": self.fit_intercept}

    def _solve(self, X: Any, y: Array, weights: Array, start: Any, alpha: float, **penalty: Any) -> LassoResult:
        total = total_weight(weights, len(y))
        penalty["ridge"] = total * penalty.get("ridge", 0.0)
        if alpha == 0:  # which `lasso` refuses, since it is usually a mistake
            alpha, penalty = 1.0, penalty | {"groups": None, "penalty_weights": np.zeros(X.shape[1])}
        return lasso(X, y, total * alpha, warm_start=start, sample_weight=weights, **penalty, **self._settings())

    def _keep(self, results: list[LassoResult], y: Array, weights: Array) -> None:
        """Set the attributes, in scikit-learn's shapes."""
        pick = 0 if len(results) == 1 else slice(None)
        gaps = np.array([max(result.objective - result.lower_bound, 0.0) for result in results])
        self.coef_ = np.stack([result.coef for result in results])[pick]
        self.dual_gap_ = (gaps / total_weight(weights, len(y)))[pick]
        self.n_iter_ = [result.scans for result in results][pick]
        has_one = y.ndim == 1 or not self.fit_intercept
        intercepts = np.array([result.intercept for result in results])
        self.intercept_ = results[0].intercept if has_one else to_host_or_device(intercepts, on_device(y))

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit the model, and return it.

        Args:
            X: samples by features, dense or sparse, on the host or a GPU. It is never changed or made dense.
            y: a value for each sample, or a column of them for each target. Targets are fitted one by one.
            sample_weight: a weight for each sample. The loss is their weighted mean, so only their ratios matter.
            check_input: accepted as in scikit-learn. The input is checked in any case.

        A bad parameter or input raises `ValueError`. A `ConvergenceWarning` says why an answer is not proved optimal.
        """
        check_range("alpha", self.alpha)
        penalty = self._penalty()
        X, y, weights = self._checked_data(X, y, sample_weight)
        targets, results = y.reshape(len(y), -1).T, []
        with progress_bar(self.progress, self.verbose):
            for target, start in zip(
                each_with_progress(targets, "target"), self._starts(len(targets), X.shape[1]), strict=True
            ):
                results.append(self._solve(X, target, weights, start, **penalty))
                warn_unless_optimal(results[-1:])
        self._keep(results, y, weights)
        return self


class _SeveralTargets(MeanSquaresRegressor):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class ElasticNet(_SeveralTargets):
    """Minimise ‖y − Xw − b‖²/(2n) + α·l1_ratio·‖w‖₁ + ½·α·(1 − l1_ratio)·‖w‖², as scikit-learn's `ElasticNet` does.

    Args:
        alpha: the weight of the penalty, 0 or more.
        l1_ratio: from 0, which is ridge regression, to 1, which is the Lasso.
        fit_intercept: whether to fit b, which is not penalised.
        warm_start: start from the coefficients of the last fit.
        positive: require w ≥ 0.
        tol: the bound on the duality gap, relative to the objective. A value below 1e-12 counts as that.
        max_iter: the limit on the rounds of the working set.
        time_limit, backend, verbose, progress: as in `gpusocp.Settings`.
        precompute, copy_X, random_state, selection: accepted and unused, since they steer coordinate descent.

    Attributes:
        coef_, sparse_coef_, intercept_: w and b, with a row or an entry for each target if there are several.
        dual_gap_: how far the objective can be above its minimum.
        n_iter_: the number of passes over X.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = Settings.tol,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        time_limit: float | None = None,
        backend: str = "auto",
        verbose: bool = False,
        progress: bool | None = None,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.copy_X = copy_X
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.random_state = random_state
        self.selection = selection
        self.time_limit = time_limit
        self.backend = backend
        self.progress = progress
        self.verbose = verbose

    def _penalty(self) -> dict[str, Any]:
        check_range("l1_ratio", self.l1_ratio, 1.0)
        shares = {"alpha": self.l1_ratio, "ridge": 1 - self.l1_ratio}
        return {name: self.alpha * share for name, share in shares.items()} | {"positive": self.positive}


class Lasso(ElasticNet):
    """Minimise ‖y − Xw − b‖²/(2n) + α‖w‖₁, as scikit-learn's `Lasso` does.

    The parameters and attributes are those of `ElasticNet`, with `l1_ratio` fixed at 1.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = Settings.tol,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        time_limit: float | None = None,
        backend: str = "auto",
        verbose: bool = False,
        progress: bool | None = None,
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            fit_intercept=fit_intercept,
            precompute=precompute,
            copy_X=copy_X,
            max_iter=max_iter,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
            random_state=random_state,
            selection=selection,
            time_limit=time_limit,
            backend=backend,
            verbose=verbose,
            progress=progress,
        )


class GroupLasso(_SeveralTargets):
    """Minimise ‖y − Xw − b‖²/(2n) + α·Σ_g weights_g·‖w_g‖₂, as celer's `GroupLasso` does.

    Args:
        groups: the size of all groups, which are then consecutive; a list of their sizes; lists of feature numbers;
            or a label for each feature.
        weights: one for each group, by default 1. A weight of 0 leaves its group unpenalised.
        max_epochs, p0, prune: accepted and unused, since they steer celer's method.

    The other parameters and the attributes are those of `ElasticNet`.
    """

    def __init__(
        self,
        groups: Any = 1,
        alpha: float = 1.0,
        max_iter: int = 100,
        max_epochs: int = 50000,
        p0: int = 10,
        verbose: int = 0,
        tol: float = Settings.tol,
        prune: bool = True,
        fit_intercept: bool = True,
        weights: Any = None,
        warm_start: bool = False,
        *,
        time_limit: float | None = None,
        backend: str = "auto",
        progress: bool | None = None,
    ) -> None:
        self.groups = groups
        self.alpha = alpha
        self.max_iter = max_iter
        self.max_epochs = max_epochs
        self.p0 = p0
        self.verbose = verbose
        self.tol = tol
        self.prune = prune
        self.fit_intercept = fit_intercept
        self.weights = weights
        self.warm_start = warm_start
        self.time_limit = time_limit
        self.backend = backend
        self.progress = progress

    def _penalty(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "groups": self.groups, "penalty_weights": self.weights}
