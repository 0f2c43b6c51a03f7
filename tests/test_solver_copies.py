"""Pickling, copying and showing a `Solver`."""

import copy
import pickle

import pytest

from gpusocp import Cones, Solver, solve
from tests.support.checks import assert_optimal
from tests.support.problems import disc, planted, planted_standard


@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda solver: pickle.loads(pickle.dumps(solver))])
@pytest.mark.parametrize("make", [planted, planted_standard])
def test_a_copy_goes_on_from_the_last_answer_by_itself(backend, clone, make):
    problem, value = make(0, quadratic=True)
    solver = Solver(problem, backend=backend, tol=1e-9)
    solver.solve()
    twin = clone(solver)
    again = twin.solve()
    assert_optimal(problem, again, 1e-9)
    assert (again.newton_steps, again.backend) == (0, backend)
    twin.update(b=2 * problem.b)
    assert twin.solve().objective != pytest.approx(value)
    assert solver.solve().objective == pytest.approx(value)


def test_sparse_factors_are_rebuilt_and_updates_are_kept():
    problem, _ = planted(0, Cones(nonneg=300, soc=[3] * 50), 200, density=0.02)
    solver = Solver(problem, backend="numpy", linear_solver="direct")
    solver.solve()
    solver.update(q=3 * problem.q)
    assert pickle.loads(pickle.dumps(solver)).solve().objective == pytest.approx(3 * solve(problem).objective)


def test_repr():
    solver = Solver(disc(), backend="numpy", tol=1e-9)
    opening = "<Solver(Problem(2 variables, 3 rows, Cones(soc=[3])), tol=1e-09, backend='numpy'): "
    assert repr(solver) == opening + "not solved yet>"
    solver.solve()
    assert repr(solver).startswith(opening + "optimal on numpy, objective -")
    solver.update(q=[1, 1])
    assert repr(solver) == opening + "updated, and not solved since>"
