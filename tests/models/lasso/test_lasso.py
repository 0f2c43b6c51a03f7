"""The Lasso and the square-root Lasso without options: kinds of data, warm starts, paths, early exits and bad input."""

import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from gpusocp import lasso, lasso_path, sqrt_lasso, sqrt_lasso_path
from gpusocp.models.lasso import alpha_max
from gpusocp.models.lasso.design import operator as operator_design
from gpusocp.models.lasso.working_set.solver import LassoModel
from tests.support.checks import data_file, host, norm
from tests.support.lasso_checks import fit
from tests.support.model_checks import (
    EARLY_EXITS,
    assert_lasso_optimal,
    assert_objective,
    layouts,
    regression,
)


@pytest.fixture(params=[False, True], ids=["lasso", "sqrt"])
def root(request):
    return request.param


def largest_alpha(X, y, root, intercept=False):
    """Return the least α at which all coefficients are 0, computed here from its definition."""
    y = y - y.mean() if intercept else y
    return abs(X.T @ y).max() / (norm(y) if root else 1.0)


def monomials(name, degree=7):
    """Return X, whose columns are all monomials of a public data set's features up to `degree`, and y."""
    lines = [line.split() for line in data_file(f"regression/{name}_scale").read_text().splitlines()]
    entries = [dict(pair.split(":") for pair in line[1:]) for line in lines]
    base = np.array([[float(row.get(key, 0)) for row in entries] for key in sorted(set().union(*entries))])
    level = [(0, np.ones(len(lines)))]
    columns = [level[0][1]]
    for _ in range(degree):
        level = [(j, column * base[j]) for first, column in level for j in range(first, len(base))]
        columns += [column for _, column in level]
    return np.array(columns).T, np.array([float(line[0]) for line in lines])


@pytest.mark.parametrize(
    ("name", "alpha", "value"),
    [("mpg", 1.20646095, 104.6835989), ("housing", 2.37065633, 206.9889876), ("bodyfat", 0.37256639, 0.4549743228)],
)
def test_the_paper_s_regressions(cpu_backend, name, alpha, value):
    X, y = monomials(name)
    result = sqrt_lasso(X, y, alpha, backend=cpu_backend)
    assert_lasso_optimal(result, X, y, True)
    assert result.objective == pytest.approx(value, rel=1e-8)
    assert result.scans <= 7


@pytest.mark.parametrize("linear_solver", ["direct", "cg", "qmr"])
@pytest.mark.parametrize("density", [None, 0.3], ids=["dense", "sparse"])
def test_back_ends_and_linear_solvers_agree(backend, to_backend, root, linear_solver, density):
    X, y = regression(12, 20, used=3, density=density)
    alpha = 0.5 * largest_alpha(X, y, root, True)
    result = fit(
        to_backend(X), to_backend(y), alpha, root, fit_intercept=True, backend=backend, linear_solver=linear_solver
    )
    assert_lasso_optimal(result, X, y, root, intercept=True)
    reference = fit(X, y, alpha, root, fit_intercept=True, backend="numpy")
    assert result.objective == pytest.approx(reference.objective, rel=1e-8)
    assert type(result.coef) is type(to_backend(y)) and result.backend == backend
    assert result.krylov_steps > 0 or linear_solver == "direct"


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    ("shape", "density"), [((100, 3000), None), ((20000, 40), None), ((600, 6000), 0.02), ((20000, 300), 0.02)]
)
def test_wide_and_tall_problems(cpu_backend, root, shape, density, intercept):
    X, y = regression(*shape, density=density)
    y += 3.0 * intercept
    alpha = 0.7 * largest_alpha(X, y, root, intercept)
    result = fit(X, y, alpha, root, fit_intercept=intercept, backend=cpu_backend, method="alm")
    assert_lasso_optimal(result, X, y, root, intercept)
    assert 0 < np.count_nonzero(result.coef) < 100


@pytest.mark.parametrize("samples", [100, 20000])
def test_large_means_and_unequal_columns(root, samples):
    X, y = regression(samples, 30)
    X = X * np.geomspace(1e-3, 1e3, 30) + 1e4
    X[:, 0] = 0.1
    centred = X - X.mean(axis=0)
    alpha = 1e-3 * largest_alpha(centred, y, root, True)
    result = fit(X, y + 1e5, alpha, root, fit_intercept=True)
    reference = fit(centred, y - y.mean(), alpha, root)
    assert_lasso_optimal(reference, centred, y - y.mean(), root)
    assert result.status == "optimal" and result.objective == pytest.approx(reference.objective, rel=1e-8)


