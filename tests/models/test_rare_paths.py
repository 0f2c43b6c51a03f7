"""The models on data, or under limits, that send them down their less usual ways."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

from gpusocp import Status, enclosing_ball, lasso, trust_region
from gpusocp.algorithm.driver import SaddleOutcome
from gpusocp.backends import get_backend
from gpusocp.linsys import SolveStats
from gpusocp.linsys.lanczos import LanczosBasis
from gpusocp.models.ball.sphere import fit_sphere_centre
from gpusocp.models.lasso.working_set import restricted_design
from gpusocp.models.trust_region.curvature import is_definite
from gpusocp.models.trust_region.shifted import SparseShiftedSystem
from gpusocp.models.trust_region.state import evaluate_candidate
from gpusocp.operators import as_operator
from gpusocp.sources.opening import open_source
from tests.support.model_checks import assert_lasso_optimal, assert_smallest, regression


def test_a_warm_start_whose_support_lies_beyond_the_data():
    points = np.array([[0.0, 0.0], [1.0, 0.0], [-9.0, 0.0], [9.0, 0.0]])
    assert_smallest(enclosing_ball(points[:2], warm_start=enclosing_ball(points)), points[:2])


def test_radii_in_a_data_frame():
    radii = pd.DataFrame({"r": [1, 2]}, dtype="Int64")
    assert enclosing_ball([[0.0], [5.0]], radii).radius == pytest.approx(4)


def test_the_core_solves_a_lasso_without_the_finish(monkeypatch):
    monkeypatch.setattr("gpusocp.models.lasso.subproblem.polish.MAX_STEPS", 0)
    X, y = regression(20, 50, used=15)
    assert_lasso_optimal(lasso(X, y, 1.0), X, y, False)


def frame_of(rows):
    norms = np.linalg.norm(rows, axis=1)
    return restricted_design.RestrictedDesign(get_backend("numpy"), rows, norms, 0 * norms, np.ones(rows.shape[1]))


@pytest.mark.parametrize("exact_flops", [0, 1e9])
def test_dependent_features_are_solved_for_with_or_without_qr(monkeypatch, exact_flops):
    monkeypatch.setattr(restricted_design, "MAX_QR_FLOPS", exact_flops)
    rows, everyone = np.array([[1.0, 2, 0, 1], [0, 1, 1, 3], [1, 3, 1, 4]]), np.ones(3, bool)
    features, rhs = frame_of(rows), rows.sum(axis=1)
    solve = features.gram_solver(everyone, 3, 0.0, np.ones(3), features.support_factor)
    assert rows @ rows.T @ solve(rhs) == pytest.approx(rhs)
    assert not features.are_nearly_dependent(np.arange(3) < 2)
    assert frame_of(rows + 1e-9 * np.eye(3, 4)).are_nearly_dependent(everyone) == bool(exact_flops)


def test_an_iterative_solve_that_is_cut_short_still_descends(monkeypatch):
    monkeypatch.setattr(restricted_design, "CG_STEPS", 1)
    features, rhs = frame_of(regression(8, 20)[0]), np.ones(8)
    assert rhs @ features._iterative_solver(np.arange(8), features.norms, 0.0)(rhs) > 0


def test_sparse_features_too_many_to_make_dense(monkeypatch):
    monkeypatch.setattr("gpusocp.backends.compressed.MOST_DENSE_ENTRIES", 0)
    X, y = regression(300, 900, used=30, density=0.01)
    assert_lasso_optimal(lasso(X, y, 0.1), X, y, False)


@pytest.mark.parametrize(("spread", "cause"), [(1e-7, "the features in use are nearly dependent"), (1.0, None)])
def test_a_lasso_that_stalls_blames_float64_only_with_cause(monkeypatch, spread, cause):
    monkeypatch.setattr("gpusocp.models.lasso.working_set.solver.ROUNDING_MARGIN", -1.0)
    monkeypatch.setattr("gpusocp.algorithm.working_set.ObjectiveBounds.gap", 1e-6)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 1)) + spread * rng.standard_normal((400, 6))
    result = lasso(X, rng.standard_normal(400), 1e-3 * spread)
    assert result.status == "inaccurate"
    assert cause in result.message if cause else "float64" not in result.message


def test_a_sphere_is_not_fitted_to_too_few_points_near_it():
    source = open_source(("centers", "radii"), np.r_[np.eye(3), np.zeros((60, 3))], None, "numpy", 100, 1).source
    assert fit_sphere_centre(source, np.zeros(3), 1.0, 1e-3) is None


@pytest.mark.parametrize("status", [Status.time_limit, Status.interrupted])
def test_a_trust_region_passes_on_a_stop_of_its_relaxation(monkeypatch, status):
    monkeypatch.setattr(
        "gpusocp.models.trust_region.relaxation.solve_saddle", lambda *_: SaddleOutcome(status, None, 1.0)
    )
    assert trust_region(np.diag(np.linspace(-1, 1, 12)), np.ones(12), linear_solver="cg").status == status


def test_a_trust_region_that_runs_out_of_shifts_is_inaccurate(monkeypatch):
    monkeypatch.setattr("gpusocp.models.trust_region.multiplier.MAX_SHIFTS", 0)
    assert trust_region(np.diag([-1.0, 2.0]), np.ones(2)).status == "inaccurate"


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


def test_the_trust_region_s_parts_on_an_overflow_too_few_steps_and_a_zero_pivot():
    backend = get_backend("numpy")
    H, ones = as_operator(backend, sp.csr_array(np.ones((2, 2)) - np.eye(2))), np.ones(2)
    with np.errstate(all="ignore"):
        assert evaluate_candidate(H, ones, 1.0, ones, np.inf * ones, 0.0).objective == np.inf
    assert not is_definite(H, 2.0, LanczosBasis(H), iter(()), SolveStats())
    with pytest.raises(np.linalg.LinAlgError):
        SparseShiftedSystem(H).solver(0.0)
