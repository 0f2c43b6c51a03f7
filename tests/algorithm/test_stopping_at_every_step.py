"""Each kind of call is stopped at each of its iterations, in each way.

It must end there, return its best point so far, and claim no status that it has not proved.
"""

import threading

import numpy as np
import pytest

from gpusocp import Cones, Problem, enclosing_ball, lasso, lasso_path, solve, solve_batch, trust_region
from gpusocp.algorithm.log import IterationLog
from gpusocp.linsys import SolveStats
from gpusocp.models.lasso import alpha_max
from gpusocp.models.lasso.working_set.solver import LassoModel
from tests.support.checks import assert_certificate, norm, residuals
from tests.support.model_checks import assert_encloses, assert_objective, regression
from tests.support.problems import disc, two_discs

STATUS_OF = {
    "callback": "interrupted",
    "Ctrl-C": "interrupted",
    "max_iter": "iteration_limit",
    "time_limit": "time_limit",
}
every_way = pytest.mark.parametrize("way", STATUS_OF)
X, Y = regression(40, 300, used=25)


@pytest.fixture
def stops(monkeypatch):
    """Return a function that yields (step, result) for a call that is stopped at each of its iterations in turn."""
    seen = []
    deadline = [np.inf]
    # The clock counts calls of the callback.
    monkeypatch.setattr(SolveStats, "seconds_left", property(lambda stats: 1e9 if len(seen) < deadline[0] else -1.0))

    def stopped(call, way, step):
        def callback(entry):
            seen.append(entry)
            if way == "Ctrl-C" and len(seen) == step:
                raise KeyboardInterrupt
            return way == "callback" and len(seen) == step

        seen.clear()
        deadline[0] = step if way == "time_limit" else np.inf
        limits = {"max_iter": {"max_iter": step}, "time_limit": {"time_limit": 1e9}}
        return call(callback=callback, backend="numpy", **limits.get(way, {}))

    def at_every_step(call, way, is_one_solve=True):
        stopped(call, None, 0)
        steps = len(seen)
        assert steps > 1
        for step in range(1, steps + 1):
            result = stopped(call, way, step)
            if is_one_solve or way != "max_iter":
                assert len(seen) == step
            yield step, result

    return at_every_step


def assert_status(status, way, final_status):
    """An interruption is always reported. A limit may come too late, when the solve has reached its final status."""
    assert status == STATUS_OF[way] or (status == final_status and STATUS_OF[way] != "interrupted")


def assert_true_result(problem, result):
    """Recompute what a result claims: its certificate, or else its objective and residuals."""
    if result.status in ("primal_infeasible", "dual_infeasible"):
        return assert_certificate(problem, result)
    assert result.objective == pytest.approx(problem.q @ result.x, rel=1e-9, abs=1e-12)
    if result.status == "optimal":
        assert max(residuals(problem, result)) < 1e-8
    elif np.isfinite(result.residuals).all():
        assert max(result.residuals) == pytest.approx(max(residuals(problem, result)), rel=1e-3, abs=1e-12)


# Maximise x ≥ 0 with z between two bounds, which gives a ray of descent whether or not the bounds clash.
RAY = {"q": [-1.0, 0.0], "A": [[-1.0, 0.0], [0.0, -1.0], [0.0, 1.0]], "cones": Cones(nonneg=3)}
CLASHING = [0.0, -1.01, 1.0]
LOOSE = [0.0, -1.0, 2.0]
CAPPED = [0.0, 1.0, 2.0]
PROBLEMS = {
    "solvable": (disc(), "optimal"),
    "infeasible": (two_discs(3.0, q=(1.0, 1.0)), "primal_infeasible"),
    "unbounded": (Problem(b=LOOSE, **RAY), "dual_infeasible"),
    "infeasible, with a ray of descent": (Problem(b=CLASHING, **RAY), "primal_infeasible"),
    # Minimise x with x ≥ 1e-14, x ≥ z and |z| ≤ 1. A second run sharpens the tiny objective.
    "rescaled": (Problem([1, 0], [[-1, 0], [-1, 1], [0, 1], [0, -1]], [-1e-14, 0, 1, 1], Cones(nonneg=4)), "optimal"),
    "large bounds that are idle": (disc(bound=1e12), "optimal"),
    "a large bound that binds": (Problem([-1, 1], [[1, 0], [0, -1], [-1, 0]], [1e9, 1, 1], Cones(nonneg=3)), "optimal"),
}


