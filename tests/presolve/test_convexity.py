"""Rounding in P is accepted, and real negative curvature or asymmetry is not."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gpusocp
from gpusocp import Cones, Problem, StandardProblem, solve
from tests.support.checks import assert_optimal
from tests.support.inputs import OnlyDlpack
from tests.support.problems import DISC_A


def portfolio(P, size):
    """Minimise ½x'Px − r'x over the simplex."""
    A = sp.vstack([np.ones((1, size)), -sp.eye_array(size)])
    return Problem(-np.linspace(0.01, 0, size), A, np.eye(1, size + 1), Cones(zero=1, nonneg=size), P)


def saved_covariance():
    """Return a singular covariance matrix rounded to eight decimals, which makes it slightly indefinite."""
    returns = np.random.default_rng(0).standard_normal((4, 12)) * np.geomspace(0.2, 1e-4, 12)
    return np.round(returns.T @ returns / 4, 8)


ROUNDED = [np.diag([0.04, -1e-15]), np.array([[0.04, 1e-8], [1e-8, 0]]), saved_covariance(), np.diag([1, -1e-6])]


@pytest.mark.parametrize("P", ROUNDED)
def test_rounding_in_a_covariance(backend, P):
    values, vectors = np.linalg.eigh(P)
    assert values[0] < 0
    result = solve(portfolio(P, len(P)), backend=backend)
    assert_optimal(portfolio(P, len(P)), result)
    exact = solve(portfolio(vectors * np.maximum(values, 0) @ vectors.T, len(P)), backend="numpy")
    assert result.objective == pytest.approx(exact.objective, abs=1e-9 - values[0])


@pytest.mark.parametrize("scale", [1e-12, 1e12])
@pytest.mark.parametrize("copies", [1, 600])
@pytest.mark.parametrize("P", ROUNDED[:2])
def test_rounding_at_any_scale_and_order(P, copies, scale):
    solve(portfolio(sp.block_diag([scale * P] * copies), 2 * copies), max_iter=0, backend="numpy")


@pytest.mark.parametrize("copies", [1, 600])
@pytest.mark.parametrize(
    "P", [[[1, 0], [0, -1e-4]], [[1e8, 0], [0, -1]], [[1, 0.01], [0.01, 0]], [[1e-9, 0], [0, -1e-12]]]
)
def test_real_negative_curvature(P, copies):
    with pytest.raises(ValueError, match="not convex"):
        solve(portfolio(sp.block_diag([np.array(P, float)] * copies), 2 * copies))


def single_precision_product():
    """Return a symmetric product computed in float32, which makes it slightly asymmetric."""
    F, K = np.random.default_rng(0).standard_normal((2, 8, 8)).astype(np.float32)
    P = F @ (K @ K.T) @ F.T + np.eye(8, dtype=np.float32)
    assert (P != P.T).any()
    return P


@pytest.mark.parametrize("convert", [np.array, OnlyDlpack, lambda P: P.astype(float), sp.csr_array])
@pytest.mark.parametrize("P", [np.array([[2, 1], [1 + 1e-9, 2]]), single_precision_product()])
def test_rounding_in_symmetry(backend, P, convert):
    result = solve(portfolio(convert(P), len(P)), backend=backend)
    assert_optimal(portfolio((P.astype(float) + P.T) / 2, len(P)), result)


@pytest.mark.parametrize(
    "P", [np.array([[2, 1], [1 + 1e-9, 2]]), single_precision_product(), 1e-9 * np.array([[2, 1], [0, 2]])]
)
def test_what_cvxpy_takes_as_symmetric(P):
    cp = pytest.importorskip("cvxpy")
    from gpusocp.interfaces.cvxpy import GPUSOCP

    x = cp.Variable(len(P))
    ones = np.ones(len(P))
    value = cp.Problem(cp.Minimize(cp.quad_form(x, P)), [cp.sum(x) == 1]).solve(solver=GPUSOCP(backend="numpy"))
    assert value == pytest.approx(1 / np.linalg.solve((P.astype(float) + P.T) / 2, ones).sum(), rel=1e-6, abs=0)


@pytest.mark.parametrize(("P", "words"), [([[2, 1], [1.01, 2]], "must be symmetric"), ([[1e8, 1], [0, 1]], "triangle")])
def test_real_asymmetry(P, words):
    with pytest.raises(ValueError, match=words):
        portfolio(P, 2)


@pytest.mark.parametrize("convert", [np.array, sp.csr_array, aslinearoperator])
@pytest.mark.parametrize("P", [[[0, 1], [1, 0]], [[1, 2], [2, 1]], [[-1, 0], [0, 1]]])
def test_not_convex(convert, P):
    with pytest.raises(ValueError, match="not convex: P"):
        gpusocp.solve(Problem([0, 0], DISC_A, [1, 0, 0], Cones(soc=[3]), convert(np.array(P, float))))


def test_large_sparse_matrix_that_is_not_convex():
    H = sp.diags_array([0.51, 1.0, 0.51], offsets=[-1, 0, 1], shape=(3000, 3000))
    with pytest.raises(ValueError, match="not convex: H"):
        gpusocp.solve(StandardProblem(np.ones(3000), np.ones((1, 3000)), [1], Cones(nonneg=3000), H))
