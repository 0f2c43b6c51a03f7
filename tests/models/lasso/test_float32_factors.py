"""Where float64 is slow, Gram matrices are factored in float32. The answers must be those of float64."""

from collections import Counter

import numpy as np
import pytest

from gpusocp import lasso, lasso_path
from gpusocp.backends import dense, get_backend, to_host
from gpusocp.linsys import gram_factor
from gpusocp.linsys.refinement import Precision
from gpusocp.models.lasso import alpha_max
from gpusocp.models.lasso.subproblem import reduced_newton
from gpusocp.models.lasso.working_set import gram_solvers
from gpusocp.models.lasso.working_set.restricted_design import RestrictedDesign
from tests.support.lasso_checks import assert_solves, fit
from tests.support.model_checks import assert_lasso_optimal, regression


@pytest.fixture
def factored(monkeypatch):
    """Make NumPy's float64 count as slow, and return a list that receives the dtype of each Gram matrix factored."""
    backend = get_backend("numpy")
    monkeypatch.setattr(type(backend), "rates", backend.rates._replace(has_slow_float64=True))
    dtypes = []

    def cholesky(matrix):
        dtypes.append(matrix.dtype.name)
        return dense.cholesky(matrix)

    monkeypatch.setattr(gram_factor, "cholesky", cholesky)
    monkeypatch.setattr(reduced_newton, "cholesky", cholesky)
    return dtypes


def correlated(correlation):
    X, _ = regression(150, 600)
    for j in range(1, 600):
        X[:, j] = correlation * X[:, j - 1] + (1 - correlation**2) ** 0.5 * X[:, j]
    return X


def repeated(noise):
    X, _ = regression(150, 600)
    return np.tile(X[:, :200], 3) + noise * X


def monomials():
    points = np.random.default_rng(0).uniform(0, 1, (2, 150))
    return np.column_stack([points[0] ** i * points[1] ** j for i in range(16) for j in range(16)])


def target(X):
    rng = np.random.default_rng(1)
    signal = X[:, ::15] @ rng.standard_normal(X[:, ::15].shape[1])
    return signal + 0.1 * signal.std() * rng.standard_normal(len(X))


def design_of(rows):
    norms = np.linalg.norm(rows, axis=1)
    return RestrictedDesign(get_backend("numpy"), rows, norms, 0 * norms, np.ones(rows.shape[1]))


