"""Sample weights, penalty weights, positivity, the ridge and groups."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import nnls
from scipy.sparse.linalg import aslinearoperator

from gpusocp import lasso, lasso_path, sqrt_lasso_path
from gpusocp.models.lasso import alpha_max
from gpusocp.models.lasso.design import operator as operator_design
from gpusocp.sources import arrays
from tests.support.lasso_checks import assert_solves, fit
from tests.support.model_checks import regression

EACH = ["samples", "weights", "positive", "ridge", "groups"]
ALL = " ".join(EACH)
MIXES = ["samples weights positive", "groups weights", "groups positive", ALL]
both = pytest.mark.parametrize("root", [False, True], ids=["lasso", "sqrt"])


def options_for(names, samples, features, root):
    """Return random options of the kinds that `names` lists.

    Groups are scattered and of unequal sizes, 1 among them. Both kinds of weight include zeros.
    """
    rng = np.random.default_rng(1)
    options = {"fit_intercept": True}
    count = features
    if "samples" in names:
        options["sample_weight"] = rng.integers(0, 4, samples) * rng.random(samples)
    if "groups" in names:
        labels = np.append(-1, rng.integers(0, features // 3, features - 1))
        options["groups"] = np.unique(labels, return_inverse=True)[1]
        count = options["groups"].max() + 1
    if "weights" in names:
        options["penalty_weights"] = rng.uniform(0.5, 2.0, count) * ~np.isin(np.arange(count), [1, 2])
    return options | {"positive": "positive" in names, "ridge": ("ridge" in names) * (0.5 if root else 3.0)}


def check(X, y, root, names, given=None, **settings):
    """Solve at α_max/2 with these options, on X or on its copy `given`, and check the optimality conditions."""
    options = options_for(names, *X.shape, root)
    alpha = 0.5 * alpha_max(X, y, root, **options)
    result = fit(X if given is None else given, y, alpha, root, **options, **settings)
    assert_solves(result, X, y, root, **options)
    return result


@both
@pytest.mark.parametrize("names", EACH + MIXES)
@pytest.mark.parametrize(("shape", "density"), [((80, 500), None), ((2500, 90), None), ((400, 600), 0.1)])
def test_each_option_on_wide_tall_and_sparse_data(root, names, shape, density):
    X, y = regression(*shape, density=density)
    check(X, y + 2.0, root, names, backend="numpy")


@both
@pytest.mark.parametrize("names", ["samples weights positive", ALL])
@pytest.mark.parametrize("linear_solver", ["direct", "cg"])
def test_every_back_end(backend, to_backend, root, names, linear_solver):
    X, y = regression(24, 9, used=3)
    check(X, y, root, names, to_backend(X), backend=backend, linear_solver=linear_solver)


@both
@pytest.mark.parametrize("names", ["samples weights positive", "groups weights", ALL])
@pytest.mark.parametrize("kind", ["tall sparse", "operator", "matrix-free", "wide file", "tall file", "dask"])
def test_every_kind_of_data(root, names, kind, monkeypatch, tmp_path):
    X, y = regression(*((600, 70) if "tall" in kind or kind == "dask" else (60, 90)))
    if kind == "tall sparse":
        given = sp.csr_array(X)
    elif kind == "dask":
        given = pytest.importorskip("dask.array").from_array(X, (350, 40))
    elif "file" in kind:
        monkeypatch.setattr(arrays, "VIEW_ENTRIES", 2000)
        monkeypatch.setattr(arrays, "MIN_ROWS", 40)
        np.save(tmp_path / "X.npy", X)
        given = np.load(tmp_path / "X.npy", mmap_mode="r")
    else:
        monkeypatch.setattr(operator_design, "OPERATOR_ENTRIES", 10**6 * (kind == "operator"))
        given = aslinearoperator(X)
    check(X, y, root, names, given, backend="numpy")


@both
@pytest.mark.parametrize("names", ["samples weights positive", "ridge", ALL])
@pytest.mark.parametrize("shape", [(90, 30), (2500, 20)])
def test_a_path_starts_where_the_first_penalised_feature_enters(root, names, shape):
    X, y = regression(*shape)
    options = options_for(names, *shape, root)
    path = (sqrt_lasso_path if root else lasso_path)(X, y, n_alphas=6, **options)
    assert len(path) == 6
    for result in path:
        assert_solves(result, X, y, root, slack=1e-3, **options)
    weights = options.get("penalty_weights", np.ones(shape[1]))[options.get("groups", slice(None))]
    assert not path.coefs[0][weights > 0].any()
    assert fit(X, y, 0.99 * path.alphas[0], root, **options).coef[weights > 0].any()


@both
def test_a_whole_weight_repeats_its_row(root):
    X, y = regression(40, 60)
    counts = np.random.default_rng(0).integers(0, 4, 40)
    weighted = fit(X, y, 3.0, root, fit_intercept=True, sample_weight=counts)
    repeated = fit(X.repeat(counts, axis=0), y.repeat(counts), 3.0, root, fit_intercept=True)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-9)
    assert weighted.intercept == pytest.approx(repeated.intercept)


@both
@pytest.mark.parametrize("samples", [30, 3000])
def test_no_penalty_at_all_is_least_squares(root, samples):
    X, y = regression(samples, 8)
    none = np.zeros(8)
    for options, expected in (({}, np.linalg.lstsq(X, y)[0]), ({"positive": True}, nnls(X, y)[0])):
        result = fit(X, y, 1.0, root, penalty_weights=none, **options)
        assert result.status == "optimal"
        np.testing.assert_allclose(result.coef, expected, atol=1e-9)
    exact = fit(np.column_stack((X, X[:, 0])), X[:, 0] + X[:, 1] / 3, 1.0, root, penalty_weights=[0, 0, *[1] * 6, 0])
    assert exact.status == "optimal" and exact.objective == 0 and not exact.coef[2:8].any()


def test_a_ridge_alone_and_its_copies_share_their_weight():
    X, y = regression(20, 150)
    X = np.tile(X, 3)
    result = lasso(X, y, 1.0, penalty_weights=np.zeros(450), ridge=2.0)
    np.testing.assert_allclose(result.coef, np.linalg.solve(X.T @ X + 2 * np.eye(450), X.T @ y), atol=1e-6)
    result = lasso(X, y, 5.0, ridge=2.0)
    assert_solves(result, X, y, False, ridge=2.0)
    np.testing.assert_allclose(result.coef[:150], result.coef[300:], atol=1e-6)


@pytest.mark.parametrize("options", [{"positive": True}, {"penalty_weights": np.repeat([1.0, 0.5], 10)}])
def test_a_copy_is_kept_if_it_is_the_better_one(options):
    X, y = regression(30, 10)
    X = np.hstack((X, -X))
    assert_solves(lasso(X, y, 2.0, warm_start=-np.ones(20), **options), X, y, False, **options)


def test_all_ways_to_write_groups_agree():
    X, y = regression(30, 6)
    weights = np.array([1.0, 2.0, 3.0])
    expected = lasso(X, y, 5.0, groups=np.repeat([0, 1, 2], 2), penalty_weights=weights).coef
    for groups in (2, [2, 2, 2], [[0, 1], range(2, 4), {4, 5}], np.arange(6).reshape(3, 2), list("aabbcc")):
        np.testing.assert_allclose(lasso(X, y, 5.0, groups=groups, penalty_weights=weights).coef, expected)
    backwards = lasso(X, y, 5.0, groups=[[j] for j in range(5, -1, -1)], penalty_weights=np.arange(6))
    np.testing.assert_allclose(backwards.coef, lasso(X, y, 5.0, penalty_weights=np.arange(6)[::-1]).coef)


def test_an_integer_for_alphas_is_one_value_with_a_warning():
    X, y = regression(30, 6)
    with pytest.warns(UserWarning, match="n_alphas=20") as caught:
        assert lasso_path(X, y, alphas=20).alphas.tolist() == [20.0]
    assert caught[0].filename == __file__
    with warnings.catch_warnings(action="error"):
        assert len(lasso_path(X, y, alphas=[20])) == len(lasso_path(X, y, alphas=20.0)) == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sample_weight": [1, 1]}, ValueError, "sample_weight must have 3 entries"),
        ({"sample_weight": [1, -1, 1]}, ValueError, "sample_weight must not be negative, but has -1 at position 1"),
        ({"sample_weight": [0, 0, 0]}, ValueError, "sample_weight must not be all zero"),
        ({"sample_weight": [1, np.nan, 1]}, ValueError, "sample_weight must be finite"),
        ({"penalty_weights": [1, 1, np.inf, 1]}, ValueError, "penalty_weights must be finite"),
        ({"penalty_weights": [1] * 4, "groups": 2}, ValueError, "2 entries, one for each group"),
        ({"groups": 3}, ValueError, "must divide the 4 features"),
        ({"groups": 0}, ValueError, "must divide the 4 features"),
        ({"groups": 2.0}, TypeError, "groups must be a group size"),
        ({"groups": [1, 2]}, ValueError, "which add up to 3"),
        ({"groups": []}, ValueError, "has 0 entries"),
        ({"groups": [0, 0.5, 1, np.nan]}, ValueError, "whole numbers or names"),
        ({"groups": ["a", None, "b", "b"]}, TypeError, "none missing"),
        ({"groups": [[0, 1], [1, 2, 3]]}, ValueError, "feature 1 is named 2 times"),
        ({"groups": [[0, 1], [3]]}, ValueError, "feature 2 is in none"),
        ({"groups": [[0, 1], [2, 4]]}, ValueError, "names feature 4"),
        ({"groups": [[0, 1, 2, 3], []]}, ValueError, r"groups\[1\] is empty"),
        ({"groups": [[0, 1, 2], 3]}, TypeError, "list of feature numbers"),
        ({"positive": "yes"}, TypeError, "positive must be True or False"),
        ({"ridge": -1.0}, ValueError, "ridge must be 0 or positive"),
        ({"n_alphas": 0}, ValueError, "n_alphas must be at least 1"),
        ({"n_alphas": 2.5}, TypeError, "n_alphas must be a whole number"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        lasso_path(np.eye(3, 4), np.ones(3), **options)
