"""Random mixes of all the options on awkward data, checked by a duality gap that is recomputed here."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls

from gpusocp import lasso, lasso_path, sqrt_lasso_path
from gpusocp.models.lasso import alpha_max
from gpusocp.models.lasso.working_set.gram_storage import GramStorage
from gpusocp.models.lasso.working_set.storage import FeatureStorage
from tests.support.checks import host, norm
from tests.support.lasso_checks import fit


def drawn(seed):
    """Return X, y, α as a fraction of α_max, whether it is the square root, the options, and whether X is sparse."""
    rng = np.random.default_rng(seed)
    samples, features = [(1, 2), (3, 1), (6, 15), (25, 10), (30, 260), (2100, 12)][rng.integers(6)]
    X = rng.standard_normal((samples, features)) * (rng.random((samples, features)) < rng.choice([0.3, 1.0]))
    X[:, rng.random(features) < rng.choice([0.0, 0.6])] = 0.0
    is_copy = rng.random(features) < rng.choice([0.0, 0.3])
    X[:, is_copy] = X[:, rng.integers(features, size=is_copy.sum())] * rng.choice([-1.0, 1.0], is_copy.sum())
    y = X[:, :3] @ rng.uniform(0.5, 2, min(features, 3)) + rng.choice([0.0, 0.5]) * rng.standard_normal(samples)
    has = dict(zip(["root", "sparse", "groups", "ridge", "s", "v"], rng.random(6) < 0.35, strict=True))
    options = {"fit_intercept": bool(rng.integers(2)), "positive": bool(rng.random() < 0.25)}
    labels = np.unique(rng.integers(0, features // 3 + 1, features), return_inverse=True)[1]
    labels = labels if has["groups"] else np.arange(features)
    options["groups"] = [np.flatnonzero(labels == label) for label in range(labels.max() + 1)]
    options["ridge"] = has["ridge"] * 10 ** rng.uniform(-2, 2)
    options["sample_weight"] = np.append(1.0, rng.integers(0, 3, samples - 1)) if has["s"] else np.ones(samples)
    weights = rng.uniform(0.5, 2, labels.max() + 1) * (np.arange(labels.max() + 1) >= rng.integers(3))
    options["penalty_weights"] = weights if has["v"] else np.ones(len(weights))
    return X, y + 3.0 * options["fit_intercept"], 10 ** rng.uniform(-3, 0.1), bool(has["root"]), options, has["sparse"]


def value_and_bound(result, X, y, root, fit_intercept, positive, groups, ridge, sample_weight, penalty_weights):
    """Return the objective, and the dual objective at the residual once that is rescaled to be feasible.

    The latter is None for an exact fit, whose residual is only rounding.
    """
    w = host(result.coef)
    scales = np.sqrt(sample_weight)
    limits = result.alpha * penalty_weights
    assert not positive or (w >= 0).all()
    u = scales * (y - X @ w - result.intercept)
    value = (norm(u) if root else u @ u / 2) + limits @ [norm(w[group]) for group in groups] + ridge / 2 * w @ w
    X = scales[:, None] * X
    y = scales * y
    if norm(u) <= 1e-6 * norm(y) and (root or value < 1e-12 * y @ y):
        return value, None
    # Move u to the nearest point that the intercept and the unpenalised features allow.
    free = [j for group, limit in zip(groups, limits, strict=True) if not (limit or ridge) for j in group]
    blocking = np.column_stack((0 * y, X[:, free]))
    if fit_intercept:
        u, blocking = (part - np.multiply.outer(scales, scales @ part) / (scales @ scales) for part in (u, blocking))
    blocking[:, norm(blocking, axis=0) < 1e-12] = 0.0
    u = u - blocking @ (nnls(blocking, u) if positive else np.linalg.lstsq(blocking, u))[0]
    Xtu = np.maximum(X.T @ u, 0.0) if positive else X.T @ u
    dual_norms = np.array([norm(Xtu[group]) for group in groups])
    rescaling = 1 / norm(u) if root else 1.0
    if ridge:
        conjugate = norm(np.maximum(rescaling * dual_norms - limits, 0.0)) ** 2 / (2 * ridge)
    else:
        conjugate = 0.0
        rescaling = rescaling / (rescaling * dual_norms[limits > 0] / limits[limits > 0]).max(initial=1.0)
    return value, rescaling * y @ u - (not root) * rescaling**2 * u @ u / 2 - conjugate


def check(seed, move=lambda array: array, **settings):
    """Solve and check one drawn problem. Return whether its duality gap could be recomputed.

    The objective of an exact fit is instead compared with that at a slightly larger α.
    """
    X, y, fraction, root, options, is_sparse = drawn(seed)
    given = move(sp.csc_array(X) if is_sparse else X)
    alpha = fraction * max(alpha_max(given, y, root, **options, **settings), 1e-3)
    result = fit(given, y, alpha, root, **options, **settings)
    assert result.status == "optimal", seed
    value, bound = value_and_bound(result, X, y, root, **options)
    noise = 1e-13 * (norm(y) if root else y @ y)
    assert abs(result.objective - value) <= 1e-9 * value + noise, seed
    if bound is None:
        other = value_and_bound(fit(X, y, 1.001 * alpha, root, **options), X, y, root, **options)[0]
        assert value / 1.001 - noise <= other * (1 + 1e-8) and value <= other * (1 + 1e-8) + noise, seed
    else:
        # The residual's bound is of first order in the error of the coefficients, and the objective of second.
        assert -noise - 1e-10 * value <= value - bound <= 1e-4 * value + noise, seed
    return bound is not None


@pytest.mark.parametrize("first", range(0, 100, 50))
def test_mixed_options_on_awkward_data(first):
    assert sum(check(seed, backend="numpy") for seed in range(first, first + 50)) > 30


def test_mixed_options_without_a_gram_matrix():
    assert sum(check(seed, backend="numpy", linear_solver="cg") for seed in range(100, 150)) > 30


def drawn_in_raw_units(seed):
    """Return X, y, α, whether it is the square root, and the options. Columns have sizes from 1e-4 to 1e6."""
    rng = np.random.default_rng(seed)
    samples, features = [(8, 4), (25, 10), (50, 40), (12, 30), (2100, 12)][rng.integers(5)]
    root = bool(rng.integers(2)) and samples > features  # an exact fit's objective could be lost in rounding
    X = rng.standard_normal((samples, features)) * (rng.random((samples, features)) < rng.choice([0.6, 1.0]))
    y = X[:, :4] @ rng.uniform(0.5, 2, 4) + 0.5 * rng.standard_normal(samples)
    groups = np.array_split(rng.permutation(features), max(features // rng.choice([2, 5]), 1))
    options = {
        "fit_intercept": bool(rng.integers(2)),
        "positive": bool(rng.random() < 0.3),
        "groups": groups,
        "ridge": rng.choice([0.0, 0.0, 10 ** rng.uniform(-3, 1)]),
        "sample_weight": rng.integers(1, rng.choice([2, 4]), samples).astype(float),
        "penalty_weights": rng.uniform(0.5, 2, len(groups)),
    }
    return X * 10 ** rng.uniform(-4, 6, features), y, 10 ** rng.uniform(-3, 3), root, options


@pytest.fixture
def dual_points(monkeypatch):
    """The solver's dual points, each as a function of the centred and weighted X and y.

    A column of large norm magnifies any error in the residual, so the residual is a poor dual point here. Weak duality
    holds for a point from any source, so using the solver's own points does not weaken the check.
    """
    points = []
    measure = FeatureStorage.scan_products
    measure_by_gram = GramStorage._products_without_scan

    def record(self, answer, tol):
        u = host(answer.u)
        points.append(lambda X, y: u)
        return measure(self, answer, tol)

    def record_by_gram(self, answer, mix, allowed):
        features, start, weights = (host(part) for part in (self.features, self._start, mix))
        points.append(lambda X, y: X[:, features] @ weights[:-1] + weights[-1] * (y - X[:, features] @ start))
        return measure_by_gram(self, answer, mix, allowed)

    monkeypatch.setattr(FeatureStorage, "scan_products", record)
    monkeypatch.setattr(GramStorage, "_products_without_scan", record_by_gram)
    return points


def bound_at(point, alpha, X, y, root, fit_intercept, positive, groups, ridge, sample_weight, penalty_weights):
    """Return the dual objective at a feasible multiple of the point, with no allowance for rounding."""
    scales = np.sqrt(sample_weight)
    limits = alpha * penalty_weights
    if fit_intercept:
        X = X - np.average(X, axis=0, weights=sample_weight)
        y = y - np.average(y, weights=sample_weight)
    X = scales[:, None] * X
    y = scales * y
    u = point(X, y)
    u = u / max(norm(u), 1.0) if root else u
    Xtu = np.maximum(u @ X, 0.0) if positive else u @ X
    dual_norms = np.array([norm(Xtu[group]) for group in groups])
    conjugate = 0.0
    if ridge:
        conjugate = norm(np.maximum(dual_norms - limits, 0.0)) ** 2 / (2 * ridge)
    else:
        u = u / max((dual_norms / limits).max(), 1.0)
    return y @ u - (not root) * (u @ u) / 2 - conjugate


def check_raw_units(seed, dual_points, move=lambda array: array, **settings):
    """Solve one problem in raw units, and check its gap to the best of the solver's dual points."""
    X, y, alpha, root, options = drawn_in_raw_units(seed)
    dual_points.clear()
    result = fit(move(sp.csc_array(X) if seed % 3 == 0 else X), y, alpha, root, **options, **settings)
    assert result.status == "optimal", seed
    value = value_and_bound(result, X, y, root, **options)[0]
    assert result.objective == pytest.approx(value, rel=1e-9), seed
    bound = max(bound_at(point, alpha, X, y, root, **options) for point in [lambda X, y: y, *dual_points])
    # For the column of largest norm, X'u is computed here only to within about 1e-6 of the least α.
    assert -1e-9 * value <= value - bound <= 1e-6 * value, seed


