"""`SqrtLasso` among scikit-learn's own tools."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpusocp.interfaces.sklearn import SqrtLasso


def regression(noise=0.5):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 200)) + 2
    return X, X[:, :3] @ [3, -2, 2] + 7 + noise * rng.standard_normal(120)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
def test_check_estimator():
    outcomes = check_estimator(SqrtLasso(), on_fail=None, on_skip=None)
    assert [(row["check_name"], row["exception"]) for row in outcomes if row["status"] == "failed"] == []
    assert sum(row["status"] == "passed" for row in outcomes) > 40


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_stated_objective_is_minimised(container, fit_intercept):
    X, y = regression()
    X = X[:, :20]
    w, b = cp.Variable(20), cp.Variable() if fit_intercept else 0
    best = cp.Problem(cp.Minimize(cp.norm(y - X @ w - b) + 2 * cp.norm1(w))).solve(solver=cp.CLARABEL)
    model = SqrtLasso(2, fit_intercept=fit_intercept).fit(container(X), y)
    assert np.linalg.norm(y - model.predict(container(X))) + 2 * abs(model.coef_).sum() == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("noise", [0.01, 1.0])
def test_the_pivotal_alpha_finds_the_support_at_any_noise(container, noise):
    X, y = regression(noise)
    model = SqrtLasso().fit(container(X), y)
    assert model.alpha_ == pytest.approx(1.1 * norm.ppf(1 - 0.025 / 200) * X.std(axis=0).max())
    assert_array_equal(np.flatnonzero(model.coef_), [0, 1, 2])


def test_an_intercept_keeps_sparse_data_sparse():
    rng = np.random.default_rng(0)
    X = sp.random_array((2000, 20_000), density=1e-3, rng=rng, format="csc")
    y = 5 + 10 * X[:, [7]].toarray().ravel() + 0.01 * rng.standard_normal(2000)
    tracemalloc.start()
    try:
        model = SqrtLasso(backend="numpy").fit(X, y)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < 0.1 * 8 * 2000 * 20_000
    assert model.intercept_ == pytest.approx(5, abs=0.02)


def test_warm_start_is_used_and_survives_a_new_shape():
    X, y = regression()
    model = SqrtLasso(1.0, warm_start=True).fit(X, y)
    first = model.coef_.copy()
    # Any point meets this tolerance, so a fit returns its start.
    assert_allclose(model.set_params(tol=10).fit(X, y).coef_, first)
    assert not SqrtLasso(1.0, tol=10).fit(X, y).coef_.any()
    assert model.fit(X[:, :5], y).coef_.shape == (5,)


def test_pipeline_and_grid_search():
    X, y = load_diabetes(return_X_y=True, as_frame=True)
    grid = {"sqrtlasso__alpha": [1000.0, 0.5]}
    search = GridSearchCV(make_pipeline(StandardScaler(), SqrtLasso()), grid, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_ == {"sqrtlasso__alpha": 0.5}
    assert search.best_score_ > 0.45


def test_a_limit_warns_and_a_bad_alpha_raises():
    with pytest.warns(ConvergenceWarning, match="time_limit"):
        SqrtLasso(time_limit=1e-9).fit(*regression())
    with pytest.raises(ValueError, match="'pivotal', not 'auto'"):
        SqrtLasso("auto").fit(*regression())
