"""A verdict is true in whatever units the problem is written."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import Cones, Problem, Solver, StandardProblem, read, solve
from gpusocp.algorithm import driver
from gpusocp.presolve import PresolvePipeline
from gpusocp.restarts import driver as restart_driver
from tests.support.checks import assert_certificate, assert_optimal, data_file, norm
from tests.support.problems import disc, planted
from tests.support.scaled_problems import scaled_problem


def assert_right(problem, result, value, may_round=False):
    """`may_round` is for problems whose exact solution, once rounded, can fail the four residuals."""
    assert result.objective == pytest.approx(value, rel=1e-6, abs=0)
    if may_round and result.status == "inaccurate":
        assert "float64 is the limit" in result.message and "escale" in result.message
    else:
        assert_optimal(problem, result)


def products(q, linear, triples, rotated=False):
    """Minimise q'x where a'x ≤ b for each (a, b) in `linear`, and u·v ≥ w² for each (u, v, w) in `triples`.

    Each of u, v and w is the index of a variable, or None for the constant 1. The cones are those that CVXPY writes.
    """
    size = len(q)
    picks = sp.eye_array(size + 1, format="csr")[[size if j is None else j for triple in triples for j in triple]]
    mix = np.diag([1, 1, 2**0.5]) if rotated else np.array([[1, 1, 0], [1, -1, 0], [0, 0, 2]])
    rows = sp.kron(sp.eye_array(len(triples)), mix, format="csr") @ picks
    A = sp.vstack([sp.csr_array(np.reshape([a for a, _ in linear], (-1, size))), -rows[:, :size]])
    b = np.r_[[b for _, b in linear], rows[:, [size]].toarray()[:, 0]]
    return Problem(q, A, b, Cones(nonneg=len(linear), **{"rsoc" if rotated else "soc": [3] * len(triples)}))


def roots(count, budget):
    """Maximise c'√x with Σx ≤ budget."""
    c, total = np.random.default_rng(0).uniform(1, 10, count), np.repeat([1.0, 0.0], count)
    triples = [(j, None, count + j) for j in range(count)]
    return products(np.r_[np.zeros(count), -c], [(total, budget)], triples), -norm(c) * budget**0.5


def reciprocals(count, budget, rotated=False):
    """Minimise Σr/x with Σx ≤ budget."""
    r, total = np.random.default_rng(0).uniform(1, 10, count), np.repeat([1.0, 0.0], count)
    triples = [(j, count + j, None) for j in range(count)]
    return products(np.r_[np.zeros(count), r], [(total, budget)], triples, rotated), np.sqrt(r).sum() ** 2 / budget


def sixth_power(bound, *more):
    """Minimise t ≥ x⁶ with x ≥ bound, over (x, t, u, v): x² ≤ u, u² ≤ v·x and v² ≤ t."""
    return products([0, 1, 0, 0], [([-1, 0, 0, 0], -bound), *more], [(2, None, 0), (3, 0, 2), (1, None, 3)])


def cheap_square(price, rotated=False):
    """Maximise x − price·t with x² ≤ t."""
    return products([-1, price], [], [(1, None, 0)], rotated)


@pytest.mark.parametrize("small", [1e-4, 1e-6, 1e-8])
def test_a_small_objective_without_a_linear_part(backend, small):
    v = np.array([0.2, small, 2 * small])
    problem = Problem(np.zeros(3), np.ones((1, 3)), [1], Cones(zero=1), np.diag(2 * v * v))
    result = solve(problem, backend=backend)
    assert_right(problem, result, 1 / np.sum(v**-2))
    assert result.x == pytest.approx(v**-2 / np.sum(v**-2), abs=1e-6)


@pytest.mark.parametrize("steps", [1000, 3000])
def test_a_long_control_horizon(cpu_backend, steps):
    """Bring a double integrator to rest from position 1 with the least Σu²."""
    shift = sp.eye_array(steps, k=-1)
    change = sp.eye_array(steps) - shift
    ends = sp.kron(sp.eye_array(2, 3), sp.eye_array(1, steps, k=steps - 1))
    A = sp.vstack([sp.block_array([[change, -shift, None], [None, change, -sp.eye_array(steps)]]), ends])
    P = sp.diags_array(np.repeat([0.0, 0.0, 2.0], steps))
    problem = Problem(np.zeros(3 * steps), A, np.eye(1, 2 * steps + 2), Cones(zero=2 * steps + 2), P)
    assert_right(problem, solve(problem, backend=cpu_backend), 12 / (steps * (steps**2 - 1)))


@pytest.mark.parametrize("budget", [1e-6, 1e-7])
def test_a_small_budget(backend, budget):
    count = 20 if backend == "cupy" else 500
    problem, value = roots(count, budget)
    result = solve(problem, backend=backend)
    assert_right(problem, result, value)
    assert result.x[:count].min() > 0


