"""Points at the edge of optimality: why one fails, and what rounding does to it."""

import numpy as np
import pytest

from gpusocp import Cones, Problem, StandardProblem
from gpusocp.algorithm.saddle import Point
from gpusocp.algorithm.termination.check import EquilibrationScales
from gpusocp.algorithm.termination.messages import explain_failure
from gpusocp.algorithm.termination.rounding import passes_in_other_summation_orders, refine_last_digits
from gpusocp.backends import get_backend
from gpusocp.presolve import OriginalProblem

# Minimise x₀ + 1e-9·x₁ with x₀ ≥ 1 and x₁ ≥ 1e-9.
PROBLEM = Problem([1.0, 1e-9], -np.eye(2), [-1.0, -1e-9], Cones(nonneg=2))


def judge_of(problem):
    statement = OriginalProblem(problem, get_backend("numpy"))
    return statement.make_checker(
        statement.given_form, np.zeros(2, bool), EquilibrationScales(np.ones(2), np.ones(2), 1.0)
    )


@pytest.mark.parametrize(
    ("x", "y", "text"),
    [
        ([1, 0], [1, 1e-9], "The constraint test fails at row 1 of A, which is off by 1.0e+00 of its size"),
        ([1, 1e-9], [1, 0], "The multipliers fail to balance the cost of x[1], by 5.0e-01 of its terms"),
    ],
)
def test_a_small_constraint_or_cost_that_is_overlooked_is_named(x, y, text):
    checker = judge_of(PROBLEM)
    info = checker(Point(*np.array([x, y, [0, 0]], float)), 1e-8)
    assert max(info.residuals) < 1e-8 and not info.optimal
    assert explain_failure(checker, info, 1e-8).startswith(text)


@pytest.mark.parametrize(("multiplier", "passes"), [(1.0, True), (0.0, False)])
def test_other_orders_of_summation_include_h(multiplier, passes):
    checker = judge_of(StandardProblem([0.0, 0.0], np.eye(2), [1.0, 1.0], Cones(nonneg=2), np.eye(2)))
    assert (
        passes_in_other_summation_orders(checker, Point(np.full(2, multiplier), np.ones(2), np.zeros(2)), 1e-8)
        == passes
    )


def test_the_last_digits_of_large_multipliers_are_chosen_to_cancel():
    checker = judge_of(Problem([0.0, 1.0], [[1.0, 0.0], [-1.0, 0.0]], [1.0, 0.0], Cones(nonneg=2)))
    x, y, s = np.array([[0.0, 0.0], [2.0**40 + 2.0**-8, 2.0**40], [1.0, 0.0]])
    better = refine_last_digits(checker, Point(x, y, s)).y
    assert abs(better[0] - better[1]) < 2.0**-10 and better == pytest.approx(y, rel=1e-14)
