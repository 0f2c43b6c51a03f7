"""Matrix-free steps on an int16 copy: they are accurate, give way to factors, and keep to the memory budget."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import lasso, lasso_path
from gpusocp.linsys import cost
from gpusocp.linsys.gram_factor import GramCholesky
from gpusocp.models.lasso import alpha_max
from gpusocp.models.lasso.working_set import forms
from gpusocp.models.lasso.working_set.gram_storage import GramStorage
from gpusocp.models.lasso.working_set.narrow_storage import NarrowStorage
from gpusocp.models.lasso.working_set.restricted_design import RestrictedDesign
from tests.support.checks import host
from tests.support.lasso_checks import assert_solves, fit


def design(n_samples, n_features, correlation=0.5, seed=0):
    """Return Gaussian columns, each correlated with the one before, and a noisy y that uses a tenth of them."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_samples, n_features))
    for j in range(1, n_features):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    return X, X[:, ::10].sum(axis=1) + 3 * rng.standard_normal(n_samples)


def relative_gap(X, y, alpha, w):
    """Return the duality gap of a plain Lasso, at the feasible multiple of its residual."""
    residual = y - X @ w
    value = residual @ residual / 2 + alpha * abs(w).sum()
    u = residual * min(1.0, alpha / abs(X.T @ residual).max())
    return (value - (y @ u - u @ u / 2)) / value


@pytest.fixture
def stored_forms(monkeypatch):
    """The form of each working set that is solved, in order."""
    seen = []
    choose = forms.FormChooser.choose

    def record(*arguments):
        choice = choose(*arguments)
        seen.append(choice.form)
        return choice

    monkeypatch.setattr(forms.FormChooser, "choose", record)
    return seen


@pytest.fixture
def no_gram(monkeypatch):
    """Fail the test if a Gram matrix is formed or factored."""

    def refuse(*arguments, **keywords):
        raise AssertionError("a Gram matrix was formed")

    monkeypatch.setattr(RestrictedDesign, "gram_block", refuse)
    monkeypatch.setattr(GramCholesky, "update", refuse)
    monkeypatch.setattr(GramStorage, "update_features", refuse)


@pytest.fixture
def always_worth_trying(monkeypatch):
    """Let `auto` try matrix-free steps on problems of any size."""
    monkeypatch.setattr(forms, "MIN_SAVING_SECONDS", -np.inf)


