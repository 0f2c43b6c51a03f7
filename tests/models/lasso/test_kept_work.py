"""Factors and Gram matrices that are reused between steps, rounds and values of α save work and change no answer."""

import numpy as np
import pytest

from gpusocp import lasso, lasso_path, sqrt_lasso_path
from gpusocp.backends import get_backend
from gpusocp.linsys.gram_factor import GramCholesky
from gpusocp.models.lasso import alpha_max
from gpusocp.models.lasso.subproblem import newton
from tests.support.lasso_checks import assert_solves, fit
from tests.support.model_checks import assert_lasso_optimal, regression


def test_an_updated_factor_solves_the_new_system_from_few_products():
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((400, 500))
    rhs = rng.standard_normal(400)
    shifts = np.full(400, 0.5)
    gram = rows @ rows.T
    factor = GramCholesky(get_backend("numpy"))
    asked = []

    def block(left, right):
        asked.append(len(left) * len(right))
        return gram[np.ix_(left, right)]

    in_set = np.arange(400) < 300
    for flipped in ([], [290, 350, 351], [299], [390], [280, 290, 350]):
        in_set[flipped] ^= True
        factor.update(block, in_set, shifts, -np.arange(400.0))
        expected = np.linalg.solve((gram + np.diag(shifts))[in_set][:, in_set], rhs[in_set])
        np.testing.assert_allclose(factor.solve(rhs)[in_set], expected, atol=1e-12)
    assert sum(asked[1:]) < 0.1 * asked[0]


@pytest.mark.parametrize("root", [False, True], ids=["lasso", "sqrt"])
def test_a_tall_path_reads_the_data_twice(root):
    X, y = regression(5000, 100, used=30)
    X[:, 7] = -X[:, 3]
    path = (sqrt_lasso_path if root else lasso_path)(X, y + np.roll(y, 1), fit_intercept=True, backend="numpy")
    assert sum(result.scans for result in path) == 2
    for result in path:
        assert_lasso_optimal(result, X, y + np.roll(y, 1), root, intercept=True)


def test_a_tiny_alpha_on_wide_data_takes_few_scans():
    X, y = regression(150, 3000, used=30)
    result = lasso(X, y, 1e-4 * alpha_max(X, y), backend="numpy")
    assert_lasso_optimal(result, X, y, False)
    assert result.scans <= 14


def test_a_sparse_support_too_large_to_factor():
    X, y = regression(1500, 4000, used=900, density=0.005)
    result = lasso(X, y, 0.03 * alpha_max(X, y, fit_intercept=True), fit_intercept=True, backend="numpy")
    assert_lasso_optimal(result, X, y, False, intercept=True)
    assert np.count_nonzero(result.coef) > 700


@pytest.mark.parametrize(("root", "fraction"), [(False, 0.1), (True, 0.8)], ids=["lasso", "sqrt"])
def test_large_groups_are_solved_by_factoring_one_direction_of_each(root, fraction, monkeypatch):
    monkeypatch.setattr(newton, "ITERATED_FLOPS", 0)
    monkeypatch.setattr(newton, "ITERATED_FEATURES", 50)
    X, y = regression(100, 900, used=100)
    options = {"groups": np.arange(900) // 15, "penalty_weights": 1.0 * (np.arange(60) > 0)}
    result = fit(X, y, fraction * alpha_max(X, y, root, **options), root, backend="numpy", **options)
    assert_solves(result, X, y, root, **options)
    assert np.count_nonzero(result.coef) > 100 and 0 < result.krylov_steps < 10 * result.newton_steps
