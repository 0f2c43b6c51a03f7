"""What whole solves ask of a GPU, counted on the stand-in."""

import gc

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from benchmarks.gpu_counts import (
    INTERIOR_CASES,
    MATRIX_FREE_CASES,
    ball_call,
    count_call,
    count_interior_steps,
    count_newton_step,
    lasso_call,
    sparse_problem,
)
from gpusocp import Cones, Problem, enclosing_ball, lasso, solve, sqrt_lasso, trust_region
from gpusocp.algorithm import subproblem
from gpusocp.backends import get_backend
from gpusocp.linsys.krylov import KrylovSolver
from gpusocp.operators import MappedOperator, ScaledOperator, StackedIdentity, as_operator
from gpusocp.operators.implicit import random_signs
from tests.support.checks import assert_optimal
from tests.support.model_checks import assert_lasso_optimal, assert_smallest
from tests.support.problems import disc, planted, planted_standard, with_matrices

# The most launches in the median interior step, and in the mean one, whose solves need more refinement.
INTERIOR_BUDGETS = dict(zip(INTERIOR_CASES, [(80, 110), (100, 165), (80, 120), (95, 145)], strict=True))
NEWTON_BUDGETS = dict(zip(MATRIX_FREE_CASES, [34, 62], strict=True))  # with the set-up, on the device
LARGEST_SCALARS = 16 * 8  # bytes of the Krylov state, which is more than any batch of inner products
SMALL_CONES = Cones(nonneg=10, soc=[3] * 6 + [8])


def count_model(make, rows):
    """Run a model on device data and check its launches, waits and kernels.

    Return the result and the data on the host.
    """
    result, counts = count_call(make, rows)
    assert (result.status, result.backend) == ("optimal", "cupy")
    assert counts.launches <= 100 and counts.synchronisations <= 30 and len(counts.programs) <= 15
    return result, make(np, rows).args


@pytest.mark.parametrize("rows", [12_800, 128_000])
def test_a_ball_on_device_data_launches_little_but_its_scans(standin, rows):
    result, (centers,) = count_model(ball_call, rows)
    assert_smallest(result, centers)


@pytest.mark.parametrize("rows", [20_000, 200_000])
def test_a_lasso_on_device_data_launches_little_but_its_scans(standin, rows):
    result, (X, y, _) = count_model(lasso_call, rows)
    assert_lasso_optimal(result, X, y, square_root=False)


@pytest.mark.parametrize("case", INTERIOR_CASES)
def test_launches_of_an_interior_step(standin, case):
    launches = count_interior_steps(case).launches
    usual, mean = INTERIOR_BUDGETS[case]
    # Rounding decides which steps are refined, and about half are.
    assert len(launches) > 10 and np.percentile(launches, 25) <= usual and launches.mean() <= mean


@pytest.mark.parametrize("case", MATRIX_FREE_CASES)
def test_launches_of_a_matrix_free_newton_step(standin, case):
    counted = count_newton_step(case)
    assert counted.launches <= NEWTON_BUDGETS[case] and counted.spare_fraction < 0.2


@pytest.fixture
def loops(standin, monkeypatch):
    """The counts of each Krylov solve, with the iterations that it launched, and of each line search."""
    krylov = []
    searches = []
    solve_system = KrylovSolver.solve
    step_length = subproblem.find_step_length

    def counted_solve(self, *arguments):
        with standin.counting() as counts:
            solution = solve_system(self, *arguments)
        krylov.append((counts, counts.kernels["conjugate_measure"] + counts.kernels["bicgstab_first_measure"]))
        return solution

    def counted_search(*arguments):
        with standin.counting() as counts:
            searches.append(counts)
            return step_length(*arguments)

    monkeypatch.setattr(KrylovSolver, "solve", counted_solve)
    monkeypatch.setattr(subproblem, "find_step_length", counted_search)
    return krylov, searches


def device_sparse(matrix):
    from cupyx.scipy.sparse import csr_matrix

    return csr_matrix(matrix)


def device_operator(matrix):
    """Return a matrix as a device operator, each of whose products is one launch."""
    from cupyx.scipy.sparse.linalg import LinearOperator

    forward = device_sparse(matrix)
    backward = device_sparse(matrix.T)
    return LinearOperator(matrix.shape, forward.__matmul__, backward.__matmul__, np.float64)


@pytest.mark.parametrize(
    "linear_solver, convert, launches", [("cg", device_sparse, 5), ("qmr", device_operator, 7 + 2)]
)
def test_a_matrix_free_solve_stays_on_the_device(standin, loops, linear_solver, convert, launches):
    problem = sparse_problem()
    marks = []

    def mark(iteration):
        marks.append((len(standin.counts.uploads), len(standin.counts.downloads)))

    result = solve(with_matrices(problem, convert), linear_solver=linear_solver, callback=mark, tol=1e-6)
    assert_optimal(problem, result, 1e-6)
    first_up, first_down = marks[0]
    last_up, last_down = marks[-1]
    assert standin.counts.uploads[first_up:last_up] == []
    assert max(standin.counts.downloads[first_down:last_down]) <= LARGEST_SCALARS < problem.q.nbytes
    assert len(loops[0]) == result.newton_steps
    for counts, iterations in loops[0]:
        assert counts.launches <= launches * iterations + 2  # one to start, and one to copy the solution
        assert counts.synchronisations <= 1 + 2 * np.sqrt(iterations)


