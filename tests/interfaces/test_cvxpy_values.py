"""After `optimal`, CVXPY can evaluate the model, and rounding in its auxiliary variables does not spoil the status."""

import cvxpy as cp
import numpy as np
import pytest

import gpusocp.interfaces.cvxpy  # noqa: F401  (it registers the solver)


def assert_solved(problem, value):
    problem.solve(solver="GPUSOCP", backend="numpy")
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(value, rel=1e-6)


@pytest.mark.parametrize("gains", [[1, 10], [3, 1, 100], [0.1, 2]])
def test_a_rate_whose_weak_channels_get_nothing(gains):
    band = cp.Variable(len(gains))
    power = cp.Variable(len(gains))
    rate = -cp.sum(cp.rel_entr(band, band + cp.multiply(gains, power)))
    limits = [power >= 0, band >= 0, cp.sum(band) <= 1, cp.sum(power) <= 1]
    assert_solved(cp.Problem(cp.Maximize(rate), limits), np.log(1 + max(gains)))


@pytest.mark.parametrize("scores", [[30, 0], [0, 50, -20], [200, 0, 199]])
def test_a_softmax_with_probabilities_near_zero(scores):
    p = cp.Variable(len(scores))
    problem = cp.Problem(cp.Maximize(scores @ p + cp.sum(cp.entr(p))), [cp.sum(p) == 1])
    assert_solved(problem, np.logaddexp.reduce(scores))


@pytest.mark.parametrize(("power", "bound"), [(4, 1000.0), (4, 300.0), (3, 1e4)])
def test_a_large_power_is_optimal(power, bound):
    x = cp.Variable()
    assert_solved(cp.Problem(cp.Minimize(cp.power(x, power)), [x >= bound]), bound**power)
