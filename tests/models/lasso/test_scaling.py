"""Unscaled and polynomial features, a tiny α, and planted optima in any units."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import lasso, sqrt_lasso
from gpusocp.models.lasso.subproblem import solve
from tests.support.checks import host
from tests.support.lasso_checks import fit
from tests.support.planted_lasso import outcome


def powers(first, last, samples, degree, period):
    """Return the raw powers t, …, t^degree on an even grid, and the target sin(t/period)."""
    t = np.linspace(first, last, samples)
    return t[:, None] ** np.arange(1, degree + 1), np.sin(t / period)


def exact_optimum(X, y, alpha, signs):
    """Solve the conditions for these signs in rational arithmetic, check all the others, and return the value."""
    X, y = (np.vectorize(Fraction, otypes=[object])(part) for part in (X, y))
    X = X - X.sum(axis=0) / len(y)
    y = y - y.sum() / len(y)
    alpha = Fraction(alpha)
    used = np.flatnonzero(signs)
    system = np.column_stack((X[:, used].T @ X[:, used], X[:, used].T @ y - [alpha * int(s) for s in signs[used]]))
    for k in range(len(used)):
        pivot_row = system[k] / system[k, k]
        system = system - np.outer(system[:, k], pivot_row)
        system[k] = pivot_row
    w = system[:, -1]
    residual = y - X[:, used] @ w
    assert (w * signs[used].astype(int) > 0).all() and abs(X.T @ residual).max() <= alpha
    return float(residual @ residual / 2 + alpha * abs(w).sum())


@pytest.mark.parametrize(("last", "degree", "value"), [(1e3, 5, 0.0043272054), (1e4, 4, 0.003568309247)])
def test_raw_powers_from_a_cold_start(backend, last, degree, value):
    result = lasso(*powers(0, last, 10, degree, last / 5), 1.0, fit_intercept=True, backend=backend)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    ("data", "alpha"),
    [
        ((0, 1e3, 40, 8, 200), 1e-8),
        ((0, 1e6, 2100, 5, 2e5), 1e-8),
        ((0, 100, 10, 12, 20), 1.0),
        ((0, 100, 60, 12, 20), 1e-3),
        ((1990, 2020, 31, 3, 6), 1e-3),
        ((1990, 2020, 31, 4, 6), 1.0),
    ],
)
def test_polynomials_reach_the_exact_optimum(data, alpha):
    X, y = powers(*data)
    result = lasso(X, y, alpha, fit_intercept=True, backend="numpy")
    value = exact_optimum(X, y, alpha, np.sign(result.coef))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(value, rel=1e-8) and result.lower_bound <= value * (1 + 1e-9)


@pytest.mark.parametrize("root", [False, True], ids=["lasso", "sqrt"])
def test_monotone_polishing_solves_nearly_dependent_features_alone(backend, root, monkeypatch):
    def prepare(self):
        solve.polish_monotone(self._best_pair, self._stats, None)

    X, y = powers(0, 100, 20, 9, 20)
    expected = fit(X, y, 1e-2, root, fit_intercept=True, backend="numpy")
    monkeypatch.setattr(solve.LassoSubproblem, "conic_subproblem", prepare)
    result = fit(X, y, 1e-2, root, fit_intercept=True, backend=backend)
    assert result.status == "optimal"
    value = expected.objective if root else exact_optimum(X, y, 1e-2, np.sign(host(result.coef)))
    assert result.objective == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize("limit", ["MONOTONE_FLOPS", "MONOTONE_STEPS_PER_FEATURE"])
def test_monotone_polishing_that_may_take_no_step_proves_nothing(limit, monkeypatch):
    monkeypatch.setattr(f"gpusocp.models.lasso.subproblem.polish.{limit}", -1)
    monkeypatch.setattr(
        solve.LassoSubproblem,
        "conic_subproblem",
        lambda self: solve.polish_monotone(self._best_pair, self._stats, None),
    )
    assert lasso(*powers(0, 100, 20, 9, 20), 1e-2, backend="numpy").status == "numerical_error"


def test_where_float64_is_the_limit_the_value_is_right_and_the_message_says_so():
    X, y = powers(1990, 2020, 10, 4, 6)
    result = lasso(X, y, 1e-8, fit_intercept=True, backend="numpy")
    assert result.status == "inaccurate"
    assert "float64 is the limit" in result.message and "rescale" in result.message
    assert result.objective == pytest.approx(exact_optimum(X, y, 1e-8, np.sign(result.coef)), rel=1e-6)


@pytest.mark.parametrize("root", [False, True], ids=["lasso", "sqrt"])
def test_unpenalised_features_among_nearly_dependent_ones(root):
    X, y = powers(0, 100, 30, 9, 20)
    result = fit(X, y, 1e-2, root, fit_intercept=True, penalty_weights=np.arange(9) < 7, backend="numpy")
    nearly = fit(X, y, 1e-2, root, fit_intercept=True, penalty_weights=[1] * 7 + [1e-9] * 2, backend="numpy")
    assert result.status == "optimal" and result.objective == pytest.approx(nearly.objective, rel=1e-8)


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_planted_optima_in_any_units(first):
    for seed in range(first, first + 20):
        result, error, error_of_bound = outcome(seed, backend="numpy")
        assert result.status == "optimal" and abs(error) < 1e-6 and error_of_bound < 1e-8, seed


def test_a_group_of_a_long_and_a_short_column(backend):
    result = lasso(np.array([[3e5, -1e-3], [-1e5, 0]]), [-4.0, -4], 1e-3, groups=2, backend=backend)
    assert result.status == "optimal" and result.objective == pytest.approx(11, rel=1e-8)


@pytest.mark.parametrize("root", [False, True], ids=["lasso", "sqrt"])
def test_idle_groups_in_raw_units_are_exactly_zero(root):
    """The other groups are orthogonal to y and to the first, which fits y exactly at a small enough α."""
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 9)))[0]
    X = basis * np.tile([1e5, 1.0, 1e-3], 3)
    result = fit(X, basis[:, :3].sum(axis=1), 1e-4, root, groups=3, backend="numpy")
    assert result.status == "optimal"
    assert np.flatnonzero(result.coef).tolist() == [0, 1, 2]
    if root:
        assert result.objective == pytest.approx(1e-4 * np.linalg.norm([1e-5, 1.0, 1e3]), rel=1e-8)


def test_a_sparse_exact_fit_with_an_intercept_and_an_unpenalised_feature(backend):
    X = sp.csr_array([[0.0, -3], [-3, 0], [-2, 0]])
    result = sqrt_lasso(X, [-5.0, 0, 3], 1e-3, fit_intercept=True, penalty_weights=[0, 1], backend=backend)
    assert result.status == "optimal" and result.objective == pytest.approx(14e-3 / 3, rel=1e-8)
