"""The models on data, or under limits, that send them down their less usual ways."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from gpusocp import enclosing_ball, lasso, trust_region
from tests.models.checks import assert_lasso_optimal, assert_smallest, regression


def test_a_warm_start_whose_support_lies_beyond_the_data():
    points = np.array([[0.0, 0.0], [1.0, 0.0], [-9.0, 0.0], [9.0, 0.0]])
    assert_smallest(enclosing_ball(points[:2], warm_start=enclosing_ball(points)), points[:2])


def test_radii_in_a_series():
    radii = pd.Series([1, 2], dtype="Int64")
    assert enclosing_ball([[0.0], [5.0]], radii).radius == pytest.approx(4)


@pytest.mark.parametrize(
    "name", ["frame.EXACT_FLOPS", "frame.CG_STEPS", "finish.MAX_STEPS", "objective.MULTIPLE_STEPS"]
)
def test_a_lasso_is_solved_however_little_a_step_may_do(monkeypatch, name):
    monkeypatch.setattr(f"gpusocp.models.lasso.{name}", 1)
    X, y = regression(20, 50, used=15)
    X[:, 1] = X[:, 0] + X[:, 2]
    assert_lasso_optimal(lasso(X, y, 1e-3), X, y, False)


def test_sparse_features_too_many_to_make_dense(monkeypatch):
    monkeypatch.setattr("gpusocp.backends.compressed.MOST_DENSE_ENTRIES", 0)
    X, y = regression(300, 900, used=30, density=0.01)
    assert_lasso_optimal(lasso(X, y, 0.1), X, y, False)


@pytest.mark.parametrize(("noise", "cause"), [(1e-9, "float64 is the limit"), (1.0, "")])
def test_a_lasso_that_cannot_reach_tol_says_why(noise, cause):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 1)) + noise * rng.standard_normal((400, 6))
    result = lasso(X, rng.standard_normal(400), 1e-3 * noise, tol=1e-15)
    assert result.status == "optimal" or (result.status == "inaccurate" and cause in result.message)


def test_a_trust_region_keeps_no_more_lanczos_vectors_than_it_may(monkeypatch):
    monkeypatch.setattr("gpusocp.models.trust_region.curvature.KEPT_ENTRIES", 0)
    values = np.r_[-1.0, np.linspace(1, 2, 199)]
    result = trust_region(sp.diags_array(values), 1e-3 * (values > 0), linear_solver="cg")
    assert result.status == "optimal" and abs(result.x[0]) == pytest.approx(1, abs=1e-4)
    assert "(hard case)" in repr(result)


def test_a_trust_region_that_runs_out_of_steps_says_what_to_do(monkeypatch):
    monkeypatch.setattr("gpusocp.models.trust_region.krylov.KrylovSearch.run", lambda search: None)
    monkeypatch.setattr("gpusocp.models.trust_region.shifted.CG_STEPS", 2)
    monkeypatch.setattr("gpusocp.models.trust_region.shifted.STEPS_PER_DIMENSION", 0)
    H = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(200, 200))
    result = trust_region(H, np.ones(200), 1e3, linear_solver="cg")
    assert result.status == "inaccurate" and "let it be factored" in result.message and result.objective <= 0


def test_a_symmetric_h_on_a_device_stays_there(standin):
    import cupy

    H = cupy.asarray(np.diag(np.linspace(-1, 1, 60)))
    with standin.counting() as counts:
        result = trust_region(H, cupy.ones(60), 0.1, linear_solver="cg")
    assert result.status == "optimal" and max(counts.downloads) < H.nbytes
