"""The command line, as a user meets it."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpusocp import Status, progress
from gpusocp.algorithm import working_set
from gpusocp.backends import BackendUnavailable, selection
from gpusocp.backends.self_check import KernelCheck
from gpusocp.cli import commands, doctor, inputs, main
from gpusocp.cli.exit_codes import ExitCode
from tests.support.checks import data_file
from tests.support.gpu.standin import installed

ROOT = Path(__file__).resolve().parents[2]
# max 3a + 4b with ‖(a, b)‖ ≤ t and t = 1
DISC = (
    "VER\n3\nOBJSENSE\nMAX\nVAR\n3 1\nQ 3\nCON\n1 1\nL= 1\nOBJACOORD\n2\n1 3\n2 4\nACOORD\n1\n0 0 1\nBCOORD\n1\n0 -1\n"
)
FILES = {
    "disc.cbf": DISC,
    "infeasible.cbf": DISC.replace("0 -1", "0 1"),
    "unbounded.cbf": DISC.replace("L= 1", "L+ 1"),
    "balls.csv": "name;r;x;y\na;1;-2;0\nb;0,5;2,5;0\nc;0,25;0;1\n",
    "points.csv": "-1,0\n1,0\n0,0.5\n",
    "radii.txt": "1\n1\n0\n",
    # The features are orthogonal, centred and of norm 2, and y = 5 + 3a + b/2.
    "fit.csv": "a,b,y\n1,1,8.5\n1,-1,7.5\n-1,1,2.5\n-1,-1,1.5\n",
    "factors.txt": "2\n0.25\n",
    "twos.txt": "2\n2\n2\n2\n",
    "ones.txt": "1\n1\n",
    "problem.json": DISC,
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Run each test in a folder of its own that holds the `FILES`."""
    monkeypatch.chdir(tmp_path)
    for name, text in FILES.items():
        Path(name).write_text(text)


@pytest.fixture
def run(capsys):
    """A function that runs a command line, checks its exit code, and returns its output."""

    def run_command(line, code=0):
        assert main(line.split()) == code
        return capsys.readouterr()

    return run_command


@pytest.fixture
def answer(run):
    """A function that runs a command line with `--json`, and returns the parsed answer."""
    return lambda line, code=0: json.loads(run(f"{line} --json", code).out, parse_constant=pytest.fail)


def test_solve_prints_a_summary_and_nothing_else(run):
    out, err = run("solve disc.cbf")
    rows = dict(line.split(maxsplit=1) for line in out.splitlines())
    assert (rows["status"], err) == ("optimal", "")
    assert float(rows["objective"]) == pytest.approx(5)


def test_settings_reach_the_solver_and_the_log_stays_out_of_the_json(run):
    out, err = run("solve disc.cbf --json -v --backend numpy --method alm --linear-solver cg --tol 1e-11")
    record = json.loads(out)
    assert record["backend"] == "numpy"
    assert record["krylov_steps"] > 0
    assert record["primal_residual"] < 1e-11
    assert_allclose(record["x"], [1, 0.6, 0.8], atol=1e-5)
    assert "alm" in err
    assert "interior" not in err


@pytest.mark.parametrize(
    ("line", "code", "status"),
    [
        ("solve infeasible.cbf", 4, "primal_infeasible"),
        ("solve unbounded.cbf", 5, "dual_infeasible"),
        ("solve disc.cbf --max-iter 1", 7, "iteration_limit"),
        ("solve disc.cbf --time-limit 1e-9", 8, "time_limit"),
    ],
)
def test_exit_codes(answer, line, code, status):
    assert answer(line, code)["status"] == status


def test_every_status_has_its_own_documented_code():
    assert len({ExitCode[status] for status in Status}) == len(Status)
    page = (ROOT / "docs" / "cli.md").read_text("utf-8")
    assert [code for code in ExitCode if f"| {code.value} |" not in page] == []


@pytest.mark.parametrize(
    ("line", "radius"),
    [
        ("ball balls.csv --radius r --ignore name", 3),
        ("ball points.csv", 1),
        ("ball points.csv --radius-file radii.txt", 2),
        ("ball points.npy --radius -1", 2),
    ],
)
def test_ball(answer, line, radius):
    np.save("points.npy", [[-1, 0, 1], [1, 0, 1], [0, 0.5, 0]])
    record = answer(line)
    assert record["radius"] == pytest.approx(radius)
    assert_allclose(record["center"], [0, 0], atol=1e-3)


