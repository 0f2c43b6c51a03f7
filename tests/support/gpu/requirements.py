"""Tools that the GPU checks need. A developer may lack one; continuous integration may not."""

import os

import pytest


def require(present, what):
    """Skip the test unless the tool `what` is present. In continuous integration, fail it instead."""
    if present:
        return
    if os.environ.get("CI", "").lower() in ("true", "1"):
        pytest.fail(f"{what} is missing, and the GPU checks may not skip when CI is set")
    pytest.skip(f"{what} is missing")
