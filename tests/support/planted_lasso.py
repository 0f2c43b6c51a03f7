"""Lassos with a known optimum, in any units."""

import numpy as np
import scipy.sparse as sp

from tests.support.lasso_checks import fit

SHAPES = [(12, 6), (15, 60), (40, 300), (60, 30), (2100, 8), (2100, 70)]


def planted(seed):
    """Return X, y, α, the options, whether it is the square-root Lasso, and the optimal value.

    A dual point u is drawn first, and each column is moved along it until its entry of X'u fits the optimum. The
    objective is multiplied by up to 1e±12 and single features by up to 1e±6. A feature's weight may follow its scale,
    which changes only the units, or stay, which leaves it almost unpenalised or unusable.
    """
    rng = np.random.default_rng(seed)
    samples, features = SHAPES[rng.integers(len(SHAPES))]
    root = bool(rng.integers(2))
    intercept, positive, follows, is_sparse = rng.random(4) < (0.5, 0.2, 0.4, 0.2)
    X = rng.standard_normal((samples, features))
    u = rng.standard_normal(samples)
    X += rng.choice([0.0, 3.0]) * X[:, :1]
    if intercept:
        u -= u.mean()
    u /= np.linalg.norm(u)
    scales = np.where(rng.random(features) < rng.choice([0.1, 1.0]), 10.0 ** rng.uniform(-6, 6, features), 1.0)
    weights = scales if follows else np.ones(features)
    alpha = 10.0 ** rng.uniform(-3, 0)
    limits = alpha * weights / scales  # on X'u, for the unscaled columns
    usable = np.flatnonzero(limits <= 1)
    support = rng.permutation(usable)[: rng.integers(1, min(samples // 2, features) + 1)]
    w = np.zeros(features)
    Xtu = rng.uniform(-0.95, 0.95, features) * np.minimum(limits, 1.0)
    w[support] = rng.uniform(0.1, 2.0, len(support)) * (1 if positive else rng.choice((-1, 1), len(support)))
    Xtu[support] = np.sign(w[support]) * limits[support]
    X += np.outer(u, Xtu - u @ X)
    noise = 10.0 ** rng.uniform(-2, 1)
    factor = 10.0 ** rng.choice([-12, 0, 12, rng.uniform(-12, 12)])
    y = X @ w + noise * u + 3.0 * intercept
    size = limits @ abs(w)
    unit = factor if root else factor**0.5
    value = factor * (noise + size if root else noise**2 / 2 + noise * size)
    X = sp.csc_array(X * scales) if is_sparse else X * scales
    options = {"fit_intercept": intercept, "positive": positive, "penalty_weights": weights if follows else None}
    return X, unit * y, alpha * (1.0 if root else noise * unit), options, root, value


def outcome(seed, **settings):
    """Return the result, and the relative errors of the objective at its coefficients and of its lower bound."""
    X, y, alpha, options, root, value = planted(seed)
    result = fit(X, y, alpha, root, **options, **settings)
    misfit = np.linalg.norm(y - X @ result.coef - result.intercept)
    weights = 1.0 if options["penalty_weights"] is None else options["penalty_weights"]
    objective = (misfit if root else misfit**2 / 2) + alpha * (weights * abs(result.coef)).sum()
    return result, objective / value - 1, result.lower_bound / value - 1