def test_commands_say_which_rows_and_columns_they_used(run):
    used = "3 rows; columns 3 to 4 of 4 ('x', 'y'); radii from column 2 ('r')"
    assert used in run("ball balls.csv --radius r --ignore name").out
    assert used in run("ball balls.csv --radius r --ignore name --json").err
    assert "4 rows; columns 1 to 2 of 3 ('a', 'b'); target from column 3 ('y')" in run("lasso fit.csv").out


def test_a_file_of_radii_may_have_labels(run):
    Path("radii.txt").write_text("name,r\na,1\nb,1\nc,0\n")
    out, err = run("ball points.csv --radius-file radii.txt --json")
    assert json.loads(out)["radius"] == pytest.approx(2)
    assert "radii.txt: found no number in column 1 ('name')" in err


@pytest.mark.parametrize(
    ("line", "field", "value"), [("ball points.csv", "radius", 1), ("solve disc.cbf", "objective", 5)]
)
def test_standard_input(answer, monkeypatch, line, field, value):
    command, name = line.split()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(name).read_bytes())))
    assert answer(f"{command} -")[field] == pytest.approx(value)


def test_demo_gives_the_published_radius(answer):
    assert answer("demo")["radius"] == pytest.approx(679.603172, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "coef", "intercept"),
    [
        ("--alpha 4", [2, 0], 0),
        ("--alpha-ratio 0.5 --intercept --target y", [1.5, 0], 5),
        ("--alpha 1.6 --sqrt --intercept", [3 - 2 / 3, 0], 5),
        ("--alpha 4 --ridge 4", [1, 0], 0),
        ("--alpha 4 --unpenalised b", [2, 0.5], 0),
        ("--alpha-ratio 0.5 --unpenalised 1", [3, 0.25], 0),
        ("--alpha 4 --penalty-weights-file factors.txt", [1, 0.25], 0),
        ("--alpha 4 --sample-weight-file twos.txt", [2.5, 0], 0),
        ("--alpha-ratio 0.5 --groups 2", [1.5, 0.25], 0),
        ("--alpha-ratio 0.5 --groups 1,1", [1.5, 0], 0),
        ("--alpha-ratio 0.5 --groups-file ones.txt", [1.5, 0.25], 0),
        ("--alpha 4 --groups 2 --unpenalised a", [3, 0.5], 0),
    ],
)
def test_lasso(answer, options, coef, intercept):
    record = answer(f"lasso fit.csv {options}")
    assert_allclose([*record["coef"], record["intercept"]], [*coef, intercept], atol=1e-4)
    assert record["names"] == ["a", "b"]


def test_lasso_with_a_column_of_weights_and_positive_coefficients(run):
    Path("fit.csv").write_text("a,b,y,n\n1,-1,8.5,2\n1,1,7.5,2\n-1,-1,2.5,2\n-1,1,1.5,2\n9,9,9,0\n")
    out, err = run("lasso fit.csv --alpha 2 --sample-weight n --positive --json")
    assert_allclose(json.loads(out)["coef"], [2.75, 0], atol=1e-6)
    assert "weights from column 4 ('n'); target from column 3 ('y')" in err


def test_lasso_says_which_target_it_took_and_escapes_names(run):
    Path("fit.csv").write_text(FILES["fit.csv"].replace("a,", "\x1b[2Ja,"))
    out, err = run("lasso fit.csv")
    assert "the target is column 3 ('y')" in err
    assert "\\x1b[2Ja" in out


def test_missing_rows_are_dropped_from_the_table_and_from_the_files_beside_it(run):
    Path("points.csv").write_text("x,y,z\n-1,0,\nNA,9,1\n1,0,1\n9,9,1\n")
    Path("radii.txt").write_text("1\n7\n1\nNA\n")
    out, err = run("ball points.csv --columns x,y --radius-file radii.txt --drop-missing --json")
    assert json.loads(out)["radius"] == pytest.approx(2)
    assert "dropped 2 rows of 4" in err


@pytest.mark.parametrize(
    ("line", "code", "expected"),
    [
        ("lasso fit.csv --alpha 4 --intercept", 0, {"'=größe": 2, "b;@c": 0, "(intercept)": 5}),
        ("ball points.csv", 0, {"x1": 0, "x2": 0}),
        ("solve small.lp", 0, {"tables": 3, "chairs": 1}),
        ("solve infeasible.cbf", 4, {}),
    ],
)
def test_a_vector_as_csv_keeps_names_as_text(run, line, code, expected):
    Path("fit.csv").write_text(FILES["fit.csv"].replace("a,b", "=größe,b;@c"), "utf-8")
    Path("small.lp").write_text("max\n 2 tables + chairs\nst\n tables + chairs <= 4\nbounds\n tables <= 3\nend")
    run(f"{line} -o out.csv", code)
    _, *rows = csv.reader(Path("out.csv").read_text("utf-8-sig").splitlines())
    assert {name: float(value) for name, value in rows} == pytest.approx(expected, abs=1e-3)


