"""The message of a failed solve names the test that failed, where it failed, and by how much."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import Cones, Problem, solve
from gpusocp.algorithm import driver
from gpusocp.algorithm.saddle import Point
from gpusocp.algorithm.termination.messages import explain_failure
from tests.support.badly_scaled import (
    root_above,
)
from tests.support.problems import disc
from tests.support.termination import checker_of

# Minimise x₀ + 1e-9·x₁ with x₀ ≥ 1 and x₁ ≥ 1e-9.
PROBLEM = Problem([1.0, 1e-9], -np.eye(2), [-1.0, -1e-9], Cones(nonneg=2))


@pytest.mark.parametrize(
    ("x", "y", "text"),
    [
        ([1, 0], [1, 1e-9], "The constraint test fails at row 1 of A, which is off by 1.0e+00 of its size"),
        ([1, 1e-9], [1, 0], "The multipliers fail to balance the cost of x[1], by 5.0e-01 of its terms"),
    ],
)
def test_a_small_constraint_or_cost_that_is_overlooked_is_named(x, y, text):
    checker = checker_of(PROBLEM)
    info = checker(Point(*np.array([x, y, [0, 0]], float)), 1e-8)
    assert max(info.residuals) < 1e-8 and not info.optimal
    assert explain_failure(checker, info, 1e-8).startswith(text)


DISCS = Problem([0, 0, 0, 0], sp.block_diag([disc().A] * 2), [1e5, 0, 0, 1e-4, 0, 0], Cones(soc=[3, 3]))


@pytest.mark.parametrize(
    ("problem", "x", "y", "words"),
    [
        (disc(), [1.2, 1.6], [5, -3, -4], "The primal residual is 3.5e-01, above tol = 1e-08, and is largest at row 0"),
        (
            DISCS,
            [0, 0, 2e-4, 0],
            [0] * 6,
            "The constraint test fails at the cone in rows 3 to 5 of A, which is off by 2",
        ),
        (disc((-3e-12, -4e-12)), [0, 0], [5e-12, -3e-12, -4e-12], "The objective may be off by 5.0e-12"),
    ],
)
def test_a_failure_names_its_test_its_place_and_its_figure(monkeypatch, problem, x, y, words):
    monkeypatch.setattr(driver, "_phases", lambda *arguments: None)
    result = solve(problem, (x, y), backend="numpy")
    assert result.status in ("inaccurate", "numerical_error")
    assert words in result.message


def test_a_point_that_breaks_a_constraint_is_not_near_a_solution(monkeypatch):
    monkeypatch.setattr(driver, "_phases", lambda *arguments: None)
    result = solve(root_above(8e7, 1e4), ([8e7, 1e4], [1, 0, 0, 0, 0]), backend="numpy")
    assert result.status == "numerical_error"
    assert "The constraint test fails at the cone in rows 2 to 4" in result.message
