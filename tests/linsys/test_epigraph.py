"""Eliminating epigraph variables, against the Newton matrix formed in full."""

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.large_problems import make
from gpusocp import Problem, solve
from gpusocp.backends import get_backend
from gpusocp.linsys import ProblemMatrices, SolveStats
from gpusocp.linsys.epigraph import EpigraphSolver, find_epigraphs, iterative_solver
from gpusocp.operators import as_operator
from tests.support.checks import assert_optimal, host

DATA = 6  # the first variables, which every row holds


def model(rng):
    """Return A and P, with one variable of each kind that can be eliminated (6 to 10) and of each that cannot."""
    A = np.zeros((21, 16))
    P = np.zeros((16, 16))
    A[:, :DATA] = rng.standard_normal((21, DATA))
    # Variable 6 is a residual.
    A[0, 6] = -1.0
    P[6, 6] = 2.0
    # Variable 7 is a hinge.
    A[2, :DATA] = 0.0
    A[1:3, 7] = -1.0, -0.5
    # Variable 8 is an absolute value.
    A[4] = -3 * A[3]
    A[3:5, 8] = -1.0, -2.0
    # Variables 9 and 11 are two slacks in one row, so only one can be eliminated.
    A[5, [9, 11]] = 1.0, -1.0
    # Variable 12 is the larger of two unrelated linear forms.
    A[6:8, 12] = -1.0
    # Variable 13 is tied to another by P.
    A[8, 13] = 1.0
    P[13, 13] = P[0, 0] = 1.0
    P[0, 13] = P[13, 0] = 0.5
    # Variable 10 is a norm, with a bound.
    A[9:11, :DATA] = 0.0
    A[9:11, 10] = 1.0, -2.0
    # Variable 14 shares the head of a cone with others, and variable 15 is in a tail.
    A[14, 14] = -1.0
    A[19, 15] = 1.0
    return sp.csr_array(A), sp.csr_array(P)


def test_which_variables_are_eliminated():
    A, P = model(np.random.default_rng(0))
    kernels = get_backend("numpy")
    terms = find_epigraphs(as_operator(kernels, A), as_operator(kernels, P), kernels.cones(1, 9, [4, 4, 3]))
    assert sorted(terms.variables) == [6, 7, 8, 9, 10]


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_a_matrix_on_the_device_needs_no_more_steps_than_one_on_the_host(standin, layout):
    from cupyx.scipy import sparse

    problem = make("group_lasso", 0.01)
    settings = {"backend": "cupy", "linear_solver": "cg", "tol": 1e-4}
    A = getattr(sparse, f"{layout}_matrix")(problem.A.asformat(layout))
    P = sparse.csr_matrix(problem.P)
    result = solve(Problem(problem.q, A, problem.b, problem.cones, P), **settings)
    assert_optimal(problem, result, 1e-4)
    assert result.krylov_steps <= 1.2 * solve(problem, **settings | {"backend": "numpy"}).krylov_steps


@pytest.mark.parametrize("sigma", [1.0, 1e5])
@pytest.mark.parametrize("seed", range(6))
def test_the_solution_is_that_of_the_whole_system(backend, seed, sigma):
    rng = np.random.default_rng(seed)
    kernels = get_backend(backend)
    reference = get_backend("numpy")
    A, P = model(rng)
    w = rng.standard_normal(21)
    rhs = rng.standard_normal(16)
    systems = []
    for where in (reference, kernels):
        cones = where.cones(1, 9, np.array([4, 4, 3]))
        jacobian = cones.empty_jacobian(where.asarray(w))
        cones.project(jacobian.tail_vector, where.xp.empty(21), jacobian, sigma)
        systems.append((cones, jacobian))
    matrix = P + 0.01 * np.eye(16) + A.T @ systems[0][0].apply_rows(systems[0][1], A.toarray())
    solver = iterative_solver(ProblemMatrices(as_operator(kernels, A), cones, as_operator(kernels, P)), SolveStats())
    assert isinstance(solver, EpigraphSolver)
    solver.prepare(jacobian, 0.01)
    assert np.linalg.norm(matrix @ host(solver.solve(kernels.asarray(rhs), 1e-7)) - rhs) < 1e-6
