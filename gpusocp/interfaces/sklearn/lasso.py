"""The regressors whose loss is a mean of squares, as in scikit-learn and celer.

With n samples, they minimise ‖y − Xw − b‖²/(2n) + penalty(w). `gpusocp.lasso` minimises

    ½‖y − Xw − b‖² + alpha·Σ_g penalty_weights_g·‖w_g‖₂ + ½·ridge·‖w‖²,

where each group g is a single feature unless `groups` is given. So `alpha` and `ridge` are multiplied by n on the way
in, and the duality gap is divided by n on the way out. With sample weights, their sum takes the place of n.

The base class `LinearRegressor` predicts and scores. Its `_checked_data` validates X, y and the sample weights, and
puts them all on the host or all on X's GPU. Its `_warm_starts` gives each target its coefficients from the last fit, or
None.

The `np.*` calls here also take CuPy arrays: see `gpusocp.backends.aliases`.
"""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from ...backends import Array, on_device, to_host_or_device
from ...extras import needs_extra
from ...models.lasso import LassoResult, lasso
from ...progress import each_with_progress, progress_bar
from ...settings import Settings
from .base import LinearRegressor, check_range, warn_unless_optimal

with needs_extra("sklearn"):
    from sklearn.utils import Tags

# A smaller `tol` counts as this. Programs written for coordinate descent pass 0, or nearly 0, to ask for as much
# accuracy as rounding allows.
MIN_TOL = 1e-12


def total_weight(weights: Array | None, n_samples: int) -> float:
    """Return the sum of the sample weights, which are 1 by default. It converts α for the mean loss to the summed."""
    return float(n_samples if weights is None else weights.sum())


class MeanSquaresRegressor(LinearRegressor):
    """The base of the regressors with the loss ‖y − Xw − b‖²/(2n). A subclass defines `_penalty`."""

    def _penalty(self) -> dict[str, Any]:
        """Return the penalty for the mean loss, as keyword arguments of `gpusocp.lasso` that include `alpha`."""
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        """Return the keyword arguments of `gpusocp.lasso` that describe neither the data nor the penalty."""
        check_range("tol", self.tol)
        return super()._settings() | {"tol": max(self.tol, MIN_TOL), "fit_intercept": self.fit_intercept}

    def _solve(
        self, X: Any, y: Array, weights: Array | None, warm_start: Array | None, alpha: float, **penalty: Any
    ) -> LassoResult:
        """Fit one target y (n_samples,) with these sample `weights`, from the coefficients `warm_start` or from 0.

        `alpha` and `penalty` are as `_penalty` returns them. The result's objective is that of the summed loss.
        """
        total = total_weight(weights, len(y))
        penalty["ridge"] = total * penalty.get("ridge", 0.0)
        if alpha == 0:
            # `lasso` refuses α = 0, since that is usually a mistake. Penalty weights of 0 state the same problem.
            alpha = 1.0
            # Without groups there is a weight for each feature, so the groups need not be counted. Any ridge stays.
            penalty["groups"] = None
            penalty["penalty_weights"] = np.zeros(X.shape[1])
        return lasso(X, y, total * alpha, warm_start=warm_start, sample_weight=weights, **penalty, **self._settings())

    def _set_fitted_attributes(self, results: list[LassoResult], y: Array, weights: Array | None) -> None:
        """Set `coef_`, `dual_gap_`, `n_iter_` and `intercept_` from a result for each target, as scikit-learn does.

        The first three have an axis of targets only if there are several. `intercept_` has one whenever y is a matrix,
        even of one column, unless no intercept is fitted.
        """
        coefs = np.stack([result.coef for result in results])
        # `lower_bound` is the dual objective, which rounding can put slightly above the primal one.
        summed_gaps = np.array([max(result.objective - result.lower_bound, 0.0) for result in results])
        gaps = summed_gaps / total_weight(weights, len(y))
        passes = [result.scans for result in results]  # A scan is one pass over X.
        has_one_target = len(results) == 1
        self.coef_ = coefs[0] if has_one_target else coefs
        self.dual_gap_ = gaps[0] if has_one_target else gaps
        self.n_iter_ = passes[0] if has_one_target else passes
        if y.ndim == 1 or not self.fit_intercept:
            # If no intercept is fitted, every result has 0, and the first stands for all.
            self.intercept_ = results[0].intercept
        else:
            self.intercept_ = to_host_or_device(np.array([result.intercept for result in results]), on_device(y))

    def fit(self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True) -> Self:
        """Fit the model, and return it.

        Parameters
        ----------
        X : dense or sparse matrix of shape (n_samples, n_features)
            On the host or a GPU. It is never changed or made dense.
        y : array of shape (n_samples,) or (n_samples, n_targets)
            Several targets are fitted one by one.
        sample_weight : float or array of shape (n_samples,), optional
            The loss is the weighted mean, so only the ratios of the weights matter.
        check_input : bool
            Accepted as in scikit-learn. The input is checked in any case.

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
            If a fit is not proved optimal. The message says why.
        """
        check_range("alpha", self.alpha)
        penalty = self._penalty()
        X, y, weights = self._checked_data(X, y, sample_weight)
        targets = y.reshape(len(y), -1).T  # (n_targets, n_samples)
        warm_starts = self._warm_starts(len(targets), X.shape[1])
        results = []
        with progress_bar(self.progress, self.verbose):
            for target, warm_start in zip(each_with_progress(targets, "target"), warm_starts, strict=True):
                result = self._solve(X, target, weights, warm_start, **penalty)
                warn_unless_optimal([result])  # After Ctrl-C this raises, so no further target is fitted.
                results.append(result)
        self._set_fitted_attributes(results, y, weights)
        return self


