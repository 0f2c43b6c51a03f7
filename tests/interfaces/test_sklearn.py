"""The regressors, among scikit-learn's own tools and against the classes that they replace."""

import inspect
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn import config_context, linear_model
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from gpusocp.interfaces.sklearn import ElasticNet, GroupLasso, Lasso, LassoCV, SqrtLasso
from tests.support.clock import stop_at


def regression(noise=0.5):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((120, 200)) + 2
    return X, X[:, :3] @ [3, -2, 2] + 7 + noise * rng.standard_normal(120)


@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("model", [SqrtLasso(), Lasso(), ElasticNet(), GroupLasso(), LassoCV(alphas=4, cv=3)], ids=repr)
def test_check_estimator(model):
    outcomes = check_estimator(model, on_fail=None, on_skip=None)
    assert [(row["check_name"], row["exception"]) for row in outcomes if row["status"] == "failed"] == []
    assert sum(row["status"] == "passed" for row in outcomes) > 40


@pytest.mark.parametrize("container", [np.asarray, sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_stated_objective_is_minimised(container, fit_intercept):
    X, y = regression()
    X = X[:, :20]
    w = cp.Variable(20)
    b = cp.Variable() if fit_intercept else 0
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


WEIGHTS = np.random.default_rng(1).integers(0, 4, 120).astype(float)
EXACT = {"tol": 1e-13, "max_iter": 100_000}


def test_repeated_sparse_entries_count_as_their_sum():
    X, y = regression()
    whole = sp.csr_array(X)
    repeated = sp.csr_array((np.repeat(whole.data / 2, 2), np.repeat(whole.indices, 2), 2 * whole.indptr), X.shape)
    model = SqrtLasso().fit(repeated, y)
    expected = SqrtLasso().fit(X, y)
    assert model.alpha_ == pytest.approx(expected.alpha_)
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert repeated.nnz == 2 * whole.nnz


@pytest.mark.parametrize("container", [np.asarray, sp.csc_array])
def test_a_weight_in_the_square_root_lasso_repeats_a_row(container):
    X, y = regression()
    rows = np.repeat(np.arange(120), WEIGHTS.astype(int))
    model = SqrtLasso().fit(container(X), y, WEIGHTS)
    expected = SqrtLasso().fit(X[rows], y[rows])
    assert model.alpha_ == pytest.approx(expected.alpha_)
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-5)


@pytest.mark.parametrize("ours", [Lasso, ElasticNet, LassoCV])
def test_scikit_learn_s_parameters_are_all_accepted(ours):
    assert set(getattr(linear_model, ours.__name__)().get_params()) <= set(ours().get_params())


@pytest.mark.filterwarnings("ignore:.*(alpha=0|l1_ratio|no regularization|no L1|did not converge|without L1)")
@pytest.mark.parametrize("container", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("weights", [None, 1e3 * WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(
    ("ours", "parameters"),
    [
        (Lasso, {"alpha": 0.05}),
        (Lasso, {"alpha": 0.05, "positive": True, "fit_intercept": False}),
        (Lasso, {"alpha": 0}),
        (ElasticNet, {"alpha": 0.1, "l1_ratio": 0.3}),
        (ElasticNet, {"alpha": 0.1, "l1_ratio": 0, "positive": True}),
    ],
)
def test_coefficients_agree_with_scikit_learn(ours, parameters, weights, container):
    X, y = regression()
    X = X[:, :30]
    model = ours(**parameters).fit(container(X), y, weights)
    expected = getattr(linear_model, ours.__name__)(**parameters, tol=1e-13, max_iter=5000).fit(X, y, weights)
    assert_allclose([*model.coef_, model.intercept_], [*expected.coef_, expected.intercept_], atol=1e-5)
    assert 0 <= model.dual_gap_ < 1e-6


@pytest.mark.parametrize("targets", [1, 2])
def test_several_targets_have_scikit_learn_s_shapes(targets):
    X, y = regression()
    Y = np.c_[y, X[:, 5]][:, :targets]
    model = Lasso(0.2).fit(X, Y)
    expected = linear_model.Lasso(0.2, **EXACT).fit(X, Y)
    for name in ("coef_", "intercept_", "dual_gap_", "n_iter_", "sparse_coef_"):
        assert np.shape(getattr(model, name)) == np.shape(getattr(expected, name)), name
    assert_allclose(model.predict(X), expected.predict(X), atol=1e-5, strict=True)


@pytest.mark.parametrize(("container", "weights"), [(np.asarray, None), (sp.csc_array, WEIGHTS)])
def test_cross_validation_agrees_with_scikit_learn(container, weights):
    X, y = regression(2.0)
    folds = list(GroupKFold(3).split(X, y, np.arange(120) % 7))
    X = X[:, :30]
    model = LassoCV(n_alphas=12, cv=GroupKFold(3), n_jobs=2).fit(container(X), y, weights, groups=np.arange(120) % 7)
    count = "n_alphas" if linear_model.LassoCV().alphas is None else "alphas"
    expected = linear_model.LassoCV(**{count: 12}, cv=folds, **EXACT).fit(X, y, sample_weight=weights)
    for name in ("alphas_", "alpha_", "mse_path_", "coef_", "intercept_"):
        assert_allclose(getattr(model, name), getattr(expected, name), rtol=1e-5, atol=1e-6, err_msg=name)
    assert LassoCV(alphas=[0, 100], cv=2).fit(X, y).alpha_ == 0


@pytest.mark.parametrize("groups", [5, [10, 15, 5], [list(range(start, 30, 3)) for start in range(3)]])
def test_the_group_lasso_agrees_with_celer(groups):
    celer = pytest.importorskip("celer")
    assert list(inspect.signature(GroupLasso).parameters)[:11] == list(inspect.signature(celer.GroupLasso).parameters)
    X, y = regression()
    X = X[:, :30]
    weights = np.linspace(0.5, 2, 6 if groups == 5 else 3)
    model = GroupLasso(groups, 0.3, weights=weights).fit(X, y)
    expected = celer.GroupLasso(groups, 0.3, weights=weights, tol=1e-13).fit(X, y)
    assert_allclose([*model.coef_, model.intercept_], [*expected.coef_, expected.intercept_], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "weights", "message"),
    [
        (Lasso(-1), None, "alpha must be"),
        (ElasticNet(l1_ratio=2), None, "l1_ratio must be"),
        (Lasso(), -WEIGHTS, "must not be negative"),
        (GroupLasso(7), None, "divide the 200 features"),
        (LassoCV(alphas=[]), None, "at least one value"),
        (LassoCV(alphas=0), None, "number of alphas"),
    ],
)
def test_bad_parameters_are_named(model, weights, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*regression(), weights)


@pytest.mark.parametrize("name", ["groups", "patients"])
def test_metadata_is_routed_to_the_splitter(name):
    X, y = load_diabetes(return_X_y=True)
    with config_context(enable_metadata_routing=True):
        splitter = GroupKFold(2).set_split_request(groups=name)
        params = {name: np.arange(len(y)) % 5}
        ours, theirs = (
            cross_validate(kind(alphas=[1.0, 0.1], cv=splitter, tol=1e-10, max_iter=10**5), X, y, cv=2, params=params)
            for kind in (LassoCV, linear_model.LassoCV)
        )
    assert_allclose(ours["test_score"], theirs["test_score"], atol=1e-6)


def test_an_exact_fit_without_a_penalty():
    model = Lasso(alpha=0).fit([[1.0], [2.0], [3.0]], [3.0, 5.0, 7.0])
    assert_allclose([*model.coef_, model.intercept_], [2, 1])


def test_an_elastic_net_on_one_hot_rows_with_absent_levels():
    rng = np.random.default_rng(0)
    levels = rng.integers(0, 30, 500)
    X = np.eye(100)[levels]
    y = 2e5 + 3e4 * rng.standard_normal(30)[levels] + 1e4 * rng.standard_normal(500)
    model = ElasticNet().fit(X, y)
    assert_allclose(model.coef_, linear_model.ElasticNet(tol=1e-14).fit(X, y).coef_, rtol=1e-7)
    assert model.n_iter_ <= 4


def test_one_weight_stands_for_all_and_an_unknown_parameter_is_named():
    X = np.eye(4)
    y = np.arange(4.0)
    assert Lasso(0.1).fit(X, y, sample_weight=3).coef_ == pytest.approx(Lasso(0.1).fit(X, y).coef_)
    with pytest.raises(TypeError, match="fit takes 'other' only with"):
        LassoCV(cv=2).fit(X, y, other=y)


def test_ctrl_c_is_passed_on(monkeypatch):
    stop_at(monkeypatch, 0, "interrupted")
    with pytest.raises(KeyboardInterrupt):
        Lasso(0.1).fit(np.eye(4), np.arange(4.0))


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.bool_])
@pytest.mark.parametrize("model", [Lasso(0.1), SqrtLasso(), ElasticNet(0.1), LassoCV(alphas=3, cv=2)], ids=repr)
def test_narrow_integers_give_the_fit_of_their_values(model, dtype):
    rng = np.random.default_rng(0)
    X = rng.integers(-100, 100, (60, 20)).clip(0 if dtype is np.bool_ else -100).astype(dtype)
    wide = X.astype(float)
    y = wide[:, 0] - 2 * wide[:, 1] + rng.standard_normal(60)
    assert_allclose(model.fit(X, y).predict(X), model.fit(wide, y).predict(wide), atol=1e-4)


def test_int8_is_not_widened_whole_to_fit_or_to_predict(monkeypatch):
    monkeypatch.setattr("gpusocp.interfaces.sklearn.base._PREDICTION_ENTRIES", 10_000)
    X = np.random.default_rng(0).integers(0, 3, (500, 20_000), dtype=np.int8)
    y = X[:, 0] - 2.0 * X[:, 1]
    tracemalloc.start()
    try:
        Lasso(0.5, backend="numpy").fit(X, y).predict(X)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < X.nbytes
