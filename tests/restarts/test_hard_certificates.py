"""Certificates that take more than one run: infeasibility under a curved objective, and a ray with noisy zeros."""

from collections import Counter

import cvxpy as cp
import pytest

import gpusocp.interfaces.cvxpy  # noqa: F401  (it registers the solver)
from gpusocp import Problem, read, solve
from gpusocp.interfaces.cvxpy import cones_of
from tests.support.atom_models import CURVED_COSTS, infeasible_with_curved_cost
from tests.support.checks import assert_certificate, data_file


def test_an_entropy_does_not_hide_a_clash():
    x = cp.Variable(2)
    # log(2e6) + log(1e4) is 23.719.
    model = cp.Problem(cp.Maximize(1e-4 * cp.sum(cp.entr(x))), [x <= [2e6, 1e4], cp.sum(cp.log(x)) >= 23.73])
    data, _, _ = model.get_problem_data("GPUSOCP")
    problem = Problem(data["c"], data["A"], data["b"], cones_of(data["dims"]))
    result = solve(problem, backend="numpy")
    assert result.status == "primal_infeasible"
    assert_certificate(problem, result)


def test_infeasible_models_with_curved_objectives():
    models = [infeasible_with_curved_cost(seed) for seed in range(2 * len(CURVED_COSTS))]
    counts = Counter(model.outcome(backend="numpy") for model in models)
    assert counts["false"] == 0 and counts["missed"] <= 2


def test_gas11_is_unbounded():
    pytest.importorskip("highspy")
    problem = read(data_file("mps/gas11.mps.gz"))
    result = solve(problem)
    assert result.status == "dual_infeasible"
    assert_certificate(problem, result)
