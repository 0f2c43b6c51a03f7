"""Inputs that trip solvers of this kind, on every back end and through each phase."""

import functools

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

import gpusocp
from gpusocp import Cones, Problem, Solver, StandardProblem
from gpusocp.linsys.direct import DirectSolver
from tests.support.checks import assert_certificate, assert_optimal, norm
from tests.support.inputs import OnlyDlpack
from tests.support.problems import DISC_A, disc, planted, two_discs, with_matrices

approx = functools.partial(pytest.approx, rel=1e-6, abs=1e-7)


@pytest.fixture(params=["interior", "auto", "alm"])
def settings(request, backend, monkeypatch):
    """Each back end with each method. "interior" is `auto` made to treat these tiny problems as large ones."""
    if request.param == "interior":
        monkeypatch.setattr(DirectSolver, "is_tiny", False)
    return {"backend": backend, "method": "alm" if request.param == "alm" else "auto"}


@pytest.fixture
def solve(settings):
    return functools.partial(gpusocp.solve, **settings)


def solved(solve, problem):
    """Solve the problem, check that the result is optimal, and return it."""
    result = solve(problem)
    assert_optimal(problem, result)
    return result


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1.0, 1e9])
def test_the_cost_may_have_any_scale(solve, scale):
    assert solved(solve, disc(scale * np.array([-3, -4]))).x == approx([0.6, 0.8])


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_solution_may_have_any_scale(solve, scale):
    problem = Problem([1, 0, 0], np.vstack([[0, -3, -4], -np.eye(3)]), [-5 * scale, 0, 0, 0], Cones(nonneg=1, soc=[3]))
    assert solved(solve, problem).objective / scale == approx(1.0)


@pytest.mark.parametrize("gap", [1e-1, 1e-3, 1e-5])
def test_barely_infeasible(solve, gap):
    result = solve(two_discs(2 + gap))
    assert result.status == "primal_infeasible"
    assert_certificate(two_discs(2 + gap), result)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_infeasible_at_any_scale(solve, scale):
    problem = Problem([1, 0], np.vstack([DISC_A, DISC_A]), scale * np.array([1, 0, 0, 1, -3, 0]), Cones(soc=[3, 3]))
    result = solve(problem)
    assert result.status == "primal_infeasible"
    assert_certificate(problem, result)


def test_barely_feasible(solve):
    solved(solve, two_discs(2 - 1e-3))


def test_a_failed_solve_leaves_no_state(settings):
    solver = Solver(two_discs(1.5, q=(1, 0)), **settings)
    for distance, value in ((1.5, 0.5), (1.9, 0.9), (2.1, np.inf), (3, np.inf), (1.5, 0.5)):
        solver.update(b=[1, 0, 0, 1, -distance, 0])
        result = solver.solve()
        assert result.status == ("optimal" if distance < 2 else "primal_infeasible")
        assert result.objective == approx(value)


def test_no_interior(solve):
    result = solve(two_discs(2.0, q=(0, 1)))
    assert result.status in ("optimal", "inaccurate")
    assert result.x == pytest.approx([1, 0], abs=1e-3)


def test_unbounded_with_no_ray(solve):
    result = solve(Problem([-1, 0], [[0, -1], [-2, 0], [0, -1]], [1, 0, -1], Cones(soc=[3])))
    assert result.status != "optimal"
    assert result.newton_steps < 1000


def test_unbounded(solve):
    problem = Problem([0, -1, 0], -np.eye(3), np.zeros(3), Cones(soc=[3]), np.diag([0.0, 0.0, 1.0]))
    result = solve(problem)
    assert (result.status, result.objective) == ("dual_infeasible", -np.inf)
    assert_certificate(problem, result)


def test_tiny_curvature_is_not_unbounded(solve):
    problem = Problem([0, -1], -np.eye(2), [-1, -1], Cones(nonneg=2), np.diag([1.0, 1e-10]))
    assert solved(solve, problem).x[1] == approx(1e10)


def test_both_sides_infeasible(solve):
    A = np.vstack([[-1, 0, 0], np.c_[DISC_A, np.zeros(3)]])
    problem = Problem([0, 0, -1], A, [-2, 1, 0, 0], Cones(nonneg=1, soc=[3]))
    result = solve(problem)
    assert result.status == "primal_infeasible"
    assert_certificate(problem, result)


