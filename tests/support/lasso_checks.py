"""The objective and the optimality conditions of a Lasso with any options, from their definitions."""

import numpy as np

from gpusocp import lasso, sqrt_lasso
from tests.support.checks import host, norm


def fit(X, y, alpha, root, **keywords):
    """Solve the square-root Lasso if `root`, and otherwise the Lasso."""
    return (sqrt_lasso if root else lasso)(X, y, alpha, **keywords)


def assert_solves(result, X, y, root, slack=1e-4, fit_intercept=False, positive=False, ridge=0.0, **options):
    """Check the objective, the lower bound and the optimality conditions of a Lasso with any options.

    With u the weighted residual (normalised if `root`), the negative gradient X'u − ridge·w must equal limit·w_g/‖w_g‖
    on each nonzero group, and have a norm of at most the limit on the others. Here limit = α·(the group's weight). An
    error of ε in the objective allows one of about √ε in these conditions, hence `slack`. `groups` must be labels that
    count from 0.
    """
    assert result.status == "optimal", result
    w = host(result.coef)
    alpha = result.alpha
    weights = options.get("sample_weight", np.ones(len(y)))
    labels = options.get("groups", np.arange(len(w)))
    groups = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    limits = alpha * options.get("penalty_weights", np.ones(len(groups)))
    residual = y - X @ w - result.intercept
    squared = weights @ residual**2
    value = (squared**0.5 if root else squared / 2) + limits @ [norm(w[g]) for g in groups] + ridge / 2 * w @ w
    assert abs(result.objective - value) <= 1e-10 * value
    assert value * (1 - 1e-8) <= result.lower_bound <= value * (1 + 1e-10)

    u = weights * residual / (squared**0.5 if root else 1.0)
    assert abs(u.sum()) < 1e-8 * abs(u).sum() if fit_intercept else result.intercept == 0
    negative_gradient = X.T @ u - ridge * w
    if positive:
        assert (w >= 0).all()
        negative_gradient = np.where(w > 0, negative_gradient, np.maximum(negative_gradient, 0.0))
    for group, limit in zip(groups, limits, strict=True):
        if w[group].any():
            assert norm(negative_gradient[group] - limit * w[group] / norm(w[group])) < slack * alpha
        else:
            assert norm(negative_gradient[group]) < limit + slack * alpha