def test_lasso_on_a_public_libsvm_file(capsys):
    assert main(["lasso", str(data_file("regression/mpg_scale")), "--sqrt"]) == 0
    assert "392 samples, 7 features" in capsys.readouterr().out


@pytest.mark.parametrize("suffix", ["json", "npz"])
def test_a_saved_solution_restarts_a_solve_with_no_steps(answer, suffix):
    assert answer(f"solve disc.cbf -o saved.{suffix}")["newton_steps"] > 0
    assert answer(f"solve disc.cbf --warm-start saved.{suffix} -o saved.{suffix}")["newton_steps"] == 0


@pytest.mark.parametrize(("line", "field"), [("demo --balls 50 --dimension 3", "center"), ("lasso fit.csv", "coef")])
def test_a_saved_model_is_where_the_next_run_starts(answer, line, field):
    first = answer(f"{line} -o saved.npz")
    assert_allclose(answer(f"{line} --warm-start saved.npz --tol 10")[field], first[field])
    assert not np.allclose(answer(f"{line} --tol 10")[field], first[field])


@pytest.mark.parametrize(
    ("line", "name", "start"),
    [
        ("solve disc.cbf", "plot.png", b"\x89PNG"),
        ("ball balls.csv --radius r --ignore 1", "plot.svg", b"<?xml"),
        ("demo --balls 20 --dimension 3", "plot.PNG", b"\x89PNG"),
        ("lasso fit.csv --sqrt", "plot.pdf", b"%PDF"),
    ],
)
def test_plots(run, line, name, start):
    run(f"{line} --plot {name}")
    assert Path(name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve absent.cbf", "absent.cbf: No such file"),
        ("solve .", "directory"),
        ("solve fit.csv", "fit.csv: line 1"),
        ("ball balls.csv --columns name,x", "line 2, column 1 ('name')"),
        ("ball points.csv --radius 1", "radii"),
        ("ball points.csv --radius-file fit.csv", "must have shape (3, 1)"),
        ("ball - --radius-file -", "only one file"),
        ("lasso fit.csv --groups 3", "divides the 2 features"),
        ("lasso fit.csv --unpenalised y", "column 3 ('y') is not among the features"),
        ("lasso fit.csv --target z", "no column named 'z'"),
        ("lasso fit.csv --encoding klingon", "not a known text encoding"),
        ("lasso fit.csv --warm-start disc.cbf", "neither NPZ nor valid JSON"),
    ],
)
def test_a_mistake_gets_one_line(run, line, message):
    out, err = run(line, 2)
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.parametrize("options", ["--tol 0", "--tol nan", "--max-iter 1.5", "--alpha 1 --alpha-ratio 1"])
def test_a_bad_option_is_a_usage_error(options):
    with pytest.raises(SystemExit, match="2"):
        main(f"lasso fit.csv {options}".split())


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("-o problem.json", 2, "would overwrite problem.json"),
        ("-o link.json", 2, "would overwrite problem.json"),
        ("-o out.txt", 2, "must end in .json or .npz"),
        ("-o absent/out.json", 2, "cannot write in"),
        ("-o folder.json", 2, "not a writable file"),
        ("--plot out.bmp", 2, "must end in .png"),
        ("--plot out.png", 3, "gpusocp[plot]"),
    ],
)
def test_output_problems_are_found_before_any_work(run, monkeypatch, options, code, message):
    os.link("problem.json", "link.json")
    os.mkdir("folder.json")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    monkeypatch.setattr(commands, "read", pytest.fail)
    assert message in run(f"solve problem.json {options}", code).err
    assert Path("problem.json").read_text() == DISC


@pytest.mark.parametrize(("error", "code"), [(BackendUnavailable, 3), (MemoryError, 3), (KeyboardInterrupt, 130)])
def test_failures_outside_the_solver_have_codes(run, monkeypatch, error, code):
    def fail(path):
        raise error("cause")

    monkeypatch.setattr(commands, "read", fail)
    assert run("solve disc.cbf", code).err.startswith("gpusocp: ")


def test_progress_is_the_bar_of_the_package(run, monkeypatch):
    monkeypatch.setattr(progress, "REDRAW_SECONDS", 0.0)
    monkeypatch.setattr(progress._ticker, "wake", lambda: None)
    monkeypatch.setattr(working_set, "PROGRESS_SECONDS", 0.0)
    assert run("solve disc.cbf").err == ""
    shown = run("lasso fit.csv --progress").err
    assert all(text in shown for text in ("reading", "scanning, 0% done", "100%"))