DEGENERATE = {
    "no cost": (disc((0, 0)), 0),
    "empty column": (Problem([-3, -4, 0], np.c_[DISC_A, np.zeros(3)], [1, 0, 0], Cones(soc=[3])), -5),
    "empty rows": (Problem([-3, -4], np.vstack([np.zeros((2, 2)), DISC_A]), [0, 1, 1, 0, 0], Cones(1, 0, 1, [3])), -5),
    "no rows": (Problem([1, -2], np.zeros((0, 2)), [], Cones(), np.eye(2)), -2.5),
    "nothing at all": (Problem([0, 0], sp.csr_array((0, 2)), [], Cones()), 0),
    "only free rows": (Problem([1], [[1]], [3], Cones(free=1), [[1]]), -0.5),
    "no variables": (Problem([], np.zeros((2, 0)), [1, 0], Cones(soc=[2])), 0),
    "tiny cones": (Problem([1, 1], [[-1, 0], [0, -1], [-1, 0]], [-1, 0, 0], Cones(soc=[1, 2])), 2),
    "repeated equalities": (
        Problem([-3, -4], np.vstack([[[1, 0]] * 3, DISC_A]), [0.6] * 3 + [1, 0, 0], Cones(3, soc=[3])),
        -5,
    ),
    "only equalities": (Problem([1, 1], [[1, 1], [1, -1]], [2, 0], Cones(zero=2)), 2),
    "no equations": (StandardProblem([2, 1, 0], np.zeros((0, 3)), [], Cones(soc=[3])), 0),
    "no equations, with H": (StandardProblem([-1, 1], np.zeros((0, 2)), [], Cones(nonneg=2), np.eye(2)), -0.5),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_shapes(solve, name):
    problem, value = DEGENERATE[name]
    assert solved(solve, problem).objective == approx(value)


@pytest.mark.parametrize(
    ("problem", "status"),
    [
        (Problem([1, 0], np.zeros((0, 2)), [], Cones()), "dual_infeasible"),
        (Problem([1], [[0]], [-1], Cones(nonneg=1)), "primal_infeasible"),
        (Problem([0], [[1], [1]], [1, 2], Cones(zero=2)), "primal_infeasible"),
    ],
)
def test_degenerate_certificates(solve, problem, status):
    result = solve(problem)
    assert result.status == status
    assert_certificate(problem, result)


def test_optimum_at_the_tip(solve):
    A = np.vstack([[0, -1, -2], [0, -1, 1], -np.eye(3)])
    assert solved(solve, Problem([1, 0, 0], A, np.zeros(5), Cones(nonneg=2, soc=[3]))).x == approx([0, 0, 0])


@pytest.mark.parametrize("bound", [1e3, 1e8, 1e12, 1e20, np.inf])
def test_huge_or_infinite_bounds(solve, bound):
    result = solved(solve, disc(bound=bound))
    assert result.x == approx([0.6, 0.8])
    assert result.y == approx([0, 0, 5, -3, -4])
    assert result.s[:2] == approx(bound - result.x)


def test_a_huge_bound_that_matters(solve):
    problem = Problem([-1, 1], [[1, 0], [0, -1]], [1e12, -1], Cones(nonneg=2))
    assert solved(solve, problem).x == approx([1e12, 1])
    curved = Problem([-1e13], [[1]], [1e12], Cones(nonneg=1), [[1]])
    assert solved(solve, curved).x == approx([1e12])


def test_a_big_row_does_not_hide_a_small_cone(solve):
    problem = Problem([-3, -4] * 2, sp.block_diag([DISC_A] * 2), [1e5, 0, 0, 1e-4, 0, 0], Cones(soc=[3, 3]))
    x = solved(solve, problem).x
    assert norm(x[:2]) <= 1e5 * (1 + 1e-7)
    assert norm(x[2:]) <= 1e-4 * (1 + 1e-7)


def test_scaling_is_undone(solve):
    problem = Problem([-3000, -0.004], DISC_A * [1000, 0.001], [1, 0, 0], Cones(soc=[3]))
    result = solved(solve, problem)
    assert result.x / [6e-4, 800] == approx([1, 1])
    assert result.y == approx([5, -3, -4])
    early = solve(problem, max_iter=3)
    assert early.residuals.primal == approx(norm(problem.A @ early.x + early.s - problem.b) / 2)


def test_updates_match_fresh_solves(settings):
    solver = Solver(disc(), **settings)
    for q in ([-3, -4], [4e6, -3e6], [-3e-7, 4e-7], [-3e-7, 4.1e-7]):
        solver.update(q=q)
        result = solver.solve()
        assert_optimal(disc(q), result)
        assert result.x == approx(-np.array(q) / norm(q))
    solver.update(q=[1, 1])
    result = solver.solve(tol=1e-11, linear_solver="cg")
    assert_optimal(disc([1, 1]), result, 1e-11)
    assert result.krylov_steps > 0


def test_a_bound_may_become_infinite_and_back(settings):
    solver = Solver(disc(bound=0.5), **settings)
    for bound, value in ((0.5, -3.5), (np.inf, -5), (0.25, -1.75)):
        solver.update(b=[bound, bound, 1, 0, 0])
        assert solver.solve().objective == approx(value)


def test_warm_start_from_its_own_answer(solve, settings):
    problem, _ = planted(0, quadratic=True)
    again = solve(problem, solve(problem))
    assert (again.status, again.newton_steps) == ("optimal", 0)
    solver = Solver(problem, **settings)
    solver.solve().x[:] = 0  # the caller may overwrite a result without spoiling the next warm start
    assert solver.solve().newton_steps == 0


def test_inputs_are_left_alone(solve):
    data = np.array([0.0, -0.5, -0.5, -1.0])
    indices = np.array([1, 0, 0, 1])
    indptr = np.array([0, 0, 3, 4])
    q = np.array([-3.0, -4.0])
    b = np.array([1.0, 0.0, 0.0])
    A = sp.csr_matrix((data, indices, indptr), shape=(3, 2))
    arrays = (A.data, A.indices, A.indptr, q, b)
    before = [array.copy() for array in arrays]
    for array in arrays:
        array.flags.writeable = False
    assert solve(Problem(q, A, b, Cones(soc=[3]))).objective == approx(-5)
    assert all(np.array_equal(*pair) for pair in zip((A.data, A.indices, A.indptr, q, b), before, strict=True))


def big_endian_sparse(array):
    matrix = sp.csc_array(array.reshape(len(array), -1))
    matrix.data = matrix.data.astype(">f8")
    return matrix


LAYOUTS = {
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "fortran": np.asfortranarray,
    "broadcast": lambda a: np.broadcast_to(a, (2, *a.shape))[1],
    "float32": lambda a: a.astype(np.float32),
    "integer": lambda a: a.astype(np.int8),
    "big-endian": lambda a: a.astype(">f8"),
    "list": lambda a: a.tolist(),
    "column": lambda a: a.reshape(len(a), -1),
    "sparse column": lambda a: sp.csc_array(a.reshape(len(a), -1)),
    "big-endian sparse": big_endian_sparse,
    "dlpack": OnlyDlpack,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_memory_layouts(backend, layout):
    q, A, b = map(LAYOUTS[layout], (np.array([-3.0, -4.0]), DISC_A.copy(), np.array([1.0, 0.0, 0.0])))
    assert gpusocp.solve(Problem(q, A, b, Cones(soc=[3])), backend=backend).x == approx([0.6, 0.8])


def interrupt(_):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("limit", "status"),
    [
        ({"max_iter": 1}, "iteration_limit"),
        ({"time_limit": 1e-6}, "time_limit"),
        ({"callback": interrupt}, "interrupted"),
    ],
)
def test_limits(solve, limit, status):
    problem, _ = planted(0)
    result = solve(problem, **limit)
    assert result.status == status
    assert result.iterations <= 1
    assert np.isfinite([*result.x, *result.y, *result.s, result.objective]).all()
    assert result.residuals.dual == approx(norm(problem.q + problem.A.T @ result.y) / (1 + norm(problem.q)))


def test_the_time_limit_reaches_the_krylov_loop(monkeypatch):
    problem, _ = planted(0, Cones(nonneg=200, soc=[3] * 50), 150, density=0.05)
    products = [0]

    def matvec(x):
        products[0] += 1
        return problem.A @ x

    monkeypatch.setattr("gpusocp.linsys.base.time", type("Clock", (), {"perf_counter": lambda: products[0]}))
    counted = with_matrices(problem, lambda A: LinearOperator(A.shape, matvec, lambda y: A.T @ y, dtype=float))
    assert gpusocp.solve(counted, linear_solver="cg", time_limit=300).status == "time_limit"
    assert products[0] <= 305


def copies_of_the_disc(count):
    """Return `count` independent copies of `disc()` as one sparse problem."""
    A = sp.kron(sp.eye_array(count), sp.csr_array(DISC_A), format="csr")
    return Problem(np.tile([-3, -4], count), A, np.tile([1, 0, 0], count), Cones(soc=[3] * count))


@pytest.mark.parametrize("count", [1, 33, 1025])
def test_grid_edges(solve, count):
    assert solve(copies_of_the_disc(count)).x == approx(np.tile([0.6, 0.8], count))


def test_very_many_cones_and_one_very_large_one(cpu_backend):
    many = gpusocp.solve(copies_of_the_disc(100_000), backend=cpu_backend)
    assert (many.status, many.objective) == ("optimal", approx(-500_000))
    size = 50_000
    q = np.full(size - 1, -5 / np.sqrt(size - 1))
    problem = Problem(q, -sp.eye_array(size, size - 1, k=-1), np.eye(1, size), Cones(soc=[size]))
    assert solved(functools.partial(gpusocp.solve, backend=cpu_backend), problem).objective == approx(-5)


def test_wide_indices(solve):
    problem = copies_of_the_disc(100)
    A = problem.A.copy()
    A.indices, A.indptr = A.indices.astype(np.int64), A.indptr.astype(np.int64)
    assert solve(Problem(problem.q, A, problem.b, problem.cones)).objective == approx(-500)
