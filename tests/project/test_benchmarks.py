"""The benchmark harness at tiny sizes, and the checks that it applies to every solver's answer."""

import math
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks import residuals
from benchmarks.families import FAMILIES, kernels
from benchmarks.harness import measure, run_case
from benchmarks.peers import PEERS, PeerForm
from benchmarks.records import Case, Record, Records, losses
from benchmarks.released import RELEASED
from benchmarks.report import false_status_target, load, save, write_page
from gpusocp import Cones, Problem, StandardProblem
from tests.support import checks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the benchmarks need Linux")
CONES = Cones(zero=2, free=1, nonneg=3, soc=[1, 3, 5], rsoc=[2, 4])


@pytest.mark.repeat
def test_quick_run_solves_its_cases_and_writes_the_page(tmp_path):
    command = [sys.executable, "-m", "benchmarks", "--quick", "--results", tmp_path]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    page = (tmp_path / "quick" / "benchmarks.md").read_text("utf-8")
    assert RELEASED not in page
    for name, family in FAMILIES.items():
        records = load(tmp_path / "quick", name)
        assert [(record["problem"], record["solver"]) for record in records] == [c[:2] for c in family.cases(True)]
        ours = [
            record for record in records if record["solver"].startswith("gpusocp") and record["status"] != "no data"
        ]
        assert (f"## {family.TITLE}" in page) == bool(ours)
        for record in ours:
            if record["problem"] in kernels.FIRST_CALLS:
                assert record["seconds"] > 0
            elif name == "kernels":
                assert min(*record["projection"], *record["V·v"]) > 0
            elif name == "tables":
                assert record["residual"] == 0, record
            elif record["problem"].startswith("infeasible/"):
                assert record["certificate"], record
            else:
                assert record["status"] == "optimal", record
                assert record["residual"] < (1e-6 if name == "scaling" else 1e-8), record
    save(tmp_path / "quick", "balls", load(tmp_path / "quick", "balls")[:-1])  # as if it had been interrupted
    page = write_page(tmp_path / "quick", tmp_path, quick=True).read_text("utf-8")
    assert "## Enclosing balls" not in page
    assert "Enclosing balls" in page.partition("Not measured: ")[2].splitlines()[0]


def test_losses_name_what_is_unsolved_and_only_peers_with_a_usable_answer():
    def record(problem, solver, seconds, residual=0.0, status="optimal"):
        return Record(problem=problem, solver=solver, seconds=seconds, residual=residual, status=status)

    won = [record("won", "gpusocp", 2), record("won", "junk", 1, residual=0.1), record("won", "slow", 3)]
    lost = [record("lost", "gpusocp", 2), record("lost", "quick", 1), record("stuck", "gpusocp", 1, 1, "inaccurate")]
    assert losses(Records(won)) == ""
    assert losses(Records(won + lost)) == (
        "**Where we lose.** Not solved: stuck (`inaccurate`). A peer is faster on: lost (quick: 1 (0e+00) against 2 s)."
    )


def sleep_in_a_solve():
    measure(lambda: time.sleep(600))


def test_a_slow_solve_is_killed_and_an_exception_recorded():
    assert run_case(Case("slow", "any", sleep_in_a_solve, limit=0.1))["status"] == "killed"
    failed = run_case(Case("faulty", "any", divmod, (1, 0)))
    assert failed["status"] == "error"
    assert "ZeroDivisionError" in failed["message"]


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_no_target_is_met_without_measurements(family):
    assert {target.met for target in family.targets(Records())} == {False}


@pytest.mark.parametrize(
    ("fields", "trusted"),
    [
        ({"problem": "maros/a", "status": "optimal", "residual": 1e-9}, True),
        ({"problem": "maros/a", "status": "inaccurate", "residual": 1e-7}, True),
        ({"problem": "maros/a", "status": "optimal", "residual": 1e-7}, False),
        ({"problem": "maros/a", "status": "primal_infeasible", "certificate": True}, False),
        ({"problem": "infeasible/a", "status": "primal_infeasible", "certificate": False}, False),
        ({"problem": "maros/a", "status": "error"}, False),
    ],
)
def test_false_statuses_are_counted(fields, trusted):
    assert false_status_target([Record(fields, solver="gpusocp")]).met == trusted


@pytest.mark.parametrize("form", [Problem, StandardProblem])
def test_vectorised_residual_matches_the_plain_one(form):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(CONES.size, 6))
    short, other = rng.normal(size=(2, 6))
    long, s, w = rng.normal(size=(3, 21))
    for dual in (False, True):
        np.testing.assert_allclose(residuals.project(w, CONES, dual), checks.project(w, CONES, dual), atol=1e-14)
    problem = Problem(short, A, long, CONES) if form is Problem else StandardProblem(long, A.T, short, CONES)
    point = SimpleNamespace(x=other, s=s, y=w) if form is Problem else SimpleNamespace(x=w, s=s, y=other)
    assert residuals.conic_residual(problem, **vars(point)) == pytest.approx(max(checks.residuals(problem, point)))


@pytest.mark.parametrize("form", [Problem, StandardProblem])
def test_a_peer_is_given_the_same_problem(form):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(CONES.size, 6))
    w = rng.normal(size=CONES.size)
    free = rng.normal(size=6)
    member = checks.project(w, CONES)
    if form is Problem:
        problem = Problem(-A.T @ (member - w), A, A @ free + member, CONES)
    else:
        problem = StandardProblem(A @ free + member - w, A.T, A.T @ member, CONES)
    peer_form = PeerForm(problem)
    assert max(checks.residuals(problem, peer_form.restore(PEERS["Clarabel"](peer_form, 60.0)()))) < 1e-5


def test_model_checks_accept_the_solution_and_refuse_a_near_miss():
    points = np.array([[-1.0, 0.0], [2.0, 0.0], [0.0, 0.5]])
    for radius, expected in ((2.0, 0.0), (1.9, 0.1 / 4.9), (2.1, 0.1 / 5.1)):
        ball = SimpleNamespace(center=np.zeros(2), radius=radius, support=[0, 1], weights=np.array([2, 1]) / 3)
        assert residuals.ball_residual(points, np.array([1.0, 0.0, 0.0]), ball) == pytest.approx(expected, abs=1e-15)

    X = np.eye(2)
    y = np.array([3.0, 0.5])
    assert residuals.lasso_quality(X, y, 1.0, np.array([2.0, 0.0]), False)["residual"] < 1e-15
    assert residuals.lasso_quality(X, y, 1.0, np.array([2.01, 0.0]), False)["residual"] > 1e-6

    H = np.diag([-2.0, 1.0])
    g = np.array([1.0, 0.0])
    assert residuals.trust_region_residual(H, g, np.array([-1.0, 0.0]), 1e-8) < 1e-15
    assert residuals.trust_region_residual(H, g, np.array([1.0, 0.0]), 1e-8) == math.inf  # a local minimiser

    contradiction = Problem([0.0], [[1.0], [-1.0]], [-1.0, -1.0], Cones(nonneg=2))
    assert residuals.proves_infeasibility(contradiction, np.array([1.0, 1.0]))
    assert not residuals.proves_infeasibility(contradiction, np.array([1.0, 0.999]))
