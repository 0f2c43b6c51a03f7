"""The CVXPY interface, against CVXPY's own tests, known answers and Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.tests import solver_test_helpers as standard
from numpy.testing import assert_allclose

import gpusocp.interfaces.cvxpy
from benchmarks.cvxpy_models import MODELS
from gpusocp import Result
from gpusocp.interfaces.cvxpy import GPUSOCP

HAS_CERTIFICATES = not cp.__version__.startswith(("1.7.", "1.8."))  # older versions drop the duals of a failure
STANDARD_TESTS = {
    "StandardTestLPs": [f"lp_{number}" for number in range(7)],
    "StandardTestQPs": ["qp_0", "qp_parameter_update"],
    "StandardTestSOCPs": [f"socp_{name}" for name in ("0", "1", "2", "3ax0", "3ax1", "4", "bounds_attr")],
    "StandardTestInfeasibleProblems": ["lp_ineq_constraints", "lp_eq_constraints", "soc", "exp_cone", "soc_exp_mixed"],
    "StandardTestECPs": ["expcone_1"],
    "StandardTestMixedCPs": ["exp_soc_1"],
    "StandardTestPCPs": ["pcp_1", "pcp_2", "pcp_3"],
}


@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group, names in STANDARD_TESTS.items() for name in names]
)
def test_standard(group, name):
    test = getattr(getattr(standard, group, None), f"test_{name}", None)
    if test is None and not HAS_CERTIFICATES:
        pytest.skip("this CVXPY does not have the test yet")
    test(GPUSOCP())


@pytest.mark.parametrize("model", MODELS)
def test_models_agree_with_clarabel(model):
    problem = model(20)
    expected = problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9, tol_feas=1e-9)
    points = [variable.value.copy() for variable in problem.variables()]
    assert problem.solve(solver=GPUSOCP()) == pytest.approx(expected, rel=1e-7)
    assert problem.status == cp.OPTIMAL
    for variable, point in zip(problem.variables(), points, strict=True):
        # The objective is flat to second order, so 1e-8 in value pins the point to about its square root.
        assert_allclose(variable.value, point, atol=1e-3)


def disc(cost=(3.0, 4.0)):
    """Return the CVXPY problem of maximising cost'x + 1 over the unit disc, and its variable."""
    x = cp.Variable(2)
    return cp.Problem(cp.Maximize(cp.Constant(cost) @ x + 1), [cp.norm(x) <= 1]), x


def stats(problem):
    return problem.solver_stats.extra_stats


def test_value_point_dual_and_statistics(backend):
    problem, x = disc()
    assert problem.solve(solver=GPUSOCP(), backend=backend) == pytest.approx(6)
    assert problem.solution.opt_val == pytest.approx(6)
    assert_allclose(x.value, [0.6, 0.8], atol=1e-4)
    assert problem.constraints[0].dual_value == pytest.approx(5)
    assert isinstance(stats(problem), Result)
    assert (problem.solver_stats.solver_name, stats(problem).backend) == ("GPUSOCP", backend)
    assert problem.solver_stats.num_iters == stats(problem).iterations > 0
    assert problem.solver_stats.solve_time == stats(problem).seconds


@pytest.mark.parametrize("native", [True, False])
def test_quadratic_objective_is_native_unless_refused(native):
    x = cp.Variable(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + 3), [cp.sum(x) == 2])
    assert problem.solve(solver=GPUSOCP(), use_quad_obj=native) == pytest.approx(5)
    assert problem.constraints[0].dual_value == pytest.approx(-2, abs=1e-4)
    assert (len(stats(problem).y) == 1) == native


def test_no_constraints_and_infinite_bounds():
    x = cp.Variable(2)
    objective = cp.Minimize(cp.sum_squares(x) - 2 * x[0])
    assert cp.Problem(objective).solve(solver=GPUSOCP()) == pytest.approx(-1)
    assert cp.Problem(objective, [x <= [0.5, np.inf]]).solve(solver=GPUSOCP()) == pytest.approx(-0.75)


