"""What a wheel holds. `.ci/run` goes on to install one, without extras, and to run it."""

import shutil
import subprocess
import sys
import zipfile
from email import message_from_bytes
from pathlib import Path

import pytest

import gpusocp

ROOT = Path(__file__).resolve().parents[2]
INFO = f"gpusocp-{gpusocp.__version__}.dist-info"


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """The wheel as a zip file.

    It is built from a copy, which keeps the checkout clean, by the installed setuptools, which needs no network.
    """
    folder = tmp_path_factory.mktemp("wheel")
    shutil.copytree(ROOT / "gpusocp", folder / "gpusocp", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, folder)
    code = "from setuptools.build_meta import build_wheel; build_wheel('dist')"
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    with zipfile.ZipFile(next(folder.glob("dist/*.whl"))) as archive:
        yield archive


def test_wheel_holds_every_file_of_the_package(wheel):
    files = [path for path in (ROOT / "gpusocp").rglob("*") if path.is_file() and "__pycache__" not in path.parts]
    shipped = {name for name in wheel.namelist() if name.startswith("gpusocp/")}
    assert shipped == {path.relative_to(ROOT).as_posix() for path in files}
    assert "gpusocp/py.typed" in shipped
    assert any(name.endswith(".cu") for name in shipped)


def test_wheel_states_its_version_extras_and_command(wheel):
    metadata = message_from_bytes(wheel.read(f"{INFO}/METADATA"))
    assert metadata["Version"] == gpusocp.__version__
    assert {"cpu", "cuda12", "cuda13", "cvxpy", "sklearn", "plot", "dask"} <= set(metadata.get_all("Provides-Extra"))
    assert "gpusocp = gpusocp.cli" in wheel.read(f"{INFO}/entry_points.txt").decode()
