"""`gradients` against central differences, closed forms and the pseudo-inverse."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from gpusocp import Cones, Problem, StandardProblem, gradients, solve
from gpusocp.linsys.direct import DirectSolver
from gpusocp.operators import StoredOperator
from tests.support.checks import host
from tests.support.problems import MIXED, disc, planted, planted_standard, two_discs, with_matrices

SOLVERS = ["direct", "cg"]
KINDS = {
    "zero": Cones(zero=3),
    "free": Cones(free=3, nonneg=4),
    "nonneg": Cones(nonneg=9),
    "soc": Cones(soc=[1, 2, 3, 6]),
    "rsoc": Cones(rsoc=[2, 3, 6]),
    "mixed": MIXED,
}


def parts(problem):
    """Return the cost vector, A, b and the quadratic term of either form of problem."""
    if isinstance(problem, Problem):
        return problem.q, problem.A, problem.b, problem.P
    return problem.c, problem.A, problem.b, problem.H


def random_like(rng, part):
    if not sp.issparse(part):
        return rng.standard_normal(part.shape)
    return sp.csr_array((rng.standard_normal(part.nnz), part.indices, part.indptr), shape=part.shape)


def assert_matches_differences(problem, grads, dx, dy, step=1e-5, tol=1e-4):
    """Check the gradients of dx'x + dy'y against central differences, along a random change of each array."""
    rng = np.random.default_rng(1)
    data = parts(problem)
    for index, gradient in enumerate((grads.q, grads.A, grads.b, grads.P)):
        if data[index] is None:
            assert gradient is None
            continue
        change = random_like(rng, data[index])
        change = change + change.T if index == 3 else change
        losses = []
        for sign in (1, -1):
            q, A, b, P = (part + sign * step * change if i == index else part for i, part in enumerate(data))
            moved = solve(type(problem)(q, A, b, problem.cones, P), tol=1e-12)
            losses.append(dx @ moved.x + dy @ moved.y)
        slope = (change * (gradient if sp.issparse(gradient) else host(gradient))).sum()
        assert slope == pytest.approx((losses[0] - losses[1]) / (2 * step), rel=tol, abs=tol)


def solved(problem, seed=0, **settings):
    """Return an accurate solution, and random weights dx and dy for the loss."""
    result = solve(problem, **{"tol": 1e-10, **settings})
    rng = np.random.default_rng(seed)
    return result, rng.standard_normal(len(result.x)), rng.standard_normal(len(result.y))


def definite(problem):
    """Add the identity to the quadratic term. That makes x unique, and moves it away from the planted solution."""
    q, A, b, P = parts(problem)
    return type(problem)(q, A, b, problem.cones, P + sp.eye_array(len(q)))


def regular(standard, cones=MIXED):
    """Return a strictly convex problem of either form whose solution has a derivative."""
    if standard:
        return definite(planted_standard(3, cones, equations=2, quadratic=True)[0])
    return definite(planted(3, cones, variables=cones.size + 2, quadratic=True)[0])


@pytest.mark.parametrize("linear_solver", SOLVERS)
def test_the_disc(backend, linear_solver):
    grads = gradients(disc(), solve(disc()), [1, 0], backend=backend, linear_solver=linear_solver)
    assert grads.q == pytest.approx([-0.128, 0.096], abs=1e-7)
    assert grads.b == pytest.approx([0.6, -1, 0], abs=1e-7)
    assert grads.differentiable
    assert grads.P is None


@pytest.mark.parametrize("linear_solver", SOLVERS)
@pytest.mark.parametrize(
    ("kind", "standard"), [(kind, standard) for kind in KINDS for standard in (0, 1) if (kind, standard) != ("zero", 1)]
)
def test_every_kind_of_cone(kind, standard, linear_solver):
    problem = regular(standard, KINDS[kind])
    result, dx, dy = solved(problem)
    grads = gradients(problem, result, dx, dy, linear_solver=linear_solver)
    assert grads.differentiable
    assert (grads.krylov_steps > 0) == (linear_solver == "cg")
    assert_matches_differences(problem, grads, dx, dy)


@pytest.mark.parametrize("linear_solver", SOLVERS)
@pytest.mark.parametrize("make", [planted, planted_standard])
def test_linear_objectives(make, linear_solver):
    problem, _ = make(0, Cones(zero=1, free=1, nonneg=3, soc=[5, 6, 7], rsoc=[6]), 12)
    result, dx, dy = solved(problem)
    grads = gradients(problem, result, dx, dy, linear_solver=linear_solver)
    assert grads.differentiable
    assert_matches_differences(problem, grads, dx, dy)


@pytest.mark.parametrize("linear_solver", SOLVERS)
@pytest.mark.parametrize("standard", [False, True])
def test_dense_sparse_and_operators_agree(standard, linear_solver):
    problem = regular(standard)
    result, dx, dy = solved(problem)
    dense, sparse, implicit = (
        gradients(with_matrices(problem, convert), result, dx, dy, linear_solver=linear_solver)
        for convert in (sp.csr_array.toarray, sp.coo_array, aslinearoperator)
    )
    for other in (sparse, implicit):
        assert np.r_[other.c, other.b] == pytest.approx(np.r_[dense.q, dense.b], abs=1e-6)
    assert np.array_equal(sparse.A.indices, problem.A.indices)
    assert sparse.A.toarray() == pytest.approx(dense.A * (problem.A.toarray() != 0), abs=1e-6)
    assert np.allclose(dense.H, dense.P.T)
    assert implicit.A is implicit.P is None


@pytest.mark.parametrize("linear_solver", SOLVERS)
def test_gradients_are_where_the_data_was(backend, to_backend, linear_solver):
    problem = with_matrices(regular(False, KINDS["soc"]), sp.csr_array.toarray)
    result, dx, dy = solved(problem)
    moved = with_matrices(problem, to_backend)
    grads = gradients(moved, result, to_backend(dx), to_backend(dy), backend=backend, linear_solver=linear_solver)
    assert {type(part) for part in (grads.q, grads.A, grads.b, grads.P)} == {type(to_backend(dx))}
    assert host(grads.A) == pytest.approx(gradients(problem, result, dx, dy).A, abs=1e-6)


def hinge_fit(samples=150, features=60):
    """Return a sparse support vector machine, which has slack variables with bounds."""
    rng = np.random.default_rng(0)
    X = sp.random_array((samples, features), density=0.1, rng=rng, data_sampler=rng.standard_normal)
    unit = sp.eye_array(samples)
    is_slack = np.repeat([0.0, 1.0], [features, samples])
    A = -sp.block_array([[X, unit], [None, unit]])
    b = np.repeat([-1.0, 0.0], samples)
    return Problem(is_slack, A, b, Cones(nonneg=2 * samples), sp.diags_array(1 - is_slack))


def test_a_sparse_matrix_on_the_device_is_not_downloaded(cupy, monkeypatch):
    from cupyx.scipy.sparse import csc_matrix

    problem = hinge_fit()
    result = solve(problem)
    dx = np.ones(len(problem.q))
    expected = gradients(problem, result, dx, linear_solver="cg")
    monkeypatch.setattr(StoredOperator, "host", None)
    moved = with_matrices(problem, lambda matrix: csc_matrix(sp.csc_matrix(matrix)))
    grads = gradients(moved, result, cupy.asarray(dx), linear_solver="cg")
    assert not {"A", "P"} & set(vars(moved))
    assert np.r_[grads.A.data, grads.P.data] == pytest.approx(np.r_[expected.A.data, expected.P.data], abs=1e-5)


def test_bounds_and_slack_variables_need_no_iteration(backend):
    problem = hinge_fit()
    result, dx, dy = solved(problem)
    factored, free = (gradients(problem, result, dx, dy, linear_solver=name, backend=backend) for name in SOLVERS)
    assert free.differentiable
    assert np.r_[free.q, free.b] == pytest.approx(np.r_[factored.q, factored.b], rel=1e-5, abs=1e-5)
    assert_matches_differences(problem, free, dx, dy, step=1e-7, tol=1e-3)


@pytest.mark.parametrize("linear_solver", SOLVERS)
def test_a_standard_form_written_as_a_problem(linear_solver):
    standard, _ = planted_standard(1, Cones(nonneg=20, soc=[10] * 14), equations=70, density=0.2)
    A = sp.vstack([standard.A, -sp.eye_array(160)])
    problem = Problem(standard.c, A, np.r_[standard.b, np.zeros(160)], Cones(zero=70, nonneg=20, soc=[10] * 14))
    result, dx, dy = solved(problem)
    grads = gradients(problem, result, dx, dy, linear_solver=linear_solver)
    assert grads.differentiable
    assert_matches_differences(problem, grads, dx, dy, step=1e-6, tol=1e-3)


@pytest.mark.parametrize("bound", [np.inf, 1e20, 2.0])
def test_bounds_that_are_not_reached_have_no_gradient(bound):
    problem = disc(bound=bound)
    grads = gradients(problem, solve(problem), [1, 0])
    assert grads.q == pytest.approx([-0.128, 0.096], abs=1e-7)
    assert not grads.b[:2].any()
    assert not grads.A[:2].any()
    assert grads.differentiable


def test_a_large_bound_that_is_reached_has_a_gradient():
    problem = Problem([-1, 1], [[1, 0], [0, -1]], [1e7, 1], Cones(nonneg=2))
    assert gradients(problem, solve(problem), [1, 2]).b == pytest.approx([1, -2])


@pytest.mark.parametrize("linear_solver", SOLVERS)
@pytest.mark.parametrize(("cost", "size"), [(1e-6, 1e5), (1e6, 1e-4)])
def test_units_change_nothing(cost, size, linear_solver):
    problem = regular(False, Cones(zero=2, nonneg=4, soc=[4]))
    rng = np.random.default_rng(0)
    result, dx, _ = solved(problem)
    rows = np.repeat(10.0 ** rng.uniform(-3, 3, 7), [1] * 6 + [4])
    columns = 10.0 ** rng.uniform(-2, 2, 12)
    A = rows[:, None] * problem.A * columns
    P = columns[:, None] * problem.P * columns * (cost / size)
    scaled = Problem(cost * columns * problem.q, A, size * rows * problem.b, problem.cones, P)
    grads = gradients(scaled, solve(scaled), dx * columns / size, linear_solver=linear_solver)
    expected = gradients(problem, result, dx)
    assert grads.differentiable
    assert grads.q * cost * columns == pytest.approx(expected.q, abs=1e-5)
    assert grads.b * size * rows == pytest.approx(expected.b, abs=1e-5)


@pytest.mark.parametrize("least", [2.0, 1e4])
def test_a_badly_scaled_cone(least):
    """Minimise t with x² ≤ t, written as ‖(t − 1, 2x)‖ ≤ t + 1, and x ≥ least."""
    problem = Problem([0, 1], [[-1, 0], [0, -1], [0, -1], [-2, 0]], [-least, 1, -1, 0], Cones(nonneg=1, soc=[3]))
    grads = gradients(problem, solve(problem), [0, 1])
    assert grads.differentiable
    assert grads.b[0] == pytest.approx(-2 * least, rel=1e-5)


def test_ill_conditioned_equations_are_still_regular():
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.standard_normal((rows, 6)))[0] for rows in (6, 12))
    A = left * np.logspace(0, -4.5, 6) @ right.T
    problem = Problem(rng.standard_normal(12), A, A @ rng.standard_normal(12), Cones(zero=6), np.eye(12))
    result, dx, _ = solved(problem)
    grads = gradients(problem, result, dx)
    assert grads.differentiable
    assert grads.b == pytest.approx(np.linalg.pinv(A).T @ dx, rel=1e-5)


@pytest.mark.parametrize("linear_solver", SOLVERS)
@pytest.mark.parametrize("dy", [[0, 0], [1, 0]])
def test_a_repeated_constraint_gives_the_pseudo_inverse(backend, dy, linear_solver):
    A = np.ones((2, 2))
    problem = Problem([-3, -1], A, [1, 1], Cones(zero=2), np.eye(2))
    grads = gradients(problem, solve(problem), [1, 0], dy, backend=backend, linear_solver=linear_solver)
    expected = np.linalg.pinv(np.block([[np.eye(2), A.T], [A, np.zeros((2, 2))]])) @ [1, 0, *dy]
    assert np.r_[-grads.q, grads.b] == pytest.approx(expected, abs=1e-4)
    assert not grads.differentiable
    assert "not unique" in grads.message


@pytest.mark.parametrize("linear_solver", SOLVERS)
def test_a_whole_edge_of_solutions_gives_least_squares_values(linear_solver):
    problem = Problem([1, 1], [[-1, -1], [-1, 0], [0, -1]], [-1, 1, 1], Cones(nonneg=3))
    result = solve(problem, warm_start=([0.5, 0.5], [1, 0, 0]))
    grads = gradients(problem, result, [1, 0], linear_solver=linear_solver)
    assert np.r_[grads.q, grads.b] == pytest.approx([0, 0, -0.5, 0, 0], abs=1e-4)
    assert not grads.differentiable


@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("cones", [Cones(nonneg=3), Cones(soc=[3])])
@pytest.mark.parametrize("distance", [0.0, 1e-2])
def test_a_kink_is_reported(cones, method, distance):
    """Projecting a point onto the cone has no derivative if that point lies on the boundary."""
    point = [1.0, 1.0, 0.0] + distance * np.array([1.0, 0.0, 1.0])
    problem = Problem(-point, -np.eye(3), np.zeros(3), cones, np.eye(3))
    grads = gradients(problem, solve(problem, method=method), [1, 1, 1])
    assert grads.differentiable == (distance > 0)
    assert ("verge" in grads.message) == (distance == 0)
    assert np.isfinite(grads.A).all()


@pytest.mark.parametrize("linear_solver", SOLVERS)
def test_no_constraints_and_no_loss(linear_solver):
    problem = Problem([1, 2], np.zeros((0, 2)), [], Cones(), np.diag([2.0, 4.0]))
    result = solve(problem)
    assert gradients(problem, result, [1, 1], linear_solver=linear_solver).q == pytest.approx([-0.5, -0.25])
    idle = gradients(problem, result, None, linear_solver=linear_solver)
    assert idle.differentiable
    assert not idle.q.any()


def test_what_has_no_gradient_raises():
    result = solve(disc())
    for problem, unsolved in ((two_discs(3.0), solve(two_discs(3.0))), (disc(), solve(disc(), max_iter=1))):
        with pytest.raises(ValueError, match=f"status is {unsolved.status}"):
            gradients(problem, unsolved, [1, 0])
    with pytest.raises(ValueError, match="not a solution of this problem"):
        gradients(disc(q=(-3, -4.1)), result, [1, 0])
    with pytest.raises(ValueError, match="dx must have 2 entries"):
        gradients(disc(), result, [1, 0, 0])
    with pytest.raises(ValueError, match="dy must be finite"):
        gradients(disc(), result, [1, 0], [0, np.nan, 0])
    with pytest.raises(TypeError, match="no use for 'max_iter'"):
        gradients(disc(), result, [1, 0], max_iter=3)
    with pytest.raises(TimeoutError):
        gradients(disc(), result, [1, 0], linear_solver="cg", time_limit=1e-9)


def test_the_standard_form_of_the_disc():
    problem = StandardProblem([0, -3, -4], [[1, 0, 0]], [1], Cones(soc=[3]))
    grads = gradients(problem, solve(problem), [0, 1, 0])
    assert np.r_[grads.c, grads.b] == pytest.approx([0, -0.128, 0.096, 0.6], abs=1e-7)


def test_a_failed_factorisation_is_tried_again_with_more_regularisation(monkeypatch):
    result = solve(disc())
    sound = DirectSolver.prepare

    def fail_below(least):
        def prepare(self, jacobian, epsilon):
            if epsilon < least:
                raise np.linalg.LinAlgError
            sound(self, jacobian, epsilon)

        monkeypatch.setattr(DirectSolver, "prepare", prepare)

    fail_below(1e-4)
    grads = gradients(disc(), result, [1, 0])
    assert grads.q == pytest.approx([-0.128, 0.096], abs=1e-6) and "differentiable" in repr(grads)
    fail_below(1.0)
    with pytest.raises(np.linalg.LinAlgError):
        gradients(disc(), result, [1, 0])


def test_a_sparse_linear_cost_matrix_free():
    """Each of these discs has its own closed form."""
    copies = 200
    one = disc()
    A = sp.kron(sp.eye_array(copies), one.A, format="csr")
    problem = Problem(np.tile(one.q, copies), A, np.tile(one.b, copies), Cones(soc=[3] * copies))
    grads = gradients(problem, solve(problem), np.tile([1.0, 0.0], copies), linear_solver="cg")
    assert grads.q == pytest.approx(np.tile([-0.128, 0.096], copies), abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_a_coupled_sparse_linear_cost_matrix_free(seed):
    """The planted solution is unique: its active constraints, with the curvature of its cones, fix all variables."""
    problem = planted(seed, Cones(zero=10, nonneg=30, soc=[4] * 30), 90, density=0.08)[0]
    result, dx, dy = solved(problem)
    direct, iterated = (gradients(problem, result, dx, dy, linear_solver=name) for name in SOLVERS)
    assert direct.differentiable and iterated.differentiable
    for found, expected in ((iterated.q, direct.q), (iterated.b, direct.b), (iterated.A.data, direct.A.data)):
        assert found == pytest.approx(expected, abs=1e-5 * abs(expected).max())
