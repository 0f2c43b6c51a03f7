"""When a solve is scaled afresh, and what it keeps from earlier runs."""

import numpy as np
import pytest

from gpusocp import (
    Cones,
    Problem,
    Solver,
    solve,
)
from gpusocp.presolve import PresolvePipeline
from gpusocp.restarts import rescale, runner
from tests.support.badly_scaled import (
    cheap_square,
    products,
)
from tests.support.checks import assert_optimal, assert_value
from tests.support.problems import disc, planted
from tests.support.spies import spy


def test_a_second_run_that_fails_does_not_lose_an_optimal_point(monkeypatch):
    options = iter([rescale.ScalingOptions(is_aggressive=True)])
    first = solve(disc())
    monkeypatch.setattr(rescale, "next_scaling_options", lambda *arguments: next(options, None))
    result = solve(disc(), max_iter=first.iterations + 1)
    assert (result.status, result.iterations) == ("optimal", first.iterations + 1)
    assert result.x == pytest.approx([0.6, 0.8])


def test_a_solver_keeps_its_cone_scaling_only_while_that_fits_the_data(monkeypatch):
    built = []
    monkeypatch.setattr(runner, "PresolvePipeline", spy(PresolvePipeline, built))
    solver = Solver(cheap_square(1e-5), backend="numpy")
    for gain, price, pipelines in ((1, 1e-5, 1), (1.01, 1e-5, 1), (1, 1, 2), (1, 1e5, 3)):
        solver.update(q=[-gain, price])
        assert_value(products([-gain, price], [], [(1, None, 0)]), solver.solve(), -(gain**2) / (4 * price))
        assert len(built) == pipelines


@pytest.mark.parametrize("method", ["auto", "alm"])
def test_vectors_of_another_size_get_their_own_scaling_and_a_cold_start(method):
    problem, _ = planted(1, Cones(nonneg=60, soc=[4] * 10), 30)
    solver = Solver(problem, method=method)
    changed = Problem(1e8 * problem.q, problem.A, 1e-8 * problem.b, problem.cones)
    solver.solve()
    solver.update(q=changed.q, b=changed.b)
    result = solver.solve()
    assert_optimal(changed, result)
    assert result.newton_steps <= 1.5 * solve(changed, method=method).newton_steps


@pytest.mark.parametrize("budget", [1e-6, 1e-9])
def test_badly_scaled_cones_are_rescaled_as_often_as_they_need(budget):
    cp = pytest.importorskip("cvxpy")
    from gpusocp.interfaces.cvxpy import GPUSOCP

    c = np.random.default_rng(5).uniform(1, 10, 100)
    x = cp.Variable(100)
    problem = cp.Problem(cp.Maximize(c @ cp.sqrt(x)), [cp.sum(x) <= budget])
    problem.solve(solver=GPUSOCP(backend="numpy", linear_solver="cg"))
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(np.linalg.norm(c) * budget**0.5, rel=1e-6)
