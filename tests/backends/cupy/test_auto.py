"""Where `auto` runs each phase of a call when there is a GPU."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gpusocp
from benchmarks.gpu_counts import sparse_problem
from gpusocp import Cones, Solver, solve
from gpusocp.backends import get_backend, scan_backend, selection, subproblem_backend
from gpusocp.backends.calls import FULL_DEVICE_NOTE
from gpusocp.linsys import SolveStats
from gpusocp.presolve.backend_choice import BackendChoice
from tests.support.checks import assert_optimal
from tests.support.gpu.standin import installed
from tests.support.problems import planted


def chain(size):
    """Return a tridiagonal matrix. Its Newton matrix is banded, so factoring is cheap at any size."""
    return sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def host_calls():
    """Return calls of each kind on a few megabytes of host data, by name."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((5000, 100))
    H = X[:800] @ X[:800].T - 50.0 * np.eye(800)
    band = gpusocp.Problem(-chain(50_000) @ np.ones(50_000), chain(50_000), np.ones(50_000), Cones(nonneg=50_000))
    return {
        "ball": lambda: gpusocp.enclosing_ball(X),
        "tall Lasso": lambda: gpusocp.lasso(X, X[:, 0] + X[:, 1], 100.0),
        "wide Lasso": lambda: gpusocp.lasso(X.T, X[0] + X[1], 20.0),
        "sparse Lasso": lambda: gpusocp.lasso(sp.csc_array(X), X[:, 0] + X[:, 1], 100.0),
        "trust region": lambda: gpusocp.trust_region(H, np.ones(800)),
        "dense": lambda: solve(planted(0, Cones(soc=[3] * 500), variables=300, density=1.0)[0], max_iter=2),
        "sparse": lambda: solve(band, max_iter=2),
    }


@pytest.mark.parametrize("name", host_calls())
def test_host_data_of_a_few_megabytes_never_touches_the_gpu(standin, name):
    assert host_calls()[name]().backend != "cupy"
    assert (standin.counts.launches, standin.counts.uploads) == (0, [])


def test_restricted_problems_go_where_they_are_cheapest(standin):
    for device_input in (True, False):
        scanning, _ = scan_backend("auto", 10**10, device_input)
        assert scanning.on_device == device_input
        assert not subproblem_backend(scanning, 200 * 101, flops=200 * 101**2).on_device
        assert subproblem_backend(scanning, 10**4 * 3000, flops=10**4 * 3000**2).on_device
        assert subproblem_backend(scanning, 10**7).on_device
    assert (
        subproblem_backend(get_backend("cupy"), 10).on_device
        and not subproblem_backend(get_backend("numpy"), 10**9).on_device
    )


def placed(A, linear_solver="auto"):
    """Return the name of the back end that `auto` takes for a linear program with this matrix."""
    return BackendChoice(A, None, Cones(nonneg=A.shape[0]), False, linear_solver, SolveStats()).choose("auto")[0].name


def test_large_dense_and_matrix_free_solves_go_to_the_gpu(standin):
    assert placed(np.broadcast_to(1.0, (10_000, 2000))) == "cupy"
    assert placed(chain(10**6), "cg") == "cupy"
    assert placed(aslinearoperator(chain(10**6))) != "cupy"


def test_a_factored_sparse_solve_goes_to_the_gpu_only_with_cudss(standin):
    tangled = sp.random_array((40_000, 20_000), density=2e-4, rng=np.random.default_rng(0), format="csr")
    assert placed(tangled, "direct") != "cupy" and placed(chain(600_000)) != "cupy"
    with installed(with_cudss=True):
        assert placed(tangled, "direct") == "cupy" and placed(chain(30_000), "direct") != "cupy"


@pytest.mark.parametrize("fraction", [0.0, 0.05, 0.5, 0.9])
def test_a_full_gpu_sends_host_data_back_to_the_cpu(standin, monkeypatch, fraction):
    monkeypatch.setattr(selection, "_seconds_to_beat", lambda work: 1e3)
    problem = sparse_problem()
    options = {"linear_solver": "cg", "tol": 1e-4}
    assert solve(problem, max_iter=2, **options).backend == "cupy"
    standin.memory_limit = int(standin.live_bytes + fraction * (standin.peak_bytes - standin.live_bytes))
    solver = Solver(problem, **options)
    for result in (solver.solve(), solver.solve()):
        assert_optimal(problem, result, 1e-4)
        assert result.backend != "cupy" and result.message.count(FULL_DEVICE_NOTE) == 1


def test_a_solver_moves_to_numba_once_compiling_pays(monkeypatch):
    pytest.importorskip("numba")
    monkeypatch.setattr(selection, "_is_compiled", lambda: False)
    solver = Solver(sparse_problem())
    assert solver.solve().backend == "numpy"
    monkeypatch.undo()
    result = solver.solve()
    assert (result.status, result.backend, result.newton_steps) == ("optimal", "numba", 0)
