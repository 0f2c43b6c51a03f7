"""The error messages for an unknown setting, and for a problem of the wrong type."""

import pytest

import gpusocp
from gpusocp.settings import make_settings

MEANT = {
    "tol": ["eps", "eps_abs", "tol_gap_rel", "abstol", "rtol", "tolerance"],
    "backend": ["device", "gpu", "use_gpu", "bakend"],
    "max_iter": ["max_iters", "maxiter", "maxit", "iterations", "MaxIter"],
    "time_limit": ["timeout", "max_time", "TimeLimit", "time_limit_secs"],
    "linear_solver": ["use_indirect", "kktsolver"],
    "verbose": ["disp", "verbosity"],
}


@pytest.mark.parametrize(("ours", "theirs"), [(ours, name) for ours, names in MEANT.items() for name in names])
def test_another_solver_s_keyword_points_to_ours(ours, theirs):
    with pytest.raises(TypeError, match=f"unknown setting '{theirs}'; the nearest is '{ours}'"):
        make_settings({theirs: 1})


def test_a_keyword_with_no_counterpart_gets_no_guess():
    with pytest.raises(TypeError, match=r"unknown setting 'rho' \(known: tol, "):
        make_settings({"rho": 1})


def test_a_problem_of_another_kind_is_told_what_to_write():
    cvxpy = pytest.importorskip("cvxpy")
    with pytest.raises(TypeError, match=r'problem\.solve\(solver="GPUSOCP"\)'):
        gpusocp.solve(cvxpy.Problem(cvxpy.Minimize(0)))
    with pytest.raises(TypeError, match=r"gpusocp\.read"):
        gpusocp.solve("model.cbf")