@pytest.mark.parametrize("gathered", [True, False], ids=["columns", "matrix-free"])
@pytest.mark.parametrize("intercept", [False, True])
def test_an_operator(cpu_backend, root, intercept, gathered, monkeypatch):
    if not gathered:
        monkeypatch.setattr(operator_design, "OPERATOR_ENTRIES", 0)
    X, y = regression(60, 300)
    alpha = 0.4 * largest_alpha(X, y, root, intercept)
    result = fit(aslinearoperator(X), y, alpha, root, fit_intercept=intercept, backend=cpu_backend)
    assert result.status == "optimal"
    assert_objective(result, X, y, root)
    assert result.objective == pytest.approx(fit(X, y, alpha, root, fit_intercept=intercept).objective, rel=1e-8)


@pytest.mark.parametrize("alpha", [1e-2, 1e-5])
def test_an_exact_fit_is_basis_pursuit(backend, alpha):
    X, y = regression(8, 20, used=3)
    least_norm = linprog(np.ones(40), A_eq=np.hstack((X, -X)), b_eq=y).fun
    result = sqrt_lasso(X, y, alpha, backend=backend)
    assert result.status == "optimal" and result.gap < 1e-8
    assert norm(X @ result.coef - y) < 1e-10
    assert result.objective == pytest.approx(alpha * least_norm, rel=1e-8)
    assert result.lower_bound <= alpha * least_norm * (1 + 1e-10)


@pytest.mark.parametrize("noise", [0.0, 1e-10, 1e-6])
def test_a_tall_exact_fit(cpu_backend, noise):
    X, other = regression(20000, 30)
    coef = np.append([1.0, -2.0, 3.0], np.zeros(27))
    result = sqrt_lasso(X, X @ coef + noise * np.roll(other, 1), 20.0, backend=cpu_backend)
    assert result.status == "optimal"
    np.testing.assert_allclose(result.coef, coef, atol=1e-7 + 10 * noise)


def test_a_nearly_exact_tall_fit_with_a_tiny_alpha(cpu_backend):
    X, other = regression(3000, 10)
    y = X[:, :3].sum(axis=1) + 1e-6 * np.roll(other, 1)
    result = sqrt_lasso(X, y, 1e-3, backend=cpu_backend)
    assert result.status == "optimal"
    assert_objective(result, X, y, True)


def test_a_tiny_alpha_uses_every_feature(cpu_backend, root):
    X, y = regression(500, 260)
    result = fit(X, y, 1e-6 * largest_alpha(X, y, root), root, backend=cpu_backend)
    assert_lasso_optimal(result, X, y, root)
    assert np.count_nonzero(result.coef) > 250


def test_zero_answers_take_one_scan(backend, root):
    X, y = regression(10, 15)
    top = alpha_max(X, y, square_root=root, backend=backend)
    assert top == pytest.approx(largest_alpha(X, y, root))
    cases = [(X, y, top, False), (X, y, 2 * top, False), (X, 0 * y, 1.0, False), (0 * X, y, 1.0, False)]
    for data, target, alpha, intercept in [*cases, (X, np.full(10, 0.1), 1.0, True)]:
        result = fit(data, target, alpha, root, fit_intercept=intercept, backend=backend)
        assert (result.status, result.scans, result.newton_steps) == ("optimal", 1, 0)
        assert not result.coef.any()
        assert_objective(result, data, target, root)
    assert fit(X, y, 0.99 * top, root, backend=backend).coef.any()


@pytest.mark.parametrize(("x_scale", "y_scale"), [(1e-9, 1e9), (1e9, 1e-9), (1e-9, 1e-9), (1e9, 1e9)])
def test_scale_changes_nothing(backend, root, x_scale, y_scale):
    X, y = regression(12, 8, used=3)
    X = x_scale * X
    y = y_scale * y
    assert_lasso_optimal(fit(X, y, 0.3 * largest_alpha(X, y, root), root, backend=backend), X, y, root)


@pytest.mark.parametrize(("samples", "copies"), [(50, 300), (5000, 20)])
def test_repeated_and_empty_columns(cpu_backend, root, samples, copies):
    X, y = regression(samples, 20)
    repeated = np.tile(np.hstack((X, -X, 0 * X[:, :1])), copies)
    result = fit(repeated, y, 0.1 * largest_alpha(X, y, root), root, backend=cpu_backend)
    assert_lasso_optimal(result, repeated, y, root)
    assert np.count_nonzero(result.coef) <= 20 and result.scans <= 5