def test_groups_in_raw_units(dual_points):
    for seed in range(40):
        check_raw_units(seed, dual_points, backend="numpy")


def test_groups_in_raw_units_on_every_back_end(dual_points, backend, to_backend):
    for seed in range(41, 43):
        check_raw_units(seed, dual_points, to_backend, backend=backend)


@pytest.mark.parametrize("root", [False, True], ids=["lasso", "sqrt"])
def test_sparse_exact_fits_with_an_unpenalised_feature(root):
    """With an intercept, n − 1 features fit n samples, and the dual point is a sum of columns that nearly cancel."""
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = (3 + rng.standard_normal((6, 5))) * (rng.random((6, 5)) < 0.8)
        y = rng.standard_normal(6)
        options = {"fit_intercept": True, "penalty_weights": [0, 1, 1, 1, 1], "backend": "numpy"}
        dense = fit(X, y, 1e-3, root, **options)
        sparse = fit(sp.csr_array(X), y, 1e-3, root, **options)
        assert dense.status == sparse.status == "optimal", seed
        assert sparse.objective == pytest.approx(dense.objective, rel=2e-8), seed


def test_mixed_options_on_every_back_end(backend, to_backend):
    for seed in range(200, 206):
        check(seed, to_backend, backend=backend)


@pytest.mark.parametrize("root", [False, True], ids=["lasso", "sqrt"])
def test_unpenalised_features_fit_exactly(root):
    X = [[1.0, -1.0]]
    y = [4.0]
    options = {"penalty_weights": [0, 1]}
    results = [fit(X, y, 1.0, root, **options), *(sqrt_lasso_path if root else lasso_path)(X, y, n_alphas=3, **options)]
    assert [(result.status, result.coef.tolist()) for result in results] == [("optimal", pytest.approx([4, 0]))] * 4
    assert alpha_max(X, y, root, **options) == 0


@pytest.mark.parametrize("seed", [1037, 1479])
def test_an_exact_fit_whose_rounding_is_that_of_the_intercept(seed):
    assert not check(seed, backend="numpy")


def test_a_ridge_with_idle_columns_reaches_its_alpha():
    result = lasso([[1.0, 0.0]], [1.0], 0.01, ridge=1.0)
    assert result.status == "optimal" and result.coef.tolist() == pytest.approx([0.495, 0])
