"""Each phase with the other one and the restarts turned off, so that none can hide a fault in another."""

import pytest

from gpusocp import Cones, StandardProblem, solve
from gpusocp.algorithm import driver
from gpusocp.linsys.direct import DirectSolver
from tests.support.checks import assert_optimal, assert_value
from tests.support.problems import planted, planted_standard


def phases(result):
    return {entry.phase for entry in result.history}


def test_a_tiny_problem_needs_no_interior_phase(one_run, monkeypatch):
    monkeypatch.setattr(driver, "TRIAL_NEWTON_STEPS", 100)
    problem, value = planted(1, quadratic=True)
    result = solve(problem, backend="numpy")
    assert_value(problem, result, value)
    assert phases(result) == {"alm"}


@pytest.mark.parametrize("quadratic", [False, True])
def test_the_interior_phase_solves_alone(one_run, monkeypatch, quadratic):
    monkeypatch.setattr(DirectSolver, "is_tiny", False)
    monkeypatch.setattr(driver, "augmented_lagrangian", lambda *arguments: None)
    problem, value = planted(1, quadratic=quadratic)
    assert_value(problem, solve(problem, backend="numpy"), value)


def test_the_augmented_lagrangian_takes_over_from_a_stalled_interior_phase(one_run, monkeypatch):
    monkeypatch.setattr(DirectSolver, "is_tiny", False)
    monkeypatch.setattr("gpusocp.algorithm.interior.InteriorState.record_progress", lambda path, error: error > 1e-3)
    problem, value = planted(1)
    result = solve(problem, backend="numpy")
    assert_value(problem, result, value)
    assert phases(result) == {"interior", "alm"}


@pytest.mark.parametrize(("size", "linear_solver"), [(1.0, "auto"), (1.0, "cg"), (100.0, "cg")])
def test_a_standard_problem_with_h_takes_little_work(monkeypatch, size, linear_solver):
    monkeypatch.setattr(DirectSolver, "is_tiny", False)
    problem, _ = planted_standard(1, Cones(nonneg=300, soc=[4] * 50), 150, True, 0.02)
    problem = StandardProblem(problem.c, problem.A, problem.b, problem.cones, size * problem.H)
    result = solve(problem, backend="numpy", linear_solver=linear_solver)
    assert_optimal(problem, result)
    assert result.products < 4000 and ("interior" in phases(result)) == (linear_solver == "auto")
