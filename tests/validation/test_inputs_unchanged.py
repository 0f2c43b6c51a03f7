"""No entry point writes to the arrays that it is given.

Each `call_*` function runs one entry point on the watched copies that `given`, an `Inputs`, makes. It returns the
results, which must share no memory with those copies.
"""

import numpy as np
import pytest

import gpusocp
from gpusocp import Cones, Problem, Solver, StandardProblem
from gpusocp.batch.data import BatchData
from gpusocp.derivative.batched import batch_gradients
from gpusocp.models.lasso import alpha_max
from gpusocp.sources import arrays
from tests.support.checks import assert_optimal, host, norm
from tests.support.inputs import Inputs
from tests.support.model_checks import assert_lasso_optimal, assert_smallest, regression
from tests.support.problems import planted, planted_standard

DENSE_LAYOUTS = ["C", "F", "read-only C", "read-only F", "mapped C", "mapped F"]
SPARSE_LAYOUTS = ["csr", "read-only csc", "repeated csr", "read-only repeated csc", "repeated coo"]
# The stand-in is slow, so only the first two of these are in the default run.
DEVICE_LAYOUTS = ["F", "repeated csr"]
MORE_DEVICE_LAYOUTS = ["C", "csc", "repeated csc", "repeated coo"]
CONES = Cones(zero=1, nonneg=4, soc=[3, 4])
SAMPLES = 60
BLOCK_WIDTH = 100


def call_solver(given, backend):
    planted_problem, _ = planted(0, CONES, variables=5, quadratic=True)
    problem = Problem(
        given.dense(planted_problem.q),
        given.matrix(planted_problem.A),
        given.dense(planted_problem.b),
        CONES,
        given.matrix(planted_problem.P),
    )
    for part in (problem.q, problem.A, problem.b, problem.P):
        given.watch(part)
    solver = Solver(problem, backend=backend)
    first = solver.solve()
    assert_optimal(planted_problem, first)
    start = given.result(first, "x", "y", "s")
    dx = given.dense(np.ones(5))
    dy = given.dense(np.ones(CONES.size))
    derivative = gpusocp.gradients(problem, start, dx, dy, backend=backend)
    solver.update(q=given.dense(1.1 * planted_problem.q), b=given.dense(1.1 * planted_problem.b))
    second = solver.solve(start)
    assert_optimal(
        Problem(1.1 * planted_problem.q, planted_problem.A, 1.1 * planted_problem.b, CONES, planted_problem.P), second
    )
    return first, derivative, second


def call_standard_form(given, backend):
    planted_problem, _ = planted_standard(0, CONES, equations=5, quadratic=True)
    c = given.dense(planted_problem.c)
    b = given.dense(planted_problem.b)
    problem = StandardProblem(c, given.matrix(planted_problem.A), b, CONES, given.matrix(planted_problem.H))
    start = given.dense(np.ones(CONES.size)), given.dense(np.ones(5))
    result = gpusocp.solve(problem, start, method="alm", backend=backend)
    assert_optimal(planted_problem, result)
    return [result]


def call_batch(given, backend):
    """The layers of PyTorch and cvxpylayers reach the solver through `BatchData` and `batch_gradients` as well."""
    problems = [planted(seed, CONES, variables=5, quadratic=True)[0] for seed in range(2)]

    def matrices(name):
        if given.is_sparse:
            return [given.matrix(getattr(problem, name)) for problem in problems]
        return given.dense([getattr(problem, name).toarray() for problem in problems])

    q = given.dense([problem.q for problem in problems])
    b = [given.dense(problem.b) for problem in problems]
    data = q, matrices("A"), b, CONES, matrices("P")
    start = given.dense(np.ones((2, 5))), given.dense(np.ones(CONES.size))
    results = gpusocp.solve_batch(*data, warm_start=start, backend=backend)
    for problem, result in zip(problems, results, strict=True):
        assert_optimal(problem, result)
    dx = given.dense(np.ones((2, 5)))
    dy = given.dense(np.ones((2, CONES.size)))
    derivative = batch_gradients(BatchData(*data), results, dx, dy, backend=backend)
    return results.x, results.y, results.s, derivative.q, derivative.b


def call_lassos(given, backend):
    matrix, target = regression(20, 12, used=3)
    X = given.matrix(matrix)
    y = given.dense(target)
    start = given.dense(np.ones(12))
    plain = gpusocp.lasso(X, y, 5.0, warm_start=start, backend=backend)
    assert_lasso_optimal(plain, matrix, target, False)
    root = gpusocp.sqrt_lasso(X, y, 2.0, True, given.result(plain, "coef"), backend=backend)
    assert_lasso_optimal(root, matrix, target, True, intercept=True)
    options = {
        "sample_weight": given.dense(np.linspace(1, 2, 20)),
        "penalty_weights": given.dense(np.arange(4.0)),
        "groups": given.dense(np.arange(12) % 4),
        "backend": backend,
    }
    alphas = given.dense(alpha_max(X, y, **options) * np.array([0.2, 0.5]))
    path = gpusocp.lasso_path(X, y, alphas, warm_start=start, **options)
    root_path = gpusocp.sqrt_lasso_path(X, y, given.dense([2.0]), warm_start=start, backend=backend)
    assert all(fit.status == "optimal" for fit in (*path, *root_path))
    return plain, root, path, root_path


