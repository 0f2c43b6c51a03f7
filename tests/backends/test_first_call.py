"""What happens while Numba's cache is empty. Each case needs a process of its own."""

import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

import gpusocp
from gpusocp.backends import compilation
from tests.support.gpu.requirements import require

PREAMBLE = """
import sys
import numpy as np
import gpusocp
from gpusocp.backends import compilation, get_backend, selection
disc = gpusocp.Problem([-3.0, -4.0], [[0.0, 0.0], [-1.0, 0.0], [0.0, -1.0]], [1.0, 0.0, 0.0], gpusocp.Cones(soc=[3]))
"""
# The cheapest way to compile one cone kernel.
COMPILE = "get_backend('numba').cones(0, 0, np.array([3])).tail_dots(np.ones(3), np.ones(3))\n"


def run(code, folder=Path(gpusocp.__file__).parents[1], **variables):
    """Run code in a new process with these environment variables, and return what it prints."""
    require(find_spec("numba"), "Numba")
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {name: str(value) for name, value in variables.items()}
    command = [sys.executable, "-c", PREAMBLE + code]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr
    return done.stdout


def test_small_problems_do_not_import_numba_until_it_pays(tmp_path):
    code = """
X = np.random.default_rng(0).standard_normal((200, 5))
for result in gpusocp.solve(disc), gpusocp.enclosing_ball(X), gpusocp.lasso(X, X[:, 0], 1.0):
    assert (result.status, result.backend) == ("optimal", "numpy")
assert "numba" not in sys.modules
assert selection.select_backend("auto", 10**6)[0].name == "numba"
selection.PATIENT_SECONDS = selection.uncompiled_seconds() + 0.1
for calls in range(1000):
    if selection.select_backend("auto", 10)[0].name == "numba":
        break
    gpusocp.solve(disc)
assert 0 < calls < 999
"""
    run(code, NUMBA_CACHE_DIR=tmp_path)


def test_compiling_is_announced_and_is_not_counted_against_the_time_limit(tmp_path):
    code = f"""
from gpusocp.algorithm.log import IterationLog
from gpusocp.linsys import SolveStats
stats = SolveStats(time_limit=100.0)
log = IterationLog(gpusocp.Settings(verbose=True), stats)
{COMPILE}"""
    is_excused = "assert 100.0 - stats.seconds_left < 0.5 * stats.seconds"
    assert run(code + is_excused, NUMBA_CACHE_DIR=tmp_path) == compilation.NOTICE + "\n"
    next_run = "assert selection.select_backend('auto', 10)[0].name == 'numba'"
    assert run(code + next_run, NUMBA_CACHE_DIR=tmp_path) == ""


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_quiet_solve_announces_it_only_on_a_terminal(monkeypatch, capsys, is_terminal):
    monkeypatch.setattr(compilation, "_announced", type(compilation._announced)())
    monkeypatch.setattr(compilation, "verbose_logs", set())
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    for _ in range(2):
        compilation.announce()
    assert capsys.readouterr() == ("", is_terminal * f"{compilation.NOTICE}\n")


@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache is moved by a variable of Linux")
def test_a_read_only_install_uses_the_user_s_cache(tmp_path):
    package = tmp_path / "site" / "gpusocp"
    shutil.copytree(Path(gpusocp.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    (package / "backends" / "numba" / "__pycache__").touch()  # not even root can make this folder now
    code = f"assert not compilation.numba_cache_is_filled()\n{COMPILE}assert compilation.numba_cache_is_filled()"
    run(code, package.parent, XDG_CACHE_HOME=tmp_path / "user")
    assert list((tmp_path / "user").rglob("*.nbi"))
