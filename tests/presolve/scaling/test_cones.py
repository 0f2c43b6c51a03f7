"""Solves with badly scaled cones, whose entries u and v differ by many orders of magnitude at the solution."""

import pytest

from gpusocp import Cones, Problem, StandardProblem, read, solve
from gpusocp.presolve import pipeline
from tests.support.badly_scaled import (
    as_standard,
    cheap_square,
    products,
    reciprocals,
    roots,
    sixth_power,
)
from tests.support.checks import assert_certificate, assert_value, data_file


@pytest.mark.parametrize("budget", [1e-6, 1e-7])
def test_a_small_budget(backend, budget):
    count = 20 if backend == "cupy" else 500
    problem, value = roots(count, budget)
    result = solve(problem, backend=backend)
    assert_value(problem, result, value)
    assert result.x[:count].min() > 0


def test_reciprocals(backend):
    problem, value = reciprocals(10, 1e-3) if backend == "cupy" else reciprocals(10_000, 1.0)
    assert_value(problem, solve(problem, backend=backend), value, may_round=True)


def test_a_large_solution_is_not_a_certificate(backend):
    assert_value(sixth_power(50), solve(sixth_power(50), backend=backend), 1.5625e10, may_round=True)
    assert_value(cheap_square(1e-10), solve(cheap_square(1e-10), backend=backend), -2.5e9, may_round=True)


BADLY_SCALED = {
    "x⁶ at 50": (sixth_power(50), 1.5625e10),
    "x⁶ at 1e-2": (sixth_power(1e-2), 1e-12),
    "a rotated cone": (cheap_square(1e-10, rotated=True), -2.5e9),
    "rotated reciprocals": reciprocals(30, 1e-5, rotated=True),
    "1/x at 1e9": (products([0, 1], [([1, 0], 1e9)], [(0, 1, None)]), 1e-9),
    "x⁶ at 1e-3": (sixth_power(1e-3), 1e-18),
    "a budget of 1e-12": roots(30, 1e-12),
    "a budget of 1e12": roots(30, 1e12),
    "standard form": (as_standard(cheap_square(1e-10)), 2.5e9),
    "u − v in the last row": (
        Problem([-1, 1e-10], [[0, -1], [-2, 0], [0, -1]], [1, 0, -1], Cones(soc=[3])),
        -2.5e9,
    ),
}


@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("name", BADLY_SCALED)
def test_badly_scaled_cones_of_every_kind(name, method):
    problem, value = BADLY_SCALED[name]
    assert_value(problem, solve(problem, method=method, backend="numpy"), value, may_round=True)


def test_a_solution_of_1e18():
    assert_value(sixth_power(1e3), solve(sixth_power(1e3), backend="numpy"), 1e18, may_round=True)


@pytest.mark.parametrize(
    ("problem", "method"), [(sixth_power(1e6), "auto"), (cheap_square(1e-25), "auto"), (sixth_power(1e3), "alm")]
)
def test_a_solution_out_of_reach_gets_no_certificate(problem, method):
    assert solve(problem, method=method, backend="numpy").status not in ("primal_infeasible", "dual_infeasible")


def test_true_certificates_through_badly_scaled_cones_are_kept():
    infeasible = sixth_power(50, ([0, 0, 1, 0], 100))
    unbounded = cheap_square(-1.0)
    for problem, status in ((infeasible, "primal_infeasible"), (unbounded, "dual_infeasible")):
        result = solve(problem, backend="numpy")
        assert result.status == status
        assert_certificate(problem, result)


@pytest.mark.parametrize(("problem", "value"), [(cheap_square(1e-10), -2.5e9), roots(5, 1e-10)])
@pytest.mark.parametrize("source", ["data", "iterates"])
def test_cones_are_scaled_from_either_the_data_or_the_iterates(request, monkeypatch, problem, value, source):
    if source == "data":
        request.getfixturevalue("one_run")
    else:
        of_data = pipeline.log_scale_from_data
        monkeypatch.setattr(pipeline, "log_scale_from_data", lambda problem: 0.0 * of_data(problem))
    assert_value(problem, solve(problem, backend="numpy"), value, may_round=True)


def test_a_constant_that_is_rounding_sets_no_scale():
    problem = StandardProblem([1.0, -2e-16, 1.0], [[1.0, 0.0, 1.0]], [1.0], Cones(nonneg=1, rsoc=[2]))
    assert_value(problem, solve(problem, backend="numpy"), 1.0)


def test_noise_in_b_sets_no_size():
    problem = read(data_file("maros/QPILOTNO.mat"))
    assert_value(problem, solve(problem, backend="numpy"), 4728586.9)