def test_reciprocals(backend):
    problem, value = reciprocals(10, 1e-3) if backend == "cupy" else reciprocals(10_000, 1.0)
    assert_right(problem, solve(problem, backend=backend), value, may_round=True)


def test_a_large_solution_is_not_a_certificate(backend):
    assert_right(sixth_power(50), solve(sixth_power(50), backend=backend), 1.5625e10, may_round=True)
    assert_right(cheap_square(1e-10), solve(cheap_square(1e-10), backend=backend), -2.5e9, may_round=True)


def as_standard(problem):
    """Return the dual of a `Problem` with neither P nor equations. Its value has the other sign."""
    return StandardProblem(problem.b, problem.A.T, -problem.q, problem.cones)


LOPSIDED = {
    "x⁶ at 50": (sixth_power(50), 1.5625e10),
    "x⁶ at 1e-2": (sixth_power(1e-2), 1e-12),
    "a rotated cone": (cheap_square(1e-10, rotated=True), -2.5e9),
    "rotated reciprocals": reciprocals(30, 1e-5, rotated=True),
    "1/x at 1e9": (products([0, 1], [([1, 0], 1e9)], [(0, 1, None)]), 1e-9),
    "x⁶ at 1e-3": (sixth_power(1e-3), 1e-18),
    "a budget of 1e-12": roots(30, 1e-12),
    "a budget of 1e12": roots(30, 1e12),
    "standard form": (as_standard(cheap_square(1e-10)), 2.5e9),
    "the halves in the last row": (
        Problem([-1, 1e-10], [[0, -1], [-2, 0], [0, -1]], [1, 0, -1], Cones(soc=[3])),
        -2.5e9,
    ),
}


@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("name", LOPSIDED)
def test_lopsided_cones_of_every_kind(name, method):
    problem, value = LOPSIDED[name]
    assert_right(problem, solve(problem, method=method, backend="numpy"), value, may_round=True)


def test_a_solution_of_1e18():
    assert_right(sixth_power(1e3), solve(sixth_power(1e3), backend="numpy"), 1e18, may_round=True)


@pytest.mark.parametrize(
    ("problem", "method"), [(sixth_power(1e6), "auto"), (cheap_square(1e-25), "auto"), (sixth_power(1e3), "alm")]
)
def test_a_solution_out_of_reach_gets_no_certificate(problem, method):
    assert solve(problem, method=method, backend="numpy").status not in ("primal_infeasible", "dual_infeasible")


def test_true_rays_through_lopsided_cones_are_kept():
    infeasible, unbounded = sixth_power(50, ([0, 0, 1, 0], 100)), cheap_square(-1.0)
    for problem, status in ((infeasible, "primal_infeasible"), (unbounded, "dual_infeasible")):
        result = solve(problem, backend="numpy")
        assert result.status == status
        assert_certificate(problem, result)


def test_a_solver_keeps_a_balance_only_while_it_suits(monkeypatch):
    built = []
    monkeypatch.setattr(
        restart_driver, "PresolvePipeline", lambda *arguments: built.append(1) or PresolvePipeline(*arguments)
    )
    solver = Solver(cheap_square(1e-5), backend="numpy")
    for gain, price, pipelines in ((1, 1e-5, 1), (1.01, 1e-5, 1), (1, 1, 2), (1, 1e5, 3)):
        solver.update(q=[-gain, price])
        assert_right(products([-gain, price], [], [(1, None, 0)]), solver.solve(), -(gain**2) / (4 * price))
        assert len(built) == pipelines


def least_squares(X, y):
    """Return min r'r with r = Xw − y, as CVXPY writes it, and its value in exact arithmetic."""
    (count, width), rows = X.shape, [[*map(Fraction, row)] for row in np.c_[X, y]]
    gram = np.array(rows).T @ np.array(rows)
    for k in range(width):
        gram = gram - np.outer(gram[:, k], gram[k]) / gram[k, k]
    A, P = sp.hstack([X, -sp.eye_array(count)]), sp.diags_array(np.repeat([0.0, 2.0], [width, count]))
    return Problem(np.zeros(width + count), A, y, Cones(zero=count), P), float(gram[-1, -1])


@pytest.mark.parametrize(
    ("t", "degree"),
    [(1.7e9 + np.linspace(0, 1e4, 50), 1)]
    + [(np.arange(1990, 2021) / unit, degree) for unit in (1, 2000) for degree in (3, 4)],
)
def test_least_squares_in_raw_units(backend, t, degree):
    y = np.sin(np.linspace(0, 6, len(t))) + 0.1 * np.random.default_rng(0).standard_normal(len(t))
    problem, value = least_squares(np.vander(t, degree + 1), y)
    result = solve(problem, backend=backend)
    assert_right(problem, result, value, may_round=True)
    assert norm(np.vander(t, degree + 1) @ result.x[: degree + 1] - y) ** 2 == pytest.approx(value, rel=1e-5)


