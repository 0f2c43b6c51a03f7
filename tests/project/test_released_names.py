"""What a program, or a pickle, written against the release of commit e9c4f6e may name."""

from dataclasses import fields
from pkgutil import resolve_name

import pytest

import gpusocp

PATHS = """
    gpusocp.backends:BackendUnavailable gpusocp.backends:get_backend gpusocp.io:load_warm_start gpusocp.io:save_solution
    gpusocp.models.generators:paper_balls gpusocp.models.lasso:alpha_max gpusocp.models.results:BallResult
    gpusocp.models.results:LassoPath gpusocp.models.results:LassoResult gpusocp.models.trust_region:TrustRegionResult
    gpusocp.result:Iteration gpusocp.result:Residuals gpusocp.result:Result gpusocp.problem:Problem
""".split()  # noqa: SIM905
WORK = "newton_steps krylov_steps seconds backend history message"
BOUNDED = f"status lower_bound gap residuals iterations scans {WORK}"
FIELDS = {
    "Result": f"status x s y objective residuals iterations {WORK}",
    "BallResult": f"{BOUNDED} center radius support weights",
    "LassoResult": f"{BOUNDED} coef intercept objective alpha",
    "TrustRegionResult": f"status x objective multiplier hard_case residuals products {WORK}",
    "Settings": "tol backend method linear_solver max_iter time_limit verbose callback",
}


@pytest.mark.parametrize("path", PATHS)
def test_import_paths_stay(path):
    assert resolve_name(path).__name__ == path.partition(":")[2]


@pytest.mark.parametrize("name", FIELDS)
def test_fields_keep_their_order(name):
    expected = FIELDS[name].split()
    assert [field.name for field in fields(getattr(gpusocp, name))][: len(expected)] == expected
