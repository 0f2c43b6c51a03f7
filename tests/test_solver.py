"""`solve` and `Solver` on planted problems: both forms, every kind of matrix and every method."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import gpusocp
from gpusocp import Cones, Problem, Solver, StandardProblem, solve
from gpusocp.linsys import factorisation
from tests.support.checks import assert_certificate, assert_optimal, host, residuals
from tests.support.problems import disc, planted, planted_standard, two_discs, with_matrices

pytestmark = pytest.mark.usefixtures("interior_phase_comes_first")
FORMS = pytest.mark.parametrize("build", [planted, planted_standard])
QUADRATIC = pytest.mark.parametrize("quadratic", [False, True], ids=["linear", "quadratic"])
WIDE = Cones(zero=10, free=5, nonneg=60, soc=[3] * 20 + [20, 40], rsoc=[3] * 5 + [35])


def assert_solves(problem, value, given=None, **settings):
    """Solve the problem, or its copy `given` with converted matrices, and check the result and its value."""
    result = solve(given or problem, **settings)
    assert_optimal(problem, result)
    assert result.objective == pytest.approx(value, rel=1e-6, abs=1e-6)
    return result


@FORMS
@QUADRATIC
@pytest.mark.parametrize(
    ("method", "linear_solver"), [("auto", "auto"), ("alm", "direct"), ("alm", "cg"), ("alm", "qmr")]
)
def test_every_method(backend, build, quadratic, method, linear_solver):
    problem, value = build(1, quadratic=quadratic)
    result = assert_solves(problem, value, backend=backend, method=method, linear_solver=linear_solver)
    assert result.backend == backend
    assert result.residuals == pytest.approx(residuals(problem, result), abs=1e-13)
    assert {entry.phase for entry in result.history} == {"alm"} or method == "auto"
    assert result.krylov_steps > 0 or linear_solver not in ("cg", "qmr")


@FORMS
@QUADRATIC
@pytest.mark.parametrize("method", ["auto", "alm"])
def test_many_seeds(build, quadratic, method):
    for seed in range(25):
        rng = np.random.default_rng(seed)
        cones = Cones(
            *rng.integers(0, 5, 3), soc=rng.integers(1, 9, rng.integers(1, 5)), rsoc=rng.integers(2, 6, seed % 3)
        )
        assert_solves(*build(seed, cones, int(rng.integers(2, 12)), quadratic), method=method)


@FORMS
@QUADRATIC
@pytest.mark.parametrize("method", ["auto", "alm"])
@pytest.mark.parametrize("library", ["qdldl", "supernodal"])
def test_sparse_factorisations(cpu_backend, monkeypatch, build, quadratic, method, library):
    monkeypatch.setattr(factorisation, "MIN_SUPERNODAL_ORDER", 0 if library == "supernodal" else np.inf)
    monkeypatch.setattr(factorisation, "MIN_SUPERNODAL_FLOPS", 0)
    problem, value = build(2, WIDE, 100, quadratic, density=0.02)
    assert_solves(problem, value, backend=cpu_backend, method=method, linear_solver="direct")


@FORMS
@QUADRATIC
@pytest.mark.parametrize("convert", [sp.csr_array.toarray, sp.csc_matrix, sp.coo_array, sp.lil_array, aslinearoperator])
def test_kinds_of_matrix(cpu_backend, build, quadratic, convert):
    problem, value = build(3, quadratic=quadratic)
    assert_solves(problem, value, with_matrices(problem, convert), backend=cpu_backend)


@FORMS
def test_results_come_back_where_the_input_lived(backend, to_backend, build):
    problem, value = build(4, quadratic=True)
    result = assert_solves(problem, value, with_matrices(problem, to_backend), backend=backend)
    assert type(result.x) is type(result.y) is type(result.s) is type(to_backend(np.ones(1)))
    assert isinstance(solve(disc(), backend=backend).x, np.ndarray)


def test_host_operator_on_every_backend(backend):
    problem, value = planted(5, Cones(nonneg=3, soc=[3, 4]), 4, quadratic=True)
    assert_solves(problem, value, with_matrices(problem, aslinearoperator), backend=backend, linear_solver="cg")


@pytest.mark.parametrize("method", ["auto", "alm"])
def test_a_standard_form_written_as_a_problem_is_dualised(backend, method):
    standard, value = planted_standard(6, Cones(nonneg=90, soc=[3] * 10, rsoc=[4]), 8, density=0.3)
    cones = Cones(zero=8, nonneg=90, soc=[3] * 10, rsoc=[4])
    A = sp.vstack([standard.A, -2.0 * sp.eye_array(124)])
    problem = Problem(standard.c, A, np.r_[standard.b, np.zeros(124)], cones)
    solver = Solver(problem, backend=backend, method=method)
    result = solver.solve()
    assert_optimal(problem, result)
    assert result.objective == pytest.approx(value, rel=1e-6)
    assert solver._restarts._pipeline.problem.A.shape[1] <= 10
    solver.update(q=standard.c * 1.01, b=problem.b * 0.99)
    assert solver.solve().objective == pytest.approx(value * 1.01 * 0.99, rel=1e-6)


def test_auto_changes_to_a_factorisation_when_krylov_steps_stall():
    order = 300
    second_difference = sp.diags_array([-1.0, 2.0, -1.0], offsets=[0, 1, 2], shape=(order - 2, order))
    target = np.sin(np.linspace(0, 9, order))
    problem = Problem(-target, second_difference, np.zeros(order - 2), Cones(nonneg=order - 2), sp.eye_array(order))
    result = solve(with_matrices(problem, aslinearoperator))
    assert_optimal(problem, result)
    assert result.krylov_steps > 0
    assert "interior" in {entry.phase for entry in result.history}


@pytest.mark.parametrize("method", ["auto", "alm"])
def test_standard_form_certificates(backend, method):
    empty = StandardProblem([0, 1, 0], [[1, 0, 0], [0, 1, 0]], [1, 2], Cones(soc=[3]))
    unbounded = StandardProblem([0, -1, 0], [[0, 0, 1]], [1], Cones(soc=[3]), np.diag([0.0, 0.0, 1.0]))
    for problem, status in ((empty, "primal_infeasible"), (unbounded, "dual_infeasible")):
        result = solve(problem, backend=backend, method=method)
        assert result.status == status
        assert_certificate(problem, result)


def test_log_callback_and_history(capsys):
    seen = []
    result = solve(disc(), verbose=True, callback=seen.append)
    assert tuple(seen) == result.history
    assert len(seen) == result.iterations > 0
    assert seen[-1].newton_steps == result.newton_steps
    lines = capsys.readouterr().out.splitlines()
    assert len(lines) == result.iterations + 3
    assert lines[1].split()[:3] == ["iter", "phase", "objective"]
    assert lines[-1].startswith("optimal")
    assert solve(disc(), callback=lambda entry: entry.iteration == 2).status == "interrupted"


def test_text_and_html_forms():
    result = solve(disc())
    assert "optimal" in repr(result)
    assert len(repr(result).splitlines()) < 10
    assert "<th" in result._repr_html_()
    assert repr(Cones(nonneg=2, soc=[3] * 1000)) == "Cones(nonneg=2, soc=[3, 3, 3, ... 1000 in all])"


@FORMS
def test_warm_start_from_a_pair(backend, build):
    problem, _ = build(7)
    cold = solve(problem, backend=backend, method="alm")
    warm = solve(problem, (host(cold.x) * (1 + 1e-6), cold.y), backend=backend, method="alm")
    assert_optimal(problem, warm)
    assert warm.newton_steps < cold.newton_steps / 2


def test_all_exports_exist():
    assert all(hasattr(gpusocp, name) for name in gpusocp.__all__)


@pytest.mark.parametrize("method", ["auto", "alm"])
def test_a_pair_starts_a_standard_problem_with_h(method):
    problem, _ = planted_standard(1, quadratic=True)
    first = solve(problem, method=method, tol=1e-5)
    again = solve(problem, warm_start=(first.x, first.y), method=method)
    assert_optimal(problem, again)
    assert again.newton_steps < solve(problem, method=method).newton_steps


def test_a_certificate_is_no_warm_start():
    ray = solve(two_discs(3.0))
    problem = two_discs(1.0, q=(0, 1))
    assert solve(problem, warm_start=ray).newton_steps == solve(problem).newton_steps


def test_a_dense_p_beside_a_sparse_a():
    problem, value = planted(0, Cones(nonneg=200, soc=[3] * 30), 90, quadratic=True, density=0.15)
    assert_solves(problem, value, linear_solver="direct")


def test_an_empty_p_and_equal_cones():
    assert solve(Problem([], np.zeros((1, 0)), [1.0], Cones(nonneg=1), np.zeros((0, 0)))).status == "optimal"
    assert len({Cones(soc=[3, 4]), Cones(soc=np.array([3, 4])), Cones(soc=[4, 3])}) == 2
