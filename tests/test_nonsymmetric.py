"""Whole solves with exponential and power cones."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import gpusocp
from gpusocp import Cones, Problem, Solver, StandardProblem, solve
from tests.support.checks import assert_certificate, assert_optimal, data_file, host, project

EVERY_KIND = Cones(zero=2, free=1, nonneg=3, soc=[3], rsoc=[4], exp=5, power=[0.1, 0.5, 0.7, 0.97])
ONLY_TRIPLES = Cones(exp=4, power=[0.3, 0.6])


def planted(cones, seed=0, standard=False, quadratic=False, density=1.0):
    """Return a problem built around a solution, and its value."""
    rng, columns = np.random.default_rng(seed), cones.size // 3
    w, x = rng.standard_normal(cones.size), rng.standard_normal(columns)
    member, multiplier = project(w, cones), project(-w, cones, dual=True)
    A = rng.standard_normal((cones.size, columns)) * (rng.random((cones.size, columns)) < density)
    A, point = A if density == 1 else sp.csr_array(A), member if standard else x
    root = rng.standard_normal((3 * quadratic, len(point)))
    Q, Qx = root.T @ root if quadratic else None, root.T @ (root @ point)
    cost = A @ x + multiplier - Qx if standard else -(A.T @ multiplier) - Qx
    problem = (
        StandardProblem(cost, A.T, A.T @ member, cones, Q) if standard else Problem(cost, A, A @ x + member, cones, Q)
    )
    return problem, (cost + 0.5 * Qx) @ point


@pytest.mark.parametrize("settings", [{}, {"method": "alm"}, {"linear_solver": "cg"}], ids=str)
@pytest.mark.parametrize("standard", [False, True])
@pytest.mark.parametrize("quadratic", [False, True])
def test_planted_solutions(cpu_backend, settings, standard, quadratic):
    problem, value = planted(EVERY_KIND, standard=standard, quadratic=quadratic, density=0.5)
    result = solve(problem, backend=cpu_backend, **settings)
    assert_optimal(problem, result)
    assert result.objective == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("cones", [EVERY_KIND, ONLY_TRIPLES], ids=["mixed", "alone"])
def test_the_interior_phase_needs_no_help(backend, cones, monkeypatch):
    monkeypatch.setattr("gpusocp.linsys.direct.DirectSolver.is_tiny", False)
    problem, _ = planted(cones, quadratic=True)
    result = solve(problem, backend=backend)
    assert_optimal(problem, result)
    assert result.history[0].phase == "interior" and result.newton_steps < 40


def test_matrix_free_on_the_back_end_s_own_matrix(backend, to_backend):
    problem, _ = planted(EVERY_KIND, quadratic=True, density=0.5)
    moved = Problem(problem.q, to_backend(problem.A), problem.b, problem.cones, to_backend(problem.P))
    assert_optimal(problem, solve(moved, backend=backend, linear_solver="cg", tol=1e-4), 1e-4)


def test_an_operator():
    problem, _ = planted(EVERY_KIND)
    assert_optimal(problem, solve(Problem(problem.q, aslinearoperator(problem.A), problem.b, problem.cones)))


def test_the_cones_mean_what_they_say():
    """The least z with (2, 3, z) in the exponential cone, and the most z with (2, 3, z) in a power cone."""
    A, b = -np.eye(3)[:, 2:], [2.0, 3.0, 0.0]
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
    problem, _ = planted(Cones(nonneg=30, exp=40, power=[0.4] * 20), quadratic=True)
    solver = Solver(problem)
    cold = solver.solve()
    changed = Problem(problem.q * (1 + 1e-4 * np.cos(problem.q)), problem.A, problem.b, problem.cones, problem.P)
    solver.update(q=changed.q)
    warm = solver.solve(cold)
    assert_optimal(changed, warm)
    assert warm.newton_steps < 0.7 * cold.newton_steps


@pytest.mark.parametrize("cones", [EVERY_KIND, ONLY_TRIPLES], ids=["mixed", "alone"])
@pytest.mark.parametrize("is_shared", [False, True])
def test_a_batch_is_stepped_together(backend, cones, is_shared):
    problems = [planted(cones, seed)[0] for seed in range(4)]
    if is_shared:
        problems = [Problem(k * problems[0].q, problems[0].A, problems[0].b / k, cones) for k in range(1, 5)]
    q, A, b = (np.array([getattr(problem, name) for problem in problems]) for name in "qAb")
    results = gpusocp.solve_batch(q, A[0] if is_shared else A, b, cones, backend=backend, tol=1e-6)
    for index, problem in enumerate(problems):
        assert_optimal(problem, results[index], 1e-6)
    assert len(results.solved_alone) == 0


def test_a_batch_of_softmaxes_is_stepped_together(backend):
    """With this many cones, refinement cannot hide a wrong factor."""
    size, entries = 12, np.arange(12)
    scores = np.random.default_rng(0).standard_normal((3, size))
    A, b = np.zeros((1 + 3 * size, 2 * size)), np.r_[1.0, np.tile([0.0, 0.0, 1.0], size)]
    A[0, size:], A[1 + 3 * entries, entries], A[2 + 3 * entries, size + entries] = 1.0, -1.0, -1.0
    results = gpusocp.solve_batch(-np.c_[np.ones((3, size)), scores], A, b, Cones(zero=1, exp=size), backend=backend)
    assert len(results.solved_alone) == 0
    assert np.allclose(results.x[:, size:], np.exp(scores) / np.exp(scores).sum(axis=1, keepdims=True), atol=1e-6)


@pytest.mark.parametrize("linear_solver", ["direct", "cg"])
def test_gradients_match_differences(linear_solver):
    problem, _ = planted(EVERY_KIND, quadratic=True, density=0.5)
    problem = Problem(problem.q, problem.A, problem.b, problem.cones, problem.P + np.eye(len(problem.q)))
    rng = np.random.default_rng(1)
    dx, dq, db = (rng.standard_normal(len(v)) for v in (problem.q, problem.q, problem.b))
    found = gpusocp.gradients(problem, solve(problem, tol=1e-11), dx, linear_solver=linear_solver)
    moved = [
        Problem(problem.q + h * dq, problem.A, problem.b + h * db, problem.cones, problem.P) for h in (1e-5, -1e-5)
    ]
    after, before = (solve(each, tol=1e-12).x for each in moved)
    assert found.differentiable
    assert host(found.q) @ dq + host(found.b) @ db == pytest.approx(dx @ (after - before) / 2e-5, rel=1e-4)


@pytest.mark.parametrize("cones", [Cones(exp=1), Cones(power=[0.5])], ids=str)
def test_a_kink_is_reported(cones):
    """The nearest point of the cone to a point of its boundary, and to one beyond it."""
    on_boundary = np.array([0.0, 1, 1] if cones.exp else [1.0, 1, 1])
    for target, is_smooth in ((on_boundary, False), (on_boundary - [0, 0.5, 0] + [0.5 * cones.exp, 0, 0], True)):
        problem = Problem(-target, -np.eye(3), np.zeros(3), cones, np.eye(3))
        result = solve(problem)
        assert_allclose(result.x, project(target, cones), atol=1e-4)
        assert gpusocp.gradients(problem, result, np.ones(3)).differentiable == is_smooth


@pytest.mark.parametrize(
    ("name", "value"), [("HMCR-n20-m800", 0.03908368727), ("gp_dave_1", 5.506526521), ("isil01", np.inf)]
)
def test_public_problems(name, value):
    """The values are those of SCS or Clarabel, whichever finishes."""
    problem = gpusocp.read(data_file(f"exp_pow/{name}.cbf.gz"))
    result = solve(problem)
    (assert_optimal if np.isfinite(value) else assert_certificate)(problem, result)
    assert result.objective == pytest.approx(value, rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"exp": -1}, ValueError, "exp must not be negative"),
        ({"exp": [3, 3]}, TypeError, "exp must be an integer"),
        ({"power": 0.5}, TypeError, "an exponent for each cone"),
        ({"power": ["a"]}, TypeError, "an exponent for each cone"),
        *(({"power": [0.5, bad]}, ValueError, f"below 1, but one is {bad}") for bad in (0.0, 1.0, 3.0, np.nan)),
    ],
)
def test_bad_cones_are_refused(arguments, error, message):
    with pytest.raises(error, match=message):
        Cones(**arguments)


def test_cones_know_their_size_and_compare_by_value():
    assert (ONLY_TRIPLES.size, repr(ONLY_TRIPLES)) == (18, "Cones(exp=4, power=[0.3, 0.6])")
    assert ONLY_TRIPLES == Cones(exp=4, power=np.array([0.3, 0.6])) != Cones(exp=4, power=[0.3, 0.7])


def test_a_sparse_problem_matrix_free(cpu_backend):
    size = 150
    entries, scores = np.arange(size), np.random.default_rng(0).standard_normal(size)
    A = np.zeros((1 + 3 * size, 2 * size))
    A[0, size:], A[1 + 3 * entries, entries], A[2 + 3 * entries, size + entries] = 1.0, -1.0, -1.0
    problem = Problem(-np.r_[np.ones(size), scores], A, np.r_[1.0, np.tile([0, 0, 1], size)], Cones(zero=1, exp=size))
    result = solve(problem, backend=cpu_backend, linear_solver="cg")
    assert_optimal(problem, result)
    assert result.x[size:] == pytest.approx(np.exp(scores) / np.exp(scores).sum(), abs=1e-6)