def test_a_verdict_does_not_rest_on_the_order_of_a_sum():
    """A'y has terms of 1e9 here, so it is off by about 1e-7, except in an order where it happens to cancel."""
    t = np.arange(1990.0, 2021.0)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        order, y = rng.permutation(len(t)), np.sin(np.linspace(0, 6, len(t))) + 0.1 * rng.standard_normal(len(t))
        problem, value = least_squares(np.vander(t, 4)[order], y[order])
        result = solve(problem, backend="numpy")
        assert result.status == "inaccurate"
        assert_right(problem, result, value, may_round=True)


def test_raw_units_among_many_columns_and_far_bounds():
    rng, t = np.random.default_rng(0), np.linspace(0, 1, 150)
    y, others = np.sin(6 * t), rng.standard_normal((150, 110))
    value = np.linalg.lstsq(np.c_[np.vander(t, 3), others], y)[1][0]
    A = sp.block_array([[np.c_[np.vander(1.7e9 + 1e6 * t, 3), others], -sp.eye_array(150)], [sp.eye_array(113), None]])
    P = sp.diags_array(np.repeat([0.0, 2.0], [113, 150]))
    problem = Problem(np.zeros(263), A, np.r_[y, np.full(113, 1e15)], Cones(zero=150, nonneg=113), P)
    assert_right(problem, solve(problem, backend="numpy"), value, may_round=True)


def test_a_repeated_column_fits_no_noise():
    t = 1.7e9 + np.linspace(0, 1e4, 50)
    problem, value = least_squares(np.vander(t, 2), np.sin(np.linspace(0, 6, 50)))
    A, P = sp.hstack([problem.A, 0.1 * t[:, None]]), sp.block_diag([problem.P, [[0.0]]])
    repeated = Problem(np.zeros(53), A, problem.b, problem.cones, P)
    assert_right(repeated, solve(repeated, backend="numpy"), value, may_round=True)


@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("weight", [1e-12, 1.0])
def test_an_optimum_of_exactly_zero(method, weight):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((12, 3))
    y = X @ rng.standard_normal(3)
    squares, _ = least_squares(X, y)
    for problem in (
        Problem(squares.q, squares.A, y, squares.cones, weight * squares.P),
        Problem([weight, 0, 0, 0], sp.block_diag([[[-1.0]], X]), np.r_[0, y], Cones(soc=[13])),
        Problem([0], [[1], [-1]], [2, 1], Cones(nonneg=2), [[weight]]),
    ):
        result = solve(problem, method=method, backend="numpy")
        assert_optimal(problem, result)
        assert abs(result.objective) < 1e-12 * weight


def test_planted_problems_in_wild_units():
    cases = [scaled_problem(seed) for seed in range(140)]
    results = [solve(case.problem, backend="numpy") for case in cases]
    for seed, (case, result) in enumerate(zip(cases, results, strict=True)):
        assert result.status not in ("primal_infeasible", "dual_infeasible"), seed
        if result.status == "optimal":
            assert_optimal(case.problem, result)
            assert case.is_right(result.objective), seed
    assert sum(case.is_right(result.objective) for case, result in zip(cases, results, strict=True)) >= 139
    assert sum(result.status == "optimal" for result in results) >= 126


def test_noise_in_b_sets_no_size():
    problem = read(data_file("maros/QPILOTNO.mat"))
    assert_right(problem, solve(problem, backend="numpy"), 4728586.9)


def test_a_tolerance_below_rounding_is_inaccurate():
    problem, value = planted(0)
    result = solve(problem, tol=1e-18, backend="numpy")
    assert (result.status, result.objective) == ("inaccurate", pytest.approx(value, rel=1e-12))
    assert "float64 is the limit" in result.message


DISCS = Problem([0, 0, 0, 0], sp.block_diag([disc().A] * 2), [1e5, 0, 0, 1e-4, 0, 0], Cones(soc=[3, 3]))


@pytest.mark.parametrize(
    ("problem", "x", "y", "words"),
    [
        (disc(), [1.2, 1.6], [5, -3, -4], "The primal residual is 3.5e-01, above tol = 1e-08, and is largest at row 0"),
        (
            DISCS,
            [0, 0, 2e-4, 0],
            [0] * 6,
            "The constraint test fails at the cone in rows 3 to 5 of A, which is off by 2",
        ),
        (disc((-3e-12, -4e-12)), [0, 0], [5e-12, -3e-12, -4e-12], "The objective may be off by 5.0e-12"),
    ],
)
def test_a_failure_names_its_test_its_place_and_its_figure(monkeypatch, problem, x, y, words):
    monkeypatch.setattr(driver, "_phases", lambda *arguments: None)
    result = solve(problem, (x, y), backend="numpy")
    assert result.status in ("inaccurate", "numerical_error")
    assert words in result.message
