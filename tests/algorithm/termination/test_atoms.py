"""Squares, roots, powers and reciprocals hold as the user wrote them, at any size and however they are solved."""

from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gpusocp.interfaces.cvxpy  # noqa: F401
from gpusocp import Cones, Problem, Solver, StandardProblem, solve, solve_batch
from tests.support.atom_models import ATOMS, NONSYMMETRIC_ATOMS, atom_model
from tests.support.badly_scaled import (
    as_standard,
    products,
    reciprocal_below,
    root_above,
)
from tests.support.checks import assert_value
from tests.support.powered_descent import powered_descent


@pytest.mark.parametrize(("atoms", "rounds", "where"), [(ATOMS, 5, "numpy"), (NONSYMMETRIC_ATOMS, 3, "auto")])
def test_atoms_of_any_size(atoms, rounds, where):
    if atoms is NONSYMMETRIC_ATOMS and cp.__version__.startswith(("1.7.", "1.8.")):
        pytest.skip("this CVXPY approximates some powers by second-order cones")
    models = [atom_model(seed, atoms) for seed in range(rounds * len(atoms))]
    outcomes = {f"{seed}: {model.name}": model.outcome(backend=where) for seed, model in enumerate(models)}
    counts = Counter(outcomes.values())
    wrong = {name: how for name, how in outcomes.items() if how != "right"}
    assert counts["false"] == 0 and counts["missed"] <= 1, wrong


