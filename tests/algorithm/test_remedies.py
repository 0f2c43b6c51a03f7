"""Each phase and remedy with the others off, so that none can hide a broken one."""

import numpy as np
import pytest

import gpusocp.interfaces.cvxpy  # noqa: F401
from gpusocp import Cones, Problem, Solver, StandardProblem, solve
from gpusocp.algorithm import driver
from gpusocp.algorithm.anderson import AndersonAcceleration
from gpusocp.backends import get_backend
from gpusocp.linsys.direct import DirectSolver
from gpusocp.presolve import pipeline
from gpusocp.restarts import driver as restart_driver
from tests.algorithm.test_units import assert_right, cheap_square, least_squares, roots
from tests.support.atom_models import atom_model
from tests.support.checks import assert_optimal
from tests.support.problems import planted, planted_standard


@pytest.fixture
def one_run(monkeypatch):
    monkeypatch.setattr(restart_driver, "MAX_RESCALINGS", 0)


def phases(result):
    return {entry.phase for entry in result.history}


def test_a_tiny_problem_needs_no_interior_phase(one_run, monkeypatch):
    monkeypatch.setattr(driver, "TRIAL_NEWTON_STEPS", 100)
    problem, value = planted(1, quadratic=True)
    result = solve(problem, backend="numpy")
    assert_right(problem, result, value)
    assert phases(result) == {"alm"}


@pytest.mark.parametrize("quadratic", [False, True])
def test_the_interior_phase_needs_no_finish(one_run, monkeypatch, quadratic):
    monkeypatch.setattr(DirectSolver, "is_tiny", False)
    monkeypatch.setattr(driver, "augmented_lagrangian", lambda *arguments: None)
    problem, value = planted(1, quadratic=quadratic)
    assert_right(problem, solve(problem, backend="numpy"), value)


def test_a_stalled_interior_phase_is_finished(one_run, monkeypatch):
    monkeypatch.setattr(DirectSolver, "is_tiny", False)
    monkeypatch.setattr("gpusocp.algorithm.interior.InteriorState.record_progress", lambda path, error: error > 1e-3)
    problem, value = planted(1)
    result = solve(problem, backend="numpy")
    assert_right(problem, result, value)
    assert phases(result) == {"interior", "alm"}


@pytest.mark.parametrize(("problem", "value"), [(cheap_square(1e-10), -2.5e9), roots(5, 1e-10)])
@pytest.mark.parametrize("source", ["data", "iterates"])
def test_either_balance_is_enough(request, monkeypatch, problem, value, source):
    if source == "data":
        request.getfixturevalue("one_run")
    else:
        of_data = pipeline.log_scale_from_data
        monkeypatch.setattr(pipeline, "log_scale_from_data", lambda problem: 0.0 * of_data(problem))
    assert_right(problem, solve(problem, backend="numpy"), value, may_round=True)


def test_nearly_dependent_columns_need_no_second_run(one_run):
    problem, value = least_squares(np.vander(1.7e9 + np.linspace(0, 1e4, 50), 2), np.sin(np.linspace(0, 6, 50)))
    assert_right(problem, solve(problem, backend="numpy"), value, may_round=True)


def test_mixing_speeds_up_a_slow_linear_iteration():
    rates, anderson = np.array([0.9, 0.8]), AndersonAcceleration(get_backend("numpy"))
    mixed = np.ones(2)
    for _ in range(12):
        (mixed,) = anderson.extrapolate((rates - 1) * mixed, [rates * mixed])
    assert np.linalg.norm(mixed) < 0.01 * np.linalg.norm(rates**12)


def test_curvature_tells_nearly_dependent_columns_apart(one_run):
    X, y = np.vander(np.linspace(2000, 2020, 100), 3), np.sin(np.linspace(0, 6, 100))
    fit = least_squares(X, y)[0]
    problem = Problem(fit.q, fit.A, fit.b, fit.cones, np.diag(1e8 * (fit.q == 0)))
    assert_optimal(problem, solve(problem, backend="numpy"))


def test_the_rounding_of_long_sums_is_recognised_at_once():
    problem, value = least_squares(np.vander(1.7e9 + np.linspace(0, 1e4, 10_000), 2), np.sin(np.linspace(0, 6, 10_000)))
    result = solve(problem, backend="numpy")
    assert_right(problem, result, value, may_round=True)
    assert result.newton_steps < 60


@pytest.mark.parametrize("method", ["auto", "alm"])
def test_vectors_of_another_size_get_their_own_scaling_and_a_cold_start(method):
    problem, _ = planted(1, Cones(nonneg=60, soc=[4] * 10), 30)
    solver, changed = (
        Solver(problem, method=method),
        Problem(1e8 * problem.q, problem.A, 1e-8 * problem.b, problem.cones),
    )
    solver.solve()
    solver.update(q=changed.q, b=changed.b)
    result = solver.solve()
    assert_optimal(changed, result)
    assert result.newton_steps <= 1.5 * solve(changed, method=method).newton_steps


@pytest.mark.parametrize(("size", "linear_solver"), [(1.0, "auto"), (1.0, "cg"), (100.0, "cg")])
def test_a_standard_problem_with_h_takes_little_work(monkeypatch, size, linear_solver):
    monkeypatch.setattr(DirectSolver, "is_tiny", False)
    problem, _ = planted_standard(1, Cones(nonneg=300, soc=[4] * 50), 150, True, 0.02)
    problem = StandardProblem(problem.c, problem.A, problem.b, problem.cones, size * problem.H)
    result = solve(problem, backend="numpy", linear_solver=linear_solver)
    assert_optimal(problem, result)
    assert result.products < 4000 and ("interior" in phases(result)) == (linear_solver == "auto")


def test_infeasible_models_with_squares_get_their_certificates():
    assert {atom_model(seed).outcome(backend="numpy") for seed in (402, 532, 550)} == {"right"}