class _MultiOutputRegressor(MeanSquaresRegressor):
    """A regressor that tells scikit-learn, and so its own checks, that y may have a column for each of many targets."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


class ElasticNet(_MultiOutputRegressor):
    """Minimise ‖y − Xw − b‖²/(2n) + α·l1_ratio·‖w‖₁ + ½·α·(1 − l1_ratio)·‖w‖², as scikit-learn's `ElasticNet` does.

    Parameters
    ----------
    alpha : float
        The weight α ≥ 0 of the penalty.
    l1_ratio : float
        From 0, which is ridge regression, to 1, which is the Lasso.
    fit_intercept : bool
        Whether to fit b, which is not penalised.
    max_iter : int
        The limit on the rounds of the working-set method.
    tol : float
        The bound on the duality gap, relative to the objective. A value below 1e-12 counts as that.
    warm_start : bool
        Whether to start from the coefficients of the last fit.
    positive : bool
        Whether to require w ≥ 0.
    time_limit, backend, verbose, progress
        As in `gpusocp.Settings`.
    precompute, copy_X, random_state, selection
        Accepted and unused, since they steer coordinate descent.

    Attributes
    ----------
    coef_ : array of shape (n_features,) or (n_targets, n_features)
        w. `sparse_coef_` is the same as a sparse matrix.
    intercept_ : float or array of shape (n_targets,)
        b.
    dual_gap_ : float or array of shape (n_targets,)
        How far the objective can be above its minimum.
    n_iter_ : int or list of int
        The number of passes over X.

    Examples
    --------
    >>> from gpusocp.interfaces.sklearn import ElasticNet
    >>> model = ElasticNet(alpha=1.0, l1_ratio=0.5).fit([[-1.0], [1.0]], [1.0, 5.0])
    >>> print(model.coef_.round(3), round(model.intercept_, 3))
    [1.] 3.0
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
        """Store the parameters unchanged, as scikit-learn requires. `fit` checks them."""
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
        """Return the weights of ‖w‖₁ and of ½‖w‖², and the sign constraint, as arguments of `gpusocp.lasso`."""
        check_range("l1_ratio", self.l1_ratio, largest=1.0)
        return {
            "alpha": self.alpha * self.l1_ratio,
            "ridge": self.alpha * (1 - self.l1_ratio),
            "positive": self.positive,
        }


class Lasso(ElasticNet):
    """Minimise ‖y − Xw − b‖²/(2n) + α‖w‖₁, as scikit-learn's `Lasso` does.

    The parameters and attributes are those of `ElasticNet`, with `l1_ratio` fixed at 1.

    Examples
    --------
    >>> from gpusocp.interfaces.sklearn import Lasso
    >>> model = Lasso(alpha=0.5).fit([[-1.0], [1.0]], [1.0, 5.0])
    >>> print(model.coef_.round(3), model.predict([[2.0]]).round(3))
    [1.5] [6.]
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
        """Store the parameters unchanged, as scikit-learn requires. `fit` checks them."""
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


class GroupLasso(_MultiOutputRegressor):
    """Minimise ‖y − Xw − b‖²/(2n) + α·Σ_g weights_g·‖w_g‖₂, as celer's `GroupLasso` does.

    The parameters that are not listed here, and the attributes, are those of `ElasticNet`.

    Parameters
    ----------
    groups : int or sequence
        One of: the size of all groups, which are then consecutive; a list of their sizes; a list of feature numbers for
        each group; or a label for each feature.
    weights : array of shape (n_groups,), optional
        By default all are 1. A weight of 0 leaves its group unpenalised.
    max_epochs, p0, prune
        Accepted and unused, since they steer celer's method.

    Examples
    --------
    >>> from gpusocp.interfaces.sklearn import GroupLasso
    >>> model = GroupLasso(groups=2, alpha=1.25, fit_intercept=False).fit([[1.0, 0.0], [0.0, 1.0]], [3.0, 4.0])
    >>> print(model.coef_.round(3))
    [1.5 2. ]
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
        """Store the parameters unchanged, as scikit-learn requires. `fit` checks them."""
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
