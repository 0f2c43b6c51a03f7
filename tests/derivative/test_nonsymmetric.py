"""Gradients of solutions with exponential and power cones."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import gpusocp
from gpusocp import Cones, Problem, solve
from tests.support.checks import host, project
from tests.support.problems import EVERY_KIND, planted_nonsymmetric


@pytest.mark.parametrize("linear_solver", ["direct", "cg"])
def test_gradients_match_differences(linear_solver):
    problem, _ = planted_nonsymmetric(EVERY_KIND, quadratic=True, density=0.5)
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