@every_way
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_solve(stops, name, way):
    problem, final_status = PROBLEMS[name]
    assert solve(problem).status == final_status
    for step, result in stops(lambda **settings: solve(problem, **settings), way):
        assert_status(result.status, way, final_status)
        assert_true_result(problem, result)
        assert result.iterations == step
        if name in ("solvable", "rescaled"):
            # Points are ranked by more than their four residuals, and those that pass are all good enough.
            least = min(max(entry.residuals) for entry in result.history)
            assert max(residuals(problem, result)) <= max(10 * least, 1e-8)


def test_the_rescaled_problem_has_a_second_run(capsys):
    solve(PROBLEMS["rescaled"][0], verbose=True)
    assert "Rescaling" in capsys.readouterr().out


@every_way
@pytest.mark.parametrize("width", ["one chunk", "two chunks"])
def test_a_batch(stops, monkeypatch, way, width):
    if width == "two chunks":
        monkeypatch.setattr("gpusocp.batch.plan.HOST_BYTES", 1)
    costs = [RAY["q"], [1.0, 1.0], RAY["q"], [1.0, -1.0]]
    bounds = [CLASHING, CAPPED, LOOSE, CAPPED]
    final_statuses = ["primal_infeasible", "optimal", "dual_infeasible", "optimal"]

    def call(**settings):
        return solve_batch(costs, np.array(RAY["A"]), bounds, RAY["cones"], **settings)

    assert list(call().status) == final_statuses
    for step, results in stops(call, way, is_one_solve=False):
        assert STATUS_OF[way] != "interrupted" or "interrupted" in results.status
        for q, b, final_status, result in zip(costs, bounds, final_statuses, results, strict=True):
            assert result.status in (STATUS_OF[way], final_status)
            assert len(result.history) == result.iterations <= step
            assert_true_result(Problem(q, RAY["A"], b, RAY["cones"]), result)
            if final_status == "optimal" and result.history:
                assert max(result.residuals) <= max(10 * min(max(e.residuals) for e in result.history), 1e-8)


def assert_true_lasso(result):
    """Check a Lasso's objective, and an `optimal` status by the dual bound from the rescaled residual."""
    residual = assert_objective(result, X, Y, square_root=False)
    dual = residual * min(1.0, result.alpha / abs(X.T @ residual).max())
    if result.status == "optimal":
        assert result.objective - (dual @ Y - 0.5 * dual @ dual) < 1e-6 * result.objective
    assert all(result.objective <= entry.objective for entry in result.history)


@every_way
def test_a_lasso(stops, way):
    optimum = lasso(X, Y, 2.0).objective
    for _, result in stops(lambda **settings: lasso(X, Y, 2.0, **settings), way):
        assert_status(result.status, way, "optimal")
        assert_true_lasso(result)
        assert result.lower_bound <= optimum * (1 + 1e-12)


@every_way
def test_a_path(stops, way):
    alphas = [60.0, 30.0, 10.0, 3.0]
    optima = [result.objective for result in lasso_path(X, Y, alphas)]
    for step, path in stops(lambda **settings: lasso_path(X, Y, alphas, **settings), way, is_one_solve=False):
        iterations = np.cumsum([result.iterations for result in path])
        for result, optimum, so_far in zip(path, optima, iterations, strict=True):
            assert_true_lasso(result)
            assert result.lower_bound <= optimum * (1 + 1e-12)
            if way == "max_iter" or so_far >= step:
                assert_status(result.status, way, "optimal")
            else:
                assert result.status == "optimal"
            if way != "max_iter" and so_far >= step and not result.iterations:
                assert result.scans == 0


@every_way
def test_a_ball(stops, way):
    """The points lie near a sphere, so that it takes several rounds."""
    rng = np.random.default_rng(1)
    noise = rng.exponential(size=(5000, 8))
    directions = rng.standard_normal((5000, 8))
    points = directions / norm(directions, axis=1)[:, None] * rng.uniform(0.99, 1, (5000, 1)) + 0.01 * noise
    for _, result in stops(lambda **settings: enclosing_ball(points, **settings), way):
        assert_status(result.status, way, "optimal")
        bound = assert_encloses(result, points)
        assert result.status != "optimal" or result.radius - bound <= 1e-8 * result.radius
        assert result.radius <= min(entry.objective for entry in result.history)


@pytest.mark.parametrize("way", ["callback", "Ctrl-C"])
@pytest.mark.parametrize("method", ["auto", "alm"])
def test_an_interrupted_trust_region(stops, method, way):
    H = np.diag(np.linspace(-1, 1, 12))
    g = np.ones(12)
    for _, result in stops(lambda **settings: trust_region(H, g, method=method, **settings), way):
        assert result.status == "interrupted"
        assert_best_of_trust_region(H, g, result)