def call_ball(given, backend):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((30, 3))
    sizes = rng.random(30)
    centers = given.dense(points)
    radii = given.dense(sizes)
    first = gpusocp.enclosing_ball(centers, warm_start=given.dense(np.ones(3)), backend=backend)
    assert_smallest(first, points)
    second = gpusocp.enclosing_ball(
        centers, radii, given.result(first, "center", "support", "weights"), backend=backend
    )
    assert_smallest(second, points, sizes)
    return first, second


def call_trust_region(given, backend):
    rng = np.random.default_rng(0)
    square = rng.standard_normal((6, 6))
    gradient = rng.standard_normal(6)
    hessian = square + square.T
    H = given.matrix(hessian)
    g = given.dense(gradient)
    results = [gpusocp.trust_region(H, g, linear_solver=name, backend=backend) for name in ("direct", "cg")]
    for result in results:
        x = host(result.x)
        assert result.status == "optimal" and norm(hessian @ x + result.multiplier * x + gradient) < 1e-6
    return results


def call_estimators(given, backend):
    pytest.importorskip("sklearn")
    from gpusocp.interfaces.sklearn import ElasticNet, GroupLasso, Lasso, LassoCV, SqrtLasso

    matrix, target = regression(40, 4, used=2)
    X = given.matrix(matrix)
    y = given.dense(target)
    weights = given.dense(np.linspace(1, 2, 40))
    warm = Lasso(0.1, fit_intercept=False, warm_start=True)
    warm.coef_ = given.dense(np.ones(4))
    grouped = GroupLasso(2, 0.1, weights=given.dense([1.0, 2.0]))
    models = warm, ElasticNet(0.1), grouped, SqrtLasso(), LassoCV(alphas=given.dense([0.1]), cv=2)
    for model in models:
        model.set_params(backend=backend).fit(X, y, weights)
        assert model.score(X, y, weights) > 0.8
    return [model.coef_ for model in models]


CALLS = [call_solver, call_standard_form, call_batch, call_lassos, call_ball, call_trust_region, call_estimators]


def cases(layouts, marks=()):
    """Pair each call with each layout, except that the ball takes no sparse data."""
    pairs = [(call, layout) for call in CALLS for layout in layouts if call is not call_ball or layout[-1] in "CF"]
    return [pytest.param(*pair, marks=marks) for pair in pairs]


def check_call(call, given, backend):
    results = call(given, backend)
    given.assert_unchanged()
    for result in results:
        given.assert_independent(result)


@pytest.mark.parametrize("call, layout", cases(DENSE_LAYOUTS + SPARSE_LAYOUTS))
def test_host_inputs_keep_their_bytes_and_flags(cpu_backend, tmp_path, call, layout):
    check_call(call, Inputs(layout, tmp_path), cpu_backend)


@pytest.mark.parametrize("call, layout", cases(DEVICE_LAYOUTS) + cases(MORE_DEVICE_LAYOUTS, pytest.mark.repeat))
def test_device_inputs_keep_their_bytes(cupy, tmp_path, call, layout):
    check_call(call, Inputs(layout, tmp_path, cupy), "cupy")


@pytest.mark.parametrize(
    "call, layout", [(call_ball, "mapped C"), *cases(["read-only F", "read-only csc"], pytest.mark.repeat)]
)
def test_read_only_host_inputs_can_be_solved_on_a_device(cupy, tmp_path, call, layout):
    check_call(call, Inputs(layout, tmp_path), "cupy")


def check_last_block(given, backend, monkeypatch, last_width):
    """The first working set is exactly the last block of columns, and then one of its features leaves."""
    for limit in ("VIEW_ENTRIES", "DEVICE_ENTRIES"):
        monkeypatch.setattr(arrays, limit, SAMPLES * BLOCK_WIDTH)
    X = np.random.default_rng(0).standard_normal((2 * BLOCK_WIDTH + last_width, SAMPLES)).T
    y = X[:, 0] + X[:, -1]
    start = np.zeros(X.shape[1])
    start[-last_width:] = 1.0
    result = gpusocp.lasso(given.dense(X), given.dense(y), 0.4 * SAMPLES, False, given.dense(start), backend=backend)
    given.assert_unchanged()
    assert_lasso_optimal(result, X, y, False)


@pytest.mark.parametrize("last_width", [2, 1])
@pytest.mark.parametrize("layout", ["F", "C", "read-only F", "mapped F"])
def test_a_warm_start_on_the_last_block_leaves_x_alone(cpu_backend, tmp_path, monkeypatch, layout, last_width):
    check_last_block(Inputs(layout, tmp_path), cpu_backend, monkeypatch, last_width)


@pytest.mark.parametrize("last_width", [2, 1])
@pytest.mark.parametrize("layout", ["F", "C"])
def test_a_warm_start_on_the_last_block_leaves_a_device_x_alone(cupy, tmp_path, monkeypatch, layout, last_width):
    check_last_block(Inputs(layout, tmp_path, cupy), "cupy", monkeypatch, last_width)