def small_runs():
    """Return a small call of each kind, by name. Each takes the settings."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((20, 30))
    y = rng.standard_normal(20)
    sparse_X = sp.random_array((20, 300), density=0.1, rng=rng, format="csr")
    H = sp.diags_array([-1.0, 1.0, -1.0], offsets=[-1, 0, 1], shape=(20, 20), format="csr")
    return {
        "sparse": lambda **options: solve(sparse_problem(), **options),
        "dense with P": lambda **options: solve(planted(0, SMALL_CONES, quadratic=True)[0], **options),
        "dense with H": lambda **options: solve(planted_standard(0, SMALL_CONES, quadratic=True)[0], **options),
        "ball": lambda **options: enclosing_ball(X, **options),
        "Lasso": lambda **options: lasso(X, y, 1.0, **options),
        "centred sparse square-root Lasso": lambda **options: sqrt_lasso(sparse_X, y, 0.3, True, **options),
        "trust region": lambda **options: trust_region(H, y, **options),
    }


@pytest.mark.parametrize("name", small_runs())
def test_krylov_loops_and_line_searches_allocate_nothing(loops, monkeypatch, name):
    # A dense Lasso reaches the conic solver's loops only after its own matrix-free steps, so those are ruled out.
    monkeypatch.setattr("gpusocp.models.lasso.design.dense.scanned_dtype", lambda dtype: None)
    small_runs()[name](backend="cupy", linear_solver="cg", tol=1e-3)
    krylov, searches = loops
    assert {counts.allocations for counts, _ in krylov} == {1}  # the solution that is returned
    assert {counts.allocations for counts in searches} == {0}


@pytest.mark.parametrize("name", ["stacked", "scaled", "mapped", "mapped on both sides"])
def test_products_allocate_nothing(standin, name):
    gpu = get_backend("cupy")
    rng = np.random.default_rng(0)
    L = rng.standard_normal((5, 6))
    A = rng.standard_normal((6, 3))
    R = rng.standard_normal((4, 3))
    left, inner, right = (as_operator(gpu, matrix) for matrix in (L, A, R))
    operator, matrix = {
        "stacked": (StackedIdentity(gpu, 2, 3), -np.tile(np.eye(3), (2, 1))),
        "scaled": (ScaledOperator(gpu.asarray(L[0]), inner, gpu.asarray(R[0])), L[0, :, None] * A * R[0]),
        "mapped": (MappedOperator(left, inner, None), L @ A),
        "mapped on both sides": (MappedOperator(left, inner, right), L @ A @ R.T),
    }[name]
    for product, expected in ((operator.matvec, matrix), (operator.rmatvec, matrix.T)):
        x = gpu.asarray(rng.standard_normal(expected.shape[1]))
        out = gpu.xp.empty(len(expected))
        with standin.counting() as counts:
            product(x, out)
        assert counts.allocations == 0
        assert_allclose(out.get(), expected @ x.get(), atol=1e-13)


def test_random_signs_are_the_same_everywhere_and_uncorrelated(standin):
    size = 10_000
    signs = random_signs(get_backend("numpy"), size)
    assert_array_equal(random_signs(get_backend("cupy"), size).get(), signs)
    rows = np.vstack([signs, np.roll(signs, 1, axis=1), np.roll(signs, 64, axis=1), np.ones(size)])
    assert_allclose(rows @ rows.T / size, np.eye(len(rows)), atol=5 / np.sqrt(size))


def antenna(elements=6, angles=40):
    """Like DIMACS nb: the least bound on the sidelobes of an array, with unit gain in one direction."""
    phases = np.outer(np.pi * np.cos(np.append(np.pi / 2, np.linspace(0.0, 1.1, angles))), np.arange(elements))
    real = np.hstack([np.cos(phases), -np.sin(phases)])
    imaginary = np.hstack([np.sin(phases), np.cos(phases)])
    lobes = np.zeros((angles, 3, 2 * elements + 1))
    lobes[:, 0, 0] = -1.0
    lobes[:, 1, 1:] = real[1:]
    lobes[:, 2, 1:] = imaginary[1:]
    A = np.vstack([np.append(0.0, real[0]), np.append(0.0, imaginary[0]), lobes.reshape(3 * angles, -1)])
    return Problem(np.eye(1, A.shape[1])[0], A, np.eye(1, len(A))[0], Cones(zero=2, soc=[3] * angles))


@pytest.mark.parametrize("linear_solver", ["cg", "qmr"])
def test_krylov_solves_agree_with_numpy(standin, linear_solver):
    problem = antenna(elements=3)
    centers = np.random.default_rng(0).standard_normal((300, 8))
    result = solve(problem, backend="cupy", linear_solver=linear_solver)
    assert_optimal(problem, result)
    assert_allclose(result.objective, solve(problem, backend="numpy").objective, atol=1e-7)
    ball = enclosing_ball(centers, backend="cupy", linear_solver=linear_solver)
    assert_allclose(ball.radius, enclosing_ball(centers, backend="numpy").radius, rtol=1e-8)
    assert result.krylov_steps > 0 and ball.krylov_steps > 0


def test_device_memory_does_not_grow_over_many_solves(standin):
    """The count is exact, so a few solves show any leak.

    The garbage collector is off, because a shortage of device memory would not trigger it.
    """
    centers = np.array([[0.0, 0.0], [2.0, 0.0], [1.0, 1.5], [1.0, 0.5]])
    runs = (
        lambda: solve(disc(), backend="cupy", tol=1e-3),
        lambda: enclosing_ball(centers, backend="cupy", tol=1e-3),
        lambda: lasso(centers, centers.sum(axis=1), 0.5, backend="cupy", tol=1e-3),
        lambda: trust_region(np.diag([-1.0, 2.0]), np.ones(2), backend="cupy", tol=1e-3),
    )
    held = set()
    gc.disable()
    try:
        for _ in range(8):
            assert [run().status for run in runs] == ["optimal"] * len(runs)
            held.add(standin.live_bytes)
    finally:
        gc.enable()
    assert len(held) == 1
