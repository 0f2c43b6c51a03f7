"""The last release, as a peer that runs in the same process as the current code."""

from __future__ import annotations

import importlib.util
import subprocess
import sys
import tarfile
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import Any

COMMIT = "827f277"
RELEASED = f"gpusocp {COMMIT}"  # its name in the records
# The last commit that solved large working sets only with dense matrices.
DENSE_COMMIT = "48fa4f8"
DENSE_RELEASE = f"gpusocp {DENSE_COMMIT}"
_ROOT = Path(__file__).resolve().parents[1]


def is_earlier_release(solver: str) -> bool:
    """Return whether a solver's name in the records is that of one of these commits, with any settings."""
    return solver.startswith((RELEASED, DENSE_RELEASE))


@cache
def released_package(commit: str = COMMIT) -> Any:
    """Return a commit's `gpusocp` under another name. It needs a clone with its history."""
    folder = _ROOT / "benchmarks" / "results" / commit
    if not folder.exists():
        archive = subprocess.run(["git", "archive", commit, "gpusocp"], cwd=_ROOT, capture_output=True, check=True)
        with tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
    spec = importlib.util.spec_from_file_location(f"gpusocp_{commit}", folder / "gpusocp" / "__init__.py")
    assert spec is not None and spec.loader is not None
    package = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(package)
    return package
