"""The termination check where rounding is as large as the tolerance."""

import numpy as np
import pytest

from gpusocp import Cones, Problem, StandardProblem, solve
from gpusocp.algorithm.saddle import Point
from gpusocp.algorithm.termination.rounding import passes_in_other_summation_orders, refine_last_digits
from tests.support.badly_scaled import (
    least_squares,
)
from tests.support.checks import assert_value
from tests.support.problems import planted
from tests.support.termination import checker_of


@pytest.mark.parametrize(("multiplier", "passes"), [(1.0, True), (0.0, False)])
def test_other_orders_of_summation_include_h(multiplier, passes):
    checker = checker_of(StandardProblem([0.0, 0.0], np.eye(2), [1.0, 1.0], Cones(nonneg=2), np.eye(2)))
    assert (
        passes_in_other_summation_orders(checker, Point(np.full(2, multiplier), np.ones(2), np.zeros(2)), 1e-8)
        == passes
    )


def test_the_last_digits_of_large_multipliers_are_chosen_to_cancel():
    checker = checker_of(Problem([0.0, 1.0], [[1.0, 0.0], [-1.0, 0.0]], [1.0, 0.0], Cones(nonneg=2)))
    x, y, s = np.array([[0.0, 0.0], [2.0**40 + 2.0**-8, 2.0**40], [1.0, 0.0]])
    better = refine_last_digits(checker, Point(x, y, s)).y
    assert abs(better[0] - better[1]) < 2.0**-10 and better == pytest.approx(y, rel=1e-14)


def test_the_status_does_not_depend_on_the_order_of_a_sum():
    """The summands of A'y are about 1e9, so it is off by about 1e-7, except in an order where the errors cancel."""
    t = np.arange(1990.0, 2021.0)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        order = rng.permutation(len(t))
        y = np.sin(np.linspace(0, 6, len(t))) + 0.1 * rng.standard_normal(len(t))
        problem, value = least_squares(np.vander(t, 4)[order], y[order])
        result = solve(problem, backend="numpy")
        assert result.status == "inaccurate"
        assert_value(problem, result, value, may_round=True)


def test_a_tolerance_below_rounding_is_inaccurate():
    problem, value = planted(0)
    result = solve(problem, tol=1e-18, backend="numpy")
    assert (result.status, result.objective) == ("inaccurate", pytest.approx(value, rel=1e-12))
    assert "float64 is the limit" in result.message


def test_the_rounding_of_long_sums_is_recognised_at_once():
    problem, value = least_squares(np.vander(1.7e9 + np.linspace(0, 1e4, 10_000), 2), np.sin(np.linspace(0, 6, 10_000)))
    result = solve(problem, backend="numpy")
    assert_value(problem, result, value, may_round=True)
    assert result.newton_steps < 60