x = cp.Variable()
z = cp.Variable()
weights = cp.Variable(2, nonneg=True)
RISK = cp.quad_form(weights, np.diag([0.2**2, 0.01**2]))
SPREAD = cp.pnorm(cp.hstack([x - 1000, x - 1001, z - 1000]), 4)
MODELS = {
    "a root": (cp.Minimize(x), [x >= 8e7, cp.sqrt(x) >= 1e4], 1e8),
    "a root beside its bound": (cp.Minimize(x), [x >= 999000, cp.sqrt(x) >= 1000], 1e6),
    "a square": (cp.Maximize(x), [x <= 4444444, x**2 <= 1.6e13], 4e6),
    "money": (cp.Maximize([0.08, 0.02] @ weights), [cp.sum(weights) == 1e8, RISK <= 1.8e7**2], 7399917),
    "a reciprocal out of reach": (cp.Maximize(x), [x <= 3.6e6, 1e4 * cp.inv_pos(x) <= 0.0025], -np.inf),
    "under a norm": (cp.Minimize(cp.abs(x - 5e4)), [x >= 0, x <= 1e5, cp.inv_pos(x) <= 8e-6], np.inf),
    "two out of reach": (cp.Minimize(x + z), [x <= 1e5, z <= 1e5, cp.inv_pos(x) + cp.inv_pos(z) <= 2e-5 / 1.1], np.inf),
    "a ray but no point": (cp.Minimize(x + z), [x <= 1e5, z <= 1e5, cp.inv_pos(x) <= 5e-6], np.inf),
    "a cone at its apex": (cp.Minimize(SPREAD), [x >= 0, z >= 0, x <= 1e5, z <= 1e5], 2**-0.75),
    "a logarithm": (cp.Minimize(x), [x >= 9e8, cp.log(x) >= np.log(1e9)], 1e9),
    "a tail": (cp.Minimize(x), [x >= 25, cp.exp(-x) <= np.exp(-30)], 30),
    "bounds at two distances": (cp.Maximize(x), [x <= 2e8, x >= -1e40, x**2 <= 1e16], 1e8),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_linear_bound_does_not_hide_a_curved_one(name):
    objective, constraints, value = MODELS[name]
    problem = cp.Problem(objective, constraints)
    assert problem.solve(solver="GPUSOCP", backend="numpy") == pytest.approx(value, rel=1e-6)
    assert problem.status == (cp.OPTIMAL if np.isfinite(value) else cp.INFEASIBLE)


HIDDEN = pytest.mark.parametrize(("build", "level"), [(root_above, 1e4), (reciprocal_below, 1e-8)])


@HIDDEN
@pytest.mark.parametrize("rotated", [False, True])
def test_both_forms(build, level, rotated):
    problem = build(8e7, level, rotated)
    assert_value(problem, solve(problem, backend="numpy"), 1e8, may_round=True)
    assert_value(as_standard(problem), solve(as_standard(problem), backend="numpy"), -1e8, may_round=True)


@HIDDEN
@pytest.mark.parametrize("store", [sp.csr_array, sp.csr_array.toarray])
def test_matrices_wherever_they_lie(backend, to_backend, build, level, store):
    problem = build(8e7, level)
    moved = Problem(problem.q, to_backend(store(sp.csr_array(problem.A))), problem.b, problem.cones)
    assert_value(problem, solve(moved, backend=backend), 1e8, may_round=True)


@HIDDEN
def test_an_operator_is_never_fooled(build, level):
    problem = build(8e7, level)
    result = solve(Problem(problem.q, aslinearoperator(problem.A), problem.b, problem.cones), backend="numpy")
    assert result.status in ("inaccurate", "numerical_error") or result.objective == pytest.approx(1e8, rel=1e-6)


def test_an_operator_that_loses_v_to_rounding_gives_no_certificate():
    problem = products([0, 1], [([-1, 0], -1.15 * 1e8), ([1, 0], 1.2 * 1e8)], [(1, None, 0)])
    problem = Problem(problem.q, aslinearoperator(problem.A), problem.b, problem.cones)
    result = solve(problem, backend="numpy", max_iter=300)
    assert "infeasible" not in result.status
    assert result.status != "optimal" or result.objective == pytest.approx(1.15e8**2, rel=1e-6)


def test_an_update_and_a_batch(cpu_backend):
    sizes = np.array([1.0, 1e8, 1e-8, 30.0])
    problems = [root_above(0.9 * size, size**0.5) for size in sizes]
    solver = Solver(problems[0], backend=cpu_backend)
    q, A, cones = (problems[0].q, problems[0].A, problems[0].cones)
    batch = solve_batch(q, A, [problem.b for problem in problems], cones, backend=cpu_backend)
    for problem, size, in_batch in zip(problems, sizes, batch, strict=True):
        solver.update(b=problem.b)
        assert_value(problem, solver.solve(), size)
        assert_value(problem, in_batch, size)


@pytest.mark.parametrize(("cones", "level"), [({"exp": 1}, np.log), ({"power": [0.3]}, lambda size: size**0.3)])
def test_logarithms_and_powers_in_every_form(cones, level):
    """Minimise x with x ≥ 0.9·size, and t ≥ its level at that size, where t ≤ log x or t ≤ x^0.3."""
    rows = [[0, -1], [0, 0], [-1, 0]] if "exp" in cones else [[-1, 0], [0, 0], [0, -1]]
    q = [1, 0]
    A = np.array([[-1, 0], [0, -1], *rows])
    cones = Cones(nonneg=2, **cones)
    sizes = [2.0, 1e9, 1e-6]
    vectors = [[-0.9 * size, -level(size), 0, 1, 0] for size in sizes]
    solver = Solver(Problem(q, A, vectors[0], cones))
    for b, size, in_batch in zip(vectors, sizes, solve_batch(q, A, vectors, cones), strict=True):
        solver.update(b=b)
        # The same with x and t as the cone's own entries, and a slack for each bound.
        equations = np.c_[-np.eye(3)[:, :2], np.r_[-np.transpose(rows), [[0, 1, 0]]]]
        standard = StandardProblem([0, 0, *equations[0, 2:]], equations, [-b[0], -b[1], 1], cones)
        for result in (solver.solve(), in_batch, solve(standard)):
            assert (result.status, result.objective) == ("optimal", pytest.approx(size, rel=1e-6))


def test_tails_in_a_batch():
    """Minimise x with x ≥ k − 5 and e^−x ≤ u ≤ e^−k."""
    A = [[-1, 0], [0, 1], [1, 0], [0, 0], [0, -1]]
    tails = np.array([8.0, 30.0, 45.0])
    results = solve_batch([1, 0], A, [[5 - k, np.exp(-k), 0, 1, 0] for k in tails], Cones(nonneg=2, exp=1))
    assert results.objective == pytest.approx(tails, rel=1e-6)


def test_a_batch_scales_its_exponential_cones():
    """Maximise t ≤ log x with x at most a large size.

    A tiny bound on a third variable makes presolve scale the cone.
    """
    A = [[1, 0, 0], [0, 0, -1], [0, -1, 0], [0, 0, 0], [-1, 0, 0]]
    sizes = np.array([1e3, 1e4, 1e6])
    results = solve_batch([0, -1, 1], A, [[size, 1e-6, 0, 1, 0] for size in sizes], Cones(nonneg=2, exp=1))
    assert results.objective == pytest.approx(-np.log(sizes) - 1e-6, rel=1e-7)
    assert results.y[:, 0] == pytest.approx(1 / sizes, rel=1e-4)
    assert set(results.solved_alone) <= {2}  # at 1e6 the residuals may rest on rounding, which `solve` must check


@pytest.mark.parametrize(("steps", "start"), [(50, (4, -4, 245)), (100, (9, 1, 205)), (350, (-7, 5, 380))])
def test_a_nearly_flat_optimum_is_reached(steps, start):
    problem = powered_descent(steps, start)
    problem.solve(solver="GPUSOCP")
    assert problem.status == cp.OPTIMAL
    assert problem.solver_stats.extra_stats.newton_steps <= 50


def test_infeasible_models_with_squares_get_their_certificates():
    assert {atom_model(seed).outcome(backend="numpy") for seed in (402, 532, 550)} == {"right"}
