"""Importing optional packages, with an error that names the extra, as in `pip install 'gpusocp[cvxpy]'`."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Make a failed import within the block name the extra that provides it."""
    try:
        yield
    except ImportError as error:
        remedy = f"install the '{extra}' extra: pip install 'gpusocp[{extra}]'"
        raise ImportError(f"{error}; {remedy}", name=error.name) from error


def require(module: str, extra: str) -> Any:
    """Import an optional module, or raise an `ImportError` that names the extra which provides it."""
    with needs_extra(extra):
        return import_module(module)