def test_infeasible_gives_a_certificate_and_unbounded_a_ray():
    x = cp.Variable()
    infeasible = cp.Problem(cp.Minimize(x), [x >= 2, x <= 1])
    assert infeasible.solve(solver=GPUSOCP()) == np.inf
    lower, upper = (c.dual_value for c in infeasible.constraints) if HAS_CERTIFICATES else stats(infeasible).y
    assert lower > 0
    assert upper == pytest.approx(lower)
    unbounded = cp.Problem(cp.Maximize(x), [x >= 2])
    assert unbounded.solve(solver=GPUSOCP()) == np.inf
    assert (infeasible.status, unbounded.status) == (cp.INFEASIBLE, cp.UNBOUNDED)
    assert stats(unbounded).x[0] > 0


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_options_last_for_one_call_only():
    problem, x = disc()
    problem.solve(solver=GPUSOCP(), max_iter=1)
    assert problem.status == cp.USER_LIMIT
    assert np.isfinite(x.value).all()
    problem.solve(solver=GPUSOCP())
    assert problem.status == cp.OPTIMAL
    assert stats(problem).iterations > 1


def test_settings_of_a_new_instance_take_effect(capsys):
    problem, _ = disc()
    problem.solve(solver=GPUSOCP())
    assert capsys.readouterr().out == ""
    problem.solve(solver=GPUSOCP(method="alm", verbose=True), warm_start=False)
    assert {entry.phase for entry in stats(problem).history} == {"alm"}
    assert "optimal" in capsys.readouterr().out


def test_the_name_works_and_keeps_no_instance_s_settings(capsys):
    assert "GPUSOCP" in cp.installed_solvers()
    disc()[0].solve(solver=GPUSOCP(verbose=True))
    capsys.readouterr()
    problem, _ = disc()
    assert problem.solve(solver="GPUSOCP", tol=1e-9) == pytest.approx(6)
    assert (problem.solver_stats.solver_name, capsys.readouterr().out) == ("GPUSOCP", "")


def test_the_default_solvers_do_not_change():
    x = cp.Variable(2)
    for objective, default in ((cp.sum(x), cp.CLARABEL), (cp.sum_squares(x), cp.OSQP), (cp.norm(x), cp.CLARABEL)):
        problem = cp.Problem(cp.Minimize(objective), [x >= 1])
        problem.solve()
        assert problem.solver_stats.solver_name == default


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_ctrl_c_is_raised_but_a_callback_s_stop_is_a_status():
    def press_ctrl_c(entry):
        if entry.iteration == 2:
            raise KeyboardInterrupt

    problem, _ = disc()
    with pytest.raises(KeyboardInterrupt):
        problem.solve(solver=GPUSOCP(), callback=press_ctrl_c)
    problem.solve(solver=GPUSOCP(), callback=lambda entry: True, warm_start=False)
    assert problem.status == cp.USER_LIMIT
    assert problem.solve(solver=GPUSOCP()) == pytest.approx(6)


def test_unknown_options_and_cones_are_refused():
    with pytest.raises(TypeError, match="'max_iter'"):
        disc()[0].solve(solver=GPUSOCP(), max_iters=5)
    semidefinite = cp.Problem(cp.Minimize(cp.lambda_max(cp.Variable((2, 2), symmetric=True) + np.eye(2))))
    for solver in (GPUSOCP(), "GPUSOCP"):
        with pytest.raises(cp.SolverError, match="semidefinite" if HAS_CERTIFICATES else None):
            semidefinite.solve(solver=solver)
        with pytest.raises(cp.SolverError, match="integer" if HAS_CERTIFICATES else None):
            cp.Problem(cp.Minimize(cp.abs(cp.Variable(integer=True)))).solve(solver=solver)


