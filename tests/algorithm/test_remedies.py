"""Each phase and remedy with the others off, so that none can hide a broken one."""

import numpy as np
import pytest

from gpusocp import attempts, solve
from gpusocp.algorithm import driver
from gpusocp.algorithm.anderson import Anderson
from gpusocp.backends import get_backend
from gpusocp.linsys.direct import DirectSolver
from gpusocp.presolve import pipeline
from tests.algorithm.test_units import assert_right, cheap_square, least_squares, roots
from tests.problems import planted


@pytest.fixture
def one_run(monkeypatch):
    monkeypatch.setattr(attempts, "MAX_RESCALINGS", 0)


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
    monkeypatch.setattr("gpusocp.algorithm.interior.Path.progresses", lambda path, error: error > 1e-3)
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
        of_data = pipeline.balance_of_data
        monkeypatch.setattr(pipeline, "balance_of_data", lambda problem: 0.0 * of_data(problem))
    assert_right(problem, solve(problem, backend="numpy"), value, may_round=True)


def test_nearly_dependent_columns_need_no_second_run(one_run):
    problem, value = least_squares(np.vander(1.7e9 + np.linspace(0, 1e4, 50), 2), np.sin(np.linspace(0, 6, 50)))
    assert_right(problem, solve(problem, backend="numpy"), value, may_round=True)


def test_mixing_speeds_up_a_slow_linear_iteration():
    rates, anderson = np.array([0.9, 0.8]), Anderson(get_backend("numpy"))
    mixed = np.ones(2)
    for _ in range(12):
        (mixed,) = anderson.mix((rates - 1) * mixed, [rates * mixed])
    assert np.linalg.norm(mixed) < 0.01 * np.linalg.norm(rates**12)