def test_the_module_runs_on_a_console_that_is_not_unicode():
    Path("fit.csv").write_text(FILES["fit.csv"].replace("a,", "größe,"), "utf-8")
    command = [sys.executable, "-m", "gpusocp", "lasso", "fit.csv", "--backend", "numpy"]
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONPATH": str(ROOT)}
    done = subprocess.run(command, env=environment, capture_output=True, check=True)
    assert b"gr\\xf6\\xdfe" in done.stdout


@pytest.mark.parametrize(
    "backend",
    ["numpy", "numba", pytest.param("cupy", marks=pytest.mark.repeat), pytest.param("hardware", marks=pytest.mark.gpu)],
    indirect=True,
)
def test_doctor_checks_kernels_and_solves(answer, backend):
    reports = {report["name"]: report for report in answer(f"doctor --backend {backend}")["backends"]}
    passed = {check["name"] for check in reports[backend]["checks"] if check["passed"]}
    assert {"solve, cg", "enclosing_ball", "sqrt_lasso"} <= passed
    assert ("kernel project" in passed) == (backend != "numpy")
    assert ({"repeat long cone", "time ball", "time Lasso", "time matrix-free"} <= passed) == (backend == "cupy")


def test_doctor_says_why_a_back_end_cannot_run(run, monkeypatch):
    monkeypatch.setitem(selection._probed, "cupy", "ImportError: no driver")
    assert "cupy back end: cannot run: ImportError: no driver" in run("doctor --backend cupy", 3).out


def test_doctor_reports_a_wrong_kernel_and_a_crash(run, monkeypatch, standin):
    monkeypatch.setattr(doctor, "check_kernels", lambda backend: [KernelCheck("project", 0.5, 0.0)])
    monkeypatch.setattr(doctor, "_SOLVES", {"crash": lambda backend: 1 / 0})
    monkeypatch.setattr(doctor, "check_repeats", lambda backend: [])
    monkeypatch.setattr(doctor, "PROBLEMS", {})
    out = run("doctor --backend cupy", 10).out
    assert out.count("FAILED") == 2
    assert "ZeroDivisionError" in out


def test_doctor_checks_cudss_and_names_a_missing_package(monkeypatch):
    monkeypatch.setattr(doctor, "_check_kernels", lambda backend: [])
    monkeypatch.setattr(doctor, "_SOLVES", {})
    with installed(with_cudss=True):
        check = next(doctor._run_checks("cupy"))
    assert (check.name, check.passed) == ("solve, cuDSS", True)
    assert doctor._installed_version("no-such-package") == "not installed"


def test_a_delimiter_by_name(answer, capsys):
    Path("tabs.txt").write_text("-1\t0\n1\t0\n")
    assert answer("ball tabs.txt --delimiter tab")["radius"] == pytest.approx(1)
    with pytest.raises(SystemExit):
        main(["ball", "tabs.txt", "--delimiter", "tabs"])
    assert "expected one character, 'tab' or 'space'" in capsys.readouterr().err


def test_a_sparse_table_is_made_dense_for_a_ball_if_it_fits(answer, run, monkeypatch):
    Path("sparse.txt").write_text("0 1:-2\n0 1:2 2:3\n")
    assert answer("ball sparse.txt")["radius"] == pytest.approx(2.5)
    monkeypatch.setattr(inputs, "MAX_DENSIFIED_BYTES", 8)
    assert "would exceed" in run("ball sparse.txt", ExitCode.bad_input).err


def test_only_the_largest_coefficients_are_shown(run):
    np.savetxt("wide.csv", np.random.default_rng(0).standard_normal((60, 31)), delimiter=",")
    assert "smaller; see --json or --output" in run("lasso wide.csv --target 1 --alpha 1e-3").out


def test_no_alpha_is_guessed_after_the_time_limit(run):
    output = run("lasso fit.csv --alpha-ratio 0.5 --unpenalised a --time-limit 1e-9", ExitCode.time_limit)
    assert "alpha_max is not known" in output.err


def test_an_interrupted_path_is_not_plotted(run, monkeypatch):
    path = commands.lasso_path
    monkeypatch.setattr(commands, "lasso_path", lambda *data, **options: path(*data, callback=bool, **options))
    run("lasso fit.csv --alpha 1 --plot path.png", ExitCode.interrupted)
    assert not Path("path.png").exists()