@pytest.mark.parametrize("is_repeated", [False, True])
def test_a_refused_parameter_value_is_a_solver_error(is_repeated):
    x = cp.Variable()
    bound = cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Maximize(x), [x <= 10 * bound])
    if is_repeated:
        problem.solve(solver=GPUSOCP())
    bound.value = -1e308  # the bound overflows to −inf, which older versions of CVXPY refuse as a parameter
    with pytest.raises(cp.SolverError, match="b"):
        problem.solve(solver=GPUSOCP())


def test_a_refusal_leaves_the_next_solver_its_turn():
    x = cp.Variable(2)
    matrix = cp.Variable((2, 2), PSD=True)
    indefinite = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(np.diag([1.0, -1e-3])))), [x == 1])
    with pytest.raises(ValueError, match="P"):
        indefinite.solve(solver=GPUSOCP())
    for problem in (indefinite, cp.Problem(cp.Minimize(cp.trace(matrix)), [matrix[0, 1] == 1])):
        problem.solve(solver_path=["GPUSOCP", "CLARABEL"])
        assert (problem.status, problem.solver_stats.solver_name) == (cp.OPTIMAL, "CLARABEL")


def test_a_geometric_program():
    sides = cp.Variable(3, pos=True)
    area = 2 * (sides[0] * sides[1] + sides[1] * sides[2] + sides[0] * sides[2])
    box = cp.Problem(cp.Maximize(cp.prod(sides)), [area <= 24])
    assert box.solve(solver=GPUSOCP(), gp=True) == pytest.approx(8)
    assert_allclose(sides.value, 2, rtol=1e-6)


def test_warm_start_survives_a_new_instance_and_edited_values():
    problem, x = disc()
    problem.solve(solver=GPUSOCP())
    x.value[:] = 7
    problem.solve(solver=GPUSOCP())
    assert stats(problem).newton_steps == 0
    problem.solve(solver=GPUSOCP(), warm_start=False)
    assert stats(problem).newton_steps > 0


def test_parameter_changes_match_fresh_solves():
    x = cp.Variable(2)
    cost = cp.Parameter(2)
    row = cp.Parameter(2)
    bound = cp.Parameter()
    weight = cp.Parameter(nonneg=True)
    objective = cp.Minimize(cost @ x + weight * cp.sum_squares(x))
    problem = cp.Problem(objective, [cp.norm(x) <= 1, row @ x <= bound])
    changes = [
        ([-3, -4], [1, 0], 0.5, 0),
        ([-3e4, 4e3], [1, 0], 0.25, 0),  # vectors only
        ([-3, -4], [0, 1], 0.25, 0),  # the pattern of A
        ([-3, -4], [0, 1], 0.25, 10),  # the pattern of P
        ([-3, -4], [1, 1], -5, 1),  # infeasible
        ([-3, -4], [1, 1], 1, 1),
    ]
    for values, linear_solver in zip(changes, ["auto", "cg", "direct"] * 2, strict=True):
        cost.value, row.value, bound.value, weight.value = values
        expected = cp.Problem(objective, problem.constraints).solve(solver=cp.CLARABEL)
        assert problem.solve(solver=GPUSOCP(), linear_solver=linear_solver) == pytest.approx(expected, rel=1e-6)


def test_the_solver_object_can_be_a_key_and_has_a_citation():
    assert len({GPUSOCP(), GPUSOCP(), GPUSOCP(tol=1e-4)}) == 2
    assert "Liang" in GPUSOCP().cite(None)


def test_a_warm_start_needs_the_same_cones():
    ours = gpusocp.interfaces.cvxpy
    rows = sp.eye_array(2)
    first, second = (gpusocp.Problem([1, 1], rows, [1, 1], gpusocp.Cones(**{kind: 2})) for kind in ("zero", "nonneg"))
    assert ours._same_matrices(first, first) and not ours._same_matrices(first, second)