OPTIONS = {
    "plain": {},
    "intercept": {"fit_intercept": True},
    "ridge": {"ridge": 5.0},
    "positive": {"positive": True},
    "groups": {"groups": np.arange(600) // 4},
    "large groups": {"groups": np.arange(600) // 50},  # whose active features far outnumber the samples
    "unpenalised": {"penalty_weights": 1.0 * (np.arange(600) > 4)},
}


@pytest.mark.parametrize("root", [False, True], ids=["lasso", "sqrt"])
@pytest.mark.parametrize("name", OPTIONS)
def test_well_conditioned_data_is_factored_in_float32(factored, name, root):
    X, y = regression(150, 600, used=20)
    y += 2 * np.roll(y, 1) / y.std()
    options = OPTIONS[name]
    alpha = (0.7 if root else 0.1) * alpha_max(X, y, root, **{k: v for k, v in options.items() if k != "ridge"})
    result = fit(X, y, alpha, root, backend="numpy", linear_solver="direct", **options)
    assert_solves(result, X, y, root, **options)
    assert Counter(factored)["float32"] > 0.8 * len(factored)


@pytest.mark.parametrize("root", [False, True], ids=["lasso", "sqrt"])
@pytest.mark.parametrize("fraction", [1e-2, 1e-4])
@pytest.mark.parametrize(
    "make",
    [lambda: correlated(0.999), lambda: repeated(0.0), lambda: repeated(1e-4), monomials],
    ids=["correlated", "repeated", "nearly repeated", "monomials"],
)
def test_ill_conditioned_designs_end_optimal(factored, make, fraction, root):
    X = make()
    y = target(X)
    result = fit(X, y, fraction * alpha_max(X, y, root), root, backend="numpy", linear_solver="direct")
    assert result.status == "optimal"
    if np.linalg.norm(y - X @ result.coef) > 1e-6 * np.linalg.norm(y):  # an exact fit does not show its dual point
        assert_solves(result, X, y, root)
    # Once float64 has been needed it is kept.
    assert factored[0] == "float32" and factored == sorted(factored)


@pytest.mark.parametrize("size", [1e-30, 1e30, 10.0 ** np.resize([-30, 0, 30], 600)], ids=["tiny", "huge", "mixed"])
def test_columns_beyond_the_range_of_float32_squares(factored, size):
    X, y = regression(150, 600, used=20)
    alpha = 0.05 * alpha_max(X, y)
    result = lasso(X * size, y, alpha, penalty_weights=size * np.ones(600), backend="numpy", linear_solver="direct")
    assert result.status == "optimal" and set(factored) == {"float32"}
    Xtr = X.T @ (y - X @ (result.coef * size)) / alpha
    assert abs(Xtr).max() < 1 + 1e-8
    assert Xtr[result.coef != 0] == pytest.approx(np.sign(result.coef[result.coef != 0]), abs=1e-8)


def test_a_path_updates_its_float32_factor(factored):
    X, y = regression(400, 1500, used=120)
    for result in lasso_path(X, y, alpha_max(X, y) * np.geomspace(1, 0.05, 20), backend="numpy"):
        assert_lasso_optimal(result, X, y, False)
    assert set(factored) == {"float32"}


@pytest.mark.parametrize(("distance", "stays"), [(1.0, True), (1e-4, False), (0.0, False)])
def test_a_solve_is_accurate_whether_or_not_float32_can_factor(factored, distance, stays):
    rows = regression(30, 60)[0]
    rows[1] = rows[0] + distance * rows[1]
    design = design_of(rows)
    in_subset = np.arange(30) < 25
    rhs = rows @ np.ones(60)
    x = gram_solvers.gram_solver(design, in_subset, 25, 0.0, np.ones(30), design.support_factor)(rhs)
    assert (rows @ (x @ rows))[:25] == pytest.approx(rhs[:25], abs=1e-7) and not x[25:].any()
    assert design.precision.is_float32 == stays


def test_a_ridge_that_overflows_float32_is_solved_in_float64(factored):
    design = design_of(1e-30 * regression(5, 9)[0])
    with np.errstate(all="ignore"):
        solve = gram_solvers.gram_solver(design, np.ones(5, bool), 5, 2.0, np.ones(5), design.support_factor)
    assert solve(np.ones(5)) == pytest.approx(0.5)


@pytest.mark.parametrize("fault", ["raises", "stalls", "nan"])
def test_float64_takes_over_for_good(fault):
    matrix = np.array([[2.0, 1.0], [1.0, 3.0]])

    def factor_float32():
        if fault == "raises":
            raise np.linalg.LinAlgError
        return lambda rhs: (np.nan if fault == "nan" else 0.5) * np.linalg.solve(matrix, rhs)

    precision = Precision(is_float32=True)
    solve = precision.solver(factor_float32, lambda: lambda rhs: np.linalg.solve(matrix, rhs), matrix.__matmul__)
    assert matrix @ solve(np.ones(2)) == pytest.approx(1.0, abs=1e-14)
    assert not precision.is_float32


@pytest.mark.parametrize("failing", [("float32",), ("float32", "float64")], ids=["float32", "both"])
def test_a_lasso_survives_failures_of_cholesky(factored, monkeypatch, failing):
    """The first factorisations in each of these precisions fail."""
    failures = Counter()

    def cholesky(matrix):
        failures[matrix.dtype.name] += 1
        is_spoilt = matrix.dtype.name in failing and failures[matrix.dtype.name] <= 2
        return dense.cholesky(-matrix if is_spoilt else matrix)

    monkeypatch.setattr(gram_factor, "cholesky", cholesky)
    X, y = regression(150, 600, used=20)
    assert_lasso_optimal(lasso(X, y, 0.1 * alpha_max(X, y), backend="numpy", linear_solver="direct"), X, y, False)
    assert failures["float32"] == 1


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("last", [0.5, np.nan], ids=["indefinite", "nan"])
def test_cholesky_reports_its_failure(to_backend, dtype, last):
    """CuPy returns a wrong factor silently unless it is told to raise, and LAPACK only sets a flag."""
    with pytest.raises(np.linalg.LinAlgError):
        dense.cholesky(to_backend(np.array([[1.0, 1.0], [1.0, last]], dtype)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("view", [np.s_[:], np.s_[:1], np.s_[:0], np.s_[:, ::2]])
@pytest.mark.parametrize("order", ["C", "F"])
def test_the_gram_matrix_of_rows_in_any_layout(to_backend, dtype, view, order):
    rows = np.asarray(regression(6, 9)[0], dtype, order=order)
    gram = dense.gram_of_rows(to_backend(rows)[view])
    assert gram.dtype == dtype and gram.flags.c_contiguous
    np.testing.assert_allclose(to_host(gram), rows[view] @ rows[view].T, atol=1e-5)
