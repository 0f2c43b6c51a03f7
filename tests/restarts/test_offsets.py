"""The status and the answer do not depend on where the origin lies."""

import itertools
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

from gpusocp import Cones, Problem, Solver, StandardProblem, solve, solve_batch
from tests.support.checks import assert_certificate, assert_optimal, host
from tests.support.offset_models import OFFSET_ATOMS, offset_model

OFFSET = 2.0**30  # a power of 2, so that the data below is exact
MOVED = "moving the origin"


def test_models_with_offsets_of_any_size():
    models = [offset_model(seed) for seed in range(4 * len(OFFSET_ATOMS))]
    outcomes = {f"{seed}: {model.name}": model.outcome(backend="numpy") for seed, model in enumerate(models)}
    counts = Counter(outcomes.values())
    wrong = {name: outcome for name, outcome in outcomes.items() if outcome != "right"}
    assert counts["false"] == 0 and counts["missed"] <= 3, wrong


@pytest.mark.parametrize("offset", [1e4, 1e9, -1e9])
@pytest.mark.parametrize("atom", ["root", "logarithm", "square", "linear"])
def test_a_constant_does_not_excuse_a_violation(atom, offset):
    x = cp.Variable()
    local = x - offset
    objective, constraints = {
        "root": (cp.Minimize(local), [cp.sqrt(local) >= 1, local >= 0.5]),
        "logarithm": (cp.Minimize(local), [cp.log(local) >= 0, local >= 0.5]),
        "square": (cp.Maximize(local), [cp.square(local) <= 1, local <= 1.5]),
        "linear": (cp.Minimize(local), [2 * local >= 2, local >= 0.5]),
    }[atom]
    problem = cp.Problem(objective, constraints)
    assert problem.solve(solver="GPUSOCP", backend="numpy") == pytest.approx(1.0, abs=2e-6)
    assert problem.status == cp.OPTIMAL


def test_the_constant_follows_a_parameter_into_a_kept_solver():
    x = cp.Variable()
    offset = cp.Parameter()
    problem = cp.Problem(cp.Minimize(x - offset), [cp.sqrt(x - offset) >= 1, x >= offset + 0.5])
    for offset.value in (0.0, 1e8, 3.0):
        assert problem.solve(solver="GPUSOCP", backend="numpy") == pytest.approx(1.0, abs=2e-6)
        assert problem.solver_stats.extra_stats.objective == pytest.approx(1.0, abs=2e-6)


def shifted_disc(least_x, offset=OFFSET):
    """Maximise z over the unit disc about (offset, offset), with x ≥ offset + least_x. It is infeasible beyond 1."""
    A = np.array([[-1.0, 0], [0, 0], [-1, 0], [0, -1]])
    b = [-offset - least_x, 1, -offset, -offset]
    return Problem([0.0, -1.0], A, b, Cones(nonneg=1, soc=[3]))


def assert_on_the_disc(result):
    assert result.status == "optimal"
    assert host(result.x) - OFFSET == pytest.approx([0.6, 0.8], abs=1e-5)


def test_a_shifted_disc_on_each_back_end(backend):
    problem = shifted_disc(0.6)
    result = solve(problem, backend=backend)
    assert_on_the_disc(result)
    assert_optimal(problem, result)


def test_a_shifted_clash_has_a_certificate_in_the_callers_data():
    problem = shifted_disc(1.25)
    result = solve(problem)
    assert result.status == "primal_infeasible"
    assert_certificate(problem, result)


def test_an_operator_with_offsets():
    given = shifted_disc(0.6)
    assert_on_the_disc(solve(Problem(given.q, aslinearoperator(given.A), given.b, given.cones)))


def test_the_free_variables_of_a_standard_form():
    """The same disc over (x, z, slack, cone), where equations tie the cone to the free variables x and z."""
    given = shifted_disc(0.6)
    cost = np.concatenate((given.q, np.zeros(4)))
    problem = StandardProblem(cost, np.hstack((given.A, np.eye(4))), given.b, Cones(free=2, nonneg=1, soc=[3]))
    result = solve(problem)
    assert_optimal(problem, result)
    assert result.x[:2] - OFFSET == pytest.approx([0.6, 0.8], abs=1e-5)


def test_a_batch_with_offsets():
    problems = [shifted_disc(0.6), shifted_disc(1.25), shifted_disc(0.6, offset=0.0)]
    first = problems[0]
    results = solve_batch(first.q, first.A, np.array([problem.b for problem in problems]), first.cones)
    assert list(results.status) == ["optimal", "primal_infeasible", "optimal"]
    assert_on_the_disc(results[0])
    assert 2 not in results.solved_alone


def test_a_solver_goes_on_after_a_translation():
    solver = Solver(shifted_disc(0.6))
    assert_on_the_disc(solver.solve())
    assert_on_the_disc(solver.solve())
    solver.update(b=shifted_disc(0.8, offset=0.0).b)
    assert solver.solve().x == pytest.approx([0.8, 0.6], abs=1e-6)


def test_only_a_problem_with_offsets_is_solved_again(capsys):
    solve(shifted_disc(0.6, offset=10.0), verbose=True)
    assert MOVED not in capsys.readouterr().out
    solve(shifted_disc(0.6), verbose=True)
    assert MOVED in capsys.readouterr().out


@pytest.mark.parametrize("least_x", [0.6, 1.25])
def test_a_limit_never_leaves_a_point_that_offsets_excuse_as_optimal(least_x):
    problem = shifted_disc(least_x)
    for max_iter in range(1, solve(problem).iterations + 1):
        result = solve(problem, max_iter=max_iter)
        if result.status == "optimal":
            assert least_x < 1
            assert_on_the_disc(result)
        else:
            assert result.status in ("iteration_limit", "primal_infeasible")


def test_an_objective_that_float64_cannot_resolve_is_inaccurate():
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(x - 1e13), [cp.sqrt(x - 1e13) >= 1.1])
    with pytest.warns(UserWarning, match="inaccurate"):
        value = problem.solve(solver="GPUSOCP")
    assert value == pytest.approx(1.21, abs=0.01)
    assert "float64 is the limit" in problem.solver_stats.extra_stats.message


def transportation(seed, size):
    """Return a transportation problem and its value. Its equations are dependent, and consistent only to rounding."""
    rng = np.random.default_rng(seed)
    supply = size * 10 ** rng.uniform(-3, 0, 7)
    demand = 10 ** rng.uniform(-3, 0, 9)
    demand *= supply.sum() / demand.sum()
    equations = np.vstack((np.kron(np.eye(7), np.ones(9)), np.kron(np.ones(7), np.eye(9))))
    totals = np.concatenate((supply, demand))
    cost = rng.uniform(1, 10, 63)
    A = np.vstack((equations, -np.eye(63)))
    problem = Problem(cost, A, np.concatenate((totals, np.zeros(63))), Cones(zero=16, nonneg=63))
    return problem, size * linprog(cost, A_eq=equations, b_eq=totals / size).fun


def test_rounding_in_large_dependent_equations_is_not_infeasibility():
    statuses = Counter()
    for seed, size in itertools.product(range(6), (1e7, 1e9, 1e11)):
        problem, value = transportation(seed, size)
        result = solve(problem, backend="numpy")
        statuses[result.status] += 1
        assert result.objective == pytest.approx(value, rel=1e-7)
    assert statuses["optimal"] >= 16 and statuses["optimal"] + statuses["inaccurate"] == 18