OPTIONS = {
    "plain": {},
    "intercept and weights": {"fit_intercept": True, "sample_weight": np.arange(120.0) % 3},
    "positive": {"positive": True},
    "ridge": {"ridge": 20.0},
    "groups": {"groups": np.arange(400) // 4},
    "positive groups with a ridge": {"groups": np.arange(400) // 4, "positive": True, "ridge": 5.0},
    "unpenalised features": {"penalty_weights": np.minimum(np.arange(400) // 3, 1) * np.linspace(0.5, 2, 400)},
}


@pytest.mark.parametrize("root", [False, True])
@pytest.mark.parametrize("name", OPTIONS)
def test_every_option_without_a_gram_matrix(no_gram, stored_forms, name, root):
    X, y = design(120, 400)
    options = OPTIONS[name]
    # At a smaller α the square root fits y exactly, and its residual says nothing about optimality.
    alpha = alpha_max(X, y, root, **options, linear_solver="cg") / (1.6 if root else 4)
    result = fit(X, y, alpha, root, **options, linear_solver="cg", backend="numpy")
    assert_solves(result, X, y, root, **options)
    assert set(stored_forms) == {NarrowStorage}


@pytest.mark.parametrize("kind", ["tall", "sparse"])
def test_cg_forms_no_gram_matrix_for_any_data(no_gram, kind):
    X, y = design(2500, 30) if kind == "tall" else design(120, 400)
    given = X if kind == "tall" else sp.csc_array(X)
    path = lasso_path(given, y, abs(X.T @ y).max() / np.array([2, 4, 8]), linear_solver="cg", backend="numpy")
    for result in path:
        assert_solves(result, X, y, root=False)


def test_on_each_back_end(backend, to_backend):
    X, y = design(40, 90)
    X = X.astype(np.float32)
    alpha = abs(X.T @ y).max() / 3
    result = lasso(to_backend(X), to_backend(y), alpha, linear_solver="cg", backend=backend)
    assert result.status == "optimal"
    assert relative_gap(X.astype(float), y, alpha, host(result.coef)) < 1e-8


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.bool_, np.int32, np.float16, np.float32])
@pytest.mark.parametrize("order", ["C", "F"])
def test_columns_are_kept_exactly_in_any_dtype(cpu_backend, dtype, order):
    X, y = design(150, 500)
    X = np.asarray(np.clip(np.rint(X + 0.5), 0, 2).astype(dtype), order=order)
    alpha = alpha_max(X, y, fit_intercept=True) / 5
    result = lasso(X, y, alpha, fit_intercept=True, linear_solver="cg", backend=cpu_backend)
    centred = X - X.mean(axis=0, dtype=float)
    assert result.status == "optimal"
    assert relative_gap(centred, y - y.mean(), alpha, result.coef) < 1e-8


@pytest.mark.parametrize(("x_scale", "y_scale"), [(1e-40, 1.0), (1e40, 1e-60), (1.0, 1e100)])
def test_data_beyond_the_range_of_float32(stored_forms, x_scale, y_scale):
    X, y = design(120, 400)
    alpha = abs(X.T @ y).max() / 5
    result = lasso(x_scale * X, y_scale * y, x_scale * y_scale * alpha, linear_solver="cg", backend="numpy")
    assert result.status == "optimal" and set(stored_forms) == {NarrowStorage}
    assert relative_gap(X, y, alpha, result.coef * x_scale / y_scale) < 1e-8


def test_shifted_columns_with_an_outlier(stored_forms):
    X, y = design(120, 400)
    X[0, ::7] = 300.0
    alpha = alpha_max(X, y, fit_intercept=True) / 30
    result = lasso(X + 1e4, y, alpha, fit_intercept=True, linear_solver="cg", backend="numpy")
    assert result.status == "optimal"
    assert relative_gap(X - X.mean(axis=0), y - y.mean(), alpha, result.coef) < 1e-7


def ill_conditioned(kind):
    if kind == "monomials":
        t = np.linspace(0, 1, 120)
        return t[:, None] ** np.arange(60), np.sin(9 * t)
    X, y = design(120, 400, correlation=0.999 if kind == "neighbours" else 0.5)
    return (np.repeat(X[:, :100], 4, axis=1) if kind == "repeats" else X), y


@pytest.mark.parametrize("linear_solver", ["auto", "cg"])
@pytest.mark.parametrize("kind", ["neighbours", "repeats", "monomials"])
def test_ill_conditioned_columns(always_worth_trying, stored_forms, kind, linear_solver):
    X, y = ill_conditioned(kind)
    result = lasso(X, y, abs(X.T @ y).max() / 3000, linear_solver=linear_solver, backend="numpy")
    assert_solves(result, X, y, root=False)
    assert stored_forms[0] is NarrowStorage
    if linear_solver == "auto" and kind != "repeats":
        assert stored_forms[-1] is not NarrowStorage


def test_a_large_support_goes_matrix_free_and_a_small_one_does_not(stored_forms, cpu_backend):
    X, y = design(600, 3000)
    groups = np.arange(3000) // 10
    top = alpha_max(X, y, groups=groups)
    assert_solves(lasso(X, y, top / 10, groups=groups, backend=cpu_backend), X, y, root=False, groups=groups)
    assert stored_forms[-1] is NarrowStorage
    stored_forms.clear()
    lasso(X, y, abs(X.T @ y).max() / 1.5, backend=cpu_backend)
    assert NarrowStorage not in stored_forms


def test_a_tight_budget_is_kept_by_going_matrix_free(monkeypatch, stored_forms):
    X, y = design(500, 3000)
    X = X.astype(np.float32)
    alpha = abs(X.T @ y).max() / 4
    budget = 6e6
    monkeypatch.setattr(cost, "host_budget_bytes", lambda: budget)
    tracemalloc.start()
    try:
        result = lasso(X, y, alpha, backend="numpy")
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert result.status == "optimal" and stored_forms[-1] is NarrowStorage
    assert relative_gap(X.astype(float), y, alpha, result.coef) < 1e-8
    assert peak < budget


def test_a_set_that_fits_in_no_form_gives_sizes_and_advice_that_works(monkeypatch):
    X, y = design(500, 3000)
    top = abs(X.T @ y).max()
    monkeypatch.setattr(cost, "host_budget_bytes", lambda: 2e6)
    with pytest.raises(
        MemoryError, match=r"of \d+ features and 500 samples needs about .* MB.* only 2 MB.*raise alpha"
    ):
        lasso(X, y, top / 20, backend="numpy")
    assert lasso(X, y, top / 1.2, backend="numpy").status == "optimal"


def test_the_time_limit_ends_the_steps_with_true_bounds(monkeypatch):
    X, y = design(120, 400)
    alpha = abs(X.T @ y).max() / 20
    # The clock counts CG steps.
    monkeypatch.setattr("gpusocp.linsys.SolveStats.seconds_left", property(lambda stats: 40.5 - stats.krylov_steps))
    result = lasso(X, y, alpha, linear_solver="cg", time_limit=100.0, backend="numpy")
    monkeypatch.undo()
    assert (result.status, result.krylov_steps) == ("time_limit", 41)
    assert result.objective == pytest.approx(np.sum((y - X @ result.coef) ** 2) / 2 + alpha * abs(result.coef).sum())
    assert result.lower_bound <= lasso(X, y, alpha).objective < result.objective < y @ y / 2
