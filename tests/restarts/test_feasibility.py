"""The runs that test one side for feasibility: after a failed solve, and to confirm unboundedness."""

import numpy as np
import pytest

from gpusocp import (
    Cones,
    Problem,
    StandardProblem,
    solve,
)
from gpusocp.algorithm import driver
from tests.support.badly_scaled import products
from tests.support.checks import assert_certificate
from tests.support.problems import disc, two_discs


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (two_discs(3.0, q=(1.0, 0.0)), "primal_infeasible"),
        (Problem([-1.0], [[-1.0]], [2.0], Cones(nonneg=1)), "dual_infeasible"),
        (StandardProblem([1.0, 1.0], [[1.0, 1.0]], [-1.0], Cones(nonneg=2)), "primal_infeasible"),
        (StandardProblem([-1.0, 0.0], [[1.0, -1.0]], [1.0], Cones(nonneg=2)), "dual_infeasible"),
        (disc(), "numerical_error"),
    ],
)
@pytest.mark.usefixtures("interior_phase_comes_first")
def test_after_a_failed_solve_each_side_is_tested_alone(monkeypatch, problem, status):
    failures = [None, None]  # the first run fails, and so does the rescaled one
    phases = driver._phases
    monkeypatch.setattr(driver, "_phases", lambda *arguments: failures.pop() if failures else phases(*arguments))
    result = solve(problem)
    assert result.status == status
    if status != "numerical_error":
        assert_certificate(problem, result)


def test_unbounded_needs_a_feasible_point():
    """x·t ≥ 1 with t ≤ 0 has no point, though it comes ever nearer to one, and the last variable falls for ever."""
    result = solve(products([0, 0, 1], [([0, 1, 0], 0.0)], [(0, 1, None)]), backend="numpy")
    assert result.status in ("primal_infeasible", "numerical_error")


def test_a_ray_of_descent_proves_nothing_if_the_search_for_a_feasible_point_is_cut_short():
    problem = Problem([-1.0, 0.0], -np.eye(2), [-1.0, -2.0], Cones(nonneg=2))
    whole = solve(problem)
    assert whole.status == "dual_infeasible"
    assert {solve(problem, max_iter=limit).status for limit in range(whole.iterations)} == {"iteration_limit"}