def test_every_dense_layout_gives_the_same_answer(backend):
    rng = np.random.default_rng(0)
    X = rng.integers(-9, 9, (9, 4)).astype(float)
    y = rng.integers(0, 9, 9, dtype=np.uint8)
    for name, given in layouts(X).items():
        assert_lasso_optimal(lasso(given, y[:, None], 20.0, backend=backend), X, 1.0 * y, False)
        assert np.array_equal(given, X), name


def test_every_sparse_format_gives_the_same_answer_and_is_unchanged(cpu_backend):
    values = np.array([100, 100, 3, 7, 5], np.int8)
    rows = np.array([2, 2, 0, 1, 0])
    starts = np.array([0, 3, 5])
    untidy = sp.csc_matrix((values, rows, starts), shape=(3, 2))
    X = np.array([[3.0, 5.0], [0.0, 7.0], [200.0, 0.0]])
    y = np.array([1.0, 2.0, 3.0])
    for given in (untidy, *(sp.csr_array(X).asformat(name) for name in ("csr", "coo", "lil", "dok", "dia", "bsr"))):
        assert_lasso_optimal(lasso(given, y, 1.0, backend=cpu_backend), X, y, False)
    assert untidy.indices.tolist() == [2, 2, 0, 1, 0] and untidy.data.tolist() == [100, 100, 3, 7, 5]


@pytest.mark.parametrize(("shape", "order"), [((200, 50_000), "C"), ((200, 50_000), "F"), ((200_000, 50), "F")])
def test_the_data_is_not_copied(cpu_backend, shape, order):
    X = np.asarray(np.random.default_rng(0).random(shape, np.float32), order=order)
    y = X[:, :3].sum(axis=1)
    alpha = 0.5 * alpha_max(X, y, fit_intercept=True, backend=cpu_backend)
    lasso(X[:50, :50], y[:50], 0.1, backend=cpu_backend)
    tracemalloc.start()
    try:
        result = lasso(X, y, alpha, fit_intercept=True, backend=cpu_backend)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.status == "optimal"
    assert peak < 0.25 * X.nbytes


@pytest.mark.parametrize(
    ("shape", "density", "fraction"),
    [((60, 500), None, 0.4), ((20000, 40), None, 1e-4), ((600, 6000), 0.02, 0.6), ((30, 200), None, 1e-3)],
)
def test_warm_starts(cpu_backend, root, shape, density, fraction):
    X, y = regression(*shape, density=density)
    alpha = fraction * largest_alpha(X, y, root)
    first = fit(X, y, alpha, root, backend=cpu_backend)
    again = fit(X, y, alpha, root, warm_start=first, backend=cpu_backend)
    assert (again.status, again.newton_steps) == ("optimal", 0)
    for start in (first.coef, 1e6 * np.random.default_rng(0).standard_normal(shape[1])):
        result = fit(X, y, 1.1 * alpha, root, warm_start=start, backend=cpu_backend)
        assert result.status == "optimal"
        assert result.objective == pytest.approx(fit(X, y, 1.1 * alpha, root).objective, rel=2e-8)


def test_a_path_keeps_the_caller_s_order(backend, to_backend, root):
    X, y = regression(15, 10, used=3)
    alphas = largest_alpha(X, y, root) * np.array([0.3, 2.0, 0.6])
    path = (sqrt_lasso_path if root else lasso_path)(to_backend(X), y, alphas, backend=backend)
    assert [result.alpha for result in path] == path.alphas.tolist() == alphas.tolist()
    for position in range(3):
        assert_lasso_optimal(path[position], X, y, root)
        np.testing.assert_array_equal(host(path.coefs)[position], host(path.results[position].coef))
    assert "3 optimal" in repr(path)


@pytest.mark.parametrize("shape", [(400, 600), (20000, 40)])
def test_the_default_path_is_cheaper_than_cold_solves(shape):
    X, y = regression(*shape)
    path = lasso_path(X, y, fit_intercept=True)
    assert not path.coefs[0].any() and path.coefs[1].any()
    for result in path:
        assert_lasso_optimal(result, X, y, False, intercept=True)
    cold = [lasso(X, y, result.alpha, fit_intercept=True) for result in path[1::5]]
    assert sum(result.newton_steps for result in path[1::5]) < 0.5 * sum(result.newton_steps for result in cold)


