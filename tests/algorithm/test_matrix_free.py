"""The augmented Lagrangian method with Krylov solves of its Newton systems."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from benchmarks.large_problems import make
from gpusocp import Cones, Problem, Solver, solve
from tests.support.checks import assert_certificate, assert_optimal, project
from tests.support.problems import planted
from tests.support.spies import spy


@pytest.mark.parametrize("linear_solver", ["cg", "direct"])
def test_products_are_those_that_an_operator_sees(cpu_backend, linear_solver):
    data = make("svm", 0.005)
    calls = []
    A = LinearOperator(data.A.shape, spy(lambda x: data.A @ x, calls), spy(lambda y: y @ data.A, calls), np.float64)
    problem = Problem(data.q, A, data.b, data.cones, data.P)
    calls.clear()
    solver = Solver(problem, backend=cpu_backend, linear_solver=linear_solver)
    for _ in range(2):
        assert solver.solve().products == (len(calls) + 1) // 2 > 0
        calls.clear()


# Each limit is about 1.5 times what the solve takes. It is exceeded without the elimination of epigraph variables, or
# without the inexactness parameters for matrix-free solves.
@pytest.mark.parametrize(
    ("kind", "most"),
    [("sqrt_lasso", 400), ("group_lasso", 550), ("svm", 800), ("portfolio", 500), ("clustering", 2000)],
)
def test_products_stay_few(cpu_backend, kind, most):
    problem = make(kind, 0.05)
    result = solve(problem, backend=cpu_backend, linear_solver="cg")
    assert_optimal(problem, result)
    assert result.krylov_steps < result.products < most
    assert result.iterations < 30


@pytest.mark.parametrize("linear_solver", ["cg", "qmr"])
def test_eliminated_variables_on_every_back_end(backend, linear_solver):
    problem = make("group_lasso", 0.01)
    assert_optimal(problem, solve(problem, backend=backend, linear_solver=linear_solver, tol=1e-5), 1e-5)


@pytest.mark.parametrize("kind", ["svm", "group_lasso", "portfolio"])
def test_a_re_solve_takes_fewer_products_than_a_cold_one(kind):
    problem = make(kind, 0.03)
    solver = Solver(problem, backend="numpy", linear_solver="cg")
    solver.solve()
    q = problem.q * (1 + 1e-3 * np.random.default_rng(0).standard_normal(len(problem.q)))
    changed = Problem(q, problem.A, problem.b, problem.cones, problem.P)
    solver.update(q=q)
    warm = solver.solve()
    assert_optimal(changed, warm)
    assert warm.products < solve(changed, backend="numpy", linear_solver="cg").products


@pytest.mark.parametrize("kind", ["svm", "group_lasso", "clustering"])
def test_a_rough_answer_is_a_useful_start(kind):
    problem = make(kind, 0.03)
    settings = {"backend": "numpy", "linear_solver": "cg"}
    warm = solve(problem, solve(problem, tol=1e-4, **settings), **settings)
    assert_optimal(problem, warm)
    assert warm.products < solve(problem, **settings).products


def without_solution(seed, status, quadratic):
    """Return a planted problem, changed so that it has an exact certificate of this status."""
    rng = np.random.default_rng(seed)
    cones = Cones(zero=5, nonneg=40, soc=[3] * 10 + [12])
    problem = planted(seed, cones, variables=30, density=0.3)[0]
    A = sp.csr_array(problem.A).toarray()
    b = problem.b
    q = problem.q
    x = rng.standard_normal(30)
    ray = project(rng.standard_normal(cones.size), cones)
    factor = rng.standard_normal((10, 30))
    if status == "primal_infeasible":
        A -= np.outer(ray, ray @ A) / (ray @ ray)
        b = b - ray * (ray @ b + 1) / (ray @ ray)
    else:
        A -= np.outer(A @ x + ray, x) / (x @ x)
        b = A @ rng.random(30) + ray
        q = q - x * (q @ x + 1) / (x @ x)
        factor = factor - np.outer(factor @ x, x) / (x @ x)
    return Problem(q, A, b, cones, factor.T @ factor if quadratic else None)


@pytest.mark.parametrize("linear_solver", ["cg", "direct"])
@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("status", ["primal_infeasible", "dual_infeasible"])
@pytest.mark.parametrize("seed", range(3))
def test_certificates_without_the_interior_phase(seed, status, quadratic, linear_solver):
    problem = without_solution(seed, status, quadratic)
    result = solve(problem, backend="numpy", method="alm", linear_solver=linear_solver)
    assert result.status == status
    assert_certificate(problem, result)
