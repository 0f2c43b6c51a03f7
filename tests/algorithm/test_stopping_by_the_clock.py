"""The time limit and Ctrl-C, at every point where a call reads its clock."""

import itertools

import numpy as np
import pytest

from gpusocp import Cones, Problem, enclosing_ball, lasso, lasso_path, solve, solve_batch, trust_region
from gpusocp.linsys import OutOfTime
from gpusocp.linsys.direct import DirectSolver
from gpusocp.restarts import runner
from tests.support.clock import stop_at
from tests.support.model_checks import regression
from tests.support.problems import DISC_A, disc

X, Y = regression(40, 120, used=30)
UNBOUNDED = Problem([-1.0, 0.0], -np.eye(2), [0.0, 0.0], Cones(nonneg=2))
H = np.diag(np.linspace(-1, 1, 12))


def as_dask(matrix):
    import dask.array

    return dask.array.from_array(matrix)


CALLS = {
    "solve": lambda: solve(disc()),
    "unbounded": lambda: solve(UNBOUNDED),
    "ball": lambda: enclosing_ball(X.T, linear_solver="cg", tol=1e-4),
    "groups": lambda: lasso(X, Y, 10.0, groups=np.arange(120) // 4, tol=1e-4),
    "groups, with expensive scans": lambda: lasso(as_dask(X), Y, 10.0, groups=np.arange(120) // 4, tol=1e-2),
    "trust region": lambda: trust_region(H, np.ones(12), method="alm"),
    "batch": lambda: solve_batch([[-1.0, 0.0], [-2.0, 1.0]], UNBOUNDED.A, UNBOUNDED.b, UNBOUNDED.cones),
    "batch, one by one": lambda: solve_batch([[-3, -4], [1, 1]], DISC_A, [1, 0, 0], Cones(soc=[3]), method="alm"),
}


@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
@pytest.mark.parametrize("name", CALLS)
def test_a_call_says_why_it_stopped_or_has_the_right_answer(monkeypatch, name, status):
    monkeypatch.setattr(DirectSolver, "is_tiny", False)
    whole = CALLS[name]()
    seen = set()
    reading = 0
    value = "radius" if name == "ball" else "objective"
    while True:
        stopped = stop_at(monkeypatch, reading, status)
        result = CALLS[name]()
        if not stopped:
            break
        statuses = np.array(result.status, object, ndmin=1)
        reading += 1 + reading // 4
        is_done = statuses == whole.status
        assert set(statuses[~is_done]) <= {status}
        values, expected = (np.atleast_1d(getattr(answer, value))[is_done] for answer in (result, whole))
        assert values == pytest.approx(expected, rel=1e-2)
        seen.update(statuses)
    assert status in seen


def test_ctrl_c_while_a_path_seeks_its_first_alpha_is_passed_on(monkeypatch):
    stop_at(monkeypatch, 0, "interrupted")
    with pytest.raises(KeyboardInterrupt):
        lasso_path(X, Y, penalty_weights=1.0 * (np.arange(120) > 2))


@pytest.mark.parametrize("working_set_ups", [0, 1])
def test_time_may_run_out_during_a_set_up(monkeypatch, working_set_ups):
    """A ray needs a second set-up, to confirm it."""
    set_ups = itertools.count()
    original = runner.PresolvePipeline

    def pipeline(*arguments):
        if next(set_ups) >= working_set_ups:
            raise OutOfTime
        return original(*arguments)

    monkeypatch.setattr(runner, "PresolvePipeline", pipeline)
    result = solve(UNBOUNDED)
    assert result.status == "time_limit" and np.isfinite(result.x).all()