@pytest.mark.parametrize("way", ["max_iter", "time_limit"])
@pytest.mark.parametrize("method", ["auto", "alm"])
def test_a_trust_region_at_a_limit(stops, method, way):
    H = np.diag(np.linspace(-1, 1, 12))
    g = np.ones(12)
    for _, result in stops(lambda **settings: trust_region(H, g, method=method, **settings), way):
        assert_status(result.status, way, "optimal")
        assert_best_of_trust_region(H, g, result)
        if result.status == "optimal":
            assert result.multiplier >= 1 and norm(H @ result.x + result.multiplier * result.x + g) < 1e-7


def assert_best_of_trust_region(H, g, result):
    """Check that the point is in the ball, has the stated objective, and is the best in the history."""
    x = result.x
    assert norm(x) <= 1 + 1e-12
    assert result.objective == pytest.approx(0.5 * x @ H @ x + g @ x, abs=1e-12)
    assert result.objective <= min(entry.objective for entry in result.history) + 1e-7


def test_alpha_max_is_not_guessed_after_the_time_limit():
    with pytest.raises(TimeoutError, match="alpha_max is not known"):
        alpha_max(X, Y, penalty_weights=1.0 * (np.arange(300) > 2), time_limit=1e-9)


def press_ctrl_c_at(monkeypatch, step):
    """Raise `KeyboardInterrupt` in this round of a model, for interfaces that take no callback.

    Return the rounds seen.
    """
    seen = []
    record = IterationLog.record

    def interrupted(log, phase, *figures):
        if phase == "scan":
            seen.append(phase)
            if len(seen) == step:
                raise KeyboardInterrupt
        return record(log, phase, *figures)

    monkeypatch.setattr(IterationLog, "record", interrupted)
    return seen


@pytest.mark.parametrize("name", ["Lasso", "LassoCV"])
def test_ctrl_c_reaches_the_user_of_an_estimator(monkeypatch, name):
    from gpusocp.interfaces.sklearn import Lasso, LassoCV

    model = Lasso(alpha=0.1) if name == "Lasso" else LassoCV(alphas=[1.0, 0.5, 0.0], cv=2)
    with monkeypatch.context() as patch:
        whole = press_ctrl_c_at(patch, 0)
        model.fit(X[:, :10], Y)
    assert whole
    for step in range(1, len(whole) + 1):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            seen = press_ctrl_c_at(patch, step)
            model.fit(X[:, :10], Y)
        assert len(seen) == step


def test_ctrl_c_ends_the_folds_in_other_threads(monkeypatch):
    from gpusocp.interfaces.sklearn import LassoCV, cross_validation

    has_begun = threading.Event()
    has_raised = threading.Event()
    has_ended = threading.Event()
    paths = []
    first = threading.Lock()

    def path(*arguments, **options):
        """One fold meets Ctrl-C, and the other solves only once `fit` has raised."""
        if first.acquire(blocking=False):
            has_begun.wait(60)
            raise KeyboardInterrupt
        has_begun.set()
        has_raised.wait(60)
        paths.append(lasso_path(*arguments, **options))
        has_ended.set()
        return paths[0]

    monkeypatch.setattr(cross_validation, "lasso_path", path)
    with pytest.raises(KeyboardInterrupt):
        LassoCV(alphas=[0.5, 0.2, 0.1], cv=2, n_jobs=2).fit(X, Y)
    has_raised.set()
    assert has_ended.wait(60)
    assert [(result.status, result.iterations) for result in paths[0]][1:] == [("interrupted", 0)] * 2


def test_ctrl_c_reaches_the_user_of_cvxpy():
    """The problem is unbounded, so its last iterations belong to the test of feasibility."""
    import cvxpy as cp

    from gpusocp.interfaces.cvxpy import GPUSOCP

    x = cp.Variable(2)
    problem = cp.Problem(cp.Maximize(x[0]), [x[0] >= x[1], x[1] >= 1, x[1] <= 2])
    problem.solve(solver=GPUSOCP())
    assert problem.status == "unbounded"
    for step in range(1, problem.solver_stats.num_iters + 1):

        def press_ctrl_c(entry, step=step):
            if entry.iteration == step:
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            problem.solve(solver=GPUSOCP(), callback=press_ctrl_c, warm_start=False)


def test_ctrl_c_between_a_fit_and_its_bounds_leaves_them_consistent(monkeypatch):
    keep = LassoModel._keep

    def interrupted(model, *arguments):
        bounds = model.bounds
        keep(model, *arguments)
        model.bounds = bounds
        raise KeyboardInterrupt

    monkeypatch.setattr(LassoModel, "_keep", interrupted)
    result = lasso(X, Y, 10.0)
    assert result.status == "interrupted" and result.coef.any()
    assert_true_lasso(result)
