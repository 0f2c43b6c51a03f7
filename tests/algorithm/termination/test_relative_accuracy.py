"""An `optimal` objective is accurate relative to its own size, in whatever units the problem is written."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import Cones, Problem, solve
from tests.support.badly_scaled import (
    least_squares,
)
from tests.support.checks import assert_optimal, assert_value
from tests.support.scaled_problems import scaled_problem


@pytest.mark.parametrize("small", [1e-4, 1e-6, 1e-8])
def test_a_small_objective_without_a_linear_part(backend, small):
    v = np.array([0.2, small, 2 * small])
    problem = Problem(np.zeros(3), np.ones((1, 3)), [1], Cones(zero=1), np.diag(2 * v * v))
    result = solve(problem, backend=backend)
    assert_value(problem, result, 1 / np.sum(v**-2))
    assert result.x == pytest.approx(v**-2 / np.sum(v**-2), abs=1e-6)


@pytest.mark.parametrize("steps", [1000, 3000])
def test_a_long_control_horizon(cpu_backend, steps):
    """Bring a double integrator to rest from position 1 with the least Σu²."""
    shift = sp.eye_array(steps, k=-1)
    change = sp.eye_array(steps) - shift
    ends = sp.kron(sp.eye_array(2, 3), sp.eye_array(1, steps, k=steps - 1))
    A = sp.vstack([sp.block_array([[change, -shift, None], [None, change, -sp.eye_array(steps)]]), ends])
    P = sp.diags_array(np.repeat([0.0, 0.0, 2.0], steps))
    problem = Problem(np.zeros(3 * steps), A, np.eye(1, 2 * steps + 2), Cones(zero=2 * steps + 2), P)
    assert_value(problem, solve(problem, backend=cpu_backend), 12 / (steps * (steps**2 - 1)))


@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("weight", [1e-12, 1.0])
def test_an_optimum_of_exactly_zero(method, weight):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((12, 3))
    y = X @ rng.standard_normal(3)
    squares, _ = least_squares(X, y)
    for problem in (
        Problem(squares.q, squares.A, y, squares.cones, weight * squares.P),
        Problem([weight, 0, 0, 0], sp.block_diag([[[-1.0]], X]), np.r_[0, y], Cones(soc=[13])),
        Problem([0], [[1], [-1]], [2, 1], Cones(nonneg=2), [[weight]]),
    ):
        result = solve(problem, method=method, backend="numpy")
        assert_optimal(problem, result)
        assert abs(result.objective) < 1e-12 * weight


def test_planted_problems_in_extreme_units():
    cases = [scaled_problem(seed) for seed in range(140)]
    results = [solve(case.problem, backend="numpy") for case in cases]
    for seed, (case, result) in enumerate(zip(cases, results, strict=True)):
        assert result.status not in ("primal_infeasible", "dual_infeasible"), seed
        if result.status == "optimal":
            assert_optimal(case.problem, result)
            assert case.is_right(result.objective), seed
    assert sum(case.is_right(result.objective) for case, result in zip(cases, results, strict=True)) >= 139
    assert sum(result.status == "optimal" for result in results) >= 126
