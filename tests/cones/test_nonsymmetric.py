"""Whole solves with exponential and power cones."""

import numpy as np
import pytest
from scipy.sparse.linalg import aslinearoperator

import gpusocp
from gpusocp import Cones, Problem, Solver, StandardProblem, solve
from tests.support.checks import assert_certificate, assert_optimal, data_file
from tests.support.problems import EVERY_KIND, ONLY_NONSYMMETRIC, planted_nonsymmetric


@pytest.mark.parametrize("settings", [{}, {"method": "alm"}, {"linear_solver": "cg"}], ids=str)
@pytest.mark.parametrize("standard", [False, True])
@pytest.mark.parametrize("quadratic", [False, True])
def test_planted_solutions(cpu_backend, settings, standard, quadratic):
    problem, value = planted_nonsymmetric(EVERY_KIND, standard=standard, quadratic=quadratic, density=0.5)
    result = solve(problem, backend=cpu_backend, **settings)
    assert_optimal(problem, result)
    assert result.objective == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("cones", [EVERY_KIND, ONLY_NONSYMMETRIC], ids=["mixed", "alone"])
def test_the_interior_phase_needs_no_help(backend, cones, monkeypatch):
    monkeypatch.setattr("gpusocp.linsys.direct.DirectSolver.is_tiny", False)
    problem, _ = planted_nonsymmetric(cones, quadratic=True)
    result = solve(problem, backend=backend)
    assert_optimal(problem, result)
    assert result.history[0].phase == "interior" and result.newton_steps < 40


def test_matrix_free_on_the_back_end_s_own_matrix(backend, to_backend):
    problem, _ = planted_nonsymmetric(EVERY_KIND, quadratic=True, density=0.5)
    moved = Problem(problem.q, to_backend(problem.A), problem.b, problem.cones, to_backend(problem.P))
    assert_optimal(problem, solve(moved, backend=backend, linear_solver="cg", tol=1e-4), 1e-4)


def test_an_operator():
    problem, _ = planted_nonsymmetric(EVERY_KIND)
    assert_optimal(problem, solve(Problem(problem.q, aslinearoperator(problem.A), problem.b, problem.cones)))


def test_the_cones_mean_what_they_say():
    """The least z with (2, 3, z) in the exponential cone, and the most z with (2, 3, z) in a power cone."""
    A = -np.eye(3)[:, 2:]
    b = [2.0, 3.0, 0.0]
    assert solve(Problem([1.0], A, b, Cones(exp=1))).x[0] == pytest.approx(3 * np.exp(2 / 3))
    assert solve(Problem([-1.0], A, b, Cones(power=[0.2]))).x[0] == pytest.approx(2**0.2 * 3**0.8)
    standard = StandardProblem([0.0, 0, 1], np.eye(3)[:2], [2.0, 3.0], Cones(exp=1))
    assert solve(standard).objective == pytest.approx(3 * np.exp(2 / 3))


@pytest.mark.parametrize("settings", [{}, {"linear_solver": "cg"}], ids=str)
@pytest.mark.parametrize("cones", [{"exp": 1}, {"power": [0.3]}], ids=str)
def test_certificates(cones, settings):
    outside, cost = ([1.0, 1, 2], [1.0, 0, 0]) if "exp" in cones else ([1.0, 1, 2], [-1.0, 0, 0])
    cases = {
        "primal_infeasible": [
            Problem(np.zeros(3), np.r_[np.eye(3), -np.eye(3)], np.r_[outside, 0, 0, 0], Cones(zero=3, **cones)),
            StandardProblem(np.ones(3), np.eye(3), outside, Cones(**cones)),
        ],
        "dual_infeasible": [
            Problem(cost, -np.eye(3), [0.0, 1, 0], Cones(**cones)),
            StandardProblem(cost, np.eye(3)[1:], [1.0, 1], Cones(**cones)),
        ],
    }
    for status, problems in cases.items():
        for problem in problems:
            result = solve(problem, **settings)
            assert result.status == status
            assert_certificate(problem, result)


def test_a_warm_start_takes_few_steps():
    problem, _ = planted_nonsymmetric(Cones(nonneg=30, exp=40, power=[0.4] * 20), quadratic=True)
    solver = Solver(problem)
    cold = solver.solve()
    changed = Problem(problem.q * (1 + 1e-4 * np.cos(problem.q)), problem.A, problem.b, problem.cones, problem.P)
    solver.update(q=changed.q)
    warm = solver.solve(cold)
    assert_optimal(changed, warm)
    assert warm.newton_steps < 0.7 * cold.newton_steps


@pytest.mark.parametrize(
    ("name", "value"), [("HMCR-n20-m800", 0.03908368727), ("gp_dave_1", 5.506526521), ("isil01", np.inf)]
)
def test_public_problems(name, value):
    """The values are those of SCS or Clarabel, whichever finishes."""
    problem = gpusocp.read(data_file(f"exp_pow/{name}.cbf.gz"))
    result = solve(problem)
    (assert_optimal if np.isfinite(value) else assert_certificate)(problem, result)
    assert result.objective == pytest.approx(value, rel=1e-7)


def test_a_sparse_problem_matrix_free(cpu_backend):
    size = 150
    entries = np.arange(size)
    scores = np.random.default_rng(0).standard_normal(size)
    A = np.zeros((1 + 3 * size, 2 * size))
    A[0, size:] = 1.0
    A[1 + 3 * entries, entries] = -1.0
    A[2 + 3 * entries, size + entries] = -1.0
    problem = Problem(-np.r_[np.ones(size), scores], A, np.r_[1.0, np.tile([0, 0, 1], size)], Cones(zero=1, exp=size))
    result = solve(problem, backend=cpu_backend, linear_solver="cg")
    assert_optimal(problem, result)
    assert result.x[size:] == pytest.approx(np.exp(scores) / np.exp(scores).sum(), abs=1e-6)