@pytest.mark.parametrize(("settings", "status"), EARLY_EXITS)
def test_every_exit_gives_valid_bounds(cpu_backend, root, settings, status):
    X, y = regression(40, 2000, used=20)
    alpha = 0.05 * largest_alpha(X, y, root)
    result = fit(X, y, alpha, root, backend=cpu_backend, **settings)
    assert result.status == status
    assert_objective(result, X, y, root)
    finished = fit(X, y, alpha, root, warm_start=result, backend=cpu_backend)
    assert finished.status == "optimal"
    assert 0 < result.lower_bound < finished.objective < result.objective


def test_ctrl_c_ends_a_whole_path(monkeypatch):
    X, y = regression(30, 20)
    scan = LassoModel.scan
    calls = itertools.count()

    def interrupt_the_third(model):
        if next(calls) == 2:
            raise KeyboardInterrupt
        scan(model)

    monkeypatch.setattr(LassoModel, "scan", interrupt_the_third)
    path = lasso_path(X, y)
    assert [result.status for result in path] == ["optimal"] * 3 + ["interrupted"] * 27
    assert_objective(path[-1], X, y, False)


@pytest.mark.parametrize("kind", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array])
def test_a_bad_entry_is_reported_with_its_position(backend, kind):
    X, y = regression(20, 9)
    X[11, 7] = np.nan
    y[11] = 0.0
    with pytest.raises(ValueError, match=r"X must be finite, but has NaN at position \(11, 7\)"):
        lasso(kind(X), y, 1.0, backend=backend)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda X, y: lasso(X, y, 0.0), ValueError, "alpha must be positive"),
        (lambda X, y: lasso(X, y, np.nan), ValueError, "alpha must be positive"),
        (lambda X, y: lasso(X, y, "1"), TypeError, "alpha must be a number"),
        (lambda X, y: lasso(X, y[:2], 1.0), ValueError, "y must have 3 entries"),
        (lambda X, y: lasso(X, X, 1.0), ValueError, "y must be a vector"),
        (lambda X, y: lasso(X, None, 1.0), TypeError, "y must be a vector"),
        (lambda X, y: lasso(X, y * [1, np.inf, 1], 1.0), ValueError, "y must be finite, but has inf at position 1"),
        (lambda X, y: lasso(y, y, 1.0), ValueError, "X must be a matrix"),
        (lambda X, y: lasso(sp.csr_array(1j * X), y, 1.0), TypeError, "X must hold real"),
        (lambda X, y: lasso(LinearOperator((3, 3), X.dot), y, 1.0), TypeError, "without rmatvec"),
        (lambda X, y: lasso(X, 1e200 * y, 1.0), ValueError, "y has entries so large"),
        (lambda X, y: sqrt_lasso(X, 1e-200 * y, 0.1), ValueError, "y has entries so small"),
        (lambda X, y: lasso(X, y, 1.0, warm_start=[1.0]), ValueError, "warm_start must have 3"),
        (lambda X, y: lasso(X, y, 1.0, tolerance=1.0), TypeError, "unknown setting"),
        (lambda X, y: lasso(X, y, 1.0, intercept=True), TypeError, "write fit_intercept=True"),
        (lambda X, y: lasso_path(X, y, []), ValueError, "alphas must not be empty"),
        (lambda X, y: lasso_path(X, y, [1.0, -1.0]), ValueError, "alphas must be positive"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        call(np.eye(3), np.ones(3))


def test_the_conic_solver_solves_a_lasso_without_polishing(monkeypatch):
    monkeypatch.setattr("gpusocp.models.lasso.subproblem.polish.MAX_STEPS", 0)
    X, y = regression(20, 50, used=15)
    assert_lasso_optimal(lasso(X, y, 1.0), X, y, False)


@pytest.mark.parametrize(("spread", "cause"), [(1e-7, "the features in use are nearly dependent"), (1.0, None)])
def test_a_lasso_that_stalls_blames_float64_only_with_cause(monkeypatch, spread, cause):
    monkeypatch.setattr("gpusocp.models.lasso.working_set.solver.ROUNDING_MARGIN", -1.0)
    monkeypatch.setattr("gpusocp.algorithm.working_set.ObjectiveBounds.gap", 1e-6)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 1)) + spread * rng.standard_normal((400, 6))
    result = lasso(X, rng.standard_normal(400), 1e-3 * spread)
    assert result.status == "inaccurate"
    assert cause in result.message if cause else "float64" not in result.message
