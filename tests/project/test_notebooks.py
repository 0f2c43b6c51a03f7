"""The notebooks run, and are stored with their pictures."""

import json
import os
import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parents[2]
NAMES = ["first_solve", "enclosing_ball", "sqrt_lasso", "trust_region", "learning_returns"]
MAX_STORED_BYTES = 250_000


def outputs(notebook):
    return [output for cell in notebook.cells for output in cell.get("outputs", [])]


def pictures(notebook):
    return sum("image/png" in output.get("data", {}) for output in outputs(notebook))


@pytest.mark.repeat
@pytest.mark.parametrize("name", NAMES)
def test_runs_and_draws_what_is_stored(name, tmp_path, monkeypatch):
    if name == "learning_returns":
        pytest.importorskip("torch", reason="needs the 'torch' extra")
    monkeypatch.setenv("GPUSOCP_NOTEBOOK_SIZE", "small")
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    stored = pictures(notebook)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert pictures(notebook) == stored > 0


@pytest.mark.parametrize("name", NAMES)
def test_stored_outputs_are_small_and_name_no_local_path(name):
    path = ROOT / "notebooks" / f"{name}.ipynb"
    assert path.stat().st_size < MAX_STORED_BYTES
    for output in outputs(nbformat.read(path, as_version=4)):
        output.get("data", {}).pop("image/png", None)
        assert output.output_type != "error"
        assert not re.search(r"/\w+/\w+/", json.dumps(output))
