"""The trust-region solver when it is stopped, runs out of steps or memory, or meets an overflow."""

import numpy as np
import pytest
import scipy.sparse as sp

from gpusocp import Status, trust_region
from gpusocp.algorithm.driver import SaddleOutcome
from gpusocp.backends import get_backend
from gpusocp.linsys import SolveStats
from gpusocp.linsys.lanczos import LanczosBasis
from gpusocp.models.trust_region.curvature import is_definite
from gpusocp.models.trust_region.shifted import SparseShiftedSystem
from gpusocp.models.trust_region.state import evaluate_candidate
from gpusocp.operators import as_operator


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


def test_the_trust_region_s_parts_on_an_overflow_too_few_steps_and_a_zero_pivot():
    backend = get_backend("numpy")
    H = as_operator(backend, sp.csr_array(np.ones((2, 2)) - np.eye(2)))
    ones = np.ones(2)
    with np.errstate(all="ignore"):
        assert evaluate_candidate(H, ones, 1.0, ones, np.inf * ones, 0.0).objective == np.inf
    assert not is_definite(H, 2.0, LanczosBasis(H), iter(()), SolveStats())
    with pytest.raises(np.linalg.LinAlgError):
        SparseShiftedSystem(H).solver(0.0)
